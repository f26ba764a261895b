import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gms


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(figure):
    figure.canvas.draw()
    return figure.axes


def test_intervals_and_distributions_show_the_numbers(frame):
    model = gms.Model(frame[["x", "z"]].rename(columns={"z": r"cost $\in$ $"}), frame["y"])
    draws = gms.bootstrap(model, 500, seed=0)
    (axes,) = drawn(draws.plot())
    np.testing.assert_allclose(
        np.array(axes.collections[0].get_segments())[..., 0], draws.conf_int()
    )
    (axes,) = drawn(draws.plot("distributions", terms=["x"]))
    np.testing.assert_allclose(
        [line.get_xdata()[0] for line in axes.lines[1:]], draws.conf_int().loc["x"]
    )
    with pytest.raises(gms.InputError, match="needs a grid"):
        draws.plot("path")


def test_the_quantile_process(engel):
    model = gms.Model.from_formula("foodexp ~ income", engel, loss=gms.Quantile([0.75, 0.25, 0.5]))
    draws = gms.bootstrap(model, 300, seed=0)
    slope = drawn(draws.plot())[1].lines[0]
    np.testing.assert_allclose(slope.get_ydata(), draws.params[:, "income"].sort_index())


def test_the_path_and_the_cross_validation_band(frame):
    model = gms.Model.from_formula("y ~ x + z", frame, penalty=gms.Lasso([0.3, 0.1, 0.01]))
    draws = gms.bootstrap(model, 300, seed=0)
    for kind, values in (("path", draws.params), ("selection", draws.selection_frequency)):
        line = next(line for line in drawn(draws.plot(kind))[0].lines if line.get_label() == "z")
        np.testing.assert_allclose(line.get_ydata(), values[:, "z"].sort_index())
    for n_draws in (0, 200):
        cv = gms.cross_validate(model, 5, n_draws, seed=0)
        grid = drawn(cv.plot())
        assert len(grid) == 1 + bool(n_draws)
        np.testing.assert_allclose(grid[0].lines[0].get_ydata(), cv.mean.sort_index())


def test_the_generator_against_exact_and_its_training_curve(mild_generator):
    scatter, curve = drawn(mild_generator.plot())
    assert np.corrcoef(*scatter.lines[1].get_data())[0, 1] > 0.99
    np.testing.assert_allclose(curve.lines[0].get_ydata(), mild_generator.report.history["error"])


def test_a_prediction_band_is_drawn_against_its_covariate(frame):
    model = gms.Model.from_formula("count ~ bs(z, df=4) + x + level", frame, loss="poisson")
    z = np.linspace(0.1, 0.9, 60)
    rows = pd.concat([pd.DataFrame({"z": z, "x": 0.0, "level": level}) for level in "ab"])
    for result in (model.fit(), gms.bootstrap(model, 300, seed=0)):
        predicted = result.predict(rows if isinstance(result, gms.Fit) else rows.to_dict("records"))
        (axes,) = drawn(predicted.plot())
        assert axes.get_xlabel() == "z" and axes.get_yscale() == "linear"
        assert [line.get_label() for line in axes.lines] == ["level = a", "level = b"]
        np.testing.assert_allclose(axes.lines[1].get_data(), [z, predicted.params[60:]])
    assert len(drawn(result.predict(frame[:20]).plot())[0].get_yticks()) == 20


def test_quantile_curves_and_axes_say_quantile(engel):
    model = gms.Model.from_formula("foodexp ~ income", engel, loss=gms.Quantile([0.25, 0.75]))
    draws = gms.bootstrap(model, 300, seed=0)
    assert drawn(draws.plot())[0].get_xlabel() == "quantile"
    (axes,) = drawn(draws.predict({"income": np.linspace(500, 2000, 60)}).plot())
    assert [line.get_label() for line in axes.lines] == ["quantile = 0.25", "quantile = 0.75"]


def test_ratios_get_a_log_axis_and_a_line_at_one(frame):
    model = gms.Model.from_formula("event ~ x + level", frame, loss="logistic")
    risks = gms.bootstrap(gms.Effects(model, ["level"], kind="ratio"), 300, seed=0)
    for ratios in (gms.bootstrap(model, 300, seed=0).transform(np.exp), risks):
        (axes,) = drawn(ratios.plot())
        assert axes.get_xscale() == "log" and axes.lines[-1].get_xdata()[0] == 1
    assert risks.summary().table["p"].equals(risks.pvalues(1))


def test_a_networks_edges_are_sorted_and_apart_from_its_intercepts():
    answers = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (200, 4)), columns=list("abcd"))
    fit = gms.ising(answers).fit()
    edges, intercepts = drawn(fit.plot())
    assert list(edges.lines[0].get_xdata()) == sorted(fit.params[4:], reverse=True)
    assert [label.get_text() for label in intercepts.get_yticklabels()] == list("abcd")
