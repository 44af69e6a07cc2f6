"""The methods and mobility sets by name. Entries are imported when first used."""

import pkgutil
from typing import Any

METHODS = {
    "ao": "solvers.ao.loop:alternate",
    "ao-refit": "solvers.ao.loop:alternate",
    "joint": "solvers.joint.method:ascend",
    "ga": "solvers.baselines.population:genetic",
    "pso": "solvers.baselines.population:swarm",
    "zf": "solvers.baselines.precoders:zf",
    "mmse": "solvers.baselines.precoders:mmse",
    "mrt": "solvers.baselines.precoders:mrt",
    "wmmse": "solvers.baselines.precoders:wmmse",
    "random": "solvers.baselines.precoders:random",
}

MOBILITIES = {
    "whole": "model.architectures:whole",
    "regions": "model.architectures:regions",
    "partial": "model.architectures:partial",
    "grouped": "model.architectures:grouped",
    "patch": "model.architectures:patch",
    "horizontal": "model.architectures:horizontal",
    "vertical": "model.architectures:vertical",
    "ports": "model.architectures:ports",
    "flexible": "model.architectures:flexible",
    "fixed": "model.architectures:fixed",
}


def load(entry: str) -> Any:
    return pkgutil.resolve_name(f"torchfsim.{entry}")
