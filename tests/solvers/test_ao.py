import json
from pathlib import Path

import numpy as np
import pytest
import torch
from truth import SMALL_FLAGS, gaussian, ris, small, solved

import torchfsim as fs
from torchfsim import Status
from torchfsim.algebra import outer
from torchfsim.links import precoding
from torchfsim.sdp import solve_sdp
from torchfsim.solvers.methods.ao import beamforming, penalty, phases, sca
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts.state import starting_state

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
both = pytest.mark.parametrize("method", ["ao", "ao-refit"])


def watched_loops(monkeypatch):
    """The list that gets the end of each penalty loop."""
    seen = []

    def loop(*arguments):
        seen.append(penalty.penalty_loop(*arguments))
        return seen[-1]

    for block in (beamforming, phases):
        monkeypatch.setattr(block, "penalty_loop", loop)
    return seen


def test_ao_runs_blocks_in_order_and_drops_finished_drops(monkeypatch):
    from torchfsim.solvers.methods.ao import loop as ao

    calls = []
    for letter, block in dict(ao.BLOCKS).items():

        def counted(problem, *rest, letter=letter, block=block):
            calls.append((letter, len(problem)))
            return block(problem, *rest)

        monkeypatch.setitem(ao.BLOCKS, letter, counted)
    result = solved(solver__method="ao", solver__order="TPB", solver__tolerance=0.05, run__drops=8)
    assert "".join(letter for letter, _ in calls) == "TPB" * int(result.iterations.max())
    assert sum(count for letter, count in calls if letter == "T") == result.iterations.sum()
    assert len(result.iterations.unique()) > 1
    last = result.history.diff().gather(1, result.iterations[:, None] - 1)[:, 0]
    assert torch.equal(last <= 0.05, result.status == Status.CONVERGED)


def test_ao_penalty_loop_reaches_rank_one(monkeypatch):
    seen = watched_loops(monkeypatch)
    solved(solver__method="ao", solver__iterations=2, system__users=4, system__antennas=4)
    for rounds in seen:
        values = torch.linalg.eigvalsh(rounds.matrix)
        assert (values[..., :-1].sum((1, 2)) <= 1.01e-4 * values.sum((1, 2))).all()
    assert len(seen[1].penalty.unique()) > 1


def test_the_leading_eigenvector_is_found_from_a_guess_or_from_none():
    rng = np.random.default_rng(0)
    basis = torch.from_numpy(np.linalg.qr(gaussian(rng, 2, 3, 6, 6))[0])
    matrix = (basis * torch.tensor([5, 1, 0.5, 0, 0, 0])) @ basis.mH
    guess = basis[..., :2].sum(-1) / 2**0.5
    guess[:, 0] = 0
    overlap = (sca.leading_eigenvector(matrix, guess) * basis[..., 0].conj()).sum(-1).abs()
    assert overlap.min() > 1 - 1e-9
    assert (sca.leading_eigenvector(0 * matrix, guess) == 0).all()


def test_ao_gives_the_same_rates_with_clarabel():
    ours, stock = (
        solved(solver__method="ao", solver__iterations=1, solver__sdp=name, run__drops=2)
        for name in ("batched", "clarabel")
    )
    torch.testing.assert_close(ours.sum_rate, stock.sum_rate, atol=0.02, rtol=0)


def test_an_inaccurate_stock_sdp_fails_its_drop():
    settings = {"system__users": 4, "system__antennas": 4, "system__power_dbm": 40, "run__drops": 1}
    result = fs.solve(
        small(solver__method="ao", solver__sdp="scs", solver__iterations=2, **settings)
    )
    assert result.status.tolist() == [Status.FAILED_SDP] and result.sum_rate.isnan().all()


