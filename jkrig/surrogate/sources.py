"""The columns of a prediction make up the responses, even where some of them are modes."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import ndtr

from jkrig.measures.link import Link
from jkrig.measures.merging import by_output
from jkrig.measures.prediction import Role, Source
from jkrig.numerics.types import Floats


def governing_chances(
    sources: Sequence[Source], links: Mapping[int, Link], mean: Floats, variance: Floats
) -> np.ndarray:
    """Give the (columns, rows) probabilities that a run's response is that column's value.

    A gate is never observed, nor is a latent process on a plateau. A run tells only a sign,
    which is worth most where that is least sure.
    """
    mean, variance = np.asarray(mean).T, np.asarray(variance).T + 1e-300
    chances = np.ones(mean.shape)
    for own in by_output(sources):
        output, role = sources[own[0]]
        if role == Role.BRANCH:
            inside = ndtr(mean[own[2::2]] / np.sqrt(variance[own[2::2]]))
            chances[own[:2]] = (whole := inside.prod(axis=0)), 1 - whole
            # A gate's sign shows only inside the others.
            chances[own[2:]] = np.repeat(2 * whole * (1 - inside), 2, axis=0)
        elif role in (Role.LEAST, Role.GREATEST):
            for mode in own:
                rivals = own[own != mode]
                lead = role * (mean[rivals] - mean[mode])
                chances[mode] = ndtr(lead / np.sqrt(variance[rivals] + variance[mode])).prod(axis=0)
        if output in links:
            low, high = np.asarray(links[output].latent)[[0, -1]]
            under, over = ndtr([low - mean[own], mean[own] - high] / np.sqrt(variance[own]))
            chances[own] *= np.maximum(1 - under - over, 2 * under * over)
    return chances


def response_bands(
    sources: Sequence[Source], links: Mapping[int, Link], bands: np.ndarray
) -> np.ndarray:
    """Give the outputs' lower bounds, means and upper bounds from the (3, rows, columns) ones."""
    responses = bands[..., [not source.role for source in sources]]
    for output in {source.output for source in sources if source.role}:
        own = [i for i, source in enumerate(sources) if source.role and source.output == output]
        role, modes = sources[own[0]].role, bands[..., own]
        if role == Role.BRANCH:  # The bounds span both branches where either may hold.
            gates = np.stack([modes[..., 2::2].min(axis=-1), modes[..., 3::2].max(axis=-1)], -1)
            holds = gates[[2, 1, 2]] >= np.minimum(gates[1].max(axis=1, keepdims=True), 0)
            outwards = np.array([[1], [1], [-1]])
            branches = np.where(holds, outwards[..., None] * modes[..., :2], np.inf)
            responses[..., output] = outwards * branches.min(axis=-1)
        else:
            responses[..., output] = role * np.min(role * modes, axis=-1)
    for output, link in links.items():
        responses[..., output] = link.response(responses[..., output], np)
    return responses
