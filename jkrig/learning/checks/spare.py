"""A surrogate can do without some old runs: those that would mislead it, and some of very many."""

import numpy as np

from jkrig.learning.tuning import TUNING
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.designs import column_scales, farthest_points
from jkrig.surrogate.surrogate import Surrogate, predicted
from jkrig.surrogate.updating import Fitter


def at_other_designs(task: Task, data: Simulations) -> np.ndarray:
    """Give the old runs at a few other designs than the one asked about, if its own runs suffice.

    They would mislead a model of failure modes, which splits each mode by design as well, into
    parts that cannot be carried to another design.
    """
    space = task.space
    designs = space.designs(data.points)[:, space.read_designs]
    is_other = (designs != task.start[space.read_designs]).any(axis=1)
    is_other &= np.arange(len(data)) < len(data) - data.proposed
    is_few = task.is_fixed and len(np.unique(designs[is_other], axis=0)) <= TUNING.few_designs
    has_own = len(data[~is_other].succeeded) >= len(space.inputs) + 2
    return np.flatnonzero(is_other & is_few & has_own)


def spare_rows(task: Task, data: Simulations) -> np.ndarray:
    """Give those of very many old runs that the others predict.

    A fit's cost grows with the cube of its rows. So the fit takes a subset that spans the inputs
    and the responses, and then adds the runs that it predicts worst, until it predicts all the
    others.
    """
    old, rng = data[: len(data) - data.proposed], np.random.default_rng(task.seed)
    if (
        len(old) <= TUNING.old_runs_fitted[0] * 1.25
        or data.arrays
        or not task.measures
        or old.failed.all()
    ):
        return np.empty(0, int)
    # With noise all runs are as informative, and a choice by error would bias the noise.
    if task.problem.noise:
        return np.sort(rng.permutation(len(old))[TUNING.old_runs_fitted[-1] :])
    fitter, warm = Fitter(task), None
    table = np.hstack(
        [task.space.spaced(old.points), old.columns(fitter.trainer.outputs), old.failed[:, None]]
    )
    table = np.where(np.isnan(table), np.nanmedian(table, axis=0), table)
    table /= column_scales(table)
    is_kept = np.isin(
        np.arange(len(old)), farthest_points(table, table[:0], TUNING.old_runs_fitted[0])
    )
    for size in TUNING.old_runs_fitted[1:]:
        surrogate, warm = fitter.fit(old[is_kept], warm, rng)
        misses = np.where(is_kept, 0.0, _misses(task, surrogate, old))
        if misses.max() <= TUNING.old_run_known:
            break
        is_kept[np.argsort(-misses)[: size - is_kept.sum()]] = True
        if size >= len(old):
            return np.empty(0, int)
    return np.flatnonzero(~is_kept)


def _misses(task: Task, surrogate: Surrogate, runs: Simulations) -> np.ndarray:
    """Give each run's worst error in deviations. A crash that is misjudged is the worst of all."""
    mean, _, logged, crash, *_ = predicted(surrogate, task.space.model_inputs(runs.points))
    values = runs.columns(surrogate.outputs)
    values = np.where(np.asarray(logged) > 0, np.log(np.maximum(values, 1e-300)), values)
    errors = np.max(np.abs(values - mean) / np.asarray(surrogate.model.scaling.y_scale), axis=1)
    is_misjudged = runs.failed != (False if crash is None else crash > 0)
    return np.where(is_misjudged, np.inf, np.where(runs.failed, 0.0, errors))
