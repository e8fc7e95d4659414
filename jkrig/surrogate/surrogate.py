"""A kriging model of a problem's responses over design and random inputs together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.common.facade import inner
from jkrig.kriging.columns import NO_LABELS
from jkrig.kriging.correlations import correlation_matrix, is_separable
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import Kriging
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.pytree import Pytree, entry, with_fields
from jkrig.numerics.types import Floats
from jkrig.problem.outputs import Output
from jkrig.sampling.classifier import Boundary
from jkrig.sampling.inputs import RandomInputs

# The standard deviation of the boundary of failed simulations, in units of the classifier's
# margin. A run that worked lies outside the margin, and so fails with a probability below 2e-8.
CRASH_DEVIATION = 0.18


class Prediction(NamedTuple):
    """The surrogate at a batch of samples. Observed responses are a prediction with no error."""

    mean: Array  # (samples, outputs)
    variance: Array
    logged: Floats  # (outputs,): 1 where the column is the response's logarithm
    crash: Array | None = None  # (samples,): the score of the simulator's failing, if it ever has

    def level(self, threshold: Floats | float) -> Array:
        """Thresholds in the columns' own scales."""
        return jnp.where(self.logged > 0, jnp.log(jnp.maximum(threshold, 1e-300)), threshold)


def unlogged(values: Floats, logged: Floats) -> Array:
    """Values of a model's outputs in the responses' scales."""
    return jnp.where(logged > 0, jnp.exp(jnp.minimum(values * logged, 300)), values)


class Surrogate(Pytree):
    model: Kriging
    random: RandomInputs
    logged: Floats  # (outputs,): 1 where the model holds the response's logarithm
    crashes: Boundary | None  # Where the simulator fails, if it ever has
    columns: tuple[int, ...] = eqx.field(static=True)  # The model's inputs within a point
    outputs: tuple[Output, ...] = eqx.field(static=True)

    def inputs(self, x: Array, u: Floats) -> Array:
        """The model's inputs at one design and many standard normals."""
        designs = jnp.broadcast_to(x, (len(u), len(x)))
        return jnp.hstack([designs, self.random.from_normal(x, u)])[:, np.array(self.columns)]

    def predict(self, X: Array, split: tuple[Array, Array] | None = None) -> Prediction:
        return Prediction(*self.model.moments(X, split), self.logged, self.crash_score(X))

    def crash_score(self, X: Array) -> Array | None:
        """Φ⁻¹ of the probability that the simulator gives no result."""
        return None if self.crashes is None else self.crashes.decision(X) / CRASH_DEVIATION

    def only(self, outputs: Sequence[Output]) -> "Surrogate":
        """The surrogate of these outputs alone, without names, so that compiled code is shared."""
        places = np.array([self.outputs.index(output) for output in outputs])
        model = replace(self.model, labels=NO_LABELS)
        if places.tolist() != list(range(len(self.outputs))):
            model = _select_outputs(model, places)
        return replace(self, model=model, logged=np.asarray(self.logged)[places], outputs=())

    def believing(self, X: np.ndarray) -> "Surrogate":
        """As if the predictions at `X` had been simulated (the kriging believer)."""
        model = Model(self.model)
        new = X[~(X[:, None] == model.X).all(axis=2).any(axis=1)]
        return replace(self, model=inner(model.add(new, model.mean(new)))) if len(new) else self

    @property
    def separable(self) -> bool:
        """Whether correlations split into a part in the design and a part in the random inputs."""
        plain = self.model.data.direction is None and not self.random.follow_design
        return plain and is_separable(self.model.hyper.kernel)

    def correlation_part(self, X: Array, designs: int, *, of_design: bool) -> Array:
        """(groups, rows, q) correlations in the design columns of `X`, or in the others."""
        part = np.flatnonzero((np.array(self.columns) < designs) == of_design)
        sites = self.model.sites
        A, B = sites.Z[:, part], self.model.scaling.inputs(X)[:, part]

        def one(kernel: Kernel) -> Array:
            kernel = with_fields(kernel, lengths=kernel.lengths[part])
            ready = correlation_matrix(kernel, A, B) if len(part) else jnp.ones(len(X))
            return ready * sites.mask[:, None]

        return jax.vmap(one)(self.model.hyper.kernel)


@host_jit
def _select_outputs(model: Kriging, places: Array) -> Kriging:
    def select(tree: PyTree, *names: str) -> PyTree:
        fields = {name: getattr(tree, name) for name in names}
        return replace(tree, **jax.tree.map(lambda values: values[..., places], fields))

    if len(model.hyper.nugget) > 1:
        hyper, factors = entry((model.hyper, model.factors), places)
    else:
        hyper, factors = model.hyper, select(model.factors, "weights", "coefficients", "variance")
    data, scaling = select(model.data, "y", "noise"), select(model.scaling, "y_centre", "y_scale")
    model = select(model, "inflation")
    return replace(model, hyper=hyper, factors=factors, data=data, scaling=scaling)
