"""Scoring a stored or foreign design, and finding the constraints that it breaks.

A *design* is the phases, positions and precoder of each drop (one draw of the channels). There are
B drops, L layers of N atoms, M antennas, K users with D streams each, and F subcarriers. The design
*as built* has the hardware's errors added to its phases and positions.
"""

import os
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.devices import made_current, resolve_device
from torchfsim.errors import InputError, warn
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.disk import PathLike
from torchfsim.files.formats import channel_files
from torchfsim.halving import with_halving
from torchfsim.model import hardware_errors
from torchfsim.model.building import check_dipole_spacing, effective_channel
from torchfsim.model.mobility.constraints import violations
from torchfsim.model.rates import rates_under
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import default_drops, draw_channels, with_far_feed
from torchfsim.records import broadcast, drop_count, take
from torchfsim.runs import inputs
from torchfsim.runs.execution.sizing import scoring_chunk
from torchfsim.runs.given_design import (
    Hardware,
    hardware_in_file,
    warn_of_another_scenario,
)
from torchfsim.solvers.result import Result
from torchfsim.solvers.starts.state import Design
from torchfsim.solvers.user_designs import check_some_are_finite, design_in_memory


@dataclass(frozen=True)
class Evaluation:
    sum_rate: Tensor  # [B], bit/s/Hz; NaN where the design or the channel is not finite
    user_rates: Tensor  # [B, K]
    violations: dict[str, list[int]]  # each broken constraint, with the drops that break it


@usual_modes()
@torch.no_grad()
def evaluate(
    config: Config, path: PathLike | Design | Result, channels: Channels | None = None
) -> Evaluation:
    """Score a design as it is, feasible or not, in chunks on ``run.device``.

    Args:
        config: The scenario.
        path: A ``Design``, a ``Result``, or a file with ``phases`` [B, L, N] in radians,
            ``precoder`` [B, M, K·D] in √W and perhaps ``positions`` [B, L, N, 3] in metres.
            Without those, the atoms have not moved. With subcarriers, the precoder is
            [B, F, M, K·D]. The hardware's errors are the ``phase_errors`` and ``position_errors``
            of the file or the ``Result``, or else drawn as the settings say.
        channels: The drops. Default: ``run.channels``, or else the file's own, or else those that
            are drawn from ``run.seed``.

    Returns:
        ``sum_rate`` [B] and ``user_rates`` [B, K] in bit/s/Hz, on the CPU, and under
        ``violations`` each broken constraint with the drops that break it.
    """
    device = resolve_device(config.run.device)
    check_dipole_spacing(config)
    if channels is None:
        channels = inputs.given_channels(config)
    else:
        channels = inputs.checked_channels(config, channels)
    if isinstance(path, str | os.PathLike):
        return _evaluate_file(config, path, channels, device)

    # From here on, ``path`` is a Design or a Result.
    design = design_in_memory(config, path, "the design")
    check_some_are_finite("the design", design)
    if design.precoder is None:
        raise InputError("the design has no precoder; sum_rate_precoder fits one")
    drops = _drop_count(design, channels, default_drops(config), "the design")
    if not isinstance(path, Result):
        return _Scorer(config, design, Hardware(), channels, device).scored(drops)
    hardware = Hardware(path.position_errors, path.phase_errors, path.rest_positions)
    evaluation = _Scorer(config, design, hardware, channels, device).scored(drops)
    if channels is None and _has_other_rates(evaluation, path):
        warn(
            f"the result is scored on drops drawn from seed {config.run.seed}, and has other rates "
            "there than its own; if it was solved for other drops, pass them as channels"
        )
    return evaluation


def _has_other_rates(evaluation: Evaluation, result: Result) -> bool:
    """Return whether the new sum rates differ from the result's own, beyond rounding."""
    relative_change = evaluation.sum_rate / result.sum_rate.cpu() - 1
    return bool((relative_change.abs() > 1e-6).any())


def _evaluate_file(
    config: Config, path: PathLike, channels: Channels | None, device: torch.device
) -> Evaluation:
    with Workspace(path) as files:
        if flags := channel_files.differing_export_flags(config, files, "subcarriers"):
            raise InputError(f"{path} holds precoders for other subcarriers; use {flags}")
    design = channel_files.load_design(config, path)
    if design.precoder is None:
        raise InputError(f"{path} has no precoder; name yours as in --map precoder=NAME")
    if channels is None and channel_files.holds_channels(config, path):
        channels = channel_files.load_channels(config, path)
    if channels is None:
        seed = config.run.seed
        warn(f"{path} holds no channels, so it is scored on drops drawn from seed {seed}")
    warn_of_another_scenario(config, channels or draw_channels(config, 1), path)
    drops = _drop_count(design, channels, config.run.drops or 1, str(path))
    hardware = hardware_in_file(config, path, design)
    return _Scorer(config, design, hardware, channels, device).scored(drops)


