"""Regression formulas with a learned scale, shape and transform."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import NORMAL, fact
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import cdewlr
from cdewlr.exceptions import CDEError, DataError, FormulaError, NoMaximumError, UnsupportedError

LEVELS = [0.1, 0.5, 0.9]


def line(errors, n=1000, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + errors.rvs(n, random_state=rng)})


def fit(formula, data, **keywords):
    return cdewlr.cde(formula, data, **keywords).fit(progress=False)


def within(results, name, truth, errors=3):
    return abs(results.params[name] - truth) < errors * results.bse[name]


@pytest.mark.parametrize(
    "errors", [stats.norm(), stats.gamma(2, -4), stats.t(2), stats.cauchy(), stats.uniform(-3, 2)]
)
def test_the_location_is_the_median_whatever_the_errors(errors):
    results = fit("y ~ x", line(errors))
    assert fact(results, "Transform") == "identity"
    assert "The location is the median of y." in results.summary().as_text()
    assert within(results, "x", 2) and within(results, "Intercept", 1 + errors.median())
    location = results.params["Intercept"] + 0.7 * results.params["x"]
    assert_allclose(results.predict({"x": 0.7}, "median"), location, rtol=1e-7)
    band = results.get_prediction({"x": 0.7}, "quantile", q=LEVELS)
    assert (np.abs(band.predicted - 2.4 - errors.ppf(LEVELS)) < 3.5 * band.se).all()
    assert stats.kstest(results.resid_pit, "uniform").pvalue > 0.05


def test_two_modes_are_kept_and_the_mean_is_pinned():
    data = line(stats.norm(0, 0.5))
    data["y"] += np.where(np.arange(1000) % 2, 2, -2)
    results = fit("y ~ x", data)
    assert "The location is the mean of y." in results.summary().as_text()
    assert_allclose(results.predict({"x": 0.0}), results.params["Intercept"], rtol=1e-4)
    assert_allclose(
        results.get_distribution({"x": 0.0}).hdr(0.68)[0], [(-1.5, -0.5), (2.5, 3.5)], atol=0.15
    )
    assert within(results, "x", 2) and results.bse["x"] < smf.ols("y ~ x", data).fit().bse["x"] / 2


@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.ExtrapolationWarning")
def test_an_automatic_scale_finds_what_matters_and_drops_the_rest():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(2000, 3)), columns=list("abc"))
    results = fit(
        "y ~ a + b + c", data.assign(y=data.b + np.exp(0.4 * data.a) * rng.normal(size=2000))
    )
    assert within(results, "scale[a]", 0.4) and within(results, "b", 1)
    assert results.params[["scale[b]", "scale[c]"]].abs().max() < 0.03
    near, far = results.predict(
        {"a": [data.a.max(), 1e3], "b": 0, "c": 0}, "quantile", q=0.9
    ) - results.predict({"a": [data.a.max(), 1e3], "b": 0, "c": 0}, "median")
    assert far < 100 * near  # the scale levels off, and only the location's own variance grows


@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.MisfitWarning")  # the wrong transforms
def test_the_transform_is_chosen_by_the_data():
    data = line(stats.norm(0, 0.5))
    logged = fit("y ~ x", data.assign(y=np.exp(data.y)))
    assert "log(y) = location" in logged.summary().as_text() and within(logged, "x", 2)
    assert logged.support == (0, np.inf)
    assert fact(fit("y ~ x", data.assign(y=data.y + 5)), "Transform") == "identity"
    for keywords in ({"transform": "identity"}, {"shape": "t"}, {"support": (-np.inf, np.inf)}):
        assert fact(fit("y ~ x", data.assign(y=np.exp(data.y)), **keywords), "Transform") != "log"
    assert fact(fit("y ~ x", data.assign(y=np.sinh(2 * data.y))), "Transform").startswith("asinh")


def test_a_heavy_tail_on_the_log_scale_leaves_a_finite_mean():
    data = line(stats.t(3, scale=0.3))
    results = fit("y ~ x", data.assign(y=np.exp(data.y)), transform="log")
    law, median = results.get_distribution({"x": 0.0}), np.exp(results.params["Intercept"])
    assert 1 < law.mean().item() / median < 1.5 and np.isfinite(law.var()).all()
    logs = np.linspace(-25, 25, 100_001)
    density = law.pdf(np.exp(logs)) * np.exp(logs)
    assert_allclose(
        integrate.trapezoid([density, density * np.exp(logs)], logs), [1, *law.mean()], 1e-4
    )
    tails = np.array([1e-9, 1e-4, 0.3])
    assert_allclose([law.sf(law.isf(tails)), law.cdf(law.ppf(tails))], [tails, tails], rtol=1e-6)


def test_the_shape_changes_with_a_covariate_if_the_data_ask():
    rng = np.random.default_rng(0)
    g, skewed = np.arange(2000) % 2, rng.gamma(3, size=2000) - stats.gamma(3).median()
    results = fit("y ~ g", {"g": g, "y": g + np.where(g, skewed, -skewed)})
    assert "changes with g" in results.summary().as_text()
    expected = stats.gamma(3).ppf(LEVELS) - stats.gamma(3).median()
    found = results.predict({"g": [0, 1]}, "quantile", q=LEVELS)
    assert_allclose(found, [-expected[::-1], 1 + expected], atol=0.25)
    assert_allclose(np.diff(found[0.5]), results.params["g"], rtol=1e-6)
    assert "changes with" not in fit("y ~ g", {"g": g, "y": g + skewed}).summary().as_text()


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ s(x)"])
@pytest.mark.parametrize("shape", ["auto", "normal"])
def test_noise_a_millionth_of_the_range(formula, shape):
    data = line(stats.norm(0, 4e-6), 300)
    results = fit(formula, data, shape=shape)
    assert results.converged
    assert_allclose(
        results.predict({"x": 0.5}, "quantile", q=LEVELS) - 2,
        [4e-6 * stats.norm.ppf(LEVELS)],
        atol=1.5e-6,
    )
    assert_allclose(results.get_margeff().margeff["x"], 2, rtol=1e-5)


@pytest.mark.parametrize("wild", [1e3, -1e9])
def test_one_wild_response(wild):
    data = line(stats.norm(), 200)
    clean, results = (
        fit("y ~ x", data),
        fit("y ~ x", data.assign(y=data.y.mask(data.index == 7, wild))),
    )
    assert abs(results.params["x"] - clean.params["x"]) < clean.bse["x"]
    new, q = {"x": [-1, 0, 1]}, [0.25, 0.5, 0.75]
    assert_allclose(
        results.predict(new, "quantile", q=q), clean.predict(new, "quantile", q=q), atol=0.3
    )


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([stats.norm(), stats.cauchy(), stats.expon()]))
def test_thirty_rows(seed, errors):
    data = line(errors, 30, seed).assign(z=np.random.default_rng(seed + 1).normal(size=30))
    results = fit("y ~ s(x) + z", data)
    width = np.diff(results.predict(data, "quantile", q=[0.25, 0.75])) / np.diff(
        errors.ppf([0.25, 0.75])
    )
    assert results.converged and 0.3 < np.median(width) < 4


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.floats(-8, 8), st.floats(-1e4, 1e4))
def test_units_origins_and_row_order_do_not_matter(seed, power, origin):
    data, unit = line(stats.t(4), 150, seed), np.exp(power)
    other = pd.DataFrame({"x": origin + data.x / unit, "y": unit * data.y}).sample(
        frac=1, random_state=0
    )
    ours, theirs = (
        fit("y ~ s(x)", d, transform="identity").predict(d, "quantile", q=LEVELS)
        for d in (data, other)
    )
    assert_allclose(theirs.sort_index() / unit, ours, atol=0.01)


def test_frequency_weights_are_repeated_rows():
    data = line(stats.t(4), 150).assign(w=1 + np.arange(150) % 3)
    weighted, repeated = (
        fit("y ~ x", data, freq_weights="w"),
        fit("y ~ x", data.loc[data.index.repeat(data.w)]),
    )
    assert_allclose(weighted.params, repeated.params, atol=0.02 * repeated.bse.max())
    assert_allclose([weighted.llf, weighted.bse["x"]], [repeated.llf, repeated.bse["x"]], rtol=2e-3)


def test_ties_grow_no_spikes():
    data = line(stats.norm(), 2000)
    results = fit("y ~ x", data.assign(y=data.y.round(), x=data.x.round()))
    density = results.predict({"x": 0.0}, "pdf", y=np.linspace(-1, 3, 41)).to_numpy()[0]
    assert_allclose(density, stats.norm(1, 1.2).pdf(np.linspace(-1, 3, 41)), atol=0.06)


def test_a_forecast_as_an_offset():
    data = line(stats.t(4)).assign(forecast=lambda d: 1 + 2 * d.x)
    results = fit("y ~ offset(forecast)", data)
    assert within(results, "Intercept", 0)
    assert_allclose(results.predict({"forecast": 2.0}, "median"), 2 + results.params["Intercept"])


def test_very_many_rows():
    rng = np.random.default_rng(0)
    data = line(stats.gamma(4, -9), 80_000).assign(g=rng.choice(list("ab"), 80_000))
    data.loc[[5, 40_001, 70_002], "g"] = "rare"
    model = cdewlr.cde("y ~ x + g", data)
    one, two = (model.fit(n_jobs=k, progress=False) for k in (1, 2))
    assert one.params.equals(two.params) and not one.aliased
    assert within(one, "x", 2) and within(one, "g[T.rare]", 0)
    assert one.bse["x"] < smf.ols("y ~ x + g", data).fit().bse["x"]


FEATURES = {
    "smooth": {"formula": "y ~ s(x) + g"},
    "scale": {"scale": "s(x) + g"},
    "kernel": {"shape": "s(y, k=7) * g"},
    "t": {"shape": "t"},
    "logistic": {"transform": "logistic"},
    "freq": {"freq_weights": "w"},
    "sampling": {"sampling_weights": "w"},
    "event": {"event": "seen"},
    "interval": {"censored": ("low", "high")},
    "truncated": {"truncated": (1, "top")},
    "support": {"support": (2, 60)},
}


def positive(n=200):
    rng = np.random.default_rng(0)
    x, width = rng.random(n), rng.choice([0, 1], n)
    y = np.exp(2 + 0.5 * x + 0.2 * rng.standard_t(8, n))
    columns = {"x": x, "g": rng.choice(["a", "b"], n), "y": y, "low": y - width, "high": y + width}
    others = {"w": rng.integers(1, 4, n), "seen": rng.random(n) < 0.85, "id": np.arange(n) // 2}
    return pd.DataFrame(columns | others | {"top": y + 30})


@pytest.mark.parametrize("name", FEATURES)
def test_everything_that_results_offer(name):
    data, keywords = positive(), dict(FEATURES[name])
    formula, new = keywords.pop("formula", "y ~ x + g"), {"x": [0.2, 0.8], "g": "a"}
    model = cdewlr.cde(formula, data, **keywords)
    results = model.fit(progress=False)
    assert results.converged and results.llf > results.llnull + 10
    assert_allclose(model.loglike(results.params), results.llf, rtol=1e-7)
    band = results.get_prediction(new, "median").summary_frame(simultaneous=True)
    assert_allclose(band.predicted, np.exp(2 + 0.5 * np.array(new["x"])), rtol=0.1)
    assert (band.ci_lower < band.predicted).all() and (band.predicted < band.ci_upper).all()
    effects = results.get_margeff()
    assert 3 < effects.margeff["x"] < 7 and 0.3 < effects.margeff_se["x"] < 1
    assert abs(results.resid_quantile.std() - 1) < 0.15
    assert_allclose(results.evaluate()["log_score"], -results.llf / results.nobs, atol=0.01)
    assert results.test_covariates().pvalue < 1e-6 and results.wald_test_terms().table.notna().all(
        axis=None
    )
    slope = "s(x)[0]" if name == "smooth" else "x"
    for other in (
        model.fit(cov_type="cluster", cov_kwds={"groups": "id"}, progress=False),
        results.bootstrap(25, rng=0, progress=False),
    ):
        assert 0.6 < other.bse[slope] / results.bse[slope] < 2
    file = io.BytesIO()
    results.save(file)
    for twin in (cdewlr.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(results))):
        assert twin.get_prediction(new, "median").summary_frame(simultaneous=True).equals(band)
        assert twin.summary().as_text() == results.summary().as_text()
    assert_allclose(twin.model.fit(progress=False).params, results.params, atol=1e-9)


def test_plots_and_cross_validation():
    data = positive()
    results = fit("y ~ s(x) + g", data)
    lines = results.plot_density({"x": [0.2]}).axes[0].lines[0].get_xydata().T
    assert_allclose(integrate.trapezoid(lines[1], lines[0]), 1, atol=0.01)
    for plot in (results.plot_heatmap, results.plot_quantiles, results.plot_diagnostics):
        assert plot().axes[0].has_data()
    shown = [label.get_text() for label in results.plot_coefficients().axes[0].get_yticklabels()]
    assert "g[T.b]" in shown and "shape[centre]" not in shown
    scores = cdewlr.cross_validate(
        ["y ~ g", "y ~ x", NORMAL], data, 3, progress=False, support="open"
    )
    assert scores.log_score["y ~ x"] < scores.log_score["y ~ g"] - 0.1
    with pytest.raises(UnsupportedError, match="shape= belong"):
        cdewlr.cross_validate(["y ~ x", NORMAL], data, shape="t")


@pytest.mark.parametrize(
    "keywords",
    [{}, {"event": "seen", "shape": "gumbel", "transform": "log"}, {"shape": "s(y) * g"}],
)
@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.MisfitWarning")  # the Gumbel shape
def test_dask_gives_the_fit_in_memory(keywords):
    data = positive(7000 if not keywords else 400)
    local, remote = (
        cdewlr.cde("y ~ s(x) + g", d, **keywords).fit(cov_type="HC0", progress=False)
        for d in (data, dd.from_pandas(data, npartitions=3))
    )
    assert_allclose(remote.params, local.params, atol=1e-5 * local.bse.max())
    assert_allclose([remote.llf, *remote.bse[:3]], [local.llf, *local.bse[:3]], rtol=1e-5)
    assert_allclose(remote.predict(which="median").compute(), local.predict(which="median"), 1e-6)


def test_the_summary_says_which_kind_of_model_it_is(normal):
    text = fit("y ~ x + g", normal).summary().as_text()
    assert "Regression" in text.splitlines()[0] and "a regression" in text.splitlines()[3]
    assert text.index("g[T.b]") < text.index("scale[Intercept]") < text.index("shape[skew]")
    text = fit(NORMAL, normal).summary().as_text()
    assert "Regression" not in text and "a kernel" in text.splitlines()[3]


def test_z_goes_by_y_or_by_the_responses_name(normal):
    data = normal.rename(columns={"y": "wage"})
    assert fit("wage ~ x", data, shape="s(y)").llf == fit("wage ~ x", data, shape="s(wage)").llf


def test_aliased_columns_are_named(normal):
    results = fit("y ~ x + I(2 * x)", normal, shape="normal", scale="x + I(x + 1)")
    assert results.aliased == ["I(2 * x)", "scale[I(x + 1)]"]


@pytest.mark.parametrize(
    "formula, keywords, error, message",
    [
        ("y ~ x", {"shape": "weibull"}, CDEError, "shape must be one of"),
        ("y ~ x", {"shape": "x + g"}, FormulaError, "No term involves the response"),
        ("y ~ x", {"scale": "y"}, FormulaError, "cannot use the response"),
        ("y ~ x", {"scale": "nothing"}, DataError, "no column 'nothing'"),
        ("y ~ x", {"scale": 1}, CDEError, "must be text"),
        ("y ~ x", {"quadrature": "grid"}, UnsupportedError, "regression formula"),
        (NORMAL, {"shape": "t"}, UnsupportedError, "belong to a regression formula"),
        ("I(2 * x) ~ g + z", {}, NoMaximumError, "exactly"),
        ("w ~ x * g", {"shape": "normal", "scale": "g"}, NoMaximumError, "no finite maximum"),
    ],
)
@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.SupportWarning")
def test_refusals(normal, formula, keywords, error, message):
    with pytest.raises(error, match=message):
        fit(formula, normal.assign(z=normal.x, w=normal.y.mask(normal.g == "a", 1)), **keywords)


def test_what_cannot_work_says_so(normal):
    model = cdewlr.cde("y ~ x", normal)
    for call in (model.stacked, lambda: model.fit("wlr")):
        with pytest.raises(UnsupportedError, match="regression formula"):
            call()
    with pytest.raises(UnsupportedError, match="already penalised"):
        model.fit_regularized(0.1)


@pytest.mark.parametrize("seed", [0, 4, 8])
def test_half_censored_rows_do_not_mislead_the_start(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=800)
    y = np.maximum(x + rng.normal(size=800), 0)
    data = pd.DataFrame({"x": x, "y": y, "lower": np.where(y > 0, y, -np.inf), "upper": y})
    results = cdewlr.cde("y ~ x", data, censored=("lower", "upper")).fit(progress=False)
    assert results.converged and within(results, "x", 1)
