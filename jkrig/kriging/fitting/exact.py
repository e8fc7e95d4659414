"""This module fits an exact model to checked data: its trend, and its kernel in stages."""

from dataclasses import replace

import jax
import numpy as np

from jkrig.kriging import kernels
from jkrig.kriging.columns import NO_LABELS, Labels
from jkrig.kriging.covariances import rescaled
from jkrig.kriging.data import Data, Scaling, capacity_for
from jkrig.kriging.fitting.dynamic import select_terms
from jkrig.kriging.fitting.hyperspace import latent_entries
from jkrig.kriging.fitting.metric import (
    all_directions,
    better_outputs,
    direction_count,
    is_plain_blend,
    latent_start,
    oblique_start,
    with_directions,
)
from jkrig.kriging.fitting.search import (
    USUAL_NUGGET,
    Search,
    find_hyper,
    usual_kernel,
    usual_length,
)
from jkrig.kriging.kernel_algebra import Kernel, Sum
from jkrig.kriging.kernels import Blend, LearnedMetric, is_general
from jkrig.kriging.memory import require_memory
from jkrig.kriging.own_kernels import checked_kernel, grouped_kernel
from jkrig.kriging.posterior import UNFACTORISED, Kriging
from jkrig.kriging.system import Hyper
from jkrig.kriging.trends import (
    Quadratic,
    Trend,
    TrendChoice,
    named_terms,
    trend_of,
)
from jkrig.numerics.precision import from_device, is_traced, namespace_of
from jkrig.numerics.pytree import entry, with_fields
from jkrig.numerics.types import Rng

_BLENDS = "auto", "blend", "learned_metric"
LARGE = 600  # Above this many rows, a fit to a third of them is the better start.


