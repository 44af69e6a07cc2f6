"""Built-in and user-registered methods, objectives, models, starts and estimators, by name.

A *plugin* is a function of the user's. It is registered by a call, or by an installed package's
entry point. Its *kind* is one of those five, and each kind is chosen by one setting.

A name in the settings is only looked up, and is never taken as a module to import. The tables here
give each built-in part as ``module:attribute``, so that the settings can be checked without
PyTorch, and ``load`` imports the part when it is needed. All installed entry points are loaded when
a solve begins, or when an option (a setting that a plugin declares) is unknown.
"""

import contextlib
import functools
import pkgutil
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint, entry_points
from operator import attrgetter
from typing import Any

from torchfsim.errors import InputError, suggestion, warn


@dataclass(frozen=True)
class MethodEntry:
    """Where a method is defined, and what the settings must know of it without importing it."""

    definition: str  # its ``Method``, as module:attribute
    default_drops: int = 256
    most_atoms: int | None = None  # in a layer, if that is below the settings' own limit
    per_antenna: bool = True  # whether it supports system.precoding = per-antenna
    robust_csi: bool = False  # whether it supports solver.csi = robust
    shared_design: bool = True  # whether it supports solver.shared
    own_settings: tuple[str, ...] = ()  # of [solver]; setting them for other methods warns


PENALTY_SETTINGS = ("penalty", "penalty_growth", "penalty_memory", "rank_tolerance")
# The paper's method solves SDPs whose size is a layer's number of atoms. These are slow, so it gets
# fewer drops by default, and a lower limit on the atoms.
_ALTERNATING = functools.partial(
    MethodEntry,
    default_drops=32,
    most_atoms=512,
    own_settings=(*PENALTY_SETTINGS, "gradient_step", "updates", "tolerances"),
)

METHODS = {
    "ao": _ALTERNATING("solvers.methods.ao.record:AO"),
    "ao-refit": _ALTERNATING("solvers.methods.ao.record:AO_REFIT"),
    "joint": MethodEntry("solvers.methods.joint.record:JOINT", robust_csi=True),
    "ga": MethodEntry("solvers.methods.baselines.population:GA"),
    "pso": MethodEntry("solvers.methods.baselines.population:PSO"),
    "zf": MethodEntry("solvers.methods.baselines.precoders:ZF", per_antenna=False),
    "mmse": MethodEntry("solvers.methods.baselines.precoders:MMSE", per_antenna=False),
    "mrt": MethodEntry("solvers.methods.baselines.precoders:MRT", per_antenna=False),
    "wmmse": MethodEntry("solvers.methods.baselines.precoders:WMMSE"),
    "random": MethodEntry("solvers.methods.baselines.precoders:RANDOM"),
}
_USER_METHOD = MethodEntry("solvers.methods.own:OWN", shared_design=False)


@dataclass(frozen=True)
class ObjectiveEntry:
    """A built-in objective's class, and what is known of it without loading PyTorch."""

    definition: str  # its ``Objective``, as module:attribute
    label: str
    unit: str
    needs_target: bool = False  # whether it sets the powers, to meet each user's target
    minimise: bool = False


OBJECTIVES = {
    "sum-rate": ObjectiveEntry("objectives.sum_rate:SumRate", "Sum rate", "bit/s/Hz"),
    "max-min": ObjectiveEntry("objectives.max_min:MaxMin", "Weakest user's rate", "bit/s/Hz"),
    "proportional-fair": ObjectiveEntry(
        "objectives.proportional_fair:ProportionalFair", "Geometric mean rate", "bit/s/Hz"
    ),
    "min-power": ObjectiveEntry(
        "objectives.min_power:MinPower", "Transmit power", "dBm", needs_target=True, minimise=True
    ),
    "energy-efficiency": ObjectiveEntry(
        "objectives.energy_efficiency:EnergyEfficiency", "Energy efficiency", "bit/s/Hz/W"
    ),
    "secrecy": ObjectiveEntry("objectives.secrecy:Secrecy", "Secrecy rate", "bit/s/Hz"),
    "illumination": ObjectiveEntry("objectives.illumination:Illumination", "Illumination", "dBm"),
}
ESTIMATORS = {name: f"model.knowledge.estimators:{name}" for name in ("sparse", "isotropic")}
ATOMS = ("aperture", "dipole")
_ARCHITECTURES = [  # the values of surface.mobility, each a rule for where atoms may move
    "whole",
    "regions",
    "partial",
    "grouped",
    "patch",
    "horizontal",
    "vertical",
    "ports",
    "flexible",
    "fixed",
]
MOBILITIES = {name: f"model.mobility.architectures:{name}" for name in _ARCHITECTURES}


@dataclass(frozen=True)
class Plugin:
    """A user's function, with the arguments that it was registered with."""

    function: Callable[..., Any]
    of: str = "rates"  # what an objective takes: rates, channel or link
    unit: str = ""  # of an objective
    minimise: bool = False  # whether less of an objective is better
    options: Mapping[str, Any] = field(default_factory=dict)


# Each kind of users' code, and the setting that chooses it.
CHOSEN_BY = {
    "method": "solver.method",
    "objective": "solver.objective",
    "channel model": "channel.model",
    "start": "solver.init",
    "estimator": "channel.estimator",
}
Key = tuple[str, str]  # a kind and a name
_BUILT_IN: dict[str, Any] = {
    "method": METHODS,
    "objective": OBJECTIVES,
    "channel model": ("rician",),
    "start": ("random", "learned", "search"),
    "estimator": ESTIMATORS,
}
_NAME = re.compile(r"[a-z0-9][a-z0-9.-]{0,39}")
_PLUGINS: dict[Key, Plugin] = {}
_STORED: set[Key] = set()  # names in stored runs, accepted even if the code is missing
_ALLOWS_UNREGISTERED = ContextVar("opening", default=False)  # whether a stored run is being opened
_LOADED: set[Key] = set()  # the entry points that have been tried


