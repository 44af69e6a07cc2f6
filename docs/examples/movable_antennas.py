"""Movable antennas at both ends of a link, and behind a stack. Lengths are in wavelengths.

    At both ends:    H = exp(−j·2π · rx · arrivalsᵀ) diag(gains) exp(j·2π · departures · txᵀ)
    Behind a stack:  H = users · Φ_2 W Φ_1 · W_1(tx), with W_1 the diffraction from the antennas

Both maximise log2 det(I + H Hᴴ), with antennas that are at least half a wavelength apart.

Source: the first is the system of Ma, Zhu and Zhang (arXiv:2210.05396), here with equal powers.
"""

import math
import sys

import matplotlib.pyplot as plt
import torch

import torchfsim as fs

drops, work = (2, 2) if "--small" in sys.argv else (32, 32)
random, (first, second) = fs.Random(0, torch.arange(drops)), torch.triu_indices(4, 4, 1)
line = torch.tensor([[[-0.75, 0], [-0.25, 0], [0.25, 0], [0.75, 0]]], dtype=torch.float64)
region = fs.sets.Interval(-1.5, 1.5, 4, 2)  # x and z of four antennas


def capacity(H):
    return torch.linalg.slogdet(torch.eye(4, device=H.device) + H @ H.mH).logabsdet / math.log(2)


def apart(tx, rx=None):
    ends = [tx] if rx is None else [tx, rx]
    return torch.cat([(x[:, first] - x[:, second]).norm(dim=-1) - 0.5 for x in ends], 1)


def both_ends(tx, rx, gains, departures, arrivals):
    left, right = (-2j * math.pi * (rx @ arrivals.mT)).exp(), 2j * math.pi * (departures @ tx.mT)
    return capacity(left * gains[:, None] @ right.exp())


paths = {"gains": 2 * random.complex_normal("gains", 6)}
for name in ("departures", "arrivals"):
    directions = random.normal(name, 6, 3)
    paths[name] = (directions / directions.norm(dim=-1, keepdim=True))[..., :2]
moved = fs.maximise(both_ends, {"tx": region, "rx": region}, paths, constraints=apart, work=work)
results = {"Both ends": (both_ends(line, line, **paths), moved.objective)}

config = fs.Config(surface={"layers": 2, "columns": 4, "rows": 4, "layout": "compact"})
atoms, wavelength = fs.nn.Stack(config).double().positions.detach(), config.system.wavelength_m


def behind_a_stack(tx, phases, users):
    gap, area = config.surface.feed_gap_m / wavelength, config.surface.atom_area_wavelengths2
    d = ((atoms[0, :, None, ::2] / wavelength - tx[:, None]).square().sum(-1) + gap**2).sqrt()
    feed = area * gap / d**2 * (1 / (2 * math.pi * d) - 1j) * (2j * math.pi * d).exp()
    channels = fs.Channels(user_channel=users, feed=feed)
    return capacity(fs.effective_channel(config, channels, atoms[None], phases))


phases, data = {"phases": fs.sets.Phases(2, 16)}, {"users": 3 * random.complex_normal("u", 4, 16)}
still = fs.maximise(behind_a_stack, phases, data | {"tx": line}, work=work)
moved = fs.maximise(behind_a_stack, phases | {"tx": region}, data, constraints=apart, work=work)
results["Behind a stack"] = still.objective, moved.objective

for (name, (still, moved)), colour in zip(results.items(), ("C0", "C1"), strict=True):
    print(f"{name}: {moved.mean():.2f} bit/s/Hz, against {still.mean():.2f} for a fixed line")
    plt.ecdf(moved, color=colour, label=f"{name}, movable")
    plt.ecdf(still, color=colour, linestyle="--", label=f"{name}, fixed line")
plt.gca().set(xlabel="Capacity (bit/s/Hz)", ylabel="Share of drops")
plt.legend(loc="center left", bbox_to_anchor=(1, 0.5))
plt.savefig("movable_antennas.png", dpi=80, bbox_inches="tight")
