"""Which users to serve. Each choice has its own local optimum, so gradients cannot make it.

There are B drops, K users and M antennas. The power budget and the noise are both 1. The *stack* is
the layers of the metasurface, each of whose atoms multiplies its wave by a *shift* exp(jθ). In
water-filling, a user's *floor* is 1 / gain, and its power is weight · water level − floor.
"""

import itertools
import math

import torch
from torch import Tensor

from torchfsim.algebra import identity, inverse, normalised, phasor, power, times, tiny
from torchfsim.devices import remembered_on_device
from torchfsim.model.stack import StackMatrices
from torchfsim.records import cast

_MOST_SUBSETS = 256  # all subsets up to K = 8; with more, only nested ones: the first n users
_NESTED_SUBSETS = 16  # at most, so that the cost stays bounded for many users
_TOGGLES = 16  # the most users that are tried on or off, for the same reason
_SWITCHED_OFF = 1e-6  # a user with less than this share of the typical power counts as off
_ALL_COUNTS = 6  # up to so many users, every number of them is tried
_COUNT_SHARES = (0.7, 0.5, 0.25)  # of more users, these shares are tried, beside the extremes
_ROUNDING = 1e-12  # a user that is only this far below the water level gets no power
_FOCUS_STEPS = 12  # of the alternation between a user's beam and its shifts
_FOCUS_STARTS = 8  # at most; each is the best beam for the phases that suit one antenna


def stream_counts(most: int) -> list[int]:
    """Numbers of users to try, from ``most`` down to 1. Up to 6, that is all of them."""
    if most <= _ALL_COUNTS:
        return list(range(most, 0, -1))
    counts = {most, most - 1, 1}
    counts.update(round(most * share) for share in _COUNT_SHARES)
    return sorted(counts - {0}, reverse=True)


def reachable(stack: StackMatrices) -> Tensor:
    """Return rows [B, K, ·] whose inner products estimate those of H once the phases focus.

    The power that reaches each atom of the last layer is estimated by adding the paths' powers.
    Each user's channel from those atoms is multiplied by the roots of these powers, and scaled to
    the norm that it has if all atoms add in phase. Any direct link is appended as further columns.
    """
    atom_powers = power(stack.feed).mean(2)[:, None]
    for hop in power(stack.hops).unbind(1):
        atom_powers = times(atom_powers, hop.mT)
    rows = stack.users * atom_powers.sqrt()
    rows = normalised(rows, -1) * power(rows).sqrt().sum(-1, keepdim=True)  # all paths in phase
    if stack.direct is None:
        return rows
    drops = max(len(rows), len(stack.direct))
    through_stack = rows.expand(drops, -1, -1)
    return torch.cat([through_stack, stack.direct.expand(drops, -1, -1)], -1)


def focused(terms: Tensor) -> tuple[Tensor, Tensor]:
    """‖h_k‖² [B, K] and the shifts [B, K, n] if one layer served user k alone.

    ``terms`` [B, n, K, M] give H = Σ_n terms_n · shift_n over the layer's atoms. The best shifts
    for the beam and the best beam for the shifts are taken in turn, from several different beams.
    """
    terms = terms.transpose(1, 2)  # [B, K, n, M]
    stride = math.ceil(terms.shape[-1] / _FOCUS_STARTS)
    beams = terms.mH @ terms[..., ::stride]  # [B, K, M, starts]
    for _ in range(_FOCUS_STEPS):
        phasors = (terms @ normalised(beams, -2)).sgn()  # of each atom's path; its shift undoes it
        beams = terms.mH @ phasors
    gains, best = power(beams).sum(-2).max(-1)
    phasors = phasors.take_along_dim(best[..., None, None], -1)[..., 0]
    # Beams that tie differ by a common phase, so rounding errors would decide the discrete phases.
    # Giving the first atom the phase 0 removes that freedom.
    return gains, phasors.conj() * phasor(phasors[..., :1].angle())


