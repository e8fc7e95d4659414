"""What `.plot()` draws. The first plot imports this, which registers the pictures."""

from jkrig.common.display import draw
from jkrig.kriging.predictor import Predictor
from jkrig.plots.fronts import plot_front
from jkrig.plots.models import plot_model
from jkrig.plots.problems import plot_problem
from jkrig.plots.risks import plot_risk
from jkrig.plots.searches import plot_result
from jkrig.plots.spreads import plot_spread
from jkrig.problem.problem import Problem
from jkrig.running.results import Front, Result, Risk
from jkrig.running.spread import Spread

draw.register(Predictor, plot_model)
draw.register(Problem, plot_problem)
draw.register(Result, plot_result)
draw.register(Front, plot_front)
draw.register(Risk, plot_risk)
draw.register(Spread, plot_spread)
