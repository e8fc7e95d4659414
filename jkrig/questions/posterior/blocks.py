"""A block ties one response's measurements to the surrogate, and holds their covariance."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jkrig.kriging import profiles
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats
from jkrig.problem.space import InputSpace
from jkrig.questions.posterior.measurements import Measured, Measurements
from jkrig.questions.posterior.outputs import Outputs
from jkrig.sampling.marginals.forms import ClosedForm, Marginal

# A discrepancy's deviation is lognormal about this share of the measurements' own, and its lengths
# about this share of the conditions' range. The second numbers are the logarithms' deviations.
_DISCREPANCY, _LENGTH = (0.2, 1.5), (0.5, 0.7)


class Moments(NamedTuple):
    """`Moments` are the surrogate's at one set of parameters, each (conditions, columns)."""

    mean: Array  # Both are of the logarithm where that is modelled.
    deviation: Array
    scatter: Array  # This is the variance of a simulator's own random noise.
    logged: Array  # (columns,)


class Reader(Pytree):
    """A `Reader` takes some entries of a response, each under its condition, from the surrogate."""

    conditions: Floats  # (values, 1)
    columns: Floats  # (values, terms)
    weights: Floats
    centre: Floats
    truncation: Floats
    places: Floats  # (values, coordinates): where each lies, for a discrepancy

    @classmethod
    def of(
        cls, outputs: Outputs, units: np.ndarray, conditions: np.ndarray, entries: np.ndarray
    ) -> "Reader":
        """The `units` are the conditions' coordinates."""
        along = np.unravel_index(entries, outputs.shape) if outputs.shape else ()
        axes = [
            own / (size - 1) for own, size in zip(along, outputs.shape, strict=True) if size > 1
        ]
        places = np.column_stack([units[conditions], *axes])
        return cls(conditions[:, None], *outputs.weights(entries), places)

    def taken(self, values: Array) -> Array:
        return values[self.conditions, self.columns]

    def values(self, moments: Moments, errors: Array | float = 0.0) -> Array:
        """Give the entries, if the surrogate errs by so many of its deviations."""
        own = self.taken(moments.mean + errors * moments.deviation)
        own = jnp.where(moments.logged[self.columns] > 0, jnp.exp(jnp.minimum(own, 300)), own)
        return jnp.sum(self.weights * own, axis=1) + self.centre

    def slopes(self, moments: Moments, near: Array) -> Array:
        """Give the entries' derivatives in their columns, between the prediction and values `near`.

        A tangent at the prediction would call a logarithm's error far smaller above than below.
        """
        own = jnp.minimum(self.taken(moments.mean), 300)
        middle = jnp.where(
            near[:, None] > 0, (own + jnp.log(jnp.abs(near[:, None]) + 1e-300)) / 2, own
        )
        is_own = self.columns.shape[1] == 1  # A component is not what was measured.
        return jnp.asarray(self.weights) * jnp.where(
            moments.logged[self.columns] > 0, jnp.exp(middle if is_own else own), 1.0
        )


class Block(Pytree):
    reader: Reader
    values: Floats
    sizes: Floats  # (2, values): the known deviations and shares
    correlation: Floats | None
    whitener: Floats | None  # This is the inverse of that matrix's Cholesky factor.
    # These are the places among the unknowns of the deviation and the share, or None if known, and
    # of a discrepancy's deviation and lengths.
    unknown: tuple[int | None, ...] = eqx.field(static=True)
    discrepancy: tuple[int, ...] = eqx.field(static=True)

    def error_variance(self, squares: Floats, unknowns: Floats) -> Array:
        """Give the measurements' own variances, where the response has these mean `squares`."""
        pairs = zip(self.sizes, self.unknown, strict=True)
        deviation, share = (own if place is None else unknowns[place] for own, place in pairs)
        return deviation**2 + share**2 * squares + 1e-300

    def between(self, a: Floats, b: Floats, unknowns: Array) -> Array:
        """Give the discrepancy's covariance between two sets of places."""
        size, lengths = unknowns[self.discrepancy[0]], unknowns[np.array(self.discrepancy[1:], int)]
        return size**2 * profiles.matern52(jnp.sum(((a[:, None] - b) / lengths) ** 2, axis=-1))

    def whitened(
        self, own: Array, other: Floats, unknowns: Array, columns: Floats
    ) -> tuple[Array, Array]:
        """Whiten `columns` by the measurements' covariance, and give half its log determinant.

        The variances `own` are the errors', and `other` ones are independent of everything.
        """
        deviations = jnp.sqrt(own + other)
        if not self.discrepancy:
            white, log_size = jnp.divide(columns, deviations[:, None]), jnp.log(deviations).sum()
            if self.whitener is None:
                return white, log_size
            # The `other` variances get the errors' correlation, which spares a factorisation.
            return jnp.matmul(self.whitener, white), log_size - jnp.log(
                jnp.diag(self.whitener)
            ).sum()
        covariance = self.between(self.reader.places, self.reader.places, unknowns)
        correlation = jnp.eye(len(own)) if self.correlation is None else self.correlation
        covariance += jnp.outer(deviations, deviations) * correlation
        root = jnp.linalg.cholesky(covariance + 1e-12 * jnp.diag(jnp.diag(covariance)))
        return solve_triangular(root, columns, lower=True), jnp.log(jnp.diag(root)).sum()


def coordinates(space: InputSpace, measured: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Give designs' coordinates for a discrepancy, in which the `measured` ones span 0 to 1."""
    known, own = (space.lattice.embedded(space.to_unit(each)) for each in (measured, x))
    span = np.ptp(known, axis=0)
    return (own - known.min(axis=0))[:, span > 0] / span[span > 0]


def blocks_of(
    space: InputSpace, measurements: Measurements, outputs: tuple[Outputs, ...]
) -> tuple[tuple[Block, ...], dict[str, Marginal]]:
    """Give a block for each response, and the priors of all that is unknown about their errors."""
    units, priors = (
        coordinates(space, measurements.conditions, measurements.conditions),
        dict[str, Marginal](),
    )

    def added(name: str, prior: Marginal) -> int:
        priors[name] = prior
        return len(priors) - 1

    def block(own: Measured, modelled: Outputs) -> Block:
        reader = Reader.of(modelled, units, *measurements.places(own, modelled.shape))
        sizes, correlation = own.scatter[:2], own.scatter.correlation
        kinds = zip(("error", "share"), sizes, strict=True)
        unknown = tuple(
            added(f"{kind}({own.name})", size.prior) if size.prior else None for kind, size in kinds
        )
        discrepancy: list[int] = []
        if own.has_discrepancy:
            spread = (
                own.seen.std()
                if reader.places.shape[1] and np.ptp(own.seen)
                else np.abs(own.seen).mean()
            )
            discrepancy.append(
                added(
                    f"discrepancy({own.name})",
                    _lognormal(_DISCREPANCY[0] * (spread or 1.0), _DISCREPANCY[1]),
                )
            )
            for place in range(reader.places.shape[1]):
                discrepancy.append(added(f"length {place + 1}({own.name})", _lognormal(*_LENGTH)))
        whitener = None if correlation is None else np.linalg.inv(np.linalg.cholesky(correlation))
        known = np.array([size.known for size in sizes])
        return Block(reader, own.seen, known, correlation, whitener, unknown, tuple(discrepancy))

    return tuple(map(block, measurements.responses, outputs)), priors


def _lognormal(median: float, deviation: float) -> Marginal:
    return ClosedForm(np.log(median), np.array(deviation), "normal", True)
