"""A study's measures become pure functions here, for use inside other JAX programs."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jkrig.common.facade import Facade
from jkrig.common.names import unknown
from jkrig.estimation.integrand import Combination, Integrand
from jkrig.measures.measure import Binding, Measure, bound, outputs_of
from jkrig.measures.prediction import Output
from jkrig.measures.readings import Reading, in_readings
from jkrig.measures.sums import Sum, is_composite
from jkrig.numerics.precision import (
    as_array,
    call_in_float64,
    is_traced,
    to_caller_precision,
    with_float64,
)
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.tiles import tile_size, tiled
from jkrig.numerics.types import Floats
from jkrig.problem.axes import Labelled
from jkrig.problem.space import require_names
from jkrig.sampling.densities import Samples
from jkrig.sampling.marginals.of_scipy import is_scipys
from jkrig.sampling.marginals.reading import Distribution, marginal_of

# A call may swap in another measure, and other distributions by name.
Changes = tuple[Measure | None, dict[str, Distribution]]


def _traceable(given: Distribution) -> Distribution:
    """Convert a distribution so that JAX can trace it.

    SciPy's distributions are no pytrees, and a discrete one needs its parameters' values.
    """
    if is_scipys(given) or getattr(given, "is_discrete", False):
        given = with_float64(marginal_of)(given)
    return jax.tree.map(lambda leaf: as_array(leaf) * 1.0, given)


class PureEstimator(Pytree):
    """A `PureEstimator` is a sample average that JAX can trace, in the design and in `Changes`."""

    integrand: Integrand
    samples: Samples
    design: tuple[str, ...] = eqx.field(static=True)
    uncertain: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[Output, ...] = eqx.field(static=True)
    labelled: tuple[tuple[str, Labelled], ...] = eqx.field(static=True)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    readings: tuple[Reading, ...] = eqx.field(static=True)
    binding: Binding = eqx.field(static=True)
    # A sum's known costs are these functions of the design, times their prices.
    costs: tuple[Callable, ...] = eqx.field(static=True, default=())
    prices: tuple[Floats, ...] = ()

    def checked(self, measure: object, uncertain: Mapping[str, Distribution] | None) -> Changes:
        if not isinstance(measure, Measure | None):
            raise TypeError(f"measure must be one such as jkrig.Probability(...), not {measure!r}")
        if measure is not None:
            measure = in_readings(bound(measure, self.binding), dict(self.shapes), self.readings)
        if measure is not None and outputs_of(measure) != self.outputs:
            raise ValueError(f"{measure} must use the same responses as the study's own measure")
        if measure is not None and is_composite(measure) != isinstance(self.integrand, Combination):
            raise ValueError(f"{measure} must have the same parts as the study's own measure")
        for name in set(uncertain or ()) - set(self.uncertain):
            raise ValueError(unknown("uncertain input", name, self.uncertain))
        return measure, {name: _traceable(given) for name, given in (uncertain or {}).items()}

    def value(self, x: Floats | list[Floats], changes: Changes) -> Floats:
        measure, uncertain = changes
        integrand = self.integrand if measure is None else self.integrand.measuring(measure)
        random = integrand.surrogate.random.swapped(
            [uncertain.get(name) for name in self.uncertain]
        )
        integrand = replace(
            integrand, surrogate=(surrogate := replace(integrand.surrogate, random=random))
        )
        design = jnp.asarray(x, dtype=float)

        def terms_at(u: jax.Array) -> jax.Array:
            return integrand.terms(integrand.at(design, u))

        terms = tiled(terms_at, self.samples.u, tile_size(surrogate.model.shape[0]))
        known, named = (
            measure if isinstance(measure, Sum) else self,
            dict(zip(self.design, design, strict=True)),
        )
        cost = sum(price * own(named) for price, own in zip(known.prices, known.costs, strict=True))
        return integrand.performance.measure(terms, self.samples.weights) + cost


class DesignFunction(Pytree, Facade[PureEstimator]):
    """H(x) on the surrogate with fixed samples: a pytree that every JAX transformation accepts.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> H = jkrig.minimize(problem, "loss").function()
        >>> round(float(jax.grad(H)({"a": 1.5})["a"]), 1)
        1.0

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty", Eqs. 7 and 8.
    """

    _inner: PureEstimator

    def __call__(
        self,
        x: Mapping[str, ArrayLike] | ArrayLike = (),
        *,
        measure: Measure | None = None,
        uncertain: Mapping[str, Distribution] | None = None,
    ) -> Floats:
        """Evaluate the measure. Stay near the study's own inputs, where the surrogate was trained.

        Args:
            x: The design, as a dict or a vector. In a vector, or when traced, a label is its place
                in the `Choice`.
            measure: One of the same responses to take its place, as with other thresholds.
            uncertain: Other distributions, by name.

        Returns:
            One number, differentiable in the design, the thresholds and the distributions.
        """
        names = self._inner.design
        design: Floats | list[Floats]
        if isinstance(x, Mapping):
            require_names(x, names, "x")
            numbers = dict(x)
            for name, axis in self._inner.labelled:
                try:
                    numbers[name] = x[name] if is_traced(x[name]) else axis.number(x[name])
                except ValueError as error:
                    raise ValueError(f"x[{name!r}] {error}") from None
            design = [as_array(numbers[name]) for name in names]
            if any(map(np.ndim, design)):
                raise ValueError("x must hold one number for each name; for many, use jax.vmap")
        elif np.shape(design := as_array(x)) != (len(names),):
            raise ValueError(f"x has shape {np.shape(design)}, but the design is {list(names)}")
        changes = self._inner.checked(measure, uncertain)
        value = call_in_float64(PureEstimator.value, self._inner, design, changes)
        return to_caller_precision(value, design, changes)

    def __repr__(self) -> str:
        own = self._inner
        return f"DesignFunction({', '.join(own.design)}; {len(own.samples.u)} samples)"
