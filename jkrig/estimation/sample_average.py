"""A sample average is Monte Carlo on the surrogate, with pathwise gradients."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation import passes
from jkrig.estimation.estimate import Estimate, Estimator
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.passes import Designs, Packed, Summary, Values
from jkrig.measures.margins import Margins
from jkrig.measures.performance import Performance
from jkrig.numerics.buffers import ROWS, unbuffered
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.tiles import joined_rows
from jkrig.sampling.densities import Samples

# Correlations that stay the same throughout a search may take this much memory.
_CACHE_BYTES = 1e9


class Linearisation(NamedTuple):
    """A `Linearisation` is an estimate, and how the kriging error at each sample moves it."""

    estimate: Estimate
    slopes: np.ndarray  # (samples, outputs): the value's derivative in the surrogate's mean there
    deviations: np.ndarray  # (samples, outputs): the kriging error there


def estimates_in(summary: Summary, count: int) -> list[Estimate]:
    rows = zip(*(np.asarray(part)[:count] for part in summary[:3]), strict=True)
    return [Estimate(float(value), float(error), averages) for value, error, averages in rows]


class SampleAverage(Estimator):
    """`SampleAverage` is the `Estimator` of Eqs. 7 and 8 of Taflanidis and Medina (2014)."""

    def __init__(self, integrand: Integrand, samples: Samples) -> None:
        self.integrand, self.samples = integrand, samples
        self.packed = Packed.of(integrand.surrogate, samples.u, samples.weights)

    def prepare(self, x: np.ndarray) -> None:
        """Compute the correlations' part in θ once, for all later designs."""
        surrogate, packed = self.integrand.surrogate, self.packed
        size = (
            8 * len(surrogate.model.hyper.nugget) * surrogate.model.shape[0] * packed.weights.size
        )
        is_worth = size <= _CACHE_BYTES and self.samples.u.size and surrogate.separable
        if is_worth and packed.random_part is None:
            part = passes.random_part_of(self.integrand, packed, x)
            self.packed = with_fields(packed, random_part=part)

    def batches(self, xs: np.ndarray) -> Iterator[Designs]:
        """Split the designs into as few batches as the buffers can hold."""
        room = len(self.packed.weights) // int(self.packed.tiles)
        return (Designs.of(xs[i : i + room], self.packed) for i in range(0, len(xs), room))

    def passed(self, designs: Designs, detailed: bool = False) -> Values:
        return passes.values(self.integrand, self.packed, designs, np.array(detailed))

    def _at_one(self, x: np.ndarray, detailed: bool = False) -> Values:
        return self.passed(Designs.of(x[None], self.packed), detailed)

    def rows(self, buffer: Array, designs: int = 1) -> np.ndarray:
        return unbuffered(buffer, designs, len(self.samples.u))

    def at(self, xs: np.ndarray) -> list[Estimate]:
        batches = [(self.passed(own).summary, int(own.real)) for own in self.batches(xs)]
        return [estimate for batch in batches for estimate in estimates_in(*batch)]

    def with_terms(self, x: np.ndarray) -> Estimate:
        values = self._at_one(x)
        return estimates_in(values.summary, 1)[0]._replace(terms=self.rows(values.terms)[0])

    def with_gradient(self, x: np.ndarray) -> Estimate:
        self.prepare(x)
        designs = Designs.of(x[None], self.packed)
        summary, gradients = passes.gradients(self.integrand, self.packed, designs, None)
        return estimates_in(summary, 1)[0]._replace(gradient=np.array(gradients)[0])

    def plug_in_gap(self, x: np.ndarray) -> float:
        """Give the measure's excess over that of the kriging mean, which no linearisation shows."""
        values = self._at_one(x, detailed=True)
        plug_in = self.samples.weights @ self.rows(values.details.plug_in)[0]
        own = estimates_in(values.summary, 1)[0].value
        return own - float(self.integrand.performance.value(plug_in))

    def linearised(self, xs: np.ndarray) -> list[Linearisation]:
        return [own for designs in self.batches(xs) for own in self.linearised_at(designs)]

    def linearised_at(self, designs: Designs) -> list[Linearisation]:
        values, count = self.passed(designs, detailed=True), int(designs.real)
        slopes, deviations = (self.rows(part, count) for part in values.details[:2])
        estimates, pulls = self._with_pulls(values, designs)
        slopes = np.einsum("dsto,dst->dso", slopes, pulls)
        return list(map(Linearisation, estimates, slopes, deviations))

    def _with_pulls(self, values: Values, designs: Designs) -> tuple[list[Estimate], np.ndarray]:
        """Give the estimates, and their (designs, samples, terms) derivatives in the terms."""
        chains = np.asarray(values.summary.chain)[: (count := int(designs.real)), None]
        return estimates_in(values.summary, count), chains * self.samples.weights[:, None]


