"""These marginals need no table, so that their parameters may differ in every sample."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.distribution import validation_enabled

from jkrig.numerics.inversion import inverse
from jkrig.numerics.precision import is_traced
from jkrig.sampling.marginals.discrete import Discrete
from jkrig.sampling.marginals.forms import Marginal, score_of
from jkrig.sampling.marginals.of_numpyro import bounds_of
from jkrig.sampling.marginals.tables import Support

_FARTHEST = 7.5  # Beyond this score, the difference of a distribution function from 1 is rounding.
_MISSING = 1e-6


class Inverted(Marginal):
    """An `Inverted` searches numpyro's distribution function for each quantile."""

    law: Distribution
    support: Support

    @classmethod
    def of(cls, law: Distribution) -> "Inverted":
        return cls(law, Support(*bounds_of(law)))

    def to_normal(self, value: Array) -> Array:
        with validation_enabled(False):
            below = jnp.asarray(self.law.cdf(value))
        return score_of(below, 1 - below)

    def from_normal(self, u: Array) -> Array:
        support = self.support
        if support.low is None and support.high is None:
            start, width = getattr(self.law, "loc", 0.0), getattr(self.law, "scale", 1.0)
        else:  # The free coordinate is then a logarithm or a logit, which has no unit.
            start, width = 0.0, 1.0
        target = u.clip(-_FARTHEST, _FARTHEST)
        free = inverse(lambda own: self.to_normal(support.value(own)), target, start, width)
        return support.value(free)


def on_values(law: Distribution, values: np.ndarray) -> Discrete:
    """Give the marginal of a discrete law, all of whose likely values are among the `values`."""
    most = 1 if law.support is constraints.boolean else getattr(law.support, "upper_bound", np.inf)
    values = values if is_traced(most) else values[values <= most]
    with validation_enabled(False):
        masses = jnp.exp(law.log_prob(jnp.asarray(values, int)))
    masses = jnp.where(law.support(values), masses, 0.0)
    below, above = jnp.cumsum(masses), jnp.cumsum(masses[::-1])[::-1]
    middles = score_of(below - masses / 2, above - masses / 2)
    # Parameters that are not valid give no masses, and must not pass for the first value.
    listed = jnp.where(jnp.abs(below[-1] - 1) < _MISSING, values, jnp.nan)
    return jax.lax.stop_gradient(Discrete(listed, score_of(below[:-1], above[1:]), middles))
