"""These plots show a kriging model."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from jkrig.common.facade import inner
from jkrig.kriging.model import Model, judged
from jkrig.kriging.posterior import Posterior
from jkrig.kriging.queries import checked_queries
from jkrig.kriging.variants.ensemble import Ensemble
from jkrig.numerics.types import Floats, Tabular
from jkrig.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    Drawn,
    Panels,
    dot_size,
    kinds_shown,
    label,
    name_ticks,
    picks,
)
from jkrig.problem.axes import DECADES
from jkrig.sampling.statistics import Z_95

_MOST_PANELS = 16
_LINE, _CURVES = 200, 30
_MOST_DOTS = 2048


def plot_model(
    model: Model | Ensemble,
    *,
    kind: str | None = None,
    output: int | str | None = None,
    at: Tabular | None = None,
    inputs: Sequence[int | str] | int | str | None = None,
    ax: Panels | None = None,
) -> Drawn:
    """Draw the mean and its 95 % band along each input, or the leave-one-out diagnostics."""
    whole = model.basis is not None and output is None and inputs is None
    (kind,) = kinds_shown(kind or ("curve" if whole else "slices"), ("slices", "loo", "curve"))
    if kind == "curve":
        canvas = Canvas(1, 1, ax)
        _curve(canvas.panels[0], model, at)
        return canvas.drawn
    posterior = cast(Posterior, inner(model))
    vector, labels = posterior.vector, posterior.labels
    names = labels.outputs or (["y"] if vector else [f"y{i}" for i in range(model.y.shape[1])])
    columns = picks(_input_names(posterior), inputs, "input")
    each = len(columns) if kind == "slices" else 2
    shown = picks(names, output, "output")
    too_many = len(shown) > 1 and len(shown) * each > _MOST_PANELS
    shown = shown[:1] if too_many else shown
    remedy = "`output` and `inputs`" * (kind == "slices")
    canvas = Canvas(len(shown) * each, each if 1 < each < 4 else 4, ax, remedy)
    for place, index in enumerate(shown):
        own = canvas.panels[place * each : (place + 1) * each]
        if kind == "slices":
            _slices(dict(zip(columns, own, strict=True)), model, index, names[index], at)
        else:
            _diagnostics(own, model, index, names[index])
    if kind == "slices":
        canvas.legend(3)
    if too_many:
        canvas.note(f"The first of {len(names)} outputs; `output=` shows another")
    return canvas.drawn


def _input_names(posterior: Posterior) -> Sequence[str]:
    return posterior.labels.inputs or [f"x{column}" for column in range(posterior.shape[1])]


def _column(values: Floats, index: int) -> np.ndarray:
    return np.reshape(values, (len(values), -1))[:, index]


def _is_logged(model: Model | Ensemble, column: int) -> bool:
    names = cast(Posterior, inner(model)).labels.inputs
    return (names[column] if names else column) in model.logs["inputs"]


def _centre(model: Model | Ensemble, at: Tabular | None) -> np.ndarray:
    X, posterior = model.X, cast(Posterior, inner(model))
    if at is not None:
        return np.asarray(checked_queries(posterior, at)[0])[0]
    centre = np.median(X, axis=0)
    for column in (column for column, own in enumerate(posterior.labels.categories or ()) if own):
        centre[column] = np.argmax(np.bincount(X[:, column].astype(int)))
    return centre


def _curve(axes: Axes, model: Model | Ensemble, at: Tabular | None) -> None:
    """Draw all outputs at one point as a curve, over some rows of the data."""
    point = _centre(model, at)[None]
    mean, low, high = map(np.ravel, (model.mean(point), *model.interval(point)))
    rows = axes.plot(model.y.reshape(-1, len(mean))[:_CURVES].T, color=GREY, alpha=0.3, lw=0.5)
    rows[0].set_label("some of the data")
    shade: dict = {"color": BLUE, "alpha": 0.3, "lw": 0, "zorder": 2, "label": "95 % band"}
    axes.fill_between(range(len(mean)), low, high, **shade)
    axes.plot(mean, color=BLUE, label="mean")
    axes.legend(fontsize=8, frameon=False)
    label(axes, "output", "y", "At the median inputs" if at is None else "")


def _slices(
    panels: dict[int, Axes], model: Model | Ensemble, index: int, name: str, at: Tabular | None
) -> None:
    X, y, posterior = model.X, _column(model.y, index), cast(Posterior, inner(model))
    centre, categories = _centre(model, at), posterior.labels.categories or [None] * X.shape[1]
    shown = np.sort(np.random.default_rng(0).permutation(len(X))[:_MOST_DOTS])
    dots: dict = {
        "color": GREY,
        "alpha": 0.6,
        "s": dot_size(len(shown)),
        "lw": 0,
        "label": "data, projected" + f" ({len(shown):,} of {len(X):,})" * (len(shown) < len(X)),
    }
    if X.shape[1] == 1:
        dots = {"color": ORANGE, "label": "data"}
    for column, axes in panels.items():
        own, low, high = categories[column], X[:, column].min(), X[:, column].max()
        along = np.arange(len(own)) if own else np.linspace(low, high, _LINE)
        if _is_logged(model, column) and 0 < DECADES * low < high:
            along = np.geomspace(low, high, _LINE)
            axes.set_xscale("log")
        line = np.tile(centre, (len(along), 1))
        line[:, column] = along
        mean, *ends = (_column(part, index) for part in (model.mean(line), *model.interval(line)))
        if own:
            band = np.abs(ends - mean)
            axes.errorbar(along + 0.15, mean, band, fmt="o", color=BLUE, label="mean, 95 %")
            name_ticks(axes.xaxis, own)
        else:
            shade: dict = {"color": BLUE, "alpha": 0.2, "lw": 0, "label": "95 % band"}
            axes.fill_between(along, ends[0], ends[1], **shade)
            axes.plot(along, mean, color=BLUE, label="mean")
        axes.scatter(X[shown, column], y[shown], **dots)
        label(axes, _input_names(posterior)[column], name)


def _diagnostics(grid: list[Axes], model: Model | Ensemble, index: int, name: str) -> None:
    agreement, quantiles = grid
    y, mean, variance = (part[:, index] for part in judged(model))
    y, mean, variance = (part[~np.isnan(mean)] for part in (y, mean, variance))
    draw_agreement(agreement, y, mean, np.sqrt(variance), name)

    scores = np.sort((y - mean) / np.sqrt(variance))
    quantiles.scatter(ndtri((np.arange(len(y)) + 0.5) / len(y)), scores, s=10, color=BLUE)
    quantiles.axline((0, 0), slope=1, color=GREY, lw=0.8)
    held = np.mean(np.abs(scores) < Z_95)
    label(
        quantiles,
        "normal quantile",
        "standardised error",
        f"95 % intervals hold {100 * held:.0f} %",
    )


def draw_agreement(
    axes: Axes, y: np.ndarray, mean: np.ndarray, deviation: np.ndarray, name: str
) -> None:
    axes.errorbar(y, mean, Z_95 * deviation, fmt="o", ms=3, lw=0.6, color=BLUE)
    axes.axline((y[0], y[0]), slope=1, color=GREY, lw=0.8)
    label(
        axes,
        name,
        "predicted without the point",
        f"RMS error {np.sqrt(np.mean((y - mean) ** 2)):.3g}, with 95 % bars",
    )
