"""``maximise`` at the limits of what a function, a constraint or a start may be."""

import math
import warnings

import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.sets import Interval, Layout, Phases, PowerLimit, Set


def random(drops):
    return fs.Random(3, torch.arange(drops))


def quietly():
    return warnings.catch_warnings(action="error", category=fs.FsimWarning)


def gain(phases, h):
    return (h * (1j * phases).exp()).sum(1).abs()


class Shares(Set):
    def value(self, free):
        return free.softmax(-1)


@pytest.mark.parametrize("mixed", [torch.mean, torch.max, lambda g: g[0], lambda g: g.flip(0)])
@pytest.mark.parametrize("within", ["function", "constraints"])
def test_rows_that_are_mixed_through_the_data_are_refused(mixed, within):
    gains = random(2).uniform("gains", 3).repeat_interleave(20, 0)  # the first drops are equal
    sound = dict.fromkeys(["function", "constraints"], lambda p: p.sum(1))
    mixing = {within: lambda p, gains: (p * gains / mixed(gains)).sum(1)}
    with pytest.raises(fs.InputError, match="changes with the other rows"):
        fs.maximise(**sound | mixing, variables={"p": Interval(0, 1, 3)}, data={"gains": gains})


def test_phases_are_wrapped_only_where_that_changes_nothing():
    def function(limited, penalised, periodic):
        return (limited + 1).cos() - (penalised + 1).square() + (periodic + 1).cos()

    variables = dict.fromkeys(["limited", "penalised", "periodic"], Phases())
    with pytest.warns(fs.FsimWarning, match="outside .0, 2π.*Interval") as caught:
        found = fs.maximise(
            function, variables, constraints=lambda limited: 0.25 - limited.square(), work=4
        )
    assert [str(each.message).split("'")[1] for each in caught] == ["limited", "penalised"]
    values = torch.cat(list(found.values.values())).tolist()
    assert values == pytest.approx([-0.5, -1, 2 * math.pi - 1], abs=1e-3)
    assert found.objective == function(**found.values) == found.history[:, -1]


def test_an_infinite_constraint_holds_or_is_broken_by_its_sign():
    def limits(x, most):
        return torch.stack([most - x, torch.full_like(x, math.inf)], 1)

    data = {"most": [0.5, math.inf, -math.inf]}
    with pytest.warns(fs.FsimWarning, match="in 1 of 3 drops no design met the constraints"):
        found = fs.maximise(lambda x: x, {"x": Interval(0, 2)}, data, constraints=limits, work=2)
    assert found.objective.tolist() == pytest.approx([0.5, 2, math.nan], abs=1e-3, nan_ok=True)


@pytest.mark.parametrize("shared", [(), ("x",)])
@pytest.mark.parametrize("kind", [Interval(-1, 3, 3), PowerLimit(3), Layout(small())])
def test_a_start_that_is_the_only_feasible_point_is_the_answer(kind, shared):
    drawn = fs.maximise(lambda x: x.abs().cos().flatten(1).sum(1), {"x": kind}, work=1).values["x"]
    start = fs.project(kind.config, drawn / 3) if isinstance(kind, Layout) else drawn / 3 + 0.1
    with quietly():
        found = fs.maximise(
            lambda x, weight: weight * x.abs().flatten(1).sum(1),
            {"x": kind},
            {"weight": [1.0, 2.0]},
            constraints=lambda x: -(x - start).abs(),
            start={"x": start},
            shared=shared,
            work=1,
        )
    assert found.ok.all() and (found.values["x"] == start).all()


def test_a_start_outside_its_set_warns_and_is_not_returned():
    with pytest.warns(fs.FsimWarning, match="in 1 of 2 drops the start of 'x' lies outside"):
        found = fs.maximise(lambda x: x, {"x": Interval(0, 1)}, start={"x": [0, 5.0]}, work=1)
    assert found.objective.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("shared", [(), ("offset",)])
def test_a_function_may_be_finite_only_near_its_start(shared):
    h = random(3).complex_normal("h", 40)

    def function(phases, offset, h):
        return (gain(phases, h) / h.abs().sum(1) - 0.8).log() - offset.square()

    variables = {"phases": Phases(40), "offset": Interval(-1, 1)}
    start = {"phases": 0.3 * h.imag - h.angle()}
    found = fs.maximise(function, variables, {"h": h}, start=start, shared=shared, work=4)
    assert found.objective.tolist() == pytest.approx([math.log(0.2)] * 3, abs=1e-6)


def test_only_a_set_with_a_start_needs_its_inverse():
    def function(p, x, y, weights):
        return (weights * p.log()).sum(1) + x + y

    variables = {"p": Shares(2), "x": Interval(0, 1), "y": Interval(0, 1)}
    arguments = function, variables, {"weights": [[1.0, 3.0], [1.0, 1.0]]}
    found = fs.maximise(*arguments, start={"x": [0.2]}, shared="y", work=2)
    assert found.values["p"][:, 0].tolist() == pytest.approx([0.25, 0.5], abs=1e-4)
    with pytest.raises(fs.InputError, match="Shares needs a method free"):
        fs.maximise(*arguments, start={"p": [[0.5, 0.5]]})


@pytest.mark.parametrize("shared", [(), ("common",)])
@pytest.mark.parametrize("bad", [0, 2])
def test_a_drop_without_a_gradient_fails_alone(bad, shared):
    h = random(3).complex_normal("h", 4)
    h[bad, 1] = 0

    def function(phases, common, h):
        root_of_zero = (h[:, 1] * (1j * phases[:, 1]).exp()).real.square().sqrt()
        return gain(phases, h) + 0 * root_of_zero + common.cos()

    variables = {"phases": Phases(4), "common": Phases()}
    with pytest.warns(fs.FsimWarning, match="in 1 of 3 drops the function's gradient is not"):
        found = fs.maximise(function, variables, {"h": h}, shared=shared, work=4)
    assert found.ok.tolist() == [drop != bad for drop in range(3)]
    torch.testing.assert_close(found.objective[found.ok], 1 + h.abs().sum(1)[found.ok])


def test_an_optimum_at_a_single_point_without_a_gradient_is_a_success():
    with quietly():
        found = fs.maximise(lambda p: -p.sqrt(), {"p": Interval(0, 1)}, start={"p": [0]}, work=2)
    assert found.objective == 0


@pytest.mark.parametrize("kind", [Phases, PowerLimit, Shares, lambda *n: Interval(0, 1, *n)])
def test_a_huge_variable_is_refused_by_its_name(kind):
    variables = {"small": Phases(), "huge": kind(10**7, 10**6)}
    with pytest.raises(fs.InputError, match=r"'huge', which has [12]e\+13 real numbers, needs"):
        fs.maximise(lambda small, huge: small, variables)
    with pytest.raises(fs.InputError, match="too large"):
        kind(10**10, 10**10)
