"""The margins of failure modes at some samples give the probability that their system fails."""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, product
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jaxtyping import PyTree

from jkrig.measures.orthants import orthants
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Floats, Namespace

Kind = Literal["series", "parallel", "mean"]
_OPPOSITES: dict[Kind, Kind] = {"series": "parallel", "parallel": "series", "mean": "mean"}
# A case has the sign of each margin, or 0 for either, and the weight with which it counts.
Cases = list[tuple[np.ndarray, float]]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """A `Structure` joins modes into a system. Each part is a mode's column, or a system itself."""

    kind: Kind
    parts: tuple["Structure | int", ...]

    def opposite(self) -> "Structure":
        """Give the system that fails where this one holds, if each mode does (De Morgan)."""
        parts = (part if isinstance(part, int) else part.opposite() for part in self.parts)
        return Structure(_OPPOSITES[self.kind], tuple(parts))


class Margins(NamedTuple):
    """`Margins` are normal, and positive in failure. Their kriging errors count as independent."""

    mean: Floats  # (samples, modes)
    variance: Floats
    structure: Structure
    shared: Floats | None = None  # This is as in `Prediction`.

    def terms(self, shift: Array | float = 0.0, xp: Namespace = np) -> Array:
        """Give the (samples, 2) probabilities that the system's margin is above `shift`, and not.

        Each of the two is accurate where it is tiny.
        """
        excess, certain = self.mean - shift, self.variance <= 0
        deviation = xp.sqrt(xp.where(certain, 1.0, self.variance))
        score = excess / deviation
        # An observed response exactly at its threshold is neither above nor below it.
        score = xp.where(certain, xp.where(excess > 0, 1e6, -1e6), score).clip(-1e6, 1e6)
        if self.shared is not None:
            of_rows, own = partial(_correlated, self.structure), self.shared / deviation[..., None]
            rows = xp.concatenate([score[..., None], own], axis=-1)
            return in_chunks(of_rows, rows) if xp is np else of_rows(rows)
        erfc = scipy.special.erfc if xp is np else jax.scipy.special.erfc
        lesser = erfc(xp.where(score > 0, score, -score) * 0.5**0.5) / 2
        fails, holds = (xp.where(side, 1 - lesser, lesser) for side in (score > 0, ~(score > 0)))
        return xp.stack(_combined(self.structure, fails, holds), axis=1)

    def opposite(self) -> "Margins":
        """Give the margins of the complementary event."""
        return self._replace(mean=-self.mean, structure=self.structure.opposite())

    def with_mode(self, score: Array) -> "Margins":
        """Put the system in series with one more mode, whose margin has a variance of 1."""
        return Margins(
            jnp.column_stack([self.mean, score]),
            jnp.column_stack([self.variance, jnp.ones(len(score))]),
            Structure("series", (self.structure, self.mean.shape[1])),
            None if self.shared is None else jnp.pad(self.shared, ((0, 0), (0, 1), (0, 0))),
        )

    def governing(self) -> np.ndarray:
        """Give for each sample the column whose mean is the system's margin."""
        return _governing(self.structure, np.asarray(self.mean))

    def system(self, xp: Namespace = np) -> PyTree:
        """Give the system's margin: the greatest of modes in series, the least of parallel ones."""
        return _system(self.structure, xp.asarray(self.mean), xp)


def _combined(structure: Structure | int, fails: Floats, holds: Floats) -> tuple[Floats, Floats]:
    if isinstance(structure, int):
        return fails[:, structure], holds[:, structure]
    kind, parts = structure.kind, structure.parts
    (fail, hold), *others = (_combined(part, fails, holds) for part in parts)
    for other_fail, other_hold in others:
        if kind == "series":
            fail, hold = fail + hold * other_fail, hold * other_hold
        elif kind == "parallel":
            fail, hold = fail * other_fail, hold + fail * other_hold
        else:
            fail, hold = fail + other_fail, hold + other_hold
    return (fail / len(parts), hold / len(parts)) if kind == "mean" else (fail, hold)


@partial(host_jit, effort=Effort.MEDIUM)
def _correlated(structure: Structure, rows: Array) -> Array:
    """Give the terms from each mode's score, followed by its correlations with shared factors."""
    outcomes = _cases(structure, rows.shape[1])
    sides, weights = map(np.array, zip(*chain(*outcomes), strict=True))
    chances = weights * orthants(rows[..., 0], rows[..., 1:], sides)
    fail, hold = (own.sum(axis=1) for own in jnp.split(chances, [len(outcomes[0])], axis=1))
    # The lesser of the two has the smaller error.
    return jnp.where(fail < hold, jnp.stack([fail, 1 - fail]), jnp.stack([1 - hold, hold])).T


def _cases(structure: Structure | int, modes: int) -> tuple[Cases, Cases]:
    """List the disjoint cases in which a system fails, and those in which it holds."""
    if isinstance(structure, int):
        side = np.eye(modes)[structure]
        return [(side, 1.0)], [(-side, 1.0)]

    def both(first: Cases, second: Cases) -> Cases:
        return [(a + b, p * q) for (a, p), (b, q) in product(first, second)]

    (fail, hold), *others = parts = [_cases(part, modes) for part in structure.parts]
    for other_fail, other_hold in others:
        if structure.kind == "series":
            fail, hold = fail + both(hold, other_fail), both(hold, other_hold)
        elif structure.kind == "parallel":
            fail, hold = both(fail, other_fail), hold + both(fail, other_hold)
        else:
            fail, hold = fail + other_fail, hold + other_hold
    share = [(np.zeros(modes), 1 / len(parts) if structure.kind == "mean" else 1.0)]
    return both(fail, share), both(hold, share)


def _system(structure: Structure | int, means: Floats, xp: Namespace) -> Floats:
    if isinstance(structure, int):
        return means[:, structure]
    pick = xp.minimum if structure.kind == "parallel" else xp.maximum
    return reduce(pick, (_system(part, means, xp) for part in structure.parts))


def _governing(structure: Structure | int, means: np.ndarray) -> np.ndarray:
    if isinstance(structure, int):
        return np.full(len(means), structure)
    kind, parts = structure.kind, structure.parts
    columns = np.column_stack([_governing(part, means) for part in parts])
    pick = np.argmin if kind == "parallel" else np.argmax
    return columns[np.arange(len(means)), pick(np.take_along_axis(means, columns, 1), axis=1)]
