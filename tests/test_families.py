"""A family that is only a log density gets everything else from the engine."""

import io
from dataclasses import dataclass

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import cdewlr
from cdewlr._formula.design import Column
from cdewlr._regression.parametric import ParametricFamily
from cdewlr._response.supports import Counts, Interval
from cdewlr.exceptions import UnsupportedError


@dataclass(frozen=True)
class Gamma(ParametricFamily):
    """One predictor for the log of the mean, and one parameter for the log of the shape."""

    tag = "toy gamma"
    predictors = ("log mean",)
    columns = (Column("log(k)", "log(k)", 0, 0, 0),)
    support = Interval(0, np.inf)

    def log_density(self, eta, theta, y):
        k, ratio = np.exp(theta[0]), y * np.exp(-eta[0])
        value = k * (np.log(k * ratio) - ratio) - np.log(y) - special.gammaln(k)
        in_eta, in_k = k * (ratio - 1), k * (np.log(k * ratio) - ratio + 1 - special.digamma(k))
        bend = in_k + k - k**2 * special.polygamma(1, k)
        return value, np.array([in_eta, in_k]), np.array([[-k * ratio, in_eta], [in_eta, bend]])

    def start(self, y, weight):
        return np.array([np.log(np.average(y, weights=weight)), 0])


@dataclass(frozen=True)
class Normal(ParametricFamily):
    """Two predictors, so that ``scale=`` applies."""

    predictors = ("mean", "scale")
    support = Interval(-np.inf, np.inf)

    def log_density(self, eta, theta, y):
        p = np.exp(-eta[1])
        z = (y - eta[0]) * p
        hessian = -np.array([[p * p, 2 * z * p], [2 * z * p, 2 * z * z]])
        return stats.norm.logpdf(z) - eta[1], np.array([z * p, z * z - 1]), hessian

    def start(self, y, weight):
        return np.array([y.mean(), np.log(y.std())])


@dataclass(frozen=True)
class Poisson(ParametricFamily):
    predictors = ("log mean",)
    support = Counts()

    def log_density(self, eta, theta, y):
        mean = np.exp(eta)
        return y * eta[0] - mean[0] - special.gammaln(y + 1), y - mean, -mean[None]

    def start(self, y, weight):
        return np.log([y.mean()])


GLM = sm.families.Gamma(sm.families.links.Log())
NEW = pd.DataFrame({"x": [0.2, 0.9], "g": ["a", "b"]})


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.random(400), "g": rng.choice(["a", "b"], 400)})
    rows["y"] = rng.gamma(3, np.exp(0.5 + rows.x - 0.4 * (rows.g == "b")) / 3)
    rows["k"] = rng.poisson(np.exp(1 + rows.x))
    return rows.assign(w=rng.integers(1, 4, 400), school=np.arange(400) % 25)


@pytest.fixture(scope="module")
def gamma(data):
    return cdewlr.cde("y ~ x + g", data, shape=Gamma()).fit()


def scipy_law(params, rows):
    mean, k = (
        np.exp(params[0] + params[1] * (rows.g == "b") + params[2] * rows.x),
        np.exp(params[3]),
    )
    return stats.gamma(k, scale=mean.to_numpy() / k)


def test_the_estimate_is_the_glms(data, gamma):
    glm = smf.glm("y ~ x + g", data, family=GLM).fit(tol=1e-12)
    assert_allclose(gamma.params[glm.params.index], glm.params, rtol=1e-6)
    assert_allclose(gamma.llf, scipy_law(gamma.params.to_numpy(), data).logpdf(data.y).sum())
    k, _, scale = stats.gamma.fit(data.y, floc=0)
    assert_allclose(gamma.llnull, stats.gamma(k, scale=scale).logpdf(data.y).sum())


@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "cluster", "HAC"])
def test_covariances_weights_and_offsets_are_as_in_statsmodels(data, kind):
    own = {"cluster": {"groups": data.school}, "HAC": {"maxlags": 3}}.get(kind)
    w = None if own else data.w
    model = cdewlr.cde("k ~ x + offset(np.log(w))", data, shape=Poisson(), freq_weights=w)
    rows = data if own else data.loc[data.index.repeat(w)]
    theirs = smf.poisson("k ~ x", rows, exposure=rows.w).fit(cov_type=kind, cov_kwds=own, disp=0)
    ours = model.fit(cov_type=kind, cov_kwds=own)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)
    assert_allclose(ours.predict(data), theirs.predict(data, exposure=data.w), rtol=1e-6)


def test_the_bootstrap(gamma):
    assert_allclose(gamma.bootstrap(150, rng=0, progress=False).bse, gamma.bse, rtol=0.25)


def test_predictions_and_effects(data, gamma):
    law = scipy_law(gamma.params.to_numpy(), NEW)
    assert_allclose(gamma.predict(NEW, "quantile", q=0.9), law.ppf(0.9), rtol=1e-7)
    assert_allclose(gamma.predict(NEW, "sf", y=4), law.sf(4), rtol=1e-7)
    x = np.column_stack([[1, 1], NEW.g == "b", NEW.x, [0, 0]])
    se = law.mean() * np.sqrt(np.diag(x @ gamma.cov_params().to_numpy() @ x.T))
    assert_allclose(gamma.get_prediction(NEW).se, se, rtol=1e-6)
    slope = gamma.params["x"] * gamma.fittedvalues.mean()
    assert_allclose(gamma.get_margeff().margeff["x"], slope, rtol=1e-5)
    assert stats.kstest(gamma.resid_pit, "uniform").pvalue > 0.05


