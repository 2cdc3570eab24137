"""Covariances, weights, tests, bands, marginal effects and scores."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LINE, NORMAL, POSITIVE, fit_exponential, fit_normal, gamma_glm, ols_distribution
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import cdewlr
from cdewlr.exceptions import CDEError, DataError, InferenceWarning, UnsupportedError

GROUPS = np.arange(500) // 10
TWO_WAY = np.column_stack([GROUPS, np.arange(500) % 17])


@pytest.mark.parametrize(
    "cov_type, cov_kwds",
    [
        ("HC0", None),
        ("cluster", {"groups": GROUPS}),
        ("cluster", {"groups": GROUPS, "use_correction": False}),
        ("cluster", {"groups": TWO_WAY}),
        ("HAC", {"maxlags": 4}),
        ("HAC", {"maxlags": 2, "kernel": "uniform", "use_correction": True}),
    ],
)
def test_sandwiches_are_statsmodels(exponential, cov_type, cov_kwds):
    ours = fit_exponential(exponential, cov_type=cov_type, cov_kwds=cov_kwds)
    theirs = gamma_glm(exponential, cov_type=cov_type, cov_kwds=cov_kwds and dict(cov_kwds))
    assert ours.cov_type == cov_type
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-5)


def test_hc1(exponential):
    hc0, hc1 = (fit_exponential(exponential, cov_type=kind).bse for kind in ("HC0", "HC1"))
    assert_allclose(hc1, hc0 * np.sqrt(500 / 498))


def test_groups_and_weights_stay_aligned_with_missing_rows(exponential):
    data = exponential.assign(id=GROUPS.astype(str), w=1 + np.arange(500) % 3).set_axis([7] * 500)
    data["x"] = data.x.mask(np.arange(500) % 9 == 0)

    def fit(data, groups, weights):
        model = cdewlr.cde("y ~ y + x:y", data, sampling_weights=weights)
        return model.fit("newton", cov_type="cluster", cov_kwds={"groups": groups})

    expected = fit(data.dropna().reset_index(), "id", "w").bse
    for groups, weights in (
        ("id", "w"),
        (GROUPS, data.w.to_numpy()),
        (data.id, data.w),
        (data.dropna().id, "w"),
    ):
        assert_allclose(fit(data, groups, weights).bse, expected, rtol=1e-10)
    with pytest.raises(DataError, match="group is missing"):
        fit(data, np.where(GROUPS == 3, np.nan, GROUPS), "w")


@pytest.mark.parametrize("method", ["wlr", "newton"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster"])
def test_frequency_weights_are_repeated_rows(normal, method, cov_type):
    data = normal.assign(w=np.arange(300) % 4, id=np.arange(300) // 5)
    formula = "y ~ center(y) + I(y**2) + bs(x, df=4):y"
    keywords = {"cov_type": cov_type, "cov_kwds": {"groups": "id"} if cov_type == "cluster" else {}}
    ours = cdewlr.cde(formula, data, freq_weights="w").fit(method, **keywords)
    theirs = cdewlr.cde(formula, data.loc[data.index.repeat(data.w)]).fit("newton", **keywords)
    assert_allclose(ours.summary_frame().iloc[:, :2], theirs.summary_frame().iloc[:, :2], rtol=1e-5)
    assert_allclose([ours.nobs, ours.llf, ours.bic], [theirs.nobs, theirs.llf, theirs.bic])
    assert_allclose(
        ours.get_margeff().summary_frame(),
        theirs.get_margeff().summary_frame(),
        rtol=1e-4,
        atol=1e-12,
    )


def test_sampling_weights_imply_a_sandwich(exponential):
    w = np.random.default_rng(0).uniform(10, 50, 500)
    ours = cdewlr.cde("y ~ y + x:y", exponential, support=POSITIVE, sampling_weights=w).fit()
    theirs = gamma_glm(exponential, {"var_weights": w}, cov_type="HC0")
    assert ours.cov_type == "HC0" and ours.nobs == 500
    assert_allclose([ours.params, ours.bse], [-theirs.params, theirs.bse], rtol=1e-5)


def test_bootstrap(exponential):
    results = fit_exponential(exponential, cov_type="HC0")
    rows = results.bootstrap(150, rng=0)
    assert rows.cov_type == "bootstrap" and results.cov_type == "HC0"
    assert_allclose(rows.bse, results.bse, rtol=0.2)
    assert_allclose(rows.bse, rows.bootstrap_params.std())
    again = fit_exponential(exponential, cov_type="bootstrap", cov_kwds={"n_boot": 150}, rng=0)
    assert_allclose(again.bse, rows.bse, rtol=1e-6)
    copies = fit_exponential(pd.concat([exponential] * 4))
    clusters = copies.bootstrap(150, np.tile(np.arange(500), 4), rng=0)
    assert_allclose(clusters.bse, rows.bse, rtol=1e-5)


def test_bootstrap_counts_resamples_that_lose_a_level(normal):
    data = normal.iloc[:60].assign(rare=np.arange(60) < 2)
    with pytest.warns(InferenceWarning, match="rare level"):
        found = fit_normal(data, NORMAL + " + rare:y").bootstrap(40, rng=0)
    assert 20 < len(found.bootstrap_params) < 40


def test_wald_tests_are_statsmodels(exponential):
    ours, theirs = fit_exponential(exponential), gamma_glm(exponential)
    assert_allclose(ours.t_test("x:y = -5").pvalue, theirs.t_test("x = 5").pvalue, rtol=1e-5)
    joint = theirs.wald_test("Intercept = 1, x = 5", scalar=True)
    assert_allclose(ours.wald_test("y = -1, x:y = -5").pvalue, joint.pvalue, rtol=1e-5)
    assert_allclose(ours.f_test(np.eye(2)).fvalue, theirs.f_test(np.eye(2)).fvalue, rtol=1e-5)
    assert_allclose(ours.conf_int(0.1), -theirs.conf_int(0.1).iloc[:, ::-1], rtol=1e-5)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-4)


def test_tests_by_term_ignore_coding_and_units(normal):
    results = fit_normal(normal, "y ~ y * (x + g) + I(y**2)")
    table = results.wald_test_terms().table
    assert table.df_constraint.to_dict() == {"y": 1, "y:g": 2, "y:x": 1, "I(y ** 2)": 1}
    names = ["y:g[T.b]", "y:g[T.c]", "y:x"]
    theta, cov = results.params[names], results.cov_params().loc[names, names]
    expected = theta @ np.linalg.solve(cov, theta)
    recoded = fit_normal(normal.assign(x=normal.x * 1e9), "y ~ g:y + x:y + I(y**2)")
    for fit in (results, recoded):
        assert_allclose(
            [fit.test_covariates().statistic, fit.test_covariates().df_denom],
            [expected, 3],
            rtol=1e-6,
        )
        assert_allclose(fit.llnull, smf.ols("y ~ 1", normal).fit().llf)


def test_likelihood_ratio(normal):
    small, large = fit_normal(normal), fit_normal(normal, NORMAL + " + g:y")
    expected = smf.ols("y ~ x + g", normal).fit().compare_lr_test(smf.ols("y ~ x", normal).fit())
    assert_allclose(large.compare_lr_test(small), expected, rtol=1e-5)
    others = {
        "different rows": fit_normal(normal.iloc[1:]),
        "different rows, responses": fit_normal(normal.assign(y=normal.y * 2)),
        "different supports": cdewlr.cde(NORMAL, normal).fit(),
        "smaller model": large,
    }
    for message, other in others.items():
        with pytest.raises(CDEError, match=message):
            large.compare_lr_test(other)


@pytest.mark.parametrize(
    "which, keywords, truth",
    [
        ("mean", {}, lambda d: d.mean()),
        ("std", {}, lambda d: d.std()),
        ("var", {}, lambda d: d.var()),
        ("quantile", {"q": 0.1}, lambda d: d.ppf(0.1)),
        ("quantile", {"q": 0.9999}, lambda d: d.ppf(0.9999)),
        ("pdf", {"y": 2}, lambda d: d.pdf(2)),
        ("logpdf", {"y": 2}, lambda d: d.logpdf(2)),
        ("cdf", {"y": 2}, lambda d: d.cdf(2)),
        ("sf", {"y": 14}, lambda d: d.sf(14)),
        ("hazard", {"y": 4}, lambda d: d.pdf(4) / d.sf(4)),
    ],
)
@pytest.mark.parametrize("rows", [2, 60])
def test_standard_errors_are_the_delta_method(normal, which, keywords, truth, rows):
    results, x = fit_normal(normal), np.linspace(-0.5, 1, rows)

    def closed_form(theta):
        variance = -0.5 / theta[1]
        return truth(stats.norm((theta[0] + theta[2] * x) * variance, np.sqrt(variance)))

    slope = approx_fprime(results.params.to_numpy(), closed_form, 1e-6, centered=True)
    se = np.sqrt(np.diag(slope @ results.cov_params().to_numpy() @ slope.T))
    frame = results.get_prediction({"x": x}, which, **keywords).summary_frame()
    assert list(frame) == ["predicted", "se", "ci_lower", "ci_upper"]
    assert_allclose(frame.predicted, closed_form(results.params.to_numpy()), rtol=1e-6)
    assert_allclose(frame.se, se, rtol=1e-5)
    assert ((frame.ci_lower < frame.predicted) & (frame.predicted < frame.ci_upper)).all()
    if which in ("pdf", "cdf", "sf", "std", "hazard"):
        assert (frame.ci_lower > 0).all()
    if which in ("cdf", "sf"):
        assert (frame.ci_upper < 1).all()


def test_simultaneous_band_for_a_line_is_working_hotelling(normal):
    x = np.tan(np.linspace(-1.55, 1.55, 101))
    band = fit_normal(normal).get_prediction({"x": x}).summary_frame(simultaneous=True)
    assert_allclose(
        (band.ci_upper - band.predicted) / band.se, stats.chi2.isf(0.05, 2) ** 0.5, rtol=0.02
    )


def test_intervals_cover():
    x, hits = np.array([0.1, 0.9]), []
    truth = stats.expon(scale=1 / (1 + 5 * x))
    for seed in range(150):
        results = fit_exponential(cdewlr.datasets.simulate_model_i(300, rng=seed))
        for which, keywords, value in (
            ("quantile", {"q": 0.9}, truth.ppf(0.9)),
            ("sf", {"y": 1}, truth.sf(1)),
        ):
            lower, upper = results.get_prediction({"x": x}, which, **keywords).conf_int().T
            hits.append((lower < value) & (value < upper))
    assert 0.92 <= np.mean(hits) <= 0.98


def test_effects_in_the_normal_model_are_ols(normal):
    results = fit_normal(normal, "y ~ y * (x + C(g, Treatment('b'))) + I(y**2)")
    ols = smf.ols("y ~ x + C(g, Treatment('b'))", normal).fit()
    for keywords in ({}, {"which": "quantile", "q": 0.9}):
        frame = results.get_margeff(**keywords).summary_frame().loc[["g[T.a]", "g[T.c]", "x"]]
        assert_allclose(frame.effect, ols.params[1:], rtol=1e-6)
        assert_allclose(frame.se, ols.bse[1:] * np.sqrt(296 / 300), rtol=1e-5)
    assert_allclose(results.get_margeff("std").margeff, 0, atol=1e-6)
    assert "q=0.9" in results.get_margeff("quantile", [0.1, 0.9]).summary().as_text()


def test_effects_follow_the_original_covariate(exponential):
    results = cdewlr.cde("y ~ y + x:y + np.log(x):y", exponential, support=POSITIVE).fit("newton")
    a, b, c = -results.params
    x = exponential.x
    slope = np.mean(-(b + c / x) / (a + b * x + c * np.log(x)) ** 2)
    assert_allclose(results.get_margeff("std").margeff, slope, rtol=1e-4)
    assert_allclose(results.get_margeff("quantile", 0.9).margeff, slope * np.log(10), rtol=1e-4)


def test_a_covariate_cut_into_classes_has_no_slope(normal):
    with pytest.warns(InferenceWarning, match="'x'"):
        effects = fit_normal(normal, "y ~ I(y**2) + y * (I(x > 0) + g)").get_margeff()
    assert list(effects.margeff.index) == ["g[T.b]", "g[T.c]"]
    with pytest.raises(UnsupportedError, match="mode"):
        fit_normal(normal).get_prediction(which="mode")


def test_residuals_and_scores(normal):
    train, test = normal.iloc[:200], normal.iloc[200:].copy()
    test.loc[[200, 201], "y"] = 25, -90
    results, law = fit_normal(train), ols_distribution(train, test)
    z = (test.y - law.mean()) / law.std()
    assert_allclose(results.get_residuals(test), z, atol=1e-6)
    assert_allclose(results.get_residuals(test, "pit"), law.cdf(test.y), atol=1e-8)
    crps = law.std() * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    half = stats.norm.isf(0.1)
    expected = [
        -law.logpdf(test.y).mean(),
        crps.mean(),
        (z.abs() < half).mean(),
        2 * half * law.std()[0],
    ]
    assert_allclose(results.evaluate(test, 0.8), expected, rtol=1e-7)
    assert np.isfinite(cdewlr.cde(NORMAL, train).fit().resid_quantile).all()


def test_fit_leaves_the_model_unchanged(normal):
    model = cdewlr.cde(NORMAL, normal, support=LINE)
    first = model.fit()
    params = first.params
    params.iloc[0] = 0
    model.fit("lcc", rng=0).remove_data()
    assert model.fit().params.equals(first.params)


def test_residuals_do_not_repeat_the_draws_of_simulated_data():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 1000)
    data = {"x": x, "y": rng.poisson(np.exp(x - 1))}
    results = cdewlr.cde("y ~ y + x:y + offset(-gammaln(y + 1))", data, support="counts").fit()
    assert stats.kstest(results.resid_pit, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(x, results.resid_quantile)[0, 1]) < 0.1
