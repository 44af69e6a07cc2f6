"""Which streams to send on each subcarrier. Each choice has a local optimum of its own.

Every subcarrier has some *options*, sets of streams that share its power. The objective depends on
them through means over the band, such as the users' rates. So the choice is first relaxed to shares
of time, where it is concave, and then rounded a few subcarriers at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.links.base import Link
from torchfsim.links.selection import greedy_order, stream_counts
from torchfsim.links.streams import eigenchannels
from torchfsim.objectives.base import Objective, Signals
from torchfsim.search.lbfgs import Lbfgs

_OFF = 1e-3  # the amplitude of a stream that is not chosen; from zero, no gradient would lead back
_LEAST = 0.3  # of the typical amplitude, with which an unused subcarrier tries its options
_RELAXED_STEPS = 24  # of L-BFGS
_GROUPS = 32  # of subcarriers, to round in turn


@dataclass(frozen=True, eq=False)
class BandLink(Link):
    """A link whose parameters are as many for each subcarrier, followed by ``common`` ones."""

    @property
    def common(self) -> int:
        raise NotImplementedError

    def by_subcarrier(self, parameters: Tensor) -> Tensor:
        """Return the subcarriers' own parameters, [..., F, ·]."""
        own = parameters[..., : parameters.shape[-1] - self.common]
        return own.unflatten(-1, (self.objective.receivers.subcarriers, -1))

    def amplitudes(self, parameters: Tensor) -> Tensor:
        """Return the root of each subcarrier's power [B, F], up to a factor."""
        raise NotImplementedError

    def serving(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        """Return parameters [C', B, F, ·] that send the eigenchannels with those ``amplitudes``.

        Those are [C, B, F, K·D], in the unit of the method of that name. There may be several ways.
        """
        raise NotImplementedError

    def subcarrier_signals(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return [B, F, ·, K]: the users' rates, and then the listeners' for their streams."""
        raise NotImplementedError

    def restarted(self, parameters: Tensor) -> Tensor:
        """Return the ``common`` parameters [B, ·] for a choice that starts afresh."""
        return parameters[:, parameters.shape[1] - self.common :]


def silences_streams(objective: Objective) -> bool:
    """Return whether a stream that is not chosen gets exactly nothing, so that it stays off.

    At a high SNR, the score is far more curved in a weak stream than in any phase, which stalls a
    search. Under the sum rate a new choice can bring a stream back, so no gradient has to.
    """
    return objective.is_sum_rate


def reallocated(link: BandLink, channel: Tensor, parameters: Tensor, afresh: bool) -> Tensor:
    """Return parameters [B, ·] with the best option that is found for each subcarrier.

    ``afresh`` gives all subcarriers the same power. Otherwise each keeps its own, and what it sends
    now is among its options.
    """
    amplitudes = link.amplitudes(parameters)
    typical = amplitudes.square().mean(1, keepdim=True).sqrt()
    amplitudes = (
        amplitudes.maximum(_LEAST * typical) if not afresh else typical.expand_as(amplitudes)
    )
    amplitudes = amplitudes[..., None] * _stream_sets(link, channel)
    options, common = link.serving(channel, amplitudes), link.restarted(parameters)
    if not afresh:
        options = torch.cat([link.by_subcarrier(parameters)[None], options])
        common = parameters[:, parameters.shape[1] - link.common :]

    def joined(own: Tensor) -> Tensor:
        return torch.cat([own.flatten(1), common], 1)

    # The last option is to send nothing.
    table = [link.subcarrier_signals(channel, joined(own)) for own in options]
    means = torch.stack([*table, 0 * table[0]]).double().nan_to_num(0, 0, 0) / options.shape[2]
    nothing = link.serving(channel, _off(link.objective) * amplitudes[:1])[:1]
    options = torch.cat([options, nothing])
    if link.objective.is_sum_rate:  # It is a sum over the subcarriers, so each chooses alone.
        choice = (means[..., 0, :] * link.objective.weights[:, None]).sum(-1).argmax(0)
    else:
        signals = link.signals(channel, joined(options[0]))
        choice = _chosen(means, partial(_score, link.objective, signals))
    return joined(options.take_along_dim(choice[None, :, :, None], 0)[0])


def _off(objective: Objective) -> float:
    return 0.0 if silences_streams(objective) else _OFF


def _score(objective: Objective, signals: Signals, means: Tensor) -> Tensor:
    signals = replace(signals, rates=means[..., 0, :], leaked=means[..., 1:, :])
    # The zero gives a shape and a gradient to an objective that reads no rates.
    return objective.smooth(signals) + 0 * signals.rates.sum(-1)


def _stream_sets(link: Link, channel: Tensor) -> Tensor:
    """Return amplitudes [C, B, F, K·D] of norm 1: each stream, alone and with greedy partners."""
    objective, receivers = link.objective, link.objective.receivers
    rows = eigenchannels(receivers, channel) / receivers.subcarriers**0.5
    (drops, band, count), most = rows.shape[:3], min(rows.shape[-2:])
    weights = (objective.weights + (objective.weights == 0) * objective.counted).to(rows.real.dtype)
    weights = weights.repeat_interleave(receivers.streams, 1).repeat_interleave(band, 0)
    sets = []
    for first in torch.eye(count, device=rows.device, dtype=weights.dtype):
        turns = greedy_order(rows.flatten(0, 1), weights * (1 + 1e12 * first), most)[0]
        sets += [(turns < size) & (weights > 0) for size in stream_counts(most)]
    served = torch.stack(sets).unflatten(1, (drops, band)).to(weights.dtype)
    return (served / served.sum(-1, keepdim=True).clamp_min(1).sqrt()).clamp_min(_off(objective))


def _chosen(means: Tensor, score: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the option [B, F] of each subcarrier, for a high ``score`` of their summed ``means``.

    Args:
        means: [C, B, F, ·, K], what each option adds.
        score: From sums [..., B, ·, K] to scores [..., B].
    """
    options, drops, band = means.shape[:3]

    def mixed(logits: Tensor) -> Tensor:
        shares = logits.view(drops, options, band).softmax(1).transpose(0, 1)
        return (shares[..., None, None] * means).sum(0)

    def relaxed(logits: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            value = score(mixed(logits := logits.detach().requires_grad_()).sum(1))
            return value.detach(), torch.autograd.grad(value.sum(), logits)[0]

    # A secrecy rate below zero has no gradient, so the start leans to high rates and few leaks.
    net = (2 * means[..., 0, :] - means.sum(-2)).sum(-1).transpose(0, 1)
    ascent = Lbfgs(relaxed, (2 * net / tiny(net.abs().mean(1, keepdim=True))).flatten(1))
    for _ in range(_RELAXED_STEPS * (band > 1)):
        ascent.step(relaxed)
    present, choice = mixed(ascent.x), means.new_zeros(drops, band, dtype=torch.long)
    for first in 2 * list(range(min(band, _GROUPS))):
        group = slice(first, None, _GROUPS)
        rest = present.sum(1, keepdim=True) - present[:, group]
        scores = score((rest + means[:, :, group]).transpose(1, 2))
        choice[:, group] = scores.nan_to_num(-torch.inf).argmax(0).T
        present[:, group] = means[:, :, group].take_along_dim(
            choice[None, :, group, None, None], 0
        )[0]
    return choice
