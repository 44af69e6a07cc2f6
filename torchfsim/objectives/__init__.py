"""What is optimised, each objective in a file of its own. ``base.py`` has their interface.

Built in are the sum rate, max-min and proportional fairness, the least power, energy efficiency,
secrecy and illumination. A user's registered function, a *plugin*, can be one too.
"""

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
        return CUSTOM_CLASSES[plugin.of]  # by what it takes: the rates, H, or the whole link
    return registry.load(registry.OBJECTIVES[name].definition)


def objective_for(config: Config, weights: Tensor, where: DropLookup | None = None) -> Objective:
    """Return the objective of the settings, with any ``system.min_rate`` as a constraint on it.

    ``weights`` [B, K] are those of the K users in B drops. ``where`` returns each drop's index, and
    where its atoms stand before they move. Only a plugin needs those, as for a cost of moving.
    """
    plugin = registry.plugin("objective", config.solver.objective)
    if plugin:
        objective = custom_objective(config, weights, plugin, where)
    else:
        objective = objective_class(config).of(config, weights)
    objective = objective.replace(receivers=Receivers.of(config))
    # To an objective that needs a target, as min-power does, the minimum rate is that target.
    if config.system.min_rate and not registry.needs_target(config.solver.objective):
        return WithMinRate.around(objective, config.system.min_rate)
    return objective
