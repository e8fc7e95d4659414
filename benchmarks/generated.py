"""Problems with known answers, made from a seed. Only NumPy and SciPy compute the answers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from restating import STANDARD_NORMAL, Law, Question
from scipy import stats
from scipy.special import gammaln, log_ndtr, logsumexp, ndtr


@dataclass(frozen=True)
class Size:
    """How large the problems get."""

    dimensions: dict  # With their odds
    modes: int = 5
    basin_variables: int = 4
    normal_share: float = 0.5  # Of the systems, those whose inputs are all normal


FULL = Size({2: 3, 3: 3, 4: 2, 5: 2, 6: 2, 8: 2, 10: 2, 15: 1, 20: 1, 30: 1})
# Problems that share their shapes and families share their compiled code, and take seconds.
SMALL = Size({2: 1, 3: 1}, modes=3, basin_variables=2, normal_share=0.9)


@dataclass(frozen=True)
class Marginal:
    law: Law
    from_normal: object

    @staticmethod
    def drawn(family, rng):
        mean, spread = float(10 ** rng.uniform(-1, 3)), float(rng.uniform(0.08, 0.3))
        scale = mean * spread
        located, positive = {"loc": mean, "scale": scale}, {"loc": 0.0, "scale": mean}
        return Marginal(
            *{
                "normal": (Law("norm", located), lambda u: mean + scale * u),
                "lognormal": (
                    Law("lognorm", {"s": spread} | positive),
                    lambda u: mean * np.exp(spread * u),
                ),
                "gumbel": (
                    Law("gumbel_r", located),
                    lambda u: mean - scale * np.log(1e-300 - log_ndtr(u)),
                ),
                "weibull": (
                    Law("weibull_min", {"c": 1 / spread} | positive),
                    lambda u: mean * (-log_ndtr(-u)) ** spread,
                ),
                "uniform": (
                    Law("uniform", {"loc": mean - scale, "scale": 2 * scale}),
                    lambda u: mean + scale * (2 * ndtr(u) - 1),
                ),
            }[family]
        )

    @cached_property
    def reference(self):
        """SciPy's, for moments and normal scores."""
        return self.law.of_scipy()

    def score(self, values):
        below, above = (p(values).clip(1e-300) for p in (self.reference.cdf, self.reference.sf))
        return np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))

    def standardised(self, values):
        return (values - self.reference.mean()) / self.reference.std()


def _adapted(load, dimension, rng, *, level=None):
    """By cross-entropy: a normal over load > threshold, and the threshold; 0 without a `level`."""
    density = stats.multivariate_normal(np.zeros(dimension), 1.5)
    arrived = 0
    for _ in range(40):
        u = density.rvs(8000, rng)
        weights = np.exp(stats.norm.logpdf(u).sum(axis=1) - density.logpdf(u)) / len(u)
        order = np.argsort(-(loads := load(u)))
        passed = np.searchsorted(np.cumsum(weights[order]), level or 0).clip(0, len(u) - 1)
        threshold = loads[order[passed]] if level else 0.0
        elite = loads >= min(threshold, loads[order[800]])
        arrived += threshold <= loads[order[800]]
        mass = weights[elite] ** 0.8  # Tempered, or a few samples would decide the covariance
        scatter = np.cov(u[elite].T, aweights=mass) + 0.3 * np.eye(dimension)
        density = stats.multivariate_normal(np.average(u[elite], 0, mass), scatter)
        if arrived == 3:
            break
    return density, threshold