def fit_data(
    data: Data,
    *,
    kernel: str | Kernel,
    trend: TrendChoice,
    search: Search,
    rng: Rng,
    shared: bool = False,
    warm_start: Kriging | None = None,
    warp: np.ndarray | None = None,
    vector: bool = False,
    labels: Labels = NO_LABELS,
    capacity: int = 0,
    scaling: Scaling | None = None,
    auto_trend: str | None = None,
) -> Kriging:
    """Fit one form of model to checked data. It needs float64 on.

    A subset is given the whole's `scaling`. `auto_trend` is what the trend "auto" stands for, with
    room for a linear one so that both share their compiled code.
    """
    rows, outputs = data.y.shape
    groups = 1 if shared else outputs
    if groups < outputs and data.noise is not None:
        raise ValueError("shared=True cannot take known noise, which differs between outputs")
    if trend == "dynamic" and groups > 1:
        raise ValueError("trend='dynamic' selects terms for one output, or with shared=True")
    require_memory(rows, groups)
    scaling = scaling or Scaling.of(data, warp, labels.levels)
    if rows > LARGE and warm_start is None and data.direction is None and trend != "dynamic":
        # A third of the rows finds nearly the same hyperparameters at a tenth of the cost.
        part = data.rows(rng.permutation(rows)[: rows // 3])
        same: dict = {"kernel": kernel, "trend": trend, "shared": shared, "labels": labels}
        warm_start = fit_data(part, search=search, rng=rng, scaling=scaling, **same)
        capacity = max(capacity, capacity_for(rows))
    terms = _first_trend(trend, data, scaling, auto_trend)
    scaling = terms.suiting(scaling)
    previous = warm_start.shape[0] if warm_start else 0
    if not is_traced(data):  # Under a transformation the shapes are fixed anyway.
        data = data.padded(capacity_for(rows, max(previous, capacity)))
    # Where a metric may be tried at this size, one compiled search serves the blend too.
    has_room = kernel in _BLENDS and _suits_metric(len(data.X), scaling)
    room = all_directions(scaling) if has_room else 0

    def build(kernel: Kernel, terms: Trend, warm: Hyper | None, search: Search = search) -> Kriging:
        hyper = find_hyper(kernel, data, scaling, terms, groups, search, rng, warm, room)
        parts = hyper, data, scaling, terms, UNFACTORISED, np.ones(outputs)
        return Kriging(*parts, search.restricted, vector, labels).factorised()

    start = _first_kernel(kernel, scaling, outputs, warm_start, labels)
    model = build(start, terms, _warm_hyper(warm_start, start, data, scaling, groups))
    if trend == "dynamic":
        model = build(start, select_terms(model, rng), None)

    def learned(plain: Kriging, begin: Hyper) -> Kriging:
        usual = with_directions(start, direction_count(begin.kernel))
        return build(usual, plain.trend, begin, replace(search, starts=1))

    latent = len(latent_entries(labels.levels))
    if kernel in _BLENDS and direction_count(start) < latent:
        model = better_outputs(model, learned(model, latent_start(model)))
    worth_trying = kernel == "auto" and _suits_metric(rows, scaling)
    if (worth_trying or kernel == "learned_metric") and direction_count(start) <= latent:
        oblique = learned(model, oblique_start(model))
        return better_outputs(model, oblique) if worth_trying else oblique
    return model


def searched_again(model: Kriging, data: Data, search: Search, rng: Rng) -> Hyper:
    """Find the hyperparameters for other `data` of the model's shape, starting from its own."""
    hyper, scaling = from_device((model.hyper, model.scaling))
    has_room = is_plain_blend(hyper.kernel) and _suits_metric(len(data.X), scaling)
    room, is_noisy = all_directions(scaling) * has_room, hyper.nugget > 0
    once = replace(search, starts=1, polish=None, estimate_noise=bool(is_noisy.any()))
    start = replace(hyper, nugget=np.where(is_noisy, hyper.nugget, USUAL_NUGGET))
    parts = usual_kernel(entry(hyper.kernel, 0)), data, scaling, model.trend, len(is_noisy)
    found = find_hyper(*parts, once, rng, start, room)
    if is_noisy.all() or not is_noisy.any():
        return found
    exact = find_hyper(*parts, replace(once, estimate_noise=False), rng, start, room)
    return jax.tree.map(lambda one, other: np.where(is_noisy, one.T, other.T).T, found, exact)


def _suits_metric(rows: int, scaling: Scaling) -> bool:
    return scaling.warp.shape[1] > 2 and rows >= 6 * len(scaling.scale)


def usual_trend(values: float, inputs: int) -> str:
    """Give the trend that "auto" stands for, with this many rows of values."""
    return "linear" if values >= 4 * (inputs + 1) else "constant"


def _first_trend(trend: TrendChoice, data: Data, scaling: Scaling, auto: str | None) -> Trend:
    inputs = data.X.shape[1]
    chosen = "constant" if trend == "dynamic" else trend
    if trend == "auto":
        chosen = auto or usual_trend(float(data.is_value.sum()), inputs)
    # The trend has room for the terms that more data, or another choice, may add, so that they need
    # no new compilation.
    capacity, degree = 0 if callable(chosen) else len(named_terms(chosen, inputs)), 1
    if isinstance(trend, Quadratic):
        squares = capacity - inputs - 1
        capacity = inputs + 1 + max(64 if inputs > 8 else 32, 2 ** (squares - 1).bit_length())
        degree = 2
    elif chosen != trend:
        capacity = inputs + 1
    return trend_of(chosen, data, scaling, capacity, degree)


def require_kernel(kernel: object) -> None:
    names = ["auto", *kernels.BY_NAME]
    if not isinstance(kernel, Kernel) and kernel not in names:
        raise ValueError(f"kernel must be one of {names} or a kernel object, not {kernel!r}")


def _first_kernel(
    kernel: str | Kernel, scaling: Scaling, outputs: int, warm: Kriging | None, labels: Labels
) -> Kernel:
    """Give the kernel from which one group's search starts, in standardised units."""
    inputs = len(scaling.scale)
    if isinstance(kernel, str):
        require_kernel(kernel)
        lengths = np.full(inputs, usual_length(scaling.warp.shape[1]))
        if kernel not in _BLENDS:
            return kernels.BY_NAME[kernel](lengths)
        count = direction_count(warm.hyper.kernel) if warm else 0
        if count and (kernel != "blend" or count == len(latent_entries(scaling.levels))):
            return with_directions(Blend(lengths), count)
        return Blend(lengths)  # A learned metric grows out of a fitted blend.
    kernel = checked_kernel(kernel, scaling.warp.shape[1], outputs, labels)
    own = entry(
        rescaled(grouped_kernel(from_device(kernel), outputs, inputs), 1 / scaling.scale), 0
    )
    # The process variance takes over a sum's size, beside which the noise has a usual share.
    return with_fields(own, weights=own.weights / own.weights.sum()) if type(own) is Sum else own


def _warm_hyper(
    warm: Kriging | None, kernel: Kernel, data: Data, scaling: Scaling, groups: int
) -> Hyper | None:
    if warm is None:
        return None
    hyper, old = from_device((warm.hyper, warm.scaling))
    xp = namespace_of(hyper, scaling)
    start = hyper.kernel
    if type(kernel) is LearnedMetric and type(start) is Blend:
        start = with_directions(start, direction_count(kernel))
    wanted = groups, len(scaling.scale)
    if is_general(kernel) or is_general(start):
        shapes = [list(map(np.shape, jax.tree.leaves(own))) for own in (entry(start, 0), kernel)]
        if type(start) is not type(kernel) or shapes[0] != shapes[1] or len(hyper.nugget) != groups:
            raise ValueError("warm_start has another kernel; give the same as for that model")
    elif start.lengths.shape != wanted or type(start) is not type(kernel):
        raise ValueError(
            f"warm_start has a {type(start).__name__} kernel with lengths {start.lengths.shape}, "
            f"but this fit needs {type(kernel).__name__} with {wanted}; "
            "give the same `kernel` and columns as for that model"
        )
    # Under another warp the units differ, and the standardised lengths are the better guess.
    same = (old.warp == scaling.warp).all(axis=0)[scaling.owners]
    factor = xp.where(same, old.scale / scaling.scale, 1.0)
    start = rescaled(start, xp.where((factor > 1e-3) & (factor < 1e3), factor, 1.0))
    nugget = xp.where(hyper.nugget > 0, hyper.nugget, USUAL_NUGGET)
    return Hyper(start, nugget, np.ones(groups) if hyper.variance is None else hyper.variance)
