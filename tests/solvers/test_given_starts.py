"""A start is used as it is given, or the user is told how it was changed."""

import warnings

import numpy as np
import pytest
import torch
from truth import small

import torchfsim as fs

pytestmark = pytest.mark.filterwarnings("error::torchfsim.FsimWarning")


def saved(result, **changes):
    arrays = {name: getattr(result, name) for name in ("phases", "positions", "precoder")}
    np.savez("start.npz", **(arrays | changes))
    return {"solver.init": "start.npz", "run.drop_axis": "first"}


@pytest.mark.parametrize("method", ["ao", "joint", "ga", "pso"])
@pytest.mark.parametrize("order", ["T", "PT"])
@pytest.mark.sampled(2)
def test_a_held_precoder_stays_even_if_it_is_poor_and_below_the_budget(method, order):
    first = fs.solve(small(solver__method="mrt"))
    precoder = first.precoder / 2
    config = small(solver__method=method, solver__order=order, solver__iterations=2)
    with warnings.catch_warnings(action="ignore"):
        found = fs.solve(config.replace(saved(first, precoder=precoder)))
    torch.testing.assert_close(found.precoder, precoder)
    rates = fs.sum_rate(config, fs.draw_channels(config), first.positions, first.phases, precoder)
    torch.testing.assert_close(found.history[:, 0], rates)


@pytest.mark.parametrize(
    ("name", "factor", "said"),
    [
        ("positions", 1e3, "in metres"),
        ("positions", 0.5, "x spacing"),
        ("precoder", 2, "transmit power"),
        ("phases", 180 / np.pi, "degrees"),
    ],
)
def test_a_start_that_is_changed_says_so(name, factor, said):
    config = small(solver__method="mmse")
    first = fs.solve(config)
    fs.solve(config.replace(saved(first, phases=first.phases - np.pi)))  # warns of nothing
    with pytest.warns(fs.FsimWarning, match=said):
        fs.solve(config.replace(saved(first, **{name: factor * getattr(first, name)})))


def test_a_start_from_another_scenario_warns_as_evaluate_does():
    config = small(solver__method="mmse")
    fs.export(fs.run(config, "run")["folder"], "start.npz")
    other = config.replace({"system.noise_dbm": -80})
    with pytest.warns(fs.FsimWarning) as scoring:
        fs.evaluate(other, "start.npz")
    with pytest.warns(fs.FsimWarning) as starting:
        fs.solve(other.replace({"solver.init": "start.npz"}))
    assert [str(w.message) for w in starting] == [str(w.message) for w in scoring]


def test_a_registered_start_in_millimetres_warns_too(fresh_registry):
    first = fs.solve(small(solver__method="mmse"))
    design = fs.Design(first.phases[:1], 1e3 * first.positions[:1])
    fs.register_start("mine", lambda config, channels: design)
    with pytest.warns(fs.FsimWarning, match="'mine' breaks constraints .* in metres"):
        fs.solve(small(solver__method="mmse", solver__init="mine"))
