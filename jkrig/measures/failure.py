"""A probability is the average of an indicator of failure, over the kriging error too."""

from typing import Literal, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.factors import deviation_of
from jkrig.measures.margins import Margins, Structure
from jkrig.measures.performance import Performance
from jkrig.measures.prediction import Columns, Prediction, Role, unlogged
from jkrig.measures.quantity import ResponseFunction
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats, Namespace

# The search for the likeliest failing noise takes so many steps, within so many deviations.
_STEPS, _REACH = 4, 6.0


class Indicator(Performance):
    """The terms of a probability are h and 1 − h."""

    def failed_terms(self, penalty: Floats | float) -> Array:
        return jnp.array([1.0, 0.0])

    def value(self, averages: Floats, xp: Namespace = np) -> Floats:
        # Importance weights need not sum to one, so the smaller of the two averages decides.
        return xp.where(averages[0] <= averages[1], averages[0], 1 - averages[1])

    def of_moving(self, slopes: Array) -> Array:
        return slopes[..., :1] - slopes[..., 1:]


class Failure(Indicator):
    """A system fails by thresholds, one for each output, which may be uncertain themselves."""

    thresholds: tuple[Floats, ...]
    dispersions: tuple[Floats, ...]
    signs: tuple[float, ...] = eqx.field(static=True)  # 1 where failure lies above
    structure: Structure = eqx.field(static=True)

    @property
    def reads_modes(self) -> bool:
        return True

    def near(self, columns: Columns) -> Self:
        """Restate the failure on these columns. A threshold holds for all its output's modes."""
        sources = columns.sources

        def expanded(part: Structure | int) -> Structure | int:
            if isinstance(part, Structure):
                return Structure(part.kind, tuple(map(expanded, part.parts)))
            own = tuple(i for i, source in enumerate(sources) if source.output == part)
            if (role := sources[own[0]].role) == Role.BRANCH:
                ways = own[::2], (own[1], Structure("series", own[3::2])), own[:2]
                return Structure("series", tuple(Structure("parallel", way) for way in ways))
            kind: Literal["series", "parallel"] = (
                "series" if role * self.signs[part] < 0 else "parallel"
            )
            return Structure(kind, own) if role else own[0]

        gate = np.zeros(()), np.zeros(()), 1.0
        by_output = list(zip(self.thresholds, self.dispersions, self.signs, strict=True))
        for output, link in columns.links.items():
            threshold, dispersion, sign = by_output[output]
            by_output[output] = link.level(threshold, sign), dispersion, sign
        by_column = [gate if role == Role.GATE else by_output[output] for output, role in sources]
        thresholds, dispersions, signs = zip(*by_column, strict=True)
        return type(self)(thresholds, dispersions, signs, cast(Structure, expanded(self.structure)))

    def units(self, columns: Columns, scales: np.ndarray) -> np.ndarray:
        """Give about the range of each margin, from the `scales` of the columns."""
        return scales

    def margins(self, prediction: Prediction) -> Margins:
        excess = prediction.mean - prediction.level(jnp.stack(self.thresholds))
        variance = prediction.variance + jnp.stack(self.dispersions) ** 2
        return self._signed(excess, variance, prediction.shared)

    def _signed(self, excess: Array, variance: Array, shared: Array | None) -> Margins:
        signs = np.array(self.signs)
        shared = None if shared is None else shared * signs[:, None]
        return Margins(excess * signs, variance, self.structure, shared)

    def terms(self, prediction: Prediction) -> Array:
        return self.margins(prediction).terms(xp=jnp)


class FailureOfFunctions(Failure):
    """A system fails by thresholds on quantities, each of which reads its own few columns."""

    quantities: tuple[ResponseFunction, ...] = eqx.field(static=True)
    is_scattered: bool = eqx.field(static=True, default=False)

    @property
    def reads_modes(self) -> bool:
        return False

    def near(self, columns: Columns) -> Self:
        return with_fields(self, is_scattered=columns.is_scattered)

    def _by_quantity(self, prediction: Prediction) -> list[tuple[ResponseFunction, Prediction]]:
        ends = np.cumsum([len(own.responses) for own in self.quantities]).tolist()
        return [
            (own, prediction.of_columns(tuple(range(end - len(own.responses), end))))
            for own, end in zip(self.quantities, ends, strict=True)
        ]

    def units(self, columns: Columns, scales: np.ndarray) -> np.ndarray:
        mean, variance = (jnp.asarray(own)[None] for own in (columns.centres, scales**2))
        whole = with_fields(self, is_scattered=False).margins(
            Prediction(mean, variance, columns.logged)
        )
        spread, size = np.sqrt(whole.variance[0]), np.abs(whole.mean[0])
        return np.select([spread > 0, size > 0], [spread, size], 1.0)

    def margins(self, prediction: Prediction) -> Margins:
        pairs = zip(self._by_quantity(prediction), self.thresholds, strict=True)
        each = [
            _at_limit_state(quantity, own, threshold)
            if self.is_scattered
            else (*quantity.moments(own), None)
            for (quantity, own), threshold in pairs
        ]
        mean, variance, shared = jax.tree.map(lambda *own: jnp.stack(own, axis=1), *each)
        return self._signed(mean - jnp.stack(self.thresholds), variance, shared)


def _at_limit_state(
    quantity: ResponseFunction, prediction: Prediction, threshold: Floats
) -> tuple[Array, Array, Array | None]:
    """Give the moments of the quantity's tangent at the likeliest noise that makes it fail.

    Real noise stays wide, and a function of it is skewed, so its own moments would miss the tail.
    This is FORM at each sample (Rackwitz and Fiessler 1978). It is exact for a monotone function of
    one response. The tangent's weights of the shared noise come last.
    """

    def at_sample(mean: Array, variance: Array, shared: Array, point: Array | None) -> tuple:
        def tangent(z: Array) -> tuple[Array, Array]:
            value, slopes = jax.value_and_grad(
                lambda z: quantity(unlogged(mean + root @ z, prediction.logged), point)
            )(z)
            return value - slopes @ z, slopes

        def step(_: int, z: Array) -> Array:
            centre, slopes = tangent(z)
            moved = (slopes * (threshold - centre) / (slopes @ slopes + 1e-200)).clip(
                -_REACH, _REACH
            )
            return jnp.where(jnp.isfinite(tangent(moved)[0]), moved, z)

        root = jnp.hstack([jnp.diag(deviation_of(variance - jnp.sum(shared**2, axis=1))), shared])
        # The reliability index is stationary in that point, so no derivative need pass through it.
        z = jax.lax.stop_gradient(jax.lax.fori_loop(0, _STEPS, step, jnp.zeros(root.shape[1])))
        centre, slopes = tangent(z)
        return centre, slopes @ slopes, slopes[len(mean) :] if shared.size else None

    mean, variance, *_, points, shared = prediction
    shared = jnp.zeros((*mean.shape, 0)) if shared is None else shared
    return jax.vmap(at_sample)(mean, variance, shared, points)
