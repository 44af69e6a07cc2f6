"""A scheme of one's own, judged as joint is: from pilots, and with errors in the hardware.

The scheme chooses the phases that maximise the rate of zero forcing, at equal SINRs:

    R = K·log2(1 + P / (σ²·tr (H Hᴴ)⁻¹)),   W ∝ Hᴴ (H Hᴴ)⁻¹

As a registered method it sees only the estimated channel, and the run scores its design on the true
one. It can then be swept, resumed and spread over workers like any built-in method.
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchfsim as fs

small = "--small" in sys.argv
drops = 2 if small else 32
pilot_patterns = [4, 8] if small else [2, 4, 8, 16]


def zero_forcing(config, channels, start):
    def channel(phases, directions, gains):
        paths = fs.Channels(directions, gains)
        return fs.effective_channel(config, paths, start.positions[:1], phases)

    def rate(phases, directions, gains):
        H = channel(phases, directions, gains)
        power_for_unit_gains = torch.linalg.inv(H @ H.mH).diagonal(dim1=1, dim2=2).real.sum(1)
        sinr = config.system.power_w / config.system.noise_w / power_for_unit_gains
        return config.system.users * (1 + sinr).log2()

    variables = {"phases": fs.sets.Phases(config.surface.layers, config.surface.atoms)}
    data = {"directions": channels.directions, "gains": channels.gains}
    # With a given work and the first drop's index, a drop's result does not depend on its chunk.
    first = int(channels.indices()[0])
    found = fs.maximise(
        rate, variables, data, seed=config.run.seed, work=config.options.work, first=first
    )
    phases = found.values["phases"]
    beams = torch.linalg.pinv(channel(phases, **data))
    precoder = beams * config.system.power_w**0.5 / beams.norm(dim=(1, 2), keepdim=True)
    return fs.Design(phases=phases, precoder=precoder)


fs.register_method("zero-forcing", zero_forcing, options={"work": 1 if small else 16})
config = fs.Config(
    system={"precoder_csi": "measured"},
    surface={"layers": 2, "columns": 4, "rows": 4, "mobility": "fixed", "layout": "compact"},
    solver={"work": 1 if small else 64},
    run={"drops": drops},
).replace({"surface.phase_error_deg": 3})

for method in ("joint", "zero-forcing"):
    rates = []
    for patterns in pilot_patterns:
        point = config.replace({"solver.method": method, "channel.pilot_patterns": patterns})
        rates.append(float(fs.solve(point).sum_rate.mean()))
    print(f"{method}: {rates[-1]:.2f} bit/s/Hz with {pilot_patterns[-1]} pilot patterns")
    plt.plot(pilot_patterns, rates, "o-", label=method)
plt.gca().set(xlabel="Pilot patterns", ylabel="Sum rate (bit/s/Hz)")
plt.legend()
plt.savefig("own_scheme.png", dpi=80, bbox_inches="tight")
