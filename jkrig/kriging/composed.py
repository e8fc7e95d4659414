"""This module composes models, for outputs with missing rows and for chains of fidelities."""

from collections.abc import Callable, Sequence
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.common.facade import inner
from jkrig.kriging.adding import read_rows
from jkrig.kriging.columns import Labels, require_one_order
from jkrig.kriging.data import Data
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import Kriging, Posterior, interval_by_moments
from jkrig.kriging.predictor import posterior_of, rows_in, table_in
from jkrig.kriging.queries import checked_queries
from jkrig.kriging.trends import TrendChoice
from jkrig.numerics.precision import as_given, namespace_of, require_host, with_float64
from jkrig.numerics.pytree import Pytree, with_fields
from jkrig.numerics.types import Floats, Tabular


class Separate(Pytree):
    """A `Separate` is the `Posterior` of independent models, each of some of the outputs."""

    parts: tuple[Model, ...]
    X: Floats
    y: Floats  # NaN marks a missing output.
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # The outputs of each part
    labels: Labels = eqx.field(static=True)
    vector: ClassVar = False

    @property
    def shape(self) -> tuple[int, ...]:
        return max(inner(part).shape for part in self.parts)

    @property
    def rows(self) -> int:
        return len(self.y)

    def joined(self, answers: list[PyTree]) -> PyTree:
        """Put the parts' answers side by side on their last axis, in the outputs' order."""
        order, xp = np.argsort(np.concatenate(self.places)), namespace_of(answers)
        return jax.tree.map(lambda *own: xp.concatenate(own, axis=-1)[..., order], *answers)

    def _each(self, answer: Callable[[Posterior], PyTree]) -> PyTree:
        return self.joined([answer(posterior_of(part)) for part in self.parts])

    def moments(self, X: Array) -> tuple[Array, Array]:
        return self._each(lambda part: part.moments(X))

    def covariance(self, X: Array) -> Array:
        return self._each(lambda part: part.covariance(X))

    def draws(self, X: Array, key: Array, count: int) -> Array:
        keys = iter(jax.random.split(key, len(self.parts)))
        return self._each(lambda part: part.draws(X, next(keys), count))

    def drawn(self, key: Array, waves: int) -> PyTree:
        return _drawn(self.parts, key, waves)

    def along(self, drawn: PyTree, X: Array) -> Array:
        each = iter(drawn)
        return self._each(lambda part: part.along(next(each), X))

    def noise_at(self, X: Array) -> Array:
        return self._each(lambda part: part.noise_at(X))

    def interval(self, X: Array, score: Array, measured: bool) -> tuple[Array, Array]:
        return self._each(lambda part: part.interval(X, score, measured))


def _drawn(parts: Sequence[Model], key: Array, waves: int) -> list[PyTree]:
    pairs = zip(parts, jax.random.split(key, len(parts)), strict=True)
    return [posterior_of(part).drawn(own, waves) for part, own in pairs]


