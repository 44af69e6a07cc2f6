"""Digital and hybrid arrays with the aperture and the power of a stack.

The N antennas stand where the last layer's atoms do, and have the same channel G to the K users.

    Digital:  H = G,   Hybrid:  H = G Q,   Stack:  H = G T

Q is an orthonormal basis of the N×M phase shifters, so the power limit holds at the antennas. By
uplink-downlink duality, the best linear precoder gives −Σ log2 [(I + A Aᴴ)⁻¹]_kk for A = diag(q) H.

Source: the fully connected hybrid array of Yu, Shen, Zhang and Letaief (arXiv:1601.07340).
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchfsim as fs

drops, work = (2, 2) if "--small" in sys.argv else (16, 16)
config = fs.Config(surface={"mobility": "fixed", "layout": "compact"})
atoms, powers_dbm = fs.nn.Stack(config).double().positions.detach()[None], torch.arange(-20, 31, 10)
channels = fs.draw_channels(config, drops)
offsets = atoms[0, -1] * torch.tensor([1, 0, 1]) / config.system.wavelength_m
G = (channels.gains @ (2j * torch.pi * (channels.directions @ offsets.T)).exp()).conj()
# At unit power and noise. Each drop comes once for each power.
data = {
    "G": (10 ** ((powers_dbm - config.system.noise_dbm) / 20).view(-1, 1, 1, 1) * G).flatten(0, 1)
}


def sum_rate(q, H):
    A = q[..., None] * H
    errors = torch.linalg.inv(torch.eye(4, device=A.device) + A @ A.mH)
    return -errors.diagonal(dim1=1, dim2=2).real.log2().sum(1)


def hybrid(q, phases, G):
    return sum_rate(q, G @ torch.linalg.qr((1j * phases).exp()).Q)


def stack(q, phases, G):
    return sum_rate(q, G @ fs.transfer(config, atoms, phases))


for label, function, variables in [
    ("Digital, 36 chains", lambda q, G: sum_rate(q, G), {}),
    ("Hybrid, 4 chains", hybrid, {"phases": fs.sets.Phases(36, 4)}),
    ("Stack, 4 chains", stack, {"phases": fs.sets.Phases(3, 36)}),
]:
    found = fs.maximise(function, variables | {"q": fs.sets.PowerLimit(4)}, data, work=work)
    rates = found.objective.view(-1, drops).mean(1)
    print(f"{label}: {rates[-1]:.2f} bit/s/Hz at 30 dBm")
    plt.plot(powers_dbm, rates, "o--" if function is hybrid else "o-", label=label)
plt.gca().set(xlabel="Transmit power (dBm)", ylabel="Sum rate (bit/s/Hz)")
plt.legend()
plt.savefig("array_baselines.png", dpi=80, bbox_inches="tight")
