"""Fully Bayesian kriging: hyperparameters sampled by NUTS, and their predictions averaged."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.columns import Labels
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.model import Model, loo_moments
from jkrig.kriging.posterior import factorise, over_groups
from jkrig.kriging.precision import call_wide, hand_back, is_traced, with_float64
from jkrig.kriging.predictor import Predictor
from jkrig.kriging.pytree import entry
from jkrig.kriging.refitting import search_state
from jkrig.kriging.search import cost
from jkrig.kriging.system import Hyper, Sites, Targets


class Ensemble(Predictor):
    """Models with sampled hyperparameters, made by `bayesian`. It predicts as a `Model` does."""

    _members: Model  # Every array has a leading axis of draws.

    @property
    def _shape(self) -> tuple[int, int]:
        return self._members._shape

    @property
    def _layout(self) -> tuple[bool, Labels]:
        return self._members._layout

    def _moments(self, X: Array) -> tuple[Array, Array]:
        return _mixed(*jax.lax.map(lambda member: member._moments(X), self._members))

    def _covariance(self, X: Array) -> Array:
        means, covariances = jax.lax.map(
            lambda m: (m._moments(X)[0], m._covariance(X)), self._members
        )
        offsets = means - means.mean(axis=0)
        return covariances.mean(axis=0) + jnp.einsum("sqm,srm->qrm", offsets, offsets) / len(means)

    def _draws(self, X: Array, key: Array, count: int) -> Array:
        choice, normal = jax.random.split(key)
        members = jax.random.randint(choice, (count,), 0, len(self._members._inflation))
        draws = jax.lax.map(lambda member: member._draws(X, normal, count), self._members)
        return draws[members, jnp.arange(count)]

    @property
    def _first(self) -> Model:
        return call_wide(_member, self._members)

    @property
    def X(self) -> np.ndarray:
        """The training inputs."""
        return self._first.X

    @property
    def y(self) -> np.ndarray:
        """The training outputs."""
        return self._first.y

    @property
    def kernel(self) -> Kernel:
        """The sampled kernels, with a leading axis of draws."""
        return hand_back(call_wide(_kernels, self._members))

    def leave_one_out(self) -> tuple[Array, Array]:
        """As `Model.leave_one_out`, averaged over the draws."""
        rows = self._first._values()
        columns = 0 if self._layout[0] else slice(None)
        mean, variance = hand_back(call_wide(_leave_one_out, self._members))
        return mean[rows, columns], variance[rows, columns]

    def add(self, X: Any, y: Any, *, noise: Any = None) -> "Ensemble":
        """The ensemble with more rows and the same draws."""
        grown = self._first.add(X, y, noise=noise)
        return Ensemble(call_wide(_members, grown, self._members._hyper))

    def _summary(self) -> dict[str, Any]:
        if is_traced(self):
            return {"arrays": "traced"}
        lengths = np.asarray(self.kernel.lengths)
        first = self._first._summary()
        shared = {name: first[name] for name in ("points", "inputs", "outputs", "kernel")}
        return shared | {"draws": len(lengths), "median lengths": np.median(lengths, axis=0)}


def _mixed(means: Array, variances: Array) -> tuple[Array, Array]:
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def _member(members: Model) -> Model:
    return entry(members, 0)


def _kernels(members: Model) -> Kernel:
    return jax.vmap(lambda member: member.kernel)(members)


def _leave_one_out(members: Model) -> tuple[Array, Array]:
    return _mixed(*jax.lax.map(loo_moments, members))


def _members(model: Model, hypers: Hyper) -> Model:
    def one(hyper: Hyper) -> Model:
        factors = factorise(hyper, model._data, model._frame, model._trend, restricted=True)
        return model._replace(
            _hyper=hyper,
            _factors=factors,
            _inflation=jnp.ones_like(model._inflation),
            _restricted=True,
        )

    return jax.lax.map(one, hypers)


@with_float64
def bayesian(model: Model, *, draws: int = 32, warmup: int = 200, seed: int = 0) -> Ensemble:
    """Sample the hyperparameters of a fitted `model` by NUTS, and average over `draws` of them.

    The trend and the process variance are integrated out. The prior is the weak one of `fit`.
    Memory grows with `draws`, since each keeps a factorisation.
    """
    from numpyro.infer import MCMC, NUTS

    if draws < 2 or warmup < 1:
        raise ValueError(
            f"draws must be at least 2 and warmup at least 1, not {draws} and {warmup}"
        )
    space, prior, starts = search_state(model)
    data = model._data.unpadded()  # NUTS evaluates thousands of times, and padding would cost.
    inputs = Sites.of(data, model._frame), model._trend, None
    targets = Targets.grouped(data, model._frame, len(starts))

    def group_cost(vector: Array, own: Targets) -> Array:
        return cost(vector, prior, inputs, own, space, restricted=True)

    def potential(vectors: Array) -> Array:
        return over_groups(group_cost, vectors, targets).sum()

    sampler = NUTS(potential_fn=potential, max_tree_depth=6)
    chain = MCMC(sampler, num_warmup=warmup, num_samples=4 * draws, thinning=4, progress_bar=False)
    chain.run(jax.random.key(seed), init_params=jnp.asarray(starts))
    hypers = jax.vmap(jax.vmap(space.decode))(chain.get_samples())
    return Ensemble(call_wide(_members, model, hypers))
