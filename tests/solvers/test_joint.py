"""The search of ``joint``: its choice of users, its nulls and its layouts."""

import itertools

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import gaussian, ris, small

import torchfsim as fs
from torchfsim.links import selection
from torchfsim.solvers.setup import layouts

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
EFFORTS = ["quick", "normal"]


def zero_forcing_rate(channel, weights):
    """Zero forcing to all rows of ``channel``, with the water level found by bisection."""
    if np.linalg.matrix_rank(channel) < len(channel):
        return 0.0
    floors = np.linalg.inv(channel @ channel.conj().T).diagonal().real
    low, high = 0, (1 + floors.sum()) / weights.min()
    for _ in range(80):
        level = (low + high) / 2
        low, high = (level, high) if (weights * level - floors).clip(0).sum() < 1 else (low, level)
    return weights @ np.log2(1 + (weights * low - floors).clip(0) / floors)


def interference(config, result):
    """What each user hears of the others' streams, over the noise."""
    channels = fs.draw_channels(config)
    channel = fs.effective_channel(config, channels, result.positions, result.phases)
    heard = (channel @ result.precoder).abs().square() / config.system.noise_w
    return (heard * (1 - torch.eye(config.system.users))).sum(2)


def best_subset_rate(channel, weights):
    count, most = len(channel), min(channel.shape)
    subsets = (list(s) for n in range(most) for s in itertools.combinations(range(count), n + 1))
    return max(zero_forcing_rate(channel[s], weights[s]) for s in subsets)


@pytest.mark.parametrize(("count", "antennas", "scale"), [(4, 4, 1), (6, 3, 10), (3, 5, 0.1)])
def test_the_best_subset_is_that_of_brute_force(count, antennas, scale):
    rng = np.random.default_rng(0)
    channel, weights = scale * gaussian(rng, 12, count, antennas), rng.uniform(0.3, 2, (12, count))
    channel[0, 1] = channel[0, 0]
    amplitudes = selection.best_subset(*map(torch.from_numpy, (channel, weights, weights))).numpy()
    np.testing.assert_allclose((amplitudes**2).sum(1), 1)
    for h, w, on in zip(channel, weights, amplitudes > 0, strict=True):
        assert zero_forcing_rate(h[on], w[on]) == pytest.approx(best_subset_rate(h, w))


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("count", [4, 6])
def test_no_drop_falls_below_subset_zero_forcing_beside_a_strong_direct_link(effort, count):
    rng, config = np.random.default_rng(1), ris(effort, system__users=count)
    channels = fs.Channels(
        user_channel=0.1 * gaussian(rng, 32, count, 16),
        feed=0.1 * gaussian(rng, 32, 16, 4),
        direct=20 * gaussian(rng, 32, count, 4),
    )
    result = fs.solve(config, channels)
    found = fs.effective_channel(config, channels, result.positions, result.phases).numpy()
    floor = [best_subset_rate(channel, np.ones(count)) for channel in found]
    assert (result.sum_rate.numpy() >= np.array(floor) - 1e-9).all()
    assert count > 4 or (result.user_rates == 0).any()


@pytest.mark.parametrize("effort", EFFORTS)
def test_of_two_equal_users_one_is_served(effort):
    rng = np.random.default_rng(2)
    rows, feed = 30 * gaussian(rng, 6, 4, 16), gaussian(rng, 6, 16, 4)
    rows[:, 1] = rows[:, 0]
    twins = fs.solve(ris(effort), fs.Channels(user_channel=rows, feed=feed))
    three = fs.solve(ris(effort, system__users=3), fs.Channels(user_channel=rows[:, 1:], feed=feed))
    assert (twins.user_rates[:, :2].amin(1) < 1e-6).all()
    assert twins.sum_rate.mean() > 0.99 * three.sum_rate.mean()


@pytest.mark.parametrize("effort", EFFORTS)
def test_a_feed_of_rank_one_gives_the_closed_form(effort):
    rng = np.random.default_rng(3)
    rows = 500 * gaussian(rng, 16, 4, 16)
    feed = np.exp(1j * (rng.uniform(0, 7, (16, 16, 1)) + rng.uniform(0, 7, (16, 1, 4))))
    result = fs.solve(ris(effort), fs.Channels(user_channel=rows, feed=feed))
    best = np.log2(1 + 4 * np.abs(rows).sum(2).max(1) ** 2)
    np.testing.assert_allclose(result.sum_rate, best, atol=1e-3)


