"""A fit's check of itself, its correction, its warning, and what lies beyond the data."""

import io
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cdewlr
from cdewlr.exceptions import DataError, ExtrapolationWarning, MisfitWarning, SupportWarning

OLS = {"shape": "normal", "scale": "1"}


def fit(formula, data, **keywords):
    return cdewlr.cde(formula, data, **keywords).fit(progress=False)


def reloaded(results):
    results.save(file := io.BytesIO())
    return cdewlr.load(io.BytesIO(file.getvalue()))


def errors_off(results, data):
    """The fitted gap in means less the plain one, in the plain one's standard errors."""
    gap = (results.predict(data) - data.y).groupby(data.g).mean().diff().iloc[1]
    return abs(gap) / np.hypot(*data.y.groupby(data.g).sem())


@pytest.fixture(scope="module")
def ages():
    """Both groups run from 20 to 60, so the sharpest features do not move with the group."""
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=1500)
    return pd.DataFrame({"g": g, "y": 20 + 40 * rng.random(1500) ** np.where(g, 0.75, 1.05)})


@pytest.fixture(scope="module")
def corrected(ages):
    return fit("y ~ g", ages)


@pytest.fixture(scope="module")
def spreads():
    """Group b has three times the spread of the others."""
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=900), rng.choice(["a", "b", "<c>"], 900)
    y = x + np.where(g == "b", 3, 1) * rng.normal(size=900)
    return pd.DataFrame({"x": x, "g": g, "y": y, "w": rng.integers(1, 4, 900)})


def test_the_table_holds_the_plain_figures(spreads):
    results, ols = fit("y ~ x + g", spreads, **OLS), smf.ols("y ~ x + g", spreads).fit()
    table, b = results.check(), spreads.g == "b"
    assert list(table.columns) == ["where", "observed", "expected", "pvalue", "misfit"]
    assert_allclose(
        table.loc[("overall", "mean"), ["observed", "expected"]].tolist(), spreads.y.mean()
    )
    above = ols.resid > stats.norm.ppf(0.99) * np.sqrt(ols.ssr / 900)
    row = table.loc["g", "share above the 99% quantile"]
    assert row["where"] == "g = b" and row.misfit and row.pvalue < 1e-4
    assert_allclose([row.observed, row.expected], [above[b].mean(), 0.01])
    assert not table.loc["x"].misfit.any() and not table.loc["g", "mean"].misfit
    assert "Check: a misfit: for g = " in results.summary().as_text()
    assert "<c>" not in results.summary().as_html()
    assert not fit("y ~ x + g", spreads).check().misfit.any()


def test_a_locked_shape_is_corrected(ages, corrected):
    with pytest.warns(MisfitWarning, match=r"along g: for g = \d, the .* is .* expects .* Try"):
        locked = fit("y ~ g", ages, transform="identity")
    assert errors_off(locked, ages) > 3 and errors_off(corrected, ages) < 1
    assert not corrected.check().misfit.any()
    gap = corrected.get_prediction({"g": 1}) - corrected.get_prediction({"g": 0})
    assert_allclose(gap.se, np.hypot(*ages.y.groupby(ages.g).sem()), rtol=0.15)
    assert_allclose(corrected.model.loglike(corrected.params), corrected.llf)


def test_the_summary_gives_the_whole_effects(corrected):
    summary = corrected.summary()
    assert "g (*)" in summary.as_text() and "Corrected: " in summary.as_text()
    for table, which in zip(summary.tables[-2:], ("median", "mean"), strict=True):
        assert table.data[0][0] == f"Average effect on the {which}"
        effect = corrected.get_margeff(which, dummy=True).margeff.iloc[0]
        assert_allclose(float(table.data[1][1]), effect, rtol=1e-3)
    assert "corrected" in cdewlr.side_by_side([corrected]).as_text()


