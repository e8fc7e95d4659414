"""An answer can be no surer than its inputs' laws, and two kinds of law are only approximate.

Draws are a finite sample, and a field leaves some modes out. More simulations would mend neither,
so their share of the error is added once, to a study's last answer.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.sample_average import pointwise
from jkrig.measures.measure import NEGLIGIBLE, Measure
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.optimize.composites import criterion_of
from jkrig.optimize.criteria import Criterion
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.densities import resample
from jkrig.sampling.joint.expansions import Modes
from jkrig.sampling.joint.smoothing import ENOUGH, Smoothed
from jkrig.sampling.statistics import Z_95
from jkrig.surrogate.surrogate import Surrogate

_SAMPLES = 2**14
_SIDES = np.array([-1, 1])
_LEAST = 1e-100  # A smaller probability counts as this one, so that ratios stay finite.
# The missing modes may move a risk by this share of it. Any other measure may move by the second
# share of its terms' deviation, which in a tail of 1e-3 comes to the same.
_TOLERATED, _OF_DEVIATION = 0.1, 0.03
_SLIGHTLY = 0.2  # The leading modes lose this share of their variance, to show their weight.
_STEEPEST = 4  # A mode's weight in a second difference grows with this power of its number.


class _Doubt(NamedTuple):
    steps: tuple[float, float]  # It adds these to the two sides of a 95 % interval.
    note: str  # It is empty unless the answer can be no success.


def with_doubts(task: Task, answer: Answer, data: Simulations) -> Answer:
    """Widen the answer's errors, and fail one that the laws cannot support."""
    space, surrogate = task.space, answer.surrogate
    fields = [own for own in space.expansions if isinstance(own, Modes) and len(own.missing)]
    has_draws = any(isinstance(own.law, Smoothed) for own in space.random.joints)
    if not (surrogate and answer.values.size and (fields or has_draws)) or answer.posterior:
        return answer
    errors, notes, rng = answer.errors.copy(), list[str](), np.random.default_rng(task.seed)
    for index, role in enumerate(task.roles):
        make = partial(criterion_of, space, *role, data, is_yield=task.is_yield)
        own = make(surrogate, answer.densities[index] if answer.densities else None)
        for row in np.ndindex(answer.values.shape[:-1]) if isinstance(role[0], Measure) else ():
            x, value = answer.x[row], float(answer.values[row][index])
            near = own.adapted(space.to_unit(x), None, rng)
            doubts = [_of_field(field, near, make, surrogate, x, value) for field in fields]
            doubts += _of_draws(near, x, value, rng) if has_draws and own.is_rare else ()
            steps = np.linalg.norm([(0, 0), *(doubt.steps for doubt in doubts)], axis=0)
            errors[row][index] = np.hypot(errors[row][index], steps.sum() / (2 * Z_95))
            if answer.interval:
                ends = value + _SIDES * np.hypot(np.subtract(answer.interval, value), steps)
                answer = replace(answer, interval=cast(tuple, tuple(ends.clip(0, 1).tolist())))
            if _may_matter(own, value + _SIDES * steps):
                notes += [doubt.note for doubt in doubts if doubt.note]
    message = "; but ".join([answer.message, *notes[:1]])
    return replace(answer, errors=errors, success=answer.success and not notes, message=message)


def _may_matter(criterion: Criterion, ends: np.ndarray) -> bool:
    """Tell whether a doubt matters.

    It does not if a limit holds at both `ends`, or no risk is left.
    """
    limit = criterion.constraint
    if not limit:
        return not criterion.is_probability or min(ends[1], 1 - ends[0]) > NEGLIGIBLE
    # The draws' doubt about a quantile has no size, so the ends say nothing of it.
    return bool(
        limit.is_target or criterion.rarity or np.any(limit.sign * (ends - limit.limit) > 0)
    )


