"""Rough problems with known answers: plateaus, jumps, resonances and the like, in rotated inputs.

Each response depends on two orthogonal directions s and t of the standard normals, so that a fine
grid gives its statistics in any number of inputs.
"""

import numpy as np
from restating import STANDARD_NORMAL, Question
from scipy.special import ndtr, ndtri

DIMENSIONS = {2: 3, 3: 3, 4: 3, 6: 2, 8: 2, 10: 2, 15: 1, 20: 1}  # With their odds


# Each shape gives a margin of s and t, which fails at about the reliability index `beta`.
def plateau(rng, beta):
    bend, power, onset = rng.uniform(0, 0.1), rng.choice([1, 1.5, 2]), rng.uniform(0.3, 1.2)
    return lambda s, t: onset**power - np.maximum(s + bend * t**2 - beta + onset, 0) ** power


def saturation(rng, beta):
    bend, slope, is_smooth = rng.uniform(-0.1, 0.1), rng.uniform(0.7, 3), rng.random() < 0.5
    limited = np.tanh if is_smooth else lambda y: y.clip(-1, 1)
    return lambda s, t: limited(slope * (beta - s - bend * t**2))


def corner(rng, beta):
    side, turn = -ndtri(np.sqrt(ndtr(-beta))), rng.uniform(1.2, 2.6)

    def margin(s, t):
        snaps = (s + t > side * 2**0.5) & (s - t > side * 2**0.5)
        return beta + 0.4 - s * np.cos(turn) - t * np.sin(turn) - 12 * snaps

    return margin


def resonance(rng, beta):
    damping, spread = rng.uniform(0.02, 0.06), rng.uniform(0.06, 0.14)

    def margin(s, t):
        ratio = np.exp(spread * (s - beta - 0.4))
        return 0.5 - damping * np.exp(0.1 * t) * 2 / np.hypot(1 - ratio**2, 2 * damping * ratio)

    return margin


def band(rng, beta):
    bend, width = rng.uniform(-0.1, 0.1), rng.uniform(0.1, 0.4)
    return lambda s, t: np.abs(s + bend * t**2 - beta) - width


def island(rng, beta):
    radius = rng.uniform(0.6, 1.2)
    return lambda s, t: 0.5 - 2 ** -(((s - beta - radius / 2) ** 2 + t**2) / radius**2)


def ripple(rng, beta):
    height, rate = rng.uniform(0.05, 0.25), rng.uniform(3, 7)
    return lambda s, t: beta - s + height * np.sin(rate * t + 2 * s)


def penalty(rng, beta):
    price, onset = 10 ** rng.uniform(1, 2.7), beta - rng.uniform(0, 0.3)
    return lambda s, t: 8 - 0.3 * s - t - price * np.maximum(s - onset, 0)


def pass_or_fail(rng, beta):
    bend = rng.uniform(-0.1, 0.1)
    return lambda s, t: np.where(s + bend * t**2 > beta, -1.0, 1.0)


SHAPES = plateau, saturation, corner, resonance, band, island, ripple, penalty, pass_or_fail


def _grid(count):
    """Points and weights for two standard normals, turned so that no edge runs along the grid."""
    line = np.linspace(-7, 7, count)
    a, b = (own.ravel() for own in np.meshgrid(line, line))
    weights = np.exp(-(a**2 + b**2) / 2)
    return 0.96 * a + 0.28 * b, 0.96 * b - 0.28 * a, weights / weights.sum()


class Risk:
    """The probability that the margin is negative."""

    def __init__(self, rng, shape):
        odds = np.array(list(DIMENSIONS.values()))
        self.inputs = d = int(rng.choice(list(DIMENSIONS), p=odds / odds.sum()))
        self.shape = shape(rng, beta := rng.uniform(2.2, 3.6))
        self.axes = np.linalg.qr(rng.standard_normal((d, 2)))[0]
        self.uncertain = {f"u{i}": STANDARD_NORMAL for i in range(d)}
        self.system = f"{shape.__name__}, index {beta:.1f}"

    def margin(self, p, reserve=0.0):
        s, t = (np.column_stack([p[name] for name in self.uncertain]) @ self.axes).T
        return self.shape(s - reserve, t)

    def risk(self, reserve=0.0):
        s, t, weights = _grid(1400)
        return weights @ (self.shape(s - reserve, t) < 0)

    @property
    def question(self):
        return Question(
            "failure_probability", (), self.uncertain, lambda p: self.margin(p)[:, None]
        )

    def judge(self, reply):
        holds = bool(reply.interval[0] <= (truth := self.risk()) <= reply.interval[1])
        ratio = float(reply.risk / truth)
        right, width = holds or abs(ratio - 1) <= 0.15, np.ptp(reply.interval) / 2 / truth
        return {"right": right, "ratio": ratio, "holds": holds, "half-width": width}


