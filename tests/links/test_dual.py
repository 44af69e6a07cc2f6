"""The dual uplink's derivatives in closed form, against autograd."""

import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.links.base import Link
from torchfsim.links.dual import Dual
from torchfsim.solvers.problem import Problem


@pytest.mark.parametrize(
    "objective",
    [
        {},
        {"solver.objective": "max-min"},
        {"solver.objective": "energy-efficiency", "system.min_rate": 8},
        {"solver.objective": "min-power", "system.min_rate": 2},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("antennas", "streams", "subcarriers"), [(1, 1, 3), (2, 2, 1), (2, 1, 1), (3, 2, 2)]
)
def test_the_derivatives_are_those_of_autograd(objective, antennas, streams, subcarriers):
    system = {"user_antennas": antennas, "streams": streams, "subcarriers": subcarriers}
    config = small(system__antennas=4).replace({"system": system} | objective)
    random = fs.Random(0, torch.arange(5))
    channel = 30 * random.complex_normal("H", subcarriers, 2 * antennas, 4).squeeze(1)
    channels = fs.Channels(direct=channel, weights=random.uniform("weights", 2))
    link = Dual(Problem.of(config, channels).objective)
    parameters = link.initial(torch.ones(5, 2 * streams).double())
    parameters = parameters + random.normal("parameters", parameters.shape[1])
    found = link.derivatives(channel, parameters)
    for value, truth in zip(found, Link.derivatives(link, channel, parameters), strict=True):
        assert (value - truth).norm() <= 1e-9 * truth.norm()
