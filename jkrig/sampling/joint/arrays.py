"""This module makes joint laws of the batched and multivariate laws of numpyro and SciPy."""

from collections.abc import Callable
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import block_diag
from numpyro.distributions.transforms import AffineTransform, ComposeTransform

from jkrig.numerics.precision import is_traced
from jkrig.sampling.joint.laws import Copula, Each, Elliptical, Moved, NormalMixture
from jkrig.sampling.marginals.batches import Place
from jkrig.sampling.marginals.forms import ClosedForm, Law, Marginal, Transformed
from jkrig.sampling.marginals.of_numpyro import of_numpyro, shape_of
from jkrig.sampling.marginals.of_scipy import is_scipys, of_scipy, standard
from jkrig.sampling.marginals.reading import Distribution, marginal_of

_BY_ROOT = dist.MultivariateNormal, dist.LowRankMultivariateNormal
# These are normal too, and the curvature of their log density is their precision matrix.
_BY_DENSITY = dist.MatrixNormal, dist.CAR, dist.GaussianRandomWalk
_WRAPPERS = dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution
_BY_DRAWS = "has no map from standard normals; give a large sample of it as jkrig.Draws"


def _scipys_name(given: Distribution) -> str:
    return type(given).__name__.removesuffix("_frozen") if is_scipys(given) else ""


def shape_of_law(given: Distribution) -> tuple[int, ...]:
    """Give the shape of one draw."""
    if isinstance(given, dist.Distribution):
        return shape_of(given)
    if _scipys_name(given) in ("multivariate_normal", "multivariate_t"):
        return (given.dim,)
    if _scipys_name(given) == "poisson_binomial":  # Its one parameter is a list of probabilities.
        return np.shape(given.support()[0])
    parameters = *getattr(given, "args", ()), *getattr(given, "kwds", {}).values()
    return np.broadcast_shapes(*map(np.shape, parameters))


def _bare(given: Distribution) -> Distribution:
    return _bare(given.base_dist) if isinstance(given, _WRAPPERS) else given


def is_batch(given: Distribution) -> bool:
    """Tell whether a draw is of independent numbers."""
    given = _bare(given)
    if isinstance(given, dist.TransformedDistribution) and given.event_shape:
        by_entry = not any(step.domain.event_dim for step in given.transforms)
        return by_entry and is_batch(given.base_dist)
    is_joint = _scipys_name(given).startswith("multivariate")
    return not is_joint and getattr(given, "event_shape", ()) == ()


def member(given: Distribution, place: Place) -> Marginal:
    """Give the marginal at one index of a batch. The index may be traced."""
    if isinstance(given, dist.Distribution):
        return of_numpyro(given, place)

    def own(parameter: Array) -> Array:
        if not np.ndim(parameter):
            return parameter
        xp = jnp if is_traced((parameter, place)) else np
        return xp.broadcast_to(xp.asarray(parameter, float), shape_of_law(given))[place]

    options = {name: own(value) for name, value in given.kwds.items()}
    return of_scipy(given.dist(*map(own, given.args), **options))


def by_entry(given: Distribution, shape: tuple[int, ...]) -> Law:
    """Give the map of so many entries' own normal scores, from one law for all or a batch."""
    if not (own := shape_of_law(given)):
        return marginal_of(given)
    if not is_batch(given) or own != shape:
        raise ValueError(f"must be a law of one number, or a batch of those of the shape {shape}")
    places = jnp.unravel_index(jnp.arange(prod(shape)), shape)
    return Each(jax.vmap(lambda place: member(given, place))(places))


def law_of(given: Distribution, of_member: Callable[..., Marginal] = member) -> Law:
    """Give the law of a draw's entries, in row order."""
    if not (shape := shape_of_law(given)):
        return marginal_of(given)
    if is_batch(given):
        marginals = tuple(of_member(given, place) for place in np.ndindex(shape))
        return Copula(marginals, np.eye(len(marginals)))
    if is_scipys(given):
        if _scipys_name(given) == "multivariate_t":
            return _student(given.loc, jnp.linalg.cholesky(given.shape), given.df)
        return _normal(given.mean, jnp.linalg.cholesky(given.cov))
    law = _bare(given)
    if isinstance(law, _BY_ROOT):
        roots = jnp.broadcast_to(jnp.asarray(law.scale_tril, float), (*shape, shape[-1]))
        root = block_diag(*roots.reshape(-1, shape[-1], shape[-1]))
        return _normal(jnp.broadcast_to(law.loc, shape), root)
    if law.batch_shape or law.event_shape != shape:
        raise NotImplementedError("is a batch of joint laws; give each a name of its own")
    return _of_one(law, shape)


def _of_one(law: Distribution, shape: tuple[int, ...]) -> Law:
    if isinstance(law, _BY_DENSITY):
        mean = jnp.asarray(law.mean, float).ravel()
        precision = -jax.hessian(lambda flat: law.log_prob(flat.reshape(shape)))(mean)
        return _normal(mean, jnp.linalg.cholesky(jnp.linalg.inv(precision)))
    if isinstance(law, dist.MultivariateStudentT):
        return _student(law.loc, jnp.asarray(law.scale_tril, float), law.df)
    if isinstance(law, dist.GaussianCopula):
        marginals = tuple(member(law.marginal_dist, place) for place in np.ndindex(shape))
        return Copula(marginals, jnp.asarray(law.correlation_cholesky, float))
    if isinstance(law, dist.MixtureSameFamily):
        if isinstance(parts := _bare(law.component_distribution), _BY_ROOT):
            means = jnp.asarray(law.component_distribution.mean, float)
            roots = jnp.broadcast_to(jnp.asarray(parts.scale_tril, float), (*means.shape, *shape))
            return NormalMixture(jnp.log(law.mixing_distribution.probs), means, roots)
    elif (
        isinstance(law, dist.TransformedDistribution)
        and law.base_dist.shape() == (prod(shape),) == shape
    ):
        return Moved(law_of(law.base_dist), ComposeTransform(law.transforms))
    raise NotImplementedError(_BY_DRAWS)


def _normal(mean: Array, root: Array) -> Copula:
    scales = jnp.linalg.norm(root, axis=1)
    pairs = zip(jnp.asarray(mean, float).ravel(), scales, strict=True)
    return Copula(tuple(ClosedForm(*pair, "normal") for pair in pairs), root / scales[:, None])


def _student(centre: Array, root: Array, freedom: Array) -> Law:
    if is_traced(freedom):
        raise TypeError("the degrees of freedom of a multivariate t must be fixed")
    if np.isinf(freedom):
        return _normal(centre, root)
    count = float(len(root))
    squares = Transformed(standard("f", count, float(freedom)), AffineTransform(0.0, count))
    return Elliptical(jnp.asarray(centre, float), root, standard("chi2", count), squares)