def test_an_uncertified_sdp_is_a_rejected_step_that_is_counted_and_reported(cli, monkeypatch):
    def spoiled(sdp, backend, **hints):  # every phase SDP of the first drop that is still running
        solution = solve_sdp(sdp, backend, **hints)
        if sdp.constraint == "diagonal" and len(sdp.cost) == 3:
            solution.gap[0] = torch.inf
        return solution

    monkeypatch.setattr(sca, "solve_sdp", spoiled)
    flags = ["--solver.method", "ao-refit", "--solver.order", "BT", "--solver.iterations", 1]
    code, _, err = cli("solve", *SMALL_FLAGS, *flags, "--drops", 3, "--out", "run")
    config, result = fs.load_run("run")
    start = fs.solve(config.replace({"solver.iterations": 0}))
    assert code == 0 and "2 steps in 1 drops were rejected" in err
    assert result.rejected_steps.tolist() == [2, 0, 0] and result.ok.all()
    assert result.status[0] == Status.ITERATION_LIMIT
    assert (result.phases == start.phases).flatten(1).all(1).tolist() == [True, False, False]


def test_uplink_powers_give_the_uplink_the_downlinks_sinrs():
    rng = np.random.default_rng(0)
    channel, precoder = 5 * gaussian(rng, 3, 4), gaussian(rng, 4, 3) / 4
    powers = precoding.uplink_powers(*map(torch.from_numpy, (channel, precoder))).numpy()
    heard = powers[:, None] * np.abs(channel @ (precoder / np.linalg.norm(precoder, axis=0))) ** 2
    uplink = heard.diagonal() / (heard.sum(0) - heard.diagonal() + 1)
    np.testing.assert_allclose(uplink, fs.sinr(*map(torch.from_numpy, (channel, precoder)), 1.0))


@pytest.mark.parametrize("direct", [False, True])
def test_the_refit_sdp_touches_the_rate_from_above_and_agrees_with_clarabel(direct):
    config, rng = small(system__users=3, system__antennas=3), np.random.default_rng(0)
    channels = fs.draw_channels(config, 2)
    if direct:
        channels = channels.replace(direct=1e-5 * gaussian(rng, 2, 3, 3))
    problem = Problem.of(config, channels)
    start, amplitudes = (
        starting_state(problem, None),
        torch.tensor([[0.6, 0.64, 0.48]] * 2).double(),
    )
    stack = problem.stack(start.points)

    def nats(phases):
        rows = (amplitudes[..., None] * stack.channel(phases)).numpy()
        errors = np.linalg.inv(np.eye(3) + rows @ rows.conj().swapaxes(1, 2))
        return -np.log(errors.diagonal(0, 1, 2).real).sum(1)

    lifted, vector = sca.uplink_block(stack, start.phases, amplitudes, problem.weights, 1)
    unit = vector / vector.shape[-1] ** 0.5
    bare = lifted.surrogate(outer(vector), unit, torch.zeros(2).double())
    for size in (1e-4, 1):
        turn = torch.from_numpy(size * rng.normal(size=(2, 1, 9)))
        moved = vector * torch.exp(1j * torch.nn.functional.pad(turn, (0, int(direct))))
        phases = start.phases + torch.cat([0 * turn, turn], 1)
        above = bare.objective(outer(moved)).numpy() - (nats(phases) - nats(start.phases))
        assert (above > -1e-9).all() and (size == 1 or above.max() < 1e-5)
    sdp = lifted.surrogate(outer(vector), unit, torch.full((2,), 0.05).double())
    ours, stock = solve_sdp(sdp), solve_sdp(sdp, "clarabel")
    torch.testing.assert_close(ours.objective, stock.objective, atol=1e-4, rtol=0)


def test_refit_comes_near_joint_where_ao_stalls():
    settings = {
        "system__users": 4,
        "system__antennas": 4,
        "surface__columns": 4,
        "surface__rows": 4,
    }
    plain, refit = (
        solved(solver__method=m, solver__iterations=12, **settings) for m in ("ao", "ao-refit")
    )
    assert refit.history[:, 2].mean() > plain.sum_rate.mean()
    assert refit.sum_rate.mean() > 0.93 * solved(**settings).sum_rate.mean()


@pytest.mark.parametrize(
    "settings", [{"system__precoding": "per-antenna"}, {"solver__order": "PT"}]
)
def test_where_the_precoder_cannot_follow_refit_says_so_and_is_ao(settings):
    with pytest.warns(fs.FsimWarning, match="ao-refit runs as ao"):
        refit = fs.solve(small(solver__method="ao-refit", solver__iterations=2, **settings))
    plain = fs.solve(small(solver__method="ao", solver__iterations=2, **settings))
    assert torch.equal(refit.sum_rate, plain.sum_rate)


