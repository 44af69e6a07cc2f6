"""Quantiles, shares below a level, and the bands of CDFs."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from sweeps import SMALL, STORED, rows, solved
from truth import small

import torchfsim as fs
from torchfsim.runs.reporting.statistics import share_difference_interval
from torchfsim.runs.reporting.tails import drops_needed, quantile_interval, share_below
from torchfsim.runs.storage.store import Store

pytestmark = pytest.mark.filterwarnings("ignore:the run holds results", "ignore:.*did not record")
STUDY = """
solver.method = "zf"
system = { users = 2, antennas = 2, min_rate = 3 }
[sweep]
y = "min_user_rate"
quantile = 0.25
[grid]
system.power_dbm = [10, 40]
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "s.toml").write_text(SMALL + STUDY)
    fs.sweep(folder / "s.toml", folder / "out", {"run.drops": 200})
    return folder / "out"


def points(folder):
    return [folder / row["folder"] for row in rows(folder / "summary.csv")]


def weakest(folder):
    result = fs.load_run(folder)[1]
    return result.user_rates.amin(1).where(result.ok, 0).numpy()


@pytest.mark.parametrize(("share", "drops"), [(0.01, 368), (0.01, 3000), (0.5, 200), (0.95, 400)])
def test_the_intervals_cover_a_known_quantile_as_often_as_they_claim(share, drops):
    samples = np.random.default_rng(0).exponential(size=(1000, drops))
    truth = -np.log1p(-share)
    _, low, high, _ = np.array([quantile_interval(each, share) for each in samples]).T
    assert 0.935 <= np.mean((low <= truth) & (truth <= high)) <= 0.985
    _, low, high, _ = np.array([share_below(each, truth) for each in samples]).T
    assert 0.935 <= np.mean((low <= share) & (share <= high)) <= 0.985


def test_the_interval_of_a_difference_of_rare_events_covers_it():
    samples = np.random.default_rng(0).choice([0, 1], (1000, 200), p=[0.99, 0.01])
    _, low, high, _ = np.array([share_difference_interval(each) for each in samples]).T
    assert np.mean((low <= 0.01) & (high >= 0.01)) >= 0.95 and np.median(high - low) < 0.05


def test_users_who_fade_together_do_not_narrow_the_interval():
    rates = np.random.default_rng(0).exponential(size=400)
    users = np.repeat(rates[:, None], 4, 1)
    assert quantile_interval(users, 0.07) == quantile_interval(rates, 0.07)
    assert quantile_interval(rates, 0.07).mean == np.sort(rates)[27]
    assert share_below(users, 0.1) == share_below(rates, 0.1)


def test_too_few_drops_are_refused_with_the_number_needed_and_before_solving(study, refused):
    assert 0.99 ** drops_needed(0.01) <= 0.025 < 0.99 ** (drops_needed(0.01) - 1)
    for share in (0.01, 0.99):
        assert "at least 368 drops" in refused("plot", study, "--quantile", share)
    Path("s.toml").write_text(SMALL + STUDY)
    assert "at least 13 drops" in refused("sweep", "s.toml", "--out", "out")
    assert not Path("out").exists()


def test_outages_count_as_the_worst_values(study):
    rates = [weakest(point) for point in points(study)]
    assert (rates[0] == 0).mean() > 0.25 > (rates[1] == 0).mean() > 0
    expected = [np.quantile(each, 0.25, method="inverted_cdf") for each in rates]
    assert fs.plot(study).axes[0].lines[0].get_ydata() == pytest.approx(expected)
    assert [float(row["value"]) for row in rows(study / "table.csv")] == expected
    table = fs.sweep_table(study, "figure", below=5)
    test = scipy.stats.binomtest(int((rates[1] < 5).sum()), 200)
    assert table["value"][1] == test.statistic
    wilson = tuple(test.proportion_ci(method="wilson"))
    assert (table["low"][1], table["high"][1]) == pytest.approx(wilson)
    paired = fs.sweep_table(study, "figure", below=5, difference=True)
    assert paired["value"][1] == pytest.approx(table["value"][1] - table["value"][0])


@pytest.mark.filterwarnings("ignore:the search gap of joint")
def test_the_worst_power_is_infinite_and_a_quantile_there_is_named(study, cli):
    (axes,) = fs.plot(study, y="power_dbm", quantile=0.75).axes
    assert np.isnan(axes.lines[0].get_ydata()).tolist() == [True, False]
    assert "1 of 2 points among the outages" in [text.get_text() for text in axes.texts]
    assert cli("plot", study, "--y", "power_dbm", "--quantile", 0.75, "--out", "t.tex")[0] == 0
    assert "among the outages" in Path("t.tex").read_text()
    table = fs.sweep_table(STORED / "min-power-sweep-1", "figure", below=1000)
    assert table["value"] == pytest.approx([1, 1 / 3])


def test_a_users_objective_is_known_to_be_minimised_without_its_code(fresh_registry):
    fs.register_objective("delay", lambda rates: (1 / rates).sum(-1), minimise=True)
    fs.run(small(solver__objective="delay", solver__work=1, run__drops=2), "run")
    fresh_registry()
    assert Store.open("run").lower_is_better
    manifest = Path("run/run.json")
    manifest.write_text(manifest.read_text().replace('"minimise"', '"unknown"'))
    assert Store.open("run").minimise is None and Store.open("run").lower_is_better


def test_a_run_takes_every_y_and_its_cdf_has_a_band(study, cli):
    run = Path(shutil.copytree(points(study)[1], "run"))
    rates = weakest(run)
    (axes,) = fs.plot(run, "cdf", y="min_user_rate").axes
    assert list(axes.lines[0].get_xdata()[1:]) == sorted(rates)
    band = axes.collections[0].get_paths()[0].vertices
    wilson = scipy.stats.binomtest(101, 200).proportion_ci(method="wilson")
    assert band[band[:, 0] == np.sort(rates)[100], 1].max() == pytest.approx(wilson.high)
    code, out, _ = cli("plot", run, "--y", "outage")
    assert code == 0 and f"{(rates == 0).mean():.4g}" in out and "mean-outage.pdf" in out
    code, out, _ = cli("plot", run, "--y", "min_user_rate", "--quantile", 0.5)
    assert code == 0 and f"{np.sort(rates)[99]:.4g}" in out


def test_users_that_are_switched_off_do_not_stretch_a_log_axis(monkeypatch, tmp_path):
    def with_one_off(store, span, read=Store.result):
        result = read(store, span)
        return result.replace(
            user_rates=result.user_rates * torch.tensor([1, 1e-251], dtype=torch.float64)
        )

    folder = solved(tmp_path, "solver.method = 'zf'\n[grid]\nsystem.users = [2]")
    monkeypatch.setattr(Store, "result", with_one_off)
    for place, y in ((folder, "user_rate"), (points(folder)[0], None)):
        (axes,) = fs.plot(place, "cdf", y=y, x_scale="log").axes
        assert axes.get_xlim()[0] > 1e-6 and axes.lines[-1].get_ydata()[0] == 0.5
        assert "50% at or below 0" in axes.lines[-1].get_gid()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--quantile 1", "between 0 and 1"),
        ("--below nan", "must be a finite number"),
        ("--quantile 0.5 --below 2", "give one"),
        ("--y outage --below 0.1", "one number for each point"),
        ("--difference", "no paired difference"),
        ("--x iteration --y objective --below 3", "below needs x"),
    ],
)
def test_a_tail_that_has_no_meaning_is_refused(study, refused, flags, cause):
    assert cause in refused("plot", study, *flags.split())
