"""The columns of a prediction make up the responses, even where some of them are modes."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from jkrig.measures.prediction import Role, Source
from jkrig.numerics.types import Floats


def governing_chances(sources: Sequence[Source], mean: Floats, variance: Floats) -> np.ndarray:
    """Give the (columns, rows) probabilities that a run's response is that column's value.

    A gate is never observed. A run tells its sign, which is worth most where that is least sure.
    """
    mean, variance = np.asarray(mean).T, np.asarray(variance).T + 1e-300
    chances = np.ones(mean.shape)
    for own, source in enumerate(sources):
        if source.role == Role.BRANCH:
            chances[own] = ndtr(mean[own + 2] / np.sqrt(variance[own + 2]))
            chances[own + 2] = 2 * chances[own] * (1 - chances[own])
        elif source.role in (Role.LEAST, Role.GREATEST):
            rivals = [
                other for other, rival in enumerate(sources) if rival == source and other != own
            ]
            lead = source.role * (mean[rivals] - mean[own])
            chances[own] = ndtr(lead / np.sqrt(variance[rivals] + variance[own])).prod(axis=0)
    return chances


def response_bands(sources: Sequence[Source], bands: np.ndarray) -> np.ndarray:
    """Give the outputs' lower bounds, means and upper bounds from the (3, rows, columns) ones."""
    responses = bands[..., [not source.role for source in sources]]
    for output in {source.output for source in sources if source.role}:
        own = [i for i, source in enumerate(sources) if source.role and source.output == output]
        role, modes = sources[own[0]].role, bands[..., own]
        if role == Role.BRANCH:  # The bounds span both branches where either may hold.
            likeliest = modes[1, :, 2:].max(axis=1, keepdims=True)
            holds = modes[[2, 1, 2], :, 2:] >= np.minimum(likeliest, 0)
            outwards = np.array([[1], [1], [-1]])
            branches = np.where(holds, outwards[..., None] * modes[..., :2], np.inf)
            responses[..., output] = outwards * branches.min(axis=-1)
        else:
            responses[..., output] = role * np.min(role * modes, axis=-1)
    return responses
