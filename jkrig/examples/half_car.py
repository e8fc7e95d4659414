"""A half-car drives on a rough road (Taflanidis and Medina 2014).

Its dampers are skyhook or bilinear ones.
docs/half-car.md states the model, and which parts of it are our own choices.
"""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

import jkrig
from jkrig.measures.measure import Measure
from jkrig.numerics.types import Floats

__all__ = ["STARTS", "objectives", "problem", "simulate"]

_HALF_BASE = 4.0
_GRAVITY = 9.81
_ROAD_LENGTH = 200.0
_BATCH = 128
_PLACES = 1000

_LOGNORMAL = {  # median, coefficient of variation
    "m_c": (580.0, 0.2),
    "I_c": (1180.0, 0.2),
    "m_tf": (40.0, 0.2),
    "m_tr": (40.0, 0.2),
    "v": (60 / 3.6, 0.2),
    "C_tf": (20.0, 0.2),
    "C_tr": (20.0, 0.2),
    "K_tf": (190e3, 0.2),
    "K_tr": (190e3, 0.2),
    "kappa": (64e-6, 0.1),
    "Kl_f": (23.5e3, 0.2),
    "Kl_r": (23.5e3, 0.2),
    "Kn_f": (435e3, 0.2),
    "Kn_r": (435e3, 0.2),
}
_DESIGNS: dict[str, dict[str, tuple[float, float]]] = {
    "skyhook": {"Ct_f": (0, 400), "Cs_f": (0, 4000), "Ct_r": (0, 400), "Cs_r": (0, 4000)},
    "bilinear": {"C_f": (400, 4000), "r_f": (0, 0.8), "C_r": (400, 4000), "r_r": (0, 0.8)},
}
_RESPONSES = ("rms_acc", "rms_front", "rms_rear")

STARTS = [
    dict(zip(_DESIGNS["skyhook"], start, strict=True))
    for start in (
        (100, 2600, 100, 2600),
        (300, 1100, 300, 1100),
        (320, 2800, 110, 1100),
        (90, 1000, 290, 2600),
        (340, 3000, 340, 3000),
    )
]


def problem(
    damper: str = "skyhook", *, gradients: bool = False, **options: object
) -> "jkrig.Problem":
    """The design of the dampers, under 15 uncertain parameters.

    Args:
        damper: "skyhook" or "bilinear".
        gradients: Let jkrig differentiate `simulate`, which then runs at the program's precision.
        options: For `simulate`.

    Returns:
        The problem, whose simulator takes arrays too.

    Example:
        >>> list(problem("bilinear").design)
        ['C_f', 'r_f', 'C_r', 'r_r']

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty".
    """
    if damper not in _DESIGNS:
        raise ValueError(f"damper must be one of {list(_DESIGNS)}, not {damper!r}")
    uncertain = {
        name: dist.LogNormal(np.log(median), np.sqrt(np.log1p(cv**2)))
        for name, (median, cv) in _LOGNORMAL.items()
    }
    settings: dict = options | {"damper": damper}
    return jkrig.Problem(
        partial(simulate, **settings) if gradients else partial(_simulate_in_batches, settings),
        design=_DESIGNS[damper],
        uncertain=uncertain | {"e_x": dist.Uniform(0.1, 0.4)},
        correlation={("Kl_f", "Kn_f"): 0.4, ("Kl_r", "Kn_r"): 0.4},
        vectorized=not gradients,
        jax=gradients,
        gradients=gradients,
    )


def objectives(damper: str = "skyhook") -> list[Measure]:
    """What the papers minimise.

    Args:
        damper: "skyhook" or "bilinear".

    Returns:
        For skyhook dampers, the mean of three fragilities. For bilinear ones, ride comfort and
        road holding.

    Example:
        >>> objectives("bilinear")
        [Fragility(rms_acc > 1), E[f(rms_front, rms_rear)]]

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty".
        Zhang and Taflanidis, "Multi-Objective Design under Uncertainty Using a Kriging-Based
        Evolutionary Optimizer".
    """
    if damper == "skyhook":
        limits = dict(zip(_RESPONSES, (1.0, 160.0, 160.0), strict=True))
        return [jkrig.Fragility(limits, dispersion=0.05)]
    return [jkrig.Fragility({"rms_acc": 1.0}, dispersion=0.05), jkrig.Expected(_tyre_forces)]


def _tyre_forces(responses: Mapping[str, Array]) -> Array:
    return responses["rms_front"] + responses["rms_rear"]


@cache
def _road(steps: int, delay: float) -> np.ndarray:
    """Give a road of unit roughness, as (steps, start/middle/end, height/slope, front/rear)."""
    k = np.arange(2, 401)
    wavenumber = 2 * np.pi * k / _ROAD_LENGTH
    spectrum = wavenumber ** np.where(wavenumber < 1, -2.0, -1.5)
    amplitude = np.sqrt(2 * spectrum / _ROAD_LENGTH)
    phase = 2 * np.pi * (k**2 * (np.sqrt(5) - 1) / 2 % 1) - wavenumber * np.array([[0], [delay]])
    waves = np.zeros((2, 2, 2 * steps), dtype=complex)
    waves[..., k] = amplitude * np.exp(1j * phase) * np.stack([k * 0 + 1, 1j * wavenumber])[:, None]
    profile = np.fft.ifft(waves).real * 2 * steps
    half_steps = (2 * np.arange(steps)[:, None] + np.arange(3)) % (2 * steps)
    return profile.transpose(2, 0, 1)[half_steps]


def static_sag(linear: Array, cubic: Array, load: Array) -> Array:
    """Give the real root of linear·δ + cubic·δ³ = load."""
    width = jnp.sqrt(linear / (3 * cubic))
    return 2 * width * jnp.sinh(jnp.arcsinh(1.5 * load / (linear * width)) / 3)


