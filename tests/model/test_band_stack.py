"""Drops that share a layout's hops, against the plain loop over each drop's own elements."""

import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.model.band_stack import in_blocks
from torchfsim.model.building import system_for
from torchfsim.model.mobility.layouts import start_layout
from torchfsim.records import take


@pytest.mark.parametrize("layouts", [1, 2, 7])
def test_every_drop_has_a_place_in_a_block_of_its_layout(layouts):
    layout = (layouts * fs.Random(0, torch.arange(50)).uniform("layout", 1)[:, 0] ** 3).long()
    members, places = in_blocks(layout, layouts)
    assert members.flatten()[places].tolist() == list(range(50))
    assert torch.equal(layout[members[places // members.shape[1], 0]], layout)
    assert len(members) <= 50 // members.shape[1] + layouts  # what a GPU sets aside


@pytest.mark.parametrize(("layouts", "indexed"), [(1, False), (2, False), (3, True), (12, False)])
def test_the_channel_and_its_gradient_are_those_of_each_drop_alone(layouts, indexed):
    config = small(system__subcarriers=3, system__bandwidth_mhz=3000, surface__min_amplitude=0.5)
    random = fs.Random(0, torch.arange(12))
    channels = fs.draw_channels(config, 12).replace(direct=1e-6 * random.complex_normal("d", 2, 2))
    points = start_layout(config) + 0.1 * random.uniform("points", 2, 9, 3)[:layouts]
    layout = torch.arange(12) // (12 // layouts)
    if indexed:
        layout = torch.tensor([2, 0, 0, 2, 2, 0, 2, 2, 2, 2, 0, 2])
    phases = (6 * random.uniform("phases", 2, 9)).requires_grad_()
    derivative = random.complex_normal("derivative", 3, 2, 2)
    system = system_for(config)
    truth = system({"points": points[layout], "phases": phases}, channels)
    (gradient,) = torch.autograd.grad((truth * derivative).real.sum(), phases)

    stack = system.stack(points, channels, layout if indexed else None)
    for rows in (torch.arange(12), torch.tensor([7, 1, 1, 10, 4])):
        channel, backward = take(stack, rows).vjp(phases.detach()[rows])
        assert (channel - truth[rows]).norm() < 1e-12 * truth.norm()
        assert (backward(derivative[rows]) - gradient[rows]).norm() < 1e-12 * gradient.norm()
