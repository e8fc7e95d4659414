"""This module defines proposal densities in standard normal space, and draws weighted samples."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from jkrig.numerics.types import Rng

# A normal with the scale 1 + `TAIL_REACH` / √dimension reaches about four deviations farther.
TAIL_REACH = 2.2
# A defensive mixture gives these shares to the prior (the standard normal), which bounds the
# weights, and to a wide normal, which finds new regions (Hesterberg 1995).
_PRIOR_SHARE, _WIDE_SHARE = 0.1, 0.15
# This is added to each fitted variance, since a density narrower than its target has weights of
# infinite variance.
_LEAST_VARIANCE = 0.1


class Samples(NamedTuple):
    """`Samples` are weighted points: Σ weights · h(u) estimates E[h] under the standard normal."""

    u: np.ndarray
    weights: np.ndarray
    # Samples with the same family label, such as those of one Markov chain, are dependent.
    families: np.ndarray | None = None

    def standard_error(self, values: np.ndarray) -> float:
        """Give the standard error of the weighted sum of `values`.

        Quasi-random samples do better than this formula says.
        """
        parts = self.weights * values
        totals = parts if self.families is None else np.bincount(self.families, parts)
        return float(totals.std() * len(totals) / np.sqrt(max(len(totals) - 1, 1)))


def sobol(count: int, dimension: int, rng: Rng) -> np.ndarray:
    from scipy.stats import qmc

    if not dimension or not count:
        return np.empty((count, dimension))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(dimension, bits=52, rng=rng).random(count)


def normal_points(count: int, dimension: int, rng: Rng) -> np.ndarray:
    return ndtri(np.clip(sobol(count, dimension, rng), 1e-16, 1 - 1e-16))


def log_normal(u: np.ndarray) -> np.ndarray:
    return -0.5 * np.einsum("...i,...i", u, u) - 0.5 * u.shape[-1] * np.log(2 * np.pi)


def effective_size(weights: np.ndarray) -> float:
    top = np.abs(weights).max(initial=0)
    return float(np.sum(weights / top) ** 2 / np.sum((weights / top) ** 2)) if top > 0 else 0.0


def resample(weights: np.ndarray, count: int, rng: Rng) -> np.ndarray:
    """Draw `count` indices in proportion to `weights`, by systematic resampling."""
    edges = np.cumsum(weights / weights.sum())
    places = (rng.random() + np.arange(count)) / count
    return np.minimum(np.searchsorted(edges, places), len(edges) - 1)


@dataclass(frozen=True)
class Mixture:
    """A `Mixture` is a weighted sum of normal densities."""

    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray  # These are the Cholesky factors of the covariances.

    @classmethod
    def normal(cls, dimension: int, scale: float = 1.0) -> "Mixture":
        return cls(np.ones(1), np.zeros((1, dimension)), scale * np.eye(dimension)[None])

    @classmethod
    def of(cls, *parts: tuple[float, "Mixture"]) -> "Mixture":
        shares = np.concatenate([share * part.shares for share, part in parts])
        means, roots = zip(*((part.means, part.roots) for _, part in parts), strict=True)
        return cls(shares / shares.sum(), np.concatenate(means), np.concatenate(roots))

    def defensive(self) -> "Mixture":
        dimension = self.means.shape[1]
        prior = Mixture.normal(dimension)
        wide = Mixture.normal(dimension, 1 + TAIL_REACH / np.sqrt(max(dimension, 1)))
        return Mixture.of(
            (1 - _PRIOR_SHARE - _WIDE_SHARE, self), (_PRIOR_SHARE, prior), (_WIDE_SHARE, wide)
        )

    def log_joint(self, u: np.ndarray) -> np.ndarray:
        whiteners = np.linalg.inv(self.roots)
        white = (u - self.means[:, None]) @ whiteners.mT
        volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return log_normal(white) + (np.log(self.shares) - volumes)[:, None]

    def log_density(self, u: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_joint(u), axis=0)

    def draw(self, count: int, rng: Rng) -> Samples:
        """Draw weighted samples from scrambled Sobol' points, giving each component its share."""
        dimension = self.means.shape[1]
        if not dimension:
            return Samples(np.empty((1, 0)), np.ones(1))
        u = normal_points(count, dimension, rng)
        component = resample(self.shares, count, rng)
        for index, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            u[component == index] = mean + u[component == index] @ root.T
        return self.weighted(u)

    def independent_draws(self, count: int, rng: Rng) -> np.ndarray:
        """Draw independent points, for a small sample whose standard error must be right."""
        component = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, self.means.shape[1], 1))
        return self.means[component] + (self.roots[component] @ noise)[..., 0]

    def weighted(self, u: np.ndarray) -> Samples:
        """Give importance weights to points that were drawn from this density."""
        return Samples(u, np.exp(log_normal(u) - self.log_density(u)) / len(u))


def tempered(weights: np.ndarray, values: np.ndarray, least: float) -> np.ndarray:
    """Give weights · |values|^γ, for the largest γ ≤ 1 that leaves an effective size of `least`.

    Where a rare event leaves a handful of samples, this tempering moves towards the event in steps.
    """
    log_weights = np.log(np.maximum(weights, 1e-300))
    log_values = np.log(np.maximum(np.abs(values), 1e-300))
    for power in 0.7 ** np.arange(30):
        logs = log_weights + power * log_values
        if effective_size(mass := np.exp(logs - logs.max())) >= least:
            break
    return mass


def accepted(weights: np.ndarray, values: np.ndarray, least: int, rng: Rng) -> np.ndarray:
    """Give the indices of samples that follow weights · |values|, by rejection sampling.

    A rare event may leave fewer than `least` samples. That many are then resampled, after
    tempering.
    """
    mass = weights * np.abs(values)
    kept = np.flatnonzero(mass > rng.random(len(mass)) * mass.max())
    return kept if len(kept) >= least else resample(tempered(weights, values, least), least, rng)


def fit_mixture(u: np.ndarray, mass: np.ndarray, rng: Rng, components: int = 6) -> Mixture:
    """Fit a Gaussian mixture by weighted expectation maximisation.

    The covariances shrink towards the identity, the more so the fewer the samples.
    """
    dimension = u.shape[1]
    size = effective_size(mass)
    if not dimension or not size:
        return Mixture.normal(dimension)
    kept, counts = np.unique(resample(mass, 2000, rng), return_counts=True)
    u = u[kept]
    weights = counts / 2000 * min(size, 1000)
    components = int(np.clip(weights.sum() / (4 * dimension + 10), 1, components))
    # Seeds are spread out, as in k-means++, so that a small distant region gets its own component.
    distances = [np.sum((u - u[rng.choice(len(u), p=counts / 2000)]) ** 2, axis=1)]
    while len(distances) < components and (gap := np.min(distances, axis=0) ** 2 * counts).any():
        distances.append(np.sum((u - u[rng.choice(len(u), p=gap / gap.sum())]) ** 2, axis=1))
    belongs = 1.0 * (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None])
    for _ in range(8):
        shares = belongs * weights + 1e-12
        totals = shares.sum(axis=1)
        means = shares @ u / totals[:, None]
        offsets = u - means[:, None]
        scatter = (offsets * shares[..., None]).mT @ offsets + (dimension + 2) * np.eye(dimension)
        covariances = scatter / (totals + dimension + 2)[:, None, None] + _LEAST_VARIANCE * np.eye(
            dimension
        )
        mixture = Mixture(totals / totals.sum(), means, np.linalg.cholesky(covariances))
        joint = mixture.log_joint(u)
        belongs = np.exp(joint - logsumexp(joint, axis=0))
    return mixture
