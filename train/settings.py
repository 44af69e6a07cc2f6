"""The ``[train]`` section, which sits beside the scenario in one TOML file."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from torchfsim.config import Config
from torchfsim.config.base import Section, describe, setting
from torchfsim.errors import InputError, suggestion
from torchfsim.files.disk import PathLike
from torchfsim.files.formats.config_files import read_settings


class Training(Section):
    """The settings of any network's training."""

    steps: int = setting(15_000, "Optimiser steps", ge=0, le=10**9)
    batch: int = setting(256, "Drops per step", ge=1, le=10**6)
    learning_rate: float = setting(1e-3, "Peak of Adam's step size", gt=0, le=1)
    unrolled_steps: int = setting(0, "Gradient steps on the phases to train through", ge=0, le=50)
    runs: str | None = setting(
        None, "A run folder to take drops from, not fresh ones", min_length=1
    )
    regression: float = setting(0.0, "Share of the loss that imitates stored designs", ge=0, le=1)
    validate_every: int = setting(500, "Steps between validations and checkpoints", ge=1)
    validation_drops: int = setting(1024, "Drops to validate on", ge=1, le=10**5)


class BuiltInTraining(Training):
    """The settings of the built-in network's training, which include its size."""

    width: int = setting(320, "Hidden width; 0 learns one design for all drops", ge=0, le=8192)
    depth: int = setting(3, "Residual blocks", ge=0, le=64)


T = TypeVar("T", bound=Training)


def validated(kind: type[T], settings: Mapping[str, Any]) -> T:
    """Return the ``settings``, whose keys lack the prefix "train.", or raise an ``InputError``."""
    for name in settings.keys() - kind.model_fields.keys():
        if name in BuiltInTraining.model_fields:
            raise InputError(f"train.{name} is a size of the built-in network; leave it out")
        known = [f"train.{field}" for field in kind.model_fields]
        raise InputError(f"unknown setting 'train.{name}'{suggestion(f'train.{name}', known)}")
    try:
        training = kind(**settings)
    except ValidationError as error:
        raise describe(error, "train.") from None
    if training.regression and not training.runs:
        raise InputError("train.regression needs solved drops; set train.runs to a run folder")
    return training


def load(path: PathLike | None, overrides: Mapping[str, Any]) -> tuple[Config, BuiltInTraining]:
    settings = read_settings(path, overrides)
    names = [name for name in settings if name.startswith("train.")]
    own = {name.removeprefix("train."): settings.pop(name) for name in names}
    training = validated(BuiltInTraining, own)
    return Config(**({"solver.method": "joint"} | settings)), training
