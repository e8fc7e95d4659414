"""An acquisition scores the candidates for the next simulation, and the best one runs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jkrig.common.names import unknown
from jkrig.kriging.fitting.fit import fit
from jkrig.kriging.model import Model
from jkrig.numerics.types import Rng
from jkrig.problem.axes import in_users_terms
from jkrig.problem.task import Task
from jkrig.surrogate.surrogate import Surrogate

ByName = Mapping[str, np.ndarray]


class Named(dict):
    """A `Named` is a dict that lists its keys in the error for an unknown one."""

    def __missing__(self, name: str) -> np.ndarray:
        raise KeyError(f"the acquisition reads an {unknown('name', name, self)}")


@dataclass(frozen=True, eq=False, repr=False)
class Candidates:
    """Some hundred points that bear on the answer, as an `Acquisition` sees them.

    Every array has one entry for each point. The kriging errors allow for the runs that are out,
    and for the points chosen earlier in the same batch.

    Attributes:
        inputs: The design variables and the uncertain inputs, by name.
        mean: The predicted responses, by name.
        std: Their kriging deviations.
        reduction: How much of the answer's kriging variance a run there would remove, for its cost.
        chance: The probability that a run there gives a result.
        places: The points as rows of numbers, among which distances can be taken. Each column
            spans a range of one.
        taken: The `places` of the runs that are out or chosen, with one row for each of those.
        rng: A NumPy generator. With it, the same seed gives the same study.
        margin: Of `failure_probability`, the predicted margin, which is positive in failure.
        margin_std: Its kriging deviation.
        log_improvement: Of `EGO`, the logarithm of the expected improvement, as a share of the
            objective's spread, times the probability of feasibility.

    Example:
        >>> def widest(candidates):
        ...     return candidates.std["loss"]
        >>> strategy = jkrig.strategies.Frugal(acquisition=widest)

    Source:
        Ginsbourger, Le Riche and Carraro (2010), "Kriging Is Well-Suited to Parallelize
        Optimization", for the choice of a batch.
    """

    _draw: Callable[[], ByName]
    _model: Callable[[], Model | None]
    _seen_by: Callable[[Surrogate], "Candidates"]
    inputs: ByName
    mean: ByName
    std: ByName
    reduction: np.ndarray
    chance: np.ndarray
    places: np.ndarray
    taken: np.ndarray
    rng: Rng
    margin: np.ndarray | None = None
    margin_std: np.ndarray | None = None
    log_improvement: np.ndarray | None = None

    def draw(self) -> ByName:
        """Draw the responses from the posterior, jointly at all points.

        Returns:
            An array for each response.
        """
        return self._draw()

    @cached_property
    def model(self) -> Model | None:
        """Give the kriging model of the finished runs, as `result.model` does."""
        return self._model()

    def __len__(self) -> int:
        return len(self.reduction)


class Acquisition:
    """A rule for the next simulation, which any default strategy takes as `acquisition=`.

    A subclass defines `__call__`. A plain function of the candidates serves too. The rule steers
    the search, and the strategy still judges the answer, checks it and says when to stop.

    Example:
        >>> class Thompson(jkrig.Acquisition):
        ...     def __call__(self, candidates):
        ...         return -candidates.draw()["f"]
        >>> problem = jkrig.Problem(lambda p: {"f": (p["a"] - 0.3) ** 2}, design={"a": (0, 1)})
        >>> strategy = jkrig.strategies.EGO(acquisition=Thompson())
        >>> round(jkrig.minimize(problem, "f", strategy=strategy).x["a"], 2)
        0.3

    Source:
        Jones (2001), "A Taxonomy of Global Optimization Methods Based on Response Surfaces".
    """

    def __call__(self, candidates: Candidates) -> ArrayLike:
        """Score the candidates. It is called for each point of a batch, and first as a test.

        Args:
            candidates: The points, with what the surrogate knows of them.

        Returns:
            One number for each, of which the greatest is simulated.
        """
        raise TypeError(f"{type(self).__name__} must define __call__(self, candidates)")

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={own!r}" for name, own in vars(self).items())
        return f"{type(self).__name__}({fields})"


Rule = Callable[[Candidates], ArrayLike]


class VarianceReduction(Acquisition):
    """`VarianceReduction`, the default rule, removes the most of the answer's kriging variance."""

    def __call__(self, candidates: Candidates) -> np.ndarray:
        return candidates.reduction


def seen_by(candidates: Candidates, surrogate: Surrogate) -> Candidates:
    """Give the same points of the same batch, with another surrogate's predictions."""
    return candidates._seen_by(surrogate)  # noqa: SLF001 - users have no surrogates


def checked(rule: Rule) -> Rule:
    """Wrap a user's rule, to check its scores and rule out points that are likely to crash."""

    def scores(candidates: Candidates) -> np.ndarray:
        own = np.asarray(given := rule(candidates))
        if own.shape != (len(candidates),) or own.dtype.kind not in "fiub":
            raise ValueError(
                f"the acquisition must return one number for each of the {len(candidates)} "
                f"candidates, not {given!r:.80}"
            )
        if np.isnan(own := own.astype(float)).all():
            raise ValueError("the acquisition gave NaN for all candidates")
        # A failed run teaches the model nothing, so a rule would ask for its neighbours for ever.
        is_hopeless = candidates.chance < candidates.chance.max() / 2
        return np.where(is_hopeless | np.isnan(own), -np.inf, own)

    return scores


def rehearse(rule: Rule, task: Task, points: np.ndarray, offered: Iterable[str]) -> None:
    """Call a rule on made-up responses, so that a slip shows before any simulation is paid for.

    `offered` names the attributes of `Candidates` that only some strategies fill in.
    """
    rng, space = np.random.default_rng(0), task.space

    class MadeUp(Named):
        def __missing__(self, name: str) -> np.ndarray:
            # Only the runs will show which arrays there are, or which responses `propagate` has.
            return some if "(" in name or not task.responses else super().__missing__(name)

    def model() -> Model:
        table = {name: inputs[name] for name in space.inputs}
        return fit(table, dict(responses), noise=1.0)

    some = 1 + rng.random(len(points))
    inputs = Named(in_users_terms(dict(zip(space.names, points.T, strict=True)), space.axes))
    responses = MadeUp(dict.fromkeys(task.responses or ["response"], some))
    places = space.spaced(points)
    parts = inputs, responses, responses, some, np.ones(len(points)), places, places[:1], rng
    candidates: Candidates = Candidates(lambda: responses, model, lambda _: candidates, *parts)
    extras: dict = dict.fromkeys(offered, some)
    rule(replace(candidates, **extras))
