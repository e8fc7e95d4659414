"""The measurements' likelihood on a surrogate, whose kriging error adds to their own.

The error of column k under condition c is its kriging deviation there, times a normal. Those
normals' correlation is fixed for each surrogate, and held as a few common factors. So a likelihood
costs one prediction for each condition, and Woodbury's identity does the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import log_ndtr
from jaxtyping import PyTree

from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Floats
from jkrig.questions.posterior.blocks import Block, Moments
from jkrig.sampling.marginals.forms import REACH, Marginal
from jkrig.surrogate.surrogate import CRASH_DEVIATION, Surrogate

CHUNK = 256
_NUMBERS = 2**22
# Crashes may begin anywhere between the last run that worked and the first that failed, which have
# these scores. The likelihood blurs the edge by the deviation of that range.
EDGE = 1 / CRASH_DEVIATION
_BLURRED, _SAFE = EDGE / 3**0.5, 1e3


class Fit(NamedTuple):
    """A `Fit` says how well one set of parameters explains the measurements."""

    log_likelihood: Array
    misfit: Array  # This is χ², with the kriging error counted.
    log_penalty: Array  # The log likelihood is lower by this much for the kriging error's spread.
    ratios: Array  # (conditions, columns): the kriging variance over that of the measurements
    crash: Array | None = None


class Likelihood(Pytree):
    """A particle is the standard normals of the uncertain inputs, and then of the `priors`."""

    surrogate: Surrogate
    conditions: Floats
    blocks: tuple[Block, ...]
    priors: tuple[Marginal, ...]
    names: tuple[str, ...] = eqx.field(static=True)  # They are those of the priors.
    scales: Floats  # (columns,): The kriging deviations are multiplied by these.
    factors: Floats  # (conditions, columns, factors)

    @property
    def inputs(self) -> int:
        return len(self.surrogate.random.marginals)

    @property
    def dimension(self) -> int:
        return self.inputs + len(self.priors)

    def parameters(self, u: Array) -> tuple[Array, Array]:
        """Give the particles' uncertain inputs, and what is unknown about the errors."""
        values = self.surrogate.random.from_normal(self.conditions[0], u[:, : self.inputs])
        own = (
            prior.from_normal(column)
            for prior, column in zip(self.priors, u[:, self.inputs :].T, strict=True)
        )
        return values, jnp.column_stack([u[:, :0], *own])

    def moments(self, values: Array, conditions: Floats) -> tuple[Moments, Array]:
        """Give the particles' moments, and their greatest scores of a crash."""
        surrogate, shape = self.surrogate, (len(values), len(conditions), -1)
        points = jnp.hstack(
            [jnp.tile(conditions, (len(values), 1)), jnp.repeat(values, len(conditions), 0)]
        )
        prediction = surrogate.predict(surrogate.inputs(points))
        own = surrogate.of_responses(prediction, "random" if surrogate.noise == "random" else None)
        variance = prediction.variance[:, : len(self.scales)]
        parts = own.mean, self.scales * jnp.sqrt(jnp.maximum(variance, 0)), own.variance - variance
        logged = jnp.tile(own.logged, (len(values), 1))
        crash = jnp.full(len(points), -_SAFE) if prediction.crash is None else prediction.crash
        mean, deviation, scatter = (jnp.reshape(part, shape) for part in parts)
        return Moments(mean, deviation, scatter, logged), crash.reshape(shape[:2]).max(axis=1)

    def fit(self, moments: Moments, unknowns: Array) -> Fit:
        rest = jnp.maximum(1 - jnp.sum(self.factors**2, axis=-1), 0) * moments.deviation**2
        parts, ratios, (log_size, log_penalty) = [], jnp.zeros_like(rest), jnp.zeros(2)
        for block in self.blocks:
            reader = block.reader
            values, slopes = (
                reader.values(moments),
                reader.slopes(moments, jnp.asarray(block.values)),
            )
            steps = slopes * reader.taken(moments.deviation)
            own = block.error_variance(values**2 + jnp.sum(steps**2, axis=1), unknowns)
            own += jnp.sum(slopes**2 * reader.taken(moments.scatter), axis=1)
            other = jnp.sum(slopes**2 * reader.taken(rest), axis=1) + reader.truncation
            loads = jnp.einsum("nk,nkf->nf", steps, reader.taken(jnp.asarray(self.factors)))
            white, size = block.whitened(
                own, other, unknowns, jnp.column_stack([block.values - values, loads])
            )
            parts.append(white)
            log_size += size + len(values) * np.log(2 * np.pi) / 2
            log_penalty += jnp.log1p(other / own).sum() / 2
            ratios = ratios.at[reader.conditions, reader.columns].add(steps**2 / own[:, None])
        gram = (white := jnp.vstack(parts)).T @ white
        inner = gram[1:, 1:] + jnp.diag(1 + 1e-13 * jnp.diag(gram)[1:])
        root = jnp.linalg.cholesky(inner)
        misfit = jnp.maximum(
            gram[0, 0] - jnp.sum(solve_triangular(root, gram[0, 1:], lower=True) ** 2), 0
        )
        spread = jnp.log(jnp.diag(root)).sum()
        return Fit(-misfit / 2 - log_size - spread, misfit, log_penalty + spread, ratios)

    def exact(self, moments: Moments, unknowns: Array, errors: Array) -> Array:
        """Give the log likelihood if the surrogate is known to err by so many of its deviations."""
        total = jnp.zeros(())
        for block in self.blocks:
            reader = block.reader
            values = reader.values(moments, errors)
            scatter = reader.slopes(moments, values) ** 2 * reader.taken(moments.scatter)
            own = block.error_variance(values**2, unknowns) + scatter.sum(axis=1)
            white, size = block.whitened(
                own, reader.truncation, unknowns, (block.values - values)[:, None]
            )
            total -= jnp.sum(white**2) / 2 + size + len(values) * np.log(2 * np.pi) / 2
        return total

    def for_each(self, function: Callable[..., PyTree], *particles: PyTree) -> PyTree:
        """Map a function over particles, so few at once that their matrices fit in memory."""
        rows = (own.reader.columns.shape for own in self.blocks)
        widths = (len(own.values) * bool(own.discrepancy) for own in self.blocks)
        size = sum(
            n * (k * self.factors.shape[-1] + m) for (n, k), m in zip(rows, widths, strict=True)
        )
        batch = 2 ** int(np.clip(np.log2(_NUMBERS / size), 0, np.log2(CHUNK)))
        return jax.lax.map(lambda own: function(*own), particles, batch_size=batch)

    def fits(self, u: np.ndarray) -> Fit:
        return in_chunks(partial(_fits, self), u, size=CHUNK)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(self.fits(u).log_likelihood)

    def table(self, u: np.ndarray) -> np.ndarray:
        """Give the particles' values, with the unknowns of the errors last."""
        return np.hstack(in_chunks(partial(_parameters, self), u, size=4 * CHUNK))


