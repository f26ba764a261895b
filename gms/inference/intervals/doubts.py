"""When an interval method must be refused, and when it deserves a warning."""

from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gms.basics.errors import AccuracyWarning, InputError, check_choice, keyword, listed, warn
from gms.inference.intervals.bounds import DOUBLE_METHODS, SINGLE_METHODS, Bound, Sample, falls_back

DRAWS_PER_TAIL = 5
# Bias, in standard errors, that makes an interval doubtful. A percentile interval doubles it.
BIAS_LIMIT = 0.5
PERCENTILE_BIAS_LIMIT = 0.25


class Weights(NamedTuple):
    """What intervals need of a scheme. The scheme itself may hold a user's data."""

    name: str
    skewness: float | None


def check_joint(doubt: str | None) -> None:
    """Before any use of several terms together, warn of a weight map's `joint_doubt`."""
    if doubt:
        warn(doubt, AccuracyWarning)


def check_method(method: str, sample: Sample, weights: Weights | None) -> None:
    check_choice("method", method, SINGLE_METHODS + DOUBLE_METHODS)
    if method in DOUBLE_METHODS and sample.inner_se is None:
        raise InputError(
            f"A {method} interval needs gms.double_bootstrap. Inner draws are not kept, so for a "
            "function of the coefficients pass it there, as transform=."
        )
    if method in ("bc", "bca") and weights is None:
        raise InputError(
            "BC and BCa intervals need refits of the whole data. Use method='basic', or "
            "gms.bootstrap with scheme='multinomial'."
        )
    if method in ("bc", "bca") and weights and weights.skewness != 1:
        raise InputError(
            f"BC and BCa intervals need weights whose skewness is one, and {weights.name} weights "
            "would give wrong ends. Use "
            + keyword("scheme", "multinomial")
            + ", 'poisson' or 'mammen'."
        )


def check_draws(method: str, sample: Sample, regular: bool, index: pd.Index) -> None:
    if (piled := falls_back(sample, method)).any():
        warn(
            f"The draws of {listed(index[piled])} are piled on one value or all to one side of "
            f"the estimate, so they fall back from the {method} to the percentile interval."
        )
    if not regular:
        return  # kinks and shrinkage skew such draws by design, and no method here removes that
    size = np.abs(sample.bias) / np.where(sample.se > 0, sample.se, np.inf)
    limit = PERCENTILE_BIAS_LIMIT if method == "percentile" else BIAS_LIMIT
    if (biased := size > limit + 3 / np.sqrt(len(sample.draws))).any():
        basic = "Use " + keyword("method", "basic") + "."
        warn(
            f"The bootstrap bias is up to {size.max():.2f} standard errors, for "
            f"{listed(index[biased])}, so {method} intervals may cover less than they claim. "
            + (basic if method == "percentile" else "Consider fewer terms.")
        )


def check_enough(n_draws: int, tail: float | None) -> bool:
    """Warn if draws are too few for a quantile with this tail, or with none for a variance."""
    needed = 30 if tail is None else ceil(round(DRAWS_PER_TAIL / tail, 6)) - 1
    if n_draws < needed:
        warn(f"{n_draws} draws are too few for this level: at least {needed} draws are needed.")
    return n_draws >= needed


def check_resolution(bound: Bound, method: str, tail: float, index: pd.Index) -> None:
    """Warn if the interval's ends rest on too few draws."""
    n_draws = len(bound.values)
    if check_enough(n_draws, None if method == "normal" else tail) and bound.adjust is not None:
        z = float(ndtri(tail))
        beyond = np.minimum(bound.level(z), 1 - bound.level(-z)) < 1 / (n_draws + 1)
        if beyond.any():
            more = "inner draws" if method == "calibrated" else "draws"
            warn(
                f"The {method} interval of {listed(index[beyond])} ends at the most extreme "
                f"draw, and may be too short. Take more {more}, or use another method."
            )
