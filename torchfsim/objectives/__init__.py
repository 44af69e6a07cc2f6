"""What is optimised, each objective in a file of its own."""

from torch import Tensor

from torchfsim.config import Config
from torchfsim.model.receivers import Receivers
from torchfsim.objectives.base import Objective
from torchfsim.objectives.custom import Where, custom_objective
from torchfsim.objectives.min_rate import WithMinRate
from torchfsim.plugins import registry


def objective_for(config: Config, weights: Tensor, where: Where | None = None) -> Objective:
    """Return the objective of the settings. Only a user's objective of the link calls ``where``."""
    name, least, receivers = config.solver.objective, config.system.min_rate, Receivers.of(config)
    if plugin := registry.plugin("objective", name):
        objective = custom_objective(config, weights, plugin, where)
    else:
        objective = registry.load(registry.OBJECTIVES[name][2]).of(config, weights)
    objective = objective.replace(receivers=receivers)
    # The least power has the rate among its own targets.
    return WithMinRate.around(objective, least) if least and name != "min-power" else objective
