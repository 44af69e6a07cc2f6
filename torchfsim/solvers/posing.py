"""From the settings and a batch of channels to the problems that are solved and scored."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.model.knowledge.known import is_estimated, known_channels
from torchfsim.model.mobility.layouts import layout_set, start_layout, with_any_travel
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import with_far_feed
from torchfsim.records import take
from torchfsim.solvers.method import method_for
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.solvers.starts.own import resolved
from torchfsim.solvers.starts.state import Design, Init, RegisteredStart, given_points


@dataclass(frozen=True, eq=False)
class PosedBatch:
    """B drops, ready for a method.

    Attributes:
        truth: The problem on the true channels, on which the design is scored.
        known: The problem on the base station's estimate, and with its margin on the rates.
        request: What the method is asked for.
        init: The start, with a user's function already called.
        finite: [B], whether a drop's channels were finite. If not, they are zeros here.
    """

    truth: Problem
    known: Problem
    request: Request
    init: Init
    finite: Tensor

    def take(self, rows: Tensor | slice) -> "PosedBatch":
        truth = self.truth.take(rows)
        known = truth if self.known is self.truth else self.known.take(rows)
        init = take(self.init, rows) if isinstance(self.init, Design) else self.init
        request = self.request
        if request.given is not None:
            assert isinstance(rows, slice)  # a user's method gets consecutive drops
            request = replace(request, given=request.given[rows], usable=self.finite[rows])
        return PosedBatch(truth, known, request, init, self.finite[rows])


def pose(config: Config, channels: Channels, init: Init, preparation: Preparation) -> PosedBatch:
    """Estimate the ``channels`` if the settings say so, find the start, and build the problems."""
    finite = channels.finite()
    request = Request.of(config, has_start=init is not None).after(preparation)
    # A bad drop is zeroed and keeps its row, so the others see the same arithmetic.
    channels = with_far_feed(config, channels.to(dtype=torch.float64), config.run.seed)
    channels = channels.non_finite_zeroed()

    rest = _rest_points(config, init, preparation, channels.device)
    estimate = channels
    if is_estimated(config):
        points = start_layout(config, channels.device) if rest is None else rest
        estimate = known_channels(config, channels, points)
    if isinstance(init, RegisteredStart):
        init = resolved(init, config, estimate, finite)
        rest = _rest_points(config, init, preparation, channels.device)

    if not channels.has_surface:  # The atoms reach no user, so there is only the precoder to find.
        request = replace(request, blocks="B")  # beamforming alone
    if method_for(config).is_own:  # A user's method takes the channels in SI units.
        request = replace(request, given=estimate, usable=finite)
    truth = Problem.of(config, channels, rest).with_aimed_rates()
    known = truth
    if estimate is not channels or config.solver.rate_margin:
        known = Problem.of(config, estimate, rest).with_aimed_rates(config.solver.rate_margin)
    return PosedBatch(truth, known, request, init, finite)


def _rest_points(
    config: Config, init: Init, preparation: Preparation, device: torch.device
) -> Tensor | None:
    """Return where the atoms rest, in wavelengths: on the shared layout, or on that of ``init``.

    None stands for the layout that ``solver.start`` names.
    """
    if config.solver.shared and preparation.portfolio:
        return preparation.portfolio.points.to(device)
    points = given_points(config, init, device)
    return None if points is None else layout_set(with_any_travel(config), device).project(points)