def test_censoring_and_truncation(data):
    rows = data.query("y > 0.6").assign(seen=lambda d: d.y < 4, y=lambda d: d.y.clip(upper=4))
    ours = cdewlr.cde("y ~ x + g", rows, shape=Gamma(), event="seen", truncated=(0.6, None)).fit()

    def loss(params):
        law = scipy_law(params, rows)
        return -np.sum(np.where(rows.seen, law.logpdf(rows.y), law.logsf(4)) - law.logsf(0.6))

    best = optimize.minimize(loss, [0.5, -0.4, 1, 1])
    assert_allclose([*ours.params, ours.llf], [*best.x, -best.fun], atol=1e-4)
    hessian = sm.tools.numdiff.approx_hess(best.x, loss)
    assert_allclose(ours.bse, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3)


def test_censored_counts(data):
    rows = data.assign(seen=data.k <= 6, k=data.k.clip(upper=6))
    ours = cdewlr.cde("k ~ x", rows, shape=Poisson(), event="seen").fit()

    def loss(params):
        law = stats.poisson(np.exp(params[0] + params[1] * rows.x))
        return -np.sum(np.where(rows.seen, law.logpmf(rows.k), law.logsf(6)))

    assert_allclose(ours.params, optimize.minimize(loss, [1, 1]).x, atol=1e-5)


def test_a_second_predictor_takes_scale(normal):
    ours, usual = (
        cdewlr.cde("y ~ x", normal, shape=s, scale="g").fit() for s in (Normal(), "normal")
    )
    assert list(ours.params.index) == list(usual.params.index)
    assert_allclose([ours.params, ours.bse], [usual.params, usual.bse], rtol=1e-5)


@pytest.mark.parametrize("formula", ["y ~ s(x) + s(g)", "y ~ ."])
def test_smooths_and_random_effects(formula):
    rng, g = np.random.default_rng(1), np.arange(1200) % 60
    effect, x = 0.5 * rng.normal(size=60), rng.random(1200)
    mean = np.exp(np.sin(6 * x) + effect[g])
    rows = pd.DataFrame({"x": x, "g": [f"g{k}" for k in g], "y": rng.gamma(5, mean / 5)})
    results = cdewlr.cde(formula, rows, shape=Gamma()).fit(progress=False)
    assert np.log(results.fittedvalues / mean).std() < 0.12
    assert results.random_effects_sd["s(g)"] == pytest.approx(effect.std(), rel=0.1)
    assert results.smooth_terms().pvalue["s(x)"] < 1e-10


def test_a_new_group_gets_the_mixture_over_its_effect():
    rng, g = np.random.default_rng(2), np.arange(300) % 30
    rows = pd.DataFrame({"g": g, "k": rng.poisson(np.exp(1 + 0.6 * rng.normal(size=30)[g]))})
    results = cdewlr.cde("k ~ s(C(g))", rows, shape=Poisson()).fit()
    effects = stats.norm(results.params["Intercept"], results.random_effects_sd.item())
    zero = integrate.quad(lambda v: np.exp(-np.exp(v)) * effects.pdf(v), -6, 6)[0]
    assert results.predict({"g": 99}, "pmf", y=0).item() == pytest.approx(zero, rel=0.01)


def test_atoms(data):
    rows = data.assign(y=data.y.where(data.k > 3, 0))
    ours = cdewlr.cde("y ~ x", rows, shape=Gamma(), atoms=[0]).fit()
    logit = smf.logit("I(1 * (y == 0)) ~ x", rows).fit(disp=0)
    glm = smf.glm("y ~ x", rows.query("y > 0"), family=GLM).fit(tol=1e-12)
    assert_allclose(ours.bse[["atom[Intercept]", "atom[x]"]], logit.bse, rtol=1e-6)
    assert_allclose(ours.predict(NEW), (1 - logit.predict(NEW)) * glm.predict(NEW), rtol=1e-6)


def test_tables_and_plots(gamma):
    text = gamma.summary().as_text()
    assert "Log mean" in text and "shape[log(k)]" in text and "Gamma" in text
    assert "shape[log(k)]" in cdewlr.side_by_side([gamma, gamma]).as_text()
    (panel,) = gamma.plot_terms("x").axes
    x, effect = panel.lines[0].get_data()
    assert_allclose(np.diff(effect) / np.diff(x), gamma.params["x"])
    assert gamma.plot_quantiles("x").axes[0].lines and gamma.plot_diagnostics().axes


def test_saving_and_dask(data, gamma):
    gamma.save(file := io.BytesIO())
    assert cdewlr.load(io.BytesIO(file.getvalue())).predict(NEW).equals(gamma.predict(NEW))
    lazy = cdewlr.cde("y ~ x + g", dd.from_pandas(data, npartitions=3), shape=Gamma()).fit()
    assert_allclose([lazy.params, lazy.bse], [gamma.params, gamma.bse], rtol=1e-7)


@pytest.mark.parametrize("keywords", [{"scale": "x"}, {"transform": "log"}])
def test_what_the_family_has_no_use_for_is_refused(data, keywords):
    with pytest.raises(UnsupportedError, match=next(iter(keywords))):
        cdewlr.cde("y ~ x", data, shape=Gamma(), **keywords)
