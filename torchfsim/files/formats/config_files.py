"""Settings to and from TOML files, in the encodings that editors produce."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from torchfsim.config import Config, canonical_key, dotted
from torchfsim.config.solver import INIT_KEYWORDS
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike, existing_file
from torchfsim.plugins.registry import canonical, starts

_MAX_TOML_BYTES = 2**22
_STRING_OR_COMMENT = re.compile(
    r"""(\"\"\"(?:\\.|[^\\])*?\"{3,5}|'''.*?'{3,5}|"(?:\\[^\n]|[^"\\\n])*"|'[^'\n]*'|#[^\n]*)""",
    re.DOTALL,
)
# Spaces that editors and web pages put in. The last is a no-break space in a Windows code page.
_UNICODE_SPACE = re.compile("[\u00a0\u2000-\u200b\u202f\u205f\u3000\ufeff\udca0]")
_UNDECODED = re.compile("[\udc80-\udcff]")


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:  # UTF-16 without a mark: TOML starts with an ASCII character
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    return raw.decode("utf-8-sig", "surrogateescape")


def _cleaned(text: str) -> str:
    """Remove comments and normalise spaces, so that a legacy code page cannot matter there."""
    parts = _STRING_OR_COMMENT.split(text.replace("\r\n", "\n").replace("\r", "\n"))
    parts[::2] = [_UNICODE_SPACE.sub(" ", part) for part in parts[::2]]
    parts[1::2] = ["" if part.startswith("#") else part for part in parts[1::2]]
    return "".join(parts)


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read a TOML file in UTF-8, UTF-16 or UTF-32, with any line endings."""
    file = existing_file(path)
    with file.open("rb") as stream:
        raw = stream.read(_MAX_TOML_BYTES + 1)
    if len(raw) > _MAX_TOML_BYTES:
        raise InputError(
            f"{file} is over {_MAX_TOML_BYTES >> 20} MiB, too large for a settings file"
        )
    try:
        text = _cleaned(_decode(raw))
    except UnicodeDecodeError:
        raise InputError(f"{file} is not UTF-8, UTF-16 or UTF-32 text; save it as UTF-8") from None
    if found := _UNDECODED.search(text):  # in a name or a value, a code page would be a guess
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{file}, line {line}: not UTF-8 or UTF-16 text; save it as UTF-8")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise InputError(f"{file} is not valid TOML: {error}") from None


def _absolute(value: Any, folder: Path) -> Any:
    if isinstance(value, list | tuple):
        return [_absolute(item, folder) for item in value]
    if isinstance(value, str) and value.strip() and value.strip().lower() not in INIT_KEYWORDS:
        return str((folder / Path(value.strip()).expanduser()).absolute())
    return value


def flat_settings(table: Mapping[str, Any], folder: Path | None = None) -> dict[str, Any]:
    """Flatten a table to canonical dotted keys, with paths resolved against ``folder``."""
    settings: dict[str, Any] = {}
    for raw_key, value in dotted(table).items():
        key = canonical_key(raw_key)
        if key in settings:
            raise InputError(f"the setting '{key}' is given twice")
        named = key == "solver.init" and canonical(str(value)) in starts()
        if folder and not named and key in ("run.channels", "solver.init", "train.runs"):
            value = _absolute(value, folder)
        settings[key] = value
    return settings


def read_settings(path: PathLike | None, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a file's settings with ``overrides`` applied, not yet validated."""
    settings = flat_settings(read_toml(path), Path(path).expanduser().parent) if path else {}
    if path and not settings:
        warn(f"{path} holds no settings, so the defaults apply")
    return settings | flat_settings(overrides or {}, Path.cwd())


def load_config(path: PathLike | None = None, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a ``Config`` from a TOML file.

    Args:
        path: The file, or None for the defaults.
        overrides: Dotted settings that win over the file, such as ``{"system.users": 6}``.

    With ``run.channels`` and ``run.formula``, the sizes that are not set come from the channels.
    A ``[train]`` section is left to training.
    """
    settings, own = read_settings(path, overrides), flat_settings(overrides or {}, None)
    scenario = {k: v for k, v in settings.items() if k in own or not k.startswith("train.")}
    return Config(**completed(scenario))


def completed(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``settings`` plus those that their formula and channel files imply."""
    if not (settings.get("run.formula") and settings.get("run.channels")):
        return dict(settings)
    from torchfsim.files.inspection.implied_settings import implied_settings

    found, notes = implied_settings(settings)
    for note in notes:
        warn(note)
    return found | dict(settings)


def to_toml(config: Config) -> str:
    return tomli_w.dumps({k: v for k, v in config.model_dump(exclude_none=True).items() if v})


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Describe the dotted keys whose values differ, or return "" if none do."""
    changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
    return "; ".join(f"{key} is {old.get(key)} there and {new.get(key)} here" for key in changed)
