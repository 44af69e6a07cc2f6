"""The estimation error as further rows of the channel.

Each coefficient's error is white, and reaches H as that coefficient's own row would: a *probe*.
User k then receives Σ_r variance_kr · |probe_r p|² of each stream p as noise. With the probes
added to the users, every gradient and every discrete search works on them unchanged.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.algebra import identity, power
from torchfsim.model.scenario.drops import ESTIMATED
from torchfsim.records import broadcast
from torchfsim.solvers.problem import Problem


def _estimated(problem: Problem) -> dict[str, Tensor]:
    """Return the users' arrays that have an error, if the design must allow for it."""
    arrays = problem.channels.tensors() if problem.error_ratio else {}
    return {name: broadcast(arrays[name], len(problem)) for name in ESTIMATED if name in arrays}


def variances(problem: Problem) -> Tensor | None:
    """Return the errors' variances [B, K, probes] from the estimate's power, if robust."""
    arrays = _estimated(problem).values()
    if not arrays:
        return None
    # The estimate's power is that of the channel and the error together.
    errors_share = problem.error_ratio / (1 + problem.error_ratio)
    means = [power(value).mean(-1, keepdim=True).expand_as(value.real) for value in arrays]
    return torch.cat(means, -1) * errors_share


def with_probes(problem: Problem) -> Problem:
    """Return ``problem`` with a row for each probe after those of its users, if it is robust."""
    arrays = _estimated(problem)
    if not arrays:
        return problem
    sizes = [value.shape[-1] for value in arrays.values()]
    # Probe r has a 1 at coefficient r, counted through all the arrays.
    probes = identity(sum(sizes), problem.weights).split(sizes, 1)
    probed = {}
    for (name, value), rows in zip(arrays.items(), probes, strict=True):
        rows = broadcast(rows.to(value.dtype)[None], len(value))
        probed[name] = torch.cat([value, rows], 1)
    return replace(problem, channels=problem.channels.replace(**probed))
