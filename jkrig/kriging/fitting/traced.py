"""This module runs `fit` under a JAX transformation.

There, choices depend only on shapes, and bad values cannot raise errors. The stages and the search
are the same as for concrete data, all inside one program.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jkrig.kriging.data import Data
from jkrig.kriging.fitting.exact import usual_trend
from jkrig.kriging.fitting.forms import Open
from jkrig.kriging.fitting.hyperspace import latent_entries
from jkrig.kriging.fitting.noise import with_noise_found
from jkrig.kriging.fitting.table_fit import POLISH, Request
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reduced.model import ReducedModel
from jkrig.kriging.trends import Quadratic
from jkrig.kriging.validation import calibrated
from jkrig.numerics.precision import call_in_float64
from jkrig.numerics.pytree import with_fields


def require_traceable(request: Request, cheaper: Sequence, components: object) -> None:
    """Refuse the options whose models have shapes that depend on the data's values."""
    is_reduced = components not in ("auto", None) or isinstance(request.warm_start, ReducedModel)
    for name, is_given in {
        "trend='dynamic'": request.trend == "dynamic",
        "method='vecchia'": request.method == "vecchia",
        "`cheaper`": bool(cheaper),
        "`components`": is_reduced,
        "an input of more than two labels": len(latent_entries(request.labels.levels)) > 0,
    }.items():
        if is_given:
            raise TypeError(
                f"with {name}, `fit` needs concrete data, and cannot be inside jit, vmap or grad; "
                "fit outside, and use jkrig.refit or jkrig.condition there"
            )


def fit_traced(data: Data, request: Request, warm: Kriging | None) -> Kriging:
    (rows, inputs), trend, kernel = data.X.shape, request.trend, request.kernel
    if trend == "auto":
        values = rows if data.direction is None else np.sum(~np.any(data.direction, axis=1))
        trend = usual_trend(values, inputs)
    elif isinstance(trend, Quadratic):  # A list of columns is not hashable.
        trend = Quadratic(tuple(trend.inputs))
    name, own = (kernel, None) if isinstance(kernel, str) else ("", kernel)
    # The request is a key of the compiled code, so it keeps no array and no option without effect.
    choices = Open(request.choices.noise)
    key = replace(
        request, kernel=name, trend=trend, choices=choices, method="exact", warm_start=None
    )
    return call_in_float64(_fitted, data, own, warm, request=key)


def _fitted(
    data: Data, kernel: Kernel | None, warm: Kriging | None, *, request: Request
) -> Kriging:
    search, finds_noise = replace(request.search, polish=POLISH), request.choices.noise
    data = _without_repeats(data, search.estimate_noise or finds_noise)

    def fitted(is_noisy: bool) -> Kriging:
        own, start = replace(search, estimate_noise=is_noisy), jax.lax.stop_gradient(warm)
        return request.fit_data(data, kernel=request.kernel or kernel, search=own, warm_start=start)

    model = (
        with_noise_found(fitted, data, search)[0] if finds_noise else fitted(search.estimate_noise)
    )
    return calibrated(model) if request.calibrate else model


def _without_repeats(data: Data, noisy: bool) -> Data:
    """Mask what `merge_repeats` would drop. Where that would raise, the outputs become NaN."""
    place = data.X if data.direction is None else jnp.hstack([data.X, data.direction])
    exact = (data.mask > 0) & (True if data.noise is None else ~data.noise.all(axis=1))
    follows = jnp.tril(jnp.all(place[:, None] == place, axis=-1), -1) & exact & exact[:, None]
    tolerance = 1e-12 * jnp.abs(data.y - data.y[0]).max(axis=0)
    agrees = jnp.all(jnp.abs(data.y[:, None] - data.y) <= tolerance, axis=-1)
    contradicts = jnp.any(follows & ~agrees) & (not noisy)
    y = data.y + jnp.where(contradicts, jnp.nan, 0.0)
    return with_fields(data, y=y, mask=data.mask * ~jnp.any(follows & agrees, axis=1))
