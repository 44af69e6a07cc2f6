"""A digital precoder for any ``Receivers``, and at any power, through the dual uplink.

In the dual uplink the users send, and the base station receives. With the same total power, it
reaches the same rates as the downlink. There are B drops, F subcarriers, M antennas, and K users
with R antennas and D streams each. The power budget and the noise are both 1.

A search sets the real ``parameters``, from which the precoder follows, and maximises the *score*.
The *back-off* is the parameter that sets which share of the budget is spent.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.algebra import eigenvectors, identity, inverse, normalised, power, tiny
from torchfsim.links import precoding, streams
from torchfsim.links.allocation import BandLink, silences_streams
from torchfsim.links.base import PARAMETER_SIZE
from torchfsim.links.uplink import through_unit, unit
from torchfsim.model.receivers import LN2, log_det, own_blocks
from torchfsim.objectives.base import Objective, Signals
from torchfsim.records import cast

_WEAK = 0.1  # the relative amplitude of a stream that starts off; at zero it has no gradient
BACK_OFF = 2.0  # to start from, which is 4 dB below the budget


def share_of_budget(back_off: Tensor) -> Tensor:
    """Return exp(−back_off²/4). A search reaches any share in a few steps, and needs no limit."""
    return (-back_off.square() / 4).exp()


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Return left @ right. Over an inner size of 1, a plain product is faster and may be real."""
    return left * right if left.shape[-1] == 1 else left @ right


def _inverted(matrix: Tensor) -> Tensor:
    """Return the inverse of a Hermitian matrix."""
    return matrix.real.reciprocal() if matrix.shape[-1] == 1 else inverse(matrix)


