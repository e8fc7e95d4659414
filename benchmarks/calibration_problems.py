"""The problems on which `calibrate` is measured, each with its likelihood on the true simulator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy.special import softmax

import jkrig
from jkrig.examples import half_car


def _value(law: dist.Distribution, score: jax.Array) -> jax.Array:
    if isinstance(law, dist.Uniform):
        return law.low + (law.high - law.low) * norm.cdf(score)
    own = law.loc + law.scale * score
    return jnp.exp(own) if isinstance(law, dist.LogNormal) else own


@dataclass
class Case:
    """Priors are normal, lognormal or uniform, so that the truth needs nothing of jkrig's."""

    simulator: Callable  # It is a JAX function.
    priors: dict[str, dist.Distribution]
    truth: dict[str, float]
    deviation: float = 0.0
    share: float = 0.0
    error_prior: dist.Distribution | None = None  # If so, the deviation is not told.
    x: dict[str, np.ndarray] = field(default_factory=dict)
    measured: dict = field(default_factory=dict)
    correlation: dict = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.measured = self.measured or self.measure(self.truth, np.random.default_rng(0))

    @property
    def calls(self) -> int:
        """Give the simulations behind one likelihood."""
        return len(next(iter(self.x.values()))) if self.x else 1

    @property
    def laws(self) -> dict[str, dist.Distribution]:
        return self.priors | ({"error(y)": self.error_prior} if self.error_prior else {})

    def values(self, u: jax.Array) -> dict[str, jax.Array]:
        """Give the parameters of standard normals, which lie along the last axis."""
        matrix, names = np.eye(len(self.laws)), list(self.laws)
        for pair, value in self.correlation.items():
            matrix[*map(names.index, pair)] = matrix[*map(names.index, pair[::-1])] = value
        scores = jnp.moveaxis(u @ np.linalg.cholesky(matrix).T, -1, 0)
        return {n: _value(d, own) for (n, d), own in zip(self.laws.items(), scores, strict=True)}

    def responses(self, values: dict) -> dict[str, jax.Array]:
        if not self.x:
            return self.simulator(values)
        return jax.vmap(lambda x: self.simulator(x | values))(self.x)

    def measure(self, values: dict, rng: np.random.Generator) -> dict[str, np.ndarray]:
        exact = jax.device_get(self.responses(values))
        deviation = values.get("error(y)", self.deviation)
        return {
            n: y + np.hypot(deviation, self.share * y) * rng.standard_normal(y.shape)
            for n, y in exact.items()
        }

    def log_likelihood(self, u: jax.Array) -> jax.Array:
        responses = self.responses(values := self.values(u))
        deviation = values.get("error(y)", self.deviation)
        terms = (
            norm.logpdf(self.measured[n], y, jnp.hypot(deviation, self.share * y))
            for n, y in responses.items()
        )
        return jnp.nan_to_num(sum(own.sum() for own in terms), nan=-1e30, neginf=-1e30)

    @cached_property
    def problem(self) -> jkrig.Problem:
        design = {name: (own.min(), own.max()) for name, own in self.x.items()}
        return jkrig.Problem(
            self.simulator,
            design=design,
            uncertain=self.priors,
            correlation=self.correlation,
            jax=True,
        )

    def calibrated(self, data: dict | None = None, **options: object) -> jkrig.Calibrated:
        error = jkrig.Error(self.error_prior or self.deviation or None, share=self.share or None)
        return jkrig.calibrate(
            self.problem, data or self.measured, errors=error, x=self.x, **options
        )


def _beam(p: dict) -> dict:
    bending = p["load"] * 2.0**3 / (48 * p["modulus"] * 8e-3)
    return {"y": bending * (1 + 0.05 * bending)}


def _swing(p: dict) -> dict:
    t = jnp.linspace(0.25, 5, 20)
    return {"y": p["amplitude"] * jnp.exp(-p["damping"] * t) * jnp.cos(p["frequency"] * t)}


def _predators(p: dict) -> dict:
    def slope(logs: jax.Array) -> jax.Array:
        prey, hunters = jnp.exp(logs)
        return jnp.array([p["birth"] - p["eaten"] * hunters, p["fed"] * prey - p["death"]])

    def step(z: jax.Array, _: None, h: float = 0.05) -> tuple:
        a = slope(z)
        b = slope(z + h * a / 2)
        c = slope(z + h * b / 2)
        return (z := z + h * (a + 2 * b + 2 * c + slope(z + h * c)) / 6), z

    path = jax.lax.scan(step, jnp.log(jnp.array([p["prey0"], p["hunters0"]])), length=400)[1]
    return dict(zip(("prey", "hunters"), jnp.exp(path[19::20].T), strict=True))


def _lognormals(**laws: tuple[float, float]) -> dict[str, dist.Distribution]:
    return {name: dist.LogNormal(np.log(median), own) for name, (median, own) in laws.items()}


def _half_car() -> Case:
    problem, starts = half_car.problem(), half_car.STARTS
    truth = {name: own[0] for name, own in problem.sample(1, x=starts[0]).items()}
    return Case(
        partial(half_car.simulate, steps=2000),
        dict(problem.uncertain),
        {name: truth[name] for name in problem.uncertain},
        share=0.03,
        x={name: np.array([own[name] for own in starts], float) for name in starts[0]},
        correlation=problem.correlation,
    )


