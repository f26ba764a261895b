"""A weighted M-estimation problem, and its exact solution for any weights."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.basics.devices import Device, as_device, precise_device
from gms.basics.errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    check_count,
    listed,
    warn,
)
from gms.basics.grid import Grid, Setting
from gms.basics.pickling import Portable
from gms.basics.rows import Rows
from gms.designs.blocks import as_matrix, on_device
from gms.losses import NAMED_LOSSES, Loss
from gms.model.exact_map import ExactMap
from gms.model.fit import Fit
from gms.model.inputs import arrays, items
from gms.model.inputs.new_rows import RowReader, binary_labels
from gms.model.inputs.own_loss import read_own_loss
from gms.model.inputs.sampling import Sampling, read_sampling
from gms.model.penalising import with_penalty
from gms.model.rank import check_rank
from gms.objectives.base import Objective
from gms.objectives.composite import ComponentSum
from gms.objectives.regression import Regression
from gms.penalties import ElasticNet, Penalty
from gms.solvers import Problem, Solution, Status, solver_for
from gms.weight_map import Description
from gms.weights.batches import as_weight_batch, like_weights
from gms.weights.schemes import SchemeLike, as_scheme


class Model(Portable):
    """theta(w) = argmin sum_i w_i loss(theta; row_i) / sum_i w_i + lam penalty(theta).

    Args:
        X: the (n, p) design as an array, tensor or table. No intercept is added.
        y: the response.
        loss: "linear", "logistic", "probit", "poisson", "gamma", or a `NegativeBinomial`,
            `Huber` or `Quantile`.
        penalty: a `Lasso`, `Ridge`, `ElasticNet` or `Penalty`.
        weights: sampling weights, whose scale does not matter.
        frequency: counts of identical rows, which give the answer of the expanded table.
        offset: added to the linear predictor.
        cluster: labels of rows that are resampled together.
        strata: labels within which resampling takes place.
        block: for a time series in row order, how many consecutive rows to resample together.
        device: where batches are solved. By default, X's device.

    >>> model = Model([[1, 0], [1, 1], [1, 2]], [1, 3, 8])
    >>> model.fit().params.round(2).tolist()
    [0.5, 3.5]
    >>> model.solve([[1, 1, 0]]).round(2).tolist()
    [[1.0, 2.0]]
    """

    _rows: Rows | None = None
    # Reads further rows in the way that the model's own were read.
    reader: RowReader

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        loss: str | Loss = "linear",
        penalty: ElasticNet | Penalty | None = None,
        weights: Any = None,
        frequency: Any = None,
        offset: Any = None,
        cluster: Any = None,
        strata: Any = None,
        block: int | None = None,
        device: Device | None = None,
    ) -> None:
        if not isinstance(loss, Loss):
            check_choice("loss", loss, NAMED_LOSSES)
            loss = NAMED_LOSSES[loss]
        by_row = {"weights": weights, "frequency": frequency, "cluster": cluster, "strata": strata}
        arrays.check_same_order(X=X, y=y, offset=offset, **by_row)
        read = arrays.design_matrix(X)
        design, terms = read.values, read.terms
        sampling = read_sampling(len(design), block=block, **by_row)
        response, success = arrays.response(y, loss, sampling.mass > 0)
        data = [response]
        if offset is not None:
            data.append(arrays.numbers("offset", arrays.one_per_row("offset", offset, len(design))))
        if loss.binary and frequency is not None and ((response > 0) & (response < 1)).any():
            raise InputError(
                "frequency counts identical rows, so with shares as the response it would hide "
                "the binomial noise. Give each group two rows, successes and failures, each "
                "with its own frequency."
            )
        matrix = as_matrix(design)
        check_rank(
            read,
            matrix,
            sampling.mass > 0,
            penalty,
            takes_penalty=Capability.SMOOTH in loss.capabilities,
        )
        if isinstance(X, pd.DataFrame):
            self._rows = Rows(X.index, np.ones(len(design), dtype=bool))

        device = as_device(device or (X.device if isinstance(X, Tensor) else "cpu"))
        tensors = [torch.from_numpy(array).to(precise_device(device)) for array in data]
        title = f"{loss.name[0].upper()}{loss.name[1:]} loss"
        title += f" ({loss.eta:g})" if isinstance(loss.eta, float) else ""
        title += f", success is {success!r}" if success else ""
        objective = Regression.of(loss, on_device(matrix, precise_device(device)), *tensors)
        start = tensors[0].new_zeros(len(terms))
        self._assemble(objective, start, terms, sampling, penalty, device, title)
        labels = binary_labels(y, response) if success else None
        self.reader = replace(self.reader, labels=labels)

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> "Model":
        """A model from a formula such as "y ~ x + C(group)", which adds an intercept.

        Takes the options of `Model`. `weights`, `frequency`, `offset`, `cluster` and `strata`
        may name columns, and `offset` may be an expression such as "log(time)". Rows with a
        missing value in anything that is used are dropped, and the summary counts them.
        """
        # Imported here, so that drawing from a saved generator does not wait for formulaic.
        from formulaic.utils.context import capture_context

        from gms.model.formulas.formula import read_formula

        names = ("weights", "frequency", "offset", "cluster", "strata")
        extras = {name: options.pop(name, None) for name in names}
        table = read_formula(formula, data, extras, capture_context(1) or {})
        model = cls(table.design, table.response, **table.extras, **options)
        table.encoder.seal()
        column = extras["weights"] if isinstance(extras["weights"], str) else None
        model._came_from(table.rows, formula, encoder=table.encoder, weights=column)
        return model

    @classmethod
    def from_loss(
        cls,
        function: Callable[..., Tensor],
        data: Any,
        *,
        start: Any,
        terms: Sequence[str] | None = None,
        penalty: ElasticNet | Penalty | None = None,
        weights: Any = None,
        frequency: Any = None,
        cluster: Any = None,
        strata: Any = None,
        block: int | None = None,
        device: Device | None = None,
    ) -> "Model":
        """A model from a smooth torch loss: `function(theta, *data)` gives one loss per row.

        `data` is a tuple of arrays with the same rows. If the first has a column for each
        parameter, a penalty treats it as the design: it is what `standardize` scales by, and
        its constant columns are not penalised.

        >>> model = Model.from_loss(lambda mean, y: (y - mean) ** 2, ([1.0, 2, 6],), start=[0])
        >>> model.fit().params.round(6).tolist()
        [3.0]
        """
        device = as_device(device or (start.device if isinstance(start, Tensor) else "cpu"))
        raw, data = data if isinstance(data, tuple | list) else [data], arrays.in_pandas(data)
        given = data if isinstance(data, tuple) else [data]
        by_row = {"weights": weights, "frequency": frequency, "cluster": cluster, "strata": strata}
        arrays.check_same_order(**{f"data[{i}]": a for i, a in enumerate(raw)}, **by_row)
        objective, theta, names = read_own_loss(
            function, data, start, terms, precise_device(device)
        )
        sampling = read_sampling(objective.n_rows, weights, frequency, cluster, strata, block)
        model = cls.__new__(cls)
        title = f"Own loss {getattr(function, '__name__', '')}".strip()
        model._assemble(objective, theta, names, sampling, penalty, device, title)
        headers = {i: list(a.columns) for i, a in enumerate(given) if isinstance(a, pd.DataFrame)}
        model.reader = replace(model.reader, headers=headers)
        return model

    @classmethod
    def from_components(
        cls,
        function: Callable[..., Tensor],
        data: Any,
        n_components: int,
        *,
        component_weights: Any = None,
        **options: Any,
    ) -> "Model":
        """A composite model, whose loss for a row is a weighted sum of `n_components` parts.

        `function(theta, k, *data)` gets rows of the data and, in `k`, a component's number for
        each. It gives that component's loss for each row. The options are `from_loss`'s.

        >>> def squares(mean, k, table):
        ...     return (table.gather(1, k[:, None])[:, 0] - mean) ** 2
        >>> model = Model.from_components(squares, ([[1.0, 2], [4, 9]],), 2, start=[0])
        >>> model.fit().params.round(6).tolist()
        [4.0]
        """
        count = check_count("n_components", n_components)
        weights = items.component_weights(component_weights, range(count), "component")
        return cls.from_loss(ComponentSum(function, weights), data, **options)

    def _assemble(
        self,
        objective: Objective,
        start: Tensor,
        terms: list[str],
        sampling: Sampling,
        penalty: ElasticNet | Penalty | None,
        device: torch.device,
        title: str,
    ) -> None:
        loss = objective.has(Capability.REGRESSION)
        mass, frequency = (
            torch.from_numpy(a).to(start).expand(objective.n_rows)
            for a in (sampling.mass, sampling.frequency)
        )
        grid = Grid(eta=objective.eta[0])
        problem = Problem(objective, mass, frequency, sampling.units, terms, grid, start, device)
        if penalty is not None:
            problem = with_penalty(problem, penalty)
            lam = problem.grid.lam
            title += f"; {penalty!r}" + (f", lam = {lam:g}" if isinstance(lam, float) else "")
        self.solver, self.sampling = solver_for(problem), sampling
        lines = (title, ", ".join([f"{objective.n_rows} rows", *sampling.notes]))
        name, smooth = objective.name, objective.has(Capability.SMOOTH)
        self.description = Description(
            tuple(terms),
            problem.grid,
            lines,
            name,
            sampling.unit,
            smooth,
            penalty is not None,
            loss and len(objective.data) > 2,
        )
        self.reader = RowReader(objective, tuple(terms), sampling.mean_weight is not None)

    def _came_from(self, rows: Rows, *heading: str, **reading: Any) -> None:
        """Note the table that the rows were read from, and how to read more of it."""
        self._rows, self.reader = rows, replace(self.reader, **reading)
        title, counts = self.description.lines
        if rows.n_lagged:
            counts += f" ({rows.n_lagged} dropped for lags)"
        if n_dropped := int((~rows.kept).sum()) - rows.n_lagged:
            counts += f" ({n_dropped} dropped for missing values)"
        self.description = replace(self.description, lines=(*heading, title, counts))

    @property
    def problem(self) -> Problem:
        """What the solver is given. Internal."""
        return self.solver.problem

    @property
    def terms(self) -> list[str]:
        return list(self.description.terms)

    @property
    def n_rows(self) -> int:
        """The rows in use, and so the length of a weight vector."""
        return self.problem.objective.n_rows

    def to(self, device: Device) -> "Model":
        """The same model, solved on another device."""
        problem, device = self.problem, as_device(device)
        if device == problem.device:
            return self
        twin = copy(self)
        twin.solver = solver_for(problem.to(device))
        return twin

    def fit(self) -> Fit:
        """The estimate on the full data, at every grid point."""
        self.solver.check_minimum()
        return Fit(self.solver, self.description, self.sampling)

    def solve(self, w: Any, lam: Any = None, eta: Any = None, *, status: bool = False) -> Any:
        """Exact estimates, (B, p), for (B, n) row weights, which multiply the sampling weights.

        `lam` and `eta` are one value, or one for each weight vector. Tensors in give tensors
        out, and anything else NumPy. A draw with no estimate is a row of NaN and gives a
        warning. With `status=True` there is no warning, and a Series of each draw's outcome
        is returned too: "converged", "not converged" or "unidentified".
        """
        w = w if self._rows is None else self._rows.in_order(w)
        weights = as_weight_batch(w, self.n_rows, "row")
        setting = self.description.grid.setting(lam, eta, len(weights))
        self._check_setting(setting)
        solution = self.solver.solve(weights, setting)
        params = like_weights(solution.params, w)
        if status:
            names = [state.name.lower().replace("_", " ") for state in Status]
            return params, pd.Series(pd.Categorical.from_codes(solution.status.tolist(), names))
        self._report_failures(solution)
        return params

    def weight_map(
        self, scheme: SchemeLike | None = None, device: Device | None = None, polish: int = 0
    ) -> ExactMap:
        """The exact solver behind the interface that the procedures use. Internal."""
        solver = (self if device is None else self.to(device)).solver
        chosen = as_scheme("bayesian" if scheme is None else scheme)
        return ExactMap(solver, self.description, chosen, self.reader.encoder, self._rows)

    def _check_setting(self, setting: Setting) -> None:
        if setting.lam is not None and (setting.lam < 0).any():
            raise InputError("lam must not be negative.")
        if setting.eta is not None:
            _, low, high = self.problem.objective.eta
            if not ((setting.eta > low) & (setting.eta < high)).all():
                raise InputError(f"eta must lie strictly between {low:g} and {high:g}.")

    def _report_failures(self, solution: Solution) -> None:
        if n_failed := int((solution.status != Status.CONVERGED).sum()):
            lost = [t for t, count in zip(self.terms, solution.undetermined, strict=True) if count]
            cause = f" They separate the data or leave no rows for {listed(lost)}." if lost else ""
            warn(
                f"{n_failed} of {len(solution.status)} weight vectors did not converge to an "
                f"estimate, and their rows are NaN.{cause}",
                ConvergenceWarning,
            )

    def __repr__(self) -> str:
        return f"Model({'; '.join(self.description.lines)})"
