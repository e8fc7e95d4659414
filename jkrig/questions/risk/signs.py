"""A surrogate of a response's values that has stalled may give way to one of its signs alone.

Kinks that have nothing to do with failure can keep a model of the values in doubt for ever.
"""

from typing import NamedTuple

import numpy as np

from jkrig.surrogate.training import GROWTH


class Signs(NamedTuple):
    """`Signs` tells which of the two models is in use.

    A doubt is the probability of the samples whose sign is unsure, as a multiple of the risk.
    """

    in_use: bool = False
    doubt: float = 1.0  # This is the recent doubt of the model of values.
    tried_at: int = 0  # The signs were last tried at so many runs.

    def after(self, doubt: float, runs: int, is_due: bool) -> "Signs":
        """Try the signs while the doubt exceeds the risk, and keep them while they halve it."""
        if self.in_use:
            return self._replace(in_use=doubt <= self.doubt / 2)
        doubt = float(np.sqrt(self.doubt * max(doubt, 1e-3)))  # It wavers from step to step.
        if is_due and doubt > 1 and runs >= GROWTH**2 * self.tried_at:
            return Signs(True, doubt, runs)
        return self._replace(doubt=doubt)
