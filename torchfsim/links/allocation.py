"""Which streams to send on each subcarrier. Each choice has a local optimum of its own.

Every subcarrier has some *options*, sets of streams that share its power. The objective depends on
them through means over the band, such as the users' rates. So the choice is first relaxed to shares
of time, where it is concave, and then rounded a few subcarriers at a time.

A *link* is a family of precoders, of which some real *parameters* pick one. There are C options,
B drops, F subcarriers, K users with D streams each, and E *listeners*, such as eavesdroppers, which
receive without being served. The *score* is the objective as it is maximised.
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
_LEAST_AMPLITUDE = 0.3  # of the typical one, with which an unused subcarrier tries its options
_RELAXED_STEPS = 24  # of L-BFGS
_GROUPS = 32  # of subcarriers, to round in turn
_ROUNDING_PASSES = 2  # in the second, each group chooses against the others' rounded choices
_FORCED_FIRST = 1e12  # raises a stream's weight so far that the greedy order begins with it
_LEANING = 2  # the typical size of the relaxation's first logits


@dataclass(frozen=True, eq=False)
class BandLink(Link):
    """A link whose parameters are F equal parts, one for each subcarrier, and a common part.

    The common part holds what belongs to the whole band, such as the total power.
    """

    @property
    def common(self) -> int:
        """The number of parameters that belong to the whole band."""
        raise NotImplementedError

    def by_subcarrier(self, parameters: Tensor) -> Tensor:
        """Return the subcarriers' own parameters, [..., F, ·]."""
        local = parameters[..., : parameters.shape[-1] - self.common]
        return local.unflatten(-1, (self.objective.receivers.subcarriers, -1))

    def amplitudes(self, parameters: Tensor) -> Tensor:
        """Return the root of each subcarrier's power [B, F], up to a factor."""
        raise NotImplementedError

    def serving(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        """Return parameters [C', B, F, ·] that send the eigenchannels with those ``amplitudes``.

        The amplitudes are [C, B, F, K·D], scaled like the result of ``self.amplitudes``. C' is a
        multiple of C if the link has several ways to send the same streams.
        """
        raise NotImplementedError

    def subcarrier_signals(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return the rates [B, F, 1 + E, K] of each user's streams.

        Row 0 is at the user itself, and each further row at one listener.
        """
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
    if afresh:
        amplitudes = typical.expand_as(amplitudes)
    else:
        amplitudes = amplitudes.maximum(_LEAST_AMPLITUDE * typical)
    amplitudes = amplitudes[..., None] * _stream_sets(link, channel)
    options = link.serving(channel, amplitudes)  # [C, B, F, ·]
    if afresh:
        common = link.restarted(parameters)
    else:
        present = link.by_subcarrier(parameters)
        options = torch.cat([present[None], options])
        common = parameters[:, parameters.shape[1] - link.common :]

    def with_common(option: Tensor) -> Tensor:
        return torch.cat([option.flatten(1), common], 1)

    # What each option adds to the mean rates over the band, [C, B, F, 1 + E, K]. The last option is
    # to send nothing.
    table = [link.subcarrier_signals(channel, with_common(option)) for option in options]
    table.append(0 * table[0])
    subcarriers = options.shape[2]
    means = torch.stack(table).double().nan_to_num(0, 0, 0) / subcarriers
    nothing = link.serving(channel, _off(link.objective) * amplitudes[:1])[:1]
    options = torch.cat([options, nothing])

    if link.objective.is_sum_rate:  # It is a sum over the subcarriers, so each chooses alone.
        weighted_rates = means[..., 0, :] * link.objective.weights[:, None]
        choice = weighted_rates.sum(-1).argmax(0)
    else:
        signals = link.signals(channel, with_common(options[0]))
        choice = _chosen(means, partial(_score, link.objective, signals))
    return with_common(_of_choice(options, choice))


def _of_choice(values: Tensor, choice: Tensor) -> Tensor:
    """Return, of ``values`` [C, B, F, ...], those of each subcarrier's ``choice`` [B, F]."""
    further_axes = (None,) * (values.dim() - 3)
    return values.take_along_dim(choice[None, :, :, *further_axes], 0)[0]


def _off(objective: Objective) -> float:
    """Return the amplitude of a stream that is not chosen."""
    return 0.0 if silences_streams(objective) else _OFF


def _score(objective: Objective, signals: Signals, means: Tensor) -> Tensor:
    """Return the score with the users' and the listeners' rates in ``means`` [..., 1 + E, K]."""
    signals = replace(signals, rates=means[..., 0, :], leaked=means[..., 1:, :])
    # The zero gives a shape and a gradient to an objective that reads no rates.
    return objective.smooth(signals) + 0 * signals.rates.sum(-1)


def _stream_sets(link: Link, channel: Tensor) -> Tensor:
    """Return amplitudes [C, B, F, K·D] of norm 1: each stream, alone and with greedy partners."""
    objective = link.objective
    receivers = link.objective.receivers
    rows = eigenchannels(receivers, channel) / receivers.subcarriers**0.5
    drops, subcarriers, streams, antennas = rows.shape
    most = min(streams, antennas)
    # If all of a drop's weights are 0, its users count alike.
    weights = objective.weights.masked_fill((objective.weights == 0) & objective.counted, 1)
    weights = weights.to(rows.real.dtype).repeat_interleave(receivers.streams, 1)
    weights = weights.repeat_interleave(subcarriers, 0)

    sets = []
    for first in torch.eye(streams, device=rows.device, dtype=weights.dtype):
        # ``turns`` [B·F, K·D] has each stream's place in a greedy order that begins with ``first``.
        turns, _ = greedy_order(rows.flatten(0, 1), weights * (1 + _FORCED_FIRST * first), most)
        sets += [(turns < size) & (weights > 0) for size in stream_counts(most)]
    served = torch.stack(sets).unflatten(1, (drops, subcarriers)).to(weights.dtype)
    sizes = served.sum(-1, keepdim=True).clamp_min(1)
    return (served / sizes.sqrt()).clamp_min(_off(objective))


def _time_shared(means: Tensor, score: Callable[[Tensor], Tensor]) -> Tensor:
    """Return what each subcarrier adds [B, F, ·, K] if its options share the time at best.

    The arguments are those of ``_chosen``. The shares are a softmax of logits, which L-BFGS fits.
    """
    option_count, drops, subcarriers = means.shape[:3]

    def mixed(logits: Tensor) -> Tensor:
        shares = logits.view(drops, option_count, subcarriers).softmax(1).transpose(0, 1)
        return (shares[..., None, None] * means).sum(0)

    def value_and_gradient(logits: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            logits = logits.detach().requires_grad_()
            value = score(mixed(logits).sum(1))
            return value.detach(), torch.autograd.grad(value.sum(), logits)[0]

    # A secrecy rate below zero has no gradient, so the start leans to high rates and few leaks.
    rates_less_leaks = 2 * means[..., 0, :] - means.sum(-2)  # row 0 minus the listeners' rows
    net = rates_less_leaks.sum(-1).transpose(0, 1)  # [B, C, F]
    logits = _LEANING * net / tiny(net.abs().mean(1, keepdim=True))
    ascent = Lbfgs(value_and_gradient, logits.flatten(1))
    if subcarriers > 1:  # A single subcarrier needs no relaxation: ``_chosen`` tries all options.
        for _ in range(_RELAXED_STEPS):
            ascent.step(value_and_gradient)
    return mixed(ascent.x)


def _chosen(means: Tensor, score: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the option [B, F] of each subcarrier, for a high ``score`` of their summed ``means``.

    Args:
        means: [C, B, F, ·, K], what each option adds.
        score: From sums [..., B, ·, K] to scores [..., B].
    """
    _, drops, subcarriers = means.shape[:3]
    present = _time_shared(means, score)
    choice = means.new_zeros(drops, subcarriers, dtype=torch.long)
    for _ in range(_ROUNDING_PASSES):
        for first in range(min(subcarriers, _GROUPS)):
            # Each subcarrier of the group takes its best option, given what all others add now.
            group = slice(first, None, _GROUPS)
            options = means[:, :, group]
            others = present.sum(1, keepdim=True) - present[:, group]
            scores = score((others + options).transpose(1, 2))  # [C, group, B]
            choice[:, group] = scores.nan_to_num(-torch.inf).argmax(0).T
            present[:, group] = _of_choice(options, choice[:, group])
    return choice
