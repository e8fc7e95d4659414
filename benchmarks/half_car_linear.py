"""The skyhook half-car with linear springs, solved frequency by frequency: a cheap level.

It takes every fourth wave of the road, and knows neither the springs' hardening, nor the start
from rest, nor instability.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jkrig.examples.half_car import static_sag
from jkrig.numerics.tiles import in_chunks

WAVENUMBERS = 2 * np.pi * np.arange(3, 401, 4)[:, None] / 200
# The mean square of four waves for unit roughness, as in docs/half-car.md
POWERS = WAVENUMBERS ** np.where(WAVENUMBERS < 1, -2.0, -1.5) / 200


@jax.jit
def _responses(p):
    def axles(prefix):
        return jnp.stack([p[prefix + "f"], p[prefix + "r"]])[:, None]

    share = jnp.stack([1 + p["e_x"], 1 - p["e_x"]])[:, None]
    arm = 4.0 * jnp.stack([share[1], -share[0]])
    linear, cubic, load = axles("Kl_"), axles("Kn_"), p["m_c"] * 9.81 * share / 2
    sag = static_sag(linear, cubic, load)
    stiffness, s = linear + 3 * cubic * sag**2, 1j * WAVENUMBERS * p["v"]

    # With the wheels eliminated, an axle's force is `own` × body − `driven`, on a unit road.
    by_body, by_wheel = stiffness + s * axles("Cs_"), stiffness + s * axles("Ct_")
    tyre = axles("K_t") + s * axles("C_t")
    compliance = 1 / (tyre + by_wheel + s**2 * axles("m_t"))
    own, driven = by_body * (1 - by_wheel * compliance), by_wheel * tyre * compliance
    mobility = 1 / p["m_c"] + arm[:, None] * arm / p["I_c"]
    (a, b), (c, d) = mobility * own
    a, d = a + s**2, d + s**2
    front, rear = mobility[:, 0] * driven[0] + mobility[:, 1] * driven[1]
    body = jnp.stack([d * front - b * rear, a * rear - c * front]) / (a * d - b * c)
    wheel = (by_body * body + tyre) * compliance

    heave = (own * body - driven).sum(axis=0, keepdims=True) / p["m_c"]
    watched = jnp.concatenate([heave, s * (axles("Cs_") * body - axles("Ct_") * wheel)])
    return jnp.sqrt(p["kappa"] * jnp.sum(POWERS * (watched.real**2 + watched.imag**2), axis=1))


def linear_car(inputs):
    """Vectorised, as the full simulator is."""

    def chunk(*columns):
        responses = _responses(dict(zip(inputs, columns, strict=True)))
        return dict(zip(("rms_acc", "rms_front", "rms_rear"), responses, strict=True))

    with jax.enable_x64(True):
        return in_chunks(chunk, *inputs.values(), size=128)