def test_a_shape_that_changes_is_marked_too():
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=1500)
    data = pd.DataFrame({"g": g, "y": (2 * g - 1) * rng.gamma(4, size=1500) - 7.3 * g})
    text = fit("y ~ g", data, transform="identity").summary().as_text()
    assert "g (*)" in text and "Average effect on the mean" in text


def test_a_correction_survives_saving_pickling_and_dask(ages, corrected):
    text, bare = corrected.summary().as_text(), reloaded(corrected)
    bare.remove_data()
    assert reloaded(bare).summary().as_text() == text
    pd.testing.assert_frame_equal(reloaded(bare).check(), corrected.check())
    again = pickle.loads(pickle.dumps(cdewlr.cde("y ~ g", ages))).fit()
    for other in again, fit("y ~ g", dd.from_pandas(ages, 3)):
        assert_allclose(other.params.g, corrected.params.g, rtol=1e-4)


def test_a_line_that_should_be_a_curve():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, 600), "noise": rng.normal(size=600)})
    with pytest.warns(MisfitWarning, match=r"along x.*s\(x\)"):
        fit("y ~ x", data.eval("y = 4 * x**2 + noise"))
    slight = fit("y ~ x", data.eval("y = 1.3 * x**2 + noise"))
    assert "x needs a curve" in slight.summary().as_text()
    assert slight.check().loc["x", "curve in the mean"].misfit
    assert not fit("y ~ s(x)", data.eval("y = 4 * x**2 + noise")).check().misfit.any()


def test_pairs_in_a_term_are_checked_together():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(["p", "q"], (900, 2)), columns=["a", "b"])
    data["y"] = np.where(data.a == data.b, 3, 1) * rng.normal(size=900)
    misfits = fit("y ~ a * b", data, **OLS).check().query("misfit").index.get_level_values("term")
    assert "a:b" in misfits and not {"a", "b"} & set(misfits)


def test_frequency_weights_are_repeated_rows(spreads):
    repeated = spreads.loc[spreads.index.repeat(spreads.w)]
    weighted = fit("y ~ x + g", spreads, freq_weights="w", **OLS).check()
    theirs = fit("y ~ x + g", repeated, **OLS).check()
    # Each level's mean is fitted exactly, so none is furthest off.
    pd.testing.assert_frame_equal(*(t.drop([("g", "mean")]) for t in (weighted, theirs)), atol=1e-6)


def test_clusters_and_sampling_weights_widen_the_errors():
    rng = np.random.default_rng(0)
    cluster = np.arange(3000) // 100
    y = rng.normal(size=30)[cluster] + 0.3 * rng.normal(size=3000)
    data = pd.DataFrame({"g": cluster % 2, "id": cluster, "y": y})
    model = cdewlr.cde("y ~ g", data, **OLS)
    assert model.fit().check().misfit.any()
    for kind, keywords in ("cluster", {"groups": "id"}), ("HAC", {"maxlags": 100}):
        assert not model.fit(cov_type=kind, cov_kwds=keywords).check().misfit.any()
    data = data.assign(y=rng.normal(size=3000), w=rng.lognormal(0, 2.5, 3000))
    assert not fit("y ~ g", data, sampling_weights="w", **OLS).check().misfit.any()


def test_many_small_groups_leave_narrow_residuals():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(800) // 2})
    data["y"] = 3 * rng.normal(size=400)[data.g] + rng.normal(size=800)
    assert not fit("y ~ s(C(g))", data, **OLS).check().misfit.any()


