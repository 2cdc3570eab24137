"""Fits against answers from elsewhere, under both of the main solvers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LINE, NORMAL, POSITIVE, gamma_glm, natural_parameters
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from statsmodels.tools.numdiff import approx_fprime

import cdewlr

both = pytest.mark.parametrize("method", ["wlr", "newton"])


def assert_matches_ols(data, method):
    results = cdewlr.cde(NORMAL, data, support=LINE).fit(method)
    ols = smf.ols("y ~ x", data).fit()
    variance, n = ols.ssr / ols.nobs, len(data)
    cov = linalg.block_diag(ols.normalized_cov_params * variance, 1 / (2 * n))
    theta, se = natural_parameters(ols.params.to_numpy(), np.sqrt(variance), cov)
    assert results.converged and results.method == method
    assert_allclose(results.params, theta, rtol=1e-5)
    assert_allclose(results.bse, se, rtol=1e-5)
    assert abs(results.llf - ols.llf) < 1e-6 * n
    assert_allclose(results.fittedvalues, ols.fittedvalues, rtol=0, atol=1e-5 * np.sqrt(variance))
    assert_allclose(results.predict(which="var"), variance, rtol=1e-5)


@both
@pytest.mark.parametrize(
    "slope, scale, shift", [(2, 1, 0), (300, 1, 0), (2, 1e6, 0), (2, 1e-6, 0), (2, 1, 1e4)]
)
def test_normal_is_ols(method, slope, scale, shift):
    rng = np.random.default_rng(0)
    x = rng.random(200)
    y = (1 + slope * x + rng.normal(size=200)) * scale + shift
    assert_matches_ols(pd.DataFrame({"x": x, "y": y}), method)


def test_a_very_narrow_density():
    rng = np.random.default_rng(0)
    x = rng.random(100)
    assert_matches_ols(pd.DataFrame({"x": x, "y": 8000 * x + rng.normal(size=100)}), "newton")


@given(st.integers(0, 10**6), st.floats(-8, 8), st.floats(-1e3, 1e3), st.integers(15, 200))
def test_normal_is_ols_in_any_units(seed, log_scale, shift, n):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = (shift + 3 * x + rng.normal(size=n)) * 10**log_scale
    assert_matches_ols(pd.DataFrame({"x": 100 + x, "y": y}), "newton")


@both
def test_exponential_is_gamma_glm(exponential, method):
    results = cdewlr.cde("y ~ y + x:y", exponential, support=POSITIVE).fit(method)
    glm = gamma_glm(exponential)
    assert_allclose(results.params, -glm.params, rtol=1e-5)
    assert_allclose(results.bse, glm.bse, rtol=1e-5)
    assert abs(results.llf - glm.llf) < 1e-6 * len(exponential)
    assert_allclose([results.aic, results.bic], [glm.aic, glm.bic_llf], rtol=1e-7)


@both
@pytest.mark.parametrize("shape", [0.2, 0.5, 3, 200])
def test_gamma(method, shape):
    y = np.random.default_rng(2).gamma(shape, 2, 400)
    results = cdewlr.cde("y ~ y + np.log(y)", {"y": y}, support=POSITIVE).fit(method)
    a, _, scale = stats.gamma.fit(y, floc=0)
    information = len(y) * np.array([[a * scale**2, scale], [scale, special.polygamma(1, a)]])
    assert_allclose(results.params, [-1 / scale, a - 1], rtol=1e-5)
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-5)
    assert abs(results.llf - stats.gamma.logpdf(y, a, scale=scale).sum()) < 1e-6 * len(y)


@both
@pytest.mark.parametrize("shapes", [(0.5, 0.5), (2, 5), (3, 0.5)])
def test_beta(method, shapes):
    y = np.random.default_rng(3).beta(*shapes, 400)
    results = cdewlr.cde("y ~ np.log(y) + np.log(1 - y)", {"y": y}, support=(0, 1)).fit(method)
    a, b, _, _ = stats.beta.fit(y, floc=0, fscale=1)
    information = len(y) * (np.diag(special.polygamma(1, [a, b])) - special.polygamma(1, a + b))
    assert_allclose(results.params, [a - 1, b - 1], rtol=1e-5)
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-5)
    assert abs(results.llf - stats.beta.logpdf(y, a, b).sum()) < 1e-6 * len(y)


@both
def test_kink(method):
    y = np.random.default_rng(4).laplace(0.3, 2, 300)
    results = cdewlr.cde("y ~ np.abs(y - 0.3)", {"y": y}, support=LINE).fit(method)
    rate = 1 / np.abs(y - 0.3).mean()
    assert_allclose([results.params.iloc[0], results.bse.iloc[0]], [-rate, rate / 300**0.5], 1e-7)


@both
@pytest.mark.parametrize("index", [0.5, 2.5])
def test_polynomial_tail(method, index):
    y = 1 + np.random.default_rng(5).pareto(index, 300)
    results = cdewlr.cde("y ~ np.log(y)", {"y": y}, support=(1, np.inf)).fit(method)
    fitted = 1 / np.log(y).mean()
    assert_allclose(results.params.iloc[0], -fitted - 1, rtol=1e-7)
    assert_allclose(results.bse.iloc[0], fitted / 300**0.5, rtol=1e-6)


@both
def test_two_polynomial_tails(method):
    y = np.random.default_rng(6).standard_cauchy(300)
    results = cdewlr.cde("y ~ np.log1p(y**2)", {"y": y}, support=LINE).fit(method)
    df = -2 * results.params.iloc[0] - 1
    assert_allclose(results.llf, stats.t.logpdf(y, df, scale=df**-0.5).sum(), rtol=1e-9)
    expected = special.digamma((df + 1) / 2) - special.digamma(df / 2)
    assert_allclose(np.log1p(y**2).mean(), expected, rtol=1e-6)


@both
def test_terms_that_do_not_factor(normal, method):
    results = cdewlr.cde("y ~ I((y - x)**2) + y + I(x * y)", normal, support=LINE).fit(method)
    ols = smf.ols("y ~ x", normal).fit()
    assert_allclose(results.llf, ols.llf, rtol=1e-9)
    assert_allclose(results.fittedvalues, ols.fittedvalues, atol=1e-6)


def test_a_kink_that_moves_with_the_row(normal):
    data = normal.iloc[:60]
    results = cdewlr.cde("y ~ np.abs(y - 2 * x)", data, support=LINE).fit("newton")
    assert_allclose(results.params.iloc[0], -1 / np.abs(data.y - 2 * data.x).mean(), rtol=1e-5)


@both
def test_offset(normal, method):
    formula = "y ~ y + x:y + offset(-y**2 / 2)"
    results = cdewlr.cde(formula, normal, support=LINE).fit(method)
    glm = smf.glm("y ~ x", normal).fit(scale=1.0)
    assert_allclose(results.params, glm.params, rtol=1e-6)
    assert_allclose(results.bse, glm.bse, rtol=1e-6)


@pytest.mark.parametrize("support", ["range", LINE])
def test_wlr_reaches_newton_far_from_zero(faithful, support):
    formula = "waiting ~ waiting + I(waiting**2) + eruptions:waiting"
    model = cdewlr.cde(formula, faithful, support=support)
    wlr, newton = model.fit("wlr"), model.fit("newton")
    assert wlr.converged and wlr.fit_history["iteration"] <= 10
    assert not wlr.fit_history["params"][0].any()
    assert_allclose(wlr.params, newton.params, rtol=1e-5)
    assert_allclose(wlr.bse, newton.bse, rtol=1e-5)


def test_observed_range_is_a_truncated_normal(normal):
    results = cdewlr.cde(NORMAL, normal).fit()
    linear, square, slope = results.params
    sd, low, high = (-2 * square) ** -0.5, normal.y.min(), normal.y.max()
    mean = (linear + slope * normal.x) * sd**2
    truth = stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
    assert results.support == (low, high)
    assert_allclose(results.llf, truth.logpdf(normal.y).sum(), rtol=1e-9)
    assert_allclose(truth.mean().mean(), normal.y.mean(), rtol=1e-7)


@pytest.mark.parametrize(
    "formula", ["y ~ y * (x + g) + I(y**2) + np.sin(y):x", "y ~ y + I(y**2) + np.cos(y - x)"]
)
def test_derivatives(normal, formula):
    model = cdewlr.cde(formula, normal.iloc[:80], support=LINE)
    theta = model.fit("newton").params.to_numpy() * 0.8 + 0.02
    score, hessian = model.score(theta), model.hessian(theta)
    assert_allclose(score, approx_fprime(theta, model.loglike, 1e-4, centered=True), rtol=1e-5)
    numeric = approx_fprime(theta, model.score, 1e-5, centered=True)
    assert_allclose(hessian, numeric, rtol=1e-5, atol=1e-5)
    assert_allclose(model.score_obs(theta).sum(axis=0), score, rtol=1e-9)
    assert_allclose(model.loglikeobs(theta).sum(), model.loglike(theta), rtol=1e-12)


def test_stacked_table_gives_the_estimate_in_statsmodels(exponential):
    model = cdewlr.cde("y ~ y + x:y", exponential, support=POSITIVE)
    results = model.fit()

    def glm(table):
        family = sm.families.Binomial()
        glm = sm.GLM(table.z, table.design, family, table.offset, freq_weights=table.weights)
        return glm.fit(results.params * 0.9, tol=1e-7, tol_criterion="params")

    table = model.stacked(results.params)
    assert np.array_equal(np.bincount(table.group, table.z), np.ones(500))
    assert_allclose(glm(table).params, results.params, rtol=1e-5)
    assert_allclose(glm(table).bse, results.bse, rtol=1e-4)
    published = glm(model.stacked(results.params, variant="published"))
    assert_allclose(published.params, results.params, rtol=1e-5)
    assert (published.bse < 0.8 * results.bse).all()
    assert list(model.stacked().design) == ["y", "x:y"]
