"""The record of a training, which every checkpoint holds: what it was, and how it has gone.

It is a plain dict. Its keys ``NAME_rate`` are mean validation sum rates: ``best`` and ``untrained``
for the network, and ``search`` and ``joint`` for the *rivals*, which need no training.
``scenarios`` has them for each config. A drop is *left out* if its loss or gradient is not finite.
"""

import hashlib
from typing import Any

from torch import Tensor

from torchfsim.config import Config, dotted
from torchfsim.files.formats.checkpoints import scenario

from .learner import Learner
from .validation import Validation

Record = dict[str, Any]
# What a network is compared with: the first word of its keys in the record, and its printed name
_NAMES = {"best": "trained", "untrained": "untrained", "search": "search", "joint": "joint"}


def identifying_settings(learner: Learner, configs: list[Config], stored: Tensor) -> dict[str, Any]:
    """Return what tells this training from another. ``stored`` has a hash of each stored drop."""
    settings = {f"train.{name}": value for name, value in learner.training}
    settings["run.seed"] = configs[0].run.seed
    if len(stored):
        settings["the content of train.runs"] = _digest(stored.numpy().tobytes())
    described = [scenario(config) | dotted({"options": config.options}) for config in configs]
    changed = [_without_defaults(each) for each in described]
    settings["the scenarios"] = " | ".join(map(repr, changed))
    return settings | learner.settings()


def _without_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Leave out defaults, so that a release with further settings describes a scenario alike."""
    defaults = scenario(Config())
    return {key: value for key, value in settings.items() if value != defaults.get(key)}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def new_record(settings: dict[str, Any], details: Record) -> Record:
    counts = {"step": 0, "seconds": 0.0, "left_out_drops": 0}
    return details | counts | {"settings": settings, "validation_rate": None, "best_rate": None}


def is_best(record: Record, validation: Validation) -> bool:
    """Return whether the weights beat the best so far: by fewer drops left out, then by loss."""
    if record["best_rate"] is None:
        return True
    best = record.get("best_left_out", 0), record.get("best_loss", -record["best_rate"])
    return (validation.left_out, validation.loss) < best


def note_best(record: Record, validation: Validation) -> None:
    record["best_step"] = record["step"]
    record["best_loss"] = validation.loss
    record["best_rate"] = validation.rate
    record["best_left_out"] = validation.left_out
    record["best_seconds_per_drop"] = validation.seconds_per_drop
    for entry, rates in zip(record["scenarios"], validation.rates, strict=True):
        entry["best_rate"] = float(rates.nanmean())


def closing_lines(record: Record) -> list[str]:
    """Compare the trained network with the untrained one and with the rivals."""
    best_rate = record["best_rate"]
    lines = [f"best validation rate {best_rate:.2f} bit/s/Hz after {record['seconds']:.0f} s"]
    in_training = record["left_out_drops"]
    in_validation = record.get("best_left_out", 0)
    if in_training or in_validation:
        lines.append(
            f"left out       {in_training} training drops and {in_validation} validation drops, "
            "whose loss or gradient was not finite"
        )
    # The loss gets a line only if it is not simply minus the rate.
    if record.get("untrained_loss") not in (None, -(record["untrained_rate"] or 0)):
        losses = f"{record['best_loss']:.5g} trained, and {record['untrained_loss']:.5g} untrained"
        lines.append(f"loss           {losses}; the rates below are those of the start alone")
    # The first weights of a training that an earlier release began are gone.
    names = {key: name for key, name in _NAMES.items() if record.get(f"{key}_rate") is not None}
    if len(record["scenarios"]) > 1:
        for entry in record["scenarios"]:
            rates = [f"{name} {entry[f'{key}_rate']:.2f}" for key, name in names.items()]
            lines.append(f"scenario {entry['label']}: {', '.join(rates)}")
    for key, name in names.items():
        rate = record[f"{key}_rate"]
        line = f"{name:<14} {rate:.2f} bit/s/Hz"
        if seconds := record.get(f"{key}_seconds_per_drop"):
            line += f" in {1e3 * seconds:.3g} ms a drop"
        if key != "best":
            line += f"; the trained network has {best_rate - rate:+.2f}"
        lines.append(line)
    return lines