@pytest.mark.parametrize("effort", EFFORTS)
def test_the_units_of_a_channel_file_change_nothing(effort):
    rng = np.random.default_rng(4)
    rows, feed = 0.05 * gaussian(rng, 16, 4, 16), gaussian(rng, 16, 16, 4)
    plain = fs.solve(ris(effort), fs.Channels(user_channel=rows, feed=feed))
    scaled = fs.solve(
        ris(effort, system__noise_dbm=-104),
        fs.Channels(user_channel=rows * 10**-6.7, feed=feed),
    )
    torch.testing.assert_close(plain.sum_rate, scaled.sum_rate, atol=1e-6, rtol=0)


def test_with_moving_atoms_the_settings_snr_changes_nothing_either():
    channels = fs.draw_channels(small())
    plain = fs.solve(small(), channels)
    other = small(
        system__power_dbm=-30, channel__reference_gain_db=0, channel__path_loss_exponent=4
    )
    scaled = fs.solve(other, channels.replace(gains=channels.gains * 1000))
    torch.testing.assert_close(plain.sum_rate, scaled.sum_rate, atol=1e-6, rtol=0)


@pytest.mark.parametrize("power", [30, 70])
def test_per_antenna_precoding_keeps_every_user_and_nulls_the_rest(power):
    config = fs.Config(
        system={"precoding": "per-antenna", "power_dbm": power},
        solver={"method": "joint", "effort": "quick"},
        run={"drops": 8},
    )
    result = fs.solve(config)
    assert result.user_rates.min() > 10
    assert interference(config, result).median() < 0.1


def test_under_a_frozen_precoder_the_phases_gain_and_keep_every_user():
    config = fs.Config(solver={"method": "joint", "order": "T"}, run={"drops": 8})
    start, end = fs.solve(config.replace({"solver.iterations": 0})), fs.solve(config)
    assert end.user_rates.min() > 5
    assert end.sum_rate.mean() > start.sum_rate.mean() + 12


def test_discrete_phases_under_a_frozen_precoder_keep_that_precoder():
    config = small(solver__order="T", surface__phase_bits=3)
    start, end = fs.solve(config.replace({"solver.iterations": 0})), fs.solve(config)
    assert end.ok.all() and torch.allclose(start.precoder, end.precoder)
    assert end.sum_rate.mean() > start.sum_rate.mean()


@pytest.mark.full_preparation
@pytest.mark.slow
def test_positions_alone_null_the_interference_of_per_antenna_precoding():
    config = small(system__precoding="per-antenna", solver__order="P")
    result = fs.solve(config)
    assert result.user_rates.min() > 8
    assert interference(config, result).median() < 0.1


def test_at_a_low_snr_per_antenna_precoding_serves_one_user_as_the_closed_form_does():
    rng = np.random.default_rng(5)
    rows, feed = 0.003 * gaussian(rng, 16, 4, 16), gaussian(rng, 16, 16, 4)
    config = ris("thorough", system__precoding="per-antenna")
    result = fs.solve(config, fs.Channels(user_channel=rows, feed=feed))
    best = np.log2(1 + (np.abs(rows * feed.swapaxes(1, 2)).sum(2) ** 2).max(1))
    np.testing.assert_allclose(result.sum_rate, best, rtol=0.01)


def test_the_layout_search_beats_the_gathered_start_which_a_given_init_keeps():
    settings = {"surface__mobility": "grouped", "solver__effort": "quick", "run__drops": 16}
    settings |= {
        "surface__columns": 6,
        "surface__rows": 6,
        "system__users": 4,
        "system__antennas": 4,
    }
    start = fs.solve(small(solver__iterations=0, **settings))
    np.savez("start.npz", phases=start.phases)
    given = fs.solve(small(solver__init="start.npz", **settings))
    home = fs.solve(small(solver__start="home", **settings))
    grid = fs.solve(small(solver__start="home", solver__iterations=0, **settings))
    assert torch.equal(given.positions, start.positions)
    assert torch.equal(home.positions, grid.positions)
    assert fs.solve(small(**settings)).sum_rate.mean() > given.sum_rate.mean() + 2