@partial(jax.jit, static_argnames=("damper", "steps", "axle_delay", "history"))
def simulate(
    inputs: Mapping[str, Floats],
    *,
    damper: str = "skyhook",
    steps: int = 4000,
    axle_delay: bool = False,
    amplitude: float = 0.5,
    history: bool = False,
) -> dict[str, Array]:
    """Drive the car over the road, by RK4 in distance.

    Args:
        inputs: The design and the uncertain parameters by name, as scalars or arrays of one shape.
        damper: "skyhook" or "bilinear".
        steps: Along the road.
        axle_delay: The rear axle meets the road later, as it physically does.
        amplitude: The factor on the road's height; 1 is the physical road.
        history: Also give "acc", the body's acceleration at 1,000 places along the road.

    Returns:
        The RMS acceleration, and the RMS damper (skyhook) or tyre (bilinear) force of each axle.

    Example:
        >>> simulate(problem().sample(2, x=STARTS[0]), steps=2000)["rms_acc"].shape
        (2,)

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty".
    """
    p = dict(zip(inputs, jnp.broadcast_arrays(*(1.0 * v for v in inputs.values())), strict=True))

    def axles(prefix: str) -> Array:
        return jnp.stack([p[prefix + "f"], p[prefix + "r"]])

    share = jnp.stack([1 + p["e_x"], 1 - p["e_x"]])
    arm = _HALF_BASE * jnp.stack([share[1], -share[0]])
    load = p["m_c"] * _GRAVITY * share / 2
    linear, cubic, tyre, tyre_damping = map(axles, ("Kl_", "Kn_", "K_t", "C_t"))
    sag = static_sag(linear, cubic, load)
    per_wheel_mass = 1 / axles("m_t")
    first, second = map(axles, ("Ct_", "Cs_") if damper == "skyhook" else ("C_", "r_"))
    # This says how each axle's force accelerates the body above each axle, by heave and pitch.
    mobility = 1 / p["m_c"] + arm[:, None] * arm / p["I_c"]
    height = amplitude * jnp.sqrt(p["kappa"])
    dt = _ROAD_LENGTH / steps / p["v"]

    def rates(state: Array, road: Array) -> tuple[Array, Array]:
        body, wheel, body_speed, wheel_speed = state
        ground, slope = road.reshape(2, 2, *[1] * height.ndim) * height
        compression = body - wheel + sag
        speed = body_speed - wheel_speed
        if damper == "skyhook":
            damping = second * body_speed - first * wheel_speed
        else:
            damping = first * (speed - second * jnp.abs(speed))
        force = compression * (linear + cubic * compression**2) - load + damping
        grip = tyre * (wheel - ground) + tyre_damping * (wheel_speed - slope * p["v"])
        lift = -(mobility[:, 0] * force[0] + mobility[:, 1] * force[1])
        heave = (force[:1] + force[1:]) / p["m_c"]
        watched = jnp.concatenate([heave, damping if damper == "skyhook" else grip])
        return jnp.stack([body_speed, wheel_speed, lift, (force - grip) * per_wheel_mass]), watched

    def step(carried: tuple[Array, Array], road: Array) -> tuple[tuple, Array | None]:
        state, squares = carried
        k1, watched = rates(state, road[0])
        k2, _ = rates(state + dt / 2 * k1, road[1])
        k3, _ = rates(state + dt / 2 * k2, road[1])
        k4, _ = rates(state + dt * k3, road[2])
        state = state + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
        return (state, squares + watched**2), -watched[0] if history else None

    road = jnp.asarray(_road(steps, 2 * _HALF_BASE * axle_delay), dtype=height.dtype)
    level = road[0, 0, 0].reshape(2, *[1] * height.ndim) * height
    start = (
        jnp.stack([level, level, 0 * level, 0 * level]),
        jnp.zeros((3, *height.shape), height.dtype),
    )
    (_, squares), every = jax.lax.scan(step, start, road)
    responses = dict(zip(_RESPONSES, jnp.sqrt(squares / steps), strict=True))
    if every is not None:
        responses["acc"] = jnp.moveaxis(every[np.arange(_PLACES) * steps // _PLACES], 0, -1)
    return responses


def _simulate_in_batches(options: dict, inputs: Mapping[str, Floats]) -> dict[str, np.ndarray]:
    """Simulate in float64, in batches of one size, which compile once and use all devices."""
    columns = np.array(np.broadcast_arrays(*inputs.values()), dtype=float)
    shape = columns.shape[1:]
    columns = columns.reshape(len(inputs), -1)
    count = columns.shape[1]
    size = (_BATCH if jax.default_backend() == "cpu" else 64 * _BATCH) * jax.device_count()
    columns = np.pad(columns, ((0, 0), (0, -count % size)), mode="edge")
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("cars",))
    sharding = jax.sharding.NamedSharding(mesh, jax.P("cars"))

    def run(batch: np.ndarray) -> dict[str, np.ndarray]:
        with jax.enable_x64(True):
            cars = jax.device_put(dict(zip(inputs, batch, strict=True)), sharding)
            return jax.device_get(simulate(cars, **options))

    # A batch that fits the cache keeps one core busy, so threads run several.
    first, *others = np.split(columns, columns.shape[1] // size, axis=1)
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        parts = [run(first), *threads.map(run, others)]
    joined = {
        n: np.concatenate([p[n] for p in parts])[:count]
        for n in dict.fromkeys((*_RESPONSES, *parts[0]))
    }
    return {name: own.reshape(shape + own.shape[1:]) for name, own in joined.items()}
