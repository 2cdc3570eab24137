"""Cyclic smooths, joint smooths and random effects, in a location, a scale and a kernel."""

import io
import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate

import cdewlr
from cdewlr.exceptions import FormulaError

SLEEP = pd.read_csv(Path(__file__).parents[1] / "data" / "sleepstudy.csv")
PLAIN = {"shape": "normal", "scale": "1"}


def fit(formula, data, **keywords):
    return cdewlr.cde(formula, data, **keywords).fit(progress=False)


def table(n=500, seed=0, levels=20):
    rng = np.random.default_rng(seed)
    group = rng.integers(levels, size=n)
    data = pd.DataFrame({"day": rng.uniform(0, 365, n), "a": rng.random(n), "b": rng.random(n)})
    return data.assign(
        g=[f"g{k}" for k in group], effect=rng.normal(size=levels)[group], e=rng.normal(size=n)
    )


def season(day):
    return np.sin(2 * np.pi * day / 365) + 0.5 * np.cos(4 * np.pi * day / 365)


def hill(data):
    return np.sin(4 * data.a * data.b) + np.cos(3 * (data.a - data.b))


TERMS = {
    "s(day, period=365)": lambda data: season(data.day),
    "s(a, b)": hill,
    "s(g)": lambda data: data.effect,
    "a:s(g)": lambda data: data.a * data.effect,
}


def model_with(term, place, data):
    """The model, the quantity that the term moves, and that quantity's true values."""
    effect = TERMS[term](data)
    if place == "scale":
        data = data.assign(y=np.exp(effect / 2) * data.e)
        return data, "y ~ 1", {"scale": term, "shape": "normal"}, "std", np.exp(effect / 2)
    data = data.assign(y=effect + 0.3 * data.e)
    if place == "kernel":
        return data, f"y ~ y + I(y**2) + {term}:y", {"support": (-np.inf, np.inf)}, "mean", effect
    return data, f"y ~ {term}", {}, "median", effect


@pytest.mark.parametrize("place", ["location", "scale", "kernel"])
@pytest.mark.parametrize("term", TERMS)
def test_each_term_works_in_each_place(term, place):
    data, formula, keywords, which, truth = model_with(term, place, table())
    results = fit(formula, data, **keywords)
    predicted = results.predict(data, which)
    assert results.converged
    assert np.std(predicted - truth) < (0.5 if place == "scale" else 0.2) * np.std(truth)

    file = io.BytesIO()
    results.save(file)
    loaded = cdewlr.CDEResults.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.predict(data[:20], which), predicted[:20], rtol=1e-12)
    assert loaded.summary().as_text() == results.summary().as_text()

    in_parts = fit(formula, dd.from_pandas(data, npartitions=3), **keywords)
    assert_allclose(in_parts.predict(data[:20], which), predicted[:20], atol=0.005)

    if term != "s(g)":
        name = "day" if "day" in term else "a"
        step = 1e-3 * data[name].std()
        moved = [
            results.predict(data.assign(**{name: data[name] + d}), which) for d in (-step, step)
        ]
        slope = np.mean(moved[1] - moved[0]) / (2 * step)
        effects = results.get_margeff(which=which)
        assert abs(effects.margeff[name] - slope) < 0.02 * effects.margeff_se[name]


@pytest.mark.parametrize("formula", ["y ~ s(day, period=365)", "y ~ s(y) * s(day, period=365)"])
def test_a_cyclic_smooth_and_its_slope_join_up(formula):
    data = table()
    results = fit(formula, data.assign(y=season(data.day) + 0.3 * data.e))
    days = np.array([-1e-3, 0, 1e-3, 365 - 1e-3, 365, 365 + 1e-3, 100, 100 - 3 * 365])
    q = np.ravel(results.predict({"day": days}, "quantile", q=0.05))
    assert_allclose(q[:3], q[3:6], atol=1e-9)
    assert_allclose(q[1] - q[0], q[2] - q[1], rtol=1e-3)
    assert_allclose((q[2] - q[0]) / 2e-3, 2 * np.pi / 365, rtol=0.5)
    assert_allclose(q[6], q[7], atol=1e-9)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(-6, 6), st.floats(-100, 100), st.sampled_from([-1, 1]))
