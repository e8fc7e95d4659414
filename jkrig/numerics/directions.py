"""This module proposes descent steps, by an approximate Hessian if there is one, else by L-BFGS."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve
from jaxtyping import PyTree

if TYPE_CHECKING:
    import optax

LONGEST_STEP = 2.0  # This is in ln(length). Beyond it the likelihood is far from quadratic.
_NEWTON_MEMORY = 5  # The curvature changes along the way, so old steps would mislead.
_WRONG = 3.0  # The last step may rescale the whole curvature by up to this factor.
_LBFGS_MEMORY = 20  # This is about as many pairs as a kernel has length scales.
# L-BFGS gains little per step long before it converges, where a Newton step would still predict
# much. So its recent gains are multiplied by this to estimate the remaining decrease.
_SLOW_GAINS = 10.0


class Derivatives(NamedTuple):
    gradient: Array
    curvature: Array | None  # It is a positive definite approximation of the Hessian.


class Step(NamedTuple):
    move: Array
    slope: Array  # This is the objective's change along the move, to first order.
    length: Array  # It is measured in the curvature's norm, and is zero without a curvature.
    promise: Array  # This estimates how much further the objective can decrease.

    def scaled(self, factor: Array) -> "Step":
        return Step(*(factor * part for part in self))


class Directions(Protocol):
    def first(self, point: Array) -> PyTree:
        """Make the empty memory."""

    def next(
        self, memory: PyTree, point: Array, move: Array, gain: Array, derivatives: Derivatives
    ) -> tuple[Step, PyTree]:
        """Propose a step from `point`, which the last `move` has reached with this `gain`."""


def _bounded(move: Array) -> Array:
    return move * (LONGEST_STEP / jnp.maximum(LONGEST_STEP, jnp.abs(move).max()))


class Newton:
    """`Newton` takes Newton steps, with BFGS corrections from the last changes of the gradient."""

    def first(self, point: Array) -> PyTree:
        return jnp.zeros_like(point), jnp.zeros((_NEWTON_MEMORY, 2, len(point)))

    def next(
        self, memory: PyTree, point: Array, move: Array, gain: Array, derivatives: Derivatives
    ) -> tuple[Step, PyTree]:
        (before, pairs), (gradient, curvature) = memory, derivatives
        assert curvature is not None
        pair = jnp.stack([move, gradient - before])
        pairs = jnp.where(pair[0] @ pair[1] > 0, jnp.concatenate([pairs[1:], pair[None]]), pairs)
        corrected = _corrected(curvature, pairs)
        # Damping each component by its own slope keeps a flat one from shortening the others.
        damping = jnp.abs(gradient) / LONGEST_STEP + 1e-9
        damped = corrected + jnp.eye(len(point)) * (damping + 1e-12 * corrected)
        root = jax.lax.linalg.cholesky(damped, symmetrize_input=False)
        move = _bounded(-cho_solve((root, True), gradient))
        slope, length = move @ gradient, jnp.sqrt(jnp.abs(move @ curvature @ move))
        return Step(move, slope, length, -slope / 2), (gradient, pairs)


def _corrected(curvature: Array, pairs: Array) -> Array:
    """Apply a BFGS update for each pair of a move and the gradient's change along it.

    A pair of zeros changes nothing.
    """

    def outer(vector: Array, move: Array) -> Array:
        return vector[:, None] * (vector / (move @ vector + 1e-300))

    def update(curvature: Array, pair: Array) -> tuple[Array, None]:
        move, change = pair
        return curvature - outer(curvature @ move, move) + outer(change, move), None

    move, change = pairs[-1]
    ratio = (move @ change + 1e-300) / (move @ curvature @ move + 1e-300)
    return jax.lax.scan(update, curvature * ratio.clip(1 / _WRONG, _WRONG), pairs)[0]


class Lbfgs:
    """`Lbfgs` is Optax's limited-memory BFGS. It needs about five times the steps of `Newton`."""

    @property
    def _optimiser(self) -> "optax.GradientTransformation":
        import optax  # Optax is slow to import, so it waits until it is used.

        return optax.scale_by_lbfgs(memory_size=_LBFGS_MEMORY)

    def first(self, point: Array) -> PyTree:
        return self._optimiser.init(point), jnp.full((), jnp.inf)

    def next(
        self, memory: PyTree, point: Array, move: Array, gain: Array, derivatives: Derivatives
    ) -> tuple[Step, PyTree]:
        (state, last_gain), gradient = memory, derivatives.gradient
        update, state = self._optimiser.update(gradient, state, point)
        # Where negative curvature has spoilt the memory, the search restarts by steepest descent.
        anew = gradient / jnp.maximum(1.0, jnp.linalg.norm(gradient)), self._optimiser.init(point)
        is_downhill = update @ gradient > 0
        update, state = jax.tree.map(
            lambda own, other: jnp.where(is_downhill, own, other), (update, state), anew
        )
        move, promise = _bounded(-update), _SLOW_GAINS * jnp.maximum(gain, last_gain)
        return Step(move, move @ gradient, jnp.zeros(()), promise), (state, gain)
