"""The twin of `system.solve` and `factors.factorise`."""

from typing import NamedTuple

import jax
import numpy as np

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.factors import Factors
from jkrig.kriging.host.radial import Radial
from jkrig.kriging.system import LEAST_VARIANCE, Hyper, jitter_for
from jkrig.kriging.trends import Trend, evaluate_terms
from jkrig.numerics import lapack
from jkrig.numerics.linalg import FIRST_JITTER, row_blocks


class Observations(NamedTuple):
    """One group's standardised rows, without padding."""

    Z: np.ndarray
    F: np.ndarray  # The trend's terms
    Y: np.ndarray
    noise: np.ndarray | None

    @classmethod
    def grouped(
        cls, data: Data, scaling: Scaling, trend: Trend, groups: int
    ) -> list["Observations"]:
        data, scaling = jax.tree.map(np.asarray, (data, scaling))
        real, unit = data.mask > 0, scaling.y_scale
        Z = scaling.inputs(data.X[real], np)
        F, Y = evaluate_terms(trend.terms(), Z), (data.y[real] - scaling.y_centre) / unit
        noise = [None] * groups if data.noise is None else (data.noise[real] / unit / unit).T
        return [cls(Z, F, *own) for own in zip(np.hsplit(Y, groups), noise, strict=False)]

    def added(self, nugget: float, variance: float) -> np.ndarray | float:
        """What the covariance has on its diagonal beside the correlation's 1."""
        known = 0.0 if self.noise is None else self.noise / variance
        return nugget + known + jitter_for(len(self.Z))

    def freedom(self, restricted: bool) -> int:
        return max(len(self.Z) - restricted * self.F.shape[1], 1)


class Solution(NamedTuple):
    """As in `system`."""

    L: np.ndarray
    Q: np.ndarray
    R: np.ndarray  # Only its upper triangle counts.
    projected: np.ndarray  # R β
    residual: np.ndarray


def solve(R: np.ndarray, added: np.ndarray | float, seen: Observations) -> Solution | None:
    """None unless the covariance is positive definite. The correlations `R` are overwritten."""
    lapack.set_diagonal(R, 1 + added)
    if (L := lapack.cholesky(R)) is None:
        return None
    Q, R = lapack.qr(lapack.solve_lower(L, seen.F))
    Y = lapack.solve_lower(L, seen.Y)
    projected = Q.T @ Y
    return Solution(L, Q, R, projected, Y - Q @ projected)


def factorise(
    hyper: Hyper, data: Data, scaling: Scaling, trend: Trend, *, restricted: bool
) -> Factors | None:
    """None where no jitter helps."""
    real, terms = np.flatnonzero(data.mask), np.flatnonzero(trend.mask)
    rows, capacity, groups = len(data.mask), len(trend.mask), []
    for group, seen in enumerate(Observations.grouped(data, scaling, trend, len(hyper.nugget))):
        kernel, extra = Radial.of(hyper.kernel, group), 0.0
        given = np.nan if hyper.variance is None else float(hyper.variance[group])
        added, features = seen.added(float(hyper.nugget[group]), given), kernel.features(seen.Z)
        while not (solution := solve(kernel.triangles(features)[0], added + extra, seen)):
            if (extra := max(10 * extra, FIRST_JITTER)) > 1:
                return None
        L, Q, R, projected, residual = solution
        weights = lapack.solve_lower(L, residual, transposed=True)
        W = lapack.invert_lower(L)
        trend_whitener = lapack.solve_lower(R.T, np.eye(len(R)))
        variance = np.sum(residual**2, axis=0) / seen.freedom(restricted) + LEAST_VARIANCE
        parts = (
            row_blocks(_placed(W, np.eye(rows), real, real)),
            _placed(weights, np.zeros((rows, len(variance))), real),
            _placed(trend_whitener.T @ projected, np.zeros((capacity, len(variance))), terms),
            _placed(Q.T @ W, np.zeros((capacity, rows)), terms, real),
            _placed(trend_whitener, np.eye(capacity), terms, terms),
            variance if hyper.variance is None else np.full_like(variance, given),
            np.array(jitter_for(len(real)) + extra),
        )
        groups.append(parts)
    return Factors(*jax.tree.map(lambda *leaves: np.stack(leaves), *groups))


def _placed(part: np.ndarray, padded: np.ndarray, *places: np.ndarray) -> np.ndarray:
    leading = all(own[-1] == len(own) - 1 for own in places)  # Slices are ten times as fast.
    padded[tuple(map(slice, part.shape)) if leading else np.ix_(*places)] = part
    return padded
