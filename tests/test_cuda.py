import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest
import torch

HERE = Path(__file__).parent
HAS_STAND_IN = platform.system() == "Linux" and torch.__version__.startswith("2.13")


@pytest.mark.skipif(
    not (HAS_STAND_IN or torch.cuda.is_available()), reason="needs a GPU, or the stand-in for one"
)
def test_whole_jobs_on_a_gpu_or_its_stand_in(request):
    """The stand-in cannot be removed from a process."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "stand_in", HERE / "on_cuda.py"]
    command += ["--all"] if request.config.getoption("--all") else []
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(HERE), *sys.path])}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout + done.stderr
