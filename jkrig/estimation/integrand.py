"""A measure on a surrogate: the function whose average over θ an estimator takes."""

from dataclasses import replace
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.margins import Margins
from jkrig.estimation.measuring import performance_of
from jkrig.estimation.performance import Failure, Performance
from jkrig.estimation.tails import Tail
from jkrig.numerics.precision import on_device
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats
from jkrig.problem.measures import Measure
from jkrig.surrogate.surrogate import Prediction, Surrogate


class Integrand(Pytree):
    """Where the simulator fails, a mean takes `penalty`, and a probability has one more mode.

    A run with no result never counts as safe. So it belongs to the event, unless that is a yield.
    """

    surrogate: Surrogate
    performance: Performance
    penalty: Floats
    scale: Floats  # (modes,): the unit of each margin, in which modes are compared
    shift: Floats  # In that unit: failure is a margin above this
    bandwidth: Floats  # In that unit: the deviation of a kernel that smooths the step at failure
    with_error: bool = eqx.field(static=True)
    is_yield: bool = eqx.field(static=True, default=False)  # Whether the event is the safe side
    is_opposite: bool = eqx.field(static=True, default=False)  # Whether h is of its complement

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
        plain = own.collapsed()
        scale = plain.gathered(lambda model: model.scaling.y_scale)
        scale = np.append(scale, [1.0] * (own.crashes is not None))
        performance, zero = performance_of(measure).near(plain), np.zeros(())
        parts = own, performance, np.array(float(penalty)), scale, zero, zero
        return on_device(cls(*parts, with_error, is_yield))

    def opposite(self) -> "Integrand":
        """Of a probability: that of the complementary event."""
        return replace(self, is_opposite=not self.is_opposite)

    def unsafe(self) -> "Integrand":
        """Of a probability: that of the event, or of its complement if the event is a yield."""
        return replace(self, is_opposite=self.is_yield)

    @property
    def crashes_count(self) -> bool:
        """Of a probability: whether h is 1 where the simulator gives no result."""
        return self.is_yield == self.is_opposite

    def exceeding(self, threshold: float, unit: float) -> "Integrand":
        """Of a tail's measure: the event that its quantity, of about this `unit`, is beyond."""
        tail = cast(Tail, self.performance)
        scale = np.array(self.scale)
        if tail.quantity.function:
            scale = np.append(unit, [1.0] * (self.surrogate.crashes is not None))
        event = tail.exceeding(threshold, self.surrogate.collapsed())
        return replace(self, performance=event, scale=scale)

    def margins(self, prediction: Prediction) -> Margins:
        prediction = self.surrogate.of_responses(prediction)
        margins = cast(Failure, self.performance).margins(prediction)
        unsafe = margins.opposite() if self.is_yield else margins
        if prediction.crash is not None:
            unsafe = unsafe.with_mode(prediction.crash)
        mean, variance, structure = unsafe if self.crashes_count else unsafe.opposite()
        variance = variance / self.scale / self.scale + self.bandwidth**2
        return Margins(mean / self.scale - self.shift, variance, structure)

    def terms(self, prediction: Prediction) -> Array:
        if isinstance(self.performance, Failure):
            return self.margins(prediction).terms(xp=jnp)
        terms = self.performance.terms(self.surrogate.of_responses(prediction))
        if prediction.crash is None:
            return terms
        crash = jax.scipy.special.ndtr(prediction.crash)[:, None]
        return (1 - crash) * terms + crash * self.performance.failed_terms(self.penalty)

    def predict(self, X: Array, split: tuple[Array, Array] | None = None) -> Prediction:
        prediction = self.surrogate.predict(X, split)
        return prediction if self.with_error else prediction._replace(variance=0 * prediction.mean)

    def at(self, x: Array, u: Array) -> tuple[Array, Margins | None]:
        """Terms, and a probability's margins."""
        prediction = self.predict(self.surrogate.inputs(x, u))
        is_probability = isinstance(self.performance, Failure)
        return self.terms(prediction), self.margins(prediction) if is_probability else None
