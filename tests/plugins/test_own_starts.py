"""Users' own starting points."""

from pathlib import Path

import numpy as np
import pytest
import torch
from truth import SMALL_FLAGS, small

import torchfsim as fs
from torchfsim.runs.execution import sizing

pytestmark = [
    pytest.mark.filterwarnings("ignore:the model is not passive"),
    pytest.mark.usefixtures("fresh_registry"),
]


def guess():
    """A closure, so that it travels to other processes by value. Every drop gets its own phases."""

    def start(config, channels):
        assert channels.finite().all()
        turn = config.options.turn * channels.gains[:, 0, :9].angle()
        return fs.Design(torch.stack([turn, -turn], 1))

    return start


@pytest.fixture(autouse=True)
def registered(fresh_registry):
    fs.register_start("My_Guess", guess(), options={"turn": 1.0})


@pytest.mark.parametrize(
    "settings",
    [
        {"solver__method": "zf"},
        {"solver__method": "still"},
        {"solver__method": "joint", "solver__effort": "quick"},
        {"solver__method": "pso", "solver__iterations": 1},
    ],
    ids=str,
)
def test_any_method_does_with_a_start_what_it_does_with_the_same_designs_in_a_file(settings):
    fs.register_method("still", lambda config, channels, start: start)
    config = small(solver__init="my_guess", options__turn=2, run__chunk=2, **settings)
    np.savez("same.npz", phases=guess()(config, fs.draw_channels(config)).phases)
    theirs = fs.solve(config.replace({"solver.init": "same.npz"}))
    torch.testing.assert_close(fs.solve(config).phases, theirs.phases)


def test_a_start_sees_the_estimate_and_no_bad_drop():
    config = small(solver__init="my-guess", solver__method="zf")
    channels = fs.draw_channels(config)
    channels.gains[0] = torch.nan
    with pytest.warns(fs.FsimWarning):
        exact, noisy = (
            fs.solve(config.replace({"channel.estimation_nmse": x}), channels) for x in (0, 0.1)
        )
    assert exact.ok.tolist() == [False, True, True, True]
    assert not torch.allclose(exact.phases[1:], noisy.phases[1:], atol=0.01)


def test_a_shared_design_begins_at_the_start():
    asked = []
    fs.register_start(
        "noted",
        lambda config, channels: asked.append(len(channels)) or fs.Design(torch.zeros(1, 2, 9)),
    )
    settings = {"solver__shared": "P", "solver__order": "PB", "solver__effort": "quick"}
    result = fs.solve(small(solver__init="noted", solver__method="zf", **settings))
    assert asked == [1, 4] and result.ok.all()


def test_a_starts_precoder_is_in_root_watts_whatever_the_budget():
    def frugal(config, channels):
        return fs.Design(torch.zeros(1, 2, 9), precoder=0.1 * torch.eye(2)[None])

    fs.register_start("frugal", frugal)
    fs.register_method("still", lambda config, channels, start: start)
    fs.register_objective("spent", lambda link: link.power, of="link", minimise=True)
    names = {"solver__init": "frugal", "solver__method": "still", "solver__objective": "spent"}
    assert fs.solve(small(system__power_dbm=40, **names)).objective.tolist() == pytest.approx(
        [0.02] * 4
    )


def test_a_run_from_a_file_goes_to_helpers_resumes_and_opens_without_the_start(
    cli, monkeypatch, fresh_registry
):
    monkeypatch.setattr(sizing, "process_count", lambda *_: 2)
    Path("a.toml").write_text("solver = { method = 'zf', init = 'my-guess' }")
    command = "solve", "a.toml", *SMALL_FLAGS, "--drops", 6, "--chunk", 2, "--out", "run"
    assert cli(*command)[0] == 0
    Path("run/chunks/000000002.npz").unlink()
    assert cli("solve", "run/config.toml", "--out", "run")[0] == 0
    assert "did you mean 'my-guess'" in cli(*command, "--solver.init", "my-gess")[2]
    fresh_registry()
    config, result = fs.load_run("run")
    phases = guess()(config, fs.draw_channels(config)).phases
    torch.testing.assert_close(result.phases, phases.remainder(2 * torch.pi))
    assert cli("export", "run", "a.npz")[0] == 0


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        (torch.zeros(4, 2, 9), "must return a torchfsim.Design"),
        (fs.Design(torch.zeros(4, 9)), "must be real .4, 2, 9."),
        (fs.Design(None), "must return phases"),
    ],
)
def test_a_faulty_start_is_named(design, cause):
    fs.register_start("faulty", lambda config, channels: design)
    with pytest.raises(fs.InputError, match=f"the start 'faulty'.* {cause}"):
        fs.solve(small(solver__init="faulty", solver__method="zf"))


@pytest.mark.parametrize("name", ["random", "learned", "search"])
def test_our_names_are_not_free(name):
    with pytest.raises(fs.InputError, match="choose another name"):
        fs.register_start(name, print)
