import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import WAVELENGTH, keeps_the_rule, small

import torchfsim as fs
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.model.scenario import geometry
from torchfsim.plugins.registry import MOBILITIES

cases = st.tuples(
    st.integers(1, 7),
    st.integers(1, 6),
    st.sampled_from(["spread", "compact"]),
    st.sampled_from([0.3, 1, 5]),
    st.integers(0, 999),
)


def scenario(mobility, case, **more):
    """Settings, the home grid and a shaken copy of it, both [L, N, 3] in metres."""
    columns, rows, layout, shake, seed = case
    config = small(
        surface__mobility=mobility,
        surface__columns=columns,
        surface__rows=rows,
        surface__layout=layout,
        surface__width_m=0.05,
        surface__height_m=0.035,
        surface__thickness_wavelengths=2,
        **more,
    )
    px, pz = (0.05 / columns, 0.035 / rows) if layout == "spread" else (WAVELENGTH / 2,) * 2
    home = np.array(
        [
            [
                [(c - (columns - 1) / 2) * px, 0.01 + layer * WAVELENGTH, (r - (rows - 1) / 2) * pz]
                for r in range(rows)
                for c in range(columns)
            ]
            for layer in range(2)
        ]
    )
    return (
        config,
        home,
        home + shake * WAVELENGTH * np.random.default_rng(seed).normal(size=home.shape),
        (px, pz),
    )


def projected(config, positions):
    return fs.project(config, torch.from_numpy(positions)[None])[0].numpy()


