"""Fitted distributions against SciPy's."""

import numpy as np
import pandas as pd
import pytest
from helpers import LINE, NORMAL, POSITIVE, fit_exponential, fit_normal, ols_distribution
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cdewlr
from cdewlr.exceptions import CDEError, IntegrationWarning, NormalizationError, SupportWarning

LEVELS = np.array([1e-100, 1e-20, 1e-7, 1e-3, 0.1, 0.5, 0.8, 0.9999])[:, None]


def assert_same(ours, theirs, levels=LEVELS):
    spread = theirs.ppf(0.75) - theirs.ppf(0.25)
    for inverse, tail in (("ppf", "cdf"), ("isf", "sf")):
        y = getattr(theirs, inverse)(levels)
        error = np.abs(getattr(ours, inverse)(levels) - y)
        assert (error < 1e-7 * (spread + np.abs(y - theirs.median()))).all()
        assert_allclose(getattr(ours, tail)(y), getattr(theirs, tail)(y), rtol=1e-6)
    y = theirs.ppf(levels[3:])
    assert_allclose(ours.logpdf(y), theirs.logpdf(y), rtol=1e-7, atol=1e-7)
    assert_allclose(ours.cdf(ours.ppf(levels[3:])), levels[3:] + 0 * y, rtol=0, atol=1e-9)


@pytest.mark.parametrize("rows", [3, 200])
@pytest.mark.parametrize("reach", [1, 40, 2000])
def test_normal_wherever_it_lies(normal, rows, reach):
    new = pd.DataFrame({"x": np.linspace(-reach, reach, rows)})
    ours, theirs = fit_normal(normal).get_distribution(new), ols_distribution(normal, new)
    assert_same(ours, theirs)
    for name in ("mean", "median", "var", "std", "entropy"):
        assert_allclose(getattr(ours, name)(), getattr(theirs, name)(), rtol=1e-7, atol=1e-8)
    assert_allclose(ours.mode(), theirs.mean(), rtol=1e-6, atol=1e-6)
    assert_allclose(ours.interval(0.9), theirs.interval(0.9), atol=1e-6)


def test_log_tails_beyond_underflow(normal):
    new = pd.DataFrame({"x": [0.0]})
    ours, theirs = fit_normal(normal).get_distribution(new), ols_distribution(normal, new)
    y = np.array([-300.0, -60, 0, 60, 300])
    assert_allclose(ours.logsf(y), theirs.logsf(y), rtol=1e-8, atol=1e-9)
    assert_allclose(ours.logcdf(y), theirs.logcdf(y), rtol=1e-8, atol=1e-9)
    assert_allclose(ours.hazard(y[2:]), np.exp(theirs.logpdf(y) - theirs.logsf(y))[2:], rtol=1e-6)


def test_exponential(exponential):
    results = fit_exponential(exponential)
    x = np.array([-0.15, 0.5, 1e6])
    rate = -(results.params["y"] + results.params["x:y"] * x)
    ours = results.get_distribution({"x": x})
    assert_same(ours, stats.expon(scale=1 / rate))
    assert_allclose(ours.hazard(0.5), rate, rtol=1e-6)
    assert_allclose(ours.mean(), 1 / rate, rtol=1e-8)
    assert not ours.mode().any()
    assert_allclose(ours.ppf([[0], [1]]), [[0] * 3, [np.inf] * 3])
    assert_allclose(ours.cdf([[-1], [np.inf]]), [[0] * 3, [1] * 3])
    with pytest.raises(NormalizationError, match="index 2: .*support="):
        results.predict({"x": [0.5, np.nan, -3.0]})


def test_singular_ends():
    rng = np.random.default_rng(0)
    gamma = cdewlr.cde("y ~ y + np.log(y)", {"y": rng.gamma(0.5, 1, 300)}, support=POSITIVE).fit()
    ours = gamma.get_distribution({})
    assert_same(ours, stats.gamma(gamma.params.iloc[1] + 1, scale=-1 / gamma.params.iloc[0]))
    assert ours.pdf(0) == np.inf and ours.mode() == 0
    formula = "y ~ np.log(y) + np.log(1 - y)"
    beta = cdewlr.cde(formula, {"y": rng.beta(0.5, 0.5, 300)}, support=(0, 1)).fit()
    y, theirs = np.array([1e-30, 1e-5, 0.3, 0.999]), stats.beta(*(beta.params + 1))
    assert_allclose(beta.get_distribution({}).cdf(y), theirs.cdf(y), rtol=1e-6)
    assert_allclose(beta.fittedvalues, theirs.mean(), rtol=1e-6)


