"""Functions with coupled variables, distant scales or many peaks, against closed forms."""

import math

import pytest
import torch

import torchfsim as fs
from torchfsim.function_search.kinds import kinds_for
from torchfsim.function_search.plan import budget_for
from torchfsim.function_search.variables import Variables
from torchfsim.sets import Interval, Phases, PowerLimit

RANDOM = fs.Random(5, torch.arange(3))


def sinr(received):
    power = received.abs().square()
    signal = power.diagonal(dim1=1, dim2=2)
    return signal / (1 + power.sum(2) - signal)


def test_a_precoders_entries_reach_zero_forcing_at_a_high_snr():
    H = 1e3 * RANDOM.complex_normal("H", 8, 16)
    found = fs.maximise(
        lambda W, H: sinr(H @ W).log1p().sum(1), {"W": PowerLimit(16, 8)}, {"H": H}, work=16
    )
    zero_forcing = (1 / 8 / H.pinverse().abs().square().sum(1)).log1p().sum(1)
    assert (found.objective > zero_forcing - 1e-3).all()


def test_users_with_similar_channels_are_all_served_at_a_high_snr():
    """With equal held powers, each candidate would give one of them up."""
    H = 1e3 * fs.Random(5, torch.arange(8)).complex_normal("H", 4, 4)
    H[:, 1] = H[:, 0] + 0.15 * H[:, 1]
    found = fs.maximise(
        lambda W, H: sinr(H @ W).log1p().sum(1), {"W": PowerLimit(4, 4)}, {"H": H}, work=64
    )
    zero_forcing = (1 / 4 / H.inverse().abs().square().sum(1)).log1p().sum(1)
    assert (found.objective / zero_forcing).median() > 0.99


def test_a_variable_that_gains_quickly_does_not_block_the_others():
    """At random phases the gate closes at once, and behind it the phases have no slope."""
    target = RANDOM.uniform("target", 12) * 2 * math.pi

    def gated(phases, gate, target):
        match = (phases - target).cos().mean(1)
        return 1 + (50 * (gate - 0.2)).sigmoid() * (2 * match - 1) * (gate - 0.2).relu()

    variables = {"phases": Phases(12), "gate": Interval(0, 1)}
    found = fs.maximise(gated, variables, {"target": target}, work=32)
    assert found.objective.tolist() == pytest.approx([1.8] * 3)


@pytest.mark.parametrize("kind", [PowerLimit(4), Interval(-1, 1, 4)])
def test_the_least_power_is_found_eight_decades_below_its_limit(kind):
    h = 1e4 * RANDOM.normal("h", 4)
    found = fs.maximise(
        lambda w: -w.abs().square().sum(1),
        {"w": kind},
        {"h": h},
        constraints=lambda w, h: (h * w).sum(1).abs().square() - 10,
        work=4,
    )
    torch.testing.assert_close(found.objective, -10 / h.square().sum(1), rtol=1e-3, atol=0)


def test_power_control_finds_powers_of_very_different_sizes():
    gains = (torch.eye(3) + 0.03 * RANDOM.uniform("cross", 3, 3)) * torch.tensor([1e4, 1e6, 1e8])
    found = fs.maximise(
        lambda p: -p.log().sum(1),
        {"p": Interval(0, 1, 3)},
        {"gains": gains},
        constraints=lambda p, gains: sinr((gains * p[:, None]).sqrt()) - 10,
        work=8,
    )
    own = gains * torch.eye(3)
    least = torch.linalg.solve(own / 10 - (gains - own), torch.ones(3, 3).double())
    torch.testing.assert_close(found.values["p"], least, rtol=1e-2, atol=0)


def test_narrow_peaks_are_found_where_two_variables_must_match_together():
    places = 4 * RANDOM.uniform("places", 40, 2)
    truth = torch.tensor([[[-0.5, 0.6], [0.3, -0.4]]]).double()

    def steering(places, directions):
        return (2j * math.pi * (places @ directions)).exp()

    def fit(u, v, places, y):
        return -(y - steering(places, torch.stack([u, v], 1)).sum(2)).abs().square().mean(1)

    variables = {"u": Interval(-1, 1, 2), "v": Interval(-1, 1, 2)}
    data = {"places": places, "y": steering(places, truth).sum(2)}
    assert (fs.maximise(fit, variables, data, work=32).objective > -1e-6).all()


@pytest.mark.parametrize("sets", [{"a": Phases(9)}, {"a": PowerLimit(2, 2), "b": Interval(0, 1)}])
def test_the_longer_search_has_kinds_that_no_shorter_one_has(sets):
    variables = Variables(sets, torch.device("cpu"), torch.float64)
    longer = kinds_for(variables, budget_for(32).candidates, varied=True)
    assert len(set(longer) - set(kinds_for(variables, budget_for(512).candidates, False))) >= 2


def test_first_makes_a_drops_search_the_same_in_any_batch():
    def ripples(x, y, c):
        return (c * (9 * x + y[:, None]).cos()).sum(1)

    variables = {"x": Interval(-9, 9, 4), "y": Interval(0, 1)}
    c = RANDOM.normal("c", 4)
    whole = fs.maximise(ripples, variables, {"c": c}, work=2).values["x"]
    last = fs.maximise(ripples, variables, {"c": c[2:]}, work=2, first=2).values["x"]
    other = fs.maximise(ripples, variables, {"c": c[2:]}, work=2).values["x"]
    # There are many equal optima, so the one that is found shows where the search began.
    assert (last - whole[2:]).abs().max() < 1e-3 < 0.1 < (other - whole[2:]).abs().max()
