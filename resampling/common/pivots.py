"""The distribution of an SGD average's error, divided by the scale of its path."""

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq


class RandomScaling:
    """W(1) over the root mean square of W's Brownian bridge.

    >>> round(RandomScaling().critical(0.05), 3)
    6.747
    """

    name = "random-scaling"

    def tail(self, size: np.ndarray) -> np.ndarray:
        return np.exp([_log_tail(float(one)) for one in size])

    def critical(self, chance: float) -> float:
        return float(brentq(lambda size: _log_tail(size) - np.log(chance), 0, 2000, xtol=1e-12))


def _log_tail(size: float) -> float:
    """Of 2/pi times the integral of sqrt(s / sinh s), s = size / sin(phi), up to phi = pi/2."""
    if size == 0 or size > 1e4:
        return 0.0 if size == 0 else -np.inf

    def scaled(phi: float) -> float:
        s = size / np.sin(phi)
        return float(np.sqrt(2 * s * np.exp(size - s) / -np.expm1(-2 * s)))

    area = quad(scaled, 0, np.pi / 2, epsabs=0, epsrel=1e-10, limit=200)[0]
    return min(float(np.log(2 / np.pi * area) - size / 2), 0.0)
