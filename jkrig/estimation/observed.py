"""Real simulations give measures of their own, or corrections to the surrogate's."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.sample_average import SampleAverage
from jkrig.measures.failure import Failure
from jkrig.measures.margins import Margins
from jkrig.measures.measure import Measure, outputs_of, performance_of
from jkrig.measures.performance import Performance
from jkrig.measures.prediction import Prediction
from jkrig.measures.sums import Sum, summands
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Rng
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import Samples

_RESAMPLES = 256  # They give an error to within 5 %.


@host_jit
def _terms(performance: Performance, logged: Array, values: Array, points: Array) -> Array:
    return performance.terms(Prediction(values, jnp.zeros_like(values), logged, points=points))


@host_jit
def _margins(failure: Failure, values: Array, points: Array | None = None) -> Margins:
    return failure.margins(Prediction(values, 0 * values, jnp.zeros(values.shape[1]), None, points))


def observed_margins(
    event: Measure, values: np.ndarray, points: np.ndarray | None = None
) -> Margins:
    """Give the event's margins for known responses. Only a function of inputs needs the points."""
    columns = [values] if points is None else [values, points]
    return in_chunks(partial(_margins, performance_of(event)), *columns)


def observed_terms(
    measure: Measure, data: Simulations, like: Integrand | None = None
) -> np.ndarray:
    """Give the terms of the measure, or of its integrand. A failed run never counts as safe."""
    if isinstance(measure, Sum):  # Only its first term is given, without the known costs.
        return sum(float(f) * observed_terms(own, data)[:, :1] for f, own in summands(measure))  # type: ignore[return-value]
    performance = performance_of(measure)
    if like and not isinstance(performance, Failure):
        performance = like.performance
    outputs = outputs_of(measure)
    values = data.columns(outputs)
    logged = np.array([float(output.lognormal) for output in outputs])
    if like and not performance.is_of_averages:  # A tail's terms are on its model's scale.
        logged = np.asarray(like.surrogate.for_measures(by_mode=False).logged)
    values = np.where(logged > 0, np.log(np.maximum(values, 1e-300)), values)
    terms = in_chunks(partial(_terms, performance, logged), values, data.points)
    if data.failed.any():
        failed = np.asarray(performance.failed_terms(like.penalty if like else np.nan))
        failed = failed[::-1] if like and like.is_yield else failed
        terms = np.where(data.failed[:, None], failed, terms)
    return terms[:, ::-1] if like and like.is_opposite else terms


def corrected(
    integrand: Integrand,
    x: np.ndarray,
    whole: Estimate,
    samples: Samples,
    observed: np.ndarray,
    rng: Rng,
) -> Estimate:
    """Correct the surrogate's estimate, `whole`, by its error at the simulated `samples`.

    Averages are then unbiased. Any other measure moves by its difference between the `observed`
    terms and the predicted ones, whose error comes from the bootstrap.
    """
    performance, weights = integrand.performance, samples.weights
    average = SampleAverage(integrand, samples)
    predicted = average.rows(average.passed(next(average.batches(x[None]))).terms)[0]
    if not performance.is_of_averages:
        counts = rng.exponential(size=(_RESAMPLES, len(weights)))
        rows = np.vstack([weights, weights * counts])
        gap, *others = np.asarray(_gaps(performance, observed, predicted, rows))
        return Estimate(whole.value + float(gap), float(np.hypot(np.std(others), whole.error)))
    gaps = observed - predicted
    value = float(performance.value(whole.averages + weights @ gaps))
    error = np.hypot(samples.standard_error(gaps @ performance.slopes(whole.averages)), whole.error)
    return Estimate(np.clip(value, 0, 1) if isinstance(performance, Failure) else value, error)


@host_jit
def _gaps(performance: Performance, observed: Array, predicted: Array, weights: Array) -> Array:
    def gap(own: Array) -> Array:
        return performance.measure(observed, own) - performance.measure(predicted, own)

    return jax.vmap(gap)(weights)
