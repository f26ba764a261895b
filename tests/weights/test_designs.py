"""Strata, finite populations and two-way clusters give the variances of R's survey and sandwich."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from surveys import FOLDER
from surveys import R_DESIGNS as R
from surveys import SURVEY as DATA

import gms
from gms.weights.schemes import as_scheme
from gms.weights.stream import WeightStream

MODELS = {"mean": "y ~ 1", "linear": "y ~ x", "logistic": "event ~ x", "poisson": "count ~ x"}
NESTED, SPLIT = {"cluster": "psu", "strata": "stratum"}, {"cluster": "psu", "strata": "split"}
DESIGNS = {
    "rows": {"strata": "stratum"},
    "nested": NESTED,
    "counts": NESTED | {"fpc": "population"},
    "fractions": NESTED | {"fpc": "fraction"},
    "rows, fpc alone": {"fpc": 500},
    "clusters, fpc alone": {"cluster": "unit", "fpc": 0.4},
    "domain": NESTED | {"weights": "domain"},
    "domain of rows": {"strata": "stratum", "weights": "domain"},
    "two ways": {"cluster": ["unit", "year"]},
}
for lonely in ("adjust", "average", "certainty", "remove"):
    DESIGNS[lonely] = SPLIT | {"lonely": lonely}
    DESIGNS[f"{lonely} fpc"] = SPLIT | {"lonely": lonely, "fpc": "split_fraction"}
# No weights vary as much as "average" asks of two units.
RESAMPLED = [name for name in DESIGNS if name not in ("two ways", "average")]
pytestmark = pytest.mark.filterwarnings("ignore:There are only")


def halves(rng, n_draws, n_units):
    return 2.0 * rng.integers(0, 2, (n_draws, n_units))


def model_of(name="mean", data=DATA, **options):
    loss = "linear" if name == "mean" else name
    return gms.Model.from_formula(MODELS[name], data, loss=loss, **{"weights": "w"} | options)


def linearised(model):
    """Each unit's total of the weighted residuals of a mean, by which weights move it."""
    mass, units = model.sampling.mass, model.sampling.units
    return np.bincount(units.spread(np.arange(units.size)), mass * (DATA["y"] - mass @ DATA["y"]))


@pytest.mark.parametrize("design", R)
def test_the_fit_has_rs_covariance(design):
    for name, expected in R[design].items():
        found = model_of(name, **DESIGNS[design]).fit().cov()
        assert_allclose(found.to_numpy().ravel(), expected, rtol=1e-6)


@pytest.mark.parametrize("scheme", ["bayesian", "multinomial", "poisson", "mammen", halves])
def test_every_scheme_has_the_designs_variance(scheme):
    scheme = as_scheme(scheme)
    for design in RESAMPLED:
        model = model_of(**DESIGNS[design])
        weights = WeightStream(scheme, model.sampling.units, 0)[0:10_000]
        moves = (weights - 1) @ linearised(model)
        assert weights.min() >= 0
        assert_allclose(weights.mean(0), 1, atol=0.06)
        # Four times the Monte Carlo error.
        assert moves.std() == pytest.approx(R[design]["mean"][0] ** 0.5, rel=0.03), design


@pytest.mark.parametrize("scheme", ["bayesian", "multinomial"])
@pytest.mark.parametrize("design", ["rows", "nested", "counts", "adjust", "remove fpc"])
def test_the_second_level_has_it_on_average(scheme, design):
    model = model_of(**DESIGNS[design])
    stream, effects = WeightStream(as_scheme(scheme), model.sampling.units, 0), linearised(model)
    outer = stream[0:300]
    inner = np.array([stream.nested(k, parent)[0:50] for k, parent in enumerate(outer)])
    moves = (inner - model.sampling.units.inner_means(outer)[:, None]) @ effects
    assert np.sqrt(np.mean(moves**2)) == pytest.approx(R[design]["mean"][0] ** 0.5, rel=0.03)


