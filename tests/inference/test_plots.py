import matplotlib.pyplot as plt
import numpy as np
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
