"""A `Call` runs the simulator and never raises: every way it can end becomes an outcome."""

import threading
import traceback
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jkrig.common.entries import arrays_among, by_entry, grouped
from jkrig.common.facade import inner
from jkrig.common.limits import ARRAY_ENTRIES
from jkrig.common.names import nearest, unknown
from jkrig.measures.measure import is_probability, leaves_of
from jkrig.problem.axes import Axis, in_users_terms, values_by_name
from jkrig.problem.expanding import Expander
from jkrig.problem.fidelity import Simulator
from jkrig.problem.simulations import NO_POINTS, is_derivative
from jkrig.problem.task import Task
from jkrig.running.as_run import with_inputs_as_run
from jkrig.running.command import Command, NotFinished
from jkrig.running.templates import as_written
from jkrig.storage.inbox import Inbox
from jkrig.storage.ledger import MALFORMED, MISSING, OK, Outcome

_DERIVATIVES = "derivatives"


def failure(ids: np.ndarray, status: str, cause: str) -> Outcome:
    return Outcome(ids, {}, [status] * len(ids), [cause] * len(ids))


class Malformed(TypeError, ValueError):
    """`Malformed` says that what a simulator returned would be wrong at any point."""


class Wanted(NamedTuple):
    """`Wanted` says what a study needs of each run."""

    needed: Sequence[str] = ()  # If no response is named, all are needed.
    arrays: Collection[str] = ()  # These needed responses may be arrays.
    more_arrays: bool = False  # This says whether arrays of other names may be read too.
    gradients: bool = False
    expander: Expander = Expander((), ())

    @classmethod
    def of(cls, task: Task) -> "Wanted":
        leaves = [leaf for measure in task.measures for leaf in leaves_of(measure)]
        plain = [
            own.quantity for own in leaves if not (is_probability(own) or own.quantity.function)
        ]
        numbers = set() if task.takes_arrays else {own.responses[0] for own in plain}
        arrays = set(task.responses) - numbers
        more = not task.responses or any(own.quantity.needs_arrays for own in leaves)
        return cls(task.responses, arrays, more, task.problem.gradients, task.space.expander)


def _column(name: str, given: ArrayLike, count: int, *, array: bool, stacked: bool) -> np.ndarray:
    """Check one response and give it a row for each run. `stacked` values have that axis."""
    problem = (
        f"response {name!r} must be one real number{' or an array' * array} for each simulation"
    )
    try:
        if np.iscomplexobj(given):
            raise TypeError
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{problem}, not {given!r:.80}") from None
    if values.size == count:
        return values.reshape(-1)
    values = values if stacked else values[None]
    if values.ndim < 2 or len(values) != count or not values.size:
        raise Malformed(f"{problem}, but has the shape {np.shape(given)} for {count}")
    if not array:
        raise Malformed(
            f"{problem}, but has the shape {np.shape(given)} for {count}. Of an array, take a "
            f"function, as in Expected(lambda r: jnp.max(r[{name!r}]))"
        )
    if values[0].size > ARRAY_ENTRIES:
        raise Malformed(
            f"response {name!r} has over {ARRAY_ENTRIES:,} entries, which is jkrig's limit"
        )
    return values


def read_responses(
    ids: np.ndarray,
    returned: PyTree,
    wanted: Wanted,
    points: np.ndarray = NO_POINTS,
    *,
    stacked: bool = False,
) -> Outcome:
    """Check what a simulator returned at the `points`. It raises if that is not responses."""
    needed = wanted.needed
    if wanted.gradients and isinstance(returned, dict) and _DERIVATIVES in returned:  # As in JSON
        returned = (rest := dict(returned)), rest.pop(_DERIVATIVES)
    if wanted.gradients and isinstance(returned, tuple) and len(returned) == 2:
        returned, slopes = returned
        returned = {**returned, **wanted.expander.with_slopes(slopes, points)}
    if not hasattr(returned, "keys"):
        gave_up = returned is None or (isinstance(returned, float) and not np.isfinite(returned))
        example = needed[0] if needed else "y"
        raise (TypeError if gave_up else Malformed)(
            f"the simulator must return a dict of responses, such as {{{example!r}: 1.0}}, "
            f"not {type(returned).__name__}"
        )
    responses, read = {}, partial(_column, count=len(ids), stacked=stacked)
    for name in returned.keys():  # noqa: SIM118 - a data frame's rows are not its keys
        if name in needed:
            responses[name] = read(name, returned[name], array=name in wanted.arrays)
        else:  # It may be a constant, or a label or a whole field, which are not kept.
            with suppress(TypeError, ValueError):
                own, array = returned[name], wanted.more_arrays and not is_derivative(str(name))
                own = np.broadcast_to(np.ravel(own), ids.shape) if np.size(own) == 1 else own
                responses[str(name)] = read(name, own, array=array)
    given = [name for name in responses if not is_derivative(name)]
    # An array that nobody has named may well have gaps.
    if not (needed := needed or [n for n in given if responses[n].ndim == 1] or given):
        raise Malformed(f"no response is one real number or an array: {returned!r:.80}")
    status = np.full(len(ids), OK, dtype=object)
    causes = np.full(len(ids), "", dtype=object)
    for name in needed:
        if name not in responses:
            misspelt = nearest(name, responses.keys() - needed, cutoff=0.8)
            status[:] = MALFORMED if misspelt else MISSING
            causes[:] = f"the measures name an {unknown('response', name, responses)}"
            break
        gaps = ~np.isfinite(responses[name])
        for row in np.flatnonzero(gaps.reshape(len(ids), -1).any(axis=1)):
            entry = np.argwhere(gaps[row])[0]
            status[row], value = "not finite", responses[name][row, *entry]
            causes[row] = f"response {name!r} is {value}" + f" at {entry.tolist()}" * bool(
                len(entry)
            )
    return Outcome(ids, responses, list(status), list(causes))


