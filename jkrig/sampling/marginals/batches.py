"""This module extracts one member of a numpyro batch, such as a component of a mixture."""

import copy
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import PyTree
from numpyro.distributions import Distribution, constraints

from jkrig.numerics.precision import is_traced

# A `Place` is an index into a batch. As in broadcasting, it aligns with the batch's last axes.
Place = tuple[int, ...]


def entry_at(parameter: PyTree, place: Place, event_axes: int = 0) -> PyTree:
    """Give one member's entry of a parameter, whose last `event_axes` are not batch axes."""
    sizes = jnp.shape(parameter)[: jnp.ndim(parameter) - event_axes]
    if not sizes:
        return parameter
    place = ((0,) * len(sizes) + place)[-len(sizes) :]
    index = tuple(own if size > 1 else 0 for own, size in zip(place, sizes, strict=True))
    return (jnp.asarray(parameter) if is_traced(index) else parameter)[index]


def member_at(d: Distribution, place: Place, convert: Callable[[PyTree], PyTree]) -> Distribution:
    """Give the distribution at one index of a batch, with each of its parameters converted.

    numpyro has no indexing, and some of its laws lose a field or fail in `jax.tree.map`.
    """
    member = copy.copy(d)
    fields = vars(member)
    for name in fields.keys() & d.gather_pytree_data_fields():
        if isinstance(fields[name], Distribution):
            fields[name] = member_at(fields[name], place, convert)
            continue
        if place:
            allowed = d.arg_constraints.get(name, constraints.real)
            axes = 0 if constraints.is_dependent(allowed) else allowed.event_dim
            own = partial(entry_at, place=place, event_axes=axes)
            fields[name] = jax.tree.map(own, fields[name])
        fields[name] = jax.tree.map(convert, fields[name])
    if place:
        fields["_batch_shape"] = ()
    return member
