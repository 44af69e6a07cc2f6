"""Three iterations of the paper's algorithm as a network that learns its steps and penalties.

An iteration moves the atoms by seven gradient steps, and solves an SDP for the precoder and one for
each layer's phases. Its weights learn from the sum rate at its end, through those SDPs.
With --paper it has the paper's size, and takes twice as long.

Source: deep unfolding, as in Balatsoukas-Stimming and Studer (SiPS, 2019).
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchfsim as fs

config = fs.Config(solver={"method": "ao-refit", "iterations": 3})
if "--paper" not in sys.argv:
    config = config.replace({"surface": {"layers": 2, "columns": 4, "rows": 4}, "system.users": 3})
training_steps, batch, test_drops = (1, 2, 2) if "--small" in sys.argv else (50, 16, 256)
layers = config.surface.layers

# For each iteration and layer: seven steps in wavelengths, the penalty, and the length of its step.
usual = torch.tensor([0.1] * 7 + [1, 1], dtype=torch.float64)
weights = usual[:, None].log().repeat(3, 1, layers).requires_grad_()


def unfolded(channels, weights):
    """Return the sum rate [B, 4] at the start and after each iteration."""
    design = fs.solve(config.replace({"solver.iterations": 0}), channels)  # the start of ao
    designs = [design]
    for values in weights.exp().unbind(-3):
        steps = values[..., :-2, :]
        penalty, length = values[..., -2:, :].unbind(-2)
        design = fs.ao.move_atoms(config, channels, design, steps, refit=True)
        design = fs.ao.update_precoder(config, channels, design, penalty=1)
        design = fs.ao.update_phases(config, channels, design, penalty, length, refit=True)
        designs.append(design)
        design = design.copy()  # a gradient through several iterations is too erratic to learn from
    rates = [fs.sum_rate(config, channels, d.positions, d.phases, d.precoder) for d in designs]
    return torch.stack(rates, 1)


def gradient(channels):
    """A few drops have far larger gradients than the rest, so each counts only by its direction."""
    for_each_drop = weights.expand(len(channels), -1, -1, -1)
    loss = -unfolded(channels, for_each_drop)
    (each,) = torch.autograd.grad(loss.sum(), for_each_drop)
    return torch.nn.functional.normalize(each.flatten(1)).mean(0).view_as(weights)


test = fs.draw_channels(config, test_drops, seed=1)
curves = {"Unfolded, untrained": unfolded(test, weights.detach())}
adam = torch.optim.Adam([weights], lr=0.1, betas=(0.8, 0.95))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, training_steps)
for step in range(training_steps):
    weights.grad = gradient(fs.draw_channels(config, batch, first=step * batch))
    adam.step()
    schedule.step()
curves["Unfolded, trained"] = unfolded(test, weights.detach())
for method in ("ao-refit", "ao"):
    curves[method] = fs.solve(config.replace({"solver.method": method}), test).history

for label, rates in curves.items():
    print(f"{label}: {rates[:, -1].mean():.2f} bit/s/Hz")
    plt.plot(rates.mean(0), "o-", label=label)
plt.gca().set(xlabel="Iteration", ylabel="Sum rate (bit/s/Hz)", xticks=range(4))
plt.legend()
plt.savefig("unfolding.png", dpi=80, bbox_inches="tight")
