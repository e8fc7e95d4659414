"""jkrig with no options, and the peers as their docs advise. The peers are told of any noise.

Each gives, at the queries, its mean and a function from a level to the interval that should hold a
new measurement with that probability.
"""

import numpy as np
from scipy.special import ndtri

_FOLDS = 5


def _normal(mean, deviation):
    mean, deviation = np.ravel(mean), np.ravel(deviation)
    return mean, lambda level: mean + np.outer([-1, 1], ndtri((1 + level) / 2) * deviation)


def _in_unit_box(X, queries):
    low, span = X.min(axis=0), np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0), 1.0)
    return (X - low) / span, (queries - low) / span


def scikit_learn(X, y, queries, noisy):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    X, queries = _in_unit_box(X, queries)
    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(X.shape[1]), (1e-2, 1e3))
    kernel = kernel + kernels.WhiteKernel(0.1) if noisy else kernel
    options = {"normalize_y": True, "n_restarts_optimizer": 3, "random_state": 0}
    model = GaussianProcessRegressor(kernel, **options).fit(X, y)
    return _normal(*model.predict(queries, return_std=True))


def libkriging(X, y, queries, noisy):
    from pylibkriging import Kriging

    X, queries = map(np.asfortranarray, _in_unit_box(X, queries))
    model = Kriging(y, X, "matern5_2", normalize=True, **({"noise": "nugget"} if noisy else {}))
    return _normal(*model.predict(queries, True, False, False)[:2])


def botorch(X, y, queries, noisy):
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    X, queries = map(torch.as_tensor, _in_unit_box(X, queries))
    y = torch.as_tensor((y[:, None] - (centre := y.mean())) / (unit := y.std()))
    model = SingleTaskGP(X, y, None if noisy else torch.full_like(y, 1e-6))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        found = model.posterior(queries, observation_noise=noisy)
        return _normal(centre + unit * found.mean.numpy(), unit * found.variance.sqrt().numpy())


def sparse_chaos(X, y, queries, noisy):
    """Terms by least-angle regression, and the degree by the corrected leave-one-out error.

    That error is also its deviation, since an expansion has none of its own.
    """
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    (X, queries), inputs = _in_unit_box(X, queries), X.shape[1]
    law = ot.JointDistribution([ot.Uniform(0, 1)] * inputs)
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * inputs)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    fits = []
    for degree in range(1, 13):
        terms = basis.getEnumerateFunction().getBasisSizeFromTotalDegree(degree)
        if degree > 1 and terms > min(1000, 10 * len(X)):
            break
        steps = ot.FixedStrategy(basis, terms), ot.LeastSquaresStrategy(selection)
        search = ot.FunctionalChaosAlgorithm(X, y[:, None], law, *steps)
        search.run()
        fits.append((min((result := search.getResult()).getErrorHistory()), result))
        if len(fits) > 2 and min(error for error, _ in fits[-2:]) > fits[-3][0]:
            break
    error, result = min(fits, key=lambda fit: fit[0])
    mean = np.ravel(result.getMetaModel()(queries))
    return _normal(mean, np.full(len(mean), np.sqrt(error * y.var())))


def boosting(X, y, queries, noisy):
    """Its deviation is its cross-validated error."""
    from sklearn.ensemble import GradientBoostingRegressor
    from sklearn.model_selection import KFold, cross_val_predict

    model = GradientBoostingRegressor(random_state=0)
    held = cross_val_predict(model, X, y, cv=KFold(_FOLDS, shuffle=True, random_state=0))
    deviation = np.sqrt(np.mean((held - y) ** 2))
    return _normal(model.fit(X, y).predict(queries), np.full(len(queries), deviation))


PEERS = {
    "scikit-learn": scikit_learn,
    "libKriging": libkriging,
    "BoTorch": botorch,
    "OpenTURNS' chaos": sparse_chaos,
    "gradient boosting": boosting,
}