@dataclass(frozen=True)
class Call:
    """A `Call` is all that a worker needs to run simulations, of one fidelity level at a time."""

    simulators: tuple[Simulator, ...]  # There is one for each fidelity level.
    names: tuple[str, ...]
    wanted: Wanted
    vectorized: bool
    float64: bool  # This is the user's own JAX setting.
    folder: Path | None
    timeout: float | None
    inbox: Inbox | None
    axes: Mapping[str, Axis]

    def simulator_of(self, orders: np.ndarray) -> Simulator:
        return self.simulators[int(orders[0, len(self.names) :].sum())]

    @property
    def has_functions(self) -> bool:
        """Tell whether any simulator is a Python function.

        A `Command` ends its own program in time; only a worker's death ends a function.
        """
        return not all(isinstance(simulator, Command) for simulator in self.simulators)

    def __call__(self, ids: np.ndarray, orders: np.ndarray) -> Outcome:
        if not self.inbox:
            return self._timed(ids, orders)
        with self.inbox.claimed(ids[0]):
            if not (outcome := self._left(ids)):
                self.inbox.leave(outcome := self._timed(ids, orders))
        return outcome

    def _left(self, ids: np.ndarray) -> Outcome | None:
        outcome = self.inbox.take(ids[0]) if self.inbox else None
        return outcome if outcome and np.array_equal(outcome.ids, ids) else None

    def salvaged(self, ids: np.ndarray, orders: np.ndarray) -> Outcome | None:
        """Collect what a dead worker has left, or its solver still gives. Nothing is started."""
        if (outcome := self._left(ids)) or not isinstance(self.simulator_of(orders), Command):
            return outcome
        with suppress(NotFinished):
            return self._guarded(ids, orders, start=False)
        return None

    def _timed(self, ids: np.ndarray, orders: np.ndarray) -> Outcome:
        if self.timeout is None or isinstance(self.simulator_of(orders), Command):
            return self._guarded(ids, orders)
        # In someone else's worker a hung call cannot be ended, only left behind.
        finished: list[Outcome] = []
        thread = threading.Thread(
            target=lambda: finished.append(self._guarded(ids, orders)), daemon=True
        )
        thread.start()
        thread.join(self.timeout)
        return finished[0] if finished else self.timed_out(ids)

    def timed_out(self, ids: np.ndarray) -> Outcome:
        return failure(ids, "timeout", f"no result within {self.timeout:g} s")

    def _guarded(self, ids: np.ndarray, orders: np.ndarray, start: bool = True) -> Outcome:
        simulator, points = self.simulator_of(orders), orders[:, : len(self.names)]
        inputs: dict = values_by_name(self.names, self.axes, points[0])
        if stacked := self.vectorized and not isinstance(simulator, Command):
            inputs = in_users_terms(dict(zip(self.names, points.T.copy(), strict=True)), self.axes)
        inputs = self.wanted.expander.whole(inputs, points if stacked else points[0])
        outcome = self._outcome(ids, simulator, inputs, points, stacked, start)
        if not isinstance(simulator, Command):
            return outcome
        written = as_written(inner(simulator).texts, asked := by_entry(inputs))
        changed: dict = {name: own for name, own in written.items() if own != asked[name]}
        fields = {own.name for own in self.wanted.expander.expansions}
        for name in fields & arrays_among(changed).keys():
            changed[name] = grouped(written)[name]
        kept = {n: own for n, own in changed.items() if n in fields or n in self.names}
        return with_inputs_as_run(outcome, kept)

    def _outcome(
        self,
        ids: np.ndarray,
        simulator: Simulator,
        inputs: dict,
        points: np.ndarray,
        stacked: bool,
        start: bool,
    ) -> Outcome:
        try:
            with jax.enable_x64(self.float64):
                if isinstance(simulator, Command) and self.folder:
                    folder = self.folder / f"{ids[0]:06d}"
                    program = inner(simulator)
                    returned: object = program.run(inputs, folder, self.timeout, start)
                else:
                    returned = simulator(inputs)
            return read_responses(ids, returned, self.wanted, points, stacked=stacked)
        except NotFinished:
            raise
        except Malformed as error:
            return failure(ids, MALFORMED, str(error))
        except TimeoutError as error:
            return failure(ids, "timeout", str(error) or "TimeoutError")
        except (Exception, SystemExit) as error:
            return failure(ids, "error", f"{type(error).__name__}: {error}{_place_of(error)}")


def _place_of(error: BaseException) -> str:
    """Give the last file and line outside this folder in the error's traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if Path(frame.filename).parent != Path(__file__).parent]
    return f" (at {theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
