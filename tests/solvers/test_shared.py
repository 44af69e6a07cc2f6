import json
from pathlib import Path

import numpy as np
import pytest
import torch
from truth import QUICK_FLAGS, small

import torchfsim as fs
from torchfsim.model.mobility.constraints import violations

pytestmark = pytest.mark.filterwarnings("ignore:the model is not passive")


def quick(**settings):
    return small(**{"solver__effort": "quick", "run__drops": 24} | settings)


def same_for_all(value):
    return torch.allclose(value, value[:1], atol=1e-6, rtol=0)


def test_the_less_is_shared_the_higher_the_rate_and_sharing_beats_not_optimising():
    patch = {"surface__mobility": "patch", "surface__columns": 4, "surface__rows": 4}
    plain, both, layout, grid = (
        fs.solve(quick(**patch, **settings))
        for settings in (
            {"solver__order": "B"},
            {"solver__shared": "PT"},
            {"solver__shared": "P"},
            {"solver__order": "BT"},
        )
    )
    assert same_for_all(both.positions) and same_for_all(both.phases)
    assert same_for_all(layout.positions) and not same_for_all(layout.phases)
    assert plain.sum_rate.mean() + 1 < both.sum_rate.mean() < layout.sum_rate.mean() - 1
    assert layout.sum_rate.mean() > grid.sum_rate.mean() + 0.3


@pytest.mark.parametrize(
    "settings",
    [
        {"solver__shared": "P", "solver__method": "ao", "solver__iterations": 1},
        {"solver__shared": "PT", "solver__method": "zf", "surface__phase_bits": 2},
        {"solver__shared": "PT", "solver__method": "ga", "solver__iterations": 1},
        {"solver__shared": "P", "system__precoding": "per-antenna", "channel__link": "far"},
        {"solver__shared": "P", "surface__mobility": "ports", "solver__start": "home"},
        {"solver__shared": "pt", "solver__order": "PT", "surface__position_step_m": 0.001},
    ],
    ids=str,
)
def test_any_method_keeps_a_feasible_shared_design_across_chunks(settings):
    config = quick(run__drops=4, run__chunk=3, **settings)
    result = fs.solve(config)
    assert result.ok.all() and same_for_all(result.positions)
    assert same_for_all(torch.exp(1j * result.phases)) == (config.solver.shared == "PT")
    broken = violations(config, result.positions, result.phases, result.precoder)
    assert [name for name, mask in broken.items() if mask.any()] == []


@pytest.mark.filterwarnings("error:the shared design is fitted")
def test_with_drawn_channels_the_design_does_not_depend_on_the_scored_drops():
    config = quick(solver__shared="PT")
    first, later = (fs.solve(config, fs.draw_channels(config, 2, first=n)) for n in (0, 50))
    assert torch.equal(first.phases, later.phases) and not first.sum_rate.equal(later.sum_rate)


def test_a_file_is_fitted_on_its_own_sound_drops_and_the_run_says_which(cli):
    config = quick(solver__shared="PT")
    arrays = {k: v.numpy() for k, v in fs.draw_channels(config, 3, seed=9).tensors().items()}
    arrays["gains"][1], arrays["gains"][2] = np.nan, 1e200
    np.savez("c.npz", **arrays)
    _, out, _ = cli(
        "solve", *QUICK_FLAGS, "--solver.shared", "PT", "--channels", "c.npz", "--out", "r"
    )
    said = "the first 3 of the 3 given drops, which are scored too"
    assert (
        said in out and json.loads(Path("r/summary.json").read_text())["shared_fitted_on"] == said
    )
    # Fitted on one drop alone, the shared design is that drop's own.
    own = fs.solve(small(), fs.draw_channels(config, 1, seed=9)).sum_rate[0]
    assert fs.load_run("r")[1].sum_rate[0] > own - 1
    with pytest.warns(fs.FsimWarning, match="first 1 of the 1 given drops"):
        fs.solve(config, fs.draw_channels(config, 1, seed=9))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["T"], "must be P, PT or none"), (["PT", "--solver.order", "PB"], "leaves one out")],
)
def test_blocks_that_cannot_be_shared_are_refused(refused, flags, cause):
    assert cause in refused("solve", "--solver.shared", *flags)
