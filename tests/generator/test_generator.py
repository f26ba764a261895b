"""A trained generator, held to exact solves and to outside references."""

import numpy as np
import pandas as pd
import pytest
import torch

import gms

from designs import logistic_design
from references import R, in_se, logistic_newton


def subgroup_weights(generator, n_draws):
    return (
        np.random.default_rng(9).dirichlet(np.ones(generator.n_groups), n_draws)
        * generator.n_groups
    )


def error(found, truth):
    return np.sqrt(np.mean(((found - truth) / np.std(truth, axis=0)) ** 2))


def test_rand_hie(visits):
    generator = gms.train(visits, seed=0)
    alpha = subgroup_weights(generator, 500)
    measured = error(generator(alpha), visits.solve(alpha[:, generator.partition]))
    assert measured <= 0.01
    assert generator.report.error == pytest.approx(measured, rel=0.2)
    assert generator.report.history.index[-1] == 50  # the anchor leaves one epoch's work
    draws = gms.bootstrap(generator, 100_000, seed=0)
    np.testing.assert_allclose(draws.se, R["randhie"][0]["se_hc0"], rtol=0.03)


def test_design_a():
    X, y, _ = logistic_design(500, 30)
    model = gms.Model(X, y, loss="logistic")
    generator, start = gms.train(model, seed=0, max_steps=700), model.fit().params
    alpha = subgroup_weights(generator, 600)
    truth = np.array([logistic_newton(X, y, w, start) for w in alpha[:, generator.partition]])
    assert error(generator(alpha), truth) <= 0.15
    ratios = gms.bootstrap(generator, 40_000, seed=0).se / gms.bootstrap(model, 40_000, seed=0).se
    assert (ratios - 1).abs().mean() < 0.03


def test_the_correction_restores_mean_and_spread():
    model = gms.Model(*logistic_design(400, 20)[:2], loss="logistic")
    with pytest.warns(gms.AccuracyWarning, match="Train longer"):
        generator = gms.train(model, seed=0, max_steps=1, correct=False)
    with pytest.warns(gms.AccuracyWarning):
        corrected = gms.GeneratorModule(model, seed=0).to_generator()
    alpha = subgroup_weights(generator, 4000)
    truth = model.solve(alpha[:, generator.partition])
    np.testing.assert_allclose(corrected(alpha, raw=True), generator(alpha), atol=0.02)
    assert (generator(alpha).std(0) / truth.std(0)).mean() < 0.9
    np.testing.assert_allclose(corrected(alpha).std(0), truth.std(0), rtol=0.04)
    assert in_se(corrected(alpha).mean(0), truth.mean(0), truth.std(0)) < 0.05


def test_polish_moves_draws_to_the_exact_solution(mild, mild_generator):
    alpha = mild_generator.weight_map().stream(0)[0:300]
    truth = mild.solve(alpha[:, mild_generator.partition])
    errors = [
        error(gms.bootstrap(mild_generator, 300, seed=0, polish=k).samples, truth)
        for k in (0, 1, 8)
    ]
    assert errors[0] > 2 * errors[1] and errors[2] < 0.003


def test_the_report_can_be_measured_afresh(mild):
    generator = gms.train(mild, seed=0, max_steps=1)
    before = generator.report
    after = generator.validate(2000, seed=1)
    assert generator.report is after and after.n_draws == 2000
    assert after.error != before.error and after.error == pytest.approx(before.error, rel=0.2)


def test_balancing_removes_the_noise_of_random_subgroups(frame):
    model = gms.Model.from_formula("y ~ x + z + level", frame)
    truth = gms.bootstrap(model, 50_000, seed=0).cov()

    def gap(**options):
        generator = gms.train(model, seed=0, max_steps=1, n_groups=30, **options)
        covariance = gms.bootstrap(generator, 50_000, seed=0).cov()
        return (
            np.abs((covariance - truth) / np.sqrt(np.outer(np.diag(truth), np.diag(truth))))
            .max()
            .max()
        )

    assert gap() < 0.06
    with pytest.warns(gms.AccuracyWarning, match="subgroups"):
        assert gap(balance=False) > 0.15


@pytest.mark.parametrize("scheme", ["bayesian", "multinomial", "poisson", "mammen"])
@pytest.mark.parametrize("option", ["cluster", "strata", "frequency", "block", "weights"])
def test_subgroups_respect_the_design(option, scheme):
    rng, n = np.random.default_rng(0), 2400
    labels = {
        "cluster": rng.permutation(n) // 6,
        "strata": rng.choice(3, n),
        "block": np.arange(n) // 6,
    }
    label = labels.get(option, np.arange(n))
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    y = rng.normal(size=n) + 2 * rng.normal(size=n)[label]
    value = {"block": 6, "frequency": rng.geometric(0.2, n), "weights": rng.uniform(0, 3, n)}
    model = gms.Model(X, y, **{option: value.get(option, label)})
    generator = gms.train(model, scheme=scheme, seed=0, max_steps=1)
    table = pd.DataFrame({"group": generator.partition, "label": label})
    outer, inner = ("group", "label") if option == "strata" else ("label", "group")
    assert (table.groupby(outer)[inner].nunique() == 1).all()
    np.testing.assert_allclose(
        gms.bootstrap(generator, 20_000, seed=0).se, model.fit().se, rtol=0.03
    )