@host_jit
def _reduced(
    performance: Performance, terms: Array, weights: Array, design: Array
) -> tuple[Array, Array, Array]:
    """Give one design's value and error, and in a buffer the value's derivative in each term."""
    count, (_, tile, width) = len(weights), terms.shape
    flat = terms.reshape(-1, width)
    own = jax.lax.dynamic_slice_in_dim(flat, design * -(-count // tile) * tile, count)
    reduce = jax.value_and_grad(partial(performance.reduced, weights=weights), has_aux=True)
    (value, influence), pulls = reduce(own)
    error = jnp.std(weights * influence) * count / np.sqrt(max(count - 1, 1))
    return value, error, jnp.pad(pulls, ((0, len(flat) - count), (0, 0))).reshape(terms.shape)


class ReducedAverage(SampleAverage):
    """This estimator serves measures that are no functions of a few averages, such as quantiles.

    Their reduction needs all samples at once, and so is a program of its own for each count of
    them. A sum adds the exact estimate of its `known` costs.
    """

    def __init__(self, integrand: Integrand, samples: Samples, known: Estimator | None = None):
        super().__init__(integrand, samples)
        self.known = known

    def _reduced(self, terms: Array, designs: Designs, place: int) -> tuple[Estimate, Array]:
        parts = self.integrand.performance, terms, self.samples.weights, np.array(place)
        value, error, pulls = _reduced(*parts)
        cost = self.known(np.asarray(designs.x[place])).value if self.known else 0.0
        return Estimate(float(value) + cost, float(error)), pulls

    def at(self, xs: np.ndarray) -> list[Estimate]:
        batches = ((self.passed(own).terms, own) for own in self.batches(xs))
        return [self._reduced(*own, place)[0] for own in batches for place in range(own[1].real)]

    def with_gradient(self, x: np.ndarray) -> Estimate:
        self.prepare(x)
        designs = Designs.of(x[None], self.packed)
        estimate, pulls = self._reduced(self.passed(designs).terms, designs, 0)
        gradient = np.array(passes.gradients(self.integrand, self.packed, designs, pulls)[1])[0]
        known = self.known.with_gradient(x).gradient if self.known else 0.0
        return estimate._replace(gradient=gradient + known)

    def plug_in_gap(self, x: np.ndarray) -> float:
        values = self.passed(designs := Designs.of(x[None], self.packed), detailed=True)
        own, plug_in = (
            self._reduced(t, designs, 0)[0] for t in (values.terms, values.details.plug_in)
        )
        return own.value - plug_in.value

    def steepness(self, x: np.ndarray, terms: slice) -> float:
        """Give the most that the measure moves if each of these terms moves by one."""
        designs = Designs.of(x[None], self.packed)
        _, pulls = self._reduced(self.passed(designs).terms, designs, 0)
        return float(np.nansum(np.abs(np.asarray(pulls)[..., terms])))

    def _with_pulls(self, values: Values, designs: Designs) -> tuple[list[Estimate], np.ndarray]:
        reduced = (self._reduced(values.terms, designs, place) for place in range(designs.real))
        estimates, pulls = zip(*((own, self.rows(pull)[0]) for own, pull in reduced), strict=True)
        return list(estimates), np.array(pulls)


def sample_average(integrand: Integrand, samples: Samples) -> SampleAverage:
    kind = SampleAverage if integrand.performance.is_of_averages else ReducedAverage
    return kind(integrand, samples)


def _blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    """Split the rows so that each part fits the least buffer, which keeps the memory flat."""
    return (rows[start : start + ROWS] for start in range(0, len(rows), ROWS))


def margins_at(integrand: Integrand, x: np.ndarray, u: np.ndarray) -> Margins:
    def of_block(rows: np.ndarray) -> Margins:
        packed = Packed.of(integrand.surrogate, rows, np.ones(len(rows)))
        values = passes.values(integrand, packed, Designs.of(x[None], packed), np.array(False))
        return jax.tree.map(lambda own: unbuffered(own, 1, len(rows))[0], values.margins)

    return joined_rows(list(map(of_block, _blocks(u))), len(u))


def pointwise(integrand: Integrand, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give h at each point, and (rows, outputs) its change for one kriging deviation."""
    x = np.zeros((1, integrand.surrogate.design_count))

    def of_block(rows: np.ndarray) -> list[np.ndarray]:
        packed = Packed.of_points(rows)
        values = passes.values(integrand, packed, Designs.of(x, packed), np.array(True))
        return [unbuffered(own, 1, len(rows))[0] for own in (values.terms, *values.details[:2])]

    terms, slopes, deviations = joined_rows(list(map(of_block, _blocks(points))), len(points))
    return terms[:, 0], np.abs(slopes[:, 0]) * deviations
