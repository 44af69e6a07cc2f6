"""Users' own methods and objectives."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import SMALL_FLAGS, small

import torchfsim as fs
from torchfsim import Status
from torchfsim.plugins import registry
from torchfsim.runs.execution import sizing

pytestmark = [
    pytest.mark.filterwarnings("ignore:the model is not passive"),
    pytest.mark.usefixtures("fresh_registry"),
]


def zero_forcing():
    """A closure, which travels to other processes by value, as a script's function does."""

    def method(config, channels, start):
        channel = fs.effective_channel(config, channels, start.positions, start.phases)
        beams = torch.linalg.inv(channel)
        share = (config.system.power_w / config.system.users) ** 0.5
        return start.replace(precoder=share * beams / beams.norm(dim=1, keepdim=True))

    return method


def test_a_method_is_scored_like_ours_on_the_truth_and_sees_only_the_estimate():
    fs.register_method("My_ZF", zero_forcing())
    settings = {
        "channel__estimation_nmse": 0.01,
        "surface__insertion_loss_db": 1,
        "system__power_dbm": 10,
    }
    mine, ours = (fs.solve(small(solver__method=name, **settings)) for name in ("my-zf", "zf"))
    torch.testing.assert_close(mine.sum_rate, ours.sum_rate)
    assert (mine.sum_rate != mine.estimated_sum_rate).all()


def test_a_broken_constraint_fails_its_drop_and_a_bad_channel_reaches_no_method():
    def careless(config, channels, start):
        design = zero_forcing()(config, channels, start)  # it would raise on a silent drop
        design.precoder[0] *= 1.1
        design.positions[1, 0, 0] = design.positions[1, 0, 1]
        return fs.Design(design.phases - 20, design.positions, design.precoder.numpy())

    fs.register_method("careless", careless)
    channels = fs.draw_channels(small())
    channels.gains[2] = torch.nan
    with pytest.warns(fs.FsimWarning) as caught:
        result = fs.solve(small(solver__method="careless"), channels)
    assert "x spacing, transmit power" in str(caught[-1].message)
    assert result.status.tolist() == [6, 6, Status.FAILED_CHANNEL, Status.CONVERGED]
    assert result.sum_rate.isnan().tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (
            lambda config, channels, start: start.phases,
            "must return a torchfsim.Design, not Tensor",
        ),
        (lambda config, channels, start: fs.Design(start.phases[:, 0]), "must be real .4, 2, 9."),
        (lambda config, channels, start: 1 / 0, r"test_plugins.py:\d+ with ZeroDivisionError"),
    ],
)
def test_a_faulty_method_is_named(method, cause):
    fs.register_method("faulty", method)
    with pytest.raises((fs.InputError, fs.RunError), match=cause):
        fs.solve(small(solver__method="faulty"))


def test_a_method_that_reports_gets_a_history_and_curves_though_its_chunks_differ_in_length(cli):
    def louder(config, channels, start, report):
        for step in range(1, 3 + channels.first):
            design = start.replace(precoder=start.precoder * step / 8)
            report(design, share=step / 8, each=channels.indices())
        return design

    fs.register_method("louder", louder)
    config = small(solver__method="louder", run__chunk=2)
    fs.run(config, "run")
    result, channels = fs.load_run("run")[1], fs.draw_channels(config)
    start = fs.solve(config.replace({"solver.method": "mmse"}))
    rates = {
        step: fs.sum_rate(
            config, channels, start.positions, start.phases, start.precoder * step / 8
        )
        for step in (1, 2, 3, 4, 8)
    }
    for drop, steps in ((0, [8, 1, 2, 2, 2, 2]), (3, [8, 1, 2, 3, 4, 4])):
        assert result.history[drop].tolist() == pytest.approx(
            [rates[n][drop].item() for n in steps]
        )
    torch.testing.assert_close(fs.solve(config).history, result.history)
    assert result.iterations.tolist() == [3, 3, 5, 5]

    board = EventAccumulator("run/tensorboard").Reload()
    means = [event.value for event in board.Scalars("sum_rate/mean")]
    assert means == pytest.approx(result.history.mean(0).tolist())
    means = [event.value for event in board.Scalars("first_chunk/sum_rate/mean")[1:]]
    assert means == pytest.approx(result.history[:2, :4].mean(0).tolist())
    shares = board.Scalars("first_chunk_details/method/share")
    assert [event.value for event in shares] == [1 / 8, 2 / 8]
    assert board.Scalars("first_chunk_details/method/each")[0].value == 0.5


def test_a_methods_own_further_parameters_get_no_report():
    def method(config, channels, start, share=0.5, report=False, *more, **others):
        assert (report, more, others) == (False, (), {})
        return start.replace(precoder=share * start.precoder)

    fs.register_method("old", method)
    assert fs.solve(small(solver__method="old")).history.shape == (4, 2)


@pytest.mark.parametrize("name", ["joint", "=cmd()", "os:system"])
def test_names_that_are_ours_or_unsafe_are_refused(name):
    with pytest.raises(fs.InputError):
        fs.register_method(name, print)


