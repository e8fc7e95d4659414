"""A measure on a surrogate: the function whose average over θ an estimator takes."""

from dataclasses import replace
from functools import partial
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
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.precision import on_device
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.tiles import in_chunks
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

    def at(
        self, x: Array, u: Array, random_part: Array | None = None
    ) -> tuple[Array, Margins | None]:
        """Terms, and a probability's margins. `random_part` is `correlations_in_theta`."""
        X = self.surrogate.inputs(x, u)
        split = None
        if random_part is not None:
            design_part = self.surrogate.correlation_part(X[:1], len(x), of_design=True)
            split = random_part, design_part[..., 0]
        prediction = self.predict(X, split)
        is_probability = isinstance(self.performance, Failure)
        return self.terms(prediction), self.margins(prediction) if is_probability else None

    def linearised(self, X: Array) -> tuple[Array, Array, Array]:
        """Terms, their derivatives in each output's mean, and the outputs' kriging deviations."""
        prediction = self.predict(X)

        def terms(error: Array) -> Array:
            return self.terms(prediction._replace(mean=prediction.mean + error))

        zero = jnp.zeros(prediction.mean.shape[1])
        return terms(zero), jax.jacfwd(terms)(zero), jnp.sqrt(prediction.variance)


evaluate = host_jit(Integrand.at)
_linearised = host_jit(Integrand.linearised)


@host_jit
def correlations_in_theta(integrand: Integrand, x: Array, u: Array) -> Array:
    surrogate = integrand.surrogate
    return surrogate.correlation_part(surrogate.inputs(x, u), len(x), of_design=False)


def margins_at(integrand: Integrand, x: np.ndarray, u: np.ndarray) -> Margins:
    return in_chunks(
        lambda rows: evaluate(integrand, x, rows, None)[1], u, size=chunk_size(integrand, u)
    )


def pointwise(integrand: Integrand, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """h at each row of `X`, and (rows, outputs) its change for one kriging deviation."""
    terms, slopes, deviations = in_chunks(partial(_linearised, integrand), X)
    return terms[:, 0], np.abs(slopes[:, 0]) * deviations


def chunk_size(integrand: Integrand, u: np.ndarray) -> int:
    """Samples for one call: what a CPU's cache holds, or far more to fill a GPU."""
    on_cpu = 512 if integrand.surrogate.model.shape[0] < 512 else 256
    return (
        (on_cpu if jax.default_backend() == "cpu" else 16384) * jax.device_count() if u.size else 1
    )
