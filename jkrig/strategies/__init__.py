"""The methods. Pass one as `strategy=`, or one of the names in docs/choosing.md."""

from jkrig.strategies.active_learning import ActiveLearning
from jkrig.strategies.adaptive_kriging import AdaptiveKriging
from jkrig.strategies.conservative_rbdo.strategy import ConservativeRBDO
from jkrig.strategies.decomposition import Decomposition
from jkrig.strategies.direct import DirectSampling
from jkrig.strategies.ego.strategy import EGO
from jkrig.strategies.frugal.strategy import Frugal
from jkrig.strategies.modu_aim.strategy import ModuAim
from jkrig.strategies.propagation import Propagation
from jkrig.strategies.sequential import Sequential

__all__ = [
    "EGO",
    "ActiveLearning",
    "AdaptiveKriging",
    "ConservativeRBDO",
    "Decomposition",
    "DirectSampling",
    "Frugal",
    "ModuAim",
    "Propagation",
    "Sequential",
]
