"""Design under uncertainty with differentiable kriging.

`__all__` and the modules `kernels`, `strategies`, `examples` and `sklearn` are public; all else is
private.
"""

from jkrig import kernels, plots, report, strategies  # noqa: F401 - two register themselves
from jkrig.common.errors import SimulatorError, StorageError
from jkrig.estimation.sobol import sobol_indices
from jkrig.kriging.conditioning import condition, log_likelihood
from jkrig.kriging.fitting.bayesian import bayesian
from jkrig.kriging.fitting.fit import fit
from jkrig.kriging.fitting.refit import refit
from jkrig.kriging.fragility import fragility
from jkrig.kriging.model import Model
from jkrig.kriging.trends import Quadratic
from jkrig.kriging.variants.conservative import aicc, conservative, sample_importance
from jkrig.learning.acquisition import Acquisition
from jkrig.measures.expectations import Expected, MeanPlusDeviations
from jkrig.measures.fragility import Fragility
from jkrig.measures.measure import Measure
from jkrig.measures.probabilities import Probability
from jkrig.measures.quantiles import Quantile, Superquantile
from jkrig.problem.fidelity import Fidelity
from jkrig.problem.problem import Problem
from jkrig.problem.uncertain.correlation import Correlation
from jkrig.problem.uncertain.draws import Draws
from jkrig.problem.uncertain.families import distribution
from jkrig.problem.uncertain.kinds import Field, Given
from jkrig.problem.variables import Choice, Integer, LogRange
from jkrig.questions.front.question import pareto
from jkrig.questions.front.result import Front
from jkrig.questions.optimum.question import minimize
from jkrig.questions.optimum.result import Result
from jkrig.questions.posterior.errors import Error
from jkrig.questions.posterior.question import calibrate
from jkrig.questions.posterior.result import Calibrated
from jkrig.questions.risk.question import Risk, failure_probability
from jkrig.questions.spread.question import propagate
from jkrig.questions.spread.result import Spread
from jkrig.questions.sweep.question import sweep
from jkrig.questions.sweep.result import Swept
from jkrig.running.command import Command
from jkrig.running.design_points import DesignPoint
from jkrig.running.estimator import estimator
from jkrig.running.over_time import RiskOverTime
from jkrig.running.reliability import Reliability
from jkrig.running.study import Study
from jkrig.sampling.classifier import classify
from jkrig.sampling.designs import design
from jkrig.storage.model_file import load, save

__all__ = [
    "Acquisition",
    "Calibrated",
    "Choice",
    "Command",
    "Correlation",
    "DesignPoint",
    "Draws",
    "Error",
    "Expected",
    "Fidelity",
    "Field",
    "Fragility",
    "Front",
    "Given",
    "Integer",
    "LogRange",
    "MeanPlusDeviations",
    "Measure",
    "Model",
    "Probability",
    "Problem",
    "Quadratic",
    "Quantile",
    "Reliability",
    "Result",
    "Risk",
    "RiskOverTime",
    "SimulatorError",
    "Spread",
    "StorageError",
    "Study",
    "Swept",
    "sweep",
    "Superquantile",
    "aicc",
    "bayesian",
    "calibrate",
    "classify",
    "condition",
    "conservative",
    "design",
    "distribution",
    "estimator",
    "failure_probability",
    "fit",
    "fragility",
    "kernels",
    "load",
    "log_likelihood",
    "minimize",
    "pareto",
    "propagate",
    "refit",
    "sample_importance",
    "save",
    "sobol_indices",
    "strategies",
]
