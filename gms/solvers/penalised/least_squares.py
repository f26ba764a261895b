"""Whole lasso, ridge and elastic-net paths for squared loss, from each draw's Gram matrix."""

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from gms.solvers.newton import solve_factored

# Rounds in which every wrong sign changes. That can cycle, so later ones change only the first.
BLOCK_ROUNDS = 6
# A draw goes to proximal Newton if a pivot is a smaller share of its diagonal than the first, or
# if rounding may exceed the second share of the penalty's slope.
LEAST_PIVOT, TOLERANCE = 1e-9, 1e-7


def penalised_path(
    gram: Tensor, moment: Tensor, scale: Tensor, lams: Tensor, l1_ratio: float
) -> tuple[Tensor, Tensor]:
    """Minimise x'Gx / 2 - m'x + lam * penalty(scale * x) for each draw and level.

    Takes G (B, p, p), m and scale (B, p), and lams (L,). Returns the solutions (B, L, p), and
    which draws meet the optimality conditions all along the path.
    """
    inside, outside = (scale[0] > 0).nonzero()[:, 0], (scale[0] == 0).nonzero()[:, 0]
    both = torch.cat([gram[:, :, inside], moment[..., None]], dim=2)
    # Unpenalised terms are linear in the others, so they can be eliminated.
    factor, singular = torch.linalg.cholesky_ex(gram[:, outside][:, :, outside])
    pivots = factor.diagonal(dim1=1, dim2=2).square() / gram.diagonal(dim1=1, dim2=2)[:, outside]
    slopes = torch.cholesky_solve(both[:, outside], factor)
    scale = scale[:, inside]
    reduced = (both[:, inside] - both[:, outside, :-1].mT @ slopes) / scale[..., None]
    reduced = reduced.nan_to_num_(0, 0, 0)
    matrix, target = reduced[..., :-1] / scale[:, None], reduced[..., -1]

    if 0 < l1_ratio < 1:
        path, optimal = _elastic_net(matrix, target, lams, l1_ratio)
    else:
        path, optimal = (_lasso if l1_ratio else _ridge)(matrix, target, lams)
    path *= (matrix.diagonal(dim1=1, dim2=2) > 0)[:, None] / scale[:, None]  # zero columns stay 0
    solution = path.new_empty(*path.shape[:2], gram.shape[1])
    solution[..., inside] = path
    solution[..., outside] = slopes[..., -1][:, None] - path @ slopes[..., :-1].mT
    return solution, optimal & (singular == 0) & (pivots > LEAST_PIVOT).all(1)


def _ridge(matrix: Tensor, target: Tensor, lams: Tensor) -> tuple[Tensor, Tensor]:
    scale = matrix.diagonal(dim1=1, dim2=2)
    values, vectors = torch.linalg.eigh(matrix)
    path = (target[:, None] @ vectors / (values[:, None] + lams[:, None])) @ vectors.mT
    # Eigenvalues are accurate only relative to the largest.
    return path, values[:, 0] + lams.min() > LEAST_PIVOT * scale.amax(1)


