"""Smooth kernels keep their mass among the data, say when they guess, and test with power."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

import cdewlr
from cdewlr.exceptions import ConvergenceWarning, ExtrapolationWarning


def read(name):
    return pd.read_csv(Path(__file__).parent.parent / "data" / f"{name}.csv")


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    noise=st.sampled_from([0.1, 0.5]),
    skew=st.booleans(),
    outlier=st.booleans(),
)
def test_the_density_falls_away_beyond_the_responses(seed, noise, skew, outlier):
    rng = np.random.default_rng(seed)
    a, b = rng.integers(6, size=200) / 5, rng.lognormal(0, 0.6, 200)
    y = 2 * a**2 + np.log(b) + noise * rng.normal(size=200)
    y = np.exp(y / 2) if skew else y
    y[0] += outlier * np.ptp(y)
    results = cdewlr.cde("y ~ s(y) * (s(a) + s(b))", {"a": a, "b": b, "y": y}).fit()
    law = results.get_distribution(
        {"a": rng.uniform(size=60), "b": rng.uniform(*np.quantile(b, [0, 1]), 60)}
    )
    # A peak may lie at the very edge, in a corner that no row has. But no second one lies beyond.
    for edge, sign in ((y.min(), -1), (y[1:].max(), 1)):
        grid = edge + sign * np.ptp(y) * np.linspace(0, 1, 200)[:, None]
        pdf = law.pdf(grid)
        falling = np.maximum.accumulate(np.diff(pdf, axis=0) < 0)
        risen = pdf[1:] - np.minimum.accumulate(np.where(falling, pdf[1:], np.inf))
        assert (np.maximum(risen, 0).sum(axis=0) * np.ptp(y) / 199).max() < 0.01


@pytest.mark.parametrize("seed", [0, 1, 19])  # the last needs firm weights
def test_no_mode_at_an_outlier_in_combinations_that_no_row_has(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(150, 1)) + 0.5 * rng.standard_t(4, (150, 5))
    data = pd.DataFrame(x, columns=list("abcde"))
    data["y"] = 0.3 * x[:, 0] + (0.4 + 0.2 * np.tanh(x[:, 1])) * rng.standard_t(3, 150)
    results = cdewlr.cde("y ~ s(y) * (s(a) + s(b) + s(c) + s(d) + s(e))", data).fit()
    law = results.get_distribution({name: rng.choice(data[name], 500) for name in "abcde"})
    low, high = np.sort(data.y)[[1, -2]]
    grid = np.linspace(2 * data.y.min() - high, 2 * data.y.max() - low, 600)
    for pdf in law.pdf(grid[:, None]).T:
        modes = grid[signal.find_peaks(pdf, prominence=0.02 * pdf.max())[0]]
        assert len(modes) == 1 or low < modes.min() < modes.max() < high


def test_a_real_mode_at_the_edge_stays():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=1500)
    y = np.where(rng.random(1500) < 0.3 * x, rng.normal(6, 0.25, 1500), rng.normal(x, 1))
    results = cdewlr.cde("y ~ s(y) * s(x)", {"x": x, "y": y}).fit()
    assert_allclose(results.predict({"x": [0.5, 0.9]}, "sf", y=5), [0.15, 0.27], atol=0.04)


def test_no_spike_between_two_weighing_days():
    results = cdewlr.cde("weight ~ s(weight) * s(Time)", read("chickweight")).fit()
    days = {"Time": [2, 2.5, 3, 3.5, 4]}
    assert results.predict(days, "cdf", y=36.0).max() < 0.03
    assert results.predict(days, "quantile", q=0.1).is_monotonic_increasing


def test_one_high_wage_does_not_turn_an_effect_round():
    data, terms = read("cps1985"), "s(education) + s(experience) + gender"
    effect = cdewlr.cde(f"wage ~ s(wage) * ({terms})", data).fit().get_margeff("quantile", q=0.9)
    theirs = smf.quantreg("wage ~ education + experience + gender", data).fit(0.9)
    assert abs(effect.margeff["experience"] - theirs.params["experience"]) < 0.15


def test_survival_continues_as_a_parametric_tail_would():
    lung = read("lung").rename(columns={"ph.ecog": "ecog"})
    formula = "time ~ s(time) * (C(sex) + s(age) + ecog)"
    results = cdewlr.cde(formula, lung, event=lung.status == 2).fit()
    assert -8 < results.get_margeff().margeff["age"] < 1  # a Weibull regression gives -3
    law = results.get_distribution({"sex": 2, "ecog": 0, "age": 40})
    hazard = np.log(law.hazard(np.geomspace(1022, 1e5, 100)))
    assert np.abs(np.diff(hazard)).max() < 0.1
    with pytest.warns(ExtrapolationWarning, match="above 1022"):
        assert law.median() < 1500


@pytest.fixture(scope="module", params=["t ~ s(t) * x", "t ~ x"])
def short_study(request):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    t, end = 3e4 * np.exp(0.4 * x) * rng.weibull(1.05, 2000), rng.uniform(90, 5000, 2000)
    data = {"x": x, "t": np.minimum(t, end), "e": t <= end}
    return cdewlr.cde(request.param, data, event="e").fit(), stats.weibull_min(1.05, scale=3e4)


def test_a_guess_is_named_and_its_interval_is_open(short_study):
    (results, truth), new = short_study, {"x": 0.0}
    for which, more, value, open_end in (
        ("median", {}, truth.median(), np.inf),
        ("mean", {}, truth.mean(), np.inf),
        ("std", {}, truth.std(), np.inf),
        ("cdf", {"y": 2e4}, truth.cdf(2e4), 1),
    ):
        with pytest.warns(ExtrapolationWarning, match="follow-up ends.*clip="):
            row = results.get_prediction(new, which, **more).summary_frame().iloc[0]
        assert row.se == np.inf and 0 < row.ci_lower < value and row.ci_upper == open_end
    with pytest.warns(ExtrapolationWarning):
        assert results.get_margeff("median").margeff_se["x"] == np.inf
        gap = results.get_prediction(new) - results.get_prediction({"x": 1.0})
    assert np.isinf(gap.conf_int()).all()


def test_what_the_data_tell_gets_no_warning(short_study):
    results, truth = short_study
    mean, share = (
        results.get_prediction({"x": 0.0}, *which, **more)
        for which, more in (((), {"clip": (0, 4000)}), (["sf"], {"y": 4000}))
    )
    assert (
        abs(mean.predicted.item() - truth.expect(lambda t: t, ub=4000) - 4000 * truth.sf(4000))
        < 3 * mean.se.item()
        < 150
    )
    assert abs(share.predicted.item() - truth.sf(4000)) < 3 * share.se.item() < 0.05


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ s(x)", "y ~ s(y) * s(x)"])
def test_far_covariates_get_one_warning(exponential, formula):
    results = cdewlr.cde(formula, exponential).fit()
    results.predict({"x": [-0.05, 1.05]})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results.predict({"x": [0.5, 3, 9]}, "cdf", y=[0.1, 0.2])
    assert [w.category for w in caught] == [ExtrapolationWarning] and "x = 9" in str(
        caught[0].message
    )


def test_the_strongest_predictor_is_seen_to_be_strong():
    formula = "time ~ s(time) * (s(karno) + celltype + C(trt))"
    tests = cdewlr.cde(formula, read("veteran"), event="status").fit().smooth_terms()
    assert (
        tests.pvalue["s(time):s(karno)"] < 1e-7 and tests.statistic.idxmax() == "s(time):s(karno)"
    )
    assert np.isnan(tests.pvalue["s(time)"]) and (tests.ref_df > tests.edf - 1e-9).iloc[1:].all()


def test_statistics_rank_effects_whose_p_values_underflow():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 3000))
    model = cdewlr.cde(
        "y ~ s(a) + s(b)", {"a": a, "b": b, "y": 2 * a + b + noise}, shape="normal", scale="1"
    )
    assert_allclose(model.fit().smooth_terms().statistic, [4 * 3000, 3000], rtol=0.1)


@pytest.mark.parametrize("formula", ["y ~ s(y) * x", "y ~ x", "y ~ y + I(y**2) + x:y"])
def test_a_rounded_response_has_uniform_residuals(formula):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=3000)
    y = 0.0254 * np.round(66 + 0.2 * x + 2.5 * rng.normal(size=3000))
    assert (
        stats.kstest(
            cdewlr.cde(formula, {"x": x, "y": y}).fit("newton").resid_pit, "uniform"
        ).pvalue
        > 0.01
    )


def test_a_kernel_that_does_not_finish_names_the_regression(normal):
    with pytest.warns(ConvergenceWarning, match="regression formula"):
        cdewlr.cde("y ~ s(y) * s(x)", normal).fit(maxiter=2)


def test_mass_that_truncation_has_cut_away_is_a_guess():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 1000)
    data = pd.DataFrame({"x": x, "y": np.exp(0.5 * x + 0.5 * rng.normal(size=1000))})
    results = cdewlr.cde("y ~ s(y) * x", data[data.y > 1], truncated=(1, np.inf)).fit()
    new, true = {"x": 0.5}, stats.lognorm(0.5, scale=np.exp(0.25))
    with pytest.warns(ExtrapolationWarning, match=r"given=\(1, None\)"):
        assert_allclose(results.get_prediction(new, "sf", y=2).conf_int(), [[0, 1]])
    with pytest.warns(ExtrapolationWarning, match="truncation"):
        assert np.isinf(results.get_margeff().margeff_se).all()
    known = results.get_prediction(new, "sf", y=2, given=(1, None)).conf_int()[0]
    assert known[0] < true.sf(2) / true.sf(1) < known[1] < 0.4
    assert_allclose(results.predict(new, "hazard", y=2), true.pdf(2) / true.sf(2), rtol=0.2)


def test_a_tobit_models_observed_mean_is_no_guess():
    rng = np.random.default_rng(0)
    x = rng.normal(size=800)
    y = np.maximum(x + rng.normal(size=800), 0)
    data = pd.DataFrame({"x": x, "y": y, "lower": np.where(y > 0, y, -np.inf), "upper": y})
    results = cdewlr.cde("y ~ x", data, censored=("lower", "upper")).fit()
    lower, upper = results.get_margeff(clip=(0, None)).conf_int()[0]
    assert 0.4 < lower < stats.norm.cdf(x).mean() < upper < 0.65


def test_a_censored_regression_takes_its_last_short_steps():
    results = cdewlr.cde("rfstime ~ hormon + s(nodes)", read("gbsg"), event="status").fit()
    assert results.converged


def test_a_regression_says_when_a_positive_response_gets_a_negative_median():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(size=(2, 900))
    data = pd.DataFrame({"a": a, "b": b, "y": 10 * (a + b) - 8 + 0.3 * rng.normal(size=900)})
    data, corner = data[a + b > 0.95], {"a": 0.1, "b": 0.1}
    results = cdewlr.cde("y ~ a + b", data).fit()
    with pytest.warns(ExtrapolationWarning, match="median is negative"):
        assert_allclose(results.predict(corner, "median"), -6, atol=0.2)
    # A trend may pass the responses in silence, and the cure that the warning names works.
    assert_allclose(results.predict({"a": 1.2, "b": 1.2}, "median"), 16, atol=0.2)
    bounded = cdewlr.cde("y ~ a + b", data, support=(0, np.inf)).fit()
    assert bounded.predict(corner, "median").item() > 0
