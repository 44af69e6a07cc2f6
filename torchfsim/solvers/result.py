"""What a solve returns, and the warnings about a result.

There are B drops, L layers of N atoms, M antennas, K users with D streams each, F subcarriers and
T iterations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.drops import nearest_receiver
from torchfsim.records import Batch, join
from torchfsim.search.budget import EFFORTS
from torchfsim.solvers.setup.portfolio import Calibration
from torchfsim.solvers.status import Status

PASSIVE_GAIN = 1.05  # a layer gain above this is clearly above 1
_FAR = 0.1  # wavelengths; a move that turns a real channel by up to 36°


@dataclass(frozen=True, eq=False)
class Result(Batch):
    """Designs and their rates, drop axis first, in SI units and double precision.

    Attributes:
        sum_rate: [B], Σ w_k R_k in bit/s/Hz on the true channel, whatever the objective.
        objective: [B], the objective's value in its own unit; NaN unless the drop is ``ok``.
        user_rates: [B, K], without weights.
        positions: [B, L, N, 3] in metres. ``phases`` is [B, L, N] and ``precoder`` [B, M, K·D]
            in √W, or with subcarriers [B, F, M, K·D].
        history: [B, T + 1], the objective at the start and after each iteration.
        status: [B], each drop's ``Status``. A failed drop has NaN for its rates.
        estimation_error: [B], with pilots: the NMSE of the users' channel from the last layer's
            atoms, where the design puts them. It is None without pilots, and so are the
            fields below where they do not apply.
        phase_errors, position_errors: What the hardware adds to ``phases`` and ``positions``.
        rest_positions: [B, L, N, 3], from which ``surface.max_travel_m`` counts.
        block_gains: [B, 3], under ``ao`` and ``ao-refit``: what the updates of the positions, the
            beamforming and the phases added to the sum rate on the known channel, in bit/s/Hz.
    """

    sum_rate: Tensor  # [B], bit/s/Hz; weighted if the channels have weights
    user_rates: Tensor  # [B, K], unweighted
    positions: Tensor  # [B, L, N, 3]
    phases: Tensor  # [B, L, N], in [0, 2π)
    precoder: Tensor  # in √W
    history: Tensor  # [B, T + 1]; the solver's view, so on the estimate if there is one
    status: Tensor  # [B]
    iterations: Tensor  # [B]
    estimated_sum_rate: Tensor  # [B], on the channel estimate
    layer_gain: Tensor  # [B], the largest ‖W‖₂ of a diffraction hop; 0 if there is none
    layout_bound: Tensor  # [B], an upper bound while the atoms stay at ``positions``
    upper_bound: Tensor  # [B], an upper bound for any feasible design
    rejected_steps: Tensor = None  # type: ignore[assignment]  # [B], how many SDPs of ao failed
    objective: Tensor = None  # type: ignore[assignment]  # [B]
    estimation_error: Tensor | None = None
    phase_errors: Tensor | None = None
    position_errors: Tensor | None = None
    rest_positions: Tensor | None = None
    block_gains: Tensor | None = None

    def __post_init__(self) -> None:
        """Fields that older runs and programs lack take the values that they had there."""
        if self.objective is None:
            object.__setattr__(self, "objective", self.sum_rate)
        if self.rejected_steps is None:
            object.__setattr__(self, "rejected_steps", torch.zeros_like(self.iterations))

    def __len__(self) -> int:
        return len(self.sum_rate)

    @property
    def ok(self) -> Tensor:
        """Which drops succeeded, [B]: they converged, or reached the limit of iterations."""
        return self.status <= Status.ITERATION_LIMIT


def lengthened(history: Tensor, length: int) -> Tensor:
    """Return ``history`` [B, ·] padded to ``length`` with its last value."""
    missing = length - history.shape[1]
    padding = history[:, -1:].expand(-1, missing)
    return torch.cat([history, padding], 1)


def joined(parts: Sequence[Result]) -> Result:
    """Concatenate results, whose histories may differ in length if a user's method made them."""
    lengths = {part.history.shape[1] for part in parts}
    if len(lengths) > 1:
        parts = [part.replace(history=lengthened(part.history, max(lengths))) for part in parts]
    return join(parts)


def passivity_warning(layer_gain: float) -> str | None:
    if not layer_gain > PASSIVE_GAIN:
        return None
    return (
        f"the model is not passive here: a layer has a gain of {layer_gain:.2f}, so it creates "
        "energy and the rates are optimistic; widen the gaps or reduce the atom area"
    )


def rejection_warning(rejected_steps: int, drops: int) -> str | None:
    if not rejected_steps:
        return None
    return (
        f"{rejected_steps} steps in {drops} drops were rejected, because their SDP could not be "
        "certified; the designs are valid, but may be poor, so compare solver.method = joint"
    )


def farthest_move(config: Config, result: Result) -> float:
    """Return the largest distance of a last-layer atom from the home grid, in wavelengths."""
    points = geometry.to_points(config, result.positions[result.ok])[:, -1]
    home = torch.from_numpy(geometry.grid(config, config.surface.layout)[-1]).to(points)
    return float((points - home).norm(dim=-1).max()) if len(points) else 0.0


def travel_warning(wavelengths: float) -> str | None:
    """Return a warning if atoms with a given ``user_channel`` moved far (``farthest_move``)."""
    if not wavelengths > _FAR:
        return None
    return (
        f"atoms lie up to {wavelengths:.2g} λ from the home grid, and took their entries of the "
        "given user_channel with them. If that channel depends on position, the rates are far too "
        "high: give plane waves, or set surface.mobility = fixed"
    )


def effort_warning(config: Config, measured: Calibration | None) -> str | None:
    """Return a warning if a far longer search gained more on a sample than the effort allows."""
    if measured is None or config.solver.iterations is not None:
        return None
    tolerance = EFFORTS[config.solver.effort].tolerance
    if measured.gap <= tolerance:
        return None
    return (
        f"the search reached its limit of work with a search gap of {100 * measured.gap:.1f} %, "
        f"above the {100 * tolerance:g} % that solver.effort = {config.solver.effort} aims at"
    )


def widest_extent(result: Result) -> float:
    """Return the largest diagonal, in metres, of the box round a solved drop's last layer."""
    atoms = result.positions[:, -1][result.ok]
    diagonals = (atoms.amax(1) - atoms.amin(1)).norm(dim=-1)
    return float(diagonals.max()) if len(atoms) else 0.0


def near_field_warning(config: Config, extent: float) -> str | None:
    """Return a warning if drawn receivers lie within the Rayleigh distance of ``extent``."""
    rayleigh = 2 * extent**2 / config.system.wavelength_m
    nearest = nearest_receiver(config)
    if config.channel.wavefront == "spherical" or nearest >= rayleigh:
        return None
    return (
        f"the atoms span {extent:.2g} m, so their near field reaches {rayleigh:.3g} m, and "
        f"receivers come as near as {nearest:.3g} m. Plane waves do not hold there; set "
        "channel.wavefront = spherical"
    )
