import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import SMALL_FLAGS, small

import torchfsim as fs
from torchfsim.files.formats import checkpoints
from torchfsim.model.stack import StackMatrices
from torchfsim.plugins.registry import MOBILITIES
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.setup import layouts
from torchfsim.solvers.starts.network import Network, Refocusing
from train.__main__ import main
from train.built_in import train
from train.losses import gram_error
from train.settings import BuiltInTraining

STORED = Path(__file__).parents[1] / "stored"
LEARNED = fs.Config(
    solver={"method": "joint", "init": "learned", "iterations": 0}, run={"drops": 64, "seed": 21}
)
TINY = {
    "steps": 150,
    "batch": 32,
    "width": 32,
    "depth": 1,
    "validate_every": 50,
    "validation_drops": 64,
    "learning_rate": 5e-3,
}


def start_rate(init, **settings):
    return fs.solve(
        small(solver__init=init, solver__iterations=0, run__drops=128, run__seed=9, **settings)
    ).sum_rate.mean()


def test_the_shipped_network_starts_near_the_optimum():
    assert checkpoints.SHIPPED.stat().st_size < 5e6
    record = checkpoints.read_checkpoint(checkpoints.SHIPPED)[1]
    assert record["command"].startswith("torchfsim train") and "run.seed" in record["settings"]
    assert fs.solve(LEARNED).sum_rate.mean() > 67


@pytest.mark.filterwarnings("error::torchfsim.FsimWarning")
@pytest.mark.parametrize("users", [1, 2, 3])
def test_it_serves_fewer_users_without_a_warning(users):
    config = LEARNED.replace({"system.users": users, "run.drops": 16})
    climbed = fs.solve(config.replace({"solver.iterations": 40})).sum_rate.mean()
    assert fs.solve(config).sum_rate.mean() > 0.93 * climbed


