"""Models on disk: NumPy's .npz with a JSON header, and no pickle."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jkrig.common.errors import StorageError
from jkrig.common.facade import inner
from jkrig.kriging.columns import Labels
from jkrig.kriging.coregional import Coregional
from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.factors import Factors
from jkrig.kriging.kernels import BY_NAME, Additive, Kernel, hyperparameters
from jkrig.kriging.model import Model
from jkrig.kriging.own_kernels import is_built_in, with_own_correlation
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reduced.basis import Basis
from jkrig.kriging.reduced.model import ReducedModel, latent_of, reduced_of
from jkrig.kriging.reduced.posterior import Reduced
from jkrig.kriging.system import Hyper
from jkrig.kriging.trends import Trend
from jkrig.kriging.variants.ensemble import Ensemble, KrigingMixture
from jkrig.kriging.vecchia.posterior import Local, Vecchia
from jkrig.numerics.neighbours import Cells
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.storage.archive import read_arrays, write_arrays

# Version 2 adds categories and `Additive`, 3 Vecchia's models, 4 several fidelities, and 5
# components. Each model is written in the earliest that holds it, so that most releases read it.
FORMAT, FORMAT_VERSION = "jkrig-model", 5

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
    "cells": ("rows", "points", "boxes"),
}
_KERNELS = BY_NAME | {"coregional": Coregional}
_OPTIONAL = {"data.noise", "data.direction", "data.level", "hyper.variance", "factors.loading"}


def save(model: Model | Ensemble, path: str | os.PathLike) -> None:
    """Write a model to a file, whole or not at all. It reloads bit for bit.

    Args:
        model: A model, or an ensemble from `bayesian`.
        path: The file's exact name; no suffix is added.

    Example:
        >>> jkrig.save(jkrig.fit([0.0, 0.5, 1.0], [1.0, 3.0, 2.0]), "model.npz")
    """
    if not isinstance(model, Model | Ensemble):
        raise TypeError(
            f"save takes a jkrig.Model and then a path, not {type(model).__name__}; a result has "
            "its `.model`, and `directory=` keeps a whole study"
        )
    whole = reduced_of(model) if isinstance(model, ReducedModel) else None
    model = latent_of(model)
    ensemble = isinstance(model, Ensemble)
    own = inner(model).members if isinstance(model, Ensemble) else inner(model)
    kernel = own.hyper.kernel
    parts: dict = {"data": own.data, "frame": own.scaling, "trend": own.trend, "hyper": own.hyper}
    if isinstance(own, Vecchia):
        version, whitener = 3, tuple[jax.Array, ...]()
        parts |= {"local": own.factors, "cells": own.factors.cells}
    else:
        version = 2 if own.labels.categories or type(kernel) is Additive else 1
        version = 4 if isinstance(kernel, Coregional) else version
        whitener, parts["factors"] = own.factors.whitener, own.factors
    if whole:
        version, parts["basis"] = 5, whole.basis
    arrays = {
        f"{prefix}.{name}": getattr(part, name)
        for prefix, part in parts.items()
        for name in _FIELDS[prefix]
    }
    arrays |= {f"whitener.{index}": block for index, block in enumerate(whitener)}
    header = {
        "format": FORMAT,
        "version": version,
        "method": "vecchia" if isinstance(own, Vecchia) else "exact",
        "ensemble": ensemble,
        **_described(kernel, "kernel.", arrays),
        "whitener_blocks": len(whitener),
        "restricted": bool(own.restricted),
        "vector": bool(own.vector),
        "inputs": own.labels.inputs,
        "outputs": (whole or own).labels.outputs,
        "categories": own.labels.categories,
    }
    arrays |= {
        "entries": whole and whole.y,
        "inflation": own.inflation,
        "header": json.dumps(header),
    }
    write_arrays(path, {name: np.asarray(a) for name, a in arrays.items() if a is not None})


def _described(kernel: Kernel, prefix: str, arrays: dict) -> Json:
    """For the header. Its hyperparameters go into `arrays`."""
    parameters = hyperparameters(kernel)
    settings = {
        n: value for n, value in vars(kernel).items() if n not in parameters and n[0] != "_"
    }
    names = {kind: name for name, kind in _KERNELS.items()}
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
    kernel = known[header["kernel"]](**own, **header["kernel_settings"])
    if "parts" in header or is_built_in(kernel):
        return kernel
    first = (0,) * (np.ndim(kernel.lengths) - 1)  # Of the draws and the groups
    return with_own_correlation(kernel, jax.tree.map(lambda leaf: leaf[first], kernel))


@with_float64
def load(
    path: str | os.PathLike, *, kernels: type[Kernel] | Sequence[type[Kernel]] = ()
) -> Model | Ensemble:
    """Read a model that any release saved.

    Args:
        path: A file from `save`.
        kernels: The class of its kernel, if that is your own. A file never names code to import.

    Returns:
        The model or the ensemble.

    Example:
        >>> jkrig.save(jkrig.fit([0.0, 0.5, 1.0], [1.0, 3.0, 2.0]), "model.npz")
        >>> round(float(jkrig.load("model.npz").mean([0.5])), 6)
        3.0
    """
    kernels = [kernels] if isinstance(kernels, type) else list(kernels)
    if not all(isinstance(kind, type) and issubclass(kind, Kernel) for kind in kernels):
        raise TypeError(f"kernels must be a list of kernel classes, not {kernels!r:.80}")
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise StorageError(f"{path} is not a jkrig model file")
        try:
            arrays = read_arrays(file)
            header = json.loads(str(arrays.pop("header", "{}")))
        except (ValueError, RecursionError) as error:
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
        known = _KERNELS | {f"own:{kind.__name__}": kind for kind in kernels}
        for own in header.get("parts", [header]):
            if own["kernel"] not in known:
                name = own["kernel"].removeprefix("own:")
                raise StorageError(f"{path} has a user's kernel; call load(path, kernels=[{name}])")
        model = jax.device_put(_model(header, arrays, _kernel(header, "kernel.", arrays, known)))
        if "entries" in arrays:
            return _reduced(model, bool(header["ensemble"]), arrays)
        _require_fitting(model, bool(header["ensemble"]))
        return Ensemble(KrigingMixture(model)) if header["ensemble"] else Model(model)
    except KeyError as error:
        raise StorageError(f"{path} is damaged: it lacks {error}") from None
    except (TypeError, ValueError, IndexError, AttributeError, ArithmeticError) as error:
        cause = str(error).partition("\n")[0]
        raise StorageError(f"{path} is damaged: its parts do not fit ({cause})") from None


def _reduced(model: Kriging, ensemble: bool, arrays: dict[str, np.ndarray]) -> Model:
    latent = replace(model, labels=model.labels._replace(outputs=None))
    _require_fitting(latent, ensemble)
    basis = Basis(*(arrays[f"basis.{name}"] for name in _FIELDS["basis"]))
    own = KrigingMixture(latent) if ensemble else latent
    whole = ReducedModel(jax.device_put(Reduced(own, basis, arrays["entries"], model.labels)))
    shape = jax.eval_shape(Reduced.moments, reduced_of(whole), whole.X)[1].shape
    if shape != whole.y.shape or len(model.labels.outputs or whole.y.T) != shape[1]:
        raise ValueError(f"outputs of shape {whole.y.shape} where it predicts {shape}")
    return whole


def _require_fitting(model: Kriging, ensemble: bool) -> None:
    """Trace a prediction, which computes nothing, so that a wrong shape shows now."""

    def predict(member: Kriging) -> PyTree:
        counts = member.data.X.shape[1], member.data.y.shape[1]
        for names, count in zip((member.labels.inputs, member.labels.outputs), counts, strict=True):
            if names is not None and len(names) != count:
                raise ValueError(f"{len(names)} names for {count} columns")
        return member.moments(jnp.asarray(member.data.X[:1]))

    jax.eval_shape(jax.vmap(predict) if ensemble else predict, model)


def _model(header: Json, arrays: dict[str, np.ndarray], kernel: Kernel) -> Kriging:
    def fields(part: str) -> dict[str, PyTree]:
        keys = {name: f"{part}.{name}" for name in _FIELDS[part]}
        return {n: arrays.get(key) if key in _OPTIONAL else arrays[key] for n, key in keys.items()}

    whitener: tuple = tuple(
        arrays[f"whitener.{index}"] for index in range(header["whitener_blocks"])
    )
    names = (header[side] and tuple(header[side]) for side in ("inputs", "outputs"))
    inputs, outputs = names
    categories = tuple(own and tuple(map(str, own)) for own in header.get("categories") or ())
    labels = Labels(inputs, outputs, categories or None)
    approximate = header.get("method") == "vecchia"
    factors: PyTree = (
        Local(Cells(**fields("cells")), **fields("local"))
        if approximate
        else Factors(whitener, **fields("factors"))
    )
    return (Vecchia if approximate else Kriging)(
        Hyper(kernel, **fields("hyper")),
        Data(**fields("data")),
        Scaling(**fields("frame"), levels=labels.levels),
        Trend(**fields("trend")),
        factors,
        arrays["inflation"],
        header["restricted"],
        header["vector"],
        labels,
    )
