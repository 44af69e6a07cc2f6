"""Validated settings. Every default is the paper's, or a decision listed in docs/model.md."""

import math
import os
import re
from collections.abc import Collection, Mapping
from functools import partial
from typing import Annotated, Any, Self, TypeVar

import pydantic
from pydantic import AfterValidator, BaseModel, ValidationError, field_validator, model_validator

from torchfsim.errors import InputError, suggestion
from torchfsim.plugins import registry
from torchfsim.plugins.options import PREFIX, Options, Validated, options_for, registered_options
from torchfsim.plugins.registry import ATOMS, METHODS, MOBILITIES, OBJECTIVES, canonical, known_name

SPEED_OF_LIGHT = 299_792_458.0
MAX_ATOMS = 4096
MAX_AO_ATOMS = 512
MAX_ANTENNAS = 256
MAX_USERS = 128
INIT_KEYWORDS = ("random", "search", "learned")
MAX_RECEIVE_ANTENNAS = 512
Points = tuple[tuple[float, ...], ...]


def one_of(names: Collection[str]) -> AfterValidator:
    """Return a validator for a choice among ``names``, in any letter case."""
    return AfterValidator(lambda value: registry.choice(value, names))


def rows_of(*lengths: int) -> pydantic.BeforeValidator:
    """Return a validator for a table of numbers, which a flag writes as ``"0,1,0; 2,1,0"``."""

    def parse(value: Any) -> Any:
        if isinstance(value, str):
            value = [row.split(",") for row in value.split(";") if row.strip()]
        value = value.tolist() if hasattr(value, "tolist") else value
        if value is None:
            return None
        listed = value if isinstance(value, list | tuple) else [value]
        rows = [row if isinstance(row, list | tuple) else [row] for row in listed]
        if not 0 < len(rows) <= 128 or any(len(row) not in lengths for row in rows):
            example = "; ".join(",".join([number] * lengths[0]) for number in "12")
            counts = " or ".join(map(str, lengths))
            raise ValueError(f'must be up to 128 rows of {counts} numbers, as in "{example}"')
        return rows

    return pydantic.BeforeValidator(parse)


def setting(default: Any, description: str, **limits: Any) -> Any:
    return pydantic.Field(default, description=description, **limits)


class Section(BaseModel):
    """A frozen table of settings that refuses unknown keys and non-finite numbers."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, str_strip_whitespace=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _coerce_value(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        if isinstance(value, bool):  # pydantic would take it for 0 or 1
            raise ValueError("must not be true or false")
        whole = cls.model_fields[info.field_name or ""].annotation in (int, int | None)
        if whole and isinstance(value, str) and re.fullmatch(r"\s*[\d.]+[eE]\+?\d{1,2}\s*", value):
            return float(value)  # 1e6, which passes if it is whole
        return value.__fspath__() if hasattr(value, "__fspath__") else value


class System(Section):
    frequency_ghz: float = setting(28.0, "Carrier frequency", ge=1e-3, le=1e5)
    antennas: int = setting(4, "Base-station antennas, M", ge=1, le=MAX_ANTENNAS)
    users: int = setting(4, "Users, K", ge=1, le=MAX_USERS)
    user_antennas: int = setting(1, "Antennas of each user, R", ge=1, le=64)
    streams: int | None = setting(
        None, "The most streams for each user, D; unset is the lesser of R and M", ge=1, le=64
    )
    subcarriers: int = setting(1, "Subcarriers, F", ge=1, le=4096)
    bandwidth_mhz: float = setting(0.0, "The band that the subcarriers fill", ge=0, le=1e8)
    listeners: int = setting(0, "Receivers that are drawn but not served, E", ge=0, le=128)
    power_dbm: float = setting(30.0, "Total transmit power", ge=-200, le=200)
    noise_dbm: float = setting(
        -104.0, "Noise power at each antenna, over the band", ge=-250, le=200
    )
    precoding: Annotated[str, one_of(["digital", "per-antenna"])] = setting(
        "digital", "digital, or per-antenna: stream k on antenna k, with only its power free"
    )
    precoder_csi: Annotated[str, one_of(["predicted", "measured"])] = setting(
        "predicted", "The precoder is for the predicted H, or for one measured through the stack"
    )
    sinr_target_db: float | None = setting(
        None, "Each user's SINR under min-power", ge=-100, le=150
    )
    min_rate: float = setting(0.0, "Each user's least rate, in bit/s/Hz", ge=0, le=1000)
    static_power_dbm: float = setting(
        20.0, "Power drawn whatever is sent, for energy-efficiency", ge=-200, le=200
    )
    amplifier_efficiency: float = setting(
        0.4, "Power sent over the power drawn for it, for energy-efficiency", gt=0, le=1
    )
    antenna_spacing_wavelengths: float = setting(0.5, "Antenna pitch along x", gt=0, le=1e3)
    mast_height_m: float = setting(10.0, "Height of the array above the users", gt=0, le=1e7)

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / (self.frequency_ghz * 1e9)

    @property
    def user_streams(self) -> int:
        return self.streams or min(self.user_antennas, self.antennas)

    @property
    def power_w(self) -> float:
        return 10 ** (self.power_dbm / 10 - 3)

    @property
    def noise_w(self) -> float:
        return 10 ** (self.noise_dbm / 10 - 3)

    @property
    def gain(self) -> float:
        """The factor √(P·F/σ²) on a channel that scales power and a subcarrier's noise to 1."""
        return math.sqrt(self.power_w / (self.noise_w / self.subcarriers))


