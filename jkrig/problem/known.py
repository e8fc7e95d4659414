"""Known functions of the design alone, such as a cost."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jkrig.kriging.precision import with_float64
from jkrig.problem.names import unknown
from jkrig.problem.problem import Problem


class Known:
    """A user's function of the design, differentiated by JAX, or by differences if it cannot be."""

    def __init__(self, function: Callable[[dict[str, Any]], Any], problem: Problem) -> None:
        self.function, self.problem = function, problem
        try:
            probe = function(problem._named(problem._centre))
        except KeyError as error:
            raise ValueError(
                f"{self} is a known function of the design (wrap one of the responses in "
                f"jkrig.Expected), but reads an {unknown('name', error.args[0], problem.design)}"
            ) from None
        if np.asarray(probe).dtype == bool:
            raise ValueError(
                f"{self} gives a truth value, which has no slope; for a <= b, return a - b"
            )
        if np.ndim(probe) or probe is None or np.asarray(probe).dtype.kind not in "fiu":
            raise ValueError(f"{self} must return one number, not {probe!r}")

    @cached_property
    @with_float64
    def _compiled(self) -> Any:
        compiled = jax.jit(jax.value_and_grad(self.traced))
        try:
            compiled(self.problem._centre)
        except Exception:  # NumPy, `math` and branching code each raise an error of their own.
            return None
        return compiled

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "problem": self.problem}

    def traced(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(self.function(dict(zip(self.problem.design, x, strict=True))), float)

    def __call__(self, x: np.ndarray) -> float:
        return float(self.function(self.problem._named(x)))

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._compiled:
            value, gradient = self._compiled(x)
            if np.isfinite(gradient := np.asarray(gradient)).all():
                return float(value), gradient
        lower, upper = self.problem._lower, self.problem._upper
        steps = np.diag(1e-6 * (upper - lower))
        above = np.minimum(x + steps, upper)
        below = np.maximum(x - steps, lower)
        rises = [self(a) - self(b) for a, b in zip(above, below, strict=True)]
        return self(x), rises / np.diag(above - below)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "<lambda>")
        return f"{'f' if name == '<lambda>' else name}(x)"
