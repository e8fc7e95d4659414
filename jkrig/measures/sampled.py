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
from jkrig.numerics.precision import is_traced, on_host
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats

if TYPE_CHECKING:
    from jkrig.measures.measure import Measure


NODES = slice(3, None)  # These terms hold the quantity at the nodes.


class Sampled(Performance):
    """The terms are the quantity's mean, two for crashes, and its values at the error's nodes.

    No value of the quantity is sure to make the measure worse, since equal ones have no scatter.
    So a crash's penalty is a value of the measure itself, and counts by the share of crashes.
    """

    own: "Measure"
    is_of_averages: ClassVar[bool] = False

    @property
    def _node_weights(self) -> np.ndarray:
        return quadrature(len(self.own.quantity.responses))[1]

    def terms(self, prediction: Prediction) -> Array:
        values, weights = self.own.quantity.at_nodes(prediction)
        mean = jnp.sum(weights * values, axis=0)
        return jnp.column_stack([mean, 0 * mean, 0 * mean, jnp.where(weights > 0, values, mean).T])

    def failed_terms(self, penalty: Floats | float) -> Array:
        crashes = jnp.array([0.0, 1.0, penalty])
        return jnp.append(crashes, jnp.zeros(len(self._node_weights)))

    def with_crashes(self, terms: Array, crash: Array, penalty: Floats) -> Array:
        return terms + crash * self.failed_terms(penalty)

    def reduced(self, terms: Array, weights: Floats) -> Reduction:
        def of_weights(weights: Array) -> Array:
            shares = weights / weights.sum()
            joint, (crashes, cost) = shares[:, None] * self._node_weights, shares @ terms[:, 1:3]
            return (1 - crashes) * self.own.reduce(terms[:, NODES].ravel(), joint.ravel()) + cost

        # The derivative in a sample's weight is that sample's influence function.
        return Reduction(*jax.value_and_grad(of_weights)(jnp.asarray(weights)))


def trial_samples() -> np.ndarray:
    """Give rows of values of many sizes and both signs, among which some meet any threshold."""
    shape = np.sinh(np.linspace(-3, 3.5, 32)) / 10
    return np.vstack([np.outer(10.0 ** np.arange(-12, 13), own) for own in (shape, np.exp(shape))])


@host_jit
def _with_slopes(measure: "Measure", rows: Array) -> tuple[Array, tuple[Array, Array]]:
    weights = jnp.full(rows.shape[1], 1 / rows.shape[1])
    reduce = jax.value_and_grad(lambda row, shares: 1.0 * measure.reduce(row, shares), (0, 1))
    return jax.vmap(reduce, (0, None))(rows, weights)


@on_host
def trial_values(measure: "Measure") -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Give the measure of each row of `trial_samples`, and its slopes in values and weights."""
    return jax.device_get(_with_slopes(measure, trial_samples()))


def _like(values: np.ndarray) -> np.ndarray:
    """Give samples within the range of these values: as they are, at each end, and at both."""
    spread = np.quantile(values, np.linspace(0, 1, 64))
    ends = spread[[0, -1]]
    return np.vstack([spread, np.repeat(ends, 32), *np.outer(ends, np.ones(64))])


def steepness(measure: "Measure", values: np.ndarray) -> float:
    """Give the most that the measure of these values moves if each of them moves by one."""
    return float(np.nansum(np.abs(_with_slopes(measure, _like(values))[1][0][0])))


def extremes(measure: "Measure", values: np.ndarray) -> np.ndarray:
    return np.asarray(_with_slopes(measure, _like(values))[0])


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
    except TypeError as error:
        if not leaves:
            raise
        raise TypeError(
            f"{name}.reduce fails with {error!r:.120}; its fields are JAX arrays there, so declare "
            "a count with equinox.field(static=True)"
        ) from error
    if is_traced(measure):
        return frozen.digest
    if (result := frozen(leaves, np.ones(2), np.full(2, 0.5))) is None or np.ndim(result):
        raise ValueError(f"{name}.reduce must return one number, not {result!r}")
    # This code has no digest yet, so JAX must not take an earlier one's for it.
    _, slopes = trial_values(with_fields(measure, _digest=frozen.digest))
    in_values, in_weights = (np.nan_to_num(own).any() for own in slopes)
    if not in_weights:
        raise ValueError(
            f"{name}.reduce must use the weights, as in weights @ values: the sample holds very "
            "unlikely values too"
        )
    if not in_values:
        raise ValueError(
            f"{name}.reduce has no slope in the values, so neither a search nor the surrogate's "
            "error could follow it; for a share of the values, use jkrig.Probability"
        )
    return frozen.digest
