"""A calibration's posterior is an uncertain input of a kind of its own."""

from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from jkrig.numerics.types import Floats
from jkrig.sampling.densities import normal_points
from jkrig.sampling.inputs import RandomInputs
from jkrig.sampling.joint.expansions import Expansion
from jkrig.sampling.joint.smoothing import ENOUGH, Smoothed, smoothed
from jkrig.sampling.marginals.forms import Law


class _Prior(Law):
    random: RandomInputs
    x: Floats

    def from_normal(self, u: Array) -> Array:
        return self.random.from_normal(self.x, u)  # type: ignore[arg-type]

    def to_normal(self, value: Array) -> Array:
        return self.random.to_normal(self.x, value)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, repr=False)
class Updated:
    """An `Updated` law is fitted to the posterior of the normals behind a prior.

    The prior's own map then gives the values. So its bounds, whole numbers and fields carry over,
    and so do its tails in the directions of which the measurements say little.
    """

    names: tuple[str, ...]
    columns: tuple[str, ...]
    law: Smoothed
    expansions: tuple[Expansion, ...]
    whole: tuple[str, ...]  # These columns are whole numbers.

    @classmethod
    def of(
        cls,
        names: tuple[str, ...],
        random: RandomInputs,
        x: np.ndarray,
        columns: tuple[str, ...],
        expansions: tuple[Expansion, ...],
        u: np.ndarray,
        worth: float,
    ) -> "Updated":
        prior, law = _Prior(random, x), smoothed(u, [(-np.inf, np.inf)] * len(columns), worth)
        values = np.asarray(prior.from_normal(u))  # type: ignore[arg-type]
        prior = _Prior(_with_masses(random, law, u), x)
        ends = np.array([values.min(axis=0), values.max(axis=0)])
        whole = tuple(columns[place] for place in random.whole)
        return cls(names, columns, replace(law, prior=prior, ends=ends), expansions, whole)

    def __repr__(self) -> str:
        return (
            f"the posterior of {', '.join(self.names)}, whose draws reach probabilities of "
            f"{ENOUGH / float(self.law.worth):.1g}"
        )


def _with_masses(random: RandomInputs, law: Smoothed, u: np.ndarray) -> RandomInputs:
    """Move the edges between a discrete input's values, so that each has its share of the draws.

    The posterior of its normal is a staircase, of which a smooth law would get the steps wrong.
    """
    if not random.discrete:
        return random
    smooth = law.from_normal(normal_points(len(u), u.shape[1], np.random.default_rng(0)))  # type: ignore[arg-type]
    true, fitted = (
        np.sort(np.asarray(own) @ np.transpose(random.mixing), axis=0) for own in (u, smooth)
    )
    marginals = list(random.marginals)
    for place, own in random.discrete.items():
        shifts = fitted[:, place] - true[:, place]
        edges, middles = (
            s + np.interp(s, true[:, place], shifts) for s in (own.edges, own.middles)
        )
        marginals[place] = replace(own, edges=edges, middles=middles)
    return replace(random, marginals=tuple(marginals))
