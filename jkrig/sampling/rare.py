"""This module's samplers estimate the probability of failure, which is a positive margin.

Each is a generator: it yields standard normal points and is sent their margins. So the same code
runs on a surrogate, through `drive`, and on a simulator, through the study loop.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jkrig.numerics.types import Rng
from jkrig.sampling.densities import Mixture, Samples, effective_size, fit_mixture, normal_points

SAMPLERS = ("auto", "monte_carlo", "importance", "subset")
# Above this probability, the complement is estimated instead. With the switch at a half, a study
# might never settle on one of the two events.
USUAL = 0.6
RARE = 0.2  # Above this probability an event is common, and importance sampling gains little.
_LEVEL = 0.1  # This is the conditional probability of each subset.
_DEEPEST = 12  # This many levels reach probabilities down to 1e-12.
# These are the Markov chains' first step size, and the acceptance rate that the step is then tuned
# to (Papaioannou et al. 2015).
_FIRST_STEP, _ACCEPTANCE = 0.6, 0.4
_LEAST_EFFECTIVE = 30  # With fewer effective failures, the standard error itself is unreliable.


class Draw(NamedTuple):
    """A `Draw` holds weighted samples, their margins, and the name of their sampler."""

    samples: Samples
    margins: np.ndarray
    sampler: str

    @property
    def failing(self) -> np.ndarray:
        """Give the weights of the samples that fail, and zero for the others."""
        return self.samples.weights * (self.margins > 0)


Sampler = Generator[np.ndarray, np.ndarray, Draw]


def drive(sampler: Sampler, margin: Callable[[np.ndarray], np.ndarray]) -> Draw:
    try:
        u = next(sampler)
        while True:
            u = sampler.send(margin(u))
    except StopIteration as stop:
        return stop.value


def monte_carlo(dimension: int, count: int, rng: Rng) -> Sampler:
    u = normal_points(count, dimension, rng)
    return Draw(Samples(u, np.full(count, 1 / count)), (yield u), "monte_carlo")


def subset(first: Draw, rng: Rng) -> Sampler:
    """Run subset simulation from a Monte Carlo draw, with adaptive conditional sampling.

    The levels are returned as strata, so that they can integrate more than the indicator.
    """
    u, weights, _ = first.samples
    margins = first.margins
    families = np.arange(len(u))
    strata = []
    step = _FIRST_STEP
    length = round(1 / _LEVEL)
    for _ in range(_DEEPEST):
        threshold = np.quantile(margins, 1 - _LEVEL, method="lower")
        seeds = margins > threshold
        if threshold >= 0 or not seeds.any():
            break
        strata.append((u[~seeds], weights[~seeds], margins[~seeds], families[~seeds]))
        states = [(u[seeds], margins[seeds])]
        for _ in range(length - 1):
            here, level = states[-1]
            proposal = np.sqrt(1 - step**2) * here + step * rng.standard_normal(here.shape)
            proposed = yield proposal
            accept = proposed > threshold
            moved = np.where(accept[:, None], proposal, here)
            states.append((moved, np.where(accept, proposed, level)))
            step = min(1.0, step * np.exp(accept.mean() - _ACCEPTANCE))
        u, margins = (np.concatenate(parts) for parts in zip(*states, strict=True))
        weights = np.tile(weights[seeds] / length, length)
        families = np.tile(families[seeds], length)
    strata.append((u, weights, margins, families))
    u, weights, margins, families = map(np.concatenate, zip(*strata, strict=True))
    return Draw(Samples(u, weights, families), margins, "subset")


def importance(pilot: Draw, count: int, rng: Rng) -> Sampler:
    """Run importance sampling from a mixture fitted to the pilot's failures, and refitted once."""
    draw = pilot
    dimension = pilot.samples.u.shape[1]
    for size in (count // 4, count):
        mass = draw.failing
        if not mass.any():
            return pilot
        fitted = fit_mixture(draw.samples.u, mass, rng, components=8)
        # Equal shares guard small regions that the pilot has under-weighted.
        components = len(fitted.shares)
        even = replace(fitted, shares=np.full(components, 1 / components))
        shifted = replace(even, roots=np.tile(np.eye(dimension), (components, 1, 1)))
        samples = Mixture.of((2, fitted), (1, even), (1, shifted)).defensive().draw(size, rng)
        draw = Draw(samples, (yield samples.u), "importance")
    return draw


def sample_failures(sampler: str, dimension: int, count: int, rng: Rng) -> Sampler:
    """Run the named sampler with about `count` final samples.

    "auto" takes Monte Carlo for a common event, else importance sampling after a subset
    simulation, and that subset simulation itself where the importance weights are too uneven.
    """
    if sampler == "monte_carlo":
        return (yield from monte_carlo(dimension, count, rng))
    first = yield from monte_carlo(dimension, count if sampler == "subset" else count // 8, rng)
    if sampler == "auto" and first.failing.sum() > RARE:
        return (yield from monte_carlo(dimension, count, rng))
    pilot = yield from subset(first, rng)
    if sampler == "subset":
        return pilot
    draw = yield from importance(pilot, count, rng)
    uneven = effective_size(draw.failing) < _LEAST_EFFECTIVE
    return pilot if sampler == "auto" and uneven else draw
