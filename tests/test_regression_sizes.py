"""A regression behaves alike at every size, and however it is coded."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import ConvergenceWarning, FormulaError

PLAIN = {"shape": "normal", "scale": "1"}


def fit(formula, data, **keywords):
    return cdewlr.cde(formula, data, **keywords).fit(progress=False)


def curved(n, bend=0.0):
    rng = np.random.default_rng(0)
    x = rng.random(n)
    noise = np.exp(0.3 * x + bend * np.cos(2 * np.pi * x)) * rng.standard_t(6, n)
    return pd.DataFrame({"x": x, "y": 2 * x + noise})


@pytest.mark.parametrize("n", [400, 3_000, 6_000, 50_000])
def test_one_more_row_changes_little(n):
    data = curved(n + 1)
    fewer, more = (
        fit("y ~ x", rows).get_prediction({"x": [0.1, 0.9]}, "quantile", q=[0.1, 0.5, 0.9])
        for rows in (data[:n], data)
    )
    assert_allclose((fewer.predicted - more.predicted) / more.se, 0, atol=0.25)
    assert_allclose(fewer.se, more.se, rtol=0.03)


def test_what_many_rows_leave_out_is_negligible(monkeypatch):
    data = curved(30_000)
    quick = fit("y ~ s(x)", data, scale="x")
    monkeypatch.setattr("cdewlr._regression.likelihood.is_asymptotic", lambda *_: False)
    full = fit("y ~ s(x)", data, scale="x")
    assert not quick._fit.likelihood(quick.model._rows()).asymptotic
    ours, theirs = (r.get_prediction({"x": [0.1, 0.9]}, "std") for r in (quick, full))
    assert_allclose((ours.predicted - theirs.predicted) / theirs.se, 0, atol=0.2)
    assert not ours.predicted.equals(theirs.predicted)


@pytest.mark.parametrize("bend", [0, 0.025])
def test_a_curve_in_the_scale_is_kept_if_only_all_the_rows_show_it(bend):
    results = fit("y ~ x", curved(100_000, bend))
    assert ("scale[s(x)]" in results.edf) == (bend > 0)
    std = results.predict({"x": [0, 0.5, 1]}, "std")
    assert np.log(std[0] * std[2] / std[1] ** 2) / 4 == pytest.approx(bend, abs=0.012)


def test_a_mixed_model_is_reml_with_many_rows():
    rng, n, levels = np.random.default_rng(0), 52_000, 520
    g = np.arange(n) % levels
    data = pd.DataFrame({"g": g, "y": rng.normal(size=levels)[g] + rng.normal(size=n)})
    within = np.sqrt(data.groupby("g").y.var().mean())
    scale = fit("y ~ s(C(g))", data, **PLAIN).params["scale[Intercept]"]
    assert np.exp(scale) == pytest.approx(within, rel=1e-4)


def test_the_dot_keeps_its_transform_when_the_pilot_has_only_some_groups():
    rng, n = np.random.default_rng(0), 6400
    g, (a, b) = rng.integers(200, size=n), rng.normal(size=(2, n))
    y = np.exp(0.5 * a + 0.3 * b + 0.4 * rng.normal(size=200)[g] + 0.5 * rng.normal(size=n))
    data = pd.DataFrame({"y": y, "a": a, "b": b, "g": [f"g{k}" for k in g]})
    assert cdewlr.cde("y ~ .", data).support == (0, np.inf)


def test_a_small_table_of_huge_counts():
    data = pd.DataFrame({"x": np.arange(40) % 2, "y": np.arange(40) // 2, "w": 10**9})
    results = fit("y ~ x", data, freq_weights="w", **PLAIN)
    assert_allclose(results.params, [9.5, 0, np.log(data.y.std(ddof=0))], atol=1e-7)


def test_a_groups_error_at_a_sharp_edge_does_not_depend_on_the_coding():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": rng.choice(["a", "b"], 1000)})
    data["y"] = (data.g == "b") + rng.exponential(size=1000)
    one, other = (fit(f, data, transform="identity") for f in ("y ~ g", "y ~ 0 + g"))
    assert one.bse["Intercept"] == pytest.approx(other.bse["g[a]"], rel=1e-4)


def test_hc1_does_not_count_the_variance(normal):
    ours = fit("y ~ x + g", normal[:30], **PLAIN).get_robustcov_results("HC1").bse
    theirs = smf.ols("y ~ x + g", normal[:30]).fit(cov_type="HC1").bse
    assert_allclose(ours[theirs.index], theirs, rtol=1e-6)


def test_a_fit_that_stops_short_still_has_a_summary():
    data = curved(40).assign(z=lambda d: np.sin(50 * d.x))
    with pytest.warns(ConvergenceWarning):
        results = cdewlr.cde("y ~ s(x) + s(z)", data).fit(maxiter=1, start_params=None, tol=1e-12)
    assert "has not converged" in results.summary().as_text()


def test_counts_keep_a_coding_that_only_moves_the_intercept(normal):
    data = normal.assign(k=np.random.default_rng(0).poisson(3, 300))
    usual, moved = (fit(f, data, support="counts") for f in ("k ~ g", "k ~ 0 + g"))
    assert moved.llf == pytest.approx(usual.llf)
    with pytest.raises(FormulaError, match="intercept"):
        fit("k ~ 0 + x", data, support="counts")
    low, high = (usual.get_prediction({"g": g}, "median") for g in "ab")
    assert ((high - low) / low).conf_int().shape == (1, 2)


def test_numeric_ids_may_arrive_as_text(normal):
    results = fit("y ~ s(C(id))", normal.assign(id=100 + normal.index % 10), **PLAIN)
    assert results.predict({"id": ["103"]}).equals(results.predict({"id": [103]}))
