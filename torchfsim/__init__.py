"""Batched solvers for fluid-element stacked intelligent metasurfaces.

The names in ``__all__``, and those of ``torchfsim.sdp``, are the public API. They are imported on
first use, so that the command line starts without loading torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchfsim.config import Config as Config
    from torchfsim.errors import FsimWarning as FsimWarning
    from torchfsim.errors import InputError as InputError
    from torchfsim.errors import RunError as RunError
    from torchfsim.files.channel_files import load_channels as load_channels
    from torchfsim.files.config_files import load_config as load_config
    from torchfsim.model.adjoint import effective_channel as effective_channel
    from torchfsim.model.channels import Channels as Channels
    from torchfsim.model.drops import draw_channels as draw_channels
    from torchfsim.model.mobility import project as project
    from torchfsim.model.paths import plane_waves as plane_waves
    from torchfsim.model.randomness import Random as Random
    from torchfsim.model.rates import sinr as sinr
    from torchfsim.model.rates import sum_rate as sum_rate
    from torchfsim.model.rates import user_rates as user_rates
    from torchfsim.objectives.whole_link import WholeLink as WholeLink
    from torchfsim.options import Option as Option
    from torchfsim.registering import register_channel_model as register_channel_model
    from torchfsim.registering import register_method as register_method
    from torchfsim.registering import register_objective as register_objective
    from torchfsim.registering import register_start as register_start
    from torchfsim.runs.dataset import RunDataset as RunDataset
    from torchfsim.runs.evaluation import evaluate as evaluate
    from torchfsim.runs.export import export as export
    from torchfsim.runs.runner import run as run
    from torchfsim.runs.solving import solve as solve
    from torchfsim.runs.store import load_run as load_run
    from torchfsim.solvers.problem import Status as Status
    from torchfsim.solvers.result import Result as Result
    from torchfsim.solvers.starts import Design as Design
    from torchfsim.solvers.tracer_frame import tracer_design as tracer_design
    from torchfsim.studies.columns import sweep_table as sweep_table
    from torchfsim.studies.plotting import plot as plot
    from torchfsim.studies.sweep import sweep as sweep

_HOMES = {
    "Config": "config",
    "FsimWarning": "errors",
    "InputError": "errors",
    "RunError": "errors",
    "Channels": "model.channels",
    "draw_channels": "model.drops",
    "project": "model.mobility",
    "plane_waves": "model.paths",
    "tracer_design": "solvers.tracer_frame",
    "effective_channel": "model.adjoint",
    "sinr": "model.rates",
    "sum_rate": "model.rates",
    "user_rates": "model.rates",
    "load_channels": "files.channel_files",
    "RunDataset": "runs.dataset",
    "evaluate": "runs.evaluation",
    "export": "runs.export",
    "run": "runs.runner",
    "load_config": "files.config_files",
    "solve": "runs.solving",
    "load_run": "runs.store",
    "Status": "solvers.problem",
    "Design": "solvers.starts",
    "Option": "options",
    "Random": "model.randomness",
    "register_channel_model": "registering",
    "register_start": "registering",
    "WholeLink": "objectives.whole_link",
    "register_method": "registering",
    "register_objective": "registering",
    "Result": "solvers.result",
    "sweep": "studies.sweep",
    "sweep_table": "studies.columns",
    "plot": "studies.plotting",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchfsim' has no attribute '{name}'")
    return getattr(importlib.import_module(f"torchfsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