class Surface(Section):
    layers: int = setting(3, "Layers, L", ge=1, le=64)
    columns: int = setting(6, "Atoms along x in a layer", ge=1, le=MAX_ATOMS)
    rows: int = setting(6, "Atoms along z in a layer", ge=1, le=MAX_ATOMS)
    width_m: float = setting(0.2, "Panel size along x", gt=0, le=1e3)
    height_m: float = setting(0.2, "Panel size along z", gt=0, le=1e3)
    thickness_wavelengths: float = setting(5.0, "L times the layer pitch", gt=0, le=1e4)
    feed_gap_m: float = setting(0.01, "Antennas to the first layer, near link", gt=0, le=1e3)
    layout: Annotated[str, one_of(["spread", "compact"])] = setting(
        "spread", "Home grid: spread (cell centres) or compact (the minimum pitch)"
    )
    mobility: Annotated[str, one_of(MOBILITIES)] = setting("whole", ", ".join(MOBILITIES))
    phase_bits: int = setting(0, "Bits of each phase shifter; 0 is continuous", ge=0, le=16)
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
    phase_error_deg: float = setting(0.0, "Standard deviation of each phase's error", ge=0, le=180)
    position_error_m: float = setting(
        0.0, "Standard deviation of each atom's error, along x and along z", ge=0, le=1e3
    )
    insertion_loss_db: float = setting(0.0, "Power lost in each layer", ge=0, le=30)
    atom_power_mw: float = setting(
        0.0, "Static power of each atom, for energy-efficiency", ge=0, le=1e9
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
        return self.columns * self.rows

    @property
    def plain(self) -> bool:
        """Whether the stack is a plain cascade, linear in each layer's phase shifts."""
        return self.atom == "aperture"

    @property
    def transmission(self) -> float:
        """The amplitude factor of the insertion losses of all layers."""
        return 10 ** (-self.insertion_loss_db * self.layers / 20)


class Channel(Section):
    model: Annotated[str, AfterValidator(partial(known_name, "channel model"))] = setting(
        "rician", "rician, or the name of a channel model of your own"
    )
    link: Annotated[str, one_of(["near", "far", "wired"])] = setting(
        "near",
        "near (diffraction), far (Rician), or wired (the first layer's atoms are the antennas)",
    )
    feed_distance_m: float = setting(50.0, "Antennas to the first layer, far link", gt=0, le=1e5)
    scattering: Annotated[str, one_of(["field", "frozen"])] = setting(
        "field", "field (plane waves) or frozen (a draw that stays with each atom)"
    )
    wavefront: Annotated[str, one_of(["plane", "spherical"])] = setting(
        "plane", "Of the drawn lines of sight: plane or spherical"
    )
    waves: int = setting(64, "Scattered plane waves", ge=1, le=4096)
    rician_factor: float = setting(10.0, "Line-of-sight over scattered power, linear", ge=0)
    delay_spread_ns: float = setting(
        30.0, "Mean and spread of the scattered waves' delays", ge=0, le=1e9
    )
    user_distance_m: float = setting(100.0, "Last layer to the users' disc centre", gt=0, le=1e7)
    user_radius_m: float = setting(50.0, "Radius of the users' disc", ge=0, le=1e7)
    user_positions_m: Annotated[Points | None, rows_of(3)] = setting(
        None, "Instead of the disc: each user's x, y, z from the last layer's centre"
    )
    listener_bearings_deg: Annotated[Points | None, rows_of(1, 2)] = setting(
        None, "Listeners in clear sight: each one's azimuth from +y to +x, and perhaps elevation"
    )
    listener_distance_m: float = setting(100.0, "Last layer to those listeners", gt=0, le=1e7)
    reference_gain_db: float = setting(-30.0, "Path gain at 1 m", ge=-200, le=100)
    path_loss_exponent: float = setting(2.5, "Path-loss exponent", gt=0, le=10)
    estimation_nmse: float = setting(
        0.0, "Channel-estimation error power over channel power, linear", ge=0, le=100
    )
    pilot_patterns: int = setting(
        0, "Patterns of the stack that sound the channel; with 0 it is known", ge=0, le=4096
    )
    pilot_power_dbm: float = setting(20.0, "Each user's pilot power", ge=-200, le=200)
    estimator: Annotated[str, AfterValidator(partial(known_name, "estimator"))] = setting(
        "sparse", "For those pilots: sparse, isotropic, or the name of an estimator of your own"
    )
    coherence_symbols: int | None = setting(
        None, "Symbols for which a drop lasts; if set, rates are net of the pilots", ge=1, le=10**12
    )

    @property
    def is_modelled(self) -> bool:
        """Whether the drops come from a user's model."""
        return self.model != "rician"


class Solver(Section):
    method: Annotated[str, AfterValidator(partial(known_name, "method"))] = setting(
        "ao", ", ".join(METHODS)
    )
    objective: Annotated[str, AfterValidator(partial(known_name, "objective"))] = setting(
        "sum-rate", ", ".join(OBJECTIVES)
    )
    csi: Annotated[str, one_of(["trusted", "robust"])] = setting(
        "trusted", "With estimation error: take the estimate as trusted, or be robust"
    )
    rate_margin: float = setting(
        0.0, "Designs aim this much above system.min_rate, and are judged without it", ge=0, le=1000
    )
    order: str = setting("PBT", "Blocks to optimise: P positions, B beamforming, T phases")
    shared: str | None = setting(
        None, "Blocks that all drops share: P (one layout), or PT (its phases too)"
    )
    iterations: int | None = setting(
        None, "Iteration limit; unset means 30, or for joint what effort gives", ge=0, le=100_000
    )
    tolerance: float = setting(
        1e-3, "Gain that counts as converged: in bit/s/Hz, or relative below 1", ge=0
    )
    start: Annotated[str, one_of(["gathered", "home"])] = setting(
        "gathered", "Starting layout: gathered (nearest to the compact grid) or home"
    )
    init: str = setting(
        "random",
        "random, search, learned, a design or checkpoint file, or a start of your own",
        min_length=1,
    )
    sdp: Annotated[str, one_of(["batched", "clarabel", "scs"])] = setting(
        "batched", "SDP back end of ao and ao-refit: batched, clarabel or scs"
    )
    effort: Annotated[str, one_of(["quick", "normal", "thorough"])] = setting(
        "normal", "Work that joint does: quick, normal or thorough"
    )
    work: int | None = setting(
        None, "For drafts: joint's work, unmeasured, with no search gap or far moves", ge=1, le=4096
    )
    precision: Annotated[str, one_of(["float32", "float64"])] = setting(
        "float32", "Search precision of joint, ga and pso: float32 or float64"
    )
    quantise: Annotated[str, one_of(["optimise", "round"])] = setting(
        "optimise", "With phase_bits: optimise for them, or round the continuous answer"
    )
    design_for: Annotated[str, one_of(["band", "carrier"])] = setting(
        "band", "With subcarriers: fit phases and positions to the band, or to the carrier alone"
    )
    population: int = setting(32, "Designs per drop in ga and pso", ge=4, le=4096)
    generations: int = setting(10, "Generations per iteration in ga and pso", ge=1, le=10_000)

    @property
    def alternates(self) -> bool:
        """Whether the method is an alternating optimisation, which solves SDPs."""
        return self.method in ("ao", "ao-refit")

    @property
    def blocks(self) -> str:
        """The blocks that are optimised for each drop, in order."""
        return "".join(block for block in self.order if block not in (self.shared or ""))

    @field_validator("order")
    @classmethod
    def _distinct_blocks(cls, value: str) -> str:
        blocks = value.upper().replace("-", "")
        if not blocks or set(blocks) - set("PBT") or len(set(blocks)) < len(blocks):
            raise ValueError("must be some of the letters P, B and T, each at most once")
        return blocks

    @field_validator("shared")
    @classmethod
    def _shared_blocks(cls, value: str | None) -> str | None:
        blocks = "".join(sorted((value or "").upper().replace("NONE", "").replace("-", "")))
        if blocks not in ("", "P", "PT"):
            raise ValueError("must be P, PT or none")
        return blocks or None

    @field_validator("init")
    @classmethod
    def _keyword_or_path(cls, value: str) -> str:
        word = canonical(value)
        return word if word in (*INIT_KEYWORDS, *registry.starts()) else value


class Run(Section):
    drops: int | None = setting(
        None,
        "Drops; unset means all in the file, else 256, or 32 for ao and ao-refit",
        ge=1,
        le=10**8,
    )
    seed: int = setting(0, "Seed of the drops and the starting points", ge=0, lt=2**63)
    channels: str | tuple[str, ...] | None = setting(None, "A file of channels, or a list of files")
    map: str = setting("", "The file's own names, as in feed=G,user_channel=Hr^H")
    formula: str = setting("", "The channel in the file's names, as in Hd' + Hr' * Theta * G")
    listener_formula: str = setting("", "The listeners' channel, as in He' * Theta * G")
    drop_axis: Annotated[str, one_of(["auto", "first", "last", "none"])] = setting(
        "auto", "Where the file has its drop axis: auto, first, last or none"
    )
    chunk: int | None = setting(None, "Drops solved at once; unset fits memory", ge=1, le=10**6)
    device: str = setting("auto", "auto, cpu, cuda or cuda:N")
    compile: Annotated[str, one_of(["auto", "always", "never"])] = setting(
        "auto", "Fused loops, or torch.compile on a GPU: auto, always or never"
    )

    @field_validator("channels", mode="before")
    @classmethod
    def _one_or_more_paths(cls, value: Any) -> Any:
        paths = value if isinstance(value, list | tuple) else [value]
        paths = [os.fspath(path) if isinstance(path, os.PathLike) else path for path in paths]
        valid = paths and all(isinstance(path, str) and path.strip() for path in paths)
        if value is not None and not valid:
            raise ValueError("must be a path, or a list of paths")
        return paths[0] if len(paths) == 1 else tuple(paths)


def dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables to one level of dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, BaseModel):
            value = value.model_dump(exclude_unset=True)
        if isinstance(value, Mapping):
            flat |= dotted(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def canonical_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def describe(error: ValidationError, prefix: str = "") -> InputError:
    """Turn pydantic's first validation error into a one-sentence ``InputError``."""
    detail = error.errors()[0]
    key = prefix + ".".join(str(part) for part in detail["loc"])
    reason = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return InputError(f"{key} = {detail['input']!r}: {reason}" if detail["loc"] else reason)


S = TypeVar("S", bound=Section)


def section(kind: type[S], settings: Mapping[str, Any]) -> S:
    """Validate one section of dotted settings, which may be incomplete or invalid as a whole."""
    prefix = f"{kind.__name__.lower()}."
    table = {k.removeprefix(prefix): v for k, v in settings.items() if k.startswith(prefix)}
    for key in table.keys() - kind.model_fields:
        raise unknown_setting(prefix + key)
    try:
        return kind(**table)
    except ValidationError as error:
        raise describe(error, prefix) from None


class Config(Section):
    """All settings, validated and immutable. ``torchfsim settings`` lists the keys and units.

    Each section is given as a dict, and what it leaves out is the paper's scenario. A bad value
    raises ``InputError``.

    Example:
        ``Config(system={"users": 6}).replace({"surface.layers": 2})``
    """

    system: System = System()
    surface: Surface = Surface()
    channel: Channel = Channel()
    solver: Solver = Solver()
    run: Run = Run()
    options: Options = Options()

    def __init__(self, /, **sections: Any) -> None:
        tables: dict[str, Any] = {}
        for key, value in dotted(sections).items():
            if not is_setting(canonical_key(key)):
                raise unknown_setting(key)
            table, name = canonical_key(key).split(".", 1)
            tables.setdefault(table, {})[name] = value
        options = tables.pop("options", {})
        link = str(tables.get("channel", {}).get("link", "")).strip().lower()
        one_antenna_per_atom = link == "wired" and "antennas" not in tables.setdefault("system", {})
        if one_antenna_per_atom:
            tables["system"]["antennas"] = min(section(Surface, dotted(tables)).atoms, MAX_ANTENNAS)
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise describe(error) from None
        # Last, because an unknown method is the likelier cause of an unknown option.
        object.__setattr__(self, "options", options_for(options, dotted(tables)))
        self.model_fields_set.add("options")
        if one_antenna_per_atom:  # so that ``replace`` derives the antennas from the atoms again
            self.system.model_fields_set.discard("antennas")

    def replace(self, settings: Mapping[str, Any]) -> "Config":
        """Return a copy with some settings changed: ``config.replace({"system.users": 6})``."""
        changes = {canonical_key(key): value for key, value in dotted(settings).items()}
        old = dotted(self.model_dump(exclude_unset=True))
        kept = {key: Validated(value) for key, value in old.items() if key.startswith(PREFIX)}
        return Config(**(old | kept | changes))

    def with_current_options(self) -> "Config":
        """Return a copy whose options are validated against the code that is now registered."""
        return self.replace({"options": self.options})

    @property
    def own_channels(self) -> bool:
        """Whether the channels come from a user's file or model, so that a run stores them."""
        return self.run.channels is not None or self.channel.is_modelled

    @property
    def listeners(self) -> int:
        """The number of listeners that are drawn, E."""
        return len(self.channel.listener_bearings_deg or ()) or self.system.listeners

    @property
    def pilot_symbols(self) -> int:
        """The symbols of all pilots: one for each user's antenna, in each measurement of H."""
        measurements = self.channel.pilot_patterns + (self.system.precoder_csi == "measured")
        return measurements * self.system.users * self.system.user_antennas

    @property
    def data_share(self) -> float:
        """The share of the symbols that the pilots leave for data."""
        symbols = self.channel.coherence_symbols
        return 1 - self.pilot_symbols / symbols if symbols else 1.0

    @model_validator(mode="after")
    def _check_pilots_and_errors(self) -> Self:
        channel, surface = self.channel, self.surface
        if self.data_share <= 0:
            raise ValueError(
                f"the pilots take {self.pilot_symbols} symbols, which leaves none of "
                f"channel.coherence_symbols = {channel.coherence_symbols} for data"
            )
        spacing = surface.min_spacing_wavelengths * self.system.wavelength_m
        if surface.position_error_m > spacing / 2:
            raise ValueError(
                f"surface.position_error_m = {surface.position_error_m} is more than half the "
                f"least spacing of {spacing:.3g} m, so atoms would collide; is it in metres?"
            )
        return self

    @model_validator(mode="after")
    def _check_solver(self) -> Self:
        solver, method = self.solver, f"solver.method = {self.solver.method}"
        if solver.csi == "robust" and solver.method != "joint":
            raise ValueError(f"{method} has no solver.csi = robust; use joint")
        if solver.shared and solver.method not in METHODS:
            raise ValueError(f"{method} cannot be held to solver.shared")
        if solver.objective == "min-power":
            objective = "solver.objective = min-power"
            if self.system.sinr_target_db is None and not self.system.min_rate:
                raise ValueError(f"{objective} needs system.sinr_target_db or system.min_rate")
            if "B" not in solver.order:
                raise ValueError(f"{objective} sets the powers, so solver.order needs B")
        return self

    @model_validator(mode="after")
    def _check_receivers(self) -> Self:
        system, channel = self.system, self.channel
        if system.user_streams > system.user_antennas:
            raise ValueError(
                f"system.streams = {system.streams} needs as many system.user_antennas, and there "
                f"are {system.user_antennas}"
            )
        if (count := system.users * system.user_antennas) > MAX_RECEIVE_ANTENNAS:
            raise ValueError(
                f"system.users × system.user_antennas is {count}, above {MAX_RECEIVE_ANTENNAS}"
            )
        if system.bandwidth_mhz > 1e3 * system.frequency_ghz:
            raise ValueError("system.bandwidth_mhz exceeds the carrier, system.frequency_ghz")
        if positions := channel.user_positions_m:
            if len(positions) != system.users:
                raise ValueError(
                    f"channel.user_positions_m places {len(positions)}, but system.users is "
                    f"{system.users}"
                )
            if min(y for _, y, _ in positions) <= 0:
                raise ValueError("channel.user_positions_m: y must be above 0, ahead of the panel")
        if bearings := channel.listener_bearings_deg:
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
    def _check_geometry_and_sizes(self) -> Self:
        system, surface, solver = self.system, self.surface, self.solver
        atoms = f"surface.columns × surface.rows = {surface.atoms} atoms"
        method = f"solver.method = {solver.method}"
        if surface.atoms > MAX_ATOMS:
            raise ValueError(f"{atoms}; the limit is {MAX_ATOMS}")
        if solver.alternates and surface.atoms > MAX_AO_ATOMS:
            raise ValueError(f"{atoms}; the limit for {method} is {MAX_AO_ATOMS}, so use joint")
        spacing = surface.min_spacing_wavelengths * system.wavelength_m
        for lines, side in (("columns", "width_m"), ("rows", "height_m")):
            count, size = getattr(surface, lines), getattr(surface, side)
            needed = spacing * (count - (surface.layout == "compact" or count == 1))
            if size < needed * (1 - 1e-12):
                raise ValueError(
                    f"surface.{lines} = {count} at the minimum spacing of {spacing:.4g} m needs "
                    f"surface.{side} ≥ {needed:.4g} on the {surface.layout} grid, but it is {size}"
                )
        if system.precoding == "per-antenna":
            if system.users > system.antennas:
                raise ValueError(
                    "system.precoding = per-antenna sends stream k on antenna k, so system.users "
                    f"({system.users}) cannot exceed system.antennas ({system.antennas})"
                )
            if solver.method in ("zf", "mmse", "mrt"):
                raise ValueError(f"{method} needs system.precoding = digital")
        if not set(solver.shared or "") <= set(solver.order):
            raise ValueError(
                f"solver.shared = {solver.shared} optimises those blocks once for all drops, "
                f"but solver.order = {solver.order} leaves one out"
            )
        if self.channel.link == "wired" and system.antennas != surface.atoms:
            raise ValueError(
                f"channel.link = wired makes each of the {surface.atoms} first-layer atoms an "
                f"antenna, up to {MAX_ANTENNAS}; system.antennas must be that number, or unset"
            )
        length, pitch = surface.dipole_length_wavelengths, surface.min_spacing_wavelengths
        if surface.atom == "dipole" and surface.rows > 1 and length > pitch:
            raise ValueError(
                f"dipoles of surface.dipole_length_wavelengths = {length} could overlap along z, "
                f"since surface.min_spacing_wavelengths is {pitch}"
            )
        if surface.position_step_m and surface.mobility == "ports":
            raise ValueError(
                "surface.position_step_m does not apply to ports; "
                "set surface.port_pitch_wavelengths"
            )
        if self.channel.user_radius_m > self.channel.user_distance_m:
            raise ValueError(
                "channel.user_radius_m exceeds channel.user_distance_m, "
                "which puts users behind the surface"
            )
        return self


SETTINGS = {
    f"{prefix}.{name}": field
    for prefix, table in Config.model_fields.items()
    for name, field in type(table.default).model_fields.items()
}


def is_setting(key: str) -> bool:
    """Return whether a canonical key is a built-in setting, or begins with ``options.``."""
    return key in SETTINGS or key.startswith(PREFIX)


def unknown_setting(key: str) -> InputError:
    name = canonical_key(key).rpartition(".")[2]
    keys = [*SETTINGS, *dict(registered_options())]
    elsewhere = [each for each in keys if each.endswith(f".{name}")]
    hint = f"; did you mean '{elsewhere[0]}'?" if elsewhere else suggestion(key, keys)
    return InputError(f"unknown setting '{key}'{hint or '; torchfsim settings lists them all'}")
