"""``maximise`` against closed forms and brute force."""

import itertools
import math
import warnings

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import small

import torchfsim as fs
from torchfsim.sets import Interval, Layout, Phases, PowerLimit, Set


def normal(*shape, seed=0):
    return fs.Random(seed, torch.arange(shape[0])).complex_normal("data", *shape[1:])


def gain(phases, h):
    return (h * (1j * phases).exp()).sum(1).abs()


def aligned(h, **options):
    return fs.maximise(gain, {"phases": Phases(h.shape[1])}, {"h": h}, **{"work": 4} | options)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_phases_align_in_any_unit(unit):
    h = unit * normal(20, 12)
    found = aligned(h, work=None)
    torch.testing.assert_close(found.objective, h.abs().sum(1), rtol=1e-8, atol=0)
    torch.testing.assert_close(gain(found.values["phases"], h), found.objective)
    assert found.ok.all() and 0 <= found.search_gap < 1e-6 and found.work == 4
    assert torch.equal(found.history[:, -1], found.objective) and (found.history.diff() >= 0).all()


def test_a_power_limit_water_fills_and_a_list_limits_each_antenna():
    h = normal(3, 4)

    def capacity(p, h):
        return (1 + (p * h).abs().square()).log().sum(1)

    found = fs.maximise(capacity, {"p": PowerLimit(4, watts=2)}, {"h": h}, work=8)
    floors = h.abs().square().reciprocal()
    level = ((2 + floors.sort().values.cumsum(1)) / torch.arange(1, 5)).amin(1, keepdim=True)
    torch.testing.assert_close(
        found.values["p"].abs() ** 2, (level - floors).relu(), atol=1e-4, rtol=0
    )

    watts = torch.tensor([1.0, 2, 3, 4]).double()
    limit = {"p": PowerLimit(4, watts=watts.tolist())}
    found = fs.maximise(lambda p, h: (p * h).sum(1).real, limit, {"h": h}, work=4)
    torch.testing.assert_close(found.objective, (h.abs() * watts.sqrt()).sum(1))