@pytest.mark.parametrize("scheme", ["bayesian", "multinomial"])
def test_counts_give_the_expanded_tables_variance_at_both_levels(scheme):
    options = {"frequency": [30, 10, 25, 15], "strata": list("aabb"), "fpc": [80, 80, 50, 50]}
    model = gms.Model(np.ones(4), [0, 1, 5, 7], **options)
    se = np.sqrt(0.5 * 0.25 * 0.75 / 39 + 0.2 * 4 * 0.625 * 0.375 / 39) / 2
    assert model.fit().se.item() == pytest.approx(se)
    draws = gms.double_bootstrap(model, 400, 50, scheme=scheme, seed=0)
    assert np.sqrt(np.mean(draws._sample.inner_se**2)) == pytest.approx(se, rel=0.03)
    assert gms.bootstrap(model, 10_000, scheme=scheme, seed=0).se.item() == pytest.approx(se, 0.03)


def test_the_bootstrap_of_a_mean_is_near_rs():
    for design in ("nested", "counts", "adjust"):
        draws = gms.bootstrap(model_of(**DESIGNS[design]), 10_000, seed=0)
        assert draws.se.item() == pytest.approx(R[design]["mean"][0] ** 0.5, rel=0.03)


def test_two_way_draws_add_the_ways_and_their_cells():
    model, cells = model_of(**DESIGNS["two ways"]), DATA["unit"] * 100 + DATA["year"]
    parts = [model_of(cluster=way).fit().se.item() ** 2 for way in ("unit", "year", cells)]
    weights = WeightStream(as_scheme("poisson"), model.sampling.units, 0)[0:10_000]
    assert (weights @ linearised(model)).var() == pytest.approx(sum(parts), rel=0.08)
    draws = gms.bootstrap(model, 2000, seed=0)
    assert 1 < draws.se.item() / model.fit().se.item() < 3**0.5
    assert "33 by 12" in draws.summary() and "products" in draws.summary()


def test_every_way_to_give_two_ways_loses_the_dropped_rows():
    data = DATA.assign(year=DATA["year"].where(DATA.index != 5)).sample(frac=1, random_state=0)
    clean, both = data.dropna(), ["unit", "year"]
    arrays = {"weights": clean["w"], "cluster": [clean["unit"], clean["year"]]}
    expected = gms.Model(np.ones(len(clean)), clean["y"], **arrays).fit().se.item()
    ways = [both, tuple(both), data[both].sort_index(), data[both].to_numpy()]
    for cluster in [*ways, ["unit", data["year"].sort_index()]]:
        assert model_of(data=data, cluster=cluster).fit().se.item() == pytest.approx(expected)
    foreign = pl.DataFrame({name: column.to_numpy() for name, column in data.items()})
    assert model_of(data=foreign, cluster=both).fit().se.item() == pytest.approx(expected)
    for cluster in (["unit"], ["psu", "psu"], ["unit", "stratum"]):  # one way, or nested ones
        assert_allclose(model_of(cluster=cluster).fit().se, model_of(cluster=cluster[-1]).fit().se)


@pytest.mark.parametrize("design", ["counts", "average", "two ways"])
def test_every_kind_of_model_takes_the_design(design):
    options = {"weights": "w"} | DESIGNS[design]
    arrays = {k: v if k == "lonely" else DATA[v] for k, v in options.items()}
    data, expected = (DATA["y"],), R[design]["mean"]
    own = gms.Model.from_loss(lambda mean, y: (y - mean) ** 2, data, start=[0], **arrays)
    parts = gms.Model.from_components(lambda m, k, y: (y - m) ** 2, data, 2, start=[0], **arrays)
    assert_allclose([own.fit().se ** 2, parts.fit().se ** 2], [expected] * 2, rtol=1e-6)

    # With two items, the edge is a logistic regression's slope.
    table = DATA.assign(x=(DATA["x"] > 0).astype(int), more=DATA["count"] + DATA["event"])
    slope = model_of("logistic", table, **options).fit().se["x"]
    network = gms.ising(table, items=["event", "x"], **options)
    assert network.fit().se["event:x"] == pytest.approx(slope, rel=1e-6)
    frailty = gms.gamma_frailty(table, items=["count", "more"], **options)
    assert frailty.sampling.notes == network.sampling.notes == own.sampling.notes


