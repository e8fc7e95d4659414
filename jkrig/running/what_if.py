"""A what-if asks a finished study's question again with other laws, thresholds or another design.

It is a study of its own that begins with all the earlier runs. So it has an error and checks like
any other, and they decide whether those runs reach far enough.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jkrig.common.entries import flattened
from jkrig.common.facade import inner
from jkrig.common.names import unknown
from jkrig.measures.constraints import Constraint, measure_of
from jkrig.measures.measure import Measure, is_probability, leaves_of, transformed
from jkrig.measures.probabilities import Event, Probability
from jkrig.numerics.precision import with_float64
from jkrig.numerics.seeds import Seed
from jkrig.problem.problem import simulators_of, with_laws
from jkrig.problem.variables import Design
from jkrig.running.api import Options, answer_to
from jkrig.running.earlier import Earlier
from jkrig.running.findings import Findings
from jkrig.running.question import QUESTIONS, Changed, Question
from jkrig.running.results import Reported
from jkrig.running.study import driver_of


class Changes(NamedTuple):
    """`Changes` holds the arguments of `what_if`."""

    uncertain: PyTree
    correlation: PyTree
    threshold: ArrayLike | Mapping[str, ArrayLike] | None
    measure: Measure | Constraint | None
    which: int | str | None
    x: Design | None


def what_if(result: Reported, changes: Changes, options: dict[str, PyTree]) -> Reported:
    findings = inner(result)
    task, run = cast(Question, findings.task), findings.run
    if "data" in options:
        raise TypeError("a what-if begins with this study's own runs, and takes no `data`")
    for name in options.keys() - Options.__optional_keys__:
        known = "uncertain", "correlation", "threshold", "measure", "index", "x"
        raise TypeError(unknown("option", name, [*known, *Options.__annotations__]))
    changed = _changed(task, changes)
    if directory := run.options["directory"]:  # This refuses a simulator that has since changed.
        same = with_float64(task.asked_again)(Changed(task.problem, *task.given, None), task.seed)
        vouched = options.get("same_simulator", False)
        driver_of(same, run.method.settings, directory=directory, same_simulator=vouched)
    usual = {name: own for name, own in run.options.items() if name != "directory"}
    usual |= {"seed": task.seed, "budget": None if run.budget == np.inf else run.budget}
    if options.get("executor") is not None:
        usual.pop("workers", None)
    if task.is_search and changed.x is not None:
        stated = partial(_of_one_design, findings, changed, changes)
    else:
        usual["strategy"] = run.method.settings
        stated = partial(_from_the_answer(findings).asked_again, changed)
    # Without a simulator the runs must suffice, and the answer says whether they do.
    is_of_table = None in simulators_of(task.problem)
    options = usual | options | {"data": Earlier(result)}
    return answer_to(type(task), changed.problem, stated, options, is_of_table)


def _from_the_answer(findings: Findings) -> Question:
    """Give the question, with a search for one design starting at the one that it has found."""
    task, x = cast(Question, findings.task), findings.answer.x
    return replace(task, x=x) if task.is_search and x.ndim == 1 else task


@with_float64
def _changed(task: Question, changes: Changes) -> Changed:
    if not isinstance(changes.x, Mapping | None):
        raise TypeError(f"x must be a dict with some of the keys {list(task.space.design)}")
    given: list[PyTree] = [*task.given[0], *task.given[1]]
    if changes.measure is not None:
        place = _place(task, changes)
        given[place] = _with_measure(given[place], changes.measure, place < len(task.objectives))
    if changes.threshold is not None:
        places = range(len(given)) if changes.which is None else [_place(task, changes)]
        given = _with_thresholds(given, places, changes.threshold)
    problem = with_laws(task.problem, changes.uncertain, changes.correlation)
    old, new = (own.whole(own.medians) for own in (task.space, inner(problem)))
    for name in (name for name in task.space.groups if np.shape(old[name]) != np.shape(new[name])):
        raise ValueError(
            f"{name!r} has the shape {np.shape(old[name])} in the runs so far, but its new "
            f"distribution has the shape {np.shape(new[name])}"
        )
    x = None if changes.x is None else dict(flattened(changes.x, task.space.design))
    return Changed(problem, given[: len(task.given[0])], given[len(task.given[0]) :], x)


def _place(task: Question, changes: Changes) -> int:
    """Find the measure that the user means, among the objectives and then the constraints."""
    if task.takes_arrays:
        raise ValueError("this study is of distributions, and has no measure or threshold")
    if changes.which is not None:
        return task.index_of(changes.which)
    places = [place for place, own in enumerate(task.quantities) if isinstance(own, Measure)]
    if len(places) > 1 and changes.measure is not None:
        return task.index_of(changes.measure)
    risks = [place for place in places if is_probability(task.quantities[place])]
    if len(places := risks or places) > 1:
        known = {place: task.quantities[place] for place in places}
        raise ValueError(f"say by `index` which of the study's measures is meant: {known}")
    return places[0]


def _with_measure(old: PyTree, new: PyTree, is_objective: bool) -> PyTree:
    if not isinstance(new, Measure | Constraint):
        raise TypeError(f"measure must be a measure or a constraint on one, not {new!r}")
    if isinstance(new, Constraint) and is_objective:
        raise ValueError(f"{new} has a limit, but it would replace {old}, which has none")
    return new if is_objective or isinstance(new, Constraint) else replace(old, measure=new)


def _with_thresholds(given: list[PyTree], places: Sequence[int], new: PyTree) -> list[PyTree]:
    """Move the thresholds of events, which are named by their response or as in "stress > 250"."""
    measures = {i: own for i in places if isinstance(own := measure_of(given[i]), Measure)}
    leaves = (leaf for own in measures.values() for leaf in leaves_of(own))
    events = {repr(own)[2:-1]: own.response for own in leaves if isinstance(own, Probability)}
    if not events:
        raise ValueError("there is no event whose threshold could move; give another `measure`")
    if not isinstance(new, Mapping) and len(events) > 1:
        raise ValueError(f"give threshold as a dict, with keys among {list(events)}")
    moved = {}
    for name, value in (new if isinstance(new, Mapping) else dict.fromkeys(events, new)).items():
        if not (meant := [text for text, response in events.items() if name in (text, response)]):
            raise ValueError(
                f"threshold has an {unknown('event', name, [*events.values(), *events])}"
            )
        if len(meant) > 1:
            raise ValueError(f"{name!r} has several thresholds, so name one of {meant}")
        moved[f"P({meant[0]})"] = value

    def change(own: Measure) -> Measure:
        if not (isinstance(own, Probability) and repr(own) in moved):
            return own
        side = "above" if own.below is None else "below"
        return Probability(own.quantity.function or own.response, **{side: moved[repr(own)]})

    return [
        _with_measure(old, transformed(measures[i], change), not isinstance(old, Constraint))
        if i in measures
        else old
        for i, old in enumerate(given)
    ]


def _of_one_design(findings: Findings, changed: Changed, changes: Changes, seed: Seed) -> Question:
    """Ask for one of a search's measures at one design."""
    task, found = cast(Question, findings.task), findings.answer.x
    space = task.space
    x = dict(flattened(space.named(found), space.design)) if found.ndim == 1 else {}
    x |= changed.x or {}
    measure = measure_of([*changed.objectives, *changed.constraints][_place(task, changes)])
    if isinstance(measure, Event):
        return QUESTIONS["failure_probability"].of(changed.problem, [measure], (), x, seed)
    space.vector(x, "x")
    over = {(first := space.design[0]): [x[first]]}
    return cast(PyTree, QUESTIONS["sweep"]).along(changed.problem, measure, over, x, seed)
