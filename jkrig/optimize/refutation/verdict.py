"""What the surrogate foretold at the probes, and whether the simulator bore it out."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from jkrig.estimation.observed import observed_terms
from jkrig.estimation.sample_average import pointwise
from jkrig.estimation.scales import LinearScale
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.measures import Measure
from jkrig.problem.outputs import Output, outputs_of
from jkrig.problem.probabilities import Fragility, components_of, limit_state
from jkrig.problem.simulations import Simulations
from jkrig.surrogate.sources import response_bands
from jkrig.surrogate.surrogate import predicted, unlogged

# A response is a surprise beyond this many kriging deviations.
SURE = 3.0
# Among dozens of probes a rough model has such surprises by chance, but none beyond this many.
_ASTONISHING = 6.0
# On the right side of its threshold, it shows another mode if its margin is off by this factor.
_GROSS = 3.0
# A surprise in a mean matters if it is favourable by this share of the quantity's spread.
_BETTER = 0.1


class Verdict(NamedTuple):
    """By probe."""

    contradicts: np.ndarray  # A surprise that bears on the answer
    reveals: np.ndarray  # Such a one that points to a hidden mode or basin
    informs: np.ndarray  # The surrogate should learn from it, however far out it lies
    crashes: np.ndarray  # No result, where no failure was foreseen


def verdict(
    subproblem: Subproblem,
    results: Simulations,
    elsewhere: np.ndarray,
    tails: Iterable[tuple[int, float]],
) -> Verdict:
    """`elsewhere` marks the probes away from the answer's design. `tails` are as in `Claim`."""
    surrogate, outputs = subproblem.surrogate, subproblem.surrogate.outputs
    X = subproblem.task.space.model_inputs(results.points)
    mean, variance, logged, crash = surrogate.of_responses(predicted(surrogate, X), "random")
    sources, observed = surrogate.collapsed().sources, results.columns(outputs)

    def bands(deviations: float) -> np.ndarray:
        own = mean + np.multiply.outer([-deviations, 0, deviations], np.sqrt(variance))
        return response_bands(sources, np.array(unlogged(own, logged, np)))

    low, middle, high = np.stack([bands(SURE), bands(_ASTONISHING)], axis=1)
    middle, surprise = middle[0], (observed < low) | (observed > high)  # (2, probes, outputs)
    names = (output.response for output in outputs)
    foretold = replace(results, responses=dict(zip(names, middle.T, strict=True)))

    def compared(measure: Measure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its quantity as foretold and as seen, and whether a response of it was a surprise."""
        said, seen = (observed_terms(measure, runs)[:, 0] for runs in (foretold, results))
        return said, seen, surprise[..., list(map(outputs.index, outputs_of(measure)))].any(axis=2)

    limits = [
        (middle[:, own], observed[:, own], surprise[..., own], threshold)
        for measure in subproblem.task.measures
        for own, threshold in ((outputs.index(o), b) for o, b in _thresholds(measure))
    ]
    limits += [(*compared(cast(Measure, subproblem.criteria[i].quantity)), b) for i, b in tails]
    contradicts, informs = np.zeros((2, len(results)), bool), np.zeros(len(results), bool)
    for said, seen, surprised, threshold in limits:
        crossed = ((said - threshold) * (seen - threshold) < 0) & ~results.failed
        lesser, greater = np.sort(np.abs([said - threshold, seen - threshold]), axis=0)
        contradicts |= crossed & (surprised | elsewhere & surprised[0])
        informs |= crossed | (greater > _GROSS * lesser) & surprised[0]
    for criterion in (c for c in subproblem.simulated if not c.is_probability):
        said, seen, surprised = compared(cast(Measure, criterion.quantity))
        scale = cast(LinearScale, criterion.scale)
        better = scale.sign * (said - seen) > _BETTER * scale.unit
        contradicts |= elsewhere & surprised[0] & better
    risks = (c.integrand for c in subproblem.criteria if c.integrand and c.is_probability)
    foreseen = np.any([(pointwise(r, X)[0] > 0.5) == r.crashes_count for r in risks], axis=0)
    contradicts |= crash is not None and crash > SURE  # If it worked after all
    worked = ~results.failed
    mild, grave = contradicts & worked
    return Verdict(mild, grave, informs & worked, results.failed & ~foreseen)


def _thresholds(measure: Measure) -> Iterator[tuple[Output, float]]:
    if isinstance(measure, Fragility):
        yield from zip(outputs_of(measure), map(float, measure.thresholds.values()), strict=True)
    for event in components_of(measure):
        yield Output(event.response), float(limit_state(event)[1])
