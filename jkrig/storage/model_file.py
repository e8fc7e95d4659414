"""A model file is NumPy's .npz with a JSON header, and no pickle."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from jkrig.common.errors import StorageError
from jkrig.common.facade import inner
from jkrig.kriging.columns import Labels
from jkrig.kriging.composed import (
    ChainedModel,
    ComposedModel,
    Separate,
    SeparateModel,
    composition_of,
)
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.predictor import posterior_of, table_in
from jkrig.kriging.reduced.basis import Basis
from jkrig.kriging.reduced.model import ReducedModel, latent_of, reduced_of
from jkrig.kriging.reduced.posterior import Reduced
from jkrig.kriging.table import Arrangement, Table
from jkrig.kriging.variants.ensemble import Ensemble, KrigingMixture
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.storage.archive import read_arrays, write_arrays
from jkrig.storage.kriging_arrays import (
    KERNELS,
    Arrays,
    OtherCodeError,
    Own,
    UnknownKernelError,
    arrays_of,
    fields_from,
    header_of,
    kriging_from,
    labels_from,
    packed_kriging,
    require_name_for_each_column,
)

# Version 2 adds categories and `Additive`, 3 Vecchia's models, 4 several fidelities, 5 components,
# 6 what `fit` finds in a table, and 7 kernels and trends in the inputs' units. Each model is
# written in the earliest that holds it, so that most releases read it.
FORMAT, FORMAT_VERSION = "jkrig-model", 7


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
    header, arrays = _packed(model)
    arrays["header"] = json.dumps({"format": FORMAT} | header)
    write_arrays(path, {name: np.asarray(a) for name, a in arrays.items() if a is not None})


def _nested(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: own for name, own in arrays.items()}


def _within(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _packed(model: Model | Ensemble) -> tuple[Json, Arrays]:
    if isinstance(model, ComposedModel):
        return _packed_parts(model)
    latent, table = latent_of(model), table_in(model)
    own = inner(latent).members if isinstance(latent, Ensemble) else inner(latent)
    header, arrays = packed_kriging(own)
    header["ensemble"] = isinstance(latent, Ensemble)
    if isinstance(model, ReducedModel):
        whole = reduced_of(model)
        header |= {"version": max(header["version"], 5), "outputs": whole.labels.outputs}
        arrays |= arrays_of({"basis": whole.basis}) | {"entries": whole.y}
    if table:
        header["version"] = max(header["version"], 6)
        arrays |= arrays_of({"table": table})
        arrays |= arrays_of({"arrangement": table.arrangement}) if table.arrangement else {}
        if table.scatter:
            # The categories determine the columns of the scatter model's scaling.
            labels = Labels(categories=own.labels.categories)
            header["scatter"], of_scatter = packed_kriging(replace(table.scatter, labels=labels))
            arrays |= _nested("scatter.", of_scatter)
    return header, arrays


def _packed_parts(model: ComposedModel) -> tuple[Json, Arrays]:
    own, (headers, parts) = composition_of(model), zip(*map(_packed, model.parts), strict=True)
    version = max(6, *(each["version"] for each in headers))
    header, arrays = {"version": version, "models": headers} | header_of(own.labels), Arrays()
    for place, part in enumerate(parts):
        arrays |= _nested(f"model{place}.", part)
    if isinstance(own, Separate):
        header["places"], arrays["X"], arrays["y"] = own.places, own.X, own.y
    return header, arrays


@with_float64
def load(
    path: str | os.PathLike,
    *,
    kernels: type[Kernel] | Sequence[type[Kernel]] = (),
    trend: Callable | None = None,
) -> Model | Ensemble:
    """Read a model that any release saved.

    Args:
        path: A file from `save`.
        kernels: The classes of your own kernels in it. A file never names code to import.
        trend: The function of its trend, if that is your own.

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
        known: dict = KERNELS | {f"own:{kind.__name__}": kind for kind in kernels}
        return _checked(_unpacked(header, arrays, Own(known, trend)))
    except OtherCodeError as error:
        raise StorageError(f"{path} {error}") from None
    except UnknownKernelError as name:
        raise StorageError(
            f"{path} has a user's kernel; call load(path, kernels=[{name}])"
        ) from None
    except KeyError as error:
        raise StorageError(f"{path} is damaged: it lacks {error}") from None
    except (TypeError, ValueError, IndexError, AttributeError, ArithmeticError) as error:
        cause = str(error).partition("\n")[0]
        raise StorageError(f"{path} is damaged: its parts do not fit ({cause})") from None


def _unpacked(header: Json, arrays: Arrays, known: Own) -> Model | Ensemble:
    if "models" in header:
        return _composed(header, arrays, known)
    model, is_ensemble = kriging_from(header, arrays, known), bool(header["ensemble"])
    if "entries" in arrays:
        latent = replace(model, labels=model.labels._replace(outputs=None))
        require_name_for_each_column(latent)
        own = KrigingMixture(latent) if is_ensemble else latent
        basis = Basis(**fields_from("basis", arrays))
        whole = jax.device_put(Reduced(own, basis, arrays["entries"], model.labels))
        return ReducedModel(cast(Kriging, whole))
    require_name_for_each_column(model)
    table = _table(header, arrays, known) if _within("table.", arrays) else None
    return Ensemble(KrigingMixture(model), table) if is_ensemble else Model(model, table)


def _table(header: Json, arrays: Arrays, known: Own) -> Table:
    own = header.get("scatter")
    scatter = kriging_from(own, _within("scatter.", arrays), known) if own else None
    is_arranged, fields = bool(_within("arrangement.", arrays)), fields_from("table", arrays)
    rows = Arrangement(**fields_from("arrangement", arrays)) if is_arranged else None
    return jax.device_put(Table(**fields, scatter=scatter, arrangement=rows))


def _composed(header: Json, arrays: Arrays, known: Own) -> Model:
    parts = [
        cast(Model, _unpacked(own, _within(f"model{place}.", arrays), known))
        for place, own in enumerate(header["models"])
    ]
    if "places" not in header:
        full, cheap = parts
        return ChainedModel.of(full, cheap, labels_from(header))
    places = tuple(map(tuple, header["places"]))
    return SeparateModel.of(
        Separate(tuple(parts), arrays["X"], arrays["y"], places, labels_from(header))
    )


def _checked(model: Model | Ensemble) -> Model | Ensemble:
    """Trace a prediction at the rows, which computes nothing, so that a wrong shape shows now."""
    own, y = posterior_of(model), model.y.reshape(len(model.y), -1)
    shape = jax.eval_shape(type(own).moments, own, model.X)[1].shape
    if shape != y.shape or len(own.labels.outputs or y.T) != shape[1]:
        raise ValueError(f"outputs of shape {y.shape} where it predicts {shape}")
    return model
