"""Run the steps of ``torchfsim doctor --report`` in a time limit, and write results as they come.

A *step* is one check or measurement on the GPU, and a *finding* is one line of the report.
"""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.devices import made_current, resolve_device
from torchfsim.errors import FsimWarning, InputError
from torchfsim.plugins.registry import METHODS
from torchfsim.studies import doctor
from torchfsim.studies.doctor import Finding
from torchfsim.studies.gpu_report import agreement
from torchfsim.studies.gpu_report.measurements import TUNED_METHODS, CostMeasurements, Sizes

SECONDS = 420.0  # for all steps, which leaves a minute of the eight for starting and ending
_OVERRUN = 2  # a step is cut off after this many times its share of the time
_TITLE = "torchfsim's report on a GPU"


@dataclass(frozen=True)
class ReportStep:
    name: str
    # Gets the seconds that it may take, and yields lines of results
    lines: Callable[[float], Iterable[str]]
    weight: float  # its share of the time, against the other steps' weights


class _OutOfTime(BaseException):
    """Ends a step that overran. As a ``BaseException``, it passes any ``except Exception``."""


def write_report(
    config: Config, path: Path, sizes: Sizes | None = None, seconds: float = SECONDS
) -> Iterator[Finding]:
    """Check the GPU of ``run.device``, and yield each finding once it is in the file."""
    device = resolve_device(config.run.device)
    if device.type != "cuda":
        raise InputError(f"--report checks a GPU, and {_why_no_gpu(config)}")
    if path.exists() and not _is_report(path):
        raise InputError(f"{path} exists and is not a report; choose another name")
    config = config.replace({"run.device": str(device)})
    with path.open("w", encoding="utf-8") as stream, usual_modes(), made_current(device):
        print(_TITLE, file=stream, flush=True)
        for finding in _findings(config, sizes or Sizes(), seconds):
            print(finding, file=stream, flush=True)
            yield finding


def _is_report(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.readline(100).strip() in (b"", _TITLE.encode())


def _why_no_gpu(config: Config) -> str:
    if config.run.device.lower() == "cpu":
        return "--device cpu is none"
    gpus = doctor.gpus()
    return gpus.text if gpus.failed else "PyTorch sees none here; plain doctor checks the CPU"


def _steps(config: Config, sizes: Sizes) -> list[ReportStep]:
    """Return the steps. Those that find wrong answers come first, in case the time runs out."""
    device = resolve_device(config.run.device)
    measurements = CostMeasurements(config, sizes)
    checks: dict[str, Callable[[], str]] = {}
    checks["linear algebra"] = partial(doctor.check_linear_algebra, config, device)
    for method in METHODS:
        checks[method] = partial(doctor.check_method, method, device)
    for feature in agreement.FEATURES:
        checks[feature] = partial(agreement.check_feature, feature, device)
    checks["maximise"] = partial(agreement.check_maximise, device)
    checks["training"] = partial(agreement.check_training, device)
    for method in TUNED_METHODS:
        checks[f"repeat {method}"] = partial(measurements.repeat, method)

    steps = [
        ReportStep(name, partial(_one_line, check), weight=1) for name, check in checks.items()
    ]
    steps.append(ReportStep("plain recipe", measurements.recipe, weight=2))
    for method in TUNED_METHODS:
        steps.append(ReportStep(f"batch {method}", partial(measurements.batches, method), weight=4))
    for name, settings in measurements.profiled().items():
        steps.append(
            ReportStep(f"profile {name}", partial(measurements.profile, settings), weight=2)
        )
    steps.append(ReportStep("torch.compile", measurements.compiled, weight=4))
    return steps


def _one_line(check: Callable[[], str], seconds: float) -> Iterator[str]:
    yield check()


def _findings(config: Config, sizes: Sizes, seconds: float) -> Iterator[Finding]:
    """Run the steps, each with its share of the time that is still left."""
    end = time.monotonic() + seconds
    yield from doctor.installation(config)
    steps = _steps(config, sizes)
    for number, step in enumerate(steps):
        left = max(end - time.monotonic(), 0)
        weight_left = sum(each.weight for each in steps[number:])
        share = left * step.weight / weight_left
        # A step that loads a library or compiles may overrun its share, but must leave others time.
        limit = min(max(_OVERRUN * share, left / 4), left)
        yield from _run(step, share, limit, config)
    yield Finding("end", f"all {len(steps)} steps were tried")


def _run(step: ReportStep, share: float, limit: float, config: Config) -> Iterator[Finding]:
    """Yield a step's lines. A failure, or passing ``limit`` seconds, ends only this step."""
    end = time.monotonic() + limit
    lines = iter(step.lines(share))
    while True:
        began = time.monotonic()
        try:
            ignoring = warnings.catch_warnings(action="ignore", category=FsimWarning)
            with _interrupted_after(end - began), ignoring:
                line = next(lines, None)
        except _OutOfTime:
            yield Finding(step.name, f"cut off after {limit:.0f} s", failed=True)
            return
        except Exception as error:  # whatever it is, the other steps must go on
            yield doctor.failure(step.name, error, resolve_device(config.run.device))
            yield Finding("", doctor.origin(error))
            return
        if line is None:
            return
        yield Finding(step.name, line)


@contextlib.contextmanager
def _interrupted_after(seconds: float) -> Iterator[None]:
    """Raise ``_OutOfTime`` in the block after ``seconds``. Windows lacks the timer, and runs on."""
    if seconds <= 0:
        raise _OutOfTime
    if not hasattr(signal, "setitimer") or threading.current_thread() != threading.main_thread():
        yield
        return

    def interrupt(*_: Any) -> None:
        raise _OutOfTime

    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
