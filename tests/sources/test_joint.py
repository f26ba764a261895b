"""Joint sources against loops that match the rows by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gms

pytestmark = pytest.mark.filterwarnings("ignore:There are only", "ignore:The interval of")
formula = gms.Model.from_formula


def slope(table, response, w):
    rows = table[[response, "x"]].notna().all(axis=1).to_numpy()
    return np.polyfit(table["x"][rows], table[response][rows], 1, w=np.sqrt(w[rows]))[0]


@pytest.mark.parametrize(
    "design", [{}, {"cluster": "family"}, {"strata": "level", "frequency": "times", "weights": "w"}]
)
def test_members_that_drop_and_shuffle_rows_share_their_weights(frame, design):
    frame.loc[:40, "y"], frame.loc[100:170, "size"] = np.nan, np.nan
    shuffled = frame.sample(frac=1, random_state=0)
    members = {"a": formula("y ~ x", frame, **design), "b": formula("size ~ x", shuffled, **design)}
    draws = gms.bootstrap(gms.Joint(members), 20, seed=0)
    weights = gms.bootstrap(gms.Statistic(lambda _, w: w, frame, **design), 20, seed=0).samples
    expected = [[slope(frame, y, w) for y in ("y", "size")] for w in weights.to_numpy()]
    assert list(draws.params.index) == ["a.Intercept", "a.x", "b.Intercept", "b.x"]
    np.testing.assert_allclose(draws.samples[["a.x", "b.x"]], expected, atol=1e-4)


def test_separate_rows_of_the_same_clusters_are_linked_by_label(frame):
    halves = {"low": frame[frame["z"] < 0.5], "high": frame[frame["z"] >= 0.5]}
    joint = gms.Joint({k: formula("y ~ x", v, cluster="family") for k, v in halves.items()})
    table = pd.concat(halves.values())
    pooled = formula("y ~ 0 + C(z < 0.5) + C(z < 0.5):x", table, cluster="family")
    found, expected = (gms.bootstrap(one, 20, seed=0).samples.values for one in (joint, pooled))
    # Each solve is good to a thousandth of a standard error.
    assert (np.abs(found[:, [2, 0, 3, 1]] - expected) < 2e-3 * pooled.fit().se.values).all()


@pytest.mark.parametrize(
    ("design", "scheme"),
    [
        ({}, None),
        ({"cluster": "family"}, None),
        ({"cluster": ["family", "times"]}, None),
        ({"block": 10}, "moving"),
    ],
)
def test_a_term_has_its_own_models_interval(frame, design, scheme):
    model = formula("count ~ x + level", frame, loss="poisson", **design)
    mean = gms.Statistic(lambda d, w: np.average(d["y"], weights=w), frame, **design)
    members = {"mean": mean, "m": model, "e": gms.Effects(model, "x")}
    draws = gms.bootstrap(gms.Joint(members), 300, seed=0, scheme=scheme)
    for name, member in members.items():
        alone = gms.bootstrap(member, 300, seed=0, scheme=scheme).conf_int()
        found = draws.conf_int().loc[f"{name}." + alone.index]
        np.testing.assert_allclose(found, alone, atol=1e-4)
    for result in (draws, pickle.loads(pickle.dumps(draws))):
        gap = result.contrast({"mean.value": 1, "m.x": -1})
        assert 3.5 < np.ptp(gap.conf_int().values) / gap.se.item() < 8


def test_a_difference_between_models_has_the_interval_of_the_differences_model(frame):
    table = frame[:60].assign(other=lambda d: d["y"] + 0.2 * d["size"])
    joint = gms.Joint({"a": formula("y ~ x", table), "b": formula("other ~ x", table)})
    found = gms.bootstrap(joint, 1000, seed=0).contrast({"b.x": 1, "a.x": -1}).conf_int()
    expected = gms.bootstrap(formula("I(other - y) ~ x", table), 1000, seed=0)
    gap = found.values[0] - expected.conf_int().loc["x"].values
    assert np.abs(gap).max() < 0.15 * expected.se["x"]


def test_replicates_and_grids(frame):
    groups = np.arange(300) % 20
    replicates = gms.Replicates((groups[:, None] != np.arange(20)) * 20 / 19, kind="jk1")
    frame.loc[:40, "y"] = np.nan
    members = {y: formula(f"{y} ~ x", frame, replicates=replicates) for y in ("y", "size")}
    expected = np.concatenate([member.fit().se for member in members.values()])
    np.testing.assert_allclose(gms.bootstrap(gms.Joint(members)).se, expected, rtol=1e-8)

    members = {y: formula(f"{y} ~ x", frame, loss=gms.Huber([1, 2])) for y in ("count", "size")}
    found = gms.bootstrap(gms.Joint(members), 200, seed=0).conf_int().xs("size.x", level="term")
    expected = gms.bootstrap(members["size"], 200, seed=0).conf_int().xs("x", level="term")
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_repeated_index_is_matched_by_position_only_in_one_table(frame):
    table = frame.set_index("family")
    joint = gms.Joint({"a": formula("y ~ x", table), "b": gms.Model(table[["x"]], table["y"])})
    assert joint.n_rows == 300
    with pytest.raises(gms.InputError, match="repeated label"):
        gms.Joint({"a": formula("y ~ x", table), "b": formula("y ~ x", table.sort_values("x"))})


def test_a_renumbered_table_is_noticed(frame):
    renumbered = frame.sort_values("x").reset_index(drop=True)
    with pytest.warns(gms.StatisticalWarning, match="not be the same observations"):
        gms.Joint({"a": formula("y ~ x", frame), "b": formula("size ~ x", renumbered)})


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"cluster": "family"}, {}, "have cluster=, but not 'b'"),
        ({"cluster": "family"}, {"cluster": "times"}, "another cluster="),
        ({"block": 5}, {"block": 6}, "differ in block="),
        ({"frequency": "times"}, {"frequency": "count"}, "another frequency="),
        ({"loss": gms.Huber([1, 2])}, {}, "different grids"),
    ],
)
def test_members_must_be_sampled_alike(frame, first, second, message):
    with pytest.raises(gms.InputError, match=message):
        gms.Joint({"a": formula("y ~ x", frame, **first), "b": formula("y ~ x", frame, **second)})


def test_arrays_need_the_same_rows(frame):
    x, y = frame["x"].to_numpy(), frame["y"].to_numpy()
    with pytest.raises(gms.InputError, match="matched by position"):
        gms.Joint({"a": gms.Model(x, y), "b": gms.Model(x[1:], y[1:])})
