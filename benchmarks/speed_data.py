"""The half-car table that the speed benchmarks share."""

import jax
import numpy as np
from half_car_truth import OPTIMUM, PROBLEM
from speed import DATA, QUERIES

from jkrig.common.facade import inner


def make_data():
    """Designs in a fifth of each range around the optimum, θ as standard normals, ln RMS(ÿ)."""
    rng = np.random.default_rng(0)
    count = 9000 + QUERIES
    x = OPTIMUM + (rng.random((count, 4)) - 0.5) * 0.2 * inner(PROBLEM).upper
    u = rng.standard_normal((count, 15))
    with jax.enable_x64(True):
        inputs = dict(zip(inner(PROBLEM).names, inner(PROBLEM).points(x, u).T, strict=True))
    X = np.hstack([x, u])
    DATA.parent.mkdir(exist_ok=True)
    np.savez(
        DATA, X=(X - X.mean(axis=0)) / X.std(axis=0), y=np.log(PROBLEM.simulator(inputs)["rms_acc"])
    )


if __name__ == "__main__":
    make_data()
