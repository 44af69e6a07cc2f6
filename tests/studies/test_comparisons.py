"""Paired differences, their reference, hidden series, and figures against time."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from sweeps import SMALL, STORED, rows, solved

import torchfsim as fs
from torchfsim.runs.reporting.statistics import power_interval, power_summands

STUDY = """
solver.method = "pso"
solver.population = 4
solver.tolerance = 0
[sweep]
x = "budget"
reference = "Weak"
[grid]
budget = [{ label = "3", solver.iterations = 3 }, { label = "1", solver.iterations = 1 }]
system.users = [1, 2]
power = [{ label = "Weak", system.power_dbm = 10 }, { label = "Strong" }]
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = solved(tmp_path_factory.mktemp("study"), STUDY)
    for number, row in enumerate(rows(folder / "summary.csv")):
        timing = {"seconds": 5 * (8 - number), "drops": 5, "setup_seconds": 100}
        (folder / row["folder"] / "timing.json").write_text(json.dumps(timing))
    return folder


def result(folder, budget, users, power):
    (row,) = (
        r for r in rows(folder / "summary.csv") if [*r.values()][:3] == [budget, users, power]
    )
    return fs.load_run(folder / row["folder"])[1]


def lines(figure):
    return {line.get_gid(): line for line in figure.axes[0].get_lines() if line.get_gid()}


def test_the_reference_is_taken_at_the_same_values_of_the_other_axes(study):
    strong, weak = (result(study, "1", "2", power) for power in ("Strong", "Weak"))
    summary = fs.sweep_table(study)
    assert summary["difference"][-1] == pytest.approx((strong.sum_rate - weak.sum_rate).mean())
    assert not summary["difference"][::2].any()
    table = fs.sweep_table(study, "figure", y="min_user_rate", difference=True)
    test = scipy.stats.ttest_rel(strong.user_rates.amin(1), weak.user_rates.amin(1))
    assert (table["low"][-1], table["high"][-1]) == pytest.approx(tuple(test.confidence_interval()))


@pytest.mark.parametrize("name", ["K = 1", "system.users=1", "System.Users = 1.0"])
def test_a_redrawn_difference_has_another_reference_even_if_that_is_hidden(study, name):
    figure = fs.plot(study, y="user_rate", difference=True, reference=name, hide=[name, "Weak"])
    ((label, line),) = lines(figure).items()
    means = [[result(study, b, k, "Strong").user_rates.mean() for b in "13"] for k in "21"]
    assert line.get_ydata() == pytest.approx(np.subtract(*means))
    assert line.get_color() == lines(fs.plot(study))[label].get_color()
    assert "difference from K = 1" in figure.axes[0].get_ylabel().replace("\n", " ")


def test_a_default_reference_that_mixes_two_axes_is_said(study):
    with pytest.warns(fs.FsimWarning, match="mix the effects of system.users and power"):
        fs.plot(study, difference=True, reference="")
    with pytest.warns(fs.FsimWarning, match="no effect"):
        fs.plot(study, reference="Strong")


def test_a_difference_of_powers_in_decibels_is_that_of_their_means():
    first, second = np.random.default_rng(0).normal(0, 6, (2, 50))
    expected = power_interval(first).mean - power_interval(second).mean
    assert (power_summands(first) - power_summands(second)).mean() == pytest.approx(expected)


def test_against_seconds_the_axis_of_the_effort_traces_the_curves(study, cli):
    figure = fs.plot(study, x="seconds", hide="K = 1, Weak")
    assert list(lines(figure)) == ["K = 1, Strong", "K = 2, Weak", "K = 2, Strong"]
    line = lines(figure)["K = 2, Strong"]
    assert list(line.get_xdata()) == [1, 5] and figure.axes[0].get_xscale() == "log"
    means = [result(study, budget, "2", "Strong").sum_rate.mean().item() for budget in "13"]
    assert line.get_ydata() == pytest.approx(means)
    assert cli("plot", study, "--x", "seconds", "--hide", "budget=3", "--out", "t.tex")[0] == 0
    assert Path("t.tex").read_text().count(r"\,ms") == 4


def test_an_axis_called_seconds_wins_and_old_times_warn(tmp_path):
    text = "solver.method = 'zf'\n[sweep]\nx = 'seconds'\n[grid]\n"
    folder = solved(tmp_path, text + "seconds = [{ label = '7' }, { label = '9' }]")
    assert list(fs.plot(folder).axes[0].lines[0].get_xdata()) == [7, 9]
    with pytest.warns(fs.FsimWarning) as caught:
        fs.plot(shutil.copytree(STORED / "timed-sweep-1", "old"), x="seconds")
    assert any("timed by an earlier release" in str(each.message) for each in caught)


def test_a_convergence_curve_ends_at_its_limit(study):
    drawn = lines(fs.plot(study, x="iteration"))
    assert list(drawn["1, K = 2, Weak"].get_xdata()) == [0, 1]
    assert list(drawn["3, K = 2, Weak"].get_xdata()) == [0, 1, 2, 3]
    drawn = lines(fs.plot(study, x="iteration", difference=True, reference="budget=1"))
    long, short = (result(study, budget, "2", "Weak").history.mean(0) for budget in "31")
    assert drawn["3, K = 2, Weak"].get_ydata() == pytest.approx((long[:2] - short).numpy())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--hide 1", "write 'budget=1' or 'system.users=1'"),
        ("--hide Weak Strong", "nothing to show"),
        ("--difference --reference Strung", "did you mean 'Strong'"),
    ],
)
def test_a_name_that_picks_nothing_clear_is_refused(study, refused, flags, cause):
    assert cause in refused("plot", study, *flags.split())


def test_a_bad_reference_is_refused_before_solving(refused):
    Path("s.toml").write_text(SMALL + STUDY.replace('reference = "Weak"', 'reference = "None"'))
    assert "no label of the sweep" in refused("sweep", "s.toml", "--out", "out")
    assert not Path("out").exists()
