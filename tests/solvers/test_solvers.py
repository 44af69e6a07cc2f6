import itertools

import numpy as np
import pytest
import torch
from truth import antennas, gaussian, hop, small, solved

import torchfsim as fs
from torchfsim import Status
from torchfsim.plugins.registry import METHODS, MOBILITIES
from torchfsim.solvers.setup import layouts

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")


def gain(result):
    return (result.history[:, -1] - result.history[:, 0]).mean()


@pytest.mark.parametrize("method", ["ao", "ao-refit", "joint"])
def test_one_user_and_antenna_reach_the_closed_form(method):
    settings = {
        "system__users": 1,
        "system__antennas": 1,
        "surface__layers": 1,
        "surface__mobility": "fixed",
    }
    rows = 1e-4 * gaussian(np.random.default_rng(0), 4, 1, 9)
    result = solved(
        fs.Channels(user_channel=rows), solver__method=method, solver__tolerance=1e-7, **settings
    )
    amplitude = np.abs(rows[:, 0]) @ np.abs(hop(result.positions[0, 0].numpy(), antennas(1))[:, 0])
    best = np.log2(1 + amplitude**2 / 10**-13.4)
    np.testing.assert_allclose(result.sum_rate, best, atol=1e-4)
    np.testing.assert_allclose(result.upper_bound, best, atol=1e-6)


@pytest.mark.parametrize("method", ["ao", "ao-refit", "joint", "ga"])
@pytest.mark.parametrize("mobility", MOBILITIES)
def test_every_architecture_is_solved_feasibly_and_moves_if_it_can(method, mobility):
    steps = {"ao": 2, "ao-refit": 2, "joint": 40, "ga": 6}[method]
    result = solved(
        solver__method=method,
        surface__mobility=mobility,
        solver__iterations=steps,
        solver__start="home",
    )
    start = solved(surface__mobility=mobility, solver__iterations=0, solver__start="home")
    assert gain(result) > 0.1
    assert torch.allclose(result.positions, start.positions, atol=1e-9) == (mobility == "fixed")


@pytest.mark.parametrize("method", ["ao", "ao-refit", "joint", "pso"])
@pytest.mark.parametrize(
    "settings",
    [
        {"surface__layers": 1},
        {"system__users": 5},
        {"surface__columns": 2, "surface__rows": 5},
        {"surface__columns": 1, "surface__rows": 1},
        {"system__precoding": "per-antenna", "system__antennas": 3},
        {"channel__link": "far"},
        {"channel__scattering": "frozen", "surface__mobility": "ports"},
        {"surface__phase_bits": 2},
        {"surface__phase_bits": 1, "solver__quantise": "round"},
        {"surface__position_step_m": 0.002, "surface__phase_bits": 3},
        {"surface__insertion_loss_db": 1, "solver__precision": "float64"},
        {"system__power_dbm": -40},
        {"system__power_dbm": 60},
    ],
    ids=str,
)
@pytest.mark.sampled(2)
def test_unusual_scenarios_are_solved_feasibly(method, settings):
    steps = 30 if method == "joint" else 2
    assert solved(solver__method=method, solver__iterations=steps, **settings).history.shape == (
        4,
        steps + 1,
    )


@pytest.mark.parametrize("method", ["ao", "ao-refit", "joint", "ga", "pso"])
@pytest.mark.parametrize("order", ["P", "B", "T", "BT", "TP", "PB"])
def test_a_block_left_out_stays_as_it_started(method, order):
    settings = {"solver__start": "home", "solver__order": order, "solver__method": method}
    start, end = (
        solved(solver__iterations=0, **settings),
        solved(solver__iterations=2 if "ao" in method else 12, **settings),
    )
    for letter, name in (("P", "positions"), ("B", "precoder"), ("T", "phases")):
        assert torch.allclose(getattr(start, name), getattr(end, name), atol=1e-6) == (
            letter not in order
        )