def test_the_layout_search_runs_once_a_run_and_not_again_on_resuming(monkeypatch, tmp_path):
    searches, search = [], layouts._search
    monkeypatch.setattr(layouts, "_search", lambda *given: searches.append(1) or search(*given))
    config = small(solver__effort="quick", run__drops=6, run__chunk=2)
    layouts._remembered.cache_clear()
    fs.run(config, "run")
    whole = fs.load_run("run")[1].sum_rate
    (tmp_path / "run/chunks/000000002.npz").unlink()
    layouts._remembered.cache_clear()
    fs.run(config, "run")
    assert len(searches) == 1 and torch.equal(fs.load_run("run")[1].sum_rate, whole)


def test_a_drop_that_overflows_stays_out_of_the_live_curve():
    config = small()
    arrays = {k: v.numpy() for k, v in fs.draw_channels(config).tensors().items()}
    arrays["gains"][2] = 1e200
    np.savez("huge.npz", **arrays)
    summary = fs.run(config.replace({"run.channels": "huge.npz"}), "run")
    curve = EventAccumulator("run/tensorboard").Reload().Scalars("first_chunk/sum_rate/mean")
    assert summary["failed"] == 1
    assert curve[-1].value == pytest.approx(summary["mean_sum_rate"])


def test_quick_solves_the_drops_of_each_design_apart_and_reports_them_in_order():
    config = small(solver__effort="quick", run__drops=6)
    channels = fs.draw_channels(config)
    channels = channels.replace(gains=channels.gains * torch.tensor([1, 1e-4] * 3)[:, None, None])
    np.savez("mixed.npz", **channels.tensors())
    fs.run(config.replace({"run.channels": "mixed.npz"}), "run")
    together = fs.load_run("run")[1]
    alone = torch.cat([fs.solve(config, channels[n : n + 1]).sum_rate for n in range(6)])
    assert len(together.positions.unique(dim=0)) == 2
    torch.testing.assert_close(together.sum_rate, alone, rtol=1e-3, atol=0)
    curve = EventAccumulator("run/tensorboard").Reload().Scalars("first_chunk/sum_rate/mean")
    assert curve[-1].value == pytest.approx(together.sum_rate.mean().item())


@pytest.mark.parametrize("method", ["ao", "ao-refit", "pso", "wmmse", "joint", "still"])
def test_any_method_starts_from_the_searched_design(method):
    fs.register_method("still", lambda config, channels, start: start)
    config = small(surface__mobility="grouped", surface__columns=4, surface__rows=4)
    theirs = config.replace({"solver.method": method, "solver.iterations": 1})
    plain, searched = fs.solve(theirs), fs.solve(theirs.replace({"solver.init": "search"}))
    assert searched.history[:, 0].mean() > 0.95 * fs.solve(config).sum_rate.mean()
    assert searched.sum_rate.mean() > plain.sum_rate.mean() and searched.ok.all()
    torch.testing.assert_close(fs.project(config, searched.positions), searched.positions)


def test_a_searched_start_has_a_folder_of_its_own_and_keeps_a_shared_design():
    config = small(solver__method="zf", solver__shared="P", solver__effort="quick")
    plain, searched = (fs.run(config.replace({"solver.init": x})) for x in ("random", "search"))
    first, second = (fs.load_run(summary["folder"])[1] for summary in (plain, searched))
    assert second.sum_rate.mean() > first.sum_rate.mean() + 3
    assert len(second.positions.unique(dim=0)) == 1


@pytest.mark.slow
@pytest.mark.full_preparation
def test_a_deep_stack_serves_as_a_transmitter_no_worse_than_a_shallow_one():
    """More layers have more phases to null with, but long steps in all of them shake the nulls."""
    config = fs.Config(system={"precoding": "per-antenna"}, run={"drops": 8})
    config = config.replace({"solver.method": "joint"})

    def rate(layers):
        deep = config.replace({"surface.layers": layers, "solver.work": 128})
        return fs.solve(deep).sum_rate.mean()

    assert rate(6) > rate(2)
