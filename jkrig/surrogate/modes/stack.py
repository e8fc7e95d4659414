"""The modes' models are stacked, so that one compiled loop evaluates them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.kriging.data import Data
from jkrig.kriging.factors import by_output
from jkrig.kriging.posterior import Kriging
from jkrig.numerics.pytree import Pytree, entry
from jkrig.numerics.types import Floats
from jkrig.sampling.marginals.forms import Marginal

_FARTHEST = 9.0  # Beyond this normal score, a bounded input's values all round to its end.

# Each model input has one, or None if it is not transformed.
Marginals = tuple[Marginal | None, ...]


def normal_scores(marginals: Marginals, X: Floats) -> Array:
    """Replace each marginal's values by their normal scores. Inputs lie on the last axis."""
    columns = [
        X[..., i]
        if m is None
        else jnp.nan_to_num(m.to_normal(X[..., i])).clip(-_FARTHEST, _FARTHEST)  # type: ignore[arg-type]
        for i, m in enumerate(marginals)
    ]
    return jnp.stack(columns, axis=-1)


class Member(NamedTuple):
    model: Kriging  # It has one output.
    rows: Data  # These are the mode's own rows, and those that stand for bounds.
    in_scores: bool  # If so, the model reads normal scores in place of the inputs' values.


class Stack(Pytree):
    models: Kriging  # Its arrays have a leading axis of modes.
    in_scores: Floats
    marginals: Marginals  # They stay the study's, whatever distributions are swapped in later.

    @staticmethod
    def of(members: Sequence[Member], marginals: Marginals, capacity: int) -> "Stack":
        models = [model.factorised(data=rows.padded(capacity)) for model, rows, _ in members]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(models))
        return jax.device_put(Stack(stacked, np.array([m.in_scores for m in members]), marginals))

    def take(self, places: np.ndarray) -> "Stack":
        models, in_scores = jax.device_put(
            entry(jax.device_get((self.models, self.in_scores)), places)
        )
        return replace(self, models=models, in_scores=in_scores)

    def by_column(self, function: Callable[..., PyTree], X: Array, *arrays: Array) -> PyTree:
        """Call `function(model, X, *arrays)` on each mode, with modes on the last axes."""
        scores = normal_scores(self.marginals, X) if any(self.marginals) else X

        def one(own: tuple) -> PyTree:
            model, in_scores, *columns = own
            return function(model, jnp.where(in_scores, scores, X), *columns)

        split = [jnp.moveaxis(array, -1, 0)[..., None] for array in arrays]
        return jax.tree.map(by_output, jax.lax.map(one, (self.models, self.in_scores, *split)))
