"""This module converts a kriging model to and from the named arrays and header of a model file."""

import jax
import numpy as np
from jaxtyping import PyTree

from jkrig.kriging.columns import Labels
from jkrig.kriging.coregional import Coregional
from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.factors import Factors
from jkrig.kriging.kernels import BY_NAME, Additive, Kernel, hyperparameters
from jkrig.kriging.own_kernels import is_built_in, with_own_correlation
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.system import Hyper
from jkrig.kriging.trends import Trend
from jkrig.kriging.vecchia.posterior import Local, Vecchia
from jkrig.numerics.neighbours import Cells
from jkrig.numerics.types import Json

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
KERNELS = BY_NAME | {"coregional": Coregional}
_OPTIONAL = {"data.noise", "data.direction", "data.level", "hyper.variance", "factors.loading"}


class UnknownKernelError(Exception):
    """This error says that the file names a kernel class of the user's that was not given."""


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
    return header | header_of(own.labels), arrays


def _described(kernel: Kernel, prefix: str, arrays: dict) -> Json:
    """Describe a kernel for the header, and put its hyperparameters into `arrays`."""
    parameters = hyperparameters(kernel)
    settings = {
        n: value for n, value in vars(kernel).items() if n not in parameters and n[0] != "_"
    }
    names = {kind: name for name, kind in KERNELS.items()}
    header: Json = {"kernel": names.get(type(kernel), f"own:{type(kernel).__name__}")}
    if isinstance(kernel, Coregional):
        del parameters["parts"]
        parts = enumerate(kernel.parts)
        header["parts"] = [_described(part, f"part{i}.", arrays) for i, part in parts]
    arrays |= {prefix + name: value for name, value in parameters.items()}
    return header | {"kernel_settings": settings}


def _kernel(header: Json, prefix: str, arrays: dict, known: dict[str, type[Kernel]]) -> Kernel:
    own: dict = {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}
    if "parts" in header:
        parts = enumerate(header["parts"])
        own["parts"] = tuple(_kernel(part, f"part{i}.", arrays, known) for i, part in parts)
    if header["kernel"] not in known:
        raise UnknownKernelError(header["kernel"].removeprefix("own:"))
    kernel = known[header["kernel"]](**own, **header["kernel_settings"])
    if "parts" in header or is_built_in(kernel):
        return kernel
    first = (0,) * (np.ndim(kernel.lengths) - 1)  # This picks the first of the draws and groups.
    return with_own_correlation(kernel, jax.tree.map(lambda leaf: leaf[first], kernel))


def require_name_for_each_column(model: Kriging) -> None:
    counts = model.data.X.shape[-1], model.data.y.shape[-1]
    for names, count in zip((model.labels.inputs, model.labels.outputs), counts, strict=True):
        if names is not None and len(names) != count:
            raise ValueError(f"{len(names)} names for {count} columns")


def kriging_from(header: Json, arrays: Arrays, known: dict[str, type[Kernel]]) -> Kriging:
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
    model = (Vecchia if approximate else Kriging)(
        Hyper(_kernel(header, "kernel.", arrays, known), **fields_from("hyper", arrays)),
        Data(**fields_from("data", arrays)),
        Scaling(**fields_from("frame", arrays), levels=labels.levels),
        Trend(**fields_from("trend", arrays)),
        factors,
        arrays["inflation"],
        header["restricted"],
        header["vector"],
        labels,
        arrays.get("doubt"),
    )
    return jax.device_put(model)
