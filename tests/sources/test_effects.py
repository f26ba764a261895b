"""Average effects against statsmodels, and against loops that refit and predict."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import gms

pytestmark = pytest.mark.filterwarnings("ignore:There are only", "ignore:The interval of")
formula = gms.Model.from_formula


@pytest.mark.parametrize(
    ("loss", "peer", "response"),
    [
        ("logistic", sm.Logit, "event"),
        ("probit", sm.Probit, "event"),
        ("poisson", sm.Poisson, "count"),
    ],
)
def test_estimates_equal_get_margeff(frame, loss, peer, response):
    frame["high"] = 1.0 * (frame["w"] > 1)
    X = sm.add_constant(frame[["x", "z", "high"]])
    expected = peer(frame[response], X).fit(disp=0, tol=1e-12).get_margeff(dummy=True).margeff
    written = formula(f"{response} ~ x + z + high", frame, loss=loss)
    for model in (written, gms.Model(X, frame[response], loss=loss)):
        found = gms.Effects(model).params
        assert list(found.index) == ["x", "z", "high"]
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_draws_equal_a_loop_through_interactions_transforms_and_an_offset(frame):
    frame["flag"] = frame["times"] > 2
    frame.loc[:9, "x"] = np.nan
    text, used = "count ~ x * level + I(x**2) + np.log(z):flag + np.log(z)", frame.dropna()
    options = {"weights": "w", "cluster": "family"}
    model = formula(text, frame, loss="poisson", offset="log(size)", **options)
    weights = gms.bootstrap(gms.Statistic(lambda _, w: w, used, **options), 2, seed=0).samples
    sources = [
        gms.Effects(model, ["x", "z", "size", "level", "flag"]),
        gms.Effects(model, {"flag": None, "x": (0, 1.5)}, kind="ratio"),
        gms.Effects(model, ["x"], by="event"),
        gms.Effects(model, "flag", kind="mean"),
    ]
    found = gms.bootstrap(gms.Joint(dict(zip("abcd", sources, strict=True))), 2, seed=0).samples
    for draw, w in enumerate(weights.to_numpy()):
        glm = smf.glm(
            text, used, family=sm.families.Poisson(), exposure=used["size"], var_weights=w
        )
        fit = glm.fit()

        def mean(rows=1, fit=fit, w=w, **values):
            table = used.assign(**values)
            return np.average(fit.predict(table, exposure=table["size"]), weights=w * rows)

        def slope(name, rows=1, mean=mean):
            high, low = (mean(rows, **{name: used[name] + h}) for h in (1e-7, -1e-7))
            return (high - low) / 2e-7

        expected = {f"a.{name}": slope(name) for name in ("x", "z", "size")}
        expected |= {f"a.level[T.{v}]": mean(level=v) - mean(level="a") for v in "bc"}
        on, off = mean(flag=True), mean(flag=False)
        expected |= {"a.flag": on - off, "b.flag": on / off, "b.x[T.1.5]": mean(x=1.5) / mean(x=0)}
        expected |= {f"c.x | event={v}": slope("x", used["event"] == v) for v in (0, 1)}
        expected |= {"d.flag[0]": off, "d.flag[1]": on}
        assert found.loc[draw].to_dict() == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_categories_and_an_estimated_dispersion(frame):
    X = sm.add_constant(frame[["x", "z"]])
    expected = sm.MNLogit(frame["level"], X).fit(disp=0, tol=1e-12).get_margeff().margeff
    for model in (
        formula("level ~ x + z", frame, loss="multinomial"),
        gms.Model(X, frame["level"], loss="multinomial"),
    ):
        found = gms.Effects(model).params
        assert list(found.index) == [f"{level}:{name}" for name in "xz" for level in "abc"]
        np.testing.assert_allclose(found, expected.ravel(), atol=1e-7)

    ordinal = formula("times ~ x + event", frame, loss="ordinal", offset="z")
    draws, own = (gms.bootstrap(one, 200, seed=0) for one in (gms.Effects(ordinal), ordinal))
    b = own.params.to_numpy()

    def chances(x=frame["x"], event=frame["event"]):
        below = expit(b[2:] - np.asarray(b[0] * x + b[1] * event + frame["z"])[:, None])
        return np.diff(below, prepend=0, append=1).mean(0)

    slopes = (chances(x=frame["x"] + 1e-6) - chances(x=frame["x"] - 1e-6)) / 2e-6
    np.testing.assert_allclose(draws.params, [*slopes, *chances(event=1) - chances(event=0)], 1e-5)
    np.testing.assert_allclose(np.ptp(draws.conf_int().values, 1) / draws.se, 3.92, rtol=0.2)

    counts = formula("count ~ x", frame, loss=gms.NegativeBinomial(), offset="z")
    b = counts.fit().params
    expected = b["x"] * np.exp(b["Intercept"] + b["x"] * frame["x"] + frame["z"]).mean()
    assert gms.Effects(counts, "x").params.item() == pytest.approx(expected)
    with pytest.raises(gms.InputError, match="a Cox model"):
        gms.Effects(formula("Surv(size, event) ~ x", frame, loss="cox"))


def test_a_splines_slope_and_a_coded_factor(frame):
    frame["curve"] = frame["x"] ** 3 + frame["times"] ** 2 + 1e-7 * frame["y"]
    found = gms.Effects(formula("curve ~ bs(x, df=5) + C(times)", frame)).params
    assert list(found.index) == ["x", "times[T.2]", "times[T.3]", "times[T.4]"]
    np.testing.assert_allclose(found, [3 * (frame["x"] ** 2).mean(), 3, 8, 15], rtol=1e-5)


def test_a_linear_effect_has_its_coefficients_interval(frame):
    model = formula("y ~ x + level", frame[:80], cluster="family")
    effects, own = (gms.bootstrap(one, 300, seed=0) for one in (gms.Effects(model), model))
    np.testing.assert_allclose(effects.conf_int(), own.conf_int()[1:], atol=1e-6)


def test_the_interval_counts_the_sampling_of_the_covariates(frame):
    frame["exact"] = frame["event"] * frame["x"] + 1e-6 * frame["y"]
    effects = gms.Effects(formula("exact ~ event * x", frame), "event")
    draws = gms.bootstrap(pickle.loads(pickle.dumps(effects)), 500, seed=0)
    expected = gms.bootstrap(formula("x ~ 1", frame), 500, seed=0).conf_int()
    np.testing.assert_allclose(draws.conf_int(), expected, atol=0.03 * draws.se.item())
    assert pickle.loads(pickle.dumps(draws)).conf_int().equals(draws.conf_int())


def test_a_ratio_is_not_tested_against_zero(frame):
    model = formula("count ~ event", frame, loss="poisson")
    draws = gms.bootstrap(gms.Effects(model, kind="ratio"), 200, seed=0)
    assert draws.summary().table["null"].item() == 1


def test_columns_that_move_together_are_noticed(frame):
    X = sm.add_constant(frame[["x", "z"]]).assign(square=frame["x"] ** 2)
    gms.Effects(model := gms.Model(X, frame["y"]), "z")
    with pytest.warns(gms.StatisticalWarning, match="holds 'square' fixed"):
        gms.Effects(model, "x")


@pytest.mark.parametrize(
    ("right", "arguments", "message"),
    [
        ("x", {"variables": "z"}, "variables are 'x'"),
        ("x", {"kind": "ratio"}, "needs values of 'x'"),
        ("x + I(x > 0)", {}, "a step in 'x'"),
        ("sqrt(count)", {}, "no slope at some values"),
        ("x", {"by": "nowhere"}, "not a column"),
        ("x", {"by": "z"}, "300 groups"),
        ("level", {"variables": {"level": ["a", "d"]}}, "did not have"),
    ],
)
def test_refusals(frame, right, arguments, message):
    with pytest.raises(gms.InputError, match=message):
        gms.Effects(formula(f"y ~ {right}", frame), **arguments)
