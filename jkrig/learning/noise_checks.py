"""These checks test whether the simulations bear out what the problem says of its noise."""

from dataclasses import replace

import numpy as np

from jkrig.kriging.fitting.smoothing import looks_noisy
from jkrig.kriging.validation import loo_errors
from jkrig.measures.expectations import Deviation, Expected
from jkrig.measures.measure import leaves_of
from jkrig.optimize.answer import Answer
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.densities import normal_points
from jkrig.surrogate.surrogate import Surrogate, predicted

_REMEDY = (
    "give the Problem noise='random' if such scatter is real, or noise='numerical' if it is the "
    "solver's error"
)
_REPEATABLE = 1e-6  # Repeats may differ by this share of a response's range, as parallel sums do.
# The noise's shape matters once it has this share of a response's variance.
_MATTERS = 0.2
_DISTINCT = 0.9
_SIGNIFICANCE = 1e-4
_LEAST_ROWS = 20  # A test of normality needs this many runs.


def differing_repeats(task: Task, data: Simulations) -> str:
    """Give a note if runs of a simulator that should be exact contradict each other."""
    good = data.succeeded
    X = task.space.model_inputs(good.points)
    _, firsts, places = np.unique(X, axis=0, return_index=True, return_inverse=True)
    for name in task.responses if len(good) and not task.problem.noise else ():
        y = good.responses.get(name, np.zeros(len(good)))  # An array is judged by its readings.
        if np.abs(y - y[firsts[places.ravel()]]).max() > _REPEATABLE * np.ptp(y):
            return f"{name!r} differs between runs with the same inputs: {_REMEDY}"
    return ""


def undeclared_noise(task: Task, answer: Answer, data: Simulations) -> str:
    """Give a note if a simulator that should be exact seems to be noisy."""
    if task.problem.noise or not (surrogate := answer.surrogate):
        return ""
    if note := differing_repeats(task, data):
        return note
    names = [output.response for output in surrogate.outputs]
    # Modes or components that the search trusts explain what one smooth model takes for noise.
    if len(surrogate.sources) == len(names) or not answer.success:
        # Noise seldom gives one value twice, as steps and plateaus do.
        columns = (data.succeeded.responses.get(name, np.empty(0)) for name in names)
        distinct = [len(np.unique(y)) > _DISTINCT * len(y) for y in columns]
        for place in np.flatnonzero(looks_noisy(surrogate.model) & distinct):
            return (
                f"{names[place]!r} looks noisy, or too rough for so few runs: if rough, give a "
                f"larger budget; if noisy, {_REMEDY}"
            )
    return ""


def vetted(task: Task, answer: Answer, data: Simulations) -> Answer:
    """Give a study's last answer, with what its runs say about noise."""
    note, surrogate = undeclared_noise(task, answer, data), answer.surrogate
    moments = all(
        isinstance(own, Expected | Deviation) for m in task.measures for own in leaves_of(m)
    )
    random = task.problem.noise == "random" and not (moments and task.measures)
    if random and surrogate and (note := _misshapen(task, surrogate, answer.x)):
        answer = replace(answer, success=False)
    return replace(answer, message="; ".join(filter(None, [answer.message, note])))


def _misshapen(task: Task, surrogate: Surrogate, x: np.ndarray) -> str:
    """Give a note if much of the scatter is far from normal, as the tails assume normal noise."""
    from scipy.stats import normaltest

    space, (errors, variances) = task.space, loo_errors(surrogate.model)
    if len(errors) < _LEAST_ROWS or not len(designs := np.atleast_2d(x)):
        return ""
    u = normal_points(512, len(space.uncertain), np.random.default_rng(0))
    points = space.points(designs[len(designs) // 2], u)
    means, logs = np.hsplit(predicted(surrogate, space.model_inputs(points)).mean, 2)
    noise = np.exp(logs).mean(axis=0)
    matters = noise > _MATTERS * (noise + means.var(axis=0))
    rejected = normaltest(errors / np.sqrt(variances)).pvalue < _SIGNIFICANCE
    for place in np.flatnonzero(matters & rejected):
        return (
            f"the scatter of {surrogate.outputs[place].response!r} is far from normal, so its "
            "tails are not to be trusted: make the simulator's main random numbers uncertain inputs"
        )
    return ""
