"""What is known without a network: the fit, and its first-order response to the weights."""

from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from gms.basics.coordinates import Coordinates
from gms.designs.blocks import Matrix, group_totals, rowwise, sum_blocks
from gms.generator.network.knots import Place
from gms.solvers import Linearisation, Solver
from gms.weights.units import Units


@dataclass(frozen=True, eq=False)
class Anchor:
    """Tables over the knots, in a frame's coordinates and in float32.

    Attributes:
        mass: each subgroup's share of the sampling weight, (S,).
        gain: what brings each subgroup's weight to unit variance, (S,).
        centre: the fit, before any threshold, (K, p).
        scale: the standard deviation of the first-order term, (K, p).
        linear: each subgroup's first-order effect, in units of `scale`, (K, S, p).
        threshold: the soft threshold that makes an l1 penalty's zeros exact, (K, p), or None.
    """

    mass: Tensor
    gain: Tensor
    centre: Tensor
    scale: Tensor
    linear: Tensor
    threshold: Tensor | None = None

    def first_order(self, centred: Tensor, place: Place) -> Tensor:
        shares = place.shares.to(centred.dtype)
        if len(place.knots) == 1:
            return centred @ (self.linear[place.knots[0]] * shares[0, :, None, None]).sum(0)
        # A weighted look-up that is ten times faster than indexing the table.
        maps = embedding_bag(
            place.knots, self.linear.flatten(1), mode="sum", per_sample_weights=shares
        )
        return (centred[:, None] @ maps.view(-1, *self.linear.shape[1:]))[:, 0]

    def shrink(self, points: Tensor, place: Place) -> Tensor:
        if self.threshold is None:
            return points
        threshold = place.mix(self.threshold)
        return points - points.clamp(-threshold, threshold)

    def tensors(self) -> dict[str, Tensor]:
        named = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: tensor for name, tensor in named.items() if tensor is not None}

    def to(self, device: torch.device) -> "Anchor":
        return replace(self, **{name: tensor.to(device) for name, tensor in self.tensors().items()})


@dataclass(frozen=True, eq=False)
class Expansion:
    """One knot's fit and each unit's influence on it, in a frame's coordinates.

    With an l1 penalty both describe the value before the soft threshold, which moves with the
    weights even where the coefficient is zero.
    """

    centre: Tensor
    influence: Matrix
    curvature: Tensor
    threshold: Tensor | None


def frame_of(solver: Solver) -> Coordinates:
    """The middle knot's coordinates, scaled so that a typical standard error is one."""
    middle = len(solver.fits) // 2
    frame = solver.coordinates(middle)
    influence = expand(solver, frame, middle).influence
    spread = sum_blocks(lambda block: block.square().sum(0), influence).mean().sqrt()
    return replace(frame, basis=frame.basis * spread) if spread > 0 else frame


def expand(solver: Solver, frame: Coordinates, knot: int) -> Expansion:
    local, basis = solver.linearise(knot), frame.basis
    centre = frame.points(solver.fits[knot])
    influence = local.influence_in(torch.linalg.solve(basis, local.root))
    if local.l1_strength is None:
        curvature = torch.linalg.solve(local.root, basis).square().sum(0)
        return Expansion(centre, solver.problem.unit_sums(influence), curvature, None)
    return _before_threshold(solver, local, basis, centre, influence, solver.fits[knot] == 0)


def _before_threshold(
    solver: Solver, local: Linearisation, basis: Tensor, centre: Tensor, moves: Matrix, zero: Tensor
) -> Expansion:
    """A solution is the soft threshold of itself minus gradient / curvature."""
    assert local.l1_strength is not None and local.subgradient is not None
    assert local.hessian is not None
    hessian = basis.T @ local.hessian @ basis
    curvature = hessian.diagonal().clamp(min=1e-6 * hessian.diagonal().max())
    threshold = local.l1_strength * basis.diagonal() / curvature

    def change(scores: Tensor, moves: Tensor) -> Tensor:
        pull = -(scores @ basis + moves @ hessian) / curvature
        return torch.where(zero & (threshold > 0), pull, moves)

    influence = solver.problem.unit_sums(rowwise(change, local.scores, moves))
    return Expansion(centre + threshold * local.subgradient, influence, curvature, threshold)


def build_anchor(solver: Solver, frame: Coordinates, group: np.ndarray, groups: Units) -> Anchor:
    """`group` is the subgroup of each of the problem's units."""
    centres, scales, linears, thresholds = [], [], [], []
    gain = torch.from_numpy(groups.multiplicity).sqrt()
    for knot in range(len(solver.fits)):
        expansion = expand(solver, frame, knot)
        sums = group_totals(expansion.influence, torch.from_numpy(group), groups.size).cpu()
        scale = (sums / gain[:, None]).norm(dim=0)
        scale = scale.clamp(min=1e-3 * scale.mean() + 1e-12)
        centres.append(expansion.centre.cpu())
        scales.append(scale)
        linears.append(sums / scale)
        if expansion.threshold is not None:
            thresholds.append(expansion.threshold.cpu())
    tables = [torch.stack(t).float() for t in (centres, scales, linears, thresholds) if t]
    anchor = Anchor(_mass(solver, groups), gain.float(), *tables)
    if anchor.threshold is None:
        return anchor
    # A term that barely moves while at zero can move far once it enters, so give it the room.
    roomy = torch.maximum(anchor.scale, anchor.scale.amax(0) / 2)
    return replace(anchor, scale=roomy, linear=anchor.linear * (anchor.scale / roomy)[:, None])


def no_anchor(solver: Solver, groups: Units) -> tuple[Coordinates, Anchor]:
    """The paper's recipe: the network's output is the estimate itself."""
    zeros, n_terms = torch.zeros(solver.fits.shape), solver.fits.shape[1]
    linear = torch.zeros(len(zeros), groups.size, n_terms)
    anchor = Anchor(_mass(solver, groups), torch.ones(groups.size), zeros, zeros + 1, linear)
    return Coordinates.shifted(torch.zeros_like(solver.fits[0])), anchor


def _mass(solver: Solver, groups: Units) -> Tensor:
    return torch.from_numpy(
        np.bincount(groups.spread(np.arange(groups.size)), solver.problem.mass.cpu(), groups.size)
    ).float()
