"""What is kept of the units' influence on the estimates, when the data are left behind."""

import numpy as np
import torch
from torch import Tensor

from gms.basics.errors import InputError
from gms.designs.blocks import materialised, stacked_columns
from gms.weight_map import WeightMap
from gms.weights.units import Units


class InfluenceSummary:
    """Gives a weight map's `acceleration` and `skewness`, from the smaller of two summaries.

    One is the influence itself. The other is the (K, K) and (K, K, K) moments of a whitened z,
    where the influence is z @ root. Without `joint` it keeps neither, and knows single terms.
    """

    def __init__(self, source: WeightMap, joint: bool) -> None:
        self._acceleration, units = source.acceleration(), source.units
        self._units: Units | None = None
        self._joint = joint
        if not joint:
            return
        influence = stacked_columns(map(source.influence, range(len(source.params))))
        if source.params.size**2 >= units.size:
            self._units = Units(units.size, counts=units.counts)
            self._sums = materialised(influence).cpu()
            return
        # Whitened first: a contrast of nearly collinear terms would cancel in the third moments.
        covariance = units.total(lambda sums, each: each.T @ sums, influence)
        sd = torch.where(covariance.diagonal() > 0, covariance.diagonal(), 1).sqrt()
        variances, axes = torch.linalg.eigh(covariance / sd / sd[:, None])
        lengths = variances.clamp(min=1e-14).sqrt()

        def moments(sums: Tensor, each: Tensor) -> Tensor:
            sums, each = (part / sd @ axes / lengths for part in (sums, each))
            return torch.stack([each.T @ sums, *((each.T * column) @ sums for column in each.T)])

        totals = units.total(moments, influence).cpu()
        self._second, self._third = totals[0], totals[1:]
        self._root = (axes * lengths * sd[:, None]).T.cpu()

    def acceleration(self) -> np.ndarray:
        return self._acceleration

    def skewness(self, contrasts: Tensor) -> np.ndarray:
        if not self._joint:
            raise InputError(
                "Pickled draws with these weights give BCa intervals for single terms alone. Make "
                "the contrast or transform before pickling, or use the default interval."
            )
        if self._units is not None:
            return self._units.skewness(self._sums @ contrasts)
        white = self._root @ contrasts
        variance = (self._second @ white * white).sum(0)
        layers = zip(self._third, white, strict=True)
        third = sum((layer @ white * white).sum(0) * row for layer, row in layers)
        return (third / torch.where(variance > 0, variance, 1) ** 1.5).numpy()
