"""The least that a client of the search must write."""

import torch

from torchfsim.search.candidates import Candidates


class PlainCandidates(Candidates):
    """Candidates that ``function(x, points, drop)`` scores, with gradients from autograd.

    It gets one row of each argument for each candidate, and returns one value for each.
    """

    def __init__(self, function, x, points, drops):
        super().__init__(x, points, drops)
        self.function = function
        self.rescore()

    def value(self, x, points=None):
        points = self.points[self.layout] if points is None else points
        return self.function(x, points, self.drop.repeat(len(x) // len(self.drop)))

    def evaluate(self, x):
        with torch.enable_grad():
            score = self.value(x := x.detach().requires_grad_())
            return score.detach(), torch.autograd.grad(score.sum(), x)[0]

    def evaluate_at(self, points, x):
        x, points = x.detach().requires_grad_(), points.detach().requires_grad_()
        with torch.enable_grad():
            score = self.value(x, points[self._in_turn(len(points))])
            gradients = torch.autograd.grad(score.sum(), (x, points), materialize_grads=True)
        return score.detach(), gradients[0], gradients[1]
