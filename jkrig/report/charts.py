"""Each of a report's charts is a picture of its own, so that a narrow page can stack them."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jkrig.plots.canvas import BLUE, CALLS, PANEL, label, name_ticks
from jkrig.plots.convergence import draw_estimates, draw_limited
from jkrig.plots.fronts import draw_front
from jkrig.plots.models import draw_agreement
from jkrig.plots.over_time import SCALES, draw_over_time
from jkrig.plots.posteriors import draw_fit, draw_pair
from jkrig.plots.spreads import draw_bands
from jkrig.plots.sweeps import draw_sweep, scales_of
from jkrig.report.tables import headed, with_unit
from jkrig.running.record import Record
from jkrig.sampling.statistics import Z_95

_MOST_CHARTS, _MOST_BARS, _LONGEST_NAME = 12, 12, 24
_FRAME, _BAR = 0.9, 0.25  # These are the inches that a bar chart's labels take, and each bar.
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# The browser sets the text, since it has fonts for every script. The salt keeps files repeatable.
_STYLE: dict = {"svg.fonttype": "none", "svg.hashsalt": "jkrig", "font.size": 9}


class Chart(NamedTuple):
    source: str  # A data URL
    description: str
    points: list[list[float]]  # These are the marks' places, in % from the left and the top.


def _chart(
    description: str,
    draw: Callable[..., None],
    *arguments: object,
    marks: np.ndarray | None = None,
    height: float = PANEL[1],
) -> Chart:
    with matplotlib.rc_context(matplotlib.rcParamsDefault | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(PANEL[0], height), layout="constrained")
        axes = figure.subplots()
        axes.spines[["top", "right"]].set_visible(False)
        draw(axes, *arguments)
        figure.savefig(text := io.StringIO(), format="svg", metadata={"Date": None})
        places = np.empty((0, 2))
        if marks is not None:
            inside = marks.clip(*np.transpose([axes.get_xlim(), axes.get_ylim()]))
            places = (axes.transData + figure.transFigure.inverted()).transform(inside)
    picture = base64.b64encode(text.getvalue().encode()).decode()
    points = (100 * np.abs([0, 1] - places)).round(2).tolist()
    return Chart(f"data:image/svg+xml;base64,{picture}", description, points)


def _name(text: str, longest: int = 2 * _LONGEST_NAME) -> str:
    text = _NOT_XML.sub("\ufffd", " ".join(text.split()))
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def fronts(record: Record) -> Iterator[Chart]:
    names = [_name(headed(own)) for own in record.statement["objectives"]]
    logarithmic, values = record.assessment["logarithmic"], np.asarray(record.history[-1].fun)
    for i, j in list(combinations(range(len(names)), 2))[:_MOST_CHARTS]:
        arguments = record.history[-1:], (i, j), names, logarithmic
        yield _chart(
            f"{names[j]} against {names[i]}", draw_front, *arguments, marks=values[:, [i, j]]
        )


def bands(record: Record) -> Iterator[Chart]:
    for own in record.assessment["bands"][:_MOST_CHARTS]:
        arguments = np.array(own["outline"]), _name(with_unit(record, own["name"]))
        yield _chart(f"The mean of {_name(own['name'])} with its band", draw_bands, *arguments)


def posterior(record: Record) -> Iterator[Chart]:
    for own in record.assessment["fits"][:_MOST_CHARTS]:
        own = own | {key: _name(with_unit(record, own[key])) for key in ("name", "along")}
        yield _chart(f"{own['name']} as measured and as predicted", draw_fit, own)
    for own in record.assessment["pairs"]:
        own = own | {"names": [_name(with_unit(record, name)) for name in own["names"]]}
        yield _chart("The posterior of {} and {}".format(*own["names"]), draw_pair, own)


def sweep(record: Record) -> Iterator[Chart]:
    own = record.assessment["sweep"]
    along = [
        axis
        | {"name": _name(axis["name"])}
        | {"values": [_name(v, _LONGEST_NAME) if isinstance(v, str) else v for v in axis["values"]]}
        for axis in own["along"]
    ]
    own = own | {"name": _name(headed(record.statement["objectives"][0])), "along": along}
    for scale in scales_of(own):
        yield _chart(f"{own['name']} against {along[0]['name']}", draw_sweep, own, scale)


def over_time(curve: list[list[float]]) -> Iterator[Chart]:
    for scale in SCALES:
        yield _chart("The risk up to each time", draw_over_time, np.array(curve), scale, "entry")


def convergence(record: Record) -> Iterator[Chart]:
    series = record.question.series(record)
    for name, probability, steps in series[:_MOST_CHARTS]:
        name = _name(name) if probability else _name(name, _LONGEST_NAME + 7)
        yield _chart(f"{name} against {CALLS}", draw_estimates, steps, name, probability)
    history = record.limited
    has_one_design = np.ndim(history[-1].constraints) == 1
    for place, own in enumerate(record.statement["constraints"][: _MOST_CHARTS * has_one_design]):
        limit = own["limit"], own.get("slack", 0.0)
        arguments = history, place, _name(own["symbol"]), own["probability"], *limit
        yield _chart(f"{own['symbol']} against {CALLS}", draw_limited, *arguments)


def validation(record: Record) -> Iterator[Chart]:
    for own in record.assessment["validation"][:_MOST_CHARTS]:
        name, points = _name(own["name"]), np.array(own["points"])
        yield _chart(f"{name} as predicted and as simulated", draw_agreement, *points, name)


def sensitivity(record: Record) -> Iterator[Chart]:
    unit = record.question.sensitivity_unit
    for own in record.assessment["sensitivity"]:
        ranked = sorted(own["values"].items(), key=lambda item: -item[1])[:_MOST_BARS]
        listed = ", ".join(f"{name} {value:.2g}" for name, value in ranked)
        errors = own.get("errors", {})  # A study that an earlier release has stored has none.
        bars = [(name, value, errors.get(name, 0.0)) for name, value in ranked[::-1]]
        description, height = f"{unit} for {own['of']}: {listed}", _FRAME + _BAR * len(bars)
        yield _chart(description, _bars, bars, unit, own["of"], height=height)


def _bars(axes: Axes, ranked: list[tuple[str, float, float]], unit: str, title: str) -> None:
    names, values, errors = zip(*ranked, strict=True)
    axes.barh(
        range(len(names)), values, 0.6, color=BLUE, xerr=[Z_95 * own for own in errors], capsize=2
    )
    name_ticks(axes.yaxis, [_name(name, _LONGEST_NAME) for name in names])
    axes.set(xlim=(0, None), ylim=(-0.6, len(names) - 0.4))
    label(axes, unit, "", _name(title))
