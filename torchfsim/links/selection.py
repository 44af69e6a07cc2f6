"""Which users to serve. Each choice has its own local optimum, so gradients cannot make it."""

import itertools
import math

import torch
from torch import Tensor

from torchfsim.algebra import identity, inverse, normalised, phasor, power, times, tiny
from torchfsim.devices import remembered_on_device
from torchfsim.model.stack import StackMatrices
from torchfsim.records import cast

_MOST_SUBSETS = 256  # all subsets up to K = 8; beyond, only the nested ones
_NESTED_SUBSETS = 16
_TOGGLES = 16
_FOCUS_STEPS = 12
_FOCUS_STARTS = 8  # at most; each is the best beam for the phases that suit one antenna


def stream_counts(most: int) -> list[int]:
    """Numbers of users to try, from ``most`` down to 1. Up to 6, that is all of them."""
    if most <= 6:
        return list(range(most, 0, -1))
    shares = (0.7, 0.5, 0.25)
    counts = {most, most - 1, 1, *(round(most * share) for share in shares)}
    return sorted(counts - {0}, reverse=True)


def reachable(stack: StackMatrices) -> Tensor:
    """Rows [B, K, ·] whose inner products estimate those of H once the phases focus."""
    field = power(stack.feed).mean(2)[:, None]
    for hop in power(stack.hops).unbind(1):
        field = times(field, hop.mT)
    rows = stack.users * field.sqrt()
    rows = normalised(rows, -1) * power(rows).sqrt().sum(-1, keepdim=True)  # all paths in phase
    if stack.direct is None:
        return rows
    drops = max(len(rows), len(stack.direct))
    return torch.cat([x.expand(drops, -1, -1) for x in (rows, stack.direct)], -1)


def focused(terms: Tensor) -> tuple[Tensor, Tensor]:
    """‖h_k‖² [B, K] and the shifts [B, K, n] if one layer served user k alone.

    ``terms`` are those of ``layer_terms``. The beam and the shifts are each other's best answer,
    and alternate from several different beams.
    """
    terms = terms.transpose(1, 2)
    stride = math.ceil(terms.shape[-1] / _FOCUS_STARTS)
    beams = terms.mH @ terms[..., ::stride]
    for _ in range(_FOCUS_STEPS):
        turns = (terms @ normalised(beams, -2)).sgn()
        beams = terms.mH @ turns
    gains, best = power(beams).sum(-2).max(-1)
    turns = turns.take_along_dim(best[..., None, None], -1)[..., 0]
    # Beams that tie differ by a common phase, which would leave discrete phases to rounding errors.
    return gains, turns.conj() * phasor(turns[..., :1].angle())


def greedy_order(rows: Tensor, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Take ``count`` users in turn, by the weighted rate of what is orthogonal to those before.

    Returns each user's turn [B, K], ``count`` if it has none, and that orthogonal gain [B, K].
    """
    gram = cast(rows, torch.float64)
    gram = (gram @ gram.mH).expand(len(weights), -1, -1)
    turns, gains = torch.full_like(weights, count), torch.zeros_like(weights)
    for turn in range(count):
        left = gram.diagonal(dim1=1, dim2=2).real.clamp_min(0)
        worth = (weights * (left / count).log1p()).nan_to_num(0).masked_fill(turns < count, -1)
        user = worth.argmax(1, keepdim=True)
        gain = left.gather(1, user)
        turns, gains = turns.scatter(1, user, turn), gains.scatter(1, user, gain.to(gains.dtype))
        column = gram.take_along_dim(user[:, None], 2)
        gram = gram - column * (column.mH / tiny(gain[..., None]))
    return turns, gains


def worth_serving(gains: Tensor, weights: Tensor) -> Tensor:
    """How many users [B] water-filling over ``gains`` [B, K] gives power to; at least one."""
    gains = tiny(gains)
    order = (weights * gains).argsort(1, descending=True)
    floors, worth = 1 / gains.gather(1, order), weights.gather(1, order)
    level = (1 + floors.cumsum(1)) / tiny(worth.cumsum(1))
    return (worth * level > floors * (1 + 1e-12)).sum(1).clamp_min(1)


def _subsets(users: int, most: int) -> list[tuple[int, ...]]:
    sizes = range(1, most + 1)
    if sum(math.comb(users, size) for size in sizes) <= _MOST_SUBSETS:
        return [s for size in sizes for s in itertools.combinations(range(users), size)]
    return [tuple(range(size)) for size in sizes[:: -math.ceil(most / _NESTED_SUBSETS)]]


@remembered_on_device(16)
def _subset_table(
    sizes: tuple[int, int], device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Return each subset's members [S, most] for ``sizes`` = users, most, and which are in use."""
    users, most = sizes
    padded = [[*subset, *[-1] * (most - len(subset))] for subset in _subsets(users, most)]
    members = torch.tensor(padded, dtype=dtype).to(device)
    return members.clamp_min(0), members >= 0


def subset_count(users: int, antennas: int) -> int:
    return len(_subsets(users, min(users, antennas)))


def best_subset(channel: Tensor, weights: Tensor, root_powers: Tensor) -> Tensor:
    """Amplitudes [B, K] of the best zero forcing with water-filling, over subsets of the users.

    With many users, the subsets are those that hold the largest ``root_powers``.
    """
    most = min(channel.shape[1:])
    members, used = _subset_table((channel.shape[1], most), channel.device, torch.long)
    order = root_powers.abs().argsort(dim=1, descending=True, stable=True)
    rows = cast(channel, torch.float64).take_along_dim(order[..., None], 1)
    blocks = (rows @ rows.mH)[:, members[:, :, None], members[:, None]]
    blocks = torch.where(used[:, :, None] & used[:, None], blocks, identity(most, rows))
    floors = inverse(blocks).diagonal(dim1=-2, dim2=-1).real
    worth = weights.gather(1, order)[:, members] * used
    level = (1 + (floors * used).sum(-1, keepdim=True)) / worth.sum(-1, keepdim=True)
    powers = worth * level - floors * used
    # A subset that would leave a member dry is no better than the subset without that member.
    valid = ((powers >= 0) & (floors > 0)).all(-1)
    rates = (worth * (powers / floors).log1p()).sum(-1).nan_to_num(-1).masked_fill(~valid, -1)
    best = rates.argmax(1)
    powers = powers.take_along_dim(best[:, None, None], 1)[:, 0].nan_to_num(0).clamp_min(0)
    shares = torch.zeros_like(root_powers).scatter_add(
        1, order.gather(1, members[best]), powers.to(root_powers.dtype)
    )
    return shares.sqrt()


def toggled(root_powers: Tensor) -> Tensor:
    """``root_powers`` [B, K] with one user switched on or off, [C, B, K], for the weakest users."""
    users, shares = root_powers.shape[1], root_powers.square()
    typical = shares.square().sum(1, keepdim=True) / tiny(shares.sum(1, keepdim=True))
    off = shares < 1e-6 * typical
    count = min(users, _TOGGLES)
    first = (off.sum(1, keepdim=True) - count // 2).clamp(0, users - count)
    chosen = shares.argsort(1).gather(1, first + torch.arange(count, device=off.device))
    change = chosen.T[..., None] == torch.arange(users, device=off.device)
    return torch.where(change, off * (typical / 2).sqrt(), root_powers)
