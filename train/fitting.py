"""The public ``fit``."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from torchfsim.cli.terminal import progress_bar
from torchfsim.config import Config
from torchfsim.devices import resolve_device
from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike
from torchfsim.model.building import check_dipole_spacing
from torchfsim.runs.execution.sizing import check_training
from torchfsim.support import check_model

from .learner import Learner, Loss
from .loop import Progress, run_training
from .settings import Training, validated


def fit(
    configs: Config | Sequence[Config],
    network: torch.nn.Module,
    out: PathLike,
    loss: Loss | None = None,
    *,
    progress: Progress | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Train your own network as a start, or resume its training, on ``run.device``.

    A start is the design from which a solver begins. This prints how the network compares with its
    untrained self, with the start ``search``, and with the method ``joint`` from a random start.

    Args:
        configs: The scenario, or several, which take turns in training and are each validated.
        network: ``network(config, channels)`` returns a ``Design``, as a registered start does. It
            gets the channels as the base station knows them, in the precision of its weights. It
            is left on the device, in evaluation mode and with its best weights.
        out: The folder for the checkpoints and the TensorBoard curves.
        loss: ``loss(config, channels, design)`` returns a value [B] to minimise, which also picks
            the best weights. It gets the true channels, and the network's design with feasible
            positions and a precoder. Default: minus the sum rate that a run would report, with
            ``sum_rate_precoder`` fitted on the known channels.
        progress: Called with the steps done and the steps in all, in place of a progress bar.
        **settings: The keys of ``[train]``, such as ``steps``, but not ``width`` and ``depth``.

    Returns:
        The record of the training. It has the ``step``, and the mean validation rates
        ``best_rate``, ``untrained_rate``, ``search_rate`` and ``joint_rate`` in bit/s/Hz. Under
        ``scenarios`` it has those rates for each of the ``configs``.

    Example:
        ``train.fit(Config(), network, "runs/mine", steps=500, batch=32)["best_rate"]``
    """
    training = validated(Training, settings)
    scenarios = _checked_configs(configs)
    _check_network(network)
    if loss is not None and not callable(loss):
        raise InputError(f"loss must be a function, not {type(loss).__name__}")
    device = resolve_device(scenarios[0].run.device)
    weights = sum(weight.numel() for weight in network.parameters())
    for config in scenarios:
        check_training(config, training.batch, weights, device)
    learner = Learner(network, training, loss)
    with contextlib.nullcontext(progress) if progress else progress_bar("steps") as report:
        return run_training(learner, scenarios, Path(out).expanduser(), report, details={})


def _checked_configs(configs: Config | Sequence[Config]) -> list[Config]:
    listed = list(configs) if isinstance(configs, list | tuple) else [configs]
    scenarios = [config for config in listed if isinstance(config, Config)]
    if not scenarios or len(scenarios) < len(listed):
        raise InputError("configs must be a torchfsim.Config, or a list of them")
    if len({resolve_device(config.run.device) for config in scenarios}) > 1:
        raise InputError("the configs name different devices in run.device; training needs one")
    for config in scenarios:
        check_model(config)
        check_dipole_spacing(config)
    return [config.with_current_options() for config in scenarios]


def _check_network(network: torch.nn.Module) -> None:
    if not isinstance(network, torch.nn.Module):
        raise InputError(f"network must be a torch.nn.Module, not {type(network).__name__}")
    if any(map(torch.nn.parameter.is_lazy, network.parameters())):
        raise InputError("the network has lazy layers; call it once before it is trained")
    if not any(weight.requires_grad for weight in network.parameters()):
        raise InputError("the network has no weights that require a gradient")
    for name, value in network.state_dict().items():
        try:
            safetensors.torch.save({name: value.new_zeros(1, device="cpu")})
        except (AttributeError, KeyError, ValueError):
            kind = getattr(value, "dtype", type(value).__name__)
            raise InputError(
                f"the network's {name} is {kind}, which safetensors cannot store; keep a complex "
                "weight as its real and imaginary parts"
            ) from None
