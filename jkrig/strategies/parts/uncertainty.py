"""How the kriging error passes into a measure, to first order, at several designs at once."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.compiling import host_jit
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import Factors, over_groups
from jkrig.problem.estimator import summarise
from jkrig.problem.known import Known
from jkrig.problem.surrogate import Integrand
from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.densities import resample
from jkrig.strategies.parts.goals import Goal

# Samples for the covariance, whose cost grows with their square.
_COVARIANCE_SAMPLES = 96


class Doubt(NamedTuple):
    """A goal at some designs. Scores and their covariance are in the goal's own scale."""

    values: np.ndarray
    errors: np.ndarray  # Of the values, from sampling and kriging together
    scores: np.ndarray
    covariance: np.ndarray
    steepness: np.ndarray
    u: np.ndarray
    stakes: np.ndarray  # (designs, samples, channels): the score's change for one deviation there

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.multivariate_normal(
            self.scores, self.covariance, count, check_valid="ignore", method="eigh"
        )


@host_jit
def linearised(integrand: Integrand, X: Array) -> tuple[Array, Array, Array]:
    """Terms, their derivatives in each channel's mean, and the channels' deviations."""
    prediction = integrand.surrogate.predict(X)

    def terms(shift: Array) -> Array:
        return integrand.terms(X, prediction._replace(mean=prediction.mean + shift))

    zero = jnp.zeros(prediction.mean.shape[1])
    return terms(zero), jax.jacfwd(terms)(zero), jnp.sqrt(prediction.variance)


@host_jit
def _covariance(model: Model, X: Array, slopes: Array) -> Array:
    """The covariance over designs of Σ slopes · z(X), summed over independent outputs."""
    designs, samples, _ = X.shape
    Z = model._frame.inputs(X.reshape(designs * samples, -1))
    sites = model._sites

    def one(kernel: Kernel, factors: Factors, slopes: Array) -> Array:
        def reduce(rows: Array) -> Array:
            return jnp.sum(rows.reshape(-1, designs, samples) * slopes, axis=-1)

        own = Z.reshape(designs, samples, -1), slopes
        prior = jax.lax.map(lambda at: reduce(at[1] @ kernel._matrix(at[0], Z))[0], own)
        return factors.unit_covariance(
            prior, reduce(sites.cross(kernel, Z)), reduce(model._trend.basis(Z).T).T
        )

    grouped = over_groups(one, model._hyper.kernel, model._factors, jnp.moveaxis(slopes, -1, 0))
    return jnp.tensordot(model._output_variance, grouped, axes=1)


def doubt(
    goal: Goal, designs: np.ndarray, count: int, rng: np.random.Generator, *, blur: bool = True
) -> Doubt:
    """`designs` are in the unit cube. The goal's density must suit them."""
    problem = goal.problem
    xs = problem._from_unit(designs)
    if isinstance(goal.quantity, Known):
        return _certain(goal, np.array([goal.quantity(x) for x in xs]))
    assert goal.integrand
    integrand = goal.integrand
    u, weights = goal.draw(count, rng)
    if goal.is_chance and blur:
        integrand = integrand._replace(blur=goal.blur(xs[0], rng))

    points = problem._points(np.repeat(xs, len(u), axis=0), np.tile(u, (len(xs), 1)))
    X = points[:, problem._columns]
    parts = X, *in_chunks(partial(linearised, integrand), X)
    X, terms, slopes, deviations = (a.reshape(len(xs), len(u), *a.shape[1:]) for a in parts)

    estimates = [summarise(integrand.measure, own, weights) for own in terms]
    steepness = np.array([goal.steepness(estimate) for estimate in estimates])
    chain = steepness[:, None] * [integrand.measure._slopes(e.averages) for e in estimates]
    slopes = np.nan_to_num(np.einsum("dstc,dt,s->dsc", slopes, chain, weights))
    stakes = np.abs(slopes) * deviations
    covariance = _sampled_covariance(integrand.surrogate.model, X, u, slopes, stakes, rng)

    values, sampling = np.array([estimate[:2] for estimate in estimates]).T
    scores = np.array([goal.score(estimate.value, estimate.averages) for estimate in estimates])
    errors = np.hypot(sampling, np.sqrt(np.maximum(np.diag(covariance), 0)) / steepness)
    return Doubt(values, errors, scores, covariance, np.abs(steepness), u, stakes)


def _certain(goal: Goal, values: np.ndarray) -> Doubt:
    size = len(values)
    return Doubt(
        values=values,
        errors=np.zeros(size),
        scores=np.array([goal.score(value) for value in values]),
        covariance=np.zeros((size, size)),
        steepness=np.full(size, 1 / goal.scale),
        u=np.empty((0, 0)),
        stakes=np.empty((size, 0, 0)),
    )


def _sampled_covariance(
    model: Model,
    X: np.ndarray,
    u: np.ndarray,
    slopes: np.ndarray,
    stakes: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """`_covariance` from a few of the samples, drawn where most is at stake."""
    # The same samples serve all designs, or their differences would drown in sampling noise.
    shares = stakes.sum(axis=2) / (stakes.sum(axis=(1, 2))[:, None] + 1e-300)
    share = shares.mean(axis=0) + shares[0] + 1e-6 / len(u)
    order = np.argsort(u[:, 0]) if u.size else np.arange(1)
    kept = order[resample(share[order], min(_COVARIANCE_SAMPLES, len(u)), rng)]

    # Two halves: their cross-covariance is free of the noise that so few samples add to each.
    halves = np.resize(kept, (-(-len(kept) // 2), 2)).T
    weighted = slopes * (share.sum() / (halves.shape[1] * share))[:, None]
    both = (np.concatenate([part[:, half] for half in halves]) for part in (X, weighted))
    blocks = np.asarray(_covariance(model, *both)).reshape(2, len(X), 2, len(X))
    mixed = 0.85 * blocks[0, :, 1] + 0.15 * blocks.mean(axis=(0, 2))
    variances, axes = np.linalg.eigh(mixed + mixed.T)
    return axes * np.maximum(variances / 2, 0) @ axes.T
