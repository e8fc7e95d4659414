"""An accent may be stored with its letter or after it, and the label is the same."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import jkrig
from jkrig.common.facade import inner
from jkrig.problem.axes import axis_of

JOINED, APART = "h\u00e4rte", "ha\u0308rte"


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_a_fit_has_one_category_for_both(form):
    x, grade = np.linspace(0, 3, 24), np.resize([JOINED, "mild", APART, "mild"], 24)
    model = jkrig.fit(form({"x": x, "grade": grade}), np.sin(x) + (grade == "mild"))
    assert model.categories == {"grade": (JOINED, "mild")}
    means = model.mean(form({"x": [1.0, 1.0], "grade": [JOINED, APART]}))
    np.testing.assert_allclose(means, np.sin(1), atol=0.01)


@pytest.mark.parametrize(
    ("stored", "places"),
    [((APART, "z"), [0, 0]), (("z", JOINED), [1, 1]), ((APART, JOINED), [1, 0])],
)
def test_a_stored_model_answers_to_both(stored, places):
    own = inner(jkrig.load(ROOT / "tests" / "stored" / "model-2.npz"))
    labels = own.labels._replace(inputs=("x", "k"), categories=(None, (*stored, *"cdef")))
    model = jkrig.Model(replace(own, labels=labels))
    expected = model.mean(np.c_[[0.5, 0.5], places])
    np.testing.assert_array_equal(model.mean({"x": 0.5, "k": [JOINED, APART]}), expected)


@pytest.mark.parametrize("listed", [JOINED, APART])
def test_a_choice_takes_both_and_lists_one(listed):
    axis = axis_of("grade", jkrig.Choice(["mild", listed]))
    assert axis.number(JOINED) == axis.number(APART) == 1 and axis.value(1) == listed
    # A stored study may list both, and must still open with its runs apart.
    both = axis_of("grade", jkrig.Choice([JOINED, APART]))
    assert (both.number(JOINED), both.number(APART)) == (0, 1)
