"""This module predicts from each query's nearest rows."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import PyTree

from jkrig.kriging import system
from jkrig.kriging.covariances import covariance_matrix, prior_variances
from jkrig.kriging.factors import by_output, over_groups
from jkrig.kriging.memory import require_memory
from jkrig.kriging.paths.prior import prior_rows
from jkrig.kriging.posterior import Kriging, moments_on_host
from jkrig.kriging.system import Hyper, Sites, Targets
from jkrig.numerics.linalg import plain_cholesky
from jkrig.numerics.neighbours import Cells
from jkrig.numerics.precision import call_in_float64, on_host, with_float64
from jkrig.numerics.pytree import Pytree, entry, with_fields
from jkrig.numerics.tiles import tiled
from jkrig.numerics.types import Floats

# The cost grows with the square of this count, and on smooth data the error falls about as fast.
NEIGHBOURS = 96
_SAMPLED = 2048  # This many rows judge a model. Its 95 % coverage is then known to half a per cent.
_SAMPLED_TOGETHER = 256  # This many rows judge it in each block that is held out together.


class Local(Pytree):
    """A `Local` is what one output group keeps in place of a factorisation."""

    cells: Cells
    metric: Floats  # (inputs, features): neighbours are found among the points times this matrix
    coefficients: Floats  # The trend's coefficients, which count as known
    variance: Floats
    jitter: Floats


class Neighbourhood(NamedTuple):
    """A `Neighbourhood` holds one query's nearest rows, and their weights in its mean."""

    Z: Array
    weights: Array
    rows: Array
    noise: Array  # Each row's noise variance over the process variance
    residual: Array  # The query's predicted departure from the trend
    unit_variance: Array


def in_batches(function: Callable[..., PyTree], *columns: PyTree) -> PyTree:
    """Map over rows, in batches of as many small systems as a CPU's cache or a GPU holds."""
    size = 32 if jax.default_backend() == "cpu" else 4096

    def batch(places: Array) -> PyTree:
        return jax.vmap(function)(*jax.tree.map(lambda column: column[places], columns))

    return tiled(batch, jnp.arange(len(jax.tree.leaves(columns)[0])), size)


