"""This module draws a kernel's process as a function, in units of the process's deviation."""

from math import factorial
from typing import Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jkrig.kriging.coregional import Coregional
from jkrig.kriging.covariances import covariance_matrix, prior_variances
from jkrig.kriging.factors import deviation_of
from jkrig.kriging.frame import Frame
from jkrig.kriging.kernel_algebra import Kernel, Sum, chosen_columns
from jkrig.kriging.kernels import Linear, Matern52, is_built_in, is_general
from jkrig.kriging.paths.spectra import embedded, frequencies, has_spectrum
from jkrig.kriging.system import Hyper, Sites, Targets, jitter_for, noise_shares
from jkrig.numerics import linalg
from jkrig.numerics.pytree import Pytree, with_fields
from jkrig.numerics.tiles import tile_size, tiled
from jkrig.numerics.types import Floats

# A kernel with no known spectrum is drawn exactly at so many rows, and so many points around them.
_ROWS, _AROUND = 2048, 256
_STEPS = np.geomspace(1e-3, 1e2, 64)  # Its correlation is tried over these standardised distances.
_AT_ONE_LENGTH = 0.524  # This is Matérn's correlation there.
_COSINE = [(-4 * np.pi**2) ** order / factorial(2 * order) for order in reversed(range(15))]


class Term(Protocol):
    def at(self, Z: Array, frame: Frame) -> Array:
        """Give the (points, outputs) values at standardised points."""


def _cosine(turns: Array) -> Array:
    """Give cos(2π turns) by a polynomial, which on a CPU is many times as fast as XLA's cosine."""
    square, value = (turns - jnp.round(turns)) ** 2, jnp.zeros(())
    for coefficient in _COSINE:
        value = value * square + coefficient
    return value


class Waves(Pytree):
    """`Waves` are random Fourier features (Rahimi and Recht 2007)."""

    kernel: Kernel
    frequencies: Array  # (coordinates, waves), in turns
    phases: Array
    amplitudes: Array  # (waves, outputs)

    @classmethod
    def of(cls, kernel: Kernel, Z: Array, key: Array, count: int, outputs: int) -> "Waves":
        first, second, third = jax.random.split(key, 3)
        values, weights = frequencies(kernel, Z[:1], first, count)
        sizes = deviation_of(2 * weights / count)[:, None]
        amplitudes = sizes * jax.random.normal(second, (count, outputs))
        return cls(kernel, values.T / (2 * np.pi), jax.random.uniform(third, (count,)), amplitudes)

    def at(self, Z: Array, frame: Frame) -> Array:
        places = embedded(self.kernel, Z * frame.scale if is_general(self.kernel) else Z)
        return _cosine(places @ self.frequencies + self.phases) @ self.amplitudes


class _Plane(Pytree):
    kernel: Linear
    slopes: Array

    def at(self, Z: Array, frame: Frame) -> Array:
        X = chosen_columns(self.kernel, Z * frame.scale + frame.centre)
        return X / self.kernel.lengths @ self.slopes


class _Anchored(Pytree):
    """An `_Anchored` is drawn exactly at some points, and kriged between them.

    Waves fill in the variance that this leaves. So the variance is right everywhere, and the
    covariance as far as the anchors reach.
    """

    kernel: Kernel
    anchors: Array
    whitener: Array  # Its columns are zero for anchors that are not in use.
    normals: Array
    jitter: Array
    filling: Waves

    @classmethod
    def of(cls, kernel: Kernel, sites: Sites, key: Array, count: int, outputs: int) -> "_Anchored":
        rows, frame, (first, second) = sites.Z[:_ROWS], sites.frame, jax.random.split(key)
        shares = np.random.default_rng(0).uniform(-0.5, 1.5, (_AROUND, rows.shape[1]))
        Z = jnp.vstack([rows, rows.min(axis=0) + shares * jnp.ptp(rows, axis=0)])
        K = covariance_matrix(kernel, frame, Z, Z)
        # Around the rows, a user's kernel may have left its domain.
        is_used = jnp.append(sites.is_value[:_ROWS] > 0, np.ones(_AROUND, bool)) & (
            K.diagonal() > 0
        )
        K = jnp.where(is_used & is_used[:, None], K, 0.0)
        size, jitter = K.diagonal().max(), jitter_for(len(K))
        L, extra = linalg.cholesky(K / size + jnp.diag(jnp.where(is_used, jitter, 1.0)))
        whitener = solve_triangular(L, jnp.diag(is_used / jnp.sqrt(size)), lower=True)
        filling = Waves.of(_like(kernel, sites), Z, first, count, outputs)
        normals, Z = (
            jax.random.normal(second, (len(Z), outputs)),
            jnp.where(is_used[:, None], Z, Z[0]),
        )
        return cls(kernel, Z, whitener, normals, size * (jitter + extra), filling)

    def at(self, Z: Array, frame: Frame) -> Array:
        whitened = self.whitener @ covariance_matrix(self.kernel, frame, self.anchors, Z)
        left = prior_variances(self.kernel, frame, Z) - jnp.sum(whitened**2, axis=0)
        filled = deviation_of(left - 2 * self.jitter)[:, None] * self.filling.at(Z, frame)
        return whitened.T @ self.normals + filled


