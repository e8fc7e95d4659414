"""Scales turn estimates into scores of order one, which are positive where a constraint breaks."""

from dataclasses import dataclass

import jax
import numpy as np
import scipy.special
from scipy.special import ndtri

from jkrig.estimation.estimate import Estimate, Estimator
from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.types import Floats, Namespace
from jkrig.problem.space import InputSpace


def probit(averages: Floats, xp: Namespace = np) -> Floats:
    """Give Φ⁻¹ of a probability (minus the reliability index) from the averages of h and 1 − h.

    Like ln H it is not flat where H is tiny, nor is it where H nears one.
    """
    inverse = scipy.special.ndtri if xp is np else jax.scipy.special.ndtri
    sign = xp.where(averages[0] <= averages[1], 1.0, -1.0)
    # A traced derivative is squared for Hessians, and must not overflow then.
    least = 1e-300 if xp is np else 1e-100
    return sign * inverse(xp.clip(xp.minimum(averages[0], averages[1]), least, 1 - 1e-9))


@dataclass(frozen=True)
class LinearScale:
    """The score is sign · (value − limit) / unit."""

    sign: int = 1
    limit: float = 0.0
    unit: float = 1.0

    def __call__(self, estimate: Estimate) -> float:
        return self.sign * (estimate.value - self.limit) / self.unit

    def slope(self, estimate: Estimate) -> float:
        """Give the score's derivative in the value."""
        return self.sign / self.unit


@dataclass(frozen=True)
class ProbitScale:
    """The score is sign · (Φ⁻¹(p) − Φ⁻¹(limit)), where the value is offset + span · p."""

    sign: int = 1
    limit: float = 0.5
    offset: float = 0.0
    span: float = 1.0

    def __call__(self, estimate: Estimate) -> float:
        return self.sign * (self._probit(estimate) - ndtri(self.limit))

    def slope(self, estimate: Estimate) -> float:
        return self.sign * np.sqrt(2 * np.pi) * np.exp(self._probit(estimate) ** 2 / 2) / self.span

    def _probit(self, estimate: Estimate) -> float:
        value, averages = (estimate.value - self.offset) / self.span, estimate.averages
        # What is lost in the rounding of a value must not pass for a vanishing probability.
        lost = ROUNDING * (abs(self.offset / self.span) + np.array([0, 1]))
        known = averages if len(averages) else np.maximum([value, 1 - value], lost)
        return float(probit(np.asarray(known)))


Scale = LinearScale | ProbitScale


@dataclass(frozen=True)
class Score:
    """A `Score` is an estimator on a scale, as a function of designs in the unit cube."""

    space: InputSpace
    estimator: Estimator
    scale: Scale

    def __call__(self, unit: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the score and its gradient."""
        estimate = self.estimator.with_gradient(x := self.space.from_unit(unit))
        gradient = self.space.unit_gradient(estimate.gradient * self.scale.slope(estimate), x)
        return self.scale(estimate), gradient

    def at(self, units: np.ndarray) -> np.ndarray:
        return np.array(list(map(self.scale, self.estimator.at(self.space.from_unit(units)))))