def qp(config, home, target, pitches, layer, metric=1.0):
    """One layer's projection as a cvxpy problem, with each set stated as the docs state it."""
    surface, kind = config.surface, config.surface.mobility
    home, target, pitches = (
        home[layer] / WAVELENGTH,
        target[layer] / WAVELENGTH,
        np.array(pitches) / WAVELENGTH,
    )
    p = cp.Variable(home.shape)
    row, column = np.divmod(np.arange(surface.atoms), surface.columns)
    shift = p - home
    rules = [cp.abs(p[:, 0]) <= 0.025 / WAVELENGTH, cp.abs(p[:, 2]) <= 0.0175 / WAVELENGTH]
    for axis, line in ((0, column), (2, row)):
        later, earlier = np.nonzero(line[:, None] == line + 1)
        rules += [p[later, axis] - p[earlier, axis] >= 0.5 - 1e-12] if len(later) else []
    if (
        kind == "flexible"
    ):  # each gap keeps half its size: 0.467 λ to the feed, 0.5 λ between layers
        low, high = [(-0.005 / WAVELENGTH, 0.25), (-0.25, 0.5)][layer]
        rules += [shift[:, 1] >= low, shift[:, 1] <= high]
    still = {"flexible": [0, 2], "fixed": [0, 1, 2], "horizontal": [1, 2], "vertical": [0, 1]}
    rules.append(shift[:, still.get(kind, [1])] == 0)
    if kind == "regions":
        rules.append(cp.multiply(np.where(home[:, ::2] >= 0, 1, -1), p[:, ::2]) >= 0)
    if kind == "patch":
        rules += [cp.abs(shift[:, 0]) <= pitches[0] / 2, cp.abs(shift[:, 2]) <= pitches[1] / 2]
    if kind == "partial":
        order = sorted(range(surface.atoms), key=lambda n: round(np.hypot(*home[n, ::2]), 9))
        rules += [shift[n] == 0 for n in order[int(0.6 * surface.atoms + 0.5) :]]
    if kind == "grouped":
        rules.append(shift == shift[row // 2 * 2 * surface.columns + column // 2 * 2])
    cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(metric**0.5, p - target))), rules).solve(
        cp.CLARABEL, canon_backend="SCIPY", tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    return p.value * WAVELENGTH


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("mobility", [name for name in MOBILITIES if name != "ports"])
@settings(max_examples=30)
@given(case=cases)
def test_projection_equals_a_quadratic_program(mobility, case):
    config, home, target, pitches = scenario(mobility, case)
    ours = projected(config, target)
    for layer in range(2):
        np.testing.assert_allclose(
            ours[layer], qp(config, home, target, pitches, layer), atol=1e-4 * WAVELENGTH
        )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("mobility", ["whole", "regions", "partial", "patch", "grouped"])
@given(case=cases)
def test_projection_in_a_metric_equals_a_quadratic_program(mobility, case):
    config, home, target, pitches = scenario(mobility, case)
    metric = 10 ** np.random.default_rng(case[-1]).uniform(-1, 1, home.shape)
    points = layout_set(config).project(
        geometry.to_points(config, torch.from_numpy(target))[None], torch.from_numpy(metric)[None]
    )
    np.testing.assert_allclose(
        geometry.to_positions(config, points)[0, 1],
        qp(config, home, target, pitches, 1, metric[1]),
        atol=2e-4 * WAVELENGTH,
    )


@pytest.mark.parametrize("mobility", MOBILITIES)
@given(case=cases, step=st.sampled_from([0, 0.0007, 0.004]))
def test_projection_is_feasible_and_idempotent(mobility, case, step):
    ports = mobility == "ports"
    config, home, target, _ = scenario(
        mobility,
        case,
        surface__position_step_m=0 if ports else step,
        surface__port_pitch_wavelengths={0: 0.5, 0.0007: 0.25, 0.004: 0.26}[step],
    )
    once = projected(config, target)
    assert keeps_the_rule(config, once)
    assert once[0, :, 1].min() > 0 and once[0, :, 1].max() < once[1, :, 1].min()
    np.testing.assert_allclose(projected(config, once), once, atol=1e-12)
    if step and not ports:
        np.testing.assert_allclose((once - home) / step, np.round((once - home) / step), atol=1e-6)


@given(seed=st.integers(0, 999), pitch=st.sampled_from([0.5, 0.3]))
def test_port_projection_equals_brute_force(seed, pitch):
    config, _, target, _ = scenario(
        "ports", (2, 2, "spread", 1.5, seed), surface__port_pitch_wavelengths=pitch
    )
    ports = [x for x in (-0.25 + pitch * np.arange(-9, 10)) * WAVELENGTH if abs(x) <= 0.025]
    layouts = np.array(list(itertools.product(ports, repeat=4)))
    layouts = layouts[layouts[:, 1::2].min(1) - layouts[:, ::2].max(1) >= WAVELENGTH / 2 - 1e-12]
    best = layouts[np.square(layouts - target[0, :, 0]).sum(1).argmin()]
    np.testing.assert_allclose(projected(config, target)[0, :, 0], best, atol=1e-12)


def test_ports_that_do_not_fit_are_refused():
    with pytest.raises(fs.InputError, match="port_pitch"):
        fs.solve(small(surface__mobility="ports", surface__port_pitch_wavelengths=50))


@pytest.mark.parametrize("mobility", [name for name in MOBILITIES if name != "ports"])
@pytest.mark.parametrize("width_m", [0.03, 0.2])
def test_the_projections_gradient_matches_finite_differences_where_atoms_touch(mobility, width_m):
    sizes = {"columns": 5, "rows": 4, "layers": 2, "width_m": width_m, "height_m": width_m}
    config = fs.Config(surface=sizes | {"mobility": mobility})
    random = fs.Random(0, torch.arange(16))
    compact = geometry.to_positions(config, torch.from_numpy(geometry.grid(config, "compact")))
    jitter = 10 ** (-3.5 + 2 * random.uniform("size", 1, 1, 1))
    positions = (compact + jitter * random.normal("jitter", 2, 20, 3)).requires_grad_()
    weights = random.normal("weights", 2, 20, 3)
    direction = random.normal("direction", 2, 20, 3)

    def value(positions):
        return (fs.project(config, positions) * weights).sum((1, 2, 3)) + 0 * positions.sum()

    (gradient,) = torch.autograd.grad(value(positions).sum(), positions)
    with torch.no_grad():
        step = 1e-9 * direction
        slope = (value(positions + step) - value(positions - step)) / 2e-9
    torch.testing.assert_close((gradient * direction).sum((1, 2, 3)), slope, atol=1e-5, rtol=1e-5)
