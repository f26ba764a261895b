"""What pickled draws keep of their weight map, in place of the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from gms.basics.errors import InputError
from gms.designs.blocks import materialised, side_by_side
from gms.weight_map import WeightMap
from gms.weights.units import Units


class Record(WeightMap):
    """Answers all that draws ask of a weight map, but solves nothing.

    `accelerated` says whether the draws can give BCa intervals, which need the influence.
    """

    def __init__(self, source: WeightMap, accelerated: bool) -> None:
        self.description, self.params = source.description, source.params
        self.method, self.joint_doubt = source.method, source.joint_doubt
        self.scheme = replace(source.scheme, draw=_needs_data)
        # A summary asks only for the block length, and whether there are strata.
        strata = None if source.units.strata is None else np.zeros(0, dtype=np.int64)
        self.units = Units(0, strata=strata, block=source.units.block)
        self.encoder = getattr(source, "encoder", None)
        if accelerated:
            self._of_terms, self._skewness = source.acceleration(), _skewness_of(source)

    def __call__(self, weights: np.ndarray) -> NoReturn:
        _needs_data()

    def influence(self, point: int) -> NoReturn:
        _needs_data()

    def acceleration(self, jacobian: np.ndarray | None = None) -> np.ndarray:
        if jacobian is None:
            return self._of_terms
        # A generator knows a single term's acceleration better than its subgroups show it.
        of_one_term = (jacobian != 0).sum(0) == 1
        joint = self._skewness(torch.from_numpy(jacobian)) / 6
        return np.where(of_one_term, self._of_terms @ np.sign(jacobian), joint)

    def design(self, new_rows: Any) -> np.ndarray:
        return super().design(new_rows) if self.encoder is None else self.encoder(new_rows)


def _needs_data(*_: Any) -> NoReturn:
    raise InputError("Pickled draws hold no data. Draw again from the model.")


def _skewness_of(source: WeightMap) -> Callable[[Tensor], np.ndarray]:
    """The skewness of any contrasts of the K estimates, from the smaller of two summaries."""
    units = source.units
    influence = side_by_side(map(source.influence, range(len(source.params))))
    if source.params.size**2 >= units.size:
        return _Influence(materialised(influence).cpu(), Units(units.size, counts=units.counts))
    # Whitened first: a contrast of nearly collinear terms would cancel in the third moments.
    covariance = units.total(lambda sums, each: each.T @ sums, influence)
    sd = torch.where(covariance.diagonal() > 0, covariance.diagonal(), 1).sqrt()
    variances, axes = torch.linalg.eigh(covariance / sd / sd[:, None])
    lengths = variances.clamp(min=1e-14).sqrt()

    def moments(sums: Tensor, each: Tensor) -> Tensor:
        sums, each = (part / sd @ axes / lengths for part in (sums, each))
        return torch.stack([each.T @ sums, *((each.T * column) @ sums for column in each.T)])

    totals = units.total(moments, influence).cpu()
    return _Moments((axes * lengths * sd[:, None]).T.cpu(), totals[0], totals[1:])


@dataclass(frozen=True, eq=False)
class _Influence:
    sums: Tensor
    units: Units

    def __call__(self, contrasts: Tensor) -> np.ndarray:
        return self.units.skewness(self.sums @ contrasts)


@dataclass(frozen=True, eq=False)
class _Moments:
    """The influence is z @ root, and z has these (K, K) and (K, K, K) moments."""

    root: Tensor
    second: Tensor
    third: Tensor

    def __call__(self, contrasts: Tensor) -> np.ndarray:
        white = self.root @ contrasts
        variance = (self.second @ white * white).sum(0)
        layers = zip(self.third, white, strict=True)
        third = sum((layer @ white * white).sum(0) * row for layer, row in layers)
        return (third / torch.where(variance > 0, variance, 1) ** 1.5).numpy()
