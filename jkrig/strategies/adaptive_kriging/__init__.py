"""Adaptive kriging in a trust region (Taflanidis and Medina 2014)."""

from jkrig.problem.task import Task
from jkrig.strategies.adaptive_kriging.improved import Improved
from jkrig.strategies.adaptive_kriging.published import Published
from jkrig.strategies.adaptive_kriging.settings import AdaptiveKriging
from jkrig.strategies.method import Method, method_of


@method_of.register(AdaptiveKriging)
def _method(settings: AdaptiveKriging, task: Task) -> Method:
    return (Published if settings.as_published else Improved)(settings, task)
