"""Which rows' components each iteration of composite SGD gets."""

from dataclasses import dataclass

import numpy as np

from gms import InputError
from gms.toolkit import check_choice, check_count, spans

SAMPLINGS = ("standard", "bernoulli", "hyper")


@dataclass(frozen=True)
class ComponentSampler:
    """Draws K of the n K cells on average. Cell number c is component c % K of row c // K.

    Attributes:
        recycle: how many iterations share one sample without replacement.
    """

    sampling: str
    n_rows: int
    n_components: int
    recycle: int = 1

    def __post_init__(self) -> None:
        check_choice("sampling", self.sampling, SAMPLINGS)
        if check_count("recycle", self.recycle) > 1 and self.sampling == "bernoulli":
            raise InputError("Bernoulli samples vary in size, so cannot be recycled. Use 'hyper'.")
        if 2 * self.recycle > max(self.n_rows, 2):
            raise InputError(f"recycle can be at most half of the {self.n_rows:,} rows.")

    def __call__(
        self, rng: np.random.Generator, n_iterations: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Cells, a row of them for each iteration, and which are real and not padding."""
        n, count, n_windows = self.n_rows, self.n_components, -(-n_iterations // self.recycle)
        if self.sampling == "bernoulli":
            sizes = rng.binomial(n * count, 1 / n, n_iterations)
            cells = _distinct(rng, n * count, n_iterations, max(sizes.max(), 1))
            return cells, np.arange(cells.shape[1]) < sizes[:, None]
        if self.sampling == "hyper":
            cells = _distinct(rng, n * count, n_windows, self.recycle * count)
        else:
            cells = _distinct(rng, n, n_windows, self.recycle)[..., None] * count + np.arange(count)
        cells = cells.reshape(-1, count)[:n_iterations]
        return cells, np.ones(cells.shape, dtype=bool)

    def stretches(self, n_iterations: int) -> list[int]:
        """Numbers of iterations to draw at once: whole windows, in little memory."""
        size = self.recycle * max(1, 2**16 // (self.recycle * self.n_components))
        return [part.stop - part.start for part in spans(n_iterations, size)]

    @property
    def variance_factor(self) -> float:
        """Sampling without replacement within a window takes some noise away."""
        return 1 - (self.recycle - 1) / max(self.n_rows - 1, 1)


def _distinct(rng: np.random.Generator, population: int, n_samples: int, size: int) -> np.ndarray:
    """Samples without replacement: with it, unless that repeats a value, which is rare."""
    samples = rng.integers(0, population, (n_samples, size))
    for number in np.flatnonzero((np.diff(np.sort(samples)) == 0).any(1)):
        samples[number] = rng.choice(population, size, replace=False)
    return samples
