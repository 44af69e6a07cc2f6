"""Time and peak memory of ``joint`` against the number of subcarriers, at a fixed number of steps.

Each count is solved in a fresh process. The memory is what the solve adds to a warmed-up one.
"""

import multiprocessing
import resource
import sys
import time
import warnings

from common import JOINT, header, row

import torchfsim as fs
from torchfsim.solvers.solve import solve_batch

DROPS, STEPS = 8, 40


def measure(subcarriers: int) -> tuple[float, float]:
    warnings.simplefilter("ignore", fs.FsimWarning)
    config = JOINT.replace({"system.bandwidth_mhz": 1000, "solver.iterations": STEPS})
    warm = config.replace({"system.subcarriers": 2})
    solve_batch(warm, fs.draw_channels(warm, 1))
    config = config.replace({"system.subcarriers": subcarriers})
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    solve_batch(config, fs.draw_channels(config, DROPS))
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return time.process_time() - began, grown * (1 if sys.platform == "darwin" else 1024) / 1e6


if __name__ == "__main__":
    header("Subcarriers", "Seconds", "ms a drop and subcarrier", "MB", "MB a drop and subcarrier")
    for count in (16, 32, 64, 128, 256):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, megabytes = pool.apply(measure, (count,))
        each = DROPS * count
        row(count, seconds, 1e3 * seconds / each, megabytes, megabytes / each)
