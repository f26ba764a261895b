"""The effects' own part in a fit: their dummies, their leverage and their number."""

import numpy as np
import scipy
import torch
from torch import Tensor

from gms.basics.devices import chunk_size, spans
from gms.basics.errors import ConvergenceError
from gms.designs.factors import Factors
from gms.designs.within import MAX_STEPS, Within, reciprocal

# Up to this many levels beside the first factor's, leverage is exact. Beyond, the part that they
# add is estimated from random projections (Kline, Saggio and Solvsten).
MAX_EXACT_LEVELS, N_PROJECTIONS, PROJECTION_TOLERANCE = 1000, 64, 1e-5
# A combination of dummies that keeps less than this share of its sum of squares is redundant.
REDUNDANT = 1e-10


def not_converged() -> ConvergenceError:
    return ConvergenceError(
        f"The effects did not converge in {MAX_STEPS:,} steps, as can happen when very few rows "
        "connect their levels. Absorb fewer or coarser effects."
    )


def residuals(factors: Factors, weights: Tensor, columns: Tensor) -> Tensor:
    """What the effects leave of (k, n) columns under (n,) weights, to full precision."""
    if not factors.codes:
        return columns
    within, found = Within(factors, weights[None]), torch.empty_like(columns)
    for part in spans(len(columns), chunk_size(len(weights), weights.device)):
        found[part], converged = within.precisely(columns[None, part])
        if not converged:
            raise not_converged()
    return found


def whitened_dummies(kept: Factors, absorbed: Factors, weights: Tensor) -> Tensor:
    """An orthonormal basis, (n, k), of what the `absorbed` effects leave of the others' dummies."""
    dummies = weights.new_zeros(kept.n_levels, len(weights))
    if not kept.codes:
        return dummies.T
    for column in kept.columns:
        dummies.scatter_(0, column[None], 1)
    dummies = residuals(absorbed, weights, dummies)
    return dummies.T @ _root(kept.sums(dummies * weights), kept.sums(weights))


def leverage(factors: Factors, weights: Tensor) -> Tensor:
    """Each row's leverage, (n,), in a regression on the effects alone."""
    if not factors.codes:
        return torch.zeros_like(weights)
    first, rest = factors.each[0], factors.rest
    own = weights * first.spread(reciprocal(first.sums(weights)))
    if not rest.codes:
        return own
    if rest.n_levels > MAX_EXACT_LEVELS:
        return own + (1 - own) * _projected_share(factors, weights)
    dummies, means, root = _reduced(factors, weights)
    codes, lengths = first.codes[0].cpu().numpy(), np.empty(len(weights))
    for rows in spans(len(weights), chunk_size(rest.n_levels, torch.device("cpu"))):
        levels, position = np.unique(codes[rows], return_inverse=True)
        white = dummies[rows] @ root - (means[levels] @ root)[position]
        lengths[rows] = np.einsum("ij,ij->i", white, white)
    return own + weights * torch.from_numpy(lengths).to(weights)


def rank(factors: Factors, weights: Tensor) -> int:
    """How many effects are free. With three factors of very many levels, it may be a few over."""
    used = (weights > 0).double()
    first, rest = factors.each[0], factors.rest
    count = int((first.sums(used) > 0).sum())
    if len(rest.codes) > 1 and rest.n_levels <= MAX_EXACT_LEVELS:
        return count + _reduced(factors, used)[2].shape[1]
    rows = used.cpu().numpy() > 0
    for other in rest.each:
        links = first.dummies()[rows].T @ other.dummies()[rows]
        graph = scipy.sparse.block_array([[None, links], [links.T, None]])
        n_parts = scipy.sparse.csgraph.connected_components(graph, return_labels=False)
        # A level without rows is a part of its own.
        count += other.n_levels - n_parts + int((first.sums(used) == 0).sum())
    return count


def _reduced(
    factors: Factors, weights: Tensor
) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array, np.ndarray]:
    """The later factors' dummies, their means in the first's levels, and what whitens the rest."""
    first, dummies, weights = factors.each[0].dummies(), factors.rest.dummies(), weights.cpu()
    weighted = scipy.sparse.diags_array(weights.numpy()) @ dummies
    table = (first.T @ weighted).tocsr()
    shares = reciprocal(torch.from_numpy(first.T @ weights.numpy()))
    means = (scipy.sparse.diags_array(shares.numpy()) @ table).tocsr()
    gram = torch.from_numpy((dummies.T @ weighted - table.T @ means).toarray())
    return dummies, means, _root(gram, torch.from_numpy(weighted.sum(0))).numpy()


def _root(gram: Tensor, totals: Tensor) -> Tensor:
    """R with R' G R = I, leaving out the redundant directions."""
    scales = reciprocal(totals).sqrt()[:, None]
    values, vectors = torch.linalg.eigh(gram * scales * scales.T)
    return (scales * vectors * values.abs().rsqrt())[:, values > REDUNDANT].contiguous()


def _projected_share(factors: Factors, weights: Tensor) -> Tensor:
    """The share, of what the first factor leaves of each row, that the others fit."""
    fitted, left = torch.zeros_like(weights), torch.zeros_like(weights)
    generator, within = torch.Generator().manual_seed(0), Within(factors, weights[None])
    for part in spans(N_PROJECTIONS, chunk_size(len(weights), weights.device)):
        signs = torch.randint(2, (part.stop - part.start, len(weights)), generator=generator)
        noise = residuals(
            factors.each[0], weights, (2 * signs - 1).to(weights) * reciprocal(weights).sqrt()
        )
        rest, converged = within(noise[None], PROJECTION_TOLERANCE)
        if not converged:
            raise not_converged()
        fitted += (noise - rest[0]).square().sum(0)
        left += rest[0].square().sum(0)
    return fitted * reciprocal(fitted + left)
