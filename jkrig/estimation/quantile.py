"""A probability is constrained through a quantile of its system's margin.

P(margin > 0) ≤ p holds exactly if the margin that is exceeded with probability p is not positive
(Moustapha, Sudret, Bourinet and Guillaume 2016). That margin has a slope everywhere, where the
probability is flat or a cliff. The kriging error is part of the margin's distribution.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from jkrig.estimation import passes
from jkrig.estimation.estimate import Estimate, Estimator
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.passes import Designs, Packed
from jkrig.estimation.roots import Roots, densities_at, roots
from jkrig.estimation.sample_average import Linearisation, SampleAverage, margins_at
from jkrig.measures.margins import Margins
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.numerics.buffers import buffered, tile_for, tile_of
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.pytree import with_fields
from jkrig.sampling.densities import Mixture, Samples
from jkrig.sampling.statistics import robust_deviation

# Where θ hardly moves a margin, its unit is this share of the response's range, or what this share
# of a design variable's range moves it by, if that is less.
RESOLUTION = 1e-4
# A sample with less than this share of the mean part of the density at the quantile does not move
# its gradient. All those together then hold less than this share of it.
_NEGLIGIBLE_SHARE = 1e-3


def quantile(margins: Margins, weights: np.ndarray, level: float) -> float:
    """Give the margin that is exceeded with probability `level`."""
    tile = tile_for(len(weights))
    own = jax.tree.map(lambda rows: buffered(rows, tile), margins)
    counts = np.array(len(weights)), np.array(1)
    # The quantile of the means is near, unless the kriging error is large.
    order = np.argsort(-(system := margins.system()))
    start = np.array(system[order[np.sum(np.cumsum(weights[order])[:-1] < level)]])
    found = roots(own, buffered(weights, tile, False), *counts, np.array(level, float), start)
    return float(np.asarray(found.value)[0])


def localised(
    integrand: Integrand,
    x: np.ndarray,
    samples: Samples | None = None,
    level: float | None = None,
    beside: Sequence[np.ndarray] = (),
) -> Integrand:
    """Give the integrand with margins in their own standard deviations at `x`, or in a tail's.

    In the tail of a `level`, which the `samples` must cover, a unit of margin is a unit of the
    reliability index. Near the end of a bounded input that is far less than a deviation.
    The designs `beside` lie one `RESOLUTION` from `x`.
    """
    dimension = len(integrand.surrogate.random.marginals)
    margins = margins_at(integrand, x, _prior_points(dimension))
    spread = np.hypot(robust_deviation(margins.mean), np.sqrt(np.median(margins.variance, axis=0)))
    least = np.full(len(spread), RESOLUTION)
    if len(beside) and np.any(spread < least):  # Its range may come from designs far away.
        moved = [margins_at(integrand, own, _prior_points(dimension)).mean for own in beside]
        changes = np.median(np.abs(np.subtract(moved, margins.mean)), axis=1).max(axis=0)
        least = changes.clip(RESOLUTION**3, RESOLUTION)
    spread = spread.clip(least)

    def in_units(units: np.ndarray) -> Integrand:
        return replace(integrand, scale=np.asarray(integrand.scale) * units.clip(least))

    if samples is None or level is None:
        return in_units(spread)
    margins = margins_at(in_units(spread), x, samples.u)
    levels = ndtr(ndtri(np.clip(level, NEGLIGIBLE, 1 - NEGLIGIBLE)) + np.array([-0.25, 0.25]))
    farther, nearer = (quantile(margins, samples.weights, level) for level in levels)
    return in_units(spread * (farther - nearer) / 0.5)


@cache
def _prior_points(dimension: int) -> np.ndarray:
    return Mixture.normal(dimension).draw(256, np.random.default_rng(0)).u


class MarginQuantile(Estimator):
    """This is the `Estimator` of the margin that is exceeded with probability `level`.

    Its derivatives are the probability's, over the margin's density: the implicit function
    theorem. The integrand needs a bandwidth, or that density would rest on a single sample.
    """

    def __init__(self, integrand: Integrand, samples: Samples, level: float) -> None:
        self.average = SampleAverage(integrand, samples)
        self.integrand, self.samples, self.level = integrand, samples, level

    def _solved(self, designs: Designs) -> tuple[Roots, Margins]:
        packed, margins = self.average.packed, cast(Margins, self.average.passed(designs).margins)
        level, start = np.array(self.level, float), np.zeros(())  # A search stays near the limit.
        return roots(margins, packed.weights, packed.count, designs.real, level, start), margins

    def at(self, xs: np.ndarray) -> list[Estimate]:
        batches = [(self._solved(own)[0], own) for own in self.average.batches(xs)]
        return [estimate for batch in batches for estimate in _estimates(*batch)]

    def with_gradient(self, x: np.ndarray) -> Estimate:
        self.average.prepare(x)
        packed = with_fields(self.average.packed, random_part=None)
        found, margins = self._solved(designs := Designs.of(x[None], packed))
        near, density = _near_quantile(packed, margins, found, np.array(self.level, float))
        _, slopes = passes.gradients(
            self.integrand, near, designs._replace(shifts=found.value), None
        )
        gradient = np.asarray(slopes)[0] / float(density)
        return _estimates(found, designs)[0]._replace(gradient=gradient)

    def linearised(self, xs: np.ndarray) -> list[Linearisation]:
        results = []
        for designs in self.average.batches(xs):
            found, _ = self._solved(designs)
            linear = self.average.linearised_at(designs._replace(shifts=found.value))
            parts = zip(_estimates(found, designs), linear, np.asarray(found.density), strict=False)
            results += [Linearisation(e, own.slopes / d, own.deviations) for e, own, d in parts]
        return results


def _estimates(found: Roots, designs: Designs) -> list[Estimate]:
    values, errors = (np.asarray(part)[: int(designs.real)].tolist() for part in found[:2])
    return list(map(Estimate, values, errors))


@host_jit
def _near_quantile(
    packed: Packed, margins: Margins, found: Roots, level: Array
) -> tuple[Packed, Array]:
    """Keep the samples that carry the first design's density at its quantile, and give theirs."""
    rows, weights = packed.rows.reshape(packed.weights.size, -1), packed.weights.ravel()
    least = _NEGLIGIBLE_SHARE * found.density[0] / packed.count

    def gather(place: Array, kept: tuple) -> tuple:
        rows, weights, count, density = kept
        own, weight = tile_of((packed.rows, packed.weights), place)
        parts = densities_at(tile_of(margins, place), weight, found.value[0], level)
        is_near = ~(parts < least)
        places = jnp.where(is_near, count + jnp.cumsum(is_near) - 1, len(weights))
        rows = rows.at[places].set(own, mode="drop")
        weights = weights.at[places].set(weight, mode="drop")
        return rows, weights, count + is_near.sum(), density + is_near @ parts

    first = rows, 0 * weights, 0 * packed.count, jnp.full((), 1e-300)
    rows, weights, count, density = jax.lax.fori_loop(0, packed.tiles, gather, first)
    rows, weights = rows.reshape(packed.rows.shape), weights.reshape(packed.weights.shape)
    return with_fields(packed, rows=rows, weights=weights, count=jnp.maximum(count, 1)), density
