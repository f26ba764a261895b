"""The sampler paper's bootstrapped cross-validation: 1,000 draws, 10 folds and 100 levels."""

import numpy as np

from designs import lasso_design
from harness import alone, on_every_core, peak_gigabytes, timed

N_DRAWS, N_FOLDS, N_PEER_DRAWS = 1000, 10, 60


def exact(l1_ratio):
    import gms

    model = gms.Model(*lasso_design(), penalty=gms.ElasticNet(l1_ratio=l1_ratio))
    model.fit()  # loads the kernel
    cv, seconds = timed(gms.cross_validate, model, N_FOLDS, N_DRAWS, seed=0)
    return seconds, cv.mean.index.to_numpy(), cv.folds, peak_gigabytes()


def generated():
    from sklearn.datasets import load_diabetes

    import gms

    diabetes = load_diabetes(scaled=False, as_frame=True).frame
    one_level = gms.Model.from_formula("target ~ .", diabetes, penalty=gms.Lasso(1))
    for weighted in (True, False):
        cv = gms.cross_validate(
            one_level, np.arange(442) % 10, 1000, weight_held_out=weighted, seed=0
        )
        print(
            f"diabetes, weight_held_out={weighted}: SD of the curve {cv.samples.std().item():.0f}"
        )
    models = {
        "paper's design": gms.Model(*lasso_design(), penalty=gms.Lasso()),
        "pure noise": gms.Model(*lasso_design(signal=0), penalty=gms.Lasso()),
        "diabetes": gms.Model.from_formula("target ~ .", diabetes, penalty=gms.Lasso()),
    }
    for name, model in models.items():
        generator, training = timed(gms.train, model, folds=N_FOLDS, seed=0)
        mine, drawing = timed(gms.cross_validate, generator, n_draws=N_DRAWS, seed=0)
        truth = gms.cross_validate(model, mine.folds, N_DRAWS, seed=0)
        excess = (truth.mean[mine.lam_min] - truth.mean.min()) / truth.se[truth.lam_min]
        band = (mine.band() - truth.band()).abs().div(truth.samples.std(), axis=0).to_numpy()
        print(
            f"generator, {name}: {training:.0f} + {drawing:.0f} s; curve within "
            f"{(mine.mean / truth.mean - 1).abs().max():.1%}; lam_min {excess:.3f} SE above the "
            f"minimum; band ends {band.mean():.2f} SD off (worst {band.max():.2f})",
            flush=True,
        )


def path_loop(start_together, l1_ratio, lams, folds):
    """`enet_path` is what `lasso_path` calls. It gets its Gram matrix, and skips its checks."""
    import sklearn
    from sklearn.linear_model import enet_path

    sklearn.set_config(assume_finite=True, skip_parameter_validation=True)
    X, y = lasso_design()
    X, rng = X[:, 1:], np.random.default_rng(0)

    def fold_loss(w, train):
        share = w[train] / w[train].mean()
        centre, level = share @ X[train] / len(share), share @ y[train] / len(share)
        scaled = (X[train] - centre) * np.sqrt(share)[:, None]
        sd = np.sqrt((scaled**2).mean(0))
        Z, target = np.asfortranarray(scaled / sd), (y[train] - level) * np.sqrt(share)
        options = {"precompute": Z.T @ Z, "Xy": Z.T @ target, "check_input": False}
        path = enet_path(Z, target, l1_ratio=l1_ratio, alphas=lams, **options)[1]
        return w[~train] @ ((y[~train] - level)[:, None] - (X[~train] - centre) / sd @ path) ** 2

    start_together()
    weights = rng.exponential(size=(N_PEER_DRAWS, len(y)))
    losses = (fold_loss(w, folds != k) for w in weights for k in range(N_FOLDS))
    return timed(list, losses)[1] / N_PEER_DRAWS


if __name__ == "__main__":
    for name, l1_ratio in (("lasso", 1), ("elastic net", 0.5)):
        seconds, lams, folds, memory = alone(exact, l1_ratio)
        peer = on_every_core(path_loop, l1_ratio, lams, folds) * N_DRAWS
        print(
            f"{name}: {seconds:.1f} s, {memory:.2f} GB; "
            f"scikit-learn {peer:.0f} s, {peer / seconds:.1f} x"
        )
    alone(generated)
