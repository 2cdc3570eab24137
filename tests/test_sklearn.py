"""The estimator inside scikit-learn's own tools."""

import numpy as np
import pytest
from helpers import NORMAL, ols_distribution
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from cdewlr import CDERegressor
from cdewlr.exceptions import FormulaError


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


@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.ExtrapolationWarning")
def test_default_formula_and_weights(normal):
    X, weight = normal[["x", "g"]], 1.0 * (np.arange(300) < 200)
    weighted = CDERegressor().fit(X, normal.y, sample_weight=weight)
    assert weighted.results_.model.formula == "y ~ ."
    assert_allclose(weighted.predict(X), CDERegressor().fit(X[:200], normal.y[:200]).predict(X))


def test_a_logarithm_on_the_left_is_still_scored_on_the_targets_scale(normal):
    X, y = normal[["x"]], np.exp(normal.y / 3)
    logged = CDERegressor("np.log(y) ~ np.log(y) + I(np.log(y)**2) + x:np.log(y)").fit(X, y)
    ols = ols_distribution(normal.assign(y=np.log(y)), normal)
    law = stats.lognorm(ols.std(), scale=np.exp(ols.mean()))
    assert_allclose(logged.predict(X), law.mean(), rtol=1e-6)
    assert_allclose(logged.score(X, y), law.logpdf(y).mean())
    with pytest.raises(FormulaError, match="response_transform"):
        CDERegressor("np.sqrt(y) ~ x").fit(X, y)


def test_sparse_input_and_any_column_names(normal):
    X = normal[["x"]].assign(other=np.cos(np.arange(300)))
    expected = CDERegressor().fit(X, normal.y).predict(X)
    named = (
        X.set_axis(names, axis=1)
        for names in (["y", "a b"], [7, "s"], ["v", "v"], [(1, 2), (1, 3)])
    )
    for table in (sparse.csr_matrix(X.to_numpy()), *named):
        assert_allclose(CDERegressor().fit(table, normal.y).predict(table), expected, atol=1e-6)


def test_a_structured_target_is_censored(exponential):
    X, seen, time = exponential[["x"]], exponential.y < 0.5, exponential.y.clip(upper=0.5)
    y = np.array(list(zip(seen, time, strict=True)), dtype=[("dead", bool), ("days", float)])
    estimator = CDERegressor("t ~ t + x:t").fit(X, y)
    rate = 1 / estimator.predict(X)
    assert_allclose(estimator.score(X, y), np.mean(seen * np.log(rate) - rate * time))
    assert_allclose(np.sum(rate * time), seen.sum(), rtol=1e-6)  # the score equation


def expected_failures(estimator):
    reason = (
        "sample_weight gives sampling weights, which are scaled to mean 1. Repeated rows count as "
        "more evidence, and so are smoothed less."
    )
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.CDEWarning")
@parametrize_with_checks([CDERegressor()], expected_failed_checks=expected_failures)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("weights", [np.ones(400), np.ones(200), -np.ones(300), np.zeros(300), 2.0])
def test_score_refuses_weights_that_do_not_fit_the_rows(normal, weights):
    estimator = CDERegressor("y ~ y + I(y**2) + x:y").fit(normal[["x"]], normal.y)
    with pytest.raises(ValueError, match="sample_weight"):
        estimator.score(normal[["x"]], normal.y, sample_weight=weights)