def simulated(kind, seed, spread):
    """Rows that a named model holds if ``spread`` is 1, with its formula and keywords."""
    rng = np.random.default_rng(seed)
    g = rng.integers(2, size=1200)
    z = 0.5 * g + np.where(g, spread, 1) * rng.normal(size=1200)
    data, ends = pd.DataFrame({"g": g, "y": z}), rng.normal(1, 1, 1200)
    if kind == "censored":
        return "y ~ g", data.assign(y=np.minimum(z, ends)), OLS | {"event": z < ends}
    if kind == "truncated":
        return "y ~ g", data.assign(end=ends).query("y < end"), OLS | {"truncated": (None, "end")}
    if kind == "atoms":
        data = data.assign(y=np.exp(z) * (ends > 0.5))
        return "y ~ g", data, OLS | {"atoms": [0], "transform": "log"}
    if kind == "counts":
        data = data.assign(y=stats.poisson.ppf(stats.norm.cdf(np.clip(z - 0.5 * g, -7, 7)), 2 + g))
        return "y ~ y + g:y + offset(-gammaln(y + 1))", data, {"support": "counts"}
    if kind == "ratings":
        return "y ~ g", data.assign(y=pd.cut(z, [-99, -1, 0, 1, 99], labels=[4, 3, 2, 1])), OLS
    return "y ~ y + I(y**2) + g:y", data.assign(y=(2 * z).round()), {"support": (-np.inf, np.inf)}


@pytest.mark.parametrize("kind", ["censored", "truncated", "atoms", "counts", "ratings", "rounded"])
@settings(max_examples=4)
@given(seed=st.integers(0, 999))
def test_each_kind_of_response_passes_if_right_and_fails_if_wrong(kind, seed):
    for spread in 1, 3:
        formula, data, keywords = simulated(kind, seed, spread)
        assert fit(formula, data, **keywords).check().misfit.any() == (spread > 1)


def test_a_misfit_too_small_to_matter_passes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.standard_t(7, 10_000)})
    table = fit("y ~ 1", data, **OLS).check()
    assert table.pvalue.min() < 1e-4 and not table.misfit.any()


def test_an_older_file_with_no_rows_has_no_check():

    with pytest.raises(DataError, match="training rows"):
        cdewlr.load(Path(__file__).parent / "saved" / "v2" / "drifting.cde").check()


def modes(results, row, low, high):
    pdf = np.ravel(results.predict(row, "pdf", y=np.linspace(low, high, 200)))
    return ((pdf[1:-1] > pdf[:-2]) & (pdf[1:-1] > pdf[2:])).sum()


HEAPS = {
    "converted": lambda y, u: (2.54 * (y / 2.54).round()).round(),
    "fives": lambda y, u: np.where(u < 0.5, 5 * (y / 5).round(), y.round()),
    "fives among exact values": lambda y, u: np.where(u < 0.3, 5 * (y / 5).round(), y),
}


@pytest.mark.parametrize("heap", HEAPS)
@pytest.mark.parametrize("transform", [None, "spline"])
def test_heaps_give_no_spikes_and_hold_no_coefficient(heap, transform):
    rng = np.random.default_rng(0)
    x = rng.integers(4, size=8000)
    y = HEAPS[heap](rng.normal(165 + 1.6 * x, 7), rng.random(8000))
    results = fit("y ~ x", pd.DataFrame({"x": x, "y": y}), transform=transform)
    assert modes(results, {"x": 1}, 150, 185) == 1
    assert_allclose(np.diff(results.predict({"x": [0, 3]})) / 3, np.polyfit(x, y, 1)[0], atol=0.05)


def test_a_top_code_holds_no_coefficient():
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=3000)
    data = pd.DataFrame({"g": g, "y": np.minimum(rng.normal(0.4 * g), 2)})
    assert errors_off(fit("y ~ g", data), data) < 1.5


def test_a_pile_of_rounded_values_stays_in_its_cell():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.ceil(rng.exponential(300, 2000)) * (rng.random(2000) < 0.4)})
    with pytest.warns(SupportWarning):
        results = fit("y ~ 1", data)
    assert_allclose(results.predict(data[:1], "cdf", y=0.5), (data.y == 0).mean(), atol=0.005)


