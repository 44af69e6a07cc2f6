"""``maximise`` says when a config's pilots and errors play no part in its result."""

import warnings

import pytest
import torch
from truth import small

import torchfsim as fs

PHASES = {"phases": fs.sets.Phases(2, 9)}
POSITIONS = fs.nn.Stack(small()).positions.detach().double()[None]
CHANNELS = fs.draw_channels(small(), 1)


def through(way, config):
    """Return a function and its variables, which ``config`` reaches only in that way."""
    stack, precoder = fs.nn.Stack(config).double(), torch.eye(2)[None]
    fields = {
        "Layout": lambda phases, atoms: phases.cos() + atoms[..., 0],
        "effective_channel": lambda phases: fs.effective_channel(
            config, CHANNELS, POSITIONS, phases
        ),
        "transfer": lambda phases: fs.transfer(config, POSITIONS, phases),
        "sum_rate": lambda phases: fs.sum_rate(config, CHANNELS, POSITIONS, phases, precoder),
        "Stack": lambda phases: stack((1j * phases).exp()),
    }

    def function(**values):
        return fields[way](**values).abs().reshape(len(values["phases"]), -1).sum(1)

    return function, PHASES | ({"atoms": fs.sets.Layout(config)} if way == "Layout" else {})


@pytest.mark.parametrize(
    ("way", "setting", "value"),
    [
        ("Layout", "surface.position_error_m", 1e-4),
        ("effective_channel", "channel.pilot_patterns", 2),
        ("transfer", "surface.phase_error_deg", 10),
        ("sum_rate", "channel.estimation_nmse", 0.1),
        ("Stack", "system.precoder_csi", "measured"),
    ],
)
def test_it_warns_however_the_config_reaches_the_function(way, setting, value):
    with pytest.warns(fs.FsimWarning, match=f"maximise ignores {setting}"):
        fs.maximise(*through(way, small().replace({setting: value})), work=1)
    with warnings.catch_warnings(action="error", category=fs.FsimWarning):
        fs.maximise(*through(way, small()), work=1)


@pytest.mark.parametrize("setting", ["solver.method", "solver.init"])
def test_within_a_run_it_warns_only_of_what_the_run_does_not_apply(fresh_registry, setting):
    def design(config, channels, start=None):
        noisier = config.replace({"surface.position_error_m": 1e-4})
        return fs.Design(fs.maximise(*through("transfer", noisier), work=1).values["phases"])

    register = fs.register_method if setting == "solver.method" else fs.register_start
    register("own", design)
    config = small(surface__phase_error_deg=10, channel__pilot_patterns=2, solver__method="mmse")
    with pytest.warns(fs.FsimWarning, match="maximise ignores surface.position_error_m, so"):
        fs.solve(config.replace({setting: "own"}))
