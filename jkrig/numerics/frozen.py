"""This module takes a snapshot of a user's JAX function, as it computes now.

JAX keys compiled code on a function's identity. Were a constant that the function reads to change,
as in a notebook, a new problem would get the old code, and an old result might get new code.
"""

import gc
import hashlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jkrig.numerics.primitive import float64_scope


def _traced(function: Callable[..., PyTree], example: PyTree) -> tuple[jax.stages.Traced, str]:
    """Trace the function in float64, and give its program's text too."""

    def attempt() -> tuple[jax.stages.Traced, str]:
        # The lambda is a new function, so JAX cannot reuse an earlier trace.
        traced = jax.jit(lambda *arguments: function(*arguments)).trace(*example)
        return traced, traced.lower().as_text()

    with float64_scope():
        try:
            return attempt()
        except ValueError as error:
            if "verifier errors" not in str(error):
                raise
        # JAX keeps a NumPy array as float32 for as long as a float32 program that has read it
        # lives, such as a simulator's, and then mixes that into this program.
        jax.clear_caches()
        gc.collect()
        return attempt()


class Frozen:
    """A `Frozen` is a snapshot of a function, for float64 arguments shaped like `example`.

    Two snapshots are equal if they are of one function, and it computed the same when each was
    made.
    """

    def __init__(self, function: Callable[..., PyTree], *example: PyTree) -> None:
        self.function = function
        self.example = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), example)
        traced, text = _traced(function, self.example)
        digest = hashlib.sha256(text.encode())
        self._program, self._results = traced.jaxpr.jaxpr, traced.out_tree
        self.shapes = [own.shape for own in traced.jaxpr.out_avals]  # These are the results'.
        # The constants are copied, since the user may go on to change an array in place.
        self._constants = [
            np.array(own, variable.aval.dtype)
            for own, variable in zip(traced.jaxpr.consts, self._program.constvars, strict=True)
        ]
        for constant in self._constants:
            digest.update(constant.tobytes())
        digest.update(repr(self._results).encode())
        self.digest = digest.hexdigest()

    def __call__(self, *arguments: PyTree) -> PyTree:
        with jax.enable_x64(True):
            leaves = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(arguments)]
            results = jax.core.eval_jaxpr(self._program, self._constants, *leaves)
        return self._results.unflatten(results)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Frozen) and self.digest == other.digest
        return same and self.function == vars(other)["function"]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple:
        return Frozen, (self.function, *self.example)
