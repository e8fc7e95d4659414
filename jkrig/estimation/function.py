"""Measures on a surrogate become pure functions here, for use inside other JAX programs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jkrig.common.entries import arrays_among, entries_of, flattened, grouped
from jkrig.common.facade import Facade
from jkrig.common.names import require_flag, unknown
from jkrig.estimation.integrand import Combination, Integrand
from jkrig.estimation.pure_error import standard_error
from jkrig.kriging.columns import Categories, Names
from jkrig.kriging.factors import deviation_of
from jkrig.kriging.posterior import Posterior
from jkrig.kriging.predictor import Predictor, posterior_of
from jkrig.measures.failure import Failure
from jkrig.measures.measure import Binding, Measure, bound, outputs_of
from jkrig.measures.prediction import Output
from jkrig.measures.readings import Reading, in_readings
from jkrig.measures.sums import Sum, is_composite
from jkrig.numerics.precision import (
    above_underflow,
    as_array,
    call_in_float64,
    is_traced,
    to_caller_precision,
    with_float64,
    without_shortcuts,
)
from jkrig.numerics.pytree import Pytree, with_fields
from jkrig.numerics.sealed import Sealed
from jkrig.numerics.tiles import tile_size, tiled
from jkrig.numerics.types import Floats
from jkrig.problem.axes import Labelled
from jkrig.problem.space import require_names
from jkrig.sampling.densities import Samples, normal_points
from jkrig.sampling.joint.arrays import is_batch, member, shape_of_law
from jkrig.sampling.marginals.of_scipy import is_scipys
from jkrig.sampling.marginals.reading import Distribution, marginal_of

# A step has no derivative, so it is smoothed by this share of the margin's deviation in the tail.
# At a probability of 1e-3 that adds about 1 %.
BANDWIDTH = 0.05
_FOR_BLUR = 128  # So many samples give that deviation well enough.
# A call may swap in another measure, and other distributions by name.
Changes = tuple[Measure | None, dict[str, Distribution]]


class ModelLayout(NamedTuple):
    """A `ModelLayout` says which columns a model has."""

    counts: tuple[int, int]  # These are the numbers of inputs and of outputs.
    inputs: Names
    outputs: Names
    categories: Categories

    def __str__(self) -> str:
        inputs, outputs = self.inputs or self.counts[0], self.outputs or self.counts[1]
        return f"inputs: {inputs}, outputs: {outputs}" + f", labels: {self.categories}" * bool(
            self.categories
        )

    @classmethod
    @with_float64
    def of(cls, model: Posterior) -> "ModelLayout":
        inputs = model.shape[1]
        means, _ = jax.eval_shape(type(model).moments, model, np.zeros((1, inputs)))
        return cls((inputs, means.shape[1]), *model.labels)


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
    layout: ModelLayout | None = eqx.field(
        static=True, default=None
    )  # Only a user's model has one.
    # A model that was traced could not show its spread, so each call finds it, to smooth a step.
    blurs: bool = eqx.field(static=True, default=False)
    # No other distribution can take the place of these, which are fields or share a joint law.
    fixed: tuple[str, ...] = eqx.field(static=True, default=())

    def checked(self, measure: object, uncertain: Mapping[str, Distribution] | None) -> Changes:
        if not isinstance(measure, Measure | None):
            raise TypeError(f"measure must be one such as jkrig.Probability(...), not {measure!r}")
        if measure is not None:
            measure = in_readings(bound(measure, self.binding), dict(self.shapes), self.readings)
        if measure is not None and outputs_of(measure) != self.outputs:
            raise ValueError(f"{measure} must use the same responses as the study's own measure")
        if measure is not None and is_composite(measure) != isinstance(self.integrand, Combination):
            raise ValueError(f"{measure} must have the same parts as the study's own measure")
        pairs = (pair for own in (uncertain or {}).items() for pair in self._by_entry(*own))
        return measure, {name: _traceable(given) for name, given in pairs}

    def _by_entry(self, name: str, given: Distribution) -> list[tuple[str, Distribution]]:
        """Pair an input's entries with their new laws. Their normals keep their correlations."""
        shape = arrays_among(self.uncertain).get(name, ())
        entries = entries_of(name, shape)
        if entries[0] in self.fixed:
            raise ValueError(f"{name!r} is a field or has a joint law, which no call can change")
        if entries[0] not in self.uncertain:
            raise ValueError(unknown("uncertain input", name, self.uncertain))
        if not shape_of_law(given):
            return [(own, given) for own in entries]
        if shape_of_law(given) != shape or not is_batch(given):
            raise ValueError(
                f"{name!r} takes a law of one number, or a batch of the shape {shape}; the "
                "correlations stay as they are"
            )
        return [(own, with_float64(member)(given, own.place)) for own in entries]

    def with_model(self, model: Posterior) -> "PureEstimator":
        if self.layout is None:
            raise ValueError(
                "a study's function keeps its surrogate; for yours, use jkrig.estimator"
            )
        if (layout := ModelLayout.of(model)) != self.layout:
            raise ValueError(f"the model has {layout}, but this function needs {self.layout}")
        surrogate = with_fields(self.integrand.surrogate, model=model)
        return with_fields(self, integrand=with_fields(self.integrand, surrogate=surrogate))

    def _changed(self, design: jax.Array, changes: Changes) -> Integrand:
        measure, uncertain = changes
        integrand = self.integrand if measure is None else self.integrand.measuring(measure)
        own = integrand.surrogate
        own = replace(own, random=own.random.swapped([uncertain.get(n) for n in self.uncertain]))
        if self.blurs:
            u = normal_points(_FOR_BLUR, len(self.uncertain), np.random.default_rng(0))
            means = own.predict(own.inputs(own.points(design, u))).mean
            own = with_fields(own, blur=BANDWIDTH * deviation_of(means.var(axis=0)))
        return replace(integrand, surrogate=own)

    def value(self, x: Floats | list[Floats], changes: Changes, log: bool = False) -> Floats:
        design = jnp.asarray(x, dtype=float)
        integrand, measure = self._changed(design, changes), changes[0]

        def terms_at(u: jax.Array) -> jax.Array:
            return integrand.terms(integrand.at(design, u))

        terms = tiled(terms_at, self.samples.u, tile_size(integrand.surrogate.model.shape[0]))
        known = measure if isinstance(measure, Sum) else self
        named = grouped(dict(zip(self.design, design, strict=True)))
        cost = sum(price * own(named) for price, own in zip(known.prices, known.costs, strict=True))
        value = integrand.performance.measure(terms, self.samples.weights) + cost
        return jnp.log(above_underflow(value)) if log else value

    def error(self, x: Floats | list[Floats], changes: Changes) -> Floats:
        design = jnp.asarray(x, dtype=float)
        return standard_error(self._changed(design, changes), design, self.samples)


