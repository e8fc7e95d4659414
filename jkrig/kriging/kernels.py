"""This module defines stationary correlation functions, with one length for each input."""

from dataclasses import fields
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jkrig.kriging import profiles
from jkrig.numerics.frozen import Frozen
from jkrig.numerics.precision import as_array
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

Offset = Float[Array, " inputs"]


class Kernel(Pytree):
    """A stationary correlation function. Subclass it and write `correlation`.

    Further annotated fields are hyperparameters too, and `fit` searches them all. Each is positive
    unless the class gives its range, as in `bounds = {"weight": (0.0, 1.0)}`.

    Args:
        lengths: One for each input, in that input's units, or one row of them for each output.

    Example:
        >>> class RationalQuadratic(jkrig.kernels.Kernel):
        ...     shape: float = 1.0
        ...     def correlation(self, offset):
        ...         return (1 + offset @ offset / (2 * self.shape)) ** -self.shape
        >>> float(RationalQuadratic([2.0]).correlation(np.array([1.0]))) == 2 / 3
        True

    Source:
        Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", Chapter 4.
    """

    lengths: Floats
    bounds: ClassVar[dict[str, tuple[float, float]]] = {}
    # This keeps a user's `correlation` as it computed when a model was made with the kernel.
    _frozen: Frozen | None = eqx.field(static=True, default=None, init=False)

    def __check_init__(self) -> None:
        # A default stays on the class, and equinox would count the field as missing.
        vars(self).setdefault("_frozen", None)

    def __post_init__(self) -> None:
        for name, value in hyperparameters(self).items():
            object.__setattr__(self, name, as_array(value))

    def correlation(self, offset: Offset) -> Array:
        """The correlation of two points a and b.

        Args:
            offset: (a − b) / lengths.

        Returns:
            One number, which is 1 at a zero offset.
        """
        raise NotImplementedError(f"{type(self).__name__} must define correlation(self, offset)")


def hyperparameters(kernel: Kernel) -> dict[str, Floats]:
    names = (field.name for field in fields(kernel) if not field.metadata.get("static"))
    return {name: getattr(kernel, name) for name in names}


class Gaussian(Kernel):
    """exp(−r²/2), where r is the distance in units of `lengths`. For very smooth responses.

    Args:
        lengths: As in `Kernel`.

    Example:
        >>> round(float(jkrig.kernels.Gaussian([1.0]).correlation(np.ones(1))), 4)
        0.6065

    Source:
        Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", Section 4.2.
    """

    def correlation(self, offset: Offset) -> Array:
        return profiles.gaussian(jnp.sum(offset**2))


class Matern32(Kernel):
    """(1 + h) exp(−h) with h = √3 r. For responses with one derivative.

    Args:
        lengths: As in `Kernel`.
        product: Multiply one such term for each input.

    Example:
        >>> round(float(jkrig.kernels.Matern32([1.0]).correlation(np.ones(1))), 4)
        0.4834

    Source:
        Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", Section 4.2.
    """

    product: bool = eqx.field(static=True, default=False)

    def correlation(self, offset: Offset) -> Array:
        return jnp.prod(profiles.matern32(offset**2 if self.product else jnp.sum(offset**2)))


class Matern52(Kernel):
    """(1 + h + h²/3) exp(−h) with h = √5 r. For responses with two derivatives.

    Args:
        lengths: As in `Kernel`.
        product: Multiply one such term for each input.

    Example:
        >>> round(float(jkrig.kernels.Matern52([1.0]).correlation(np.ones(1))), 4)
        0.524

    Source:
        Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", Section 4.2.
    """

    product: bool = eqx.field(static=True, default=False)

    def correlation(self, offset: Offset) -> Array:
        return jnp.prod(profiles.matern52(offset**2 if self.product else jnp.sum(offset**2)))


