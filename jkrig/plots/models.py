"""Pictures of a kriging model."""

from typing import Any

import numpy as np

from jkrig.kriging.ensemble import Ensemble
from jkrig.kriging.model import Model
from jkrig.plots.canvas import BLUE, GREY, ORANGE, label, panels, pick


def plot_model(
    model: Model | Ensemble, *, kind: str = "slices", output: int | str = 0, at: Any = None
) -> Any:
    """`kind="slices"` draws the mean and its 95 % band along each input, through `at`;
    `kind="loo"` the leave-one-out diagnostics.
    """
    names = model._layout[1].outputs or (
        ["y"] if model._layout[0] else [f"y{i}" for i in range(model.y.shape[1])]
    )
    index = pick(names, output, "output")
    if kind not in ("slices", "loo"):
        raise ValueError(f"kind must be 'slices' or 'loo', not {kind!r}")
    return (
        _slices(model, index, names[index], at)
        if kind == "slices"
        else _diagnostics(model, index, names[index])
    )


def _slices(model: Model | Ensemble, index: int, name: str, at: Any) -> Any:
    X = model.X
    y = model.y.reshape(len(model.X), -1)[:, index]
    centre = np.median(X, axis=0) if at is None else np.asarray(model._queries(at)[0])[0]
    figure, grid = panels(X.shape[1], 4)
    for column, axes in enumerate(grid):
        line = np.tile(centre, (200, 1))
        line[:, column] = np.linspace(X[:, column].min(), X[:, column].max(), 200)
        mean, variance = (
            np.asarray(part).reshape(200, -1)[:, index] for part in model.predict(line)
        )
        band = 1.96 * np.sqrt(variance)
        axes.fill_between(
            line[:, column],
            mean - band,
            mean + band,
            color=BLUE,
            alpha=0.2,
            lw=0,
            label="95 % band",
        )
        axes.plot(line[:, column], mean, color=BLUE, label="mean")
        style = (
            {"color": ORANGE, "label": "data"}
            if len(grid) == 1
            else {"color": GREY, "alpha": 0.4, "s": 6, "label": "data, projected"}
        )
        axes.scatter(X[:, column], y, **style)
        label(
            axes, model._layout[1].inputs[column] if model._layout[1].inputs else f"x{column}", name
        )
    grid[0].legend(fontsize=8, frameon=False)
    return figure


def _diagnostics(model: Model | Ensemble, index: int, name: str) -> Any:
    from scipy.special import ndtri

    y, mean, variance = (
        np.reshape(a, (len(a), -1))[:, index] for a in (model.y, *model.leave_one_out())
    )
    error = y - mean
    scores = np.sort(error / np.sqrt(variance))
    figure, (agreement, quantiles) = panels(2)
    agreement.errorbar(y, y - error, 1.96 * np.sqrt(variance), fmt="o", ms=3, lw=0.6, color=BLUE)
    agreement.axline((y[0], y[0]), slope=1, color=GREY, lw=0.8)
    label(agreement, name, "predicted without the point", f"RMSE {np.sqrt(np.mean(error**2)):.3g}")
    quantiles.scatter(ndtri((np.arange(len(y)) + 0.5) / len(y)), scores, s=10, color=BLUE)
    quantiles.axline((0, 0), slope=1, color=GREY, lw=0.8)
    label(
        quantiles,
        "normal quantile",
        "standardised error",
        f"95 % intervals hold {np.mean(np.abs(scores) < 1.96):.0%}",
    )
    return figure
