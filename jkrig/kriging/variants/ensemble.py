"""This module averages the predictions of models with sampled hyperparameters."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.common.facade import inner
from jkrig.kriging.columns import Labels
from jkrig.kriging.composed import ChainedModel, SeparateModel
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.model import Model, leave_one_out_of, noise_of, outline, scales_of, shown
from jkrig.kriging.posterior import Kriging, interval_by_moments
from jkrig.kriging.predictor import Predictor, rows_in, table_in
from jkrig.kriging.system import Hyper
from jkrig.kriging.table import Table
from jkrig.kriging.trends import TrendChoice
from jkrig.numerics.precision import (
    as_device_float64,
    call_in_float64,
    from_device,
    is_traced,
    to_caller_precision,
)
from jkrig.numerics.pytree import Pytree, entry
from jkrig.numerics.types import Tabular


class KrigingMixture(Pytree):
    """A `KrigingMixture` is the `Posterior` of a mixture of equally likely models."""

    members: Kriging  # Every array has a leading axis of draws.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.members.shape

    @property
    def rows(self) -> int:
        data = self.members.data
        return self.shape[0] if is_traced(data) else int(entry(from_device(data), 0).is_full.sum())

    @property
    def vector(self) -> bool:
        return self.members.vector

    @property
    def labels(self) -> Labels:
        return self.members.labels

    @property
    def first(self) -> Kriging:
        if is_traced(self):
            return call_in_float64(entry, self.members, index=0)
        # The draw is taken on the host, so that it stays concrete inside the caller's own `jit`.
        return jax.tree.map(lambda leaf: as_device_float64(np.asarray(leaf)[0]), self.members)

    def moments(self, X: Array) -> tuple[Array, Array]:
        return mixed(*jax.lax.map(lambda member: member.moments(X), self.members))

    def covariance(self, X: Array) -> Array:
        means, covariances = jax.lax.map(lambda m: (m.moments(X)[0], m.covariance(X)), self.members)
        offsets = means - means.mean(axis=0)
        return covariances.mean(axis=0) + jnp.einsum("sqm,srm->qrm", offsets, offsets) / len(means)

    def draws(self, X: Array, key: Array, count: int) -> Array:
        choice, normal = jax.random.split(key)
        members = jax.random.randint(choice, (count,), 0, len(self.members.inflation))
        draws = jax.lax.map(lambda member: member.draws(X, normal, count), self.members)
        return draws[members, jnp.arange(count)]

    def drawn(self, key: Array, waves: int) -> PyTree:
        choice, own = jax.random.split(key)
        member = entry(self.members, jax.random.randint(choice, (), 0, len(self.members.inflation)))
        return member, member.drawn(own, waves)

    def along(self, drawn: PyTree, X: Array) -> Array:
        return drawn[0].along(drawn[1], X)

    def noise_at(self, X: Array) -> Array:
        return jax.vmap(lambda member: member.noise_at(X))(self.members).mean(axis=0)

    interval = interval_by_moments

    def leave_one_out(self) -> tuple[Array, Array]:
        return mixed(*jax.lax.map(Kriging.leave_one_out, self.members))

    def user_kernel(self) -> Kernel:
        return jax.vmap(Kriging.user_kernel)(self.members)

    def scales(self) -> tuple[Array, ...]:
        return jax.vmap(scales_of)(self.members)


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
    def _first(self) -> Model:
        return Model(self._inner.first, self._table, self._rows)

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
        return to_caller_precision(call_in_float64(KrigingMixture.user_kernel, self._inner))

    @property
    def method(self) -> str:
        """The method as in `Model.method`, which is never "vecchia" for an ensemble."""
        return self._first.method

    @property
    def logs(self) -> dict[str, list[str | int]]:
        """The inputs and outputs that are modelled by their logarithms, as in `Model.logs`."""
        return self._first.logs

    @property
    def trend(self) -> TrendChoice:
        """The trend, which all draws share."""
        return self._first.trend

    @property
    def doubt(self) -> Array:
        """One for each output, since the draws' scatter takes the place of `Model.doubt`."""
        return self._first.doubt

    @property
    def parts(self) -> tuple["Ensemble", ...]:
        """This ensemble alone, as for a `Model` that is not made of others."""
        return (self,)

    @property
    def variance(self) -> Array:
        """Each output's process variance, with a leading axis of draws."""
        return to_caller_precision(call_in_float64(KrigingMixture.scales, self._inner))[0]

    @property
    def noise(self) -> Array:
        """Each output's estimated noise variance, with a leading axis of draws."""
        if self._table:
            return to_caller_precision(call_in_float64(_noises, self._inner.members, self._table))
        return to_caller_precision(call_in_float64(KrigingMixture.scales, self._inner))[1]

    @property
    def jitter(self) -> Array:
        """The jitter on each output's correlation matrix, with a leading axis of draws."""
        return to_caller_precision(call_in_float64(KrigingMixture.scales, self._inner))[2]

    def leave_one_out(self) -> tuple[Array, Array]:
        """As `Model.leave_one_out`, averaged over the draws.

        Returns:
            The means and the variances, shaped as `y`.
        """
        return leave_one_out_of(self, self._inner.first)

    def add(self, X: Tabular, y: Tabular, *, noise: Tabular | None = None) -> "Ensemble":
        """Add rows, and keep the draws.

        Args:
            X: As in `Model.add`.
            y: Their outputs.
            noise: Their variances, if the model has known noise.

        Returns:
            A new ensemble.
        """
        return self._like(self._first.add(X, y, noise=noise))

    def reserve(self, rows: int) -> "Ensemble":
        """As `Model.reserve`.

        Args:
            rows: How many more it must be able to take.

        Returns:
            An ensemble that predicts the same.
        """
        return self._like(self._first.reserve(rows))

    def _like(self, model: Model) -> "Ensemble":
        members = call_in_float64(mixture, inner(model), self._inner.members.hyper)
        return Ensemble(members, table_in(model), rows_in(model))

    def _summary(self) -> dict[str, object]:
        median = jax.tree.map(lambda leaf: np.median(leaf, axis=0), self.kernel)
        drawn = {f"median {name}": own for name, own in shown(median).items()}
        drawn = {"draws": len(self._inner.members.inflation)} | drawn
        return outline(self._inner.first) | drawn


def _noises(members: Kriging, table: Table) -> Array:
    return jax.lax.map(lambda member: noise_of(member, table), members)


def mixed(means: Array, variances: Array) -> tuple[Array, Array]:
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def mixture(model: Kriging, hypers: Hyper) -> KrigingMixture:
    plain = replace(model, inflation=jnp.ones_like(model.inflation), restricted=True, doubt=None)
    return KrigingMixture(jax.lax.map(lambda hyper: plain.factorised(hyper=hyper), hypers))


def member_of(model: Model | Ensemble) -> Kriging:
    """Give a model's kriging, or an ensemble's first draw, whose data and form all draws share."""
    if not isinstance(model, Model | Ensemble):
        raise TypeError(f"this needs a jkrig.Model or an ensemble, not {type(model).__name__}")
    if isinstance(model, ChainedModel):
        raise ValueError("this needs a model of one fidelity, fitted without `cheaper`")
    if isinstance(model, SeparateModel):
        raise TypeError("this needs a model with no missing outputs; give one of its `parts`")
    return inner(model).first if isinstance(model, Ensemble) else inner(model)
