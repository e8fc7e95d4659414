"""This module differentiates a probability in its inputs' means and deviations, and its thresholds.

A change in a law moves each sample, and autodiff tells what that does to the smoothed indicator.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import PyTree

from jkrig.estimation.integrand import Integrand
from jkrig.measures.measure import Measure
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.tiles import in_chunks
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import Samples
from jkrig.sampling.joint.expansions import Modes
from jkrig.sampling.marginals.discrete import Discrete
from jkrig.sampling.marginals.forms import ClosedForm, Marginal, Transformed
from jkrig.sampling.marginals.reading import Distribution, marginal_of
from jkrig.sampling.marginals.tables import Tabulated

_SCORES = np.linspace(-7, 7, 1401)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
# If the scores beyond the first number carry this share of a variance, it is as good as infinite.
_FAR, _FAR_SHARE = 6.0, 0.01
_FIELD_POINTS, _CHUNK = 1024, 1024
_BY_PARAMETERS = dist.Gamma, dist.Beta, dist.InverseGamma  # No shift or power keeps these families.


class Slopes(NamedTuple):
    """`Slopes` hold a law's mean and deviation, and the derivatives of ln P in them."""

    moments: np.ndarray
    slopes: np.ndarray


class Pulls(NamedTuple):
    """`Pulls` are each sample's part of the derivatives of ln P, as (samples, inputs)."""

    of_scores: np.ndarray  # These count that other inputs may depend on this one.
    of_values: np.ndarray
    of_measure: PyTree  # It is a measure, whose numbers are the derivatives in its own.

    @classmethod
    def of(
        cls,
        space: InputSpace,
        integrand: Integrand,
        measure: Measure,
        x: np.ndarray,
        samples: Samples,
    ) -> "Pulls | None":
        """The integrand must have a bandwidth. There are none if no sample fails."""
        u, weights = (np.split(own, len(own) // _CHUNK) for own in samples[:2])
        parts = [
            jax.device_get(_pulled(integrand, measure, x, *own))
            for own in zip(u, weights, strict=True)
        ]
        totals, of_u, of_values, of_measure = zip(*parts, strict=True)
        if not (total := sum(totals)) > 0:
            return None
        of_u, of_values = (np.nan_to_num(np.vstack(own)) / total for own in (of_u, of_values))
        whitener = space.from_scores(np.eye(len(space.uncertain))).T
        return cls(
            of_u @ whitener,
            np.asarray(of_values),
            jax.tree.map(lambda *own: sum(own) / total, *of_measure),
        )


@partial(host_jit, effort=Effort.MEDIUM)
def _pulled(integrand: Integrand, measure: Measure, x: Array, u: Array, weights: Array) -> tuple:
    def total(points: Array, measure: Measure) -> Array:
        own = integrand.measuring(measure)
        return weights @ own.terms(own.predict(points))[:, 0]

    points, pull_back = jax.vjp(partial(integrand.surrogate.points, x), u)
    value, (of_points, of_measure) = jax.value_and_grad(total, (0, 1))(points, measure)
    return value, pull_back(of_points)[0], of_points[:, len(x) :], of_measure


def of_marginal(
    marginal: Marginal, stated: Distribution, pulled: Callable[[Callable], np.ndarray]
) -> Slopes | None:
    """Differentiate in one moment, with the other held. There are none without a variance.

    `pulled` gives the change in ln P, if each score moves by a function of itself.
    """
    if isinstance(marginal, Discrete):
        return None
    values, stretch = map(
        np.asarray, jax.jvp(marginal.from_normal, (_SCORES,), (np.ones_like(_SCORES),))
    )
    mean = _WEIGHTS @ values
    squares = _WEIGHTS * (values - mean) ** 2
    if not squares[np.abs(_SCORES) > _FAR].sum() < _FAR_SHARE * squares.sum():
        return None
    tangents, deviation = _tangents(marginal, stated, values), np.sqrt(squares.sum())
    changes = np.array([tangents @ _WEIGHTS, tangents @ (_WEIGHTS * (values - mean)) / deviation])
    # A score at an atom or a bound cannot move its value, and its pull is zero in any case.
    moves = np.linalg.solve(changes.T, tangents) / np.where(stretch > 0, stretch, np.inf)
    slopes = [pulled(partial(np.interp, xp=_SCORES, fp=own)) for own in moves]
    return Slopes(np.array([mean, deviation]), np.array(slopes))


def _tangents(marginal: Marginal, stated: Distribution, values: np.ndarray) -> np.ndarray:
    """Give two ways in which the quantiles can move while the law stays in its family."""
    if type(stated) in _BY_PARAMETERS and not stated.batch_shape:
        names = list(stated.arg_constraints)

        def quantiles(numbers: Array) -> Array:
            return marginal_of(type(stated)(**dict(zip(names, numbers, strict=True)))).from_normal(
                jnp.asarray(_SCORES)
            )

        numbers = jnp.array([getattr(stated, name) for name in names], float)
        return np.asarray(jax.jacfwd(quantiles)(numbers)).T
    median = values[len(values) // 2]
    if _begins_at_zero(
        marginal
    ):  # As a lognormal or a Weibull law does, it moves in its logarithm.
        return np.array([values, values * np.log(values / median)])
    return np.array([np.ones_like(values), values - median])


def _begins_at_zero(marginal: Marginal) -> bool:
    """Tell whether the law's range is that of the positive numbers."""
    match marginal:
        case ClosedForm():
            return marginal.exponentiate
        case Tabulated(support=support):
            return bool(np.all(support.low == 0)) and support.high is None
        case Transformed(base=base):
            ends = marginal.forward(jnp.array([0.0 if _begins_at_zero(base) else -np.inf, np.inf]))
            return bool(jnp.min(ends) == 0 and jnp.isinf(jnp.max(ends)))
    return False


def of_values(values: np.ndarray, prior: np.ndarray, pulls: np.ndarray) -> Slopes:
    """Differentiate an input that has a joint law, by shifting its values and stretching them."""
    mean, deviation = prior.mean(), prior.std()
    return Slopes(
        np.array([mean, deviation]), np.array([pulls.sum(), pulls @ (values - mean) / deviation])
    )


def on_modes(
    field: Modes, coefficients: np.ndarray, pulls: np.ndarray, move: Callable
) -> np.ndarray:
    """Give the change in ln P if a field's scores all move, as far as its modes can follow."""
    basis = np.asarray(field.basis)[
        :: -(-len(field.basis) // max(_FIELD_POINTS, 4 * len(field.modes)))
    ]
    rows = np.flatnonzero(np.abs(pulls).max(axis=1) > 1e-9 * np.abs(pulls).max())
    projection = np.linalg.pinv(basis).T
    moved = (
        in_chunks(lambda own: move(own @ basis.T) @ projection, coefficients[rows])
        if len(rows)
        else 0
    )
    return np.sum(pulls[rows] * moved)
