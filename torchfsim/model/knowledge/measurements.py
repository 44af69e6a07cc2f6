"""``Pilots`` as the linear measurements y = A x + noise of each user.

There are B drops, K users with R antennas, F subcarriers, S observations and P unknowns. Each of
the M antennas under each of T *patterns*, which are random phases of the metasurface, gives one
observation. With ``through`` the field at the last layer's N atoms in each observation,

    y = through · (responses · conj(gains) + user_channel) + the direct link + noise

where ``responses`` holds each plane wave at each atom. A term is left out if the channels lack it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import TURN, identity, phasor, power, tiny
from torchfsim.config import Config
from torchfsim.model.elements import impedance
from torchfsim.model.knowledge.pilots import Pilots
from torchfsim.model.scenario import geometry
from torchfsim.records import Batch

_GRAM_FLOOR = 1e-14  # of its trace, added so that rounding leaves a Gram matrix definite


@dataclass(frozen=True, eq=False)
class Measurements(Batch):
    """The unknowns x are those of the surface, and then the M entries of any direct link.

    Only the first ``direct_rows`` of the S observations see the direct link. A drop axis of
    length 1 serves all drops.
    """

    matrix: Tensor  # A, [B or 1, F, S, P]
    observed: Tensor  # y, [B, K, F, S, R]
    noise: Tensor  # [B, K], the variance of each entry of y
    sizes: dict[str, int]  # the number of unknowns in each array of ``Channels``, in A's order

    @property
    def direct_rows(self) -> int:
        return self.sizes.get("direct", 0)

    def without_direct_link(self) -> tuple[Tensor, Tensor]:
        """Return A and y without the rows and the columns of the direct link."""
        first_row = self.direct_rows
        columns = self.matrix.shape[-1] - self.direct_rows
        return self.matrix[:, :, first_row:, :columns], self.observed[:, :, :, first_row:]


def measurements_of(config: Config, pilots: Pilots, directions: Tensor) -> Measurements:
    """Return the measurements, in which any ``gains`` belong to waves along ``directions``."""
    patterns, _, atoms, antennas = pilots.transfer.shape[1:]  # of [B, T, F, N, M]
    through = _shared(pilots.transfer)
    observed = pilots.observed
    direct_rows = 0
    if "direct" in pilots.unknown:
        direct_rows = antennas
        through = _mean_pattern_first(through)
        observed = _mean_pattern_first(observed)

    # Each antenna under each pattern gives a row: [B, F, T·M, N] and [B, F, T·M, K·R]
    through = through.permute(0, 2, 1, 4, 3).flatten(2, 3)
    observed = observed.permute(0, 2, 1, 4, 3).flatten(2, 3)
    if patterns * antennas > direct_rows + atoms:
        through, observed = _without_rows_of_noise(through, observed, direct_rows)

    columns = {}
    if "gains" in pilots.unknown:
        columns["gains"] = through @ _responses(config, pilots, directions)
    if "user_channel" in pilots.unknown:
        columns["user_channel"] = through
    if "direct" in pilots.unknown:
        eye = identity(through.shape[2], through, antennas).to(through.dtype)
        columns["direct"] = math.sqrt(patterns) * eye[None, None]
    shapes = [each.shape[:2] for each in (through, *columns.values())]
    leading = torch.broadcast_shapes(*shapes)  # [B or 1, F]
    matrix = torch.cat([each.expand(*leading, -1, -1) for each in columns.values()], -1)
    sizes = {name: each.shape[-1] for name, each in columns.items()}

    users = config.system.users
    by_user = observed.unflatten(-1, (users, -1)).movedim(-2, 1)  # [B, K, F, S, R]
    noise = pilots.variance.unflatten(1, (users, -1)).mean(2)
    return Measurements(matrix, by_user, noise, sizes)


def _shared(values: Tensor) -> Tensor:
    """Return one drop's ``values`` if those of all drops are views of it."""
    return values[:1] if values.stride(0) == 0 else values


def _mean_pattern_first(values: Tensor) -> Tensor:
    """Take the unitary DFT of ``values`` [B, T, ...] over the patterns, which keeps noise white.

    The direct link is the same under all patterns, so only the first term then holds it.
    """
    patterns = values.shape[1]
    numbers = torch.arange(patterns, dtype=torch.float64, device=values.device)
    dft = phasor(-TURN / patterns * numbers[:, None] * numbers) / math.sqrt(patterns)
    return (values.movedim(1, -1) @ dft).movedim(-1, 1)


def _without_rows_of_noise(through: Tensor, observed: Tensor, kept: int) -> tuple[Tensor, Tensor]:
    """Project all rows but the first ``kept`` onto the N dimensions that the atoms can reach.

    The other dimensions hold only noise. The basis comes from a Cholesky factor, because CUDA runs
    a QR one matrix at a time.
    """
    rows = through[:, :, kept:]
    gram = rows.mH @ rows
    trace = power(rows).sum((2, 3))[..., None]
    gram.diagonal(dim1=-2, dim2=-1).add_(tiny(_GRAM_FLOOR * trace))
    root = torch.linalg.cholesky_ex(gram).L
    basis = torch.linalg.solve_triangular(root, rows.mH, upper=False)

    def projected(values: Tensor) -> Tensor:
        reduced = torch.einsum("bfns,bfsc->bfnc", basis, values[:, :, kept:])
        return torch.cat([values[:, :, :kept], reduced], 2)

    return projected(through), projected(observed)


def _responses(config: Config, pilots: Pilots, directions: Tensor) -> Tensor:
    """Return each wave's channel from each atom of the last layer, [B or 1, F, N, P]."""
    surface = config.surface
    atoms = geometry.to_points(config, _shared(pilots.positions))[:, -1]
    ratios = atoms.new_tensor(pilots.frequencies_hz) / (1e9 * config.system.frequency_ghz)
    path_differences = (atoms @ directions.T)[:, None]
    waves = phasor(-TURN * ratios[:, None, None] * path_differences)
    if surface.plain:
        return waves
    length = surface.dipole_length_wavelengths
    return waves * impedance.pattern(directions, length, surface.dipole_efficiency)
