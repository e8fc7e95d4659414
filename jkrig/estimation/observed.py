"""Measures at real simulations, alone or as corrections to the surrogate."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.margins import Margins
from jkrig.estimation.measuring import performance_of
from jkrig.estimation.performance import Failure, Performance
from jkrig.estimation.sample_average import SampleAverage
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import in_chunks
from jkrig.problem.measures import Measure
from jkrig.problem.outputs import outputs_of
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import Samples
from jkrig.surrogate.surrogate import Prediction


@host_jit
def _terms(performance: Performance, logged: Array, values: Array) -> Array:
    return performance.terms(Prediction(values, jnp.zeros_like(values), logged))


@host_jit
def _margins(failure: Failure, values: Array) -> Margins:
    return failure.margins(Prediction(values, 0 * values, jnp.zeros(values.shape[1])))


def system_margin(
    event: Measure, values: np.ndarray, scale: np.ndarray | float = 1.0
) -> np.ndarray:
    """Of known responses, and positive in failure. `scale` makes the modes comparable."""
    margins = in_chunks(partial(_margins, performance_of(event)), values)
    return margins._replace(mean=margins.mean / scale).system()


def observed_terms(
    measure: Measure, data: Simulations, like: Integrand | None = None
) -> np.ndarray:
    """The measure's terms, or those of an integrand of it. A failed run never counts as safe."""
    performance = performance_of(measure)
    if like and not isinstance(performance, Failure):
        performance = like.performance
    outputs = outputs_of(measure)
    values = data.columns(outputs)
    logged = np.array([float(output.lognormal) for output in outputs])
    values = np.where(logged > 0, np.log(np.maximum(values, 1e-300)), values)
    terms = in_chunks(partial(_terms, performance, logged), values)
    if data.failed.any():
        failed = np.asarray(performance.failed_terms(like.penalty if like else np.nan))
        failed = failed[::-1] if like and like.is_yield else failed
        terms = np.where(data.failed[:, None], failed, terms)
    return terms[:, ::-1] if like and like.is_opposite else terms


def corrected(
    measure: Measure,
    integrand: Integrand,
    x: np.ndarray,
    whole: Estimate,
    samples: Samples,
    data: Simulations,
) -> Estimate:
    """An unbiased estimate, with the surrogate as control variate.

    It is the surrogate's own, `whole`, plus the mean of its error at the simulated `samples`.
    """
    performance = integrand.performance
    predicted = SampleAverage(integrand, samples).with_terms(x).terms
    gaps = observed_terms(measure, data, integrand) - predicted
    value = float(performance.value(whole.averages + samples.weights @ gaps))
    error = np.hypot(samples.standard_error(gaps @ performance.slopes(whole.averages)), whole.error)
    return Estimate(np.clip(value, 0, 1) if isinstance(performance, Failure) else value, error)
