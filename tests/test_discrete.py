"""Counts and finite supports, against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.discrete.truncated_model import TruncatedLFPoisson

import cdewlr
from cdewlr.exceptions import NormalizationError, SupportError, SupportWarning, UnsupportedError

POISSON = "y ~ y + x:y + offset(-gammaln(y + 1))"


def counts(level=1.0, n=300):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(level + 0.5 * x)), "t": 1 + rng.random(n)})


def assert_same_fit(ours, theirs):
    assert ours.converged
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    assert_allclose(ours.llf, theirs.llf, rtol=1e-9)


@pytest.mark.parametrize("method", ["wlr", "newton"])
@pytest.mark.parametrize("level", [-2, 1, 6])
def test_poisson(method, level):
    data = counts(level)
    ours = cdewlr.cde(POISSON, data, support="counts").fit(method)
    theirs = smf.poisson("y ~ x", data).fit(disp=0)
    assert_same_fit(ours, theirs)
    assert_allclose(ours.llnull, theirs.llnull, rtol=1e-6)
    effects, expected = ours.get_margeff(), theirs.get_margeff()
    assert_allclose(
        [effects.margeff, effects.margeff_se], [expected.margeff, expected.margeff_se], rtol=1e-5
    )


def test_poisson_with_exposure():
    data = counts()
    ours = cdewlr.cde(POISSON + " + offset(np.log(t) * y)", data, support="counts").fit("newton")
    assert_same_fit(ours, smf.poisson("y ~ x", data, exposure=data.t).fit(disp=0))


@pytest.mark.parametrize("method", ["wlr", "newton"])
def test_logit(method):
    data = counts().assign(y=lambda d: (d.y > 2) * 1)
    ours = cdewlr.cde("y ~ y + x:y + I(y**2)", data, support=cdewlr.Discrete([0, 1])).fit(method)
    theirs = smf.logit("y ~ x", data).fit(disp=0)
    assert_same_fit(ours, theirs)
    assert ours.aliased == ["I(y ** 2)"]
    band = ours.get_prediction(data, "pmf", y=1).summary_frame()
    assert_allclose(band, theirs.get_prediction(data).summary_frame(), rtol=1e-6)


def test_distribution_is_poissons():
    results = cdewlr.cde(POISSON, counts(), support="counts").fit()
    x = np.array([-3, 0, 12.0])
    ours = results.get_distribution({"x": x})
    theirs = stats.poisson(np.exp(results.params["y"] + results.params["x:y"] * x))
    k, q = np.array([0, 1, 4, 60, 1000])[:, None], np.array([1e-12, 0.1, 0.5, 0.999])[:, None]
    for name in ("logpmf", "cdf", "sf"):
        assert_allclose(getattr(ours, name)(k), getattr(theirs, name)(k), rtol=1e-8, atol=1e-280)
    assert np.array_equal(ours.ppf(q), theirs.ppf(q)) and np.array_equal(
        ours.isf(q[1:]), theirs.isf(q[1:])
    )
    assert np.array_equal(ours.ppf(ours.cdf(theirs.median())), theirs.median())
    assert_allclose([ours.mean(), ours.var()], [theirs.mean(), theirs.var()], rtol=1e-9)
    assert np.array_equal(ours.mode(), np.floor(theirs.mean()))
    assert_allclose(ours.hazard(2), theirs.pmf(2) / theirs.sf(1), rtol=1e-8)
    assert_allclose(
        ours.logsf(400)[1], special.logsumexp(theirs.logpmf(np.arange(401, 500)[:, None])[:, 1])
    )
    [(low, high)] = ours.hdr(0.9)[1]
    assert 0.9 <= (theirs.cdf(high) - theirs.cdf(low - 1))[1] < 0.98
    with pytest.warns(SupportWarning):
        assert not ours.pmf(1.5).any()


def test_conway_maxwell_poisson():
    data, k = counts(), np.arange(200)[:, None]
    results = cdewlr.cde("y ~ y + x:y + gammaln(y + 1)", data, support="counts").fit()

    def loss(p):
        slope = (p[0] + p[1] * data.x).to_numpy()
        total = special.logsumexp(k * slope + p[2] * special.gammaln(k + 1), axis=0)
        return np.sum(total - data.y * slope - p[2] * special.gammaln(data.y + 1))

    direct = optimize.minimize(loss, [1, 0.5, -1], method="Nelder-Mead", tol=1e-10)
    assert_allclose([*results.params, results.llf], [*direct.x, -direct.fun], rtol=1e-6)


def test_zero_truncated_and_censored_counts():
    data = counts(0.5).query("y > 0")
    ours = cdewlr.cde(POISSON, data, support="counts", truncated=(1, np.inf)).fit()
    assert_same_fit(
        ours, TruncatedLFPoisson.from_formula("y ~ x", data).fit(method="newton", disp=0)
    )
    top = data.assign(y=data.y.clip(upper=3), seen=data.y <= 3)
    ours = cdewlr.cde(POISSON, top, support="counts", event="seen").fit()
    law = stats.poisson(ours.fittedvalues)
    assert_allclose(ours.llf, np.where(top.seen, law.logpmf(top.y), law.logsf(3)).sum(), rtol=1e-9)


def test_residuals_scores_and_integer_bands():
    data = counts(n=1000)
    results = cdewlr.cde(POISSON, data, support="counts").fit("newton")
    assert stats.kstest(results.resid_quantile, "norm").pvalue > 0.01
    assert not results.get_residuals(rng=1).equals(results.resid_quantile)
    k = np.arange(100)[:, None]
    crps = ((stats.poisson.cdf(k, results.fittedvalues) - (k >= data.y.to_numpy())) ** 2).sum(
        axis=0
    )
    assert_allclose(results.evaluate()["crps"], crps.mean(), rtol=1e-8)
    band = results.get_prediction({"x": 6.0}, "quantile", q=[0.1, 0.9]).summary_frame()
    assert (band.drop(columns="se") % 1 == 0).all(axis=None)
    assert ((band.ci_lower < band.predicted) & (band.predicted < band.ci_upper)).all()


def test_an_impossible_zero_has_an_extreme_residual():
    results = cdewlr.cde(POISSON, counts(7, n=60), support="counts").fit("newton")
    new = {"x": 0.0, "y": 0}
    expected = special.ndtri_exp(-results.predict(new))
    assert_allclose(results.get_residuals(new), expected, rtol=1e-6)


def test_refusals():
    data = counts()
    with pytest.raises(SupportError, match="outside the support"):
        cdewlr.cde(POISSON, data, support=cdewlr.Discrete([0, 1, 2]))
    with pytest.raises(SupportError, match="two distinct"):
        cdewlr.Discrete([1, 1])
    with pytest.raises(NormalizationError):
        cdewlr.cde("y ~ y + x:y", data, support="counts").fit().predict({"x": 50})
    with pytest.raises(UnsupportedError, match="steps"):
        cdewlr.cde(POISSON, data, support="counts").fit().get_margeff("quantile", 0.5)
