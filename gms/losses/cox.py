"""The choice of Cox's model. Its partial likelihood is no pointwise formula, so is an objective."""

from dataclasses import dataclass

from gms.basics.errors import check_choice, lowered


@dataclass(frozen=True, kw_only=True)
class Cox:
    """Cox's proportional hazards model, as a model's `loss`. `loss="cox"` is `Cox()`.

    A formula's response is `Surv(time, event)` or `Surv(start, stop, event)`, and a term
    `strata(g)` gives each group its own baseline hazard. With arrays, y has those columns, and
    in a table may have one named "strata".

    Args:
        ties: "efron" or "breslow", the approximation for events at the same time.

    Examples:
        >>> import gms
        >>> rows = {"time": [1, 2, 2, 3, 4], "event": [1, 1, 1, 0, 1], "x": [1, 0, 1, 1, 0]}
        >>> model = gms.Model.from_formula("Surv(time, event) ~ x", rows, loss=Cox(ties="breslow"))
        >>> model.fit().params.round(3).tolist()
        [0.564]
    """

    ties: str = "efron"

    def __post_init__(self) -> None:
        object.__setattr__(self, "ties", lowered(self.ties))
        check_choice("ties", self.ties, ("efron", "breslow"))
