"""The estimates that size chunks, against the peak that PyTorch's allocator sees."""

import itertools

import pytest
import torch

import torchfsim as fs
from torchfsim.kernels.switch import fusing
from torchfsim.runs.execution.sizing import bytes_per_drop
from torchfsim.solvers.methods.joint import trials
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.solvers.solve import solve_batch

DROPS = 8
JOINT = {"solver.method": "joint", "solver.iterations": 8}


def peak(config, work, far_moves=False):
    """In plain PyTorch, as on a GPU."""
    with fusing(False), torch.profiler.profile(profile_memory=True) as profile:
        solve_batch(
            config,
            fs.draw_channels(config, DROPS),
            None,
            Preparation(work=work, far_moves=far_moves),
        )
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return max(itertools.accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())))


@pytest.mark.parametrize(
    ("settings", "work"),
    [
        (JOINT, 1),
        (JOINT | {"channel.link": "far"}, 4),
        (JOINT | {"surface.layers": 6}, 64),
        (JOINT | {"solver.precision": "float64"}, 64),
        (JOINT | {"system.users": 8, "surface.layers": 1}, 16),
        (JOINT | {"surface.atom": "dipole"}, 4),
        (JOINT | {"solver.csi": "robust", "channel.estimation_nmse": 0.01}, 16),
        (
            {
                "solver.method": "ao",
                "solver.iterations": 1,
                "solver.order": "T",
                "surface.layers": 1,
            },
            None,
        ),
        ({"solver.method": "zf"}, None),
    ],
    ids=str,
)
def test_a_chunk_peaks_below_its_estimate_but_not_far(settings, work):
    config = fs.Config().replace(settings)
    assert 0.45 < peak(config, work) / (DROPS * bytes_per_drop(config, work)) <= 1


@pytest.mark.parametrize(
    "settings",
    [
        {"surface.layers": 1, "system.users": 8, "surface.columns": 4, "surface.rows": 4},
        {"surface.layers": 3, "surface.columns": 4, "surface.rows": 4},
    ],
    ids=str,
)
def test_so_does_one_with_far_moves(settings, monkeypatch):
    monkeypatch.setattr(trials, "_ENTRIES", 1)  # one place at a time, as in a large chunk
    config = fs.Config().replace(JOINT | settings)
    assert 0.3 < peak(config, 32, True) / (DROPS * bytes_per_drop(config, 32, True)) <= 1
