"""A rough response is split into modes, or seen through a link, where that predicts it better."""

from collections.abc import Container

import numpy as np

from jkrig.kriging.validation import CLEAR_GAIN, loo_densities, loo_errors
from jkrig.measures.link import Link
from jkrig.measures.prediction import Role, Source
from jkrig.measures.probabilities import Probability, components_of, limit_state
from jkrig.measures.quantiles import TailMeasure
from jkrig.numerics.types import Rng
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.marginals.discrete import Discrete
from jkrig.sampling.marginals.forms import is_normal
from jkrig.surrogate.modes.links import is_staircase, plateaus_of, steps_of
from jkrig.surrogate.modes.models import ONE_ROW
from jkrig.surrogate.modes.response import Parts, Response, Split
from jkrig.surrogate.modes.stack import Marginals, Stack
from jkrig.surrogate.plateaus import sole_events
from jkrig.surrogate.surrogate import Surrogate
from jkrig.surrogate.training import GROWTH, capacity_of

# Beyond this many rows the search is dear, and goes on only where it has found modes before.
_MANY_ROWS = 450
# The search costs as much as a fit. A response that no event reads gets it only while its
# leave-one-out errors exceed this share of its deviation.
_ROUGH = 0.05
_ON_THRESHOLD = 1e-4  # A plateau within this share of the response's range lies on the threshold.

Splits = dict[str, Split]


def with_modes(
    task: Task,
    surrogate: Surrogate,
    data: Simulations,
    last: Splits,
    rng: Rng,
    skipped: Container[int] = (),
) -> tuple[Surrogate, Splits]:
    """Split the outputs into modes, where that predicts better. The `skipped` ones stay whole."""
    model, splits, marginals = surrogate.model, Splits(), _non_normal(task)
    X, parts, sources, links = model.X, list[Parts](), list[Source](), dict[int, Link]()
    rows = {
        bytes(row): i for i, row in reversed(list(enumerate(task.space.model_inputs(data.points))))
    }
    thresholds, errors = _thresholds(task), np.sqrt(np.mean(loo_errors(model)[0] ** 2, axis=0))
    events = sole_events(task.measures)
    for column, (name, lognormal) in enumerate(surrogate.outputs):
        old = last.get(name, Split({}))
        is_dear = len(X) > _MANY_ROWS and not old.is_rough
        if lognormal or column in skipped or len(X) <= X.shape[1] + 2 or is_dear:
            continue
        y, modelled = data.responses[name][[rows[bytes(row)] for row in X]], model.y[:, column]
        y = _at_step(events[name], X, y, task.by_signs) if name in events else y
        is_rough = old.is_rough or errors[column] > _ROUGH * modelled.std()
        is_rough = is_rough or plateaus_of(X, y).any()
        if not np.ptp(y) or not (is_rough or name in thresholds):
            continue
        is_logged, whole = bool(surrogate.logged[column]), loo_densities(model)[:, column]
        # A plateau that the model has continued is not predicted at all.
        whole = whole - modelled if is_logged else np.where(y == modelled, whole, -np.inf)
        response = Response(task, X, y, thresholds.get(name), marginals)
        splits[name], own = _split(response, is_logged, whole, bool(is_rough), old, rng)
        if own:
            parts.append(own)
            links |= {column: own.link} if own.link else {}
            sources += [Source(column, role) for role in own.roles]
    if not parts:
        return surrogate, splits
    members = [member for own in parts for member in own.members]
    logged = [own.is_logged and role != Role.GATE for own in parts for role in own.roles]
    stack = Stack.of(members, marginals, capacity_of(max(len(own.rows.X) for own in members)))
    return surrogate.with_modes(stack, sources, logged, links), splits


