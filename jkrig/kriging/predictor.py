"""What every surrogate offers: checked queries in, mean and variance out, at any precision."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jkrig.kriging.columns import Labels, by_name
from jkrig.kriging.data import require_finite
from jkrig.kriging.display import Displayed
from jkrig.kriging.precision import call_wide, hand_back
from jkrig.kriging.pytree import Pytree
from jkrig.kriging.tiles import tile_size, tiled


class Predictor(Displayed, Pytree):
    @property
    def _shape(self) -> tuple[int, int]:
        """Padded rows and inputs."""
        raise NotImplementedError

    @property
    def _layout(self) -> tuple[bool, Labels]:
        """Whether the output is a vector, and the columns' names."""
        raise NotImplementedError

    def _moments(self, X: Array) -> tuple[Array, Array]:
        """(queries, outputs) means and variances of one tile. XLA drops what is not used."""
        raise NotImplementedError

    def _covariance(self, X: Array) -> Array:
        """(queries, queries, outputs)."""
        raise NotImplementedError

    def _draws(self, X: Array, key: Array, count: int) -> Array:
        """(count, queries, outputs)."""
        raise NotImplementedError

    def predict(self, X: Any) -> tuple[Array, Array]:
        """The mean and the variance of the noise-free response.

        `X` (q, d) gives (q,) or (q, m) arrays, as the training outputs were. One point (d,) drops
        the q axis. With one input, a vector longer than one is q points. If the model's inputs
        have names, a dict, a data frame or one of its rows is matched by name.
        """
        return self._evaluate(X, variance=True)

    def mean(self, X: Any) -> Array:
        """The mean of `predict`, without paying for the variance."""
        return self._evaluate(X, variance=False)[0]

    def covariance(self, X: Any) -> Array:
        """The posterior covariance at `X`: (q, q), or (q, q, m) for several outputs."""
        return hand_back(call_wide(_covariance, self, self._queries(X)[0]), X)

    def sample(self, X: Any, count: int = 1, *, seed: int | Array = 0) -> Array:
        """Joint posterior draws at `X`: (count, q) or (count, q, m). `seed` may be a JAX key."""
        key = jax.random.key(int(seed)) if isinstance(seed, int | np.integer) else seed
        return hand_back(call_wide(_sample, self, self._queries(X)[0], key, count=count), X)

    def _evaluate(self, X: Any, *, variance: bool) -> Any:
        queries, single = self._queries(X)
        if isinstance(queries, jax.Array) or single or not len(queries):
            results = call_wide(_predict, self, queries, variance=variance, single=single)
            return hand_back(results, X)
        # Host arrays are padded to a few sizes, so that each new count need not compile.
        count = len(queries)
        step = max(16, 2 ** (count.bit_length() - (1 if count < 4096 else 6)))
        queries = np.pad(queries, ((0, -count % step), (0, 0)), mode="edge")
        results = hand_back(call_wide(_predict, self, queries, variance=variance, single=False), X)
        return tuple(part[:count] for part in results)

    def _queries(self, X: Any) -> tuple[Any, bool]:
        """A checked (q, d) array, and whether it was one point."""
        if any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(self)):
            raise TypeError(
                "this model's arrays were cut to float32; keep them as the float64 JAX arrays "
                "they were, or call jax.config.update('jax_enable_x64', True)"
            )
        inputs = self._shape[1]
        X = by_name("the query", X, self._layout[1].inputs)
        single = X.shape == (inputs,) or (X.ndim == 0 and inputs == 1)
        if single or (X.ndim == 1 and inputs == 1):
            X = X.reshape(X.size // inputs, inputs)
        if X.ndim != 2 or X.shape[1] != inputs:
            raise ValueError(
                f"the query has shape {X.shape}, but the model needs (q, {inputs}) or ({inputs},)"
            )
        require_finite("the query", X)
        return X, single


def _predict(model: Predictor, X: Array, *, variance: bool, single: bool) -> tuple[Array, ...]:
    parts = tiled(lambda tile: model._moments(tile)[: 1 + variance], X, tile_size(model._shape[0]))
    parts = tuple(part[:, 0] if model._layout[0] else part for part in parts)
    return tuple(part[0] if single else part for part in parts)


def _covariance(model: Predictor, X: Array) -> Array:
    return model._covariance(X)[..., 0 if model._layout[0] else slice(None)]


def _sample(model: Predictor, X: Array, key: Array, *, count: int) -> Array:
    return model._draws(X, key, count)[..., 0 if model._layout[0] else slice(None)]
