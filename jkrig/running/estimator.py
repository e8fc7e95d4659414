"""`estimator` runs a study's Monte Carlo on a model of the user's own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from jkrig.common.facade import inner
from jkrig.common.names import unknown
from jkrig.estimation.function import DesignFunction, ModelLayout, PureEstimator
from jkrig.kriging.posterior import Kriging, Posterior
from jkrig.kriging.predictor import Predictor, posterior_of
from jkrig.measures.measure import Measure, outputs_of
from jkrig.measures.prediction import Source, unlogged
from jkrig.numerics.precision import is_traced, on_host
from jkrig.numerics.seeds import Seed, number_of
from jkrig.numerics.types import Rng
from jkrig.optimize.composites import criterion_of
from jkrig.optimize.criteria import ROUGH_SAMPLES, Criterion
from jkrig.problem.problem import Problem, as_of_now
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task, binding_of, quantity_for
from jkrig.problem.variables import Design
from jkrig.running.findings import pure_estimator
from jkrig.running.study import response_names, whole_number
from jkrig.sampling.densities import Mixture, normal_points, sobol
from jkrig.surrogate.given import Given
from jkrig.surrogate.surrogate import predicted

_DESIGNS = 8  # With no design given, the samples suit so many, spread over the design space.


def estimator(
    model: Predictor,
    problem: Problem,
    measure: Measure | str,
    *,
    x: Design | None = None,
    responses: Sequence[str] | None = None,
    samples: int = 16384,
    seed: Seed = 0,
) -> DesignFunction:
    """Any measure on your own model, as `result.function()` gives it for a study's.

    Args:
        model: A model or an ensemble of the problem's `inputs`: by name if it has names, and else
            in that order. It may be traced, but then the samples are not drawn towards rare events.
            For those, make the function outside, and call it with `model=`.
        problem: Its simulator may be None. With `noise="random"` the model's noise counts.
        measure: A measure, or a response's name for its mean.
        x: A design near which the function will be called. A rare event is then estimated better.
        responses: The names of the model's outputs, if it has several and no names.
        samples: How many of the uncertain inputs, which then stay fixed.
        seed: For those samples.

    Returns:
        A pure function of the design, the thresholds, the distributions and the model.

    Example:
        >>> problem = jkrig.Problem(None, design={"a": (0.0, 3.0)}, uncertain={"b": dist.Normal()})
        >>> X = jkrig.design(30, 2) * [3, 8] - [0, 4]
        >>> model = jkrig.fit(X, X[:, 0] - X[:, 1])
        >>> H = jkrig.estimator(model, problem, jkrig.Probability("margin", below=0))
        >>> round(float(H({"a": 2.0})), 3)
        0.023

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty", Eqs. 7 and 8.
    """
    if not isinstance(model, Predictor):
        raise TypeError(f"the first argument must be a jkrig.Model, not {type(model).__name__}")
    if not isinstance(problem, Problem):
        raise TypeError(f"the second argument must be a jkrig.Problem, not {problem!r:.80}")
    if not isinstance(measure, Measure | str):
        raise TypeError(f"measure must be one such as jkrig.Probability(...), not {measure!r}")
    if is_traced((measure, x)):
        raise TypeError(
            "the measure and `x` choose the samples, and must not be traced; give traced ones in "
            "the function's call, as in H(x, measure=...)"
        )
    own, count = posterior_of(model), whole_number("samples", samples, 2)
    layout = ModelLayout.of(own)
    names = response_names(responses) or layout.outputs
    stated = problem, measure, x, names, count, number_of(seed)
    pure = on_host(_pure)(None if is_traced(own) else own, layout, *stated)
    return DesignFunction(pure.with_model(own))


def _pure(
    model: Posterior | None,
    layout: ModelLayout,
    problem: Problem,
    measure: Measure | str,
    x: Design | None,
    names: Sequence[str] | None,
    count: int,
    seed: int,
) -> PureEstimator:
    problem, rng = as_of_now(problem), np.random.default_rng(seed)
    space = inner(problem)
    quantity = quantity_for(measure, binding_of(space, [measure]))
    task = Task(problem, (quantity,), (), None if x is None else space.vector(x, "x"), seed)
    surrogate, data = _surrogate(task, model, layout, names, rng)
    criterion = criterion_of(space, quantity, None, data, surrogate)
    if model is None:
        is_rare = any(part.is_rare for part in criterion.parts)
        wide = Mixture.normal(len(space.uncertain)) if is_rare else None
        pure = pure_estimator(task, replace(criterion, density=wide), None, np.nan, count, rng)
        is_step = any(part.is_probability for part in criterion.parts)
        return replace(pure, layout=layout, blurs=is_step)
    criterion = _adapted(criterion, task, rng)
    value = criterion.estimator(8 * ROUGH_SAMPLES, rng)(task.start).value
    return replace(pure_estimator(task, criterion, task.start, value, count, rng), layout=layout)


def _adapted(criterion: Criterion, task: Task, rng: Rng) -> Criterion:
    """Give the criterion a mixture of its importance densities at the designs that matter."""
    space = task.space
    own = criterion.adapted(space.to_unit(task.start), None, rng)
    if task.x is not None or not space.design:
        return own
    units = space.lattice.allowed(space.lattice.scattered(sobol(_DESIGNS, len(space.design), rng)))
    each = [own.density, *(criterion.adapted(unit, None, rng).density for unit in units)]
    parts = [(1.0, density) for density in each if density]
    return replace(own, density=Mixture.of(*parts) if parts else None)


def _surrogate(
    task: Task, model: Posterior | None, layout: ModelLayout, names: Sequence[str] | None, rng: Rng
) -> tuple[Given, Simulations]:
    """Give the model as a surrogate, and its predictions at some points, which set the units."""
    space, outputs = task.space, tuple(dict.fromkeys(outputs_of(task.measures[0])))
    places = _places([own.response for own in outputs], layout, names)
    logged = np.array([float(own.lognormal) for own in outputs])
    surrogate = Given(
        cast(Kriging, model),
        space.random,
        logged,
        None,
        len(space.design),
        _columns(task, layout),
        outputs,
        tuple(map(Source, range(len(outputs)))),
        noise=task.problem.noise,
        places=places,
    )
    units = space.lattice.scattered(sobol(ROUGH_SAMPLES, len(space.design), rng))
    points = space.at(units, normal_points(ROUGH_SAMPLES, len(space.uncertain), rng))
    means = rng.standard_normal((ROUGH_SAMPLES, len(outputs)))
    if model is not None:
        means = np.asarray(predicted(surrogate, points[:, surrogate.columns]).mean)
    values = dict(
        zip((own.response for own in outputs), unlogged(means, logged, np).T, strict=True)
    )
    sizes = np.stack([np.median(means, axis=0), np.where(np.ptp(means, 0), means.std(axis=0), 1.0)])
    return replace(surrogate, sizes=sizes), Simulations(points, values, np.zeros(len(points), bool))


def _columns(task: Task, layout: ModelLayout) -> tuple[int, ...]:
    """Give the places in a point of the model's inputs."""
    space = task.space
    if not layout.inputs and layout.counts[0] != len(space.inputs):
        raise ValueError(f"the model has {layout.counts[0]} inputs, but the problem {space.inputs}")
    for name in set(layout.inputs or ()) - set(space.names):
        raise ValueError(f"the model reads an {unknown('input', name, space.names)}")
    names, stated = layout.inputs or space.inputs, space.labels.categories
    stated_by_name = dict(zip(space.inputs, stated or (), strict=False))
    for name, own in zip(names, layout.categories or (), strict=False):
        if own and own != stated_by_name.get(name):
            raise ValueError(f"{name!r} must be a Choice of the model's labels in its order, {own}")
    return tuple(map(space.names.index, names))


def _places(read: list[str], layout: ModelLayout, names: Sequence[str] | None) -> tuple[int, ...]:
    """Give the places among the model's outputs of the responses that are `read`."""
    count = layout.counts[1]
    names = names or (read[:1] if count == 1 else ())
    if len(names) != count:
        raise ValueError(f"the model has {count} outputs; name them all, as `responses`")
    for name in set(read) - set(names):
        raise ValueError(f"the measure reads an {unknown('response', name, names)}")
    return tuple(map(list(names).index, read))
