"""Batched solvers for fluid-element stacked intelligent metasurfaces.

The names in ``__all__``, and those of ``torchfsim.sdp``, are the public API. They are imported on
first use, so that the command line starts without loading torch.
"""

import importlib
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchfsim import ao as ao
    from torchfsim import nn as nn
    from torchfsim import sets as sets
    from torchfsim.config import Config as Config
    from torchfsim.errors import FsimWarning as FsimWarning
    from torchfsim.errors import InputError as InputError
    from torchfsim.errors import RunError as RunError
    from torchfsim.files.formats.channel_files import load_channels as load_channels
    from torchfsim.files.formats.config_files import load_config as load_config
    from torchfsim.maximising.maximum import Maximum as Maximum
    from torchfsim.maximising.maximum import maximise as maximise
    from torchfsim.model.building import effective_channel as effective_channel
    from torchfsim.model.knowledge.pilots import Pilots as Pilots
    from torchfsim.model.mobility.layouts import project as project
    from torchfsim.model.rates import sinr as sinr
    from torchfsim.model.rates import sum_rate as sum_rate
    from torchfsim.model.rates import user_rates as user_rates
    from torchfsim.model.scenario.channels import Channels as Channels
    from torchfsim.model.scenario.drops import draw_channels as draw_channels
    from torchfsim.model.scenario.ray_paths import plane_waves as plane_waves
    from torchfsim.model.transfer import last_layer_channel as last_layer_channel
    from torchfsim.model.transfer import transfer as transfer
    from torchfsim.objectives.whole_link import WholeLink as WholeLink
    from torchfsim.plugins.options import Option as Option
    from torchfsim.plugins.registering import register_channel_model as register_channel_model
    from torchfsim.plugins.registering import register_estimator as register_estimator
    from torchfsim.plugins.registering import register_method as register_method
    from torchfsim.plugins.registering import register_objective as register_objective
    from torchfsim.plugins.registering import register_start as register_start
    from torchfsim.randomness import Random as Random
    from torchfsim.runs.evaluation import evaluate as evaluate
    from torchfsim.runs.runner import run as run
    from torchfsim.runs.solving import solve as solve
    from torchfsim.runs.storage.dataset import RunDataset as RunDataset
    from torchfsim.runs.storage.export import export as export
    from torchfsim.runs.storage.store import load_run as load_run
    from torchfsim.solvers.fitted_precoder import sum_rate_precoder as sum_rate_precoder
    from torchfsim.solvers.result import Result as Result
    from torchfsim.solvers.starts.state import Design as Design
    from torchfsim.solvers.status import Status as Status
    from torchfsim.solvers.tracer_frame import tracer_design as tracer_design
    from torchfsim.studies.merging import merge as merge
    from torchfsim.studies.plots.plotting import plot as plot
    from torchfsim.studies.refining import refine as refine
    from torchfsim.studies.sweeps.sweep import sweep as sweep
    from torchfsim.studies.sweeps.sweep_folder import sweep_table as sweep_table

__version__ = "0.5.0"
_IMPORTED_AT = time.time()  # a source file that changes later differs from the code that runs

_HOMES = {
    "Config": "config",
    "FsimWarning": "errors",
    "InputError": "errors",
    "RunError": "errors",
    "Channels": "model.scenario.channels",
    "draw_channels": "model.scenario.drops",
    "project": "model.mobility.layouts",
    "plane_waves": "model.scenario.ray_paths",
    "tracer_design": "solvers.tracer_frame",
    "effective_channel": "model.building",
    "sinr": "model.rates",
    "sum_rate": "model.rates",
    "user_rates": "model.rates",
    "sum_rate_precoder": "solvers.fitted_precoder",
    "load_channels": "files.formats.channel_files",
    "RunDataset": "runs.storage.dataset",
    "evaluate": "runs.evaluation",
    "export": "runs.storage.export",
    "run": "runs.runner",
    "load_config": "files.formats.config_files",
    "solve": "runs.solving",
    "load_run": "runs.storage.store",
    "Status": "solvers.status",
    "Design": "solvers.starts.state",
    "Option": "plugins.options",
    "Random": "randomness",
    "register_channel_model": "plugins.registering",
    "register_start": "plugins.registering",
    "WholeLink": "objectives.whole_link",
    "register_method": "plugins.registering",
    "register_objective": "plugins.registering",
    "Result": "solvers.result",
    "sweep": "studies.sweeps.sweep",
    "sweep_table": "studies.sweeps.sweep_folder",
    "merge": "studies.merging",
    "refine": "studies.refining",
    "plot": "studies.plots.plotting",
    "maximise": "maximising.maximum",
    "Maximum": "maximising.maximum",
    "transfer": "model.transfer",
    "last_layer_channel": "model.transfer",
    "Pilots": "model.knowledge.pilots",
    "register_estimator": "plugins.registering",
}
_MODULES = ("ao", "nn", "sets", "train")
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"torchfsim.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchfsim' has no attribute '{name}'")
    return getattr(importlib.import_module(f"torchfsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
