"""Saying that the tail of a search is less certain than its mean."""

from torchfsim.errors import warn
from torchfsim.runs.refining import is_searched
from torchfsim.runs.storage.store import Store

_TAIL_SHARE = 0.25  # beyond this share of the poorest drops, the search gap describes them
_NOT_SEARCHED = ("layout_bound", "upper_bound", "iterations", "estimation_error_db")


def warn_of_unrefined(tails: list[tuple[Store, float]], y: str) -> None:
    """Warn if ``joint`` solved any of the ``tails``: runs, each with the share that is shown."""
    if y in _NOT_SEARCHED:
        return
    tails = [(store, share) for store, share in tails if is_searched(store.config)]
    tails = [(store, share) for store, share in tails if share <= _TAIL_SHARE]
    if any(store.refinement is None for store, _ in tails):
        warn(
            "the search gap of joint describes only the mean. Its poorest drops are those that it "
            "solved worst, so this tail may be pessimistic; 'torchfsim refine' solves them again"
        )
    for store, share in tails:
        record = store.refinement
        if record and y not in (record.by, "outage"):
            warn(f"the drops were refined by {record.by}, so the tail of {y} may be pessimistic")
        elif record and share > record.covered_share:
            warn(
                "this tail holds drops that were not refined, so it may be pessimistic; refine "
                f"a larger share than worst = {record.worst:g}"
            )
