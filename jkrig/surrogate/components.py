"""A task's readings get readouts, where those predict better than a model of the number does.

The greatest of many entries has kinks, and hides all but one entry. The components are smooth, and
every run shows them all. But they are many where a peak moves far, so validation decides.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.columns import NO_LABELS
from jkrig.kriging.data import Data
from jkrig.kriging.fitting.exact import fit_data
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reduced.basis import Basis, Components
from jkrig.kriging.reduced.fitting import doubling, validated
from jkrig.kriging.validation import calibrated, loo_errors
from jkrig.measures.readings import Reading
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.tiles import in_chunks, pad_rows
from jkrig.numerics.types import Rng
from jkrig.problem.arrays import rows_of
from jkrig.problem.simulations import Simulations, places
from jkrig.problem.task import Task
from jkrig.surrogate.readout import Decoder, Readout
from jkrig.surrogate.surrogate import Surrogate
from jkrig.surrogate.training import capacity_of, suits_linear_trend, warm_search

_MOST_COMPONENTS = 16  # Each costs as much as a response, in every estimate.
_BLENDS = 4  # Each run is blended with so many others, to find where an extreme may lie.
_CANDIDATES = 256  # An extreme is sought among at most so many entries.
# Each run's departure from the mean array is scaled so, to find entries that may come to govern.
_STRETCHES = 1, 2, -1, 4, -2, -4
_MOST_ENTRIES = 2048  # A function may read at most so many, since each sample passes through all.
# A readout that errs by less than this share of the reading's deviation is kept in any case.
_ACCURATE = 0.01
_CHUNK = 64

WarmReadouts = dict[int, Kriging]  # The keys are outputs.


def readouts(
    task: Task, surrogate: Surrogate, data: Simulations, warm: WarmReadouts, rng: Rng
) -> tuple[dict[int, Readout], WarmReadouts]:
    """Give, by output, the readouts that pass validation, and the models to start from next.

    `data` are the runs that succeeded.
    """
    model, by_name = surrogate.model, {reading.name: reading for reading in task.readings}
    kept, models = {}, WarmReadouts()
    for column, output in enumerate(surrogate.outputs):
        if not (reading := by_name.get(output.response)) or not np.ptp(y := model.y[:, column]):
            continue
        rows = data[places(model.X, task.space.model_inputs(data.points))]
        logged = bool(surrogate.logged[column])
        if not (own := _readout(reading, rows, model, y, logged, warm.get(column), rng)):
            continue
        models[column], (errors, variances) = own.model, loo_errors(own.model)
        mean, _ = in_chunks(
            lambda *moments, own=own: _moments(own, *moments),
            own.model.y - errors,
            variances,
            size=_CHUNK,
        )
        miss, usual = np.mean((mean - y) ** 2), np.mean(loo_errors(model)[0][:, column] ** 2)
        if miss <= max(usual, _ACCURATE**2 * y.var()):
            kept[column] = own
    return kept, models


_moments = host_jit(Readout.moments, effort=Effort.MEDIUM)


@host_jit
def _decoded(decoder: Decoder, scores: Array) -> tuple[Array, Array]:
    """Give the decoded values, and a function's squared derivatives in the components."""
    slopes = jax.vmap(jax.grad(decoder.of_function))(scores) if decoder.function else 0 * scores
    return decoder.moments(scores, jnp.zeros_like(scores))[0], slopes**2


def _readout(
    reading: Reading,
    rows: Simulations,
    whole: Kriging,
    y: np.ndarray,
    logged: bool,
    warm: Kriging | None,
    rng: Rng,
) -> Readout | None:
    blocks = [rows_of(rows, name) for name in reading.responses]
    if all(block.ndim == 1 for block in blocks):  # It is a number that one event reads on its own.
        return None
    shapes = tuple(
        (name, own.shape[1:]) for name, own in zip(reading.responses, blocks, strict=True)
    )
    if reading.function and sum(block[0].size for block in blocks) > _MOST_ENTRIES:
        return None
    blocks = [reading.entries(block) for block in blocks]
    of_logarithms = logged and all(block.min() > 0 for block in blocks)
    blocks = [np.log(block) if of_logarithms else block for block in blocks]
    if reading.function:  # Each response counts alike, whatever its unit and its size.
        units = [np.full(own.shape[1], np.linalg.norm(own.std(axis=0)) or 1.0) for own in blocks]
        components = Components.of(np.hstack(blocks), np.concatenate(units))
    else:  # A steep entry must not drown a mild one.
        table = blocks[0][:, _candidates(reading.sign * blocks[0])]
        components = Components.of(table, np.where(np.ptp(table, axis=0), table.std(axis=0), 1.0))
    decoders = {}

    def fit(scores: np.ndarray) -> Kriging:
        count, basis = scores.shape[1], components.basis(scores.shape[1])
        floor = np.array(np.exp(y.min()) / 100 if logged else 0.0)
        fixed = (
            reading.function,
            shapes if reading.function else (),
            reading.sign,
            of_logarithms,
            logged,
        )
        decoder = Decoder(
            basis if reading.function else _padded(basis), floor, np.zeros(count), *fixed
        )
        values, squares = in_chunks(lambda own: _decoded(decoder, own), scores, size=_CHUNK)
        decoders[count] = with_fields(decoder, slopes=np.nan_to_num(squares, posinf=0).mean(axis=0))
        start = warm if warm and warm.data.y.shape[1] == count + 1 else None
        # Where the function has no value, the readout fails its validation.
        return _fitted(whole, np.column_stack([scores, np.nan_to_num(y - values)]), start, rng)

    first = warm.data.y.shape[1] - 1 if warm else 0
    model = validated(components, fit, doubling(min(components.rank, _MOST_COMPONENTS), first))
    return jax.device_put(Readout(model, decoders[model.data.y.shape[1] - 1]))


def _candidates(entries: np.ndarray) -> np.ndarray:
    """Find the entries that govern in some run, or would if it were stretched or blended.

    A peak that moves with the inputs lies between those of the runs, and would be cut off.
    """
    centre = entries.mean(axis=0)
    own = entries - centre
    blends = ((own + np.roll(own, shift, axis=0)) / 2 for shift in range(_BLENDS + 1))
    leaders = np.concatenate(
        [np.argmax(centre + s * blend, axis=1) for blend in blends for s in _STRETCHES]
    )
    return leaders[np.sort(np.unique(leaders, return_index=True)[1])][:_CANDIDATES]


def _padded(basis: Basis) -> Basis:
    return jax.tree.map(lambda own: pad_rows(own.T, _CANDIDATES).T, basis)


def _fitted(like: Kriging, y: np.ndarray, warm: Kriging | None, rng: Rng) -> Kriging:
    X, warp = like.X, np.asarray(like.scaling.warp)
    model = fit_data(
        Data(X, y, np.ones(len(X))),
        kernel="auto",
        trend="linear" if suits_linear_trend(X) else "auto",
        search=warm_search(len(X)),
        rng=rng,
        warm_start=warm,
        warp=warp,
        labels=like.labels._replace(outputs=None),
        capacity=capacity_of(len(X)),
    )
    return replace(calibrated(model), labels=NO_LABELS)
