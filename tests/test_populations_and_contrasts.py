"""marginal=, clip= and given=; arithmetic on predictions; and effects at chosen values."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import NORMAL, POSITIVE, fit_exponential, fit_normal, ols_distribution
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from statsmodels.tools.numdiff import approx_fprime

import cdewlr
from cdewlr.exceptions import CDEError, InferenceWarning, SupportError

NEW = pd.DataFrame({"x": [0.1, 0.9]})
WAITS = fit_exponential(cdewlr.datasets.simulate_model_i(500, rng=1))


def delta_method(results, closed_form):
    """A function of θ, and its covariance by numerical differentiation."""
    theta = results.params.to_numpy()
    slopes = approx_fprime(theta, closed_form, centered=True).reshape(-1, len(theta))
    return closed_form(theta), slopes @ results.cov_params().to_numpy() @ slopes.T


def agrees(prediction, results, closed_form):
    value, cov = delta_method(results, closed_form)
    assert_allclose(prediction.predicted, np.ravel(value), rtol=1e-6)
    assert_allclose(prediction.cov(), cov, rtol=1e-4, atol=1e-7 * cov.max())


def rate(theta, x=(0.1, 0.9)):
    return -theta[0] - theta[1] * np.asarray(x)


@given(t=st.floats(0.01, 8))
def test_the_exponentials_restricted_mean_and_remaining_life(t):
    ask = WAITS.get_prediction
    agrees(ask(NEW, clip=(0, t)), WAITS, lambda b: -np.expm1(-rate(b) * t) / rate(b))
    agrees(ask(NEW, given=(t, np.inf)), WAITS, lambda b: t + 1 / rate(b))
    agrees(ask(NEW, "median", given=(t, None)), WAITS, lambda b: t + np.log(2) / rate(b))
    agrees(ask(NEW, "std", given=(t, None)), WAITS, lambda b: 1 / rate(b))
    agrees(ask(NEW, "sf", y=t + 0.2, given=(t, None)), WAITS, lambda b: np.exp(-0.2 * rate(b)))
    agrees(ask(NEW, "pmf", y=t, clip=(None, t)), WAITS, lambda b: np.exp(-t * rate(b)))
    both = ask(NEW, given=(t, None), clip=(0, t + 1))
    agrees(both, WAITS, lambda b: t - np.expm1(-rate(b)) / rate(b))


def test_the_normals_tobit_mean_and_truncation(normal):
    results, law = fit_normal(normal), ols_distribution(normal, NEW)
    mean, sd = law.mean(), law.std()
    tobit = mean * stats.norm.cdf(mean / sd) + sd * stats.norm.pdf(mean / sd)
    assert_allclose(results.predict(NEW, clip=(0, None)), tobit, rtol=1e-6)
    ours, theirs = (
        results.get_distribution(NEW, given=(0, 2)),
        stats.truncnorm(-mean / sd, (2 - mean) / sd, mean, sd),
    )
    for name, arguments in {"stats": ["mvsk"], "ppf": [0.2], "cdf": [1], "pdf": [1]}.items():
        assert_allclose(
            getattr(ours, name)(*arguments), getattr(theirs, name)(*arguments), rtol=1e-5
        )
    assert_allclose(ours.entropy()[0], theirs.dist.entropy(*(a[0] for a in theirs.args)), rtol=1e-6)
    effect = results.get_margeff(clip=(0, None)).margeff["x"]
    slope = smf.ols("y ~ x", normal).fit().params["x"]
    assert_allclose(effect, slope * ols_distribution(normal, normal).sf(0).mean(), rtol=1e-5)


@pytest.mark.parametrize("rows", [20, 500])
def test_a_marginal_distribution_is_the_mixture(rows, exponential):
    data, weight = exponential[:rows], np.arange(1, rows + 1) / (rows * (rows + 1) / 2)

    def survival(b, y):
        return weight @ np.exp(-rate(b, data.x) * y)

    def quantiles(b):
        return np.array(
            [
                optimize.brentq(lambda y, p=p: survival(b, y) - p, 0, 99, xtol=1e-14)
                for p in (0.9, 0.5, 1e-4)
            ]
        )

    def ask(*which, **more):
        return WAITS.get_prediction(data, *which, marginal=3 * weight, **more)

    agrees(ask("quantile", q=[0.1, 0.5, 1 - 1e-4]), WAITS, quantiles)
    agrees(ask(), WAITS, lambda b: weight @ (1 / rate(b, data.x)))
    agrees(
        ask("var"),
        WAITS,
        lambda b: 2 * weight @ rate(b, data.x) ** -2 - (weight @ (1 / rate(b, data.x))) ** 2,
    )
    agrees(ask("sf", y=2, given=(1, None)), WAITS, lambda b: survival(b, 2) / survival(b, 1))
    agrees(
        ask("hazard", y=1),
        WAITS,
        lambda b: weight @ (rate(b, data.x) * np.exp(-rate(b, data.x))) / survival(b, 1),
    )


@pytest.mark.parametrize("formula", [NORMAL + " + g:y", "y ~ s(x) + g", "y ~ s(y) * (x + g)"])
def test_a_contrast_of_marginal_means_is_the_marginal_effect(normal, formula):
    results = cdewlr.cde(formula, normal, sampling_weights=1 + np.arange(300) % 3).fit()
    a, b = (results.get_prediction(normal.assign(g=g), marginal=True) for g in "ab")
    effect = results.get_margeff(variables="g").summary_frame().loc["g[T.b]"]
    assert_allclose(
        (b - a).summary_frame().iloc[0], effect[["effect", "se", "ci_lower", "ci_upper"]], rtol=1e-6
    )
    law = results.get_distribution(marginal=True)
    assert stats.kstest(law.rvs(500, 0), law.cdf).pvalue > 0.01
    y = law.ppf(stats.norm.cdf(np.linspace(-5, 5, 201)))
    assert_allclose(integrate.simpson(law.pdf(y), x=y), 1, atol=1e-4)


def test_weights_dask_and_discrete_populations(exponential):
    data = exponential.assign(w=1 + np.arange(500) % 3, y=np.floor(9 * exponential.y))
    results = cdewlr.cde("y ~ y + x:y", data, support="counts", freq_weights="w").fit()
    q, k = [0.3, 0.9, 0.999], np.arange(200)
    cdf = np.average(results.predict(which="cdf", y=k), 0, data.w)
    repeated = data.loc[data.index.repeat(data.w)].assign(w=1)
    for table in (None, data, dd.from_pandas(data, 3), repeated):
        found = results.predict(table, "quantile", q=q, marginal=True)
        assert_array_equal(found.iloc[0], np.searchsorted(cdf, q))


def test_arithmetic_carries_the_covariance():
    low, high = (WAITS.get_prediction({"x": x}, "quantile", q=[0.5, 0.9]) for x in NEW.x)
    logs = -np.log([0.5, 0.1])
    agrees(low - high, WAITS, lambda b: logs * (1 / rate(b)[0] - 1 / rate(b)[1]))
    agrees(100 * (low / high - 1), WAITS, lambda b: 100 * (rate(b)[[1, 1]] / rate(b)[0] - 1))
    agrees((low + high) * low, WAITS, lambda b: logs**2 * np.sum(1 / rate(b)) / rate(b)[0])
    ratio = low / high
    assert_allclose(np.log(ratio.conf_int()).mean(axis=1), np.log(ratio.predicted))
    assert_allclose((1 / ratio).conf_int(), (high / low).conf_int())
    gap = WAITS.get_prediction({"x": np.linspace(0, 1, 9)}) - WAITS.get_prediction({"x": 0.55})
    assert (np.diff(gap.conf_int(simultaneous=True)) > np.diff(gap.conf_int())).all()


def test_rows_are_paired_by_label_and_other_fits_are_refused(exponential):
    rows = exponential[:4]
    assert (
        not (WAITS.get_prediction(rows) - WAITS.get_prediction(rows[::-1]))
        .predicted.round(12)
        .any()
    )
    for other, message in (
        (WAITS.get_prediction(exponential[2:6]), "only some labels"),
        (WAITS.get_prediction(exponential[:3]), "cannot be paired"),
        (fit_exponential(exponential[:99]).get_prediction(rows), "different fits"),
    ):
        with pytest.raises(CDEError, match=message):
            WAITS.get_prediction(rows) - other


@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero", {"z": 0.3}])
def test_effects_on_a_probability_are_the_logits(normal, at):
    data = normal.assign(y=1 * (normal.y > 1), z=np.cos(np.arange(300)))
    ours = (
        cdewlr.cde("y ~ x + z", data, support=cdewlr.Discrete([0, 1]))
        .fit()
        .get_margeff("sf", y=0, at=at)
    )
    where = {"atexog": {2: 0.3}} if isinstance(at, dict) else {"at": at}
    theirs = smf.logit("y ~ x + z", data).fit(disp=0).get_margeff(**where)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-4)
    assert_allclose(
        [ours.tvalues, ours.pvalues], [theirs.tvalues, theirs.pvalues], rtol=1e-2, atol=1e-9
    )


@pytest.mark.parametrize(
    "keywords, error, message",
    [
        ({"clip": (2, 1)}, CDEError, "in that order"),
        ({"given": 3}, CDEError, "must be a pair"),
        ({"given": (-2, -1)}, SupportError, "no probability"),
        ({"which": "cdf", "marginal": True}, CDEError, "give y="),
        ({"marginal": [1, -1]}, CDEError, "negative"),
    ],
)
def test_refusals(keywords, error, message):
    assert WAITS.support == POSITIVE
    with pytest.raises(error, match=message):
        WAITS.predict(NEW, **keywords)


def test_equal_groups_do_not_differ_in_a_discrete_quantile():
    formula, missed = "y ~ y + g:y + offset(-gammaln(y + 1))", []
    for seed in range(20):  # the true cdf is near a step at most of these levels
        y = np.random.default_rng(seed).poisson(2.67, 400)
        results = cdewlr.cde(formula, {"g": np.arange(400) % 2, "y": y}, support="counts").fit()
        a, b = (results.get_prediction({"g": g}, "quantile", q=[0.25, 0.5, 0.7]) for g in (0, 1))
        lower, upper = (b - a).conf_int().T
        assert_array_equal(lower, b.conf_int()[:, 0] - a.conf_int()[:, 1])
        missed.append((lower > 0) | (upper < 0))
    assert np.mean(missed) <= 0.05
    assert (b - a).pvalues.isna().all()
    assert_array_equal(((b - a) * 2).conf_int(), 2 * (b - a).conf_int())


def test_an_effect_on_a_quantile_counts_its_jump_off_an_atom():
    rng = np.random.default_rng(1)
    x = rng.normal(size=600)
    y = np.exp(0.5 * x + 0.3 * rng.normal(size=600)) * (rng.logistic(size=600) < x)
    keywords = {"atoms": [0], "transform": "log", "shape": "normal", "scale": "1"}
    results = cdewlr.cde("y ~ x", {"x": x, "y": y}, **keywords).fit()
    with pytest.warns(InferenceWarning, match="on an atom"):
        found = results.get_margeff("median").margeff["x"]
    # For a standard normal x, the mean of a slope is the mean of x times the function.
    z = stats.norm.ppf(np.linspace(0.5, 1, 20_001)[1:-1])
    median = np.exp(0.5 * z + 0.3 * stats.norm.ppf(1 - 0.5 / stats.logistic.cdf(z)))
    assert_allclose(found, np.mean(z * median) / 2, rtol=0.15)


def test_a_table_says_where_each_prediction_was_made():
    near, far = (WAITS.get_prediction({"x": x}) for x in ([0.1, 0.2], [0.8, 0.9]))
    text = cdewlr.side_by_side([near, far], stars=True).as_text()
    assert all(f"x = {x}" in text for x in (0.1, 0.2, 0.8, 0.9))
    assert "*" not in text.partition("Standard errors")[0]
    assert "x =" not in str(far - near)
    assert "against 1" in cdewlr.side_by_side([far / near], stars=True).as_text()
    upper, lower = (WAITS.get_prediction({"x": 0.5}, "quantile", q=[q, 0.5]) for q in (0.9, 0.1))
    assert "q=0.9 and 0.1" in str(upper - lower) and "At x = 0.5." in str(upper - lower)
