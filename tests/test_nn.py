"""``nn.Stack``, against the model as it is stated."""

import copy
import math

import pytest
import torch
from safetensors.torch import load_file, save_file
from truth import small

import torchfsim as fs


def kernel(config, to, source):
    wavelength, offsets = config.system.wavelength_m, to[:, None] - source
    distance = offsets.norm(dim=-1)
    size = config.surface.atom_area_wavelengths2 * wavelength**2 * offsets[..., 1] / distance**2
    return (
        size
        * (1 / (2 * math.pi * distance) - 1j / wavelength)
        * (2j * math.pi * distance / wavelength).exp()
    )


def stated(config, positions, phases, field):
    field = field * (1j * phases[0]).exp()
    for layer in range(1, len(phases)):
        field = field @ kernel(config, positions[layer], positions[layer - 1]).T
        field = field * (1j * phases[layer]).exp()
    return field * config.surface.transmission


@pytest.mark.parametrize("compile_setting", ["auto", "never"])
def test_the_stack_and_its_gradients_are_those_of_the_stated_model(compile_setting):
    config = small(surface__insertion_loss_db=1, run__compile=compile_setting)
    stack = fs.nn.Stack(config).double()
    stack.project()
    field = fs.Random(0, torch.arange(2)).complex_normal("field", 5, 9)
    points = torch.tensor([[0.0, 0.3, 0.0], [0.1, 0.2, -0.05]]).double()
    directions = points / points.norm(dim=1, keepdim=True)
    leaving, last = stated(config, stack.positions, stack.phases, field), stack.positions[-1]
    lateral = last * torch.tensor([1, 0, 1])
    waves = (-2j * math.pi / config.system.wavelength_m * (lateral @ directions.T)).exp()
    for where, truth in (
        ({}, leaving),
        ({"points": points}, leaving @ kernel(config, points, last).T),
        ({"directions": directions}, leaving @ waves),
    ):
        found = stack(field, **where)
        torch.testing.assert_close(found, truth, rtol=1e-5, atol=1e-9)
        ours, theirs = (
            torch.autograd.grad(x.real.sum(), [*stack.parameters()], retain_graph=True)
            for x in (found, truth)
        )
        torch.testing.assert_close(ours[0], theirs[0], rtol=1e-5, atol=1e-9)
        torch.testing.assert_close(ours[1], theirs[1] * stack.movable, rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(
        stack().T, fs.transfer(config, stack.positions[None], stack.phases[None])[0]
    )


def test_it_trains_from_home_within_its_set_and_its_state_is_saved():
    config = small(surface__mobility="horizontal", surface__phase_bits=2)
    stack, focus = fs.nn.Stack(config), torch.tensor([[0.0, 1.0, 0.0]])
    home, before = stack.positions.detach().clone(), stack(directions=focus)[0].abs()
    assert float(home[0, 1, 0] - home[0, 0, 0]) == pytest.approx(config.surface.width_m / 3)
    adam = torch.optim.Adam(
        [{"params": stack.phases, "lr": 0.1}, {"params": stack.positions, "lr": 5e-4}]
    )
    for _ in range(60):
        adam.zero_grad()
        (-stack(directions=focus)[0].abs().log()).backward()
        adam.step()
        stack.project()
    assert stack(directions=focus)[0].abs() > 1.5 * before
    assert torch.equal(stack.positions[..., 1:], home[..., 1:]) and not torch.equal(
        stack.positions, home
    )
    torch.testing.assert_close(fs.project(config, stack.positions.detach()), stack.positions)

    other, rounded = fs.nn.Stack(config.replace({"run.seed": 1})), copy.deepcopy(stack)
    other.load_state_dict(stack.state_dict())
    rounded.bits, rounded.phases.data = 0, (stack.phases.data / (math.pi / 2)).round() * math.pi / 2
    assert torch.equal(other(), stack())
    torch.testing.assert_close(rounded(), stack())


def test_bad_input_is_refused():
    stack, far = fs.nn.Stack(small()), small(channel__link="far")
    for call, message in (
        (lambda: stack(torch.ones(3, 8)), "N = 9"),
        (lambda: stack(points=torch.zeros(1, 3)), "behind the last layer"),
        (lambda: stack(directions=torch.ones(1, 3)), "unit vectors"),
        (lambda: stack(points=torch.ones(1, 3), directions=torch.ones(1, 3)), "not both"),
        (lambda: fs.nn.Stack(far)(), "give the incident field"),
        (lambda: fs.nn.Stack(small(surface__atom="dipole")), "use transfer"),
    ):
        with pytest.raises(fs.InputError, match=message):
            call()


@pytest.mark.parametrize(("configured", "trained"), [(0, 2), (2, 0), (1, 3)])
def test_the_bits_are_saved_also_within_a_network(configured, trained):
    config = small(surface__phase_bits=configured)
    saved, loaded = (torch.nn.Sequential(fs.nn.Stack(config)) for _ in range(2))
    saved[0].bits = trained
    save_file(saved.state_dict(), "network.safetensors")
    state = load_file("network.safetensors")
    loaded.load_state_dict(state)
    assert loaded[0].bits == trained and torch.equal(loaded(torch.ones(9)), saved(torch.ones(9)))

    of_release = {name: state[name] for name in ("0.phases", "0.positions")}
    loaded.load_state_dict(of_release)
    assert loaded[0].bits == trained and len(of_release) == 2


@pytest.mark.parametrize("start", ["gathered", "home"])
@pytest.mark.parametrize("travel_m", [0, 1e-3])
def test_travel_counts_from_where_the_solvers_start(start, travel_m):
    config = small(surface__max_travel_m=travel_m, solver__start=start, solver__method="mmse")
    rest = fs.solve(config).rest_positions[0]
    stack = fs.nn.Stack(config).double()
    torch.testing.assert_close(stack.positions.detach(), rest, atol=1e-7, rtol=0)
    stack.positions.data[..., 0] += 0.01
    stack.project()
    assert (stack.positions - rest).abs().max().item() == pytest.approx(travel_m, abs=1e-7)


@pytest.mark.parametrize("compile_setting", ["auto", "never"])
@pytest.mark.parametrize("distance_m", [1, 100, 1e4])
def test_single_precision_holds_at_far_points(distance_m, compile_setting):
    config = small(run__compile=compile_setting)
    stack = fs.nn.Stack(config)
    points = distance_m * torch.tensor([[0.1, 1.0, 0.2], [-0.7, 0.6, 0.1]])
    positions = stack.positions.double()
    leaving = stated(config, positions, stack.phases.double(), torch.ones(9))
    truth = leaving @ kernel(config, points.double(), positions[-1]).T
    found = stack(torch.ones(9), points=points)
    assert found.dtype == torch.complex64 and (found - truth).norm() < 1e-3 * truth.norm()
    ours, right = (torch.autograd.grad(x.real.sum(), stack.positions)[0] for x in (found, truth))
    assert (ours - right * stack.movable).norm() < 1e-3 * ours.norm()
