"""Each fused loop against its plain twin: at odd sizes, in both precisions, and beside a NaN."""

import numpy as np
import pytest
import torch
from truth import gaussian, small

import torchfsim as fs
from torchfsim.kernels import calls, loop
from torchfsim.kernels.switch import fusing
from torchfsim.links import uplink
from torchfsim.model.bounds import spectra
from torchfsim.model.building import system_for
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.model.scenario import geometry
from torchfsim.plugins import registry
from torchfsim.records import cast, take
from torchfsim.sdp import Sdp, ascent, definite
from torchfsim.search.adam import Adam
from torchfsim.search.lbfgs import Lbfgs

pytest.importorskip("numba")
DROPS, BAD = 21, 17  # more than a block of lanes, and not a whole number of them
ODD = {"surface__columns": 5, "surface__rows": 3, "surface__layers": 3, "channel__waves": 6}
ODD |= {"system__users": 3, "system__antennas": 5}
precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@pytest.fixture
def twins(monkeypatch):
    """Checks that ``compute`` runs the named loops, and gets the same without any."""
    ran, call = set(), loop.Loop.__call__

    def noted(self, *inputs, **options):
        found = call(self, *inputs, **options)
        ran.update([self.name] * (found is not None))
        return found

    def compare(compute, dtype, *names):
        ran.clear()
        with fusing(False):
            expected = compute()
        assert not ran
        found = compute()
        assert ran >= set(names)
        for ours, plain in zip(found, expected, strict=True):
            error = (3e-5 if dtype == torch.float32 else 1e-12) * float(plain.abs().max())
            torch.testing.assert_close(ours, plain, atol=error, rtol=0)
        return found

    monkeypatch.setattr(loop.Loop, "__call__", noted)
    return compare


def spoiled(value):
    value = value.clone()
    value[BAD].view(-1)[-1] = torch.nan
    return value


def assert_others_unchanged(after, before):
    others = torch.arange(DROPS) != BAD
    for new, old in zip(after, before, strict=True):
        assert len(new) != DROPS or torch.equal(new[others], old[others])


def scene(dtype, layouts, flat=False, extras=(), **settings):
    config, rng = small(**ODD | settings), np.random.default_rng(0)
    system, atoms = config.system, config.surface.atoms
    shapes = {"direct": (system.users, system.antennas), "feed": (atoms, system.antennas)}
    shapes["user_channel"] = system.users, atoms
    channels = fs.draw_channels(config, DROPS).scaled(1e4)
    channels = channels.replace(**{name: gaussian(rng, DROPS, *shapes[name]) for name in extras})
    grid = geometry.grid(config, "compact")
    points = grid + 0.1 * rng.normal(size=(layouts, *grid.shape)) * [1, not flat, 1]
    phases = rng.uniform(-20, 20, (DROPS, *grid.shape[:2]))
    slope = gaussian(rng, DROPS, system.users, system.antennas)
    arrays = (cast(torch.as_tensor(x), dtype) for x in (points, phases, slope))
    return config, channels.to(dtype=dtype), *arrays


SCENES = [
    {"layouts": DROPS},
    {"layouts": 7, "flat": True, "extras": ["direct", "user_channel"]},
    {"layouts": 1, "surface__layers": 4, "channel__link": "far"},
    {"layouts": DROPS, "flat": True, "surface__layers": 1, "channel__link": "far"},
    {"layouts": 3, "extras": ["feed"], "system__users": 1, "system__antennas": 1},
    {"layouts": 1, "channel__link": "wired", "system__antennas": 15, "system__users": 9},
]


@precisions
@pytest.mark.parametrize("options", SCENES, ids=str)
def test_the_still_cascade(twins, dtype, options):
    config, channels, points, phases, slope = scene(dtype, **options)

    def compute(phases=phases):
        stack = system_for(config).stack(points, channels)
        channel, pull = stack.vjp(phases)
        return channel, pull(slope), stack.channel(phases), stack.users, stack.feed.contiguous()

    shared = len(points) == 1 or config.surface.layers == 1
    loops = ["cascade.forward", "cascade.backward"] if shared else ["hop.diffraction"]
    found = twins(compute, dtype, "waves.forward", *loops)
    beside = compute(spoiled(phases))
    assert_others_unchanged(beside, found)
    assert beside[0][BAD].isnan().all()


