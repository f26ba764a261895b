"""Untidy input gives the clean result, and bad input an error that names the cause."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import gms

from references import design

FORMULA = "y ~ x + z + level"


def same_fit(one, other):
    np.testing.assert_allclose(one.fit().summary().table, other.fit().summary().table, rtol=1e-7)


@pytest.mark.parametrize("column", ["y", "x", "level", "w", "z", "family"])
def test_a_formula_drops_missing_rows_from_every_input(frame, column):
    options = {"weights": "w", "offset": "log(z + 1)", "cluster": "family"}
    formula = "y ~ center(x) + level"
    holes = frame.assign(**{column: frame[column].mask(frame.index % 7 == 0)})
    model = gms.Model.from_formula(formula, holes, **options)
    same_fit(model, gms.Model.from_formula(formula, frame[frame.index % 7 != 0], **options))
    assert "43 dropped" in model.fit().summary()


def test_index_and_column_types_do_not_matter(frame):
    untidy = frame.convert_dtypes().sample(frac=1, random_state=0)
    clean = gms.Model.from_formula(FORMULA, frame, weights="w")
    same_fit(gms.Model.from_formula(FORMULA, untidy, weights=frame["w"]), clean)
    untidy["level"] = pd.Categorical(untidy["level"], ["unused", "a", "b", "c"])
    same_fit(gms.Model.from_formula(FORMULA, untidy.set_axis([0] * 300), weights="w"), clean)


def test_a_formula_sees_the_callers_functions_and_quoted_names(frame):
    def double(values):
        return 2 * values

    spaced = frame.rename(columns={"z": "my z"})
    model = gms.Model.from_formula("y ~ double(x) + np.sqrt(`my z`)", spaced)
    same_fit(
        model,
        gms.Model(np.column_stack([np.ones(300), 2 * frame["x"], frame["z"] ** 0.5]), frame["y"]),
    )


@pytest.mark.parametrize("levels", [(False, True), ("no", "yes"), (1, 2), (-1, 1)])
def test_binary_responses_in_any_coding(frame, levels):
    coded = frame.assign(event=np.array(levels)[frame["event"]])
    model = gms.Model.from_formula("event ~ x", coded, loss="logistic")
    same_fit(model, gms.Model.from_formula("event ~ x", frame, loss="logistic"))
    assert f"success is '{levels[1]}'" in model.fit().summary()


def test_integers_do_not_overflow_and_stay_labels(frame):
    frame["people"] = np.arange(300) * 30_000
    model = gms.Model.from_formula("y ~ I(people**3) + C(times)", frame)
    dummies = pd.get_dummies(frame["times"], drop_first=True)
    same_fit(
        model,
        gms.Model(
            np.column_stack([np.ones(300), (frame["people"] * 1.0) ** 3, dummies]), frame["y"]
        ),
    )
    assert "C(times)[T.2]" in model.terms


def test_a_zero_weight_is_a_dropped_row_and_scale_is_nothing(frame):
    weights = frame["w"].where(frame.index >= 20, 0)
    dropped = gms.Model.from_formula(FORMULA, frame[20:], weights="w")
    same_fit(gms.Model.from_formula(FORMULA, frame, weights=weights * 1e9), dropped)


def test_the_model_keeps_its_own_copy_of_the_data(frame):
    X, y = torch.tensor(design(frame)), frame["y"].to_numpy(copy=True)
    model = gms.Model(X, y)
    X[:], y[:] = 0, 0
    same_fit(model, gms.Model(design(frame), frame["y"]))


@pytest.mark.parametrize(
    ("change", "formula", "options", "message"),
    [
        ({"x": lambda f: f["x"].mask(f.index == 5, np.inf)}, FORMULA, {}, "'x' is not finite.* 5"),
        ({}, "y ~ np.log(x)", {}, r"np.log\(x\)' is not finite"),
        ({}, "y ~ x", {"loss": "poisson"}, "'y'.*negative.*poisson"),
        ({}, "count ~ x", {"loss": "gamma"}, "'count'.*above zero"),
        ({}, "count ~ x", {"loss": "logistic"}, "'count'.*between 0 and 1"),
        ({}, "level ~ x", {"loss": "logistic"}, "two levels"),
        ({}, "level ~ x", {}, "not numeric"),
        ({"y": 3.0}, FORMULA, {}, "'y' is constant"),
        ({"y": np.nan}, FORMULA, {}, "no rows"),
        ({"v": lambda f: f["x"] - 2 * f["z"]}, "y ~ x + z + v", {}, "'v' is a .* of 'x', 'z'"),
        ({"v": 5}, "y ~ x + v", {}, "'v' is a linear combination of 'Intercept'"),
        ({"v": 0}, "y ~ x + v", {}, "'v' is always zero"),
        ({}, "y ~ x", {"weights": "x"}, "weights is negative"),
        ({}, "y ~ x", {"frequency": "w"}, "whole counts"),
        ({}, "y ~ x", {"cluster": "household"}, "'household' is not a column"),
        ({}, "y ~ x", {"block": 5, "strata": "level"}, "more than one stratum"),
        ({}, "y ~ x", {"weights": np.ones(5)}, "Mismatched lengths"),
        ({}, "y ~ pd.cut(x, [-1, 0, 1])", {}, "without a level"),
        ({}, "y ~ C(level, levels=['a', 'b'])", {}, "without a level"),
        ({"v": ["1", "2", "3", "n/a"] * 75}, "y ~ v", {}, "'n/a'"),
        ({}, "z ~ x", {"loss": "logistic", "frequency": "times"}, "successes and failures"),
        (
            {"v": lambda f: f["x"]},
            "y ~ x + z + v",
            {"penalty": gms.Lasso(1, exclude=["x", "v"])},
            "Collinear",
        ),
        ({}, "y ~ age", {}, "no column 'age'"),
        ({"1": lambda f: f["z"]}, "y ~ x + `1`", {}, "'1' would pass for the intercept"),
        ({"1": lambda f: f["z"] ** 2}, "y ~ .", {}, "'1' would pass for the intercept"),
        ({"1": lambda f: f["z"] ** 2}, "y ~ . - `1`", {}, "'1' would pass for the intercept"),
        ({"Intercept": lambda f: f["z"]}, "y ~ Intercept", {}, "'Intercept' is repeated"),
        ({"level[T.b]": lambda f: f["z"] ** 2}, "y ~ .", {}, r"'level\[T.b\]' is repeated"),
        ({}, "y ~ I('a')", {}, "Cannot evaluate"),
        ({}, "y ~ I(x[:3])", {}, "Cannot evaluate"),
        ({}, "x + z", {}, "has the form"),
        ({}, "y ~ x +* z", {}, "Cannot read"),
        ({}, "y ~ x", {"loss": "logit"}, "one of .*'logistic'"),
        ({"v": lambda f: f["x"].astype(str).mask(f.index == 3, "n/a")}, "y ~ v", {}, "'n/a'"),
    ],
)
def test_bad_tables(frame, change, formula, options, message):
    with pytest.raises(gms.InputError, match=message):
        gms.Model.from_formula(formula, frame.assign(**change), **options)


def test_bad_arrays(frame):
    X = frame[["x", "z"]].copy()
    with pytest.raises(gms.InputError, match="Mismatched lengths: y has 299"):
        gms.Model(X, frame["y"][1:])
    with pytest.raises(gms.InputError, match="another order"):
        gms.Model(X, frame["y"][::-1])
    with pytest.raises(gms.InputError, match="fewer rows"):
        gms.Model(np.eye(2, 3), [1, 2])
    with pytest.raises(gms.InputError, match="'level'"):
        gms.Model(frame[["x", "level"]], frame["y"])
    single = torch.tensor(X.to_numpy()).float()
    with pytest.raises(gms.InputError, match="Collinear"):
        gms.Model(torch.cat([single, single.sum(1, keepdim=True)], 1), frame["y"])
    X.loc[7, "z"] = np.nan
    with pytest.raises(gms.InputError, match="row 7, column 'z'"):
        gms.Model(X, frame["y"])


def test_an_identifier_as_a_factor_is_refused(rand):
    with pytest.raises(gms.InputError, match=r"5,912 levels.*cluster="):
        gms.Model.from_formula("mdvis ~ C(zper)", rand)


@pytest.mark.parametrize(
    "loss", ["logistic", "probit", "poisson", gms.NegativeBinomial(1)], ids=str
)
def test_a_level_with_no_events_is_separation(frame, loss):
    frame.loc[frame["level"] == "b", "event"] = 0
    with pytest.raises(gms.SeparationError, match=r"for 'level\[T\.b\]':.*penalty"):
        gms.Model.from_formula("event ~ x + level", frame, loss=loss).fit()
    ridge = gms.Model.from_formula("event ~ x + level", frame, loss=loss, penalty=gms.Ridge(0.01))
    assert ridge.fit().params.abs().max() < 10


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("complete", [False, True])
def test_separation_by_a_covariate(frame, own, complete):
    X = design(frame)
    X[:, 1] = X[:, 1] if complete else X[:, 1].round()
    y = np.where(X[:, 1] == 0, frame["event"], X[:, 1] > 0).astype(float)

    def logistic(theta, X, y):
        return torch.nn.functional.softplus(X @ theta) - y * (X @ theta)

    model = (
        gms.Model.from_loss(logistic, (X, y), start=[0] * 3)
        if own
        else gms.Model(X, y, loss="logistic")
    )
    with pytest.raises(gms.SeparationError, match="'x1'"):
        model.fit()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda theta, y: ((y - theta[0]) ** 2).sum(), "one loss per row"),
        (lambda theta, y: (y - theta[0].item()) ** 2, "gradient"),
        (lambda theta, y: (y - theta[0]).log(), "not finite"),
        (lambda theta, y: (y - theta[0]).abs(), "gms.Quantile"),
        (lambda theta, y: (y - theta[0]) ** 2, "for 'x1'"),
        (lambda theta, y: (y - theta[0] - theta[1] * y.mean()) ** 2, "depends on other rows"),
        (lambda theta, y: (y - theta[0]) ** 2 + (theta[1] ** 2 - 1) ** 2, "saddle"),
    ],
)
def test_bad_own_losses(frame, function, message):
    with pytest.raises(gms.InputError, match=message):
        gms.Model.from_loss(function, (frame["y"],), start=[0, 0]).fit()


def test_few_clusters_warn(frame):
    with pytest.warns(gms.StatisticalWarning, match="only 3 clusters"):
        gms.Model.from_formula("y ~ x", frame, cluster="level")


def test_too_many_draws_are_refused_at_once(mild):
    with pytest.raises(gms.InputError, match="above the limit"):
        gms.bootstrap(mild, 10**13)


def test_too_many_terms_are_refused_before_the_design_is_made(frame, monkeypatch):
    table = pd.DataFrame({"y": np.arange(3000.0), "a": np.arange(3000) % 1000})
    table["my b"] = (table["y"] // 3).map("level {}".format)
    for formula in ("y ~ C(a):`my b`", "y ~ C(a) * C(`my b`)"):
        with pytest.raises(gms.InputError, match="terms are above the limit of 100,000"):
            gms.Model.from_formula(formula, table, penalty=gms.Lasso())
    with pytest.raises(gms.InputError, match="terms are above the limit of 100,000"):
        gms.Model(sparse.coo_array((300, 10**9)), frame["y"], penalty=gms.Lasso())
    with pytest.raises(gms.InputError, match="quarter of this machine's memory"):
        gms.Model(sparse.coo_array((10**9, 10**4)), frame["y"])
    monkeypatch.setattr("gms.generator.training.recipe.MAX_GENERATOR_TERMS", 4)
    with pytest.raises(gms.InputError, match="5 terms are above the limit of 4 for a generator"):
        gms.train(gms.Model.from_formula(FORMULA, frame))


@pytest.mark.filterwarnings("ignore:This generator's file is of format 1")
def test_every_procedure_refuses_too_many_draws(frame, mild):
    generator = gms.load(Path(__file__).parents[1] / "data" / "format-1.gms")
    lasso = gms.Model.from_formula("y ~ x", frame, penalty=gms.Lasso(0.1))
    for procedure in (
        lambda: gms.bootstrap(generator, 10**13),
        lambda: gms.double_bootstrap(mild, 10**13, 2),
        lambda: gms.cross_validate(lasso, 5, 10**13),
        lambda: gms.train(mild, seed=0, max_steps=1, width=4).validate(10**13),
    ):
        with pytest.raises(gms.InputError, match="above the limit"):
            procedure()


@pytest.mark.parametrize("name", ["y", "weights", "frequency", "offset", "cluster", "strata"])
def test_a_missing_value_in_any_array_names_its_row(frame, name):
    values = frame["times"].where(frame.index != 7).to_numpy()
    with pytest.raises(gms.InputError, match=r"missing value.* in row 7"):
        gms.Model(design(frame), **{"y": frame["y"]} | {name: values})


@pytest.mark.parametrize("name", ["weights", "frequency", "offset"])
def test_an_infinity_in_any_column_is_named(frame, name):
    table = frame.assign(odd=frame["times"].where(frame.index != 7, np.inf))
    with pytest.raises(gms.InputError, match=f"{name} is not finite.* infinity"):
        gms.Model.from_formula("y ~ x", table, **{name: "odd"})


def test_nullable_booleans_and_strings_with_gaps_are_dropped_rows(frame):
    table = frame.assign(tall=frame["z"] > 0.5, event=frame["event"] == 1).convert_dtypes()
    table.loc[:4, "tall"], table.loc[5:9, "level"], table.loc[10:14, "event"] = pd.NA, pd.NA, pd.NA
    clean = frame.assign(tall=1.0 * (frame["z"] > 0.5))[15:]
    same_fit(
        *(gms.Model.from_formula("event ~ tall + level", t, loss="probit") for t in (table, clean))
    )


def test_a_bad_response_is_named_by_the_tables_own_row(frame):
    frame.loc[:9, "x"], frame.loc[20, "count"] = np.nan, -1
    with pytest.raises(gms.InputError, match="-1 in the row labelled 20,"):
        gms.Model.from_formula("count ~ x", frame, loss="poisson")


def test_an_empty_table_and_a_short_one(frame):
    with pytest.raises(gms.InputError, match="no rows"):
        gms.Model.from_formula(FORMULA, frame[:0])
    with pytest.raises(gms.InputError, match=r"fewer rows \(2\) than terms \(3\)"):
        gms.Model.from_formula("y ~ x + z", frame, weights=1 * (frame.index < 2))


def test_a_newcomers_mistakes_are_named(frame):
    table = frame.assign(answer=np.where(frame["event"], "yes", "no"))
    for formula, data, advice in [
        ("y ~ I(x^2)", table, r"I\(x\*\*2\)"),
        ("y ~ factor(times)", table, r"C\(x\)"),
        ("y ~ x + (1|family)", table, "cluster="),
        ("answer ~ x", table, "loss='logistic'"),
        ("y ~ x", "data.csv", "Read a file first"),
        (table, "y ~ x", "a formula, then a table"),
    ]:
        with pytest.raises(gms.InputError, match=advice):
            gms.Model.from_formula(formula, data)
    with pytest.raises(gms.InputError, match="from_formula"):
        gms.Model("y ~ x", table)
    with pytest.warns(gms.StatisticalWarning, match=r"pass 0\.95"):
        gms.Model.from_formula("y ~ x", table).fit().conf_int(0.05)
