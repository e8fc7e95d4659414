"""Each key of a problem's `uncertain` becomes a part, which has some columns of a point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jkrig.common.entries import entries_of
from jkrig.common.facade import inner
from jkrig.numerics.frozen import Frozen
from jkrig.problem.uncertain.draws import DrawTable
from jkrig.problem.uncertain.followers import Follower
from jkrig.problem.uncertain.kinds import Field
from jkrig.problem.uncertain.updated import Updated
from jkrig.sampling.joint.arrays import by_entry, law_of, member, shape_of_law
from jkrig.sampling.joint.expansions import Expansion, Modes, Shares, modes_of
from jkrig.sampling.joint.laws import Copula, Moved
from jkrig.sampling.marginals.batches import Place
from jkrig.sampling.marginals.discrete import Discrete
from jkrig.sampling.marginals.forms import ClosedForm, Law, Marginal
from jkrig.sampling.marginals.moving import Inverted, on_values
from jkrig.sampling.marginals.reading import (
    Distribution,
    checked_marginal,
    is_distribution,
    kind_of,
)
from jkrig.sampling.marginals.tables import is_made_by_jax

# A discrete law that moves is listed this many times as far as at its parents' typical values.
_LISTED = 16


class Part(NamedTuple):
    columns: tuple[str, ...]
    law: Law  # Where `make` gives the law, this is the one at typical values.
    make: Frozen | None = None
    parents: tuple[str, ...] = ()  # `make` takes these entries of a point.
    expansions: tuple[Expansion, ...] = ()
    reads_design: bool = False
    whole: tuple[str, ...] = ()  # These columns of a joint or conditional law are whole numbers.

    @property
    def reads(self) -> tuple[str, ...]:
        return *self.parents, *(name for own in self.expansions for name in own.reads)


def _names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(entries_of(name, shape)) if shape else (name,)


def checked_law(name: str, given: Distribution) -> Law:
    """Give the law of a number or an array, or raise an error that says why it cannot be used."""
    if not is_distribution(given) or not shape_of_law(given):
        return checked_marginal(name, given)
    label = f"uncertain input {name!r} ({kind_of(given)})"

    def checked(given: Distribution, place: Place) -> Marginal:
        return checked_marginal(
            name + "".join(f"[{i}]" for i in place), given, partial(member, place=place)
        )

    if not all(shape_of_law(given)):
        raise ValueError(f"{label} has no entries")
    try:
        law = law_of(given, checked)
    except NotImplementedError as error:
        raise ValueError(f"{label} {error}") from None
    if not np.isfinite(law.from_normal(jnp.ones((1, np.prod(shape_of_law(given)))))).all():
        raise ValueError(
            f"{label} has invalid parameters. Its matrix must be positive definite; for entries "
            "that are nearly functions of each other, use jkrig.Field"
        )
    return law


def of_distribution(name: str, given: Distribution) -> Part:
    if not (isinstance(given, dist.Dirichlet) and not given.batch_shape):
        law = checked_law(name, given)
        return Part(_names(name, shape_of_law(given)), law)
    own = np.asarray(given.concentration, float)
    law = checked_law(name, dist.Beta(own[:-1], np.cumsum(own[::-1])[::-1][1:]))
    modes = tuple(modes_of(name, len(own) - 1))
    return Part(modes, law, expansions=(Shares(name, own.shape, modes),))


def of_draws(names: tuple[str, ...], draws: DrawTable) -> Part:
    shapes = {name: own.shape[1:] for name, own in draws.of(names).items()}
    return Part(
        tuple(own for name in names for own in _names(name, shapes[name])), draws.law(names)
    )


def of_posterior(names: tuple[str, ...], given: Updated) -> Part:
    if set(names) != set(given.names):
        raise ValueError(f"the key of this posterior must be {given.names}, and not {names}")
    return Part(given.columns, given.law, expansions=given.expansions, whole=given.whole)


def of_field(name: str, field: Field, follower: Follower | None) -> Part:
    shape, modes = field.points.shape[:-1], tuple(modes_of(name, field.modes))

    def checked(given: Distribution) -> Law:
        if not is_distribution(given) or not shape_of_law(given):
            return checked_marginal(name, given)
        try:
            law = by_entry(given, shape)
        except (ValueError, TypeError) as error:
            raise ValueError(f"the marginal of {name!r} {error}") from None
        low, high = np.asarray(law.from_normal(np.outer([-1, 1], np.ones(len(field.basis)))))  # type: ignore[arg-type]
        if not np.all(low < high) or np.any(np.asarray(getattr(given, "scale", 1)) <= 0):
            raise ValueError(f"the marginal of {name!r} has no spread or invalid parameters")
        return law

    stated = name, shape, modes, field.basis, np.array(field.left_out), inner(field)
    if follower is None:
        expansion = Modes(*stated, checked(field.marginal))
    else:
        checked(follower.at({}))
        make = follower.frozen(partial(by_entry, shape=shape), checked)
        expansion = Modes(*stated, None, make, _read_by(follower), tuple(follower.typical))
    standard = (ClosedForm(0.0, 1.0, "normal"),) * len(modes)
    return Part(modes, Copula(standard, np.eye(len(modes))), expansions=(expansion,))


def _read_by(follower: Follower) -> tuple[str, ...]:
    """List the entries that a function reads. It takes all of the design's, whether read or not."""
    unread = follower.design.keys() - follower.read
    needed = {name for own in follower.expansions.values() for name in own.reads}
    return tuple(n for n in follower.typical if n in needed or getattr(n, "array", n) not in unread)


