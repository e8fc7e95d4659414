"""These are the methods. Pass one as `strategy=`, or one of the names in docs/choosing.md."""

from jkrig.learning.choice import BY_NAME
from jkrig.papers.adaptive_kriging import AdaptiveKriging
from jkrig.papers.conservative_rbdo.strategy import ConservativeRBDO
from jkrig.papers.decomposition import Decomposition
from jkrig.papers.direct import DirectSampling
from jkrig.papers.sequential import Sequential
from jkrig.questions.front.modu_aim import ModuAim
from jkrig.questions.optimum.ego import EGO
from jkrig.questions.optimum.frugal import Frugal
from jkrig.questions.posterior.calibration import Calibration
from jkrig.questions.risk.active_learning import ActiveLearning
from jkrig.questions.spread.propagation import Propagation
from jkrig.questions.sweep.sweeping import Sweeping

__all__ = [
    "EGO",
    "ActiveLearning",
    "AdaptiveKriging",
    "Calibration",
    "ConservativeRBDO",
    "Decomposition",
    "DirectSampling",
    "Frugal",
    "ModuAim",
    "Propagation",
    "Sequential",
    "Sweeping",
]

BY_NAME |= {
    "frugal": Frugal(),
    "ake": AdaptiveKriging(),
    "ake_paper": AdaptiveKriging(kernel="power_exponential", as_published=True),
    "ak": AdaptiveKriging(with_error=False),
    "lk": AdaptiveKriging(filling_points=900, target_points=0, entropy_cut=0.0, with_error=False),
    "conservative_rbdo": ConservativeRBDO(),
    "ego": EGO(),
    "single_iteration": Sequential(iterations=1),
    "sequential": Sequential(),
    "domain_reduction": Sequential(reduce_domain=True),
    "decomposition": Decomposition(),
    "active_learning": ActiveLearning(),
    "direct": DirectSampling(),
    "propagation": Propagation(),
    "calibration": Calibration(),
    "sweeping": Sweeping(),
    "modu_aim": ModuAim(),
    "modu_aim_paper": ModuAim(
        initial=200, batch=200, population=200, convergence=0.8, slack=0.0, polish=None
    ),
}
