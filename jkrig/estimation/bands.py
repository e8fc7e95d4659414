"""Bands describe the distribution of each entry of an array at one design, with its errors."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reduced.basis import Basis
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.types import Rng
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import normal_points
from jkrig.surrogate.bounds import Bounds
from jkrig.surrogate.curves import Curve

ByEntry = TypeVar("ByEntry", Basis, Bounds)

_SCRAMBLINGS, _SAMPLES = 4, 4096  # With Sobol' points, only independent sets show the error.
_DRAWS, _DRAWN_AT = 48, 512  # The kriging error gets so many joint draws, at so many samples.
_AT_ONCE, _IN_ALL = 2**23, 2**28  # For quantiles, these bound the samples times the entries.
_FEWEST = 512

_errors = host_jit(Kriging.errors)


class Bands(NamedTuple):
    """`Bands` hold the mean and the deviation of each entry, with their errors, as flat arrays."""

    curve: Curve
    x: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    mean_error: np.ndarray
    std_error: np.ndarray
    noise: np.ndarray  # This is the noise's standard deviation.
    shares: np.ndarray  # These are the components' shares of the variance.

    @classmethod
    def of(cls, curve: Curve, space: InputSpace, x: np.ndarray, rng: Rng) -> "Bands":
        basis, sets = curve.basis, [_inputs(space, x, _SAMPLES, rng) for _ in range(_SCRAMBLINGS)]
        means, deviations, vectors = [], [], np.asarray(basis.vectors * basis.unit)
        for X in sets:
            scores, variance, noise = curve.components(X)
            own = np.mean(variance + noise * (curve.surrogate.noise == "random"), axis=0)
            covariance = np.atleast_2d(np.cov(scores.T, ddof=0)) + np.diag(own)
            means.append(basis.expanded(scores.mean(axis=0)))
            deviations.append(np.sqrt(_diagonal(covariance, vectors).clip(0) + _left_out(curve)))
        mean, std = np.mean(means, axis=0), np.mean(deviations, axis=0)
        sampling = np.var([means, deviations], axis=1, ddof=1) / _SCRAMBLINGS

        normals = rng.standard_normal((_DRAWS, _DRAWN_AT, len(vectors)))
        errors = np.asarray(_errors(curve.surrogate.model, X[:_DRAWN_AT], normals))
        offsets = scores[:_DRAWN_AT] - scores[:_DRAWN_AT].mean(axis=0)
        shifts = np.mean(
            [_diagonal(offsets.T @ own / _DRAWN_AT, vectors) ** 2 for own in errors], 0
        )
        # What the basis leaves out averages as noise does, over the runs.
        truncation = basis.truncation / len(curve.surrogate.model.X)
        of_mean = basis.spread(np.mean(errors.mean(axis=1) ** 2, axis=0)) + truncation
        of_std = (shifts + basis.truncation * truncation / 2) / np.where(std > 0, std**2, 1.0)
        noise = np.sqrt(
            basis.spread(noise.mean(axis=0)) + basis.truncation * bool(curve.surrogate.noise)
        )
        shares = scores.var(axis=0) / (scores.var(axis=0).sum() or 1.0)
        mean_error, std_error = np.sqrt(sampling + [of_mean, of_std])
        return cls(
            curve, x, curve.bounds.kept(mean, mean_error), std, mean_error, std_error, noise, shares
        )

    def least_certain(self) -> Basis:
        """Give the basis of the one entry whose mean or deviation has the greatest error."""
        errors = np.maximum(self.mean_error, self.std_error)
        return _part(self.curve.basis, np.argmax(errors, keepdims=True))

    def quantile(
        self, space: InputSpace, level: float, rng: Rng, entries: np.ndarray | None = None
    ) -> np.ndarray:
        """Give the entries' quantiles and their errors, with the shape (2, entries).

        The kriging error counts as shared within the tail.
        """
        entries = np.arange(len(self.mean)) if entries is None else entries
        count = 2 ** int(np.log2(np.clip(_IN_ALL / _SCRAMBLINGS / len(entries), _FEWEST, _SAMPLES)))
        X = np.vstack([_inputs(space, self.x, count, rng) for _ in range(_SCRAMBLINGS)])
        (scores, variance, noise), parts = self.curve.components(X), []
        normals = rng.standard_normal((len(X), 1))
        near, random = min(level, 1 - level) / 2, self.curve.surrogate.noise == "random"
        for own in np.array_split(entries, -(-len(entries) * len(X) // _AT_ONCE)):
            basis = _part(self.curve.basis, own)
            left_out, kriging = _left_out(self.curve)[own], basis.spread(variance)
            values = basis.expanded(scores) + normals * np.sqrt(
                kriging + left_out + random * basis.spread(noise)
            )
            values = _part(self.curve.bounds, own).kept(values, np.sqrt(kriging + basis.truncation))
            low, value, high = np.quantile(values, [level - near, level, level + near], axis=0)
            around = (values >= low) & (values <= high)
            model = np.sum(around * kriging, axis=0) / around.sum(axis=0).clip(
                1
            ) + basis.truncation * (not self.curve.surrogate.noise)
            each = np.quantile(values.reshape(_SCRAMBLINGS, count, -1), level, axis=1)
            parts.append([value, np.sqrt(model + each.var(axis=0, ddof=1) / _SCRAMBLINGS)])
        return np.hstack(parts)

    def sample(self, X: np.ndarray, rng: Rng) -> np.ndarray:
        """Predict the array at each row of `X`, and add a draw of the noise if that is random."""
        (scores, variance, noise), basis = self.curve.components(X), self.curve.basis
        rows = basis.expanded(scores)
        if self.curve.surrogate.noise == "random":
            rows = basis.expanded(scores + np.sqrt(noise) * rng.standard_normal(scores.shape))
            rows += np.sqrt(basis.truncation) * rng.standard_normal(rows.shape)
        rows = self.curve.bounds.kept(rows, np.sqrt(basis.moments(scores, variance)[1]))
        return np.reshape(rows, (len(X), *self.curve.shape))


def _inputs(space: InputSpace, x: np.ndarray, count: int, rng: Rng) -> np.ndarray:
    u = normal_points(count, len(space.uncertain), rng)
    return space.model_inputs(space.points(x, np.resize(u, (count, u.shape[1]))))


def _diagonal(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.sum(vectors * (matrix @ vectors), axis=0)


def _left_out(curve: Curve) -> np.ndarray:
    """Give the variance of the response that the basis leaves out.

    With numerical noise, nearly all that it leaves out is the solver's error, which is no part of
    the response.
    """
    return np.asarray(curve.basis.truncation) * (curve.surrogate.noise != "numerical")


def _part(whole: ByEntry, entries: np.ndarray) -> ByEntry:
    return jax.tree.map(lambda own: own[..., entries], whole)