def test_a_joint_smooth_ignores_units_and_order(power, origin, sign):
    data = table(250).assign(y=lambda data: hill(data) + 0.2 * data.e)
    other = data.assign(a=sign * 10**power * (data.a + origin))
    assert_allclose(
        fit("y ~ s(b, a)", other, **PLAIN).predict(other),
        fit("y ~ s(a, b)", data, **PLAIN).predict(data),
        atol=1e-6,
    )


def test_a_number_after_the_variable_is_still_the_basis_size():
    data = table().assign(y=lambda data: data.a + data.e)
    assert_allclose(fit("y ~ s(a, 5)", data).params, fit("y ~ s(a, k=5)", data).params)


def test_random_intercepts_agree_with_lme4():
    results = fit("Reaction ~ Days + s(C(Subject))", SLEEP, **PLAIN)
    sigma = np.exp(results.params["scale[Intercept]"])
    found = results.random_effects_sd.iloc[0], sigma, results.params["Days"], results.bse["Days"]
    assert_allclose(found, [37.12, 30.99, 10.467, 0.804], rtol=0.002)
    assert re.search(r"s\(C\(Subject\)\) +18 +37\.1", results.summary().as_text())


def test_random_slopes_and_their_predictions_agree_with_mixedlm():
    results = fit("Reaction ~ Days + s(C(Subject)) + Days:s(C(Subject))", SLEEP, **PLAIN)
    slope = {"slope": "0 + Days"}
    mixed = smf.mixedlm(
        "Reaction ~ Days", SLEEP, groups="Subject", re_formula="1", vc_formula=slope
    ).fit()
    sds = np.sqrt([mixed.cov_re.iloc[0, 0], mixed.vcomp[0]])
    assert_allclose(results.random_effects_sd, sds, rtol=0.01)
    assert_allclose(results.bse["Days"], mixed.bse["Days"], rtol=0.01)
    theirs = pd.DataFrame(mixed.random_effects).to_numpy().ravel()
    assert_allclose(results.random_effects.effect, theirs, atol=0.2)


def test_many_levels_agree_with_mixedlm():
    data = table(1500, levels=120).assign(y=lambda data: data.a + data.effect + data.e)
    results, mixed = (
        fit("y ~ a + s(g)", data, **PLAIN),
        smf.mixedlm("y ~ a", data, groups="g").fit(),
    )
    assert_allclose(results.random_effects_sd, np.sqrt(mixed.cov_re.iloc[0]), rtol=0.005)
    assert_allclose(results.params[["Intercept", "a"]], mixed.fe_params, atol=0.002)
    assert_allclose(results.bse[["Intercept", "a"]], mixed.bse_fe, rtol=0.005)


@pytest.mark.parametrize(
    "formula, keywords",
    [
        ("y ~ s(g)", PLAIN),
        ("y ~ s(g)", {}),
        ("y ~ y + I(y**2) + s(g):y", {"support": (-np.inf, np.inf)}),
    ],
)
def test_a_new_level_gets_the_population(formula, keywords):
    data = table(1200, levels=60).assign(y=lambda data: 2 * data.effect + data.e)
    results, new = fit(formula, data, **keywords), {"g": ["new", "g0"]}
    assert_allclose(results.predict(new, "std"), [data.y.std(), 1], rtol=0.12)
    assert abs(results.predict(new).iloc[0] - data.y.mean()) < 0.2
    y = np.linspace(-25, 25, 501)
    pdf = results.predict({"g": ["new"]}, "pdf", y=y).to_numpy().ravel()
    assert_allclose(integrate.trapezoid(pdf, y), 1, atol=1e-3)
    quantile = np.ravel(results.predict({"g": ["new"]}, "quantile", q=0.9))[0]
    assert_allclose(results.predict({"g": ["new"]}, "cdf", y=quantile), 0.9, rtol=1e-6)


def test_a_new_level_of_the_scale_gets_the_population():
    data = table(2000, levels=50).assign(y=lambda data: np.exp(data.effect / 2) * data.e)
    results = fit("y ~ 1", data, scale="s(g)", shape="normal")
    assert_allclose(results.predict({"g": ["new"]}, "std"), data.y.std(), rtol=0.12)


