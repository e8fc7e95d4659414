"""A verdict compares the surrogate's predictions at the probes with the simulator's results."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from jkrig.estimation.observed import observed_terms
from jkrig.estimation.sample_average import pointwise
from jkrig.learning.tuning import TUNING
from jkrig.measures.expectations import Expected
from jkrig.measures.measure import (
    Measure,
    Threshold,
    outputs_of,
    rises_with_quantity,
    thresholds_of,
)
from jkrig.measures.prediction import Output, unlogged
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.surrogate.sources import response_bands
from jkrig.surrogate.surrogate import predicted


class Verdict(NamedTuple):
    """A `Verdict` holds five flags for each probe."""

    contradicts: np.ndarray  # The result is a surprise that bears on the answer.
    reveals: np.ndarray  # The surprise is so great that it points to a hidden mode or basin.
    informs: np.ndarray  # The surrogate should learn from the probe, however far out it lies.
    crashes: np.ndarray  # The probe gave no result, where no failure was predicted.
    upsets: np.ndarray  # The surprise is so great that fitting it could move any average.


def verdict(
    subproblem: Subproblem,
    results: Simulations,
    elsewhere: np.ndarray,
    shares: np.ndarray,
    tails: Iterable[tuple[int, float]],
) -> Verdict:
    """Judge the probes, of which `elsewhere` marks those away from the answer's design.

    `shares` are those of `Claim.shares`, and `tails` the items of `Claim.tails`.
    """
    surrogate, outputs = subproblem.surrogate, subproblem.surrogate.outputs
    X = subproblem.task.space.model_inputs(results.points)
    mean, variance, logged, crash, *_ = surrogate.of_responses(predicted(surrogate, X), "random")
    sources, observed = surrogate.collapsed().sources, results.columns(outputs)

    def bands(deviations: float) -> np.ndarray:
        own = mean + np.multiply.outer([-deviations, 0, deviations], np.sqrt(variance))
        return response_bands(sources, surrogate.links, np.array(unlogged(own, logged, np)))

    low, middle, high = np.stack([bands(TUNING.surprise), bands(TUNING.grave_surprise)], axis=1)
    middle, surprise = middle[0], (observed < low) | (observed > high)  # (2, probes, outputs)
    names = (output.response for output in outputs)
    foretold = replace(results, responses=dict(zip(names, middle.T, strict=True)))

    def compared(measure: Measure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give a measure's predicted and observed terms, and whether a response was a surprise."""
        said, seen = (observed_terms(measure, runs)[:, 0] for runs in (foretold, results))
        return said, seen, surprise[..., list(map(outputs.index, outputs_of(measure)))].any(axis=2)

    def beside(threshold: Threshold) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if threshold.quantity.function:
            return compared(Expected(threshold.quantity))
        own = outputs.index(Output(str(threshold.quantity), threshold.lognormal))
        return middle[:, own], observed[:, own], surprise[..., own]

    parts = subproblem.parts
    thresholds = [own for measure in subproblem.task.measures for own in thresholds_of(measure)]
    limits = [(*beside(own), float(own.value)) for own in thresholds]
    limits += [(*compared(cast(Measure, parts[i].quantity)), b) for i, b in tails]
    contradicts, informs = np.zeros((2, len(results)), bool), np.zeros(len(results), bool)
    upsets = np.zeros(len(results), bool)
    for said, seen, surprised, threshold in limits:
        crossed = ((said - threshold) * (seen - threshold) < 0) & ~results.failed
        lesser, greater = np.sort(np.abs([said - threshold, seen - threshold]), axis=0)
        contradicts |= crossed & (surprised | elsewhere & surprised[0])
        informs |= crossed | (greater > TUNING.gross_factor * lesser) & surprised[0]
    for whole, part in ((own, part) for own in subproblem.simulated for part in own.parts):
        if not part.is_probability:
            said, seen, surprised = compared(measure := cast(Measure, part.quantity))
            gain = part.scale.sign * (said - seen)
            # A surprise on either side may favour a target, or a measure such as a variance. A
            # sweep is wrong either way.
            is_one_sided = rises_with_quantity(measure) and not whole.is_target
            gain = gain if is_one_sided and subproblem.task.is_search else np.abs(gain)
            contradicts |= elsewhere & surprised[0] & (gain > TUNING.material * part.spread)
            if not part.is_rare:
                errors = np.abs(said - seen) / part.spread
                # The square is what moves a deviation.
                moves = surprised[0] & (shares * np.maximum(errors, errors**2) > TUNING.moved_share)
                # Any model strays far out, but only something hidden does so by all that is known.
                is_gross = errors > TUNING.gross_factor * np.maximum(np.ptp(said) / part.spread, 1)
                contradicts |= [moves, moves & surprised[1] & is_gross]
                informs |= moves
                upsets |= surprised[1] & (errors > TUNING.material) & ~elsewhere
    risks = (c.integrand for c in parts if c.integrand and c.is_probability)
    foreseen = [(pointwise(own, results.points)[0] > 0.5) == own.crashes_count for own in risks]
    # A result contradicts a confident prediction of a crash.
    contradicts |= crash is not None and crash > TUNING.surprise
    worked = ~results.failed
    mild, grave = contradicts & worked
    crashes = results.failed & ~np.any(foreseen, axis=0)
    return Verdict(mild, grave, informs & worked, crashes, upsets & worked)
