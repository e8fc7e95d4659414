"""A failure probability at one design gets an interval over its sampling and kriging errors."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jkrig.estimation.estimate import Estimate, summarise
from jkrig.estimation.importance import adapted_density
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.quantile import localised
from jkrig.estimation.sample_average import SampleAverage, margins_at
from jkrig.kriging.posterior import Kriging
from jkrig.measures.failure import Indicator
from jkrig.measures.margins import Margins
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Rng
from jkrig.sampling.densities import Mixture, Samples, resample
from jkrig.sampling.rare import drive, sample_failures
from jkrig.sampling.statistics import Z_95, rule_of_three
from jkrig.surrogate.surrogate import Surrogate

# Kriging is overconfident where it has no data, so signs are judged at this many deviations.
CAUTION = 2.0
# Kriging flattens every peak alike, so errors that the posterior lets cancel may well add up.
# This share of a deviation is common to all samples.
COHERENT = 0.25
# Samplers count as failed all that lies within this many deviations of it, and so cover it.
_COVERED = 3.0
# The posterior gets so many joint draws, at so many samples. Their cost is the samples' cube.
_DRAWS, _DRAWN_AT = 400, 512


class _Normals(NamedTuple):
    """These normals drive the joint draws. NumPy makes them, as JAX's take seconds to compile."""

    joint: Array  # (draws, samples, columns)
    common: Array  # (draws, 1, columns)
    crash: Array  # (draws,)
    shared: Array | None = None  # (draws, factors, factors)

    @classmethod
    def drawn(cls, surrogate: Surrogate, rng: Rng) -> "_Normals":
        columns = len(surrogate.sources)
        shapes = [(_DRAWS, _DRAWN_AT, columns), (_DRAWS, 1, columns), (_DRAWS,)]
        shapes += [(_DRAWS, *surrogate.shared.root.shape)] if surrogate.shared else []
        # A child generator keeps the surrogate's size from moving the parent's later draws.
        child = np.random.default_rng(rng.integers(2**31))
        return cls(*jax.device_put([child.standard_normal(shape) for shape in shapes]))


@dataclass(frozen=True)
class LimitState:
    """A `LimitState` holds the surrogate's margins at samples that cover all that may fail."""

    integrand: Integrand
    x: np.ndarray
    samples: Samples
    sampler: str
    margins: Margins

    @classmethod
    def sampled(
        cls, integrand: Integrand, x: np.ndarray, sampler: str, count: int, rng: Rng
    ) -> "LimitState":
        # On one scale for all modes, a mild one would hide a steep one from the sampler.
        local = localised(integrand, x)

        def upper_bound(u: np.ndarray) -> np.ndarray:
            margins = margins_at(local, x, u)
            upper = margins.mean + _COVERED * np.sqrt(margins.variance)
            return margins._replace(mean=upper).system()

        dimension = len(integrand.surrogate.random.marginals)
        if integrand.surrogate.noise == "random":  # Any sample may fail, so none is on a side.
            density, used = Mixture.normal(dimension), "monte_carlo"
            if sampler != used:
                density, used = adapted_density(integrand, x, None, rng).defensive(), "importance"
            samples = density.draw(count, rng)
        else:
            samples, _, used = drive(sample_failures(sampler, dimension, count, rng), upper_bound)
        return cls(integrand, x, samples, used, margins_at(integrand, x, samples.u))

    @cached_property
    def estimate(self) -> Estimate:
        return summarise(Indicator(), np.asarray(self.margins.terms()), self.samples)

    @cached_property
    def misclassification(self) -> np.ndarray:
        """Give at each sample the cautious probability that the likelier sign is wrong.

        Where noise blurs the sign, it is the mean error of the sample's own probability.
        """
        if self.integrand.surrogate.noise == "random":
            (linear,) = SampleAverage(self.integrand, self.samples).linearised(self.x[None])
            errors = np.linalg.norm(linear.slopes * linear.deviations, axis=1)
            return np.minimum(np.sqrt(2 / np.pi) * errors / (self.samples.weights + 1e-300), 0.5)
        cautious = self.margins._replace(variance=CAUTION**2 * self.margins.variance)
        return np.asarray(cautious.terms()).min(axis=1)

    def crashing(self) -> tuple[np.ndarray, np.ndarray]:
        """Give at each sample the probability of no result, and its own `misclassification`."""
        if self.integrand.surrogate.crashes is None:
            return (np.zeros(len(self.samples.u)),) * 2
        score = np.asarray(self.margins.mean[:, -1])
        return ndtr(score), ndtr(-np.abs(score) / CAUTION)

    @property
    def crash_probability(self) -> float:
        return float(self.samples.weights @ self.crashing()[0])

    def interval(self, rng: Rng) -> tuple[float, float]:
        """Give a 95 % interval from the sampling error and from joint draws of the posterior."""
        probability, error, _, terms, _ = self.estimate
        spread = np.sqrt(self.misclassification)
        mass = self.samples.weights * spread
        changes = np.zeros(_DRAWS)
        if mass.any():
            rows = resample(mass, _DRAWN_AT, rng)
            normals = _Normals.drawn(self.integrand.surrogate, rng)
            drawn = _drawn_margins(self.integrand, self.x, self.samples.u[rows], normals)
            drawn = jax.tree.map(np.concatenate, jax.device_get(drawn))
            random = self.integrand.surrogate.noise == "random"
            fails = (drawn.terms()[:, 0] if random else drawn.system() > 0).reshape(_DRAWS, -1)
            changes = (fails - terms[rows, 0]) @ (mass.sum() / _DRAWN_AT / spread[rows])
        low, high = np.quantile(changes, [0.025, 0.975])
        below, above = np.hypot([min(low, 0), max(high, 0)], Z_95 * error)
        if self.sampler == "monte_carlo":
            above = max(above, min(rule_of_three(len(mass)), 1 - probability))
        return float(max(probability - below, 0)), float(min(probability + above, 1))


@partial(host_jit, effort=Effort.MEDIUM)
def _drawn_margins(integrand: Integrand, x: Array, u: Array, normals: _Normals) -> Margins:
    """Give the margins of joint draws from the posterior, with `CAUTION` times its variance."""
    X = integrand.surrogate.inputs(points := integrand.surrogate.points(x, u))
    prediction = integrand.predict(points)
    errors = integrand.surrogate.by_column(Kriging.errors, X, normals.joint)
    errors += COHERENT * normals.common * jnp.sqrt(prediction.variance)
    # With noise, most of the error is that of averaging it, of which the posterior is a fair judge.
    errors *= 1.0 if integrand.surrogate.noise else CAUTION**0.5
    prediction = prediction._replace(variance=0 * prediction.variance)

    def drawn(error: Array, crash_error: Array, of_shared: Array) -> Margins:
        shared = integrand.surrogate.shared and integrand.surrogate.shared.drawn(of_shared)
        own = with_fields(integrand, surrogate=with_fields(integrand.surrogate, shared=shared))
        crash = None if prediction.crash is None else prediction.crash + CAUTION * crash_error
        return own.margins(prediction._replace(mean=prediction.mean + error, crash=crash))

    # Few draws go at a time, since each expands an array's components into all its entries.
    each = errors, normals.crash, normals.shared
    return jax.lax.map(lambda own: drawn(*own), each, batch_size=4)
