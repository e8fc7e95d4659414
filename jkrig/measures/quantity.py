"""A measure is taken of a quantity: one response, or a function of responses and inputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.common.entries import arrays_among, entries_of, grouped
from jkrig.measures.prediction import Prediction
from jkrig.numerics.frozen import Frozen
from jkrig.sampling.densities import normal_points
from jkrig.sampling.joint.expansions import Expansion

OfResponses = Callable[[dict[str, Array]], Array | float]

# These are the Gauss–Hermite nodes for each of up to three responses, 125 in all at most.
_NODES = {1: 15, 2: 7, 3: 5}


class Input(NamedTuple):
    """An `Input` is a design variable or an uncertain input that a function may read."""

    name: str
    place: int  # It has this column in a point.
    typical: float  # This stands in where an old run lacks an input that the simulator ignores.
    is_label: bool = False


@dataclass(frozen=True)
class _OfEntries:
    """An `_OfEntries` lets a function read whole arrays of inputs, which come entry by entry."""

    function: OfResponses
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    expansions: tuple[Expansion, ...]  # A field comes as its modes.

    def __call__(self, values: dict[str, Array]) -> Array | float:
        shapes, fields = dict(self.shapes), {own.name: own for own in self.expansions}

        class Whole(dict):
            def __missing__(self, name: str) -> Array:
                if name in fields:
                    return fields[name].array(values)
                if name not in shapes:
                    return values[name]
                return grouped({own: values[own] for own in entries_of(name, shapes[name])})[name]

        return self.function(Whole())


@dataclass(frozen=True)
class ResponseFunction:
    """The quantity is `sign` times a function or, if there is none, times the one response."""

    function: OfResponses | None
    responses: tuple[str, ...]
    sign: float = 1.0
    frozen: Frozen | None = None  # This is the function, if it takes numbers.
    reads: tuple[str, ...] = ()  # The function reads these names, in this order.
    inputs: tuple[Input, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.reads or self.responses

    @property
    def needs_arrays(self) -> bool:
        """Tell whether the function fails on numbers. `reads` may then lack its later names."""
        return self.function is not None and self.frozen is None

    @property
    def is_response(self) -> bool:
        return self.function is None and self.sign > 0

    def of_names(self, values: Array) -> Array:
        """Give the quantity for one value of each of its `names`."""
        named = dict(zip(self.names, values, strict=True))
        return self.sign * jnp.asarray(self.frozen(named) if self.frozen else values[0])

    def __call__(self, responses: Array, point: Array | None = None) -> Array:
        named = dict(zip(self.responses, responses, strict=True))
        for name, place, typical, _ in self.inputs:
            value = jnp.asarray(np.nan if point is None else point[place])
            named[name] = jnp.where(jnp.isnan(value), typical, value)
        return self.of_names([named[name] for name in self.names])  # type: ignore[arg-type]

    def __neg__(self) -> Self:
        return replace(self, sign=-self.sign)

    def anonymous(self) -> Self:
        """Drop a name that nothing reads, so that like measures share compiled code."""
        return replace(self, responses=("",)) if self.function is None else self

    def bound(
        self, inputs: Mapping[str, Input], spare: str | None, expansions: tuple[Expansion, ...]
    ) -> "ResponseFunction":
        """Tell the problem's `inputs` from responses, and take today's values of constants.

        A function of inputs alone gets the `spare` response, so that it has a surrogate to follow.
        """
        if self.function is None:
            return self
        function, arrays = self.function, tuple(arrays_among(inputs).items())
        if arrays and not isinstance(function, _OfEntries):
            function = _OfEntries(function, arrays, expansions)
        now = replace(quantity_of(function), sign=self.sign)
        read = tuple(inputs[name] for name in now.reads if name in inputs)
        for label in (own.name for own in read if own.is_label):
            raise ValueError(
                f"{self} reads {label!r}, which is a label; a measure's function reads numbers. "
                "Add a known function of the design to the measure, or let the simulator return it"
            )
        responses = tuple(name for name in now.reads if name not in inputs)
        return replace(now, responses=responses or (spare,) * bool(spare), inputs=read)  # type: ignore[arg-type]

    def at_nodes(self, prediction: Prediction) -> tuple[Array, Array]:
        """Give the quantity at the nodes of the prediction's error, and the nodes' weights.

        Both have the shape (nodes, samples).
        """
        nodes, weights = quadrature(len(self.responses))
        points = prediction.points if self.inputs else None
        values = jax.vmap(jax.vmap(self), (0, None))(prediction.drawn(nodes[:, None]), points)
        # Nodes may leave the function's domain, as for the root of a response near zero.
        held = jnp.where(jnp.isfinite(values), weights[:, None], 0.0)
        return jnp.where(held > 0, values, 0.0), held / held.sum(axis=0)

    def moments(self, prediction: Prediction) -> tuple[Array, Array]:
        """Give the quantity's mean and variance over the prediction's error."""
        values, weights = self.at_nodes(prediction)
        mean = jnp.sum(weights * values, axis=0)
        # An observed value must keep its last digit, or one exactly at a limit would break it.
        observed = jnp.all(prediction.variance == 0, axis=1) & jnp.isfinite(mean)
        mean = jnp.where(observed, values[0], mean)
        return mean, jnp.sum(weights * (values - mean) ** 2, axis=0)

    def __repr__(self) -> str:
        fields = getattr(self.function, "expansions", ())
        owners = {mode: own.name for own in fields for mode in own.modes}
        names = ", ".join(dict.fromkeys(owners.get(n, getattr(n, "array", n)) for n in self.names))
        return "-" * (self.sign < 0) + (names if self.function is None else f"f({names})")


Stated = str | OfResponses | ResponseFunction


def quantity_of(given: Stated) -> ResponseFunction:
    """Read a response's name, or trace a function to find the names that it reads."""
    if isinstance(given, ResponseFunction):
        return given
    if isinstance(given, str):
        return ResponseFunction(None, (given,))
    if not callable(given):
        raise TypeError(f"give a response's name or a function of the responses, not {given!r}")
    read: dict[str, None] = {}

    class Recorder(dict):
        def __missing__(self, name: str) -> Array:
            read[name] = None
            return self[None]

    try:
        result = jax.eval_shape(lambda value: jnp.asarray(given(Recorder({None: value}))), 1.0)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "a function of the responses must use jax.numpy (jnp.where for `if`, jnp.maximum for "
            "`max`), or else be computed by the simulator as a response of its own"
        ) from error
    except (IndexError, TypeError, ValueError):
        if not read:
            raise
        return ResponseFunction(given, tuple(read), reads=tuple(read))
    if not read or result.shape != ():
        raise ValueError(
            "the function must read responses by name, r['stress'], and give one number"
        )
    frozen = Frozen(given, dict.fromkeys(read, 0))
    return ResponseFunction(given, tuple(read), frozen=frozen, reads=tuple(read))


@cache
def quadrature(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Give nodes and weights for a standard normal: Gauss–Hermite, or in many dimensions Sobol'."""
    if dimension in _NODES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES[dimension])
        grid = np.array(list(product(range(len(nodes)), repeat=dimension)))
        return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)
    half = normal_points(max(64, 4 * dimension), dimension, np.random.default_rng(0))
    # The points are mirrored and whitened, so that all moments up to the third are exact.
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half))