class Chain(Pytree):
    """A `Chain` is the `Posterior` of a model whose inputs include a cheaper level's predictions.

    The errors of those predictions propagate to first order (Perdikaris, Raissi, Damianou, Lawrence
    and Karniadakis 2017).
    """

    parts: tuple[Model, Model]  # The models of the full simulator and of the cheaper one
    labels: Labels = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        full, cheap = (inner(part).shape for part in self.parts)
        return max(full[0], cheap[0]), cheap[1]

    @property
    def rows(self) -> int:
        return rows_in(self.parts[0]) or 0

    @property
    def vector(self) -> bool:
        return inner(self.parts[0]).vector

    def _linearised(self, X: Array) -> tuple[Posterior, Posterior, Array, Array]:
        """Give both posteriors, the full model's inputs, and its slopes in the cheap outputs.

        The slopes have the shape (q, outputs, cheap outputs).
        """
        full, cheap = map(posterior_of, self.parts)
        means = cheap.moments(X)[0]

        def moved(step: Array) -> Array:
            return full.moments(jnp.hstack([X, means + step]))[0]

        return full, cheap, jnp.hstack([X, means]), jax.jacfwd(moved)(jnp.zeros(means.shape[1]))

    def moments(self, X: Array) -> tuple[Array, Array]:
        full, cheap, inputs, slopes = self._linearised(X)
        mean, variance = full.moments(inputs)
        return mean, variance + jnp.einsum("qmc,qc->qm", slopes**2, cheap.moments(X)[1])

    def covariance(self, X: Array) -> Array:
        full, cheap, inputs, slopes = self._linearised(X)
        passed = jnp.einsum("qmc,qrc,rmc->qrm", slopes, cheap.covariance(X), slopes)
        return full.covariance(inputs) + passed

    def draws(self, X: Array, key: Array, count: int) -> Array:
        (full, cheap, inputs, slopes), keys = self._linearised(X), jax.random.split(key)
        errors = cheap.draws(X, keys[0], count) - inputs[:, X.shape[1] :]
        return full.draws(inputs, keys[1], count) + jnp.einsum("qmc,sqc->sqm", slopes, errors)

    def drawn(self, key: Array, waves: int) -> PyTree:
        return _drawn(self.parts, key, waves)

    def along(self, drawn: PyTree, X: Array) -> Array:
        full, cheap, inputs, slopes = self._linearised(X)
        errors = cheap.along(drawn[1], X) - inputs[:, X.shape[1] :]
        return full.along(drawn[0], inputs) + jnp.einsum("qmc,qc->qm", slopes, errors)

    def noise_at(self, X: Array) -> Array:
        full, _, inputs, _ = self._linearised(X)
        return full.noise_at(inputs)

    interval = interval_by_moments


class ComposedModel(Model):
    """A `ComposedModel` predicts as any model does, but only its `parts` have factorisations."""

    @property
    def parts(self) -> tuple[Model, ...]:
        return composition_of(self).parts

    @property
    def method(self) -> str:
        return max((part.method for part in self.parts), key=lambda method: method != "exact")

    @property
    def trend(self) -> TrendChoice:
        raise AttributeError("a model of several parts has their trends in `model.parts`")

    @property
    def doubt(self) -> Array:
        raise AttributeError("a model of several parts has their `doubt` in `model.parts`")

    def reserve(self, rows: int) -> Model:
        raise TypeError("a model of several `parts` has no buffer; reserve rows in one of those")

    def _outline(self) -> dict[str, object]:
        own, count = composition_of(self), np.size(self.y) // len(self.y)
        return {
            "points": len(self.X),
            "inputs": own.labels.inputs or own.shape[1],
            "outputs": own.labels.outputs or count,
            "leave-one-out RMSE": np.sqrt(np.nanmean((self.leave_one_out()[0] - self.y) ** 2, 0)),
            "noise": self.noise,
        }


def composition_of(model: ComposedModel) -> Separate | Chain:
    return cast(Separate | Chain, inner(model))


