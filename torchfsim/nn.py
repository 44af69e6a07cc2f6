"""The stacked metasurface, of L layers with N atoms each, as a PyTorch module."""

from typing import Any

import torch
from torch import Tensor

from torchfsim.algebra import TURN, phasor
from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.kernels import switch
from torchfsim.model.building import paper_chain
from torchfsim.model.elements.diffraction import diffracted
from torchfsim.model.ignored_errors import note_ignored_errors
from torchfsim.model.mobility.layouts import layout_set, start_layout
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.randomness import uniform
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.shapes import checked

__all__ = ["Stack"]


class Stack(torch.nn.Module):
    """Layers of atoms that shift the phase of a field, with diffraction between them.

    It starts on the home grid, the even one of ``surface.layout``, with random phases from
    ``config.run.seed``. Under ``surface.max_travel_m`` it starts on the layout of ``solver.start``,
    from which travel counts.

    Args:
        config: Its ``surface`` describes the stack, at the carrier of its ``system``.

    Attributes:
        phases: The parameter [L, N], in radians.
        positions: The parameter [L, N, 3], in metres. It needs a learning rate of its own, such as
            0.02 wavelengths for Adam. Only the coordinates that may move get a gradient.
        bits: With more than 0, the phases are rounded to so many bits, and their gradient passes
            straight through. It starts as ``surface.phase_bits``, and the ``state_dict`` holds it.
    """

    movable: Tensor

    def __init__(self, config: Config | None = None) -> None:
        super().__init__()
        config = config or Config()
        if not config.surface.plain or config.system.subcarriers > 1:
            raise InputError("nn.Stack has aperture atoms at one frequency; use transfer instead")
        if config.surface.max_travel_m is None:
            config = config.replace({"solver.start": "home"})
        self.config = config
        self.bits = config.surface.phase_bits
        self._chain = paper_chain(config)
        self._layouts: dict[torch.device, LayoutSet] = {}

        like = torch.empty(0)  # the default device and precision, as in other modules
        first_drop = torch.zeros(1, dtype=torch.long, device="cpu")
        shape = config.surface.layers, config.surface.atoms
        turns = uniform(config.run.seed, "nn.Stack", first_drop, *shape)[0]
        self.phases = torch.nn.Parameter(TURN * turns.to(like))

        layouts = layout_set(config)
        positions = geometry.to_positions(config, start_layout(config)[0])
        self.positions = torch.nn.Parameter(positions.to(like), requires_grad=layouts.moves)
        self.register_buffer("movable", layouts.movable.to(like.device), persistent=False)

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
        config = self.config
        note_ignored_errors(config)
        if field is None and config.channel.link == "far":
            raise InputError(
                "channel.link = far has no feed of its own, so give the incident field"
            )
        if points is not None and directions is not None:
            raise InputError("give points or directions, not both")

        phases = self._rounded_phases()[None]
        positions = self.positions.where(self.movable, self.positions.detach())
        # [1, L, N, 3], in wavelengths from each layer's centre. The model calls these "points".
        atoms = geometry.to_points(config, positions)[None]
        variables = {"points": atoms, "phases": phases}
        no_users = Channels(user_channel=phases[:, :1])  # a placeholder that the elements require
        with switch.off_if_never(config.run.compile):
            if field is None:
                field = self._chain.feed(None, variables, no_users)[0]
            field = checked("field", field, {"...": None, "N": config.surface.atoms})
            rows = field.to(phases.device, phases.dtype.to_complex())
            rows = rows.reshape(1, -1, config.surface.atoms)
            for element in self._chain.elements()[1:-1]:  # without the feed and the users' paths
                rows = element(rows, variables, no_users)
            rows = rows * config.surface.transmission
            if directions is not None:
                rows = _far_field(rows, atoms[:, -1], directions)
            if points is not None:
                rows = self._at_points(rows, atoms[:, -1], points)
        return rows.reshape(*field.shape[:-1], rows.shape[-1])

    def _rounded_phases(self) -> Tensor:
        if not self.bits:
            return self.phases
        step = TURN / 2**self.bits
        rounded = (self.phases / step).round() * step
        return self.phases + (rounded - self.phases).detach()

    def _at_points(self, rows: Tensor, atoms: Tensor, points: Tensor) -> Tensor:
        """Carry the fields ``rows`` [1, ·, N] from the last ``atoms`` [1, N, 3] to ``points``."""
        # Single precision would lose the phase of a path that is thousands of wavelengths long.
        points = checked("points", points, {"P": None, "3": 3}, real=True).double()
        plane = float(geometry.layer_y_m(self.config)[-1])
        if (points[:, 1] <= plane).any():
            raise InputError(f"points must lie behind the last layer, at y above {plane:.4g} m")
        offsets = points - points.new_tensor([0, plane, 0])
        targets = (offsets / self.config.system.wavelength_m).to(atoms.device)[None]
        sent = rows.to(torch.complex128)
        area = self._chain.hop.area
        arriving = diffracted(sent, targets, atoms.double(), gap=0.0, area=area, planar=False)
        return arriving.to(rows.dtype)

    @torch.no_grad()
    def project(self) -> None:
        """Move the atoms to the nearest layout that ``surface.mobility`` allows.

        Call it after each step of an optimiser. If the atoms' places are discrete, it undoes any
        step that is shorter than half their spacing.
        """
        device = self.positions.device
        if device not in self._layouts:
            self._layouts[device] = layout_set(self.config, device)
        points = geometry.to_points(self.config, self.positions.double()[None])
        nearest = self._layouts[device].project(points)
        self.positions.copy_(geometry.to_positions(self.config, nearest)[0])

    def get_extra_state(self) -> Tensor:
        """Return ``bits`` for the ``state_dict``, as a tensor so that safetensors can store it."""
        return torch.tensor(self.bits, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.bits = int(state)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *rest: Any) -> None:
        # Release 0.4 did not store the bits, so its states leave them as they are.
        state_dict.setdefault(prefix + "_extra_state", self.get_extra_state())
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _far_field(rows: Tensor, atoms: Tensor, directions: Tensor) -> Tensor:
    """Return the far field of ``rows`` [1, ·, N], which leave the ``atoms`` [1, N, 3]."""
    directions = checked("directions", directions, {"P": None, "3": 3}, real=True).to(atoms)
    lengths = directions.norm(dim=1)
    if ((lengths - 1).abs() > 1e-3).any():
        raise InputError("directions must be unit vectors")
    return rows @ phasor(-TURN * (atoms @ directions.T))
