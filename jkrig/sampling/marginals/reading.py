"""This module turns whatever distribution a user gives into a marginal."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jkrig.sampling.marginals.discrete import Discrete
from jkrig.sampling.marginals.forms import Marginal
from jkrig.sampling.marginals.mixtures import WithAtoms
from jkrig.sampling.marginals.of_numpyro import of_numpyro
from jkrig.sampling.marginals.of_scipy import is_scipys, of_scipy
from jkrig.sampling.marginals.tables import is_made_by_jax

_LOGNORMAL = "; LogNormal takes the mean and the deviation of the logarithm"

# A distribution is one of numpyro's or of SciPy's, which share no base class.
Distribution = Any


def is_distribution(given: object) -> bool:
    return isinstance(given, dist.Distribution | Marginal) or is_scipys(given)


def marginal_of(given: Distribution) -> Marginal:
    if isinstance(given, Marginal):
        return given
    return of_scipy(given) if is_scipys(given) else of_numpyro(given)


def kind_of(given: Distribution) -> str:
    """Give the name of the distribution's family."""
    name = getattr(getattr(given, "dist", given), "name", None) if is_scipys(given) else None
    return name if isinstance(name, str) else type(given).__name__


def checked_marginal(
    name: str, given: Distribution, read: Callable[..., Marginal] = marginal_of
) -> Marginal:
    """Give the marginal, or raise an error that says why this distribution cannot be used."""
    if not is_distribution(given):
        raise TypeError(
            f"uncertain input {name!r} must be a distribution of numpyro or scipy.stats, or a "
            f"function of the design that returns one, not {type(given).__name__}{_remedy(given)}"
        )
    label = f"uncertain input {name!r} ({kind_of(given)})"
    try:
        marginal = read(given)
    except NotImplementedError as error:
        raise ValueError(f"{label} has no density") from error
    except ValueError as error:
        raise ValueError(f"{label} {error}") from None
    if isinstance(marginal, Discrete):
        if len(marginal.values) < 2:
            raise ValueError(f"{label} has no spread or invalid parameters")
        return marginal
    # An atom may hold all the middle quantiles, so the density beside it is checked alone.
    smooth = marginal.rest if isinstance(marginal, WithAtoms) else marginal
    quantiles = np.asarray(_quantiles(smooth))
    if is_made_by_jax(marginal) and np.isnan(quantiles).all():
        raise ValueError(
            f"{label} cannot be inverted: its density does not integrate to 1 in float64. Check "
            "its parameters and its support"
        )
    hint = _LOGNORMAL if isinstance(given, dist.LogNormal) else ""
    backwards = isinstance(given, dist.Distribution) and np.any(
        np.asarray(getattr(given, "scale", 1)) <= 0
    )
    if backwards or not (np.isfinite(quantiles).all() and quantiles[0] < quantiles[2]):
        raise ValueError(f"{label} has no spread or invalid parameters{hint}")
    if hint and quantiles[1] > 1e30:
        warnings.warn(f"{label} has the median {quantiles[1]:.3g}{hint}", stacklevel=2)
    return marginal


def _remedy(given: object) -> str:
    if isinstance(given, type):
        return f"; call {given.__name__} with its parameters"
    return "; a constant belongs in the simulator" if isinstance(given, int | float) else ""


@jax.jit
def _quantiles(marginal: Marginal) -> Array:
    return marginal.from_normal(jnp.array([-1.0, 0.0, 1.0]))
