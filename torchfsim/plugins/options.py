"""Settings that users declare for their own code. Their keys begin with ``options.``."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import pydantic

from torchfsim.errors import InputError, suggestion
from torchfsim.plugins import registry

PREFIX = "options."
Value = bool | int | float | str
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
        if kind is str and (self.least, self.most) != (None, None):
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
        values = (self.model_extra or {}).items()
        return {k: v for k, v in values if k in self.model_fields_set or not info.exclude_unset}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or name in self.model_extra:
                return super().__getattr__(name)
            hint = suggestion(name, self.model_extra) or "; declare it when you register the code"
            raise AttributeError(f"there is no option '{name}'{hint}")


@dataclass(frozen=True)
class Validated:
    """A value that was validated earlier, perhaps by code that is no longer registered."""

    value: Value


def declared(options: Mapping[str, Any] | None) -> dict[str, Option]:
    """Validate a user's ``options``, and wrap each plain default in an ``Option``."""
    if not isinstance(options, Mapping | None):
        raise InputError('options must map names to defaults, as in {"steps": 50}')
    found = {}
    for name, given in (options or {}).items():
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", str(name)):
            raise InputError(f"{name!r}: an option's name is up to 40 of a to z, digits and _")
        if name in dir(Options):
            raise InputError(f"'{name}' cannot be the name of an option; choose another")
        found[name] = given if isinstance(given, Option) else Option(given)
        found[name].checked(name, found[name].default)
    return found


def registered_options() -> list[tuple[str, Option]]:
    """Return (key, option) for every registered option. A key may occur more than once."""
    plugins = registry.registered().values()
    return [(PREFIX + name, option) for each in plugins for name, option in each.options.items()]


def checked(name: str, value: Any, owners: Sequence[Option] = ()) -> Value:
    """Validate ``value`` against all ``owners``, or without any, against some declared option."""
    if owners:
        return [owner.checked(name, value) for owner in owners][0]  # noqa: RUF015
    if PREFIX + name not in dict(registered_options()):
        registry.load_installed()
    names = [key.removeprefix(PREFIX) for key, _ in registered_options()]
    hint = suggestion(name, names) or "; register the code that declares it first"
    invalid = InputError(f"unknown setting '{PREFIX}{name}'{hint}")
    for option in (option for key, option in registered_options() if key == PREFIX + name):
        try:
            return option.checked(name, value)
        except InputError as error:
            invalid = error
    raise invalid


def options_for(given: Mapping[str, Any], settings: Mapping[str, Any]) -> Options:
    """Return the ``given`` values over the defaults of the plugins that ``settings`` select."""
    values = {name: value.value for name, value in given.items() if isinstance(value, Validated)}
    if registry.is_opening():
        return Options(**{**given, **values})
    owners: dict[str, list[Option]] = {}
    for kind, key in registry.CHOSEN_BY.items():
        plugin = registry.registered().get((kind, registry.canonical(str(settings.get(key)))))
        for name, option in plugin.options.items() if plugin else ():
            owners.setdefault(name, []).append(option)
    values |= {k: checked(k, v, owners.get(k, ())) for k, v in given.items() if k not in values}
    for name in owners.keys() - given.keys():
        if len({owner.default for owner in owners[name]}) > 1:
            defaults = " and ".join(repr(owner.default) for owner in owners[name])
            raise InputError(f"{PREFIX}{name} is declared with the defaults {defaults}; set it")
        values[name] = checked(name, owners[name][0].default, owners[name])
    options = Options(**dict(sorted(values.items())))
    options.model_fields_set.intersection_update(given)
    return options
