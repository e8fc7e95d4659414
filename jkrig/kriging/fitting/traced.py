"""This module runs `fit` under a JAX transformation.

There, choices depend only on shapes, and bad values cannot raise errors. The stages and the search
are the same as for concrete data, all inside one program.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax

from jkrig.kriging.data import Data
from jkrig.kriging.fitting.exact import usual_trend
from jkrig.kriging.fitting.forms import Open
from jkrig.kriging.fitting.hyperspace import latent_entries
from jkrig.kriging.fitting.noise import with_noise_found
from jkrig.kriging.fitting.table_fit import POLISH, Request
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.model import Model
from jkrig.kriging.own_kernels import checked_kernel
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reduced.model import ReducedModel
from jkrig.kriging.repeats import without_repeats
from jkrig.kriging.validation import calibrated
from jkrig.numerics.precision import call_in_float64, is_traced
from jkrig.numerics.seeds import Seed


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


def fit_traced(data: Data, request: Request, warm: Kriging | None, is_buffer: bool) -> Model:
    inputs, values = data.X.shape[1], data.value_count
    trend, kernel = request.trend, request.kernel
    if trend == "auto":  # A buffer may hold far fewer rows than its shape says.
        trend = "constant" if is_buffer else usual_trend(values, inputs)
    name, own = (kernel, None) if isinstance(kernel, str) else ("", kernel)
    # The request is a key of the compiled code, so it keeps no array and no option without effect.
    choices = Open(request.choices.noise)
    seed = request.seed if is_traced(request.seed) else None
    key = replace(request, kernel=name, trend=trend, choices=choices, method="exact")
    key = replace(key, warm_start=None, seed=request.seed if seed is None else 0)
    own = own and checked_kernel(own, inputs, data.y.shape[1], request.labels)
    model = call_in_float64(_fitted, data, own, warm, seed, request=key)
    return Model(model, None, None if is_buffer else values)


def _fitted(
    data: Data, kernel: Kernel | None, warm: Kriging | None, seed: Seed | None, *, request: Request
) -> Kriging:
    request = request if seed is None else replace(request, seed=seed)
    search, finds_noise = replace(request.search, polish=POLISH), request.choices.noise
    data = without_repeats(data, search.estimate_noise or finds_noise)

    def fitted(is_noisy: bool) -> Kriging:
        own, start = replace(search, estimate_noise=is_noisy), jax.lax.stop_gradient(warm)
        return request.fit_data(data, kernel=request.kernel or kernel, search=own, warm_start=start)

    model = (
        with_noise_found(fitted, data, search)[0] if finds_noise else fitted(search.estimate_noise)
    )
    return calibrated(model) if request.calibrate else model
