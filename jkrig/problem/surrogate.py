"""A kriging model of a problem's responses over design and random inputs together."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jkrig.kriging.columns import NO_LABELS
from jkrig.kriging.compiling import host_jit
from jkrig.kriging.model import Model
from jkrig.kriging.pytree import Pytree, entry, static
from jkrig.problem.measures import Measure
from jkrig.problem.prediction import Channel, Prediction
from jkrig.sampling.classifier import Classifier
from jkrig.sampling.inputs import RandomInputs

# The blur of the boundary of failed simulations, in units of the classifier's margin.
CRASH_BLUR = 0.18


class Surrogate(Pytree):
    model: Model
    random: RandomInputs
    logged: Any  # (channels,): 1 where the model holds the response's logarithm
    crashes: Classifier | None  # Where the simulator fails, if it ever has
    columns: tuple[int, ...] = static()  # The model's inputs among all named values
    channels: tuple[Channel, ...] = static()

    def inputs(self, x: Array, u: Any) -> Array:
        """The model's inputs at one design and many standard normals."""
        designs = jnp.broadcast_to(x, (len(u), len(x)))
        return jnp.hstack([designs, self.random.from_normal(x, u)])[:, np.array(self.columns)]

    def predict(self, X: Array, split: Any = None) -> Prediction:
        mean, variance = self.model._moments(X, split)
        return Prediction(mean, variance, self.logged, self.model._frame.y_scale)

    def crash_chance(self, X: Array) -> Array:
        if self.crashes is None:
            return jnp.zeros(len(X))
        return ndtr(self.crashes._decide(X) / CRASH_BLUR)

    def only(self, channels: Sequence[Channel]) -> "Surrogate":
        """The surrogate of these channels alone, without names, so that compiled code is shared."""
        outputs = np.array([self.channels.index(channel) for channel in channels])
        model = self.model._replace(_labels=NO_LABELS)
        if outputs.tolist() != list(range(len(self.channels))):
            model = _select_outputs(model, outputs)
        return self._replace(model=model, logged=np.asarray(self.logged)[outputs], channels=())

    def suited(self, measure: Measure) -> Measure:
        """`measure`, made accurate near the responses that this surrogate of its channels holds."""
        centre = self.model._frame.y_centre
        return measure._near(jnp.where(self.logged > 0, jnp.exp(centre * self.logged), centre))

    @property
    def separable(self) -> bool:
        """Whether correlations split into a part in the design and a part in the random inputs."""
        plain = self.model._data.direction is None and not self.random.follow_design
        return plain and self.model._hyper.kernel._separable

    def correlation_part(self, X: Array, designs: int, *, of_design: bool) -> Array:
        """(groups, rows, q) correlations in the design columns of `X`, or in the others."""
        part = np.flatnonzero((np.array(self.columns) < designs) == of_design)
        sites = self.model._sites
        Z = self.model._frame.inputs(X)

        def one(kernel: Any) -> Array:
            kernel = kernel._replace(lengths=kernel.lengths[part])
            ready = kernel._matrix(sites.Z[:, part], Z[:, part]) if len(part) else jnp.ones(len(X))
            return ready * sites.mask[:, None]

        return jax.vmap(one)(self.model._hyper.kernel)


@host_jit
def _select_outputs(model: Model, outputs: Array) -> Model:
    def last(values: Any) -> Any:
        return None if values is None else values[..., outputs]

    hyper, factors = model._hyper, model._factors
    if len(hyper.nugget) > 1:
        hyper, factors = entry((hyper, factors), outputs)
    else:
        by_output = ("weights", "coefficients", "variance")
        factors = factors._replace(**{name: last(getattr(factors, name)) for name in by_output})
    data, frame = model._data, model._frame
    return model._replace(
        _hyper=hyper,
        _factors=factors,
        _data=data._replace(y=last(data.y), noise=last(data.noise)),
        _frame=frame._replace(y_centre=last(frame.y_centre), y_scale=last(frame.y_scale)),
        _inflation=last(model._inflation),
    )


class Integrand(Pytree):
    """A measure on a surrogate: the function whose average over θ the estimator takes."""

    surrogate: Surrogate
    measure: Measure
    blur: Any  # (channels,): a deviation added to the kriging error, to smooth steps for a search
    penalty: Any  # The quantity's value where the simulator fails
    with_error: bool = static(default=True)

    @classmethod
    def of(
        cls,
        surrogate: Surrogate,
        measure: Measure,
        *,
        penalty: float = 0.0,
        with_error: bool = True,
    ) -> "Integrand":
        own = surrogate.only(measure._channels())
        blur = np.zeros(len(own.logged))
        return cls(own, own.suited(measure)._anonymous(), blur, np.float64(penalty), with_error)

    def terms(self, X: Array, prediction: Prediction) -> Array:
        variance = (prediction.variance if self.with_error else 0 * prediction.mean) + self.blur**2
        terms = self.measure._terms(prediction._replace(variance=variance))
        if self.surrogate.crashes is None:
            return terms
        crash = self.surrogate.crash_chance(X)[:, None]
        return (1 - crash) * terms + crash * self.measure._failed_terms(self.penalty)

    def at(self, x: Array, u: Array, random_part: Array | None = None) -> tuple[Array, Array]:
        """Terms and mean responses by sample. `random_part` is the correlations' part in θ."""
        X = self.surrogate.inputs(x, u)
        split = None
        if random_part is not None:
            design_part = self.surrogate.correlation_part(X[:1], len(x), of_design=True)
            split = random_part, design_part[..., 0]
        prediction = self.surrogate.predict(X, split)
        return self.terms(X, prediction), prediction.mean
