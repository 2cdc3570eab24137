"""which="zscore"."""

import numpy as np
import pandas as pd
import pytest
from helpers_reports import KINDS, NEW, fitted, numerical_se, table
from numpy.testing import assert_allclose
from scipy import stats

import cdewlr
from cdewlr.exceptions import SupportWarning


def test_a_normal_response_is_standardised_however_far_out(normal):
    results = cdewlr.cde("y ~ x", normal, shape="normal", scale="1").fit()
    rows = normal.iloc[:4].assign(y=[-70, 0.3, 2, 90])
    expected = (rows.y - results.predict(rows)) / results.predict(rows, "std")
    assert_allclose(results.predict(rows, "zscore"), expected, rtol=1e-7)


def test_a_count_gets_the_middle_of_its_range():
    results = fitted("count")
    law, y = stats.poisson(results.predict()), table()["count"]
    expected = stats.norm.ppf(law.cdf(y) - law.pmf(y) / 2)
    assert_allclose(results.predict(which="zscore"), expected, atol=1e-8)


def test_so_do_an_atom_and_a_clipped_end():
    results = fitted("hurdle")
    zero, above = results.predict(NEW, "pmf", y=0), results.predict(NEW, "sf", y=3)
    expected = np.transpose([stats.norm.ppf(zero / 2), stats.norm.isf(above / 2)])
    assert_allclose(results.predict(NEW, "zscore", y=[0, 3], clip=(None, 3)), expected)
    marginal = results.predict(NEW, "zscore", y=0, marginal=True)
    assert_allclose(marginal, stats.norm.ppf(zero.mean() / 2))


def test_equal_rows_of_a_rounded_response_get_one_score():
    results = cdewlr.cde("y ~ x", table().assign(y=table().y.round(1))).fit()
    same = pd.DataFrame({"x": [0.5] * 5, "y": 2.0})
    assert results.get_residuals(same).nunique() == 5
    expected = stats.norm.ppf(results.predict(same.iloc[:1], "cdf").item())
    assert_allclose(results.predict(same, "zscore"), expected)


@pytest.mark.parametrize("keywords", [{}, {"transform": "spline"}])
def test_a_point_mass_on_a_bound_gets_a_finite_score(keywords):
    with pytest.warns(SupportWarning, match="rounding does not explain"):
        model = cdewlr.cde("spent ~ x", table(), support=(0, np.inf), **keywords)
    results = model.fit()
    zeros = results.predict(which="zscore")[table().spent == 0]
    assert abs(stats.norm.cdf(zeros).mean() - len(zeros) / 400 / 2) < 0.04


@pytest.mark.parametrize("kind", KINDS)
def test_standard_errors(kind):
    results, y = fitted(kind), [0 if kind in ("hurdle", "count") else 0.5, 2, 6]
    expected = numerical_se(results, lambda r: r.predict(NEW, "zscore", y=y))
    assert_allclose(results.get_prediction(NEW, "zscore", y=y).se, expected, rtol=1e-3)
