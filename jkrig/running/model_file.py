"""Models on disk: NumPy's .npz with a JSON header, and no pickle."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jkrig.kriging.columns import Labels
from jkrig.kriging.data import Data, Frame
from jkrig.kriging.ensemble import Ensemble
from jkrig.kriging.kernels import BY_NAME, Kernel
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import Factors
from jkrig.kriging.precision import with_float64
from jkrig.kriging.system import Hyper
from jkrig.kriging.trends import Trend
from jkrig.running.errors import StorageError
from jkrig.running.export import write_atomically

FORMAT, FORMAT_VERSION = "jkrig-model", 1

# The file's names are spelt out here, so that renaming a field cannot change the format.
_FIELDS = {
    "data": ("X", "y", "mask", "noise", "direction"),
    "frame": ("warp", "centre", "scale", "y_centre", "y_scale"),
    "trend": ("factors", "mask"),
    "hyper": ("nugget", "variance"),
    "factors": ("weights", "coefficients", "projector", "trend_whitener", "variance", "jitter"),
}
_UNREADABLE = zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, RuntimeError
_OPTIONAL = {"data.noise", "data.direction", "hyper.variance"}


def save(model: Model | Ensemble, path: str | os.PathLike) -> None:
    """Write `model` to exactly `path`, whole or not at all. It reloads bit for bit."""
    ensemble = isinstance(model, Ensemble)
    model = model._members if isinstance(model, Ensemble) else model
    if not isinstance(model, Model):
        raise TypeError(
            f"save takes a jkrig.Model and then a path, not {type(model).__name__}; a result has "
            "its `.model`, and `directory=` keeps a whole study"
        )
    kernel = model._hyper.kernel
    arrays = {
        f"{part}.{name}": getattr(getattr(model, f"_{part}"), name)
        for part, names in _FIELDS.items()
        for name in names
    }
    arrays |= {f"kernel.{name}": getattr(kernel, name) for name in kernel._parameters()}
    arrays |= {f"whitener.{index}": block for index, block in enumerate(model._factors.whitener)}
    names = {kind: name for name, kind in BY_NAME.items()}
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "ensemble": ensemble,
        "kernel": names.get(type(kernel), f"own:{type(kernel).__name__}"),
        "kernel_settings": {n: v for n, v in vars(kernel).items() if n not in kernel._parameters()},
        "whitener_blocks": len(model._factors.whitener),
        "restricted": bool(model._restricted),
        "vector": bool(model._vector),
        "inputs": model._labels.inputs,
        "outputs": model._labels.outputs,
    }
    arrays |= {"inflation": model._inflation, "header": json.dumps(header)}
    buffer = io.BytesIO()
    np.savez(buffer, **{name: np.asarray(a) for name, a in arrays.items() if a is not None})  # type: ignore[arg-type]
    write_atomically(path, buffer.getvalue())


@with_float64
def load(path: str | os.PathLike, *, kernels: Sequence[type[Kernel]] = ()) -> Any:
    """Read a model that any release saved. If its kernel is your own, list it in `kernels`."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise StorageError(f"{path} is not a jkrig model file")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.get("header", "{}")))
        except _UNREADABLE as error:
            raise StorageError(
                f"{path} is truncated, damaged or not a jkrig model: {error}"
            ) from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise StorageError(f"{path} is not a jkrig model file")
    try:
        if header["version"] > FORMAT_VERSION:
            raise StorageError(
                f"{path} has format version {header['version']}, and this jkrig reads up to "
                f"{FORMAT_VERSION}; upgrade jkrig"
            )
        known = BY_NAME | {f"own:{kind.__name__}": kind for kind in kernels}
        if header["kernel"] not in known:
            name = header["kernel"].removeprefix("own:")
            raise StorageError(f"{path} has a user's kernel; call load(path, kernels=[{name}])")
        model = jax.device_put(_model(header, arrays, known[header["kernel"]]))
        return Ensemble(model) if header["ensemble"] else model
    except (KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged: it lacks {error}") from None


def _model(header: dict[str, Any], arrays: dict[str, Any], kind: type[Kernel]) -> Model:
    def fields(part: str) -> dict[str, Any]:
        keys = {name: f"{part}.{name}" for name in _FIELDS[part]}
        return {n: arrays.get(key) if key in _OPTIONAL else arrays[key] for n, key in keys.items()}

    parameters = {
        k.removeprefix("kernel."): a for k, a in arrays.items() if k.startswith("kernel.")
    }
    whitener = tuple(arrays[f"whitener.{index}"] for index in range(header["whitener_blocks"]))
    names = (header[side] and tuple(header[side]) for side in ("inputs", "outputs"))
    return Model(
        Hyper(kind(**parameters, **header["kernel_settings"]), **fields("hyper")),
        Data(**fields("data")),
        Frame(**fields("frame")),
        Trend(**fields("trend")),
        Factors(whitener, **fields("factors")),
        arrays["inflation"],
        header["restricted"],
        header["vector"],
        Labels(*names),
    )
