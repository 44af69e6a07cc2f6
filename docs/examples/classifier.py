"""A classifier that is trained end to end through ``nn.Stack``.

    class = argmax_c |(W_c Φ_L W … W Φ_1 x)_c|²,   for a detector c behind the stack

The image x sets the amplitude at the first layer's atoms. It is a noisy bar at any place, in one of
four orientations. The baseline is a linear classifier of the same pixels.

Source: "All-optical machine learning using diffractive deep neural networks" (Science, 2018).
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchfsim as fs

steps = 20 if "--small" in sys.argv else 600
surface = {"layers": 3, "columns": 8, "rows": 8, "width_m": 0.06, "height_m": 0.06}
config = fs.Config(surface=surface | {"thickness_wavelengths": 9})
detectors = torch.tensor([[x, 0.12, z] for x in (-0.015, 0.015) for z in (-0.015, 0.015)])


def images(first, count):
    random, pixels = fs.Random(0, torch.arange(first, first + count)), torch.arange(8) - 3.5
    labels = torch.arange(count) % 4
    angle, offset = (torch.pi / 4 * labels)[:, None, None], 5 * random.uniform("offset", 1, 1) - 2.5
    across = pixels * angle.cos() + pixels[:, None] * angle.sin() - offset
    return ((-across.square()).exp() + 0.3 * random.normal("noise", 8, 8)).flatten(
        1
    ).float(), labels


def trained(logits, groups, after_step=lambda: None):
    """Return the accuracy in % on 1000 other images, after every tenth step."""
    adam, (test, truth), accuracy = torch.optim.Adam(groups), images(0, 1000), []
    for step in range(steps):
        x, labels = images(1000 + 128 * step, 128)
        adam.zero_grad()
        torch.nn.functional.cross_entropy(logits(x), labels).backward()
        adam.step()
        after_step()
        if step % 10 == 9:
            accuracy.append(100 * (logits(test).argmax(1) == truth).double().mean().item())
    return accuracy


curves = {}
for label, settings in {
    "Moving atoms": {},
    "Fixed atoms": {"surface.mobility": "fixed"},
    "Fixed atoms, two bits": {"surface.mobility": "fixed", "surface.phase_bits": 2},
}.items():
    stack = fs.nn.Stack(config.replace(settings))

    def logits(x, stack=stack):
        power = stack(x, points=detectors).abs().square()
        return 10 * power / power.sum(1, keepdim=True)

    groups = [{"params": stack.phases, "lr": 0.05}, {"params": stack.positions, "lr": 5e-5}]
    curves[label] = trained(logits, groups, stack.project)
weights = torch.zeros(65, 4, requires_grad=True)
curves["Linear, digital"] = trained(
    lambda x: x @ weights[1:] + weights[0], [{"params": weights, "lr": 0.02}]
)
for label, accuracy in curves.items():
    print(f"{label}: {accuracy[-1]:.1f} %")
    plt.plot(range(10, steps + 1, 10), accuracy, label=label)
plt.gca().set(xlabel="Training step", ylabel="Test accuracy (%)")
plt.legend()
plt.savefig("classifier.png", dpi=80, bbox_inches="tight")
