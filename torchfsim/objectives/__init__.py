"""What is optimised, each objective in a file of its own."""

from torch import Tensor

from torchfsim.config import Config
from torchfsim.model.receivers import Receivers
from torchfsim.objectives.base import Objective
from torchfsim.objectives.custom import CUSTOM_CLASSES, Where, custom_objective
from torchfsim.objectives.min_rate import WithMinRate
from torchfsim.plugins import registry


def objective_class(config: Config) -> type[Objective]:
    """Return the class of ``solver.objective``, whose tags say what it needs."""
    name = config.solver.objective
    if plugin := registry.plugin("objective", name):
        return CUSTOM_CLASSES[plugin.of]
    return registry.load(registry.OBJECTIVES[name].definition)


def objective_for(config: Config, weights: Tensor, where: Where | None = None) -> Objective:
    """Return the objective of the settings. Only a user's objective of the link calls ``where``."""
    if plugin := registry.plugin("objective", config.solver.objective):
        objective = custom_objective(config, weights, plugin, where)
    else:
        objective = objective_class(config).of(config, weights)
    objective = objective.replace(receivers=Receivers.of(config))
    if config.system.min_rate and not registry.needs_target(config.solver.objective):
        return WithMinRate.around(objective, config.system.min_rate)
    return objective