@pytest.mark.parametrize("where", ["helpers", "dask", "here alone"])
def test_a_method_runs_in_chunks_on_workers_resumes_and_opens_without_its_code(
    cli, monkeypatch, where
):
    method, lock = zero_forcing(), threading.Lock()
    fs.register_method(
        "mine", method if where != "here alone" else lambda *given: lock and method(*given)
    )
    monkeypatch.setattr(sizing, "process_count", lambda *_: 2)
    config = small(solver__method="mine", run__drops=6, run__chunk=2)
    fs.run(config, "run", workers=1 if where == "dask" else None)
    Path("run/chunks/000000002.npz").unlink()
    fs.run(config, "run")
    registry._PLUGINS.clear()
    torch.testing.assert_close(
        fs.load_run("run")[1].sum_rate, fs.solve(config.replace({"solver.method": "zf"})).sum_rate
    )
    registry._STORED.clear()
    assert cli("export", "run", "a.npz")[0] == cli("evaluate", "run/config.toml", "a.npz")[0] == 0
    assert "mine is not registered here" in cli("solve", "run/config.toml", "--out", "again")[2]


@pytest.mark.full_preparation
@pytest.mark.slow
def test_an_objective_of_the_rates_is_optimised_as_our_own_is_and_its_run_opens_alone(cli):
    fs.register_objective("delay", lambda rates: -rates.log().mean(1), unit="=log s", minimise=True)
    settings = {"system__power_dbm": -10, "run__drops": 12, "solver__effort": "thorough"}
    fs.run(small(solver__objective="delay", **settings), "run")
    fair = fs.solve(small(solver__objective="proportional-fair", **settings)).objective
    registry._PLUGINS.clear()
    result = fs.load_run("run")[1]
    assert (-result.objective).exp().mean() == pytest.approx(fair.mean().item(), rel=0.01)
    assert (result.history.diff() <= 0).all() and cli("plot", "run")[0] == 0


@pytest.mark.parametrize("settings", [{}, {"surface__phase_bits": 4}], ids=str)
def test_an_objective_of_the_channel_is_met_in_the_channels_own_tiny_units(settings):
    target = 2e-5 * torch.fft.fft(torch.eye(2, dtype=torch.complex128))
    fs.register_objective(
        "dft", lambda h: (h - target).abs().square().sum((1, 2)), of="channel", minimise=True
    )
    config = small(solver__objective="dft", surface__columns=4, surface__rows=4, **settings)
    result = fs.solve(config)
    channel = fs.effective_channel(
        config, fs.draw_channels(config), result.positions, result.phases
    )
    errors = (channel - target).abs().square().sum((1, 2))
    torch.testing.assert_close(result.objective, errors, rtol=1e-4, atol=1e-20)
    assert errors.max() < 4e-3 * target.abs().square().sum()


@pytest.mark.parametrize(
    ("function", "cause"),
    [(lambda r: r.sum(), "a value for each"), (lambda r: r.detach().sum(1), "has no gradient")],
)
def test_a_faulty_objective_is_named(function, cause):
    fs.register_objective("faulty", function)
    with pytest.raises(fs.InputError, match=cause):
        fs.solve(small(solver__objective="faulty", solver__start="home"))


@pytest.mark.slow
def test_entry_points_load_when_solving_whatever_the_settings_and_never_when_opening():
    Path("site/theirs-1.dist-info").mkdir(parents=True)
    Path("site/theirs-1.dist-info/METADATA").write_text("Name: theirs\nVersion: 1\n")
    Path("site/theirs-1.dist-info/entry_points.txt").write_text(
        "[torchfsim.methods]\nstill = theirs:still\ngone = missing:x\n"
        "[torchfsim.objectives]\nworst = theirs\n"
        "[torchfsim.starts]\nflat = theirs:flat\n[torchfsim.channel_models]\none-ray = theirs\n"
    )
    Path("site/theirs.py").write_text(
        "import torchfsim as fs\nprint('imported')\n"
        "def still(config, channels, start): return start\n"
        "fs.register_objective('worst', lambda rates: rates.amin(1), unit='bit/s/Hz')\n"
        "def flat(config, channels): return fs.Design([[[0.5] * 9] * 2])\n"
        "def ray(c, drops): return fs.Channels([[0, 1, 0]], [[c.options.gain], [1e-5j]])\n"
        "fs.register_channel_model('one-ray', ray, options={'gain': 1e-5})\n"
    )

    def command(*words):
        words, env = [sys.executable, "-m", "torchfsim", *map(str, words)], {"PYTHONPATH": "site"}
        return subprocess.run(
            words, capture_output=True, text=True, env=os.environ | env, check=True
        )

    flags = ["--solver.method", "still", "--solver.objective", "worst", "--drops", 2]
    flags += ["--solver.init", "flat", "--channel.model", "one-ray", "--options.gain", 2e-5]
    done = command("solve", *SMALL_FLAGS, *flags, "--out", "run")
    assert "imported" in done.stdout and "'gone' could not be loaded" in done.stderr
    assert "imported" not in command("export", "run", "out.npz").stdout
    arrays = np.load("out.npz")
    np.testing.assert_allclose(arrays["objective"], arrays["user_rates"].min(1))
    assert (arrays["phases"] == 0.5).all() and (arrays["gains"][:, 0] == 2e-5).all()


@pytest.mark.parametrize("of", ["rates", "link"])
def test_a_candidate_with_a_user_switched_off_does_not_win_by_dividing_by_zero(fresh_registry, of):
    def delay(given):
        return (1 / (given.rates if of == "link" else given)).sum(1)

    fs.register_objective("delay", delay, of=of, minimise=True)
    result = fs.solve(small(solver__objective="delay", solver__work=4))
    assert (result.objective < 0.8 * result.history[:, 0]).all()
