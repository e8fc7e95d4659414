"""This module checks a user's queries, and answers them a tile at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.kriging.categories import encoded
from jkrig.kriging.columns import by_name
from jkrig.kriging.posterior import Posterior
from jkrig.kriging.reading import require_finite
from jkrig.numerics.precision import (
    call_in_float64,
    to_caller_precision,
    without_shortcuts,
)
from jkrig.numerics.tiles import in_fixed_blocks, pad_rows, tile_size, tiled
from jkrig.numerics.types import Floats, Tabular


def answers_at(
    model: Posterior, X: Tabular, answer: str, given: PyTree, width: int = 0
) -> tuple[Array, ...]:
    """Give one of the `_ANSWERS`. A query costs as much as the rows and a further `width`."""
    queries, single = checked_queries(model, X)
    options: dict = {"answer": answer, "single": single, "width": width}

    def evaluated(queries: Floats) -> tuple[Array, ...]:
        with without_shortcuts():
            results = call_in_float64(_predict, model, queries, given, **options)
        return to_caller_precision(results, X)

    if isinstance(queries, jax.Array) and jax.export.is_symbolic_dim(queries.shape[0]):
        return in_fixed_blocks(evaluated, queries)
    if isinstance(queries, jax.Array) or single or not len(queries):
        return evaluated(queries)
    # Host arrays are padded to a few sizes, so that each new count need not compile.
    count = len(queries)
    step = max(16, 2 ** (count.bit_length() - (1 if count < 4096 else 6)))
    return tuple(part[:count] for part in evaluated(pad_rows(queries, step)))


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


_ANSWERS: dict[str, Callable[[Posterior, Array, PyTree], tuple[Array, ...]]] = {
    "mean": lambda model, X, _: model.moments(X)[:1],
    "moments": lambda model, X, _: model.moments(X),
    "path": lambda model, X, drawn: (model.along(drawn, X),),
    "noise": lambda model, X, _: (model.noise_at(X),),
    "interval": lambda model, X, score: model.interval(X, score, False),
    "measured": lambda model, X, score: model.interval(X, score, True),
}


def _predict(
    model: Posterior, X: Array, given: PyTree, *, answer: str, single: bool, width: int
) -> tuple[Array, ...]:
    tile = tile_size(model.shape[0] + width)
    parts = tiled(lambda own: _ANSWERS[answer](model, own, given), X, tile)
    parts = tuple(part[:, 0] if model.vector else part for part in parts)
    return tuple(part[0] if single else part for part in parts)


def covariance_between(model: Posterior, A: Array, B: Array | None = None) -> Array:
    if B is None:
        return model.covariance(A)[..., 0 if model.vector else slice(None)]
    if len(A) < len(B):
        return covariance_between(model, B, A).swapaxes(0, 1)

    def block(rows: Array) -> Array:
        return covariance_between(model, jnp.vstack([rows, B]))[: len(rows), len(rows) :]

    # In square blocks, the pairs that nobody asked for cost at most three times those asked for.
    return tiled(block, A, max(len(B), 256))
