"""What is optimised, each objective in a file of its own."""

import math

from torch import Tensor

from torchfsim import registry
from torchfsim.config import Config
from torchfsim.objectives.base import Objective
from torchfsim.objectives.custom import ChannelObjective, CustomObjective


def objective_for(config: Config, weights: Tensor) -> Objective:
    name, system = config.solver.objective, config.system
    plugin = registry.plugin("objective", name)
    if plugin is None:
        return registry.load(registry.OBJECTIVES[name][2]).of(config, weights)
    if plugin.of == "channel":
        return ChannelObjective(weights, name, plugin, math.sqrt(system.power_w / system.noise_w))
    return CustomObjective(weights, name, plugin)
