"""Every objective when only the powers are free, against a grid."""

import functools
import itertools

import numpy as np
import pytest
from truth import gaussian, ris

import torchfsim as fs

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
MEASURES = {
    "sum-rate": lambda rates, w: rates @ w,
    "proportional-fair": lambda rates, w: np.exp(np.log(rates + 1e-300) @ w / w.sum()),
    "max-min": lambda rates, w: (rates / w).min(-1),
}


@functools.cache
def splits(users):
    """Shares of the power, on a grid that is fine near zero too."""
    levels = np.r_[0, np.geomspace(1e-5, 1, 400 if users == 2 else 60)]
    powers = np.array([p for p in itertools.product(levels, repeat=users) if max(p) == 1])
    return powers / powers.sum(1, keepdims=True)


def best_on_a_grid(gains, weights, measure):
    """``gains`` [user, stream]."""
    powers = splits(len(gains))
    signal = powers * gains.diagonal()
    return measure(np.log2(1 + signal / (powers @ gains.T - signal + 1)), weights).max()


@pytest.mark.parametrize("effort", ["quick", "normal"])
@pytest.mark.parametrize("objective", MEASURES)
@pytest.mark.parametrize(("users", "antennas"), [(2, 1), (3, 1), (2, 2), (3, 3)])
def test_no_drop_is_below_the_best_split_on_a_grid(effort, objective, users, antennas):
    """One antenna, or one for each stream. ``min-power`` is held to cvxpy elsewhere."""
    rng = np.random.default_rng(users + antennas)
    direct = gaussian(rng, 24, users, antennas) * np.geomspace(0.1, 100, 24)[:, None, None]
    weights = np.array([1.0, 5, 2])[:users]
    config = ris(
        effort, system__users=users, system__antennas=antennas, solver__objective=objective
    )
    config = config.replace({"system.precoding": "per-antenna" if antennas > 1 else "digital"})
    result = fs.solve(config, fs.Channels(direct=direct, weights=weights))
    gains = np.abs(direct) ** 2 * np.ones((users, users))
    best = np.array([best_on_a_grid(drop, weights, MEASURES[objective]) for drop in gains])
    assert (result.objective.numpy() / best).min() > 0.999
