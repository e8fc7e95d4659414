"""A `Given` and a `Field` are uncertain inputs that are built of distributions."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jkrig.common.facade import Facade
from jkrig.kriging.columns import numeric
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.reading import require_finite
from jkrig.numerics.precision import on_host
from jkrig.sampling.joint.karhunen_loeve import MOST, ROUGH, leading_modes
from jkrig.sampling.marginals.reading import Distribution, is_distribution


@dataclass(frozen=True)
class Given:
    """An uncertain input whose law depends on other uncertain inputs.

    Args:
        function: A JAX function that takes the other inputs and the design by name, and returns a
            distribution. The inputs may be stated in any order, but not depend on each other in a
            circle.

    Example:
        >>> period = jkrig.Given(lambda u: dist.Normal(3 * jnp.sqrt(u["height"]), 0.1))
        >>> sea = jkrig.Problem(None, uncertain={"height": dist.LogNormal(), "period": period})
        >>> drawn = sea.sample(1000)
        >>> round(float(np.std(drawn["period"] - 3 * np.sqrt(drawn["height"]))), 1)
        0.1

    Source:
        Rosenblatt (1952), "Remarks on a Multivariate Transformation".
    """

    function: Callable[[dict], Distribution]

    def __post_init__(self) -> None:
        if not callable(self.function) or is_distribution(self.function):
            raise TypeError(
                "Given takes a function that returns a distribution, such as "
                f"lambda u: dist.Normal(u['height'], 0.2); not {type(self.function).__name__}"
            )


class Field(Facade[np.ndarray]):
    """A random field or process. The simulator gets an array, with an entry for each point.

    Its normal scores are a sum of their leading modes, and the surrogate's inputs are those modes'
    coefficients.

    Args:
        marginal: The distribution at each point. It may be a batch with one for each, a function
            of the design, or a `Given`.
        points: Positions or times, with the coordinates along the last axis; or a list of numbers.
        kernel: The correlation of the normal scores, with its lengths in the points' units.
        modes: How many to keep. By default they leave out 0.01 % of the variance, or up to 1 %
            where that would take more than 32. They are at most 256.

    Attributes:
        modes: How many are kept.
        left_out: The share of the scores' variance that they miss, on average over the points.
        basis: (points, modes). Its product with the coefficients gives the scores.

    Example:
        >>> soil = jkrig.distribution("lognormal", mean=30, cov=0.3)
        >>> field = jkrig.Field(soil, np.linspace(0, 10, 200), jkrig.kernels.Matern52(2.0))
        >>> field.modes, field.left_out < 1e-4
        (20, True)

    Source:
        Ghanem and Spanos (1991), "Stochastic Finite Elements: A Spectral Approach". Williams and
        Seeger (2001), "Using the Nyström Method to Speed Up Kernel Machines".
    """

    def __init__(
        self, marginal: PyTree, points: ArrayLike, kernel: Kernel, *, modes: int | None = None
    ) -> None:
        if not (is_distribution(marginal) or callable(marginal) or isinstance(marginal, Given)):
            raise TypeError(f"a Field's marginal must be a distribution, not {marginal!r:.80}")
        if not isinstance(kernel, Kernel):
            raise TypeError(f"a Field needs a kernel, as kernels.Matern52(2.0); not {kernel!r:.80}")
        if not (modes is None or isinstance(modes, int | np.integer) and modes > 0):
            raise ValueError(f"modes must be a whole number above 0, not {modes!r}")
        own = np.array(numeric("a Field's points", points), float)
        own = own[:, None] if own.ndim == 1 else own
        if own.ndim < 2 or prod(own.shape[:-1]) < 2 or not own.size:
            raise ValueError(
                f"a Field needs two points or more, each in a row; not the shape {np.shape(points)}"
            )
        require_finite("a Field's points", rows := own.reshape(-1, own.shape[-1]))
        if kernel.inputs is None and np.size(kernel.lengths) not in (1, rows.shape[1]):
            raise ValueError(
                f"the kernel has {np.size(kernel.lengths)} lengths, but a point has "
                f"{rows.shape[1]} coordinates"
            )
        if kernel.lengths is not None and not np.all(np.asarray(kernel.lengths) > 0):
            raise ValueError(f"the kernel's lengths must be positive, not {kernel.lengths}")
        self.marginal, self.points, self.kernel = marginal, own, kernel
        self.basis, self._inner = on_host(leading_modes)(kernel, rows, modes)
        self.modes: int = self.basis.shape[1]
        self.left_out = max(1 - float(np.vdot(self.basis, self.basis)) / len(rows), 0.0)
        if modes is None and self.modes == MOST and self.left_out > ROUGH:
            warnings.warn(
                f"the field's {MOST} modes leave out {100 * self.left_out:.2g} % of its variance; "
                "check that the kernel's lengths are in the points' units, or give `modes`",
                stacklevel=2,
            )

    def __repr__(self) -> str:
        kernel, modes = (
            str(self.kernel).replace(", product=False", ""),
            "mode" + "s" * (self.modes > 1),
        )
        return (
            f"Field of {len(self.basis)} points with {kernel}: {self.modes} {modes}, leaving out "
            f"{100 * self.left_out:.2g} % of the variance"
        )
