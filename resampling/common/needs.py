"""What each method needs of a model, checked before any work."""

from dataclasses import dataclass

from gms import InputError, Model
from gms.toolkit import Capability, NotApplicableError, Solver


def check_untied(solver: Solver) -> None:
    if solver.tied:
        raise NotApplicableError(
            "This method does not apply to quantiles of a tied or discrete response, whose "
            "estimates jump between a few values. Use gms.bootstrap."
        )


@dataclass(frozen=True)
class Needs:
    """Every method needs a model with no penalty. The flags say what else one can handle."""

    name: str
    clusters: bool = False
    strata: bool = False
    grids: bool = False
    quantiles: bool = False
    # Whether it needs a variance function, the loss of a few rows, or that of a few components.
    glm: bool = False
    subsets: bool = False
    composite: bool = False

    def check(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise InputError(f"{self.name} needs a gms.Model, not {type(model).__name__}.")
        if found := self._obstacle(model):
            obstacle, others = found
            raise NotApplicableError(f"{self.name} does not apply to {obstacle}. Use {others}.")

    def _obstacle(self, model: Model) -> tuple[str, str] | None:
        problem, units = model.problem, model.sampling.units
        objective, general = problem.objective, "gms.bootstrap or resampling.wild_bootstrap"
        if self.composite and not objective.has(Capability.COMPONENTS):
            return "a loss that has no components", "gms.bootstrap or resampling.parallel_t"
        if problem.penalty is not None:
            return "a penalised model", "gms.bootstrap"
        if units.of_row is not None and not self.clusters:
            return f"a model with {model.sampling.unit}: it takes rows to be independent", general
        if units.strata is not None and not self.strata:
            return "a model with strata", general
        if self.glm and not objective.has(Capability.REGRESSION | Capability.LIKELIHOOD):
            return (
                f"a model with {model.description.loss} loss: it has no variance function",
                general,
            )
        if not (model.description.smooth or self.quantiles):
            return "the quantile loss, which is not smooth", general
        if len(problem.grid) > 1 and not self.grids:
            return "a grid of the loss's parameter", f"one value, or {general}"
        if self.subsets and not objective.has(Capability.ROW_SUBSETS):
            return (
                "a loss that cannot be evaluated on some of its rows",
                f"a loss that gets all its data as arguments, or {general}",
            )
        return None
