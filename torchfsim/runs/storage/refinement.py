"""What a run records of a *refinement*, which solves its poorest drops again by a longer search."""

from dataclasses import dataclass

from torchfsim.errors import shell_path


@dataclass(frozen=True)
class MovedQuantile:
    """A quantile of the poor drops, before and after. A value is None if it is infinite."""

    share: float  # of the drops that are at least as poor
    before: float | None
    after: float | None
    not_refined: int  # drops that are still poorer than ``after``, and were not solved again


@dataclass(frozen=True)
class Refinement:
    """What was asked for, and once it is finished, what came of it.

    Attributes:
        source: The folder of the run or the sweep that was refined.
        worst: The share of the drops that was solved again.
        by: The quantity in which those were the poorest.
        work: The number that scaled the longer search.
        drops: How many drops were solved again.
        improved: How many of them kept their new design.
        covered_share: The largest share s such that the poorest s of the drops, ranked after
            refining, were all solved again.
        quantiles: How far the low quantiles of ``by`` moved.
    """

    source: str
    worst: float
    by: str
    work: int
    drops: int
    improved: int | None = None
    covered_share: float = 0.0
    quantiles: tuple[MovedQuantile, ...] = ()

    @property
    def command(self) -> str:
        """The command that makes this refinement, without its ``--out``."""
        return f"torchfsim refine {shell_path(self.source)} --worst {self.worst} --by {self.by}"
