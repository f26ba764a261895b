"""Built-in models that are more than a loss of one predictor and one response."""

from gms.losses import Cox, Loss, NegativeBinomial
from gms.model.families.base import Family
from gms.model.families.categories import MultinomialFamily, OrdinalFamily
from gms.model.families.counts import OverdispersedFamily
from gms.model.families.survival import CoxFamily

NAMED_FAMILIES: dict[str, Family] = {
    "cox": CoxFamily(Cox()),
    "multinomial": MultinomialFamily(),
    "ordinal": OrdinalFamily(),
}


def family_of(loss: str | Loss | Cox) -> Family | None:
    """None for a plain regression."""
    if isinstance(loss, Cox):
        return CoxFamily(loss)
    if isinstance(loss, NegativeBinomial) and loss.eta is None:
        return OverdispersedFamily()
    return NAMED_FAMILIES.get(loss) if isinstance(loss, str) else None