class Constraint(Risk):
    """The least w at which the margin is negative as rarely as allowed. A greater w lowers s."""

    def __init__(self, rng, shape):
        super().__init__(rng, shape)
        self.best, self.inputs = rng.uniform(0.3, 0.7), self.inputs + 1

    def reserve(self, w):
        return 2 * (w - self.best)

    @property
    def question(self):
        def margins(p):
            return self.margin(p, self.reserve(p["w"]))[:, None]

        limit = float(self.risk())
        return Question("minimize", ("w",), self.uncertain, margins, limit=limit, cost="w")

    def judge(self, reply):
        risk, limit = self.risk(self.reserve(reply.x["w"])), self.risk()
        right = bool(risk <= 1.3 * limit and reply.x["w"] - self.best <= 0.05)
        holds = reply.risk is not None and bool(abs(reply.risk - risk) <= 1.96 * reply.risk_error)
        return {
            "right": right,
            "ratio": risk / limit,
            "holds": None if reply.risk is None else holds,
        }


class Mean(Constraint):
    """The least mean of a cost of w, less the margin. That cost puts the optimum inside."""

    def __init__(self, rng, shape):
        super().__init__(rng, shape)
        self.slope = (self.mean_margin(self.best + 0.05) - self.mean_margin(self.best - 0.05)) / 0.1

    def mean_margin(self, w):
        s, t, weights = _grid(500)
        return weights @ self.shape(s - self.reserve(w), t)

    def cost(self, w):
        return self.slope * w + abs(self.slope) * (w - self.best) ** 2

    @property
    def question(self):
        def loss(p):
            return self.cost(p["w"]) - self.margin(p, self.reserve(p["w"]))

        return Question("minimize", ("w",), self.uncertain, loss=loss)

    def judge(self, reply):
        designs = [*np.linspace(0, 1, 41), float(reply.x["w"])]
        *curve, true = (self.cost(w) - self.mean_margin(w) for w in designs)
        s, t, weights = _grid(500)
        values = self.shape(s, t)
        # A flat mean is wanted to a share of the response's own deviation.
        unit = max(np.ptp(curve), np.sqrt(weights @ (values - weights @ values) ** 2))
        regret, miss = (true - min(curve)) / unit, abs(reply.fun - true)
        right = regret <= 0.03 and miss <= max(3 * reply.error, 0.03 * unit)
        return {"right": bool(right), "ratio": regret, "holds": bool(miss <= 1.96 * reply.error)}


class Spread(Risk):
    """The margin's mean, its 1 % and 99 % quantiles, and its deviation."""

    @property
    def question(self):
        return Question("propagate", (), self.uncertain, loss=self.margin)

    def judge(self, reply):
        s, t, weights = _grid(1400)
        order = np.argsort(values := self.shape(s, t))
        tails = values[order][np.searchsorted(np.cumsum(weights[order]), [0.01, 0.99])]
        deviation = np.sqrt(weights @ (values - (mean := weights @ values)) ** 2)
        misses = np.abs(reply.statistics - [mean, *tails, deviation])
        right = np.all(misses <= np.maximum(3 * reply.errors, 0.02 * deviation))
        holds = bool(misses[-1] <= 1.96 * reply.errors[-1])
        return {"right": bool(right), "ratio": misses.max() / deviation, "holds": holds}


KINDS = (Risk,) * 5 + (Constraint,) * 3 + (Mean, Spread)


def rough(seed):
    """The seed's last digit gives the kind, and its remainder by nine the shape."""
    return KINDS[seed % 10](np.random.default_rng([2027, seed]), SHAPES[seed % 9])
