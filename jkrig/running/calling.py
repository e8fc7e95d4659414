"""One call of the simulator, which never raises: every way it can end becomes an outcome."""

import threading
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jkrig.problem.names import unknown
from jkrig.problem.observations import derivative_name
from jkrig.running.command import Command
from jkrig.running.ledger import OK, Outcome


def failure(ids: np.ndarray, status: str, cause: str) -> Outcome:
    return Outcome(ids, {}, [status] * len(ids), [cause] * len(ids))


def read_responses(ids: np.ndarray, returned: Any, needed: list[str], gradients: bool) -> Outcome:
    """Check what a simulator returned. It raises if that is not responses at all."""
    if gradients and isinstance(returned, tuple) and len(returned) == 2:
        returned, slopes = returned
        named = {derivative_name(r, n): v for r, row in slopes.items() for n, v in row.items()}
        returned = {**returned, **named}
    if not hasattr(returned, "keys"):
        raise TypeError(
            f"the simulator must return a dict of responses, such as {{{needed[0]!r}: 1.0}}, "
            f"not {type(returned).__name__}"
        )
    responses = {}
    for name in returned.keys():  # noqa: SIM118 - a data frame's rows are not its keys
        try:
            if np.iscomplexobj(returned[name]):
                raise TypeError
            values = np.asarray(returned[name], dtype=float)
            responses[str(name)] = np.broadcast_to(values.reshape(-1), ids.shape)
        except (TypeError, ValueError):
            if name in needed:  # Other entries may be labels or whole fields, and are not kept.
                raise ValueError(
                    f"response {name!r} must be one real number for each of {len(ids)} "
                    f"simulations, not {returned[name]!r:.80}"
                ) from None
    status = np.full(len(ids), OK, dtype=object)
    causes = np.full(len(ids), "", dtype=object)
    for name in needed:
        if name not in responses:
            status[:] = "missing"
            causes[:] = f"the measures name an {unknown('response', name, responses)}"
            break
        for row in np.flatnonzero(~np.isfinite(responses[name])):
            status[row] = "not finite"
            causes[row] = f"response {name!r} is {responses[name][row]}"
    return Outcome(ids, responses, list(status), list(causes))


@dataclass(frozen=True)
class Call:
    """All that a worker needs to run simulations."""

    simulator: Any
    names: tuple[str, ...]
    needed: list[str]
    vectorized: bool
    gradients: bool
    float64: bool  # The user's own JAX setting
    folder: Path | None
    timeout: float | None

    def __call__(self, ids: np.ndarray, points: np.ndarray) -> Outcome:
        if self.timeout is None or isinstance(self.simulator, Command):
            return self._guarded(ids, points)
        # In someone else's worker a hung call cannot be ended, only left behind.
        finished: list[Outcome] = []
        thread = threading.Thread(
            target=lambda: finished.append(self._guarded(ids, points)), daemon=True
        )
        thread.start()
        thread.join(self.timeout)
        return finished[0] if finished else self.timed_out(ids)

    def timed_out(self, ids: np.ndarray) -> Outcome:
        return failure(ids, "timeout", f"no result within {self.timeout:g} s")

    def untimed(self) -> "Call":
        return replace(self, timeout=None)

    def _guarded(self, ids: np.ndarray, points: np.ndarray) -> Outcome:
        values = points.T.copy() if self.vectorized else points[0].tolist()
        inputs: Mapping[str, Any] = dict(zip(self.names, values, strict=True))
        try:
            with jax.enable_x64(self.float64):
                if isinstance(self.simulator, Command) and self.folder:
                    folder = self.folder / f"{ids[0]:06d}"
                    returned = self.simulator._run(inputs, folder, self.timeout)
                else:
                    returned = self.simulator(inputs)
            return read_responses(ids, returned, self.needed, self.gradients)
        except TimeoutError as error:
            return failure(ids, "timeout", str(error) or "TimeoutError")
        except (Exception, SystemExit) as error:
            return failure(ids, "error", f"{type(error).__name__}: {error}{_place_of(error)}")


def _place_of(error: BaseException) -> str:
    """The last line outside this folder that the error passed."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if Path(frame.filename).parent != Path(__file__).parent]
    return f" (at {theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
