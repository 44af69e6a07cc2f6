"""What is optimised, each objective in a file of its own. ``base.py`` has their interface."""

from torch import Tensor

from torchfsim.config import Config
from torchfsim.model.receivers import Receivers
from torchfsim.objectives.base import Objective
from torchfsim.objectives.custom import CUSTOM_CLASSES, DropLookup, custom_objective
from torchfsim.objectives.min_rate import WithMinRate
from torchfsim.plugins import registry


def objective_class(config: Config) -> type[Objective]:
    """Return the class of ``solver.objective``, whose class attributes say what it needs."""
    name = config.solver.objective
    plugin = registry.plugin("objective", name)
    if plugin:
        return CUSTOM_CLASSES[plugin.of]
    return registry.load(registry.OBJECTIVES[name].definition)


def objective_for(config: Config, weights: Tensor, where: DropLookup | None = None) -> Objective:
    """Return the objective of the settings, with any ``system.min_rate`` as a constraint on it.

    ``weights`` [B, K] are those of the K users in B drops. ``where`` returns each drop's resting
    atom places and its index. Only a registered objective that reads a ``WholeLink`` calls it.
    """
    plugin = registry.plugin("objective", config.solver.objective)
    if plugin:
        objective = custom_objective(config, weights, plugin, where)
    else:
        objective = objective_class(config).of(config, weights)
    objective = objective.replace(receivers=Receivers.of(config))
    if config.system.min_rate and not registry.needs_target(config.solver.objective):
        return WithMinRate.around(objective, config.system.min_rate)
    return objective