class System:
    """It fails by the least (series) or greatest (parallel) of 1 to 5 margins.

    Modes are planes or paraboloids with random axes, in the inputs or in their normal scores.
    """

    def __init__(self, rng, size=FULL):
        odds = np.array(list(size.dimensions.values()))
        self.dimension = d = int(rng.choice(list(size.dimensions), p=odds / odds.sum()))
        self.count = count = int(rng.integers(1, size.modes + 1))
        self.series = count == 1 or rng.random() < 0.7
        self.in_scores = rng.random() < 0.5
        families = ["normal", "lognormal", "gumbel", "weibull"] + ["uniform"] * (not self.in_scores)
        self.normal = rng.random() < size.normal_share
        # One input is unbounded, so that every direction can fail.
        names = ["normal", *rng.choice(families[: 1 if self.normal else None], d - 1)]
        self.marginals = [Marginal.drawn(name, rng) for name in names]
        self.slopes = 10 ** (rng.uniform(-2, 2) + rng.uniform(0.5, 2) * rng.random(count))
        if count > 1 and rng.random() < 0.3:
            self.slopes[np.argmax(self.slopes)] = 100 * self.slopes.min()
        # Parallel modes lean one way, or they could not all fail.
        common = rng.standard_normal(d) * (0 if self.series else 1.5)
        self.axes = [
            np.linalg.qr(np.column_stack([common + own, rng.standard_normal((d, d - 1))]))[0]
            * np.sign((common + own)[0] * -1)
            for own in rng.standard_normal((count, d))
        ]
        self.curvatures = np.zeros((count, d - 1))
        for row in self.curvatures[:] if rng.random() < 0.7 else []:
            if rng.random() < 0.25:
                row[:] = rng.uniform(-0.05, 0.2) / (d - 1)
            else:
                bent = min(d - 1, rng.integers(0, 4))
                row[:bent] = rng.uniform(-0.06, 0.12, bent)
        self.level = 10 ** rng.uniform(-7, -2)
        self.resistances = np.zeros(count)
        self.seed = int(rng.integers(2**31))
        if self.series:
            shares = 10 ** rng.uniform(-1.2, 0, count)
            self.resistances = np.array(
                [
                    _adapted(lambda u, k=k: self.loads(u)[:, k], d, rng, level=p)[1]
                    for k, p in enumerate(self.level * shares / shares.sum())
                ]
            )
        else:
            self.resistances = rng.uniform(0, 1, count)
            least = _adapted(lambda u: self.loads(u).min(axis=1), d, rng, level=self.level)[1]
            self.resistances += least

    def _loads(self, v):
        turned = [v @ axes for axes in self.axes]
        loads = [t[:, 0] - t[:, 1:] ** 2 @ c for t, c in zip(turned, self.curvatures, strict=True)]
        return np.column_stack(loads) - self.resistances

    def loads(self, u):
        """By mode, and positive in failure."""
        if self.in_scores or self.normal:
            return self._loads(u)
        pairs = zip(self.marginals, u.T, strict=True)
        return self._loads(np.column_stack([m.standardised(m.from_normal(c)) for m, c in pairs]))

    def margins(self, inputs, reserve=0.0):
        """By mode. `reserve` is added to the modes' resistances."""
        coordinate = Marginal.score if self.in_scores and not self.normal else Marginal.standardised
        v = np.column_stack([coordinate(m, inputs[f"u{i}"]) for i, m in enumerate(self.marginals)])
        return self.slopes * (reserve - self._loads(v))

    def probability(self, reserve=0.0, samples=600_000):
        """By importance sampling, with its relative standard error."""
        rng, d = np.random.default_rng(self.seed), self.dimension

        def excess(u):
            return self.loads(u) - reserve

        parts = [lambda u, k=k: excess(u)[:, k] for k in range(self.count)]
        parts = parts if self.series else [lambda u: excess(u).min(axis=1)]
        densities = [_adapted(part, d, rng)[0] for part in parts]
        densities += [
            stats.multivariate_normal(n.mean, n.cov + 3 / d**0.5 * np.eye(d)) for n in densities
        ]
        u = np.vstack([n.rvs(samples // len(densities), rng) for n in densities])
        fails = (np.any if self.series else np.all)(excess(u) > 0, axis=1)
        mixture = logsumexp([n.logpdf(u) for n in densities], axis=0) - np.log(len(densities))
        terms = fails * np.exp(stats.norm.logpdf(u).sum(axis=1) - mixture)
        return terms.mean(), terms.std() / (terms.mean() + 1e-300) / np.sqrt(len(u))

    @property
    def uncertain(self):
        return {f"u{i}": marginal.law for i, marginal in enumerate(self.marginals)}

    def __str__(self):
        kind = "series" if self.series else "parallel"
        shape = "curved" if self.curvatures.any() else "flat"
        inputs = "normal" if self.normal else "scores" if self.in_scores else "values"
        ratio = self.slopes.max() / self.slopes.min()
        return f"{self.count} {shape} {kind}, slopes {ratio:.0f}:1, {inputs}, {self.level:.0e}"


class Reliability:
    """The probability that a system fails."""

    def __init__(self, rng, size=FULL):
        while True:  # Until the answer is known to 0.5 %, and in the stated range
            self.system = System(rng, size)
            self.truth, error = self.system.probability()
            if error < 0.005 and 5e-8 < self.truth < 2e-2:
                break
        self.inputs = self.system.dimension

    @property
    def question(self):
        system = self.system
        return Question("failure_probability", (), system.uncertain, system.margins, system.series)

    def judge(self, reply):
        holds = bool(reply.interval[0] <= self.truth <= reply.interval[1])
        ratio = float(reply.risk / self.truth)
        right, width = holds or abs(ratio - 1) <= 0.15, np.ptp(reply.interval) / 2 / self.truth
        return {"right": right, "ratio": ratio, "holds": holds, "half-width": width}


class Design(Reliability):
    """The least w at which a system fails as rarely as allowed. Other variables can only harm."""

    def __init__(self, rng, size=FULL):
        super().__init__(rng, size)
        self.best = rng.uniform(0.25, 0.75, rng.integers(1, 3))
        self.gains = rng.uniform(2, 4, self.system.count)  # Of each mode's resistance, over all w
        self.inputs += len(self.best)

    def reserve(self, x):
        offsets = [
            np.atleast_1d(x[name]) - best for name, best in zip("wz", self.best, strict=False)
        ]
        return (offsets[0] - sum(offset**2 for offset in offsets[1:]))[:, None] * self.gains

    @property
    def question(self):
        return replace(
            super().question,
            call="minimize",
            design=tuple("wz"[: len(self.best)]),
            margins=lambda p: self.system.margins(p, self.reserve(p)),
            limit=float(self.truth),
            cost="w",
        )

    def judge(self, reply):
        risk = self.system.probability(self.reserve(reply.x), 200_000)[0]
        holds = (
            None if reply.risk is None else bool(abs(reply.risk - risk) <= 1.96 * reply.risk_error)
        )
        # A twentieth of the range of w changes the risk by about a factor of two.
        right = risk <= 1.3 * self.truth and reply.x["w"] - self.best[0] <= 0.05
        return {"right": bool(right), "ratio": risk / self.truth, "holds": holds}


class TradeOff(Design):
    """A low w against a mean loss that falls with w: the front runs from the least safe w to 1."""

    def __init__(self, rng, size=FULL):
        super().__init__(rng, size)
        self.best, self.inputs = self.best[:1], self.system.dimension + 1

    @property
    def question(self):
        def loss(p):
            return (1.3 - p["w"] + 0.1 * self.system.marginals[0].standardised(p["u0"])) ** 2

        return replace(super().question, call="pareto", loss=loss)

    def judge(self, reply):
        if not len(w := np.sort(reply.x["w"])):
            return {"right": False, "ratio": np.nan, "holds": None}
        risk = self.system.probability(self.reserve({"w": w[0]}), 200_000)[0]
        gaps = np.diff([self.best[0], *w, 1.0])
        right = risk <= 1.3 * self.truth and max(gaps[0], gaps[-1]) <= 0.05 and gaps.max() <= 0.15
        return {"right": bool(right), "ratio": risk / self.truth, "holds": None}


class Moments:
    """The mean, the 1 % and 99 % quantiles and the deviation of a smooth, skewed response."""

    def __init__(self, rng, size=FULL):
        self.system = System(rng, size)
        self.inputs, self.skew = self.system.dimension, rng.uniform(-0.3, 0.3)
        u = stats.norm.ppf(stats.qmc.Sobol(self.inputs, bits=50, rng=rng).random(2**19))
        y = self._of_load(self.system.loads(u)[:, 0] + self.system.resistances[0])
        self.truth = np.array([y.mean(), *np.quantile(y, [0.01, 0.99]), y.std()])

    def _of_load(self, load):
        return np.expm1(self.skew * load) / self.skew

    @property
    def question(self):
        def response(p):
            system = self.system
            return self._of_load(system.resistances[0] - system.margins(p)[:, 0] / system.slopes[0])

        return Question("propagate", (), self.system.uncertain, loss=response)

    def judge(self, reply):
        misses = np.abs(reply.statistics - self.truth)
        right = np.all(misses <= np.maximum(3 * reply.errors, 0.02 * self.truth[-1]))
        return {"right": bool(right), "ratio": misses.max() / self.truth[-1], "holds": None}


class Basins:
    """One to four wells in a plain at 1, of which the deepest reaches 0.

    They have rims, with a plateau between them, or they are smooth. Each takes 5 to 20 % of the
    design space. Half of these problems have uncertain inputs, which leave the mean as it is.
    """

    def __init__(self, rng, size=FULL):
        self.designs = int(rng.integers(1, size.basin_variables + 1))
        self.random = int(rng.choice([0, 0, 1, 2]))
        count, d = int(rng.integers(1, 5)), self.designs
        ball = np.exp(d / 2 * np.log(np.pi) - gammaln(d / 2 + 1))
        self.radii = (rng.uniform(0.05, 0.2, count) / ball) ** (1 / d)
        self.centres = rng.uniform(0.15, 0.85, (count, d))
        self.depths = np.append(1.0, rng.uniform(0.3, 0.75, count - 1))
        self.flat = rng.random() < 0.5
        self.inputs = self.designs + self.random
        rims = "plateau" if self.flat else "smooth"
        self.system = f"{count} {rims} basins, {self.random} uncertain"

    def mean(self, x):
        points = np.column_stack([x[f"x{i}"] for i in range(self.designs)])
        squares = np.sum((points[:, None] - self.centres) ** 2, axis=2) / self.radii**2
        wells = np.maximum(1 - squares, 0) if self.flat else np.exp(-2 * squares)
        return 1 - np.max(self.depths * wells, axis=1)

    @property
    def question(self):
        def loss(p):
            scatter = sum(0.1 * (0.5 + p["x0"]) * p[f"u{i}"] for i in range(self.random))
            return self.mean(p) + scatter

        design = tuple(f"x{i}" for i in range(self.designs))
        uncertain = {f"u{i}": STANDARD_NORMAL for i in range(self.random)}
        return Question("minimize", design, uncertain, loss=loss)

    def judge(self, reply):
        regret = float(self.mean(reply.x)[0])
        return {"right": regret <= 0.15, "ratio": regret, "holds": None}


KINDS = (Reliability,) * 6 + (Design,) * 3 + (Basins,)


def generated(seed, size=FULL, kinds=KINDS):
    """The last digit of the seed gives the kind."""
    return kinds[seed % 10](np.random.default_rng([2026, seed]), size)
