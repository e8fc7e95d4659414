"""`fit`: from the user's data to a model."""

import os
from dataclasses import replace

import jax
import numpy as np

from jkrig.common.facade import inner
from jkrig.kriging import kernels
from jkrig.kriging.categories import categories_of
from jkrig.kriging.columns import NO_LABELS, Labels, labels_of
from jkrig.kriging.conditioning import check_kernel, grouped_kernel
from jkrig.kriging.correlations import rescaled
from jkrig.kriging.data import (
    Data,
    Scaling,
    capacity_for,
    merge_repeats,
    read_data,
    warn_if_degenerate,
)
from jkrig.kriging.fitting.dynamic import select_terms
from jkrig.kriging.fitting.hyperspace import latent_entries
from jkrig.kriging.fitting.metric import (
    better_outputs,
    direction_count,
    latent_start,
    oblique_start,
    with_directions,
)
from jkrig.kriging.fitting.noise import prefers_noise, warn_if_noisy
from jkrig.kriging.fitting.search import USUAL_NUGGET, Search, find_hyper, usual_length
from jkrig.kriging.kernels import Blend, Kernel, LearnedMetric
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import UNFACTORISED, Kriging
from jkrig.kriging.system import Hyper
from jkrig.kriging.trends import (
    Quadratic,
    Trend,
    TrendChoice,
    independent_terms,
    named_terms,
    require_rows,
)
from jkrig.kriging.validation import calibrated
from jkrig.numerics.precision import is_traced, with_float64
from jkrig.numerics.pytree import entry
from jkrig.numerics.threads import blas_threads_for
from jkrig.numerics.types import Rng, Tabular

# Peak memory of a fit in n × n arrays, before the half array that each fitted group keeps.
_WORK_ARRAYS = 8
_BLENDS = "auto", "blend", "learned_metric"
_LARGE = 600  # Rows from which a fit to a third of them is the better start


