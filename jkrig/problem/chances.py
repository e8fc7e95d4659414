"""Fragilities and probabilities of failure."""

from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jkrig.kriging.fragility import standard_score
from jkrig.kriging.pytree import static
from jkrig.problem.measures import Chance, checked_number, number
from jkrig.problem.prediction import Channel, Prediction


class Fragility(Chance):
    """The mean of lognormal fragilities Φ((ln z − ln b) / √(σ² + dispersion²)) over responses z.

    `thresholds` gives each response's b, and σ² is the kriging variance of ln z. `dispersion` is
    one number, or one for each response by name.
    """

    thresholds: Any
    dispersion: Any

    def __init__(self, thresholds: Mapping[str, Any], *, dispersion: Any) -> None:
        if not isinstance(thresholds, Mapping) or not thresholds:
            raise ValueError("Fragility needs a dict of responses and their thresholds")
        if not isinstance(dispersion, Mapping):
            dispersion = dict.fromkeys(thresholds, dispersion)
        if set(dispersion) != set(thresholds):
            raise ValueError(f"dispersion must name the responses {list(thresholds)}")
        names = sorted(thresholds)  # JAX sorts the keys of a dict anyway.
        self._set(
            thresholds={
                n: checked_number(f"the threshold of {n!r}", thresholds[n], 0, strict=True)
                for n in names
            },
            dispersion={n: checked_number("dispersion", dispersion[n], 0) for n in names},
        )

    def _channels(self) -> tuple[Channel, ...]:
        return tuple(Channel(name, fragile=True) for name in self.thresholds)

    def _terms(self, prediction: Prediction) -> Array:
        levels = jnp.log(jnp.stack(list(self.thresholds.values())))
        dispersion = jnp.stack(list(self.dispersion.values()))
        score = standard_score(prediction.mean - levels, prediction.variance + dispersion**2)
        return ndtr(score[..., None] * jnp.array([1.0, -1.0])).mean(axis=1)

    def __repr__(self) -> str:
        return f"Fragility({', '.join(f'{n} > {number(b)}' for n, b in self.thresholds.items())})"


class Event(Chance):
    """Failure as an event. `a | b` is a series system and `a & b` a parallel one."""

    def _margins(self, prediction: Prediction) -> tuple[Array, Array]:
        """The governing component's margin, positive in failure, and its standard deviation."""
        raise NotImplementedError

    def _leaves(self) -> tuple["Probability", ...]:
        """The components, one for each channel."""
        raise NotImplementedError

    def _channels(self) -> tuple[Channel, ...]:
        return tuple(Channel(leaf.response) for leaf in self._leaves())

    def __or__(self, other: "Event") -> "System":
        return System((self, other), series=True) if isinstance(other, Event) else NotImplemented

    def __and__(self, other: "Event") -> "System":
        return System((self, other), series=False) if isinstance(other, Event) else NotImplemented


class Probability(Event):
    """The probability that a response is `above` or `below` a threshold.

    `a | b` is the probability that either fails, and `a & b` that both do.
    """

    above: Any
    below: Any
    response: str = static()

    def __init__(self, response: str, *, above: Any = None, below: Any = None) -> None:
        if not isinstance(response, str):
            raise TypeError(f"Probability takes a response's name, not {response!r}")
        if (above is None) == (below is None):
            raise ValueError("give exactly one of above= and below=; join two bounds with | or &")
        above, below = (
            None if b is None else checked_number("the threshold", b) for b in (above, below)
        )
        self._set(above=above, below=below, response=response)

    def _leaves(self) -> tuple["Probability", ...]:
        return (self,)

    @property
    def _threshold(self) -> Any:
        return self.above if self.below is None else self.below

    def _anonymous(self) -> Self:
        return self._replace(response="")

    def _excess(self, prediction: Prediction) -> Array:
        if self.below is None:
            return (prediction.mean - prediction.level(self.above))[:, 0]
        return (prediction.level(self.below) - prediction.mean)[:, 0]

    def _terms(self, prediction: Prediction) -> Array:
        excess = self._excess(prediction)
        variance = prediction.variance[:, 0]
        # An observed response exactly at its threshold is neither above nor below it.
        score = jnp.where((variance <= 0) & (excess == 0), -1e6, standard_score(excess, variance))
        return ndtr(score[:, None] * jnp.array([1.0, -1.0]))

    def _margins(self, prediction: Prediction) -> tuple[Array, Array]:
        scale = prediction.scale[0]
        return self._excess(prediction) / scale, jnp.sqrt(prediction.variance[:, 0]) / scale

    def __repr__(self) -> str:
        return f"P({self.response} {'>' if self.below is None else '<'} {number(self._threshold)})"


class System(Event):
    """Two events joined. The kriging errors of different responses count as independent."""

    parts: tuple[Event, Event]
    series: bool = static()

    def _leaves(self) -> tuple[Probability, ...]:
        return self.parts[0]._leaves() + self.parts[1]._leaves()

    def _anonymous(self) -> Self:
        return self._replace(parts=tuple(part._anonymous() for part in self.parts))

    def _split(self, prediction: Prediction) -> zip:
        cut = len(self.parts[0]._channels())
        end = len(self._channels())
        own = prediction.columns(0, cut), prediction.columns(cut, end)
        return zip(self.parts, own, strict=True)

    def _terms(self, prediction: Prediction) -> Array:
        order = slice(None, None, 1 if self.series else -1)
        a, b = (part._terms(own)[:, order] for part, own in self._split(prediction))
        return jnp.column_stack([a[:, 0] + a[:, 1] * b[:, 0], a[:, 1] * b[:, 1]])[:, order]

    def _margins(self, prediction: Prediction) -> tuple[Array, Array]:
        a, b = (part._margins(own) for part, own in self._split(prediction))
        first = (a[0] > b[0]) == self.series
        return jnp.where(first, a[0], b[0]), jnp.where(first, a[1], b[1])

    def __repr__(self) -> str:
        return f"({self.parts[0]} {'|' if self.series else '&'} {self.parts[1]})"
