"""This module fits too many rows for an exact model, by Vecchia's approximation or a subset.

Neighbours tell most where the rows are scattered in few inputs. On a grid, along tracks, under
much noise or in many inputs, a few thousand rows from everywhere tell more.
"""

from functools import cache

import numpy as np

from jkrig.kriging.data import Data, capacity_for
from jkrig.kriging.fitting.calibration import honest, probes_of
from jkrig.kriging.fitting.noise import with_noise_found
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.memory import most_rows
from jkrig.kriging.posterior import Kriging, moments_on_host
from jkrig.kriging.vecchia.fitting import fit_vecchia
from jkrig.numerics.threads import blas_threads_for
from jkrig.numerics.types import Rng

METHODS = "auto", "exact", "vecchia"
# An exact fit of one output with so many rows takes up to a minute on two cores. With under half
# as many it is never much slower than the approximation, however many outputs there are.
_EXACT_ROWS = 6000
# An exact fit to this many rows chooses the kernel, and a subset's hyperparameters.
BASE_ROWS = 1500


def _most_exact_rows(groups: int) -> int:
    return int(min(max(_EXACT_ROWS / 2, _EXACT_ROWS / groups ** (1 / 3)), most_rows(groups)))


def is_approximated(method: str, data: Data, groups: int) -> bool:
    if data.direction is not None and method == "vecchia":
        raise ValueError("method='vecchia' takes no gradients; leave them out, or use 'exact'")
    if data.direction is not None or method != "auto":
        return method == "vecchia"
    return len(data.X) > _most_exact_rows(groups)


def approximated(
    data: Data,
    order: np.ndarray,
    base: Kriging,
    search: Search,
    rng: Rng,
    method: str,
    finds_noise: bool,
) -> tuple[Kriging, np.ndarray | None]:
    """Give the calibrated model with the least variance between the rows.

    `base` is an exact model of the first rows in the random `order`. If the result is an exact
    model of a subset too, the indices of its rows come with it.
    """
    probes = probes_of(base, rng)

    @cache  # Each fit starts from `base`, whatever other start is offered.
    def fitted(is_noisy: bool) -> Kriging:
        return fit_vecchia(data, base, search, rng, is_noisy)

    def local(is_noisy: bool, _: Kriging | None = None) -> Kriging:
        return fitted(is_noisy)

    def spread(model: Kriging) -> float:
        return np.log(moments_on_host(model, probes)[1].mean(axis=0) + 1e-300).mean()

    with blas_threads_for(0):
        near = with_noise_found(local, data, search, True)[0] if finds_noise else local(False)
        near = honest(near, search, rng)
    if method == "vecchia":
        return near, None
    used = order[: _most_exact_rows(len(base.hyper.nugget))]
    subset = base.factorised(data=data.rows(used).padded(capacity_for(len(used))))
    subset = honest(subset, search, rng)
    return (subset, used) if spread(subset) < spread(near) else (near, None)
