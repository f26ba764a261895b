"""A file alone predicts from raw columns, and nothing in it is run as code."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gms
from gms.cli import main
from gms.generator.storage import container
from gms.model.formulas import expressions
from gms.model.formulas.stored import encoder_from, entries_of

pytestmark = pytest.mark.filterwarnings("ignore::gms.StatisticalWarning")

DATA = Path(__file__).parents[1] / "data"
QUICK = {"seed": 0, "max_steps": 1, "n_groups": 10, "correct": False}
KNOTS, CUT = np.array([0.3, 0.6]), 0.25
FORMULAS = [
    "x * level + I(x**2) + np.log(z) + {x / 2 - z}",
    "bs(z, df=5) + cr(x, df=3, constraints='center') + bs(z, knots=KNOTS, degree=1):event",
    "poly(x, 3) + scale(sqrt(z)) + center(w)",
    "C(level, contr.sum) + C(times, Treatment(2)) + C(event, contr.treatment(base=1)):x",
    "0 + C(level, levels=['c', 'b', 'a']) + I((z > CUT) & ~(level == 'a')) + abs(-x)",
    "pd.cut(z, [-np.inf, 0.4, 0.7, np.inf]) + level.isin(['a']) + np.where(x > 0, x, 0)",
    "I(level.map({'a': 1, 'b': 5, 'c': 6}).astype(float)) + x.clip(upper=1) + C(times // 2)",
    "lag(x) + lag(np.log(z), 2) + lag(level)",
    "I(day.dt.year + day.dt.day_of_year / 366) + C(day.dt.quarter) + `a b` + ordered",
]


@pytest.fixture
def table(frame):
    more = {"day": pd.date_range("2020-01-01", periods=300, freq="3D"), "a b": frame["w"]}
    return frame.assign(ordered=pd.qcut(frame["w"], 3), **more)


def reloaded(model, path):
    gms.train(model, **QUICK).save(path)
    return gms.load(path)


@pytest.mark.parametrize("terms", FORMULAS)
def test_a_stored_encoding_gives_the_models_design_without_eval(table, terms, monkeypatch):
    encoder = gms.Model.from_formula(
        f"y ~ {terms}", table, penalty=gms.Ridge(1)
    ).description.encoder
    expected, entries = encoder(table[7:19]), json.loads(json.dumps(entries_of(encoder)))
    monkeypatch.setattr(expressions, "eval", None, raising=False)
    stored = encoder_from(entries)
    np.testing.assert_array_equal(stored(table[7:19]), expected)
    assert entries_of(stored) == entries


@pytest.mark.parametrize(
    ("formula", "loss"),
    [
        ("count ~ bs(z, df=4) + level", "poisson"),
        ("count ~ x + level", gms.NegativeBinomial()),
        ("level ~ scale(x)", "multinomial"),
        ("times ~ x + level", "ordinal"),
        ("Surv(size, event) ~ x + level", "cox"),
    ],
)
def test_a_file_predicts_as_its_generator_did(table, tmp_path, formula, loss):
    generator = gms.train(gms.Model.from_formula(formula, table, loss=loss), **QUICK)
    generator.save(tmp_path / "g.gms")
    before, after = (
        gms.bootstrap(one, 400, seed=0).predict(table[["x", "z", "level"]][:3])
        for one in (generator, gms.load(tmp_path / "g.gms"))
    )
    pd.testing.assert_frame_equal(after.samples, before.samples)
    assert ((after.conf_int() - before.conf_int()).abs().max(axis=1) < 0.25 * before.se).all()


def test_a_file_gives_its_terms_the_models_default_interval(table, tmp_path):
    model = gms.Model.from_formula("y ~ x + level", table, cluster="family")
    alone = reloaded(model, tmp_path / "g.gms")
    found, expected = (
        gms.bootstrap(one, 500, seed=0).conf_int()
        for one in (alone, gms.load(tmp_path / "g.gms", model=model))
    )
    pd.testing.assert_frame_equal(found, expected)


def test_rows_may_be_raw_or_encoded_in_any_form(table, tmp_path):
    model = gms.Model.from_formula("y ~ np.log(z)", table)
    draws = gms.bootstrap(reloaded(model, tmp_path / "g.gms"), 10, seed=0)
    expected, encoded = draws.samples @ [1, np.log(2)], {"Intercept": 1, "np.log(z)": np.log(2)}
    raw = {"z": 2}, [{"z": 2}], pd.Series({"z": 2}), pd.Series([2], name="z")
    for rows in (*raw, [[1, np.log(2)]], pd.DataFrame([encoded]), pd.Series(encoded)):
        np.testing.assert_allclose(draws.predict(rows).samples.iloc[:, 0], expected)


@pytest.mark.parametrize("term", ["own(x)", "x.apply(lambda v: v * v)", "I(x - x.mean())"])
def test_a_formula_with_own_python_asks_for_its_model(table, tmp_path, term):
    def own(x):
        return x**3

    model = gms.Model.from_formula(f"y ~ {term}", table)
    with pytest.raises(gms.InputError, match=r"own Python.*model=model"):
        gms.bootstrap(reloaded(model, tmp_path / "g.gms"), 10).predict(table[:2])


@pytest.mark.parametrize(
    "tree",
    [
        ["call", "np.load", ["tuple"], ["dict"]],
        ["known", "eval"],
        ["attribute", "__class__", ["values", "z"]],
        ["method", "to_csv", ["values", "z"], ["tuple"], ["dict"]],
        ["operator", "LShift", ["constant", 1], ["constant", 1]],
        ["values", "other"],
        ["constant", {"pickle": ["x"]}],
        "__import__('os')",
        [],
    ],
)
def test_an_unknown_operation_is_refused_on_loading(tmp_path, tree):
    tensors, header = container.read(DATA / "format-2.gms")
    header["encoding"]["factors"][0]["tree"] = tree
    container.write(tmp_path / "g.gms", tensors, header)
    with pytest.raises(gms.FileFormatError, match="not a consistent"):
        gms.load(tmp_path / "g.gms")


def test_a_file_of_format_2_still_gives_its_draws_and_predictions():
    expected = json.loads((DATA / "format-2.json").read_text())
    draws = gms.bootstrap(gms.load(DATA / "format-2.gms"), 400, seed=0)
    np.testing.assert_allclose(draws.samples[:3], expected["draws"], rtol=1e-4, atol=1e-5)
    found = draws.predict(expected["rows"], offset=0).conf_int()
    np.testing.assert_allclose(found, expected["intervals"], rtol=1e-4)


def test_the_command_predicts_from_the_file_alone(table, tmp_path, capsys):
    table["code"] = table["level"].map({"a": "007", "b": "7", "c": "none"}).astype("category")
    model = gms.Model.from_formula(
        "count ~ scale(x) + code", table, loss="poisson", offset="log(w)"
    )
    reloaded(model, path := tmp_path / "g.gms")
    new = pd.DataFrame({"x": [0.5, -1.0], "code": ["007", "7"], "w": [2.0, 3.0]})

    def run(rows, *flags):
        rows.rename(columns={"x": "X"}).to_csv(tmp_path / "new.csv", index=False)
        flags = "--predict", tmp_path / "new.csv", "--format", "csv", *flags
        return main(["draw", *map(str, (path, *flags))]), capsys.readouterr()

    fit = model.fit()
    for flags, offset in [((), np.log(new["w"])), (("--offset", 0), 0), (("--offset", "w"), "w")]:
        status, printed = run(new, *flags)
        assert status == 0
        found = pd.read_csv(io.StringIO(printed.out))["estimate"]
        np.testing.assert_allclose(found, fit.predict(new, offset=offset).params)
    for rows, message in [(new.drop(columns="w"), "--offset 0"), (new.assign(code="8"), "'8'")]:
        status, printed = run(rows)
        assert status == 1 and message in printed.err
