"""Slow, plain NumPy versions of the model, written from the equations and not from the package."""

import time

import numpy as np
import torch

import torchfsim as fs
from torchfsim import Config
from torchfsim.model.mobility.constraints import violations

WAVELENGTH = 299_792_458 / 28e9


def small(**settings):
    """A scenario that solves in milliseconds. Keys are dotted settings, with __ for the dot."""
    base = {"surface.columns": 3, "surface.rows": 3, "surface.layers": 2, "run.drops": 4}
    base |= {"system.users": 2, "system.antennas": 2, "solver.method": "joint", "run.device": "cpu"}
    return Config(**(base | {key.replace("__", "."): value for key, value in settings.items()}))


SMALL_FLAGS = [
    "--surface.columns",
    3,
    "--surface.rows",
    3,
    "--surface.layers",
    2,
    "--device",
    "cpu",
]
SMALL_FLAGS += ["--system.users", 2, "--system.antennas", 2]
QUICK_FLAGS = [*SMALL_FLAGS, "--solver.method", "joint", "--solver.effort", "quick"]


def coefficient(to, source, wavelength=WAVELENGTH):
    d = np.linalg.norm(to - source)
    cosine = (to[1] - source[1]) / d
    spread = 1 / (2 * np.pi * d) - 1j / wavelength
    return wavelength**2 / 4 * cosine / d * spread * np.exp(2j * np.pi * d / wavelength)


def hop(to, source):
    return np.array([[coefficient(a, b) for b in source] for a in to])


def antennas(count):
    return np.array([[(m - (count - 1) / 2) * WAVELENGTH / 2, 0, 0] for m in range(count)])


def export_rates(arrays):
    """Every drop's sum rate from an export alone, one coefficient at a time."""
    rates = []
    for b, (points, phases) in enumerate(zip(arrays["positions"], arrays["phases"], strict=True)):
        matrix = (
            arrays["feed"][b] if "feed" in arrays else hop(points[0], arrays["antenna_positions"])
        )
        for layer in range(len(points)):
            if layer:
                matrix = hop(points[layer], points[layer - 1]) @ matrix
            matrix = np.diag(np.exp(1j * phases[layer])) @ matrix
        users = arrays["user_channel"][b] if "user_channel" in arrays else 0
        if "gains" in arrays:
            local = points[-1] - [0, arrays["layer_y_m"][-1], 0]
            waves = np.exp(2j * np.pi / WAVELENGTH * arrays["directions"][b] @ local.T)
            users = users + np.conj(arrays["gains"][b] @ waves)
        channel = users @ matrix + (arrays["direct"][b] if "direct" in arrays else 0)
        heard = np.abs(channel @ arrays["precoder"][b]) ** 2
        own = [
            np.log2(1 + row[k] / (np.delete(row, k).sum() + arrays["noise_w"]))
            for k, row in enumerate(heard)
        ]
        rates.append(np.dot(own, arrays["weights"][b]) if "weights" in arrays else sum(own))
    return np.array(rates)


def keeps_the_rule(config, positions, slack=1e-9):
    """Whether every pair of atoms in neighbouring columns and rows keeps its distance."""
    surface = config.surface
    table = np.asarray(positions).reshape(-1, surface.rows, surface.columns, 3)
    x, z, gap = table[..., 0], table[..., 2], surface.min_spacing_wavelengths * WAVELENGTH - slack
    return (
        (x[:, :, None, 1:] - x[:, None, :, :-1] >= gap).all()
        and (z[:, 1:, :, None] - z[:, :-1, None, :] >= gap).all()
        and (np.abs(x) <= surface.width_m / 2 + slack).all()
        and (np.abs(z) <= surface.height_m / 2 + slack).all()
    )


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def wait_for(condition, process=None, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def solved(channels=None, **settings):
    """Solve, and check what must hold for every result."""
    config = small(**({"solver__generations": 2, "solver__population": 8} | settings))
    result = fs.solve(config, channels)
    assert result.ok.all()
    assert keeps_the_rule(config, result.positions)
    broken = violations(config, result.positions, result.phases, result.precoder)
    assert [name for name, mask in broken.items() if mask.any()] == []
    rate = fs.sum_rate(
        config,
        channels or fs.draw_channels(config),
        result.positions,
        result.phases,
        result.precoder,
    )
    torch.testing.assert_close(result.sum_rate, rate, atol=1e-6, rtol=0)
    assert (result.history.diff() >= 0).all()
    torch.testing.assert_close(result.history[:, -1], result.estimated_sum_rate)
    assert (result.sum_rate <= result.layout_bound + 1e-9).all()
    assert (result.layout_bound <= result.upper_bound + 1e-9).all()
    return result


def ris(effort="normal", **settings):
    """One layer of 16 fixed atoms, four users and four antennas, at unit power and noise."""
    base = {"system.noise_dbm": 30, "surface.layers": 1, "surface.mobility": "fixed"}
    base |= {"surface.columns": 4, "surface.rows": 4, "solver.method": "joint"}
    return fs.Config(**base, solver={"effort": effort}).replace(
        {k.replace("__", "."): v for k, v in settings.items()}
    )