def test_a_quantile_that_the_rows_cannot_show_has_an_open_interval(spreads):
    results, row = fit("y ~ x + g", spreads), {"x": 0, "g": "a"}
    assert np.isfinite(results.get_prediction(row, "quantile", q=0.999).conf_int()).all()
    with pytest.warns(ExtrapolationWarning, match="rarer than 900 rows"):
        ends = results.get_prediction(row, "quantile", q=[1e-4, 1 - 1e-4]).conf_int()
    assert np.isinf(np.reshape(ends, (2, 2))).tolist() == [[True, False], [False, True]]
    named = fit("y ~ x + g", spreads, shape="normal", scale="g")
    assert np.isfinite(named.get_prediction(row, "quantile", q=1e-4).conf_int()).all()


def test_so_has_a_mean_that_the_far_tail_decides():
    data = pd.DataFrame({"y": np.random.default_rng(0).lognormal(0, 2.5, 100)})
    results = fit("y ~ 1", data, transform="spline", shape="normal", scale="1")
    with pytest.warns(ExtrapolationWarning, match="mean rests on a tail"):
        lower, upper = np.ravel(results.get_prediction(data[:1]).conf_int())
    assert lower < np.exp(2.5**2 / 2) and upper == np.inf


@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ .", "y ~ s(I(2 * x))", "y ~ s(y) * s(x)"])
def test_a_trend_warns_where_it_levels_off(formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 10, 300)})
    results = fit(formula, data.assign(y=0.3 * data.x + rng.normal(size=300)))
    assert_allclose(results.predict({"x": 10.7}), 3.2, atol=0.4)
    for call in results.predict, results.evaluate:
        with pytest.warns(ExtrapolationWarning, match="x = 12"):
            call(pd.DataFrame({"x": [12.0], "y": [3.0]}))


@pytest.mark.parametrize("transform", ["identity", "log"])
def test_many_rows_means_are_each_rows_own(spreads, transform):
    data = spreads.assign(y=np.exp(spreads.y / 8))
    results = cdewlr.cde("y ~ x + g", data, transform=transform, scale="x + g").fit()
    assert_allclose(results.predict()[:50], results.predict(data[:50]), rtol=1e-8)


def test_a_centre_that_the_support_hides_does_not_widen_predictions():
    data = pd.DataFrame({"y": np.random.default_rng(0).exponential(300, 800)})
    results = fit("y ~ 1", data, transform="identity", support=(0, np.inf))
    assert_allclose(results.predict(data[:1]), data.y.mean(), atol=data.y.sem())


def test_a_fit_with_few_rows_for_each_coefficient_is_not_corrected():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 66))).add_prefix("x")
    t = 2 * data.x0 + 0.5 * rng.normal(size=400)
    with pytest.warns(MisfitWarning):
        results = fit("y ~ " + " + ".join(data), data.assign(y=t + 3 * (t > 0)), scale="1")
    assert "Intercept" in results.params


def test_a_shape_that_the_support_cuts_off_is_marked_too():
    """The location moves by 1, and the median of what is left above zero by much less."""
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=3000)
    data = pd.DataFrame({"g": g, "y": rng.normal(g - 0.5)}).query("y > 0")
    results = fit("y ~ g", data, support=(0, np.inf), transform="identity")
    assert "g (*)" in results.summary().as_text()
    effect = results._whole_effects().query("which == 'median'").effect.item()
    assert_allclose(effect, data.y.groupby(data.g).median().diff().iloc[1], atol=0.08)
    assert "(*)" not in fit("y ~ g", data, transform="log").summary().as_text()


def test_an_effect_that_is_a_guess_has_no_test():
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=400)
    times = rng.exponential(4 + 8 * g)
    data = pd.DataFrame({"g": g, "y": np.minimum(times, 2), "died": times < 2})
    with pytest.warns(ExtrapolationWarning):
        found = fit("y ~ g", data, event="died").get_margeff().summary_frame().iloc[0]
    assert found.se == np.inf and np.isnan(found.z) and np.isnan(found.pvalue)
