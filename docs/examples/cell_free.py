"""Cell-free: three stations serve the users together, each through its own stack.

    y_k = Σ_b g_bk T_b P_b s + noise,   ‖P_b‖² ≤ the power of station b

Source: the joint transmission and the stations' power limits of Zhang and Dai (IEEE TSP, 2021),
with a stack at each station in place of their reflecting surfaces.
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchfsim as fs

drops, work = (2, 2) if "--small" in sys.argv else (32, 32)
fluid = fs.Config(
    system={"antennas": 2, "users": 3, "power_dbm": -10},
    surface={"layers": 2, "columns": 3, "rows": 3, "width_m": 0.06, "height_m": 0.06},
    channel={"waves": 8, "rician_factor": 1},
)
fixed = fluid.replace({"surface.mobility": "fixed", "surface.layout": "compact"})
stations = [fs.draw_channels(fluid, drops, seed=station) for station in range(3)]
data = {
    "directions": torch.stack([channels.directions for channels in stations], 1),
    "gains": torch.stack([channels.gains for channels in stations], 1),
}


def sum_rate(precoder, phases, directions, gains, **layouts):
    parts = []
    for b in range(3):
        channels = fs.Channels(directions[:, b], gains[:, b])
        parts.append(fs.effective_channel(fluid, channels, layouts[f"atoms{b}"], phases[:, b]))
    return fs.user_rates(torch.cat(parts, 2), precoder.flatten(1, 2), fluid.system.noise_w).sum(1)


precoder = {"precoder": fs.sets.PowerLimit(3, 2, 3, watts=[fluid.system.power_w] * 3)}
phases = {"phases": fs.sets.Phases(3, 2, 9)}
random_phases = {"phases": 2 * torch.pi * fs.Random(0, torch.arange(drops)).uniform("p", 3, 2, 9)}
for label, config, free, held in [
    ("Moving atoms", fluid, phases, {}),
    ("Fixed atoms", fixed, phases, {}),
    ("Fixed atoms, random phases", fixed, {}, random_phases),
]:
    layouts = {f"atoms{b}": fs.sets.Layout(config) for b in range(3)}
    rates = fs.maximise(sum_rate, precoder | free | layouts, data | held, work=work).objective
    print(f"{label}: {rates.mean():.2f} bit/s/Hz")
    plt.ecdf(rates, label=label)
plt.gca().set(xlabel="Sum rate (bit/s/Hz)", ylabel="Share of drops")
plt.legend(loc="center left", bbox_to_anchor=(1, 0.5))
plt.savefig("cell_free.png", dpi=80, bbox_inches="tight")
