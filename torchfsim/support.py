"""The combinations of settings that are refused, each by name. docs/model.md has the table."""

from collections.abc import Iterator

from torchfsim.config import Config
from torchfsim.errors import InputError

Features = dict[str, bool]  # as the user would write each, and whether it is in use
Conflict = tuple[Features, Features, str]  # any of these with any of those, and why


def _of_the_model(config: Config) -> Iterator[Conflict]:
    surface = config.surface
    yield (
        {"surface.atom = dipole": surface.atom == "dipole"},
        {"surface.min_amplitude below 1": surface.min_amplitude < 1},
        "the dipoles' network has lossless phase shifters; use surface.dipole_efficiency",
    )


def _of_the_methods(config: Config) -> Iterator[Conflict]:
    surface, solver = config.surface, config.solver
    sdps = {f"solver.method = {solver.method}": solver.alternates}
    yield (
        sdps,
        {"surface.atom = dipole": surface.atom == "dipole"},
        "its SDP needs a channel that is linear in a layer's phases, which reflections between "
        "dipoles rule out; use joint",
    )
    yield (
        sdps,
        {"surface.min_amplitude below 1": surface.min_amplitude < 1},
        "its SDP needs atoms of one amplitude; use joint",
    )


def _refuse(conflicts: Iterator[Conflict]) -> None:
    for these, those, reason in conflicts:
        used = [next((name for name, on in side.items() if on), None) for side in (these, those)]
        if all(used):
            raise InputError(f"{used[0]} does not work with {used[1]}: {reason}")


def check_model(config: Config) -> None:
    """Refuse settings under which no design can even be scored."""
    _refuse(_of_the_model(config))


def check_solvable(config: Config) -> None:
    check_model(config)
    _refuse(_of_the_methods(config))
