"""Random mixtures of all settings."""

import random
from typing import Any

from torchfsim import Config, InputError
from torchfsim.plugins.registry import MOBILITIES, OBJECTIVES
from torchfsim.solvers.checks import check_solvable
from torchfsim.support import check_drawable

_NEAR = {"channel.user_distance_m": 3, "channel.user_radius_m": 1, "system.mast_height_m": 1}


def mixture(seed: int) -> dict[str, Any]:
    """Each feature is on in a good share of the seeds. Unsupported mixtures are drawn again."""
    draw = random.Random(seed)
    while not supported(settings := _drawn(draw)):
        pass
    return settings


def supported(settings: dict[str, Any]) -> bool:
    try:
        check_solvable(Config(**settings))
        check_drawable(Config(**settings))
    except InputError:
        return False
    return True


def _drawn(draw: random.Random) -> dict[str, Any]:
    pick, antennas, side = draw.choice, draw.randint(2, 6), draw.choice([0.05, 0.08, 0.2])
    settings: dict[str, Any] = {
        "system.antennas": antennas,
        "system.users": max(2, antennas + pick([-1, 0, 0, 2, 3])),
        "system.power_dbm": pick([-10, 5, 20, 30, 50]),
        "surface.layers": pick([1, 1, 2, 3, 4]),
        "surface.columns": draw.randint(3, 6),
        "surface.rows": draw.randint(3, 5),
        "surface.width_m": side,
        "surface.height_m": side,
        "surface.mobility": pick([*MOBILITIES, "whole", "whole"]),
        "surface.feed_gap_m": pick([0.01, 0.01, 0.02, 0.05]),
        "channel.rician_factor": pick([0, 1, 10, 100]),
        "channel.waves": 16,
        "solver.method": "joint",
        "solver.objective": pick([*OBJECTIVES, "sum-rate", "sum-rate"]),
    }
    features: list[tuple[float, dict[str, Any]]] = [
        (0.3, {"system.precoding": "per-antenna", "system.users": antennas}),
        (0.25, {"surface.phase_bits": pick([1, 2, 2, 3])}),
        (0.2, {"surface.position_step_m": 0.0005}),
        (0.15, {"channel.estimation_nmse": pick([0.001, 0.01]), "solver.csi": "robust"}),
        (0.25, {"channel.link": "far", "system.power_dbm": pick([30, 50, 60])}),
        (0.1, {"channel.scattering": "frozen"}),
        (0.1, {"surface.insertion_loss_db": 0.5}),
    ]
    features += [
        (0.2, {"surface.min_amplitude": pick([0.2, 0.6])}),
        (0.15, {"channel.wavefront": "spherical"} | _NEAR),
        (0.25, {"system.user_antennas": 2, "system.streams": pick([1, 2])}),
        (0.25, {"system.subcarriers": pick([2, 4]), "system.bandwidth_mhz": pick([100, 2000])}),
        (0.15, {"system.min_rate": 0.5, "system.power_dbm": pick([30, 50])}),
    ]
    for share, feature in features:
        settings |= feature if draw.random() < share else {}
    if draw.random() < 0.25:  # the first layer's atoms are the antennas
        columns, rows = pick([(2, 2), (4, 1), (3, 2), (3, 1)])
        antennas = columns * rows
        sizes = {"surface.columns": columns, "surface.rows": rows, "system.antennas": antennas}
        settings |= sizes | {"channel.link": "wired", "system.power_dbm": pick([-10, 5, 20])}
    if settings["solver.objective"] in ("secrecy", "illumination"):
        settings["system.listeners"] = pick([1, 2])
    if settings["surface.mobility"] == "ports":
        settings.pop("surface.position_step_m", None)
    if settings["solver.objective"] == "min-power":  # a target that can be met
        settings |= {"system.sinr_target_db": pick([0, 10, 20]), "system.power_dbm": 90}
        settings |= {"system.users": min(settings["system.users"], antennas)}
        settings |= {"channel.estimation_nmse": 0, "solver.csi": "trusted"}
    return settings
