"""Samplers for the probability that a margin is positive.

Each is a generator: it yields standard normal points and is sent their margins. So the same code
runs on a surrogate, through `drive`, and on a simulator, through the study loop.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jkrig.sampling.densities import Mixture, Samples, effective_size, fit_mixture, normal_points

SAMPLERS = ("auto", "monte_carlo", "importance", "subset")
_LEVEL = 0.1  # The conditional probability of each subset
_DEEPEST = 12  # Levels, and so probabilities down to 1e-12


class Draw(NamedTuple):
    """Weighted samples and their margins. Samples of different families are independent."""

    samples: Samples
    margins: np.ndarray
    families: np.ndarray
    sampler: str

    def estimate(self, values: np.ndarray | None = None) -> tuple[float, float]:
        """The mean of `values`, by default the failure indicator, and its standard error."""
        values = self.margins > 0 if values is None else values
        totals = np.bincount(self.families, self.samples.weights * values)
        return float(totals.sum()), float(totals.std() * np.sqrt(len(totals)))


Sampler = Generator[np.ndarray, np.ndarray, Draw]


def drive(sampler: Sampler, margin: Callable[[np.ndarray], np.ndarray]) -> Draw:
    try:
        u = next(sampler)
        while True:
            u = sampler.send(margin(u))
    except StopIteration as stop:
        return stop.value


def monte_carlo(dimension: int, count: int, rng: np.random.Generator) -> Sampler:
    u = normal_points(count, dimension, rng)
    return Draw(Samples(u, np.full(count, 1 / count)), (yield u), np.arange(count), "monte_carlo")


def subset(first: Draw, rng: np.random.Generator) -> Sampler:
    """Subset simulation from a Monte Carlo draw, with adaptive conditional sampling.

    The levels are returned as strata, so that they can integrate more than the indicator.
    """
    u, weights = first.samples
    margins = first.margins
    families = first.families
    strata = []
    step = 0.6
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
            step = min(1.0, step * np.exp(accept.mean() - 0.4))
        u, margins = (np.concatenate(parts) for parts in zip(*states, strict=True))
        weights = np.tile(weights[seeds] / length, length)
        families = np.tile(families[seeds], length)
    strata.append((u, weights, margins, families))
    u, weights, margins, families = map(np.concatenate, zip(*strata, strict=True))
    return Draw(Samples(u, weights), margins, families, "subset")


def importance(pilot: Draw, count: int, rng: np.random.Generator) -> Sampler:
    """Importance sampling from a mixture fitted to the pilot's failures, then fitted again."""
    draw = pilot
    dimension = pilot.samples.u.shape[1]
    for size in (count // 4, count):
        mass = draw.samples.weights * (draw.margins > 0)
        if not mass.any():
            return pilot
        fitted = fit_mixture(draw.samples.u, mass, rng, components=8)
        # Equal shares guard small regions that the pilot has under-weighted.
        components = len(fitted.shares)
        even = replace(fitted, shares=np.full(components, 1 / components))
        shifted = replace(even, roots=np.tile(np.eye(dimension), (components, 1, 1)))
        samples = Mixture.of((2, fitted), (1, even), (1, shifted)).defensive().draw(size, rng)
        draw = Draw(samples, (yield samples.u), np.arange(size), "importance")
    return draw


def sample_failures(sampler: str, dimension: int, count: int, rng: np.random.Generator) -> Sampler:
    """Run the named sampler with about `count` final samples.

    "auto" takes Monte Carlo for a common event, else importance sampling after a subset
    simulation, and that subset simulation itself where the importance weights are too uneven.
    """
    if sampler == "monte_carlo":
        return (yield from monte_carlo(dimension, count, rng))
    first = yield from monte_carlo(dimension, count if sampler == "subset" else count // 8, rng)
    if sampler == "auto" and first.estimate()[0] > 0.2:
        return (yield from monte_carlo(dimension, count, rng))
    pilot = yield from subset(first, rng)
    if sampler == "subset":
        return pilot
    draw = yield from importance(pilot, count, rng)
    uneven = effective_size(draw.samples.weights * (draw.margins > 0)) < 30
    return pilot if sampler == "auto" and uneven else draw
