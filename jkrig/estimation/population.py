"""A population estimates a measure at many designs in one call."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.integrand import Integrand
from jkrig.kriging.factors import by_output
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.tiles import in_chunks, pad_rows, tile_size, tiled
from jkrig.numerics.types import Rng
from jkrig.problem.lattice import Lattice
from jkrig.sampling.densities import Samples, tempered

# The kriging variance is exact at so many designs.
ANCHORS = 16
# Draws come from at least this many effective samples, so that few of them repeat.
_LEAST_SAMPLES = 30


@host_jit
def _correlations_in_theta(integrand: Integrand, x: Array, u: Array) -> Array:
    surrogate = integrand.surrogate
    return surrogate.correlation_part(surrogate.points(x, u), of_design=False)


@partial(host_jit, effort=Effort.MEDIUM)
def _variances(integrand: Integrand, x: Array, u: Array) -> Array:
    surrogate = integrand.surrogate
    tile = tile_size(surrogate.model.shape[0])
    return tiled(lambda part: integrand.at(x, part).variance, u, tile)


def _effort(integrand: Integrand, xs: Array, samples: Samples, *_: object) -> Effort:
    """Choose the compiler's effort. With samples, a search predicts at millions of points."""
    return Effort.HIGH if len(samples.u) > 1 else Effort.MEDIUM


@partial(host_jit, effort=_effort)
def _averages(
    integrand: Integrand,
    xs: Array,
    samples: Samples,
    random_part: Array | None,
    blend: tuple | None,
) -> tuple[Array, Array]:
    """Give for each design the terms' averages or else the measure, and h at every sample."""
    surrogate, model = integrand.surrogate, integrand.surrogate.model
    rough = None
    if random_part is not None:
        # r(x, θ) = r_x(x) r_θ(θ), so all designs by all samples is one matrix product.
        firsts = jax.vmap(lambda x: surrogate.points(x, samples.u[:1])[0])(xs)
        design_part = surrogate.correlation_part(firsts, of_design=True)
        weighted = design_part[..., None] * model.factors.weights[:, :, None]
        rough = by_output(jnp.einsum("gnpk,gns->gpsk", weighted, random_part))

    def one(design: tuple) -> tuple[Array, Array]:
        x, rough, shares = design
        X = surrogate.inputs(points := surrogate.points(x, samples.u))
        prediction = integrand.predict(points)  # XLA drops the parts that are replaced.
        if rough is not None:
            trend = model.basis(model.scaling.inputs(X)) @ model.factors.coefficients
            mean = model.scaling.y_centre + model.scaling.y_scale * (by_output(trend) + rough)
            prediction = prediction._replace(mean=mean)
        if blend is not None:
            prediction = prediction._replace(variance=jnp.tensordot(shares, blend[1], axes=1))
        terms = integrand.terms(prediction)
        if not integrand.performance.is_of_averages:  # Each sample's influence stands for h.
            return integrand.performance.reduced(terms, samples.weights)
        return samples.weights @ terms, terms[:, 0]

    shares = None if blend is None else blend[0]
    together = len(xs) if len(samples.u) == 1 else None
    return jax.lax.map(one, (xs, rough, shares), batch_size=together)


class Population:
    """A `Population` estimates a measure at many designs, with exact kriging means.

    The variance would cost n times more, so it is interpolated between the `anchors`.

    With no random inputs it is exact too. It must run with float64 on.
    """

    def __init__(
        self, integrand: Integrand, samples: Samples, anchors: np.ndarray, lattice: Lattice
    ) -> None:
        self.integrand, self.samples = integrand, jax.device_put(samples)
        self.anchors = pad_rows(anchors[:ANCHORS], ANCHORS)
        self.lattice = lattice
        self.random_part = self.variances = None
        if (u := self.samples.u).size:
            self.variances = jnp.stack([_variances(self.integrand, x, u) for x in self.anchors])
            if integrand.surrogate.separable:
                self.random_part = _correlations_in_theta(self.integrand, self.anchors[0], u)

    def estimates(self, xs: np.ndarray, size: int) -> list[Estimate]:
        """Estimate the measure without its errors, `size` designs at a time."""
        performance = self.integrand.performance
        rows = in_chunks(lambda part: self._chunk(part)[0], xs, size=size)
        if not performance.is_of_averages:
            return [Estimate(float(value), np.nan) for value in rows]
        return [Estimate(float(performance.value(row)), np.nan, row) for row in rows]

    def integrand_draws(
        self, xs: np.ndarray, counts: np.ndarray, size: int, rng: Rng
    ) -> np.ndarray:
        """Draw `counts` of the samples for each design in turn, with probabilities ∝ |h| p."""
        u, weights, _ = jax.device_get(self.samples)
        h = in_chunks(lambda part: self._chunk(part)[1], xs, size=size)
        masses = (tempered(weights, row, _LEAST_SAMPLES) for row in h)
        pairs = zip(masses, counts, strict=True)
        return u[np.concatenate([rng.choice(len(u), n, p=m / m.sum()) for m, n in pairs])]

    def _chunk(self, xs: np.ndarray) -> tuple[Array, Array]:
        blend = None
        if self.variances is not None:
            own, anchors = (
                self.lattice.embedded(self.lattice.to_unit(x)) for x in (xs, self.anchors)
            )
            squared = np.sum((own[:, None] - anchors) ** 2, axis=2)
            closeness = 1 / (squared**2 + 1e-12)
            blend = closeness / closeness.sum(axis=1, keepdims=True), self.variances
        return _averages(self.integrand, xs, self.samples, self.random_part, blend)
