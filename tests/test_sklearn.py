"""The estimator inside scikit-learn's own tools."""

import numpy as np
import pytest
from helpers import NORMAL, ols_distribution
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cdewlr import CDERegressor


def test_is_ols(normal):
    X, y, law = normal[["x"]], normal.y.rename("other"), ols_distribution(normal, normal)
    estimator = clone(CDERegressor(NORMAL))
    with pytest.raises(NotFittedError):
        estimator.predict(X)
    estimator.fit(X, y)
    assert list(X) == ["x"] and list(estimator.feature_names_in_) == ["x"]
    assert_allclose(estimator.predict(X.to_numpy()), law.mean(), atol=1e-7)
    assert_allclose(
        estimator.predict_quantiles(X, [0.1, 0.9]), law.ppf([[0.1], [0.9]]).T, atol=1e-7
    )
    assert_allclose(estimator.score(X, y), law.logpdf(y).mean())
    assert_allclose(clone(estimator).fit(normal).score(normal), estimator.score(X, y))


def test_pipeline_and_parallel_search(normal):
    formulas = ["y ~ y + I(y**2)", "y ~ y + I(y**2) + x0:y"]
    pipeline = make_pipeline(StandardScaler(), CDERegressor())
    search = GridSearchCV(
        pipeline, {"cderegressor__formula": formulas}, cv=3, n_jobs=2, error_score="raise"
    )
    search.fit(normal[["x"]], normal.y)
    assert search.best_params_ == {"cderegressor__formula": formulas[1]}
    assert_allclose(
        search.predict(normal[["x"]]), ols_distribution(normal, normal).mean(), atol=1e-7
    )


def test_default_formula_and_weights(normal):
    X, weight = normal[["x", "g"]], 1.0 * (np.arange(300) < 200)
    weighted = CDERegressor().fit(X, normal.y, sample_weight=weight)
    assert weighted.results_.model.formula == "y ~ ."
    assert_allclose(weighted.predict(X), CDERegressor().fit(X[:200], normal.y[:200]).predict(X))
