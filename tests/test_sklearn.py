import numpy as np
import pandas as pd
import pytest
from helpers import sample, wave
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jkrig
from jkrig.sklearn import KrigingRegressor


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_passes_the_checks_of_scikit_learn():
    results = check_estimator(KrigingRegressor(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_it_gives_what_fit_does_in_float64(float64):
    (X, y), (queries, _) = sample(), sample(7, seed=1)
    regressor = KrigingRegressor(noise=None).fit(pd.DataFrame(X, columns=["a", "b"]), y)
    frame = pd.DataFrame(queries, columns=["a", "b"])
    mean, std = regressor.predict(frame, return_std=True)
    np.testing.assert_allclose([mean, std**2], jkrig.fit(X, y).predict(queries), rtol=1e-12)
    covariance = regressor.predict(frame, return_cov=True)[1]
    np.testing.assert_allclose(np.diag(covariance), std**2, rtol=1e-3)
    assert np.all(np.abs(mean - wave(queries)) < 4 * std)
    with pytest.raises(ValueError, match="feature names should match"):
        regressor.predict(frame[["b", "a"]])


@pytest.mark.slow
def test_several_outputs_have_the_shapes_of_scikit_learns_own():
    X, y = sample()
    Y = np.column_stack([y, X[:, 0] ** 2])
    for option in ("return_std", "return_cov"):
        ours, theirs = (
            kind().fit(X, Y).predict(X[:3], **{option: True})
            for kind in (KrigingRegressor, GaussianProcessRegressor)
        )
        assert [(a.shape, a.dtype) for a in ours] == [(a.shape, a.dtype) for a in theirs]


@pytest.mark.slow
def test_a_grid_search_finds_that_the_data_are_noisy():
    X, y = sample(60)
    y += 0.2 * np.random.default_rng(1).standard_normal(len(y))
    pipeline = make_pipeline(StandardScaler(), KrigingRegressor(kernel="matern52"))
    search = GridSearchCV(pipeline, {"krigingregressor__noise": [1e-8, "estimate"]}, cv=3).fit(X, y)
    assert search.best_params_ == {"krigingregressor__noise": "estimate"}
