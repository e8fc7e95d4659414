"""The user's simulator, design variables and uncertain inputs."""

from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from jkrig.common.display import Displayed
from jkrig.common.facade import Facade
from jkrig.common.names import unknown
from jkrig.numerics.precision import with_float64
from jkrig.problem.space import InputSpace
from jkrig.sampling.inputs import RandomInputs, mixing_matrix
from jkrig.sampling.marginals import Marginal, Tabulated, checked_marginal
from jkrig.sampling.statistics import Z_95

# From named inputs to named responses, or to those and their derivatives
Simulator = Callable[[dict], Mapping | tuple[Mapping, Mapping] | None]
DistributionOfDesign = Callable[[dict[str, Array]], Distribution]

_EXAMPLES = {
    "design": "{'width': (0.1, 0.5)}",
    "uncertain": "{'load': dist.Normal(10.0, 2.0)}",
    "correlation": "{('load', 'moment'): 0.4}",
}


class Problem(Displayed, Facade[InputSpace]):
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

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"stress": p["load"] / p["area"]},
        ...     design={"area": (1.0, 4.0)},
        ...     uncertain={"load": dist.Normal(10.0, 2.0)},
        ... )
        >>> problem.inputs
        ('area', 'load')

    Source:
        Liu and Der Kiureghian (1986), "Multivariate Distribution Models with Prescribed Marginals
        and Covariances".
    """

    @with_float64
    def __init__(
        self,
        simulator: Simulator | None,
        *,
        design: Mapping[str, tuple[float, float]] | None = None,
        uncertain: Mapping[str, Distribution | DistributionOfDesign] | None = None,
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
        self.inputs = _checked_inputs((*self.design, *self.uncertain), inputs)
        self._inner = self._space()

    def _space(self) -> InputSpace:
        design, uncertain = tuple(self.design), tuple(self.uncertain)
        lower, upper = np.reshape(list(self.design.values()), (-1, 2)).T
        centre = {name: (low + high) / 2 for name, (low, high) in self.design.items()}
        makers = tuple(given if _is_function(given) else None for given in self.uncertain.values())
        marginals = [_marginal(name, given, centre) for name, given in self.uncertain.items()]
        pairs = list(zip(makers, marginals, strict=True))
        fixed = tuple(None if make else marginal for make, marginal in pairs)
        tabulates = any(make and isinstance(marginal, Tabulated) for make, marginal in pairs)
        mixing = mixing_matrix(uncertain, self.correlation)
        random = jax.device_put(RandomInputs(fixed, mixing, makers, design if any(makers) else ()))
        return InputSpace(design, uncertain, self.inputs, lower, upper, random, tabulates)

    def sample(
        self, count: int, *, x: Mapping[str, float] | None = None, seed: int = 0
    ) -> dict[str, np.ndarray]:
        """Draw the uncertain inputs.

        Args:
            count: How many samples.
            x: The design, if the problem has one.
            seed: The same seed gives the same samples.

        Returns:
            An array for each name, the design's included, as a vectorised simulator takes them.
        """
        space = self._inner
        u = np.random.default_rng(seed).standard_normal((count, len(space.uncertain)))
        points = space.points(space.vector(x or {}, "x", bounded=False), u)
        return dict(zip(space.names, points.T, strict=True))

    @with_float64
    def _summary(self) -> dict[str, object]:
        """Each input's range is spelt out, since that shows a slip in units or parameters."""
        ranges = self._inner.quantiles([-Z_95, 0.0, Z_95]).T[len(self.design) :]
        summary: dict[str, object] = dict(self.design)
        for (name, given), (low, median, high) in zip(self.uncertain.items(), ranges, strict=True):
            kind = "at the middle design" if _is_function(given) else type(given).__name__
            summary[name] = f"{kind}: median {median:.4g}, 95 % within {low:.4g} to {high:.4g}"
        return summary


def _marginal(name: str, given: Distribution | DistributionOfDesign, centre: dict) -> Marginal:
    """A function of the design is tried at the `centre`."""
    if not _is_function(given):
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), checked_marginal(name, given))
    try:
        marginal = checked_marginal(name, given(centre))
        jax.eval_shape(given, centre)
    except KeyError as error:
        raise ValueError(unknown("design variable", error.args[0], centre)) from None
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"the function for {name!r} must use jax.numpy throughout") from error
    return marginal


def _is_function(given: object) -> bool:
    # Distributions, their classes and some of SciPy's can be called too.
    is_scipys = type(given).__module__.startswith("scipy")
    return callable(given) and not isinstance(given, Distribution | type) and not is_scipys


def _bounds(name: str, pair: tuple[float, float]) -> tuple[float, float]:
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
