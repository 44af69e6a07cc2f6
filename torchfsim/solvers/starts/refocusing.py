"""The network's last stage, which aims the last layer again at what the users really receive."""

import torch
from torch import Tensor, nn

from torchfsim.algebra import power, tiny
from torchfsim.links.digital import Digital
from torchfsim.model.stack import Stack
from torchfsim.objectives.sum_rate import SumRate

_STRIDE = 10  # these few weights must travel far, under the step size of the hidden layers


class Refocusing(nn.Module):
    """Rounds that turn each atom towards the phase at which its wave adds most to the sum rate.

    All atoms turn at once, which overshoots. So each round has three learned weights: how much
    an atom is held back, the share of the turn that it takes, and that of its previous turn.
    """

    def __init__(self, rounds: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(rounds, 3))

    def forward(
        self, stack: Stack, phases: Tensor, root_powers: Tensor, stops: Tensor | None = None
    ) -> Tensor:
        """``phases`` [B, L, N] with the last layer's turned. A drop ``stops`` [B] after that round.

        A gradient through all rounds is chaotic, so a drop's reaches only the weights of its last.
        """
        with torch.no_grad():
            after, before = stack.around_layer(phases, phases.shape[1] - 1)
            direct = 0 if stack.direct is None else stack.direct[:, : after.shape[1]]
        link = Digital(SumRate(torch.ones_like(root_powers)))
        last, turn = phases[:, -1], torch.zeros_like(phases[:, -1])
        left = torch.full_like(last[:, :1], len(self.weights))
        left = left if stops is None else left.minimum(stops[:, None])
        for hold, share, momentum in _STRIDE * self.weights:
            with torch.no_grad():
                waves = stack.shifts(last)[..., None] * before
                derivative = link.derivatives(after @ waves + direct, root_powers.detach())[1]
                worth = (after * (derivative @ waves.mT)).sum(1)
                worth = worth * tiny(power(worth).mean(1, keepdim=True)).rsqrt()
                uphill = (worth * stack.log_derivative(last)).real
            turn = share.exp() * uphill.atan2(worth.real + hold.exp()) + momentum * turn.detach()
            last, left = last + turn.where(left == 1, turn.detach() * (left > 1)), left - 1
        return torch.cat([phases[:, :-1], last[:, None]], 1)
