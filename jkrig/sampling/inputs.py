"""This module maps independent standard normals to random inputs, and back.

Marginals are joined by a Gaussian copula. Joint and conditional laws follow, each from normals of
its own and from the values so far, as in Rosenblatt's transform.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats
from jkrig.sampling.joint.laws import whitened
from jkrig.sampling.marginals.discrete import Discrete
from jkrig.sampling.marginals.forms import FARTHEST, ClosedForm, Law, Marginal
from jkrig.sampling.marginals.reading import Distribution, marginal_of

_AS_IT_IS = ClosedForm(0.0, 1.0, "normal")


class Joint(Pytree):
    """A `Joint` is a law of some inputs that the Gaussian copula cannot hold."""

    law: Law | None  # It is None where `make` gives it.
    typical: Floats  # These values stand in where the parents are so far out that it has no law.
    places: tuple[int, ...] = eqx.field(static=True)
    make: Callable[[dict[str, Array]], Law] | None = eqx.field(static=True)
    # `make` takes the design's names, and the uncertain inputs at these places.
    design: tuple[str, ...] = eqx.field(static=True)
    parents: tuple[tuple[str, int], ...] = eqx.field(static=True)
    reads_design: bool = eqx.field(static=True)
    whole: tuple[int, ...] = eqx.field(static=True)  # The inputs at these places are whole numbers.

    def convert(self, method: str, x: Array, values: Array, own: Array) -> Array:
        """Apply the law's `method` to its `own` columns, given all inputs' `values`."""

        def of_rows(known: Array, rows: Array) -> Array:
            named = dict(zip(self.design, x, strict=False))
            named |= {name: known[place] for name, place in self.parents}
            return getattr(self.make(named) if self.make else self.law, method)(rows)

        if not self.parents:
            return of_rows(values, own)
        return jax.vmap(lambda known, row: of_rows(known, row[None])[0])(values, own)


class RandomInputs(Pytree):
    # An entry is None where its law depends on the design, or is a joint one.
    marginals: tuple[Marginal | None, ...]
    mixing: Floats  # This is the Cholesky factor of the normals' correlation matrix.
    makers: tuple[Callable[[dict[str, Array]], Marginal] | None, ...] = eqx.field(static=True)
    design_names: tuple[str, ...] = eqx.field(static=True)
    joints: tuple[Joint, ...] = ()  # Each comes after those that it reads.

    @property
    def follow_design(self) -> bool:
        return bool(self.following.any())

    @property
    def following(self) -> np.ndarray:
        """Tell for each input whether the design moves it, be it through another input."""
        moved = np.array([bool(make) for make in self.makers], bool)
        for own in self.joints:
            moved[[*own.places]] = own.reads_design or any(moved[i] for _, i in own.parents)
        return moved

    @property
    def in_joints(self) -> list[int]:
        return [place for own in self.joints for place in own.places]

    @property
    def whole(self) -> list[int]:
        """List the places of the inputs that are whole numbers."""
        listed = (i for i, own in self.discrete.items() if np.all(np.asarray(own.values) % 1 == 0))
        return [*listed, *(place for own in self.joints for place in own.whole)]

    @property
    def discrete(self) -> dict[int, Discrete]:
        """Give the discrete marginals, keyed by the index of their input."""
        return {i: m for i, m in enumerate(self.marginals) if isinstance(m, Discrete)}

    def swapped(self, distributions: Sequence[Distribution | None]) -> "RandomInputs":
        """Give a copy with other distributions. An entry of None keeps that input's own."""
        marginals, makers = list(self.marginals), list(self.makers)
        for index, distribution in enumerate(distributions):
            if distribution is not None:
                marginals[index] = marginal_of(distribution)
                makers[index] = None
        joints = tuple(own for own in self.joints if marginals[own.places[0]] is None)
        return replace(self, marginals=tuple(marginals), makers=tuple(makers), joints=joints)

    def marginals_at(self, x: Floats) -> list[Marginal]:
        """Give the marginals at a design. That of a joint law's input leaves its score as it is."""
        design = dict(zip(self.design_names, x, strict=False))
        pairs = zip(self.marginals, self.makers, strict=True)
        return [make(design) if make else fixed or _AS_IT_IS for fixed, make in pairs]

    def from_normal(self, x: Array, u: Floats) -> Array:
        """Map standard normals `u` to input values at the design `x`, shaped (samples, inputs)."""
        mixed = jnp.matmul(u, self.mixing.T).T
        columns = [
            m.from_normal(score) for m, score in zip(self.marginals_at(x), mixed, strict=True)
        ]
        values = jnp.stack(columns, axis=1) if columns else mixed.T
        for joint in self.joints:
            places = np.array(joint.places)
            own = joint.convert("from_normal", x, values, values[:, places])
            if joint.parents:
                own = jnp.where(jnp.isfinite(own), own, joint.typical)
            values = values.at[:, places].set(own)
        return values

    def to_normal(self, x: Array, values: Array) -> Array:
        return whitened(self.mixing, self._scores(x, values)) if self.marginals else values

    def _scores(self, x: Array, values: Array) -> Array:
        columns = [
            m.to_normal(column) for m, column in zip(self.marginals_at(x), values.T, strict=True)
        ]
        scores = jnp.stack(columns, axis=1)
        for joint in self.joints:
            places = np.array(joint.places)
            own = joint.convert("to_normal", x, values, scores[:, places])
            scores = scores.at[:, places].set(own)
        return scores.clip(-FARTHEST, FARTHEST)

    def log_density(self, x: Array, values: Array) -> Array:
        """Give the joint log density of `values`. Its derivative in `x` is the score function."""
        if self.joints:
            slopes = jax.vmap(jax.jacfwd(lambda row: self._scores(x, row[None])[0]))(values)
            scores, log_stretch = self._scores(x, values), jnp.linalg.slogdet(slopes)[1]
        else:  # Each score then depends on its own value alone.
            ones = jnp.ones_like(values)
            scores, stretch = jax.jvp(lambda v: self._scores(x, v), (values,), (ones,))
            log_stretch = jnp.log(stretch).sum(axis=1)
        white = norm.logpdf(whitened(self.mixing, scores)) - jnp.log(jnp.diag(self.mixing))
        return white.sum(axis=1) + log_stretch
