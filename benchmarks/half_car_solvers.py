"""The half-car as docs/half-car.md states it, for general ODE solvers. The tests use it too."""

import numpy as np

_K = np.arange(2, 401)
_WAVES = 2 * np.pi * _K / 200
_PHASES = 2 * np.pi * (_K**2 * (5**0.5 - 1) / 2 % 1)
_HEIGHTS = np.sqrt(2 * _WAVES ** np.where(_WAVES < 1, -2, -1.5) / 200)


def equations(car, xp, damper="skyhook", axle_delay=False, amplitude=0.5):
    """The rates in distance, and the start, in heave and pitch. Three states integrate squares."""

    def axles(*prefixes):
        return [xp.stack([car[prefix + "f"], car[prefix + "r"]]) for prefix in prefixes]

    Kl, Kn, Kt, Ct, mt = axles("Kl_", "Kn_", "K_t", "C_t", "m_t")
    one, two = axles("Ct_", "Cs_") if damper == "skyhook" else axles("C_", "r_")
    arm = 4 * xp.stack([1 - car["e_x"], -1 - car["e_x"]])
    load = car["m_c"] * 9.81 * xp.stack([1 + car["e_x"], 1 - car["e_x"]]) / 2
    sag = load / Kl
    for _ in range(10):  # Newton's method
        sag = sag - (Kl * sag + Kn * sag**3 - load) / (Kl + 3 * Kn * sag**2)
    roughness = amplitude * xp.sqrt(car["kappa"])
    behind = np.array([[0.0], [8.0]]) if axle_delay else 0.0

    def road(distance):
        angle = _WAVES * (distance - behind) + _PHASES  # The same for all cars in a batch
        height, slope = xp.cos(angle) @ _HEIGHTS, -xp.sin(angle) @ (_HEIGHTS * _WAVES)
        return roughness * height, roughness * slope * car["v"]

    def rates(distance, s):
        u, du = road(distance)
        body, speed = s[0] + arm * s[1], s[4] + arm * s[5]
        e, de = body - s[2:4] + sag, speed - s[6:8]
        D = two * speed - one * s[6:8] if damper == "skyhook" else one * (de - two * abs(de))
        F = Kl * e + Kn * e**3 - load + D
        T = Kt * (s[2:4] - u) + Ct * (s[6:8] - du)
        lift = xp.stack([-F.sum() / car["m_c"], -(arm * F).sum() / car["I_c"]])
        squares = lift[:1] ** 2, (D if damper == "skyhook" else T) ** 2
        return xp.concatenate([s[4:8], lift, (F - T) / mt, *squares]) / car["v"]

    ground = road(0.0)[0] * xp.ones(2)
    pitch = (ground[0] - ground[1]) / (arm[0] - arm[1])
    return rates, xp.concatenate(
        [xp.stack([ground[0] - arm[0] * pitch, pitch]), ground, xp.zeros(7)]
    )


def by_scipy(car, rtol=1e-4, atol=1e-7, **options):
    from scipy.integrate import solve_ivp

    rates, start = equations(car, np, **options)
    end = solve_ivp(rates, (0, 200), start, rtol=rtol, atol=atol).y[:, -1]
    return np.sqrt(end[8:] * car["v"] / 200)


def by_diffrax(car, steps):
    """Fixed steps: under `vmap` an adaptive solver gives each car its own road, and is slower."""
    import diffrax
    import jax.numpy as jnp

    rates, start = equations(car, jnp)
    term = diffrax.ODETerm(lambda distance, state, _: rates(distance, state))
    end = diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        0,
        200,
        200 / steps,
        start,
        max_steps=steps + 1,
        adjoint=diffrax.ForwardMode(),
    )
    return jnp.sqrt(end.ys[0, 8:] * car["v"] / 200)
