"""A probability has derivatives in each input's mean and deviation, and in its thresholds."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from jaxtyping import PyTree

from jkrig.common.entries import grouped
from jkrig.estimation.elasticities import Pulls, Slopes, of_marginal, of_values, on_modes
from jkrig.estimation.function import BANDWIDTH
from jkrig.measures.measure import Measure, leaves_of
from jkrig.measures.probabilities import Probability, limit_state
from jkrig.problem.problem import assembly_of
from jkrig.running.findings import Rarer
from jkrig.sampling.joint.expansions import Modes
from jkrig.sampling.marginals.forms import Marginal

# Only the few samples next to the limit state have a slope, so this takes more than the risk does.
_SAMPLES = 2**18


def named_slopes(rarer: Rarer) -> dict[str, dict[str, tuple[PyTree, PyTree]]]:
    """Give each number, with the derivative of the rarer side's log probability in it."""
    space, x = rarer.task.space, rarer.x
    if not (space.uncertain and rarer.probability > 0):
        return {}
    samples = rarer.criterion.proposal.draw(_SAMPLES, np.random.default_rng(rarer.task.seed))
    rarer = rarer._replace(samples=samples)
    side, measure = (
        replace(rarer.criterion, constraint=None),
        cast(Measure, rarer.criterion.quantity),
    )
    smoothed = side.smoothed(x, samples, rarer.probability, BANDWIDTH)
    if not (pulls := Pulls.of(space, smoothed, measure, x, samples)):
        return {}
    found = _of_inputs(rarer, pulls)
    rows = [
        grouped({name: own[kind][moment] for name, own in found.items()})
        for moment in (0, 1)
        for kind in (0, 1)
    ]
    slopes = {
        n: {"mean": (rows[0][n], rows[1][n]), "deviation": (rows[2][n], rows[3][n])}
        for n in space.groups
        if n in rows[0]
    }
    for event, pulled in zip(leaves_of(measure), leaves_of(pulls.of_measure), strict=True):
        if isinstance(event, Probability):
            numbers = (
                np.asarray(limit_state(cast(Probability, own))[1]) for own in (event, pulled)
            )
            slopes[str(event)[2:-1]] = {"threshold": tuple(numbers)}
    return slopes


def _of_inputs(rarer: Rarer, pulls: Pulls) -> dict[str, Slopes]:
    space, x, samples = rarer.task.space, rarer.x, rarer.samples
    found: dict[str, Slopes | None] = {}
    scores, stated = space.scores(samples.u), assembly_of(rarer.task.problem).stated
    marginals, modes = (
        space.random.marginals_at(x),
        {n for own in space.expansions for n in own.modes},
    )
    if joints := space.random.in_joints:
        values, prior = (own[:, len(x) :] for own in (space.points(x, samples.u), space.drawn(x)))
    for place, name in enumerate(space.uncertain):
        if name in modes or space.discrete[len(x) + place]:
            continue
        if place in joints:
            found[name] = of_values(values[:, place], prior[:, place], pulls.of_values[:, place])
            continue
        law = stated.get(name)
        law = law(space.named(x)) if space.random.makers[place] and callable(law) else law
        found[name] = of_marginal(
            marginals[place], law, partial(_pulled, pulls.of_scores[:, place], scores[:, place])
        )
    for own in space.expansions:
        if isinstance(own, Modes) and isinstance(own.marginal, Marginal):
            places = space.groups[own.name]
            pulled = partial(on_modes, own, scores[:, places], pulls.of_scores[:, places])
            found[own.name] = of_marginal(
                own.marginal, getattr(stated.get(own.name), "marginal", None), pulled
            )
    lacking = {getattr(name, "array", name) for name, own in found.items() if own is None}
    return {n: own for n, own in found.items() if own and getattr(n, "array", n) not in lacking}


def _pulled(pulls: np.ndarray, scores: np.ndarray, move: PyTree) -> np.ndarray:
    return pulls @ move(scores)
