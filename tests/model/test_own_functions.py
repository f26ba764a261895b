"""Checks on a user's losses and samplers: they catch the faulty, and leave the sound alone."""

import pickle
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import gms
import resampling
from gms.generator.storage import container

N = 100
X, Y, NOISE = torch.from_numpy(np.random.default_rng(0).normal(size=(3, N)))
ARRAY, TABLE = Y.numpy(), pd.DataFrame({"y": Y, "name": "a"})
LISTED, ORDER = Y.tolist(), np.random.default_rng(0).permutation(N)
NODES, MASSES = map(torch.from_numpy, np.polynomial.legendre.leggauss(N))


def centred(theta, x, y=Y):
    return (y - y.mean() - theta[0] * x) ** 2


def closing_over(y):
    return lambda theta, x: (y.cumsum(0) - theta[0] * x) ** 2


@dataclass(frozen=True, slots=True)
class Held:
    parts: dict

    def __call__(self, theta, x):
        return centred(theta, x, self.parts["y"])


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("y", Y.clone())

    def forward(self, theta, x):
        return centred(theta, x, self.y)


class Shared:
    y = Y

    def loss(self, theta, x):
        return centred(theta, x, self.y)


MIXING = {
    "global": lambda t, x: (Y - Y.mean() - t[0] * x) ** 2,
    "default": centred,
    "inner function": lambda t, x: centred(t, x),
    "closure": closing_over(Y.clone()),
    "partial": partial(centred, y=Y.clone()),
    "attribute": Held({"y": Y}),
    "module": Net(),
    "class": Shared().loss,
    "numpy": lambda t, x: (torch.from_numpy(ARRAY - ARRAY.mean()) - t[0] * x) ** 2,
    "table": lambda t, x: (
        (torch.tensor(TABLE.y.rank().to_numpy()) - TABLE.y.iloc[3] * t[0] * x) ** 2
    ),
    "list": lambda t, x: (x.new_tensor(LISTED) - sum(LISTED) - t[0] * x) ** 2,
    "lag": lambda t, x: (Y - Y.roll(2) - t[0] * x) ** 2,
    "maximum": lambda t, x: (Y - Y.max() - t[0] * x) ** 2,
    "the data again": lambda t, x: (t[0] - X.mean()) ** 2 + 0 * x,
}


@pytest.mark.parametrize("name", MIXING)
def test_a_loss_that_mixes_closed_over_rows_is_refused(name):
    before = Y.clone()
    with pytest.raises(gms.InputError, match="depends on other rows"):
        gms.Model.from_loss(MIXING[name], (X,), start=[0])
    assert torch.equal(Y, before)


def test_components_that_mix_closed_over_rows_are_refused():
    with pytest.raises(gms.InputError, match="depends on other rows"):
        gms.Model.from_components(
            lambda t, k, i: (Y[i] - k * Y.mean() - t[0]) ** 2, (ORDER,), 2, start=[0]
        )


def test_a_sum_over_an_array_that_may_be_data_only_warns():
    with pytest.warns(gms.StatisticalWarning, match="If they are data"):
        gms.Model.from_loss(lambda t, y: (y - t[0] - NOISE.mean()) ** 2, (Y,), start=[0])


@pytest.mark.parametrize(
    ("function", "data"),
    [
        (lambda t, x: (Y - t[0]) ** 2, X),
        (lambda t, i: (Y[i] - t[0]) ** 2, ORDER),
        (lambda t, y: (y[:, None] - t[0] - NODES) ** 2 @ MASSES, Y),
        (lambda t, x: (Y - t[0]) ** 2 / Y.var(), X),
        (lambda t, y: (y - t[0]) ** 2 * NOISE[:5].square().sum(), Y),
    ],
)
def test_closed_over_rows_and_constants_are_accepted(function, data):
    fit = gms.Model.from_loss(function, (data,), start=[0]).fit()
    assert fit.params.item() == pytest.approx(ARRAY.mean())
    assert fit.se.item() == pytest.approx(ARRAY.std() / N**0.5)


@pytest.mark.parametrize("noise", [0.01, 10])
@pytest.mark.parametrize("options", [{"method": "profile"}, {"kind": "model"}])
def test_a_sum_of_squares_is_no_likelihood_in_a_small_sample(noise, options):
    x = X[:10]
    model = gms.Model.from_loss(
        lambda t, x, y: (y - t[0] - t[1] * x) ** 2, (x, x + noise * Y[:10]), start=[0, 0]
    )
    with pytest.warns(gms.StatisticalWarning, match="sum of squares"):
        model.fit().conf_int(**options)


def test_true_likelihoods_seldom_warn_in_small_samples():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for n in [8, 12, 20, 40] * 50:
            design = np.column_stack([np.ones(n), rng.normal(size=n)])
            counts = rng.poisson(np.exp(design @ [1.5, 0.3]))
            gms.Model(design, counts, loss="poisson").fit().cov(kind="model")
    assert len(said) <= 4


def exponential(rng, n_draws, n_units):
    return rng.exponential(size=(n_draws, n_units))


STORED = exponential(np.random.default_rng(0), 20_000, N)
FAULTY = {
    "does not use its rng": lambda rng, b, n: STORED[:b, :n],
    "repeats itself": lambda rng, b, n: STORED[rng.integers(0, 20, b), :n],
    "variance 0.33": lambda rng, b, n: rng.random((b, n)),
    "about 1.4 times": lambda rng, b, n: rng.gamma(0.5, 2, (b, n)),
}