def test_a_lonely_stratum_is_named_unless_its_treatment_was_chosen():
    with pytest.warns(gms.StatisticalWarning, match="stratum 11, 12.*grand mean"):
        model = model_of(**SPLIT)
    assert_allclose(model.fit().se ** 2, R["adjust"]["mean"])
    assert "2 with one unit, taken as certain" in repr(model_of(**DESIGNS["certainty"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (SPLIT | {"lonely": "fail"}, "stratum 11, 12"),
        (SPLIT | {"lonely": "merge"}, "lonely must be"),
        ({"lonely": "adjust"}, "goes with strata"),
        ({"cluster": "unit", "strata": "unit"}, "nothing can vary"),
        ({"fpc": 1}, "whole population"),
        ({"fpc": -3}, "negative"),
        ({"fpc": 20}, "population of 20 rows"),
        ({"fpc": "absent"}, "not a column"),
        (NESTED | {"fpc": "w"}, "same throughout a stratum"),
        ({"fpc": 0.1, "block": 4}, "not both"),
        ({"cluster": ["unit", "year"], "strata": "stratum"}, "first stage"),
        ({"cluster": ["unit", "year", "psu"]}, "one way or two"),
        ({"cluster": ["unit", "yaer"]}, "'yaer' is not a column"),
        (NESTED | {"weights": DATA["unit"] == 1}, "at least two clusters"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(gms.InputError, match=message):
        model_of(**options)


def test_what_cannot_follow_a_design_refuses_it():
    model = model_of("linear", penalty=gms.Ridge([1, 0.1]), **DESIGNS["two ways"])
    for method in (lambda m: gms.double_bootstrap(m, 10, 5), gms.cross_validate, gms.train):
        with pytest.raises(gms.InputError, match="two-way clusters"):
            method(model)
    with pytest.raises(gms.InputError, match="lonely='adjust'"):
        gms.bootstrap(model_of(**DESIGNS["average"]))


def test_inner_draws_vary_as_the_outer_ones_do_with_two_units_a_stratum():
    model = model_of(cluster="unit", strata=DATA["unit"].clip(upper=32).add(1) // 2)
    draws, se = gms.double_bootstrap(model, 200, 100, seed=0), model.fit().se.item()
    assert draws._sample.inner_se.mean() == pytest.approx(se, rel=0.03)
    ends = draws.conf_int(0.8, "studentized").iloc[0]
    assert ends["upper"] - ends["lower"] == pytest.approx(2 * 1.28 * se, rel=0.2)


@pytest.mark.parametrize(("design", "n_groups"), [("certainty fpc", None), ("rows", 40)])
def test_a_generator_and_its_file_keep_the_design(design, n_groups, tmp_path):
    model = model_of(**DESIGNS[design])
    generator = gms.train(model, n_groups=n_groups, max_steps=20, seed=0)
    generator.save(path := tmp_path / "survey.gms")
    draws = gms.bootstrap(gms.load(path, model=model), 10_000, seed=0)
    assert_allclose(draws.samples, gms.bootstrap(generator, 10_000, seed=0).samples)
    assert draws.se.item() == pytest.approx(R[design]["mean"][0] ** 0.5, rel=0.03)
    with pytest.raises(gms.InputError, match="finite-population"):
        gms.load(path, model=model_of(**DESIGNS[design] | {"fpc": 0.5}))


def test_a_format_1_generator_keeps_its_draws_and_says_what_they_lack():
    """The file and the draws were made by the release that wrote format 1."""
    generator = gms.load(FOLDER / "format-1-strata.gms")
    with pytest.warns(gms.StatisticalWarning, match=r"lack the design's factor n/\(n - 1\)"):
        draws = gms.double_bootstrap(generator, 4, 5, seed=0)
    assert_allclose(draws.samples["x0"], [3.3301847, 3.3477641, 3.5785486, 3.473575], rtol=1e-6)
    inner_se = [0.0536976, 0.0893364, 0.0592681, 0.0558443]
    assert_allclose(draws._sample.inner_se.ravel(), inner_se, rtol=1e-4)


def test_the_fit_allows_for_few_units_or_warns_of_them():
    fit = model_of(**NESTED).fit()
    half = stats.t.ppf(0.975, 33 - 10) * fit.se
    assert_allclose(fit.conf_int()["upper"], fit.params + half)
    assert "t(23)" in fit.summary()
    with pytest.warns(gms.StatisticalWarning, match="only 12 clusters"):
        model_of(cluster="year").fit().summary()
    with pytest.raises(gms.InputError, match="finite-population"):
        model_of(fpc=0.5).fit().cov(kind="model")
