"""The objective ``secrecy``: the users' secrecy rates, against listeners that eavesdrop.

There are B drops, E listeners, and K users with the rates R and the weights w.
"""

import torch
from torch import Tensor

from torchfsim.algebra import soft_least, tiny
from torchfsim.objectives.base import Needs, Objective, Signals


class Secrecy(Objective):
    """Σ_k w_k max(R_k − the best listener's rate for user k's streams, 0).

    Listeners do not cooperate, and take all other streams as noise.
    """

    needs = Needs.LISTENERS
    tightens = True  # a search raises ``sharpness``, so that ``smooth`` tends to ``exact``
    saves_power = True  # it may pay to send less than the budget
    scales_with_rates = True

    def _leaked(self, signals: Signals) -> Tensor:
        """Return each listener's rate for each user's streams, [..., B, E, K]."""
        if signals.leaked is not None:
            return signals.leaked
        return signals.leaked_rates(self.receivers).mean(-3)  # over the subcarriers

    def smooth(self, signals: Signals) -> Tensor:
        """Smooth both maxima: that over the listeners by a p-norm, and max(·, 0) by a softplus."""
        best_listener = 1 / soft_least(1 / tiny(self._leaked(signals)), self.sharpness, dim=-2)
        width = tiny(signals.rates.mean(-1, keepdim=True)) / self.sharpness
        secrecy_rates = (
            torch.nn.functional.softplus((signals.rates - best_listener) / width) * width
        )
        return (secrecy_rates * self.weights).sum(-1)

    def exact(self, signals: Signals) -> Tensor:
        secrecy_rates = signals.rates - self._leaked(signals).amax(-2)
        return (secrecy_rates.clamp_min(0) * self.weights).sum(-1)
