"""Weight vectors that a user passes by hand, and answers in the same kind of array."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gms.basics.devices import has_float64
from gms.basics.errors import InputError
from gms.basics.rows import as_pandas


def as_weight_batch(weights: Any, size: int, unit: str) -> Tensor:
    """A checked (B, size) tensor, with each vector scaled to mean one."""
    if isinstance(weights, Tensor):
        batch = weights.detach()
    else:
        array = np.asarray(as_pandas(weights))
        try:
            batch = torch.from_numpy(array.astype("f" if array.dtype == np.float32 else float, "C"))
        except (TypeError, ValueError) as error:
            raise InputError(f"Weights must be numbers, with none missing ({error}).") from None
    if batch.ndim not in (1, 2) or batch.shape[-1] != size:
        raise InputError(
            f"Weights must have shape (draws, {size}), one for each {unit}, "
            f"not {tuple(batch.shape)}."
        )
    batch = torch.atleast_2d(batch if batch.dtype == torch.float64 else batch.float())
    least, means = batch.amin(1), batch.mean(1)
    for bad, fault in (
        (~means.isfinite(), "is not finite"),
        (least < 0, "has a negative weight"),
        (means == 0, "is all zero"),
    ):
        if bad.any():
            raise InputError(f"Weight vector {int(bad.nonzero()[0])} {fault}.")
    return batch / means[:, None]


def like_weights(params: Tensor, weights: Any) -> Any:
    """A tensor for a tensor and NumPy otherwise; one estimate for one flat weight vector."""
    params = params[0] if np.ndim(as_pandas(weights)) == 1 else params
    if not isinstance(weights, Tensor):
        return params.cpu().numpy()
    return (params if has_float64(weights.device) else params.float()).to(weights.device)