_parameters = host_jit(Likelihood.parameters)


@partial(host_jit, effort=Effort.HIGH)
def _fits(likelihood: Likelihood, u: Array) -> Fit:
    values, unknowns = likelihood.parameters(u)
    moments, crash = likelihood.moments(values, likelihood.conditions)
    fit = likelihood.for_each(likelihood.fit, moments, unknowns)
    # No simulator should be asked for inputs that the prior all but rules out.
    is_possible = jnp.isfinite(fit.log_likelihood) & (jnp.abs(u).max(axis=1) < REACH)
    return fit._replace(
        crash=crash,
        log_likelihood=jnp.where(
            is_possible, fit.log_likelihood + log_ndtr(-crash / _BLURRED), -jnp.inf
        ),
    )


@partial(host_jit, effort=Effort.MEDIUM)
def exact_logs(likelihood: Likelihood, u: Array, errors: Array) -> Array:
    """Give `exact` for each of the draws in `errors`, as (draws, particles)."""
    values, unknowns = likelihood.parameters(u)
    moments, crash = likelihood.moments(values, likelihood.conditions)
    edges = jnp.linspace(-EDGE, EDGE, len(errors))[:, None]
    return log_ndtr(edges - crash) + jax.lax.map(
        partial(likelihood.for_each, likelihood.exact, moments, unknowns), errors
    )
