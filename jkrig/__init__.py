"""Design under uncertainty with differentiable kriging.

`__all__` and the modules `kernels`, `strategies` and `examples` are public; all else is private.
"""

from jkrig import kernels, plots, strategies  # noqa: F401 - `plots` registers the pictures
from jkrig.kriging.conditioning import condition, log_likelihood
from jkrig.kriging.conservative import aicc, conservative, sample_importance
from jkrig.kriging.ensemble import bayesian
from jkrig.kriging.fitting import fit
from jkrig.kriging.fragility import fragility
from jkrig.kriging.model import Model
from jkrig.kriging.refitting import refit
from jkrig.kriging.trends import Quadratic
from jkrig.problem.chances import Fragility, Probability
from jkrig.problem.expectations import Expected, MeanPlusDeviations
from jkrig.problem.problem import Problem
from jkrig.problem.sobol import sobol_indices
from jkrig.running.api import failure_probability, minimize, pareto
from jkrig.running.command import Command
from jkrig.running.errors import SimulatorError, StorageError
from jkrig.running.model_file import load, save
from jkrig.running.results import Front, Result, Risk
from jkrig.running.study import Study
from jkrig.sampling.classifier import classify
from jkrig.sampling.designs import design

__all__ = [
    "Command",
    "Expected",
    "Fragility",
    "Front",
    "MeanPlusDeviations",
    "Model",
    "Probability",
    "Problem",
    "Quadratic",
    "Result",
    "Risk",
    "SimulatorError",
    "StorageError",
    "Study",
    "aicc",
    "bayesian",
    "classify",
    "condition",
    "conservative",
    "design",
    "failure_probability",
    "fit",
    "fragility",
    "kernels",
    "load",
    "log_likelihood",
    "minimize",
    "pareto",
    "refit",
    "sample_importance",
    "save",
    "sobol_indices",
    "strategies",
]
