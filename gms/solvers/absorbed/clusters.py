"""Least squares from each cluster's Gram matrix, for weights that are constant in clusters.

Such weights do not change the effects that are nested in clusters, so those are absorbed once.
The other effects are kept as hidden dummies.
"""

import torch
from torch import Tensor

from gms.basics.devices import chunk_size, spans
from gms.designs.design import column_pairs
from gms.designs.within import RIDGE
from gms.solvers.newton import exceeds, solve_factored

# With more columns, or more numbers in all (256 MB), it is better to go through the rows.
MAX_COLUMNS, MAX_CELLS = 160, 2**25
# A Gram matrix has lost half of its digits where its whitened curvature is below this.
LEAST_CURVATURE = 1e-6


def fits_in_memory(n_columns: int, n_rows: int, n_clusters: int) -> bool:
    cells = max(n_rows * n_columns, n_clusters * n_columns**2 // 2)
    return n_columns <= MAX_COLUMNS and cells <= MAX_CELLS


class ClusterGrams:
    """`columns`, (n, q), are whitened dummies, then `n_terms` whitened terms, then residuals."""

    def __init__(self, columns: Tensor, n_terms: int, mass: Tensor, cluster: Tensor) -> None:
        (n_rows, q), n_clusters = columns.shape, int(cluster.max()) + 1
        self.n_hidden, self.cluster = q - n_terms - 1, cluster
        first, second, self.position = column_pairs(q, mass.device)
        self.grams = mass.new_zeros(n_clusters, len(first))
        for rows in spans(n_rows, chunk_size(4 * len(first), mass.device)):
            block = columns[rows]
            products = (block * mass[rows, None])[:, first].mul_(block[:, second])
            self.grams.index_add_(0, cluster[rows], products)
        self.mass = mass.new_zeros(n_clusters).index_add_(0, cluster, mass)
        self.a_row = cluster.new_zeros(n_clusters).scatter_(
            0, cluster, torch.arange(n_rows).to(cluster)
        )

    def by_cluster(self, weights: Tensor) -> Tensor | None:
        """The clusters' weights, unless some differ within a cluster."""
        own = weights.gather(1, self.a_row.expand(len(weights), -1))
        return own if own.gather(1, self.cluster.expand_as(weights)).equal(weights) else None

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Whitened coefficients for (B, clusters) weights, and which of them can be trusted."""
        weights, h = weights.to(self.mass), self.n_hidden
        gram = ((weights @ self.grams) / (weights @ self.mass)[:, None])[:, self.position]
        # The ridge is for the levels that a draw leaves out.
        gram.diagonal(0, 1, 2)[:, :h] += RIDGE
        factor, failed = torch.linalg.cholesky_ex(gram[:, :-1, :-1])
        terms = factor[:, h:, h:]
        trusted = (failed == 0) & exceeds(terms @ terms.mT, LEAST_CURVATURE)
        return solve_factored(factor, gram[:, :-1, -1])[:, h:], trusted
