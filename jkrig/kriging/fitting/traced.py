"""This module runs `fit` under a JAX transformation.

There, choices depend only on shapes, and bad values cannot raise errors. The stages and the search
are the same as for concrete data, all inside one program.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkrig.kriging.columns import Labels
from jkrig.kriging.data import Data
from jkrig.kriging.fitting.exact import fit_data, require_kernel, usual_trend
from jkrig.kriging.fitting.hyperspace import latent_entries
from jkrig.kriging.fitting.noise import with_noise_found
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reduced.model import ReducedModel
from jkrig.kriging.trends import Quadratic, TrendChoice
from jkrig.kriging.validation import calibrated
from jkrig.numerics.precision import call_in_float64
from jkrig.numerics.pytree import with_fields


class Options(NamedTuple):
    """`Options` are those arguments of `fit` that hold no array."""

    trend: TrendChoice
    search: Search
    finds_noise: bool
    shared: bool
    calibrate: bool
    seed: int
    vector: bool
    labels: Labels


def require_traceable(
    labels: Labels,
    trend: TrendChoice,
    method: str,
    cheaper: Sequence,
    components: object,
    warm_start: object,
) -> None:
    """Refuse the options whose models have shapes that depend on the data's values."""
    for name, is_given in {
        "trend='dynamic'": trend == "dynamic",
        "method='vecchia'": method == "vecchia",
        "`cheaper`": bool(cheaper),
        "`components`": components not in ("auto", None) or isinstance(warm_start, ReducedModel),
        "an input of more than two labels": len(latent_entries(labels.levels)) > 0,
    }.items():
        if is_given:
            raise TypeError(
                f"with {name}, `fit` needs concrete data, and cannot be inside jit, vmap or grad; "
                "fit outside, and use jkrig.refit or jkrig.condition there"
            )


def fit_traced(data: Data, kernel: str | Kernel, warm: Kriging | None, options: Options) -> Kriging:
    require_kernel(kernel)
    rows, inputs = data.X.shape
    if options.trend == "auto":
        values = rows if data.direction is None else np.sum(~np.any(data.direction, axis=1))
        options = options._replace(trend=usual_trend(values, inputs))
    elif isinstance(options.trend, Quadratic):  # A list of columns is not hashable.
        options = options._replace(trend=Quadratic(tuple(options.trend.inputs)))
    name, own = (kernel, None) if isinstance(kernel, str) else ("", kernel)
    return call_in_float64(_fitted, data, own, warm, name=name, options=options)


def _fitted(
    data: Data, kernel: Kernel | None, warm: Kriging | None, *, name: str, options: Options
) -> Kriging:
    trend, search, finds_noise, shared, calibrate, seed, vector, labels = options
    data = _without_repeats(data, search.estimate_noise or finds_noise)

    def fitted(is_noisy: bool) -> Kriging:
        return fit_data(
            data,
            kernel=name if kernel is None else kernel,
            trend=trend,
            search=replace(search, estimate_noise=is_noisy),
            rng=np.random.default_rng(seed),
            shared=shared,
            warm_start=jax.lax.stop_gradient(warm),
            vector=vector,
            labels=labels,
        )

    model = (
        with_noise_found(fitted, data, search)[0] if finds_noise else fitted(search.estimate_noise)
    )
    return calibrated(model) if calibrate else model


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