class Blend(Kernel):
    """`roughness` × Matérn 5/2 + (1 − `roughness`) × Gaussian: the data choose the smoothness.

    Args:
        lengths: As in `Kernel`.
        roughness: From 0 to 1.

    Example:
        >>> round(float(jkrig.kernels.Blend([1.0], 0.5).correlation(np.ones(1))), 4)
        0.5653

    Source:
        Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", Section 4.2.
    """

    roughness: Floats | float = 0.5
    bounds: ClassVar = {"roughness": (0.0, 1.0)}

    def correlation(self, offset: Offset) -> Array:
        return profiles.blend(jnp.sum(offset**2), self.roughness)


class LearnedMetric(Blend):
    """`Blend` with r² = |Δ / lengths|² + |directions Δ|², for ridges oblique to the axes.

    Args:
        lengths: As in `Kernel`.
        roughness: As in `Blend`.
        directions: (k, inputs), in inverse input units; by default up to three rows of zeros.

    Example:
        >>> ridge = jkrig.kernels.LearnedMetric([9.0, 9.0], directions=[[1.0, 1.0]])
        >>> along, across = np.array([[0.1, -0.1], [0.1, 0.1]])
        >>> bool(ridge.correlation(along) > 0.9 > ridge.correlation(across))
        True

    Source:
        Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", Section 5.1.
    """

    directions: Floats = None  # type: ignore[assignment]
    bounds: ClassVar = {"roughness": (0.0, 1.0), "directions": (-np.inf, np.inf)}

    def __post_init__(self) -> None:
        if self.directions is None:
            *outputs, inputs = np.shape(self.lengths) or (1,)
            object.__setattr__(self, "directions", np.zeros((*outputs, min(3, inputs), inputs)))
        super().__post_init__()

    def correlation(self, offset: Offset) -> Array:
        oblique = self.directions @ (offset * self.lengths)
        return profiles.blend(jnp.sum(offset**2) + jnp.sum(oblique**2), self.roughness)


class Additive(Blend):
    """`Blend`, plus a Gaussian correlation in each input alone: for effects that mostly add up.

    Args:
        lengths: As in `Kernel`, for the joint part.
        roughness: As in `Blend`.
        ratios: For each input, the length of its own part over that in `lengths`.
        weights: For each input, the variance of its own part over that of the joint one.

    Example:
        >>> kernel = jkrig.kernels.Additive([1.0, 1.0], weights=[1.0, 1.0])
        >>> round(float(kernel.correlation(np.array([0.0, 99.0]))), 4)
        0.3333

    Source:
        Duvenaud, Nickisch and Rasmussen (2011), "Additive Gaussian Processes".
    """

    ratios: Floats = None  # type: ignore[assignment]
    weights: Floats = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for name, usual in (("ratios", 0.5), ("weights", 1.0)):
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(np.shape(self.lengths), usual))
        super().__post_init__()

    def correlation(self, offset: Offset) -> Array:
        alone = jnp.sum(self.weights * profiles.gaussian((offset / self.ratios) ** 2))
        return (super().correlation(offset) + alone) / (1 + jnp.sum(self.weights))


class PowerExponential(Kernel):
    """exp(−Σ |Δ / lengths|^exponent).

    Args:
        lengths: As in `Kernel`.
        exponent: Above 0, and at most 2.

    Example:
        >>> round(float(jkrig.kernels.PowerExponential([1.0], 1.0).correlation(np.ones(1))), 4)
        0.3679

    Source:
        Sacks, Welch, Mitchell and Wynn (1989), "Design and Analysis of Computer Experiments".
    """

    exponent: Floats | float = 1.9
    bounds: ClassVar = {"exponent": (0.0, 2.0)}

    def correlation(self, offset: Offset) -> Array:
        return jnp.exp(-jnp.sum(profiles.power(offset, self.exponent)))


BY_NAME: dict[str, type[Kernel]] = {
    "gaussian": Gaussian,
    "matern32": Matern32,
    "matern52": Matern52,
    "power_exponential": PowerExponential,
    "blend": Blend,
    "learned_metric": LearnedMetric,
    "additive": Additive,
}
