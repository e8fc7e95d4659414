"""This package is the adaptive kriging in a trust region of Taflanidis and Medina (2014)."""

from jkrig.learning.method import Method, method_of
from jkrig.papers.adaptive_kriging.improved import Improved
from jkrig.papers.adaptive_kriging.published import Published
from jkrig.papers.adaptive_kriging.settings import AdaptiveKriging
from jkrig.problem.task import Task


@method_of.register(AdaptiveKriging)
def _method(settings: AdaptiveKriging, task: Task) -> Method:
    return (Published if settings.as_published else Improved)(settings, task)
