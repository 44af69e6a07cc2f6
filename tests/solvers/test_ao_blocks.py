"""The public, differentiable blocks of ``fs.ao``."""

import functools

import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from truth import gaussian, small

import torchfsim as fs
from torchfsim.solvers.methods.ao import sca

BLOCKS = ["P", "P refit", "B", "T", "T refit"]
DROPS = 3


def block(name, config, channels, design, size=1.0, length=1.0):
    """One block. ``size`` [B] or a number scales its steps or its penalty."""
    refit = name.endswith("refit")
    size = torch.as_tensor(size, dtype=torch.float64)
    layers = config.surface.layers
    if name.startswith("P"):
        steps = size[..., None, None] * torch.full((2, layers), 0.03 if refit else 1e-4)
        return fs.ao.move_atoms(config, channels, design, steps, refit)
    if name == "B":
        return fs.ao.update_precoder(config, channels, design, size)
    return fs.ao.update_phases(
        config, channels, design, size[..., None].expand(*size.shape, layers), length, refit
    )


def rate(config, channels, design):
    return fs.sum_rate(config, channels, design.positions, design.phases, design.precoder)


@functools.cache
def scenario(**settings):
    """A design that touches no constraint."""
    config = small(solver__method="mmse", run__drops=DROPS, channel__waves=4, **settings)
    start = fs.solve(config)
    positions = start.positions * torch.tensor([1.3, 1, 1.3])
    channels = fs.draw_channels(config)
    start = fs.solve(config, init=fs.Design(start.phases, positions))
    return config, channels, fs.Design(start.phases, positions, 0.9 * start.precoder)


@pytest.mark.parametrize("name", BLOCKS)
@pytest.mark.parametrize("power_dbm", [-20, 30])
def test_gradients_match_finite_differences(name, power_dbm):
    config, channels, design = scenario(system__power_dbm=power_dbm, system__antennas=3)
    ones = torch.ones(DROPS, dtype=torch.float64)
    inputs = design.tensors() | {"gains": channels.gains, "size": ones, "length": ones[:, None]}

    def after_block(gains, size, length, **arrays):
        given = channels.replace(gains=gains)
        found = block(name, config, given, fs.Design(**arrays), size, length.expand(-1, 2))
        return rate(config, channels, found)

    leaves = {key: value.clone().requires_grad_() for key, value in inputs.items()}
    total = after_block(**leaves).sum()
    gradients = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
    rng = np.random.default_rng(0)
    for (key, value), gradient in zip(inputs.items(), gradients, strict=True):
        direction = torch.from_numpy(gaussian(rng, *value.shape)) * value.abs().mean()
        direction = direction if value.is_complex() else direction.real
        step = 1e-6 if name.startswith("P") else 1e-5
        above, below = (after_block(**inputs | {key: value + x * direction}) for x in (step, -step))
        slope = (above - below) / (2 * step)
        ours = (gradient.conj() * direction).real.reshape(DROPS, -1).sum(1)
        assert (ours - slope).norm() <= 0.01 * slope.norm() + 1e-4, key


@pytest.mark.parametrize("name", BLOCKS)
@pytest.mark.parametrize(
    "settings",
    [{}, {"system__users": 3, "system__power_dbm": -20}, {"channel__link": "far"}],
    ids=str,
)
@pytest.mark.sampled(2)
def test_a_block_gains_changes_only_its_own_part_and_treats_each_drop_alone(name, settings):
    config, channels, design = scenario(**settings)
    found = block(name, config, channels, design)
    assert rate(config, channels, found).mean() > rate(config, channels, design).mean()
    assert not fs.evaluate(config, found).violations
    changed = {"P": {"positions"}, "B": {"precoder"}, "T": {"phases"}}[name[0]]
    changed |= {"precoder"} if "refit" in name else set()
    for key, old in design.tensors().items():
        assert torch.allclose(getattr(found, key), old, rtol=1e-12, atol=1e-14) != (key in changed)
    last = fs.Design(*(value[-1:] for value in design.tensors().values()))
    alone = rate(config, channels[-1:], block(name, config, channels[-1:], last))
    torch.testing.assert_close(alone, rate(config, channels, found)[-1:], rtol=1e-4, atol=0)