class SeparateModel(ComposedModel):
    """A `SeparateModel` models a table in which some outputs are missing in some rows."""

    @classmethod
    @with_float64
    def of(cls, own: Separate) -> "SeparateModel":
        return cls(cast(Kriging, jax.device_put(own)))

    @property
    def _separate(self) -> Separate:
        return cast(Separate, self._inner)

    def leave_one_out(self) -> tuple[Array, Array]:
        require_host(self, "`leave_one_out` of a model with missing outputs")
        moments = np.full((2, *self.y.shape), np.nan)
        for part, places in zip(self.parts, self._separate.places, strict=True):
            rows = np.flatnonzero(~np.isnan(self.y[:, places[0]]))
            # A part may have merged rows that differ only in other outputs.
            table, known = self.y[rows][:, places], np.hstack([part.X, part.y])
            by_row = {row.tobytes(): place for place, row in enumerate(known)}
            own = [by_row.get(row.tobytes(), -1) for row in np.hstack([self.X[rows], table])]
            found = np.pad(part.leave_one_out(), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
            moments[:, rows[:, None], places] = found[:, own]
        return cast(tuple[Array, Array], tuple(moments))

    def add(
        self,
        X: Tabular,
        y: Tabular,
        *,
        noise: Tabular | None = None,
        gradients: Tabular | None = None,
    ) -> Model:
        """Add rows as `Model.add` does. NaN marks an output that is missing."""
        require_host((self, X, y), "`add` to a model with missing outputs")
        if gradients is not None:
            raise ValueError("a model with missing outputs takes no gradients")
        own, parts = self._separate, []
        new = read_rows(own, self.y.shape[1], X, y, noise, gaps=True)
        for part, places in zip(own.parts, own.places, strict=True):
            rows = of_outputs(new, places)
            if np.isnan(rows.y).any():
                raise ValueError(
                    f"the outputs {list(places)} share their rows in this model, but only some of "
                    "them are missing in a new row; fit again with the new rows"
                )
            parts.append(part.add(rows.X, rows.y, noise=rows.noise) if len(rows.X) else part)
        X, y = np.vstack([self.X, new.X]), np.vstack([self.y, new.y])
        return self.of(with_fields(own, parts=tuple(parts), X=X, y=y))

    @property
    def X(self) -> np.ndarray:
        return as_given(self._separate.X)

    @property
    def y(self) -> np.ndarray:
        return as_given(self._separate.y)

    @property
    def logs(self) -> dict[str, list[str | int]]:
        inputs = [name for part in self.parts for name in part.logs["inputs"]]
        own, names = self._separate, self._separate.labels.outputs
        signs = [
            np.asarray(table.signs) if (table := table_in(part)) else np.zeros(len(places))
            for part, places in zip(own.parts, own.places, strict=True)
        ]
        outputs = [names[k] if names else k for k in np.flatnonzero(own.joined(signs)).tolist()]
        return {"inputs": list(dict.fromkeys(inputs)), "outputs": outputs}

    @property
    def kernel(self) -> Kernel:
        raise AttributeError("outputs with rows of their own have their kernels in `model.parts`")

    @property
    def variance(self) -> Array:
        return self._separate.joined([part.variance for part in self.parts])

    @property
    def noise(self) -> Array:
        return self._separate.joined([part.noise for part in self.parts])

    @property
    def jitter(self) -> Array:
        return self._separate.joined([part.jitter for part in self.parts])

    def _summary(self) -> dict[str, object]:
        return self._outline() | {"rows of each output": np.sum(~np.isnan(self.y), 0).tolist()}


def of_outputs(data: Data, places: tuple[int, ...]) -> Data:
    """Give the rows that hold any of these outputs, without the other outputs."""
    noise = None if data.noise is None else data.noise[:, places]
    own = with_fields(data, y=data.y[:, places], noise=noise)
    return own.rows(np.flatnonzero(~np.isnan(own.y).all(axis=1)))


class ChainedModel(ComposedModel):
    """A `ChainedModel` models a simulator that is a nonlinear function of a cheaper one.

    Its kernel has the cheaper level's outputs as its last inputs.
    """

    @classmethod
    def of(cls, full: Model, cheap: Model, labels: Labels) -> "ChainedModel":
        return cls(cast(Kriging, Chain((full, cheap), labels)))

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.parts[0].leave_one_out()

    def add(
        self,
        X: Tabular,
        y: Tabular,
        *,
        noise: Tabular | None = None,
        gradients: Tabular | None = None,
    ) -> Model:
        require_host((self, X, y), "`add` to a chain of fidelities")
        require_one_order(X=X, y=y, noise=noise, gradients=gradients)
        (full, cheap), (X, single) = self.parts, checked_queries(self._inner, X)
        inputs = with_predictions(np.asarray(X), cheap)
        grown = full.add(inputs[0] if single else inputs, y, noise=noise, gradients=gradients)
        return self.of(grown, cheap, self._inner.labels)

    @property
    def X(self) -> np.ndarray:
        return self.parts[0].X[:, : self._inner.shape[1]]

    @property
    def y(self) -> np.ndarray:
        return self.parts[0].y

    @property
    def logs(self) -> dict[str, list[str | int]]:
        return self.parts[0].logs

    @property
    def kernel(self) -> Kernel:
        return self.parts[0].kernel

    @property
    def variance(self) -> Array:
        return self.parts[0].variance

    @property
    def noise(self) -> Array:
        return self.parts[0].noise

    @property
    def jitter(self) -> Array:
        return self.parts[0].jitter

    def _summary(self) -> dict[str, object]:
        return self._outline() | {"cheaper points, as an input": len(self.parts[1].X)}


def with_predictions(X: np.ndarray, cheap: Model) -> np.ndarray:
    return np.column_stack([X, cheap.mean(X)])
