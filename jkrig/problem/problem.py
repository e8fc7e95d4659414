"""The user's simulator, design variables and uncertain inputs."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from jkrig.kriging.display import Displayed
from jkrig.kriging.precision import call_wide, with_float64
from jkrig.problem.names import unknown
from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.inputs import RandomInputs, mixing_matrix
from jkrig.sampling.marginals import Marginal, Table, checked_marginal

_EXAMPLES = {
    "design": "{'width': (0.1, 0.5)}",
    "uncertain": "{'load': dist.Normal(10.0, 2.0)}",
    "correlation": "{('load', 'moment'): 0.4}",
}


class Problem(Displayed):
    """A simulator with its design variables and uncertain inputs.

    Args:
        simulator: A function from a dict of named inputs to a dict of named responses, or a
            `Command`. None for a `Study` whose simulations are run by hand.
        design: Bounds of each design variable.
        uncertain: A continuous numpyro distribution for each random input, or a JAX function of
            the design that returns one.
        correlation: For pairs of random inputs, that of their underlying normals.
        inputs: The names that the simulator depends on, if not all. The surrogate uses only these.
        vectorized: The simulator takes and returns arrays, one entry for each simulation.
        gradients: The simulator returns `(responses, derivatives)`, where
            `derivatives[response][input]` may leave out the unknown ones.
    """

    @with_float64
    def __init__(
        self,
        simulator: Callable[[dict[str, Any]], Any] | None,
        *,
        design: Mapping[str, tuple[float, float]] | None = None,
        uncertain: Mapping[str, Any] | None = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        inputs: Sequence[str] | None = None,
        vectorized: bool = False,
        gradients: bool = False,
    ) -> None:
        if simulator is not None and not callable(simulator):
            raise TypeError(f"the simulator must be callable, not {type(simulator).__name__}")
        given = {"design": design, "uncertain": uncertain, "correlation": correlation}
        for role, example in _EXAMPLES.items():
            if not isinstance(given[role], Mapping | None):
                raise TypeError(f"{role} must be a dict, such as {example}")
        self.simulator = simulator
        self.vectorized = vectorized
        self.gradients = gradients
        self.design = {name: _bounds(name, pair) for name, pair in (design or {}).items()}
        self.uncertain = dict(uncertain or {})
        self.correlation = dict(correlation or {})
        self._names = (*self.design, *self.uncertain)
        self.inputs = _checked_inputs(self._names, inputs)
        self._columns = np.array([self._names.index(name) for name in self.inputs])
        self._lower, self._upper = np.reshape(list(self.design.values()), (-1, 2)).T
        self._tabulates = False  # Whether each design needs a table of some distribution
        self._random = self._random_inputs()

    def _random_inputs(self) -> RandomInputs:
        makers = tuple(given if _is_function(given) else None for given in self.uncertain.values())
        marginals = tuple(map(self._marginal, self.uncertain, makers))
        mixing = mixing_matrix(list(self.uncertain), self.correlation)
        names = tuple(self.design) if any(makers) else ()
        return jax.device_put(RandomInputs(marginals, mixing, makers, names))

    def _marginal(self, name: str, make: Any) -> Marginal | None:
        """None where it depends on the design; that function is tried at the centre."""
        if make is None:
            marginal = checked_marginal(name, self.uncertain[name])
            return jax.tree.map(lambda leaf: np.asarray(leaf, float), marginal)
        try:
            marginal = checked_marginal(name, make(self._named(self._centre)))
            self._tabulates |= isinstance(marginal, Table)
            jax.eval_shape(make, self._named(self._centre))
        except KeyError as error:
            raise ValueError(unknown("design variable", error.args[0], self.design)) from None
        except jax.errors.JAXTypeError as error:
            raise TypeError(f"the function for {name!r} must use jax.numpy throughout") from error
        return None

    @property
    def _centre(self) -> np.ndarray:
        return (self._lower + self._upper) / 2

    def _named(self, x: Any) -> dict[str, float]:
        return {name: float(value) for name, value in zip(self.design, x, strict=True)}

    def _vector(self, x: Mapping[str, Any], role: str, *, bounded: bool = True) -> np.ndarray:
        """A design given by name, checked."""
        require_names(x, self.design, role)
        vector = np.array([float(x[name]) for name in self.design])
        for name, value, (low, high) in zip(self.design, vector, self.design.values(), strict=True):
            if not np.isfinite(value) or (bounded and not low <= value <= high):
                raise ValueError(
                    f"{role}[{name!r}] = {value} is outside its bounds ({low}, {high})"
                )
        return vector

    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        return np.clip(self._lower + unit * (self._upper - self._lower), self._lower, self._upper)

    def _to_unit(self, x: np.ndarray) -> np.ndarray:
        return (x - self._lower) / (self._upper - self._lower)

    def _points(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Rows of all named values, from one design or one for each row, and standard normals."""
        x = np.broadcast_to(x, (len(u), len(self.design)))
        if not len(u) or not self.uncertain:
            return np.hstack([x, u])
        return np.hstack([x, self._convert(RandomInputs.from_normal, x, u)])

    def _convert(self, method: Callable[..., Any], x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A method of the random inputs, on each row at its own design."""
        if not self._tabulates:
            return in_chunks(partial(call_wide, _by_row, self._random, method=method), x, rows)
        # Tables are dear, so the rows of one design share them.
        designs, places = np.unique(np.nan_to_num(x), axis=0, return_inverse=True)
        converted = np.empty(rows.shape)
        for place, design in enumerate(designs):
            own = places.ravel() == place
            converted[own] = in_chunks(partial(call_wide, method, self._random, design), rows[own])
        return converted

    def _at_scores(self, scores: np.ndarray) -> np.ndarray:
        """`_points` at the middle design, where each input has its own normal score."""
        mixing = np.asarray(self._random.mixing)
        u = np.linalg.solve(mixing, scores.T).T if scores.size else scores
        return self._points(self._centre, u)

    def _normals(self, points: np.ndarray) -> np.ndarray:
        """The standard normals behind rows of `_points`."""
        x, values = np.split(points, [len(self.design)], axis=1)
        if not values.size:
            return values
        return np.nan_to_num(self._convert(RandomInputs.to_normal, x, values))

    def sample(self, count: int, *, x: Mapping[str, float] | None = None, seed: int = 0) -> dict:
        """`count` random inputs at the design `x`, as arrays by name, with the design's values."""
        u = np.random.default_rng(seed).standard_normal((count, len(self.uncertain)))
        points = self._points(self._vector(x or {}, "x", bounded=False), u)
        return dict(zip(self._names, points.T, strict=True))

    @with_float64
    def _summary(self) -> dict[str, Any]:
        """Each input's range is spelt out, since that shows a slip in units or parameters."""
        scores = np.array([-1.96, 0.0, 1.96])[:, None] * np.ones(len(self.uncertain))
        ranges = self._at_scores(scores).T[len(self.design) :]
        summary: dict[str, Any] = dict(self.design)
        for (name, given), (low, median, high) in zip(self.uncertain.items(), ranges, strict=True):
            kind = (
                type(given).__name__ if isinstance(given, Distribution) else "at the middle design"
            )
            summary[name] = f"{kind}: median {median:.4g}, 95 % within {low:.4g} to {high:.4g}"
        return summary


def _is_function(given: Any) -> bool:
    # Distributions, their classes and some of SciPy's can be called too.
    is_scipys = type(given).__module__.startswith("scipy")
    return callable(given) and not isinstance(given, Distribution | type) and not is_scipys


def require_names(x: Any, names: Any, role: str) -> None:
    if not isinstance(x, Mapping):
        raise TypeError(f"{role} must be a dict with the keys {list(names)}")
    for name in x.keys() - set(names):
        raise ValueError(f"{role} has an {unknown('design variable', name, names)}")
    if missing := [name for name in names if name not in x]:
        raise ValueError(f"{role} lacks the design variables {missing}")


def _by_row(
    random: RandomInputs, x: jax.Array, rows: jax.Array, *, method: Callable[..., Any]
) -> jax.Array:
    if not random.follow_design:
        return method(random, x[0], rows)
    return jax.vmap(lambda x, row: method(random, x, row[None])[0])(x, rows)


def _bounds(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = map(float, pair)
    except (TypeError, ValueError):
        raise ValueError(
            f"design variable {name!r} needs (lower, upper), not {pair!r}; a constant "
            "belongs in the simulator"
        ) from None
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"design variable {name!r} needs finite bounds, lower < upper; got {pair}")
    return low, high


def _checked_inputs(names: tuple[str, ...], inputs: Sequence[str] | None) -> tuple[str, ...]:
    if not names:
        raise ValueError("a problem needs design variables, uncertain inputs or both")
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"names must be strings, not {name!r}")
        if names.count(name) > 1:
            raise ValueError(f"{name!r} is both a design variable and an uncertain input")
    if inputs is None:
        return names
    if isinstance(inputs, str) or not len(inputs):
        raise ValueError(f"inputs must be a list of names from {list(names)}")
    for name in set(inputs) - set(names):
        raise ValueError(f"inputs has an {unknown('name', name, names)}")
    return tuple(name for name in names if name in inputs)
