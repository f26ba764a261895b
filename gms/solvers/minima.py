"""A cheap search for a lower minimum than the fit's, for a loss that may not be convex."""

import torch
from torch import Tensor

from gms.grid import Setting
from gms.losses import Objective
from gms.solvers.base import Status
from gms.solvers.newton import newton

# The loss is read along this many random lines through the fit, at these distances. A distance
# of one moves each term by about its own size.
N_LINES = 12
DISTANCES = (-4, -2, -1.4, -1, -0.7, -0.4, -0.2, 0, 0.2, 0.4, 0.7, 1, 1.4, 2, 4)
# Where a line is not convex, Newton's method gets this many starts and steps.
N_STARTS, N_STEPS = 12, 40


def lower_minimum(
    objective: Objective, prior: Tensor, setting: Setting, sizes: Tensor, variance: float
) -> Tensor | None:
    """A minimum that is clearly below the one at zero, if the search meets one.

    The objective is whitened at the fit, where the estimate has about this `variance`. The
    columns of `sizes` are a large move in each term.
    """
    dice = torch.randn(N_LINES, len(sizes), generator=torch.Generator().manual_seed(0))
    lines, distances = dice.to(sizes) @ sizes.T, sizes.new_tensor(DISTANCES)
    points = (lines[:, None] * distances[:, None]).flatten(0, 1)

    def value(at: Tensor) -> Tensor:
        return objective.value(at, prior.expand(len(at), -1), setting.eta)

    values = value(points).view(N_LINES, -1)
    slopes = values.diff() / distances.diff()
    if not (slopes.diff() < -1e-6 * slopes[:, 1:].abs() - 1e-3 * variance).any():
        return None
    fitted = values[0, distances == 0]
    # A line's dips are the most promising starts, and after them its lowest far points.
    walls = torch.nn.functional.pad(values.nan_to_num(torch.inf), (1, 1), value=torch.inf)
    dips = (values < walls[:, :-2]) & (values < walls[:, 2:])
    usable = (values.isfinite() & (distances.abs() >= 0.7)) | (dips & (distances != 0))
    order = values.flatten().argsort()
    order = order[dips.flatten()[order].int().argsort(descending=True, stable=True)]
    starts = points[order[usable.flatten()[order]][:N_STARTS]]
    if not len(starts):
        return None
    settings = Setting(eta=None if setting.eta is None else setting.eta.expand(len(starts), 1))
    weights = prior.expand(len(starts), -1)
    found, status = newton(objective, weights, settings, starts, variance, N_STEPS)
    gains = (fitted - value(found)).masked_fill(status != Status.CONVERGED, 0).nan_to_num(0)
    return found[gains.argmax()] if gains.max() > variance + 1e-9 * fitted.abs() else None
