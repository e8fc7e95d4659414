from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jkrig.numerics.descent import descend
from jkrig.numerics.directions import Derivatives, Lbfgs, Newton
from jkrig.numerics.implicit import as_minimum, sharpened
from jkrig.numerics.multistart import Plan, least
from jkrig.numerics.pattern import pattern_search

pytestmark = pytest.mark.usefixtures("float64")


def of_squares(residual):
    def objective(x):
        r, J = residual(x), jax.jacfwd(residual)(x)
        return r @ r / 2, lambda: Derivatives(r @ J, J.T @ J + 1e-6 * jnp.eye(len(x)))

    return objective


@pytest.mark.parametrize("directions", [Newton(), Lbfgs()], ids=["newton", "lbfgs"])
def test_a_descent_reaches_rosenbrocks_minimum(directions):
    objective = of_squares(lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]))
    plan = Plan.of([([np.array([-1.2, 1.0])], 1)], 300, 1e-14)
    end = jax.jit(partial(least, partial(descend, directions), objective))(plan)
    np.testing.assert_allclose(end.point, 1, atol=1e-5)


@pytest.mark.parametrize("descent", [partial(descend, Newton()), pattern_search], ids=["", "poll"])
def test_the_best_candidates_of_each_family_descend_and_those_with_no_value_do_not(descent):
    # The deeper well is at 1, and there is no value beyond 5.
    wells = of_squares(lambda x: jnp.append(x**2 - 1, 0.1 * (x - 1)) + 0 * jnp.sqrt(5 - x))
    search = jax.jit(partial(least, descent, wells))

    def end(*families, steps=50):
        families = [(list(np.array(points)[:, None]), count) for points, count in families]
        found = search(Plan.of(families, steps, 1e-12))
        return float(found.point[0]) if found.value < np.inf else None

    assert end(([9.0, 1.7, -1.1], 1)) == pytest.approx(-0.995, abs=2e-3)
    assert end(([9.0, 1.7, -1.1], 3)) == pytest.approx(1, abs=2e-3)
    assert end(([-1.1, -1.2], 1), ([1.7], 1)) == pytest.approx(1, abs=2e-3)
    assert end(([9.0, 1.7, -1.1], 1), steps=0) == -1.1
    assert end(([9.0], 1)) is None and end(([9.0, 8.0], 2)) is None


def test_a_minimum_has_the_derivatives_of_its_closed_form():
    def cost(x, a):
        return jnp.sum(jnp.exp(x) - a * x)

    def minimum(a):
        point = sharpened(cost, jnp.ones(1), jax.lax.stop_gradient(a))
        return as_minimum(cost, point, a)[0]

    found = [jax.jit(f)(3.0) for f in (minimum, jax.grad(minimum), jax.hessian(minimum))]
    np.testing.assert_allclose(found, [np.log(3), 1 / 3, -1 / 9], rtol=1e-8)
