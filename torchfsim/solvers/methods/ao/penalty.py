"""The paper's penalty loop: solve the SDP with an ever higher penalty, until V has rank one.

V stands for v vᴴ, where v holds the beams or a layer's phase shifts. ``lifted`` is the rate as a
function of V. Each round linearises at the last V, and multiplies the penalty by its growth.
"""

import torch
from torch import Tensor

from torchfsim.config.solver import SolverSettings
from torchfsim.records import put, take
from torchfsim.solvers.methods.ao import sca

MOST_ROUNDS = 12  # at the default growth, the penalty has then risen four million times


def penalty_loop(
    lifted: sca.Lifted,
    vectors: Tensor,
    penalty: Tensor,
    duals: Tensor,
    settings: SolverSettings,
    most_rounds: int = MOST_ROUNDS,
) -> sca.Approximation:
    """Return each drop's last V, from the present ``vectors`` and a first ``penalty`` [B].

    A drop leaves the loop once V has rank one, or once an SDP is not *certified*, which means
    that its duality gap stayed large. ``duals`` are a guess of the first SDP's dual variables.
    """
    present = sca.Approximation.at(vectors, penalty, duals)
    drops = len(penalty)
    rows = torch.arange(drops, device=penalty.device)  # of the drops that are still in the loop
    answer = present
    for done in range(1, most_rounds + 1):
        present = sca.step(lifted, present, vectors, settings.sdp)
        answer = put(answer, rows, present) if len(rows) < drops else present
        if done == most_rounds:
            break
        relative = settings.tolerances == "relative"
        residual = present.residual if relative else present.largest_residual()
        unfinished = (residual > settings.rank_tolerance) & present.certified
        running = unfinished.nonzero()[:, 0]  # the loop's one wait for the device
        if not len(running):
            break
        rows = rows[running]
        lifted = take(lifted, running)
        present = take(present, running)
        vectors = present.vectors()
        present = present.replace(penalty=present.penalty * settings.penalty_growth)
    return answer
