"""Solving the poorest drops again."""

import json
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from sweeps import SMALL, rows
from truth import small

import torchfsim as fs
from torchfsim.runs import refining
from torchfsim.runs.storage.store import Store

DRAFT = small(solver__work=1, run__drops=20, run__chunk=10, system__users=3, system__antennas=3)


@pytest.fixture(autouse=True)
def less_work(monkeypatch):
    monkeypatch.setattr(refining, "_MOST_WORK", 4)


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def refined_drops(folder):
    return [int(row["drop"]) for row in rows(Path(folder, "refined.csv"))]


@pytest.mark.filterwarnings("ignore:.*a larger share")
def test_the_poorest_drops_get_the_longer_search_and_the_others_stay(cli, refused):
    fs.run(DRAFT, "run")
    before = files("run")
    record = fs.refine("run", "out", worst=0.2)["refined"]
    assert files("run") == before
    (config, old), (_, new) = fs.load_run("run"), fs.load_run("out")
    poorest = old.user_rates.amin(1).argsort()[:4].sort().values
    assert refined_drops("out") == poorest.tolist()
    changed = (new.sum_rate != old.sum_rate).nonzero()[:, 0]
    assert 0 < record["improved"] == len(changed) and torch.isin(changed, poorest).all()
    assert (new.sum_rate >= old.sum_rate).all()
    longer = fs.solve(DRAFT.replace({"solver.work": 4})).sum_rate
    torch.testing.assert_close(new.sum_rate[changed], longer[changed], rtol=0.01, atol=0)
    found = fs.evaluate(config, new)
    torch.testing.assert_close(found.user_rates, new.user_rates)
    assert not found.violations and torch.equal(new.history[:, -1], new.objective)
    moved = record["quantiles"][0]
    weakest = [float(result.user_rates.min()) for result in (old, new)]
    assert [moved["share"], moved["before"], moved["after"]] == [0.05, *weakest]

    table = Path("out/results.csv").read_bytes()
    Path("out/chunks/000000010.npz").unlink()
    assert "is refined" in refused("solve", "out/config.toml", "--out", "out")
    command = refused("export", "out", "out.npz").rpartition(": torchfsim ")[2]
    code, out, _ = cli(*shlex.split(command))
    assert code == 0 and "5 % in min_user_rate" in out
    assert Path("out/results.csv").read_bytes() == table
    assert fs.run(config, "out")["refined"] == record
    assert "is refined" in refused("solve", "out/config.toml", "--drops", 30, "--out", "out")
    assert "refined already" in refused("refine", "out", "--out", "again")
    assert "holds another run" in refused("refine", "run", "--worst", 0.5, "--out", "out")


@pytest.mark.parametrize(("lower_is_better", "kept"), [(False, [1, 5, 3, 7]), (True, [0, 2, 3, 7])])
def test_a_design_is_kept_only_if_it_is_better_or_ends_an_outage(lower_is_better, kept):
    result = fs.solve(small(solver__method="zf"))
    status = torch.tensor([0, 0, 0, fs.Status.OUTAGE])
    old = result.replace(objective=torch.tensor([1, 2, 3, torch.nan]), status=status)
    new = result.replace(objective=torch.tensor([0, 5, torch.nan, 7]), status=status[[0, 1, 3, 2]])
    both = refining.with_better_designs(old, torch.arange(4), new, lower_is_better)
    assert both.objective.tolist() == kept and both.ok.all()


def test_a_tail_warns_until_refining_covers_it():
    def messages(folder, **content):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fs.sweep_table(folder, "figure", **({"y": "min_user_rate"} | content))
        return " ".join(str(each.message) for each in caught)

    fs.run(DRAFT.replace({"solver.objective": "max-min"}), "run")
    assert "describes only the mean" in messages("run", quantile=0.2)
    assert not messages("run", quantile=0.5) and not messages("run")
    with pytest.warns(fs.FsimWarning, match="a larger share than worst = 0.05"):
        fs.refine("run", "few")
    assert "drops that were not refined" in messages("few", quantile=0.2)
    assert not any(
        each["not_refined"] for each in fs.refine("run", "all", 1)["refined"]["quantiles"]
    )
    assert not messages("all", quantile=0.2)
    assert "refined by min_user_rate" in messages("all", y="user_rate_0", quantile=0.2)


@pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
def test_the_most_power_is_the_poorest_and_channels_in_memory_keep_their_own_start():
    config = small(solver__work=1, solver__order="BT", system__sinr_target_db=10)
    config = config.replace({"solver.objective": "min-power"})
    channels = fs.draw_channels(config, 6, first=4, seed=9)
    positions = fs.solve(small(solver__work=2, run__drops=10)).positions
    np.savez("start.npz", phases=np.zeros((10, 2, 9)), positions=positions)
    fs.run(config.replace({"solver.init": "start.npz", "run.chunk": 4}), "run", channels=channels)
    fs.refine("run", "out", worst=0.5, by="objective")
    old, new = (fs.load_run(folder)[1] for folder in ("run", "out"))
    assert refined_drops("out") == sorted((4 + old.objective.topk(3).indices).tolist())
    assert (new.objective <= old.objective).all() and (new.objective < old.objective).any()
    torch.testing.assert_close(new.positions, positions[4:])
    assert torch.equal(Store.open("out").channels(range(8, 10)).gains, channels.gains[4:])
    np.savez("start.npz", phases=np.ones((10, 2, 9)), positions=positions)
    with pytest.raises(fs.InputError, match="has changed"):
        fs.refine("run", "other")


def test_a_sweep_is_refined_at_its_points_of_joint(cli):
    grid = (
        "[grid]\nscheme = [{ solver.method = 'joint', solver.work = 1 }, { solver.method = 'zf' }]"
    )
    Path("s.toml").write_text(SMALL + "system.users = 2\n" + grid)
    assert cli("sweep", "s.toml", "--out", "sweep")[0] == 0
    code, _, err = cli("refine", "sweep", "--worst", 0.4, "--out", "out")
    assert code == 0 and "1 points are no search of joint" in err
    old, new = (fs.sweep_table(folder) for folder in ("sweep", "out"))
    assert new["mean"][0] > old["mean"][0] and new["mean"][1] == old["mean"][1]
    assert new["seconds_per_drop"][0] > old["seconds_per_drop"][0]
    summary = json.loads(Path("out", new["folder"][0], "summary.json").read_text())
    assert summary["refined"]["drops"] == 2 and Path("out/figure.pdf").exists()


@pytest.mark.parametrize(
    ("settings", "given", "cause"),
    [
        ({"channel.pilot_patterns": 3}, {}, "would flatter"),
        ({"channel.estimation_nmse": 0.1}, {}, "would flatter"),
        ({"surface.position_error_m": 1e-4}, {}, "would flatter"),
        ({"solver.iterations": 0}, {}, "needs a search"),
        ({}, {"shard": (1, 1)}, "is a shard"),
        ({}, {"init": fs.Design(torch.zeros(1, 2, 9))}, "given its init in Python"),
    ],
)
def test_what_cannot_be_refined_fairly_is_refused(refused, settings, given, cause):
    folder = fs.run(small(solver__work=1, run__drops=1).replace(settings), "run", **given)["folder"]
    assert cause in refused("refine", folder, "--out", "out") and not Path("out").exists()


def test_a_bad_share_or_quantity_is_refused(refused):
    assert "as 0.05 is for 5 %" in refused("refine", "run", "--worst", 5, "--out", "out")
    assert "must be one of objective" in refused("refine", "run", "--by", "outage", "--out", "out")
