import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import differences, python, tracking
from scipy.stats import norm

import jkrig
from jkrig.common.facade import inner
from jkrig.estimation import passes
from jkrig.estimation.importance import integrand_density
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.model_error import difference_errors
from jkrig.estimation.population import Population
from jkrig.estimation.sample_average import SampleAverage
from jkrig.estimation.scales import LinearScale, Score
from jkrig.measures.measure import performance_of
from jkrig.measures.prediction import Prediction
from jkrig.problem.axes import Axis
from jkrig.problem.lattice import Lattice
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import Mixture
from jkrig.surrogate.training import Trainer

pytestmark = pytest.mark.usefixtures("float64")
X = np.array([0.4])
# With s = a + b, which is N(1.4, 0.2) at the design X
ABOVE, BELOW = jkrig.Probability("s", above=1.9), jkrig.Probability("s", below=1.0)
CLOSED_FORMS = [
    (jkrig.Fragility({"e": np.exp(2.2)}, dispersion=0.15), lambda a: norm.cdf((a - 1.2) / 0.25)),
    (jkrig.Expected(lambda r: r["s"] ** 2), lambda a: (a + 1) ** 2 + 0.04),
    (
        jkrig.MeanPlusDeviations(lambda r: r["s"] ** 2, k=2),
        lambda a: (a + 1) ** 2 + 0.04 + 2 * np.sqrt(0.16 * (a + 1) ** 2 + 0.0032),
    ),
]


def integrand(measure, bend=0.0):
    problem = tracking()
    rng = np.random.default_rng(0)
    points = inner(problem).points(3 * rng.random((14, 1)), 2.5 * rng.standard_normal((14, 1)))
    total = points.sum(axis=1) + bend * np.sin(7 * points.prod(axis=1))
    data = Simulations(points, {"s": total, "e": np.exp(total)}, np.zeros(14, bool))
    return Integrand.of(
        Trainer(problem, [measure]).fit(data, rng, warp=np.zeros((2, 2)), kernel="gaussian"),
        measure,
    )


def samples(count=10_000):
    return Mixture.normal(1, 2.0).draw(count, np.random.default_rng(1))


@pytest.mark.parametrize(("measure", "exact"), CLOSED_FORMS, ids=lambda case: type(case).__name__)
def test_value_gradient_and_error_against_closed_forms(measure, exact):
    estimate = SampleAverage(integrand(measure), samples()).with_gradient(X)
    assert estimate.value == pytest.approx(exact(0.4), rel=2e-3)
    assert estimate.gradient == pytest.approx(differences(exact, X)[0], rel=2e-3)
    assert 0 < estimate.error < 0.05 * estimate.value


def test_systems():
    for event, exact in (
        (ABOVE | BELOW, norm.sf(2.5) + norm.sf(2)),
        (ABOVE & jkrig.Probability("s", below=2.0), norm.sf(2.5) - norm.sf(3)),
    ):
        assert SampleAverage(integrand(event), samples())(X).value == pytest.approx(exact, rel=0.02)


def test_every_measure_counts_the_kriging_variance():
    prediction = Prediction(jnp.array([[1.5]]), jnp.array([[0.09]]), jnp.zeros(1))
    assert performance_of(ABOVE).terms(prediction)[0, 0] == pytest.approx(norm.cdf(-0.4 / 0.3))
    fragility = performance_of(jkrig.Fragility({"e": np.e}, dispersion=0.4))
    assert fragility.terms(prediction._replace(logged=jnp.ones(1)))[0, 0] == pytest.approx(
        norm.cdf(1)
    )
    assert performance_of(jkrig.Expected(lambda r: jnp.exp(r["s"]))).terms(prediction)[
        0, 0
    ] == pytest.approx(np.exp(1.545))


def test_the_split_and_the_population_agree_with_plain_prediction():
    own = integrand(ABOVE, bend=0.3)
    drawn = samples(1000)
    mean, variance = jkrig.Model(own.surrogate.model).predict(inner(tracking()).points(X, drawn.u))
    plain = drawn.weights @ norm.cdf((mean[:, 0] - 1.9) / np.sqrt(variance[:, 0]))
    assert SampleAverage(own, drawn).with_gradient(X).value == pytest.approx(plain, rel=1e-9)
    population = Population(own, drawn, np.array([X, [2.0]]), Lattice((Axis(0.0, 1.0),)))
    assert population.estimates(np.array([X, [1.0]]), 2)[0].value == pytest.approx(plain, rel=1e-6)


