"""This module gives a kernel's average information, which stands in for the Hessian.

It is the mean of the observed and the expected curvature, less a term whose mean is zero (Gilmour,
Thompson and Cullis 1995). It needs only each hyperparameter's dK α, for the weights α, and so costs
little beside the gradient. It steers the steps of a search, and never decides where they end.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jkrig.kriging.correlations import radial_profile, squared_distances
from jkrig.kriging.fitting.hyperspace import Space
from jkrig.kriging.kernel_algebra import Kernel, hyperparameters
from jkrig.kriging.kernels import LearnedMetric
from jkrig.kriging.own_kernels import needs_plain_inputs
from jkrig.kriging.system import Hyper, Sites, Solution, Targets, covariance, process_variance
from jkrig.numerics.pytree import with_fields

_INFORMING = 4  # This many of a group's outputs stand for all of them.


def average_information(
    hyper: Hyper,
    space: Space,
    natural: Array,
    sites: Sites,
    targets: Targets,
    solution: Solution,
    freedom: Array,
) -> Array:
    """Give the average information of `hyper`, whose values in the `space` are `natural`."""
    L, Q, (rows, outputs) = solution.L, solution.Q, solution.residual.shape
    variance = process_variance(hyper, jnp.sum(solution.residual**2) / outputs, freedom)
    weights = solve_triangular(L, solution.residual, lower=True, trans=1)

    def of_output(output: int) -> Array:
        own, alpha = solution.residual[:, output], weights[:, output]
        if needs_plain_inputs(hyper.kernel):
            moved = _any_changes(space, natural, sites, targets, alpha)
        else:
            changes = _kernel_changes(hyper.kernel, sites.Z, alpha) | {".nugget": alpha}
            if targets.noise is not None:
                changes[".variance"] = -targets.noise * alpha / variance**2
            moved = jnp.hstack([changes[name].reshape(rows, -1) for name in space.names])
        moved = solve_triangular(L, moved * sites.mask[:, None], lower=True)
        moved -= Q @ (Q.T @ moved)
        if targets.noise is None:  # What the process variance can absorb is no curvature.
            moved -= own[:, None] * (own @ moved / (own @ own + 1e-300))
        else:  # The variance, which comes last, also scales the whole covariance.
            moved += own[:, None] * (jnp.arange(moved.shape[1]) == moved.shape[1] - 1) / variance
        return moved.T @ moved

    first, *others = map(of_output, range(informing := min(outputs, _INFORMING)))
    return sum(others, first) * (outputs / informing / 2 / variance)


def _any_changes(
    space: Space, natural: Array, sites: Sites, targets: Targets, alpha: Array
) -> Array:
    """Give dK α for any kernel, with a pass for each hyperparameter.

    That pays where they differ in stiffness by many decades, as a period and a weight do.
    """

    def product(own: Array) -> Array:
        return covariance(space.hyper(own), sites, targets) @ alpha

    steps = jnp.eye(len(natural))
    return jax.lax.map(lambda step: jax.jvp(product, (natural,), (step,))[1], steps).T


def _kernel_changes(kernel: Kernel, Z: Array, alpha: Array) -> dict[str, Array]:
    """Give a radial kernel's dR α by hyperparameter, with a leading axis of rows.

    A length or a direction moves a squared distance by a multiple of Δa Δb, for two columns a and
    b. Multiplied out, the sums over all pairs are one product with the slopes of the correlations.
    """
    squared, (rows, inputs) = squared_distances(kernel, Z, Z), Z.shape
    _, slopes = jax.jvp(lambda own: radial_profile(kernel, own), (squared,), (1 + 0 * squared,))
    directions = kernel.directions if isinstance(kernel, LearnedMetric) else Z[:0]
    oblique = Z @ directions.T
    pairs = (oblique[:, :, None] * Z[:, None]).reshape(rows, -1)
    columns = [jnp.ones((rows, 1)), Z, Z * Z, oblique, pairs]
    sums = slopes @ (alpha[:, None] * jnp.hstack(columns))
    edges = [1, 1 + inputs, 1 + 2 * inputs, 1 + 2 * inputs + len(directions)]
    total, of_Z, of_squares, of_oblique, of_pairs = jnp.split(sums, edges, axis=1)
    crossed = oblique[:, :, None] * of_Z[:, None] + of_oblique[:, :, None] * Z[:, None]
    changes = {
        "lengths": -2 / kernel.lengths**3 * (Z * Z * total - 2 * Z * of_Z + of_squares),
        "directions": 2 * (pairs * total + of_pairs - crossed.reshape(rows, -1)),
    }
    for name in hyperparameters(kernel).keys() - changes.keys():  # It shapes the profile.

        def shaped(value: Array, name: str = name) -> Array:
            return radial_profile(with_fields(kernel, **{name: value}), squared)

        changes[name] = jax.jvp(shaped, (getattr(kernel, name),), (1.0,))[1] @ alpha
    return changes