def test_the_start_ignores_the_order_and_the_common_phases_of_the_users():
    channels = fs.draw_channels(LEARNED)
    turns = torch.exp(1j * torch.from_numpy(np.random.default_rng(0).uniform(0, 6, (64, 4, 1))))
    plain, shuffled = (
        fs.solve(LEARNED, c)
        for c in (channels, channels.replace(gains=(channels.gains * turns)[:, [2, 0, 3, 1]]))
    )
    assert (torch.exp(1j * plain.phases) - torch.exp(1j * shuffled.phases)).abs().max() < 1e-2
    torch.testing.assert_close(
        plain.user_rates[:, [2, 0, 3, 1]], shuffled.user_rates, atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("mobility", [name for name in MOBILITIES if name != "whole"])
def test_its_positions_are_feasible_for_any_mobility_with_a_warning(mobility):
    config = LEARNED.replace({"surface.mobility": mobility, "run.drops": 2})
    with pytest.warns(fs.FsimWarning, match="outside its training range: surface.mobility"):
        positions = fs.solve(config).positions
    torch.testing.assert_close(fs.project(config, positions), positions, atol=1e-12, rtol=0)


def test_checkpoints_that_do_not_fit_are_refused(refused, monkeypatch):
    assert "surface.layers is 3 there and 2 here" in refused(
        "solve", "--solver.init", "learned", "--surface.layers", 2
    )
    assert "system.users is 4 there" in refused(
        "solve", "--solver.init", "learned", "--system.users", 5
    )
    Path("cut.safetensors").write_bytes(checkpoints.SHIPPED.read_bytes()[:100_000])
    safetensors.torch.save_file({"weight": torch.ones(1)}, "foreign.safetensors")
    for name in ("cut", "foreign"):
        assert "not a whole torchfsim checkpoint" in refused(
            "solve", "--solver.init", f"{name}.safetensors"
        )
    monkeypatch.setattr(checkpoints, "FORMAT_VERSION", 0)
    assert "upgrade torchfsim" in refused("solve", "--solver.init", "learned")


@pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
def test_the_command_in_a_refusal_trains_a_network_that_fits(refused, cli):
    places = ["--channel.user_positions_m", "0,90,-10; 30,80,-10"]
    line = refused("solve", "--solver.init", "learned", *SMALL_FLAGS, *places)
    words = shlex.split(line.partition("Train one with: torchfsim")[2])
    assert cli(*words, "--train.steps", 2, "--train.width", 8)[0] == 0
    Path("both.toml").write_text("[solver]\nmethod = 'zf'\n[train]\nsteps = 2\n")
    init = ["--solver.init", "runs/train/best.safetensors"]
    code, _, err = cli("solve", "both.toml", *init, *SMALL_FLAGS, *places, "--drops", 2)
    assert code == 0 and "warning" not in err


def test_training_begins_on_the_searched_layout(tmp_path):
    far = {"surface__feed_gap_m": 0.1}
    train(small(**far), BuiltInTraining(**TINY | {"steps": 1}), tmp_path)
    layout = checkpoints.read_checkpoint(tmp_path / "best.safetensors")[0].layout
    searched = layouts.search_layouts(small(**far), "PBT")
    nearest = (searched.points - layout).abs().amax((1, 2, 3)).min()
    assert nearest < 0.01


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_still_gives_its_rates(version):
    assert start_rate(STORED / f"checkpoint-{version}.safetensors") == pytest.approx(
        float((STORED / f"checkpoint-{version}.txt").read_text()), abs=1e-3
    )


def test_a_training_of_release_0_2_goes_on_with_its_own_network(tmp_path):
    folder = shutil.copytree(STORED / "unfinished-training-1", tmp_path / "old")
    before = checkpoints.read_checkpoint(folder / "last.safetensors")[1]
    record = train(small(), BuiltInTraining(**TINY | {"steps": 100, "width": 8}), folder)
    assert (before["step"], record["step"]) == (50, 100)
    assert record["validation_rate"] > before["validation_rate"]
    assert checkpoints.read_checkpoint(folder / "best.safetensors")[0].rounds == 0


@pytest.mark.parametrize("settings", [{}, {"surface__min_amplitude": 0.3}], ids=str)
def test_a_round_turns_each_atom_of_the_last_layer_uphill(settings):
    config = small(**settings)
    problem = Problem.of(config, fs.draw_channels(config, 8))
    stack, amplitudes = (
        problem.stack(Network(config, 0, 0).layout.detach().double()),
        torch.ones(8, 2),
    )
    phases = (6 * problem.uniform("test", 2, config.surface.atoms)).requires_grad_()
    heard = stack.channel(phases) / 2**0.5
    errors = torch.linalg.inv(torch.eye(2) + heard @ heard.mH).diagonal(dim1=1, dim2=2).real
    (gradient,) = torch.autograd.grad(-errors.log().sum(), phases)
    turn = Refocusing(1).double()(stack, phases, amplitudes.double()) - phases
    assert (turn[:, 0] == 0).all() and (turn[:, 1] * gradient[:, 1] > 0).all()


def test_refocusing_focuses_on_one_user_in_phase_with_its_direct_link():
    parts = np.random.default_rng(0).normal(size=(3, 4, 9, 2)).view(complex)
    rows, feed, direct = torch.from_numpy(parts)
    stack = StackMatrices(feed, torch.zeros(1, 0, 9, 9), rows.mT, 3 * direct[:, :1])
    phases = Refocusing(300).double()(
        stack, torch.zeros(4, 1, 9).double(), torch.ones(4, 1).double()
    )
    best = (rows * feed).abs().sum(1) + 3 * direct[:, 0].abs()
    torch.testing.assert_close(stack.channel(phases).abs()[:, 0], best, rtol=1e-3, atol=0)


@pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
def test_a_silent_or_broken_drop_changes_no_other_start():
    config = small(solver__init=STORED / "checkpoint-2.safetensors", solver__iterations=0)
    channels = fs.draw_channels(config, 4)
    spoilt = channels.gains * torch.tensor([0, torch.nan, 1, 1])[:, None, None]
    plain, result = (fs.solve(config, c) for c in (channels, channels.replace(gains=spoilt)))
    assert result.sum_rate[0] == 0 and result.phases[0].isfinite().all()
    assert result.status[1] == fs.Status.FAILED_CHANNEL
    torch.testing.assert_close(result.sum_rate[2:], plain.sum_rate[2:])


def test_a_tiny_model_beats_the_random_start_on_unseen_drops(capsys):
    flags = [word for key, value in TINY.items() for word in (f"--train.{key}", value)]
    assert main([str(word) for word in [*SMALL_FLAGS, *flags, "--out", "model"]]) == 0
    assert start_rate("model/best.safetensors") > start_rate("random") + 4
    curve = [
        event.value
        for event in EventAccumulator("model/tensorboard").Reload().Scalars("validation/sum_rate")
    ]
    assert checkpoints.read_checkpoint("model/best.safetensors")[1][
        "validation_rate"
    ] == pytest.approx(max(curve))
    assert main([*map(str, SMALL_FLAGS), "--out", "model"]) == 2
    assert "holds another training" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {"unrolled_steps": 2}),
        ({}, {"width": 0}),
        ({"system__users": 3, "surface__layers": 1}, {}),
        ({"system__precoding": "per-antenna", "surface__mobility": "ports"}, {}),
        ({"channel__link": "far", "surface__mobility": "flexible"}, {}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the model is not passive")
@pytest.mark.slow
def test_training_helps_in_other_scenarios(tmp_path, settings, options):
    train(small(**settings), BuiltInTraining(**TINY | options), tmp_path)
    assert start_rate(tmp_path / "best.safetensors", **settings) > 1.05 * start_rate(
        "random", **settings
    )


def test_interrupted_training_resumes_to_the_same_weights(tmp_path):
    def interrupt(step, _):
        if step == 70:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(small(), BuiltInTraining(**TINY), tmp_path / "broken", progress=interrupt)
    steps = []
    train(
        small(),
        BuiltInTraining(**TINY),
        tmp_path / "broken",
        progress=lambda step, _: steps.append(step),
    )
    train(small(), BuiltInTraining(**TINY), tmp_path / "whole")
    broken, whole = (
        safetensors.torch.load_file(tmp_path / name / "last.safetensors")
        for name in ("broken", "whole")
    )
    assert steps[0] == 51 and all(torch.equal(broken[name], whole[name]) for name in whole)


def test_regression_on_a_stored_run_alone_beats_the_random_start(tmp_path):
    fs.run(small(run__drops=300, solver__effort="quick"), "run")
    batch = next(iter(torch.utils.data.DataLoader(fs.RunDataset("run"), batch_size=8)))
    channels = fs.Channels(batch["directions"], batch["gains"])
    torch.testing.assert_close(
        fs.sum_rate(small(), channels, batch["positions"], batch["phases"], batch["precoder"]),
        batch["sum_rate"],
    )
    train(small(), BuiltInTraining(**TINY, runs="run", regression=1.0), tmp_path / "model")
    assert start_rate("model/best.safetensors") > start_rate("random") + 3


def test_the_regression_target_ignores_what_leaves_the_rate_alone():
    channel = torch.randn(
        3, 2, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)
    )
    unitary = torch.linalg.qr(channel.mT @ channel.conj() + torch.eye(4))[0]
    assert (
        gram_error(channel @ unitary, channel).max() < 1e-12
        and gram_error(2 * channel, channel).min() > 1
    )


