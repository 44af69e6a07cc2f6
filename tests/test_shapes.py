"""Every public function that takes arrays refuses those of a wrong shape by name."""

import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.sdp import Sdp, solve_sdp

CONFIG = small(solver__method="mmse", system__antennas=3, surface__layers=4, run__drops=5)


@pytest.fixture(scope="module")
def calls():
    """Each function of its arrays, and arrays that are right."""
    channels = fs.draw_channels(CONFIG)
    result = fs.solve(CONFIG, channels)
    stack = {"positions": result.positions, "phases": result.phases}
    link = {"channel": fs.effective_channel(CONFIG, channels, **stack), "precoder": result.precoder}
    ones = torch.ones(5, 3, dtype=torch.float64)
    sdp = {"offsets": ones, "weights": ones, "cost": torch.zeros(5, 1, 4, 4).cdouble()}
    return {
        "effective_channel": (lambda **x: fs.effective_channel(CONFIG, channels, **x), stack),
        "sum_rate": (
            lambda **x: fs.sum_rate(CONFIG, channels, **x),
            stack | {"precoder": result.precoder},
        ),
        "sinr": (lambda **x: fs.sinr(**x, noise_w=1), link),
        "user_rates": (lambda **x: fs.user_rates(**x, noise_w=1), link),
        "tracer_design": (
            lambda **x: fs.tracer_design(CONFIG, channels, result.replace(**x)),
            {"phases": result.phases},
        ),
        "solve_sdp": (
            lambda **x: solve_sdp(
                Sdp(torch.ones(5, 1, 4, 3, 1).cdouble(), **x, constraint="trace")
            ),
            sdp,
        ),
    }


@pytest.mark.parametrize(
    "name", ["effective_channel", "sum_rate", "sinr", "user_rates", "tracer_design", "solve_sdp"]
)
def test_any_axis_that_is_too_long_or_too_short_is_refused(calls, name):
    function, arrays = calls[name]
    function(**arrays)
    for key, value in arrays.items():
        for axis in range(name == "tracer_design", value.dim()):
            longer = torch.cat([value, value.narrow(axis, 0, 1)], axis)
            for wrong in (longer, value.narrow(axis, 0, value.shape[axis] - 1)):
                with pytest.raises(fs.InputError):
                    function(**arrays | {key: wrong})


def test_the_message_names_the_array_and_the_shape_that_it_needs(calls):
    function, arrays = calls["effective_channel"]
    with pytest.raises(fs.InputError, match=r"phases has shape \[5, 3, 9\].*L = 4, N = 9"):
        function(**arrays | {"phases": arrays["phases"][:, :3]})
    with pytest.raises(fs.InputError, match="phases must be real"):
        function(**arrays | {"phases": arrays["phases"] + 0j})
    with pytest.raises(fs.InputError, match="no listeners"):
        function(**arrays, listeners=True)
    with pytest.raises(fs.InputError, match=r"positions has shape \[5, 4, 9, 2\]"):
        fs.project(CONFIG, arrays["positions"][..., :2])
    with pytest.raises(fs.InputError, match="indices"):
        fs.Random(0, 5)
    with pytest.raises(fs.InputError, match="F = 3"):
        fs.user_rates(**calls["sinr"][1], noise_w=1, subcarriers=3)


def test_one_design_serves_all_drops_and_numpy_arrays_are_taken(calls):
    function, arrays = calls["sum_rate"]
    first = function(**{name: value[:1].numpy() for name, value in arrays.items()})
    assert first.shape == (5,) and first[0].item() == pytest.approx(function(**arrays)[0].item())