def of_follower(follower: Follower) -> Part:
    name, given = follower.name, follower.at({})
    law, shape = checked_law(name, given), shape_of_law(given)
    is_given = len(follower.read - follower.design.keys()) > 0

    def checked(own: Distribution) -> None:
        found = checked_law(name, own)
        if shape_of_law(own) != shape:
            raise ValueError(f"the function for {name!r} gives laws of different shapes")
        parts = jax.tree.leaves(found, is_leaf=lambda part: isinstance(part, Marginal))
        if any(isinstance(part, Discrete) for part in parts) and (shape or not is_given):
            raise ValueError(f"{name!r} is discrete, and so cannot depend on the design")

    checked(given)
    make = follower.frozen(_Checked(_converter(name, given, law)) if is_given else law_of, checked)
    reads_design = not is_given or any(
        getattr(n, "array", n) in follower.design for n in _read_by(follower)
    )
    whole = (name,) * isinstance(law, Discrete)
    return Part(_names(name, shape), law, make, tuple(follower.typical), (), reads_design, whole)


def _converter(name: str, given: Distribution, law: Law) -> Callable[[Distribution], Law]:
    """Choose how a law is read whose parameters differ in every sample, where no table can pay."""
    if isinstance(law, Discrete) and isinstance(given, dist.Distribution):
        low, high = np.asarray(law.values)[[0, -1]]
        least = getattr(given.support, "lower_bound", 0 if low >= 0 else -np.inf)
        reach = _LISTED * (high - low)
        return _Listed(max(low - reach, float(least)), high + reach)
    if not is_made_by_jax(law):
        return law_of
    try:
        if len(shape_of_law(given)) > 1 or given.event_shape:
            raise NotImplementedError
        given.cdf(cast(Marginal, law).from_normal(jnp.zeros(given.shape())))
    except (NotImplementedError, AttributeError, ValueError):
        raise ValueError(
            f"{name!r} ({kind_of(given)}) depends on other inputs, and so needs a law of numpyro's "
            "that has a `cdf`"
        ) from None
    return Inverted.of


@dataclass(frozen=True)
class _Checked:
    """A `_Checked` gives NaN where a scale is not positive, which would else mirror the law."""

    convert: Callable[[Distribution], Law]

    def __call__(self, given: Distribution) -> Law:
        scale = getattr(given, "kwds", vars(given)).get("scale", 1.0)
        shift = jnp.where(jnp.all(jnp.asarray(scale) > 0), 0.0, jnp.nan)
        return Moved(self.convert(given), dist.transforms.AffineTransform(shift, 1.0))


@dataclass(frozen=True)
class _Listed:
    low: float
    high: float

    def __call__(self, given: Distribution) -> Marginal:
        return on_values(given, np.arange(self.low, self.high + 1))