def _score_and_slopes(objective: Objective, signals: Signals) -> tuple[Tensor, Signals]:
    """Return the smooth score, and its gradients in the rates, the power spent and the channel."""
    if objective.is_sum_rate:
        return objective.smooth(signals), Signals(rates=objective.weights, spent=0.0)
    given = {"rates": signals.rates, "spent": signals.spent, "channel": signals.channel}
    leaves = {}
    for name, value in given.items():
        if isinstance(value, Tensor):
            leaves[name] = value.detach().requires_grad_()
    with torch.enable_grad():
        score = objective.smooth(replace(signals, **leaves))  # type: ignore[arg-type]
        slopes = torch.autograd.grad(score.sum(), list(leaves.values()), materialize_grads=True)
    return score.detach(), Signals(**dict(zip(leaves, slopes, strict=True)))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Dual(BandLink):
    """Each user sends through a free D×R block T on each subcarrier, and is received with MMSE.

        R_k = mean over f of −log2 det [(I + A Aᴴ)⁻¹]_kk,   A = T H,   Σ ‖T‖² = the power spent

    The parameters are the entries of all T, and last a back-off if the objective counts power.
    """

    polishes: ClassVar[bool] = False

    @property
    def step_scale(self) -> float:
        return self.objective.receivers.subcarriers**-0.5

    def initial(self, served: Tensor) -> Tensor:
        """Stream d of each user starts on its antenna d, on all subcarriers alike."""
        receivers = self.objective.receivers
        weak = 0 if silences_streams(self.objective) else _WEAK
        sizes = served.clamp_min(weak * served.amax(-1, keepdim=True))
        sizes = sizes.unflatten(-1, (receivers.users, -1)) * self.objective.counted[..., None]
        blocks = sizes[..., None] * identity(receivers.streams, served, receivers.antennas)
        return self.parameters_of(torch.stack([blocks + 0j] * receivers.subcarriers, -4))

    def parameters_of(self, blocks: Tensor) -> Tensor:
        """Return the parameters for ``blocks`` T [..., F, K, D, R] of any size."""
        single_antenna = blocks.shape[-1] == 1  # whose phase does not matter
        reals = blocks.abs()[..., None] if single_antenna else torch.view_as_real(blocks)
        entries, _ = unit(reals.flatten(-5))
        stream_count = blocks.shape[-3:-1].numel()
        entries = entries * (PARAMETER_SIZE * stream_count**0.5)
        return torch.nn.functional.pad(entries, (0, self.common), value=BACK_OFF)

    @property
    def common(self) -> int:
        return 1 if self.objective.saves_power else 0  # the back-off

    def amplitudes(self, parameters: Tensor) -> Tensor:
        """Return the root of each subcarrier's power [B, F], up to a factor."""
        return self.by_subcarrier(parameters).norm(dim=-1)

    def serving(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        """Return parameters [C, B, F, ·] that send the eigenchannels at those ``amplitudes``."""
        filters = streams.eigenfilters(self.objective.receivers, channel).flatten(-3, -2)
        if self.objective.receivers.antennas == 1:
            reals = filters.real
        else:
            reals = torch.view_as_real(filters).flatten(-2)
        return (amplitudes[..., None] * reals.to(amplitudes.dtype)).flatten(-2)

    def subcarrier_signals(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return the users' rates on each subcarrier, [B, F, 1, K]."""
        blocks, _ = self.blocks(parameters)
        return -log_det(self._errors(channel, blocks))[..., None, :] / LN2

    def matching(self, channel: Tensor, precoder: Tensor) -> Tensor:
        """Return parameters that give every user at least its rate under ``precoder``."""
        receivers = self.objective.receivers
        filters, precoder = streams.decoupled(receivers, channel, precoder)
        rows = self.rows(channel, filters)
        powers = precoding.uplink_powers(rows, precoder).view(*filters.shape[:-1], 1)
        return self.parameters_of(filters * powers.sqrt())

    def blocks(self, parameters: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return T [..., B, F, K, D, R], and the power that it spends."""
        receivers = self.objective.receivers
        parameters = parameters.double()
        spent: Tensor | float = 1.0
        if self.objective.saves_power:
            spent = share_of_budget(parameters[..., -1])
        entries, _ = unit(parameters[..., : parameters.shape[-1] - self.common])
        if isinstance(spent, Tensor):
            entries = entries * spent.sqrt()[..., None]
        if receivers.antennas > 1:  # Real and imaginary parts alternate. With R = 1, T is real.
            entries = torch.complex(entries[..., ::2], entries[..., 1::2])
        shape = receivers.subcarriers, receivers.users, receivers.streams, receivers.antennas
        return entries.unflatten(-1, shape), spent

    def rows(self, channel: Tensor, blocks: Tensor) -> Tensor:
        """Return A = T H, [..., B, F, K·D, M]."""
        users = cast(self.objective.receivers.by_user(channel), torch.float64)
        return _product(blocks, users).flatten(-3, -2)

    def _errors(self, channel: Tensor, blocks: Tensor) -> Tensor:
        """Return the covariance [..., B, F, K, D, D] of the error in each user's streams."""
        rows = self.rows(channel, blocks)
        return own_blocks(inverse(precoding.plus_identity(rows @ rows.mH)), blocks.shape[-3])

    def signals(self, channel: Tensor, parameters: Tensor) -> Signals:
        blocks, spent = self.blocks(parameters)
        rates = -log_det(self._errors(channel, blocks)).mean(-2) / LN2
        return Signals(rates, spent, channel)

    def derivatives(self, channel: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In closed form. With E = (I + A Aᴴ)⁻¹ and the score's slopes w_k in the rates,

        d score = 2 Re tr(Aᴴ E W E dA) / (F ln 2),   W = blockdiag(w_k · E_kk⁻¹)
        """
        receivers = self.objective.receivers
        blocks, spent = self.blocks(parameters)
        users = cast(receivers.by_user(channel), torch.float64)
        rows = _product(blocks, users).flatten(-3, -2)
        errors = inverse(precoding.plus_identity(rows @ rows.mH))
        user_errors = own_blocks(errors, receivers.users)
        rates = -log_det(user_errors).mean(-2) / LN2
        score, slopes = _score_and_slopes(self.objective, Signals(rates, spent, channel))

        # Each ``of_x`` is the score's gradient in x, in autograd's convention. The caller wants its
        # conjugate, the Z with d score = Re Σ Z·dH.
        weights = slopes.rates[..., None, :, None, None] * (2 / LN2 / receivers.subcarriers)
        filters = (errors @ rows).unflatten(-2, (receivers.users, -1))
        weighted = _product(weights * _inverted(user_errors), filters).flatten(-3, -2)
        of_rows = (errors @ weighted).unflatten(-2, (receivers.users, -1))
        of_users = _product(blocks.mH, of_rows).flatten(-3, -2)
        of_channel = receivers.unbanded(of_users).to(channel.dtype)
        if slopes.channel is not None:
            of_channel = of_channel + slopes.channel
        gradient = self._parameter_gradient(parameters, of_rows @ users.mH, slopes.spent)
        return score, of_channel.conj_physical(), gradient

    def _parameter_gradient(
        self, parameters: Tensor, of_blocks: Tensor, of_spent: Tensor | float
    ) -> Tensor:
        """Return the parameters' gradient, from those of the two results of ``blocks``."""
        single_antenna = self.objective.receivers.antennas == 1
        reals = of_blocks.real[..., None] if single_antenna else torch.view_as_real(of_blocks)
        of_entries = reals.flatten(-5)
        entries, scale = unit(parameters[..., : of_entries.shape[-1]].double())
        gradient = through_unit(of_entries, entries, scale)
        if not self.objective.saves_power:
            return gradient.to(parameters.dtype)

        # The blocks are the unit entries times the root of the power.
        back_off = parameters[..., -1].double()
        spent = share_of_budget(back_off)
        through_blocks = (of_entries * entries).sum(-1) * spent.sqrt() / 2
        of_log_spent = of_spent * spent + through_blocks
        of_back_off = -back_off / 2 * of_log_spent
        gradient = gradient * spent.sqrt()[..., None]
        return torch.cat([gradient, of_back_off[..., None]], -1).to(parameters.dtype)

    def decoupled(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return T, rotated so that a user's streams do not interfere. The rates stay."""
        blocks, _ = self.blocks(parameters)
        if blocks.shape[-2] == 1:
            return blocks
        return eigenvectors(self._errors(channel, blocks)).mH @ blocks

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Once ``decoupled``, each stream is a single-antenna user, so scalar duality applies."""
        blocks = self.decoupled(channel, parameters)
        powers = power(blocks + 0j).sum(-1).flatten(-2)
        rows = self.rows(channel, normalised(blocks + 0j, -1))
        subcarrier_amplitudes = tiny(powers.sum(-1)).sqrt()[..., None, None]
        precoder = precoding.from_uplink(rows, powers) * subcarrier_amplitudes
        return self.objective.receivers.unbanded(precoder).to(channel.dtype)

    def scored(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        return precoder, self.objective.exact(self.objective.signals(channel, precoder))
