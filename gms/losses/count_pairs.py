"""The chance of two Poisson counts whose rates share correlated gamma frailties.

With k = 1/xi, U = xi u, V = xi v and correlation r, let D = 1 + V (1 - r), E = 1 + U (1 - r) and
Delta = 1 + V + U D. Then

    P(y, z) = Delta^-k (U D / Delta)^y (V E / Delta)^z Gamma(k + y) Gamma(k + z) / Gamma(k)
              sum_s (r / (D E))^s / ((y - s)! (z - s)! s! Gamma(k + s)),   s = 0, ..., min(y, z).

Every term is positive. The usual alternating sum loses all accuracy for counts near 40.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class CountPairs:
    """m pairs of counts under B values of the parameters.

    `y`, `z` and `lag` are (m,), the log rates (m, B), and `rho` and `xi` (m, B) or (1, B). The
    correlation is rho^lag. Outside their ranges, results are NaN.
    """

    y: Tensor
    z: Tensor
    lag: Tensor
    log_u: Tensor
    log_v: Tensor
    rho: Tensor
    xi: Tensor

    @property
    def loss(self) -> Tensor:
        """Minus the log of each pair's chance, (m, B)."""
        big_u, big_v, d, e, delta = self._parts
        y, z, k = self.y[:, None], self.z[:, None], 1 / self.xi
        gammas = self._at(torch.lgamma, self.y) + self._at(torch.lgamma, self.z) - k.lgamma()
        powers = y * (big_u * d).log() + z * (big_v * e).log() - (k + y + z) * delta.log()
        return -(powers + gammas + self._series[0])

    @property
    def slopes(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The loss's derivatives in the two log rates, rho and xi, each (m, B)."""
        big_u, big_v, d, e, delta = self._parts
        y, z, k, r = self.y[:, None], self.z[:, None], 1 / self.xi, self._log_r.exp()
        (owner, s), shares = self._terms, self._series[1]
        mean = self._total(shares * s[:, None])
        digamma = self._total(shares * self._at(torch.digamma, s, owner))
        pull, rest_u, rest_v = (k + y + z) / delta, (z - mean) * big_u / e, (y - mean) * big_v / d
        in_u = y - pull * big_u * d + rest_u * (1 - r)
        in_v = z - pull * big_v * e + rest_v * (1 - r)
        in_log_r = r * (pull * big_u * big_v - rest_u - rest_v) + mean
        in_k = self._at(torch.digamma, self.y) + self._at(torch.digamma, self.z)
        in_k = in_k - k.digamma() - digamma - delta.log()
        return -in_u, -in_v, -in_log_r * self.lag[:, None] / self.rho, k * (k * in_k - in_u - in_v)

    @cached_property
    def _log_r(self) -> Tensor:
        inside = (self.rho < 1) & (self.rho > 0) & (self.xi > 0)
        return self.lag[:, None] * torch.where(inside, self.rho, torch.nan).log()

    @cached_property
    def _parts(self) -> tuple[Tensor, ...]:
        big_u = self.xi * self.log_u.exp()
        big_v = self.xi * self.log_v.exp()
        apart = -self._log_r.expm1()
        d, e = 1 + big_v * apart, 1 + big_u * apart
        return big_u, big_v, d, e, 1 + big_v + big_u * d

    @cached_property
    def _terms(self) -> tuple[Tensor, Tensor]:
        """For each term of each pair's sum, the pair and s."""
        lengths = torch.minimum(self.y, self.z) + 1
        owner = torch.repeat_interleave(lengths)
        starts = (lengths.cumsum(0) - lengths).index_select(0, owner)
        return owner, torch.arange(len(owner), device=owner.device) - starts

    @cached_property
    def _series(self) -> tuple[Tensor, Tensor]:
        """The log of each pair's sum, and each term's share of it."""
        (owner, s), (_, _, d, e, _) = self._terms, self._parts
        log_factorial = torch.arange(1, self._largest + 2).to(d).lgamma()
        counts = (self.y[owner] - s, self.z[owner] - s, s)
        constant = sum(log_factorial.index_select(0, count) for count in counts)
        logs = s[:, None] * (self._log_r - (d * e).log()).index_select(0, owner)
        logs = logs - torch.as_tensor(constant)[:, None] - self._at(torch.lgamma, s, owner)
        places = owner[:, None].expand_as(logs)
        peak = torch.full_like(d, -torch.inf).scatter_reduce_(0, places, logs.detach(), "amax")
        sizes = (logs - peak.index_select(0, owner)).exp()
        total = self._total(sizes)
        return peak + total.log(), sizes / total.index_select(0, owner)

    @cached_property
    def _largest(self) -> int:
        return int(torch.maximum(self.y, self.z).max())

    def _total(self, terms: Tensor) -> Tensor:
        return torch.zeros_like(self.log_u).index_add(0, self._terms[0], terms)

    def _at(
        self, function: Callable[[Tensor], Tensor], counts: Tensor, owner: Tensor | None = None
    ) -> Tensor:
        """`function(k + counts)`, from a table where all pairs share their k."""
        k = 1 / self.xi
        if len(k) > 1:
            return function((k if owner is None else k.index_select(0, owner)) + counts[:, None])
        return function(k + torch.arange(self._largest + 1).to(k)[:, None]).index_select(0, counts)
