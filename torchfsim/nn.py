"""The stack as a PyTorch module."""

import torch
from torch import Tensor

from torchfsim.algebra import TURN, phasor
from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.kernels import switch
from torchfsim.model.building import paper_chain
from torchfsim.model.elements.diffraction import diffracted
from torchfsim.model.mobility.layouts import layout_set, start_layout
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.randomness import uniform
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.shapes import checked

__all__ = ["Stack"]


class Stack(torch.nn.Module):
    """Layers of atoms that shift the phase of a field, with diffraction between them.

    It starts on the home grid, with random phases from ``config.run.seed``.

    Args:
        config: Its ``surface`` describes the stack, at the carrier of its ``system``.

    Attributes:
        phases: The parameter [L, N], in radians.
        positions: The parameter [L, N, 3], in metres. It needs a learning rate of its own, such as
            0.02 wavelengths for Adam. Only the coordinates that may move get a gradient.
        bits: With more than 0, the phases are rounded to so many bits, and their gradient passes
            straight through. It starts as ``surface.phase_bits``.
    """

    movable: Tensor

    def __init__(self, config: Config | None = None) -> None:
        super().__init__()
        self.config = config = (config or Config()).replace({"solver.start": "home"})
        if not config.surface.plain or config.system.subcarriers > 1:
            raise InputError("nn.Stack has aperture atoms at one frequency; use transfer instead")
        self.bits, self._chain = config.surface.phase_bits, paper_chain(config)
        home, layouts = start_layout(config), layout_set(config)
        drawn = uniform(
            config.run.seed,
            "nn.Stack",
            torch.zeros(1, dtype=torch.long, device="cpu"),
            *home.shape[1:3],
        )
        like = torch.empty(0)  # the default device and precision, as in other modules
        self.phases = torch.nn.Parameter(TURN * drawn[0].to(like))
        positions = geometry.to_positions(config, home[0]).to(like)
        self.positions = torch.nn.Parameter(positions, requires_grad=layouts.moves)
        self.register_buffer("movable", layouts.movable.to(like.device), persistent=False)
        self._layouts: dict[torch.device, LayoutSet] = {}

    def forward(
        self,
        field: Tensor | None = None,
        *,
        points: Tensor | None = None,
        directions: Tensor | None = None,
    ) -> Tensor:
        """Return the complex field [..., N] that leaves the last layer's atoms, or that further on.

        Args:
            field: [..., N], incident on the first layer's atoms. Default: each antenna's, [M, N].
            points: [P, 3], in metres and behind the last layer. The result is then [..., P].
            directions: [P, 3], unit vectors. The result is then the far field [..., P], which is
                the sum over the atoms of their field times exp(−j·2π/λ · direction · offset),
                for their offsets from the last layer's centre.
        """
        config, chain, phases = self.config, self._chain, self.phases[None]
        positions = self.positions.where(self.movable, self.positions.detach())
        atoms, none = (
            geometry.to_points(config, positions)[None],
            Channels(user_channel=phases[:, :1]),
        )
        if self.bits:
            step = TURN / 2**self.bits
            phases = phases + ((phases / step).round() * step - phases).detach()
        variables = {"points": atoms, "phases": phases}
        if field is None and config.channel.link == "far":
            raise InputError(
                "channel.link = far has no feed of its own, so give the incident field"
            )
        with switch.as_set(config.run.compile):
            if field is None:
                field = chain.feed(None, variables, none)[0]
            field = checked("field", field, {"...": None, "N": config.surface.atoms})
            rows = field.to(phases.device, phases.dtype.to_complex()).reshape(
                1, -1, field.shape[-1]
            )
            for element in chain.elements()[1:-1]:
                rows = element(rows, variables, none)
            rows = self._beyond(
                rows * config.surface.transmission, atoms[:, -1], points, directions
            )
        return rows.reshape(*field.shape[:-1], rows.shape[-1])

    def _beyond(
        self, rows: Tensor, atoms: Tensor, points: Tensor | None, directions: Tensor | None
    ) -> Tensor:
        """Carry the fields ``rows`` [1, ·, N] on from the last layer's ``atoms`` [1, N, 3]."""
        if points is not None and directions is not None:
            raise InputError("give points or directions, not both")
        if directions is not None:
            directions = checked("directions", directions, {"P": None, "3": 3}, real=True).to(atoms)
            if ((directions.norm(dim=1) - 1).abs() > 1e-3).any():
                raise InputError("directions must be unit vectors")
            return rows @ phasor(-TURN * (atoms @ directions.T))
        if points is None:
            return rows
        points = checked("points", points, {"P": None, "3": 3}, real=True)
        plane = float(geometry.layer_y_m(self.config)[-1])
        if (points[:, 1] <= plane).any():
            raise InputError(f"points must lie behind the last layer, at y above {plane:.4g} m")
        points = (points - points.new_tensor([0, plane, 0])) / self.config.system.wavelength_m
        return diffracted(rows, points.to(atoms)[None], atoms, 0.0, self._chain.hop.area, False)

    @torch.no_grad()
    def project(self) -> None:
        """Move the atoms to the nearest layout that ``surface.mobility`` allows.

        Call it after each step of an optimiser. On a lattice, it undoes steps below half its pitch.
        """
        device = self.positions.device
        if device not in self._layouts:
            self._layouts[device] = layout_set(self.config, device)
        points = geometry.to_points(self.config, self.positions.double()[None])
        self.positions.copy_(
            geometry.to_positions(self.config, self._layouts[device].project(points))[0]
        )
