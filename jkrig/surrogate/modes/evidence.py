"""Evidence is the marginal likelihood that some rows are one mode's, and all others lie below it.

The search for modes asks this of hundreds of sets of rows in each step. So it solves the kriging
system for a few lengths of one isotropic kernel, where a fit would take fifty times as long.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln, log_ndtr

from jkrig.kriging import system
from jkrig.kriging.censoring import Censored, censored
from jkrig.kriging.data import capacity_for
from jkrig.kriging.factors import Factors, leave_values_out
from jkrig.kriging.likelihood import volume_and_squares
from jkrig.kriging.system import Solution
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.linalg import plain_cholesky

# The Gaussian kernel's lengths, in deviations of the inputs, range from a wavy mode to a plane.
LENGTHS = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 36.0, 100.0, 400.0, 3000.0])
# The prior on ln(length) is Cauchy, of this width, around this many deviations for each input.
_LENGTH_WIDTH, _USUAL_LENGTH = 1.0, 2.0
# This reliability index is a mode's margin at the centre, over its slope in one input.
_OFFSET = 5.0
# A slope is equally likely in each of this many decades.
_DECADES = 6
_JITTER = 1e-9
_WIDENINGS = 10.0 ** np.arange(1, 5)  # These factors on the squared slope are tried.
# Bounds beyond this many change the evidence little.
_MOST_BOUNDS = 8


class Mode(NamedTuple):
    evidence: float
    view: int  # This picks one of the scalings of the inputs.
    length_index: int  # This picks one of the `LENGTHS`.
    slope: float  # This is the slope's usual size in one input.
    # This is ln of the density of each row's response as this mode's value, given the other rows.
    density: np.ndarray
    survival: np.ndarray  # This is ln of the probability that the mode gives way to the response.
    surprise: np.ndarray  # The response lies so many deviations below the mode.


class Process(NamedTuple):
    """A `Process` interpolates a mode's own rows. Its variances are in units of `scale`.

    That is the squared slope.
    """

    fit: float
    view: int
    length_index: int
    scale: float
    mean: np.ndarray  # Each row is predicted from the mode's own rows, leaving itself out.
    unit: np.ndarray
    # It gives one row of the covariance among the other rows.
    covariance: Callable[[int], np.ndarray]


@host_jit
def _solution(K: Array, y: Array) -> tuple[Array, Solution]:
    """Solve a system with no trend. Also give ln|K| and the weighted sum of squares."""
    solution = system.solve(K, 0 * y, y, np.zeros(1), plain_cholesky)
    return jnp.append(*volume_and_squares(solution, restricted=False)), solution


_factors = host_jit(lambda solution: Factors.of(solution, jnp.ones(1), jnp.zeros(())))


class Evidence:
    """`Evidence` scores margins `y` as the least of several modes. A view scales the inputs."""

    most = 8  # A response has at most so many modes.

    def __init__(self, views: Sequence[np.ndarray], y: np.ndarray) -> None:
        self.views, self.y = views, y
        self.inputs = max(int(np.count_nonzero(np.ptp(views[0], axis=0))), 1)
        offsets = np.log(LENGTHS / (_USUAL_LENGTH * self.inputs)) / _LENGTH_WIDTH
        self.prior = -np.log1p(offsets**2)
        self.prior -= np.log(np.exp(self.prior).sum() * len(views))
        self._kernels: dict[tuple[int, int], np.ndarray] = {}
        self._modes: dict[bytes, Mode] = {}

    def kernel(self, view: int, length_index: int) -> np.ndarray:
        """Give the kernel's matrix, in units of the squared slope.

        The process is pinned at the centre, so that the matrix keeps its digits at any length.
        """
        from scipy.spatial.distance import cdist

        if (view, length_index) not in self._kernels:
            Z, square = self.views[view], LENGTHS[length_index] ** 2
            Z = np.vstack([Z, 0 * Z[0]])
            variogram = -square * np.expm1(cdist(Z, Z, "sqeuclidean") / (-2 * square))
            K = _OFFSET**2 + variogram[:-1, -1:] + variogram[-1, :-1] - variogram[:-1, :-1]
            self._kernels[view, length_index] = K + _JITTER * np.diag(np.diag(K) / _OFFSET**2)
        return self._kernels[view, length_index]

    def mode(self, own: np.ndarray, like: Mode | None = None) -> Mode:
        """Fit the mode of the rows where `own` is true, starting at `like`'s hyperparameters."""
        if (key := own.tobytes()) not in self._modes:
            start = (like.view, like.length_index) if like else (0, int(np.argmax(self.prior)))
            self._modes[key] = self._mode(own, *self._climbed(np.flatnonzero(own), start))
        return self._modes[key]

    def _solved(
        self, rows: np.ndarray, view: int, length_index: int
    ) -> tuple[float, Solution, float]:
        """Give the likelihood with the slope integrated out, the solved system and that slope."""
        count, size = len(rows), capacity_for(len(rows))
        K, y = np.eye(size), np.zeros((size, 1))
        K[:count, :count], y[:count, 0] = (
            self.kernel(view, length_index)[rows][:, rows],
            self.y[rows],
        )
        sums, solution = _solution(K, y)
        volume, squares = np.asarray(sums) + [0.0, system.LEAST_VARIANCE]
        if not np.isfinite(volume + squares):
            return -np.inf, solution, 0.0
        fit = gammaln(count / 2) - (count * np.log(np.pi * squares) + volume) / 2
        fit += self.prior[length_index] - np.log(2 * _DECADES * np.log(10))
        return fit, solution, squares / count

    def _climbed(self, rows: np.ndarray, best: tuple[int, int]) -> tuple:
        solved = {best: self._solved(rows, *best)}
        while True:
            view, length_index = best
            near = [
                (view, r) for r in (length_index - 1, length_index + 1) if 0 <= r < len(LENGTHS)
            ]
            for choice in {
                *near,
                *((v, length_index) for v in range(len(self.views))),
            } - solved.keys():
                solved[choice] = self._solved(rows, *choice)
            if (best := max(solved, key=lambda choice: solved[choice][0])) == (view, length_index):
                return view, length_index, *solved[best]

    def _mode(
        self,
        own: np.ndarray,
        view: int,
        length_index: int,
        fit: float,
        solution: Solution,
        scale: float,
    ) -> Mode:
        rows, others, y = np.flatnonzero(own), np.flatnonzero(~own), self.y
        K, factors = self.kernel(view, length_index), jax.tree.map(np.asarray, _factors(solution))
        prior = np.pad(K[rows][:, others], ((0, len(factors.weights) - len(rows)), (0, 0)))
        cross, (mean, unit) = np.concatenate(factors.whitened(prior)), np.empty((2, len(y)))
        mean[others] = factors.weights[:, 0] @ prior
        unit[others] = (K.diagonal()[others] - np.sum(cross**2, axis=0)).clip(_JITTER)
        errors, unit[rows] = (part[: len(rows), 0] for part in leave_values_out(factors, np))
        mean[rows] = y[rows] - errors
        if len(rows) > 1:  # Left out, a row no longer widens the scale by its own error.
            share = errors**2 / unit[rows] / scale / len(rows)
            unit[rows] *= (1 - share).clip(1e-6) * len(rows) / (len(rows) - 1)

        def covariance(row: int) -> np.ndarray:
            return K[others[row], others] - cross[:, row] @ cross

        return self.governing(own, Process(fit, view, length_index, scale, mean, unit, covariance))

    def governing(self, own: np.ndarray, process: Process) -> Mode:
        """Give the mode, given that it governs at its own rows and lies above all others."""
        fit, view, length_index, scale, mean, unit, covariance = process
        others, count = ~own, own.sum()

        def bounded(scale: float) -> Censored:
            prior = mean[others], scale * unit[others], lambda row: scale * covariance(row)
            return censored(*prior, self.y[others], _MOST_BOUNDS)

        # A few rows near the threshold understate a steep mode's slope, which the bounds reveal.
        above, widening, loss = bounded(scale), 1.0, 0.0
        for factor in _WIDENINGS:
            price = count / 2 * (np.log(factor) + 1 / factor - 1)
            if price > loss - above.log_probability:
                break
            wider = bounded(factor * scale)
            if wider.log_probability - price > above.log_probability - loss:
                above, widening, loss = wider, factor, price
        variance = widening * scale * unit
        mean[others], variance[others] = above.mean, above.variance
        z, density = scored(mean - self.y, variance)
        evidence, slope = fit - loss + above.log_probability, np.sqrt(widening * scale)
        return Mode(evidence, view, length_index, slope, density, log_ndtr(z), z)


def scored(error: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    z = error / np.sqrt(variance)
    return z, -(z**2 + np.log(2 * np.pi * variance)) / 2
