"""The ``[surface]`` section: the layers, their atoms and the hardware.

Each layer is a panel in the x-z plane, and the layers follow one another along y. The *home grid*
has the atoms before any move. The *mobility* says where they may go: under "ports", for example,
only to the points of a fixed lattice.

Two tags say what depends on a setting. ``layouts=False`` means that the search for the atoms'
starting positions does not. ``network`` concerns the neural network of a learned start: "structure"
if a saved one is refused under another value, and "none" if it does not depend on the setting.
"""

from typing import Annotated

from torchfsim.config.base import Section, one_of, setting
from torchfsim.plugins.registry import ATOMS, MOBILITIES

MAX_ATOMS = 4096


class SurfaceSettings(Section):
    layers: int = setting(3, "Layers, L", ge=1, le=64, network="structure")
    columns: int = setting(6, "Atoms along x in a layer", ge=1, le=MAX_ATOMS, network="structure")
    rows: int = setting(6, "Atoms along z in a layer", ge=1, le=MAX_ATOMS, network="structure")
    width_m: float = setting(0.2, "Panel size along x", gt=0, le=1e3)
    height_m: float = setting(0.2, "Panel size along z", gt=0, le=1e3)
    thickness_wavelengths: float = setting(5.0, "L times the layer pitch", gt=0, le=1e4)
    feed_gap_m: float = setting(0.01, "Antennas to the first layer, near link", gt=0, le=1e3)
    layout: Annotated[str, one_of(["spread", "compact"])] = setting(
        "spread", "Home grid: spread (cell centres) or compact (the minimum pitch)"
    )
    mobility: Annotated[str, one_of(MOBILITIES)] = setting("whole", ", ".join(MOBILITIES))
    phase_bits: int = setting(
        0, "Bits of each phase shifter; 0 is continuous", ge=0, le=16, layouts=False
    )
    min_spacing_wavelengths: float = setting(0.5, "Least gap between atoms", gt=0, le=1e3)
    atom: Annotated[str, one_of(ATOMS)] = setting(
        "aperture", "aperture (the paper's), or dipole (passive, with coupling and reflections)"
    )
    dipole_length_wavelengths: float = setting(0.25, "Length of a dipole", ge=0.01, le=1)
    dipole_efficiency: float = setting(1.0, "Share of a dipole's power that radiates", gt=0, le=1)
    atom_area_wavelengths2: float = setting(0.25, "Area of an atom, in λ²", gt=0, le=1e3)
    movable_share: float = setting(0.6, "Share of atoms that move under partial", ge=0, le=1)
    port_pitch_wavelengths: float = setting(0.5, "Lattice pitch under ports", ge=1e-3, le=1e3)
    flex_range_wavelengths: float = setting(1.0, "Travel along y under flexible", gt=0, le=1e3)
    position_step_m: float = setting(0.0, "Position resolution; 0 is continuous", ge=0, le=1e3)
    max_travel_m: float | None = setting(
        None, "How far an atom may go along each axis from where it rests", ge=0, le=1e3
    )
    phase_error_deg: float = setting(
        0.0, "Standard deviation of each phase's error", ge=0, le=180, layouts=False, network="none"
    )
    position_error_m: float = setting(
        0.0,
        "Standard deviation of each atom's error, along x and along z",
        ge=0,
        le=1e3,
        layouts=False,
        network="none",
    )
    insertion_loss_db: float = setting(0.0, "Power lost in each layer", ge=0, le=30, layouts=False)
    atom_power_mw: float = setting(
        0.0,
        "Static power of each atom, for energy-efficiency",
        ge=0,
        le=1e9,
        layouts=False,
        network="none",
    )
    min_amplitude: float = setting(
        1.0, "An atom's amplitude at its worst phase; 1 is lossless", ge=0, le=1
    )
    amplitude_offset: float = setting(
        1.35, "Radians; the amplitude is least at this phase less π/2", ge=-7, le=7
    )
    amplitude_exponent: float = setting(1.6, "How wide the amplitude's dip is", ge=0, le=100)

    @property
    def atoms(self) -> int:
        """The number of atoms in one layer, N."""
        return self.columns * self.rows

    @property
    def plain(self) -> bool:
        """Whether no wave is reflected, so that H is linear in each layer's phase shifts."""
        return self.atom == "aperture"

    @property
    def transmission(self) -> float:
        """The amplitude factor of the insertion losses of all layers."""
        return 10 ** (-self.insertion_loss_db * self.layers / 20)
