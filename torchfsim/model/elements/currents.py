"""The dipoles' channel from their currents, for atoms that move.

The scattering matrices of ``dipoles.py`` take an inverse for each gap, which is repaid only if the
atoms stand still. Here each layer takes one linear solve, and the gradient none.

Each layer has an *inner* face of dipoles towards the feed, and an *outer* one towards the users.
A face has the currents u. With Y half the mutual impedances, the dipoles send the wave
b = Y u to their phase shifters, and get a = u + b from them. The shifters Φ join the two faces:

    a_outer = Φ b_inner,   a_inner = Φ b_outer

The network is reciprocal. So with u and v the currents when the antennas and when the users send,
a change of the impedances changes the channel by dH = vᵀ dY u.

There are B drops, M antennas, K users and L layers of N atoms, which stand in G layouts. For a
real f, the *derivative* in an array A is the Z with df = Re Σ Z·dA.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import phasor
from torchfsim.model.adjoint import with_adjoint
from torchfsim.records import broadcast, by_layout


@dataclass(frozen=True)
class _Layer:
    """A layer's currents [B, N, M + C], as a part from the feed and a linear one from beyond.

    The first M columns are the currents that the antennas cause. The other C = N are still to be
    multiplied by the next layer's inner currents. In the last layer, C = K, and those columns are
    the currents that the users cause.
    """

    inner: Tensor  # u_inner
    outer: Tensor  # u_outer
    shift: Tensor  # [B, N, 1]
    # b_inner = load @ inner currents + arriving, which includes all the layers before
    load: Tensor  # [B, N, N]
    arriving: Tensor  # [B, N, M]


@dataclass(frozen=True)
class _Waves:
    """Each [B, L, N, M + K], with a column for each antenna and then for each user that sends."""

    inner_currents: Tensor
    outer_currents: Tensor
    into_inner: Tensor  # b at the face towards the feed
    into_outer: Tensor  # b at the face towards the users


def channel_of_currents(
    phases: Tensor, inner: Tensor, outer: Tensor, across: Tensor, feed: Tensor, users: Tensor
) -> Tensor:
    """Return H [B, K, M] without a direct link. Each of the G layouts serves B/G drops in turn.

    Args:
        phases: [B, L, N].
        inner: Y [G, L, N, N] within each layer's face towards the feed. The first includes what
            comes back from the antennas.
        outer: The same for the faces towards the users.
        across: Y [G, L − 1, N, N] from each outer face to the next inner one.
        feed: [B, N, M], the wave b that reaches the first layer if no atom carries a current.
        users: [B, K, N], from the last face's currents to the receivers.
    """
    inputs = phases, inner, outer, across, feed, users
    antennas = feed.shape[-1]
    with torch.no_grad():
        layers = _eliminated(*inputs)
        channel = users @ layers[-1].outer[..., :antennas]

    def backward(derivative: Tensor) -> list[Tensor]:
        return _derivatives(layers, derivative, len(inner))

    def plain(*inputs: Tensor) -> Tensor:
        users = inputs[-1]
        last_layer = _eliminated(*inputs)[-1]
        return users @ last_layer.outer[..., :antennas]

    return with_adjoint(channel, backward, plain, *inputs)


def _eliminated(
    phases: Tensor, inner: Tensor, outer: Tensor, across: Tensor, feed: Tensor, users: Tensor
) -> list[_Layer]:
    """Go from the feed to the users, and express each layer's currents by the next one's."""
    drops, layer_count, _ = phases.shape
    antennas = feed.shape[-1]
    shifts = phasor(phases)[..., None]
    load = broadcast(inner[:, 0], drops)
    arriving = feed
    layers = []
    for number in range(layer_count):
        is_last = number + 1 == layer_count
        beyond = users.mT if is_last else broadcast(across[:, number], drops).mT
        face = broadcast(outer[:, number], drops)
        layer = _solved(shifts[:, number], load, arriving, face, beyond)
        layers.append(layer)
        if not is_last:
            induced = beyond.mT @ layer.outer
            arriving = induced[..., :antennas]
            load = broadcast(inner[:, number + 1], drops) + induced[..., antennas:]
    return layers


def _solved(shift: Tensor, load: Tensor, arriving: Tensor, face: Tensor, beyond: Tensor) -> _Layer:
    """Solve one layer, whose outer face has b = ``face`` @ u_outer + ``beyond`` @ x.

    x is the next layer's inner currents, or what the users send, and is left open.
    The shifters' equations give the outer currents and b_outer from the inner ones:

        u_outer = (Φ − Φ*) b_inner − Φ* u_inner,   b_outer = Φ* (u_inner + b_inner)
    """
    back = shift.conj_physical()  # Φ*
    difference = shift - back
    to_outer = difference * load
    to_outer.diagonal(dim1=-2, dim2=-1).sub_(back[..., 0])
    outer_from_feed = difference * arriving

    # Equating the two forms of b_outer gives a linear system in u_inner.
    matrix = (back * load).baddbmm(face, to_outer, alpha=-1)
    matrix.diagonal(dim1=-2, dim2=-1).add_(back[..., 0])
    from_feed = face @ outer_from_feed - back * arriving
    inner = torch.linalg.solve_ex(matrix, torch.cat([from_feed, beyond], -1)).result
    outer = to_outer @ inner
    outer[..., : arriving.shape[-1]] += outer_from_feed
    return _Layer(inner, outer, shift, load, arriving)


def _substituted(layers: list[_Layer]) -> _Waves:
    """Go back from the users to the feed, and return all currents and waves."""
    antennas = layers[0].arriving.shape[-1]

    def plus_from_feed(waves: Tensor, from_feed: Tensor) -> Tensor:
        waves[..., :antennas] += from_feed[..., :antennas]
        return waves

    inner = [layers[-1].inner]
    outer = [layers[-1].outer]
    for layer in reversed(layers[:-1]):
        beyond = inner[0]
        inner_from_beyond = layer.inner[..., antennas:] @ beyond
        outer_from_beyond = layer.outer[..., antennas:] @ beyond
        inner.insert(0, plus_from_feed(inner_from_beyond, layer.inner))
        outer.insert(0, plus_from_feed(outer_from_beyond, layer.outer))
    into_inner = [
        plus_from_feed(layer.load @ currents, layer.arriving)
        for layer, currents in zip(layers, inner, strict=True)
    ]
    inner_currents = torch.stack(inner, 1)
    waves = torch.stack(into_inner, 1)
    shifts = torch.stack([layer.shift for layer in layers], 1)
    into_outer = shifts.conj() * (inner_currents + waves)
    return _Waves(inner_currents, torch.stack(outer, 1), waves, into_outer)


def _derivatives(layers: list[_Layer], derivative: Tensor, layouts: int) -> list[Tensor]:
    """Return the derivatives in the arguments of ``channel_of_currents``, from that in H."""
    antennas = derivative.shape[-1]
    waves = _substituted(layers)

    def sent_and_weighted(both: Tensor) -> tuple[Tensor, Tensor]:
        """Return the antennas' columns, and the users' columns times the derivative in H."""
        return both[..., :antennas], both[..., antennas:] @ derivative[:, None]

    # u and b are the currents and waves when the antennas send, and v and c when the users do.
    u_inner, v_inner = sent_and_weighted(waves.inner_currents)
    u_outer, v_outer = sent_and_weighted(waves.outer_currents)
    b_inner, c_inner = sent_and_weighted(waves.into_inner)
    b_outer, c_outer = sent_and_weighted(waves.into_outer)

    # A shifter passes a wave each way.
    shifts = torch.stack([layer.shift[..., 0] for layer in layers], 1)
    of_phases = -(shifts * (c_outer * b_inner + c_inner * b_outer).sum(-1)).imag
    of_inner = by_layout(v_inner @ u_inner.mT, layouts)
    of_outer = by_layout(v_outer @ u_outer.mT, layouts)
    at_next_layer = torch.cat([v_inner[:, 1:], u_inner[:, 1:]], -1)
    at_this_layer = torch.cat([u_outer[:, :-1], v_outer[:, :-1]], -1)
    of_across = by_layout(at_next_layer @ at_this_layer.mT, layouts)
    of_users = derivative @ u_outer[:, -1].mT
    return [of_phases, of_inner, of_outer, of_across, v_inner[:, 0], of_users]
