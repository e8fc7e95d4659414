"""`fit` finds noise, and how it varies, and leaves exact data alone."""

import jax
import numpy as np
import pytest
from helpers import sample, wave

import jkrig

QUERIES = np.random.default_rng(9).random((500, 2))


def error(model):
    return np.sqrt(np.mean((model.mean(QUERIES) - wave(QUERIES)) ** 2))


def measured(seed):
    X, y = sample(60, seed)
    return X, y + np.random.default_rng(seed).normal(0, 0.1, 60)


@pytest.mark.parametrize("seed", range(3))
def test_measurements_are_smoothed_unless_the_user_insists(seed):
    X, y = measured(seed)
    found, exact = jkrig.fit(X, y), jkrig.fit(X, y, noise=0)
    assert error(found) < 0.07 and error(found) < 0.8 * error(exact)
    assert np.sqrt(found.noise) == pytest.approx(0.1, rel=0.35)
    assert found.noise_at(X[0]) == pytest.approx(found.noise)
    np.testing.assert_allclose(exact.mean(X), y, atol=1e-5)
    assert exact.noise == 0 and len(exact.add([0.5, 0.5], 0.0).X) == 61


@pytest.mark.parametrize("seed", range(3))
def test_exact_data_are_interpolated(seed):
    X, y = sample(30, seed)
    model = jkrig.fit(X, Y := np.column_stack([y, np.abs(X[:, 0] - 0.5), X @ [1, 2]]))
    np.testing.assert_array_equal(model.noise, 0)
    np.testing.assert_allclose(model.mean(X), Y, atol=1e-4)


def test_each_output_has_its_own_verdict_which_a_refit_keeps():
    X, y = measured(0)
    model = jkrig.fit(X, Y := np.column_stack([y, np.abs(X[:, 0] - X[:, 1])]))
    for own in model, jkrig.refit(model, X, Y):
        assert np.sqrt(own.noise[0]) == pytest.approx(0.1, rel=0.35) and own.noise[1] == 0
        np.testing.assert_allclose(own.mean(X)[:, 1], Y[:, 1], atol=1e-5)


def test_two_close_rows_that_differ_do_not_make_the_model_swing():
    X, y = sample(30)
    assert error(jkrig.fit(np.vstack([X, X[7] + 1e-4]), np.append(y, y[7] + 0.01))) < 0.02


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_traced_fit_finds_noise_too():
    X, y = measured(0)
    noises = jax.vmap(lambda y: jkrig.fit(X, y).noise)(np.stack([y, wave(X)]))
    assert np.sqrt(noises[0]) == pytest.approx(0.1, rel=0.35) and noises[1] == 0


@pytest.mark.slow
@pytest.mark.lengthy
def test_noise_that_varies_gives_intervals_that_hold_everywhere(tmp_path):
    rng = np.random.default_rng(0)
    x, new = np.split(rng.random(5300), [300])
    y, later = (rng.normal(np.sin(5 * own), 0.04 * 12**own) for own in (x, new))
    model = jkrig.fit(x, y)
    low, high = model.interval(new, measured=True)
    held = (low < later) & (later < high)
    # Sixty rows tell a deviation to a tenth, and so a coverage to 2 %. One level holds 80 to 100.
    shares = [held[(5 * new).astype(int) == fifth].mean() for fifth in range(5)]
    assert shares == pytest.approx([0.94] * 5, abs=0.05)
    ends = np.array([0.1, 0.9])
    np.testing.assert_allclose(np.sqrt(model.noise_at(ends)), 0.04 * 12**ends, rtol=0.25)
    jkrig.save(model, tmp_path / "model")
    others = jkrig.load(tmp_path / "model"), model.add(0.5, 0.6), jkrig.refit(model, x, y)
    for other in others:
        np.testing.assert_allclose(other.noise_at(ends), model.noise_at(ends), rtol=1e-5)
        np.testing.assert_allclose(other.mean(ends), model.mean(ends), atol=0.03)
    assert np.all(jkrig.conservative(model)(ends) > model.mean(ends))


