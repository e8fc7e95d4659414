"""This module makes the marginals of mixtures, whose parts may be discrete, continuous or both."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jkrig.numerics.precision import is_traced
from jkrig.numerics.types import Floats
from jkrig.sampling.marginals.discrete import Discrete, merged, require_fixed
from jkrig.sampling.marginals.forms import FARTHEST, Marginal, Number, score_of
from jkrig.sampling.marginals.tables import mixed, score_anywhere


class Part(NamedTuple):
    """A `Part` is a mixture's weighted component. It is discrete, or has a density with no gap."""

    weight: Number
    marginal: Marginal


class WithAtoms(Marginal):
    """A `WithAtoms` mixes a density with atoms (point masses), such as a dry day's rainfall of 0.

    Each atom takes an interval of the standard normal, and the density takes what lies between.
    """

    values: Floats  # These are the atoms, in rising order.
    masses: Floats
    rest: Marginal
    share: Number  # This is the probability of the continuous part, `rest`.

    def _sums(self) -> tuple[Array, Array]:
        """Give the atoms' mass below and above each gap, so that no tail is a difference from 1."""
        below, above = jnp.cumsum(self.masses), jnp.cumsum(self.masses[::-1])[::-1]
        return jnp.pad(below, (1, 0)), jnp.pad(above, (0, 1))

    def _score(self, value: Floats, below: Array, above: Array) -> Array:
        """Give the normal score of a value, from the atoms' mass on its two sides."""
        own = score_anywhere(self.rest, value)
        return score_of(below + self.share * ndtr(own), above + self.share * ndtr(-own))

    def _located(self, u: Floats) -> tuple[Array, Array, Array]:
        """Count the atoms that begin below each score, and give the last one's interval."""
        below, above = self._sums()
        ends = self._score(
            self.values, jnp.stack([below[:-1], below[1:]]), jnp.stack([above[:-1], above[1:]])
        )
        # An atom at the law's lower or upper end holds all scores beyond it.
        starts, stops = jnp.where(jnp.abs(ends) > FARTHEST, ends * jnp.inf, ends)
        count = jnp.searchsorted(starts, u, side="right")
        return count, starts[count - 1], jnp.where(count > 0, stops[count - 1], -jnp.inf)

    def from_normal(self, u: Array) -> Array:
        (count, _, stop), (below, above) = self._located(u), self._sums()
        on_atom = u <= stop
        sides = ndtr(u) - below[count], ndtr(-u) - above[count]
        # On an atom these masses are negative, which must not reach a derivative.
        score = score_of(*(jnp.where(on_atom, 0.5, side).clip(1e-300) for side in sides))
        return jnp.where(on_atom, jnp.asarray(self.values)[count - 1], self.rest.from_normal(score))

    def to_normal(self, value: Array) -> Array:
        (below, above), gap = self._sums(), jnp.searchsorted(self.values, value)
        nearest = gap.clip(max=len(self.values) - 1)
        atom, mass = jnp.asarray(self.values)[nearest], jnp.asarray(self.masses)[nearest]
        # An atom maps to the median of its interval. The slope there is that of a density equal to
        # its mass, so that a likelihood counts the atom by its probability.
        passed = jnp.where(value == atom, mass * (0.5 + (value - atom)), 0.0)
        held = jnp.where(value == atom, atom, value)
        return self._score(held, below[gap] + passed, above[gap] - passed)

    def stretch(self, u: Floats) -> tuple[Floats, Floats]:
        _, start, stop = self._located(u)
        return jnp.where(u <= stop, start, u), jnp.where(u <= stop, stop, u)


def joined(parts: Sequence[Part]) -> Marginal:
    """Give the marginal of a mixture, in the simplest form that can represent it."""
    if len(parts) == 1:
        return parts[0].marginal
    if not all(is_traced(weight) or 0 <= float(weight) <= 1 for weight, _ in parts):
        raise ValueError("has invalid parameters")
    atoms = [(weight, own) for weight, own in parts if isinstance(own, Discrete)]
    smooth = [part for part in parts if not isinstance(part.marginal, Discrete)]
    if _is_empty(smooth):
        require_fixed(atoms)
        return merged(
            np.concatenate([own.values for _, own in atoms]),
            np.concatenate([float(weight) * own.masses for weight, own in atoms]),
        )
    weights, marginals = zip(*smooth, strict=True)
    rest = mixed(jnp.array(weights), marginals) if len(smooth) > 1 else marginals[0]
    if _is_empty(atoms):
        return rest
    values = jnp.concatenate([own.values for _, own in atoms])
    masses = jnp.concatenate([weight * own.masses for weight, own in atoms])
    return _with_atoms(values, masses, rest, sum(weights))


def _is_empty(parts: Sequence[tuple[Number, Marginal]]) -> bool:
    return not any(is_traced(weight) or float(weight) > 0 for weight, _ in parts)


@jax.jit
def _with_atoms(values: Array, masses: Array, rest: Marginal, share: Number) -> WithAtoms:
    """Sort the atoms and normalise the masses.

    The first of equal atoms takes the mass of all, since a trace cannot drop the others.
    """
    rising = jnp.sort(values)
    masses = jnp.zeros(len(values)).at[jnp.searchsorted(rising, values)].add(masses)
    total = masses.sum() + share  # Weights in float32 miss 1 by more than a rare event's mass.
    return WithAtoms(rising, masses / total, rest, share / total)
