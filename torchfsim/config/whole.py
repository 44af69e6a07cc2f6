"""``Config``: all sections, with the checks that span several of them.

A setting goes by its *dotted key*, such as ``system.users``. Keys under ``options.`` are declared
by users for their own code. ``solver.order`` and ``solver.shared`` name the *blocks* of a design:
P for the positions, B for the beamforming and T for the phases θ.
"""

from collections.abc import Mapping
from typing import Any, Self, TypeVar

from pydantic import ValidationError, model_validator

from torchfsim.config.base import Section, canonical_key, describe, dotted, tags_of
from torchfsim.config.channel import ChannelSettings
from torchfsim.config.run import RunSettings
from torchfsim.config.solver import SolverSettings
from torchfsim.config.surface import MAX_ATOMS, SurfaceSettings
from torchfsim.config.system import MAX_ANTENNAS, SystemSettings
from torchfsim.errors import InputError, suggestion
from torchfsim.plugins.options import PREFIX, Options, Validated, options_for, registered_options
from torchfsim.plugins.registry import method_entry, needs_target

MAX_RECEIVE_ANTENNAS = 512  # of all users together
_ROUNDING = 1e-12  # relative; a panel that the grid fills exactly must pass

S = TypeVar("S", bound=Section)


def section(kind: type[S], settings: Mapping[str, Any]) -> S:
    """Validate only the section ``kind`` of dotted ``settings``, whatever the others hold."""
    prefix = kind.__name__.removesuffix("Settings").lower() + "."
    table = {
        key.removeprefix(prefix): value for key, value in settings.items() if key.startswith(prefix)
    }
    if unknown := table.keys() - kind.model_fields:
        raise unknown_setting(prefix + unknown.pop())
    try:
        return kind(**table)
    except ValidationError as error:
        raise describe(error, prefix) from None


