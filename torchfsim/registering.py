"""The public functions by which users add their own code."""

from collections.abc import Callable
from typing import Any

from torchfsim.errors import InputError
from torchfsim.registry import Plugin, register


def register_method(name: str, function: Callable[..., Any]) -> None:
    """Make your own algorithm available as ``solver.method = name``.

    It then runs in ``solve``, ``run`` and ``sweep``, a chunk of B drops at a time, and perhaps in
    other processes. We score its designs, and fail each drop that breaks a constraint.

    Args:
        name: Letters, digits, dots and hyphens. Registering it again replaces the function.
        function: ``function(config, channels, start)`` returns a ``Design``. ``channels`` are the
            ``Channels`` as the base station knows them, and ``start`` is a feasible ``Design``,
            both in SI units, in double precision and on the run's device. What the returned design
            leaves out stays as in ``start``.

    Example:
        ``register_method("still", lambda config, channels, start: start)``
    """
    register("method", name, Plugin(function))


def register_objective(
    name: str,
    function: Callable[..., Any],
    *,
    of: str = "rates",
    unit: str = "",
    minimise: bool = False,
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
        unit: The value's unit, for summaries and plots.
        minimise: Whether less is better.

    Example:
        ``register_objective("root-sum", lambda rates: rates.sqrt().sum(1))``
    """
    if of not in ("rates", "channel", "link"):
        raise InputError(f"of = {of!r}: must be 'rates', 'channel' or 'link'")
    register("objective", name, Plugin(function, of, str(unit), bool(minimise)))
