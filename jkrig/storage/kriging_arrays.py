"""This module converts a kriging model to and from the named arrays and header of a model file."""

from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import PyTree

from jkrig.kriging.columns import Labels
from jkrig.kriging.coregional import Coregional
from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.factors import Factors
from jkrig.kriging.kernel_algebra import Constant, Kernel, Product, Sum, held_in, hyperparameters
from jkrig.kriging.kernels import (
    BY_NAME,
    Additive,
    Linear,
    Periodic,
    RationalQuadratic,
    is_built_in,
    is_general,
)
from jkrig.kriging.own_kernels import reads_units, with_columns, with_frozen_functions
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.system import Hyper
from jkrig.kriging.trends import Trend, TrendChoice, checked_trend
from jkrig.kriging.validation import prior_between
from jkrig.kriging.vecchia.posterior import Local, Vecchia
from jkrig.numerics.frozen import Frozen
from jkrig.numerics.neighbours import Cells
from jkrig.numerics.precision import with_float64
from jkrig.numerics.pytree import entry, with_fields
from jkrig.numerics.types import Floats, Json

Arrays = dict[str, PyTree]

# The file's names are spelt out here, so that renaming a field cannot change the format.
_FIELDS = {
    "data": ("X", "y", "mask", "noise", "direction", "level"),
    "frame": ("warp", "centre", "scale", "y_centre", "y_scale"),
    "trend": ("factors", "mask"),
    "hyper": ("nugget", "variance"),
    "factors": (
        "weights",
        "coefficients",
        "projector",
        "trend_whitener",
        "variance",
        "jitter",
        "loading",
    ),
    "local": ("metric", "coefficients", "variance", "jitter"),
    "basis": ("centre", "unit", "vectors", "truncation"),
    "table": ("signs", "y"),
    "arrangement": ("X", "y", "places"),
    "cells": ("rows", "points", "boxes"),
}
KERNELS = BY_NAME | {"coregional": Coregional, "periodic": Periodic, "linear": Linear}
KERNELS |= {"constant": Constant, "sum": Sum, "product": Product}
_CHECKED_ROWS = 4
_OPTIONAL = {"data.noise", "data.direction", "data.level", "hyper.variance", "factors.loading"}


class UnknownKernelError(Exception):
    """This error says that the file names a kernel class of the user's that was not given."""


class OtherCodeError(Exception):
    """This error says that a user's function that the file needs is missing, or has changed."""


class Own(NamedTuple):
    """`Own` holds the user's code that a file may need, since it never names code to import."""

    kernels: dict[str, type[Kernel]]
    trend: TrendChoice | None


def arrays_of(parts: dict[str, PyTree]) -> Arrays:
    """Name the fields of each part."""
    return {
        f"{own}.{name}": getattr(part, name) for own, part in parts.items() for name in _FIELDS[own]
    }


def fields_from(part: str, arrays: Arrays) -> Arrays:
    keys = {name: f"{part}.{name}" for name in _FIELDS[part]}
    return {n: arrays.get(key) if key in _OPTIONAL else arrays[key] for n, key in keys.items()}


def header_of(labels: Labels) -> Json:
    return {"inputs": labels.inputs, "outputs": labels.outputs, "categories": labels.categories}


def labels_from(header: Json) -> Labels:
    inputs, outputs = (header[side] and tuple(header[side]) for side in ("inputs", "outputs"))
    categories = tuple(own and tuple(map(str, own)) for own in header.get("categories") or ())
    return Labels(inputs, outputs, categories or None)


def packed_kriging(own: Kriging) -> tuple[Json, Arrays]:
    """Give a model's header and arrays. "version" is the earliest format that holds the model."""
    kernel = own.hyper.kernel
    parts: dict = {"data": own.data, "frame": own.scaling, "trend": own.trend, "hyper": own.hyper}
    if isinstance(own, Vecchia):
        version, whitener = 3, tuple[jax.Array, ...]()
        parts |= {"local": own.factors, "cells": own.factors.cells}
    else:
        version = 2 if own.labels.categories or type(kernel) is Additive else 1
        version = 4 if isinstance(kernel, Coregional) else version
        whitener, parts["factors"] = own.factors.whitener, own.factors
    arrays = arrays_of(parts) | {"inflation": own.inflation, "doubt": own.doubt}
    arrays |= {f"whitener.{index}": block for index, block in enumerate(whitener)}
    header = {
        "version": version if own.doubt is None else 6,
        "method": "vecchia" if isinstance(own, Vecchia) else "exact",
        **_described(kernel, "kernel.", arrays),
        "whitener_blocks": len(whitener),
        "restricted": bool(own.restricted),
        "vector": bool(own.vector),
    }
    if own.trend.function:
        arrays["trend.terms"] = _trend_terms(own.trend.function, np.asarray(own.data.X))
    if _has_own_code(own):
        arrays["check"] = _kernel_values(own)
    parts = vars(kernel).get("parts", [kernel])
    if _in_units(kernel) or not own.trend.is_centred or RationalQuadratic in map(type, parts):
        header |= {"version": 7, "in_units": _in_units(kernel), "centred": own.trend.is_centred}
    return header | header_of(own.labels), arrays


