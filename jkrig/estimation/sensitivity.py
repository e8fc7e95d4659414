"""Relative entropy ranks the inputs that matter to a measure (Taflanidis and Medina 2014)."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtri

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.sample_average import pointwise
from jkrig.measures.failure import Failure
from jkrig.numerics.tiles import pad_rows
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import Mixture, Samples, effective_size, log_normal, sobol, tempered
from jkrig.sampling.marginals.forms import REACH

_SAMPLES, _PARTS = 4096, 4  # The scatter among the parts of the sample gives an error.
# A density estimate needs so many effective samples. The weights of fewer are tempered up to it.
_LEAST_SAMPLES = 20


def entropies(space: InputSpace, shares: np.ndarray, samples: Samples, h: np.ndarray) -> np.ndarray:
    """Give for each name how far π ∝ |h| p(θ) p(x) departs from its prior (Eqs. 17–20).

    `shares` are the designs within their region, as a unit cube.
    """
    scores = np.hstack([ndtri(np.clip(shares, 1e-6, 1 - 1e-6)), space.scores(samples.u)])
    return relative_entropy(scores, tempered(samples.weights, h, min(_LEAST_SAMPLES, len(h) / 4)))


def sampled_entropies(space: InputSpace, shares: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Give `entropies` exactly as in Eqs. 19 and 20: from samples of π, in the inputs' units."""
    scores = np.linspace(-REACH, REACH, 801)
    tables = space.quantiles(scores)[:, len(space.design) :].T
    columns: list[tuple] = [(column, np.zeros_like) for column in shares.T]
    for column, table in zip(space.scores(u).T, tables, strict=True):
        log_prior = log_normal(scores[:, None]) - np.log(np.gradient(table, scores).clip(1e-300))
        columns.append(
            (np.interp(column, scores, table), partial(np.interp, xp=table, fp=log_prior))
        )
    return np.array([_kernel_entropy(*pair) for pair in columns])


def _kernel_entropy(values: np.ndarray, log_prior: Callable[[np.ndarray], np.ndarray]) -> float:
    if not np.ptp(values):
        return 0.0
    grid = np.linspace(values.min(), values.max(), 121)
    bandwidth = 1.06 * len(values) ** -0.2 * values.std(ddof=1)
    density = np.exp(log_normal(((grid[:, None] - values) / bandwidth)[..., None])).mean(axis=1)
    density = density / bandwidth + 1e-300
    return max(float(np.trapezoid(density * (np.log(density) - log_prior(grid)), grid)), 0.0)


def ranking(
    space: InputSpace,
    integrand: Integrand,
    density: Mixture,
    place: Callable[[np.ndarray], np.ndarray],
    seed: int,
) -> dict[str, tuple[float, float]]:
    """Rank inputs by falling relative entropy on the surrogate, over the designs from `place`.

    Each comes with its standard error, and an array or a field is one input.
    """
    rng = np.random.default_rng(seed)
    drawn = density.draw(_SAMPLES, rng)
    u, weights = (pad_rows(part, _SAMPLES) for part in drawn[:2])
    shares = rng.permutation(sobol(_SAMPLES, len(space.design), rng))
    points = space.at(place(shares), u)
    h, changes = pointwise(integrand, points)
    scores = space.scores(u)
    for own in space.random.in_joints:  # A conditional score would not tell all that a value does.
        scores[:, own] = _weighted_scores(points[:, len(space.design) + own], weights)
    views = [*ndtri(np.clip(shares, 1e-6, 1 - 1e-6)).T[..., None]]
    views += [_whitened(space, scores, u, weights, own) for own in space.groups.values()]

    def of(h: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # An expectation's sensitivity must not depend on where its zero lies.
        h = h.clip(0, 1) if isinstance(integrand.performance, Failure) else h - h.min()
        mass = tempered(weights[rows], h[rows], _LEAST_SAMPLES)
        return np.array([relative_entropy(shifted(own[rows], mass), mass).sum() for own in views])

    every, deviations = rng.permutation(_SAMPLES), np.linalg.norm(changes, axis=1)
    values, parts = of(h, every), [of(h, rows) for rows in np.split(every, _PARTS)]
    of_model = (of(h + deviations, every) - of(h - deviations, every)) / 2
    errors = np.hypot(np.std(parts, axis=0, ddof=1) / np.sqrt(_PARTS), of_model)
    names = *space.design, *space.groups
    return {names[i]: (float(values[i]), float(errors[i])) for i in np.argsort(-values)}


def _weighted_scores(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the values' normal scores under their own law, which the weights restore."""
    places = np.unique(values, return_inverse=True)[1]
    masses = np.bincount(places, weights) + 1e-300
    below, above = np.cumsum(masses) - masses / 2, np.cumsum(masses[::-1])[::-1] - masses / 2
    return (np.where(below < above, 1, -1) * ndtri(np.minimum(below, above) / masses.sum()))[places]


def _whitened(
    space: InputSpace, scores: np.ndarray, u: np.ndarray, weights: np.ndarray, places: list[int]
) -> np.ndarray:
    """Give an input's entries as independent standard normals."""
    for joint in space.random.joints:
        if list(joint.places) == places and not joint.parents:
            return u[:, places]
    own, mixing = scores[:, places], np.asarray(space.random.mixing)[places]
    is_joint = places[0] in space.random.in_joints
    covariance = (own.T * weights) @ own / weights.sum() if is_joint else mixing @ mixing.T
    return np.linalg.solve(np.linalg.cholesky(covariance), own.T).T if len(places) > 1 else own


def shifted(scores: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Give the one or two directions in which the `mass` departs the most from the prior.

    A sum over all of an array's entries would mostly add up their sampling errors.
    """
    if scores.shape[1] == 1:
        return scores
    moments = (scores.T * mass) @ scores / (mass.sum() + 1e-300)
    mean = mass @ scores + 1e-300
    mean = mean / np.abs(mean).max()
    first, *others = np.linalg.qr(np.column_stack([mean, np.eye(len(mean))]))[0].T
    variances, turn = np.linalg.eigh(np.array(others) @ moments @ np.transpose(others))
    second = turn[:, np.argmax(variances - np.log(variances.clip(1e-300)))] @ others
    return scores @ np.column_stack([first, second])


def relative_entropy(scores: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Give the divergence of each column's `mass`-weighted density from the standard normal.

    The divergence is the same in any coordinates. In normal scores a kernel density estimate has
    no bounds to spill over.
    """
    size = effective_size(mass)
    if size < 2:
        return np.zeros(scores.shape[1])
    kept = np.argsort(-mass)[:2000]
    scores = scores[kept]
    mass = mass[kept] / mass[kept].sum()
    entropies = []
    for column in scores.T:
        mean = mass @ column
        spread = max(np.sqrt(mass @ (column - mean) ** 2), 1e-3)
        bandwidth = 1.06 * size**-0.2 * spread
        # Drawing the points in keeps the smoothing from widening the density.
        shrink = spread / np.hypot(spread, bandwidth)
        centres = mean + (column - mean) * shrink
        bandwidth = bandwidth * shrink
        grid = np.linspace(mean - 6 * spread, mean + 6 * spread, 121)[:, None]
        density = np.exp(log_normal(((grid - centres) / bandwidth)[..., None])) @ mass / bandwidth
        integrand = density * (np.log(density + 1e-300) - log_normal(grid))
        entropies.append(max(np.trapezoid(integrand, grid[:, 0]), 0.0))
    return np.array(entropies)
