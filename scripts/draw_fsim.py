"""Draw the sketch of an FSIM that the README shows: docs/figures/fsim.png. It is not to scale."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

FILE = Path(__file__).parents[1] / "docs/figures/fsim.png"
ANTENNAS_AT = 0.0  # along the page
LAYERS_AT = (2.0, 3.9, 5.8)
USERS = np.array([[9.3, 1.1], [9.9, 0.0], [9.1, -1.1]])
CAPTIONS_AT = -2.05  # up the page
GREY = "0.45"


def on_page(along: float, points: np.ndarray) -> np.ndarray:
    """Points [n, 2] of a panel, from -1 to 1 across and up, as seen from an angle."""
    across, up = points.T
    return np.stack([along + 0.55 * across, 1.15 * up + 0.4 * across], axis=1)


def draw_layer(axes: Axes, along: float, random: np.random.Generator) -> None:
    """A panel whose atoms have left their grid, each coloured by its phase shift."""
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    axes.add_patch(Polygon(on_page(along, corners), facecolor="0.95", edgecolor=GREY))

    ticks = [-0.7, 0, 0.7]
    grid = np.array([[across, up] for across in ticks for up in ticks])
    moved = 0.62 * grid + random.uniform(-0.08, 0.08, grid.shape)
    homes = on_page(along, grid)
    atoms = on_page(along, moved)
    for home, atom in zip(homes, atoms, strict=True):
        axes.plot(*np.transpose([home, atom]), color=GREY, linewidth=0.8)
    axes.scatter(*homes.T, s=14, facecolor="white", edgecolor=GREY, zorder=3)
    phases = random.uniform(size=len(atoms))
    axes.scatter(*atoms.T, s=70, c=phases, cmap="hsv", edgecolor="black", zorder=4)


def draw_arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": "C0", "linewidth": 1.5})


def main() -> None:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    axes = figure.subplots()
    random = np.random.default_rng(1)

    antennas = on_page(ANTENNAS_AT, np.array([[across, 0] for across in np.linspace(-0.6, 0.6, 4)]))
    axes.scatter(*antennas.T, marker="1", s=350, color="black")
    starts = [ANTENNAS_AT, *LAYERS_AT[:-1]]
    for number, (start, along) in enumerate(zip(starts, LAYERS_AT, strict=True), 1):
        draw_layer(axes, along, random)
        draw_arrow(axes, (start + 0.65, 0), (along - 0.65, 0))
        axes.text((start + along) / 2, 0.15, f"$W_{number}$", ha="center", color="C0")
    for x, y in USERS:
        draw_arrow(axes, (LAYERS_AT[-1] + 0.65, 0.2 * y), (x - 0.25, y))
    axes.scatter(*USERS.T, marker="s", s=110, color="black")

    captions = {
        ANTENNAS_AT: "M antennas,\nwith a precoder",
        LAYERS_AT[1]: "L layers of N meta-atoms. Each shifts the\n"
        "phase (colour) and moves off its grid point (○)",
        USERS[:, 0].mean(): "K users",
    }
    for along, caption in captions.items():
        axes.text(along, CAPTIONS_AT, caption, ha="center", va="center", fontsize=11)
    axes.set(xlim=(-1, 10.4), ylim=(-2.45, 1.7), aspect="equal")
    axes.set_axis_off()
    figure.savefig(FILE, dpi=110)


if __name__ == "__main__":
    main()
