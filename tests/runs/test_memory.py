"""What cannot fit is refused before any work, or ends in one line."""

import pytest
import torch
from truth import QUICK_FLAGS

from torchfsim import machine
from torchfsim.solvers.setup import preparation

HUGE = ["--system.users", 128, "--system.antennas", 128, "--channel.waves", 4096, "--drops", 1]
HUGE += ["--surface.layers", 2, "--surface.columns", 4, "--surface.rows", 4]


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(machine, "total_memory", lambda device: 2**31)


def test_a_shared_fit_that_cannot_fit_is_refused_at_once(little_memory, refused):
    line = refused("solve", "--solver.method", "joint", "--solver.shared", "PT", *HUGE)
    assert "solver.shared, which is fitted on 1024 drops" in line


def test_training_that_cannot_fit_is_refused_at_once(little_memory, refused):
    assert "training" in refused("train", "--train.width", 8192, "--out", "net")


@pytest.mark.parametrize("step", ["fit_shared", "calibrate"])
@pytest.mark.slow
def test_running_out_of_memory_while_preparing_ends_in_one_line(monkeypatch, cli, step):
    monkeypatch.setattr(preparation, step, lambda *_: torch.empty(2**60, dtype=torch.uint8))
    code, _, err = cli("solve", *QUICK_FLAGS, "--solver.shared", "P", "--drops", 2)
    assert code == 1 and "ran out of memory" in err.splitlines()[-1] and "Traceback" not in err
