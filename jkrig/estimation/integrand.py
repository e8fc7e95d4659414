"""An integrand is a measure on a surrogate: the function that an estimator averages over θ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.measures.failure import Failure
from jkrig.measures.margins import Margins
from jkrig.measures.measure import Measure, outputs_of, performance_of
from jkrig.measures.merging import by_output
from jkrig.measures.performance import Performance
from jkrig.measures.prediction import Prediction
from jkrig.measures.sums import Summed, as_sum, summands
from jkrig.measures.tails import Tail
from jkrig.numerics.precision import on_device
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats
from jkrig.surrogate.surrogate import Surrogate


class Integrand(Pytree):
    """An `Integrand` gives a measure's terms from the surrogate's predictions.

    Where the simulator fails, a mean takes `penalty`, and a probability has one more mode.

    A run with no result never counts as safe. So it belongs to the event, unless that is a yield.
    """

    surrogate: Surrogate
    performance: Performance
    penalty: Floats
    scale: Floats  # (modes,): the unit of each margin, in which modes are compared
    shift: Floats  # Failure is a margin above this, in that unit.
    bandwidth: Floats  # A kernel of this deviation, in that unit, smooths the step at failure.
    with_error: bool = eqx.field(static=True)
    is_yield: bool = eqx.field(static=True, default=False)  # If so, the event is the safe side.
    is_opposite: bool = eqx.field(static=True, default=False)  # If so, h is of the complement.

    @classmethod
    def of(
        cls,
        surrogate: Surrogate,
        measure: Measure,
        *,
        penalty: float = 0.0,
        with_error: bool = True,
        is_yield: bool = False,
    ) -> "Integrand":
        own = surrogate.only(measure)
        performance, zero = _near(measure, own), np.zeros(())
        scale = _scales(own, performance.reads_modes)
        if isinstance(performance, Failure):
            scale = performance.units(own.for_measures(performance.reads_modes), scale)
        scale = np.append(scale, [1.0] * (own.crashes is not None))
        parts = own, performance, np.array(float(penalty)), scale, zero, zero
        return on_device(cls(*parts, with_error, is_yield))

    def measuring(self, measure: Measure) -> "Integrand":
        """Give the same integrand for a like measure, which has other numbers."""
        return replace(self, performance=_near(measure, self.surrogate))

    def opposite(self) -> "Integrand":
        """Give the integrand of a probability's complementary event."""
        return replace(self, is_opposite=not self.is_opposite)

    def unsafe(self) -> "Integrand":
        """Give the integrand of the event, or of its complement if the event is a yield."""
        return replace(self, is_opposite=self.is_yield)

    @property
    def crashes_count(self) -> bool:
        """Tell whether a probability's h is 1 where the simulator gives no result."""
        return self.is_yield == self.is_opposite

    def exceeding(self, threshold: float, unit: float) -> "Integrand":
        """Give the integrand of the event that a tail's quantity lies beyond `threshold`.

        `unit` is about the quantity's spread.
        """
        tail = cast(Tail, self.performance)
        event = tail.exceeding(threshold, self.surrogate.for_measures(by_mode=True))
        scale = unit if tail.quantity.function else _scales(self.surrogate, event.reads_modes)
        scale = np.append(scale, [1.0] * (self.surrogate.crashes is not None))
        return replace(self, performance=event, scale=scale)

    def _read(self, prediction: Prediction) -> Prediction:
        own = self.surrogate
        return (own.of_responses if self.performance.reads_modes else own.merged)(prediction)

    def margins(self, prediction: Prediction) -> Margins:
        prediction = self._read(prediction)
        margins = cast(Failure, self.performance).margins(prediction)
        unsafe = margins.opposite() if self.is_yield else margins
        if prediction.crash is not None:
            unsafe = unsafe.with_mode(prediction.crash)
        mean, variance, structure, shared = unsafe if self.crashes_count else unsafe.opposite()
        variance = variance / self.scale / self.scale + self.bandwidth**2
        shared = None if shared is None else shared / self.scale[:, None]
        return Margins(mean / self.scale - self.shift, variance, structure, shared)

    def terms(self, prediction: Prediction) -> Array:
        if isinstance(self.performance, Failure):
            return self.margins(prediction).terms(xp=jnp)
        terms = self.performance.terms(self._read(prediction))
        if prediction.crash is None:
            return terms
        crash = jax.scipy.special.ndtr(prediction.crash)[:, None]
        return self.performance.with_crashes(terms, crash, self.penalty)

    def predict(self, points: Array, split: tuple[Array, Array] | None = None) -> Prediction:
        prediction = self.surrogate.predict(self.surrogate.inputs(points), split)
        prediction = prediction._replace(points=points)
        return prediction if self.with_error else prediction._replace(variance=0 * prediction.mean)

    def at(self, x: Array, u: Array) -> Prediction:
        """Predict at one design and many standard normals."""
        return self.predict(self.surrogate.points(x, u))


def _scales(surrogate: Surrogate, by_mode: bool) -> np.ndarray:
    plain = surrogate.collapsed()
    scales = plain.gathered(lambda model: model.scaling.y_scale)
    return scales if by_mode else np.array([scales[own].max() for own in by_output(plain.sources)])


def _near(measure: Measure, surrogate: Surrogate) -> Performance:
    performance = performance_of(measure)
    return performance.near(surrogate.for_measures(performance.reads_modes))


class Combination(Integrand):
    """The integrand of a sum predicts once, and gives each part its own columns."""

    parts: tuple[Integrand, ...] = ()
    columns: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())

    @classmethod
    def joining(
        cls, surrogate: Surrogate, measure: Measure, parts: Sequence[Integrand]
    ) -> "Combination":
        """Join the `parts`, which are the integrands of the measure's `summands` on `surrogate`."""
        own, every = columns_of_sum(surrogate, measure)
        columns = tuple(
            tuple(every.index(column) for column, _ in surrogate.columns_of(part))
            for _, part in summands(measure)
        )
        numbers = np.zeros(()), np.ones(()), np.zeros(()), np.zeros(())
        fields: dict = {"parts": tuple(parts), "columns": columns}
        return on_device(cls(own, _summed(measure, parts), *numbers, parts[0].with_error, **fields))

    def measuring(self, measure: Measure) -> Integrand:
        pairs = zip(self.parts, summands(measure), strict=True)
        parts = tuple(own.measuring(part) for own, (_, part) in pairs)
        return replace(self, performance=_summed(measure, parts), parts=parts)

    def terms(self, prediction: Prediction) -> Array:
        pairs = zip(self.parts, self.columns, strict=True)
        terms = [part.terms(prediction.of_columns(own)) for part, own in pairs]
        return cast(Summed, self.performance).joined(terms)


def columns_of_sum(surrogate: Surrogate, measure: Measure) -> tuple[Surrogate, list[int]]:
    """Give the surrogate of all columns that a sum's parts may read, and their places."""
    outputs = dict.fromkeys(outputs_of(measure))
    return surrogate.of_outputs(sorted(map(surrogate.outputs.index, outputs)))


def _summed(measure: Measure, parts: Sequence[Integrand]) -> Summed:
    factors = tuple(factor for factor, _ in summands(measure))
    return Summed(tuple(part.performance for part in parts), factors, as_sum(measure).constant)