def _at_step(event: Probability, X: np.ndarray, y: np.ndarray, by_signs: bool) -> np.ndarray:
    """Reduce a response to pass or fail, if that is asked for or the response is a staircase.

    The heights of a count's other steps say nothing of where that one lies. Steps that are as fine
    as a solver's rounding are no staircase.
    """
    sign, threshold = map(float, limit_state(event))
    fails = sign * (y - threshold) > 0
    if fails.all() or not fails.any() or not (by_signs or is_staircase(X, y)):
        return y
    if by_signs:
        return threshold + sign * y.std() * (2 * fails - 1)
    sides = sign * np.array([np.max(sign * y[~fails]), np.min(sign * y[fails])])
    return sides[1 * fails] if np.ptp(sides) > _ROUGH * y.std() else y


def _split(
    response: Response, is_logged: bool, whole: np.ndarray, is_rough: bool, old: Split, rng: Rng
) -> tuple[Split, Parts | None]:
    """Choose among the `whole` model, modes and a link, by their rows' log densities."""
    flat = plateaus_of(response.X, response.y) != 0
    if response.threshold in steps_of(
        response.X, response.y
    ):  # The whole model has moved that step.
        return Split({}), None
    is_due = flat.any() or not old.firm or len(flat) >= GROWTH * old.link_lost_at
    # A staircase may go on beyond the steps that the runs have met, which a link would deny.
    is_due = is_due and not is_staircase(response.X, response.y)
    through = response.through_link(old, rng) if is_rough and is_due else None
    warm = through.warm if through else None
    if through and (flat.all() or _rests_on_threshold(response, flat)):
        return Split(old.labels, latent=warm, is_linked=True), through.parts

    found = (response.logarithm() if is_logged else response).searched(old, rng)
    # The logarithm was chosen for the whole, whose steep mode it tames, and may bend the modes.
    if is_logged and len(found.best.modes) > 1:
        found = max(found, response.searched(old, rng), key=lambda own: own.densities.sum())
    first, *others = found.best.modes
    # A missed mode harms an event most, and other measures can wait for clear signs.
    needed = CLEAR_GAIN if response.threshold is None else 0.0
    # One mode differs from the whole model only if it reads normal scores.
    differs = others or found.response.views[first.view].in_scores
    has_modes = differs and _gain(found.densities, whole) > needed
    if through:
        rival = np.where(flat, found.best.loo_chances, found.densities) if has_modes else whole
        is_unrivalled = flat.any() and not (has_modes and others)
        if is_unrivalled or _gain(through.densities, rival) > CLEAR_GAIN * (not flat.any()):
            return Split(found.labels, latent=warm, is_linked=True), through.parts
    if not has_modes:
        return Split(found.labels, latent=warm), None
    split, parts = found.response.modelled(found, old, rng)
    lost_at = len(flat) if is_due else old.link_lost_at
    return split._replace(latent=warm, link_lost_at=lost_at), parts


def _gain(densities: np.ndarray, others: np.ndarray) -> float:
    return float((densities - others).clip(-ONE_ROW, ONE_ROW).sum())


def _rests_on_threshold(response: Response, flat: np.ndarray) -> bool:
    """Tell whether a plateau is so near the threshold that a mode's error would straddle it."""
    y, threshold = response.y, response.threshold
    return threshold is not None and any(np.abs(y[flat] - threshold) <= _ON_THRESHOLD * np.ptp(y))


def _thresholds(task: Task) -> dict[str, float]:
    """Give each response's threshold of failure, from an event or from a limit on its quantile."""
    thresholds = {}
    for measure, limit in ((own.measure, own.limit) for own in task.constraints):
        if isinstance(measure, TailMeasure) and not measure.quantity.function:
            thresholds[measure.quantity.responses[0]] = measure.quantity.sign * limit
    events = (part for measure in task.measures for part in components_of(measure))
    return thresholds | {event.response: float(limit_state(event)[1]) for event in events}


def _non_normal(task: Task) -> Marginals:
    space = task.space
    pairs = zip(space.uncertain, space.random.marginals, strict=True)
    by_name = {name: m for name, m in pairs if not is_normal(m) and not isinstance(m, Discrete)}
    return tuple(map(by_name.get, space.inputs))
