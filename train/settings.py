"""The ``[train]`` section, which sits beside the scenario in one TOML file."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

from pydantic import ValidationError

from torchfsim.config import SETTINGS, Config
from torchfsim.config.base import Section, describe, setting
from torchfsim.errors import InputError, suggestion
from torchfsim.files.disk import PathLike
from torchfsim.files.formats.checkpoints import AROUND_THE_SOLVER
from torchfsim.files.formats.config_files import read_settings


class Training(Section):
    steps: int = setting(15_000, "Optimiser steps", ge=1, le=10**9)
    batch: int = setting(256, "Drops per step", ge=1, le=10**6)
    learning_rate: float = setting(1e-3, "Peak of Adam's step size", gt=0, le=1)
    width: int = setting(320, "Hidden width; 0 learns one design for all drops", ge=0, le=8192)
    depth: int = setting(3, "Residual blocks", ge=0, le=64)
    unrolled_steps: int = setting(0, "Gradient steps on the phases to train through", ge=0, le=50)
    runs: str | None = setting(
        None, "A run folder to take drops from, not fresh ones", min_length=1
    )
    regression: float = setting(0.0, "Share of the loss that imitates stored designs", ge=0, le=1)
    validate_every: int = setting(500, "Steps between validations and checkpoints", ge=1)
    validation_drops: int = setting(1024, "Drops to validate on", ge=1, le=10**5)


def load(path: PathLike | None, overrides: Mapping[str, Any]) -> tuple[Config, Training]:
    settings = read_settings(path, overrides)
    names = [name for name in settings if name.startswith("train.")]
    own = {name.removeprefix("train."): settings.pop(name) for name in names}
    for name in own.keys() - Training.model_fields.keys():
        known = [f"train.{field}" for field in Training.model_fields]
        raise InputError(f"unknown setting 'train.{name}'{suggestion(f'train.{name}', known)}")
    try:
        training = Training(**own)
    except ValidationError as error:
        raise describe(error, "train.") from None
    if training.regression and not training.runs:
        raise InputError("train.regression needs solved drops; set train.runs to a run folder")
    config = Config(**({"solver.method": "joint"} | settings))
    solver = config.solver
    if solver.objective != "sum-rate" or solver.csi != "trusted" or config.system.min_rate != 0:
        raise InputError(
            "training maximises the sum rate; leave out solver.objective, solver.csi and "
            "system.min_rate"
        )
    for key in AROUND_THE_SOLVER:
        if attrgetter(key)(config) != SETTINGS[key].default:
            raise InputError(f"training is on known channels and exact hardware; leave out {key}")
    if config.run.channels and not training.runs:
        raise InputError("to train on a channels file, solve it and set train.runs to that run")
    return config, training
