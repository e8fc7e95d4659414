"""This module wraps `fit` for scikit-learn's pipelines, searches and cross-validation."""

from typing import Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jkrig.kriging.columns import require_one_order
from jkrig.kriging.fitting.fit import fit
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.trends import TrendChoice

__all__ = ["KrigingRegressor"]


class KrigingRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Universal kriging. The inputs are numbers, and need no scaling.

    Once fitted it has `model_`, the `jkrig.Model`, which JAX can differentiate.

    Args:
        kernel: As in `jkrig.fit`.
        trend: As in `jkrig.fit`.
        noise: As in `jkrig.fit`.
        logs: As in `jkrig.fit`.
        method: As in `jkrig.fit`.
        random_state: A seed or a `RandomState`, for the search's starts.

    Example:
        >>> from jkrig.sklearn import KrigingRegressor
        >>> X = np.linspace(0, 3, 12)[:, None]
        >>> regressor = KrigingRegressor().fit(X, np.sin(X[:, 0]))
        >>> mean, std = regressor.predict([[1.0]], return_std=True)
        >>> mean.round(3), bool(std[0] < 0.01)
        (array([0.841]), True)

    Source:
        Buitinck and others (2013), "API Design for Machine Learning Software: Experiences from the
        scikit-learn Project".
    """

    def __init__(
        self,
        *,
        kernel: str | Kernel = "auto",
        trend: TrendChoice = "auto",
        noise: str | float | None = "auto",
        logs: bool | None = None,
        method: str = "auto",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.noise = noise
        self.logs = logs
        self.method = method
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the model.

        Args:
            X: (n, d) inputs.
            y: (n,) or (n, m) outputs, of which NaN may stand for some in a row.

        Returns:
            This estimator.
        """
        require_one_order(X=X, y=y)
        floats = {"dtype": np.float64}
        with_gaps = floats | {"ensure_2d": False, "ensure_all_finite": "allow-nan"}
        X, y = validate_data(self, X, y, validate_separately=(floats, with_gaps))
        options, state = self.get_params(deep=False), self.random_state
        del options["random_state"]
        seed = state if isinstance(state, int) else check_random_state(state).randint(2**31)
        self.model_ = fit(X, y, seed=seed, **options)
        return self

    def predict(
        self, X: ArrayLike, *, return_std: bool = False, return_cov: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Predict the noise-free response. A measurement has `model_.noise_at(X)` more variance.

        Args:
            X: (q, d) queries.
            return_std: Give the standard deviations too.
            return_cov: Or the covariance between the queries, (q, q) or (q, q, m).

        Returns:
            The means, (q,) or (q, m); or a pair of them and what else was asked for.
        """
        check_is_fitted(self)
        if return_std and return_cov:
            raise ValueError("ask for return_std or return_cov, not both")
        X = validate_data(self, X, dtype=np.float64, reset=False)
        with jax.enable_x64(True):
            if return_std:
                mean, variance = self.model_.predict(X)
                return np.array(mean), np.sqrt(np.array(variance))
            means = np.array(self.model_.mean(X))
            return (means, np.array(self.model_.covariance(X))) if return_cov else means
