"""Columns of labels in a model."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import jkrig

SHAPES = {"a": np.sin, "b": np.cos, "c": np.sin, "d": np.cos, "e": np.cos, "f": np.sin}


def curves(t, labels):
    return np.array([SHAPES[label](5 * own) for own, label in zip(t, labels, strict=True)])


def table(seed=0):
    """The labels e and f are seen three times each, and on the left only."""
    rng = np.random.default_rng(seed)
    labels = np.array([*"abcd" * 8, *"ef" * 3])
    t = rng.random(len(labels)) * np.where(np.isin(labels, [*"ef"]), 0.5, 1)
    return pd.DataFrame({"t": t, "kind": labels}), curves(t, labels)


@pytest.fixture(scope="module")
def model():
    return jkrig.fit(*table())


@pytest.mark.slow
def test_a_rare_label_borrows_from_those_like_it():
    t, labels = np.tile(np.linspace(0.6, 0.9, 10), 2), np.repeat([*"ef"], 10)
    query, true, errors = {"kind": labels, "t": t}, curves(t, labels), []
    for seed in range(7):
        mean, variance = jkrig.fit(*table(seed)).predict(query)
        assert np.all(np.abs(mean - true) < 4 * np.sqrt(variance))
        apart = jkrig.fit(*table(seed), kernel="gaussian").mean(query)
        errors.append([np.abs(own - true).mean() for own in (mean, apart)])
    placed, unplaced = np.median(errors, axis=0)
    assert placed < 0.05 and unplaced > 0.25


@pytest.mark.slow
def test_the_order_of_labels_has_no_meaning(model):
    X, y = table()
    renamed = dict(zip("abcdef", "zxuywv", strict=True))
    other = jkrig.fit(X.assign(kind=X["kind"].map(renamed)), y)
    for label in "abcdef":
        own = model.mean({"t": 0.4, "kind": label})
        assert own == pytest.approx(other.mean({"t": 0.4, "kind": renamed[label]}), abs=0.01)


def test_labels_serve_in_every_form_of_query(model):
    expected = np.cos(1.5)
    frame = pd.DataFrame({"kind": ["b"], "t": [0.3]})
    for query in ({"t": 0.3, "kind": "b"}, frame, frame.iloc[0], [[0.3, "b"]], np.array([0.3, 1])):
        assert np.ravel(model.mean(query))[0] == pytest.approx(expected, abs=0.01)
    slope = jax.jit(jax.grad(lambda t: model.mean({"t": t, "kind": "b"})))(0.3)
    assert slope == pytest.approx(-5 * np.sin(1.5), abs=0.05)
    grown = model.add({"t": 2.0, "kind": "e"}, 0.25)
    assert grown.mean({"t": 2.0, "kind": "e"}) == pytest.approx(0.25, abs=1e-4)


def test_a_model_with_labels_is_saved_and_format_2_opens(model, tmp_path):
    X, y = table()
    jkrig.save(model, tmp_path / "model.npz")
    np.testing.assert_array_equal(jkrig.load(tmp_path / "model.npz").predict(X), model.predict(X))
    stored = jkrig.load(ROOT / "tests/stored/model-2.npz")
    assert stored.categories == {"kind": tuple("abcdef")}
    np.testing.assert_allclose(stored.mean(X), y, atol=1e-3)


@pytest.mark.slow
def test_numbers_are_labels_if_they_are_a_pandas_category():
    grade = np.resize([304, 316, 410], 15)
    X = pd.DataFrame({"t": np.linspace(0, 1, 15), "grade": pd.Categorical(grade)})
    model = jkrig.fit(X, X["t"] + (grade == 316), kernel="gaussian")
    assert model.mean({"t": 0.5, "grade": 316}) == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.mean({"t": 0.3, "kind": "g"}), "column 'kind'.*unknown label 'g'"),
        (lambda m: m.mean(np.array([0.3, 1.5])), "or its place in that list"),
        (lambda m: jkrig.fit({"k": ["a", "b", None, "a"]}, range(4)), "no label in row 2"),
        (lambda m: jkrig.fit({"k": ["1", "2", "2.x", "1"]}, range(4)), "mixes numbers"),
        (lambda m: jkrig.fit({"k": [*"abcd"]}, range(4)), "as names of rows do"),
    ],
)
def test_a_doubtful_label_is_named(model, mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(model)