class Vecchia(Kriging):
    factors: Local  # type: ignore[assignment]

    def observed(self, group: Array, rows: Array, real: Array) -> tuple[Array, Targets]:
        """Give the rows' standardised points, and one group's residuals from the trend."""
        data = jax.tree.map(lambda column: jnp.asarray(column)[rows], self.data)
        data = with_fields(data, mask=real)
        targets = entry(Targets.grouped(data, self.scaling, len(self.hyper.nugget)), group)
        Z = self.scaling.inputs(data.X)
        trend = self.basis(Z) @ jnp.asarray(self.factors.coefficients)[group]
        return Z, with_fields(targets, Y=targets.Y - trend * real[:, None])

    def around(self, Z: Array, origin: Array, real: Array) -> Sites:
        """Measure close points from an `origin` among them, or rounding would take their gaps."""
        frame = self.scaling.frame
        frame = with_fields(frame, centre=frame.centre + origin * frame.scale)
        return Sites(Z - origin, real, real, None, None, frame)

    def _near(
        self, group: Array, hyper: Hyper, cells: Cells, z: Array, skip: Array | int = -1
    ) -> Neighbourhood:
        rows, real = cells.around(
            z @ jnp.asarray(self.factors.metric)[group], NEIGHBOURS, skip=skip
        )
        Z, targets = self.observed(group, rows, real)
        sites = self.around(Z, Z[0], real)
        K = system.covariance(hyper, sites, targets)
        L, _ = plain_cholesky(K)
        whitened = solve_triangular(L, sites.cross(hyper.kernel, z - Z[:1]), lower=True)
        weights = solve_triangular(L, whitened, lower=True, trans=1)[:, 0]
        prior = partial(prior_variances, hyper.kernel, self.scaling.frame)
        variance = jnp.sum(prior(z[None])) - jnp.sum(whitened**2)
        variance -= jax.lax.stop_gradient(jnp.minimum(variance, 0))
        return Neighbourhood(
            Z, weights, rows, jnp.diag(K) - prior(Z), weights @ targets.Y, variance
        )

    def _over_groups(self, function: Callable[[Array, Hyper, Cells], PyTree]) -> PyTree:
        groups = jnp.arange(len(self.hyper.nugget))
        return over_groups(function, groups, self.hyper, self.factors.cells)

    def moments(self, X: Array, split: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        mean, unit = self._moments(X, jnp.full(len(X), -1))
        return mean, (unit + self._shortfall(unit)) * self.prediction_variance

    def _moments(self, X: Array, skipped: Array) -> tuple[Array, Array]:
        """Give the means, and the variances over the process variance."""
        Z = self.scaling.inputs(X)

        def one(group: Array, hyper: Hyper, cells: Cells) -> tuple[Array, Array]:
            near = partial(self._near, group, hyper, cells)
            residual, unit = in_batches(lambda z, skip: near(z, skip)[-2:], Z, skipped)
            return residual, jnp.broadcast_to(unit[:, None], residual.shape)

        residual, unit = map(by_output, self._over_groups(one))
        mean = residual + by_output(self.basis(Z) @ self.factors.coefficients)
        return mean * self.scaling.y_scale + self.scaling.y_centre, unit

    def unit_covariance(self, X: Array, levels: Array | None = None) -> Array:
        """Give the covariance of the local means' errors, over the process variance.

        Its diagonal agrees with the variance of `moments`.
        """
        Z = self.scaling.inputs(X)

        def one(group: Array, hyper: Hyper, cells: Cells) -> Array:
            near = in_batches(lambda z: self._near(group, hyper, cells, z), Z)
            points = jnp.concatenate([Z[:, None], near.Z], axis=1)
            signs = jnp.column_stack([jnp.ones(len(Z)), -near.weights])

            def pair(a: Array, b: Array) -> Array:
                sites = self.around(points[a], Z[a], signs[a])
                R = covariance_matrix(hyper.kernel, sites.frame, sites.Z, points[b] - Z[a])
                shared = (near.rows[a, :, None] == near.rows[b]) * near.noise[b]
                return signs[a] @ R @ signs[b] + near.weights[a] @ shared @ near.weights[b]

            places = jnp.arange(len(Z))
            return jax.lax.map(lambda a: in_batches(lambda b: pair(a, b), places), places)

        grouped = self._over_groups(one)
        grouped = (grouped + grouped.mT) / 2
        return jnp.broadcast_to(grouped, (self.data.y.shape[1], len(X), len(X)))

    def drawn(self, key: Array, waves: int) -> PyTree:
        """Draw the prior, and take what the rows would have observed of it from their values."""
        sites, groups = self.sites, len(self.hyper.nugget)

        def one(hyper: Hyper, targets: Targets, jitter: Array, key: Array) -> tuple:
            return prior_rows(hyper, sites, targets, jitter, key, waves)

        targets = Targets.grouped(self.data, self.scaling, groups)
        keys = jax.random.split(key, groups)
        prior, rows = over_groups(one, self.hyper, targets, self.factors.jitter, keys)
        return prior, self.data.y - by_output(rows) * jnp.sqrt(self.prediction_variance)

    def along(self, drawn: PyTree, X: Array) -> Array:
        others = with_fields(self, data=with_fields(self.data, y=drawn[1]))
        return others.moments(X)[0] + self.prior_at(drawn[0], X)

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.left_out(jnp.arange(self.shape[0]))

    def left_out(self, rows: Array) -> tuple[Array, Array]:
        mean, unit = self._moments(jnp.asarray(self.data.X)[rows], rows)
        known = 0.0 if self.data.noise is None else jnp.asarray(self.data.noise)[rows]
        estimated = (self.hyper.nugget + self.factors.jitter) * self.output_variance
        return mean, unit * self.output_variance + estimated + known * self.inflation

    def judged_rows(self) -> np.ndarray:
        rows = self.value_rows()
        return rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:_SAMPLED])]

    def errors_left_out(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = jax.device_get(call_in_float64(Vecchia.left_out, self, rows))
        return np.asarray(self.data.y)[rows] - mean, variance

    def errors_without(self, is_held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data = jax.tree.map(np.asarray, self.data)
        others = self.factorised(data=data.rows(~is_held & (data.mask > 0)).padded(self.shape[0]))
        held = data.rows(is_held & (data.mask > 0))
        held = held.rows(np.random.default_rng(0).permutation(len(held.X))[:_SAMPLED_TOGETHER])
        mean, variance = moments_on_host(others, held.X)
        share = np.asarray(self.hyper.nugget) + np.asarray(self.factors.jitter)
        known = 0.0 if held.noise is None else held.noise * np.asarray(self.inflation)
        return held.y - mean, variance + share * np.asarray(self.output_variance) + known

    @with_float64
    def factorised(self, **changes: PyTree) -> "Vecchia":
        """Apply the `changes`, and rebuild the cells for the neighbour search, on the host."""
        model = jax.tree.map(np.asarray, with_fields(self, **changes))
        Z = model.scaling.inputs(model.X, np)
        grouped = [Cells.of(Z @ metric, model.shape[0]) for metric in model.factors.metric]
        cells = jax.tree.map(lambda *leaves: np.stack(leaves), *grouped)
        # A float32 leaf would look like a model that a float32 program has cut.
        cells = with_fields(
            cells, points=cells.points.astype(float), boxes=cells.boxes.astype(float)
        )
        return jax.device_put(with_fields(model, factors=with_fields(model.factors, cells=cells)))

    @on_host
    def exact(self) -> Kriging:
        require_memory(len(self.X), len(self.hyper.nugget))
        return Kriging(*(getattr(self, field.name) for field in fields(self))).factorised()