def greedy_order(rows: Tensor, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Take ``count`` users in turn, each time the one with the largest w·log(1 + gain / count).

    A user's gain is the squared norm of the part of its row that is orthogonal to the rows already
    taken. Returns each user's turn [B, K], ``count`` if it has none, and its gain [B, K] then.
    """
    rows = cast(rows, torch.float64)
    gram = (rows @ rows.mH).expand(len(weights), -1, -1)
    turns = torch.full_like(weights, count)
    gains = torch.zeros_like(weights)
    for turn in range(count):
        orthogonal_gains = gram.diagonal(dim1=1, dim2=2).real.clamp_min(0)
        rates = (weights * (orthogonal_gains / count).log1p()).nan_to_num(0)
        taken = turns < count
        user = rates.masked_fill(taken, -1).argmax(1, keepdim=True)
        gain = orthogonal_gains.gather(1, user)
        turns = turns.scatter(1, user, turn)
        gains = gains.scatter(1, user, gain.to(gains.dtype))
        # Project that user's row out of the others.
        column = gram.take_along_dim(user[:, None], 2)
        gram = gram - column * (column.mH / tiny(gain[..., None]))
    return turns, gains


def worth_serving(gains: Tensor, weights: Tensor) -> Tensor:
    """How many users [B] water-filling over ``gains`` [B, K] gives power to; at least one."""
    gains = tiny(gains)
    order = (weights * gains).argsort(1, descending=True)
    floors = 1 / gains.gather(1, order)
    sorted_weights = weights.gather(1, order)
    level = (1 + floors.cumsum(1)) / tiny(sorted_weights.cumsum(1))
    return (sorted_weights * level > floors * (1 + _ROUNDING)).sum(1).clamp_min(1)


def _subsets(users: int, most: int) -> list[tuple[int, ...]]:
    """Return all subsets of up to ``most`` users, or if those are too many, some nested ones."""
    sizes = range(1, most + 1)
    if sum(math.comb(users, size) for size in sizes) <= _MOST_SUBSETS:
        return [subset for size in sizes for subset in itertools.combinations(range(users), size)]
    stride = math.ceil(most / _NESTED_SUBSETS)
    return [tuple(range(size)) for size in range(most, 0, -stride)]


@remembered_on_device(16)
def _subset_table(
    sizes: tuple[int, int], device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Return the members [S, most] of the S ``_subsets`` for ``sizes`` = (users, most).

    Smaller subsets are padded with user 0. The second result masks the members that are real.
    """
    users, most = sizes
    padded = []
    for subset in _subsets(users, most):
        unused = [-1] * (most - len(subset))
        padded.append([*subset, *unused])
    members = torch.tensor(padded, dtype=dtype).to(device)
    return members.clamp_min(0), members >= 0


def subset_count(users: int, antennas: int) -> int:
    return len(_subsets(users, min(users, antennas)))


def _zero_forcing_floors(rows: Tensor, members: Tensor, used: Tensor) -> Tensor:
    """Return each member's 1 / gain under zero forcing in its subset: diag (H Hᴴ)⁻¹, [B, S, ·]."""
    gram = rows @ rows.mH
    blocks = gram[:, members[:, :, None], members[:, None]]
    both_used = used[:, :, None] & used[:, None]
    blocks = torch.where(both_used, blocks, identity(members.shape[1], rows))
    return inverse(blocks).diagonal(dim1=-2, dim2=-1).real


def best_subset(channel: Tensor, weights: Tensor, root_powers: Tensor) -> Tensor:
    """Amplitudes [B, K] of the best zero forcing with water-filling, over subsets of the users.

    With many users, only subsets of the n users with the largest ``root_powers`` [B, K] are tried.
    """
    most = min(channel.shape[1:])
    members, used = _subset_table((channel.shape[1], most), channel.device, torch.long)
    order = root_powers.abs().argsort(dim=1, descending=True, stable=True)
    rows = cast(channel, torch.float64).take_along_dim(order[..., None], 1)
    floors = _zero_forcing_floors(rows, members, used)

    # Water-filling within each subset, [B, S, most]
    member_weights = weights.gather(1, order)[:, members] * used
    level = (1 + (floors * used).sum(-1, keepdim=True)) / member_weights.sum(-1, keepdim=True)
    powers = member_weights * level - floors * used
    rates = (member_weights * (powers / floors).log1p()).sum(-1).nan_to_num(-1)
    # A subset that gives a member no power is no better than the subset without that member.
    valid = ((powers >= 0) & (floors > 0)).all(-1)
    best = rates.masked_fill(~valid, -1).argmax(1)

    best_powers = powers.take_along_dim(best[:, None, None], 1)[:, 0]
    best_powers = best_powers.nan_to_num(0).clamp_min(0).to(root_powers.dtype)
    best_users = order.gather(1, members[best])
    return torch.zeros_like(root_powers).scatter_add(1, best_users, best_powers).sqrt()


def toggled(root_powers: Tensor) -> Tensor:
    """Return C copies [C, B, K] of the amplitudes ``root_powers``, each with one user on or off."""
    users = root_powers.shape[1]
    powers = root_powers.square()
    # The mean power, weighted by power, so that users who are off do not lower it
    typical = powers.square().sum(1, keepdim=True) / tiny(powers.sum(1, keepdim=True))
    off = powers < _SWITCHED_OFF * typical

    # With many users, toggle only the strongest that are off and the weakest that are on.
    count = min(users, _TOGGLES)
    first = (off.sum(1, keepdim=True) - count // 2).clamp(0, users - count)
    ranks = first + torch.arange(count, device=off.device)
    chosen = powers.argsort(1).gather(1, ranks)

    is_toggled = chosen.T[..., None] == torch.arange(users, device=off.device)
    switched = (typical / 2).sqrt() * off  # on at half the typical power, or else off
    return torch.where(is_toggled, switched, root_powers)
