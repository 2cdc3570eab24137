"""Censored and truncated responses, against R's survreg and direct maximisation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import LINE, NORMAL, POSITIVE, natural_parameters
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import cdewlr
from cdewlr.exceptions import DataError, NoMaximumError, SupportError, UnsupportedError

HERE = Path(__file__).parent
LOG_NORMAL = "time ~ time + I(time**2) + x:time"


@pytest.fixture
def survival():
    return pd.read_csv(HERE / "reference" / "survival.csv")


def assert_matches_survreg(results, model):
    table = pd.read_csv(HERE / "reference" / "survreg.csv").query("model == @model")
    r = {name: values.to_numpy() for name, values in table.groupby("quantity").value}
    size = len(r["beta"]) + 1
    theta, se = natural_parameters(r["beta"], r["scale"][0], r["cov"].reshape(size, size))
    assert results.converged
    assert_allclose(results.params, theta, rtol=1e-6)
    assert_allclose(results.bse, se, rtol=1e-6)
    assert_allclose([results.llf, results.llnull], [*r["llf"], *r["llnull"]], rtol=1e-8)


def test_tobit():
    data = pd.read_csv(HERE.parent / "data" / "affairs.csv").rename(columns={"affairs": "y"})
    data["lower"] = np.where(data.y > 0, data.y, -np.inf)
    formula = "y ~ y + I(y**2) + (age + yearsmarried + religiousness + occupation + rating):y"
    results = cdewlr.cde(formula, data, censored=("lower", "y")).fit()
    assert results.support == LINE and "451" in results.summary().as_text()
    assert_allclose(results.llf, -705.57622, atol=1e-5)
    assert_allclose(results.predict(which="std"), 8.24708, atol=1e-5)
    assert_matches_survreg(results, "tobit")


def test_right_censored_log_normal(survival):
    model = cdewlr.cde(LOG_NORMAL, survival, event="event", transform="log")
    assert_matches_survreg(model.fit(), "lognormal")
    assert_matches_survreg(model.fit(cov_type="HC0"), "robust")
    formula = "time ~ np.log(time) + I(np.log(time)**2) + x:np.log(time)"
    by_hand = cdewlr.cde(formula, survival, event="event").fit()
    assert by_hand.support == POSITIVE
    assert_allclose(by_hand.llf, model.fit().llf, rtol=1e-9)


def test_interval_censored_normal(survival):
    results = cdewlr.cde(NORMAL, survival, censored=("lower", "upper")).fit()
    assert_matches_survreg(results, "interval")
    assert_allclose(-200 * results.evaluate(survival)["log_score"], results.llf, rtol=1e-8)


def test_censored_exponential_has_a_closed_form(survival):
    results = cdewlr.cde("time ~ time", survival, event=survival.event == 1).fit()
    rate = survival.event.sum() / survival.time.sum()
    assert results.support == POSITIVE
    assert_allclose(
        [-results.params.iloc[0], results.bse.iloc[0]],
        [rate, rate / survival.event.sum() ** 0.5],
        rtol=1e-7,
    )
    assert_allclose(results.predict({}, "hazard", y=[0.1, 5, 5000]), rate, rtol=1e-6)


def test_heavy_censoring_and_current_status(normal):
    check = np.random.default_rng(1).normal(4, 2, 300)
    before = normal.y < check
    data = normal.assign(a=np.where(before, -np.inf, check), b=np.where(before, check, np.inf))
    results = cdewlr.cde(NORMAL, data.drop(columns="y"), censored=("a", "b")).fit()
    probit = sm.Probit(before, np.column_stack([np.ones(300), normal.x, check])).fit(disp=0)
    assert_allclose(results.llf, probit.llf, rtol=1e-8)


def test_truncated_normal(normal):
    data = normal.assign(top=4 + normal.x).query("0 < y < top")

    def loglike(p):
        mean, sd = p[0] + p[1] * data.x, np.exp(p[2])
        return stats.truncnorm.logpdf(data.y, -mean / sd, (data.top - mean) / sd, mean, sd).sum()

    direct = optimize.minimize(lambda p: -loglike(p), [1, 2, 0], method="Nelder-Mead", tol=1e-11)
    cov = np.linalg.inv(-approx_hess3(direct.x, loglike))
    theta, se = natural_parameters(direct.x[:2], np.exp(direct.x[2]), cov)
    results = cdewlr.cde(NORMAL, data, truncated=(0, "top")).fit()
    assert_allclose([*results.params, results.llf], [*theta, -direct.fun], rtol=1e-5)
    assert_allclose(results.bse, se, rtol=1e-4)
    mean, sd = direct.x[0] + direct.x[1] * data.x, np.exp(direct.x[2])
    pit = stats.truncnorm.cdf(data.y, -mean / sd, (data.top - mean) / sd, mean, sd)
    assert_allclose(results.resid_pit, pit, atol=1e-6)


def test_derivatives_with_late_entry_and_weights(survival):
    data = survival.assign(entry=survival.time / 3, w=1 + np.arange(200) % 3)
    keywords = {"event": "event", "truncated": ("entry", np.inf), "transform": "log"}
    model = cdewlr.cde(LOG_NORMAL, data, freq_weights="w", **keywords)
    results = model.fit(cov_type="HC0")
    repeated = cdewlr.cde(LOG_NORMAL, data.loc[data.index.repeat(data.w)], **keywords)
    assert_allclose(results.bse, repeated.fit(cov_type="HC0").bse, rtol=1e-6)
    theta = results.params.to_numpy() * 0.8
    numeric = approx_fprime(theta, model.loglike, 1e-4, centered=True)
    assert_allclose(model.score_obs(theta).sum(axis=0), numeric, rtol=1e-5)
    numeric = approx_fprime(theta, model.score, 1e-4, centered=True)
    assert_allclose(model.hessian(theta), numeric, rtol=1e-5)


def test_residuals_of_censored_rows_are_uniform(survival):
    results = cdewlr.cde(LOG_NORMAL, survival, event="event", transform="log").fit()
    assert stats.kstest(results.resid_pit, "uniform").pvalue > 0.05
    assert (results.resid_pit >= results.predict(which="cdf") - 1e-12).all()


@pytest.mark.parametrize("window", ["censored", "truncated"])
@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.ExtrapolationWarning")
def test_a_smooth_leaves_room_for_the_mass_that_is_not_seen(normal, window):
    data = normal.assign(lower=normal.y.where(normal.y > 0, -np.inf), y=normal.y.clip(0))
    keywords = {"censored": ("lower", "y"), "truncated": (None, 100)}
    if window == "truncated":
        data, keywords = data.query("y > 0"), {"truncated": (0, 100)}
    smooth = cdewlr.cde("y ~ s(y) * s(x)", data, **keywords)
    expected = (
        cdewlr.cde(NORMAL, data, **keywords).fit().predict({"x": -1}, "quantile", q=[0.1, 0.5])
    )
    stiff = smooth.fit(smoothing=1e12).predict({"x": -1}, "quantile", q=[0.1, 0.5])
    assert_allclose(stiff, expected, rtol=1e-3)
    if window == "censored":  # truncated rows say nothing of the mass beyond, not even its total
        free = smooth.fit().predict({"x": -1}, "quantile", q=[0.1, 0.5])
        assert_allclose(free, expected, atol=0.5)


def test_a_smooth_follows_a_survival_curve_that_levels_off(exponential):
    results = cdewlr.cde("y ~ s(y) * s(x)", exponential, event=exponential.y < 0.4).fit()
    survival = results.predict(which="sf", y=[0.2, 1.0]).mean()
    assert_allclose(survival, [(exponential.y > t).mean() for t in (0.2, 0.4)], atol=0.02)


def test_refusals(survival):
    def refuse(error, message, formula=LOG_NORMAL, data=survival, method="auto", **keywords):
        with pytest.raises(error, match=message):
            cdewlr.cde(formula, data, **keywords).fit(method)

    refuse(DataError, "lower bound is above", NORMAL, censored=("upper", "lower"))
    refuse(DataError, "lower bound is above", truncated=(9, 1))
    refuse(DataError, "outside its truncation", truncated=(2, np.inf))
    refuse(DataError, "not 0 or 1", event=survival.event + 1)
    refuse(DataError, "Every row is censored", event=np.zeros(200))
    refuse(DataError, "response's scale", "np.log(time) ~ np.log(time)", censored=("time", "time"))
    refuse(SupportError, "outside the support", event="event", support=(0, 3))
    refuse(UnsupportedError, "newton", event="event", method="wlr")
    refuse(UnsupportedError, "quadrature", event="event", quadrature="grid")
    data = survival.assign(g=survival.event.eq(0) & (survival.x > 0))
    refuse(NoMaximumError, "censored", LOG_NORMAL + " + g:time", data, event="event")
