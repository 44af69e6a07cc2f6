"""Settings to and from TOML files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from torchfsim.config import INIT_KEYWORDS, Config, canonical_key, dotted
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike
from torchfsim.files.formats.toml_text import read_toml
from torchfsim.plugins.registry import canonical, starts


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
