"""A set-up is the same however its parts are run: alone, ahead, or together with others."""

import pytest
import torch
from truth import small

from torchfsim.kernels.switch import fusing
from torchfsim.model.mobility.layouts import start_layout
from torchfsim.records import join
from torchfsim.solvers.setup import effort, layouts, preparation
from torchfsim.solvers.setup.parts import SetupWorkers, spread_over
from torchfsim.solvers.setup.sample import SampleSearch, scores_of


class Backwards(SetupWorkers):
    """Like several cores, on which the last part ends first."""

    are_several = True

    def __init__(self):
        self.rounds = []

    def solve(self, parts):
        self.rounds.append(len(parts))
        return [part.solve() for part in parts[::-1]][::-1]


def sample(**settings):
    with torch.no_grad():
        return preparation.first_usable_drops(preparation.SetupInputs(small(**settings)), None)


def test_searches_that_run_ahead_do_not_change_the_measured_work(monkeypatch):
    monkeypatch.setattr(effort, "_REFERENCE_WORK", 16)
    samples = [sample(solver__effort="quick", system__power_dbm=dbm) for dbm in (0, 30)]
    one_by_one = [effort.calibrate([each])[0] for each in samples]
    with spread_over(workers := Backwards()):
        together = effort.calibrate(samples)
    assert workers.rounds[0] > 2
    for found, alone in zip(together, one_by_one, strict=True):
        assert (found.work, found.far_moves) == (alone.work, alone.far_moves)
        assert found.gap == pytest.approx(alone.gap, abs=0.005)
    assert together[0].gap != together[1].gap


@pytest.mark.parametrize(
    "settings", [{}, {"system__min_rate": 0.5}, {"channel__pilot_patterns": 3}], ids=str
)
def test_samples_at_several_powers_score_together_as_alone(settings):
    settings |= {"solver__precision": "float64", "solver__iterations": 8}
    samples = [sample(**settings, system__power_dbm=dbm) for dbm in (20, 40)]
    assert samples[0].kind() == samples[1].kind()
    search = SampleSearch(None, False, 5)
    with torch.no_grad(), fusing(False):
        alone = [scores_of([each], search)[0] for each in samples]
        torch.testing.assert_close(list(scores_of(samples, search)), alone, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "settings",
    [
        {"solver__objective": "energy-efficiency"},
        {"solver__objective": "min-power", "system__min_rate": 1},
    ],
    ids=str,
)
def test_an_objective_that_counts_the_power_is_not_searched_across_powers(settings):
    low, high = (sample(**settings, system__power_dbm=dbm) for dbm in (20, 40))
    assert low.kind() != high.kind()


def test_the_layouts_for_each_number_of_users_do_not_depend_on_the_others(monkeypatch):
    monkeypatch.setattr(layouts, "ROUNDS", (layouts.Round(4, 4, 4), layouts.Round(1, 8, 4)))
    config = small()
    with torch.no_grad():
        whole, *parts = (
            layouts._fitted(config, start_layout(config), True, chosen)
            for chosen in (slice(None), slice(1), slice(1, 2))
        )
    torch.testing.assert_close(join(parts).tensors(), whole.tensors(), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "work"),
    [
        ({}, 4),
        ({"system__subcarriers": 2, "system__bandwidth_mhz": 100}, 8),
        ({"surface__atom": "dipole"}, 16),
        ({"system__user_antennas": 2}, 16),
        ({"system__user_antennas": 2, "solver__effort": "quick"}, 1),
        ({"system__user_antennas": 2, "solver__objective": "max-min"}, 4),
    ],
    ids=str,
)
def test_dear_still_steps_raise_the_work_at_which_the_measurement_begins(settings, work):
    found = effort._measured(sample(**settings), lambda work, far, drops: torch.ones(drops or 16))
    assert found.work == work
