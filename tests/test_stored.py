"""Files that a release wrote. They are never regenerated."""

import csv
import json
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import stated
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import small

import torchfsim as fs
from torchfsim.files.formats.checkpoints import read_checkpoint
from torchfsim.plugins.fingerprint import fingerprint
from torchfsim.runs import job
from torchfsim.solvers.setup import preparation
from torchfsim.studies.paper.reproduce import _as_stored
from torchfsim.studies.sweeps.grid import SweepPoint

pytestmark = pytest.mark.filterwarnings("ignore:the run holds results of")
STORED = Path(__file__).parent / "stored"


def chunk_bytes(folder):
    return {path: path.read_bytes() for path in Path(folder).glob("**/chunks/*.npz")}


def rows(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def test_a_stored_run_of_format_1_still_opens_whole():
    """Its channels are drawn again from the seed, so this also pins the random numbers."""
    config, result = fs.load_run(STORED / "run-1")
    assert fs.load_config(STORED / "run-1/config.toml") == config
    fs.export(STORED / "run-1", "again.npz")
    again, stored = np.load("again.npz"), np.load(STORED / "export-1.npz")
    for name in stored.keys() - {"torchfsim_format"}:
        np.testing.assert_allclose(again[name], stored[name], rtol=1e-9, atol=1e-15)
    torch.testing.assert_close(
        fs.evaluate(config, STORED / "export-1.npz").sum_rate, result.sum_rate
    )


def test_an_unfinished_run_of_format_1_resumes_and_keeps_its_chunks(cli):
    shutil.copytree(STORED / "unfinished-run-1", "run")
    before = chunk_bytes("run")
    code, _, err = cli("solve", "run/config.toml", "--out", "run")
    assert code == 0 and "results of torchfsim 0.1.0" in err and "4 by 0.1.0 and 2 by" in err
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["solved_by"] == {"0.1.0": 4, fs.__version__: 2}
    assert cli("export", "run", "mixed.npz")[0] == cli("plot", "run")[0] == 0
    after = chunk_bytes("run")
    assert len(after) == 3 and before.items() < after.items()
    config, result = fs.load_run("run")
    design = result.positions, result.phases, result.precoder
    rates = fs.sum_rate(config, fs.draw_channels(config), *design)
    torch.testing.assert_close(rates, result.sum_rate)
    torch.testing.assert_close(result.history[:, -1], result.sum_rate)


def test_a_finished_older_run_says_so_and_keeps_its_version(cli):
    shutil.copytree(STORED / "run-1", "run")
    with pytest.warns(fs.FsimWarning, match="results of torchfsim 0.1.0"):
        fs.load_run("run")
    assert "results of torchfsim 0.1.0" in cli("solve", "run/config.toml", "--out", "run")[2]
    assert json.loads(Path("run/summary.json").read_text())["torchfsim"] == "0.1.0"
    assert Path("run/run.json").read_bytes() == (STORED / "run-1/run.json").read_bytes()
    assert "warning" not in cli("solve", "run/config.toml", "--out", "new")[2]


@pytest.mark.parametrize("sample", ["sweep-1", "min-power-sweep-1"])
def test_a_sweep_of_format_1_reopens_whole_and_can_grow(cli, sample):
    shutil.copytree(STORED / sample, "sweep")
    before = chunk_bytes("sweep")
    Path("s.toml").write_text((STORED / f"{sample}.toml").read_text().rstrip("]\n") + ", 30]")
    assert cli("sweep", "s.toml", "--out", "sweep")[0] == 0
    assert before.items() < chunk_bytes("sweep").items()
    for name, count in (("results.csv", 9), ("summary.csv", 3)):
        now = rows(f"sweep/{name}")
        assert len(now) == count
        for old, new in zip(rows(STORED / sample / name), now, strict=False):
            assert old.items() <= new.items()


def test_a_stored_run_of_format_2_still_opens_whole_and_resumes(cli):
    config, result = fs.load_run(STORED / "run-2")
    design = result.positions, result.phases, result.precoder
    rates = fs.sum_rate(config, fs.draw_channels(config), *design)
    torch.testing.assert_close(rates, result.sum_rate)
    weakest = [float(row["objective"]) for row in rows(STORED / "run-2/results.csv")]
    assert result.objective.tolist() == pytest.approx(weakest)
    shutil.copytree(STORED / "run-2", "run")
    Path("run/chunks/000000002.npz").unlink()
    assert cli("solve", "run/config.toml", "--out", "run")[0] == 0
    assert Path("run/portfolio.npz").read_bytes() == (STORED / "run-2/portfolio.npz").read_bytes()
    assert (fs.load_run("run")[1].objective > 0.99 * result.objective).all()


def test_an_unfinished_run_of_format_2_resumes_on_its_shared_design(cli):
    shutil.copytree(STORED / "unfinished-shared-run-2", "run")
    before = chunk_bytes("run")
    assert cli("solve", "run/config.toml", "--out", "run")[0] == 0
    result = fs.load_run("run")[1]
    assert before.items() < chunk_bytes("run").items() and len(result) == 6 and result.ok.all()
    for value in (result.positions, result.phases):
        torch.testing.assert_close(value, value[:1].expand_as(value), atol=1e-9, rtol=0)


def test_a_run_goes_on_with_the_network_that_was_shipped_when_it_began(cli):
    shutil.copytree(STORED / "learned-run-2", "run")
    Path("run/chunks/000000002.npz").unlink()
    for out in ("run", "new"):
        assert cli("solve", "run/config.toml", "--out", out)[0] == 0
    old, resumed, new = (fs.load_run(at)[1] for at in (STORED / "learned-run-2", "run", "new"))
    torch.testing.assert_close(resumed.sum_rate, old.sum_rate, atol=1e-3, rtol=0)
    assert (new.sum_rate - old.sum_rate).abs().max() > 0.01


def test_a_stored_dipole_run_keeps_its_numbers_and_says_that_it_predates_the_pattern(cli):
    shutil.copytree(STORED / "dipole-run-2", "run")
    assert "predates a correction" in cli("export", "run", "again.npz")[2]
    again, stored = np.load("again.npz"), np.load(STORED / "dipole-export-1.npz")
    assert again.keys() == stored.keys()
    for name in stored.keys() - {"torchfsim_format"}:
        np.testing.assert_allclose(again[name], stored[name], rtol=1e-9, atol=1e-15)
    code, out, err = cli("solve", "run/config.toml", "--out", "run")
    assert code == 0 and f"{stored['sum_rate'].mean():.2f}" in out and "predates" in err
    assert "predates a correction" in cli("evaluate", "run/config.toml", "again.npz")[2]


def test_corrected_dipoles_are_never_mixed_with_stored_ones(cli, refused):
    settings = (STORED / "dipole-run-2/config.toml").read_text()
    Path("s.toml").write_text(settings.replace("power_dbm", "#") + "[grid]\nsystem.power_dbm=[70]")
    assert cli("sweep", "s.toml", "--out", "sweep")[0] == 0
    (point,) = Path("sweep/points").iterdir()
    shutil.copytree(STORED / "dipole-run-2", point, dirs_exist_ok=True)
    Path("s.toml").write_text(Path("s.toml").read_text().replace("[70]", "[70, 80]"))
    assert "cannot be compared with corrected" in refused("sweep", "s.toml", "--out", "sweep")
    (point / "chunks/000000002.npz").unlink()
    before = chunk_bytes("sweep")
    assert "cannot be mixed" in refused("solve", point / "config.toml", "--out", point)
    assert chunk_bytes("sweep") == before


def test_a_point_of_an_older_reproduction_keeps_its_work_unless_a_flag_says_otherwise():
    stored = fs.load_config(STORED / "run-1/config.toml")
    point = SweepPoint({}, stored.replace({"solver.effort": "thorough", "solver.iterations": 777}))
    assert _as_stored(point, STORED / "run-1", {}).config == stored
    assert _as_stored(point, STORED / "run-1", {"solver.effort": "thorough"}) is point
    assert _as_stored(point, Path("new"), {}) is point


def test_a_stored_run_of_format_3_still_opens_whole_and_resumes_with_its_search(cli, monkeypatch):
    config, result = fs.load_run(STORED / "run-3")
    design = result.positions, result.phases, result.precoder
    assert result.precoder.shape == (4, 2, 3, 4)
    rates = fs.sum_rate(config, fs.draw_channels(config), *design)
    torch.testing.assert_close(rates, result.sum_rate)
    shutil.copytree(STORED / "run-3", "run")
    Path("run/chunks/000000002.npz").unlink()
    before = chunk_bytes("run")
    monkeypatch.setattr(preparation, "calibrate", lambda *_: pytest.fail("it is measured again"))
    assert cli("solve", "run/config.toml", "--out", "run")[0] == 0
    assert before.items() < chunk_bytes("run").items()
    assert Path("run/portfolio.npz").read_bytes() == (STORED / "run-3/portfolio.npz").read_bytes()
    old, new = (json.loads((at / "run.json").read_text()) for at in (STORED / "run-3", Path("run")))
    assert old["search"]["drops"] == 16 and old["search"].items() <= new["search"].items()
    assert (fs.load_run("run")[1].sum_rate > 0.95 * result.sum_rate).all()


@pytest.mark.filterwarnings("error::torchfsim.FsimWarning")
def test_a_stored_export_of_format_2_with_every_feature_scores_as_it_did():
    config = fs.Config(
        system={"users": 2, "antennas": 3, "user_antennas": 2, "power_dbm": -10},
        surface={"layers": 2, "columns": 3, "rows": 3, "min_amplitude": 0.3},
        channel={"wavefront": "spherical"},
    ).replace({"system.subcarriers": 3, "system.bandwidth_mhz": 2000})
    config, path = config.replace({"surface.insertion_loss_db": 1}), STORED / "export-2.npz"
    stored, found = dict(np.load(path)), fs.evaluate(config, path)
    assert stored["torchfsim_format"] == 2 and not found.violations
    np.testing.assert_allclose(found.user_rates, stored["user_rates"], atol=1e-9)
    design = (torch.from_numpy(stored[name]) for name in ("positions", "phases"))
    heard = fs.effective_channel(config, fs.load_channels(config, path), *design, listeners=True)
    np.testing.assert_allclose(heard[1, 2], stated.channel(stored, 1, 2, listeners=True))


@pytest.mark.filterwarnings("error::torchfsim.FsimWarning")
def test_a_stored_export_of_format_3_scores_with_its_own_errors_and_net_of_its_pilots():
    config = fs.Config(
        system={"users": 2, "antennas": 2, "precoder_csi": "measured"},
        surface={"layers": 2, "columns": 3, "rows": 3, "max_travel_m": 0.001},
        channel={"pilot_patterns": 5, "coherence_symbols": 100},
    )
    found = fs.evaluate(config, STORED / "export-3.npz")
    assert np.load(STORED / "export-3.npz")["torchfsim_format"] == 3 and not found.violations
    assert found.sum_rate.tolist() == pytest.approx([24.840338174902087, 23.878313849650908])


def test_an_unfinished_run_of_format_3_resumes_with_its_layouts_and_its_work(cli):
    shutil.copytree(STORED / "unfinished-run-3", "run")
    before = chunk_bytes("run")
    assert cli("solve", "run/config.toml", "--out", "run")[0] == 0
    assert len(before) == 2 and before.items() < chunk_bytes("run").items()
    old, new = (at / "portfolio.npz" for at in (STORED / "unfinished-run-3", Path("run")))
    assert old.read_bytes() == new.read_bytes()
    old, new = (json.loads(at.with_name("run.json").read_text())["search"] for at in (old, new))
    assert old["work"] and old.items() <= new.items()
    config, result = fs.load_run("run")
    design = result.positions, result.phases, result.precoder
    assert len(result) == 6 and result.ok.all() and (result.user_rates >= 1).all()
    torch.testing.assert_close(
        fs.sum_rate(config, fs.draw_channels(config), *design), result.sum_rate
    )


def test_a_stored_sweep_is_drawn_with_its_figures_options_and_can_grow(cli):
    shutil.copytree(STORED / "figure-sweep-1", "sweep")
    figure, before = fs.plot("sweep"), chunk_bytes("sweep")
    left, right = figure.axes
    assert figure.get_size_inches().tolist() == [6.5, 3] and "$R_\\Sigma$" in figure.get_suptitle()
    assert [axes.get_title() for axes in figure.axes] == ["(a) Moving", "(b) Still"]
    assert left.get_position().x0 < right.get_position().x0 and left.get_xlim()[0] == 5
    assert (left.get_xlabel(), left.get_ylabel()) == ("Power $P$ (dBm)", "Rate")
    assert left.get_yscale() == "log" and left.get_ylim() == (0.5, 40)
    assert [text.get_text() for text in left.get_legend().texts] == ["Proposed"]
    Path("s.toml").write_text((STORED / "figure-sweep-1.toml").read_text().rstrip("]\n") + ", 30]")
    assert cli("sweep", "s.toml", "--out", "sweep")[0] == 0
    assert before.items() < chunk_bytes("sweep").items() and len(rows("sweep/summary.csv")) == 6


@pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
def test_a_stored_run_of_format_4_keeps_its_own_subcarriers():
    config, result = fs.load_run(STORED / "run-4")
    fs.export(STORED / "run-4", "run.npz")
    assert np.load("run.npz")["frequencies_hz"].tolist() == [27.5e9, 28e9, 28.1e9]
    found = fs.evaluate(config.replace({"run.channels": None}), "run.npz")
    torch.testing.assert_close(found.sum_rate, result.sum_rate)


def test_an_unfinished_run_of_format_4_with_pilots_resumes_and_keeps_its_chunks(cli):
    shutil.copytree(STORED / "unfinished-pilots-run-4", "run")
    before = chunk_bytes("run")
    assert cli("solve", "run/config.toml", "--out", "run")[0] == 0
    assert len(before) == 2 and before.items() < chunk_bytes("run").items()
    config, result = fs.load_run("run")
    assert len(result) == 6 and result.ok.all() and (result.estimation_error < 1).all()
    fs.export("run", "run.npz")
    torch.testing.assert_close(fs.evaluate(config, "run.npz").sum_rate, result.sum_rate)


def test_a_finished_run_of_ao_refit_in_format_4_keeps_its_summary(cli):
    shutil.copytree(STORED / "ao-run-4", "run")
    assert cli("solve", "run/config.toml", "--out", "run")[0] == 0
    old = json.loads((STORED / "ao-run-4/summary.json").read_text())
    new = json.loads(Path("run/summary.json").read_text())
    for key in ("mean_sum_rate", "ci95", "status", "block_gains", "block_gain_drops"):
        assert new[key] == old[key]


@pytest.mark.filterwarnings("ignore:.*timed by an earlier release")
def test_a_stored_sweep_keeps_its_times(cli):
    shutil.copytree(STORED / "timed-sweep-1", "sweep")
    stored = [float(row["seconds_per_drop"]) for row in rows(STORED / "timed-sweep-1/summary.csv")]
    assert fs.plot("sweep").axes[0].lines[0].get_ydata() == pytest.approx(stored)


def test_a_run_of_format_4_takes_more_drops_and_exports_without_the_gains_that_it_lacks(cli):
    shutil.copytree(STORED / "ao-run-4", "run")
    before = chunk_bytes("run")
    code, out, _ = cli("solve", "run/config.toml", "--drops", 6, "--out", "run")
    assert code == 0 and "on only 2 of the drops" in out
    assert before.items() < chunk_bytes("run").items() and fs.load_run("run")[1].block_gains is None
    fs.export("run", "run.npz")
    assert "block_gains" not in np.load("run.npz") and len(np.load("run.npz")["sum_rate"]) == 6


def test_a_stored_run_of_format_5_keeps_its_gains_and_its_curves(cli):
    shutil.copytree(STORED / "ao-run-5", "run")
    result = fs.load_run("run")[1]
    gained = result.history[:, -1] - result.history[:, 0]
    torch.testing.assert_close(result.block_gains.sum(1), gained)
    assert cli("solve", "run/config.toml", "--out", "run")[0] == 0
    old, new = (
        json.loads((at / "summary.json").read_text()) for at in (STORED / "ao-run-5", Path("run"))
    )
    assert new["block_gains"] == pytest.approx(old["block_gains"])
    curve = EventAccumulator("run/tensorboard").Reload().Scalars("block_gain_so_far/T")
    assert curve[-1].value == pytest.approx(old["block_gains"]["T"])


def test_stored_shards_of_format_5_are_completed_and_merged(cli, refused):
    shutil.copytree(STORED / "shards-5", "array")
    before = chunk_bytes("array")
    command = refused("merge", "array", "--out", "run").rpartition(": torchfsim ")[2]
    assert cli(*shlex.split(command))[0] == cli("merge", "array", "--out", "run")[0] == 0
    assert len(before) == 3 and before.items() < chunk_bytes("array").items()
    config, result = fs.load_run("run")
    assert len(result) == 8
    torch.testing.assert_close(fs.evaluate(config, result).sum_rate, result.sum_rate)


def test_a_stored_refined_run_of_format_5_keeps_its_record(cli):
    shutil.copytree(STORED / "refined-run-5", "run")
    assert "a larger share than worst = 0.25" in cli("solve", "run/config.toml", "--out", "run")[2]
    old = json.loads((STORED / "refined-run-5/summary.json").read_text())["refined"]
    assert old.items() <= json.loads(Path("run/summary.json").read_text())["refined"].items()
    weakest = fs.load_run("run")[1].user_rates.amin(1)
    for row in rows("run/refined.csv"):
        assert weakest[int(row["drop"])] == float(row["after"])


def test_a_stored_sweep_of_format_2_shows_what_it_showed():
    (line,) = (line for line in fs.plot(STORED / "tail-sweep-2").axes[0].lines if line.get_gid())
    stored = rows(STORED / "tail-sweep-2/table.csv")
    assert line.get_gid() == "Fluid" and any(float(row["value"]) for row in stored)
    assert line.get_xdata() == pytest.approx([float(row["seconds_per_drop"]) for row in stored])
    assert line.get_ydata() == pytest.approx([float(row["value"]) for row in stored])


def test_a_stored_state_of_a_stack_loads_and_gives_its_field():
    stack = fs.nn.Stack(small(surface__phase_bits=2))
    stack.load_state_dict(load_file(STORED / "stack-state-0.4.safetensors"))
    field = torch.view_as_complex(load_file(STORED / "stack-field-0.4.safetensors")["field"])
    torch.testing.assert_close(stack(torch.ones(9)), field, rtol=1e-3, atol=1e-4)


def test_an_unfinished_training_of_format_2_goes_on_with_its_own_command(cli):
    shutil.copytree(STORED / "unfinished-training-2", "unfinished-training-2")
    before = read_checkpoint("unfinished-training-2/last.safetensors")[1]
    assert cli(*shlex.split(before["command"])[1:])[0] == 0
    after = read_checkpoint("unfinished-training-2/last.safetensors")[1]
    assert (before["step"], after["step"]) == (10, 20)
    assert after["validation_rate"] == pytest.approx(31.75, abs=0.1)  # of the unbroken training


def test_default_folders_keep_their_names():
    for stored in json.loads((STORED / "folder-names-0.4.json").read_text()):
        made = job.Job(fs.Config(**stored["settings"]), None, None, True)
        assert made.store.folder.name == stored["folder"]


def test_code_that_refers_to_settings_keeps_the_digest_of_release_0_4():
    """Otherwise a stored run of such code would be refused as changed."""
    assert fingerprint(fs.Config(system={"users": 2})).startswith("ecd26448a9c7e5ac")
    assert not fingerprint(fs.Config(system={"users": 3})).startswith("ecd26448a9c7e5ac")


def test_an_unfinished_training_of_a_users_module_loads_and_goes_on():
    class Offsets(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.phases = torch.nn.Parameter(torch.zeros(1, 2, 9))

        def forward(self, config, channels):
            return fs.Design(self.phases)

    folder = shutil.copytree(STORED / "unfinished-training-3", "training")
    network = Offsets()
    network.load_state_dict(safetensors.torch.load_file(f"{folder}/best.safetensors"))
    assert network.phases.abs().max() > 0.1
    settings = {"batch": 8, "validate_every": 5, "validation_drops": 8, "learning_rate": 0.1}
    with warnings.catch_warnings(action="ignore"):  # another Python has other bytecode
        record = fs.train.fit(small(solver__work=1), Offsets(), folder, steps=10, **settings)
    assert record["step"] == 10 and record["best_rate"] > record["untrained_rate"] + 0.3