def test_the_hot_paths_lower_for_cuda_with_no_callbacks():
    from jkrig.examples import half_car

    own = integrand(ABOVE)
    packed = SampleAverage(own, samples(512)).packed
    designs = passes.Designs.of(X[None], packed)
    model = jkrig.Model(own.surrogate.model)
    inputs = half_car.problem().sample(2, x=half_car.STARTS[0])
    cases = [
        (passes.gradients, own, packed, designs, None),
        (passes.values, own, packed, designs, True),
        (lambda X, y: jkrig.fit(X, y, kernel="blend"), model.X, model.y),
        (jax.grad(lambda q, m: m.predict(q)[1].sum()), np.ones((20_000, 2)), model),
        (
            jax.grad(
                lambda s: jkrig.log_likelihood(jkrig.kernels.PowerExponential(s), model.X, model.y)
            ),
            np.ones(2),
        ),
        (half_car.simulate, inputs),
    ]
    for function, *arguments in cases:
        leaves, structure = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *leaves, f=function, s=structure: f(*jax.tree.unflatten(s, leaves)))
        text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
        targets = re.findall(r"custom_call @(\w+)", text)
        assert all(target.startswith("cu") or target == "Sharding" for target in targets), targets


@pytest.mark.slow
def test_several_devices_give_the_same_answer():
    code = """
import jax, sys; sys.path[:0] = sys.argv[1:]
from test_sample_average import *
from jkrig.examples import half_car
jax.config.update("jax_enable_x64", True)
estimator, car = SampleAverage(integrand(ABOVE, bend=0.3), samples()), half_car.problem()
estimate = estimator.with_gradient(X)
cars = car.simulator(car.sample(300, x=half_car.STARTS[0]))["rms_acc"][::99]
devices = estimator.packed.rows.devices()
print(len(devices), estimate.value, *estimate.gradient, *cars)
"""
    folders = os.path.dirname(__file__), os.path.dirname(os.path.dirname(__file__))
    one, four = (
        np.array(python(code, *folders, env=os.environ | {"JAX_NUM_CPU_DEVICES": n}).split(), float)
        for n in "14"
    )
    assert (one[0], four[0]) == (1, 4)
    np.testing.assert_allclose(four[1:], one[1:], rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkrig.Probability("s"), "exactly one"),
        (lambda: ABOVE <= 5, "between 0 and 1"),
        (lambda: 0.1 <= ABOVE <= 0.2, "own constraint"),
        (lambda: jkrig.Fragility({"e": -1}, dispersion=0.1), "positive"),
        (lambda: jkrig.Expected(lambda r: max(r["a"], r["b"])), "jax.numpy"),
    ],
)
def test_a_bad_measure_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_error_of_a_difference_is_its_scatter_over_common_samples():
    own, rng = integrand(ABOVE, bend=0.02), np.random.default_rng(1)
    pair = np.array([[0.4], [0.42]]) / 3

    def score():
        samples = Mixture.normal(1).weighted(rng.standard_normal((512, 1)))
        return Score(inner(tracking()), SampleAverage(own, samples), LinearScale())

    scores = np.array([score().at(pair) for _ in range(200)])
    errors = [difference_errors(score(), pair, rng)[0] for _ in range(30)]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.diff(scores).std(), rel=0.2)
    assert np.mean(errors) < scores[:, 0].std() / 2
    assert difference_errors(score(), pair[[0, 0]], rng) == pytest.approx((0, 0), abs=1e-6)


def test_an_expectation_has_the_density_of_its_integrand():
    """exp(5 s) tilts b's standard normal by 5 × 0.2."""
    own = integrand(jkrig.Expected(lambda r: -jnp.exp(5 * r["s"])))
    rng = np.random.default_rng(0)
    u = integrand_density(own, X, None, rng, 10_000).draw(4096, rng).u
    assert u.mean() == pytest.approx(1, abs=0.1) and u.std() == pytest.approx(1.05, abs=0.1)


def test_each_design_of_a_population_draws_from_its_own_integrand():
    """Failure is b above 1.9 − a: a normal's tail beyond 2.5 deviations, or beyond its mean."""
    rng, xs = np.random.default_rng(0), np.array([[0.4], [0.9]])
    population = Population(
        integrand(ABOVE), Mixture.normal(1, 2.0).draw(2048, rng), xs, Lattice((Axis(0.0, 3.0),))
    )
    u = population.integrand_draws(xs, np.array([1000, 2000]), 8, rng)
    for part, edge in zip(np.split(u, [1000]), [2.5, 0.0], strict=True):
        assert part.min() > edge - 0.01
        assert part.mean() == pytest.approx(norm.pdf(edge) / norm.sf(edge), abs=0.04)
