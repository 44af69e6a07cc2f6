"""The SDP solver stays on its device, and reads it only to stop a loop."""

import contextlib

import pytest
import torch
from fakes import Syncs, fake
from truth import small

import torchfsim as fs
from torchfsim.sdp import ascent, interior_point, low_rank
from torchfsim.sdp.form import Point, certified_gap, rescaled
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.solve import solve_batch
from torchfsim.solvers.starts.state import starting_state


@pytest.mark.parametrize("block", ["phases", "precoder"])
def test_each_sdp_step_stays_on_its_device_and_never_reads_it(block, monkeypatch):
    monkeypatch.setattr(ascent, "STEPS", 2)
    config = small()
    with fake(), Syncs() as syncs:
        problem = Problem.of(config, fs.draw_channels(config, device="meta"))
        state = starting_state(problem, None)
        state = state.replace(points=state.points.repeat(4, 1, 1, 1))
        stack = problem.stack(state.points)
        if block == "phases":
            lifted, v = sca.phase_block(stack, state.phases, state.precoder, problem.weights, 0)
        else:
            lifted, v = sca.precoder_block(
                stack.channel(state.phases), state.precoder, problem.weights, False
            )
        sdp = lifted.surrogate(v[..., None] * v[..., None, :].conj(), v, state.score)
        point, _ = interior_point.step(sdp, interior_point.start(sdp))
        found = Point(rescaled(sdp, point.matrix), point.duals, point.multipliers)
        outputs = [certified_gap(sdp, found, sdp.objective(found.matrix))]
        outputs += [sca.leading_eigenvector(point.matrix, v)]
        outputs += interior_point.differentiate(sdp, point, point.matrix)
        low_rank.start(sdp, v, point.duals)
        first = low_rank.start(sdp, v, None)
        trial, solved = low_rank.certify(sdp, first, 1e-5)
        outputs += [solved, *low_rank.step(sdp, first, trial).tensors().values()]
    assert {value.device.type for value in outputs} == {"meta"} and syncs.seen == []


@pytest.mark.parametrize("method", ["ao", "ao-refit"])
def test_each_ao_loop_has_one_stopping_check(method, monkeypatch):
    rounds = []
    loops = [(interior_point, "step"), (low_rank, "certify"), (sca, "solve_sdp")]
    for module, name in loops:
        original = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, f=original, n=name, **k: rounds.append(n) or f(*a, **k)
        )
    monkeypatch.setattr(low_rank, "_LEAST_STEPS", 0)  # which read nothing
    monkeypatch.setattr(low_rank, "MAX_STEPS", 2)  # so that all the loops run
    monkeypatch.setattr(torch, "inference_mode", contextlib.nullcontext)  # it hides some reads
    config = small(solver__method=method, solver__iterations=2, solver__tolerance=0)
    channels = fs.draw_channels(config)
    with Syncs() as syncs:
        solve_batch(config, channels)
    single = 2 * config.surface.layers * (method == "ao-refit")  # these SDPs have no loop
    assert set(rounds) == {name for _, name in loops}
    assert syncs.seen == ["nonzero"] * (len(rounds) + 2 - single) + ["_linalg_eigh"] * 3
