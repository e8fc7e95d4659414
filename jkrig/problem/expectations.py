"""Means and deviations of responses."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.posterior import deviation_of
from jkrig.kriging.precision import with_float64
from jkrig.kriging.pytree import static
from jkrig.problem.measures import Measure, checked_number, number
from jkrig.problem.prediction import Channel, Prediction
from jkrig.sampling.densities import normal_points


@dataclass(frozen=True)
class _Negated:
    """Minus a function of the responses, or if there is none, minus the `response`."""

    inner: Callable[[dict[str, Array]], Array] | None
    response: str

    def __call__(self, responses: dict[str, Array]) -> Array:
        return -(self.inner(responses) if self.inner else responses[self.response])


class Expected(Measure):
    """The mean of a response, or of a JAX function of the responses by name.

    To maximise it, minimise `-Expected(...)`.
    """

    _function: Callable[[dict[str, Array]], Array] | None = static()
    _responses: tuple[str, ...] = static()

    def __init__(self, quantity: str | Callable[[dict[str, Array]], Array]) -> None:
        if isinstance(quantity, str):
            self._set(_function=None, _responses=(quantity,))
        else:
            self._set(_function=quantity, _responses=_responses_read_by(quantity))

    def __neg__(self) -> Self:
        if isinstance(self._function, _Negated):
            return self._replace(_function=self._function.inner)
        return self._replace(_function=_Negated(self._function, self._responses[0]))

    def _channels(self) -> tuple[Channel, ...]:
        return tuple(map(Channel, self._responses))

    def _anonymous(self) -> Self:
        return self if self._function else self._replace(_responses=("",))

    def _moments(self, prediction: Prediction) -> tuple[Array, Array]:
        """The quantity's mean and variance over the kriging error."""
        nodes, weights = _quadrature(len(self._responses))
        errors = nodes[:, None] * deviation_of(prediction.variance)
        values = prediction.response(prediction.mean + errors)
        if self._function:
            values = jax.vmap(jax.vmap(self._apply))(values)
        values = values.reshape(len(nodes), -1)
        # Nodes may leave the function's domain, as for the root of a response near zero.
        held = jnp.where(jnp.isfinite(values), weights[:, None], 0.0)
        values = jnp.where(held > 0, values, 0.0)
        held = held / held.sum(axis=0)
        mean = jnp.sum(held * values, axis=0)
        # An observed value must keep its last digit, or one exactly at a limit would break it.
        observed = jnp.all(prediction.variance == 0, axis=1) & jnp.isfinite(mean)
        mean = jnp.where(observed, values[0], mean)
        return mean, jnp.sum(held * (values - mean) ** 2, axis=0)

    def _apply(self, responses: Array) -> Array:
        assert self._function
        return 1.0 * self._function(dict(zip(self._responses, responses, strict=True)))

    def _terms(self, prediction: Prediction) -> Array:
        mean, _ = self._moments(prediction)
        return jnp.column_stack([mean, jnp.ones_like(mean)])

    def _failed_terms(self, penalty: Any) -> Array:
        return jnp.array([penalty, 1.0])

    def _value(self, averages: Any, xp: Any = np) -> Any:
        return averages[0] / averages[1]

    def _slopes(self, averages: np.ndarray) -> np.ndarray:
        return np.array([1, -averages[0] / averages[1]]) / averages[1]

    def _quantity(self) -> str:
        if isinstance(self._function, _Negated):
            return f"-{(-self)._quantity()}"
        return f"f({', '.join(self._responses)})" if self._function else self._responses[0]

    def __repr__(self) -> str:
        return f"E[{self._quantity()}]"


class MeanPlusDeviations(Expected):
    """The mean plus `k` standard deviations of a response, or of a JAX function of responses."""

    k: Any
    _centre: Any  # Squares are taken about it, or a large offset would round the spread away.
    _moving: ClassVar[int] = 2

    def __init__(self, quantity: str | Callable[[dict[str, Array]], Array], *, k: Any) -> None:
        Expected.__init__(self, quantity)
        self._set(k=checked_number("k", k), _centre=None)

    def __neg__(self) -> Self:
        return Expected.__neg__(self)._replace(k=with_float64(operator.neg)(self.k))

    def _near(self, responses: Array) -> Self:
        centre = self._apply(responses) if self._function else responses[0]
        return self._replace(_centre=jnp.where(jnp.isfinite(centre), centre, 0.0))

    def _offset(self, values: Any, xp: Any) -> Any:
        return values if self._centre is None else values - xp.asarray(self._centre)

    def _terms(self, prediction: Prediction) -> Array:
        mean, variance = self._moments(prediction)
        square = variance + self._offset(mean, jnp) ** 2
        return jnp.column_stack([mean, square, jnp.ones_like(mean)])

    def _failed_terms(self, penalty: Any) -> Array:
        return jnp.array([penalty, self._offset(penalty, jnp) ** 2, 1.0])

    def _deviation(self, averages: Any, xp: Any) -> Any:
        mean, square = averages[:2] / averages[2]
        return xp.sqrt(xp.maximum(square - self._offset(mean, xp) ** 2, 1e-16 * square + 1e-300))

    def _value(self, averages: Any, xp: Any = np) -> Any:
        return averages[0] / averages[2] + xp.asarray(self.k) * self._deviation(averages, xp)

    def _slopes(self, averages: np.ndarray) -> np.ndarray:
        moments = averages[:2] / averages[2]
        ratio = float(self.k) / self._deviation(averages, np)
        slopes = np.array([1 - ratio * self._offset(moments[0], np), ratio / 2])
        return np.append(slopes, -slopes @ moments) / averages[2]

    def __repr__(self) -> str:
        return f"(mean + {number(self.k)} sd)[{self._quantity()}]".replace("+ -", "- ", 1)


def _responses_read_by(function: Any) -> tuple[str, ...]:
    if not callable(function):
        raise TypeError(f"give a response's name or a function of the responses, not {function!r}")
    read: dict[str, None] = {}

    class Recorder(dict):
        def __missing__(self, name: str) -> Array:
            read[name] = None
            return self[None]

    try:
        shape = jax.eval_shape(lambda value: jnp.asarray(function(Recorder({None: value}))), 1.0)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "a function of the responses must use jax.numpy (jnp.where for `if`, jnp.maximum for "
            "`max`), or else be computed by the simulator as a response of its own"
        ) from error
    if not read or shape.shape != ():
        raise ValueError(
            "the function must read responses by name, r['stress'], and give one number"
        )
    return tuple(read)


@cache
def _quadrature(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal: Gauss–Hermite, or in many dimensions Sobol'."""
    if dimension <= 3:
        nodes, weights = np.polynomial.hermite_e.hermegauss({1: 15, 2: 7, 3: 5}[dimension])
        grid = np.array(list(product(range(len(nodes)), repeat=dimension)))
        return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)
    half = normal_points(max(64, 4 * dimension), dimension, np.random.default_rng(0))
    # Mirrored and whitened, so that all moments up to the third are exact.
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half))
