"""The modes' models, stacked so that one compiled loop evaluates them all."""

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

_FARTHEST = 9.0  # A normal score beyond which a bounded input's values are all rounded to its end

Marginals = tuple[Marginal | None, ...]  # By model input; None where it is taken as it is


def normal_scores(marginals: Marginals, X: Floats) -> Array:
    """Inputs on the last axis, with each marginal's values replaced by their normal scores."""
    columns = [
        X[..., i]
        if m is None
        else jnp.nan_to_num(m.to_normal(X[..., i])).clip(-_FARTHEST, _FARTHEST)  # type: ignore[arg-type]
        for i, m in enumerate(marginals)
    ]
    return jnp.stack(columns, axis=-1)


class Member(NamedTuple):
    model: Kriging  # Of one output
    rows: Data  # Its own, and those that stand for bounds
    in_scores: bool  # Whether it reads normal scores in place of the inputs' values


class Stack(Pytree):
    models: Kriging  # With a leading axis
    in_scores: Floats
    marginals: Marginals  # Those of the study, whatever distributions are swapped in later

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
        """`function(model, X, *arrays)`, whose arrays and results have modes on their last axis."""
        scores = normal_scores(self.marginals, X) if any(self.marginals) else X

        def one(own: tuple) -> PyTree:
            model, in_scores, *columns = own
            return function(model, jnp.where(in_scores, scores, X), *columns)

        split = [jnp.moveaxis(array, -1, 0)[..., None] for array in arrays]
        return jax.tree.map(by_output, jax.lax.map(one, (self.models, self.in_scores, *split)))
