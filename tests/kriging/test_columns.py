import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import sample

import jkrig
from jkrig.sklearn import KrigingRegressor

POINTS = sample()[0]
X = pd.DataFrame(POINTS, columns=["a", "b"])
Y = pd.DataFrame({"sum": X.a + 10 * X.b, "gap": X.a - X.b})
QUERY = pd.DataFrame({"note": ["x", "y"], "b": [0.2, 0.6], "a": [0.7, 0.1]})
TRUTH = np.array([[2.7, 0.5], [6.1, -0.5]])


@pytest.fixture(scope="module")
def model():
    return jkrig.fit(X, Y, kernel="matern52")


def test_frames_their_rows_and_dicts_are_matched_by_name(model):
    for query in (QUERY, QUERY.to_dict("list")):
        np.testing.assert_allclose(model.mean(query), TRUTH, atol=1e-8)
    for query in (QUERY.iloc[0], QUERY.iloc[0].to_dict(), QUERY.set_index("note").loc["x"]):
        np.testing.assert_allclose(model.mean(query), TRUTH[0], atol=1e-8)
    np.testing.assert_allclose(model.mean({"b": 0.2, "a": [0.7, 0.1]})[1], [2.1, -0.1], atol=1e-8)
    slopes = jax.grad(lambda point: model.mean(point)[0])({"b": 0.2, "a": 0.7})
    assert (slopes["a"], slopes["b"]) == pytest.approx((1, 10), rel=1e-5)


def test_a_dict_of_columns_fits_as_a_frame_does(model):
    other = jkrig.fit(X.to_dict("list"), Y.to_dict("list"), kernel="matern52")
    np.testing.assert_array_equal(other.predict(QUERY), model.predict(QUERY))


def test_a_column_with_named_rows_is_no_row():
    table = pd.DataFrame({"a": np.linspace(0, 1, 9)}, index=list("abcdefghi"))
    model = jkrig.fit(table["a"], 2 * table["a"].to_numpy())
    np.testing.assert_allclose(model.mean(table["a"]), 2 * table["a"], atol=1e-8)


def test_new_data_are_matched_by_name(model):
    outputs = pd.DataFrame(TRUTH[:, ::-1], columns=["gap", "sum"])
    for grown in (model.add(QUERY, outputs), model.add(QUERY.iloc[1], outputs.iloc[1])):
        np.testing.assert_array_equal([grown.X[-1], grown.y[-1]], [[0.1, 0.6], TRUTH[1]])
    again = jkrig.refit(model, X[["b", "a"]], Y[["gap", "sum"]])
    np.testing.assert_array_equal([again.X, again.y], [X, Y])


@pytest.mark.slow
def test_noise_and_gradients_follow_their_columns():
    noise = pd.DataFrame({"gap": np.zeros(20), "sum": np.ones(20)})
    noisy = jkrig.condition(jkrig.kernels.Matern52(0.5), X, Y, noise=noise, variance=1.0)
    variances = noisy.predict(X)[1]
    assert variances[:, 1].max() < 1e-9 and variances[:, 0].min() > 0.01
    slopes = pd.DataFrame({"b": np.full(4, 10.0), "a": np.ones(4)})
    sloped = jkrig.fit(X[:4], Y["sum"][:4], gradients=slopes, kernel="gaussian")
    np.testing.assert_allclose(jax.grad(sloped.mean)(POINTS[0]), [1, 10], rtol=1e-3)


def test_rows_whose_indexes_disagree_are_refused():
    turned, model = Y.iloc[::-1], jkrig.fit(X, Y)
    for call in (
        lambda: jkrig.fit(X, turned),
        lambda: jkrig.fit(X.drop(X.index[1]), Y.drop(Y.index[-2])),
        lambda: jkrig.fit({"a": X.a, "b": X.b.iloc[::-1]}, Y.to_numpy()),
        lambda: jkrig.fit(X, Y, noise=turned.abs()),
        lambda: model.add(X + 0.01, turned),
        lambda: KrigingRegressor().fit(X, turned),
    ):
        with pytest.raises(ValueError, match="same index in different orders"):
            call()


def test_a_classifier_matches_by_name():
    boundary = jkrig.classify(X, X.a > 0.4)
    assert (boundary.decision(QUERY) > 0).tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.mean({"a": 1.0}), r"no column \['b'\]"),
        (lambda model: model.mean(pd.Series({"a": 1.0, "B": 1.0})), r"no column \['b'\]"),
        (lambda model: model.mean({"a": [1, 2], "b": [1, 2, 3]}), "one length"),
        (
            lambda model: jkrig.fit(X.assign(alloy=["n/a"] + ["1.5"] * (len(X) - 1)), Y),
            "column 'alloy' of X",
        ),
        (lambda model: jkrig.fit(X[["a", "b", "a"]], Y), "'a' more than once"),
        (lambda model: jkrig.fit(*sample()).mean({"a": 1, "b": 1}), "had no names"),
        (lambda model: jkrig.fit(X, Y, noise=True), "'auto'; not True"),
    ],
)
def test_what_cannot_be_matched_is_named(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_in_a_float32_program_keeps_every_digit(model, clone):
    np.testing.assert_array_equal(clone(model).predict(QUERY), model.predict(QUERY))
