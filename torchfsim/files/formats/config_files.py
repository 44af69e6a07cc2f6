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

_MAX_TOML_MIB = 4  # far above any settings, so a larger file is a mistake
_PATH_SETTINGS = ("run.channels", "solver.init", "train.runs")
# TOML's four kinds of string, or a comment
_STRING_OR_COMMENT = re.compile(
    r"""(\"\"\"(?:\\.|[^\\])*?\"{3,5}|'''.*?'{3,5}|"(?:\\[^\n]|[^"\\\n])*"|'[^'\n]*'|#[^\n]*)""",
    re.DOTALL,
)
# Spaces that editors and web pages put in. The last is a no-break space in a Windows code page.
_UNICODE_SPACE = re.compile("[\u00a0\u2000-\u200b\u202f\u205f\u3000\ufeff\udca0]")
_UNDECODED = re.compile("[\udc80-\udcff]")  # what surrogateescape makes of bytes that are not UTF-8


def _decode(raw: bytes) -> str:
    """Decode a file by its byte-order mark. Without one, it is taken for UTF-8."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:  # UTF-16 without a mark: TOML starts with an ASCII character
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    return raw.decode("utf-8-sig", "surrogateescape")


def _cleaned(text: str) -> str:
    """Remove comments and normalise spaces, so that bytes that are not UTF-8 do no harm there."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    kept = []
    for number, part in enumerate(_STRING_OR_COMMENT.split(text)):
        is_string_or_comment = number % 2 == 1
        if not is_string_or_comment:
            kept.append(_UNICODE_SPACE.sub(" ", part))
        elif not part.startswith("#"):
            kept.append(part)
    return "".join(kept)


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read a TOML file in UTF-8, UTF-16 or UTF-32, with any line endings."""
    file = existing_file(path)
    most_bytes = _MAX_TOML_MIB * 2**20
    with file.open("rb") as stream:
        raw = stream.read(most_bytes + 1)
    if len(raw) > most_bytes:
        raise InputError(f"{file} is over {_MAX_TOML_MIB} MiB, too large for a settings file")
    try:
        text = _cleaned(_decode(raw))
    except UnicodeDecodeError:
        raise InputError(f"{file} is not UTF-8, UTF-16 or UTF-32 text; save it as UTF-8") from None
    if undecoded := _UNDECODED.search(
        text
    ):  # in a name or a value, whose meaning needs the encoding
        line = text.count("\n", 0, undecoded.start()) + 1
        raise InputError(f"{file}, line {line}: not UTF-8 or UTF-16 text; save it as UTF-8")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise InputError(f"{file} is not valid TOML: {error}") from None


def _absolute(value: Any, folder: Path) -> Any:
    """Return a path, or a list of them, resolved against ``folder``. Leave anything else alone."""
    if isinstance(value, list | tuple):
        return [_absolute(item, folder) for item in value]
    text = value.strip() if isinstance(value, str) else ""
    if not text or text.lower() in INIT_KEYWORDS:
        return value
    return str((folder / Path(text).expanduser()).absolute())


def flat_settings(table: Mapping[str, Any], folder: Path | None = None) -> dict[str, Any]:
    """Flatten a table to canonical dotted keys, with paths resolved against ``folder``."""
    settings: dict[str, Any] = {}
    for raw_key, value in dotted(table).items():
        key = canonical_key(raw_key)
        if key in settings:
            raise InputError(f"the setting '{key}' is given twice")
        # solver.init is a path, unless it names a registered way to start a search.
        names_a_start = key == "solver.init" and canonical(str(value)) in starts()
        if folder and key in _PATH_SETTINGS and not names_a_start:
            value = _absolute(value, folder)
        settings[key] = value
    return settings


def read_settings(path: PathLike | None, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a file's settings with ``overrides`` applied, not yet validated."""
    settings = {}
    if path:
        settings = flat_settings(read_toml(path), Path(path).expanduser().parent)
        if not settings:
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
    settings = read_settings(path, overrides)
    overridden = flat_settings(overrides or {})
    scenario = {
        key: value
        for key, value in settings.items()
        if key in overridden or not key.startswith("train.")  # so that Config refuses an override
    }
    return Config(**completed(scenario))


def completed(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``settings`` plus those that their channel files imply, such as the number of users.

    That needs ``run.formula``, the channel in the files' names, as in ``Hd' + Hr' * Theta * G``.
    """
    if not (settings.get("run.formula") and settings.get("run.channels")):
        return dict(settings)
    from torchfsim.files.inspection.implied_settings import implied_settings

    implied, notes = implied_settings(settings)
    for note in notes:
        warn(note)
    return implied | dict(settings)


def to_toml(config: Config) -> str:
    sections = config.model_dump(exclude_none=True)
    return tomli_w.dumps({name: table for name, table in sections.items() if table})


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Describe the dotted keys whose values differ, or return "" if none do."""
    sentences = []
    for key in {**old, **new}:
        if old.get(key) != new.get(key):
            sentences.append(f"{key} is {old.get(key)} there and {new.get(key)} here")
    return "; ".join(sentences)
