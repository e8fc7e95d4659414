"""This module defines `fit`, which turns the user's data into a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from jkrig.common.facade import inner
from jkrig.common.names import require_flag
from jkrig.common.progress import late_progress
from jkrig.kriging.adding import is_zero
from jkrig.kriging.categories import categories_of
from jkrig.kriging.columns import Labels, labels_of
from jkrig.kriging.composed import Separate, SeparateModel, of_outputs
from jkrig.kriging.data import Data
from jkrig.kriging.fitting.cheaper import read_levels, with_cheaper
from jkrig.kriging.fitting.exact import require_kernel
from jkrig.kriging.fitting.forms import Open
from jkrig.kriging.fitting.many_rows import METHODS, is_approximated
from jkrig.kriging.fitting.search import TABLE_SEARCH
from jkrig.kriging.fitting.table_fit import Request, fit_table
from jkrig.kriging.fitting.traced import fit_traced, require_traceable
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.memory import require_memory
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reading import read_data, require_finite, warn_if_degenerate
from jkrig.kriging.reduced.fitting import fit_reduced
from jkrig.kriging.reduced.model import ReducedModel, latent_of
from jkrig.kriging.repeats import merge_repeats
from jkrig.kriging.trends import TrendChoice, checked_trend
from jkrig.kriging.variants.ensemble import Ensemble, member_of
from jkrig.numerics.precision import at_once_if_concrete, is_traced
from jkrig.numerics.seeds import Seed, number_of
from jkrig.numerics.types import Tabular

_MANY_OUTPUTS = 256


@at_once_if_concrete
def fit(
    X: Tabular,
    y: Tabular,
    *,
    kernel: str | Kernel = "auto",
    trend: TrendChoice = "auto",
    noise: Tabular | None = "auto",
    logs: bool | None = None,
    gradients: Tabular | None = None,
    shared: bool = False,
    restricted: bool | None = None,
    calibrate: bool | None = None,
    search: str = "gradient",
    starts: int | None = None,
    warm_start: Model | Ensemble | None = None,
    seed: Seed = 0,
    method: str = "auto",
    progress: bool | None = None,
    cheaper: Sequence[tuple[Tabular, Tabular]] = (),
    components: int | str | None = "auto",
    mask: Tabular | None = None,
) -> Model:
    """Fit a universal kriging model. The data need no scaling, and may be traced by JAX.

    Args:
        X: (n, d) inputs, or (n,) for one input. A data frame or a dict of columns gives names.
            A column of text, or a pandas category, holds labels with no order.
        y: (n,) or (n, m) outputs. Predictions have the same trailing shape. Where NaN marks that
            some of a row's outputs are missing, each output uses its own rows.
        kernel: "gaussian", "matern32", "matern52", "power_exponential", "blend",
            "rational_quadratic", "learned_metric", "additive", or a kernel object to start from.
            "auto" fits a blend, and
            keeps a learned metric for each output whose leave-one-out score it improves. It learns
            which labels are alike, as "blend" and "learned_metric" do.
        trend: "zero", "constant", "linear", "quadratic", a `Quadratic`, or "dynamic" for a genetic
            search among polynomial terms. A JAX function of one row gives terms of your own, whose
            coefficients are fitted; it has no constant unless you include one.
            "auto" is linear if that predicts clearly better, else constant.
            With a kernel of your choice it is linear given four rows for each term.
        noise: "auto" finds whether each output has noise, and whether its size varies over the
            inputs. 0 passes through every row, and "estimate" always fits one level. Known noise is
            one variance, or one for each row, (n,) or (n, m).
        logs: Model inputs and outputs of one sign by their logarithms, where that predicts better.
            Answers stay in your units. On unless you give a kernel, a trend or gradients.
        gradients: (n, d) or (n, m, d) derivatives of `y`; NaN marks an unknown one.
        shared: Give all outputs one set of hyperparameters, and so one factorisation.
        restricted: Maximise the restricted likelihood in place of the concentrated one. On with
            `kernel="auto"`.
        calibrate: Scale the variance to the errors at rows that the search has not seen. On with
            `kernel="auto"`.
        search: "gradient" (Newton's or L-BFGS steps) or "pattern" (generalised pattern search).
        starts: Local searches for each output; by default 3 up to 256 rows, else 1.
        warm_start: An earlier model, whose hyperparameters start the search. It passes on no
            option, so give the same `kernel` and `noise` again.
        seed: A whole number or a JAX key, for the random starts.
        method: "exact", or "vecchia", which conditions on nearest neighbours and whose cost grows
            only as the rows do. Above 6,000 rows, or with many outputs above 3,000, "auto" takes
            that or an exact model of so many rows, whichever predicts better, unless there are
            gradients. `model.method` tells which it was.
        progress: By default a fit that takes over three seconds shows a line in a terminal or a
            notebook. True also writes it to standard error, and False never shows it.
        cheaper: A pair (X, y) for each cheaper simulator of the same outputs, at any points and in
            any order. The model is of the full one, which may depend on them nonlinearly.
            Data that do not help it are left out, with a
            warning.
        components: Model the outputs through so many principal components, and count what those
            leave out in the variance. None gives each output a model of its own. "auto" reduces
            over 256 outputs, unless another option speaks of single ones, to as many components
            as improve the leave-one-out error.
        mask: True for the rows in use. The others may hold anything, such as NaN. With traced data
            the model is a buffer of that size, and "auto" is the constant trend.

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
    require_kernel(kernel)
    if method not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}, not {method!r}")
    calibrate, restricted = (
        kernel == "auto" if own is None else own for own in (calibrate, restricted)
    )
    logs = kernel == "auto" and trend == "auto" and gradients is None if logs is None else logs
    flags = {"shared": shared, "restricted": restricted, "calibrate": calibrate, "logs": logs}
    for name, flag in flags.items():
        require_flag(name, flag)
    choice = "auto" if noise is None else noise if isinstance(noise, str) else None
    known = None if choice in ("auto", "estimate") or is_zero(noise) else noise
    labels = labels_of(X, y)
    labels = labels._replace(categories=categories_of(X, labels.inputs))
    given, vector = read_data(X, y, known, gradients, labels, gaps=True, mask=mask)
    trend, seed = (
        checked_trend(trend, given.X.shape[1]),
        seed if is_traced(seed) else number_of(seed),
    )
    how = replace(
        TABLE_SEARCH,
        restricted=restricted,
        estimate_noise=choice == "estimate",
        starts=starts,
        method=search,
    )
    # A kernel's own lengths are in the inputs' units, and known noise in the outputs'.
    choices = Open(
        noise=choice == "auto",
        varying=choice == "auto" and not shared and gradients is None,
        inputs=logs and not (isinstance(kernel, Kernel) or callable(trend)),
        outputs=logs and known is None,
        trend=trend == "auto" and kernel == "auto",
    )
    request = Request(
        kernel, trend, choices, how, shared, calibrate, seed, method, vector, labels, warm_start
    )
    if is_traced((given, kernel, warm_start, seed)):
        require_traceable(request, cheaper, components)
        start = member_of(warm_start) if warm_start else None
        if start:
            _require_same_columns(start, given, labels, shared)
        return fit_traced(given, request, start, mask is not None)
    if not len((given := given.unpadded()).X):
        raise ValueError("no row is in use, by the `mask` or for its infinite noise")
    with late_progress(progress) as watch:
        request = replace(request, search=replace(how, watch=watch))
        if not np.isnan(given.y).any():
            return _fit_complete(given, request, cheaper, components)
        if cheaper or gradients is not None:
            raise ValueError(
                "y has NaN for missing outputs, which goes with neither `cheaper` nor gradients"
            )
        return _fit_with_gaps(given, request, components)


