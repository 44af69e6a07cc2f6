"""``joint`` where each drop's best layout lies far from any grid, against brute force."""

import math

import pytest
import torch

import torchfsim as fs
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.model.scenario.drops import with_far_feed
from torchfsim.randomness import uniform
from torchfsim.search.sets.open_places import OpenPlaces
from torchfsim.solvers.methods.joint.designs import Designs
from torchfsim.solvers.methods.joint.plan import link_of
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts.state import starting_state

RIS = fs.Config(
    system={"users": 1, "antennas": 1, "power_dbm": 60},
    surface={"layers": 1, "columns": 2, "rows": 1, "mobility": "patch"}
    | {"width_m": 0.06, "height_m": 0.03, "min_spacing_wavelengths": 0.01},
    channel={"link": "far", "rician_factor": 0, "waves": 8},
    solver={"method": "joint"},
    run={"drops": 4},
)


def best_on_a_grid(config, channels):
    """With one antenna and one user the phases align all atoms, so each seeks its own peak."""
    limits, size = layout_set(config).limits, 0
    steps = torch.linspace(0, 1, 120).double()
    grid = torch.cartesian_prod(steps, steps[:1], steps)
    for low, high in zip(limits.lower[0], limits.upper[0], strict=True):
        places = torch.from_numpy(low) + grid * torch.from_numpy(high - low)
        fields = [
            (gains @ (2j * math.pi * (directions @ places.T)).exp())[:, 0].abs()
            for gains, directions in (
                (channels.gains, channels.directions),
                (channels.feed_gains, channels.feed_directions),
            )
        ]
        size = size + (fields[0] * fields[1]).amax(1)
    return (1 + (size * config.system.gain) ** 2).log2()


@pytest.mark.full_preparation
@pytest.mark.parametrize("solver", [{}, {"method": "mmse", "init": "search"}], ids=str)
@pytest.mark.slow
def test_each_atom_of_a_fluid_ris_finds_the_peak_of_its_cell(solver):
    config = RIS.replace({f"solver.{key}": value for key, value in solver.items()})
    channels = with_far_feed(config, fs.draw_channels(config), 0)
    found, best = fs.solve(config, channels).sum_rate, best_on_a_grid(config, channels)
    assert 0.98 * best.mean() < found.mean() and (found < best + 0.02).all()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"channel.link": "near", "surface.layers": 3, "surface.min_amplitude": 0.3},
        {"channel.link": "wired", "surface.layers": 2, "system.antennas": 6},
        {"surface.mobility": "grouped", "channel.wavefront": "spherical"},
        {"system.subcarriers": 3, "system.bandwidth_mhz": 2000, "surface.layers": 2},
        {"channel.scattering": "frozen", "system.user_antennas": 2},
    ],
    ids=str,
)
def test_the_channel_from_the_terms_of_moved_atoms_is_that_of_the_whole_system(settings):
    sizes = {"system.users": 2, "system.antennas": 2, "surface.columns": 3, "surface.rows": 2}
    config = RIS.replace(sizes | {"surface.mobility": "whole"} | settings)
    problem = Problem.of(config, with_far_feed(config, fs.draw_channels(config), 0))
    start, open_places = (
        starting_state(problem, None),
        OpenPlaces(layout_set(config), problem.device, torch.double),
    )
    link = link_of(problem, start.precoder)
    parameters = link.initial(torch.ones_like(problem.for_streams(problem.weights)))
    rows = Designs(problem, link, start.points, start.phases, parameters)
    for layer, groups in enumerate(open_places.groups):
        points, before = rows.points[rows.layout], rows.score
        numbers = uniform(0, "places", problem.index, 4, 6, 3).transpose(0, 1)
        places = torch.cat([points[None, :, layer], open_places.places(points, layer, numbers)])
        trials = rows.trials(layer, places)
        for group in groups:
            trials.move(group, open_places.allows(trials.points, layer, group, places))
        rows.x = trials.x
        rows.set_points(trials.points)
        torch.testing.assert_close(rows.channel(), trials.channel)
        assert (rows.score >= before * (1 - 1e-9)).all() and (rows.score > before).any()
