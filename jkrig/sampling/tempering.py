"""This module samples a posterior over standard normals by sequential Monte Carlo.

Particles begin spread over the prior, and the likelihood is let in by stages (Del Moral, Doucet and
Jasra 2006; Ching and Chen 2007). Unlike a Markov chain they find all modes that the prior's sample
leads to, with their weights, and they give the evidence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from jkrig.numerics.types import Rng
from jkrig.sampling.densities import (
    Mixture,
    effective_size,
    log_normal,
    resample,
)

LogLikelihood = Callable[[np.ndarray], np.ndarray]
_KEPT = 0.4  # Each stage keeps this share of the particles' effective number.
_MOST_STAGES = 60
_LEAST_MOVES, _MOST_MOVES = 4, 40
# Particles are moved until their mean squared jumps add up to so many of their own variances.
_TRAVEL = 2.0
_ACCEPTANCE = 0.25
_JITTER = 1e-4
_COMPONENTS, _ROUNDS = 10, 8


class Particles(NamedTuple):
    u: np.ndarray
    log_likelihood: np.ndarray
    step: float = 0.5  # A move is this multiple of the difference between two other particles.

    def at(self, rows: np.ndarray) -> "Particles":
        return Particles(self.u[rows], self.log_likelihood[rows], self.step)


class Tempered(NamedTuple):
    particles: Particles
    log_evidence: float
    earlier: np.ndarray  # These are the particles of the stage before, which lie wider.
    is_complete: bool  # If not, the stages ran out before the whole likelihood was in.


def tempered_particles(likelihood: LogLikelihood, start: Mixture, count: int, rng: Rng) -> Tempered:
    """Temper from the density `start`, which should hold the prior, to the posterior.

    From the prior alone, a high and narrow peak would lose all its particles to a low and wide one.
    """

    def ratio(u: np.ndarray) -> np.ndarray:
        return likelihood(u) + log_normal(u) - start.log_density(u)

    u = rng.permutation(start.draw(count, rng).u)
    particles, power, log_evidence = Particles(u, ratio(u)), 0.0, 0.0
    for _ in range(_MOST_STAGES):
        rise = _rise(logs := np.maximum(particles.log_likelihood, -1e200), 1 - power)
        log_evidence += float(logsumexp(rise * logs) - np.log(count))
        power, weights = (
            1.0 if rise == 1 - power else power + rise,
            np.exp(rise * (logs - logs.max())),
        )
        earlier, particles = (
            particles.u,
            particles.at(rng.permutation(resample(weights, count, rng))),
        )
        particles = moved(particles, ratio, power, rng, start.log_density)
        if power == 1:
            break
    particles = particles._replace(log_likelihood=likelihood(particles.u))
    return Tempered(particles, log_evidence, earlier, power == 1)


def _rise(logs: np.ndarray, most: float) -> float:
    logs = logs[logs > -1e200]  # Those that are impossible go at any power.
    if not len(logs):
        return most

    def excess(log_rise: float) -> float:
        return effective_size(np.exp(np.exp(log_rise) * (logs - logs.max()))) - _KEPT * len(logs)

    return most if excess(np.log(most)) >= 0 else float(np.exp(brentq(excess, -500, np.log(most))))


def moved(
    particles: Particles,
    likelihood: LogLikelihood,
    power: float,
    rng: Rng,
    base: LogLikelihood = log_normal,
) -> Particles:
    """Move the particles by Metropolis steps, until they have forgotten where they were.

    Draws from a fitted mixture leap between modes and along ridges. Steps along the difference of
    two particles (ter Braak 2006) go on working where no mixture fits.
    """
    (u, logs, step), travelled = particles, 0.0
    spread = np.linalg.cholesky(_covariance(u))
    whitener = np.linalg.inv(spread)
    # A mixture that was fitted to a particle would drive it away, and bias the evidence. So each
    # half moves by the other's mixture, and the copies of one particle are in the same half.
    half = (np.unique(u[:, 0], return_inverse=True)[1] % 2).astype(bool)
    proposals = [
        (rows, mixture_of(u[~rows] if (~rows).any() else u, rng)) for rows in (half, ~half)
    ]
    others = u.copy()
    for move in range(_MOST_MOVES):
        if move % 2:
            # Steps of many sizes serve narrow modes that lie far apart.
            sizes = step * 2 ** rng.uniform(-2, 2, (len(u), 1))
            first, second = others[rng.integers(len(u), size=(2, len(u)))]
            new = u + sizes * (first - second + _JITTER * rng.standard_normal(u.shape) @ spread.T)
            odds = np.zeros(len(u))
        else:
            new, odds = np.empty_like(u), np.empty(len(u))
            for rows, proposal in proposals:
                new[rows] = proposal.independent_draws(rows.sum(), rng)
                odds[rows] = proposal.log_density(u[rows]) - proposal.log_density(new[rows])
        found = likelihood(new)
        with np.errstate(invalid="ignore"):
            odds += power * (found - logs) + base(new) - base(u)
        taken = np.log(rng.random(len(u))) < odds
        travelled += np.mean((taken[:, None] * (new - u) @ whitener.T) ** 2, axis=0)
        u, logs = np.where(taken[:, None], new, u), np.where(taken, found, logs)
        step *= np.exp(2 * (taken.mean() - _ACCEPTANCE) * (move % 2))
        if move + 1 >= _LEAST_MOVES and np.min(travelled) > _TRAVEL:
            break
    return Particles(u, logs, min(step, 1.0))


def _covariance(u: np.ndarray) -> np.ndarray:
    covariance = np.atleast_2d(np.cov(u.T, bias=True))
    return covariance + np.diag(1e-10 * np.diag(covariance) + 1e-24)


def mixture_of(u: np.ndarray, rng: Rng) -> Mixture:
    """Fit a mixture with a wide part, whose narrow parts are not shrunk towards the prior."""
    from sklearn.cluster import kmeans_plusplus

    spread = np.linalg.cholesky(_covariance(u))
    size, white = u.shape[1], np.linalg.solve(spread, (u - u.mean(axis=0)).T).T
    count = int(np.clip(len(u) / (size + 2) ** 2 / 2, 1, _COMPONENTS))
    centres = kmeans_plusplus(white, count, random_state=int(rng.integers(2**31)))[0]
    belongs = np.eye(count)[np.argmin(np.sum((white[:, None] - centres) ** 2, -1), axis=1)].T
    for _ in range(_ROUNDS):
        totals = belongs.sum(axis=1) + 1e-9
        offsets = white - (means := belongs @ white / totals[:, None])[:, None]
        scatter = (offsets * belongs[..., None]).mT @ offsets
        # A part of few particles leans on the others' shape, so that it does not collapse.
        pooled = scatter.sum(axis=0) / len(u) + 1e-12 * np.eye(size)
        covariances = (scatter + size * pooled) / (totals + size)[:, None, None]
        mixture = Mixture(totals / totals.sum(), means, np.linalg.cholesky(covariances))
        belongs = np.exp((joint := mixture.log_joint(white)) - logsumexp(joint, axis=0))
    fitted = Mixture(mixture.shares, u.mean(axis=0) + means @ spread.T, spread @ mixture.roots)
    wide = Mixture(fitted.shares, fitted.means, (1 + 1 / np.sqrt(size)) * fitted.roots)
    return Mixture.of((0.8, fitted), (0.2, wide))
