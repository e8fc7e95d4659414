"""The Monte Carlo estimator of a measure and its gradient, on fixed weighted samples."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.compiling import host_jit
from jkrig.problem.measures import Chance, Measure
from jkrig.problem.surrogate import Integrand
from jkrig.sampling.chunks import pad_rows, spread_over_devices
from jkrig.sampling.densities import Samples

# The most memory for correlations that stay the same throughout a search.
_CACHE_BYTES = 1e9


class Estimate(NamedTuple):
    value: float
    error: float  # The sampling's standard error
    averages: np.ndarray
    terms: np.ndarray  # (samples, terms)
    means: Any = None  # (samples, channels): the surrogate's mean
    gradient: Any = None
    samples: Any = None


def summarise(measure: Measure, terms: np.ndarray, weights: np.ndarray) -> Estimate:
    averages = weights @ terms
    influence = weights * (terms @ measure._slopes(averages))
    # Quasi-random samples do better than this formula for independent ones says.
    error = np.std(influence) * np.sqrt(len(weights))
    return Estimate(float(measure._value(averages)), float(error), averages, terms)


@host_jit
def _terms(
    integrand: Integrand, x: Array, u: Array, random_part: Array | None
) -> tuple[Array, Array]:
    return integrand.at(x, u, random_part)


@host_jit
def terms_and_jacobian(
    integrand: Integrand, x: Array, u: Array, random_part: Array | None, weights: Array
) -> tuple[tuple[Array, Array], Array]:
    def averages(x: Array) -> tuple[Array, tuple[Array, Array]]:
        by_sample = integrand.at(x, u, random_part)
        return weights @ by_sample[0][:, : integrand.measure._moving], by_sample

    moving, pull_back, by_sample = jax.vjp(averages, x, has_aux=True)
    return by_sample, jnp.stack([pull_back(row)[0] for row in jnp.eye(len(moving))])


@host_jit
def correlations_in_theta(integrand: Integrand, x: Array, u: Array) -> Array:
    surrogate = integrand.surrogate
    return surrogate.correlation_part(surrogate.inputs(x, u), len(x), of_design=False)


class Estimator:
    """Eqs. 7 and 8 of Taflanidis and Medina (2014). It must run with float64 on.

    Samples go through in chunks of one size, so no number of them compiles anew, each chunk is
    sharded over all devices, and the gradient needs memory for one chunk only.
    """

    def __init__(self, integrand: Integrand, samples: Samples) -> None:
        self.integrand = jax.device_put(integrand)
        self.samples = samples
        count, size = len(samples.u), 1
        if samples.u.size:
            size = (512 if jax.default_backend() == "cpu" else 16384) * jax.device_count()
        u = pad_rows(samples.u, size)
        weights = np.pad(samples.weights, (0, -count % size))
        self._chunks = [
            (spread_over_devices(u[i : i + size]), spread_over_devices(weights[i : i + size]))
            for i in range(0, count, size)
        ]
        self._parts: list[Any] | None = None

    @cached_property
    def _caches(self) -> bool:
        model = self.integrand.surrogate.model
        size = 8 * len(model._hyper.nugget) * model._shape[0] * len(self.samples.u)
        return (
            self.integrand.surrogate.separable
            and bool(self.samples.u.size)
            and size <= _CACHE_BYTES
        )

    def prepare(self, x: np.ndarray) -> list[Any]:
        """Compute the correlations' part in θ once, for all later designs."""
        if self._parts is None:
            self._parts = [
                correlations_in_theta(self.integrand, x, u) if self._caches else None
                for u, _ in self._chunks
            ]
        return self._parts

    def _summarise(self, chunks: list[tuple[Array, Array]]) -> Estimate:
        count = len(self.samples.u)
        terms, means = (np.concatenate(part)[:count] for part in zip(*chunks, strict=True))
        estimate = summarise(self.integrand.measure, terms, self.samples.weights)
        return estimate._replace(means=means, samples=self.samples)

    def __call__(self, x: np.ndarray) -> Estimate:
        chunks = zip(self._chunks, self._parts or [None] * len(self._chunks), strict=True)
        return self._summarise([_terms(self.integrand, x, u, part) for (u, _), part in chunks])

    def with_gradient(self, x: np.ndarray) -> Estimate:
        results = [
            terms_and_jacobian(self.integrand, x, u, part, weights)
            for (u, weights), part in zip(self._chunks, self.prepare(x), strict=True)
        ]
        estimate = self._summarise([terms for terms, _ in results])
        measure = self.integrand.measure
        jacobian = np.sum([np.asarray(part) for _, part in results], axis=0)
        slopes = np.ones(1) if isinstance(measure, Chance) else measure._slopes(estimate.averages)
        return estimate._replace(gradient=slopes[: len(jacobian)] @ jacobian)
