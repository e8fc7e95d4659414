"""`Sequential` is Basudhar's single-iteration, space-filling and domain-reduction sampling."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jkrig.learning.filling import farthest_from, filling_points, worth_simulating
from jkrig.learning.method import Method, Step, method_of
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import after_iterations
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import SamplingConstraints, admissible_units
from jkrig.optimize.answer import answer_at, with_model_errors
from jkrig.optimize.box import Box
from jkrig.optimize.incumbent import incumbent
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import normal_points
from jkrig.surrogate.updating import Fitter, WarmStart

# A design aimed exactly at a limit would miss it half of the time. The margin falls as 1/i².
_INSIDE = 1e-3
# A side of the box shrinks by this factor when the optimum stays put or oscillates, as in LS-OPT.
_ZOOM = 0.6
_SAMPLES = 4096
# θ is drawn this much wider than its distribution, so that the tails are filled too.
_WIDENING = 1.5


@dataclass(frozen=True, kw_only=True)
class Sequential(Strategy):
    """Each batch is the surrogate's optimum and space-filling points.

    Args:
        batch: Points in each iteration; by default 3 for each input and 3 more, at least 10.
        iterations: How many; 1 is a single design whose predicted optimum is the answer.
        reduce_domain: Fill only a box around the optimum, which pans with it and zooms in.
        sampling_constraints: Functions of the design that must not be positive where it is
            simulated. They do not restrict the answer, as the task's constraints do.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> strategy = jkrig.strategies.Sequential(iterations=2, reduce_domain=True)
        >>> round(jkrig.minimize(problem, "loss", strategy=strategy).x["a"], 1)
        1.0

    Source:
        Basudhar, "Adaptive Sampling Using LS-OPT".
    """

    batch: int | None = None
    iterations: int = 10
    reduce_domain: bool = False
    sampling_constraints: SamplingConstraints = ()

    def __post_init__(self) -> None:
        self._require(positive="batch iterations")


class _State(NamedTuple):
    iteration: int
    centre: np.ndarray
    box: Box
    width: np.ndarray | float = 1.0
    move: np.ndarray | float = 0.0  # This was the optimum's last move, in half-widths.
    warm: WarmStart | None = None
    densities: Densities = ()


@method_of.register(Sequential)
class SequentialMethod(Method[Sequential, _State]):
    @property
    def batch(self) -> int:
        per_input = 10 if self.settings.iterations == 1 else 3
        return self.settings.batch or max(10, per_input * (len(self.space.inputs) + 1))

    def start(self, data: Simulations, rng: Rng) -> Step[_State]:
        done, box = data.proposed // self.batch, Box.whole(len(self.space.design))
        state = _State(max(done, 1), self.first_centre(data), box)
        if done:
            return Step(state)
        if self.settings.sampling_constraints:
            return Step(state, self._fill(data, box, data.affordable(self.batch), rng))
        return Step(state, filling_points(self.task, data.affordable(self.batch), rng))

    def step(self, state: _State, data: Simulations, rng: Rng) -> Step[_State]:
        settings, task, space = self.settings, self.task, self.space
        iteration, centre, box, width, move, warm, densities = state
        surrogate, warm = Fitter(task).fit(data, warm, rng)
        subproblem = Subproblem.of(task, surrogate, data, densities).adapted(centre, rng)
        starts = [centre, *subproblem.promising(box, rng)]
        margin = 0 if space.uncertain else _INSIDE / iteration**2
        optimum = subproblem.optima(box, starts, _SAMPLES, rng, margin=margin)[0].point
        subproblem = subproblem.adapted(optimum, rng)
        if space.uncertain or settings.iterations == 1:
            answer = answer_at(subproblem, optimum, box, 2 * _SAMPLES, rng)
            answer = with_model_errors(answer, subproblem, True, rng)
        else:
            answer = replace(incumbent(task, data, surrogate), region=box)

        if settings.reduce_domain:
            move = np.clip(2 * (optimum - centre) / width, -1, 1)
            width = np.maximum(width * _zoom(move, state.move), 1e-4)
            box = Box.around(optimum, width)
        state = _State(iteration + 1, optimum, box, width, move, warm, subproblem.densities)
        if final := after_iterations(answer, iteration, settings.iterations):
            return Step.last(state, final)
        aimed = int(worth_simulating(task, optimum, data, settings.sampling_constraints))
        first = space.at(optimum, rng.standard_normal((aimed, len(space.uncertain))))
        rest = self._fill(data, box, self.batch - aimed, rng)
        return Step(state, np.vstack([first, rest]), answer)

    def _fill(self, data: Simulations, box: Box, count: int, rng: Rng) -> np.ndarray:
        space, limits = self.space, self.settings.sampling_constraints
        units = admissible_units(self.task, box, max(1024, 8 * count), rng, limits)
        u = _WIDENING * rng.permutation(normal_points(len(units), len(space.uncertain), rng))
        return farthest_from(space, space.at(units, u), data, count)


def _zoom(move: np.ndarray, last_move: np.ndarray | float) -> np.ndarray:
    """Give the factor on each side of the box, for moves in units of its half-width.

    A move to the edge in the same direction as before only pans. A move that reverses contracts,
    as does an optimum that stays put.
    """
    agreement = np.sign(move * last_move) * np.sqrt(np.abs(move * last_move))
    at_edge = ((1 + agreement) + _ZOOM * (1 - agreement)) / 2
    return _ZOOM + np.abs(move) * (at_edge - _ZOOM)
