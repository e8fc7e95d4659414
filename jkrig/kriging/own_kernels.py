"""This module checks a kernel object, and prepares it for a model of some data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.common.entries import Entry, arrays_among, entries_of
from jkrig.common.names import unknown
from jkrig.kriging.columns import NO_LABELS, Labels
from jkrig.kriging.frame import owners_of
from jkrig.kriging.kernel_algebra import (
    Covariance,
    Kernel,
    Offset,
    Product,
    Sum,
    columns_of,
    fields_by_column,
    held_in,
    hyperparameters,
    is_stacked,
    parameters,
)
from jkrig.kriging.kernels import is_built_in, is_general
from jkrig.numerics.frozen import Frozen
from jkrig.numerics.precision import is_traced, namespace_of
from jkrig.numerics.pytree import entry, with_fields
from jkrig.numerics.types import Floats


def _one_number(kernel: Kernel, method: str, value: PyTree) -> Array:
    if (own := jnp.asarray(value, float)).size != 1:
        name = type(kernel).__name__
        raise ValueError(f"{name}.{method} must return one number, not the shape {own.shape}")
    return own.reshape(())


@dataclass(frozen=True)
class Normalised:
    """A `Normalised` scales a correlation to 1 at zero offset, as a model has its own variance."""

    # A model from a file of format 6 or before showed its kernel the standardised lengths.
    in_units: bool = True

    def __call__(self, kernel: Kernel, offset: Offset) -> Array:
        own, unit = (kernel.correlation(at) for at in (offset, jnp.zeros_like(offset)))
        return _one_number(kernel, "correlation", own / unit)


@dataclass(frozen=True)
class _OfPoints:
    def __call__(self, kernel: Covariance, a: Array, b: Array) -> Array:
        return _one_number(kernel, "covariance", kernel.covariance(a, b))


def _width(kernel: Kernel, columns: int) -> int:
    """Give the number of columns that the kernel reads, in data with so many."""
    return len(columns_of(kernel) or ()) or columns


def _of_parts(change: Callable[[Kernel], Kernel], kernel: Kernel) -> Kernel:
    """Change each kernel of which sums and products make this one."""
    if isinstance(kernel, Sum | Product):
        return with_fields(kernel, parts=tuple(_of_parts(change, own) for own in kernel.parts))
    return change(kernel)


def _with_held(change: Callable[[Kernel], Kernel], kernel: Kernel) -> Kernel:
    def is_kernel(node: object) -> bool:
        return isinstance(node, Kernel)

    held = {name: own for name, own in hyperparameters(kernel).items() if held_in(own)}
    return with_fields(kernel, **jax.tree.map(change, held, is_leaf=is_kernel))


def with_frozen_functions(kernel: Kernel, columns: int, axes: int, in_units: bool = True) -> Kernel:
    """Freeze the constants that users' functions read. The numbers have so many leading `axes`."""

    def frozen(part: Kernel) -> Kernel:
        if is_built_in(part):
            return part
        one = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)[axes:]), part)
        one, point = with_fields(one, _frozen=None), np.zeros(_width(part, columns))
        try:
            if isinstance(part, Covariance):
                return with_fields(part, _frozen=Frozen(_OfPoints(), one, point, point))
            return with_fields(part, _frozen=Frozen(Normalised(in_units), one, point))
        except jax.errors.TracerArrayConversionError:
            method = "covariance" if isinstance(part, Covariance) else "correlation"
            raise TypeError(
                f"{type(part).__name__}.{method} must use jax.numpy, and not numpy"
            ) from None

    return _of_parts(frozen, kernel)


def function_of(kernel: Kernel) -> Callable[..., Array]:
    """Give the `correlation` or the `covariance` that a model of this kernel uses."""
    if frozen := vars(kernel)["_frozen"]:
        return partial(frozen, kernel)
    return kernel.covariance if isinstance(kernel, Covariance) else kernel.correlation


def reads_units(kernel: Kernel) -> bool:
    """Tell whether a user's stationary kernel must be shown its lengths in the inputs' units."""
    frozen = vars(kernel)["_frozen"]
    return bool(frozen and frozen.function.in_units)


def needs_plain_inputs(kernel: object) -> bool:
    """Tell whether a warp of the inputs would change what the kernel's parameters mean."""
    return isinstance(kernel, Kernel) and (is_general(kernel) or not is_built_in(kernel))


