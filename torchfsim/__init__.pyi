# The public API. __init__.py imports each of these names when it is first used.

from . import ao as ao
from . import nn as nn
from . import sets as sets
from . import train as train
from .config import Config as Config
from .errors import FsimWarning as FsimWarning
from .errors import InputError as InputError
from .errors import RunError as RunError
from .files.formats.channel_files import load_channels as load_channels
from .files.formats.config_files import load_config as load_config
from .maximising.maximum import Maximum as Maximum
from .maximising.maximum import maximise as maximise
from .model.building import effective_channel as effective_channel
from .model.knowledge.pilots import Pilots as Pilots
from .model.mobility.layouts import project as project
from .model.rates import sinr as sinr
from .model.rates import sum_rate as sum_rate
from .model.rates import user_rates as user_rates
from .model.scenario.channels import Channels as Channels
from .model.scenario.drops import draw_channels as draw_channels
from .model.scenario.ray_paths import plane_waves as plane_waves
from .model.transfer import last_layer_channel as last_layer_channel
from .model.transfer import transfer as transfer
from .objectives.whole_link import WholeLink as WholeLink
from .plugins.options import Option as Option
from .plugins.registering import register_channel_model as register_channel_model
from .plugins.registering import register_estimator as register_estimator
from .plugins.registering import register_method as register_method
from .plugins.registering import register_objective as register_objective
from .plugins.registering import register_start as register_start
from .randomness import Random as Random
from .runs.evaluation import evaluate as evaluate
from .runs.runner import run as run
from .runs.solving import solve as solve
from .runs.storage.dataset import RunDataset as RunDataset
from .runs.storage.export import export as export
from .runs.storage.store import load_run as load_run
from .solvers.fitted_precoder import sum_rate_precoder as sum_rate_precoder
from .solvers.result import Result as Result
from .solvers.starts.state import Design as Design
from .solvers.status import Status as Status
from .solvers.tracer_frame import tracer_design as tracer_design
from .studies.merging import merge as merge
from .studies.plots.plotting import plot as plot
from .studies.refining import refine as refine
from .studies.sweeps.sweep import sweep as sweep
from .studies.sweeps.sweep_folder import sweep_table as sweep_table

__version__: str
_IMPORTED_AT: float