def test_an_optimum_of_zero_inside_and_at_the_ends_of_intervals_is_no_search_gap():
    target = torch.tensor([[0.5, -3.0], [0.1, 9.0]])
    variables = {"x": Interval([0, -3], [1, 9], 2)}
    with warnings.catch_warnings(action="error", category=fs.FsimWarning):
        found = fs.maximise(
            lambda x, c: -(x - c).square().sum(1), variables, {"c": target}, "quick"
        )
    torch.testing.assert_close(found.values["x"], target.double(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("bits", [1, 2])
def test_discrete_phases_reach_the_best_of_all_choices(bits):
    h, step = normal(6, 6), 2 * math.pi / 2**bits
    every = step * torch.tensor(list(itertools.product(range(2**bits), repeat=6))).double()
    best = ((1j * every).exp() @ h.T).abs().amax(0)
    found = fs.maximise(gain, {"phases": Phases(6, bits=bits)}, {"h": h}, work=32)
    levels = found.values["phases"] / step
    torch.testing.assert_close(levels, levels.round())
    torch.testing.assert_close(found.objective, best)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_constraints_hold_exactly_and_an_impossible_one_fails_only_its_drop(unit):
    data = {"c": normal(4, 3).real, "radius": torch.tensor([1.0, 0.5, -1.0, 1.5]).double()}

    def inside(x, radius):
        return unit * (radius - x.norm(dim=1))

    with pytest.warns(fs.FsimWarning, match="in 1 of 4 drops no design met the constraints"):
        variables = {"x": Interval(-2, 2, 3)}
        found = fs.maximise(
            lambda x, c: (x * c).sum(1), variables, data, constraints=inside, work=4
        )
    assert found.ok.tolist() == [True, True, False, True] and found.objective[2].isnan()
    assert (inside(found.values["x"], data["radius"])[found.ok] >= 0).all()
    best = data["radius"] * data["c"].norm(dim=1)
    torch.testing.assert_close(found.objective[found.ok], best[found.ok], rtol=1e-3, atol=0)


def test_a_start_leads_to_a_needle_that_no_search_finds():
    needle = 6 * normal(3, 8).real.sigmoid()

    def function(x, needle):
        return (-200 * (x - needle).square().sum(1)).exp() + 0.01 * x.cos().sum(1)

    arguments = function, {"x": Phases(8)}, {"needle": needle}
    assert fs.maximise(*arguments, work=4).objective.max() < 0.1
    found = fs.maximise(*arguments, start={"x": needle + 0.02}, work=4)
    assert (found.objective >= function(needle, needle)).all()


@pytest.mark.parametrize(
    "kind", [Phases(2, 3), Interval(-1, [1, 2, 3], 2, 3), PowerLimit(2, 3, watts=[1, 4])]
)
def test_each_set_finds_the_free_numbers_of_its_members(kind):
    value = kind.value(kind.draw(fs.Random(0, torch.arange(50)).uniform("u", *kind.shape)))
    torch.testing.assert_close(kind.value(kind.free(value)), value)


def test_a_shared_variable_maximises_the_mean_over_the_sound_drops():
    centres = normal(6, 2).real
    centres[1, 0] = torch.nan

    def function(common, own, c):
        return -(common - c[:, 0]).square() - (own - c[:, 1] - common).square()

    variables = {"common": Interval(-5, 5), "own": Interval(-9, 9)}
    with pytest.warns(fs.FsimWarning, match="1 of 6 drops"):
        found = fs.maximise(function, variables, {"c": centres}, shared=["common"], work=8)
    mean, close = centres[:, 0].nanmean(), {"atol": 1e-5, "rtol": 0}
    torch.testing.assert_close(found.values["common"][found.ok], mean.expand(5), **close)
    torch.testing.assert_close(
        found.values["own"][found.ok], (centres[:, 1] + mean)[found.ok], **close
    )
    alone = fs.maximise(
        gain, {"phases": Phases(4)}, {"h": normal(1, 4).repeat(3, 1)}, shared="phases", work=4
    )
    torch.testing.assert_close(alone.objective, normal(1, 4).abs().sum().expand(3))


@pytest.mark.parametrize("shared", [(), ("second",), ("phases",)])
def test_two_layouts_stay_in_their_own_sets(shared):
    first = small(surface__mobility="patch", surface__layers=1)
    second = small(surface__mobility="ports", surface__columns=2, surface__rows=1)

    def function(first, second, phases, pull):
        return (first[..., 0].sum((1, 2)) - second[..., 2].sum((1, 2))) * pull + phases.cos()

    variables = {"first": Layout(first), "second": Layout(second), "phases": Phases()}
    found = fs.maximise(function, variables, {"pull": [100.0, 200.0]}, shared=shared, work=64)
    for name, config, axis, sign in (("first", first, 0, 1), ("second", second, 2, -1)):
        positions = found.values[name]
        torch.testing.assert_close(fs.project(config, positions), positions)
        start = fs.project(config, positions * 0)
        assert (sign * (positions - start)[..., axis].mean((1, 2)) > 0.02).all()


def test_far_moves_find_the_peak_of_each_atoms_cell():
    sizes = {"layers": 1, "columns": 2, "rows": 1, "width_m": 0.1, "height_m": 0.05}
    config = fs.Config(surface=sizes | {"mobility": "patch"})
    peaks = fs.Random(0, torch.arange(3)).uniform("peaks", 1, 2, 3) * 0.02 + 0.02 * torch.tensor(
        [0.4, 0, -0.5]
    )
    peaks[:, :, 0, 0] *= -1

    def ripples(positions, peaks):
        distance = ((positions - peaks)[..., ::2].square().sum(-1) + 1e-12).sqrt() / 0.01
        return ((2 * math.pi * distance).cos() / (1 + distance)).sum((1, 2))

    found = fs.maximise(ripples, {"positions": Layout(config)}, {"peaks": peaks}, "quick")
    assert found.objective.mean() > 1.8


def test_a_set_of_ones_own():
    class Simplex(Set):
        def value(self, free):
            return free.softmax(-1)

    weights = normal(3, 4).abs()
    found = fs.maximise(
        lambda p, w: (w * p.log()).sum(1), {"p": Simplex(4)}, {"w": weights}, work=4
    )
    torch.testing.assert_close(found.values["p"], weights / weights.sum(1, True), atol=1e-5, rtol=0)


def test_chunks_and_bad_drops_change_no_other_drop():
    h = normal(5, 6)

    def function(phases, h):
        return gain(phases, h) + 0 * torch.linalg.inv(h[:, :1, None]).real.flatten()

    whole = fs.maximise(function, {"phases": Phases(6)}, {"h": h}, work=2)
    h[0, 0], h[3, 2] = 0, torch.inf
    for chunk in (None, 2):
        with pytest.warns(fs.FsimWarning, match="2 of 5 drops"):
            found = fs.maximise(function, {"phases": Phases(6)}, {"h": h}, work=2, chunk=chunk)
        assert found.ok.tolist() == [False, True, True, False, True]
        assert found.values["phases"][~found.ok].isnan().all()
        torch.testing.assert_close(found.objective[found.ok], whole.objective[found.ok])
        torch.testing.assert_close(found.history[found.ok], whole.history[found.ok])


def test_running_out_of_memory_leads_to_smaller_calls():
    def function(phases, h):
        if len(h) > 7:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return gain(phases, h)

    h = normal(3, 4)
    found = fs.maximise(function, {"phases": Phases(4)}, {"h": h}, work=16)
    torch.testing.assert_close(found.objective, h.abs().sum(1))


def test_the_callers_modes_and_single_precision():
    seen = set()

    def function(phases, h):
        seen.update((phases.dtype, h.dtype))
        return gain(phases, h)

    with torch.inference_mode():
        h = normal(2, 4)
        found = fs.maximise(function, {"phases": Phases(4)}, {"h": h}, work=4, dtype=torch.float32)
    assert seen == {torch.float32, torch.complex64}
    torch.testing.assert_close(found.objective, h.abs().sum(1), rtol=1e-5, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_data_on_apples_gpu_are_refused_for_their_device(dtype):
    class OnMps(torch.Tensor):
        device = torch.device("mps")

    with pytest.raises(fs.InputError, match=r"data 'h' is on Apple's MPS.*float64.*\.cpu\(\)"):
        aligned(normal(2, 4).cfloat().as_subclass(OnMps), dtype=dtype)


def test_curves_and_a_progress_bar(capsys):
    found = aligned(normal(20, 4), work=None, effort="quick", tensorboard="board", progress=True)
    events = EventAccumulator("board/tensorboard").Reload()
    assert events.Scalars("0_objective/mean")[-1].value == pytest.approx(
        float(found.objective.mean())
    )
    assert "measuring/work_1" in events.Tags()["scalars"] and "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"function": lambda phases, h: gain(phases, h).sum()}, r"shape \[\] for 7 rows"),
        ({"function": lambda phases, h: gain(phases, h)[:, None]}, "one value for each row"),
        ({"function": lambda phases, h: (h * phases).sum(1)}, r"take its \.real"),
        ({"function": lambda phases, h: 1.0}, "not float"),
        ({"function": lambda phases, h: gain(phases.detach(), h)}, "no gradient in 'phases'"),
        ({"function": lambda h: h.abs().sum(1)}, "no gradient in 'phases'"),
        ({"function": lambda phase, h: 0}, "'phase'.*did you mean 'phases'"),
        ({"function": lambda phases: phases.sum(1) / phases.norm()}, "changes with the other rows"),
        (
            {"function": lambda phases: (0 * phases).sqrt().sum(1)},
            "gradient in 'phases' is not fin",
        ),
        ({"function": lambda phases: (-phases).log().sum(1)}, "not finite at random values"),
        ({"constraints": lambda phases: phases[:, 0] > 1}, "constraints must return a real"),
        ({"variables": {"phases": (4,)}}, "needs a set"),
        ({"variables": {}}, "at least one set"),
        ({"data": {"h": torch.ones(2, 4), "g": torch.ones(3)}}, "numbers of drops differ"),
        ({"data": {"h": 2.0}}, "first axis"),
        ({"data": {"h": torch.ones(2, 4), "phases": torch.ones(2)}}, "both a variable and data"),
        ({"data": {"h": torch.full((2, 4), torch.nan)}}, "every drop"),
        ({"start": {"phases": torch.ones(2, 5)}}, r"must be \[B or 1, 4\]"),
        ({"shared": ["phase"]}, "not a variable; did you mean"),
        ({"effort": "best"}, "effort must be"),
        ({"work": 0}, "work must be"),
        ({"first": -1}, "first must be"),
    ],
)
def test_bad_input_gets_one_clear_message(change, message):
    good = {"function": gain, "variables": {"phases": Phases(4)}, "data": {"h": normal(2, 4)}}
    with pytest.raises(fs.InputError, match=message):
        fs.maximise(**good | change)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Phases((3, 4)),
        lambda: Phases(3, bits=-1),
        lambda: Interval(1, 0, 3),
        lambda: Interval(0, math.inf, 3),
        lambda: PowerLimit(3, 2, watts=[1, 1]),
        lambda: PowerLimit(3, watts=0),
        lambda: Layout({}),
    ],
)
def test_a_bad_set_is_refused(make):
    with pytest.raises(fs.InputError):
        make()