def _drop_count(design: Design, channels: Channels | None, drawn: int, name: str) -> int:
    """Count the drops to score. A single design without channels is scored on ``drawn`` drops."""
    designs = drop_count(design)
    if channels is None:
        return designs if designs > 1 else drawn
    if 1 not in (designs, len(channels)) and designs != len(channels):
        raise InputError(
            f"{name} holds {designs} designs, but there are {len(channels)} drops of channels"
        )
    return max(designs, len(channels))


@dataclass(frozen=True)
class _Scorer:
    """Scores a design on a ``device``, which holds only a chunk of the drops at a time."""

    config: Config
    design: Design
    hardware: Hardware
    channels: Channels | None  # None if they are drawn
    device: torch.device

    def scored(self, drops: int) -> Evaluation:
        self._check(drops)
        size = scoring_chunk(self.config, self.device)
        sum_rate = torch.empty(drops, dtype=torch.float64)
        user_rates = torch.empty(drops, self.config.system.users, dtype=torch.float64)
        broken: dict[str, list[int]] = {}
        done = 0

        def score_next(size: int) -> Evaluation:
            return self._chunk(range(done, done + size))

        with made_current(self.device):
            while done < drops:
                part, size = with_halving(score_next, min(size, drops - done), "one design")
                sum_rate[done : done + size] = part.sum_rate
                user_rates[done : done + size] = part.user_rates
                for name, breaking in part.violations.items():
                    broken.setdefault(name, []).extend(breaking)
                done += size
        return Evaluation(sum_rate, user_rates, broken)

    def _check(self, drops: int) -> None:
        for name, value in self.hardware.tensors().items():
            if len(value) not in (1, drops):
                raise InputError(f"there are {name} for {len(value)} drops, and {drops} to score")
        sample = self.channels or draw_channels(self.config, 1)
        has_plane_waves = sample.directions is not None and sample.distances is None
        if has_plane_waves and self.config.channel.wavefront == "spherical":
            raise InputError("channel.wavefront = spherical needs the distances of the given paths")

    def _channels(self, span: range) -> Channels:
        """Return the channels of some drops on the device. A single given drop serves them all."""
        if self.channels is None:
            return draw_channels(self.config, len(span), first=span.start, device=self.device)
        part = take(self.channels, slice(span.start, span.stop)).to(self.device, torch.float64)
        arrays = {name: broadcast(value, len(span)) for name, value in part.tensors().items()}
        part = part.replace(**arrays, first=part.first + span.start)
        return with_far_feed(self.config, part, self.config.run.seed)

    def _chunk(self, span: range) -> Evaluation:
        """Score some drops as built, and check the constraints on the design without its errors."""
        config = self.config
        channels = self._channels(span)
        rows = slice(span.start, span.stop)
        hardware = take(self.hardware, rows).to(self.device)
        design = take(self.design, rows).to(self.device)
        assert design.precoder is not None
        positions = self._home_positions() if design.positions is None else design.positions
        positions = broadcast(positions, len(span))
        phases = broadcast(design.phases, len(span))
        precoder = broadcast(design.precoder + 0j, len(span))  # a file's may be real

        built = _as_built(config, hardware, channels.indices(), positions, phases)
        channel = effective_channel(config, channels, *built)
        # data_share is the share of the symbols that the pilots leave for data.
        rates = config.data_share * rates_under(config, channel, precoder)  # [B, K]
        weights = 1.0 if channels.weights is None else channels.weights
        masks = violations(config, positions, phases, precoder, hardware.rest_positions)
        broken = _breaking_drops(masks, span)
        return Evaluation((rates * weights).sum(1).cpu(), rates.cpu(), broken)

    def _home_positions(self) -> Tensor:
        """Return the positions [1, L, N, 3] of atoms that have not moved."""
        home = torch.from_numpy(geometry.grid(self.config, self.config.surface.layout))
        return geometry.to_positions(self.config, home.to(self.device))[None]


def _as_built(
    config: Config, hardware: Hardware, drops: Tensor, positions: Tensor, phases: Tensor
) -> tuple[Tensor, Tensor]:
    """Add the recorded errors, or else those that the settings draw for these ``drops``."""
    position_errors = hardware.position_errors
    if position_errors is None:
        position_errors = hardware_errors.position_errors(config, drops)
    phase_errors = hardware.phase_errors
    if phase_errors is None:
        phase_errors = hardware_errors.phase_errors(config, drops)
    built_positions = positions if position_errors is None else positions + position_errors
    built_phases = phases if phase_errors is None else phases + phase_errors
    return built_positions, built_phases


def _breaking_drops(masks: dict[str, Tensor], span: range) -> dict[str, list[int]]:
    """Return the indices of the drops that break each constraint, from its mask [B]."""
    on_cpu = torch.stack(list(masks.values())).cpu()  # one wait for the device
    return {
        name: (mask.nonzero()[:, 0] + span.start).tolist()
        for name, mask in zip(masks, on_cpu, strict=True)
        if mask.any()
    }
