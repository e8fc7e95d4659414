"""`fit`: from the user's data to a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from jkrig.common.names import require_flag
from jkrig.common.progress import late_progress
from jkrig.kriging.categories import categories_of
from jkrig.kriging.columns import Labels, labels_of
from jkrig.kriging.data import (
    Data,
    Scaling,
    merge_repeats,
    read_data,
    warn_if_degenerate,
)
from jkrig.kriging.fitting.cheaper import read_levels, with_cheaper
from jkrig.kriging.fitting.cross_validation import noisy_if_better
from jkrig.kriging.fitting.exact import fit_data
from jkrig.kriging.fitting.noise import warn_if_noisy
from jkrig.kriging.fitting.search import SMALL, Search
from jkrig.kriging.fitting.traced import Options, fit_traced, require_traceable
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.memory import most_rows, require_memory
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reduced.fitting import fit_reduced
from jkrig.kriging.reduced.model import ReducedModel, latent_of
from jkrig.kriging.trends import (
    TrendChoice,
)
from jkrig.kriging.validation import calibrated
from jkrig.kriging.variants.ensemble import Ensemble, member_of
from jkrig.kriging.vecchia.fitting import fit_vecchia
from jkrig.numerics.compiling import Effort
from jkrig.numerics.precision import at_once_if_concrete, is_traced
from jkrig.numerics.threads import blas_threads_for
from jkrig.numerics.types import Tabular

METHODS = "auto", "exact", "vecchia"
# An exact fit of one output with so many rows takes up to a minute on two cores. With under half
# as many it is never much slower than the approximation, however many outputs there are.
_EXACT_ROWS = 6000
_MANY_OUTPUTS = 256
_START_ROWS = 600  # An exact fit to so many chooses the approximation's kernel and trend.
# The log likelihood, for each row, that is left ungained where steps are cheap or derivatives may
# be taken. Those are the optimum's, and so the fit must be at it.
_POLISH = 1e-7


@at_once_if_concrete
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
    warm_start: Model | Ensemble | None = None,
    seed: int = 0,
    method: str = "auto",
    progress: bool | None = None,
    cheaper: Sequence[tuple[Tabular, Tabular]] = (),
    components: int | str | None = "auto",
) -> Model:
    """Fit a universal kriging model. The data need no scaling, and may be traced by JAX.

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
        noise: "estimate"; "auto", which estimates it only if that predicts better, and takes
            up to a dozen fits to tell; one variance; or one for each row, (n,) or (n, m). By
            default the model passes through the data, and warns if they look noisy.
        gradients: (n, d) or (n, m, d) derivatives of `y`; NaN marks an unknown one.
        shared: Give all outputs one set of hyperparameters, and so one factorisation.
        restricted: Maximise the restricted likelihood in place of the concentrated one.
        calibrate: Scale the variance to the leave-one-out errors. On with `kernel="auto"`.
        search: "gradient" (Newton's or L-BFGS steps) or "pattern" (generalised pattern search).
        starts: Local searches for each output; by default 3 up to 256 rows, else 1.
        warm_start: An earlier model, whose hyperparameters start the search. It passes on no
            option, so give the same `kernel` and `noise` again.
        seed: For the random starts.
        method: "exact", or "vecchia", which conditions on nearest neighbours and whose cost grows
            only as the rows do. "auto" takes that above 6,000 rows, or with many outputs above
            3,000, unless there are gradients. `model.method` tells which it was.
        progress: By default a fit that takes over three seconds shows a line in a terminal or a
            notebook. True also writes it to standard error, and False never shows it.
        cheaper: A pair (X, y) for each cheaper simulator of the same outputs, at any points and in
            any order. The model is of the full one. Data that do not help it are left out, with a
            warning.
        components: Model the outputs through so many principal components, and count what those
            leave out in the variance. None gives each output a model of its own. "auto" reduces
            over 256 outputs, unless another option speaks of single ones, to as many components
            as improve the leave-one-out error.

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
    if search not in ("gradient", "pattern"):
        raise ValueError(f"search must be 'gradient' or 'pattern', not {search!r}")
    if starts is not None and starts < 1:
        raise ValueError(f"starts must be at least 1, not {starts}")
    if progress not in (None, True, False):
        raise ValueError(f"progress must be True, False or None, not {progress!r}")
    if not isinstance(warm_start, Model | Ensemble | None):
        raise TypeError(f"warm_start must be a jkrig.Model, not {type(warm_start).__name__}")
    calibrate = kernel == "auto" if calibrate is None else calibrate
    for name, flag in {"shared": shared, "restricted": restricted, "calibrate": calibrate}.items():
        require_flag(name, flag)
    choice = noise if isinstance(noise, str) and noise in ("estimate", "auto") else None
    labels = labels_of(X, y)
    labels = labels._replace(categories=categories_of(X, labels.inputs))
    given, vector = read_data(X, y, None if choice else noise, gradients, labels)
    _require_method(method)
    if is_traced((given, kernel, warm_start)):
        require_traceable(labels, trend, method, cheaper, components, warm_start)
        start = member_of(warm_start) if warm_start else None
        if start:
            _require_same_columns(start, given, labels, shared)
        how = Search(restricted, bool(choice), starts, search, polish=_POLISH)
        options = Options(trend, how, shared, calibrate, seed, vector, labels)
        return Model(fit_traced(given, kernel, start, options))
    data = merge_repeats(given, noisy=bool(choice))
    by_output = {
        "known noise": data.noise is not None,
        "gradients": gradients is not None,
        "`cheaper`": bool(cheaper),
        "`shared`": shared,
        "a kernel object": isinstance(kernel, Kernel),
        "a warm start without components": bool(warm_start)
        and not isinstance(warm_start, ReducedModel),
    }
    reduces = _reduces(components, data, [name for name, given in by_output.items() if given])
    warn_if_degenerate(data, labels, outputs=not reduces)
    cheap = read_levels(cheaper, data, labels)
    if cheap and (shared or method == "vecchia" or warm_start):
        raise ValueError("`cheaper` goes with none of shared, warm_start and method='vecchia'")
    if cheap:
        require_memory(sum(len(own.X) for own in (data, *cheap)), data.y.shape[1])
    # With many rows the last steps change nothing.
    tolerance = 3e-3 if len(data.X) > 512 else Search.tolerance
    polish = _POLISH if len(data.X) <= SMALL else None
    earlier = member_of(latent_of(warm_start)) if warm_start else None

    def model_of(data: Data, labels: Labels) -> Kriging:
        approximate = _approximates(method, data, 1 if shared else data.y.shape[1]) and not cheap
        if earlier:
            _require_same_columns(earlier, data, labels, shared)
        same: dict = {"kernel": kernel, "trend": trend, "shared": shared, "labels": labels}
        exact_fit: Callable[..., Kriging] = partial(
            fit_data, vector=vector, warm_start=earlier, **same
        )

        def fitted(rows: Data, estimate: bool, trend: TrendChoice = trend) -> Kriging:
            rng = np.random.default_rng(seed)
            how = Search(restricted, estimate, starts, search, watch=watch)
            how = replace(how, tolerance=tolerance, polish=polish, effort=Effort.MEDIUM)
            part = rows.rows(rng.permutation(len(rows.X))[:_START_ROWS]) if approximate else rows
            scaling = Scaling.of(data, levels=labels.levels)
            model = exact_fit(part, trend=trend, search=how, rng=rng, scaling=scaling)
            model = fit_vecchia(rows, model, how, rng) if approximate else model
            return calibrated(model) if calibrate else model

        with blas_threads_for(_START_ROWS if approximate else len(data.X)):
            if choice == "auto":
                # A warm start has seen every row, and a given trend may need them all.
                refit = trend == "auto" and not (warm_start or approximate)
                model = noisy_if_better(fitted, data, seed, refit=refit, calibrate=calibrate)
            else:
                model = fitted(data, estimate=bool(choice))
            if cheap:
                how = Search(restricted=True, starts=starts, method=search, watch=watch)
                level_fit = partial(exact_fit, rng=np.random.default_rng(seed))
                model = with_cheaper(model, cheap, level_fit, how)
        return model

    with late_progress(progress) as watch:
        if reduces:
            count = earlier.data.y.shape[1] if earlier else None
            count = count if components == "auto" else cast(int, components)
            return ReducedModel(cast(Kriging, fit_reduced(data, labels, count, model_of)))
        model = model_of(data, labels)
    if noise is None and model.data.level is None:
        with blas_threads_for(_START_ROWS):
            warn_if_noisy(model, np.asarray(given.X), earlier)
    return Model(model)


def _reduces(components: object, data: Data, obstacles: list[str]) -> bool:
    if components is None or isinstance(components, str) and components == "auto":
        return bool(components) and data.y.shape[1] > _MANY_OUTPUTS and not obstacles
    if (
        isinstance(components, bool)
        or not isinstance(components, int | np.integer)
        or components < 1
    ):
        raise ValueError(f"components must be 'auto', None or a count, not {components!r}")
    if obstacles := [own for own in obstacles if own not in ("`shared`", "a kernel object")]:
        raise ValueError(f"`components` does not go with {obstacles[0]}")
    if data.y.shape[1] == 1:
        raise ValueError("`components` needs several outputs")
    return True


def _require_same_columns(earlier: Kriging, data: Data, labels: Labels, shared: bool) -> None:
    inputs, groups = earlier.shape[1], len(earlier.hyper.nugget)
    if inputs != data.X.shape[1]:
        raise ValueError(f"warm_start has {inputs} inputs, but X has {data.X.shape[1]}")
    if groups != (wanted := 1 if shared else data.y.shape[1]):
        raise ValueError(
            f"warm_start has hyperparameters for {groups} outputs, but this fit needs {wanted}; "
            "give as many outputs and the same `shared`"
        )
    if sum(earlier.labels.levels) != sum(labels.levels):
        raise ValueError(
            f"warm_start knows {sum(earlier.labels.levels)} labels, but X has "
            f"{sum(labels.levels)}. Give them as text, since `model.X` holds only their places; "
            "after a new label, fit without warm_start"
        )


def _require_method(method: str) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}, not {method!r}")


def _approximates(method: str, data: Data, groups: int) -> bool:
    if data.direction is not None and method == "vecchia":
        raise ValueError("method='vecchia' takes no gradients; leave them out, or use 'exact'")
    if data.direction is not None or method != "auto":
        return method == "vecchia"
    rows = len(data.X)
    slow = rows > _EXACT_ROWS / 2 and groups * rows**3 > _EXACT_ROWS**3
    return slow or rows > most_rows(groups)