def _described(kernel: Kernel, prefix: str, arrays: dict) -> Json:
    """Describe a kernel for the header, and put its hyperparameters into `arrays`."""
    parameters, names = hyperparameters(kernel), {kind: name for name, kind in KERNELS.items()}
    own = {n: v for n, v in vars(kernel).items() if n not in parameters and n[0] != "_"}
    settings = {n: v for n, v in own.items() if v is not None or n not in ("inputs", "lengths")}
    header: Json = {"kernel": names.get(type(kernel), f"own:{type(kernel).__name__}")}
    for name, value in parameters.items():
        if isinstance(kernel, Coregional) and name == "parts":
            header["parts"] = [_described(own, f"part{i}.", arrays) for i, own in enumerate(value)]
        elif held := held_in(value):
            each = [_described(own, f"{prefix}{name}.{i}.", arrays) for i, own in enumerate(held)]
            header.setdefault("held", {})[name] = each[0] if held[0] is value else each
        else:
            arrays[prefix + name] = value
    return header | {"kernel_settings": settings}


def _kernel(header: Json, prefix: str, arrays: dict, known: dict[str, type[Kernel]]) -> Kernel:
    own: dict = {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}
    own = {name: values for name, values in own.items() if "." not in name}
    if "parts" in header:
        parts = enumerate(header["parts"])
        own["parts"] = tuple(_kernel(part, f"part{i}.", arrays, known) for i, part in parts)
    for name, held in header.get("held", {}).items():
        each = enumerate(held if isinstance(held, list) else [held])
        found = tuple(_kernel(part, f"{prefix}{name}.{i}.", arrays, known) for i, part in each)
        own[name] = found if isinstance(held, list) else found[0]
    if header["kernel"] not in known:
        raise UnknownKernelError(header["kernel"].removeprefix("own:"))
    return known[header["kernel"]](**own, **header["kernel_settings"])


def _prepared(kernel: Kernel, header: Json, arrays: Arrays) -> Kernel:
    """Find the kernel's columns, and freeze its functions, as when its model was made."""
    if isinstance(kernel, Coregional):
        return with_fields(kernel, parts=tuple(_prepared(k, header, arrays) for k in kernel.parts))
    kernel = with_columns(kernel, arrays["data.X"].shape[-1], labels_from(header))
    columns, axes = arrays["frame.scale"].shape[-1], arrays["hyper.nugget"].ndim
    return with_frozen_functions(kernel, columns, axes, header.get("in_units", False))


def _in_units(kernel: Kernel) -> bool:
    """Tell whether some part of the kernel reads the inputs' units."""
    parts = kernel.parts if isinstance(kernel, Coregional) else [kernel]
    return any(is_general(part) or reads_units(part) for part in parts)


def _has_own_code(model: Kriging) -> bool:
    return not all(map(is_built_in, _within(model.hyper.kernel)))


def _within(kernel: Kernel) -> list[Kernel]:
    held = (part for own in hyperparameters(kernel).values() for part in held_in(own))
    return [kernel, *(own for part in held for own in _within(part))]


@with_float64
def _kernel_values(model: Kriging) -> np.ndarray:
    """Give the kernel among a few rows, by which a file knows a user's function."""
    own = entry(model, 0) if np.ndim(model.inflation) > 1 else model
    return prior_between(own, np.asarray(own.data.X)[:_CHECKED_ROWS])


def _trend_terms(function: Frozen, X: Floats) -> np.ndarray:
    """Give the terms at a few rows, by which a file knows its trend's function."""
    return np.array([function(row) for row in np.reshape(X, (-1, X.shape[-1]))[:_CHECKED_ROWS]])


def _trend(header: Json, arrays: Arrays, given: TrendChoice | None) -> Trend:
    function, X = None, arrays["data.X"]
    if "trend.terms" in arrays:
        if not callable(given):
            raise OtherCodeError("has a trend of your own; call load(path, trend=that_function)")
        function = cast(Frozen, checked_trend(given, X.shape[-1]))
        now, then = _trend_terms(function, X), arrays["trend.terms"]
        if now.shape != then.shape or np.any(np.abs(now - then) > 1e-9 * np.abs(then).max(axis=0)):
            raise OtherCodeError("was saved with a trend that gave other terms than this one")
    is_centred = header.get("centred", True)
    return Trend(**fields_from("trend", arrays), function=function, is_centred=is_centred)


def require_name_for_each_column(model: Kriging) -> None:
    counts = model.data.X.shape[-1], model.data.y.shape[-1]
    for names, count in zip((model.labels.inputs, model.labels.outputs), counts, strict=True):
        if names is not None and len(names) != count:
            raise ValueError(f"{len(names)} names for {count} columns")


def kriging_from(header: Json, arrays: Arrays, known: Own) -> Kriging:
    """Rebuild a model on the device. It may be the stacked members of an ensemble."""
    whitener: tuple = tuple(
        arrays[f"whitener.{index}"] for index in range(header["whitener_blocks"])
    )
    labels = labels_from(header)
    approximate = header.get("method") == "vecchia"
    factors: PyTree = (
        Local(Cells(**fields_from("cells", arrays)), **fields_from("local", arrays))
        if approximate
        else Factors(whitener, **fields_from("factors", arrays))
    )
    kernel = _prepared(_kernel(header, "kernel.", arrays, known.kernels), header, arrays)
    model = (Vecchia if approximate else Kriging)(
        Hyper(kernel, **fields_from("hyper", arrays)),
        Data(**fields_from("data", arrays)),
        Scaling(**fields_from("frame", arrays), levels=labels.levels),
        _trend(header, arrays, known.trend),
        factors,
        arrays["inflation"],
        header["restricted"],
        header["vector"],
        labels,
        arrays.get("doubt"),
    )
    if "check" in arrays and not np.allclose(_kernel_values(model), arrays["check"], 1e-9, 1e-12):
        raise OtherCodeError("was saved with a kernel that gave other values than this one")
    return jax.device_put(model)
