"""What `.plot()` draws. Importing this registers the pictures; matplotlib loads on first use."""

from jkrig.kriging.display import draw
from jkrig.kriging.predictor import Predictor
from jkrig.plots import models, results
from jkrig.running.results import Front, Result, Risk

draw.register(Predictor, models.plot_model)
draw.register(Result, results.plot_result)
draw.register(Front, results.plot_front)
draw.register(Risk, results.plot_risk)
