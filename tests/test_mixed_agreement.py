"""Mixed models against lme4, statsmodels and closed forms."""

import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import cdewlr

HERE = Path(__file__).parent
R = pd.read_csv(HERE / "reference" / "mixed.csv").groupby(["model", "quantity"]).value.agg(list)
NORMAL = {"shape": "normal", "scale": "1"}
MODELS = {
    "slopes": ("sleepstudy", "Reaction ~ Days + (Days | Subject)", NORMAL),
    "uncorrelated": ("sleepstudy", "Reaction ~ Days + (Days || Subject)", NORMAL),
    "nested": ("pastes", "strength ~ 1 + (1 | batch/cask)", NORMAL),
    "crossed": ("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", NORMAL),
    "binary": (
        "respiratory",
        "I(1 * (status == 'good')) ~ treatment + (1 | subject)",
        {"link": "logit"},
    ),
    "counts": (
        "grouseticks",
        "TICKS ~ C(YEAR) + I((HEIGHT - 450) / 100) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)",
        {"shape": "poisson"},
    ),
}


def read(name):
    return pd.read_csv(HERE.parent / "data" / f"{name}.csv")


@functools.cache
def fitted(model):
    name, formula, keywords = MODELS[model]
    return cdewlr.cde(formula, read(name), **keywords).fit()


@pytest.mark.parametrize("model", MODELS)
def test_lme4(model):
    results, r, rows = fitted(model), R[model], read(MODELS[model][0]).head(6)
    count = len(r["params"])
    assert results.converged
    assert_allclose((results.params[:count] - r["params"]) / r["bse"], 0, atol=1e-3)
    assert_allclose(results.bse[:count], r["bse"], rtol=1e-3)
    found = np.sort(results.variance_components()["estimate"])
    assert_allclose(found, r["components"], rtol=1e-3, atol=1e-4)
    assert results.llf_marginal == pytest.approx(r["llf"][0], abs=1e-3)
    assert_allclose(results.predict(rows), r["fitted"], rtol=1e-3)
    assert_allclose(results.predict(rows, groups="zero"), r["zero"], rtol=1e-3)
    if MODELS[model][2] is NORMAL:
        assert np.exp(results.params["scale[Intercept]"]) == pytest.approx(r["sigma"][0], rel=1e-3)


def test_a_likelihood_ratio_is_anovas():
    simple = cdewlr.cde("Reaction ~ Days + (1 | Subject)", read("sleepstudy"), **NORMAL).fit()
    statistic, _, df = fitted("slopes").compare_lr_test(simple)
    assert_allclose([statistic, df], [*R["anova", "chi2"], *R["anova", "df"]], rtol=1e-4)


def test_a_binary_support_is_the_same_logistic_model():
    data = read("respiratory").assign(good=lambda d: 1 * (d.status == "good"))
    for groups in ("(1 | subject)", "s(C(subject))"):
        model = cdewlr.cde(f"good ~ treatment + {groups}", data, support=cdewlr.Discrete([0, 1]))
        results, name = model.fit(), "treatment[T.treatment]:good"
        assert results.params[name] == pytest.approx(R["binary", "params"][1], rel=1e-3)
        assert results.bse[name] == pytest.approx(R["binary", "bse"][1], rel=1e-3)
        assert_allclose(results.random_effects_sd, R["binary", "components"], rtol=1e-3)


@settings(max_examples=6)
@given(
    st.integers(0, 1000), st.integers(25, 60), st.floats(-0.5, 0.5), st.sampled_from([1e-3, 1, 1e3])
)
def test_mixedlm(seed, groups, lean, unit):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rng.integers(3, 12, groups))
    x, (a, b) = rng.normal(size=len(g)), rng.normal(size=(2, groups))[:, g]
    data = pd.DataFrame({"g": g, "x": x, "y": x + a + (b + lean * a) * x + rng.normal(size=len(g))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = smf.mixedlm("y ~ x", data, groups="g", re_formula="x").fit(gtol=1e-9)
    ours = cdewlr.cde("y ~ x + (x | g)", data.assign(y=data.y * unit), **NORMAL).fit()
    assert_allclose(ours.params[:2] / unit, theirs.fe_params, atol=1e-3)
    assert_allclose(ours.random_effects_sd / unit, np.sqrt(np.diag(theirs.cov_re)), rtol=1e-3)
    effects = pd.DataFrame(theirs.random_effects).to_numpy().ravel()
    assert_allclose(ours.random_effects["effect"] / unit, effects, atol=2e-3)
    assert ours.llf_marginal + (len(g) - 2) * np.log(unit) == pytest.approx(theirs.llf, abs=1e-4)


def test_a_treatment_of_whole_groups_has_the_t_test_of_their_means():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(12), 8)
    data = pd.DataFrame({"g": g, "arm": g % 2, "y": rng.normal(size=12)[g] + rng.normal(size=96)})
    ours = cdewlr.cde("y ~ arm + (1 | g)", data, **NORMAL).fit()
    theirs = smf.ols("y ~ arm", data.groupby("g").mean()).fit()
    assert_allclose(ours.conf_int().loc["arm"], theirs.conf_int().loc["arm"], rtol=2e-3)
    assert ours.summary_frame().loc["arm", "df"] == pytest.approx(10, rel=0.02)


def test_a_new_subject_has_the_variance_of_its_line():
    results, days = fitted("slopes"), np.array([0.0, 9.0])
    correlation, slope, intercept = R["slopes", "components"]
    variance = intercept**2 + 2 * correlation * intercept * slope * days + (slope * days) ** 2
    mean = np.polyval(R["slopes", "params"][::-1], days)
    law = stats.norm(mean, np.sqrt(variance + R["slopes", "sigma"][0] ** 2))
    for new, keywords in (({}, {"groups": "new"}), ({"Subject": [1, 2]}, {})):
        found = results.predict({"Days": days, **new}, "quantile", q=0.975, **keywords)
        assert_allclose(found, law.ppf(0.975), rtol=1e-4)


def test_only_the_unknown_effects_are_mixed():
    results = fitted("nested")
    sd, sigma = results.random_effects_sd, R["nested", "sigma"][0]
    new = {"batch": ["A", "A", "Z"], "cask": ["a", "z", "a"]}
    added = np.array([0, sd["(1 | batch:cask)"] ** 2, np.sum(sd**2)])
    assert_allclose(results.predict(new, "std"), np.sqrt(sigma**2 + added), rtol=1e-3)


def test_a_new_subjects_probability_and_effect_are_the_populations():
    results, (sd,) = fitted("binary"), R["binary", "components"]
    z, w = special.roots_hermitenorm(200)
    expected = special.expit(np.cumsum(R["binary", "params"])[:, None] + sd * z) @ w / w.sum()
    found = results.predict({"treatment": ["placebo", "treatment"]}, groups="new")
    assert_allclose(found, expected, rtol=1e-3)
    assert_allclose(results.get_margeff(groups="new").margeff, np.diff(expected), rtol=1e-3)


def test_a_new_broods_mean_is_log_normal():
    expected = np.exp(np.sum(np.square(R["counts", "components"])) / 2) * np.array(
        R["counts", "zero"]
    )
    found = fitted("counts").predict(read("grouseticks")[["YEAR", "HEIGHT"]].head(6), groups="new")
    assert_allclose(found, expected, rtol=2e-3)