@precisions
@pytest.mark.parametrize("options", SCENES, ids=str)
def test_the_moving_cascade(twins, dtype, options):
    config, channels, points, phases, slope = scene(dtype, **options)

    def compute(channels=channels):
        leaves = points.clone().requires_grad_(), phases.clone().requires_grad_()
        channel = system_for(config, options.get("flat", False))(
            {"points": leaves[0], "phases": leaves[1]}, channels
        )
        return channel.detach(), *torch.autograd.grad(channel, leaves, slope)

    found = twins(compute, dtype, "cascade.moving_backward", "waves.backward")
    assert_others_unchanged(compute(channels.replace(gains=spoiled(channels.gains))), found)


@precisions
@pytest.mark.parametrize("options", SCENES, ids=str)
def test_a_large_surface_goes_a_hop_at_a_time(twins, monkeypatch, dtype, options):
    monkeypatch.setattr(calls, "MANY_ATOMS", 0)
    wider = {} if "wired" in options.values() else {"surface__columns": 7}  # than the lanes
    config, channels, points, phases, slope = scene(dtype, **options | wider)

    def compute(phases=phases):
        leaves = points.clone().requires_grad_(), phases.clone().requires_grad_()
        channel = system_for(config, options.get("flat", False))(
            {"points": leaves[0], "phases": leaves[1]}, channels
        )
        stack = system_for(config).stack(points, channels)
        still, pull = stack.vjp(phases)
        moving = channel.detach(), *torch.autograd.grad(channel, leaves, slope)
        return still, pull(slope), *stack.sensitivity(phases), *moving

    hops = ["hop.forward", "hop.backward"] * (config.surface.layers > 1)
    found = twins(compute, dtype, "waves.backward", *hops)
    assert_others_unchanged(compute(spoiled(phases)), found)


@precisions
def test_drops_that_chose_the_same_layout_share_its_hops(twins, dtype):
    config, channels, points, phases, slope = scene(dtype, 4)
    choice, rows = torch.arange(DROPS) ** 2 % 7 % 4, torch.tensor([20, 3, 3, 8, 0, 1])

    def compute(phases=phases):
        stack = system_for(config).stack(points, channels, choice)
        channel, pull = stack.vjp(phases)
        return channel, pull(slope), take(stack, rows).vjp(phases[rows])[0]

    found = twins(compute, dtype, "cascade.forward", "cascade.backward")
    assert_others_unchanged(compute(spoiled(phases))[:2], found[:2])


@precisions
@pytest.mark.parametrize(("users", "antennas", "gain"), [(3, 5, 1e3), (7, 2, 3), (1, 1, 1e-1)])
def test_the_uplink(twins, dtype, users, antennas, gain):
    rng = np.random.default_rng(0)
    channel = cast(gain * torch.as_tensor(gaussian(rng, DROPS, users, antennas)), dtype)
    amplitudes, marginals = torch.tensor(rng.normal(size=(2, DROPS, users)), dtype=dtype)
    amplitudes[0, 0], amplitudes[1] = 0, 0

    def compute(channel=channel):
        rates, pull = uplink.vjp(channel, amplitudes)
        slope, gradient = pull(marginals)
        options = uplink.rates(channel, torch.stack([amplitudes, marginals]))
        return rates, slope, 1 + gradient, options[1]

    found = twins(compute, dtype, "uplink.solve")
    assert_others_unchanged(compute(spoiled(channel)), found)


@precisions
@pytest.mark.parametrize(
    "settings",
    [
        *({"surface__mobility": name} for name in registry.MOBILITIES),
        {"surface__position_step_m": 0.001},
        {"surface__rows": 1, "surface__width_m": 0.03},
    ],
    ids=str,
)
def test_the_projection(twins, dtype, settings):
    config, _, points, _, _ = scene(dtype, DROPS, **settings)
    mobility, rng = layout_set(config, points.device, dtype), np.random.default_rng(1)
    sizes = np.geomspace(0.01, 30, DROPS)[:, None, None, None]
    points = points + torch.tensor(sizes * rng.normal(size=points.shape), dtype=dtype)
    metric = torch.tensor(rng.uniform(0.03, 3, points.shape), dtype=dtype)

    def compute(points=points):
        return mobility.project(points), mobility.project(points, metric)

    names = [] if config.surface.mobility == "grouped" else ["projection.project"]
    found = twins(compute, dtype, *names)
    beside = compute(spoiled(points))
    assert_others_unchanged(beside, found)
    assert bool(beside[0][BAD].isnan().any()) == bool(mobility.movable[..., 2].any())


