"""A batch does as well as its drops solved alone."""

from pathlib import Path

import numpy as np
import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.files.formats.checkpoints import write_checkpoint
from torchfsim.solvers.starts.network import Network

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
BAND = {"system.subcarriers": 2, "system.bandwidth_mhz": 500}
LINKS = {
    "digital": {},
    "still atoms": {"solver.order": "BT"},
    "held precoder": {"solver.order": "PT"},
    "per-antenna": {"system.precoding": "per-antenna", "solver.order": "BT"},
    "levelled": {"solver.objective": "max-min"},
    "robust": {"solver.csi": "robust", "channel.estimation_nmse": 0.1, "solver.order": "BT"},
    "receive antennas": {"system.user_antennas": 2, "solver.order": "BT"},
    "carrier": BAND | {"solver.design_for": "carrier"},
    "listeners": {"system.listeners": 1, "solver.objective": "secrecy", "solver.order": "BT"},
    "rounded": {"surface.phase_bits": 2, "solver.quantise": "round", "system.min_rate": 0.01},
    "dipoles": {"surface.atom": "dipole", "solver.order": "BT"},
}
STARTS = ["random", "search", "one design", "own layouts", "registered", "network"]
METHODS = ["joint", "thorough", "ao", "ao-refit", "ga", "pso", "wmmse", "zf", "own"]


def scattered(config, channels):
    """Each drop's own layout and phases."""
    random, surface = fs.Random(1, channels.indices().cpu()), config.surface
    home = fs.project(config, torch.zeros(1, surface.layers, surface.atoms, 3).double())
    positions = home + 0.004 * random.normal("shake", *home.shape[1:])
    return fs.Design(6 * random.uniform("phases", *home.shape[1:3]), fs.project(config, positions))


def scenario(start, method, link, seed=0):
    rng = np.random.default_rng([seed, *(start + method + link).encode()])
    config = small(
        surface__columns=int(rng.integers(2, 4)),
        surface__rows=int(rng.integers(1, 3)),
        surface__layers=int(rng.integers(1, 4)),
        system__antennas=int(rng.integers(2, 4)),
        system__power_dbm=float(rng.choice([-20, 0])),
        channel__waves=4,
        run__drops=int(rng.integers(2, 6)),
        run__seed=int(rng.integers(100)),
        run__compile="never",
        solver__method="joint" if method == "thorough" else method,
        solver__effort="thorough" if method == "thorough" else "normal",
        solver__iterations=12 if method in ("joint", "thorough") else 1,
        solver__generations=2,
        solver__precision="float64",
    ).replace(LINKS[link])
    if start in ("one design", "own layouts"):
        count = 1 if start == "one design" else config.run.drops
        np.savez("start.npz", **scattered(config, fs.draw_channels(config, count)).tensors())
        start, config = "start.npz", config.replace({"run.drop_axis": "first"})
    elif start == "network":
        network = Network(config, 8, 1)
        network.initialise(0)
        write_checkpoint(Path(start := "start.safetensors"), network, {})
    return config.replace({"solver.init": start})


def can_run(start, method, link):
    return not (
        (link == "robust" and method not in ("joint", "thorough"))
        or (link == "dipoles" and method.startswith("ao"))
        or (link == "receive antennas" and method == "ao")
        or (link == "per-antenna" and method == "zf")
        or (link in ("receive antennas", "carrier") and start == "network")
    )


@pytest.fixture(autouse=True)
def own_code(fresh_registry):
    fs.register_start("registered", scattered)
    fs.register_method("own", lambda config, channels, start: start)


def check(config):
    together, alone = (fs.solve(config.replace({"run.chunk": size})) for size in (8, 1))
    assert torch.equal(together.ok, alone.ok) and together.sum_rate.isfinite().all()
    torch.testing.assert_close(together.sum_rate, alone.sum_rate, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.unsupported(unless=can_run)
@pytest.mark.sampled(25)
def test_for_every_start_method_and_link(start, method, link):
    check(scenario(start, method, link))


@pytest.mark.parametrize("method", ["joint", "thorough"])
@pytest.mark.parametrize("link", ["digital", "still atoms", "dipoles"])
@pytest.mark.sampled(2)
def test_joint_stays_on_each_drops_own_layout(method, link):
    check(scenario("own layouts", method, link))


def test_a_design_for_the_carrier_gets_its_precoder_on_each_drops_own_layout():
    check(scenario("random", "ao-refit", "carrier").replace({"run.drops": 3, "system.users": 4}))


def test_a_start_that_is_focused_on_one_user_has_the_same_common_phase_in_any_batch():
    check(scenario("random", "ao-refit", "rounded"))
