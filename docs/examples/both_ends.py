"""Stacks at both ends of a link, with moving atoms.

    H = (A_rx T_rx)ᵀ diag(gains) A_tx T_tx,   A[p, n] = exp(j·2π/λ · direction_p · r_n)

Stream s goes from antenna s to antenna s, and the others are noise to it. Published designs fit
α·H to a diagonal matrix and report the rate of α·H. The hardware has no gain α that adds no noise.

Source: the system of Zhang et al., SIM-HMIMO (IEEE TVT, 2025). The moving atoms are our addition.
"""

import math
import sys

import matplotlib.pyplot as plt
import torch

import torchfsim as fs

drops, work = (2, 2) if "--small" in sys.argv else (16, 64)
fluid = fs.Config(system={"antennas": 2}, surface={"layers": 2, "columns": 4, "rows": 4})
fixed = fluid.replace({"surface.mobility": "fixed", "surface.layout": "compact"})
random, powers_dbm = fs.Random(0, torch.arange(drops)), torch.tensor([0.0, 10, 20, 30])
# Eight paths with 110 dB of loss, over a noise of −104 dBm. Each drop comes once for each power.
amplitudes = 10 ** ((powers_dbm - 110 + 104) / 20) / 8**0.5
data = {"gains": (amplitudes[:, None, None] * random.complex_normal("gains", 8)).flatten(0, 1)}
for end in ("out", "back"):
    directions = random.normal(end, 8, 3)
    data[end] = (directions / directions.norm(dim=-1, keepdim=True)).repeat(len(powers_dbm), 1, 1)


def channel(tx, rx, phases, gains, out, back):
    """Return H [rows, 2, 2] at unit power and noise."""
    ends = []
    for positions, own, directions in ((tx, phases[:, 0], out), (rx, phases[:, 1], back)):
        angles = 2 * math.pi / fluid.system.wavelength_m * directions @ positions[:, -1].mT
        ends.append((1j * angles).exp() @ fs.transfer(fluid, positions, own))
    return ends[1].mT @ (gains[..., None] * ends[0])


def rate(H):
    received = H.abs().square() / 2
    signal = received.diagonal(dim1=1, dim2=2)
    return (1 + signal / (1 + received.sum(2) - signal)).log2().sum(1)


def fit(H):
    """Return the share of H's power that lies along the identity."""
    return H.diagonal(dim1=1, dim2=2).sum(1).abs().square() / (2 * H.abs().square().sum((1, 2)))


designs = [("Moving atoms", fluid, rate), ("Fixed atoms", fixed, rate)]
for label, config, aim in [*designs, ("Fixed, fitted to α·H = I", fixed, fit)]:
    layout = fs.sets.Layout(config)
    variables = {"tx": layout, "rx": layout, "phases": fs.sets.Phases(2, 2, 16)}
    found = fs.maximise(lambda aim=aim, **named: aim(channel(**named)), variables, data, work=work)
    H = channel(**found.values, **data)
    rates = rate(H).view(-1, drops).mean(1)
    gain_db = 10 * (H.abs().square().sum((1, 2)) / data["gains"].abs().square().sum(1)).log10()
    print(f"{label}: {rates[-1]:.2f} bit/s/Hz at 30 dBm, stacks' gain {gain_db.mean():.1f} dB")
    plt.plot(powers_dbm, rates, "o-", label=label)
plt.gca().set(xlabel="Transmit power (dBm)", ylabel="Sum rate (bit/s/Hz)")
plt.legend()
plt.savefig("both_ends.png", dpi=80, bbox_inches="tight")