def test_a_checkpoint_in_solver_init_is_fine_tuned(cli, refused):
    stored = STORED / "checkpoint-2.safetensors"
    flags = ["train", *SMALL_FLAGS, "--system.power_dbm", 0, "--train.validation_drops", 8]
    code, out, err = cli(*flags, "--solver.init", stored, "--train.steps", 0, "--out", "tuned")
    assert code == 0 and "fine-tuning" in out and "warning" not in err
    before, after = (checkpoints.read_checkpoint(x)[0] for x in (stored, "tuned/best.safetensors"))
    assert torch.equal(before.common, after.common) and after.config.system.power_dbm == 0
    other = "--solver.init", stored, "--train.width", 5
    assert "cannot be fine-tuned here: width" in refused(*flags, *other, "--out", "other")
    assert "no such file" in refused(*flags, "--solver.init", "gone.safetensors", "--out", "gone")


def test_a_stored_run_with_pilots_trains_and_scoring_on_its_drops_warns(cli):
    config = small(channel__pilot_patterns=4, solver__method="mmse", run__drops=10)
    fs.run(config, "run")
    flags = ["--train.steps", 2, "--train.batch", 4, "--train.width", 4, "--train.runs", "run"]
    assert cli("train", "run/config.toml", *flags, "--out", "model")[0] == 0
    for seed, warns in ((0, True), (1, False)):
        init = "--solver.init", "model/best.safetensors", "--seed", seed
        assert ("trained or validated on" in cli("solve", "run/config.toml", *init)[2]) == warns