def with_columns(kernel: Kernel, inputs: int, labels: Labels = NO_LABELS) -> Kernel:
    """Find the standardised columns that each part reads, in data with so many `inputs`."""
    owners, names = owners_of(labels.levels or (0,) * inputs), labels.inputs or ()

    entries = arrays_among(Entry(name) for name in names if name.endswith("]"))
    arrays: dict = {
        name: entries_of(name, shape) for name, shape in entries.items() if name not in names
    }

    def place_of(name: int | str) -> int:
        if isinstance(name, str) and names and name not in names:
            raise ValueError(f"the kernel reads an {unknown('input', name, names)}")
        if not (name in names or isinstance(name, int) and 0 <= name < inputs):
            raise ValueError(f"the kernel reads {name!r}, but the columns are 0 to {inputs - 1}")
        return names.index(name) if isinstance(name, str) else name

    def resolved(part: Kernel) -> Kernel:
        # A model's own kernel knows its columns, also where the data have lost their names.
        if part.inputs is None or vars(part)["_columns"] and not names:
            return part
        chosen = [own for name in part.inputs for own in arrays.get(name, [name])]
        if not chosen or len(set(places := list(map(place_of, chosen)))) < len(places):
            raise ValueError(f"a kernel's inputs must be some distinct columns, not {part.inputs}")
        columns = np.concatenate([np.flatnonzero(owners == place) for place in places])
        return with_fields(part, _columns=tuple(columns.tolist()))

    return _of_parts(resolved, kernel)


def grouped_kernel(kernel: Kernel, groups: int, columns: int) -> Kernel:
    """Give the kernel with a leading axis of output groups on every hyperparameter."""
    xp, stacked = namespace_of(kernel), is_stacked(kernel)

    def lead(leaf: Floats) -> Floats:
        return xp.broadcast_to(leaf, (groups, *xp.shape(leaf)[stacked:]))

    def spread(part: Kernel) -> Kernel:
        shape = groups, _width(part, columns)
        own = {name: getattr(part, name).reshape(groups, -1) for name in fields_by_column(part)}
        part = with_fields(part, **{name: xp.broadcast_to(own[name], shape) for name in own})
        return _with_held(shaped, part)

    def shaped(held: Kernel) -> Kernel:
        """Keep one length for all inputs, since only a user's code knows how many there are."""
        own = {name: getattr(held, name).reshape(groups, -1) for name in fields_by_column(held)}
        return _with_held(shaped, with_fields(held, **own))

    return _of_parts(spread, jax.tree.map(lead, kernel))


def checked_kernel(kernel: Kernel, inputs: int, outputs: int, labels: Labels = NO_LABELS) -> Kernel:
    """Check the kernel, and prepare it for a model with these numbers of inputs and outputs."""
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be an object such as jkrig.kernels.Gaussian(lengths), not {kernel!r}"
        )
    if hasattr(kernel, "loadings") and is_built_in(kernel):
        raise TypeError("this kernel ties several fidelities; give one of its `parts`")
    # A search needs some number to move.
    kernel = with_columns(kernel if jax.tree.leaves(kernel) else 1.0 * kernel, inputs, labels)
    columns = len(owners_of(labels.levels)) or inputs
    _of_parts(partial(_with_right_shapes, columns=columns, outputs=outputs), kernel)
    for own in parameters(kernel):
        _require_within_bounds(*own)
    zeros = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), kernel)
    example = with_frozen_functions(entry(grouped_kernel(zeros, outputs, columns), 0), columns, 0)
    return jax.tree.unflatten(jax.tree.structure(example), jax.tree.leaves(kernel))


def _with_right_shapes(kernel: Kernel, columns: int, outputs: int) -> Kernel:
    count = _width(kernel, columns)
    for name in fields_by_column(kernel):
        if (shape := np.shape(getattr(kernel, name))) not in ((), (1,), (count,), (outputs, count)):
            raise ValueError(
                f"the kernel's {name} have shape {shape}, but the data need ({count},), "
                f"or ({outputs}, {count}) for one row for each output"
            )
    return kernel


def _require_within_bounds(owner: Kernel, name: str, value: Floats) -> None:
    for key in owner.bounds.keys() - (known := hyperparameters(owner)).keys():
        raise ValueError(f"{type(owner).__name__}.bounds has an {unknown('field', key, known)}")
    if type(owner).__dataclass_fields__[name].type in (int, bool, "int", "bool"):
        raise TypeError(
            f"{type(owner).__name__}.{name} would be searched as a real number; annotate it as a "
            "float, or keep it fixed by `= equinox.field(static=True)`"
        )
    low, high = owner.bounds.get(name, (1e-300, np.inf))
    if not is_traced(value) and not np.all((low <= (v := np.asarray(value))) & (v <= high)):
        limits = f"from {low} to {high}" if name in owner.bounds else "positive"
        raise ValueError(f"the kernel's {name} must be {limits}, not {value}")


def is_within_bounds(kernel: Kernel) -> Array:
    each = [
        (own.value >= own.bounds[0]) & (own.value <= own.bounds[1]) for own in parameters(kernel)
    ]
    return jnp.all(jnp.hstack([jnp.ravel(own) for own in each]))
