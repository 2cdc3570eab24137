"""Regression formulas against statsmodels, R's survreg, SciPy and closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import cdewlr
from cdewlr.exceptions import IntegrationWarning

HERE = Path(__file__).parent
VETERAN = pd.read_csv(HERE.parent / "data" / "veteran.csv")
OLS = {"shape": "normal", "scale": "1"}
TIMES = {"event": "status", "transform": "log", "scale": "1"}


def from_r(file, model):
    table = pd.read_csv(HERE / "reference" / file).query("model == @model")
    return {name: rows.value.to_numpy() for name, rows in table.groupby("quantity")}


@pytest.mark.parametrize(
    "right", ["x + g", "0 + g + x", "x * C(g, Sum)", "bs(x, df=4) + np.exp(x):g", "1"]
)
def test_a_normal_shape_is_ols(normal, right):
    model, ols = cdewlr.cde(f"y ~ {right}", normal, **OLS), smf.ols(f"y ~ {right}", normal).fit()
    results, names = model.fit(), ols.params.index
    assert list(results.params.index) == [*names, "scale[Intercept]"]
    assert_allclose(results.params, [*ols.params, np.log(ols.ssr / 300) / 2], rtol=1e-7)
    assert_allclose(results.llf, ols.llf, rtol=1e-9)
    assert_allclose(results.llnull, smf.ols("y ~ 1", normal).fit().llf, rtol=1e-9)
    assert_allclose(results.bse[names], ols.bse * np.sqrt(ols.df_resid / 300), rtol=1e-7)
    assert_allclose(model.fit(cov_type="HC0").bse[names], ols.HC0_se, rtol=1e-7)
    band = results.get_prediction(normal[:5]).summary_frame()
    assert_allclose(band.predicted, ols.fittedvalues[:5], rtol=1e-7)
    assert_allclose(
        band.se, ols.get_prediction(normal[:5]).se_mean * np.sqrt(ols.df_resid / 300), 1e-6
    )


def test_clusters_hac_weights_and_offsets_are_as_in_statsmodels(normal):
    data = normal.assign(id=np.arange(300) // 5, w=1 + np.arange(300) % 3)
    model, ols = cdewlr.cde("y ~ x", data, **OLS), smf.ols("y ~ x", data)
    for kind, keywords in (("cluster", {"groups": data.id}), ("HAC", {"maxlags": 3})):
        options = {"cov_type": kind, "cov_kwds": keywords | {"use_correction": False}}
        assert_allclose(model.fit(**options).bse[:2], ols.fit(**options).bse, rtol=1e-7)
    weighted = cdewlr.cde("y ~ g + offset(2 * x)", data, sampling_weights="w", **OLS).fit()
    wls = smf.wls("I(y - 2 * x) ~ g", data, weights=data.w).fit(cov_type="HC0")
    assert_allclose([weighted.params[:3], weighted.bse[:3]], [wls.params, wls.bse], rtol=1e-7)
    assert_allclose(weighted.get_margeff().margeff["x"], 2, rtol=1e-6)


def test_the_lasso_meets_its_optimality_conditions(normal):
    model = cdewlr.cde("y ~ x + g + np.sin(9 * x)", normal, **OLS)
    results = model.fit_regularized({"x": 0.1, "np.sin(9 * x)": 0.2})
    slope = pd.Series(model.score(results.params) / 300, results.params.index)
    assert results.params["np.sin(9 * x)"] == 0 and abs(slope["np.sin(9 * x)"]) < 0.2
    assert_allclose(slope[["x", "Intercept", "scale[Intercept]"]], [0.1, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    "name, keywords, cov_type",
    [
        ("weibull", {"shape": "gumbel"}, "nonrobust"),
        ("loglogistic", {"shape": "logistic"}, "nonrobust"),
        ("robust", {"shape": "gumbel"}, "HC0"),
        ("strata", {"shape": "gumbel", "scale": "0 + celltype"}, "nonrobust"),
    ],
)
def test_survreg_on_the_veteran_data(name, keywords, cov_type):
    results = cdewlr.cde("time ~ karno + age", VETERAN, **TIMES | keywords).fit(cov_type=cov_type)
    theirs = from_r("regression.csv", name)
    assert_allclose(results.llf, theirs["llf"], rtol=1e-8)
    assert_allclose(results.params, theirs["params"], rtol=1e-5)
    assert_allclose(results.cov_params().to_numpy().ravel(), theirs["cov"], rtol=1e-5, atol=1e-11)
    if name != "strata":  # survreg's null model keeps its strata
        assert_allclose(results.llnull, theirs["llnull"], rtol=1e-8)


def test_tobit_and_intervals():
    data = pd.read_csv(HERE.parent / "data" / "affairs.csv")
    bounds = (np.where(data.affairs == 0, -np.inf, data.affairs), "affairs")
    formula = "affairs ~ age + yearsmarried + religiousness + occupation + rating"
    results, theirs = (
        cdewlr.cde(formula, data, censored=bounds, **OLS).fit(tol=1e-9),
        from_r("survreg.csv", "tobit"),
    )
    assert_allclose([results.llf, results.llnull], [*theirs["llf"], *theirs["llnull"]], rtol=1e-8)
    assert_allclose(results.params, [*theirs["beta"], *np.log(theirs["scale"])], rtol=1e-5)
    assert_allclose(results.cov_params().to_numpy().ravel(), theirs["cov"], rtol=1e-5)
    data = pd.read_csv(HERE / "reference" / "survival.csv")
    results = cdewlr.cde(
        "t ~ x", data, censored=("lower", "upper"), shape="logistic", scale="1"
    ).fit()
    theirs = from_r("regression.csv", "interval")
    assert_allclose([results.llf, *results.params], [*theirs["llf"], *theirs["params"]], rtol=1e-5)
    assert_allclose(results.cov_params().to_numpy().ravel(), theirs["cov"], rtol=1e-5)


@pytest.mark.parametrize("window", ["none", "censored", "truncated", "support"])
def test_a_t_shape_against_a_direct_maximisation(window):
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    data = pd.DataFrame({"x": x, "y": 1 + x + np.exp(0.3 * x) * rng.standard_t(4, 600), "seen": 1})
    keywords = {"censored": {"event": "seen"}, "truncated": {"truncated": (-1, None)}}
    keywords = (keywords | {"support": {"support": (-1, np.inf)}}).get(window, {})
    cut = window in ("truncated", "support")
    data = data[data.y > -1] if cut else data
    data = data.assign(y=data.y.clip(upper=3), seen=data.y < 3) if window == "censored" else data

    def law(p):
        return stats.t(np.exp(p[4]), p[0] + p[1] * data.x, np.exp(p[2] + p[3] * data.x))

    def loss(p):
        logs = np.where(data.seen, law(p).logpdf(data.y), law(p).logsf(data.y))
        return -np.sum(logs - cut * law(p).logsf(-1))

    best = optimize.minimize(loss, [1, 1, 0, 0.3, 1.4], jac="3-point", tol=1e-9)
    results = cdewlr.cde("y ~ x", data, shape="t", scale="x", **keywords).fit()
    assert_allclose([results.llf, *results.params], [-best.fun, *best.x], rtol=1e-5, atol=1e-7)
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(approx_hess(best.x, loss)))), 1e-4)
    theirs = law(results.params.to_numpy())
    below = (window == "support") * theirs.cdf(-1)  # predictions are before any truncation
    assert_allclose(
        results.predict(which="quantile", q=0.3), theirs.ppf(below + 0.3 * (1 - below)), 1e-6, 1e-8
    )


def test_a_t_shape_on_light_tails_says_that_it_is_normal():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "y": rng.random(200)})
    results, ols = (
        cdewlr.cde("y ~ x", data, shape="t", scale="1").fit(),
        smf.ols("y ~ x", data).fit(),
    )
    assert results.converged and "normal limit" in results.summary().as_text()
    assert_allclose(results.llf, ols.llf, atol=0.01)


def test_a_normal_kernel_as_the_shape_is_ols(normal):
    results = cdewlr.cde("y ~ x + g", normal, shape="y + I(y**2)", scale="1").fit()
    ols = cdewlr.cde("y ~ x + g", normal, **OLS).fit()
    assert_allclose(results.params, [*ols.params, 0, -0.5], atol=1e-7)
    assert_allclose([*results.bse[:5], results.aic], [*ols.bse, ols.aic], rtol=1e-6)


def test_a_smooth_location_with_normal_errors_has_remls_scale(normal):
    data = normal.assign(y=normal.y + np.sin(2 * normal.x))
    results = cdewlr.cde("y ~ s(x) + g", data, **OLS).fit()
    squares, used = np.sum((data.y - results.fittedvalues) ** 2), results.df_model - 1
    assert_allclose(np.exp(2 * results.params["scale[Intercept]"]), squares / (300 - used), 1e-4)


@pytest.mark.parametrize(
    "shape, family",
    [
        ("normal", lambda m, s: stats.lognorm(s, scale=np.exp(m))),
        ("gumbel", lambda m, s: stats.weibull_min(1 / s, scale=np.exp(m))),
        ("logistic", lambda m, s: stats.fisk(1 / s, scale=np.exp(m))),
    ],
)
def test_predictions_and_their_errors_match_scipy(normal, shape, family):
    data, x = normal.assign(y=np.exp(normal.y / 4)), np.array([-1.0, 0.2, 2.0])
    results = cdewlr.cde("y ~ x", data, shape=shape, scale="x", transform="log").fit()

    def law(p):
        return family(p[0] + p[1] * x, np.exp(p[2] + p[3] * x))

    theta, cov = results.params.to_numpy(), results.cov_params().to_numpy()
    for which, keywords, read in (
        ("mean", {}, lambda d: d.mean()),
        ("std", {}, lambda d: d.std()),
        ("quantile", {"q": 0.95}, lambda d: d.ppf(0.95)),
        ("sf", {"y": 1.3}, lambda d: d.sf(1.3)),
        ("logpdf", {"y": 1.3}, lambda d: d.logpdf(1.3)),
        ("hazard", {"y": 1.3}, lambda d: d.pdf(1.3) / d.sf(1.3)),
    ):
        found = results.get_prediction({"x": x}, which, **keywords)
        slopes = approx_fprime(theta, lambda p, read=read: read(law(p)), centered=True)
        assert_allclose(found.predicted, read(law(theta)), rtol=1e-6, err_msg=which)
        assert_allclose(
            found.se, np.sqrt(np.diag(slopes @ cov @ slopes.T)), 1e-4, 1e-10, err_msg=which
        )
    ours, theirs = results.get_distribution({"x": x}), law(theta)
    assert_allclose(ours.entropy(), theirs.entropy(), rtol=1e-6)
    grid = np.linspace(0.3, 6, 200_001)[:, None]
    assert_allclose(ours.mode(), grid[theirs.pdf(grid).argmax(axis=0), 0], atol=1e-4)
    ends = np.array(ours.hdr(0.8))[:, 0].T
    assert_allclose(np.diff(theirs.cdf(ends), axis=0), 0.8, rtol=1e-5)
    assert_allclose(*theirs.pdf(ends), rtol=1e-4)
    crps = integrate.trapezoid((theirs.cdf(grid) - (grid >= 1.2)) ** 2, grid, axis=0).mean()
    assert_allclose(results.evaluate({"x": x, "y": 1.2})["crps"], crps, rtol=1e-3)


def test_a_log_t_has_no_mean(normal):
    data = normal.assign(y=np.exp(stats.t(3).ppf(stats.norm.cdf(normal.x))))
    results = cdewlr.cde("y ~ 1", data, shape="t", transform="log").fit()
    with pytest.warns(IntegrationWarning, match="mean is infinite"):
        assert results.predict(data[:1]).item() == np.inf


@pytest.mark.parametrize("shape", ["auto", "t", "s(y, k=7) * g", "I(y**2) + np.tanh(x * y)"])
@pytest.mark.parametrize("windows", [{}, {"event": "seen", "truncated": (-8, "top")}])
def test_derivatives_match_differences(normal, shape, windows):
    data = normal[:80].assign(seen=np.arange(80) % 4 > 0, top=normal.y + 3)
    model = cdewlr.cde("y ~ x", data, shape=shape, scale="x", **windows)
    theta = model._spec.start + 0.01
    directions = np.random.default_rng(0).normal(size=(3, len(theta))) * 1e-5
    for step in directions:
        change = (model.loglike(theta + step) - model.loglike(theta - step)) / 2
        assert_allclose(model.score(theta) @ step, change, rtol=1e-4)
        change = (model.score(theta + step) - model.score(theta - step)) / 2
        assert_allclose(model.hessian(theta) @ step, change, atol=2e-4 * np.abs(change).max())
    assert_allclose(model.score_obs(theta).sum(axis=0), model.score(theta), rtol=1e-7, atol=1e-8)
    assert_allclose(model.loglikeobs(theta).sum(), model.loglike(theta))
