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
    arrays = problem.channels.tensors() if problem.error_ratio else {}
    return {name: broadcast(arrays[name], len(problem)) for name in ESTIMATED if name in arrays}


def variances(problem: Problem) -> Tensor | None:
    """Return the errors' variances [B, K, probes] from the estimate's power, if robust."""
    nmse = problem.error_ratio
    arrays = _estimated(problem).values()
    means = [power(value).mean(-1, keepdim=True).expand_as(value.real) for value in arrays]
    return torch.cat(means, -1) * (nmse / (1 + nmse)) if means else None


def with_probes(problem: Problem) -> Problem:
    """Return ``problem`` with a row for each probe after those of its users, if it is robust."""
    arrays = _estimated(problem)
    if not arrays:
        return problem
    sizes = [value.shape[-1] for value in arrays.values()]
    eye = identity(sum(sizes), problem.weights).split(sizes, 1)
    probed = {
        name: torch.cat([value, broadcast(rows.to(value.dtype)[None], len(value))], 1)
        for (name, value), rows in zip(arrays.items(), eye, strict=True)
    }
    return replace(problem, channels=problem.channels.replace(**probed))
