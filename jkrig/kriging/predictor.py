"""This module defines what every surrogate offers: checked predictions at any precision."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from jkrig.common.display import Displayed
from jkrig.common.facade import Facade, inner
from jkrig.common.names import require_flag
from jkrig.kriging.categories import encoded
from jkrig.kriging.columns import by_name
from jkrig.kriging.data import require_finite
from jkrig.kriging.posterior import Posterior
from jkrig.kriging.table import InUserUnits, Table
from jkrig.numerics.precision import call_in_float64, to_caller_precision
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.tiles import pad_rows, tile_size, tiled
from jkrig.numerics.types import Floats, Tabular

Inner = TypeVar("Inner", bound=Posterior, covariant=True)


class Predictor(Displayed, Pytree, Facade[Inner]):
    _inner: Inner  # It works on the modelled scales, which may be logarithmic.
    _table: Table | None = None

    @property
    def categories(self) -> dict[str | int, tuple[str, ...]]:
        """The labels of each input that has some, by its name or else its column."""
        labels = self._inner.labels
        pairs = enumerate(labels.categories or ())
        return {labels.inputs[i] if labels.inputs else i: own for i, own in pairs if own}

    @property
    def basis(self) -> np.ndarray | None:
        """The (components, outputs) basis, if the outputs are modelled through components."""
        return None

    def predict(self, X: Tabular) -> tuple[Array, Array]:
        """Predict the noise-free response.

        Args:
            X: (q, d) queries, or one point (d,). With one input, a vector longer than one is q
                points. If the model's inputs have names, a dict, a data frame or one of its rows
                is matched by name. A category takes its labels, or in an array of numbers their
                places in `categories`.

        Returns:
            The mean and the variance: (q,) or (q, m), as the training outputs were. One point
            drops the q axis.
        """
        mean, variance = self._evaluate(X, "moments")
        return mean, variance

    def mean(self, X: Tabular) -> Array:
        """Predict without paying for the variance.

        Args:
            X: As in `predict`.

        Returns:
            The mean of `predict`.
        """
        return self._evaluate(X, "mean")[0]

    def interval(
        self, X: Tabular, level: float = 0.95, *, measured: bool = False
    ) -> tuple[Array, Array]:
        """Give a central interval of the response. On a logarithmic scale it keeps the sign.

        Args:
            X: As in `predict`.
            level: The probability that the interval holds the response.
            measured: Make it hold a new measurement, with its noise.

        Returns:
            The lower and the upper ends, each shaped as the mean.
        """
        require_flag("measured", measured)
        if not 0 < level < 1:
            raise ValueError(f"level must be a probability between 0 and 1, not {level!r}")
        low, high = self._evaluate(
            X, "measured" if measured else "interval", ndtri((1 + level) / 2)
        )
        return low, high

    def noise_at(self, X: Tabular) -> Array:
        """Give the variance of a new measurement's noise, which may vary over the inputs.

        Args:
            X: As in `predict`.

        Returns:
            An array shaped as the mean. Of noise that was given row by row, it holds the mean.
        """
        return self._evaluate(X, "noise")[0]

    def covariance(self, X: Tabular) -> Array:
        """The posterior covariance.

        Args:
            X: As in `predict`.

        Returns:
            (q, q), or (q, q, m) for several outputs.
        """
        queries, _ = checked_queries(self._inner, X)
        return to_caller_precision(call_in_float64(_covariance, posterior_of(self), queries), X)

    def sample(self, X: Tabular, count: int = 1, *, seed: int | Array = 0) -> Array:
        """Draw from the joint posterior.

        Args:
            X: As in `predict`.
            count: How many draws.
            seed: A whole number or a JAX key.

        Returns:
            (count, q), or (count, q, m) for several outputs.
        """
        key = jax.random.key(int(seed)) if isinstance(seed, int | np.integer) else seed
        queries, _ = checked_queries(self._inner, X)
        return to_caller_precision(
            call_in_float64(_sample, posterior_of(self), queries, key, count=count), X
        )

    def _evaluate(self, X: Tabular, answer: str, score: float = 0.0) -> tuple[Array, ...]:
        queries, single = checked_queries(self._inner, X)

        def evaluated(queries: Floats) -> tuple[Array, ...]:
            parts = posterior_of(self), queries, np.array(score)
            results = call_in_float64(_predict, *parts, answer=answer, single=single)
            return to_caller_precision(results, X)

        if isinstance(queries, jax.Array) or single or not len(queries):
            return evaluated(queries)
        # Host arrays are padded to a few sizes, so that each new count need not compile.
        count = len(queries)
        step = max(16, 2 ** (count.bit_length() - (1 if count < 4096 else 6)))
        return tuple(part[:count] for part in evaluated(pad_rows(queries, step)))


def table_in(model: Predictor) -> Table | None:
    return model._table  # noqa: SLF001 - the package's one way in


def posterior_of(model: Predictor) -> Posterior:
    """Give the posterior in the user's units."""
    table = table_in(model)
    return inner(model) if table is None else InUserUnits(inner(model), table.signs, table.scatter)


def checked_queries(model: Posterior, X: Tabular) -> tuple[Floats, bool]:
    """Give the queries as a checked (q, d) array, and whether they were a single point."""
    if any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(model)):
        raise TypeError(
            "this model's arrays were cut to float32; keep them as the float64 JAX arrays "
            "they were, or call jax.config.update('jax_enable_x64', True)"
        )
    inputs = model.shape[1]
    X = by_name("the query", encoded("the query", X, model.labels), model.labels.inputs)
    single = X.shape == (inputs,) or (X.ndim == 0 and inputs == 1)
    if single or (X.ndim == 1 and inputs == 1):
        X = X.reshape(X.size // inputs, inputs)
    if X.ndim != 2 or X.shape[1] != inputs:
        raise ValueError(
            f"the query has shape {X.shape}, but the model needs (q, {inputs}) or ({inputs},)"
        )
    require_finite("the query", X)
    return X, single


_ANSWERS: dict[str, Callable[[Posterior, Array, Array], tuple[Array, ...]]] = {
    "mean": lambda model, X, _: model.moments(X)[:1],
    "moments": lambda model, X, _: model.moments(X),
    "noise": lambda model, X, _: (model.noise_at(X),),
    "interval": lambda model, X, score: model.interval(X, score, False),
    "measured": lambda model, X, score: model.interval(X, score, True),
}


def _predict(
    model: Posterior, X: Array, score: Array, *, answer: str, single: bool
) -> tuple[Array, ...]:
    parts = tiled(lambda tile: _ANSWERS[answer](model, tile, score), X, tile_size(model.shape[0]))
    parts = tuple(part[:, 0] if model.vector else part for part in parts)
    return tuple(part[0] if single else part for part in parts)


def _covariance(model: Posterior, X: Array) -> Array:
    return model.covariance(X)[..., 0 if model.vector else slice(None)]


def _sample(model: Posterior, X: Array, key: Array, *, count: int) -> Array:
    return model.draws(X, key, count)[..., 0 if model.vector else slice(None)]
