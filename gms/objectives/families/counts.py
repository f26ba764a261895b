"""Negative binomial regression whose last term is alpha."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from gms.basics.coordinates import Coordinates
from gms.basics.errors import keyword
from gms.designs.blocks import Matrix, rowwise
from gms.designs.design import Design
from gms.losses.glm import NegativeBinomial
from gms.losses.overdispersed import Overdispersed
from gms.objectives.predictors import PredictorObjective
from gms.objectives.regression import Regression

# A first guess takes this many Newton steps at a known alpha, none moving a predictor by more
# than the second figure. Its alpha is kept within the range.
ROUGH_STEPS, LONGEST_STEP, ROUGH_ALPHAS = 4, 3.0, (1e-8, 5.0)


class OverdispersedRegression(PredictorObjective):
    @classmethod
    def of(
        cls, matrix: Matrix, response: Tensor, offset: Tensor | None = None
    ) -> "OverdispersedRegression":
        ones = torch.ones_like(response)[:, None]
        matrices = (
            rowwise(partial(pad, pad=(0, 1)), matrix),
            rowwise(partial(pad, pad=(matrix.shape[1], 0)), ones),
        )
        offsets = () if offset is None else (offset, torch.zeros_like(offset))
        return cls(Overdispersed(), tuple(map(Design.of, matrices)), (response,), offsets)

    def first_guess(self, mass: Tensor, start: Tensor) -> Coordinates:
        """Slopes and a moment estimate of alpha in turn."""
        matrix, y = rowwise(lambda block: block[:, :-1], self.designs[0].matrix), self.responses[0]
        known = Regression.of(NegativeBinomial(1), matrix, y, *self.offsets[:1])
        guess, alpha = known.first_guess(mass, start[:-1]), mass.new_ones(1, 1)
        local, point = known.in_coordinates(guess), guess.origin
        for _ in range(ROUGH_STEPS):
            at = point, mass[None], alpha
            step = torch.linalg.solve_ex(local.jacobian(*at), local.gradient(*at)).result
            longest = (step @ local.matrix.T)[:, mass > 0].abs().max()
            point = point - step * (LONGEST_STEP / longest).clamp(max=1)
            mu = local.predictor(point)[0].exp()
            # Near the boundary, the guess is the standard error that alpha would have there.
            least = (2 * mass.square().sum() / (mass @ mu.square())).sqrt()
            moment = mass @ (((y - mu).square() - y) / (1 + mu)) / (mass @ (mu.square() / (1 + mu)))
            alpha = moment.maximum(least).clamp(*ROUGH_ALPHAS).view(1, 1)
        centre = torch.cat([guess.params(point[0]), alpha[0]])
        return Coordinates(centre, torch.block_diag(guess.basis, alpha))

    def on_boundary(self, theta: Tensor) -> tuple[Tensor, str] | None:
        return alpha_on_boundary(theta)


def alpha_on_boundary(theta: Tensor) -> tuple[Tensor, str] | None:
    if not (beyond := theta[..., -1] <= 0).any():
        return None
    cause = "'alpha' is at its boundary of zero, since the counts vary no more than Poisson's do. "
    return beyond, cause + "Use " + keyword("loss", "poisson") + "."
