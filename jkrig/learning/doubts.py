"""A risk can be no surer than its inputs' laws, and two kinds of law are only approximate.

Draws are a finite sample, and a field leaves some modes out. More simulations would mend neither,
so their share of the error is added once, to a study's last answer.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.sample_average import pointwise
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.optimize.composites import criterion_of
from jkrig.optimize.criteria import Criterion
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Task
from jkrig.sampling.densities import resample
from jkrig.sampling.inputs import Joint
from jkrig.sampling.joint.expansions import Modes
from jkrig.sampling.joint.smoothing import ENOUGH, Smoothed
from jkrig.sampling.statistics import Z_95

_SAMPLES = 2**15
_LEAST = 1e-100  # A smaller probability counts as this one, so that ratios stay finite.
_TOLERATED = 0.1  # The modes that are left out may move a risk by this share of it.


class _Doubt(NamedTuple):
    share: float  # This is the standard error that it adds, as a share of the probability.
    note: str  # It is empty unless the answer can be no success.


def with_doubts(task: Task, answer: Answer, data: Simulations) -> Answer:
    """Widen the errors of the answer's probabilities, and fail one that the laws cannot support."""
    space = task.space
    if not (answer.surrogate and answer.values.size and (_samples(space) or _fields(space))):
        return answer
    errors, notes, rng = answer.errors.copy(), list[str](), np.random.default_rng(task.seed)
    for index, role in enumerate(task.roles[: answer.values.shape[-1]]):
        density = answer.densities[index] if answer.densities else None
        own = criterion_of(space, *role, data, answer.surrogate, density, is_yield=task.is_yield)
        for row in np.ndindex(answer.values.shape[:-1]) if own.is_probability else ():
            side, risk = own.rarer_side(value := float(answer.values[row][index]))
            doubts = list(_doubts(side, answer.x[row], risk := max(risk, _LEAST), rng))
            factor = _factor(float(np.linalg.norm([doubt.share for doubt in doubts])))
            steps = risk * np.array([1 - 1 / factor, factor - 1])
            errors[row][index] = np.hypot(errors[row][index], steps.sum() / (2 * Z_95))
            if answer.interval:
                steps = steps if side is own else steps[::-1]
                ends = value + np.array([-1, 1]) * np.hypot(
                    np.subtract(answer.interval, value), steps
                )
                answer = replace(answer, interval=cast(tuple, tuple(ends.clip(0, 1).tolist())))
            # A constraint that holds even at the upper end is in no doubt.
            for _, note in doubts if risk * factor > (side.level or NEGLIGIBLE) else ():
                notes += [note] * bool(note)
    message = "; but ".join([answer.message, *notes[:1]])
    return replace(answer, errors=errors, success=answer.success and not notes, message=message)


def _factor(share: float) -> float:
    """Give the ratio of the upper end of Wilson's interval to a count with this relative error.

    However few draws are expected in a region, that end stays at about four of them.
    """
    reach = Z_95 * share
    return float(1 + reach**2 / 2 + reach * np.sqrt(1 + reach**2 / 4))


def _samples(space: InputSpace) -> list[Joint]:
    return [own for own in space.random.joints if isinstance(own.law, Smoothed)]


def _fields(space: InputSpace) -> list[Modes]:
    return [own for own in space.expansions if isinstance(own, Modes) and own.left_out > 0]


def _doubts(criterion: Criterion, x: np.ndarray, risk: float, rng: Rng) -> Iterator[_Doubt]:
    space, integrand = criterion.space, cast(Integrand, criterion.integrand)

    def fails(u: np.ndarray) -> np.ndarray:
        return pointwise(integrand, space.points(x, u))[0]

    u, weights, _ = criterion.adapted(space.to_unit(x), None, rng).proposal.draw(_SAMPLES, rng)
    if not (sampled := (mass := weights * fails(u)).sum()) > 0:
        return
    for joint in _samples(space):
        # The variance, over the draws, of the risk p that each leaves is E[p²] − P². The first part
        # is P times the chance that a failure is one again, when all other inputs are drawn anew.
        again = rng.standard_normal((_SAMPLES, u.shape[1]))
        again[:, joint.places] = u[resample(mass, _SAMPLES, rng)][:, joint.places]
        excess = max(fails(again).mean() - risk, _LEAST**2)
        count = float(cast(Smoothed, joint.law).worth * risk / excess)
        names = [name for name, own in space.groups.items() if own[0] in joint.places]
        note = (
            f"{criterion.quantity} rests on values of {', '.join(names)} that only about "
            f"{count:.2g} of their draws reach, which its error counts; give more draws"
        )
        yield _Doubt(count**-0.5, note * (count < ENOUGH))
    for field in _fields(space):
        # The modes that are left out are taken to matter as much, for their variance, as the last
        # third of those that are kept. The same samples without those show how much that is.
        last, scores = slice(len(field.modes) * 2 // 3, None), space.scores(u)
        scores[:, space.groups[field.name][last]] = 0
        change = abs(weights @ fails(space.from_scores(scores)) / sampled - 1)
        share = float(change * field.left_out / np.mean(np.sum(field.basis[:, last] ** 2, axis=1)))
        note = (
            f"the modes that {field.name!r} leaves out may move {criterion.quantity} by "
            f"{100 * share:.0f} %; give the Field more `modes`"
        )
        yield _Doubt(share, note * (share > _TOLERATED))
