"""Every result can be kept with plain pickle, and draws leave their data behind."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import gms
import resampling


def again(result):
    return pickle.loads(pickle.dumps(result))


def rows(n, seed=0):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), rng.exponential(size=(n, 2))])
    return design, design.sum(1) + rng.exponential(size=n)


def own_model(n):
    return gms.Model.from_loss(lambda t, X, y: (y - X @ t) ** 2, rows(n), start=np.zeros(3))


def assert_same_draws(draws, method=None):
    def mixed(b):
        return {"product": b.iloc[1] * (2 + b.iloc[2]), "minus": -b.iloc[1]}

    for kept in (again(again(draws)), deepcopy(draws)):
        assert kept.summary(method=method) == draws.summary(method=method)
        assert_series_equal(kept.pvalues(1, method=method), draws.pvalues(1, method=method))
        expected = draws.transform(mixed).conf_int(0.8, method)
        assert_frame_equal(again(draws.transform(mixed)).conf_int(0.8, method), expected, rtol=1e-8)
        found = kept.transform(mixed).conf_int(0.8, method)
        if "adjusted intervals" in str(draws.summary(method=method)):
            # Without the data, a new function of several terms takes its shape from theirs.
            length = np.ptp(expected.loc["product"])
            assert_frame_equal(found[:1], expected[:1], atol=0.01 * length)
            found, expected = found[1:], expected[1:]
        assert_frame_equal(found, expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*(most extreme|bootstrap bias|piled)")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"frequency": 1 + np.arange(200) % 3},
        {"cluster": np.arange(200) // 4, "strata": np.arange(200) // 100},
        {"loss": gms.Quantile(0.4)},
        {"penalty": gms.Ridge([0.01, 0.02, 0.05, 0.1, 0.2])},
    ],
    ids=lambda options: "-".join(options),
)
def test_draws_give_the_same_bca_intervals(options):
    draws = gms.bootstrap(gms.Model(*rows(200), **options), 400, scheme="poisson", seed=0)
    assert_same_draws(draws, "bca")


def test_predictions_from_nearly_collinear_terms_keep_their_acceleration():
    design, y = rows(300)
    design = np.vander(2000 + 3 * design[:, 1], 3)
    draws = gms.bootstrap(gms.Model(design, y), 1000, scheme="multinomial", seed=0)
    expected = draws.predict(design[:3]).conf_int(0.8, "bca")
    for found in (again(draws).predict(design[:3]), again(draws.predict(design[:3]))):
        assert_frame_equal(found.conf_int(0.8, "bca"), expected, rtol=1e-7)
        assert found.plot().axes


def test_draws_of_every_origin(mild_generator):
    design = np.random.default_rng(0).normal(size=(400, 4))
    model = gms.Model(design[:, 1:], design[:, 0])
    double = gms.double_bootstrap(model, 200, 20, transform=lambda b: 2 * b, seed=0)
    assert again(double).summary(method="studentized") == double.summary(method="studentized")
    generator = again(gms.train(own_model(400), scheme="poisson", seed=0, max_steps=1))
    assert_same_draws(gms.bootstrap(generator, 1000, seed=0), "bca")
    for draws in (
        gms.bootstrap(mild_generator, 200, seed=0),
        gms.bootstrap(gms.Model(*rows(400), block=5), 200, scheme="moving", seed=0),
        gms.bootstrap(model, 200, scheme=lambda rng, b, n: rng.poisson(1, (b, n)), seed=0),
        resampling.armb(model, 50, sampler=lambda rng, n: rng.integers(0, 400, n), seed=0),
        resampling.blb(model, 50, seed=0),
        resampling.subsampling(model, 200, seed=0),
        resampling.residual_bootstrap(model, 200, seed=0),
        resampling.srb(model, 200, seed=0),
        resampling.wild_bootstrap(model, 200, seed=0),
    ):
        assert_same_draws(draws)


@pytest.mark.parametrize(
    "result",
    [
        lambda model: gms.bootstrap(model, 20, scheme="poisson", seed=0).transform(lambda b: b**2),
        lambda model: resampling.wild_bootstrap(model, 20, seed=0),
        lambda model: resampling.parallel_t(model, batch_size=20, seed=0),
    ],
)
def test_a_pickle_does_not_grow_with_the_rows(result):
    for model in (own_model(20_000), gms.Model(*rows(20_000), weights=np.arange(20_000) % 3)):
        assert len(pickle.dumps(result(model))) < 20_000


@pytest.mark.parametrize("method", [resampling.parallel_t, resampling.random_scaling])
def test_an_online_result_goes_on(method):
    result = method(own_model(2001), seed=0)
    copies = again(result), deepcopy(result)
    expected = result.update(*rows(500, seed=1)).conf_int()
    for kept in copies:
        assert_frame_equal(kept.update(*rows(500, seed=1)).conf_int(), expected)


def test_other_results(mild_generator):
    items = gms.ising(pd.DataFrame(np.random.default_rng(0).integers(0, 2, (300, 3))))
    penalised = gms.Model(*rows(100), penalty=gms.Penalty(lambda t: t @ t, [0.1, 1]))
    for result in (
        own_model(100).fit(),
        penalised.fit(),
        gms.cross_validate(penalised, 3, 5, seed=0),
        gms.Network(items.fit()),
        mild_generator,
        mild_generator.report,
        resampling.from_runs([1.0, 2, 4]),
        resampling.composite_sgd(items, seed=0),
    ):
        assert again(result).summary() == deepcopy(result).summary() == result.summary()
        assert_frame_equal(again(result.summary()).table, result.summary().table)


def test_a_model_with_lambdas():
    penalised = gms.Model(*rows(100), penalty=gms.Penalty(lambda t: t @ t, 0.1))
    for model in (own_model(100), penalised):
        assert_series_equal(again(model).fit().params, model.fit().params)