@functools.cache
def load(entry: str) -> Any:
    """Import a built-in part, given as ``module:attribute`` within torchfsim."""
    return pkgutil.resolve_name(f"torchfsim.{entry}")


def canonical(name: str) -> str:
    """Return a name as it is listed: ``max-min`` for ``Max_Min``."""
    return name.strip().lower().replace("_", "-")


def choice(name: str, names: Collection[str]) -> str:
    """Return ``name`` in canonical form, or raise ValueError if it is not among ``names``."""
    word = canonical(name)
    if word not in names:
        raise ValueError(f"must be one of {', '.join(names)}{suggestion(word, names)}")
    return word


def register(kind: str, name: str, plugin: Plugin) -> None:
    word = canonical(str(name))
    if word in _BUILT_IN[kind]:
        raise InputError(f"'{word}' is a built-in {kind}; choose another name")
    if not _NAME.fullmatch(word):
        raise InputError(f"{name!r}: a name is up to 40 letters, digits, dots and hyphens")
    if not callable(plugin.function):
        raise InputError(f"the {kind} '{word}' must be a function")
    _PLUGINS[kind, word] = plugin


@functools.cache
def _installed() -> dict[Key, EntryPoint]:
    """List the entry points from the packages' metadata, without importing them."""
    installed = {}
    for kind in _BUILT_IN:
        group = f"torchfsim.{kind}s".replace(" ", "_")  # as in torchfsim.channel_models
        for entry in entry_points(group=group):
            installed[kind, canonical(entry.name)] = entry
    return installed


def load_installed() -> None:
    """Load every entry point: a function, or a module that registers the entry's name itself."""
    for (kind, name), entry in _installed().items():
        if (kind, name) in _LOADED:
            continue
        _LOADED.add((kind, name))
        try:
            loaded = entry.load()
            if (kind, name) not in _PLUGINS:
                register(kind, name, Plugin(loaded))
        except Exception as error:  # another package's fault must not stop runs that do not need it
            warn(f"the installed {kind} '{name}' could not be loaded: {error}")


@contextlib.contextmanager
def allow_unregistered() -> Iterator[None]:
    """Let settings name plugins that are not registered, as a stored run's may."""
    token = _ALLOWS_UNREGISTERED.set(True)
    try:
        yield
    finally:
        _ALLOWS_UNREGISTERED.reset(token)


def allows_unregistered() -> bool:
    """Return whether this runs within ``allow_unregistered``."""
    return _ALLOWS_UNREGISTERED.get()


def registered() -> Mapping[Key, Plugin]:
    return _PLUGINS


def _user_names(kind: str) -> list[str]:
    """Return the names of the plugins of that kind, registered or only installed."""
    return [name for its_kind, name in {**_PLUGINS, **_installed()} if its_kind == kind]


def starts() -> list[str]:
    """Return the names of users' starts. Any other ``solver.init`` is built in, or a file."""
    return _user_names("start")


def known_name(kind: str, name: str) -> str:
    """Return ``name`` in canonical form, or raise ValueError if no such ``kind`` is known."""
    word = canonical(name)
    if _ALLOWS_UNREGISTERED.get() and _NAME.fullmatch(word):
        _STORED.add((kind, word))
    if word in _BUILT_IN[kind] or (kind, word) in _STORED:
        return word
    return choice(word, [*_BUILT_IN[kind], *_user_names(kind)])


def plugin(kind: str, name: str) -> Plugin | None:
    """Return the user's plugin of that name, or None if the name is built in."""
    if name in _BUILT_IN[kind]:
        return None
    if kind == "start" and name not in starts():  # it names a file
        return None
    if (kind, name) not in _PLUGINS:
        raise InputError(
            f"{CHOSEN_BY[kind]} = {name} is not registered here; install its package, or call "
            f"torchfsim.register_{kind.replace(' ', '_')} before solving"
        )
    return _PLUGINS[kind, name]


def plugins_for(config: Any) -> dict[Key, Plugin]:
    """Return the plugins that ``config`` selects, which a worker must ``adopt`` to solve it."""
    selected = {}
    for kind, setting in CHOSEN_BY.items():
        name = attrgetter(setting)(config)
        if users_code := plugin(kind, name):
            selected[kind, name] = users_code
    return selected


def adopt(plugins: dict[Key, Plugin]) -> None:
    """Register in a worker the plugins that its parent process has sent."""
    _PLUGINS.update(plugins)


def method_entry(method: str) -> MethodEntry:
    return METHODS.get(method, _USER_METHOD)


def _objective_entry(objective: str) -> Plugin | ObjectiveEntry:
    return plugin("objective", objective) or OBJECTIVES[objective]


def objective_label(objective: str) -> tuple[str, str]:
    """Return an objective's display name and unit."""
    return objective_name(objective), _objective_entry(objective).unit


def is_minimised(objective: str) -> bool:
    return _objective_entry(objective).minimise


def objective_name(objective: str) -> str:
    """Return an objective's display name. A user's objective need not be registered."""
    return OBJECTIVES[objective].label if objective in OBJECTIVES else objective


def needs_target(objective: str) -> bool:
    """Return whether the objective sets the powers, to meet each user's SINR or rate."""
    return objective in OBJECTIVES and OBJECTIVES[objective].needs_target