@pytest.mark.parametrize(
    "term, ours",
    [
        ("s(day, bs='cc')", "s(day, period=...)"),
        ("s(g, bs='re')", "s(g) for a random intercept"),
        ("s(a, bs='cr')", "Write s(a)"),
        ("s(a, by=g)", "s(a):g"),
        ("s(a, df=6)", "s(a, k=6)"),
        ("te(s(a), s(b))", "s(a, b)"),
        ("ti(a, b)", "s(a):s(b)"),
        ("s(a, b, period=1)", "period= is for one number"),
        ("s(day, period=-1)", "period"),
    ],
)
def test_other_spellings_are_shown_ours(term, ours):
    with pytest.raises(FormulaError) as error:
        cdewlr.cde(f"e ~ {term}", table(60))
    assert ours in str(error.value) and len(str(error.value)) < 250


@pytest.mark.parametrize("keywords", [PLAIN, {}])
def test_a_pilot_on_some_levels_leads_to_mixedlm(keywords):
    data = table(7000, levels=400).assign(y=lambda data: data.a + 5 * data.effect + data.e)
    results = fit("y ~ a + s(g) + b:s(g)", data, **keywords)
    mixed = smf.mixedlm("y ~ a", data, groups="g", re_formula="1", vc_formula={"b": "0 + b"}).fit()
    sds = np.sqrt([mixed.cov_re.iloc[0, 0], mixed.vcomp[0]])
    assert results.converged
    assert_allclose(results.random_effects_sd, sds, atol=0.05)
    assert_allclose(results.params["a"], mixed.params["a"], atol=0.5 * mixed.bse["a"])


def test_plot_terms_draws_the_populations_slope():
    formula = "Reaction ~ Days + s(C(Subject)) + Days:s(C(Subject))"
    for data in SLEEP, SLEEP.astype({"Subject": str}):
        results = cdewlr.cde(formula, data, **PLAIN).fit()
        x, y = results.plot_terms("Days").axes[0].lines[0].get_data()
        assert_allclose(np.ptp(y) / np.ptp(x), results.params["Days"])


def test_robust_errors_keep_the_random_effects_share():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(60), 10)
    data = pd.DataFrame({"id": group, "t": group % 2, "x": rng.normal(size=600)})
    intercept, slope = rng.normal(size=(2, 60))[:, group]
    data["y"] = intercept + 0.5 * slope * data.x + rng.normal(size=600)
    results = cdewlr.cde("y ~ t + x + s(C(id))", data, **PLAIN).fit()
    clustered = results.get_robustcov_results("cluster", groups="id", use_correction=False)
    # Generalised least squares with the fitted variances, and its sandwich.
    noise, between = np.exp(2 * results.params["scale[Intercept]"]), results.random_effects_sd**2
    precision = np.linalg.inv(noise * np.eye(10) + between.iloc[0])
    x = np.column_stack([np.ones(600), data.t, data.x]).reshape(60, 10, 3)
    residual = data.y.to_numpy().reshape(60, 10) - x @ results.params.iloc[:3].to_numpy()
    information = np.einsum("gij,ik,gkl->jl", x, precision, x)
    moves = np.linalg.solve(information, np.einsum("gij,ik,gk->jg", x, precision, residual))
    assert_allclose(clustered.bse.iloc[:3], np.linalg.norm(moves, axis=1), rtol=0.05)
    average = (each.get_prediction(marginal=True).se for each in (clustered, results))
    assert_allclose(*average, rtol=0.05)
    assert_allclose(results.bootstrap(40, rng=0).bse["t"], results.bse["t"], rtol=0.1)


def test_a_panel_names_the_values_that_it_depends_on(normal):
    data = normal.assign(hour=np.arange(300) % 25)
    results = cdewlr.cde("y ~ x + hour * g", data, shape="normal", scale="1").fit()

    def titles(which):
        return {
            ax.get_xlabel(): ax.get_title("left") for ax in results.plot_terms(which=which).axes
        }

    assert titles("location") == {"x": "", "g": "At hour = 12", "hour": ""}
    assert "hour = 12" in titles("mean")["x"]