@with_float64
def fit(
    X: Tabular,
    y: Tabular,
    *,
    kernel: str | Kernel = "auto",
    trend: TrendChoice = "auto",
    noise: Tabular | None = None,
    gradients: Tabular | None = None,
    shared: bool = False,
    restricted: bool = False,
    calibrate: bool | None = None,
    search: str = "gradient",
    starts: int | None = None,
    warm_start: Model | None = None,
    seed: int = 0,
) -> Model:
    """Fit a universal kriging model. The data need no scaling.

    Args:
        X: (n, d) inputs, or (n,) for one input. A data frame or a dict of columns gives names.
            A column of text, or a pandas category, holds labels with no order.
        y: (n,) or (n, m) outputs. Predictions have the same trailing shape.
        kernel: "gaussian", "matern32", "matern52", "power_exponential", "blend",
            "learned_metric", "additive", or a kernel object to start from. "auto" fits a blend, and
            keeps a learned metric for each output whose leave-one-out score it improves. It learns
            which labels are alike, as "blend" and "learned_metric" do.
        trend: "constant", "linear", "quadratic", a `Quadratic`, or "dynamic" for a genetic search
            among polynomial terms. "auto" is linear given four rows for each term, else constant.
        noise: "estimate"; "auto", which estimates it only if that predicts better; one variance;
            or one for each row, (n,) or (n, m). By default the model passes through the data, and
            warns if they look noisy.
        gradients: (n, d) or (n, m, d) derivatives of `y`; NaN marks an unknown one.
        shared: Give all outputs one set of hyperparameters, and so one factorisation.
        restricted: Maximise the restricted likelihood in place of the concentrated one.
        calibrate: Scale the variance to the leave-one-out errors. On with `kernel="auto"`.
        search: "gradient" (L-BFGS) or "pattern" (generalised pattern search).
        starts: Local searches for each output; by default 3 up to 256 rows, else 1.
        warm_start: An earlier model, whose hyperparameters start the search.
        seed: For the random starts.

    Returns:
        The model.

    Example:
        >>> X = np.linspace(0, 3, 12)
        >>> mean, variance = jkrig.fit(X, np.sin(X)).predict([1.0])
        >>> round(float(mean), 3)
        0.841

    Source:
        Sacks, Welch, Mitchell and Wynn (1989), "Design and Analysis of Computer Experiments".
    """
    if is_traced((X, y, noise, gradients)):
        raise TypeError("`fit` cannot be traced; use jkrig.condition or jkrig.refit there")
    if search not in ("gradient", "pattern"):
        raise ValueError(f"search must be 'gradient' or 'pattern', not {search!r}")
    if starts is not None and starts < 1:
        raise ValueError(f"starts must be at least 1, not {starts}")
    if not isinstance(warm_start, Model | None):
        raise TypeError(f"warm_start must be a jkrig.Model, not {type(warm_start).__name__}")
    choice = noise if isinstance(noise, str) and noise in ("estimate", "auto") else None
    labels = labels_of(X, y)
    labels = labels._replace(categories=categories_of(X, labels.inputs))
    given, vector = read_data(X, y, None if choice else noise, gradients, labels)
    data = merge_repeats(given, noisy=bool(choice))
    warn_if_degenerate(data, labels)
    quick = len(data.X) > 512  # With many rows the last steps change no prediction.

    def fitted(estimate: bool) -> Kriging:
        model = fit_data(
            data,
            kernel=kernel,
            trend=trend,
            shared=shared,
            search=Search(restricted, estimate, starts, search, tolerance=3e-3 if quick else 1e-4),
            warm_start=inner(warm_start) if warm_start else None,
            rng=np.random.default_rng(seed),
            vector=vector,
            labels=labels,
        )
        return (
            calibrated(model) if (kernel == "auto" if calibrate is None else calibrate) else model
        )

    with blas_threads_for(len(data.X)):
        model = fitted(estimate=bool(choice))
        if choice == "auto" and len(np.unique(model.X, axis=0)) == len(model.X):
            exact = fitted(estimate=False)
            model = model if prefers_noise(exact, model) else exact
        elif noise is None:
            warn_if_noisy(model, np.asarray(given.X))
    return Model(model)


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
) -> Kriging:
    """`fit` for checked data. It must run with float64 on."""
    rows, inputs = data.X.shape
    outputs = data.y.shape[1]
    groups = 1 if shared else outputs
    if groups < outputs and data.noise is not None:
        raise ValueError("shared=True cannot take known noise, which differs between outputs")
    if trend == "dynamic" and groups > 1:
        raise ValueError("trend='dynamic' selects terms for one output, or with shared=True")
    _require_memory(rows, groups)
    if rows > _LARGE and warm_start is None and data.direction is None and trend != "dynamic":
        # A third of the rows finds nearly the same hyperparameters at a tenth of the cost.
        part = data.rows(rng.permutation(rows)[: rows // 3])
        same: dict = {"kernel": kernel, "trend": trend, "shared": shared, "labels": labels}
        warm_start = fit_data(part, search=search, rng=rng, warp=warp, **same)
        capacity = capacity_for(rows)
    scaling = Scaling.of(data, warp, labels.levels)
    terms = _first_trend(trend, data, scaling)
    previous = warm_start.shape[0] if warm_start else 0
    data = data.padded(capacity_for(rows, max(previous, capacity)))

    def build(kernel: Kernel, terms: Trend, warm: Hyper | None, search: Search = search) -> Kriging:
        hyper = find_hyper(kernel, data, scaling, terms, groups, search, rng, warm)
        parts = hyper, data, scaling, terms, UNFACTORISED, np.ones(outputs)
        return Kriging(*parts, search.restricted, vector, labels).factorised()

    start = _first_kernel(kernel, scaling, outputs, warm_start)
    model = build(start, terms, _warm_hyper(warm_start, start, data, scaling, groups))
    if trend == "dynamic":
        model = build(start, select_terms(model, rng), None)

    def learned(plain: Kriging, begin: Hyper) -> Kriging:
        usual = with_directions(start, direction_count(begin.kernel))
        return build(usual, plain.trend, begin, replace(search, starts=1))

    latent = len(latent_entries(labels.levels))
    if kernel in _BLENDS and direction_count(start) < latent:
        model = better_outputs(model, learned(model, latent_start(model)))
    worth_trying = kernel == "auto" and inputs > 2 and rows >= 6 * len(scaling.scale)
    if (worth_trying or kernel == "learned_metric") and direction_count(start) <= latent:
        oblique = learned(model, oblique_start(model))
        return better_outputs(model, oblique) if worth_trying else oblique
    return model


def _first_trend(trend: TrendChoice, data: Data, scaling: Scaling) -> Trend:
    rows, inputs = data.X.shape
    chosen = trend
    if trend in ("auto", "dynamic"):
        enough = data.is_value.sum() >= 4 * (inputs + 1)
        chosen = "linear" if trend == "auto" and enough else "constant"
    # A term for each label would make the model certain of those that it has seen once, or never.
    numeric = scaling.numeric
    every = named_terms(chosen, inputs)
    terms = [tuple(numeric[i] for i in term) for term in every if set(term) <= numeric.keys()]
    require_rows(rows, len(terms))
    # Room for the terms that growing data, or a changing choice, may add without compiling.
    capacity, degree = len(every), 1
    if isinstance(trend, Quadratic):
        squares = len(every) - inputs - 1
        capacity = inputs + 1 + max(64 if inputs > 8 else 32, 2 ** (squares - 1).bit_length())
        degree = 2
    elif chosen != trend:
        capacity = inputs + 1
    return Trend.of(independent_terms(terms, scaling.inputs(data.X, np)), capacity, degree)


def require_kernel(kernel: object) -> None:
    names = ["auto", *kernels.BY_NAME]
    if not isinstance(kernel, Kernel) and kernel not in names:
        raise ValueError(f"kernel must be one of {names} or a kernel object, not {kernel!r}")


def _first_kernel(
    kernel: str | Kernel, scaling: Scaling, outputs: int, warm: Kriging | None
) -> Kernel:
    """One group's kernel in standardised units."""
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
    check_kernel(kernel, inputs, outputs)
    grouped = grouped_kernel(jax.tree.map(np.asarray, kernel), outputs, inputs, np)
    return entry(rescaled(grouped, 1 / scaling.scale), 0)


def _warm_hyper(
    warm: Kriging | None, kernel: Kernel, data: Data, scaling: Scaling, groups: int
) -> Hyper | None:
    if warm is None:
        return None
    hyper, old = jax.tree.map(np.asarray, (warm.hyper, warm.scaling))
    start = hyper.kernel
    if type(kernel) is LearnedMetric and type(start) is Blend:
        start = with_directions(start, direction_count(kernel))
    wanted = groups, len(scaling.scale)
    if start.lengths.shape != wanted or type(start) is not type(kernel):
        raise ValueError(
            f"warm_start has a {type(start).__name__} kernel with lengths {start.lengths.shape}, "
            f"but this fit needs {type(kernel).__name__} with {wanted}"
        )
    # Under another warp the units differ, and the standardised lengths are the better guess.
    same = (old.warp == scaling.warp).all(axis=0)[scaling.owners]
    factor = np.where(same, old.scale / scaling.scale, 1.0)
    start = rescaled(start, np.where((factor > 1e-3) & (factor < 1e3), factor, 1.0))
    nugget = np.where(hyper.nugget > 0, hyper.nugget, USUAL_NUGGET)
    return Hyper(start, nugget, np.ones(groups) if hyper.variance is None else hyper.variance)


def _require_memory(rows: int, groups: int) -> None:
    device = jax.devices()[0].memory_stats() or {}
    if "bytes_limit" not in device and not hasattr(os, "sysconf"):
        return
    memory = device.get("bytes_limit") or os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    per_pair = 8 * (_WORK_ARRAYS + 0.6 * groups)
    if per_pair * rows**2 > memory:
        raise MemoryError(
            f"an exact fit of {rows:,} rows needs about {per_pair * rows**2 / 1e9:,.0f} GB, and "
            f"this device has {memory / 1e9:.0f} GB; fit a subset of at most "
            f"{int((memory / per_pair) ** 0.5):,} rows, or split the domain into local models"
        )
