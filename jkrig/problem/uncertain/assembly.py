"""This module joins the parts and the correlations into the one map from standard normals."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jkrig.common.display import brief
from jkrig.common.entries import arrays_among, entries_of
from jkrig.common.facade import inner
from jkrig.problem.axes import Catalogue, values_by_name
from jkrig.problem.lattice import Lattice
from jkrig.problem.uncertain import parts
from jkrig.problem.uncertain.correlation import Nataf, Pair, mixing_matrix, pairs_of
from jkrig.problem.uncertain.draws import Draws
from jkrig.problem.uncertain.followers import Follower, Parent
from jkrig.problem.uncertain.kinds import Field, Given
from jkrig.problem.uncertain.parts import Part
from jkrig.problem.uncertain.updated import Updated
from jkrig.problem.variables import Design
from jkrig.sampling.inputs import Joint, RandomInputs
from jkrig.sampling.joint.expansions import Modes
from jkrig.sampling.joint.laws import Copula
from jkrig.sampling.marginals.discrete import Discrete
from jkrig.sampling.marginals.forms import Marginal
from jkrig.sampling.marginals.reading import is_distribution
from jkrig.sampling.marginals.tables import is_made_by_jax

Key = str | tuple[str, ...]
# A conditional law must be valid while its parents are within this radius in standard normals.
_VALID, _DIRECTIONS = 6.0, 256


def is_function(given: object) -> bool:
    # Distributions, their classes and some of SciPy's can be called too.
    return callable(given) and not isinstance(given, type) and not is_distribution(given)


def names_in(key: Key) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else (key,)


class Assembly:
    """An `Assembly` reads each input when another needs it, so that their order does not matter."""

    def __init__(
        self,
        stated: Mapping[Key, PyTree],
        correlation: PyTree,
        design: tuple[str, ...],
        lattice: Lattice,
    ) -> None:
        self.stated, self.design, self.lattice = stated, design, lattice
        self.correlation = deepcopy(correlation)  # The user may go on to change a matrix in place.
        self.axes = dict(zip(design, lattice.axes, strict=True))
        self.typical = values_by_name(design, self.axes, lattice.centre)
        self.keys = {name: key for key in stated for name in names_in(key)}
        # Parents come before their children here. A part is None while it is being read.
        self._read: dict[Key, Part | None] = {}
        self.parts = {key: self._part(key) for key in stated}
        self.columns = tuple(own for part in self.parts.values() for own in part.columns)
        self.expansions = tuple(own for part in self.parts.values() for own in part.expansions)
        shapes = arrays_among(self.columns)
        self.entries = {n: entries_of(n, shapes[n]) if n in shapes else [n] for n in self.keys}
        self.pairs = pairs_of(correlation, self.entries)

    def _part(self, key: Key) -> Part:
        if key not in self._read:
            self._read[key] = None
            part = self._new_part(key, self.stated[key])
            middle = part.law.from_normal(jnp.zeros((1, len(part.columns))))
            self.typical |= dict(zip(part.columns, np.ravel(middle).tolist(), strict=True))
            del self._read[key]
            self._read[key] = part
        if (known := self._read[key]) is None:
            circle = [own for own, part in self._read.items() if part is None]
            raise ValueError(f"the laws of {circle[circle.index(key) :]} depend on themselves")
        return known

    def _new_part(self, key: Key, given: PyTree) -> Part:
        if isinstance(given, Draws):
            return parts.of_draws(names_in(key), inner(given))
        if isinstance(given, Updated):
            return parts.of_posterior(names_in(key), given)
        if not isinstance(key, str):
            raise TypeError(f"the key {key!r} must be one name; only jkrig.Draws take several")
        if isinstance(given, Field):
            return parts.of_field(key, given, self.follower(key, given.marginal))
        follower = self.follower(key, given)
        return parts.of_follower(follower) if follower else parts.of_distribution(key, given)

    def follower(self, name: str, given: PyTree) -> Follower | None:
        centre = {own: self.typical[own] for own in self.design}
        if isinstance(given, Given):
            parents = {own: partial(self._parent, own) for own in self.keys}
            return Follower(name, given.function, self.axes, centre, parents)
        if not is_function(given):
            return None
        refusals = {own: partial(_not_given, name, own) for own in self.keys}
        return Follower(name, given, self.axes, centre, refusals)

    def _parent(self, name: str) -> Parent:
        part = self._part(self.keys[name])
        own = [column for column in part.columns if getattr(column, "array", column) == name]
        expansion = next((own for own in part.expansions if own.name == name), None)
        entries = {n: self.typical[n] for n in (expansion.reads if expansion else own)}
        if not isinstance(part.law, Discrete):
            return Parent(entries, {}, expansion)
        values = [int(own) if own % 1 == 0 else own for own in np.asarray(part.law.values).tolist()]
        axis = Catalogue(values[0], values[-1], values=tuple(values))
        return Parent({name: axis.value(cast(float, entries[name]))}, {name: axis}, None)

    @property
    def has_functions(self) -> bool:
        makers = (getattr(own, "make", None) for own in (*self.parts.values(), *self.expansions))
        return any(makers)

    @property
    def tabulates(self) -> bool:
        """Tell whether each design needs a table of some distribution."""
        return any(
            _follows_design_alone(p, self.design) and is_made_by_jax(p.law)
            for p in self.parts.values()
        )

    def random(self) -> RandomInputs:
        marginals, makers, joints = dict[str, Marginal](), {}, list[Joint]()
        for part in cast(Iterator[Part], self._read.values()):
            law = jax.tree.map(lambda leaf: np.asarray(leaf, float), part.law)
            if own := self._marginals(part._replace(law=law)):
                marginals |= zip(part.columns, own, strict=True)
            elif isinstance(law, Marginal) and _follows_design_alone(part, self.design):
                makers[part.columns[0]] = part.make
            else:
                joints.append(self._joint(part._replace(law=law)))
        mixing = mixing_matrix(
            self.columns, [*self._own_correlations(), *self._stated(marginals, makers)]
        )
        follows = any(part.reads_design for part in self.parts.values())
        random = RandomInputs(
            tuple(map(marginals.get, self.columns)),
            mixing,
            tuple(map(makers.get, self.columns)),
            self.design if follows else (),
            tuple(joints),
        )
        self._require_valid(random)
        return random

    @staticmethod
    def _marginals(part: Part) -> tuple[Marginal, ...]:
        """Give the marginals of a part that the problem's one Gaussian copula can hold."""
        if part.make or not isinstance(part.law, Marginal | Copula):
            return ()
        return part.law.marginals if isinstance(part.law, Copula) else (part.law,)

    def _joint(self, part: Part) -> Joint:
        places = {name: place for place, name in enumerate(self.columns)}
        design = tuple(name for name in part.parents if name in self.design)
        parents = tuple((name, places[name]) for name in part.parents if name in places)
        typical = np.array([self.typical[name] for name in part.columns])
        law, own = None if part.make else part.law, tuple(map(places.get, part.columns))
        whole = tuple(map(places.get, part.whole))
        return Joint(law, typical, own, part.make, design, parents, part.reads_design, whole)  # type: ignore[arg-type]

    def _own_correlations(self) -> Iterator[tuple[str, str, float]]:
        for part in self.parts.values():
            if isinstance(part.law, Copula) and not part.make:
                matrix = np.asarray(part.law.mixing) @ np.asarray(part.law.mixing).T
                pairs = combinations(enumerate(part.columns), 2)
                yield from ((a, b, matrix[i, j]) for (i, a), (j, b) in pairs if matrix[i, j])

    def _stated(self, marginals: dict, makers: dict) -> Iterator[tuple[str, str, float]]:
        """Yield the correlations of normals that the user's own come to."""
        fields = {own.name: own for own in self.expansions if isinstance(own, Modes)}

        def laws(name: str) -> list[Marginal]:
            if name in makers:
                return [makers[name](x) for x in self._designs()]
            law = fields[name].marginal if name in fields else marginals[name]
            if not isinstance(law, Marginal):
                raise ValueError(f"the marginal of {name!r} varies: give the kind 'normal'")
            return [law]

        of_normals = Nataf(laws)
        for pair in self.pairs:
            if {*pair[:2]} & fields.keys():
                first, second = (fields.get(name) for name in pair[:2])
                if not (first and second and np.array_equal(first.basis, second.basis)):
                    raise ValueError(
                        f"of {pair[:2]}, a Field can be correlated only with one on the same "
                        "points and kernel; let its marginal be a jkrig.Given"
                    )
                value = of_normals(pair)
                yield from ((a, b, value) for a, b in zip(first.modes, second.modes, strict=True))
                continue
            for own in self._by_entry(pair):
                for name in (n for n in own[:2] if n not in marginals and n not in makers):
                    raise ValueError(
                        f"{name!r} has a joint or a conditional law, and so takes no correlation; "
                        "state how it depends on another input with jkrig.Given"
                    )
                yield own.first, own.second, of_normals(own)

    def _by_entry(self, pair: Pair) -> list[Pair]:
        """Pair two arrays entry by entry, or each entry of one with a number."""
        try:
            names = np.broadcast_arrays(
                *(np.array(self.entries.get(n, [n]), object) for n in pair[:2])
            )
        except ValueError:
            raise ValueError(f"the correlated arrays {pair[:2]} differ in size") from None
        if np.any(names[0] == names[1]):
            raise ValueError(f"correlation key {pair[:2]} pairs an entry with itself")
        return [pair._replace(first=a, second=b) for a, b in zip(*names, strict=True)]

    def _designs(self) -> list[Design]:
        """Give the middle design and two corners."""
        corners = self.lattice.centre, self.lattice.lower, self.lattice.upper
        return [dict(zip(self.design, x, strict=True)) for x in corners]

    def _require_valid(self, random: RandomInputs) -> None:
        if not any(own.parents for own in random.joints):
            return
        strict = [replace(own, typical=np.nan * own.typical) for own in random.joints]
        convert = jax.jit(replace(random, joints=tuple(strict)).from_normal)
        u = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(self.columns)))
        u = np.vstack([np.eye(u.shape[1]), u / np.linalg.norm(u, axis=1, keepdims=True)])
        u = np.vstack(
            [radius * u for radius in np.outer([1 / 3, 2 / 3, 1], [_VALID, -_VALID]).flat]
        )
        for x in self._designs()[: 3 if random.follow_design else 1]:
            values = np.asarray(convert(np.array([*x.values()]), u))
            for joint in random.joints:
                for row in values[~np.isfinite(values[:, joint.places]).all(axis=1)][:1]:
                    where = {name: row[place] for name, place in joint.parents[:8]}
                    raise ValueError(
                        f"the law of {self.columns[joint.places[0]]!r} is not valid at "
                        f"{brief(where | (dict(x) if joint.reads_design else {}))}, where checks "
                        "may go; bound the inputs that it reads, or clip them in its function"
                    )


def _follows_design_alone(part: Part, design: tuple[str, ...]) -> bool:
    return bool(part.make) and set(part.parents) <= set(design)


def _not_given(name: str, other: str) -> Parent:
    raise ValueError(
        f"the function for {name!r} reads the uncertain input {other!r}; wrap it in jkrig.Given"
    )
