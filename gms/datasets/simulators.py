"""Data from the Ising and gamma frailty models."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from gms.basics.errors import InputError, check_choice, check_count

MAX_EXACT_ITEMS = 20


def simulate_ising(
    matrix: Any, n_rows: int, *, n_sweeps: int = 200, seed: Any = None
) -> pd.DataFrame:
    """Yes/no answers from an Ising network.

    Up to 20 items are drawn from their exact distribution. With more, each row is its own Gibbs
    sampler.

    Args:
        matrix: the symmetric matrix of edges, with the intercepts on its diagonal.
        n_rows: the number of people.
        n_sweeps: of the Gibbs sampler. Strong edges may need more.
        seed: repeats the result. By default a fresh one is drawn.

    Returns:
        A table of 0 and 1, with a column for each item.

    Examples:
        >>> simulate_ising([[0, 1], [1, 0]], 5, seed=0).shape
        (5, 2)
    """
    values, rng = np.array(matrix, dtype=float), np.random.default_rng(seed)
    square = values.ndim == 2 and values.shape[0] == values.shape[1]
    if not (square and np.isfinite(values).all() and np.allclose(values, values.T)):
        raise InputError("matrix must be square, finite and symmetric.")
    n_rows, q = check_count("n_rows", n_rows), len(values)
    intercepts, edges = np.diag(values), values - np.diag(np.diag(values))
    if q <= MAX_EXACT_ITEMS:
        energy = np.zeros(1)
        for j in range(q):  # bit j of a state's number is item j
            field = np.full(1, intercepts[j])
            for edge in edges[j, :j]:
                field = np.concatenate([field, field + edge])
            energy = np.concatenate([energy, energy + field])
        items = rng.choice(2**q, (n_rows, 1), p=softmax(energy)) >> np.arange(q) & 1
    else:
        items = (rng.random((n_rows, q)) < expit(intercepts)).astype(float)
        for j in np.tile(np.arange(q), check_count("n_sweeps", n_sweeps)):
            items[:, j] = rng.random(n_rows) < expit(intercepts[j] + items @ edges[j])
    table = nw.from_native(matrix, eager_only=True, pass_through=True)
    return _table(items, pd.Index(table.columns) if isinstance(table, nw.DataFrame) else None)


def simulate_frailty(
    log_rates: Any,
    n_rows: int,
    *,
    rho: float,
    xi: float,
    structure: str = "exchangeable",
    seed: Any = None,
) -> pd.DataFrame:
    """Poisson counts with correlated gamma frailties.

    A frailty is the mean of 2/xi squared normals whose correlation is sqrt(rho). Drawing it as a
    noncentral chi-square lets 2/xi be any number.

    Args:
        log_rates: the log of each item's mean.
        n_rows: the number of people.
        rho: the frailties' correlation.
        xi: their variance.
        structure: "exchangeable", or "autoregressive" for rho^lag.
        seed: repeats the result. By default a fresh one is drawn.

    Returns:
        A table of counts, with a column for each item.

    Examples:
        >>> simulate_frailty([0, 1], 5, rho=0.5, xi=0.5, seed=0).shape
        (5, 2)
    """
    check_choice("structure", structure, ("exchangeable", "autoregressive"))
    rates, rng = np.exp(np.array(log_rates, dtype=float)), np.random.default_rng(seed)
    if not (0 <= rho < 1 and 0 < xi < np.inf and rates.ndim == 1 and np.isfinite(rates).all()):
        raise InputError("rho must be in [0, 1), xi above 0, and log_rates a list of numbers.")
    shared = rho if structure == "autoregressive" else rho**0.5
    parent, columns = rng.chisquare(2 / xi, check_count("n_rows", n_rows)), []
    for _ in rates:
        columns.append(
            (1 - shared) * rng.noncentral_chisquare(2 / xi, parent * shared / (1 - shared))
        )
        parent = columns[-1] if structure == "autoregressive" else parent
    counts = rng.poisson(np.column_stack(columns) * xi / 2 * rates)
    return _table(counts, log_rates.index if isinstance(log_rates, pd.Series) else None)


def _table(values: np.ndarray, names: pd.Index | None) -> pd.DataFrame:
    table = pd.DataFrame(values.astype(np.int64), columns=names)
    return table.add_prefix("x") if names is None else table
