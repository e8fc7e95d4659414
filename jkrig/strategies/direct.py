"""A failure probability with no surrogate, for a cheap simulator."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.problem.training import exact_margins
from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.designs import column_scales
from jkrig.sampling.rare import SAMPLERS, Draw, sample_failures
from jkrig.strategies.base import Report, Step, Steps, Strategy
from jkrig.strategies.parts.reporting import risk_report


@dataclass(frozen=True, kw_only=True)
class DirectSampling(Strategy):
    """Runs a sampler on the simulator itself.

    Args:
        sampler: "monte_carlo", "importance", "subset" or "auto".
        samples: The sample size; for subset simulation, that of each level.
    """

    _solves: ClassVar = ("failure_probability",)
    sampler: str = "auto"
    samples: int = 20_000

    def __post_init__(self) -> None:
        self._require(positive="samples", sampler=SAMPLERS)

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        event = task.measures[0]
        problem = task.problem
        share = {"monte_carlo": 1, "subset": 8}.get(self.sampler, 2.5)
        count = int(max(min(self.samples, data.remaining / share), 1 if share == 1 else 80))
        sampler = sample_failures(self.sampler, len(problem.uncertain), count, rng)
        u, scale = next(sampler), None
        while True:
            before = len(data)
            data = yield Step(problem._points(task.start, u))
            if len(new := data[before:]) < len(u):
                message = "the budget ran out before the sampler finished"
                return replace(risk_report(task, np.nan, (0.0, 1.0)), message=message)
            values = new.columns(event._channels())
            if scale is None:
                scale = column_scales(values[~new.failed])
            margins = in_chunks(partial(exact_margins, event._anonymous(), scale), values)
            try:
                u = sampler.send(np.where(new.failed, 1e6, margins))  # A failed run is never safe.
            except StopIteration as stop:
                return _report(task, stop.value)


def _report(task: Task, draw: Draw) -> Report:
    probability, error = draw.estimate()
    failures = draw.margins > 0
    weights = draw.samples.weights
    if not failures.any() or failures.all():
        unseen = float(min(1, 3 * weights.min() if draw.sampler == "subset" else 3 / len(weights)))
        probability = float(failures.all())
        interval = (1 - unseen, 1.0) if probability else (0.0, unseen)
    else:
        factor = np.exp(1.96 * error / probability)  # The estimate's error is skewed.
        interval = (min(probability / factor, 1.0), min(probability * factor, 1.0))
    report = risk_report(task, min(probability, 1.0), interval)
    message = f"{draw.sampler} sampling finished"
    return replace(report, errors=np.array([error]), success=True, message=message)