def _lasso(matrix: Tensor, target: Tensor, lams: Tensor) -> tuple[Tensor, Tensor]:
    """Follow each draw's piecewise linear path from kink to kink (Osborne et al.'s homotopy).

    With the matrix swept on the active terms, a - lam b is an active term's coefficient and an
    inactive term's correlation with the residual. A kink costs one rank-one update.
    """
    n_draws, p = target.shape
    draws = torch.arange(n_draws, device=target.device)
    table = torch.cat([matrix, target[:, None], torch.zeros_like(target)[:, None]], dim=1)
    a, b = table[:, p], table[:, p + 1]
    sign = torch.zeros_like(target)
    level = torch.full_like(target[:, 0], torch.inf)
    kinks, segments = [], []
    for _ in range(8 * p + 20):
        active = sign != 0
        leaves = torch.where(sign * a < 0, a / b, 0)
        enters = a.abs() / (1 + a.sign() * b).clamp(min=1e-300)
        independent = table.diagonal(dim1=1, dim2=2) > 1e-11 * matrix.diagonal(dim1=1, dim2=2)
        next_level, term = torch.where(active, leaves, enters * independent).max(1)
        level = torch.minimum(level, next_level)
        kinks.append(level)
        segments.append(table[:, p:] * active[:, None])
        going = level > lams.min()
        if not going.any():
            break
        old = sign[draws, term]
        new = torch.where(going, torch.where(old == 0, a[draws, term].sign(), 0), old)
        direction = new.abs() - old.abs()  # 1 to enter, -1 to leave, 0 when finished
        b[draws, term] += new * (direction > 0)
        column = table[draws, :, term]
        inverse = torch.where(going, 1 / column[draws, term], 0)
        column[draws, term] -= direction
        table.addcmul_(column[..., None], (column[:, :p] * inverse[:, None])[:, None], value=-1)
        table[draws, term, term] -= 2 * direction
        b[draws, term] -= old * (direction < 0)
        sign[draws, term] = new

    wanted = (-lams).expand(n_draws, -1).contiguous()
    place = torch.searchsorted(-torch.stack(kinks, 1), wanted, right=True).clamp(max=len(kinks) - 1)
    lines = torch.stack(segments)[place, draws[:, None]]
    path = torch.addcmul(lines[:, :, 0], lines[:, :, 1], lams[:, None], value=-1)
    pull = torch.baddbmm(target[:, None], path, matrix, alpha=-1).div_(lams[:, None])
    gap = (pull - (pull + 2 * path.sign()).clamp_(-1, 1)).abs_()
    return path, gap.amax((1, 2)) < TOLERANCE


def _elastic_net(
    matrix: Tensor, target: Tensor, lams: Tensor, l1_ratio: float
) -> tuple[Tensor, Tensor]:
    """Its path is curved, so at each level guess the signs, solve for them, and mend the guess."""
    n_draws, p = target.shape
    path = target.new_zeros(n_draws, len(lams), p)
    optimal = torch.ones_like(target[:, 0], dtype=torch.bool)
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    # A term's correlation with the residual of the others: beyond the l1 slope, it is in use.
    pull, slope, last = target.clone(), torch.zeros_like(target), None
    for level in lams.argsort(descending=True).tolist():
        lam, before = float(lams[level]), pull.clone()
        l1, l2, fall = lam * l1_ratio, lam * (1 - l1_ratio), 0 if last is None else lam - last
        live = optimal.nonzero()[:, 0]
        sign = softshrink(pull + fall * slope, l1).sign_()[live]
        for number in range(BLOCK_ROUNDS + 2 * p):
            if not len(live):
                break
            own, used = matrix[live], sign.abs()
            system = (own * used[:, None]).mul_(used[..., None])
            system.diagonal(dim1=1, dim2=2).add_(l2 * used + (1 - used))
            factor, singular = torch.linalg.cholesky_ex(system)
            found = solve_factored(factor, (target[live] - l1 * sign) * used)
            path[live, level] = found
            pull[live] = target[live] - (found[:, None] @ own)[:, 0] + diagonal[live] * found
            # Rounding in the solve grows as a pivot shrinks.
            pivots = factor.diagonal(dim1=1, dim2=2).square() / system.diagonal(dim1=1, dim2=2)
            optimal[live] = (singular == 0) & (pivots > TOLERANCE).all(1) & found.isfinite().all(1)
            entering = softshrink(pull[live], l1 * (1 + 1e-10)).sign_()
            wanted = torch.where(sign == 0, entering, sign * (sign * found >= 0))
            wrong = wanted != sign
            if number >= BLOCK_ROUNDS:
                wrong &= wrong.cumsum(1) == 1
            again = wrong.any(1) & optimal[live]
            live, sign = live[again], torch.where(wrong, wanted, sign)[again]
        optimal[live] = False
        slope, last = (pull - before) / fall if fall else slope, lam
    return path, optimal
