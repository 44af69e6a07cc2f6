"""The uplink through a fluid stack, with an MMSE receiver and a power limit for each user.

    R_k = −log2 [(I + A Aᴴ / σ²)⁻¹]_kk,   A = diag(√p) H,   0 ≤ p_k ≤ the limit

By reciprocity, H is the downlink's channel. Every user must get 1 bit/s/Hz.

Source: the receiver of Porto and de Lamare (VTC, 2026). The moving atoms are our addition.
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchfsim as fs

drops, work = (2, 1) if "--small" in sys.argv else (32, 16)
fluid = fs.Config(surface={"layers": 2, "columns": 4, "rows": 4}, channel={"waves": 16})
fixed = fluid.replace({"surface.mobility": "fixed", "surface.layout": "compact"})
channels = fs.draw_channels(fluid, drops)
data = {"directions": channels.directions, "gains": channels.gains}


def rates(positions, phases, amplitudes, directions, gains):
    H = fs.effective_channel(fluid, fs.Channels(directions, gains), positions, phases)
    A = amplitudes[..., None] * H / fluid.system.noise_w**0.5
    errors = torch.linalg.inv(torch.eye(4, device=A.device) + A @ A.mH)
    return -errors.diagonal(dim1=1, dim2=2).real.log2()


for label, config, shared in [
    ("Each drop's own layout", fluid, []),
    ("One layout for all drops", fluid, ["positions"]),
    ("The compact grid", fixed, []),
]:
    variables = {"positions": fs.sets.Layout(config), "phases": fs.sets.Phases(2, 16)}
    variables["amplitudes"] = fs.sets.Interval(0, 0.001**0.5, 4)  # in √W, up to 0 dBm
    found = fs.maximise(
        lambda **named: rates(**named).sum(1),
        variables,
        data,
        constraints=lambda **named: rates(**named) - 1,
        shared=shared,
        work=work,
    )
    print(f"{label}: {found.objective.nanmean():.2f} bit/s/Hz in {found.ok.sum()} drops")
    plt.ecdf(found.objective[found.ok], label=label)
plt.gca().set(xlabel="Sum rate (bit/s/Hz)", ylabel="Share of drops")
plt.legend()
plt.savefig("uplink.png", dpi=80, bbox_inches="tight")
