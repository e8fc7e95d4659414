"""A `Path` is the draw of a posterior that users hold."""

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from jkrig.kriging.posterior import Posterior
from jkrig.kriging.queries import answers_at
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.sealed import Sealed
from jkrig.numerics.types import Tabular


class Path(Pytree):
    """One draw of a model's posterior, made by `path`: a pytree that is called with queries.

    Example:
        >>> X = np.linspace(0, 3, 12)
        >>> f = jkrig.fit(X, np.sin(X)).path(jax.random.key(0))
        >>> round(float(jax.grad(f)(1.0)), 2)
        0.54

    Source:
        Wilson, Borovitskiy, Terenin, Mostowsky and Deisenroth (2020), "Efficiently Sampling
        Functions from Gaussian Process Posteriors".
    """

    _sealed: Sealed[tuple[Posterior, PyTree]]
    _waves: int = eqx.field(static=True)

    def __call__(self, X: Tabular) -> Array:
        """Evaluate the path.

        Args:
            X: As in `Model.predict`.

        Returns:
            An array shaped as `Model.mean`.
        """
        if self._sealed.is_stacked:
            raise TypeError("these are several paths, stacked by vmap; call them inside jax.vmap")
        model, drawn = self._sealed.contents
        return answers_at(model, X, "path", drawn, self._waves)[0]