def _of_draws(criterion: Criterion, x: np.ndarray, value: float, rng: Rng) -> Iterator[_Doubt]:
    """Give the error of a Monte Carlo on each set of draws, for a measure's deciding event."""
    space = criterion.space
    if criterion.rarity:
        side, event, risk = criterion, criterion.exceeding(value), criterion.rarity
    else:
        side, risk = criterion.rarer_side(value)
        event, risk = cast(Integrand, side.integrand), max(risk, _LEAST)
    u, weights, _ = criterion.proposal.draw(2 * _SAMPLES, rng)
    mass = weights * pointwise(event, space.points(x, u))[0]
    for joint in (
        own for own in space.random.joints if isinstance(own.law, Smoothed) and mass.any()
    ):
        # The variance, over the draws, of the risk p that each leaves is E[p²] − P². The first part
        # is P times the chance that a failure is one again, when all other inputs are drawn anew.
        again = rng.standard_normal(u.shape)
        again[:, joint.places] = u[resample(mass, len(u), rng)][:, joint.places]
        excess = max(pointwise(event, space.points(x, again))[0].mean() - risk, _LEAST**2)
        count = float(cast(Smoothed, joint.law).worth * risk / excess)
        # However few draws are expected there, the upper end of Wilson's interval is about four.
        reach = Z_95**2 / count
        factor = 1 + reach / 2 + np.sqrt(reach) * np.sqrt(1 + reach / 4)
        steps = risk * np.array([1 - 1 / factor, factor - 1]) * criterion.is_probability
        names = [name for name, own in space.groups.items() if own[0] in joint.places]
        note = (
            f"{criterion.quantity} rests on values of {', '.join(names)} that only about "
            f"{count:.2g} of their draws reach; give more draws"
        )
        yield _Doubt(tuple(steps if side is criterion else steps[::-1]), note * (count < ENOUGH))


def _of_field(
    field: Modes,
    criterion: Criterion,
    make: Callable[..., Criterion],
    surrogate: Surrogate,
    x: np.ndarray,
    value: float,
) -> _Doubt:
    """Find what a measure would be, if the last modes also had the variance of the missing ones.

    The missing ones count the more, the faster the modes' weight grows from the first to the last.
    """
    places, count = np.array(criterion.space.groups[field.name]), len(field.modes)
    shares, random = np.mean(np.square(field.basis), axis=0), surrogate.random

    def estimate(modes: np.ndarray, variance: float) -> Estimate:
        scales = np.where(
            np.isin(np.arange(len(random.marginals)), places[modes]), variance**0.5, 1
        )
        own = replace(surrogate, random=replace(random, mixing=scales[:, None] * random.mixing))
        return make(own, criterion.density).estimator(_SAMPLES, np.random.default_rng(0))(x)

    # The last part has an odd and an even mode, since a symmetric response reads only every other
    # one.
    last = np.arange(max(count - max(count // 3, 2), 0), count)
    earlier, plain, power = np.arange(last[0]), estimate(last, 1), float(_STEEPEST)
    if len(earlier):
        weights = [
            abs(estimate(own, 1 - cut).value - plain.value) / (cut * shares[own].sum()) + 1e-300
            for own, cut in ((earlier, _SLIGHTLY), (last, 1))
        ]
        ratio = (last.mean() + 1) / np.average(earlier + 1, weights=shares[earlier])
        power = np.clip(np.log(weights[1] / weights[0]) / np.log(ratio), 0, _STEEPEST)
    numbers = count + 1 + np.arange(len(field.missing))
    lost = (
        np.average((numbers / (last.mean() + 1)) ** power, weights=field.missing) * field.left_out
    )
    shift = abs(estimate(last, float(1 + lost / shares[last].sum())).value - plain.value)
    allowed = _OF_DEVIATION * plain.error * np.sqrt(_SAMPLES)
    if criterion.is_probability:
        allowed = _TOLERATED * max(min(value, 1 - value), NEGLIGIBLE)
    note = (
        f"the modes that {field.name!r} leaves out may move {criterion.quantity} by {shift:.2g} or "
        "more; give the Field more `modes`"
    )
    return _Doubt((Z_95 * shift,) * 2, note * bool(shift > allowed))
