"""The work of ``joint`` is measured on a sample of the run, and so is what a longer search adds."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from truth import gaussian, ris, small

import torchfsim as fs
from torchfsim.search.budget import EFFORTS
from torchfsim.solvers.setup import effort, preparation, sample

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
HARD = {"surface__layers": 1, "surface__feed_gap_m": 0.05, "solver__start": "home"}


@pytest.fixture
def measuring(monkeypatch):
    """A real ladder with a short yardstick. Returns the drops and the work of each search in it."""
    searches, ascend = [], sample.ascend

    def counted(problem, start, request, observer):
        searches.append((len(problem), request.work))
        return ascend(problem, start, request, observer)

    monkeypatch.setattr(effort, "_REFERENCE_WORK", 64)
    monkeypatch.setattr("torchfsim.search.effort._LONGEST", 64)
    monkeypatch.setattr(sample, "ascend", counted)
    monkeypatch.setattr(preparation, "calibrate", effort.calibrate)
    return searches


def test_an_easy_scenario_gets_the_least_work_and_a_hard_one_more(measuring):
    alone = small(solver__effort="quick", system__users=1, surface__mobility="fixed")
    easy, hard = fs.run(alone, "easy"), fs.run(small(solver__effort="quick", **HARD), "hard")
    assert easy["work"] == EFFORTS["quick"].least_work < hard["work"]
    assert 0 <= easy["search_gap"] < hard["search_gap"] <= EFFORTS["quick"].tolerance


@pytest.mark.slow
def test_the_gap_foretells_what_a_long_search_adds_on_other_drops(measuring):
    config = small(solver__effort="quick", solver__iterations=40, run__drops=80, **HARD)
    summary = fs.run(config, "run")
    short = fs.load_run("run")[1].sum_rate[16:].mean()
    longer = config.replace({"solver.effort": "thorough", "solver.iterations": None})
    added = float(fs.solve(longer).sum_rate[16:].mean() / short - 1)
    assert added > 0.1 and summary["search_gap"] == pytest.approx(added, rel=0.3)
    assert (fs.load_run("run")[1].iterations == 40).all()


@pytest.mark.slow
def test_the_measurement_is_as_long_for_many_drops_as_for_few(measuring):
    fs.run(small(solver__effort="quick", run__drops=2, **HARD), "few")
    few = list(measuring)
    measuring.clear()
    fs.run(small(solver__effort="quick", run__drops=200, **HARD), "many")
    assert few and measuring == few


def test_a_resumed_run_takes_its_work_from_the_folder(measuring):
    config = small(solver__effort="quick", run__drops=6, run__chunk=2, **HARD)
    first, whole = fs.run(config, "run"), fs.load_run("run")[1].sum_rate
    Path("run/chunks/000000002.npz").unlink()
    measuring.clear()
    assert fs.run(config, "run")["search_gap"] == first["search_gap"] and not measuring
    assert torch.equal(fs.load_run("run")[1].sum_rate, whole)


@pytest.mark.parametrize("bad", [np.nan, 1e200])
def test_a_bad_drop_does_not_spoil_the_measurement(measuring, bad):
    rng = np.random.default_rng(0)
    rows, feed = gaussian(rng, 20, 4, 16), gaussian(rng, 20, 16, 4)
    rows[0] = bad
    channels = fs.Channels(user_channel=rows, feed=feed)
    found = preparation.prepare(preparation.SetupInputs(ris("quick"), channels))
    assert found.calibration.drops >= 15 and 0 <= found.calibration.gap < 0.05


def test_most_drops_of_a_default_search_converge_and_none_of_a_cut_one(measuring):
    config = small(run__drops=32)
    assert (fs.solve(config).status == fs.Status.CONVERGED).double().mean() > 0.7
    cut = fs.solve(config.replace({"solver.iterations": 5}))
    assert (cut.status == fs.Status.ITERATION_LIMIT).all()


@pytest.mark.slow
def test_the_gap_is_printed_and_a_sweep_warns_where_it_hides_a_difference(measuring, cli):
    text = "[solver]\nmethod='joint'\niterations=6\n[surface]\ncolumns=3\nrows=3\nlayers=1\n"
    Path("one.toml").write_text(text + "[run]\ndrops=4\n")
    out = cli("solve", "one.toml", "--out", "run")[1]
    gap = json.loads(Path("run/summary.json").read_text())["search_gap"]
    assert f"search gap     {100 * gap:.1f} %" in out
    for powers, doubtful in (("30, 30.01", True), ("0, 60", False)):
        Path("s.toml").write_text(text + f"[run]\ndrops=4\n[grid]\nsystem.power_dbm=[{powers}]")
        code, out, err = cli("sweep", "s.toml", "--out", f"sweep{doubtful}")
        assert code == 0 and "search gap" in out and ("their order is open" in err) == doubtful


@pytest.mark.parametrize("objective", ["error-rate", "decibels", "min-power"])
@pytest.mark.slow
def test_the_tolerance_is_one_on_the_printed_gap_and_a_miss_warns(
    measuring, fresh_registry, monkeypatch, objective
):
    def error_rate(rates):
        return (-(rates.exp2() - 1) / 2).exp().mean(1) / 2

    fs.register_objective("error-rate", error_rate, minimise=True)
    fs.register_objective("decibels", lambda rates: 3 * rates.sum(1) + 1000, unit="dBm")
    monkeypatch.setitem(EFFORTS, "quick", replace(EFFORTS["quick"], most_work=1))
    settings = {"solver.objective": objective, "system.sinr_target_db": 5, "system.power_dbm": -5}
    settings["run.drops"] = 16
    summary = fs.run(small(solver__effort="quick", **HARD).replace(settings), "run")
    gap, gain = summary["search_gap"], summary["search_gain"]
    assert gap > EFFORTS["quick"].tolerance
    assert any(f"search gap of {100 * gap:.1f} %" in text for text in summary["warnings"])
    assert not json.loads(Path("run/run.json").read_text())["search"]["met"]
    if objective == "error-rate":  # the run's drops are the sample
        share = gain / summary["mean_objective"]
    else:
        share = 10 ** (gain / 10) - 1 if objective == "decibels" else 1 - 10 ** (-gain / 10)
    assert gap == pytest.approx(share, rel=1e-3)
