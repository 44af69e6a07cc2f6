"""Robust design: the estimation error as further rows of the channel.

H is linear in each user's estimated coefficients c_kr, which are the entries of ``gains``
[B, K, paths], ``user_channel`` [B, K, N] and ``direct`` [B, K, M], for B drops and K users:

    h_k = Σ_r c_kr · probe_r      (those of ``gains`` enter as their conjugates)

So *probe* r is the row of H of an imagined user whose coefficient r is 1, and whose others are 0.
The coefficients' errors are independent, so user k receives Σ_r variance_kr · |probe_r p|² of each
beam p as noise. With the probes as rows after the users', every gradient and every discrete search
works on them unchanged. They earn no rate: the classes in ``links/`` that get the
``variances`` count only the first K rows as users.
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
    # The estimate is the channel plus an independent error, with ``error_ratio`` times the
    # channel's power. So the error has this share of the estimate's power.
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
    probes = identity(sum(sizes), like=problem.weights).split(sizes, 1)
    probed = {}
    for (name, value), rows in zip(arrays.items(), probes, strict=True):
        rows = broadcast(rows.to(value.dtype)[None], len(value))
        probed[name] = torch.cat([value, rows], 1)
    return replace(problem, channels=problem.channels.replace(**probed))
