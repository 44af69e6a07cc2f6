"""The streams on each subcarrier, against closed forms and brute force."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from truth import small

import torchfsim as fs


def solved(direct, listener=None, **settings):
    """For channels [B, F, K·R, M] whose squares are the SNRs if the power is shared evenly."""
    _, band, rows, antennas = direct.shape
    sizes = {"subcarriers": band, "users": rows // settings.get("user_antennas", 1)}
    solver = {"method": "joint", "objective": settings.pop("objective", "sum-rate")}
    system = sizes | {"antennas": antennas, "noise_dbm": 30, "bandwidth_mhz": 20} | settings
    arrays = {"direct": direct} | ({} if listener is None else {"listener_direct": listener})
    channels = fs.Channels(**{name: torch.from_numpy(x).squeeze(1) for name, x in arrays.items()})
    return fs.solve(fs.Config(system=system, solver=solver), channels)


def fading(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0] / 2**0.5


def water_filled(gains):
    """The mean of log2(1 + p·gain) over subcarriers, for a mean power of 1."""
    level = scipy.optimize.brentq(lambda v: np.maximum(v - 1 / gains, 0).mean() - 1, 0, 1e9)
    return np.log2(np.maximum(level * gains, 1)).mean()


@pytest.mark.parametrize(("band", "size", "antennas"), [(8, 10, 1), (40, 0.5, 1), (6, 10, 2)])
def test_one_antenna_gives_each_subcarrier_to_its_best_user(band, size, antennas):
    direct = size * fading(0, 2, band, 3 * antennas, 1)
    gains = (abs(direct) ** 2).reshape(2, band, 3, -1).sum(-1).max(-1)
    found = solved(direct, user_antennas=antennas, streams=1).sum_rate
    np.testing.assert_allclose(found, [water_filled(drop) for drop in gains], rtol=2e-3)


def test_many_users_get_at_least_the_best_pair_of_each_subcarrier():
    direct, best = 10 * fading(1, 2, 6, 5, 2), 0
    for pair in itertools.combinations(range(5), 2):
        rows = direct[:, :, pair]
        floors = np.linalg.inv(rows @ rows.conj().swapaxes(-1, -2)).diagonal(0, -2, -1).real
        best = np.maximum(best, np.log2(1 + 0.5 / floors).sum(-1))
    assert (solved(direct).sum_rate.numpy() >= best.mean(1)).all()


def test_a_second_antenna_helps_even_the_shortest_search_at_a_high_snr():
    """There are twice as many streams as antennas. Weak ones among them stalled the search."""
    config = small(solver__work=1, system__power_dbm=50, run__drops=16)
    one, two = (fs.solve(config.replace({"system.user_antennas": n})).sum_rate for n in (1, 2))
    assert two.mean() > one.mean()


@pytest.mark.parametrize(
    "settings",
    [{"objective": "max-min"}, {"objective": "proportional-fair"}, {"min_rate": 1.5}],
    ids=str,
)
def test_on_a_flat_band_equal_users_get_a_subcarrier_each(settings):
    result = solved(np.full((1, 3, 3, 1), 10 + 0j), **settings)
    assert result.ok.all() and result.user_rates.min() > 1.5
    assert float(result.sum_rate) == pytest.approx(np.log2(101), rel=5e-3)


def test_the_least_power_is_that_of_the_best_assignment():
    direct = 100 * fading(2, 2, 4, 2, 1)
    result = solved(direct, objective="min-power", min_rate=2)
    for drop, found in zip(abs(direct[..., 0]) ** 2, result.objective, strict=True):
        least = np.inf
        for owners in set(itertools.product((0, 1), repeat=4)) - {(0,) * 4, (1,) * 4}:
            total = 0
            for user in (0, 1):
                gains = drop[np.equal(owners, user), user]

                def excess(level, gains=gains):
                    return np.log2(np.maximum(level * gains, 1)).sum() / 4 - 2

                total += np.maximum(scipy.optimize.brentq(excess, 0, 1e9) - 1 / gains, 0).sum() / 4
            least = min(least, 30 + 10 * np.log10(total))
        assert least - 1 < found < least + 0.15


def test_secrets_are_sent_only_where_the_user_is_stronger_than_the_listener():
    direct, listener = 10 * fading(3, 2, 8, 1, 1), 16 * fading(4, 2, 8, 1, 1)
    user, other = (abs(x[..., 0, 0]) ** 2 for x in (direct, listener))
    shares = (user > other) / (user > other).mean(1, keepdims=True)
    even = np.log2((1 + shares * user) / (1 + shares * other)).mean(1)
    limit = np.log2(np.maximum(user / other, 1)).mean(1)
    found = solved(direct, listener, objective="secrecy").objective.numpy()
    assert (0.998 * even < found).all() and (found < limit).all()


def test_a_strong_listener_nearly_in_line_leaves_the_secrecy_capacity():
    direct = fading(5, 4, 1, 1, 2)
    listener = 5 * (direct + 0.15 * fading(6, 4, 1, 1, 2))
    pairs = zip(direct[:, 0], listener[:, 0], strict=True)
    grams = [[np.eye(2) + h.conj().T @ h for h in pair] for pair in pairs]
    capacity = [np.log2(scipy.linalg.eigvalsh(*pair)[-1]) for pair in grams]
    found = solved(direct, listener, objective="secrecy").objective
    np.testing.assert_allclose(found, capacity, rtol=0.01, atol=1e-5)