class DesignFunction(Pytree, Facade[PureEstimator]):
    """H(x) on a surrogate with fixed samples: a pytree that every JAX transformation accepts.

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

    _sealed: Sealed[PureEstimator]

    def __init__(self, _own: PureEstimator) -> None:
        self._sealed = Sealed(_own)

    @property
    def _inner(self) -> PureEstimator:  # type: ignore[override]
        return self._sealed.contents

    def __call__(
        self,
        x: Mapping[str, ArrayLike] | ArrayLike = (),
        *,
        measure: Measure | None = None,
        uncertain: Mapping[str, Distribution] | None = None,
        model: Predictor | None = None,
        log: bool = False,
    ) -> Floats:
        """Evaluate the measure. Stay near the study's own inputs, where the surrogate was trained.

        Args:
            x: The design, as a dict or a vector. In a vector, or when traced, a label is its place
                in the `Choice`.
            measure: One of the same responses to take its place, as with other thresholds.
            uncertain: Other distributions, by name.
            model: For a function from `estimator`, another model with the same columns.
            log: Give the logarithm, which keeps a tiny probability within the range of float32.

        Returns:
            One number, differentiable in the design, the thresholds, the distributions and the
            model.
        """
        require_flag("log", log)
        own, *given = self._given(x, measure, uncertain, model)
        with without_shortcuts():
            value = call_in_float64(PureEstimator.value, own, *given, log=log)
        value = to_caller_precision(value, given)
        is_probability = isinstance(own.integrand.performance, Failure)
        return above_underflow(value) if is_probability and not log else value

    def error(
        self,
        x: Mapping[str, ArrayLike] | ArrayLike = (),
        *,
        measure: Measure | None = None,
        uncertain: Mapping[str, Distribution] | None = None,
        model: Predictor | None = None,
    ) -> Floats:
        """Give the value's standard error, from the samples and from the model's own error.

        The samples count as independent, though they are spread more evenly. So for a smooth mean
        their part is far too large.

        Args:
            x: As in the call.
            measure: As in the call.
            uncertain: As in the call.
            model: As in the call.

        Returns:
            One number.
        """
        own, *given = self._given(x, measure, uncertain, model)
        with without_shortcuts():
            return to_caller_precision(call_in_float64(PureEstimator.error, own, *given), given)

    def _given(
        self, x: PyTree, measure: object, uncertain: PyTree, model: Predictor | None
    ) -> tuple[PureEstimator, Floats | list[Floats], Changes]:
        if not isinstance(model, Predictor | None):
            raise TypeError(f"model must be a jkrig.Model, not {type(model).__name__}")
        own = self._inner if model is None else self._inner.with_model(posterior_of(model))
        return own, _design(own, x), own.checked(measure, uncertain)

    def __repr__(self) -> str:
        own = self._inner
        return f"DesignFunction({', '.join(own.design)}; {len(own.samples.u)} samples)"


def _design(own: PureEstimator, x: PyTree) -> Floats | list[Floats]:
    names = own.design
    if not isinstance(x, Mapping):
        if np.shape(vector := as_array(x)) != (len(names),):
            raise ValueError(f"x has shape {np.shape(vector)}, but the design is {list(names)}")
        return vector
    require_names(numbers := dict(flattened(x, names)), names, "x")
    for name, axis in own.labelled:
        try:
            numbers[name] = x[name] if is_traced(x[name]) else axis.number(x[name])
        except ValueError as error:
            raise ValueError(f"x[{name!r}] {error}") from None
    if any(map(np.ndim, design := [as_array(numbers[name]) for name in names])):
        raise ValueError("x must hold one number for each name; for many, use jax.vmap")
    return design
