"""This module fits one table in stages: its form, its noise, ever more rows, and calibration."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import PyTree

from jkrig.common.facade import inner
from jkrig.kriging.columns import Labels
from jkrig.kriging.data import Data, Scaling, capacity_for
from jkrig.kriging.fitting.calibration import honest
from jkrig.kriging.fitting.exact import LARGE, fit_data
from jkrig.kriging.fitting.forms import Form, Open, chosen_form
from jkrig.kriging.fitting.many_rows import BASE_ROWS, approximated, is_approximated
from jkrig.kriging.fitting.noise import SURE, with_noise_found
from jkrig.kriging.fitting.scatter import heteroscedastic, noise_varies
from jkrig.kriging.fitting.search import SMALL, Search
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.memory import require_memory
from jkrig.kriging.model import Model
from jkrig.kriging.own_kernels import needs_plain_inputs
from jkrig.kriging.posterior import Kriging, moments_on_host
from jkrig.kriging.predictor import table_in
from jkrig.kriging.table import Arrangement, signs_of, table_of, to_modelled, with_even_noise
from jkrig.kriging.trends import TrendChoice
from jkrig.kriging.validation import calibrated, loo_densities, loo_errors, require_valid_kernel
from jkrig.kriging.variants.ensemble import Ensemble, member_of
from jkrig.numerics.precision import as_device_float64
from jkrig.numerics.seeds import Seed, generator
from jkrig.numerics.threads import blas_threads_for
from jkrig.numerics.types import Floats

# Only this much log likelihood for each row is left ungained where steps are cheap or derivatives
# may be taken. Derivatives hold at the optimum, and so the fit must reach it.
POLISH = 1e-7
_MANY_ROWS, _COARSE = 512, 3e-3  # With so many rows the last steps change nothing.
# A table that grows from a warm start has its choices made again whenever its number of rows passes
# a power of this factor.
_GROWTH = 1.25
_NEAR_ROUNDING = 1e4  # A variance below this multiple of the jitter is near rounding.


@dataclass(frozen=True)
class Request:
    """A `Request` holds what the user has asked of `fit`."""

    kernel: str | Kernel
    trend: TrendChoice
    choices: Open
    search: Search
    shared: bool
    calibrate: bool
    seed: Seed
    method: str
    vector: bool
    labels: Labels
    warm_start: Model | Ensemble | None = None
    may_shuffle: bool = True  # It is False if the caller keeps the kriging without its `Table`.

    def fit_data(self, data: Data, **options: PyTree) -> Kriging:
        # A fresh generator keeps earlier trials from moving this search's starts.
        rng = generator(self.seed)
        own: dict = {"kernel": self.kernel, "trend": self.trend, "shared": self.shared}
        return fit_data(data, rng=rng, vector=self.vector, labels=self.labels, **own | options)


def fit_table(given: Data, request: Request) -> Model:
    """Fit checked rows, in which no output is missing."""
    rows, groups = len(given.X), 1 if request.shared else given.y.shape[1]
    is_large = is_approximated(request.method, given, groups)
    require_memory(top := min(rows, BASE_ROWS) if is_large else rows, groups)
    tolerance = _COARSE if rows > _MANY_ROWS else Search.tolerance
    # The parts of a sum can stand in for each other, which makes long, nearly level valleys.
    is_polished = rows <= (LARGE if needs_plain_inputs(request.kernel) else SMALL)
    search = replace(request.search, tolerance=tolerance, polish=POLISH if is_polished else None)
    request, rng = replace(request, search=search), generator(request.seed)
    order = rng.permutation(rows)
    with blas_threads_for(top):
        earlier = _if_little_is_new(request, given)
        form = _form_of(earlier) if earlier else _tried_form(given, order, top, request)
        data = to_modelled(given, form.signs)
        model, gains = _ladder(data, order, top, form, request, earlier is not None)
        require_valid_kernel(model)
        scatter, used = None, None
        if request.choices.varying and noise_varies(model):
            varying = heteroscedastic(model, search, rng)
            # The search for the noise discounts an outlier, which then gets too little noise.
            if loo_densities(varying[0]).sum() > loo_densities(model).sum():
                model, scatter = varying
        may_shuffle = request.may_shuffle and not is_large and data.direction is None
        if may_shuffle and _is_near_rounding(model):
            used, capacity = order, model.shape[0]
            model = model.factorised(data=model.data.rows(used).padded(capacity))
        if request.calibrate and not is_large:
            model = _calibrated_like(earlier, model) if earlier else honest(model, search, rng)
    if is_large:
        if scatter is not None:
            data = replace(data, noise=np.exp(moments_on_host(scatter, np.asarray(data.X))[0]))
        finds_noise = request.choices.noise and scatter is None and not np.all(gains > SURE)
        model, used = approximated(data, order, model, search, rng, request.method, finds_noise)
        if not request.calibrate:
            ones = as_device_float64(np.ones(data.y.shape[1]))
            model = replace(model, inflation=ones, doubt=None)
    if used is None:
        return Model(model, table_of(model, form.signs, given.y, scatter=scatter))
    others = given.rows(order[len(used) :])
    parts: dict = {"scatter": scatter, "arrangement": Arrangement(others.X, others.y, order)}
    return Model(model, table_of(model, form.signs, given.y[used], **parts))


def _is_near_rounding(model: Kriging) -> bool:
    """Tell whether the variance is so small that the order of the rows decides its digits.

    The inverse factor is accurate if the first rows lie apart and explain nearly all. Along tracks
    or on a grid they lie together, and a small variance is then lost in the rounding.
    """
    jitter = np.asarray(model.factors.jitter) * np.asarray(model.output_variance)
    return bool(np.any(np.median(loo_errors(model)[1], axis=0) < _NEAR_ROUNDING * jitter))


def _sizes(top: int) -> list[int]:
    """Give the numbers of rows to fit in turn, each a third of the next, up to `top`.

    A third of the rows finds nearly the same hyperparameters at a tenth of the cost.
    """
    return [*_sizes(top // 3), top] if top > LARGE else [top]


def _first_rows(data: Data, order: np.ndarray, count: int) -> Data:
    return data.rows(np.sort(order[:count]))


def _tried_form(given: Data, order: np.ndarray, top: int, request: Request) -> Form:
    values = order[np.asarray(given.is_value)[order] > 0]
    sample = _first_rows(given, values, _sizes(min(top, len(values)))[0])
    kernel = "blend" if request.kernel in ("auto", "learned_metric") else request.kernel
    fit = partial(request.fit_data, kernel=kernel)
    sample, levels = replace(sample, direction=None), request.labels.levels
    return chosen_form(given, sample, fit, request.search, request.choices, levels)


def _ladder(
    data: Data, order: np.ndarray, top: int, form: Form, request: Request, is_known: bool
) -> tuple[Kriging, Floats]:
    """Fit ever more rows, each time from the last fit. Also give the evidence margin for noise.

    If the form `is_known` from the warm start, so is whether there is noise.
    """
    scaling, search = Scaling.of(data, form.warp, request.labels.levels), request.search
    start = request.warm_start
    model = with_even_noise(member_of(start), table_in(start)) if start else None
    model = model or (form.start if data.direction is None else None)
    if request.trend == "dynamic" and request.choices.noise:
        # Each search would select other terms, and the evidence of unlike trends does not compare.
        level = _ladder(data, order, top, form, replace(request, trend="constant"), is_known)[0]
        search = replace(search, estimate_noise=bool(np.any(level.hyper.nugget)))
        request = replace(request, choices=request.choices._replace(noise=False))
    is_direct = start or data.direction is not None or request.trend == "dynamic"
    gains: Floats = np.zeros(1)
    is_noisy = form.is_noisy

    def fitted(rows: Data, estimate: bool, warm: Kriging | None = None) -> Kriging:
        """Fit the `rows` from the `warm` model, or else from the last one."""
        own = replace(search, estimate_noise=estimate)
        capacity = 0 if start else capacity_for(len(rows.X))
        fit = partial(request.fit_data, scaling=scaling, auto_trend=form.trend, capacity=capacity)
        return fit(rows, search=own, warm_start=warm or model)

    for size in [top] if is_direct else _sizes(top):
        rows = _first_rows(data, order, size)
        if not request.choices.noise or np.all(gains > SURE):
            model = fitted(rows, search.estimate_noise or request.choices.noise)
            continue
        # Few rows are quickly fitted both ways, and their errors give no reliable hint.
        compares = is_noisy or (size <= SMALL and not is_known and data.direction is None)
        of_rows = partial(fitted, rows)
        model, gains = with_noise_found(of_rows, rows, search, only_if_hinted=not compares)
        is_noisy = bool(np.any(model.hyper.nugget))
    assert model
    return model, gains


def _if_little_is_new(request: Request, given: Data) -> Model | None:
    """Give the warm start if the table only appends rows to it, within one stage of `_GROWTH`.

    Its logarithms must also suit this request and the new rows, and it must have been calibrated.
    """
    if not isinstance(start := request.warm_start, Model):
        return None
    old, new = start.y.reshape(len(start.y), -1), given.y[given.is_value > 0]
    stages = np.log([len(old), len(new)]) // np.log(_GROWTH)
    if stages[0] != stages[1] or not np.array_equal(old, new[: len(old)]):
        return None
    form, choices = _form_of(start), request.choices
    suits = np.all((form.signs == 0) | (form.signs == signs_of(new) * choices.outputs))
    suits &= choices.inputs or not form.warp.any()
    return start if suits and (inner(start).doubt is not None or not request.calibrate) else None


def _form_of(earlier: Model) -> Form:
    model, table = inner(earlier), table_in(earlier)
    signs = np.asarray(table.signs) if table else np.zeros(model.data.y.shape[1])
    trend = "linear" if len(model.trend.terms()) > 1 else "constant"
    return Form(np.asarray(model.scaling.warp), signs, trend, bool(np.any(earlier.noise)))


def _calibrated_like(earlier: Model, model: Kriging) -> Kriging:
    """Scale to the leave-one-out errors, and then by what the earlier model needed beyond them."""
    plain = calibrated(replace(inner(earlier), inflation=np.asarray(model.inflation)))
    beyond = np.asarray(inner(earlier).inflation) / np.asarray(plain.inflation)
    inflation = np.asarray(calibrated(model).inflation) * beyond
    return replace(model, inflation=as_device_float64(inflation), doubt=inner(earlier).doubt)