def cases() -> dict[str, Case]:
    rates = {
        "birth": 0.55,
        "eaten": 0.028,
        "death": 0.8,
        "fed": 0.024,
        "prey0": 33.0,
        "hunters0": 6.0,
    }
    return {
        "beam": Case(
            _beam,
            _lognormals(modulus=(200, 0.3)),
            {"modulus": 170.0, "error(y)": 0.1},
            error_prior=dist.LogNormal(np.log(0.1), 1.0),
            x={"load": np.linspace(10, 80, 8)},
        ),
        "ridge": Case(
            lambda p: {"y": p["a"] + p["b"] ** 2},
            dict.fromkeys("ab", dist.Normal(0.0, 1.0)),
            {},
            0.1,
            measured={"y": 1.0},
        ),
        "two modes": Case(
            lambda p: {"y": p["a"] ** 2}, {"a": dist.Normal(0.0, 2.0)}, {}, 0.2, measured={"y": 4.0}
        ),
        "swing": Case(
            _swing,
            _lognormals(amplitude=(1, 0.5), frequency=(3, 0.3), damping=(0.3, 0.5)),
            {"amplitude": 1.3, "frequency": 3.8, "damping": 0.22},
            0.01,
        ),
        "predators": Case(
            _predators,
            _lognormals(
                birth=(0.7, 0.3),
                eaten=(0.035, 0.3),
                death=(0.7, 0.3),
                fed=(0.03, 0.3),
                prey0=(25, 0.4),
                hunters0=(8, 0.4),
            ),
            rates,
            share=0.1,
        ),
        "half-car": _half_car(),
    }


def lacking(rng: np.random.Generator) -> tuple:
    """Give a simulator that lacks a term, 15 conditions, their measurements and the truth."""

    def exact(x: np.ndarray) -> np.ndarray:
        return 2 * (1 - np.exp(-1.5 * x)) + 0.12 * np.sin(3 * x)

    problem = jkrig.Problem(
        lambda p: {"y": p["height"] * (1 - np.exp(-p["rate"] * p["x"]))},
        design={"x": (0, 3)},
        uncertain=_lognormals(height=(1.5, 0.4), rate=(1, 0.5)),
    )
    x = np.linspace(0.1, 3, 15)
    return problem, x, exact(x) + 0.02 * rng.standard_normal(15), exact


def truss(rng: np.random.Generator) -> tuple:
    """The 23-bar truss gets 12 test loads, each at one node.

    Its risk is that under its six random loads.
    """
    first, second = np.array([[36, 100, 140, 140, 100, 36], [1, 3, 5, 5, 3, 1]]) * [
        [1000],
        [2000 * 2**0.5],
    ]
    means = {"E1": 2.1e5, "E2": 2.1e5, "A1": 2000, "A2": 1000}
    bars = {name: jkrig.distribution("lognormal", mean=own, cov=0.1) for name, own in means.items()}
    loads = jkrig.distribution("gumbel", mean=np.full(6, 5e4), deviation=7500)

    def sag(p: dict, loads: np.ndarray) -> np.ndarray:
        return loads @ first / (p["E1"] * p["A1"]) + loads @ second / (p["E2"] * p["A2"])

    def drawn(count: int) -> dict[str, np.ndarray]:
        spread = np.sqrt(np.log1p(0.01))
        return {n: own * rng.lognormal(-(spread**2) / 2, spread, count) for n, own in means.items()}

    tests = np.vstack([np.eye(6) * 1e5, np.eye(6) * 2e5])
    # The built truss is on the soft side, so that its risk is large enough for direct weighting.
    built = {"E1": 1.9e5, "E2": 2.0e5, "A1": 1850, "A2": 1000}
    measured = sag(built, tests) + 2 * rng.standard_normal(12)
    prior = drawn(10**6)
    misfit = sum((own - sag(prior, test)) ** 2 for own, test in zip(measured, tests, strict=True))
    rows = rng.choice(len(misfit), 10**7, p=softmax(-misfit / 8))
    scale = 7500 * np.sqrt(6) / np.pi
    fails = [
        np.mean(
            sag(
                {n: own[part] for n, own in prior.items()},
                rng.gumbel(5e4 - np.euler_gamma * scale, scale, (len(part), 6)),
            )
            > 120
        )
        for part in np.split(rows, 10)
    ]
    tested = jkrig.Problem(
        lambda p: {"v": sag(p, p["force"] * np.eye(6)[p["node"]])},
        design={"node": jkrig.Integer(0, 5), "force": (1e5, 2e5)},
        uncertain=bars,
    )

    def in_service(uncertain: dict) -> jkrig.Problem:
        return jkrig.Problem(lambda p: {"v": sag(p, p["P"])}, uncertain=uncertain | {"P": loads})

    return (
        tested,
        in_service,
        {"node": tests.argmax(1), "force": tests.max(1)},
        measured,
        np.mean(fails),
    )