def _fit_with_gaps(given: Data, request: Request, components: int | str | None) -> Model:
    """Fit the outputs that are missing in the same rows together."""
    empty = np.where(np.isnan(given.y).all(axis=0), given.y, 0.0)
    require_finite("y", empty, "; that output has no value in any row")
    patterns = np.unique(np.isnan(given.y), axis=1, return_inverse=True)[1].ravel()
    places = tuple(sorted(tuple(np.flatnonzero(patterns == k).tolist()) for k in set(patterns)))
    labels, start, parts = request.labels, request.warm_start, []
    is_alike = isinstance(start, SeparateModel) and cast(Separate, inner(start)).places == places
    for part, own in enumerate(places):
        names = labels.outputs and tuple(labels.outputs[place] for place in own)
        earlier = cast(Model, start).parts[part] if is_alike else None
        asked = replace(request, labels=labels._replace(outputs=names), warm_start=earlier)
        parts.append(_fit_complete(of_outputs(given, own), asked, (), components))
    return SeparateModel.of(Separate(tuple(parts), given.X, given.y, places, labels))


def _fit_complete(
    given: Data,
    request: Request,
    cheaper: Sequence[tuple[Tabular, Tabular]],
    components: int | str | None,
) -> Model:
    labels, shared, start = request.labels, request.shared, request.warm_start
    data = merge_repeats(given, noisy=request.choices.noise or request.search.estimate_noise)
    by_output = {
        "known noise": data.noise is not None,
        "gradients": data.direction is not None,
        "`cheaper`": bool(cheaper),
        "`shared`": shared,
        "a kernel object": isinstance(request.kernel, Kernel),
        "a warm start without components": bool(start) and not isinstance(start, ReducedModel),
    }
    reduces = _reduces(components, data, [name for name, given in by_output.items() if given])
    warn_if_degenerate(data, labels, outputs=not reduces)
    if cheap := read_levels(cheaper, data, labels):
        if shared or request.method == "vecchia" or start:
            raise ValueError("`cheaper` goes with none of shared, warm_start and method='vecchia'")
        require_memory(sum(len(own.X) for own in (data, *cheap)), data.y.shape[1])
        return with_cheaper(data, cheap, replace(request, method="exact"))
    request = replace(request, warm_start=latent_of(start) if start else None)
    earlier = member_of(request.warm_start) if request.warm_start else None

    def fitted(data: Data, request: Request) -> Model:
        if earlier:
            _require_same_columns(earlier, data, labels, shared)
        return fit_table(data, request)

    def of_components(scores: Data, labels: Labels) -> Kriging:
        # The components' model must be one kriging of all the rows.
        is_large = is_approximated(request.method, scores, 1 if shared else scores.y.shape[1])
        choices = request.choices._replace(outputs=False, varying=False)
        method = "vecchia" if is_large else "exact"
        own = replace(request, labels=labels, choices=choices, method=method, may_shuffle=False)
        return inner(fitted(scores, own))

    if not reduces:
        return fitted(data, request)
    count = earlier.data.y.shape[1] if earlier else None
    count = count if components == "auto" else cast(int, components)
    return ReducedModel(cast(Kriging, fit_reduced(data, labels, count, of_components)))


def _reduces(components: object, data: Data, obstacles: list[str]) -> bool:
    if components is None or isinstance(components, str) and components == "auto":
        return bool(components) and data.y.shape[1] > _MANY_OUTPUTS and not obstacles
    is_whole = isinstance(components, int | np.integer) and not isinstance(components, bool)
    if not is_whole or cast(int, components) < 1:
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
