"""A JAX simulator of one point is compiled for blocks of points, and differentiated if need be."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jkrig.numerics.tiles import in_chunks
from jkrig.running.calling import Malformed

# Every block has this many points, so that one program serves all batches. A CPU pays for the
# padding, while a GPU has idle cores for it.
_ON_CPU, _ON_GPU = 8, 256


@dataclass(frozen=True)
class Batched:
    """A `Batched` is a vectorised simulator. Each study's own sees today's constants."""

    simulator: Callable
    # These are the inputs to differentiate in. They are none if gradients are not wanted.
    by: tuple[str, ...]
    needed: tuple[str, ...]  # So are these responses differentiated, or else all that are numbers.

    def __getstate__(self) -> dict[str, object]:
        return {name: own for name, own in vars(self).items() if name != "_compiled"}

    def __call__(self, inputs: dict[str, np.ndarray]) -> PyTree:
        # JAX cannot trace a label, so each combination of labels has a program of its own.
        labelled = [name for name, own in inputs.items() if own.dtype == object]
        count = len(next(iter(inputs.values())))
        cases = [tuple((name, inputs[name][row]) for name in labelled) for row in range(count)]
        groups = [np.flatnonzero([own == case for own in cases]) for case in dict.fromkeys(cases)]
        parts = [self._of_case(inputs, rows, cases[rows[0]]) for rows in groups]
        order = np.argsort(np.concatenate(groups))
        return jax.tree.map(lambda *own: np.concatenate(own)[order], *parts)

    def _of_case(self, inputs: dict[str, np.ndarray], rows: np.ndarray, labels: tuple) -> PyTree:
        numbers = {name: own for name, own in inputs.items() if own.dtype != object}

        def block(places: np.ndarray) -> PyTree:
            own = {name: column[places] for name, column in numbers.items()}
            return self._compiled(own, places, labels, tuple(inputs))

        try:
            size = _ON_CPU if jax.default_backend() == "cpu" else _ON_GPU
            return in_chunks(block, rows, size=size)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            cause = str(error).partition("\n")[0]
            raise Malformed(f"with jax=True the simulator must be traceable: {cause}") from error

    @cached_property
    def _compiled(self) -> Callable:
        def block(numbers: dict, places: jax.Array, labels: tuple, names: tuple) -> PyTree:
            return jax.vmap(partial(self._one, dict(labels), names), axis_size=len(places))(numbers)

        return jax.jit(block, static_argnums=(2, 3))

    def _one(self, labels: dict, names: tuple[str, ...], numbers: dict) -> PyTree:
        def simulated(moved: dict) -> tuple[dict, PyTree]:
            every = labels | numbers | moved
            returned = self.simulator({name: every[name] for name in names})
            if not isinstance(returned, dict):
                raise Malformed(
                    "with jax=True the simulator must return only a dict of responses, not "
                    f"{type(returned).__name__}; jkrig finds any derivatives"
                )
            own = {n: jnp.asarray(v, float) for n, v in returned.items() if not isinstance(v, str)}
            wanted = [name for name in self.needed or own if name in own and own[name].size == 1]
            return {name: own[name].reshape(()) for name in wanted}, own

        moving = {name: numbers[name] for name in self.by}
        if not moving:
            return simulated({})[1]
        try:
            slopes, responses = jax.jacrev(simulated, has_aux=True)(moving)
        except ValueError:  # A solver's `while_loop` has derivatives only in forward mode.
            slopes, responses = jax.jacfwd(simulated, has_aux=True)(moving)
        return responses, slopes
