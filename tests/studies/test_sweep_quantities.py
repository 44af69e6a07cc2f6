"""What a sweep can plot beside its mean objective, its LaTeX table, and sweeps that still run."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from sweeps import SMALL, STORED, rows, solved

import torchfsim as fs
from torchfsim.files.disk import lock_folder
from torchfsim.runs.storage.store import Store
from torchfsim.studies.plots.latex import latex_table
from torchfsim.studies.plots.setting_names import axis_label, case_name
from torchfsim.studies.sweeps.sweep_folder import open_sweep

pytestmark = pytest.mark.filterwarnings("ignore:the run holds results", "ignore:.*did not record")
STUDY = r"""
solver.method = "zf"
[sweep]
y = "Min-User-Rate"
y_label = "Weakest"
[grid]
system.power_dbm = [20, 30]
power_dbm = [{ label = "One", system.users = 1 }, { label = '[5% $a_b$ \x', system.users = 2 }]
"""
ODD = r"[5% $a_b$ \x"
OUTAGES = STORED / "min-power-sweep-1"  # two of the three drops at its second point


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return solved(tmp_path_factory.mktemp("study"), STUDY)


def results(folder):
    return [fs.load_run(folder / row["folder"])[1] for row in rows(folder / "summary.csv")]


def lines(axes):
    return {line.get_gid(): line for line in axes.get_lines() if line.get_gid()}


def test_the_tables_end_with_each_users_rate_and_an_axis_keeps_its_column(study):
    table, solutions = fs.sweep_table(study, "results"), results(study)
    assert list(table)[:5] == ["system.power_dbm", "power_dbm", "drop", "sum_rate", "status"]
    assert table["user_rate_1"][15:].tolist() == solutions[3].user_rates[:, 1].tolist()
    assert np.isnan(table["user_rate_1"][:5]).all() and set(table["power_dbm"]) == {"One", ODD}
    assert table["result.power_dbm"] == pytest.approx(table["system.power_dbm"])
    summary = fs.sweep_table(study)
    assert summary["user_rate"] == pytest.approx(summary["mean"] / [1, 2, 1, 2])


def test_the_files_y_is_plotted_and_another_gets_its_own_label_and_file(study, cli):
    (axes,) = fs.plot(study).axes
    weakest = [float(result.user_rates.amin(1).mean()) for result in results(study)[1::2]]
    assert lines(axes)[ODD].get_ydata() == pytest.approx(weakest)
    assert axes.get_ylabel() == "Weakest" and not axes.texts
    (axes,) = fs.plot(study, y="user_rate_1").axes
    assert axes.get_ylabel() == "Rate of user 1 (bit/s/Hz)"
    assert [text.get_text() for text in axes.texts] == ["2 of 4 points not available"]
    before = (study / "figure.png").read_bytes()
    assert "figure-power_dbm.pdf" in cli("plot", study, "--y", "power_dbm")[1]
    assert (study / "figure.png").read_bytes() == before


def test_outage_counts_every_drop_and_has_wilsons_interval():
    (axes,) = fs.plot(OUTAGES, y="outage").axes
    assert axes.get_lines()[0].get_ydata() == pytest.approx([0, 2 / 3]) and not axes.texts
    for count, bar in zip((0, 2), axes.containers[0].lines[2][0].get_segments(), strict=True):
        expected = scipy.stats.binomtest(count, 3).proportion_ci(method="wilson")
        assert bar[:, 1] == pytest.approx(tuple(expected), abs=1e-6)
    table = fs.sweep_table(OUTAGES)
    assert table["power_dbm"] == pytest.approx(table["objective_mean"], abs=1e-5)


def test_the_estimation_error_is_averaged_as_a_power(study, monkeypatch):
    def with_error(store, span, read=Store.result):
        result = read(store, span)
        error = torch.tensor([0.46, 0.01, 0.01, 0.01, 0.01], dtype=torch.float64)
        object.__setattr__(result, "estimation_error", error[span.start : span.stop])
        return result

    monkeypatch.setattr(Store, "result", with_error)
    assert fs.sweep_table(study)["estimation_error_db"] == pytest.approx([-10] * 4)


def test_cdfs_are_overlaid_and_count_outages_as_the_worst(study):
    (axes,) = fs.plot(study, "cdf", y="user_rate", at=30.0).axes
    pooled = results(study)[3].user_rates.flatten().tolist()
    assert list(lines(axes)) == ["One", ODD] and axes.get_title() == "Power = 30 dBm"
    assert list(lines(axes)[ODD].get_xdata()[1:]) == sorted(pooled)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("User rate (bit/s/Hz)", "Cumulative share")
    (axes,) = fs.plot(OUTAGES, "cdf").axes
    assert ["67% outages" in name for name in lines(axes)] == [False, True]
    assert [line.get_ydata()[-1] for line in lines(axes).values()] == [1, 1 / 3]


def test_the_latex_table_has_the_means_and_keeps_text_as_text(study, cli):
    weakest = fs.sweep_table(study)
    mean, high = weakest["min_user_rate"][3], weakest["min_user_rate_high"][3]
    (row,) = (line for line in (study / "table.tex").read_text().splitlines() if "5\\%" in line)
    assert row.startswith(r"    {[}5\% \$a\_b\$ \textbackslash{}x & ")
    assert rf"${mean:.2f} \pm {high - mean:.2f}$" in row.split(" & ")[2]
    sweep, _, data = open_sweep(study)
    sweep = replace(sweep, figure=sweep.figure.changed({"maths": True}))
    assert r"5\% $a_b$ \textbackslash{}x" in latex_table(sweep, data)
    assert cli("plot", OUTAGES, "--out", "t.tex")[0] == 0
    assert r"(67\% left out)" in Path("t.tex").read_text()


def test_a_running_sweep_shows_its_finished_points_and_says_so(study, cli, refused):
    folder = Path(shutil.copytree(study, "running", ignore=shutil.ignore_patterns("figure*")))
    points = [folder / row["folder"] for row in rows(study / "summary.csv")]
    shutil.rmtree(points[3])
    shutil.rmtree(points[2] / "chunks")
    lock = lock_folder(folder, "sweep.json", "sweep")
    code, out, err = cli("plot", folder)
    assert code == 0 and "figure-unfinished.png" in out and "2 of 4 points are unfinished" in err
    assert cli("plot", folder, "--out", "t.tex")[0] == 0
    assert Path("t.tex").read_text().count("& unfinished") == 2
    for choice in ({"kind": "cdf"}, {"x": "iteration", "y": "objective"}, {"legend": "none"}):
        with pytest.warns(fs.FsimWarning, match="unfinished"):
            (axes,) = fs.plot(folder, **choice).axes
        assert axes.texts[0].get_text() == "2 of 4 points unfinished"
    assert np.isnan(lines(axes)["One"].get_ydata()).tolist() == [False, True]
    assert axes.get_xlim()[1] > 30
    with pytest.raises(fs.InputError, match="another process"):
        lock_folder(folder, "sweep.json", "sweep")
    lock.release()
    shutil.rmtree(folder / "points")
    assert "no point of the sweep is finished yet" in refused("plot", folder)


def test_time_is_for_the_drops_that_were_solved_in_it(study):
    config = fs.Config(solver={"method": "zf"}, run={"drops": 3, "chunk": 2})
    fs.run(config, "run")
    Path("run/chunks/000000002.npz").unlink()
    for _ in range(2):  # the second time, nothing is solved
        fs.run(config, "run")
        assert json.loads(Path("run/timing.json").read_text())["drops"] == 1
    folder = Path(shutil.copytree(study, "timed"))
    for path in folder.glob("points/*/timing.json"):
        path.write_text('{"seconds": 10, "drops": 4}')
    (axes,) = fs.plot(folder, y="seconds_per_drop").axes
    assert list(lines(axes)["One"].get_ydata()) == [2.5, 2.5]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--y outages", "did you mean 'outage'"),
        ("--y estimation_error_db", "needs an estimated channel"),
        ("--y outage --kind cdf", "has no CDF"),
        ("--x iteration", "only the objective is kept"),
        ("--at 20", "needs kind = cdf"),
        ("--kind cdf --at 25", "a value of system.power_dbm: 20, 30"),
        ("--kind cdf --out t.tex", "holds the means"),
    ],
)
def test_what_cannot_be_shown_is_refused(study, refused, flags, cause):
    assert cause in refused("plot", study, *flags.split())


def test_a_bad_y_is_refused_before_solving_and_any_x_for_a_run(refused):
    Path("s.toml").write_text(SMALL + STUDY.replace("Min-User-Rate", "rate"))
    assert "sweep.y = 'rate'" in refused("sweep", "s.toml", "--out", "out")
    assert not Path("out").exists()
    assert "choice of x" in refused("plot", STORED / "run-2", "--x", "seconds")


def test_axes_have_units_and_legend_entries_keep_the_names_that_files_rename():
    settings = "channel.delay_spread_ns", "system.min_rate", "channel.estimation_nmse"
    expected = ["Delay spread (ns)", "Min rate (bit/s/Hz)", "Estimation NMSE (linear)"]
    assert list(map(axis_label, settings)) == expected
    assert case_name(settings[0], "30") == "delay spread ns = 30"


@pytest.mark.parametrize("labels", [("1.1", "1.10"), ("7", "007"), ("1_0", "2_0")])
def test_labels_that_only_look_like_numbers_are_names(tmp_path, labels):
    cases = ", ".join(f'{{ label = "{label}" }}' for label in labels)
    out = solved(tmp_path, f'solver.method = "mrt"\ngrid.version = [{cases}]')
    (axes,) = fs.plot(out).axes
    assert list(axes.lines[0].get_xdata()) == [0, 1]
    assert tuple(tick.get_text() for tick in axes.get_xticklabels()) == labels
    assert tuple(fs.sweep_table(out)["version"]) == labels
    with pytest.raises(fs.InputError, match="must be a value of version"):
        fs.plot(out, "cdf", at=f"{float(labels[0]):.3f}")


def test_unlike_objectives_show_the_sum_rate_only_by_default(tmp_path, cli):
    study = """solver = { method = "ga", iterations = 1 }
        grid.system.power_dbm = [30]
        grid.solver.objective = ["sum-rate", "max-min"]
        sweep.y_label = "Mine"
        """
    out = solved(tmp_path, study)
    table = fs.sweep_table(out)
    assert table["objective_mean"][1] < 0.5 * table["mean"][1]

    def drawn(**choice):
        (axes,) = fs.plot(out, **choice).axes
        return [line.get_ydata()[0] for line in lines(axes).values()][:2], axes.get_ylabel()

    assert drawn() == (pytest.approx(table["mean"]), "Mine")
    means, label = drawn(y="objective")
    assert means == pytest.approx(table["objective_mean"]) and label.count("(bit/s/Hz)") == 2
    assert "figure-objective.pdf" in cli("plot", out, "--y", "objective")[1]
    solved(tmp_path, study + 'sweep.y = "objective"')
    assert drawn() == (pytest.approx(table["objective_mean"]), "Mine")
