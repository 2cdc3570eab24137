"""Values that have probability, beside a density elsewhere."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import POSITIVE, fact
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import cdewlr
from cdewlr.exceptions import (
    CDEError,
    DataError,
    FormulaWarning,
    InferenceWarning,
    SupportError,
    SupportWarning,
    UnsupportedError,
)

LOG_NORMAL = {"atoms": [0], "transform": "log", "shape": "normal", "scale": "1"}
NEW = pd.DataFrame({"x": [-1.0, 0.5], "g": ["a", "b"]})


def spending(n=500, seed=0, zeros=0.0):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.choice(["a", "b"], n)
    amount = np.exp(1 + 0.5 * x + 0.3 * (g == "b") + 0.6 * rng.normal(size=n))
    none = rng.random(n) < special.expit(zeros - x)
    return pd.DataFrame({"x": x, "g": g, "y": np.where(none, 0, amount), "id": np.arange(n) // 5})


def two_parts(data, **keywords):
    logit = smf.logit("I(1 * (y == 0)) ~ x + g", data).fit(disp=0, **keywords)
    return logit, smf.ols("np.log(y) ~ x + g", data.query("y > 0")).fit()


@pytest.fixture(scope="module")
def hurdle():
    return cdewlr.cde("y ~ x + g", spending(), **LOG_NORMAL).fit()


def test_a_log_normal_hurdle_is_logit_plus_ols(hurdle):
    data = spending()
    logit, ols = two_parts(data)
    names = [f"atom[{name}]" for name in logit.params.index]
    assert_allclose(hurdle.params[names], logit.params, rtol=1e-6)
    assert_allclose(hurdle.bse[names], logit.bse, rtol=1e-5)
    assert_allclose(hurdle.params[ols.params.index], ols.params, rtol=1e-6)
    assert_allclose(
        hurdle.bse[ols.params.index], ols.bse * np.sqrt(ols.df_resid / ols.nobs), rtol=1e-5
    )
    jacobian = np.log(data.y[data.y > 0]).sum()
    assert_allclose(hurdle.llf, logit.llf + ols.llf - jacobian)
    null = smf.ols("np.log(y) ~ 1", data.query("y > 0")).fit().llf + logit.llnull - jacobian
    assert_allclose([hurdle.llnull, hurdle.model.loglike(hurdle.params)], [null, hurdle.llf])
    assert_allclose(
        hurdle.model.score_obs(hurdle.params)[:, -3:],
        logit.model.score_obs(logit.params),
        atol=1e-6,
    )
    assert fact(hurdle, "Atoms") == "0" and "atom[x]" in hurdle.summary().as_text()


def test_its_distribution_is_the_closed_form(hurdle):
    logit, ols = two_parts(spending())
    p, law = logit.predict(NEW).to_numpy(), hurdle.get_distribution(NEW)
    rest = stats.lognorm(np.sqrt(ols.ssr / ols.nobs), scale=np.exp(ols.predict(NEW).to_numpy()))
    assert_allclose(
        [law.pmf(0), law.cdf(0), law.cdf(-1e-9), law.pmf(1)], [p, p, 0 * p, 0 * p], 1e-6
    )
    assert_allclose([law.pdf(2), law.sf(2)], (1 - p) * [rest.pdf(2), rest.sf(2)], rtol=1e-6)
    assert_allclose([law.mean(), law.moment(2)], (1 - p) * [rest.mean(), rest.moment(2)], rtol=1e-6)
    assert_allclose([law.ppf(0.1), law.ppf(0.9)], [0 * p, rest.ppf((0.9 - p) / (1 - p))], rtol=1e-6)
    assert_allclose((law.rvs((4000, 2), 0) == 0).mean(axis=0), p, atol=0.03)
    crps = sum(
        integrate.quad(lambda t: ((t >= 2) - p[0] - (1 - p[0]) * rest.cdf(t)[0]) ** 2, *ends)[0]
        for ends in ((0, 2), (2, 200))
    )
    assert_allclose(hurdle.evaluate({"x": -1, "g": "a", "y": 2})["crps"], crps, rtol=1e-5)


def test_the_probability_of_an_atom_has_the_logits_interval_and_effects(hurdle):
    logit = two_parts(spending())[0]
    ours = hurdle.get_prediction(NEW, "pmf", y=0)
    assert_allclose(ours.conf_int(), logit.get_prediction(NEW).conf_int(), rtol=1e-5)
    ours, theirs = hurdle.get_margeff("pmf", y=0), logit.get_margeff(dummy=True)
    order = ["g[T.b]", "x"]
    assert_allclose(
        [ours.margeff[order], ours.margeff_se[order]], [theirs.margeff, theirs.margeff_se], 1e-4
    )


def test_a_quantile_near_the_atom_has_an_interval_that_reaches_it(hurdle):
    level = hurdle.predict(NEW, "pmf", y=0)[1]
    for q in (level - 0.01, level + 0.01):
        lower, upper = hurdle.get_prediction(NEW, "quantile", q=q).conf_int()[1]
        assert lower == 0 and upper > 1


def test_robust_covariances_join_the_two_parts(hurdle):
    data = spending()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.id, "use_correction": False}}
    results = hurdle.model.fit(**options)
    assert_allclose(results.bse.iloc[-3:], two_parts(data, **options)[0].bse, rtol=1e-5)
    assert results.cov_params().loc["x", "atom[x]"] != 0 == hurdle.cov_params().loc["x", "atom[x]"]
    assert_allclose(hurdle.bootstrap(100, rng=0).bse, hurdle.bse, rtol=0.25)
    lazy = cdewlr.cde("y ~ x + g", dd.from_pandas(data, 3), **LOG_NORMAL)
    options["cov_kwds"]["groups"] = "id"
    assert_allclose(lazy.fit(**options).cov_params(), results.cov_params(), atol=1e-8)


def test_an_inflated_beta_is_scipys_fit_and_the_sample_shares():
    rng = np.random.default_rng(0)
    inside = rng.beta(2, 3, 300)
    data = {"y": np.concatenate([inside, np.zeros(60), np.ones(40)])}
    model = cdewlr.cde("y ~ np.log(y) + np.log(1 - y)", data, atoms=[0, 1], support=(0, 1))
    for method in ("newton", "wlr"):
        results = model.fit(method)
        shapes = stats.beta.fit(inside, floc=0, fscale=1)[:2]
        assert_allclose(results.params[["np.log(y)", "np.log(1 - y)"]] + 1, shapes, rtol=1e-4)
        assert_allclose(results.predict({}, "pmf", y=[0, 1]).iloc[0], [0.15, 0.1], rtol=1e-5)
    table = model.stacked(results.params, W=1e8)
    glm = sm.GLM(
        table.z, table.design, sm.families.Binomial(), table.offset, freq_weights=table.weights
    )
    assert_allclose(glm.fit(start_params=results.params).params, results.params, rtol=1e-4)


@given(
    atom=st.sampled_from([0.0, 0.7, 2.0]),
    unit=st.sampled_from([1e-6, 1.0, 1e6]),
    seed=st.integers(0, 99),
)
def test_an_atom_anywhere_gets_its_share_in_any_units(atom, unit, seed):
    rng = np.random.default_rng(seed)
    y = unit * np.append(rng.uniform(0, 2, 80), np.full(20, atom))
    results = cdewlr.cde("y ~ y + I(y**2)", {"y": y}, atoms=[unit * atom]).fit("newton")
    law = results.get_distribution({})
    assert_allclose(
        [law.pmf(unit * atom), law.mean(), law.var()], [[0.2], [y.mean()], [y.var()]], rtol=1e-5
    )
    assert law.ppf(law.cdf(unit * atom) - 0.1) == unit * atom
    assert_allclose(-results.evaluate()["log_score"] * 100, results.llf, rtol=1e-6)


def test_a_censored_kernel_with_an_atom_is_the_closed_form():
    rng = np.random.default_rng(0)
    t = np.where(rng.random(300) < 0.3, 0, rng.exponential(2, 300))
    data = {"y": np.minimum(t, 3), "seen": t < 3}
    law = cdewlr.cde("y ~ y", data, atoms=[0], event="seen").fit().get_distribution({})
    share, mean = np.mean(t == 0), data["y"].sum() / np.sum((t > 0) & (t < 3))
    assert_allclose([law.pmf(0), law.mean()], [[share], [(1 - share) * mean]], rtol=1e-6)


@pytest.mark.parametrize(
    "formula, keywords",
    [
        ("y ~ x + g", {}),
        ("y ~ . - id", {}),
        ("y ~ s(x) + s(C(id))", {}),
        ("y ~ s(y) * (s(x) + g)", {}),
        ("y ~ s(y) * (x + s(g))", {"transform": "log"}),
        ("y ~ y + I(y**2) + x:y + I(y == 0) * (x + I(x**2))", {"transform": "log"}),
    ],
)
def test_every_kind_of_model_knows_its_atom(formula, keywords):
    data = spending()
    results = cdewlr.cde(formula, data, atoms=[0], **keywords).fit()
    assert results.support == (0, np.inf) and not results.aliased
    assert np.abs(results.predict(which="pmf", y=0) - two_parts(data)[0].predict()).mean() < 0.06
    assert_allclose(results.predict().mean(), data.y.mean(), rtol=0.08)
    assert stats.kstest(results.resid_pit, "uniform").pvalue > 0.01
    assert results.get_margeff("pmf", y=0, variables="x").tvalues["x"] < -5
    assert results.test_covariates().pvalue < 1e-9 and "Atoms" in results.summary().as_text()
    file = io.BytesIO()
    results.save(file)
    assert cdewlr.load(io.BytesIO(file.getvalue())).predict().equals(results.predict())
    figure = results.plot_density(NEW)
    assert_allclose(
        figure.axes[1].lines[0].get_ydata(),
        results.predict(NEW.assign(id=0), "pmf", y=0)[0],
        atol=0.02,
    )
    pyplot.close(figure)


@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ s(y) * s(x)"])
@pytest.mark.parametrize("zeros", [-1.0, 3.5])
def test_a_pile_is_named_and_the_fit_is_still_sensible(formula, zeros):
    data = spending(1500, zeros=zeros)
    with pytest.warns(SupportWarning, match=r"atoms=\[0\]"):
        results = cdewlr.cde(formula, data).fit()
    assert_allclose(results.predict().mean(), data.y.mean(), rtol=0.1)
    assert results.predict(which="cdf", y=-1e-9).max() == 0
    assert_allclose(results.predict(which="cdf", y=0.3).mean(), (data.y < 0.3).mean(), atol=0.02)
    assert_allclose(results.model.loglikeobs(results.params).sum(), results.llf, rtol=1e-6)


def test_rounding_is_no_pile_and_an_indicator_is_not_dropped_in_silence():
    data = spending().query("y > 0")
    assert cdewlr.cde("y ~ x", data.assign(y=data.y.round())).fit().converged
    with pytest.warns(FormulaWarning, match="atoms="):
        cdewlr.cde("y ~ y + I(y == 0)", data.assign(y=data.y.mask(data.x > 2, 0)), support=POSITIVE)


def test_a_level_that_is_always_zero_is_shrunk_with_a_warning():
    data = spending()
    data.loc[data.index[data.y == 0][:6], "g"] = "c"
    with pytest.warns(InferenceWarning, match="shrunk"):
        results = cdewlr.cde("y ~ x + g", data, atoms=[0]).fit()
    assert 0.5 < results.predict({"x": 0, "g": "c"}, "pmf", y=0).item() < 1


def test_different_measures_are_not_compared(hurdle):
    data = spending()
    with pytest.warns(SupportWarning):
        plain = cdewlr.cde("y ~ y", data, support=POSITIVE).fit()
        with pytest.raises(CDEError, match="different measures"):
            cdewlr.cross_validate(["y ~ y", ("y ~ y", {"atoms": [0]})], data)
    censored = cdewlr.cde("y ~ y", data, atoms=[0], event=data.y < 9).fit()
    for other in (plain, censored):
        with pytest.raises(CDEError, match="different measures"):
            hurdle.compare_lr_test(other)


@pytest.mark.parametrize(
    "keywords, error, message",
    [
        ({"atoms": [1]}, DataError, "No row has y exactly equal to 1"),
        ({"atoms": "none"}, SupportError, "list of numbers"),
        ({"atoms": [0], "truncated": (0, 99)}, UnsupportedError, "truncation"),
        ({"atoms": [0], "censored": (None, "y")}, CDEError, "censor"),
        ({"transform": "log", "shape": "normal"}, SupportError, "atoms="),
    ],
)
@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.SupportWarning")
def test_refusals(keywords, error, message):
    with pytest.raises(error, match=message):
        cdewlr.cde("y ~ x", spending(), **keywords)
