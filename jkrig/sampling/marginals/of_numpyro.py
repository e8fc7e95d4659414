"""This module makes marginals of numpyro's distributions.

Continuous ones are differentiable in their parameters. numpyro's own `icdf` is missing for some
distributions, needs TensorFlow Probability for others, and rounds the upper tail away. A
distribution that is built of others is taken apart as its sampler does, because its `support` and
`is_discrete` describe one part only, and its `log_prob` adds probabilities to densities.
"""

from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree
from numpyro.distributions import Distribution, constraints, transforms

from jkrig.numerics.precision import is_traced
from jkrig.sampling.marginals.batches import Place, entry_at, member_at
from jkrig.sampling.marginals.discrete import Discrete, counted, listed, merged, require_fixed
from jkrig.sampling.marginals.forms import ClosedForm, Marginal, Number, Truncated
from jkrig.sampling.marginals.mixtures import Part, WithAtoms, joined
from jkrig.sampling.marginals.own_laws import is_users, transformed
from jkrig.sampling.marginals.tables import Support, Tabulated, folded, from_density

_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
# These draw their base's values. A mask or censoring changes only the likelihood of data.
_WRAPPERS = (
    dist.ExpandedDistribution,
    dist.Independent,
    dist.MaskedDistribution,
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)


def shape_of(d: Distribution) -> tuple[int, ...]:
    """Give the shape of a draw. Interval censoring reports that of its data, which are pairs."""
    return d.batch_shape if isinstance(d, dist.IntervalCensoredDistribution) else d.shape()


def of_numpyro(d: Distribution, place: Place = ()) -> Marginal:
    """Give the marginal of a distribution, or of the one at the index `place` of a batch."""
    if isinstance(d, dist.Delta):
        raise ValueError("is a constant, which belongs in the simulator")
    # Discrete values are listed by NumPy, even under a trace.
    eagerly = jax.ensure_compile_time_eval() if d.is_discrete else nullcontext()
    # Validation would turn rounding at the support's edge into warnings.
    with dist.distribution.validation_enabled(False), eagerly:
        marginal = _whole(d, place)
    if isinstance(marginal, Discrete):
        require_fixed(marginal)
    return marginal


def _whole(d: Distribution, place: Place) -> Marginal:
    if _is_transformed(d) and not any(map(_folds, d.transforms)):
        # A mixture's table is more accurate before a transform has bent it.
        base = joined(_parts(d.base_dist, place))
        if not isinstance(base, WithAtoms):
            return _moved(base, d, place)
    return joined(_parts(d, place))


def _parts(d: Distribution, place: Place) -> list[Part]:
    """Give the distribution at the index `place` of a batch, as a flat list of mixture parts."""
    if isinstance(d, _WRAPPERS):
        return _parts(d.base_dist, place)
    if isinstance(d, dist.MixtureGeneral | dist.MixtureSameFamily):
        weights = entry_at(d.mixing_distribution.probs, place, 1)
        return [
            part
            for index in range(d.mixture_size)
            for part in _scaled(weights[index], _component(d, index, place))
        ]
    if isinstance(d, dist.ZeroInflatedProbs | dist.HurdleProbs):
        gate, base = jnp.asarray(entry_at(d.gate, place), float), _parts(d.base_dist, place)
        if isinstance(d, dist.HurdleProbs) and d.base_dist.is_discrete:
            base = _without_zero(base)
        return [Part(gate, _atom(0.0)), *_scaled(1 - gate, base)]
    if _is_transformed(d):
        return [Part(weight, _moved(own, d, place)) for weight, own in _parts(d.base_dist, place)]
    return [Part(1.0, _plain(d, place))]


def _component(d: Distribution, index: int, place: Place) -> list[Part]:
    if isinstance(d, dist.MixtureGeneral):
        return _parts(d.component_distributions[index], place)
    return _parts(d.component_distribution, (*place, index))


def _scaled(share: Number, parts: list[Part]) -> list[Part]:
    return [Part(share * weight, own) for weight, own in parts]


