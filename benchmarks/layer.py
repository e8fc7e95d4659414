"""The model as a layer: composite kernels beside tinygp and scikit-learn, paths, and Thompson
sampling beside BoTorch. All is float64."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from harness import arguments, report, timed

import jkrig
from jkrig import kernels


def composite():
    """A seasonal kernel of one input, plus a Matérn kernel of all three."""
    import tinygp
    from tinygp import kernels as theirs

    def ours(v, X, y):
        cycle = kernels.Periodic(v[1], v[2], inputs=[0]) * kernels.Gaussian(v[3], inputs=[0])
        kernel = v[0] * cycle + v[4] * kernels.Matern52(v[5])
        return kernel, X, y, {"trend": "zero", "noise": v[6], "variance": 1.0}

    def peer(v, X):
        gamma = (v[2] / (np.pi * v[1])) ** 2 / 2
        cycle = theirs.ExpSineSquared(v[2], gamma=gamma) * theirs.ExpSquared(v[3])
        rough = theirs.Matern52(v[5], distance=theirs.L2Distance())
        kernel = v[0] * tinygp.transforms.Subspace(0, cycle) + v[4] * rough
        return tinygp.GaussianProcess(kernel, X, diag=v[6])

    def our_likelihood(*arguments):
        *given, options = ours(*arguments)
        return jkrig.log_likelihood(*given, **options)

    rows, v = [], jnp.array([1.0, 0.4, 1.7, 8.0, 0.3, 3.0, 0.01])
    for count in (400, 2000):
        rng = np.random.default_rng(count)
        X, Q = 10 * rng.random((count, 3)), 10 * rng.random((100, 3))
        y = np.sin(2 * np.pi * X[:, 0] / 1.7) + np.cos(X[:, 1] / 2) + 0.1 * rng.normal(size=count)
        *given, options = ours(v, X, y)
        mine = np.array(jkrig.condition(*given, **options).predict(Q))
        other = peer(v, X).condition(y, Q, diag=0.0).gp
        gaps = np.abs(mine - np.array([other.mean, other.variance])).max()
        found = []
        for likelihood in (our_likelihood, lambda v, X, y: peer(v, X).log_probability(y)):
            call = jax.jit(jax.value_and_grad(likelihood))
            result, first = timed(call, v, X, y)
            warm = np.median([timed(call, v, X, y)[1] for _ in range(9)])
            found.append((np.hstack(result), first, warm))
        (values, first, warm), (others, peers_first, peers_warm) = found
        rows.append(
            {"rows": count, "likelihood off": abs(values[0] / others[0] - 1)}
            | {"gradient off": np.abs(values / others - 1).max(), "predictions off": gaps}
            | {"first s": first, "tinygp first s": peers_first, "warm ms": 1e3 * warm}
            | {"tinygp warm ms": 1e3 * peers_warm, "faster": peers_warm / warm}
        )
    report("composite_kernels", rows)


def mauna_loa():
    """Fit the monthly series up to 1989, from the same start, and foretell the 12 years after."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process import kernels as theirs
    from statsmodels.datasets import co2

    months = co2.load_pandas().data["co2"].resample("MS").mean().dropna()
    t, y = np.array(months.index.year + (months.index.month - 1) / 12)[:, None], months.to_numpy()
    old, new = (t[:, 0] < 1990), (t[:, 0] >= 1990)

    def ours():
        kernel = 2500 * kernels.Gaussian(50.0) + 0.25 * kernels.RationalQuadratic(1.0)
        kernel += 4 * kernels.Gaussian(100.0) * kernels.Periodic(1 / (2 * np.pi), period=1.0)
        kernel, centred = kernel + 0.01 * kernels.Gaussian(0.1), y[old] - y[old].mean()
        model = jkrig.fit(t[old], centred, kernel=kernel, trend="zero", noise="estimate")
        mean, variance = model.predict(t[new])
        parts = {name: getattr(model, name) for name in ("trend", "noise", "variance")}
        likelihood = jkrig.log_likelihood(model.kernel, t[old], centred, **parts)
        return mean + y[old].mean(), variance + model.noise, likelihood

    def peer():
        kernel = 2500 * theirs.RBF(50.0) + 0.25 * theirs.RationalQuadratic(1.0)
        kernel += 4 * theirs.RBF(100.0) * theirs.ExpSineSquared(1.0, 1.0)
        kernel += 0.01 * theirs.RBF(0.1) + theirs.WhiteKernel(0.01)
        model = GaussianProcessRegressor(kernel).fit(t[old], y[old] - y[old].mean())
        mean, deviation = model.predict(t[new], return_std=True)
        return mean + y[old].mean(), deviation**2, model.log_marginal_likelihood_value_

    rows = []
    for name, fit in (("jkrig", ours), ("scikit-learn", peer)):
        (_, first), ((mean, variance, likelihood), warm) = timed(fit), timed(fit)
        squares = (np.asarray(mean) - y[new]) ** 2
        density = -np.mean(squares / variance + np.log(2 * np.pi * variance)) / 2
        rows.append(
            {"library": name, "log likelihood": float(likelihood), "RMSE": np.sqrt(squares.mean())}
            | {"log density": float(density), "first s": first, "warm s": warm}
        )
    report("mauna_loa", rows)