@pytest.mark.parametrize("scheme", ["bayesian", "multinomial", "poisson", "mammen"])
def test_many_strata_with_few_subgroups_each(scheme):
    strata = np.arange(1200) % 40
    y = strata / 5 + np.random.default_rng(0).normal(size=1200)
    model = gms.Model(np.ones(1200), y, strata=strata)
    generator = gms.train(model, scheme=scheme, n_groups=80, seed=0, max_steps=1)
    mine, exact = (
        gms.bootstrap(source, 20_000, scheme=scheme, seed=0).se for source in (generator, model)
    )
    np.testing.assert_allclose(mine, exact, rtol=0.03)


def test_a_sampler_that_ties_rows_together_is_caught():
    def in_runs(rng, n_draws, n_units):
        return np.repeat(rng.exponential(size=(n_draws, n_units // 10)), 10, axis=1)

    y = np.repeat(np.random.default_rng(0).normal(size=100), 10)
    with pytest.warns(gms.AccuracyWarning, match="treat all units alike"):
        gms.train(gms.Model(np.ones(1000), y), scheme=in_runs, seed=0, max_steps=1)


def test_a_short_table_of_counts_keeps_one_subgroup_for_each_row():
    X = [[1, 0], [1, 0], [1, 1], [1, 1]]
    counts = np.array([300, 200, 150, 400])
    generator = gms.train(
        gms.Model(X, [0, 1, 0, 1], loss="logistic", frequency=counts), seed=0, max_steps=50
    )
    assert generator.n_groups == 4
    woolf = np.sqrt((1 / counts).sum())
    assert gms.bootstrap(generator, 20_000, seed=0).se["x1"] == pytest.approx(woolf, rel=0.02)


def test_bca_from_a_generator_matches_r(engel):
    model = gms.Model.from_formula("foodexp ~ income", engel)
    generator = gms.train(model, scheme="multinomial", seed=0, max_steps=500)
    truth = R["engel"]["linear_slope_multinomial_bootstrap"]
    draws = gms.bootstrap(generator, 100_000, seed=0)
    ends = draws.conf_int(method="bca").loc["income"]
    assert in_se(ends, truth["bca"], truth["se"]) < 0.1
    negated = draws.transform(lambda b: -b["income"]).conf_int(method="bca")
    np.testing.assert_allclose(-negated.to_numpy()[0, ::-1], ends)


def test_own_loss_trains(frame):
    def normal(theta, y):
        return theta[1] + ((y - theta[0]) / theta[1].exp()) ** 2 / 2

    y = frame["y"].to_numpy()
    generator = gms.train(gms.Model.from_loss(normal, (y,), start=[0, 0]), seed=0, max_steps=300)
    alpha = subgroup_weights(generator, 300)
    w = alpha[:, generator.partition] / 300
    assert (
        error(generator(alpha), np.column_stack([w @ y, np.log(w @ y**2 - (w @ y) ** 2) / 2]))
        < 0.05
    )


def test_more_terms_than_subgroups_warns_only_for_joint_questions():
    rng = np.random.default_rng(0)
    generator = gms.train(
        gms.Model(rng.normal(size=(3000, 25)), rng.normal(size=3000)),
        n_groups=20,
        seed=0,
        max_steps=1,
    )
    draws = gms.bootstrap(generator, 1000, seed=0)
    draws.transform(np.exp).conf_int()
    for question in (
        lambda: draws.conf_int(simultaneous=True),
        lambda: draws.transform(lambda b: b["x0"] - b["x1"]),
    ):
        with pytest.warns(gms.AccuracyWarning, match="Raise n_groups"):
            question()


def test_a_large_network_rounds_little_in_bfloat16(monkeypatch):
    rng = np.random.default_rng(0)
    model = gms.Model(rng.normal(size=(3000, 101)), rng.normal(size=3000))
    generator = gms.train(model, seed=0, max_steps=100)
    alpha, found = subgroup_weights(generator, 50), []
    for half in (True, False):
        monkeypatch.setattr(
            "gms.generator.network.emulator.has_fast_bfloat16", lambda device, half=half: half
        )
        found.append(generator(alpha))
    assert 0 < error(*found) < 0.005


def test_draws_without_an_exact_solution_are_not_hidden(frame):
    frame.loc[:1, "level"] = "rare"
    with pytest.warns(gms.AccuracyWarning, match="no exact solution"):
        gms.train(
            gms.Model.from_formula("y ~ level", frame), scheme="multinomial", seed=0, max_steps=1
        )


def test_a_tied_response_is_not_smoothed_over_in_silence(frame):
    model = gms.Model.from_formula("count ~ level", frame, loss=gms.Quantile(0.5))
    with pytest.warns(gms.AccuracyWarning, match="ties"):
        gms.train(model, seed=0, max_steps=1)


def test_it_says_what_it_covers(mild, mild_generator):
    with pytest.raises(gms.InputError, match="covers bayesian weights"):
        gms.bootstrap(mild_generator, 10, scheme="multinomial")
    with pytest.raises(gms.InputError, match="one for each subgroup"):
        mild_generator(np.ones((1, mild.n_rows)))
    with pytest.raises(gms.InputError, match="no penalty"):
        mild_generator(np.ones((1, 50)), lam=0.1)
    with pytest.raises(gms.InputError, match="n_groups must lie"):
        gms.train(mild, n_groups=1000)
    with pytest.warns(gms.AccuracyWarning, match="does not cover"):
        mild_generator(np.eye(50))
    assert isinstance(mild_generator(torch.ones(2, 50)), torch.Tensor)