def _atom(value: Number) -> Discrete:
    return Discrete(value + np.zeros(1), np.zeros(0), np.zeros(1))


def _without_zero(parts: list[Part]) -> list[Part]:
    if not isinstance(whole := joined(parts), Discrete):
        return parts
    values = np.asarray(whole.values)
    return [Part(1.0, listed(values, np.where(values == 0, 0, whole.masses)))]


def _is_transformed(d: Distribution) -> bool:
    """Tell whether `d` must be read from its base, since it has no sound formula of its own."""
    if type(d) is dist.FoldedDistribution:
        # Its density is smooth only if that of its base is, on the whole line.
        base = d.base_dist
        composite = hasattr(base, "base_dist") or hasattr(base, "mixing_distribution")
        return composite or len(d.transforms) > 1 or base.support is not constraints.real
    inherited = type(d).log_prob is dist.TransformedDistribution.log_prob
    return inherited and type(d) is not dist.LogNormal


def _folds(step: transforms.Transform) -> bool:
    return isinstance(step, transforms.AbsTransform)


def _moved(marginal: Marginal, d: dist.TransformedDistribution, place: Place) -> Marginal:
    """Give the marginal after the transforms of `d`."""
    steps = jax.tree.map(lambda leaf: _as_float(entry_at(leaf, place)), d.transforms)
    if isinstance(marginal, Discrete):
        with jax.ensure_compile_time_eval():
            values = transforms.ComposeTransform(steps)(jnp.asarray(marginal.values))
        if is_traced(values):  # Atoms beside a density may move, and are put in order there.
            return replace(marginal, values=jnp.asarray(values))
        return merged(np.asarray(values), marginal.masses)
    for folds, run in groupby(steps, _folds):
        chain = transforms.ComposeTransform(list(run))
        marginal = folded(marginal) if folds else transformed(marginal, chain)
    return marginal


def _plain(d: Distribution, place: Place) -> Marginal:
    if isinstance(d, dist.Delta):
        return _atom(entry_at(d.v, place))
    if not d.is_discrete:
        return _continuous(member_at(d, place, _as_float))
    require_fixed(d)
    with jax.ensure_compile_time_eval():
        if isinstance(d, dist.CategoricalProbs | dist.CategoricalLogits):
            masses = np.asarray(entry_at(d.probs, place, 1), float)
            return listed(np.arange(len(masses)), masses, ordered=False)
        return _counted(member_at(d, place, _in_float64))


def _as_float(leaf: object) -> object:
    return float(leaf) if isinstance(leaf, int) else leaf


def _in_float64(leaf: PyTree) -> PyTree:
    """Widen floats to float64, since in float32 a wide distribution's masses would not sum to 1."""
    return jnp.asarray(leaf, float) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf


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
    if kind in _TRUNCATED:
        ends = getattr(d, "low", -np.inf), getattr(d, "high", np.inf)
        return Truncated(joined(_parts(d.base_dist, ())), *ends)
    bounds = bounds_of(d)
    # For a user's class, `partial` makes a new function, so that JAX cannot reuse stale code.
    tabulate = jax.jit(partial(_tabulated) if is_users(d) else _tabulated)
    return tabulate(jax.tree.map(partial(jnp.asarray, dtype=float), d), Support(*bounds))


def bounds_of(d: Distribution) -> list:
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


def _tabulated(d: Distribution, support: Support) -> Tabulated:
    return from_density(d.log_prob, support)


def _counted(d: Distribution) -> Discrete:
    def mass(values: np.ndarray) -> np.ndarray:
        return np.exp(d.log_prob(jnp.asarray(values, int)))

    low, high = (0, 1) if d.support is constraints.boolean else bounds_of(d)
    ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    near = 0.0
    with suppress(NotImplementedError):  # A user's own law need not state its mean.
        near = float(np.nan_to_num(np.round(d.mean), posinf=0.0))
    return counted(mass, near, ends)
