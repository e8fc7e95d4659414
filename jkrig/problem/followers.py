"""A follower is an uncertain input whose distribution is a function of the design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.common.entries import grouped
from jkrig.common.names import unknown
from jkrig.numerics.frozen import Frozen
from jkrig.problem.axes import Axis, Labelled, Steps
from jkrig.problem.variables import Design
from jkrig.sampling.marginals.discrete import Discrete
from jkrig.sampling.marginals.forms import Marginal, Switched
from jkrig.sampling.marginals.reading import Distribution, checked_marginal, marginal_of

Maker = Callable[[dict[str, Array]], Distribution]
_MOST_CASES = 256  # Each is compiled, and evaluated at every sample.


@dataclass(frozen=True)
class _ByCase:
    """`_ByCase` gives a function's marginal, and tries each value of the `keys` that it looks up.

    The function cannot be traced in those.
    """

    make: Callable[[dict], Distribution]
    keys: tuple[tuple[str, Steps], ...]

    @property
    def cases(self) -> list[dict]:
        columns = [map(axis.value, _allowed(axis)) for _, axis in self.keys]
        return [dict(zip(dict(self.keys), case, strict=True)) for case in product(*columns)]

    def __call__(self, x: dict[str, Array]) -> Marginal:
        if not self.keys:
            return marginal_of(self.make(grouped(x)))
        weights = jnp.ones(1)
        for name, axis in self.keys:
            rank = jnp.interp(x[name], _allowed(axis), np.arange(axis.count, dtype=float))
            own = jnp.maximum(1 - jnp.abs(rank - np.arange(axis.count)), 0)
            weights = jnp.outer(weights, own).ravel()
        return Switched(
            tuple(marginal_of(self.make(grouped(x) | case)) for case in self.cases), weights
        )


def _allowed(axis: Steps) -> np.ndarray:
    return axis.at(np.arange(axis.count, dtype=float))


class _Recorder(dict):
    """A `_Recorder` is a dict that notes the names that are read."""

    def __init__(self, values: Design, read: set[str]) -> None:
        super().__init__(values)
        self.read = read

    def __getitem__(self, name: str) -> object:
        self.read.add(name)
        return super().__getitem__(name)


def follower(
    name: str, make: Callable[[dict], Distribution], axes: Mapping[str, Axis], centre: Design
) -> tuple[Maker, Marginal]:
    """Make the function traceable in the whole design, and also give its value at `centre`."""
    read: set[str] = set()

    def checked(case: Design) -> Marginal:
        try:
            marginal = checked_marginal(name, make(_Recorder(grouped({**centre, **case}), read)))
        except KeyError as error:
            if case or error.args[0] not in read - grouped(centre).keys():
                raise ValueError(f"the function for {name!r} has no entry for {error}") from None
            raise ValueError(unknown("design variable", error.args[0], centre)) from None
        if isinstance(marginal, Discrete):
            raise ValueError(f"{name!r} is discrete, and so cannot depend on the design")
        return marginal

    middle, failure = checked({}), None
    for kind in (Labelled, Steps):
        keys = tuple((n, a) for n, a in axes.items() if n in read and isinstance(a, kind))
        maker = _ByCase(make, keys)
        if prod(axis.count for _, axis in keys) > _MOST_CASES:
            raise ValueError(
                f"the function for {name!r} looks up more than {_MOST_CASES} combinations of "
                f"{list(dict(keys))}; let the simulator scale a standard input instead"
            )
        for case in maker.cases if keys else ():
            checked(case)
        try:
            return Frozen(maker, dict.fromkeys(axes, 0.0)), middle
        except TypeError as error:  # JAX's own errors of tracing derive from it.
            failure = error
    cause = (
        " (of SciPy's, frozen families such as stats.norm do)"
        if isinstance(failure, jax.errors.JAXTypeError)
        else f": {failure}"
    )
    raise TypeError(f"the function for {name!r} must use jax.numpy throughout{cause}") from failure
