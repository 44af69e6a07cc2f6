"""``evaluate`` in chunks, and of designs and channels in memory."""

import numpy as np
import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.runs import evaluation

IMPERFECT = {"surface__phase_error_deg": 5, "surface__position_error_m": 1e-4}


def test_a_nonsensical_device_is_refused():
    result = fs.solve(small(solver__method="mmse"))
    with pytest.raises(fs.InputError, match="device 'abacus' is not supported"):
        fs.evaluate(small(run__device="abacus"), result)


@pytest.mark.filterwarnings("error:.*pass them as channels")
@pytest.mark.parametrize("settings", [{}, IMPERFECT, {"channel__link": "far"}], ids=str)
def test_a_design_scores_alike_from_a_file_in_memory_and_in_any_chunks(settings, monkeypatch):
    config = small(solver__method="mmse", run__drops=7, **settings)
    result = fs.solve(config)
    design = fs.Design(result.phases.clone(), result.positions, result.precoder)
    design.phases[5] -= 7
    np.savez("design.npz", **design.tensors())
    design.phases[5] += 7
    drawn, draw = [], evaluation.draw_channels
    monkeypatch.setattr(
        evaluation, "draw_channels", lambda c, n, **k: drawn.append(n) or draw(c, n, **k)
    )
    in_threes = config.replace({"run.chunk": 3})
    for given in (result, design):
        for channels in (None, fs.draw_channels(config)):
            found = fs.evaluate(in_threes, given, channels=channels)
            torch.testing.assert_close(found.sum_rate, result.sum_rate)
            assert not found.violations
    found = fs.evaluate(in_threes, "design.npz")
    torch.testing.assert_close(found.user_rates[:5], result.user_rates[:5])
    assert found.violations == {"phase range": [5]} and max(drawn) == 3


def test_a_result_that_is_scored_on_other_drops_by_default_says_so():
    config = small(solver__method="mmse", **IMPERFECT)
    channels = fs.draw_channels(config, 4, first=100)
    result = fs.solve(config, channels)
    design = fs.Design(result.phases, result.positions, result.precoder)
    torch.testing.assert_close(fs.evaluate(config, design, channels).sum_rate, result.sum_rate)
    with pytest.warns(fs.FsimWarning, match="pass them as channels"):
        fs.evaluate(config, result)


@pytest.mark.parametrize(
    ("design", "said"),
    [
        (fs.Design(torch.zeros(4, 2, 9)), "has no precoder"),
        (fs.Design(torch.zeros(4, 9, 2)), r"has phases as .* must be real \[4, 2, 9\]"),
        (fs.Design(torch.zeros(3, 2, 9), None, torch.ones(1, 2, 2)), "3 designs, but there are 4"),
        ({"phases": 0}, "must be a torchfsim.Design or Result, not dict"),
    ],
)
def test_a_design_that_does_not_fit_is_named(design, said):
    with pytest.raises(fs.InputError, match=said):
        fs.evaluate(small(), design, fs.draw_channels(small()))
