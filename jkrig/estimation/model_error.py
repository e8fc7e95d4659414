"""The kriging error passes into a score, here to first order and at several designs at once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.quantile import MarginQuantile
from jkrig.estimation.sample_average import SampleAverage
from jkrig.estimation.scales import Scale, Score
from jkrig.kriging.covariances import covariance_matrix
from jkrig.kriging.factors import Factors, over_groups
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.numerics.compiling import Effort, effort_for, host_jit
from jkrig.numerics.pytree import entry
from jkrig.numerics.types import Rng
from jkrig.sampling.densities import resample
from jkrig.surrogate.surrogate import Surrogate, predicted

# The covariance takes so many samples, and its cost grows with their square. The few steer a
# search, but where the kriging error cancels over the inputs, they give from 0 to twice the right
# deviation.
_FEW, _MANY = 96, 1024
# One half's own covariance gets this share, which keeps a noisy cross-covariance from vanishing.
OWN_SHARE = 0.075


class ScorePosterior(NamedTuple):
    """A `ScorePosterior` is a score's joint normal at some designs, under the kriging error."""

    estimates: list[Estimate]
    scores: np.ndarray
    covariance: np.ndarray
    u: np.ndarray
    contributions: np.ndarray  # (designs, samples, outputs): the change for one deviation there
    # This is the score's change at the first design, for one deviation of the noise everywhere.
    noise: float = 0.0

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def draws(self, count: int, rng: Rng) -> np.ndarray:
        return rng.multivariate_normal(
            self.scores, self.covariance, count, check_valid="ignore", method="eigh"
        )


def score_posterior(score: Score, units: np.ndarray, rng: Rng, count: int = _FEW) -> ScorePosterior:
    """Give the score's posterior. Its samples must suit the designs, and the first most of all."""
    xs, estimator, size = score.space.from_unit(units), score.estimator, len(units)
    if not isinstance(estimator, SampleAverage | MarginQuantile):
        exact = estimator.at(xs)
        nothing = np.zeros((size, size)), np.empty((0, 0)), np.empty((size, 0, 0))
        return ScorePosterior(exact, np.array(list(map(score.scale, exact))), *nothing)
    estimates, *parts = zip(*estimator.linearised(xs), strict=True)
    slopes, deviations = map(np.array, parts)
    slopes = np.nan_to_num(slopes * np.reshape(list(map(score.scale.slope, estimates)), (-1, 1, 1)))
    contributions, u = np.abs(slopes) * deviations, estimator.samples.u
    surrogate = estimator.integrand.surrogate

    def inputs(rows: np.ndarray, xs: np.ndarray = xs) -> np.ndarray:
        """Give the model's (designs, rows, inputs) at these samples."""
        points = score.space.points(np.repeat(xs, len(rows), 0), np.tile(u[rows], (len(xs), 1)))
        return score.space.model_inputs(points).reshape(len(xs), len(rows), -1)

    covariance = _sampled_covariance(surrogate, inputs, u, slopes, contributions, count, rng)
    scores = np.array(list(map(score.scale, estimates)))
    noise = 0.0
    if surrogate.scatter:
        logs = np.hsplit(predicted(surrogate, inputs(np.arange(len(u)), xs[:1])[0]).mean, 2)[1]
        noise = float(np.sum(np.abs(np.hsplit(slopes[0], 2)[0]) * np.exp(logs / 2)))
    return ScorePosterior(list(estimates), scores, covariance, u, contributions, noise)


def posterior_at(score: Score, unit: np.ndarray, rng: Rng) -> ScorePosterior:
    """Give the score's posterior at one design, with a deviation that is good enough to report."""
    return score_posterior(score, unit[None], rng, _MANY)


def refined(posterior: ScorePosterior, finer: Score, units: np.ndarray, rng: Rng) -> ScorePosterior:
    """Use more samples for the first design's deviation, and for the designs that seem better."""
    first, scores = score_posterior(finer, units[:1], rng), posterior.scores.copy()
    better = np.flatnonzero(scores < scores[0])
    scores[better] = scores[0] + finer.at(units[better]) - first.scores[0]
    # A few heavy samples inflate the deviation at all designs that share them.
    factor = first.deviations[0] / posterior.deviations[0] if posterior.deviations[0] else 1.0
    return posterior._replace(scores=scores, covariance=factor**2 * posterior.covariance)