def _by_section(settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Sort dotted settings into a table for each section, and refuse unknown keys."""
    tables: dict[str, dict[str, Any]] = {}
    for given_key, value in settings.items():
        key = canonical_key(given_key)
        if not is_setting(key):
            raise unknown_setting(given_key)
        section_name, name = key.split(".", 1)
        tables.setdefault(section_name, {})[name] = value
    return tables


class Config(Section):
    """All settings, validated and immutable. ``torchfsim settings`` lists the keys and units.

    Each section is given as a dict, and what it leaves out is the paper's scenario. A bad value
    raises ``InputError``.

    Example:
        ``Config(system={"users": 6}).replace({"surface.layers": 2})``
    """

    system: SystemSettings = SystemSettings()
    surface: SurfaceSettings = SurfaceSettings()
    channel: ChannelSettings = ChannelSettings()
    solver: SolverSettings = SolverSettings()
    run: RunSettings = RunSettings()
    options: Options = Options()

    def __init__(self, /, **sections: Any) -> None:
        tables = _by_section(dotted(sections))
        options = tables.pop("options", {})
        link = tables.get("channel", {}).get("link", "")
        is_wired = str(link).strip().lower() == "wired"
        one_antenna_per_atom = is_wired and "antennas" not in tables.get("system", {})
        if one_antenna_per_atom:
            atoms = section(SurfaceSettings, dotted(tables)).atoms
            tables.setdefault("system", {})["antennas"] = min(atoms, MAX_ANTENNAS)
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise describe(error) from None
        # The options come last: a misspelt method makes its options unknown, and is the better
        # error to show. The model is frozen, hence object.__setattr__.
        object.__setattr__(self, "options", options_for(options, dotted(tables)))
        self.model_fields_set.add("options")
        if one_antenna_per_atom:  # so that ``replace`` derives the antennas from the atoms again
            self.system.model_fields_set.discard("antennas")

    def replace(self, settings: Mapping[str, Any]) -> "Config":
        """Return a copy with some settings changed: ``config.replace({"system.users": 6})``."""
        changes = {canonical_key(key): value for key, value in dotted(settings).items()}
        old = dotted(self.model_dump(exclude_unset=True))
        old_options = {  # marked as checked, since their code may no longer be registered
            key: Validated(value) for key, value in old.items() if key.startswith(PREFIX)
        }
        return Config(**(old | old_options | changes))

    def with_current_options(self) -> "Config":
        """Return a copy whose options are validated against the code that is now registered."""
        return self.replace({"options": self.options})

    @property
    def listeners(self) -> int:
        """The number of receivers that are drawn but not served, E."""
        return len(self.channel.listener_bearings_deg or ()) or self.system.listeners

    @property
    def pilot_symbols(self) -> int:
        """The symbols of all pilots: one for each user's antenna, each time H is measured."""
        measurements = self.channel.pilot_patterns
        if self.system.precoder_csi == "measured":  # once more, through the finished design
            measurements += 1
        return measurements * self.system.users * self.system.user_antennas

    @property
    def data_share(self) -> float:
        """The share of the symbols that the pilots leave for data."""
        symbols = self.channel.coherence_symbols
        return 1 - self.pilot_symbols / symbols if symbols else 1.0

    # pydantic runs these checks in order, and the user sees the first that fails.

    @model_validator(mode="after")
    def _check_pilots(self) -> Self:
        if self.data_share <= 0:
            raise ValueError(
                f"the pilots take {self.pilot_symbols} symbols, which leaves none of "
                f"channel.coherence_symbols = {self.channel.coherence_symbols} for data"
            )
        return self

    @model_validator(mode="after")
    def _check_position_error(self) -> Self:
        surface = self.surface
        spacing = surface.min_spacing_wavelengths * self.system.wavelength_m
        if surface.position_error_m > spacing / 2:
            raise ValueError(
                f"surface.position_error_m = {surface.position_error_m} is more than half the "
                f"least spacing of {spacing:.3g} m, so atoms would collide; is it in metres?"
            )
        return self

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        solver = self.solver
        method = f"solver.method = {solver.method}"
        supports = method_entry(solver.method)
        if solver.csi == "robust" and not supports.robust_csi:
            raise ValueError(f"{method} has no solver.csi = robust; use joint")
        if solver.shared and not supports.shared_design:
            raise ValueError(f"{method} cannot be held to solver.shared")
        return self

    @model_validator(mode="after")
    def _check_objective(self) -> Self:
        solver = self.solver
        if needs_target(solver.objective):
            objective = f"solver.objective = {solver.objective}"
            if self.system.sinr_target_db is None and not self.system.min_rate:
                raise ValueError(f"{objective} needs system.sinr_target_db or system.min_rate")
            if "B" not in solver.order:
                raise ValueError(f"{objective} sets the powers, so solver.order needs B")
        return self

    @model_validator(mode="after")
    def _check_receivers(self) -> Self:
        system = self.system
        if system.user_streams > system.user_antennas:
            raise ValueError(
                f"system.streams = {system.streams} needs as many system.user_antennas, and there "
                f"are {system.user_antennas}"
            )
        count = system.users * system.user_antennas
        if count > MAX_RECEIVE_ANTENNAS:
            raise ValueError(
                f"system.users × system.user_antennas is {count}, above {MAX_RECEIVE_ANTENNAS}"
            )
        return self

    @model_validator(mode="after")
    def _check_bandwidth(self) -> Self:
        if self.system.bandwidth_mhz > 1e3 * self.system.frequency_ghz:
            raise ValueError("system.bandwidth_mhz exceeds the carrier, system.frequency_ghz")
        return self

    @model_validator(mode="after")
    def _check_user_positions(self) -> Self:
        system = self.system
        if positions := self.channel.user_positions_m:
            if len(positions) != system.users:
                raise ValueError(
                    f"channel.user_positions_m places {len(positions)}, but system.users is "
                    f"{system.users}"
                )
            if min(y for _, y, _ in positions) <= 0:
                raise ValueError("channel.user_positions_m: y must be above 0, ahead of the panel")
        return self

    @model_validator(mode="after")
    def _check_listener_bearings(self) -> Self:
        system = self.system
        if bearings := self.channel.listener_bearings_deg:
            if system.listeners not in (0, len(bearings)):
                raise ValueError(
                    f"channel.listener_bearings_deg places {len(bearings)}, but system.listeners "
                    f"is {system.listeners}; in a flag, put ; between listeners"
                )
            if max(abs(angle) for bearing in bearings for angle in bearing) > 90:
                raise ValueError(
                    "channel.listener_bearings_deg must lie within ±90, ahead of the panel"
                )
        return self

    @model_validator(mode="after")
    def _check_atom_count(self) -> Self:
        count = self.surface.atoms
        atoms = f"surface.columns × surface.rows = {count} atoms"
        if count > MAX_ATOMS:
            raise ValueError(f"{atoms}; the limit is {MAX_ATOMS}")
        limit = method_entry(self.solver.method).most_atoms
        if limit and count > limit:
            method = f"solver.method = {self.solver.method}"
            raise ValueError(f"{atoms}; the limit for {method} is {limit}, so use joint")
        return self

    @model_validator(mode="after")
    def _check_grid_fits_panel(self) -> Self:
        surface = self.surface
        spacing = surface.min_spacing_wavelengths * self.system.wavelength_m
        for lines, side in (("columns", "width_m"), ("rows", "height_m")):
            count = getattr(surface, lines)
            size = getattr(surface, side)
            # n atoms need n − 1 pitches on a compact grid, which may reach the panel's edges.
            # A spread grid has a whole cell round each atom, so they need n.
            pitches = count - 1 if surface.layout == "compact" or count == 1 else count
            needed = spacing * pitches
            if size < needed * (1 - _ROUNDING):
                raise ValueError(
                    f"surface.{lines} = {count} at the minimum spacing of {spacing:.4g} m needs "
                    f"surface.{side} ≥ {needed:.4g} on the {surface.layout} grid, but it is {size}"
                )
        return self

    @model_validator(mode="after")
    def _check_precoding(self) -> Self:
        system = self.system
        if system.precoding == "per-antenna":
            if system.users > system.antennas:
                raise ValueError(
                    "system.precoding = per-antenna sends stream k on antenna k, so system.users "
                    f"({system.users}) cannot exceed system.antennas ({system.antennas})"
                )
            method = self.solver.method
            if not method_entry(method).per_antenna:
                raise ValueError(f"solver.method = {method} needs system.precoding = digital")
        return self

    @model_validator(mode="after")
    def _check_shared_blocks(self) -> Self:
        solver = self.solver
        if not set(solver.shared or "") <= set(solver.order):
            raise ValueError(
                f"solver.shared = {solver.shared} optimises those blocks once for all drops, "
                f"but solver.order = {solver.order} leaves one out"
            )
        return self

    @model_validator(mode="after")
    def _check_wired_link(self) -> Self:
        atoms = self.surface.atoms
        if self.channel.link == "wired" and self.system.antennas != atoms:
            raise ValueError(
                f"channel.link = wired makes each of the {atoms} first-layer atoms an "
                f"antenna, up to {MAX_ANTENNAS}; system.antennas must be that number, or unset"
            )
        return self

    @model_validator(mode="after")
    def _check_dipole_length(self) -> Self:
        surface = self.surface
        length = surface.dipole_length_wavelengths
        pitch = surface.min_spacing_wavelengths
        if surface.atom == "dipole" and surface.rows > 1 and length > pitch:
            raise ValueError(
                f"dipoles of surface.dipole_length_wavelengths = {length} could overlap along z, "
                f"since surface.min_spacing_wavelengths is {pitch}"
            )
        return self

    @model_validator(mode="after")
    def _check_position_step(self) -> Self:
        if self.surface.position_step_m and self.surface.mobility == "ports":
            raise ValueError(
                "surface.position_step_m does not apply to ports; "
                "set surface.port_pitch_wavelengths"
            )
        return self

    @model_validator(mode="after")
    def _check_user_disc(self) -> Self:
        if self.channel.user_radius_m > self.channel.user_distance_m:
            raise ValueError(
                "channel.user_radius_m exceeds channel.user_distance_m, "
                "which puts users behind the surface"
            )
        return self


# By dotted key: each built-in setting's pydantic field, and the tags that say what depends on it
SETTINGS = {
    f"{prefix}.{name}": field
    for prefix, table in Config.model_fields.items()
    for name, field in type(table.default).model_fields.items()
}
TAGS = {key: tags_of(field) for key, field in SETTINGS.items()}


def is_setting(key: str) -> bool:
    """Return whether a canonical key is a built-in setting, or begins with ``options.``."""
    return key in SETTINGS or key.startswith(PREFIX)


def unknown_setting(key: str) -> InputError:
    """Return the error for ``key``. It suggests a namesake in another section, or a similar key."""
    name = canonical_key(key).rpartition(".")[2]
    keys = [*SETTINGS, *dict(registered_options())]
    namesakes = [other for other in keys if other.endswith(f".{name}")]
    hint = f"; did you mean '{namesakes[0]}'?" if namesakes else suggestion(key, keys)
    return InputError(f"unknown setting '{key}'{hint or '; torchfsim settings lists them all'}")
