"""A feature at its ideal value gives the answer without that feature."""

import itertools

import numpy as np
import pytest
import torch
from truth import small

import torchfsim as fs

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
NOISELESS = {"channel.pilot_power_dbm": 200}
LIMITS = {
    "noiseless pilots": NOISELESS | {"channel.pilot_patterns": 8},
    "noiseless measured precoder": NOISELESS | {"system.precoder_csi": "measured"},
    "no errors": {
        "surface.phase_error_deg": 1e-9,
        "surface.position_error_m": 1e-14,
        "channel.estimation_nmse": 1e-22,
    },
    "unlimited travel": {"surface.max_travel_m": 10},
}
OBJECTIVES = {
    "sum-rate": {},
    "max-min": {},
    "proportional-fair": {},
    "min-power": {"system.sinr_target_db": 0, "system.power_dbm": 40},
    "energy-efficiency": {"surface.atom_power_mw": 100},
    "secrecy": {"system.listeners": 1},
    "atoms": {},
}
LINKS = {
    "digital": {},
    "per-antenna": {"system.precoding": "per-antenna"},
    "receive antennas": {"system.user_antennas": 2},
    "subcarriers": {"system.subcarriers": 2, "system.bandwidth_mhz": 500},
}
ATOMS = {
    "ideal": {},
    "lossy": {"surface.min_amplitude": 0.5},
    "two bits": {"surface.phase_bits": 2},
    "dipoles": {"surface.atom": "dipole"},
}
ITERATIONS = {"joint": 16, "ao": 1, "ao-refit": 1, "pso": 1, "wmmse": 5, "mmse": 1}


def for_each_atom(link):
    """An objective that needs the true size of the stack."""
    return link.rates.sum(1) / link.positions[0, ..., 0].numel()


def scenario(limit, objective, link, atoms, method):
    rng = np.random.default_rng(list((limit + objective + link + atoms + method).encode()))
    config = small(
        surface__columns=2,
        surface__rows=2,
        surface__layers=int(rng.integers(1, 3)),
        system__power_dbm=float(rng.choice([-10, 0, 10])),
        channel__waves=4,
        run__drops=3,
        run__seed=int(rng.integers(100)),
        run__compile="never",
        solver__start="home",
        solver__work=2,
        solver__generations=2,
        solver__precision="float64",
    )
    if limit == "noiseless pilots":  # they tell the channel only where the atoms are
        config = config.replace({"surface.mobility": "fixed"})
    settings = {"solver.method": method, "solver.iterations": ITERATIONS[method]}
    settings |= {"solver.objective": objective} | OBJECTIVES[objective] | LINKS[link] | ATOMS[atoms]
    return config.replace(settings)


def can_run(limit, objective, link, atoms, method):
    # A better precoder for the sum rate can be a worse one for another objective.
    only_scored = method in ("ao", "ao-refit", "wmmse") and objective != "sum-rate"
    # There the first members of a swarm all spend the whole budget, and so they tie.
    spends_all = objective == "min-power" and link in ("receive antennas", "subcarriers")
    # So do members whose discrete phases differ by one common turn.
    ranks_by_rounding = spends_all or atoms == "two bits"
    return not (
        (only_scored and limit == "noiseless measured precoder")
        or (ranks_by_rounding and method == "pso")
        or (atoms == "dipoles" and link == "subcarriers")
        or (method.startswith("ao") and atoms in ("lossy", "dipoles"))
        or (method == "ao" and link in ("receive antennas", "subcarriers"))
        or (method == "mmse" and link == "per-antenna")
    )


def drawn_cases(count):
    grid = itertools.product(LIMITS, OBJECTIVES, LINKS, ATOMS, ITERATIONS)
    cases = [case for case in grid if can_run(*case)]
    return [cases[n] for n in np.random.default_rng(0).choice(len(cases), count, replace=False)]


@pytest.mark.parametrize(("limit", "objective", "link", "atoms", "method"), drawn_cases(240))
@pytest.mark.sampled(8)
def test_each_limit(fresh_registry, limit, objective, link, atoms, method):
    fs.register_objective("atoms", for_each_atom, of="link")
    config = scenario(limit, objective, link, atoms, method)
    without = fs.solve(config)
    ideal = fs.solve(config.replace(LIMITS[limit]))
    sign = -1 if objective == "min-power" else 1
    gain = sign * (ideal.objective - without.objective)[without.ok]
    # From a band's estimate, ``joint`` can begin with another user than from the true paths.
    starts_differ = limit == "noiseless pilots" and link == "subcarriers" and method == "joint"
    share = 0.02 if starts_differ else 0.01
    slack = share * without.objective[without.ok].abs() + 1e-6
    assert ideal.ok[without.ok].all() and (gain > -slack).all()
    # Measuring gives a short search more steps on its precoder, so there it may also gain.
    if limit != "noiseless measured precoder" or method == "mmse":
        assert torch.equal(ideal.ok, without.ok) and (gain < slack).all()
