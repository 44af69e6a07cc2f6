"""The public functions by which users add their own code.

A *drop* is one draw of the channels, and B counts the drops that are solved together. There are K
users and M antennas. A ``Design`` holds the atoms' phases and positions, and the precoder.
"""

from collections.abc import Callable, Mapping
from typing import Any

from torchfsim.errors import InputError
from torchfsim.plugins.options import Option, Value, declared
from torchfsim.plugins.registry import Plugin, register

Declared = Mapping[str, Option | Value] | None


def register_method(name: str, function: Callable[..., Any], *, options: Declared = None) -> None:
    """Make your own algorithm available as ``solver.method = name``.

    It then runs in ``solve``, ``run`` and ``sweep``, a chunk of B drops at a time, and perhaps in
    other processes. We score its designs, and fail each drop that breaks a constraint.

    Args:
        name: Letters, digits, dots and hyphens. Registering it again replaces the function.
        function: ``function(config, channels, start)`` returns a ``Design``. ``channels`` are the
            ``Channels`` as the base station knows them, and ``start`` is a feasible ``Design``,
            both in SI units, in double precision and on the run's device. What the returned design
            leaves out stays as in ``start``. If it has a fourth parameter ``report``, it can call
            ``report(design, **values)`` after each iteration, for the history and TensorBoard.
        options: Settings of its own: by name, a default or an ``Option``. With ``{"steps": 50}``,
            ``options.steps`` is set and swept like any setting, and is ``config.options.steps``.

    Example:
        ``register_method("still", lambda config, channels, start: start)``
    """
    register("method", name, Plugin(function, options=declared(options)))


def register_objective(
    name: str,
    function: Callable[..., Any],
    *,
    of: str = "rates",
    unit: str = "",
    minimise: bool = False,
    options: Declared = None,
) -> None:
    """Make your own objective available as ``solver.objective = name``.

    ``joint``, ``ga`` and ``pso`` optimise it, and every other method is scored on it.

    Args:
        name: Letters, digits, dots and hyphens. Registering it again replaces the function.
        function: A differentiable torch function with one real value for each row, [B]. It must
            treat all rows alike: they are candidates of any drop, in any number.
        of: ``"rates"`` for a function of the users' rates [B, K] in bit/s/Hz, without weights.
            ``"channel"`` for one of the end-to-end channel H [B, K, M], in linear amplitude with
            path loss; the precoder is then the MMSE one. Or ``"link"`` for one of a ``WholeLink``;
            the transmit power is then free up to the budget.
        unit: The value's unit, for summaries and plots. If it begins with dB, the search gap
            (what a far longer search adds) is a share of the power that the value stands for.
        minimise: Whether less is better.
        options: As for ``register_method``. An objective of the link finds them in its ``config``;
            one of the rates or the channel is then called as ``function(rates, config)``.

    Example:
        ``register_objective("root-sum", lambda rates: rates.sqrt().sum(1))``
    """
    if of not in ("rates", "channel", "link"):
        raise InputError(f"of = {of!r}: must be 'rates', 'channel' or 'link'")
    register("objective", name, Plugin(function, of, str(unit), bool(minimise), declared(options)))


def register_channel_model(
    name: str, function: Callable[..., Any], *, options: Declared = None
) -> None:
    """Make your own random drops available as ``channel.model = name``.

    They are checked like given channels, and stored with a run.

    Args:
        name: Letters, digits, dots and hyphens. Registering it again replaces the function.
        function: ``function(config, drops)`` returns the ``Channels`` of the consecutive indices
            ``drops`` [B], a tensor on the CPU. A drop should depend only on the settings and its
            index, as the numbers of ``Random(config.run.seed, drops)`` do.
        options: As for ``register_method``.
    """
    register("channel model", name, Plugin(function, options=declared(options)))


def register_start(name: str, function: Callable[..., Any], *, options: Declared = None) -> None:
    """Make your own starting point available to every method, as ``solver.init = name``.

    Args:
        name: Letters, digits, dots and hyphens. Registering it again replaces the function.
        function: ``function(config, channels)`` returns a ``Design`` for the ``Channels`` as the
            base station knows them. Its positions are moved to the nearest feasible ones, and its
            precoder is used where it beats the MMSE one. Both may be left out. It may be a
            ``torch.nn.Module`` in either precision, such as one from ``train.fit``.
        options: As for ``register_method``.
    """
    register("start", name, Plugin(function, options=declared(options)))


def register_estimator(
    name: str, function: Callable[..., Any], *, options: Declared = None
) -> None:
    """Make your own channel estimator available as ``channel.estimator = name``.

    It runs if ``channel.pilot_patterns`` is above 0, and its error is reported like that of ours.

    Args:
        name: Letters, digits, dots and hyphens. Registering it again replaces the function.
        function: ``function(config, pilots)`` returns the users' ``Channels`` for the ``Pilots`` of
            B drops: paths, ``user_channel`` or ``direct``, without the insertion loss. With
            F subcarriers, the ``gains`` of P paths may be [B, F, K, P]. Atoms can move only if the
            estimate has paths, which say how the channel changes with position.
        options: As for ``register_method``.
    """
    register("estimator", name, Plugin(function, options=declared(options)))
