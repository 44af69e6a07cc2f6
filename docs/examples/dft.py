"""A 2-D DFT in the wave domain, whose strongest output names the direction of a plane wave.

    H = S Φ_L W … W Φ_1 Sᵀ ≈ α·F,   error = 1 − |tr(Fᴴ H)|² / (‖F‖² ‖H‖²),   loss = ‖F‖² / ‖H‖²

F is the unitary DFT of 3×3 points, and S picks the 3×3 middle atoms. A small error alone is easy,
but says nothing of the loss. So each design has the least loss under its own limit on the error.

Source: the system of An et al. (IEEE JSAC, 2024). The baseline is a digital DFT.
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchfsim as fs

limits_db, work = ([-5.0], 2) if "--small" in sys.argv else ([-5.0, -10, -20, -30, -40], 256)
surface = {"layers": 8, "columns": 7, "rows": 7, "layout": "compact", "thickness_wavelengths": 12}
config = fs.Config(system={"antennas": 9, "users": 9}, surface=surface)
atoms = fs.nn.Stack(config).double().positions.detach()[None]
middle = torch.eye(49, dtype=torch.float64)[torch.arange(49).view(7, 7)[2:5, 2:5].flatten()]
ports = fs.Channels(user_channel=middle[None], feed=middle.T[None])
line = torch.fft.fft(torch.eye(3, dtype=torch.float64), norm="ortho").contiguous()
F = torch.kron(line, line)


def figures_db(phases):
    """Return the loss and the error."""
    H = fs.effective_channel(config, ports, atoms, phases)
    power, match = H.abs().square().sum((1, 2)), (F.conj() * H).sum((1, 2)).abs().square() / 9
    return 10 * (9 / power).log10(), 10 * (1 - match / power).log10()


found = fs.maximise(
    lambda phases: -figures_db(phases)[0],
    {"phases": fs.sets.Phases(8, 49)},
    {"limit": limits_db},
    constraints=lambda phases, limit: limit - figures_db(phases)[1],
    work=work,
)
loss_db, error_db = figures_db(found.values["phases"])

# Waves from the nine directions of the DFT's bins, with noise at the outputs.
noise = fs.Random(0, torch.arange(500)).complex_normal("noise", 9, 9)
snrs_db = torch.arange(-15.0, 35, 2.5)
stacks = fs.effective_channel(config, ports, atoms, found.values["phases"])
labels = [f"Error {e:.0f} dB, loss {x:.1f} dB" for e, x in zip(error_db, loss_db, strict=True)]
for label, H in [("Digital DFT", F), *zip(labels, stacks, strict=True)]:
    outputs = 10 ** (snrs_db / 20).view(-1, 1, 1, 1) * (3 * H @ F.mH) + noise
    right = (outputs.abs().argmax(2) == torch.arange(9)).double().mean((1, 2))
    print(f"{label}: {100 * right[snrs_db == 0].item():.0f} % right at 0 dB")
    plt.plot(snrs_db, 100 * right, "k--" if H is F else "-", label=label)
plt.gca().set(xlabel="SNR at each input (dB)", ylabel="Directions found (%)")
plt.legend(loc="center left", bbox_to_anchor=(1, 0.5))
plt.savefig("dft.png", dpi=80, bbox_inches="tight")
