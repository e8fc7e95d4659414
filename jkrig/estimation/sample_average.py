"""Monte Carlo on the surrogate, with pathwise gradients."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.estimation.estimate import Estimate, summarise
from jkrig.estimation.integrand import Integrand, chunk_size, correlations_in_theta, evaluate
from jkrig.estimation.margins import Margins
from jkrig.estimation.tails import Tail
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import in_chunks, joined_rows, pad_rows, spread_over_devices
from jkrig.sampling.densities import Samples

# The most memory for correlations that stay the same throughout a search.
_CACHE_BYTES = 1e9
# The fewest samples that a linearisation gets, so that none is mostly padding.
_LINEARISED_CHUNK = 256


class Linearisation(NamedTuple):
    """An estimate, and how the kriging error at each sample moves it."""

    estimate: Estimate
    X: np.ndarray  # (samples, inputs)
    slopes: np.ndarray  # (samples, outputs): the value's derivative in the surrogate's mean there
    deviations: np.ndarray  # (samples, outputs): the kriging error there


@partial(host_jit, hot=True)
def terms_and_jacobian(
    integrand: Integrand, x: Array, u: Array, random_part: Array | None, weights: Array
) -> tuple[Array, Array]:
    def averages(x: Array) -> tuple[Array, Array]:
        terms, _ = integrand.at(x, u, random_part)
        return weights @ terms[:, : integrand.performance.moving], terms

    moving, pull_back, terms = jax.vjp(averages, x, has_aux=True)
    return terms, jnp.stack([pull_back(row)[0] for row in jnp.eye(len(moving))])


@host_jit
def _linearised(integrand: Integrand, x: Array, u: Array) -> tuple[Array, ...]:
    X = integrand.surrogate.inputs(x, u)
    return X, *integrand.linearised(X)


class SampleAverage:
    """Eqs. 7 and 8 of Taflanidis and Medina (2014), as an `Estimator`.

    Samples go through in chunks of one size, so no number of them compiles anew, each chunk is
    sharded over all devices, and the gradient needs memory for one chunk only.
    """

    def __init__(self, integrand: Integrand, samples: Samples, *, reused: bool = True) -> None:
        """If it is `reused` for many gradients, the correlations' part in θ is kept."""
        self.integrand = integrand
        self.samples = samples
        count, size = len(samples.u), chunk_size(integrand, samples.u)
        u = pad_rows(samples.u, size)
        weights = np.pad(samples.weights, (0, -count % size))
        self.chunks = [(u[i : i + size], weights[i : i + size]) for i in range(0, count, size)]
        if jax.device_count() > 1 or jax.default_backend() != "cpu":  # One CPU reads NumPy's own.
            self.chunks = jax.tree.map(spread_over_devices, self.chunks)
        model = integrand.surrogate.model
        fits = 8 * len(model.hyper.nugget) * model.shape[0] * count <= _CACHE_BYTES
        self._caches = reused and fits and bool(u.size) and integrand.surrogate.separable
        self._parts: list[Array | None] = [None] * len(self.chunks)

    def prepare(self, x: np.ndarray) -> None:
        """Compute the correlations' part in θ once, for all later designs."""
        if self._caches and self._parts[0] is None:
            self._parts = [correlations_in_theta(self.integrand, x, u) for u, _ in self.chunks]

    def _evaluated(self, x: np.ndarray, which: int) -> PyTree:
        chunks = zip(self.chunks, self._parts, strict=True)
        parts = [evaluate(self.integrand, x, u, part)[which] for (u, _), part in chunks]
        return joined_rows(parts, len(self.samples.u))

    def margins(self, x: np.ndarray) -> Margins:
        return self._evaluated(x, 1)

    def __call__(self, x: np.ndarray) -> Estimate:
        return summarise(self.integrand.performance, self._evaluated(x, 0), self.samples)

    def with_gradient(self, x: np.ndarray) -> Estimate:
        self.prepare(x)
        results = [
            terms_and_jacobian(self.integrand, x, u, part, weights)
            for (u, weights), part in zip(self.chunks, self._parts, strict=True)
        ]
        performance = self.integrand.performance
        terms = joined_rows([terms for terms, _ in results], len(self.samples.u))
        estimate = summarise(performance, terms, self.samples)
        jacobian = np.sum([np.asarray(part) for _, part in results], axis=0)
        return estimate._replace(gradient=performance.moving_slopes(estimate.averages) @ jacobian)

    def linearised(self, x: np.ndarray) -> Linearisation:
        return linearise(self.integrand, self.samples, x)


def _in_linear_terms(integrand: Integrand, samples: Samples, x: np.ndarray) -> tuple:
    size = min(_LINEARISED_CHUNK, chunk_size(integrand, samples.u))
    return in_chunks(partial(_linearised, integrand, x), samples.u, size=size)


def linearise(integrand: Integrand, samples: Samples, x: np.ndarray) -> Linearisation:
    X, terms, slopes, deviations = _in_linear_terms(integrand, samples, x)
    estimate = summarise(integrand.performance, terms, samples)
    chain = integrand.performance.slopes(estimate.averages)
    slopes = np.einsum("sto,t,s->so", slopes, chain, samples.weights)
    return Linearisation(estimate, X, slopes, deviations)


@host_jit
def _reduced(tail: Tail, terms: Array, weights: Array) -> tuple[tuple[Array, Array], Array]:
    """The value, the influences, and the value's derivative in each term."""
    return jax.value_and_grad(lambda terms: tail.reduced(terms, weights), has_aux=True)(terms)


@host_jit
def _pulled_back(
    integrand: Integrand, x: Array, u: Array, random_part: Array | None, slopes: Array
) -> Array:
    return jax.grad(lambda x: jnp.vdot(slopes, integrand.at(x, u, random_part)[0]))(x)


class TailAverage(SampleAverage):
    """The same for a quantile or a superquantile, which are no functions of a few averages."""

    def _summary(self, terms: np.ndarray) -> tuple[Estimate, np.ndarray]:
        reduced = _reduced(self.integrand.performance, terms, self.samples.weights)
        (value, influence), slopes = jax.device_get(reduced)
        return Estimate(float(value), self.samples.standard_error(influence), terms=terms), slopes

    def __call__(self, x: np.ndarray) -> Estimate:
        return self._summary(self._evaluated(x, 0))[0]

    def with_gradient(self, x: np.ndarray) -> Estimate:
        self.prepare(x)
        estimate, slopes = self._summary(self._evaluated(x, 0))
        padded = np.pad(
            slopes, ((0, -len(slopes) % chunk_size(self.integrand, self.samples.u)), (0, 0))
        )
        chunks = zip(self.chunks, self._parts, np.split(padded, len(self.chunks)), strict=True)
        parts = [_pulled_back(self.integrand, x, u, part, own) for (u, _), part, own in chunks]
        return estimate._replace(gradient=np.sum(jax.device_get(parts), axis=0))

    def linearised(self, x: np.ndarray) -> Linearisation:
        X, terms, slopes, deviations = _in_linear_terms(self.integrand, self.samples, x)
        estimate, chain = self._summary(terms)
        return Linearisation(estimate, X, np.einsum("sto,st->so", slopes, chain), deviations)


def sample_average(integrand: Integrand, samples: Samples) -> SampleAverage:
    kind = TailAverage if isinstance(integrand.performance, Tail) else SampleAverage
    return kind(integrand, samples)