@pytest.mark.parametrize("method", METHODS)
def test_bad_drops_fail_alone(method):
    config = small(
        solver__method=method, solver__iterations=20 if method == "joint" else 2, run__drops=6
    )
    clean = fs.draw_channels(config)
    gains = clean.gains.clone()
    gains[1, 0, 3], gains[2], gains[4] = torch.nan, 0, 1e305
    with pytest.warns(fs.FsimWarning, match="gains: non-finite values in 1 of 6 drops"):
        result = fs.solve(config, clean.replace(gains=gains))
    assert result.ok.tolist() == [True, False, True, True, False, True]
    assert result.status[1] == Status.FAILED_CHANNEL and result.sum_rate[2] == 0
    assert result.sum_rate[[1, 4]].isnan().all()
    torch.testing.assert_close(
        result.sum_rate[[0, 3, 5]], fs.solve(config, clean).sum_rate[[0, 3, 5]], atol=1e-6, rtol=0
    )


def test_solving_leaves_global_state_alone_and_repeats_exactly():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    for settings in ({"solver__method": "ga", "solver__iterations": 2}, {}):
        assert torch.equal(solved(**settings).phases, solved(**settings).phases)
    fs.solve(fs.Config(solver={"init": "learned", "iterations": 0}, run={"drops": 2}))
    assert (
        torch.equal(before[0], torch.get_rng_state())
        and (before[1] == np.random.get_state()[1]).all()
    )


@pytest.mark.full_preparation
def test_joint_beats_the_plain_recipe_and_effort_pays():
    from torchfsim.studies.plain_recipe import plain_recipe

    config = fs.Config(solver={"method": "joint"}, run={"drops": 16, "seed": 11})
    plain = plain_recipe(config, fs.draw_channels(config)).mean()
    quick, normal, thorough = (
        fs.solve(config.replace({"solver.effort": e})).sum_rate.mean()
        for e in ("quick", "normal", "thorough")
    )
    assert 0.985 * plain < quick < normal < thorough - 0.5
    assert normal > plain


def test_with_too_many_users_joint_picks_them_as_well_as_brute_force():
    settings = {"surface__mobility": "fixed", "surface__layout": "compact", "run__drops": 16}
    channels = fs.draw_channels(small(system__users=4, **settings))
    pairs = [
        solved(channels.replace(gains=channels.gains[:, list(pair)]), **settings).sum_rate
        for pair in itertools.combinations(range(4), 2)
    ]
    result = solved(channels, system__users=4, **settings)
    assert result.sum_rate.mean() > 0.99 * torch.stack(pairs).amax(0).mean()
    assert ((result.user_rates > 0.1).sum(1) <= 2).all()


@pytest.mark.parametrize(
    "settings", [{"system__power_dbm": -25}, {"system__precoding": "per-antenna"}]
)
def test_joint_is_no_worse_than_ao_at_low_snr_or_without_a_precoder(settings):
    settings = settings | {"system__users": 3, "system__antennas": 3, "run__drops": 32}
    assert (
        solved(**settings).sum_rate.mean()
        > solved(solver__method="ao", solver__iterations=10, **settings).sum_rate.mean()
    )


def test_whole_is_no_worse_than_the_architectures_that_it_contains():
    settings = {"surface__columns": 4, "surface__rows": 4, "run__drops": 24}
    whole = solved(**settings).sum_rate.mean()
    for mobility in MOBILITIES.keys() - {"whole", "flexible"}:
        assert (
            whole
            > solved(
                surface__mobility=mobility, surface__layout="compact", **settings
            ).sum_rate.mean()
            - 0.3
        )


def test_discrete_phases_come_near_brute_force():
    settings = {
        "system__users": 1,
        "surface__mobility": "fixed",
        "surface__layout": "compact",
        "surface__phase_bits": 1,
    }
    settings |= {"surface__columns": 2, "surface__rows": 2, "run__drops": 12}
    result, config = solved(solver__effort="thorough", **settings), small(**settings)
    channels, best = fs.draw_channels(config), torch.zeros(12).double()
    for bits in itertools.product((0, np.pi), repeat=8):
        phases = torch.tensor(bits).double().view(1, 2, 4)
        strength = (
            fs.effective_channel(config, channels, result.positions, phases)
            .abs()
            .square()
            .sum((1, 2))
        )
        best = best.maximum((1 + strength / config.system.noise_w).log2())
    assert (result.sum_rate <= best + 1e-6).all() and result.sum_rate.mean() > best.mean() - 0.15


def test_optimising_for_two_bits_beats_rounding():
    config = fs.Config(
        surface={"phase_bits": 2}, solver={"method": "joint"}, run={"drops": 24, "seed": 7}
    )
    rounded = fs.solve(config.replace({"solver.quantise": "round"}))
    assert fs.solve(config).sum_rate.mean() > rounded.sum_rate.mean() + 1


