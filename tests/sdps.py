"""SDPs for the tests."""

import numpy as np
import torch
from truth import gaussian, small

import torchfsim as fs
from torchfsim.sdp import Sdp
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts.state import starting_state


def papers_sdp(*args, **settings):
    return with_start(*args, **settings)[0]


def with_start(block, power_dbm, drops=3, **settings):
    """A block's first SDP, and the present design."""
    config = small(system__power_dbm=power_dbm, system__users=4, system__antennas=4, **settings)
    problem = Problem.of(config, fs.draw_channels(config, drops))
    start = starting_state(problem, None)
    stack = problem.stack(start.points)
    if block == "phases":
        lifted, v = sca.phase_block(stack, start.phases, start.precoder, problem.weights, 1)
    elif block == "uplink":
        amplitudes = torch.full_like(problem.weights, 0.5)
        lifted, v = sca.uplink_block(stack, start.phases, amplitudes, problem.weights, 1)
    else:
        lifted, v = sca.precoder_block(
            stack.channel(start.phases), start.precoder, problem.weights, False
        )
    matrix = v[..., None] * v[..., None, :].conj()
    return lifted.surrogate(
        matrix, v / v.norm(dim=-1, keepdim=True), torch.full_like(start.score, 0.01)
    ), v


def random_sdp(constraint, seed=0, logs=3):
    rng, blocks = np.random.default_rng(seed), 1 if constraint == "diagonal" else 2
    cost = gaussian(rng, 2, blocks, 4, 4)
    arrays = (
        gaussian(rng, 2, blocks, 4, logs, 2),
        rng.uniform(0.1, 1, (2, logs)),
        rng.uniform(0.5, 2, (2, logs)),
    )
    return Sdp(
        *map(torch.from_numpy, arrays),
        torch.from_numpy(cost + cost.conj().swapaxes(2, 3)) / 4,
        constraint,
    )
