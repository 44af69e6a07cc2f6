"""The ``[solver]`` section: the method, the objective and the start.

A design has three *blocks*: the atoms' positions (P), the beamforming (B) and the phases θ (T).
``ao`` is the paper's alternating optimisation of the blocks, and ``ao-refit`` its variant that
refits the beams as the other blocks change. ``joint`` searches all blocks at once. Its *work* is
the one number that scales that search, and the *effort* says how near it must come to a far longer
search. What the longer one adds is the *search gap*. *Far moves* try distant places for atoms.

The tag ``layouts=True`` means that the search for the atoms' starting positions depends on a
setting. ``run="file"`` means that a file which the setting names identifies a run by its content.
"""

from collections.abc import Iterable
from functools import partial
from typing import Annotated

from pydantic import AfterValidator, field_validator

from torchfsim.config.base import Section, one_of
from torchfsim.config.base import setting_beside_the_scenario as setting
from torchfsim.plugins import registry
from torchfsim.plugins.registry import METHODS, OBJECTIVES, canonical, known_name

INIT_KEYWORDS = ("random", "search", "learned")


class SolverSettings(Section):
    method: Annotated[str, AfterValidator(partial(known_name, "method"))] = setting(
        "ao", ", ".join(METHODS)
    )
    objective: Annotated[str, AfterValidator(partial(known_name, "objective"))] = setting(
        "sum-rate", ", ".join(OBJECTIVES)
    )
    csi: Annotated[str, one_of(["trusted", "robust"])] = setting(
        "trusted", "With estimation error: take the estimate as trusted, or be robust"
    )
    rate_margin: float = setting(
        0.0, "Designs aim this much above system.min_rate, and are judged without it", ge=0, le=1000
    )
    order: str = setting("PBT", "Blocks to optimise: P positions, B beamforming, T phases")
    shared: str | None = setting(
        None, "Blocks that all drops share: P (one layout), or PT (its phases too)"
    )
    iterations: int | None = setting(
        None, "Iteration limit; unset means 30, or for joint what effort gives", ge=0, le=100_000
    )
    tolerance: float = setting(
        1e-3, "Gain that counts as converged: in bit/s/Hz, or relative below 1", ge=0
    )
    start: Annotated[str, one_of(["gathered", "home"])] = setting(
        "gathered", "Starting layout: gathered (nearest to the compact grid) or home", layouts=True
    )
    init: str = setting(
        "random",
        "random, search, learned, a design or checkpoint file, or a start of your own",
        min_length=1,
        run="file",
    )
    sdp: Annotated[str, one_of(["batched", "clarabel", "scs"])] = setting(
        "batched", "SDP back end of ao and ao-refit: batched, clarabel or scs"
    )
    penalty: float = setting(
        0.005, "ao: the first rank-one penalty; the paper's 1/μ is 20/N times this", gt=0, le=1e6
    )
    penalty_growth: float = setting(4.0, "ao: its factor 1/α from round to round", gt=1, le=1e3)
    penalty_memory: Annotated[str, one_of(["carry", "reset"])] = setting(
        "carry", "ao: whether to carry the penalty to the next iteration, or to reset it"
    )
    rank_tolerance: float = setting(1e-4, "ao: the residual ε that counts as rank one", gt=0, le=1)
    gradient_step: float | None = setting(
        None, "ao: one position step η, in λ² per bit/s/Hz; unset means adaptive steps", gt=0
    )
    updates: Annotated[str, one_of(["better", "all"])] = setting(
        "better", "ao: keep only better updates, or all, with the precoder as its SDP gives it"
    )
    tolerances: Annotated[str, one_of(["relative", "absolute"])] = setting(
        "relative", "ao: whether rank_tolerance and tolerance are relative or absolute"
    )
    effort: Annotated[str, one_of(["quick", "normal", "thorough"])] = setting(
        "normal", "Work that joint does: quick, normal or thorough"
    )
    work: int | None = setting(
        None, "For drafts: joint's work, unmeasured, with no search gap or far moves", ge=1, le=4096
    )
    precision: Annotated[str, one_of(["float32", "float64"])] = setting(
        "float32", "Search precision of joint, ga and pso: float32 or float64"
    )
    quantise: Annotated[str, one_of(["optimise", "round"])] = setting(
        "optimise", "With phase_bits: optimise for them, or round the continuous answer"
    )
    design_for: Annotated[str, one_of(["band", "carrier"])] = setting(
        "band", "With subcarriers: fit phases and positions to the band, or to the carrier alone"
    )
    population: int = setting(32, "Designs per drop in ga and pso", ge=4, le=4096)
    generations: int = setting(10, "Generations per iteration in ga and pso", ge=1, le=10_000)

    @property
    def blocks(self) -> str:
        """The blocks that are optimised for each drop, in order: those that drops do not share."""
        return "".join(block for block in self.order if block not in (self.shared or ""))

    def changed(self, names: Iterable[str]) -> list[str]:
        """Return those of the settings ``names`` that are not at their defaults."""
        fields = type(self).model_fields
        return [name for name in names if getattr(self, name) != fields[name].default]

    @field_validator("order")
    @classmethod
    def _distinct_blocks(cls, value: str) -> str:
        blocks = value.upper().replace("-", "")
        letters = set(blocks)
        if not blocks or not letters <= set("PBT") or len(letters) < len(blocks):
            raise ValueError("must be some of the letters P, B and T, each at most once")
        return blocks

    @field_validator("shared")
    @classmethod
    def _shared_blocks(cls, value: str | None) -> str | None:
        letters = (value or "").upper().replace("NONE", "").replace("-", "")
        blocks = "".join(sorted(letters))
        if blocks not in ("", "P", "PT"):
            raise ValueError("must be P, PT or none")
        return blocks or None

    @field_validator("init")
    @classmethod
    def _keyword_or_path(cls, value: str) -> str:
        """Normalise the name of a start. Anything else is a path, whose letter case matters."""
        word = canonical(value)
        return word if word in (*INIT_KEYWORDS, *registry.starts()) else value