def test_repeated_measurements_choose_noise():
    X, y = measured(0)
    model = jkrig.fit(np.vstack([X, X]), np.append(y, measured(0)[1] + 0.01))
    assert model.noise > 0 and len(model.X) == 120


@pytest.mark.slow
def test_intervals_hold_on_short_tables_in_many_inputs():
    """So many lengths can fit the noise, and leave-one-out does not show it."""
    covered = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((530, 10))
        y = X[:, 0] + 0.5 * X[:, 1] + rng.normal(0, 0.7, len(X))
        model = jkrig.fit(X[:30], y[:30])
        mean, variance = model.predict(X[30:])
        covered.append(np.mean((mean - y[30:]) ** 2 < 1.96**2 * (variance + model.noise)))
    assert 0.9 < np.mean(covered) < 0.99


@pytest.mark.filterwarnings("ignore:output column 1 is constant")
@pytest.mark.parametrize("rows", [9, 10])
def test_every_number_of_rows_can_be_validated(rows):
    X, y = (part[:rows] for part in measured(0))
    model = jkrig.fit(X, np.column_stack([y, np.ones(rows)]))
    mean, variance = model.predict(QUERIES)
    np.testing.assert_allclose(mean[:, 1], 1)
    assert len(model.X) == rows and np.isfinite(variance).all()


def test_a_growing_table_is_judged_again_once_it_has_grown_by_a_share():
    X, y = measured(0)
    model = jkrig.fit(X[:10], y[:10], noise=0)
    for rows in 11, 20, 59, 60:
        model = jkrig.fit(X[:rows], y[:rows], warm_start=model)
    assert np.sqrt(model.noise) == pytest.approx(0.1, rel=0.35)


@pytest.mark.parametrize("seed", [1, 10])
def test_one_outlier_makes_neither_the_mean_nor_the_interval_wild(seed):
    X = np.random.default_rng(seed).random((48, 2))
    model = jkrig.fit(X, wave(X) + 2 + 1.0 * (np.arange(48) == 5))
    low, high = model.interval(QUERIES)
    assert np.std(model.mean(QUERIES) - wave(QUERIES)) < 0.3 and np.max(high - low) < 20


def test_a_grid_of_few_levels_does_not_swell_the_noise():
    X = np.stack(np.meshgrid(np.linspace(0, 1, 16), np.linspace(0, 1, 3)), axis=-1).reshape(-1, 2)
    y = np.sin(4 * X[:, 0]) + X[:, 1] ** 2
    noises = [jkrig.fit(X, np.random.default_rng(seed).normal(y, 0.05)).noise for seed in range(3)]
    np.testing.assert_allclose(np.sqrt(noises), 0.05, rtol=0.4)


def test_a_warm_start_on_the_same_rows_keeps_the_calibration():
    def ratios(rows):
        model = jkrig.fit(*sample(rows))
        again = jkrig.fit(*sample(rows), warm_start=model)
        return again.predict(QUERIES)[1] / model.predict(QUERIES)[1]

    np.testing.assert_allclose(ratios(16), 1, rtol=0.01)
    # Thirty rows fit this wave to the jitter, where rounding decides any single variance.
    assert np.median(ratios(30)) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_labels_with_noise_that_varies_are_saved(tmp_path):
    rng = np.random.default_rng(0)
    X = {"x": (x := rng.random(64)), "g": (g := np.resize(list("abc"), 64))}
    model = jkrig.fit(X, rng.normal(np.sin(4 * x) + (g == "a"), 0.5 * x**3))
    jkrig.save(model, tmp_path / "model")
    assert "varies" in repr(model)
    np.testing.assert_array_equal(jkrig.load(tmp_path / "model").noise_at(X), model.noise_at(X))
