"""Pustejovsky and Tipton's CR2, for rows whose weights or variances differ.

In a cluster, Z is the working design, F the working errors' variances, and C the covariance of the
residuals that follows from them. S is the scale on which clubSandwich takes its symmetric root.
"""

import numpy as np
import torch
from torch import Tensor

from gms.designs.blocks import Matrix, rowwise
from gms.model.hat import EXACT, WorkingModel

# Up to this many rows, and this many for each term, a cluster's own square matrix is decomposed.
DENSE_ROWS, DENSE_ROWS_PER_TERM = 150, 2
# The step in log t of the trapezoid rule, which is then good to about eight digits.
STEP = 0.4


def adjusted_design(working: WorkingModel, f: Tensor, spread: Tensor, s: Tensor) -> Matrix:
    """S (S C S)^-1/2 F^1/2 Z, from the diagonals of F and S, (n, 1), and `spread`, Z' F Z."""

    def for_rows(z: Tensor, f: Tensor, counts: Tensor) -> Tensor:
        left = 1 + (z * (z @ spread / f - 2 * z)).sum(1, keepdim=True) / counts
        return torch.where(left > EXACT, z * left.rsqrt(), 0)

    if working.units.of_row is None:
        return rowwise(for_rows, working.design, f.clamp(min=1e-100), working.counts)
    found, least = working.blank(), float(f[f > 0].min())
    for rows, z in working.clusters():
        if z.shape[1] <= DENSE_ROWS + DENSE_ROWS_PER_TERM * z.shape[2]:
            found[rows] = _decomposed(z, f[rows], spread, s[rows])
            continue
        for own, block in zip(rows, z, strict=True):
            found[own] = _integrated(block, f[own], spread, s[own], least)
    return found


def _decomposed(z: Tensor, f: Tensor, spread: Tensor, s: Tensor) -> Tensor:
    """For a batch of small clusters."""
    half = (z @ spread / 2 - z * f) @ z.mT
    values, axes = torch.linalg.eigh(torch.diag_embed(f[..., 0]) + half + half.mT)
    # C shows which directions are fitted exactly. In S C S, small scales would hide them.
    kept = values > EXACT * f.amax(1)
    axes, lengths, _ = torch.linalg.svd(s * axes * (values * kept).abs().sqrt()[:, None])
    inverse = torch.where(kept.flip(1) & (lengths > 0), 1 / lengths, 0)
    return s * (axes * inverse[:, None] @ (axes.mT @ (z * f.sqrt())))


def _integrated(z: Tensor, f: Tensor, spread: Tensor, s: Tensor, least: float) -> Tensor:
    """For one large cluster, in time that is linear in its rows. `least` is the least of all F.

    G^-1/2 is 2 / pi times the integral of (G + t^2)^-1 over t > 0. Here G is a diagonal matrix
    plus U K U', for a narrow U, so Woodbury's identity gives each inverse.
    """
    q, lengths, vt = torch.linalg.svd(z, full_matrices=False)
    rank = max(int((lengths > 1e-12 * lengths[0]).sum()), 1)
    q, leverages, back = q[:, :rank], lengths[:rank] ** 2, lengths[:rank, None] * vt[:rank]
    diagonal, cross = s**2 * f, -leverages.diag()
    # Directions that are fitted exactly get some positive eigenvalue, and nothing to act on.
    null = torch.linalg.qr(q[:, 1 - leverages <= EXACT] / s).Q
    u = torch.cat([s * q, s * f * q, null * (null.square().T @ diagonal).sqrt().T], 1)
    k = torch.block_diag(back @ spread @ back.T, 0 * cross, torch.eye(null.shape[1]).to(z))
    k[:rank, rank : 2 * rank] = k[rank : 2 * rank, :rank] = cross
    right = q * f.sqrt()
    right -= null @ (null.T @ right)
    remainder = torch.where(1 - leverages > EXACT, 1 - leverages, 1).min()
    low = float(s.min() ** 2 * least * remainder)
    high = float(diagonal.max() + s.max() ** 2 * spread.trace())
    total, identity = torch.zeros_like(right), torch.eye(len(k)).to(z)
    for t, weight in _nodes(low, high):
        inverse = 1 / (diagonal + t**2)
        scaled = u * inverse
        inner = torch.linalg.solve(identity + k @ (u.T @ scaled), k @ (scaled.T @ right))
        total += weight * (right * inverse - scaled @ inner)
    return s * total @ back


def _nodes(low: float, high: float) -> list[list[float]]:
    """Each t and its weight, for eigenvalues in this range. Beyond it they spread out fast."""
    first, last = np.log(max(low, 1e-200)) / 2 - 1.5, np.log(high) / 2 + 1.5
    x = np.arange(first - 3.2, last + 3.2, STEP)
    below, above = np.exp(first - x), np.exp(x - last)
    t = np.exp(x + above - below)
    return np.column_stack([t, 2 / np.pi * STEP * t * (1 + above + below)]).tolist()
