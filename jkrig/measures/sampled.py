"""A user's measure reduces a weighted sample that spans the inputs and the kriging error."""

from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.measures.performance import Performance, Reduction
from jkrig.measures.prediction import Prediction
from jkrig.measures.quantity import quadrature
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.frozen import Frozen
from jkrig.numerics.precision import is_traced, with_float64
from jkrig.numerics.types import Floats

if TYPE_CHECKING:
    from jkrig.measures.measure import Measure


class Sampled(Performance):
    """The terms are the quantity's mean over the kriging error, and its values at the nodes."""

    own: "Measure"
    is_of_averages: ClassVar[bool] = False

    @property
    def _node_weights(self) -> np.ndarray:
        return quadrature(len(self.own.quantity.responses))[1]

    def terms(self, prediction: Prediction) -> Array:
        values, weights = self.own.quantity.at_nodes(prediction)
        mean = jnp.sum(weights * values, axis=0)
        return jnp.column_stack([mean, jnp.where(weights > 0, values, mean).T])

    def failed_terms(self, penalty: Floats | float) -> Array:
        return jnp.full(1 + len(self._node_weights), penalty)

    def reduced(self, terms: Array, weights: Floats) -> Reduction:
        def of_weights(weights: Array) -> Array:
            joint = (weights / weights.sum())[:, None] * self._node_weights
            return jnp.asarray(self.own.reduce(terms[:, 1:].ravel(), joint.ravel()), float)

        # The derivative in a sample's weight is that sample's influence function.
        return Reduction(*jax.value_and_grad(of_weights)(jnp.asarray(weights)))


def trial_samples() -> np.ndarray:
    """Give rows of values of many sizes and both signs, among which some meet any threshold."""
    shape = np.sinh(np.linspace(-3, 3.5, 32)) / 10
    return np.vstack([np.outer(10.0 ** np.arange(-12, 13), own) for own in (shape, np.exp(shape))])


@with_float64
def trial_values(measure: "Measure") -> tuple[np.ndarray, np.ndarray]:
    """Give the measure of each row of `trial_samples`, and its slopes in the values."""
    rows = trial_samples()
    weights = np.full(rows.shape[1], 1 / rows.shape[1])
    reduce = jax.value_and_grad(lambda row: 1.0 * measure.reduce(row, jnp.asarray(weights)))
    return jax.device_get(jax.jit(jax.vmap(reduce))(rows))


@host_jit
def _steepness(measure: "Measure", values: Array) -> Array:
    weights = jnp.full(len(values), 1 / len(values))
    return jnp.nansum(jnp.abs(jax.grad(lambda own: 1.0 * measure.reduce(own, weights))(values)))


def steepness(measure: "Measure", values: np.ndarray) -> float:
    """Give the most that the measure of these values moves if each of them moves by one."""
    return float(_steepness(measure, np.quantile(values, np.linspace(0, 1, 64))))


def digest_of(measure: "Measure", least_tail: float) -> str:
    """Check a user's measure before any simulation is paid for, and give a digest of its code."""
    name, tail = type(measure).__name__, measure.tail
    if tail is not None and not (isinstance(tail, float) and least_tail <= tail <= 1 - least_tail):
        raise ValueError(f"{name}.tail must lie between 0 and 1, such as 0.99; not {tail!r}")
    for leaf in jax.tree.leaves(measure):
        if not is_traced(leaf) and np.asarray(leaf).dtype.kind not in "biuf":
            raise TypeError(
                f"a field of {name} holds {leaf!r}, but fields hold numbers; declare any other "
                "with equinox.field(static=True)"
            )
    leaves, structure = jax.tree.flatten(measure)

    def reduce(leaves: list, values: Array, weights: Array) -> Array:
        return jax.tree.unflatten(structure, leaves).reduce(values, weights)

    try:
        frozen = Frozen(reduce, leaves, np.zeros(2), np.zeros(2))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name}.reduce must use jax.numpy, with jnp.where in place of `if` and of masks"
        ) from error
    if is_traced(measure):
        return frozen.digest
    if (result := frozen(leaves, np.ones(2), np.full(2, 0.5))) is None or np.ndim(result):
        raise ValueError(f"{name}.reduce must return one number, not {result!r}")
    if not np.nan_to_num(trial_values(measure)[1]).any():
        raise ValueError(
            f"{name}.reduce has no slope in the values, so neither a search nor the surrogate's "
            "error could follow it; for a share of the values, use jkrig.Probability"
        )
    return frozen.digest
