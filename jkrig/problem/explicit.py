"""An explicit function, such as a cost, depends on the design alone and needs no simulator."""

from collections.abc import Callable
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.common.entries import grouped
from jkrig.common.names import unknown
from jkrig.numerics.precision import ROUNDING, with_float64
from jkrig.problem.axes import values_by_name
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import sobol
from jkrig.sampling.statistics import typical_spread

# These are the least and the greatest step of finite differences, as shares of each range.
_STEP, _LONGEST_STEP = 1e-6, 1e-2


class ExplicitFunction:
    """This wraps a user's function of the design. JAX differentiates it, or else differences do.

    It is called at allowed designs only, since it may look their values up. Between those it is
    linear on simplices, which takes one call for each ordered variable and one more.
    """

    def __init__(self, function: Callable[[dict], float | Array], space: InputSpace) -> None:
        self.function, self.space = function, space
        try:
            probe = function(space.named(space.centre))
        except KeyError as error:
            if error.args[0] in values_by_name(space.design, space.axes, space.centre).values():
                raise ValueError(f"{self} has no entry for {error}") from None
            raise ValueError(
                f"{self} is a known function of the design (wrap one of the responses in "
                f"jkrig.Expected), but reads an {unknown('name', error.args[0], space.design)}"
            ) from None
        if np.asarray(probe).dtype == bool:
            raise ValueError(
                f"{self} gives a truth value, which has no slope; for a <= b, return a - b"
            )
        if np.ndim(probe) or probe is None or np.asarray(probe).dtype.kind not in "fiu":
            raise ValueError(f"{self} must return one number, not {probe!r}")

    @cached_property
    @with_float64
    def compiled(self) -> Callable | None:
        """Give the compiled value and gradient, or None if JAX cannot trace the function."""
        compiled = jax.jit(jax.value_and_grad(partial(self.traced, held=self.space.centre)))
        try:
            compiled(self.space.centre)
        except Exception:  # NumPy, `math` and branching code each raise an error of their own.
            return None
        return compiled

    @cached_property
    def spread(self) -> float:
        """Give the function's typical spread over the design space."""
        shares = sobol(32, len(self.space.design), np.random.default_rng(0))
        units = self.space.lattice.scattered(shares)
        return typical_spread(np.array([self(x) for x in self.space.from_unit(units)]))

    def __getstate__(self) -> dict[str, object]:
        return {"function": self.function, "space": self.space}

    def traced(self, x: jax.Array, held: np.ndarray) -> jax.Array:
        """Trace the function in the continuous variables, with the discrete ones as in `held`."""
        space = self.space
        free = {name: x[i] for i, name in enumerate(space.design) if i not in space.lattice.steps}
        return jnp.asarray(self.function(space.named(held) | grouped(free)), float)

    def _at(self, x: np.ndarray) -> float:
        return float(self.function(self.space.named(x)))

    def _simplex(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the allowed designs around `x`, and their weights for interpolation.

        Each design is a step up from the last in one variable.
        """
        lattice, first, rises = self.space.lattice, np.array(x), []
        for place, axis in lattice.steps.items():
            if not lattice.labelled[place]:
                below = np.minimum(np.floor(rank := axis.rank(x[place])), axis.count - 2)
                first[place] = axis.at(below)
                rises.append((float(rank - below), place, axis.at(below + 1)))
        corners, rises = np.tile(first, (len(rises) + 1, 1)), sorted(rises, reverse=True)
        for row, (_, place, above) in enumerate(rises, start=1):
            corners[row:, place] = above
        return corners, -np.diff([1.0, *(share for share, *_ in rises), 0.0])

    def __call__(self, x: np.ndarray) -> float:
        if not self.space.lattice.steps or np.array_equal(x, self.space.lattice.nearest(x)):
            return self._at(x)
        pairs = zip(*self._simplex(x), strict=True)
        return float(sum(weight * self._at(corner) for corner, weight in pairs if weight))

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.space.lattice.steps and self.compiled:
            value, gradient = self.compiled(x)
            if np.isfinite(gradient := np.asarray(gradient)).all():
                return float(value), gradient
        corners, weights = self._simplex(x)
        values, gradient = np.array(list(map(self._at, corners))), np.zeros(len(x))
        for step, rise in zip(np.diff(corners, axis=0), np.diff(values), strict=True):
            gradient[step > 0] = rise / step.max()
        for corner, weight in zip(corners[weights > 0], weights[weights > 0], strict=True):
            gradient += weight * self._differences(corner)
        return float(weights[weights > 0] @ values[weights > 0]), gradient

    def _differences(self, x: np.ndarray) -> np.ndarray:
        """Give the gradient in the continuous variables, by finite differences."""
        lattice, slopes = self.space.lattice, np.zeros(len(x))
        # Rounding grows with the offset of a variable or of the function, and the step must too.
        offsets = np.maximum(np.abs(x) / lattice.stretch(x), abs(self._at(x)) / self.spread)
        shares = np.clip(np.sqrt(ROUNDING * offsets), _STEP, _LONGEST_STEP)
        steps = np.diag(shares * lattice.stretch(x))
        for place in np.flatnonzero(~lattice.discrete):
            above = np.minimum(x + steps[place], lattice.upper)
            below = np.maximum(x - steps[place], lattice.lower)
            slopes[place] = (self._at(above) - self._at(below)) / (above - below)[place]
        return slopes

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "<lambda>")
        return f"{'f' if name == '<lambda>' else name}(x)"