@precisions
@pytest.mark.parametrize(("size", "memory"), [(37, 3), (5, 8)])
def test_lbfgs_and_adam(twins, dtype, size, memory):
    rng = np.random.default_rng(0)
    start, tops = torch.tensor(rng.uniform(-1, 1, (2, DROPS, size)), dtype=dtype)
    start[::2] = tops[::2] + 0.3 * start[::2]  # the first trial overshoots

    def compute(tops=tops):
        def hills(x):
            return (x - tops).cos().sum(1).double(), (tops - x).sin()

        ascent, adam, x = Lbfgs(hills, start, memory, 4.0), Adam(start, [0.3] * 4, 0.6, 0.03), start
        lengths = []
        for _ in range(4):
            ascent.step(hills)
            lengths.append(ascent.length.clone())
            x, metric = adam.moved(x, hills(x)[1])
        return ascent.x, ascent.value, 1 + ascent.gradient, x, metric, torch.cat(lengths, 1)

    found = twins(compute, dtype, "ascent.trial", "ascent.outcome")
    assert (found[-1] < 1).any()  # some trials failed
    beside = compute(spoiled(tops))
    assert_others_unchanged(beside, found)
    assert torch.equal(beside[0][BAD], start[BAD]) and beside[3].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lbfgs_shortens_a_trial_that_fails_without_curvature(twins, dtype):
    start = torch.linspace(0.05, 0.1, DROPS, dtype=dtype)[:, None]

    def cliff(x):
        return (x - 9 * (x > 0.2)).sum(1).double(), torch.ones_like(x)

    def compute():
        ascent = Lbfgs(cliff, start)
        for _ in range(4):
            ascent.step(cliff)
        return ascent.x, ascent.scale

    assert (twins(compute, dtype, "ascent.trial", "ascent.outcome")[0] > start).all()


@pytest.mark.parametrize(
    ("rows", "columns", "count"), [(13, 13, 4), (15, 3, 3), (2, 7, 1), (1, 1, 1)]
)
def test_singular_values(twins, monkeypatch, rows, columns, count):
    monkeypatch.setattr(spectra, "_FEW_MATRICES", 1)
    matrix = torch.as_tensor(gaussian(np.random.default_rng(0), DROPS, rows, columns))
    matrix[0], matrix[1], matrix[2] = 0, torch.eye(rows, columns), 1  # with repeated values
    matrix[3] *= torch.logspace(0, -200, rows, dtype=torch.float64)[:, None]
    matrix[4, -1] = 0
    units = torch.logspace(-100, 100, DROPS, dtype=torch.float64)[:, None]

    def compute(matrix=matrix):
        return [(spectra.singular_values(matrix * units[..., None], count) / units).square()]

    (found,) = twins(compute, torch.float64, "spectra.leading")
    truth = torch.linalg.svdvals(matrix)[:, :count].square()
    assert (found >= truth).all() and (found <= truth + 1e-13 * truth[:, :1]).all()
    beside = compute(spoiled(matrix))
    assert_others_unchanged(beside, [found])
    assert not beside[0][BAD].any()


def test_the_ascent_of_an_sdp(twins):
    rng = np.random.default_rng(0)
    cost, factors, root = (
        torch.from_numpy(gaussian(rng, DROPS, 1, 7, *last)) for last in ((7,), (3, 2), (3,))
    )
    offsets, weights = torch.from_numpy(rng.uniform(0.5, 1, (2, DROPS, 3)))
    sdp = Sdp(factors, offsets, weights, (cost + cost.mH) / 4, "diagonal")
    before = twins(lambda: [ascent.ascend(sdp, root)], torch.float32, "sdp.ascend")
    assert_others_unchanged([ascent.ascend(sdp.replace(factors=spoiled(factors)), root)], before)


@pytest.mark.parametrize("size", [1, 7])
def test_definite_matrices_and_their_inverses(twins, size):
    root = torch.from_numpy(gaussian(np.random.default_rng(0), DROPS, 2, size, 2 * size))
    matrix = root @ root.mH
    before = twins(lambda: [definite.inverse_of(matrix)], torch.float64, "sdp.invert")
    assert_others_unchanged([definite.inverse_of(spoiled(matrix))], before)
    matrix[BAD, 1, -1, -1] = -1
    for fused in (True, False):
        with fusing(fused):
            finite = definite.inverse_of(matrix).isfinite().flatten(1).all(1)
            assert definite.is_definite(matrix).equal(finite)
        assert finite.equal(torch.arange(DROPS) != BAD)