def test_polynomial_tail_and_its_moments():
    y = 1 + np.random.default_rng(0).pareto(1.5, 500)
    results = cdewlr.cde("y ~ np.log(y)", {"y": y}, support=(1, np.inf)).fit()
    ours, theirs = results.get_distribution({}), stats.pareto(-results.params.iloc[0] - 1)
    assert_same(ours, theirs, LEVELS[2:])
    assert_allclose(ours.sf(1e30), theirs.sf(1e30), rtol=1e-6)
    assert_allclose(ours.mean(), theirs.mean(), rtol=1e-7)
    with pytest.warns(IntegrationWarning, match="variance is infinite"):
        assert ours.var() == np.inf


@pytest.fixture
def bimodal():
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    y = rng.normal(np.where(rng.normal(size=400) < x, 2.0, -2.0), 0.5)
    formula = "y ~ y + I(y**2) + I(y**4) + x:y"
    return cdewlr.cde(formula, {"x": x, "y": y}, support=LINE).fit("newton")


def test_highest_density_regions(bimodal, normal):
    ours = bimodal.get_distribution({"x": [0.0, 8.0, np.nan]})
    regions = ours.hdr(0.9)
    assert [len(region) for region in regions] == [2, 1, 1] and np.isnan(regions[2]).all()
    for row, region in enumerate(regions[:2]):
        ends = np.ravel(region)[:, None]
        assert_allclose(np.diff(ours.cdf(ends)[:, row])[::2].sum(), 0.9, atol=1e-7)
        assert_allclose(ours.pdf(ends)[:, row], ours.pdf(ends[0])[row], rtol=1e-6)
    one = fit_normal(normal).get_distribution({"x": 1})
    assert_allclose(one.hdr(0.95)[0][0], np.ravel(one.interval(0.95)), atol=1e-6)


def test_integrates_to_one(bimodal):
    ours = bimodal.get_distribution({"x": 0.3})
    assert_allclose(integrate.quad(lambda y: ours.pdf(y)[0], -6, 6)[0], 1, atol=1e-9)


@given(st.floats(-30, 30), st.floats(1e-12, 1 - 1e-12))
def test_cdf_inverts_ppf(x, q):
    data = cdewlr.datasets.simulate_model_ii(100, rng=0)
    results = cdewlr.cde("y ~ bs(y, df=4) + x:y", data).fit("newton")
    ours = results.get_distribution({"x": x})
    assert abs(ours.cdf(ours.ppf(q))[0] - q) < 1e-9
    assert abs(ours.cdf(0.7)[0] + ours.sf(0.7)[0] - 1) < 1e-12


def test_draws(normal):
    new = pd.DataFrame({"x": [0.0, 3.0]})
    ours = fit_normal(normal).get_distribution(new)
    draws = ours.rvs((4000, 2), random_state=0)
    assert np.array_equal(draws, ours.rvs((4000, 2), rng=0)) and ours.rvs(rng=1).shape == (2,)
    assert stats.kstest(ols_distribution(normal, new).cdf(draws).ravel(), "uniform").pvalue > 0.01


def test_shapes_of_predictions(normal):
    results, new = fit_normal(normal), normal.iloc[[5, 2, 2]]
    theirs = ols_distribution(normal, new)
    for which in ("mean", "median", "mode", "var", "std", "pdf", "logpdf", "cdf", "sf"):
        found = results.predict(new, which)
        assert isinstance(found, pd.Series) and found.index.equals(new.index)
    assert_allclose(results.predict(new, "cdf"), theirs.cdf(new.y), rtol=1e-7)
    assert_allclose(results.predict(new, "pdf", y=new.y + 1), theirs.pdf(new.y + 1), rtol=1e-7)
    assert isinstance(results.predict(new, "quantile", q=0.1), pd.Series)
    table = results.predict(new, "quantile", q=[0.1, 0.9])
    assert list(table.columns) == [0.1, 0.9] and table.index.equals(new.index)
    grid = results.predict(new, "pdf", y=[0, 1, 2])
    assert_allclose(grid, theirs.pdf([[0], [1], [2]]).T, rtol=1e-7)
    assert results.predict(new.iloc[:0]).empty and results.predict(new.iloc[:0], "pdf").empty
    assert_allclose(results.predict(which="logpdf").sum(), results.llf, rtol=1e-9)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"which": "average"}, "which must be one of"),
        ({"which": "quantile"}, "go together"),
        ({"q": 0.5}, "go together"),
        ({"which": "quantile", "q": 90}, "between 0 and 1"),
        ({"which": "pdf"}, "response column 'y'"),
        ({"which": "pmf", "y": 1}, "no pmf"),
    ],
)
def test_bad_requests(normal, keywords, message):
    with pytest.raises(CDEError, match=message):
        fit_normal(normal).predict({"x": [1.0]}, **keywords)


def test_outside_the_support(normal):
    results = cdewlr.cde(NORMAL, normal).fit("newton")
    with pytest.warns(SupportWarning, match="support=") as caught:
        density = results.predict({"x": [0, 0, 0], "y": [1, 100, -100]}, "pdf")
    assert len(caught) == 1 and caught[0].filename == __file__
    assert density[0] > 0 and not density[1:].any()
