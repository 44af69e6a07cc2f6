"""The quantities that a sweep can plot and tabulate, read from the run of each of its points.

A run has B drops (channel draws) of K users. An *outage* is a drop whose design leaves a user short
of its target. A *tail* is a quantile, or the share of drops under a level. To add a quantity, give
it a line in ``QUANTITIES`` and its values in ``_chunk_values``.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchfsim.algebra import power
from torchfsim.config import canonical_key
from torchfsim.errors import InputError, suggestion
from torchfsim.plugins.registry import OBJECTIVES
from torchfsim.runs.reporting.statistics import (
    ConfidenceInterval,
    interval,
    power_interval,
    power_summands,
    share_interval,
)
from torchfsim.runs.reporting.timing import read_timing
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.result import Result
from torchfsim.solvers.status import UNSERVED

OBJECTIVE = "objective"
TIME = "seconds_per_drop"
RATE = "Sum rate (bit/s/Hz)"
# Below this share of its drop's sum rate, a user is switched off. A search leaves it any tiny rate.
_SWITCHED_OFF = 1e-6


@dataclass(frozen=True)
class Quantity:
    label: str  # with its unit
    average: Callable[[np.ndarray], ConfidenceInterval] = interval
    has_cdf: bool = True
    needs: str = ""  # what a point must be, to have this quantity
    # From the values [B] to terms whose plain mean is their average, for paired differences
    summands: Callable[[np.ndarray], np.ndarray] = np.asarray
    worst: float = 0.0  # what an outage counts as, in a tail
    of_users: bool = False  # whether it is the rate of a user, who may be switched off

    def mean(self, values: np.ndarray) -> ConfidenceInterval:
        """Average ``values`` [B] or [B, K]. The users of a drop count as one sample."""
        return self.average(values.mean(1) if values.ndim > 1 else values)


_BOUNDED = "a model for which docs/bounds.md proves it"
QUANTITIES = {
    OBJECTIVE: Quantity(""),  # each point has its own label
    "sum_rate": Quantity(RATE),
    "user_rate": Quantity("User rate (bit/s/Hz)", of_users=True),
    "min_user_rate": Quantity("Weakest user's rate (bit/s/Hz)", of_users=True),
    "outage": Quantity("Outage probability", share_interval, has_cdf=False),
    "power_dbm": Quantity("Transmit power used (dBm)", worst=np.inf),
    "estimation_error_db": Quantity(
        "Channel estimate's NMSE (dB)",
        power_interval,
        needs="an estimated channel, from channel.pilot_patterns",
        summands=power_summands,
        worst=np.inf,
    ),
    "estimated_sum_rate": Quantity("Sum rate on the estimate (bit/s/Hz)"),
    "layout_bound": Quantity("Layout bound (bit/s/Hz)", needs=_BOUNDED),
    "upper_bound": Quantity("Upper bound (bit/s/Hz)", needs=_BOUNDED),
    "iterations": Quantity("Iterations", worst=np.inf),
    "search_gap": Quantity(
        "Search gap (share of the objective)",
        has_cdf=False,
        needs="solver.method = joint, without solver.work",
    ),
    TIME: Quantity(
        "Solving time per drop (s)",
        has_cdf=False,
        needs="a timing.json, which earlier releases lack",
    ),
}


def quantity(name: str) -> Quantity:
    """Return the quantity of a canonical name. ``user_rate_0`` and so on are single users."""
    if match := re.fullmatch(r"user_rate_(0|[1-9][0-9]{0,3})", name):
        user = match[1]
        label = f"Rate of user {user} (bit/s/Hz)"
        return Quantity(label, needs=f"over {user} users", of_users=True)
    return QUANTITIES[name]


def checked_name(name: str, source: str) -> str:
    """Return a quantity's canonical name. ``source`` names the option, for errors."""
    key = canonical_key(name)
    if key == "objective_value":  # as results.csv has it
        key = OBJECTIVE
    try:
        quantity(key)
    except KeyError:
        listed = f"{', '.join(QUANTITIES)}, or user_rate_0 and so on"
        raise InputError(
            f"{source} = '{name}' must be one of {listed}{suggestion(key, QUANTITIES)}"
        ) from None
    return key


def worst_value(store: Store, name: str) -> float:
    """Return what an outage counts as: no rate, or else a value that is worse than all others."""
    if name != OBJECTIVE:
        return quantity(name).worst
    if store.lower_is_better:
        return np.inf
    is_rate = store.config.solver.objective in OBJECTIVES and store.unit.startswith("bit/s/Hz")
    return 0.0 if is_rate else -np.inf


def with_outages(values: np.ndarray, status: np.ndarray, worst: float) -> np.ndarray:
    """Return ``values`` [B] or [B, K], with the ``worst`` for each outage that has no value."""
    unserved = np.isin(status, UNSERVED)  # [B], which broadcasts once .T has put the drops last
    return np.where(unserved & np.isnan(values.T), worst, values.T).T


def zero_if_switched_off(rates: np.ndarray, sum_rates: np.ndarray) -> np.ndarray:
    """Return users' ``rates`` [B] or [B, K], with 0 for those who are switched off."""
    return np.where(_SWITCHED_OFF * sum_rates > rates.T, 0, rates.T).T


def _chunk_values(result: Result) -> dict[str, np.ndarray]:
    """Return each quantity for one stored batch of drops, with NaN for the drops that lack it."""
    watts = power(result.precoder).flatten(1).sum(1)
    tensors = {
        OBJECTIVE: result.objective,
        "sum_rate": result.sum_rate,
        "estimated_sum_rate": result.estimated_sum_rate,
        "layout_bound": result.layout_bound,
        "upper_bound": result.upper_bound,
        "iterations": result.iterations,
        "min_user_rate": result.user_rates.amin(1),
        # Without rounding, a plot of a full budget would magnify the errors of single precision.
        "power_dbm": (30 + 10 * watts.log10()).round(decimals=5),
    }
    ok = result.ok.numpy()
    values = {name: np.where(ok, tensor.numpy(), np.nan) for name, tensor in tensors.items()}
    values["user_rate"] = np.where(ok[:, None], result.user_rates.numpy(), np.nan)

    # The next two quantities exist for outages too, and are NaN only where the solver failed.
    unserved = np.isin(result.status.numpy(), UNSERVED)
    values["outage"] = np.where(ok | unserved, unserved, np.nan)
    error = result.estimation_error
    error_db = np.nan if error is None else 10 * error.log10().numpy()
    values["estimation_error_db"] = np.where(ok | unserved, error_db, np.nan)
    return values


def read_quantities(folder: Path) -> Mapping[str, np.ndarray]:
    """Read the values of each quantity that a finished run has.

    They are [B], with NaN for a drop that is left out. ``user_rate`` is [B, K], and the time and
    the search gap are [1].
    """
    store = Store.open(folder)
    chunks = [_chunk_values(store.result(span)) for span in store.spans()]
    values = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    for user, rates in enumerate(values["user_rate"].T):
        values[f"user_rate_{user}"] = rates

    optional = ["estimation_error_db"]
    if np.isfinite(values["sum_rate"]).any():  # otherwise NaN says only that no drop succeeded
        optional += ["layout_bound", "upper_bound"]
    for name in optional:
        if not np.isfinite(values[name]).any():
            del values[name]

    if store.measured_search:
        values["search_gap"] = np.array([store.measured_search.gap])
    if timing := read_timing(folder):
        values[TIME] = np.array([timing.seconds_per_drop])
    return values
