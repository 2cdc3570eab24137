"""Penalised smooths, shrinkage and cross-validation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LINE, NORMAL, POSITIVE, fit_normal, ols_distribution
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cdewlr
from cdewlr.exceptions import CDEError, UnsupportedError

SMOOTH = "y ~ s(y) * s(x)"


def wavy(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z, g = rng.random(n), rng.random(n), rng.choice(["a", "b"], n)
    law = stats.norm(np.sin(5 * x) + 0.5 * (g == "b"), 0.3 + 0.4 * x)
    y = law.rvs(random_state=rng)
    return pd.DataFrame({"x": x, "z": z, "g": g, "y": y, "truth": law.logpdf(y)})


def test_close_to_ols_when_ols_is_right():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(11_000, 3)), columns=["x", "z", "y"])
    data["y"] += 1 + 2 * data.x - data.z
    train, test = data.iloc[:1000], data.iloc[1000:]
    results = cdewlr.cde("y ~ s(y) * (s(x) + s(z))", train).fit()
    best = ols_distribution(train, test, "y ~ x + z").logpdf(test.y).mean()
    assert results.support == LINE and results.predict(test, "logpdf").mean() > best - 0.02


def test_heavy_smoothing_is_a_normal_regression(normal):
    results = cdewlr.cde("y ~ s(y) * s(x) + g:y", normal).fit(smoothing=1e12)
    ols = smf.ols("y ~ x + g", normal).fit()
    assert_allclose([results.llf, results.df_model], [ols.llf, 5], atol=0.02)
    assert_allclose(
        results.get_margeff().margeff[["g[T.b]", "g[T.c]", "x"]], ols.params[1:], rtol=2e-3
    )


@pytest.mark.parametrize(
    "formula, gap",
    [
        ("y ~ s(y) * (s(x) + s(z) + g)", 0.04),
        ("y ~ s(y, k=8) + s(y, k=8):g + s(y, k=8):s(x, k=6):s(z, k=4)", 0.04),
        ("y ~ s(y):s(x) + s(y):g", 0.04),
        ("y ~ s(y) + s(x):y + s(x):I(y**2) + g:y", 0.04),
        ("y ~ y + I(y**2) + s(y) + s(x):y + s(y):x + s(y):g", 0.05),
        ("y ~ I(y**2) + s(x):y + x:I(y**2) + g:y", 0.06),
    ],
)
def test_any_product_recovers_the_truth(formula, gap):
    results, test = cdewlr.cde(formula, wavy(1000), support=(-9, 9)).fit(), wavy(3000, 1)
    assert results.converged
    assert test.truth.mean() - results.predict(test, "logpdf").mean() < gap


def test_two_modes(faithful):
    results = cdewlr.cde("eruptions ~ s(eruptions) * s(waiting)", faithful).fit()
    marginal = cdewlr.cde("eruptions ~ s(eruptions)", faithful).fit()
    assert len(marginal.get_distribution({}).hdr(0.8)[0]) == 2
    short, long = results.predict({"waiting": [50, 85]}, "mode")
    assert abs(short - 1.9) < 0.2 and abs(long - 4.4) < 0.2
    assert_allclose(results.aic, 2 * results.edf.sum() - 2 * results.llf)
    assert_allclose(results.llf, results.predict(which="logpdf").sum(), rtol=1e-8)
    assert list(results.smooth_terms().index) == ["s(eruptions)", "s(eruptions):s(waiting)"]
    assert "edf" in results.summary().as_text() and results.test_covariates().pvalue < 0.01


@pytest.mark.parametrize("formula", [SMOOTH, "y ~ s(y) * x", "y ~ s(y) + x:y + x:I(y**2)"])
@pytest.mark.parametrize("support", ["auto", POSITIVE])
@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.ExtrapolationWarning")
def test_proper_for_covariates_far_away(exponential, formula, support):
    results = cdewlr.cde(formula, exponential, support=support).fit()
    for x in (-1e3, -3, 1.5, 1e3):
        law = results.get_distribution({"x": x})
        edges = law.ppf(np.linspace(1e-7, 1 - 1e-7, 201))
        mass = sum(
            integrate.fixed_quad(law.pdf, a, b, n=40)[0]
            for a, b in zip(edges[1:-2], edges[2:-1], strict=True)
        )
        assert_allclose(mass, 0.99, atol=1e-4)
        assert np.isfinite([*law.logpdf([1e-3, 1e4]), *law.mean(), *law.var()]).all()
        assert support == "auto" or (edges[0] >= 0 and law.cdf(0) == 0)


@settings(max_examples=6)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-100, 100))
def test_the_same_fit_in_any_units(log_x, log_y, shift):
    data = wavy(150).assign(x=lambda d: np.exp(4 * d.x), y=lambda d: np.exp(d.y))
    a, b = 10**log_x, 10**log_y
    other = data.assign(x=(data.x + shift) * a, y=(data.y - shift) * b, z=(data.z + shift) * a)
    other["g"] = data.g.map({"a": "z", "b": "b"})
    first, second = (cdewlr.cde("y ~ s(y) * (s(x) + z + g)", d).fit() for d in (data, other))
    assert_allclose(
        second.predict(which="logpdf") + np.log(b), first.predict(which="logpdf"), atol=1e-5
    )


@pytest.mark.parametrize("step", [0.5, 1, 2])
def test_no_spikes_at_ties(step):
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    data = pd.DataFrame({"x": x, "y": np.round((x + rng.normal(size=3000)) / step) * step})
    results = cdewlr.cde(SMOOTH, data).fit()
    density = results.get_distribution({"x": 0.5}).pdf(np.linspace(-2, 3, 500))
    assert (np.diff(np.sign(np.diff(density))) < 0).sum() == 1 and density.max() < 0.45
    assert_allclose(results.llf, results.model.loglike(results.params), rtol=1e-8)
    assert_allclose(results.llf, results.predict(which="logpdf").sum(), rtol=1e-8)


def test_smoothing_parameters_can_be_fixed():
    model = cdewlr.cde(SMOOTH, wavy(200))
    chosen = model.fit()
    assert_allclose(model.fit(smoothing=chosen.smoothing).params, chosen.params, atol=1e-5)
    stiff = model.fit(smoothing={"s(y):s(x)": 1e9})
    assert stiff.edf["s(y):s(x)"] == pytest.approx(1, abs=1e-3) and stiff.llf < chosen.llf - 10
    with pytest.raises(CDEError, match="components are"):
        model.fit(smoothing={"s(z)": 1})
    for refused in (lambda: model.fit("wlr"), lambda: model.fit_regularized(0.1)):
        with pytest.raises(UnsupportedError):
            refused()


def test_smooth_tests_have_their_size_and_some_power():
    formula = "y ~ s(y, k=8) * (s(x, k=6) + s(z, k=6))"
    p = np.array([cdewlr.cde(formula, wavy(200, k)).fit().smooth_terms().pvalue for k in range(60)])
    assert (p[:, 1] < 0.001).all() and stats.kstest(p[:, 2], "uniform").pvalue > 0.01


def test_smooth_bands_are_the_delta_method():
    results, new = cdewlr.cde(SMOOTH, wavy(300)).fit(), {"x": 0.4}
    law, y = results.get_distribution(new), np.linspace(-4, 5, 1000)
    band = results.get_prediction(new, "logpdf", y=y)
    # The mean's gradient is the integral of y times the density's gradient.
    slope = integrate.trapezoid(band._band.slopes[0] * (y * law.pdf(y))[:, None], y, axis=0)
    assert_allclose(results.get_prediction(new).se, np.linalg.norm(slope), rtol=1e-3)


@pytest.mark.parametrize("L1_wt", [0.0, 0.5, 1.0])
def test_shrinkage_is_statsmodels_elastic_net(L1_wt):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 5))
    data = pd.DataFrame(x, columns=list("abcde")).assign(
        y=1 * (x[:, 0] - x[:, 1] > rng.logistic(size=300))
    )
    model = cdewlr.cde("y ~ y * (a + b + c + d + e)", data, support=cdewlr.Discrete([0, 1]))
    alpha = np.array([0, *[0.05] * 5])
    ours = model.fit_regularized(alpha, L1_wt)
    glm = sm.GLM(data.y, sm.add_constant(x), sm.families.Binomial())
    assert_allclose(
        ours.params, glm.fit_regularized(alpha=alpha, L1_wt=L1_wt, maxiter=500).params, atol=2e-4
    )
    assert (ours.params == 0).sum() == ours.bse.isna().sum() >= 3 * (L1_wt == 1)
    assert ours.df_model < 6 and "Penalised" in ours.summary().as_text()


def test_lasso_meets_its_optimality_conditions(normal):
    model = cdewlr.cde(NORMAL + " + (g + I(x**2) + np.sin(x)):y + x:I(y**2)", normal)
    results = model.fit_regularized(0.05)
    slope, theta = model.score(results.params) / 300, results.params.to_numpy()
    assert_allclose(slope[theta != 0], 0.05 * np.sign(theta[theta != 0]), rtol=1e-5)
    assert (theta == 0).any() and (np.abs(slope[theta == 0]) <= 0.05).all()
    assert_allclose(model.fit_regularized(0.0).params, model.fit().params, rtol=1e-5)


def test_cross_validation(normal):
    data = normal.assign(g=normal.g.mask(normal.index < 7))
    formulas = [NORMAL, NORMAL + " + g:y"]
    table = cdewlr.cross_validate(formulas, data, rng=3, support=LINE)
    assert table.equals(cdewlr.cross_validate(formulas, data, rng=3, support=LINE))
    assert (
        table.log_score.idxmin() == formulas[1]
        and table.difference.iloc[0] > 2 * table.difference_se.iloc[0]
    )
    rows, fold = data.dropna(), np.random.default_rng(3).permutation(293) % 5
    logs = [fit_normal(rows[fold != k]).predict(rows[fold == k], "logpdf") for k in range(5)]
    assert_allclose(table.log_score.iloc[0], -pd.concat(logs).mean())
    with pytest.raises(CDEError, match="same response"):
        cdewlr.cross_validate([NORMAL, "x ~ x"], normal)


def test_grouped_cross_validation_holds_out_whole_groups(normal):
    data = normal.assign(w=np.arange(1, 301))
    table = cdewlr.cross_validate(NORMAL, data, 3, groups="g", sampling_weights="w", support=LINE)
    loss = pd.Series(0.0, data.index)
    for _, held in data.groupby("g"):
        train = data.drop(held.index)
        wls = smf.wls("y ~ x", train, weights=train.w).fit()
        sigma = np.sqrt(wls.ssr / train.w.sum())
        loss[held.index] = -stats.norm.logpdf(held.y, wls.predict(held), sigma)
    mean = np.average(loss, weights=data.w)
    se = np.linalg.norm(((loss - mean) * data.w).groupby(data.g).sum()) / data.w.sum()
    assert_allclose(table[["log_score", "se"]].iloc[0], [mean, se], rtol=1e-6)
    by_label = cdewlr.cross_validate(NORMAL, data, "g", sampling_weights="w", support=LINE)
    assert_allclose(by_label.log_score, mean, rtol=1e-6)
