"""The switch between plain PyTorch and fused code."""

import pytest
import torch
from truth import QUICK_FLAGS, small

import torchfsim as fs
from torchfsim import fusion
from torchfsim.runs import sizing


def test_only_long_runs_compile():
    config = fs.Config(solver={"method": "joint"})
    assert [sizing.Load.of(config, n, True).fuses(config, 2) for n in (10**4, 10**6)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    "settings", [{"surface__layers": 1}, {"surface__mobility": "flexible", "channel__link": "far"}]
)
def test_the_steps_spelled_out_for_the_compiler_equal_the_eager_ones(monkeypatch, settings):
    """Each part is checked against its eager twin on first use, which warns if they differ."""
    traced = []

    def spelled_out(function, **_):
        def call(*arguments):
            traced.append(function.__name__)
            with monkeypatch.context() as patch:
                patch.setattr(torch.compiler, "is_compiling", lambda: True)
                return function(*arguments)

        return call

    config = small(solver__iterations=12, system__users=3, system__antennas=3, **settings)
    eager = fs.solve(config)
    monkeypatch.setattr(torch, "compile", spelled_out)
    monkeypatch.setattr(fusion, "_COMPILED", {})
    fused = fs.solve(config.replace({"run.compile": "always"}))
    assert not fusion._FAILURES and {"_forward", "_trial", "_parts", "_pull"} <= set(traced)
    torch.testing.assert_close(fused.sum_rate, eager.sum_rate, atol=0.02, rtol=0)


def test_the_real_compiler_builds_a_part(monkeypatch):
    monkeypatch.setattr(fusion, "_FAILURES", [])
    phases = torch.linspace(0, 6, 40).view(4, 2, 5)
    with fusion.fusing():
        shifts = fusion.fusable(lambda x: fusion.pair(x.cos(), x.sin()))(phases)
    if fusion._FAILURES and "compiler" in fusion._FAILURES[0].lower():
        pytest.skip("needs a C++ compiler")
    assert not fusion._FAILURES
    torch.testing.assert_close(torch.view_as_complex(shifts), torch.exp(1j * phases))


@pytest.mark.parametrize("fault", ["no compiler", "differs"])
def test_a_compiler_that_fails_or_errs_costs_one_line_and_no_result(cli, monkeypatch, fault):
    def broken(function, **_):
        if fault == "no compiler":
            raise RuntimeError("no compiler\nand much more")
        return lambda *arguments: function(*(2 * x for x in arguments))

    monkeypatch.setattr(torch, "compile", broken)
    for name, empty in (("_FAILURES", []), ("_COMPILED", {})):
        monkeypatch.setattr(fusion, name, empty)
    _, out, err = cli("solve", *QUICK_FLAGS, "--drops", 4, "--run.compile", "always", "--out", "a")
    (line,) = [line for line in err.splitlines() if "% of" not in line]
    assert "torch.compile is not used" in line and fault in line
    assert out.splitlines()[1] in cli("solve", *QUICK_FLAGS, "--drops", 4, "--out", "b")[1]
