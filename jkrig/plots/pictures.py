"""Each type has its picture. A new question may register its own with `draw` instead."""

from collections.abc import Callable

from jkrig.kriging.predictor import Predictor
from jkrig.plots.fronts import plot_front
from jkrig.plots.models import plot_model
from jkrig.plots.over_time import plot_over_time
from jkrig.plots.posteriors import plot_posterior
from jkrig.plots.problems import plot_problem
from jkrig.plots.risks import plot_risk
from jkrig.plots.searches import plot_result
from jkrig.plots.spreads import plot_spread
from jkrig.plots.sweeps import plot_sweep
from jkrig.problem.problem import Problem
from jkrig.questions.front.result import Front
from jkrig.questions.optimum.result import Result
from jkrig.questions.posterior.result import Calibrated
from jkrig.questions.risk.question import Risk
from jkrig.questions.spread.result import Spread
from jkrig.questions.sweep.result import Swept
from jkrig.running.over_time import RiskOverTime

_PICTURES: dict[type, Callable] = {
    Predictor: plot_model,
    Problem: plot_problem,
    Result: plot_result,
    Front: plot_front,
    Risk: plot_risk,
    Spread: plot_spread,
    Calibrated: plot_posterior,
    Swept: plot_sweep,
    RiskOverTime: plot_over_time,
}


def picture_of(subject: object) -> Callable:
    for kind, picture in _PICTURES.items():
        if isinstance(subject, kind):
            return picture
    raise TypeError(f"{type(subject).__name__} has no plot")
