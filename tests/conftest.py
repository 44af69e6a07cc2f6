import collections
import functools
import os
import subprocess
import sys

import pytest
from hypothesis import settings
from sampling import covering_sample

from torchfsim import disk_cache
from torchfsim.cli import main
from torchfsim.plugins import registry
from torchfsim.runs.reporting import trace
from torchfsim.solvers.methods.joint.plan import least_work
from torchfsim.solvers.setup import cache, layouts, preparation
from torchfsim.solvers.setup.portfolio import Calibration

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")

_briefly_remembered = functools.cache(layouts._remembered.__wrapped__)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also the slow tests and all sampled cases")


def _is_supported(item):
    marker = item.get_closest_marker("unsupported")
    return marker is None or marker.kwargs["unless"](**item.callspec.params)


def pytest_collection_modifyitems(config, items):
    """The default run must fit CI's ten minutes, with the installation."""
    items[:] = filter(_is_supported, items)
    if config.getoption("--all"):
        return
    cases = collections.defaultdict(list)
    for item in items:
        if not item.get_closest_marker("slow"):
            cases[item.path, item.originalname].append(item)
    kept = set()
    for group in cases.values():
        if sampled := group[0].get_closest_marker("sampled"):
            grid = [{name: repr(x) for name, x in item.callspec.params.items()} for item in group]
            group = [group[number] for number in covering_sample(grid, *sampled.args)]
        kept.update(group)
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def _least_work(sample):
    work = least_work(sample.request, sample.problem.layouts().moves)
    return Calibration(work, 0.0, 0.0, len(sample.problem), True)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def brief_preparation(request, monkeypatch):
    """The layout search and measuring the work take seconds, which most tests have no use for.

    Those that judge the search, or compare with another process, are marked ``full_preparation``.
    """
    if not request.node.get_closest_marker("full_preparation"):
        monkeypatch.setattr(layouts, "ROUNDS", (layouts.Round(4, 4, 30), layouts.Round(1, 8, 20)))
        monkeypatch.setattr(layouts, "_remembered", _briefly_remembered)
        monkeypatch.setattr(
            preparation, "calibrate", lambda samples: list(map(_least_work, samples))
        )


@pytest.fixture(autouse=True)
def no_kept_setup(request, monkeypatch):
    """Tests change the searches' constants, which the keys of the set-up on disk do not see."""
    if "own_cache" not in request.fixturenames:
        monkeypatch.setattr(cache, "_kept", lambda config, inputs, compute: compute())


@pytest.fixture
def own_cache(monkeypatch, tmp_path):
    """A folder for all that is newly cached."""
    folders = [tmp_path / "cache", *disk_cache.folders()]
    monkeypatch.setattr(disk_cache, "folders", lambda: folders)
    monkeypatch.setattr(cache, "_program", lambda: b"a test")
    return folders[0]


@pytest.fixture(autouse=True)
def few_pictures(request, monkeypatch):
    """TensorBoard's pictures are a good part of a small run's time."""
    if not request.node.get_closest_marker("all_pictures"):
        monkeypatch.setattr(trace, "_PICTURES", 1)


@pytest.fixture
def fresh_registry(monkeypatch):
    """No code of users is known. Calling it forgets again, as a new process would."""

    def forget():
        monkeypatch.setattr(registry, "_PLUGINS", {})
        monkeypatch.setattr(registry, "_STORED", set())

    forget()
    return forget


@pytest.fixture
def cli(capsys):
    """Run a command in this process; returns (exit code, stdout, stderr)."""

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def refused(cli):
    """Check that a command ends with one error line and exit code 2, and return that line."""

    def run(*words):
        code, _, err = cli(*words)
        lines = [line for line in err.splitlines() if not line.startswith("warning:")]
        assert code == 2, err
        assert len(lines) == 1 and lines[0].startswith("error: "), err
        return lines[0]

    return run


@pytest.fixture
def spawn():
    """Start the real command in its own process group, which ends with the test."""
    started = []

    def start(*words, **options):
        command = [sys.executable, "-m", "torchfsim", *map(str, words)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, start_new_session=True, **pipes, **options))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, 9)
        process.communicate()
