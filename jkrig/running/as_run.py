"""A run's outcome also keeps its inputs as they were run, where its point does not tell them.

That is where a format or a test rig has changed a value, and for a field, of which a point holds
only the modes. A study can so be exported without its problem.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jkrig.problem.expanding import Expander
from jkrig.problem.simulations import as_run_name
from jkrig.storage.ledger import Outcome


def with_inputs_as_run(outcome: Outcome, inputs: Mapping[str, ArrayLike]) -> Outcome:
    """Add to one run's outcome the input values that were run in place of those asked for."""
    stored = {as_run_name(name): np.array([value], float) for name, value in inputs.items()}
    return outcome._replace(responses=outcome.responses | stored)


def with_fields_as_run(outcome: Outcome, expander: Expander, points: np.ndarray) -> Outcome:
    """Add the fields of the runs' `points`, or the modes of those that the outcome has."""
    known, points = outcome.responses, points.copy()
    for place, name in enumerate(map(as_run_name, expander.names)):
        points[:, place] = known.get(name, points[:, place])
    names = (own.name for own in expander.expansions)
    arrays = {name: known[as_run_name(name)] for name in names if as_run_name(name) in known}
    run = expander.with_modes(points, arrays, strict=False)
    changed = np.flatnonzero((run != points).any(axis=0) & ~np.isnan(run).all(axis=0))
    modes = {as_run_name(expander.names[place]): run[:, place] for place in changed}
    fields = {as_run_name(name): own for name, own in expander.arrays(run).items()}
    return outcome._replace(responses=fields | known | modes)
