"""This module chooses how many principal components are worth modelling, and fits them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import jax
import numpy as np

from jkrig.kriging.columns import Labels
from jkrig.kriging.data import Data
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reduced.basis import Components
from jkrig.kriging.reduced.posterior import Reduced
from jkrig.kriging.validation import loo_errors

_FIRST = 4
# More components must promise to remove this share of the leave-one-out squared error.
_WORTH = 0.05


def doubling(needed: int, first: int = 0) -> Iterator[int]:
    """Yield counts that double from `first` until one reaches `needed`, as each count compiles."""
    yield (count := max(first, _FIRST))
    while count < needed:
        yield (count := 2 * count)


def validated(
    components: Components, fit: Callable[[np.ndarray], Kriging], counts: Iterable[int]
) -> Kriging:
    """Give the model for the first of the `counts` beyond which little is left to learn."""
    variances = np.mean(components.scores**2, axis=0)
    misses, before = np.array([np.inf]), 0
    *earlier, last = counts
    for count in (*earlier, last):
        # A count is skipped if it leaves out more than the last model missed.
        if count < last and variances[count:].sum() > misses.sum() and count < 4 * before:
            continue
        model = fit(components.first(count))
        misses = np.mean(loo_errors(model)[0][:, :count] ** 2, axis=0)
        rest = variances[count:].sum()
        error, latest = misses.sum() + rest, slice(count // 2, min(count, len(variances)))
        if min(rest, np.sum(variances[latest] - misses[latest])) <= _WORTH * error:
            break
        before = count
    return model


def fit_reduced(
    data: Data, labels: Labels, count: int | None, fit: Callable[[Data, Labels], Kriging]
) -> Reduced:
    """Fit a model of the outputs' principal components.

    Named outputs are each scaled by their own deviation. Those of an array share one unit.
    """
    y = np.asarray(data.y)
    unit = np.where(np.ptp(y, axis=0), y.std(axis=0), 1.0) if labels.outputs else 1.0
    components = Components.of(y, unit)
    wanted = [count] if count else doubling(components.rank)
    counts = [min(own, components.rank) or 1 for own in wanted]

    def latent(scores: np.ndarray) -> Kriging:
        return fit(replace(data, y=scores), labels._replace(outputs=None))

    model = validated(components, latent, counts)
    return jax.device_put(Reduced(model, components.basis(model.data.y.shape[1]), y, labels))
