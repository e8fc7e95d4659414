"""The twin of the likelihood and its gradient, with the average information beside them.

That is the mean of the observed and the expected curvature, less a term whose mean is zero
(Gilmour, Thompson and Cullis 1995). It needs no trace, and so costs little beside the gradient.
"""

from functools import cache, partial

import numpy as np

from jkrig.kriging.host.radial import Radial
from jkrig.kriging.host.system import Observations, Solution, solve
from jkrig.kriging.system import LEAST_VARIANCE
from jkrig.numerics import lapack
from jkrig.numerics.newton import Evaluation

_INFORMING = 4  # Of a group's outputs, so many stand for all in the curvature.


def negative_log_likelihood(
    kernel: Radial, nugget: float | None, variance: float, seen: Observations, restricted: bool
) -> Evaluation:
    """Up to a constant. `variance` counts only with known noise.

    Derivatives are in the logarithms of the lengths, the logit of the roughness, the directions,
    and the logarithms of the nugget and of the variance, as far as the model has these.
    """
    features = kernel.features(seen.Z)
    R, *slopes = kernel.triangles(features)
    solution = solve(R, seen.added(nugget or 0.0, variance), seen)
    if solution is None:
        return np.inf, NotImplemented
    freedom, outputs = seen.freedom(restricted), seen.Y.shape[1]
    volume = np.log(solution.L.diagonal()).sum()
    if restricted:
        volume += np.log(np.abs(solution.R.diagonal())).sum()
    squares = np.vdot(solution.residual, solution.residual) / outputs
    if seen.noise is None:
        variance = squares / freedom + LEAST_VARIANCE
    misfit = freedom if seen.noise is None else squares / variance
    value = outputs * (volume + (freedom * np.log(variance) + misfit) / 2)
    solution = solution._replace(residual=solution.residual / np.sqrt(variance))
    own = kernel, features, slopes, nugget, variance
    return value, partial(_derivatives, *own, solution, seen, restricted)


def _derivatives(
    kernel: Radial,
    features: np.ndarray,
    slopes: list[np.ndarray],
    nugget: float | None,
    variance: float,
    solution: Solution,
    seen: Observations,
    restricted: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """It uses up the solution."""
    L, Q, _, _, residual = solution
    (rows, inputs), outputs = seen.Z.shape, residual.shape[1]
    lifted = lapack.solve_lower(L, np.hstack([residual, Q]) if restricted else residual, True)
    for slope in slopes:
        lapack.set_diagonal(slope, 0.0)
    # A metric's parameter moves the squared distance by 2 Δa Δb, for two of these columns.
    columns = np.hstack([np.ones((rows, 1)), features, seen.Z])
    a, b, signs = _pairs(inputs, len(kernel.directions))
    products = columns[:, a] * columns[:, b]
    logit = kernel.roughness * (1 - kernel.roughness)
    known = None if seen.noise is None else seen.noise / variance

    def arranged(metric: np.ndarray, rough: list[np.ndarray], *others: np.ndarray) -> np.ndarray:
        return np.concatenate([metric[..., :inputs], *rough, metric[..., inputs:], *others], -1)

    information = 0.0
    for output in range(informing := min(outputs, _INFORMING)):
        weights, own = lifted[:, output, None], residual[:, output, None]
        sums = lapack.symmetric_product(slopes[0], weights * np.hstack([columns, products]))
        metric = products * sums[:, :1] + sums[:, columns.shape[1] :]
        metric -= columns[:, a] * sums[:, b] + columns[:, b] * sums[:, a]
        rough = [logit * lapack.symmetric_product(gap, weights) for gap in slopes[1:]]
        others = [] if nugget is None else [nugget * weights]
        others += [] if known is None else [-known[:, None] * weights]
        moved = lapack.solve_lower(L, arranged(2 * signs * metric, rough, *others))
        moved -= Q @ (Q.T @ moved)
        if known is None:  # What the process variance can absorb is no curvature.
            moved -= own * (own.T @ moved / (np.vdot(own, own) + 1e-300))
        else:
            moved[:, -1:] += own
        information = information + moved.T @ moved

    # The gradient is tr(B dK) / 2 for each output.
    lifted[:, :outputs] /= np.sqrt(outputs)
    B = lapack.inverse_less(L, lifted)
    rough = [logit * np.array([np.vdot(B.T, gap.T)]) for gap in slopes[1:]]
    others = [] if nugget is None else [np.array([nugget * B.trace() / 2])]
    if known is not None:
        misfit = np.vdot(residual, residual) / outputs + B.diagonal() @ known
        others.append(np.array([(seen.freedom(restricted) - misfit) / 2]))
    B *= slopes[0]
    sums = lapack.symmetric_product(B, columns)
    metric = sums[:, 0] @ products - np.einsum("ij,ij->j", columns[:, a], sums[:, b])
    gradient = arranged(2 * signs * metric, rough, *others)
    return outputs * gradient, outputs / informing / 2 * np.asarray(information)


@cache
def _pairs(inputs: int, directions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Within [1, scaled inputs, oblique features, inputs]: for the lengths, then the directions."""
    own = 1 + np.arange(inputs)
    a = np.append(own, np.repeat(1 + inputs + np.arange(directions), inputs))
    b = np.append(own, np.tile(own + inputs + directions, directions))
    return a, b, np.where(a == b, -1.0, 1.0)
