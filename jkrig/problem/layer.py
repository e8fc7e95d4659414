"""A study's measures as pure functions, for use inside other JAX programs."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.precision import as_array, call_wide, hand_back
from jkrig.kriging.pytree import Pytree, static
from jkrig.kriging.tiles import tile_size, tiled
from jkrig.problem.measures import Measure
from jkrig.problem.names import unknown
from jkrig.problem.problem import require_names
from jkrig.problem.surrogate import Integrand


class DesignFunction(Pytree):
    """H(x) on the surrogate with fixed samples: a pytree that every JAX transformation accepts."""

    _integrand: Integrand
    _u: Any
    _weights: Any
    _design: tuple[str, ...] = static()
    _uncertain: tuple[str, ...] = static()
    _channels: tuple = static()

    def __call__(
        self,
        x: Mapping[str, Any] | Any = (),
        *,
        measure: Measure | None = None,
        uncertain: Mapping[str, Any] | None = None,
    ) -> Array:
        """The value at `x`, a dict or a vector.

        `measure` swaps in one with other thresholds, and `uncertain` other distributions by name.
        Derivatives reach their parameters too. Stay near the study's own, where the surrogate
        was trained.
        """
        if isinstance(x, Mapping):
            require_names(x, self._design, "x")
            x = [as_array(x[name]) for name in self._design]
            if any(map(np.ndim, x)):
                raise ValueError("x must hold one number for each name; for many, use jax.vmap")
        elif np.shape(x := as_array(x)) != (len(self._design),):
            raise ValueError(f"x has shape {np.shape(x)}, but the design is {list(self._design)}")
        changed = self._changed(measure, uncertain)
        return hand_back(call_wide(evaluate, self, x, *changed), x, changed)

    def _changed(self, measure: Measure | None, uncertain: Mapping[str, Any] | None) -> tuple:
        if not isinstance(measure, Measure | None):
            raise TypeError(f"measure must be one such as jkrig.Probability(...), not {measure!r}")
        if measure is not None and measure._channels() != self._channels:
            raise ValueError(f"{measure} must use the same responses as the study's own measure")
        for name in set(uncertain or ()) - set(self._uncertain):
            raise ValueError(unknown("uncertain input", name, self._uncertain))
        return measure, jax.tree.map(lambda leaf: as_array(leaf) * 1.0, dict(uncertain or {}))

    def __repr__(self) -> str:
        return f"DesignFunction({', '.join(self._design)}; {len(self._u)} samples)"


def evaluate(function: DesignFunction, x: Any, measure: Measure | None, uncertain: dict) -> Array:
    integrand = function._integrand
    swapped = [uncertain.get(name) for name in function._uncertain]
    surrogate = integrand.surrogate._replace(random=integrand.surrogate.random.swapped(swapped))
    measure = integrand.measure if measure is None else surrogate.suited(measure)
    integrand = integrand._replace(surrogate=surrogate, measure=measure)
    x = jnp.asarray(x, dtype=float)
    tile = tile_size(integrand.surrogate.model._shape[0])
    terms = tiled(lambda u: integrand.at(x, u)[0], function._u, tile)
    return integrand.measure._value(function._weights @ terms, jnp)
