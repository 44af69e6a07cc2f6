"""Settings that users declare for their own code. Their keys begin with ``options.``.

An ``Option`` is the declaration, and ``Options`` holds the values in a ``Config``. A *plugin* is a
registered function of the user's. Several plugins may declare an option of the same name.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import pydantic

from torchfsim.errors import InputError, suggestion
from torchfsim.plugins import registry

PREFIX = "options."
Value = bool | int | float | str
# Each type of default, and what pydantic validates it as. bool is first, since it is an int too.
_TYPES: dict[type, Any] = {bool: bool, int: int, float: pydantic.FiniteFloat, str: str}


@dataclass(frozen=True)
class Option:
    """A setting of your own, for the ``options`` of a ``register_`` function.

    Attributes:
        default: A bool, an int, a float or a str. Every value must have the same type.
        description: What ``torchfsim settings`` says of it.
        least, most: The limits of a number, both allowed.
        choices: The only values that are allowed.
    """

    default: Value
    description: str = ""
    _: KW_ONLY
    least: float | None = None
    most: float | None = None
    choices: Sequence[Value] | None = None

    def checked(self, name: str, given: Any) -> Value:
        """Validate ``given``, which may be a flag's text, and return it in the default's type."""
        kind = next((kind for kind in _TYPES if isinstance(self.default, kind)), None)
        if kind is None:
            raise InputError(f"{PREFIX}{name}: its default must be a bool, int, float or str")
        if kind is str and (self.least is not None or self.most is not None):
            raise InputError(f"{PREFIX}{name}: least and most are for numbers; use choices")

        def invalid(reason: str) -> InputError:
            return InputError(f"{PREFIX}{name} = {given!r}: {reason}")

        if isinstance(given, bool) and kind is not bool:  # pydantic would take it for 0 or 1
            raise invalid("must not be true or false")
        try:
            value = pydantic.TypeAdapter(_TYPES[kind]).validate_python(given)
        except pydantic.ValidationError as error:
            raise invalid(error.errors()[0]["msg"].replace("Input should", "must")) from None
        if self.least is not None and value < self.least:
            raise invalid(f"must be at least {self.least}")
        if self.most is not None and value > self.most:
            raise invalid(f"must be at most {self.most}")
        if self.choices is not None and value not in self.choices:
            words = list(map(str, self.choices))
            raise invalid(f"must be one of {', '.join(words)}{suggestion(str(value), words)}")
        return value


class Options(pydantic.BaseModel):
    """The values that were set, and the defaults of the code that the settings choose."""

    model_config = pydantic.ConfigDict(frozen=True, extra="allow")

    @pydantic.model_serializer
    def _plain(self, info: pydantic.SerializationInfo) -> dict[str, Value]:
        values = self.model_extra or {}
        if info.exclude_unset:  # pydantic would count the defaults as set, being extras
            return {name: values[name] for name in values if name in self.model_fields_set}
        return dict(values)

    if not TYPE_CHECKING:  # hidden from mypy, which would otherwise accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or name in self.model_extra:
                return super().__getattr__(name)
            hint = suggestion(name, self.model_extra) or "; declare it when you register the code"
            raise AttributeError(f"there is no option '{name}'{hint}")


@dataclass(frozen=True)
class Validated:
    """Marks a value as checked earlier, so it passes even if its plugin is no longer registered."""

    value: Value


def declared(options: Mapping[str, Any] | None) -> dict[str, Option]:
    """Validate a user's ``options``, and wrap each plain default in an ``Option``."""
    if not isinstance(options, Mapping | None):
        raise InputError('options must map names to defaults, as in {"steps": 50}')
    declarations = {}
    for name, given in (options or {}).items():
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", str(name)):
            raise InputError(f"{name!r}: an option's name is up to 40 of a to z, digits and _")
        if name in dir(Options):
            raise InputError(f"'{name}' cannot be the name of an option; choose another")
        option = given if isinstance(given, Option) else Option(given)
        option.checked(name, option.default)
        declarations[name] = option
    return declarations


def registered_options() -> list[tuple[str, Option]]:
    """Return (key, option) for every registered option. A key may occur more than once."""
    return [
        (PREFIX + name, option)
        for plugin in registry.registered().values()
        for name, option in plugin.options.items()
    ]


def options_for(given: Mapping[str, Any], settings: Mapping[str, Any]) -> Options:
    """Return the ``given`` values over the defaults of the plugins that ``settings`` select."""
    values = {name: value.value for name, value in given.items() if isinstance(value, Validated)}
    if registry.allows_unregistered():  # a stored run, whose plugins may be missing
        return Options(**{**given, **values})

    in_use = _declarations_in_use(settings)
    for name, value in given.items():
        if name in values:
            continue
        if name in in_use:
            values[name] = _checked_by_all(name, value, in_use[name])
        else:
            values[name] = checked(name, value)
    for name in in_use.keys() - given.keys():
        values[name] = _common_default(name, in_use[name])

    options = Options(**dict(sorted(values.items())))
    options.model_fields_set.intersection_update(given)  # the defaults do not count as set
    return options


def _declarations_in_use(settings: Mapping[str, Any]) -> dict[str, list[Option]]:
    """Return the options of the plugins that ``settings`` select, by name."""
    declarations: dict[str, list[Option]] = {}
    for kind, key in registry.CHOSEN_BY.items():
        chosen = registry.canonical(str(settings.get(key)))
        if plugin := registry.registered().get((kind, chosen)):
            for name, option in plugin.options.items():
                declarations.setdefault(name, []).append(option)
    return declarations


def _checked_by_all(name: str, value: Any, declarations: Sequence[Option]) -> Value:
    """Validate ``value`` against every declaration, and return it in the type of the first."""
    converted = [option.checked(name, value) for option in declarations]
    return converted[0]


def checked(name: str, value: Any) -> Value:
    """Validate an option whose plugin is not selected. Some registered plugin must accept it."""
    if PREFIX + name not in dict(registered_options()):
        registry.load_installed()
    registered = registered_options()
    names = [key.removeprefix(PREFIX) for key, _ in registered]
    hint = suggestion(name, names) or "; register the code that declares it first"
    last_error = InputError(f"unknown setting '{PREFIX}{name}'{hint}")
    for key, option in registered:
        if key == PREFIX + name:
            try:
                return option.checked(name, value)
            except InputError as error:
                last_error = error
    raise last_error


def _common_default(name: str, declarations: Sequence[Option]) -> Value:
    """Return the default of an option, on which all its declarations must agree."""
    defaults = [option.default for option in declarations]
    if len(set(defaults)) > 1:
        listed = " and ".join(map(repr, defaults))
        raise InputError(f"{PREFIX}{name} is declared with the defaults {listed}; set it")
    return _checked_by_all(name, defaults[0], declarations)