def _like(kernel: Kernel, sites: Sites) -> Kernel:
    """Give the Matérn kernel that loses its correlation along each input as soon as this one."""
    origin, columns = sites.Z[:1], sites.Z.shape[1]
    others = origin + (_STEPS[:, None, None] * np.eye(columns)).reshape(-1, columns)
    here, there = (prior_variances(kernel, sites.frame, own) for own in (origin, others))
    covariances = covariance_matrix(kernel, sites.frame, origin, others)[0]
    is_near = (covariances > _AT_ONE_LENGTH * jnp.sqrt(here * there)).reshape(-1, columns)
    return Matern52(jnp.asarray(_STEPS)[jnp.cumprod(is_near, axis=0).sum(axis=0).clip(max=63)])


def _terms(kernel: Kernel, sites: Sites, key: Array, count: int, outputs: int) -> list[Term]:
    if isinstance(kernel, Sum) and len(kernel.parts) > 1:
        keys, weights = jax.random.split(key, len(kernel.parts)), kernel.weights
        each = enumerate(kernel.parts)
        alone = (with_fields(kernel, parts=(own,), weights=weights[i, None]) for i, own in each)
        return [_terms(own, sites, keys[i], count, outputs)[0] for i, own in enumerate(alone)]
    if has_spectrum(kernel):
        return [Waves.of(kernel, sites.Z, key, count, outputs)]
    part, weight = (kernel.parts[0], kernel.weights) if isinstance(kernel, Sum) else (kernel, 1.0)
    if isinstance(part, Linear) and is_built_in(part):
        slopes = jax.random.normal(key, (np.size(part.lengths), outputs))
        return [_Plane(part, jnp.sqrt(weight) * slopes)]
    return [_Anchored.of(kernel, sites, key, count, outputs)]


class PriorDraw(Pytree):
    """A `PriorDraw` has the terms of each independent process, of which fidelities have several."""

    processes: list[list[Term]]
    loadings: Floats  # (levels, processes)

    @classmethod
    def of(cls, kernel: Kernel, sites: Sites, key: Array, count: int, outputs: int) -> "PriorDraw":
        is_tied = isinstance(kernel, Coregional)
        parts = kernel.parts if isinstance(kernel, Coregional) else (kernel,)
        pairs = zip(parts, jax.random.split(key, len(parts)), strict=True)
        processes = [_terms(part, sites, own, count, outputs) for part, own in pairs]
        return cls(processes, vars(kernel)["loadings"] if is_tied else jnp.ones((1, 1)))

    def at(self, Z: Array, frame: Frame, levels: Floats | None = None) -> Array:
        each = jnp.stack([sum(term.at(Z, frame) for term in own) for own in self.processes])
        loadings = jnp.asarray(self.loadings)[np.zeros(1, int) if levels is None else levels]
        return jnp.sum(each * loadings.T[..., None], axis=0)


def prior_rows(
    hyper: Hyper, sites: Sites, targets: Targets, jitter: Floats, key: Array, waves: int
) -> tuple[PriorDraw, Array]:
    """Draw one group's prior, and what the rows would have observed of it, with their noise."""
    (first, second), frame = jax.random.split(key), cast(Frame, sites.frame)
    prior = PriorDraw.of(hyper.kernel, sites, first, waves, targets.Y.shape[1])
    if sites.alike:
        rows, size = tiled(lambda Z: prior.at(Z, frame), sites.Z, tile_size(waves)), jnp.ones(())
    else:
        rows = sites.observe(lambda Z: prior.at(Z, frame, sites.level))
        size = sites.gram(hyper.kernel, None).diagonal()
    noise = deviation_of(noise_shares(hyper, sites, targets) + jitter * size + 0 * sites.mask)
    rows += noise[:, None] * jax.random.normal(second, rows.shape)
    return prior, rows * sites.mask[:, None]
