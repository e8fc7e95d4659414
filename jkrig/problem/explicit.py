"""Explicit functions of the design alone, such as a cost, which need no simulator."""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.common.names import unknown
from jkrig.numerics.precision import with_float64
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import sobol
from jkrig.sampling.statistics import typical_spread

# The step of finite differences, as a share of each range
_STEP = 1e-6


class ExplicitFunction:
    """A user's function of the design, differentiated by JAX, or by differences if it cannot be."""

    def __init__(self, function: Callable[[dict], float | Array], space: InputSpace) -> None:
        self.function, self.space = function, space
        try:
            probe = function(space.named(space.centre))
        except KeyError as error:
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
        """The value and the gradient by JAX, if it can trace the function."""
        compiled = jax.jit(jax.value_and_grad(self.traced))
        try:
            compiled(self.space.centre)
        except Exception:  # NumPy, `math` and branching code each raise an error of their own.
            return None
        return compiled

    @cached_property
    def spread(self) -> float:
        """Over the design space."""
        units = sobol(32, len(self.space.design), np.random.default_rng(0))
        return typical_spread(np.array([self(x) for x in self.space.from_unit(units)]))

    def __getstate__(self) -> dict[str, object]:
        return {"function": self.function, "space": self.space}

    def traced(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(self.function(dict(zip(self.space.design, x, strict=True))), float)

    def __call__(self, x: np.ndarray) -> float:
        return float(self.function(self.space.named(x)))

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self.compiled:
            value, gradient = self.compiled(x)
            if np.isfinite(gradient := np.asarray(gradient)).all():
                return float(value), gradient
        lower, upper = self.space.lower, self.space.upper
        steps = np.diag(_STEP * (upper - lower))
        above = np.minimum(x + steps, upper)
        below = np.maximum(x - steps, lower)
        rises = [self(a) - self(b) for a, b in zip(above, below, strict=True)]
        return self(x), rises / np.diag(above - below)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "<lambda>")
        return f"{'f' if name == '<lambda>' else name}(x)"