def test_the_summary_of_an_unconverged_ao_names_the_better_methods(cli):
    _, out, _ = cli("solve", *SMALL_FLAGS, "--drops", 2, "--solver.iterations", 1, "--out", "run")
    (advice,) = json.loads(Path("run/summary.json").read_text())["advice"]
    assert "ao-refit or joint" in advice and advice in out


@both
def test_a_feed_of_rank_one_gives_the_closed_form(method):
    rng = np.random.default_rng(3)
    rows = 500 * gaussian(rng, 8, 4, 16)
    feed = np.exp(1j * (rng.uniform(0, 7, (8, 16, 1)) + rng.uniform(0, 7, (8, 1, 4))))
    result = fs.solve(ris(solver__method=method), fs.Channels(user_channel=rows, feed=feed))
    best = np.log2(1 + 4 * np.abs(rows).sum(2).max(1) ** 2)
    np.testing.assert_allclose(result.sum_rate, best, atol=1e-3)


@both
@pytest.mark.parametrize(("scale", "rival", "share"), [(1e4, "zf", 1), (1e-3, "joint", 0.98)])
def test_very_strong_and_very_weak_channels_are_solved(method, scale, rival, share):
    rng = np.random.default_rng(4)
    channels = fs.Channels(
        user_channel=scale * gaussian(rng, 4, 4, 16), feed=gaussian(rng, 4, 16, 4)
    )
    result = fs.solve(ris(solver__method=method, solver__iterations=5), channels)
    floor = share * fs.solve(ris(solver__method=rival), channels).sum_rate
    assert result.ok.all() and (result.sum_rate >= floor - 1e-9).all()


@both
def test_a_weak_channel_is_climbed_as_far_as_a_stronger_one(method):
    """Far below the noise the rate is linear in the power, so the problem is the same."""
    weak, weaker = (
        solved(solver__method=method, solver__iterations=6, system__power_dbm=power)
        for power in (-60, -90)
    )
    assert (weaker.history[:, -1] > 1.5 * weaker.history[:, 0]).all()
    assert 1e3 * weaker.sum_rate.mean() == pytest.approx(weak.sum_rate.mean().item(), rel=0.05)


@both
def test_the_blocks_gains_add_up_to_each_drops_gain(method):
    result = solved(solver__method=method, solver__order="TPB", solver__tolerance=0.2)
    gained = result.history[:, -1] - result.history[:, 0]
    torch.testing.assert_close(result.block_gains.sum(1), gained)
    assert (result.block_gains >= 0).all() and len(result.iterations.unique()) > 1
    only = solved(solver__method=method, solver__order="BT", solver__iterations=1).block_gains
    assert (only[:, 0] == 0).all() and (only[:, 2] > 0).all()


@pytest.mark.parametrize("dependent", [False, True])
def test_the_beamforming_sdp_in_the_users_span_has_the_optimum_of_the_whole(dependent):
    rng = np.random.default_rng(0)
    channel = torch.from_numpy(gaussian(rng, 2, 3, 7) * [[[30], [1], [0.1]]])
    if dependent:
        channel[0, 1] = 0
        channel[1, 2] = 0.5j * channel[1, 1]
    start = precoding.regularised(channel)
    weights, zero = torch.ones(2, 3).double(), torch.zeros(2).double()
    sdp = sca.BeamformingSdp.of(channel, start, weights, per_antenna=False)
    whole, beams = sca.precoder_block(channel, start, weights, per_antenna=False)
    small_v, whole_v = (
        sca.step(lifted, sca.Approximation.at(x, zero + 0.01, zero[:, None]), x, "batched", 1e-8)
        for lifted, x in ((sdp.lifted, sdp.vectors), (whole, beams))
    )
    assert small_v.matrix.shape == (2, 3, 3, 3) and small_v.certified.all()
    found = fs.sinr(channel, sdp.precoder(small_v), 1.0)
    right = fs.sinr(channel, whole_v.vectors().mT, 1.0)
    torch.testing.assert_close(found, right, rtol=1e-3, atol=1e-3)
