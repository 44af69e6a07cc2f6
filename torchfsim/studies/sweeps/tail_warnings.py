"""Saying that the tail of a search is less certain than its mean."""

from torchfsim.errors import warn
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.method import method_for

_TAIL_SHARE = 0.25  # beyond this share of the poorest drops, the search gap describes them
_NOT_SEARCHED = ("layout_bound", "upper_bound", "iterations", "estimation_error_db")


def warn_of_unrefined(tails: list[tuple[Store, float]], y: str) -> None:
    """Warn if ``joint`` solved any of the ``tails``: runs, each with the share that is shown."""
    searched = [
        store
        for store, share in tails
        if share <= _TAIL_SHARE
        and method_for(store.config).measures_work
        and store.config.solver.iterations != 0
    ]
    if searched and y not in _NOT_SEARCHED:
        warn(
            "the search gap of joint describes only the mean. Its poorest drops are those that it "
            "solved worst, so this tail may be pessimistic; 'torchfsim refine' solves them again"
        )