def test_a_position_step_is_the_projected_gradient():
    config, channels, design = scenario()
    positions = design.positions.clone().requires_grad_()
    rates = rate(config, channels, design.replace(positions=positions))
    gradient = torch.autograd.grad(rates.sum(), positions)[0] * torch.tensor([1, 0, 1])
    steps = torch.tensor([[0.5, 0.2]])
    move = steps[0, :, None, None] * gradient / gradient.abs().amax((2, 3), keepdim=True)
    right = fs.project(config, design.positions + config.system.wavelength_m * move)
    found = fs.ao.move_atoms(config, channels, design, steps).positions
    torch.testing.assert_close(found, right, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("order", "name"), [("B", "B"), ("T", "T")])
def test_with_one_round_and_every_update_kept_ao_is_the_block(order, name):
    config, channels, design = scenario()
    settings = {"method": "ao", "order": order, "iterations": 1, "updates": "all", "penalty": 1}
    settings |= {"penalty_memory": "reset", "rank_tolerance": 1}
    design = design.replace(precoder=design.precoder / 0.9)
    looped = fs.solve(config.replace({"solver": settings}), init=design)
    found = rate(config, channels, block(name, config, channels, design))
    torch.testing.assert_close(found, looped.sum_rate, rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", BLOCKS)
def test_a_bare_or_infeasible_design_in_single_precision_comes_back_whole_and_feasible(name):
    config, channels, design = scenario()
    wild = fs.Design(9 * design.phases, design.positions / 3, 2 * design.precoder)
    with torch.inference_mode():
        for given in (fs.Design(design.phases[:1].clone()), wild):
            found = block(name, config, channels, given.to(dtype=torch.float32))
            assert len(found.precoder) == DROPS and not fs.evaluate(config, found).violations


@pytest.mark.parametrize("name", BLOCKS)
@pytest.mark.parametrize("bad", ["NaN channel", "huge channel", "NaN design"])
def test_a_bad_drop_keeps_its_design_and_spoils_no_shared_gradient(name, bad):
    config, channels, design = scenario()

    def gradient_of_the_others(channels, design):
        shared = torch.ones(2, dtype=torch.float64, requires_grad=True)
        found = design.replace(phases=design.phases + shared[0] * torch.arange(9))
        for _ in range(2):
            found = block(name, config, channels, found, shared[1])
        return found, torch.autograd.grad(rate(config, channels, found)[-2:].sum(), shared)[0]

    others = fs.Design(*(value[1:] for value in design.tensors().values()))
    right = gradient_of_the_others(channels[1:], others)[1]
    spoilt = torch.tensor([1e170 if bad == "huge channel" else torch.nan, 1, 1], dtype=float)
    if bad == "NaN design":
        design = design.replace(positions=design.positions * spoilt[:, None, None, None])
    else:
        channels = channels.replace(gains=channels.gains * spoilt[:, None, None])
    found, gradient = gradient_of_the_others(channels, design)
    torch.testing.assert_close(gradient, right, rtol=0.01, atol=1e-5)
    torch.testing.assert_close(found.positions[0], design.positions[0], equal_nan=True)
    assert torch.equal(found.precoder[0], design.precoder[0])


@pytest.mark.parametrize("name", ["B", "T", "T refit"])
def test_an_uncertified_drop_keeps_its_design_and_that_designs_gradient(monkeypatch, name):
    config, channels, design = scenario()
    forward, layers = CvxpyLayer.forward, []

    def spoiled(layer, *given, **options):
        layers.append(layer)
        first_is_nan = torch.tensor([torch.nan, 1, 1])
        return [(x.T * first_is_nan).T for x in forward(layer, *given, **options)]

    monkeypatch.setattr(CvxpyLayer, "forward", spoiled)
    phases = design.phases.clone().requires_grad_()
    sizes = torch.ones(DROPS, dtype=torch.float64, requires_grad=True)
    with pytest.warns(fs.FsimWarning, match="not certified"):
        found = block(name, config, channels, design.replace(phases=phases), sizes)
    assert len(layers) == (1 if name == "B" else 2)
    rates = rate(config, channels, found)
    before = rate(config, channels, design.replace(phases=phases))
    assert torch.isclose(rates, before).tolist() == [True, False, False]
    in_phases, in_sizes = torch.autograd.grad(rates.sum(), [phases, sizes])
    torch.testing.assert_close(in_phases[0], torch.autograd.grad(before[0], phases)[0][0])
    assert in_sizes[0] == 0 and in_sizes.isfinite().all() and in_phases.isfinite().all()


@pytest.mark.parametrize("name", BLOCKS)
def test_a_user_that_is_off_or_without_weight_leaves_the_gradient_finite(name):
    config, channels, design = scenario()
    precoder = (design.precoder * torch.tensor([1, 0])).requires_grad_()
    gains = channels.gains.clone().requires_grad_()
    weighted = channels.replace(gains=gains, weights=torch.tensor([[1.0, 1], [1, 0], [0, 1]]))
    found = block(name, config, weighted, design.replace(precoder=precoder))
    gradients = torch.autograd.grad(rate(config, weighted, found).sum(), [precoder, gains])
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_a_stock_back_end_gives_the_same_step(monkeypatch):
    config, channels, design = scenario(system__power_dbm=-20, system__antennas=3)
    backends, solve_sdp = [], sca.solve_sdp
    monkeypatch.setattr(
        sca, "solve_sdp", lambda sdp, by, **k: backends.append(by) or solve_sdp(sdp, by, **k)
    )
    ours = block("T", config, channels, design)
    stock = block("T", config.replace({"solver.sdp": "clarabel"}), channels, design)
    assert backends == ["batched"] * 2 + ["clarabel"] * 2
    rates = (rate(config, channels, found) for found in (ours, stock))
    torch.testing.assert_close(*rates, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("P", {"surface.mobility": "ports"}),
        ("B", {"surface.phase_bits": 2}),
        ("T", {"surface.position_step_m": 1e-3}),
        ("T", {"surface.atom": "dipole"}),
        ("T", {"surface.min_amplitude": 0.5}),
        ("B", {"system.user_antennas": 2}),
        ("P refit", {"system.subcarriers": 2}),
        ("T refit", {"system.precoding": "per-antenna"}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:system.bandwidth_mhz")
def test_what_a_block_cannot_support_is_refused_by_name(name, settings):
    config = small().replace(settings)
    with pytest.raises(fs.InputError, match=f"does not work with {next(iter(settings))}"):
        block(name, config, fs.draw_channels(config), fs.Design(torch.zeros(1, 2, 9)))
    assert torch.is_grad_enabled()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("P", {"surface__atom": "dipole"}),
        ("P", {"system__user_antennas": 2, "system__subcarriers": 2, "system__bandwidth_mhz": 99}),
        ("B", {"surface__min_amplitude": 0.5}),
        ("B", {"system__precoding": "per-antenna", "system__antennas": 3}),
        ("T", {"system__precoding": "per-antenna"}),
    ],
    ids=str,
)
def test_other_atoms_and_links_gain_too(name, settings):
    config = small(run__drops=DROPS, **settings)
    channels = fs.draw_channels(config)
    start = fs.solve(config.replace({"solver.method": "wmmse", "solver.iterations": 0}))
    size = torch.ones((), dtype=torch.float64, requires_grad=True)
    found = block(name, config, channels, start, size)
    gain = rate(config, channels, found).sum() - start.sum_rate.sum()
    assert gain > 0 and not fs.evaluate(config, found).violations
    assert torch.autograd.grad(gain, size)[0].isfinite()


def test_arguments_of_a_wrong_shape_or_sign_are_refused():
    config, channels, design = scenario()
    for call, said in (
        (lambda: fs.ao.move_atoms(config, channels, design, 0.1), r"steps .* \[S, L\]"),
        (lambda: fs.ao.update_phases(config, channels, design, torch.ones(3)), "L = 2"),
        (lambda: fs.ao.update_precoder(config, channels, design, torch.ones(2)), "for 2 drops"),
        (lambda: fs.ao.update_precoder(config, channels, design, -1), "negative"),
        (lambda: fs.ao.update_precoder(config, channels[:2], design, 1), "drops differ"),
    ):
        with pytest.raises(fs.InputError, match=said):
            call()
