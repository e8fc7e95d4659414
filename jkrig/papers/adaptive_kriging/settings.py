"""`AdaptiveKriging` holds the settings of adaptive kriging."""

from dataclasses import dataclass

from jkrig.kriging.kernel_algebra import Kernel
from jkrig.learning.settings import Strategy


@dataclass(frozen=True, kw_only=True)
class AdaptiveKriging(Strategy):
    """The method of Taflanidis and Medina (2014). The numbers are those of the paper's AKE.

    Args:
        filling_points: Support points that fill the random space, in each iteration.
        target_points: Support points from the density of the integrand.
        reach: The filling points' range, in standard normal deviations.
        region: The first trust region's share of each variable's range; 2 covers all of it.
        shrink: The factor on the region in each iteration.
        final_shrink: The further factor in the second stage, which doubles the support points.
        samples: θ-samples of the local search, in the first and the second stage.
        entropy_cut: Inputs above this share of the top relative entropy get quadratic terms.
        with_error: Count the kriging variance in the measures.
        kernel: As in `fit`.
        iterations: The most trust regions.
        density_samples: θ-samples behind the importance and target densities.
        as_published: Leave out our changes to the paper's steps, which docs/methods.md lists. It
            keeps `kernel`. The name `"ake_paper"` also sets the paper's, "power_exponential".

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> strategy = jkrig.strategies.AdaptiveKriging(filling_points=8, target_points=22)
        >>> round(jkrig.minimize(problem, "loss", strategy=strategy).x["a"], 1)
        1.0

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty".
    """

    filling_points: int = 200
    target_points: int = 700
    reach: float = 4.0
    region: float = 0.2
    shrink: float = 0.95
    final_shrink: float = 0.5
    samples: tuple[int, int] = (2000, 10_000)
    entropy_cut: float = 0.4
    with_error: bool = True
    kernel: str | Kernel = "auto"
    iterations: int = 25
    density_samples: int = 10_000
    as_published: bool = False

    def __post_init__(self) -> None:
        positive = "filling_points reach region shrink final_shrink samples iterations"
        fractions = "shrink final_shrink entropy_cut"
        self._require(positive=f"{positive} density_samples", fractions=fractions)
        self._require_numbers("target_points", "not be negative", lambda value: value >= 0)
