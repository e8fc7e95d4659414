"""jkrig with no options, and each peer's kriging with a Gaussian kernel, on standardised inputs.

`fit(X, y, previous)` returns a model, warm-started where the library can; `predict` gives the
mean and the variance. The trend is linear where the library has trends.
"""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np


class Peer(NamedTuple):
    module: str
    fit: Callable
    predict: Callable


def usual_length(X):
    """Peers that take a start get jkrig's own."""
    return np.full(X.shape[1], 1.7 * np.sqrt(X.shape[1]))


def linear(X):
    return len(X) > 2 * X.shape[1]


def fit_jkrig(X, y, previous):
    import jkrig

    return jkrig.fit(X, y, warm_start=previous)


def fit_libkriging(X, y, previous):
    import pylibkriging

    start = {"theta": (usual_length(X) if previous is None else previous.theta().ravel())[None]}
    return pylibkriging.Kriging(
        y,
        np.asfortranarray(X),
        "gauss",
        regmodel="linear" if linear(X) else "constant",
        parameters=start,
    )


def predict_libkriging(model, X):
    mean, deviation, *_ = model.predict(np.asfortranarray(X), True, False, False)
    return mean, deviation**2


def fit_egobox(X, y, previous):
    import egobox as egx

    trend = egx.RegressionSpec.LINEAR if linear(X) else egx.RegressionSpec.CONSTANT
    start = 1 / usual_length(X) if previous is None else previous.thetas[0]
    builder = egx.Gpx.builder(
        regr_spec=trend,
        corr_spec=egx.CorrelationSpec.SQUARED_EXPONENTIAL,
        theta_init=list(np.clip(start, 1e-3, 10)),
        theta_bounds=[[1e-3, 10.0]] * X.shape[1],
        theta_n_start=1,
        theta_max_eval=200,
        seed=0,
    )
    return builder.fit(X, y)


def fit_smt(X, y, previous):
    from smt.surrogate_models import KRG

    start = 0.5 / usual_length(X) ** 2 if previous is None else previous.optimal_theta
    model = KRG(
        poly="linear" if linear(X) else "constant",
        corr="squar_exp",
        theta0=list(np.clip(start, 2e-6, 19)),
        n_start=1,
        print_global=False,
    )
    model.set_training_values(X, y)
    model.train()
    return model


def fit_sklearn(X, y, previous):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = (
        1.0 * kernels.RBF(usual_length(X), (2.0, 1e3)) if previous is None else previous.kernel_
    )
    return GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True).fit(X, y)


def fit_openturns(X, y, previous, lbfgs=False):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    inputs = X.shape[1]
    basis = (ot.LinearBasisFactory if linear(X) else ot.ConstantBasisFactory)(inputs).build()
    kernel = (
        ot.SquaredExponential(usual_length(X), [1.0])
        if previous is None
        else previous.getCovarianceModel()
    )
    fitter = ot.GaussianProcessFitter(X, y[:, None], kernel, basis)
    fitter.setOptimizationBounds(ot.Interval([0.1] * inputs, [1e3] * inputs))
    if lbfgs:  # Its default, COBYLA, is far quicker and stops far from the best lengths.
        fitter.setOptimizationAlgorithm(ot.NLopt("LD_LBFGS"))
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return regression.getResult()


def predict_openturns(model, X):
    import openturns as ot

    variance = ot.GaussianProcessConditionalCovariance(model).getConditionalMarginalVariance(X)
    return np.array(model.getMetaModel()(X)), np.array(variance)


def tensor(values):
    import torch

    return torch.as_tensor(
        values, device="cuda" if os.environ.get("JKRIG_BENCH_DEVICE") == "gpu" else "cpu"
    )


def botorch_model(X, y):
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.kernels import RBFKernel, ScaleKernel
    from gpytorch.means import LinearMean

    inputs = X.shape[1]
    exact = tensor(np.full((len(y), 1), 1e-6 * y.var()))
    return SingleTaskGP(
        tensor(X),
        tensor(y[:, None]),
        exact,
        mean_module=LinearMean(inputs),
        covar_module=ScaleKernel(RBFKernel(ard_num_dims=inputs)),
        input_transform=Normalize(inputs),
    )


def fit_botorch(X, y, previous):
    from botorch.fit import fit_gpytorch_mll
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = botorch_model(X, y)
    if previous is not None:
        model.covar_module.load_state_dict(previous.covar_module.state_dict())
    # Its default tolerance polishes long after the predictions have stopped changing.
    fit_gpytorch_mll(
        ExactMarginalLogLikelihood(model.likelihood, model),
        optimizer_kwargs={"options": {"ftol": 1e-4}},
    )
    return model


def predict_botorch(model, X):
    import torch

    with torch.no_grad():
        parts = [model.posterior(part) for part in tensor(X).split(1000)]
        return tuple(
            torch.cat([getattr(p, name) for p in parts]).cpu().numpy()
            for name in ("mean", "variance")
        )


@cache
def tinygp_functions():
    import jax
    from tinygp import GaussianProcess, kernels, transforms

    def process(p, X):
        inputs = X.shape[1]
        kernel = jax.numpy.exp(p[0]) * transforms.Linear(
            jax.numpy.exp(-p[1 : inputs + 1]), kernels.ExpSquared()
        )
        return GaussianProcess(kernel, X, diag=1e-8, mean=lambda x: p[-1] + x @ p[inputs + 1 : -1])

    loss = jax.jit(jax.value_and_grad(lambda p, X, y: -process(p, X).log_probability(y)))
    return loss, jax.jit(
        lambda p, X, y, queries: process(p, X).predict(y, queries, return_var=True)
    )


def fit_tinygp(X, y, previous):
    from scipy.optimize import minimize

    start = np.concatenate(
        [[np.log(y.var())], np.log(usual_length(X)), np.zeros(X.shape[1]), [y.mean()]]
    )
    found = minimize(
        tinygp_functions()[0],
        start if previous is None else previous[0],
        (X, y),
        "L-BFGS-B",
        jac=True,
        options={"ftol": 1e-4},
    )
    return found.x, X, y


def predict_tinygp(model, X):
    parts = [tinygp_functions()[1](*model, part) for part in np.split(X, range(2000, len(X), 2000))]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


PEERS = {
    "jkrig": Peer("jkrig", fit_jkrig, lambda model, X: model.predict(X)),
    "libKriging": Peer("pylibkriging", fit_libkriging, predict_libkriging),
    "egobox": Peer("egobox", fit_egobox, lambda model, X: (model.predict(X), model.predict_var(X))),
    "scikit-learn": Peer(
        "sklearn", fit_sklearn, lambda model, X: model.predict(X, return_std=True)
    ),
    "OpenTURNS": Peer("openturns", fit_openturns, predict_openturns),
    "OpenTURNS, L-BFGS": Peer("openturns", partial(fit_openturns, lbfgs=True), predict_openturns),
    "BoTorch": Peer("botorch", fit_botorch, predict_botorch),
    "tinygp": Peer("tinygp", fit_tinygp, predict_tinygp),
    "SMT": Peer(
        "smt", fit_smt, lambda model, X: (model.predict_values(X), model.predict_variances(X))
    ),
}
