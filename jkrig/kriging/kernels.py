"""This module defines the built-in kernels, which have one length for each input."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging import profiles
from jkrig.kriging.kernel_algebra import Covariance, Kernel, Offset, held_in, hyperparameters
from jkrig.numerics.types import Floats


class Gaussian(Kernel):
    """exp(−r²/2), where r is the distance in units of `lengths`. For very smooth responses.

    Args:
        lengths: As in `Kernel`.
        inputs: As in `Kernel`.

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
        inputs: As in `Kernel`.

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
        inputs: As in `Kernel`.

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
        inputs: As in `Kernel`.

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
        inputs: As in `Kernel`.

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
        inputs: As in `Kernel`.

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
        inputs: As in `Kernel`.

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


class RationalQuadratic(Kernel):
    """(1 + r² / (2 shape))^−shape: a mixture of Gaussians, for responses with many scales.

    Args:
        lengths: As in `Kernel`.
        shape: The greater it is, the more alike are those scales.
        inputs: As in `Kernel`.

    Example:
        >>> round(float(jkrig.kernels.RationalQuadratic(1.0, shape=1.0)(0.0, 1.0)), 4)
        0.6667

    Source:
        Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", Section 4.2.
    """

    shape: Floats | float = 1.0

    def correlation(self, offset: Offset) -> Array:
        return profiles.rational(jnp.sum(offset**2), self.shape)


class Periodic(Kernel):
    """exp(−½ Σ (period sin(π Δ / period) / (π lengths))²), which near zero is `Gaussian(lengths)`.

    Args:
        lengths: As in `Kernel`. scikit-learn's `length_scale` is 2π lengths / period.
        period: In the inputs' units; one for each, or one for all to start from.
        inputs: As in `Kernel`.

    Example:
        >>> round(float(jkrig.kernels.Periodic(0.3, period=1.7)(0.0, 3.4)), 4)
        1.0

    Source:
        MacKay (1998), "Introduction to Gaussian Processes".
    """

    period: Floats | float = 1.0
    _by_column: ClassVar = "lengths", "period"

    def correlation(self, offset: Offset) -> Array:
        radius = self.period / (np.pi * self.lengths)
        return profiles.gaussian(jnp.sum((radius * jnp.sin(offset / radius)) ** 2))


class Linear(Covariance):
    """Σ a b / lengths²: a plane through the origin. `1 + Linear()` has an intercept too.

    Args:
        lengths: As in `Kernel`. Over such a length the plane rises by about one deviation.
        inputs: As in `Kernel`.

    Example:
        >>> float(jkrig.kernels.Linear(2.0)(3.0, 4.0))
        3.0

    Source:
        Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", Section 4.2.2.
    """

    lengths: Floats | float = 1.0  # type: ignore[assignment]

    def covariance(self, a: Array, b: Array) -> Array:
        return jnp.sum(a * b / self.lengths**2)


def is_built_in(kernel: Kernel) -> bool:
    """Tell whether the kernel's function is jkrig's. A user's class may inherit or replace it."""
    kind = type(kernel)
    function = kind.covariance if issubclass(kind, Covariance) else kind.correlation
    owner = function.__qualname__.partition(".")[0]
    return function.__module__.startswith("jkrig.") and owner not in ("Kernel", "Covariance")


def is_general(kernel: Kernel) -> bool:
    """Tell whether a model keeps the kernel in the inputs' units.

    Any other kernel is a correlation of all inputs, whose `lengths` a model standardises.
    """
    holds = not is_built_in(kernel) and any(map(held_in, hyperparameters(kernel).values()))
    return holds or kernel.inputs is not None or isinstance(kernel, Covariance | Periodic)


BY_NAME: dict[str, type[Kernel]] = {
    "gaussian": Gaussian,
    "matern32": Matern32,
    "matern52": Matern52,
    "power_exponential": PowerExponential,
    "rational_quadratic": RationalQuadratic,
    "blend": Blend,
    "learned_metric": LearnedMetric,
    "additive": Additive,
}
