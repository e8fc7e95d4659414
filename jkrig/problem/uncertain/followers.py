"""A follower is an uncertain input whose law is a function of the design, or of other inputs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.common.entries import grouped
from jkrig.common.names import unknown
from jkrig.numerics.frozen import Frozen
from jkrig.problem.axes import Axis, Labelled, Steps
from jkrig.problem.variables import Design
from jkrig.sampling.joint.expansions import Expansion
from jkrig.sampling.marginals.forms import Law, Switched
from jkrig.sampling.marginals.reading import Distribution

Maker = Callable[[dict[str, Array]], Distribution]
_MOST_CASES = 256  # Each is compiled, and evaluated at every sample.


class Parent(NamedTuple):
    """A `Parent` is an uncertain input that a function reads, with a typical value of its own."""

    entries: Design  # These are the entries of a point that decide it.
    axes: Mapping[str, Axis]
    expansion: Expansion | None


@dataclass(frozen=True)
class _ByCase:
    """`_ByCase` gives a function's law, and tries each value of the `keys` that it looks up.

    The function cannot be traced in those.
    """

    make: Maker
    convert: Callable[[Distribution], Law]
    keys: tuple[tuple[str, Steps], ...]
    expansions: tuple[Expansion, ...]

    @property
    def cases(self) -> list[dict]:
        columns = [map(axis.value, _allowed(axis)) for _, axis in self.keys]
        return [dict(zip(dict(self.keys), case, strict=True)) for case in product(*columns)]

    def __call__(self, x: dict[str, Array]) -> Law:
        whole = grouped(x) | {own.name: own.array(x) for own in self.expansions}
        if not self.keys:
            return self.convert(self.make(whole))
        weights = jnp.ones(1)
        for name, axis in self.keys:
            rank = jnp.interp(x[name], _allowed(axis), np.arange(axis.count, dtype=float))
            own = jnp.maximum(1 - jnp.abs(rank - np.arange(axis.count)), 0)
            weights = jnp.outer(weights, own).ravel()
        laws = (self.convert(self.make(whole | case)) for case in self.cases)
        return Switched(tuple(laws), weights)


def _allowed(axis: Steps) -> np.ndarray:
    return axis.at(np.arange(axis.count, dtype=float))


class _Recorder(dict):
    """A `_Recorder` is a dict that notes the names that are read, and fetches what it lacks."""

    def __init__(self, values: Design, fetch: Callable[[str], object], read: set[str]) -> None:
        super().__init__(values)
        self.fetch, self.read = fetch, read

    def __getitem__(self, name: str) -> object:
        self.read.add(name)
        return super().__getitem__(name) if name in self else self.fetch(name)

    def get(self, name: str, default: object = None) -> object:
        return self[name]


class Follower:
    """A `Follower` tries a user's function at typical values, and makes it traceable.

    `parents` has a way to fetch each uncertain input that it may read.
    """

    def __init__(
        self,
        name: str,
        make: Maker,
        axes: Mapping[str, Axis],
        centre: Design,
        parents: Mapping[str, Callable[[], Parent]],
    ) -> None:
        self.name, self.make, self.parents = name, make, parents
        self.axes, self.typical, self.design = dict(axes), dict(centre), grouped(centre)
        self.read, self.expansions = set[str](), dict[str, Expansion]()

    def _fetch(self, name: str) -> object:
        if name not in self.parents:
            kind = "input" if self.parents else "design variable"
            raise ValueError(unknown(kind, name, [*self.design, *self.parents]))
        entries, axes, expansion = self.parents[name]()
        self.typical |= entries
        self.axes |= axes
        if expansion is None:
            return grouped(entries)[name]
        self.expansions[name] = expansion
        return expansion.array(entries)  # type: ignore[arg-type]

    def at(self, case: Design) -> Distribution:
        """Give the function's distribution, with typical values for what the `case` lacks."""
        try:
            return self.make(_Recorder(self.design | dict(case), self._fetch, self.read))
        except KeyError as error:
            raise ValueError(f"the function for {self.name!r} has no entry for {error}") from None

    def _keys(self, kind: type[Steps]) -> Iterator[tuple[str, Steps]]:
        return ((n, a) for n, a in self.axes.items() if n in self.read and isinstance(a, kind))

    def frozen(
        self, convert: Callable[[Distribution], Law], check: Callable[[Distribution], object]
    ) -> Frozen:
        """Give the law as a function of the entries in `typical`, after a `check` of each case."""
        failure = None
        for kind in (Labelled, Steps):
            keys = tuple(self._keys(kind))
            if prod(axis.count for _, axis in keys) > _MOST_CASES:
                raise ValueError(
                    f"the function for {self.name!r} looks up more than {_MOST_CASES} combinations "
                    f"of {list(dict(keys))}; let the simulator scale a standard input instead"
                )
            for case in _ByCase(self.make, convert, keys, ()).cases if keys else ():
                check(self.at(case))
            maker = _ByCase(self.make, convert, keys, tuple(self.expansions.values()))
            try:
                return Frozen(maker, dict.fromkeys(self.typical, 0.0))
            except (
                TypeError,
                IndexError,
            ) as error:  # JAX's own errors of tracing derive from them.
                failure = error
        cause = (
            " (jnp.where for `if`; of SciPy's laws, frozen families such as stats.norm do)"
            if isinstance(failure, jax.errors.JAXTypeError)
            else f": {failure}"
        )
        message = f"the function for {self.name!r} must use jax.numpy throughout{cause}"
        raise TypeError(message) from failure
