"""What TensorBoard shows of a run of several chunks, against its stored results."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata
from truth import small

import torchfsim as fs
from torchfsim.runs.execution import task
from torchfsim.runs.reporting import quantile_sketch
from torchfsim.runs.reporting.block_curves import curve_steps
from torchfsim.runs.reporting.convergence import iterations_to_end

CONFIG = small(solver__method="ao-refit", solver__iterations=5, run__drops=9, run__chunk=3)
ZF = small(solver__method="zf")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    fs.run(CONFIG, folder)
    return folder


def board(folder):
    return EventAccumulator(str(Path(folder, "tensorboard")), {"tensors": 0}).Reload()


def curve(events, tag):
    return [event.value for event in events.Scalars(tag) if event.step >= 0]


def needed(history):
    """From the definition, one drop at a time."""
    return [
        min(n for n in range(len(row)) if (abs(row[n:] - row[-1]) <= 0.01 * row[-1]).all())
        for row in history
    ]


def test_the_overview_covers_all_drops(run):
    events, result = board(run), fs.load_run(run)[1]
    history = result.history.numpy()
    expected = {
        "0_overview/1_sum_rate": history.mean(0),
        "0_overview/3_sum_rate_at_the_start": [history[:, 0].mean()] * 2,
        "0_overview/4_iterations_to_within_1_percent": [np.mean(needed(history))] * 2,
        "0_overview/2_sum_rate_quantile_10": np.quantile(history, 0.1, 0),
        "0_overview/6_share_of_drops_within_1_percent": [
            np.mean(np.array(needed(history)) <= step) for step in range(6)
        ],
        "0_overview/8_final_rate_of_weakest_user": [result.user_rates.amin(1).mean().item()] * 2,
        "sum_rate/quantile_90": np.quantile(history, 0.9, 0),
        "final/layout_bound": [result.layout_bound.mean().item()] * 2,
        "first_chunk/sum_rate/mean": history[:3].mean(0),
    }
    for tag, values in expected.items():
        assert curve(events, tag) == pytest.approx(values), tag
    gains = sum(np.array(curve(events, f"block_gain/{block}")) for block in "PBT")
    assert gains == pytest.approx(np.diff(history.mean(0)), abs=1e-5)
    totals = [curve(events, f"block_gain_so_far/{block}")[-1] for block in "PBT"]
    assert totals == pytest.approx(result.block_gains.mean(0).tolist(), abs=1e-5)
    summary = json.loads((run / "summary.json").read_text())
    assert list(summary["block_gains"].values()) == pytest.approx(totals, abs=1e-5)
    assert summary["block_gain_drops"] == 9
    assert events.Histograms("rates/user")[0].histogram_value.num == 18


def test_progress_has_the_running_mean_and_its_interval(run):
    events, rates = board(run), fs.load_run(run)[1].sum_rate.numpy()
    assert [event.step for event in events.Scalars("progress/drops_a_second")] == [3, 6, 9]
    ends = [curve(events, f"progress/mean_sum_rate_{end}") for end in ("low", "high")]
    for done, found in zip((3, 6, 9), zip(*ends, strict=True), strict=True):
        expected = scipy.stats.ttest_1samp(rates[:done], 0).confidence_interval()
        assert found == pytest.approx(tuple(expected))


def test_the_worst_drops_are_named_with_their_own_curves(run):
    events, result = board(run), fs.load_run(run)[1]

    def drops(kind):
        tags = (tag for tag in events.Tags()["scalars"] if tag.startswith(f"{kind}_drops/"))
        return [int(tag.split("_")[2]) for tag in tags]

    assert drops("poorest") == result.sum_rate.argsort()[:3].tolist()
    iterations = needed(result.history.numpy())
    assert [iterations[drop] for drop in drops("slowest")] == sorted(iterations)[:-4:-1]
    drop = drops("slowest")[0]
    own = curve(events, f"slowest_drops/drop_{drop}_sum_rate")
    assert own == pytest.approx(result.history[drop].tolist())
    details = f"slowest_drops_details/drop_{drop}_"
    gain = curve(events, details + "gain_of_phases")[-1]
    assert gain == pytest.approx(result.block_gains[drop, 2].item())
    assert curve(events, details + "rejected_steps")[-1] == result.rejected_steps[drop]
    assert len(curve(events, details + "rank_one_residual_of_phases")) == 5
    text = events.Tensors("worst_drops")[0].tensor_proto.string_val[0].decode()
    assert f"| slowest: drop {drop} |" in text and "not meant to close" in text


def test_a_resumed_run_shows_the_same_under_new_names(run):
    folder = Path(shutil.copytree(run, "resumed"))
    (folder / "chunks/000000003.npz").unlink()
    fs.run(CONFIG, folder)
    names = [{path.name for path in at.glob("tensorboard/*totals")} for at in (run, folder)]
    assert len(names[1]) == 1 and not names[0] & names[1]
    old, new = board(run), board(folder)
    assert set(old.Tags()["scalars"]) == set(new.Tags()["scalars"])
    for tag in old.Tags()["scalars"]:
        if "second" not in tag and not tag.startswith("progress/"):
            assert curve(old, tag) == curve(new, tag), tag
    before = set(folder.glob("tensorboard/events*"))
    (folder / "chunks/000000000.npz").unlink()
    fs.run(CONFIG, folder)
    after = set(folder.glob("tensorboard/events*"))
    assert len(after) == 2 and not before & after


def test_batches_of_a_halved_chunk_all_record_their_blocks(run, monkeypatch):
    monkeypatch.setattr(task, "with_halving", lambda solve, size, _: (solve(1), 1))
    with pytest.warns(fs.FsimWarning, match="ran out of memory"):
        fs.run(CONFIG.replace({"run.drops": 3}), "halved")
    chunk = np.load("halved/chunks/000000000.npz")
    np.testing.assert_allclose(chunk["block_curves"][:, :, 0], chunk["history"], rtol=1e-6)


def test_a_method_that_is_only_scored_on_the_objective_shows_its_sum_rate():
    with pytest.warns(fs.FsimWarning, match="only scored"):
        fs.run(CONFIG.replace({"solver.objective": "max-min", "run.drops": 3}), "run")
    events = board("run")
    live = curve(events, "first_chunk/sum_rate/mean")
    assert curve(events, "0_overview/1_sum_rate") == pytest.approx(live) and live[-1] > live[0]


@pytest.mark.filterwarnings("ignore:gains. non-finite")
def test_failures_are_counted_and_named():
    channels = fs.draw_channels(ZF, 4)
    channels.gains[2] = np.nan
    with pytest.warns(fs.FsimWarning, match="failed_channel"):
        fs.run(ZF.replace({"run.chunk": 2}), "run", channels=channels)
    events = board("run")
    assert curve(events, "progress/failed_drops") == [0, 1]
    assert b"The first: 2." in events.Tensors("worst_drops")[0].tensor_proto.string_val[0]


def test_hparams_has_no_fixed_columns_and_no_setting_is_lacking():
    found = []
    for limit in (None, 2):
        fs.run(ZF.replace({"solver.iterations": limit}), f"run-{limit}")
        content = board(f"run-{limit}").PluginTagToContent("hparams")
        assert metadata.EXPERIMENT_TAG not in content
        start = content[metadata.SESSION_START_INFO_TAG]
        found.append(metadata.parse_session_start_info_plugin_data(start).hparams)
    assert set(found[0]) == set(found[1])
    differing = [key for key in found[0] if found[0][key] != found[1][key]]
    assert differing == ["solver.iterations"]
    assert [each["solver.iterations"].string_value for each in found] == ["unset", "2"]


@pytest.mark.all_pictures
def test_the_atoms_are_drawn_at_a_few_iterations():
    fs.run(small(solver__method="pso", solver__iterations=3, run__drops=1), "run")
    for tag in ("first_chunk/atoms_of_first_drop", "0_overview/9_atoms_of_first_drop"):
        assert [image.step for image in board("run").Images(tag)] == [0, 1, 2, 3]


def test_a_drop_is_near_its_end_only_once_it_stays_there():
    history = np.array([[100, 50, 99.5, 100], [100, 100, 100, 100], [8, 1, 0.05, 0]])
    assert iterations_to_end(history, in_decibels=False)[0].tolist() == [2, 0, 2]
    assert iterations_to_end(history, in_decibels=True)[0].tolist() == [3, 0, 3]


def test_curves_are_bounded_and_a_shorter_one_keeps_the_same_steps():
    assert len(curve_steps(100_000)) <= 201 and curve_steps(0).tolist() == [0]
    assert set(curve_steps(700)[:-1]) < set(curve_steps(701))


def test_the_sketch_keeps_few_values_and_the_ranks_of_its_quantiles():
    values = np.random.default_rng(0).normal(size=(300_000, 2)).astype(np.float32)
    values[:, 1].sort()
    shares = [0.01, 0.1, 0.5, 0.9]
    found = []
    for size in (1000, 70_000):
        sketch = quantile_sketch.QuantileSketch()
        for start in range(0, len(values), size):
            sketch.add(values[start : start + size])
        kept, weights = sketch.weighted()
        assert len(kept) < 30_000 and weights.sum() == len(values)
        found.append(sketch.quantiles(shares))
    ranks = (values < found[0][:, None]).mean(1)
    assert np.abs(ranks.T - shares).max() < 0.001 and np.array_equal(*found)
