"""The centrality of a weighted network's items, as R's qgraph defines it."""

import numpy as np
from scipy.sparse.csgraph import floyd_warshall

MEASURES = ["strength", "expected_influence", "closeness", "betweenness"]


def as_matrix(edges: np.ndarray, n_items: int) -> np.ndarray:
    """The symmetric matrix of pairs that are given row by row."""
    upper = np.zeros((n_items, n_items))
    upper[np.triu_indices(n_items, 1)] = edges
    return upper + upper.T


def centrality(weights: np.ndarray) -> np.ndarray:
    """The MEASURES for each item, (q, 4). An edge's length is one over its absolute weight."""
    sizes = np.ascontiguousarray(np.abs(weights))  # scipy garbles any other layout
    lengths = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    distances, previous = floyd_warshall(lengths, directed=False, return_predecessors=True)
    # Walk every pair's shortest path backwards, and count the items that it passes through.
    (start, at), passed = np.triu_indices(len(sizes), 1), np.zeros(len(sizes))
    while len(at):
        at = previous[start, at]
        inside = (at >= 0) & (at != start)
        start, at = start[inside], at[inside]
        passed += np.bincount(at, minlength=len(sizes))
    return np.column_stack([sizes.sum(1), weights.sum(1), 1 / distances.sum(1), passed])
