"""The cascade under autograd, and the two points in which the design of ``ao`` is fixed."""

import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from torch.autograd.functional import jacobian
from truth import SMALL_FLAGS, gaussian, small

import torchfsim as fs
from torchfsim.model import adjoint
from torchfsim.model.scenario import geometry
from torchfsim.solvers.methods.ao import sca

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
TINY = {"surface__columns": 2, "surface__rows": 1, "channel__waves": 3}


def case(layouts=2, turns=2, drops=2, extras=(), **settings):
    """H as a function of shifts in wavelengths and of phases, at a size of about 1."""
    config, rng = small(**TINY | settings), np.random.default_rng(0)
    shapes = {"direct": (2, 2), "feed": (2, 2), "user_channel": (2, 2)}
    channels = fs.draw_channels(config, drops).scaled(1e4)
    if config.channel.link == "far":
        channels = channels.replace(feed_gains=channels.feed_gains * 1e4)
    channels = channels.replace(**{name: gaussian(rng, drops, *shapes[name]) for name in extras})
    grid = torch.from_numpy(geometry.grid(config, "compact"))

    def channel(shifts, phases, channels=channels):
        positions = geometry.to_positions(config, grid + shifts)
        return torch.view_as_real(fs.effective_channel(config, channels, positions, phases))

    shifts = torch.tensor(0.1 * rng.normal(size=(layouts, *grid.shape)), requires_grad=True)
    phases = torch.tensor(rng.uniform(0, 6, (turns, *grid.shape[:2])), requires_grad=True)
    return channel, shifts, phases, channels


@pytest.fixture
def adjoints(monkeypatch):
    """Counts the calls of the hand-written backward, which only autograd can make."""
    calls, backward = [], adjoint.Adjoint.backward
    counted = staticmethod(lambda *given: calls.append(1) or backward(*given))
    monkeypatch.setattr(adjoint.Adjoint, "backward", counted)
    return calls


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"surface__layers": 1, "extras": ["direct", "user_channel"]},
        {"surface__layers": 3, "channel__link": "far", "layouts": 1},
        {"channel__link": "wired", "turns": 1},
        {"extras": ["feed"], "drops": 1},
        {"layouts": 1, "turns": 1, "drops": 3},
        {"layouts": 2, "turns": 4, "drops": 4},
    ],
    ids=str,
)
def test_the_adjoint_matches_finite_differences(options, adjoints):
    channel, shifts, phases, _ = case(**options)
    assert torch.autograd.gradcheck(channel, (shifts, phases), fast_mode=True) and adjoints


def test_second_derivatives_forward_mode_and_vectorised_backwards_still_work():
    channel, shifts, phases, _ = case()
    others = {"check_forward_ad": True, "check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(channel, (shifts, phases), **others)
    assert torch.autograd.gradgradcheck(channel, (shifts, phases), fast_mode=True)

    def tied(shifts):  # as in training, the phases depend on the positions
        return channel(shifts, shifts.sum(-1))

    torch.testing.assert_close(jacobian(tied, shifts, create_graph=True), jacobian(tied, shifts))
    assert torch.autograd.gradgradcheck(lambda x: channel(x, phases.detach()), shifts)


def test_torch_func_gives_the_adjoints_jacobian():
    channel, shifts, phases, _ = case()
    expected = jacobian(channel, (shifts, phases))
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        found = transform(channel, (0, 1))(shifts.detach(), phases.detach())
        torch.testing.assert_close(found, expected)
    mapped = torch.func.vmap(channel, (0, None))(torch.stack([shifts, 2 * shifts]), phases)
    torch.testing.assert_close(mapped[1], channel(2 * shifts, phases))


def test_gradients_reach_the_channels():
    channel, shifts, phases, channels = case(extras=["direct"])
    names = list(channels.tensors())
    arrays = [value.clone().requires_grad_() for value in channels.tensors().values()]

    def through(shifts, *arrays):
        return channel(shifts, phases, fs.Channels(**dict(zip(names, arrays, strict=True))))

    assert torch.autograd.gradcheck(through, (shifts, *arrays), fast_mode=True)


@pytest.mark.parametrize("method", ["ao", "ao-refit"])
def test_atoms_move_by_the_gradient_that_autograd_returns(method, monkeypatch, adjoints):
    config = small(solver__method=method, solver__iterations=1, solver__start="home")
    home = fs.solve(config.replace({"solver.iterations": 0})).positions
    assert not torch.allclose(fs.solve(config).positions, home) and adjoints
    grad = torch.autograd.grad
    monkeypatch.setattr(torch.autograd, "grad", lambda *given: [0 * x for x in grad(*given)])
    torch.testing.assert_close(fs.solve(config).positions, home)


@pytest.mark.parametrize("method", ["ao", "ao-refit"])
def test_precoder_and_phases_change_only_by_what_cvxpylayers_returns(method, monkeypatch):
    config = small(solver__method=method, solver__iterations=1, solver__order="BT")
    start, kinds, layers = fs.solve(config.replace({"solver.iterations": 0})), [], []
    forward, solve_sdp = CvxpyLayer.forward, sca.solve_sdp

    def spoiled(*given, **options):
        layers.append(given[0])
        return [torch.nan * x for x in forward(*given, **options)]

    def counted(sdp, *rest, **options):
        kinds.append(sdp.constraint)
        return solve_sdp(sdp, *rest, **options)

    assert (fs.solve(config).sum_rate > start.sum_rate).all()
    monkeypatch.setattr(CvxpyLayer, "forward", spoiled)
    monkeypatch.setattr(sca, "solve_sdp", counted)
    result = fs.solve(config)
    assert set(kinds) == {"trace", "diagonal"} and len(layers) >= len(kinds)
    assert (result.rejected_steps == 3).all() and torch.equal(result.phases, start.phases)
    torch.testing.assert_close(result.sum_rate, start.sum_rate, rtol=1e-5, atol=0)


def test_training_moves_its_layout_through_the_adjoint(cli, adjoints, monkeypatch):
    # The rivals' searches would be counted too.
    monkeypatch.setattr("torchfsim.train.loop.rival_results", lambda _, __, ours: (ours.rates, 1.0))
    home = "--solver.start", "home"  # so that no layout search comes first
    code, _, _ = cli("train", *SMALL_FLAGS, "--train.steps", 2, "--train.width", 4, *home)
    assert code == 0 and len(adjoints) == 2 * 2  # the paths and the stack