def difference_errors(score: Score, pair: np.ndarray, rng: Rng) -> tuple[float, float]:
    """Give the sampling and the kriging error of a score's difference between two designs.

    Both designs meet the same samples and much the same kriging error, so these are far smaller
    than the errors of either score.
    """
    if not isinstance(estimator := score.estimator, SampleAverage):
        return 0.0, 0.0
    posterior, signs = score_posterior(score, pair, rng), np.array([1.0, -1.0])
    slopes = estimator.integrand.performance.slopes
    estimates = map(estimator.with_terms, score.space.from_unit(pair))
    parts = [e.terms @ slopes(e.averages) * score.scale.slope(e) for e in estimates]
    variance = max(signs @ posterior.covariance @ signs, 0.0)
    return estimator.samples.standard_error(signs @ parts), float(np.sqrt(variance))


def with_model_error(estimate: Estimate, deviation: float, scale: Scale) -> Estimate:
    """Add the kriging `deviation` of an estimate's score to the estimate's error."""
    return estimate._replace(error=np.hypot(estimate.error, deviation / scale.slope(estimate)))


def _effort(surrogate: Surrogate, X: Array, _: Array) -> Effort:
    """Choose the compiler's effort. Correlations among samples cost as those with rows do."""
    return effort_for(max(surrogate.model.shape[0], X.shape[0] * X.shape[1] // 4))


def _sampled_covariance(
    surrogate: Surrogate,
    inputs: Callable[[np.ndarray], np.ndarray],
    u: np.ndarray,
    slopes: np.ndarray,
    contributions: np.ndarray,
    count: int,
    rng: Rng,
) -> np.ndarray:
    """Estimate `_covariance` from `count` of the samples, drawn by their contributions."""
    # The same samples serve all designs, or their differences would drown in sampling noise.
    totals = contributions.sum(axis=(1, 2))[:, None] + 1e-150
    shares = contributions.sum(axis=2) / totals
    share = shares.mean(axis=0) + shares[0] + 1e-6 / len(u)
    order = np.argsort(u[:, 0]) if u.size else np.arange(1)
    kept = order[resample(share[order], min(count, len(u)), rng)]

    # The cross-covariance of two halves is free of the noise that so few samples add to each.
    halves = np.resize(kept, (-(-len(kept) // 2), 2)).T
    weighted = slopes * (share.sum() / (halves.shape[1] * share))[:, None]
    both = (
        np.concatenate(list(map(inputs, halves))),
        np.concatenate(weighted[:, halves].swapaxes(0, 1)),
    )
    covariance, rounding = jax.device_get(_covariances(surrogate, *both))
    own, cross = np.hsplit(covariance.sum(axis=-1), 2)
    mixed = (1 - OWN_SHARE) * cross + OWN_SHARE * own
    # Each design has its own unit, or a far one's noise would swamp those that are well known.
    units = totals + np.abs(slopes).sum(axis=1) @ rounding[:, None]
    variances, axes = np.linalg.eigh((mixed + mixed.T) / 2 / units / units.T)
    return units * axes * np.maximum(variances, 0) @ (units * axes).T


@partial(host_jit, effort=_effort)
def _covariances(surrogate: Surrogate, X: Array, slopes: Array) -> tuple[Array, Array]:
    """Give for each column its `_covariance`, and the deviation that rounding alone leaves."""

    def one(model: Kriging, X: Array, slopes: Array) -> tuple[Array, Array]:
        return _covariance(model, X, slopes), jnp.sqrt(model.factors.jitter * model.output_variance)

    return surrogate.by_column(one, X, slopes)


def _covariance(model: Kriging, X: Array, slopes: Array) -> Array:
    """Give by output the covariance of Σ slopes · z(X), of the first half of designs with all."""
    designs, samples, _ = X.shape
    Z = model.scaling.inputs(X.reshape(designs * samples, -1))
    sites = model.sites

    def one(kernel: Kernel, factors: Factors, slopes: Array) -> Array:
        def reduce(rows: Array) -> Array:
            return jnp.sum(rows.reshape(-1, designs, samples) * slopes, axis=-1)

        own = Z.reshape(designs, samples, -1)[: designs // 2], slopes[: designs // 2]
        between = partial(covariance_matrix, kernel, sites.frame)
        prior = jax.lax.map(lambda at: reduce(at[1] @ between(at[0], Z))[0], own)
        cross, basis = reduce(sites.cross(kernel, Z)), reduce(model.basis(Z).T).T
        return prior + factors.unit_covariance(jnp.zeros(()), cross, basis)[: designs // 2]

    # Outputs share one group if they are one response, as in a limit on both its sides.
    groups = np.arange(slopes.shape[-1]) % len(model.hyper.nugget)
    own = entry((model.hyper.kernel, model.factors), groups)
    grouped = over_groups(one, *own, jnp.moveaxis(slopes, -1, 0))
    return jnp.moveaxis(grouped, 0, -1) * model.output_variance
