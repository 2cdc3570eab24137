"""which="gini" and "lorenz"."""

import numpy as np
import pandas as pd
import pytest
from helpers_reports import KINDS, NEW, fitted, numerical_se, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import cdewlr
from cdewlr.exceptions import CDEError, ExtrapolationWarning, InferenceWarning, IntegrationWarning

LEVELS = np.array([0, 0.1, 0.5, 0.95, 1])


def log_normal(results, rows):
    m, upper = np.log(results.predict(rows, "quantile", q=[0.5, stats.norm.cdf(1)])).to_numpy().T
    return m, upper - m


def test_a_log_normal():
    results = fitted("log-normal")
    sigma = log_normal(results, NEW)[1]
    assert_allclose(results.predict(NEW, "gini"), special.erf(sigma / 2), rtol=1e-7)
    expected = stats.norm.cdf(stats.norm.ppf(LEVELS) - sigma[:, None])
    assert_allclose(results.predict(NEW, "lorenz", q=LEVELS), expected, rtol=1e-7)


@pytest.mark.parametrize("shape", [0.3, 4])
def test_a_gamma(shape):
    data = table().assign(y=np.random.default_rng(1).gamma(shape, size=400))
    results = cdewlr.cde("y ~ x", data, link="log", shape="gamma").fit()
    a = (results.predict(NEW) ** 2 / results.predict(NEW, "var")).to_numpy()
    expected = special.poch(a + 1, -0.5) / np.sqrt(np.pi)
    assert_allclose(results.predict(NEW, "gini"), expected, rtol=1e-6)
    expected = stats.gamma.cdf(stats.gamma.ppf(0.6, a), a + 1)
    assert_allclose(results.predict(NEW, "lorenz", q=0.6), expected, rtol=1e-6)


def test_a_poisson():
    results = fitted("count")
    mean = results.predict(NEW).to_numpy()
    expected = special.ive(0, 2 * mean) + special.ive(1, 2 * mean)
    assert_allclose(results.predict(NEW, "gini"), expected, rtol=1e-7)
    y = np.arange(60)
    p = stats.poisson.pmf(y, mean[0])
    expected = np.interp(LEVELS, p.cumsum(), (p * y).cumsum() / mean[0])
    assert_allclose(results.predict(NEW, "lorenz", q=LEVELS).iloc[0], expected, atol=1e-9)


def test_zeros_add_their_share():
    results = fitted("hurdle")
    zero, rest = results.predict(NEW, "pmf", y=0), results.predict(NEW, "gini", given=(1e-9, None))
    assert_allclose(results.predict(NEW, "gini"), zero + (1 - zero) * rest, rtol=1e-7)
    assert_allclose(results.predict(NEW, "lorenz", q=0.05), 0, atol=1e-12)


def test_a_population_of_log_normals():
    results, rows = fitted("log-normal"), table().iloc[:300]
    m, sigma = log_normal(results, rows)
    means, spread = np.exp(m + sigma**2 / 2), np.hypot(sigma, sigma[:, None])
    # E Y 1(Y > Y′), for each pair of rows
    greater = means * stats.norm.cdf((m + sigma**2 - m[:, None]) / spread)
    expected = 2 * greater.mean() / means.mean() - 1
    assert_allclose(results.predict(rows, "gini", marginal=True), expected, rtol=1e-7)


def test_a_heavy_tail_and_one_with_no_mean():
    rng = np.random.default_rng(2)
    keywords = {"shape": "logistic", "transform": "log", "scale": "1"}
    data = pd.DataFrame({"y": stats.fisk.rvs(1.6, size=2000, random_state=rng)})
    results = cdewlr.cde("y ~ 1", data, **keywords).fit()
    low, high = results.predict(NEW, "quantile", q=[0.5, 0.75]).iloc[0]
    assert_allclose(results.predict(NEW, "gini"), np.log(high / low) / np.log(3), rtol=1e-6)
    with pytest.warns(IntegrationWarning, match="infinite"):
        assert cdewlr.cde("y ~ 1", data**3, **keywords).fit().predict(NEW, "gini").isna().all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"marginal": True, "clip": (None, 4)}])
def test_standard_errors(kind, options):
    results = fitted(kind)
    for which, q in (("gini", None), ("lorenz", 0.7)):
        expected = numerical_se(results, lambda r, w=which, q=q: r.predict(NEW, w, q=q, **options))
        found = results.get_prediction(NEW, which, q=q, **options).se
        assert_allclose(found, expected, rtol=1e-3, atol=1e-6)


@given(st.sampled_from(list(KINDS)), st.floats(0, 1), st.floats(0.01, 0.99))
def test_the_curve_lies_under_the_diagonal_by_no_more_than_the_coefficient(kind, x, q):
    results, row = fitted(kind), {"x": x, "g": "a"}
    gap = q - results.predict(row, "lorenz", q=q).item()
    assert 0 < gap < results.predict(row, "gini").item() < 1


def test_an_effect_a_difference_and_a_plot():
    results = fitted("log-normal")
    sigma = log_normal(results, table())[1]
    expected = np.mean(np.exp(-(sigma**2) / 4) * sigma) / np.sqrt(np.pi) * results.params.iloc[-1]
    assert_allclose(results.get_margeff("gini", variables="x").margeff, expected, rtol=1e-4)
    curves = [results.get_prediction(NEW.iloc[[k]], "lorenz", q=LEVELS) for k in (0, 2)]
    (ax,) = (curves[0] - curves[1]).plot().axes
    assert ax.get_xlabel() == "share of the population"
    assert_allclose(curves[0].conf_int()[[0, -1]], [[0, 0], [1, 1]])


def test_what_has_no_answer(normal):
    results = cdewlr.cde("y ~ x", normal, shape="normal").fit()
    with pytest.warns(InferenceWarning, match="never negative"):
        assert results.predict({"x": [-2, 2]}, "gini").isna().tolist() == [True, False]
    with pytest.raises(CDEError, match='"lorenz" and q='):
        results.predict(which="lorenz")
    data = table().assign(y=table().y.clip(upper=2), died=table().y < 2)
    results = cdewlr.cde("y ~ s(x)", data, event="died").fit()
    with pytest.warns(ExtrapolationWarning, match="gini rests mostly"):
        assert results.get_prediction({"x": 0.9}, "gini").conf_int().tolist() == [[0, 1]]
