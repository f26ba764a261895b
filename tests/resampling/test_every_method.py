"""What all of `resampling`'s methods share: inputs, refusals, seeds and the comparison."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import gms
import resampling
from gms.basics.capabilities import Capability

from references import design

METHODS = {
    "armb": partial(resampling.armb, n_chains=30, chain_length=1500),
    "blb": partial(resampling.blb, n_draws=25, size=150, n_subsets=8),
    "subsampling": partial(resampling.subsampling, n_draws=40, size=100),
    "residual_bootstrap": resampling.residual_bootstrap,
    "srb": resampling.srb,
    "wild_bootstrap": resampling.wild_bootstrap,
    "parallel_t": resampling.parallel_t,
    "random_scaling": resampling.random_scaling,
}
every_method = pytest.mark.parametrize("name", METHODS)


def ends(name, model, seed=0):
    return METHODS[name](model, seed=seed).conf_int(0.7).to_numpy()


@every_method
def test_a_seed_repeats_and_leaves_global_state_alone(mild, name):
    states = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    assert (ends(name, mild) == ends(name, mild)).all()
    assert (ends(name, mild) != ends(name, mild, seed=1)).all()
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()  # noqa: NPY002


@every_method
def test_wild_scales_change_nothing(frame, name):
    X, y, scale = design(frame), frame["y"].to_numpy(), np.array([1, 1e9, 1e-7])
    plain = ends(name, gms.Model(X, y, weights=frame["w"]))
    scaled = ends(name, gms.Model(X * scale, y * 1e-15, weights=1e6 * frame["w"]))
    np.testing.assert_allclose(scaled * scale[:, None] * 1e15, plain, atol=2e-3)


@every_method
def test_frequencies_give_the_expanded_table_and_a_zero_drops_its_row(frame, name):
    X, y, times = design(frame), frame["event"].to_numpy(), frame["times"].to_numpy() - 1
    rows = np.repeat(np.arange(300), times)
    counted = gms.Model(X, y, loss="logistic", frequency=times)
    expanded = gms.Model(X[rows], y[rows], loss="logistic")
    if name == "wild_bootstrap":  # draws one sum for each count, so agrees in law only
        one, other = (resampling.wild_bootstrap(m, 20_000, seed=0).se for m in (counted, expanded))
        np.testing.assert_allclose(one, other, rtol=0.025)
    else:
        np.testing.assert_allclose(ends(name, counted), ends(name, expanded), atol=2e-3)


@every_method
def test_results_carry_the_terms_and_the_dropped_rows(frame, name):
    frame.loc[3, "x"] = np.nan
    model = gms.Model.from_formula("y ~ x + level", frame.sample(frac=1, random_state=0))
    result = METHODS[name](model, seed=0)
    assert list(result.params.index) == ["Intercept", "x", "level[T.b]", "level[T.c]"]
    assert "1 dropped" in result.summary(0.7) and list(result.conf_int(0.7)) == ["lower", "upper"]


@every_method
def test_separation_is_an_error(name):
    x = np.linspace(-1, 1, 400)
    with pytest.raises(gms.SeparationError, match="x1"):
        METHODS[name](gms.Model(np.column_stack([np.ones(400), x]), x > 0, loss="logistic"))


RESIDUAL, ONLINE = {"residual_bootstrap", "srb"}, {"parallel_t", "random_scaling"}
ROWS_ONLY = RESIDUAL | ONLINE | {"armb"}


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize(
    ("options", "refusing"),
    [
        ({"cluster": "family"}, ROWS_ONLY),
        ({"block": 5}, ROWS_ONLY),
        ({"strata": "level"}, set(METHODS) - {"wild_bootstrap"}),
        ({"fpc": 0.5}, set(METHODS) - {"wild_bootstrap"}),
        ({"cluster": ["family", "level"]}, set(METHODS)),
        ({"replicates": gms.Replicates(["w", "size"], kind="bootstrap", scale=1)}, set(METHODS)),
        ({"loss": gms.Quantile(0.5)}, RESIDUAL | {"armb"}),
        ({"loss": gms.Huber(1.0)}, RESIDUAL),
        ({"loss": gms.Huber([1.0, 2.0])}, ROWS_ONLY),
        ({"penalty": gms.Lasso(0.1)}, set(METHODS)),
    ],
)
def test_a_method_that_does_not_apply_names_one_that_does(frame, options, refusing):
    model = gms.Model.from_formula("y ~ x", frame, **options)
    for name in refusing:
        with pytest.raises(gms.InputError, match=r"does not apply.*gms\.bootstrap"):
            METHODS[name](model)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + C(pair)"])
@pytest.mark.parametrize("fpc", [None, 0.6])
def test_the_wild_bootstrap_has_the_designs_variance(frame, formula, fpc):
    """With two rows a stratum, a factor left out or counted twice would be plain."""
    data = frame[:100].assign(pair=np.arange(100) // 2)
    model = gms.Model.from_formula(formula, data, strata="pair", fpc=fpc)
    with warnings.catch_warnings(action="ignore", category=gms.StatisticalWarning):
        se = model.fit().se["x"]
    assert resampling.wild_bootstrap(model, 5000, seed=0).se["x"] == pytest.approx(se, rel=0.06)


@pytest.mark.parametrize("lacking", [Capability.VALUE, Capability.ROW_LOSSES])
def test_methods_that_pick_rows_need_a_loss_for_each(mild, monkeypatch, lacking):
    declared = mild.problem.objective.capabilities & ~lacking
    monkeypatch.setattr(type(mild.problem.objective), "capabilities", declared)
    for name in ONLINE | {"armb", "blb", "subsampling"}:
        with pytest.raises(gms.InputError, match=r"does not apply.*gms\.bootstrap"):
            METHODS[name](mild)


def test_a_loss_that_closes_over_its_data_is_refused_where_rows_are_picked(frame):
    x = torch.tensor(frame["x"].to_numpy())
    model = gms.Model.from_loss(lambda b, y: (y - b * x) ** 2, (frame["y"],), start=[0.0])
    for name in ONLINE | {"armb", "blb"}:
        with pytest.raises(gms.InputError, match="all its data as arguments"):
            METHODS[name](model)
    expected = model.fit().se.item()
    assert resampling.wild_bootstrap(model, 5000, seed=0).se.item() == pytest.approx(expected, 0.04)


def test_limits(mild):
    for method in (resampling.armb, resampling.blb, resampling.srb, resampling.wild_bootstrap):
        with pytest.raises(gms.InputError, match="limit"):
            method(mild, 10**12)
    with pytest.raises(gms.InputError, match="BCa"):
        resampling.srb(mild).conf_int(method="bca")
    with pytest.warns(gms.StatisticalWarning, match="at least 199"):
        resampling.srb(mild, 50).conf_int()
    census = gms.Model(np.ones(3), [1.0, 2, 4], frequency=[10**9] * 3)
    with pytest.raises(gms.InputError, match="limit"):
        resampling.parallel_t(census)
    se = (14 / 9 / 3e9) ** 0.5
    assert resampling.armb(census, 1000, seed=0).se.item() == pytest.approx(se, rel=0.08)


def test_compare_sets_every_method_beside_the_exact_bootstrap(mild, mild_generator):
    table = resampling.compare(mild, mild_generator, seed=0)
    assert len(table) == 12 and list(table.attrs["skipped"]) == ["composite SGD"]
    assert (table["seconds"] > 0).all()
    assert table.loc["exact bootstrap", ["se_ratio", "distance"]].tolist() == [1, 0]
    exact, sandwich = gms.bootstrap(mild, 1000, seed=0), mild.fit()
    gaps = (sandwich.conf_int() - exact.conf_int()).abs().div(exact.se, axis=0)
    assert table.loc["sandwich", "distance"] == pytest.approx(gaps.to_numpy().mean())
    assert table["se_ratio"].drop(["random scaling", "parallel-t"]).between(0.85, 1.2).all()
    labels = resampling.plot_comparison(table).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == list(table.index)


def test_compare_skips_what_does_not_apply_and_refuses_a_strange_generator(frame, mild_generator):
    model = gms.Model.from_formula("y ~ x", frame, cluster="family")
    table = resampling.compare(model, n_draws=200, seed=0)
    assert isinstance(table, pd.DataFrame) and "wild bootstrap" in table.index
    assert "ARM-B" not in table.index and "clusters" in table.attrs["skipped"]["ARM-B"]
    with pytest.raises(gms.InputError, match="another model"):
        resampling.compare(model, mild_generator)
