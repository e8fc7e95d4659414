"""The skyhook half-car for general ODE solvers."""

import numpy as np

_K = np.arange(2, 401)
_WAVES = 2 * np.pi * _K / 200
_PHASES = 2 * np.pi * (_K**2 * (5**0.5 - 1) / 2 % 1)
_HEIGHTS = 0.5 * np.sqrt(2 * _WAVES ** np.where(_WAVES < 1, -2, -1.5) / 200)


def equations(p, xp):
    """The rates in distance, and the start. The last three states integrate the squares."""
    Kl, Kn, Kt, Ct, mt, wheel, sky = (
        xp.stack([p[n + "f"], p[n + "r"]])
        for n in ("Kl_", "Kn_", "K_t", "C_t", "m_t", "Ct_", "Cs_")
    )
    arm = 4 * xp.stack([1 - p["e_x"], -1 - p["e_x"]])
    load = p["m_c"] * 9.81 * xp.stack([1 + p["e_x"], 1 - p["e_x"]]) / 2
    width = xp.sqrt(Kl / (3 * Kn))
    roughness = xp.sqrt(p["kappa"])
    sag = 2 * width * xp.sinh(xp.arcsinh(1.5 * load / (Kl * width)) / 3)

    def rates(distance, s):
        angle = _WAVES * distance + _PHASES  # The same for all cars, so a batch computes it once.
        u = roughness * (xp.cos(angle) @ _HEIGHTS)
        du = -roughness * p["v"] * (xp.sin(angle) @ (_HEIGHTS * _WAVES))
        e = s[0] + arm * s[1] - s[2:4] + sag
        D = sky * (s[4] + arm * s[5]) - wheel * s[6:8]
        F = Kl * e + Kn * e**3 - load + D
        T = Kt * (s[2:4] - u) + Ct * (s[6:8] - du)
        body = xp.stack([-F.sum() / p["m_c"], -(arm * F).sum() / p["I_c"]])
        return xp.concatenate([s[4:8], body, (F - T) / mt, body[:1] ** 2, D**2]) / p["v"]

    return rates, roughness * (np.cos(_PHASES) @ _HEIGHTS) * np.array([1.0, 0, 1, 1, *[0] * 7])


def by_scipy(car):
    from scipy.integrate import solve_ivp

    rates, start = equations(car, np)
    return np.sqrt(
        solve_ivp(rates, (0, 200), start, rtol=1e-4, atol=1e-7).y[8:, -1] * car["v"] / 200
    )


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