def test_estimation_error_is_optimised_on_and_scored_against_the_truth():
    perfect, noisy = solved(), solved(channel__estimation_nmse=0.01)
    assert torch.equal(perfect.sum_rate, perfect.estimated_sum_rate)
    assert (noisy.sum_rate < noisy.estimated_sum_rate - 3).all()


@pytest.mark.parametrize("method", ["ao", "ao-refit", "joint"])
def test_weights_steer_the_rates_with_a_given_feed_and_direct_link(method):
    rng = np.random.default_rng(0)
    arrays = {
        "feed": gaussian(rng, 4, 9, 2),
        "user_channel": 0.3 * gaussian(rng, 4, 2, 9),
        "direct": gaussian(rng, 4, 2, 2),
    }
    settings = {
        "surface__mobility": "fixed",
        "surface__layers": 1,
        "system__noise_dbm": 30,
        "solver__method": method,
    }
    first, second = (
        solved(fs.Channels(**arrays, weights=np.array(w)), **settings)
        for w in ([1.0, 0.0], [0.05, 1.0])
    )
    assert (first.user_rates[:, 0] > second.user_rates[:, 0]).all() and first.user_rates[
        :, 1
    ].max() < 1e-2
    assert gain(second) > 0.5


def test_given_matrices_cannot_be_moved():
    with pytest.raises(fs.InputError, match="does not depend on the atoms' positions"):
        fs.solve(small(), fs.Channels(user_channel=1e-4 * np.ones((2, 9))))


def test_a_given_matrix_that_travels_far_with_its_atoms_is_warned_of():
    config = small(channel__scattering="frozen", solver__iterations=0)
    np.savez("own.npz", user_channel=1e-4 * gaussian(np.random.default_rng(0), 4, 2, 9))
    own = config.replace({"run.channels": "own.npz"})
    with pytest.warns(fs.FsimWarning, match="took their entries"):
        fs.solve(own)
    assert "took their entries" in fs.run(own)["warnings"][0]
    assert (
        not fs.run(config)["warnings"] + fs.run(own.replace({"solver.start": "home"}))["warnings"]
    )


def test_layer_gain_is_the_spectral_norm_and_warns_above_one():
    result = solved()
    planes = [antennas(2), *result.positions[0].numpy()]
    norms = [np.linalg.norm(hop(b, a), 2) for a, b in itertools.pairwise(planes)]
    assert result.layer_gain[0].item() == pytest.approx(max(norms))
    with pytest.warns(fs.FsimWarning, match="not passive"):
        fs.solve(small(surface__atom_area_wavelengths2=1))


@pytest.mark.parametrize("seed", range(6))
def test_bounds_hold_against_a_long_search_with_random_links(seed):
    rng = np.random.default_rng(seed)
    users, count = rng.integers(1, 4, 2).tolist()
    settings = {
        "system__users": users,
        "system__antennas": count,
        "surface__layers": 1 + seed % 3,
        "surface__rows": 1 + seed % 2,
    }
    settings |= {
        "system__power_dbm": rng.uniform(-30, 30),
        "surface__mobility": ["whole", "flexible", "fixed"][seed // 2],
    }
    extras = {"weights": rng.uniform(0.2, 2, (4, users))} | (
        {"direct": 1e-5 * gaussian(rng, 4, users, count)} if seed % 2 else {}
    )
    result = solved(
        fs.draw_channels(small(**settings)).replace(**extras),
        solver__effort="thorough",
        solver__iterations=300,
        **settings,
    )
    assert result.upper_bound.isfinite().all()


@pytest.mark.full_preparation
@pytest.mark.parametrize("method", METHODS)
def test_each_method_gains_from_a_searched_start_with_the_set_up_that_users_get(own_cache, method):
    config = small(solver__method=method, solver__iterations=2, solver__effort="quick")
    searched = config.replace({"solver.init": "search"})
    made = fs.solve(searched)
    layouts._remembered.cache_clear()
    assert torch.equal(fs.solve(searched).sum_rate, made.sum_rate)  # from the cache on the disk
    cold = fs.solve(config.replace({"solver.start": "home"}))
    assert made.ok.all() and made.layout_bound.mean() > cold.layout_bound.mean()
    if method != "random":  # whose streams jam each other on any stack
        assert made.sum_rate.mean() > cold.sum_rate.mean()
