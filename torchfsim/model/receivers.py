"""The users' antennas, streams and subcarriers, and their rates at unit noise.

There are K users with R antennas and D streams each, M transmit antennas and F subcarriers.
``received`` is channel @ precoder: each stream's amplitude (column) at each receive antenna (row).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import identity, power
from torchfsim.config import Config
from torchfsim.records import cast

LN2 = math.log(2)


def signal_and_interference(received: Tensor) -> tuple[Tensor, Tensor]:
    """Return both powers [..., K], from ``received`` [..., K, K] of single-antenna users.

    The interference is summed directly: total minus signal cancels in float32.
    """
    powers = power(received)
    others = 1 - torch.eye(powers.shape[-1], dtype=powers.dtype, device=powers.device)
    return powers.diagonal(dim1=-2, dim2=-1), (powers * others).sum(-1)


def own_blocks(matrix: Tensor, users: int) -> Tensor:
    """Return the diagonal blocks [..., K, R, D] of [..., K·R, K·D]."""
    table = matrix.unflatten(-1, (users, -1)).unflatten(-3, (users, -1))  # [..., K, R, K, D]
    return table.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def log_det(matrix: Tensor) -> Tensor:
    """Return ln det of a positive definite matrix."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0, 0].real.log()
    return torch.linalg.slogdet(matrix).logabsdet


@dataclass(frozen=True)
class Receivers:
    """A channel is [..., K·R, M] and a precoder [..., M, K·D], user by user.

    With several subcarriers, both have an axis F before those two. Any rows after the users' are
    ignored here. They belong to *listeners*, which are not served, or to the *probes* by which a
    robust design models its estimation error.
    """

    users: int
    antennas: int = 1
    streams: int = 1
    subcarriers: int = 1

    @staticmethod
    def of(config: Config) -> "Receivers":
        system = config.system
        antennas = system.user_antennas
        streams = system.user_streams
        return Receivers(system.users, antennas, streams, system.subcarriers)

    @property
    def scalar(self) -> bool:
        """Whether each user has one antenna and one subcarrier, so that one SINR gives its rate."""
        return self.antennas == 1 and self.subcarriers == 1

    @property
    def rows(self) -> int:
        """The number of the channel's rows that belong to users, K·R."""
        return self.users * self.antennas

    def banded(self, matrix: Tensor) -> Tensor:
        """Return ``matrix`` with the subcarrier axis F, even if F = 1."""
        return matrix if self.subcarriers > 1 else matrix.unsqueeze(-3)

    def unbanded(self, matrix: Tensor) -> Tensor:
        """Undo ``banded``."""
        return matrix if self.subcarriers > 1 else matrix.squeeze(-3)

    def by_user(self, matrix: Tensor) -> Tensor:
        """Return the users' rows, as [..., F, K, R, ·]."""
        return self.banded(matrix)[..., : self.rows, :].unflatten(-2, (self.users, -1))

    def spent(self, precoder: Tensor) -> Tensor:
        """Return the transmit power [...]."""
        return power(self.banded(precoder)).sum((-3, -2, -1))

    def owners(self, device: torch.device) -> Tensor:
        """Return the mask [K, K·D] of each user's own streams."""
        eye = torch.eye(self.users, dtype=torch.bool, device=device)
        return eye.repeat_interleave(self.streams, 1)

    def whitened(self, received: Tensor) -> tuple[Tensor, Tensor]:
        """Return each user's streams S [..., F, K, R, D], and C⁻¹S for noise plus interference C.

        Both are in double precision, since single precision would lose the noise of 1 in C.
        """
        received = cast(self.by_user(received), torch.float64)
        signal = own_blocks(received.flatten(-3, -2), self.users)
        interference = received * ~self.owners(received.device)[:, None]
        covariance = interference @ interference.mH + identity(self.antennas, received)
        return signal, torch.linalg.solve_ex(covariance, signal).result

    def rates(self, received: Tensor) -> Tensor:
        """Return log2 det(I + SᴴC⁻¹S) [..., K] in bit/s/Hz, averaged over the subcarriers."""
        return self.subcarrier_rates(received).mean(-2)

    def subcarrier_rates(self, received: Tensor) -> Tensor:
        """Return the rates [..., F, K] on each subcarrier."""
        if self.antennas == 1:
            rows = self.banded(received)[..., : self.users, :]
            signal, interference = signal_and_interference(rows)
            return (signal / (interference + 1)).log1p() / LN2
        signal, filters = self.whitened(received)
        gram = signal.mH @ filters + identity(self.streams, received)
        return (log_det(gram) / LN2).to(received.real.dtype)
