"""Marginals of numpyro's distributions, differentiable in the parameters of continuous ones.

Its own `icdf` is missing for some distributions, needs TensorFlow Probability for others, and
rounds the upper tail away.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints, transforms

from jkrig.numerics.precision import is_traced
from jkrig.sampling.marginals.discrete import Discrete, counted, listed
from jkrig.sampling.marginals.forms import ClosedForm, Marginal, Transformed, Truncated
from jkrig.sampling.marginals.tables import Support, Tabulated, from_density, mixed

_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)


def of_numpyro(d: Distribution) -> Marginal:
    # Validation would turn rounding at the support's edge into warnings.
    with dist.distribution.validation_enabled(False):
        if isinstance(d, dist.Delta):
            raise ValueError("is a constant, which belongs in the simulator")
        if d.is_discrete:
            return _discrete(d)
        return _continuous(jax.tree.map(_as_float, d))


def _as_float(leaf: object) -> object:
    return float(leaf) if isinstance(leaf, int) else leaf


def _continuous(d: Distribution) -> Marginal:
    kind = type(d)
    if kind in (dist.Normal, dist.LogNormal):
        return ClosedForm(d.loc, d.scale, "normal", kind is dist.LogNormal)
    if kind is dist.Uniform:
        return ClosedForm(d.low, d.high - d.low, "uniform")
    if kind is dist.Exponential:
        return ClosedForm(0.0, 1 / d.rate, "exponential")
    if kind is dist.Gumbel:
        return ClosedForm(d.loc, -d.scale, "log_exponential")
    if kind is dist.Weibull:
        return ClosedForm(jnp.log(d.scale), 1 / d.concentration, "log_exponential", True)
    if kind is dist.ExpandedDistribution:
        return _continuous(d.base_dist)
    if kind in _TRUNCATED:
        ends = getattr(d, "low", -np.inf), getattr(d, "high", np.inf)
        return Truncated(_continuous(d.base_dist), *ends)
    if kind in (dist.MixtureSameFamily, dist.MixtureGeneral):
        return _mixture(d)
    if kind.log_prob is dist.TransformedDistribution.log_prob:
        chain = transforms.ComposeTransform(d.transforms)
        if not any(isinstance(part, transforms.AbsTransform) for part in d.transforms):
            return Transformed(_continuous(d.base_dist), chain)
    bounds = _bounds(d)
    return _tabulated(jax.tree.map(partial(jnp.asarray, dtype=float), d), Support(*bounds))


def _bounds(d: Distribution) -> list:
    try:
        support = d.support
    except NotImplementedError:
        support = None
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    ends = [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]
    if all(end is None for end in ends) and not isinstance(support, type(constraints.real)):
        raise ValueError("has no known support")
    return [None if end is None or not is_traced(end) and np.isinf(end) else end for end in ends]


@jax.jit
def _tabulated(d: Distribution, support: Support) -> Tabulated:
    return from_density(d.log_prob, support)


@jax.jit
def _mixture(d: Distribution) -> Tabulated:
    weights = d.mixing_distribution.probs
    if isinstance(d, dist.MixtureGeneral):
        return mixed(weights, list(map(_continuous, d.component_distributions)))

    def component(index: int) -> Marginal:
        own = partial(jax.tree.map, lambda leaf: jnp.broadcast_to(leaf, weights.shape)[index])
        return _continuous(_unbatched(own(d.component_distribution)))

    return mixed(weights, list(map(component, range(len(weights)))))


def _unbatched(d: Distribution) -> Distribution:
    """A slice of a batch's parameters, which still has the batch's shape."""
    vars(d)["_batch_shape"] = ()
    return d


def _discrete(d: Distribution) -> Discrete:
    if is_traced(d):
        raise TypeError(
            "a discrete distribution has no derivative, so its parameters must be fixed"
        )

    def mass(values: np.ndarray) -> np.ndarray:
        return np.exp(d.log_prob(jnp.asarray(values, int)))

    with jax.ensure_compile_time_eval():
        if isinstance(d, dist.CategoricalProbs | dist.CategoricalLogits):
            return listed(np.arange(len(d.probs)), np.asarray(d.probs, float), ordered=False)
        low, high = (0, 1) if d.support is constraints.boolean else _bounds(d)
        ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        return counted(mass, float(np.nan_to_num(np.round(d.mean), posinf=ends[0])), ends)