def paths():
    """Compare 1,000 paths with the posterior, at three points among the rows and three far away."""
    rows, rng = [], np.random.default_rng(0)
    Q = np.vstack([rng.random((3, 2)), 5 + 0.3 * rng.random((3, 2))])
    for kernel, count in (
        (kernels.Matern52(0.5), 30),
        (kernels.Matern52(0.5), 3000),
        (kernels.Blend(0.5, 0.01), 3000),
        ("vecchia", 10_000),
    ):
        X = rng.random((count, 2))
        y = np.sin(6 * X[:, 0]) * np.abs(X[:, 1] - 0.5) ** 1.5
        is_exact = kernel != "vecchia"
        model = jkrig.condition(kernel, X, y) if is_exact else jkrig.fit(X, y, method="vecchia")
        keys = jax.random.split(jax.random.key(0), 1000)
        draws = jax.jit(lambda m, keys: jax.lax.map(lambda k: m.path(k)(Q), keys))(model, keys)
        deviations = np.sqrt(np.diag(covariance := model.covariance(Q)))
        scores, path = (draws - model.mean(Q)) / deviations, model.path(0)
        seconds = [min(timed(path, rng.random((q, 2)))[1] for _ in range(2)) for q in (4096, 32768)]
        rows.append(
            {"kernel": type(model.kernel).__name__, "method": model.method, "rows": count}
            | {"least variance": float(deviations.min() ** 2 / model.variance)}
            | {"worst mean": float(np.abs(scores.mean(axis=0)).max())}
            | {
                "worst covariance": float(
                    np.abs(
                        scores.T @ scores / 1000 - covariance / deviations / deviations[:, None]
                    ).max()
                )
            }
            | {"4,096 queries s": seconds[0], "32,768 queries s": seconds[1]}
        )
    report("paths", rows)


SEEDS, FIRST, STEPS, LEAST = 32, 6, 50, -3.86278
_HEIGHTS, _WIDTHS = np.array([1.0, 1.2, 3.0, 3.2]), np.array([[3, 10, 30], [0.1, 10, 35]] * 2)
_CENTRES = 1e-4 * np.array(
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
)


def hartmann(x, xp=jnp):
    return -xp.exp(-xp.sum(_WIDTHS * (x[..., None, :] - _CENTRES) ** 2, axis=-1)) @ _HEIGHTS


def thompson_by_jkrig(key, start):
    """The user's whole program for one seed. It fits the hyperparameters again in every step."""

    def step(carried, given):
        (X, y), (row, key) = carried, given
        model = jkrig.fit(X, y, mask=jnp.arange(len(X)) < row, kernel="matern52", noise=0, starts=1)
        first, second = jax.random.split(key)
        path = model.path(first, waves=256)
        points = jax.random.uniform(second, (512, 3))
        x = points[jnp.argmin(path(points))]

        def descend(x, size):
            slope = jax.grad(path)(x)
            tried = (x - size * slope / jnp.linalg.norm(slope)).clip(0, 1)
            return jnp.where(path(tried) < path(x), tried, x), None

        x, _ = jax.lax.scan(descend, x, jnp.geomspace(0.1, 1e-3, 30))
        return (X.at[row].set(x), y.at[row].set(hartmann(x))), None

    X = jnp.zeros((FIRST + STEPS, 3)).at[:FIRST].set(start)
    steps = FIRST + jnp.arange(STEPS), jax.random.split(key, STEPS)
    (_, y), _ = jax.lax.scan(step, (X, hartmann(X)), steps)
    return y.min()


def thompson_by_botorch(seed, start):
    import torch
    from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    X, bounds = torch.tensor(start), torch.tensor([[0.0] * 3, [1.0] * 3]).double()
    for _ in range(STEPS):
        Y = -torch.tensor(hartmann(X.numpy(), np))[:, None]
        model = SingleTaskGP(X, Y, torch.full_like(Y, 1e-6))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        x, _ = optimize_acqf(PathwiseThompsonSampling(model), bounds, 1, 1, raw_samples=512)
        X = torch.cat([X, x])
    return hartmann(X.numpy(), np).min()


def thompson():
    """Both start from the same points, and descend their path from the best of 512 candidates."""
    starts = np.random.default_rng(1000).random((SEEDS, FIRST, 3))
    keys = jax.random.split(jax.random.key(1000), SEEDS)
    ours = partial(jax.jit(jax.vmap(thompson_by_jkrig)), keys, starts)
    (_, first), (least, warm) = timed(ours), timed(ours)
    found, rows = {"jkrig": (least, first, warm)}, []
    with warnings.catch_warnings(action="ignore"):
        thompson_by_botorch(0, starts[0])
        least, warm = timed(lambda: [thompson_by_botorch(*own) for own in enumerate(starts)])
    found["BoTorch"] = least, None, warm
    for name, (least, first, warm) in found.items():
        regrets = np.subtract(least, LEAST)
        rows.append(
            {"library": name, "first s": first, "warm s": warm, "median regret": np.median(regrets)}
            | {"mean regret": regrets.mean(), "worst regret": regrets.max()}
        )
    report("thompson", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (composite, mauna_loa, paths, thompson)}
    options = arguments(__doc__, parts=tuple(parts), cached=False)
    jax.config.update("jax_enable_x64", True)
    for part in options.only:
        parts[part]()
