"""Fully Bayesian kriging: hyperparameters sampled by NUTS, and their predictions averaged."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.common.facade import inner
from jkrig.kriging.columns import Labels
from jkrig.kriging.factors import over_groups
from jkrig.kriging.fitting.objectives import cost
from jkrig.kriging.fitting.refit import search_state
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.model import Model, outline
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.predictor import Predictor
from jkrig.kriging.system import Hyper, Sites, Targets
from jkrig.numerics.precision import call_in_float64, is_traced, to_caller_precision, with_float64
from jkrig.numerics.pytree import Pytree, entry
from jkrig.numerics.types import Tabular


class KrigingMixture(Pytree):
    """Equally likely models, as a `Posterior`."""

    members: Kriging  # Every array has a leading axis of draws.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.members.shape

    @property
    def vector(self) -> bool:
        return self.members.vector

    @property
    def labels(self) -> Labels:
        return self.members.labels

    @property
    def first(self) -> Kriging:
        return call_in_float64(entry, self.members, index=0)

    def moments(self, X: Array) -> tuple[Array, Array]:
        return _mixed(*jax.lax.map(lambda member: member.moments(X), self.members))

    def covariance(self, X: Array) -> Array:
        means, covariances = jax.lax.map(lambda m: (m.moments(X)[0], m.covariance(X)), self.members)
        offsets = means - means.mean(axis=0)
        return covariances.mean(axis=0) + jnp.einsum("sqm,srm->qrm", offsets, offsets) / len(means)

    def draws(self, X: Array, key: Array, count: int) -> Array:
        choice, normal = jax.random.split(key)
        members = jax.random.randint(choice, (count,), 0, len(self.members.inflation))
        draws = jax.lax.map(lambda member: member.draws(X, normal, count), self.members)
        return draws[members, jnp.arange(count)]

    def leave_one_out(self) -> tuple[Array, Array]:
        return _mixed(*jax.lax.map(Kriging.leave_one_out, self.members))

    def user_kernel(self) -> Kernel:
        return jax.vmap(Kriging.user_kernel)(self.members)


class Ensemble(Predictor[KrigingMixture]):
    """Models with sampled hyperparameters, made by `bayesian`. It predicts as a `Model` does.

    Example:
        >>> X = np.linspace(0, 1, 7)
        >>> ensemble = jkrig.bayesian(jkrig.fit(X, np.sin(7 * X), kernel="matern52"), draws=8)
        >>> ensemble.kernel.lengths.shape
        (8, 1)

    Source:
        Handcock and Stein (1993), "A Bayesian Analysis of Kriging".
    """

    @property
    def X(self) -> np.ndarray:
        """The training inputs."""
        return self._inner.first.X

    @property
    def y(self) -> np.ndarray:
        """The training outputs."""
        return Model(self._inner.first).y

    @property
    def kernel(self) -> Kernel:
        """The sampled kernels, with a leading axis of draws."""
        return to_caller_precision(call_in_float64(KrigingMixture.user_kernel, self._inner))

    def leave_one_out(self) -> tuple[Array, Array]:
        """As `Model.leave_one_out`, averaged over the draws.

        Returns:
            The means and the variances, shaped as `y`.
        """
        rows = self._inner.first.value_rows()
        columns = 0 if self._inner.vector else slice(None)
        mean, variance = to_caller_precision(
            call_in_float64(KrigingMixture.leave_one_out, self._inner)
        )
        return mean[rows, columns], variance[rows, columns]

    def add(self, X: Tabular, y: Tabular, *, noise: Tabular | None = None) -> "Ensemble":
        """Add rows, and keep the draws.

        Args:
            X: As in `Model.add`.
            y: Their outputs.
            noise: Their variances, if the model has known noise.

        Returns:
            A new ensemble.
        """
        grown = inner(Model(self._inner.first).add(X, y, noise=noise))
        return Ensemble(call_in_float64(_mixture, grown, self._inner.members.hyper))

    def _summary(self) -> dict[str, object]:
        if is_traced(self):
            return {"arrays": "traced"}
        lengths = np.asarray(self.kernel.lengths)
        drawn = {"draws": len(lengths), "median lengths": np.median(lengths, axis=0)}
        return outline(self._inner.first) | drawn


def _mixed(means: Array, variances: Array) -> tuple[Array, Array]:
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def _mixture(model: Kriging, hypers: Hyper) -> KrigingMixture:
    plain = replace(model, inflation=jnp.ones_like(model.inflation), restricted=True)
    return KrigingMixture(jax.lax.map(lambda hyper: plain.factorised(hyper=hyper), hypers))


@with_float64
def bayesian(model: Model, *, draws: int = 32, warmup: int = 200, seed: int = 0) -> Ensemble:
    """Sample a model's hyperparameters by NUTS, and average its predictions over them.

    The trend and the process variance are integrated out. The prior is the weak one of `fit`.

    Args:
        model: From `fit`.
        draws: How many to keep. Memory grows with them, since each holds a factorisation.
        warmup: Steps that tune the sampler.
        seed: For the sampler.

    Returns:
        An ensemble, which predicts as a model does.

    Example:
        >>> X = np.linspace(0, 1, 7)
        >>> ensemble = jkrig.bayesian(jkrig.fit(X, np.sin(7 * X), kernel="matern52"), draws=8)
        >>> round(float(ensemble.mean([0.5])), 2)
        -0.35

    Source:
        Hoffman and Gelman (2014), "The No-U-Turn Sampler: Adaptively Setting Path Lengths in
        Hamiltonian Monte Carlo".
    """
    from numpyro.infer import MCMC, NUTS

    if draws < 2 or warmup < 1:
        raise ValueError(
            f"draws must be at least 2 and warmup at least 1, not {draws} and {warmup}"
        )
    space, prior, starts = search_state(model)
    own = inner(model).exact()
    data = own.data.unpadded()  # NUTS evaluates thousands of times, and padding would cost.
    inputs = Sites.of(data, own.scaling), own.trend, None
    targets = Targets.grouped(data, own.scaling, len(starts))

    def group_cost(vector: Array, group: Targets) -> Array:
        return cost(vector, prior, inputs, group, space, restricted=True)

    def potential(vectors: Array) -> Array:
        return over_groups(group_cost, vectors, targets).sum()

    sampler = NUTS(potential_fn=potential, max_tree_depth=6)
    chain = MCMC(sampler, num_warmup=warmup, num_samples=4 * draws, thinning=4, progress_bar=False)
    chain.run(jax.random.key(seed), init_params=jnp.asarray(starts))
    hypers = jax.vmap(jax.vmap(space.decode))(chain.get_samples())
    return Ensemble(call_in_float64(_mixture, own, hypers))