class Inline(Executor):
    """Is sent pickled jobs, as a pool of processes is."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_sampler_is_reported_once(fault):
    model = gms.Model(X, Y, penalty=gms.Ridge([0.1, 1]))
    with ThreadPoolExecutor(2) as threads:
        for run in (
            partial(gms.bootstrap, model, 600),
            partial(gms.bootstrap, model, 600, executor=threads),
            partial(gms.bootstrap, model, 600, executor=Inline()),
            partial(gms.cross_validate, model, 3, 20),
            partial(gms.GeneratorModule, model),
        ):
            with pytest.warns(gms.StatisticalWarning, match=fault) as said:
                run(scheme=FAULTY[fault], seed=0)
            assert sum("sampler" in str(one.message) for one in said) == 1


@pytest.mark.parametrize("n", [3, 10, 25, 20_000])
def test_a_sound_sampler_is_neither_reported_nor_called_for_checking(n):
    y = np.random.default_rng(0).normal(size=n)
    for sampler in (
        lambda rng, b, n: 7 * rng.spawn(1)[0].exponential(size=(b, n)),
        lambda rng, b, n: rng.multinomial(n, np.ones(n) / n, b),
        lambda rng, b, n: rng.lognormal(0, np.log(2) ** 0.5, (b, n)),
    ):
        given = []

        def recorded(rng, b, n, sampler=sampler, given=given):
            given.append(sampler(rng, b, n))
            return given[-1]

        draws = gms.bootstrap(gms.Model(np.ones(n), y), 32, scheme=recorded, seed=0)
        weights = np.vstack(given)[:32]
        np.testing.assert_allclose(draws.samples["x0"], weights @ y / weights.sum(1), atol=1e-3)


def test_a_sampler_is_told_how_it_is_called():
    model = gms.Model(X, Y)
    for bad in (lambda n: np.ones(n), lambda b, n, rng: rng.random((b, n)), lambda *_: "weights"):
        with pytest.raises(gms.InputError, match=r"sampler\(rng, n_draws, n_units\)"):
            gms.bootstrap(model, 10, scheme=bad)
    with pytest.raises(gms.InputError, match=r"sampler\(rng, size\)"):
        resampling.armb(model, sampler=lambda size: np.arange(size))
    with pytest.warns(gms.StatisticalWarning, match="does not use its rng"):
        resampling.armb(model, 10, sampler=lambda rng, size: np.arange(size) % N, seed=0)


def test_a_generator_knows_its_sampler_by_its_weights(tmp_path):
    path, model = tmp_path / "own.gms", gms.Model(np.ones(N), Y)
    trained = gms.train(model, scheme=lambda *given: exponential(*given), seed=0, max_steps=1)
    trained.save(path)
    gms.load(path).save(path)
    expected = gms.bootstrap(trained, 200, seed=0)
    for generator in (trained, gms.load(path), pickle.loads(pickle.dumps(trained))):
        assert generator.scheme == "own sampler <lambda>"
        draws = gms.bootstrap(generator, 200, scheme=exponential, seed=0)
        np.testing.assert_array_equal(draws.samples, expected.samples)
        assert "#" not in draws.summary() + generator.summary()
        with pytest.raises(gms.InputError, match="another sampler"):
            gms.bootstrap(generator, 200, scheme=lambda rng, b, n: rng.poisson(1, (b, n)))
        with pytest.raises(gms.InputError, match="not bayesian"):
            gms.bootstrap(generator, 200, scheme="bayesian")

    tensors, header = container.read(path)
    container.write(path, tensors, header | {"scheme": "own sampler exponential"})
    draws = gms.bootstrap(gms.load(path), 200, scheme=exponential, seed=0)
    np.testing.assert_array_equal(draws.samples, expected.samples)


def test_a_generator_tells_apart_functions_with_the_same_fit(tmp_path):
    path, y = tmp_path / "own.gms", torch.cat([Y, -Y])

    def model(power=2, ridge=1, factor=1):
        return gms.Model.from_loss(
            lambda t, y: factor * (y - t[0]) ** power,
            (y,),
            start=[0.1],
            penalty=gms.Penalty(lambda t: factor * ridge * t @ t, 0.5),
            cluster=np.arange(2 * N) // 2,
        )

    gms.train(model(), n_groups=50, seed=0, max_steps=1).save(path)
    assert gms.load(path, model=model(factor=3)).model is not None
    for other in (model(power=4), model(ridge=2)):
        with pytest.raises(gms.InputError, match="loss or penalty"):
            gms.load(path, model=other)


def test_a_checkpoint_tells_lambdas_apart(tmp_path):
    def train(power, scheme):
        model = gms.Model.from_loss(
            lambda t, y: (y - t[0]) ** power, (torch.cat([Y[:30], -Y[:30]]),), start=[0.1]
        )
        gms.train(model, scheme=scheme, checkpoint=tmp_path / "run", seed=0, max_steps=1)

    train(2, lambda *given: exponential(*given))
    train(2, exponential)
    with pytest.raises(gms.InputError, match="its scheme"):
        train(2, lambda rng, b, n: rng.poisson(1, (b, n)))
    with pytest.raises(gms.InputError, match="loss or penalty"):
        train(4, exponential)
