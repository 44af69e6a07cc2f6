"""The SDP solver stays on its device, and reads it only to stop a loop."""

import pytest
from fakes import Syncs, fake
from truth import small

import torchfsim as fs
from torchfsim.model.propagation import cascade
from torchfsim.sdp import interior_point
from torchfsim.sdp.form import certified_gap, rescaled
from torchfsim.solvers.ao import sca
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.solve import solve_batch
from torchfsim.solvers.starts import starting_state


@pytest.mark.parametrize("block", ["phases", "precoder"])
def test_each_sdp_step_stays_on_its_device_and_never_reads_it(block):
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
                cascade(stack, state.phases), state.precoder, problem.weights, False
            )
        sdp = lifted.surrogate(v[..., None] * v[..., None, :].conj(), v, state.rate)
        point, _ = interior_point.step(sdp, interior_point.start(sdp))
        gap = certified_gap(sdp, rescaled(sdp, point.matrix), point.prices, point.multipliers)
        outputs = [gap, sca.leading_eigenvector(point.matrix, v)]
        outputs += interior_point.differentiate(sdp, point, point.matrix)
    assert {value.device.type for value in outputs} == {"meta"} and syncs.seen == []


def test_each_ao_loop_has_one_stopping_check(monkeypatch):
    rounds = []
    for module, name in ((interior_point, "step"), (sca, "solve_sdp")):
        original = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, f=original, **k: rounds.append(1) or f(*a, **k)
        )
    config = small(solver__method="ao", solver__iterations=2, solver__tolerance=0)
    channels = fs.draw_channels(config)
    with Syncs() as syncs:
        solve_batch(config, channels)
    assert syncs.seen == ["nonzero"] * (len(rounds) + 2) + ["_linalg_eigh"] * 3
