"""Learned transforms and cumulative links, against R, statsmodels, SciPy and closed forms."""

import dataclasses
import io
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime
from test_regression_agreement import from_r

import cdewlr
from cdewlr._families.transformation.curves import IncreasingSpline
from cdewlr.exceptions import (
    ExtrapolationWarning,
    IntegrationWarning,
    NoMaximumError,
    SupportError,
    UnsupportedError,
)

COX = {"transform": "spline", "shape": "gumbel", "scale": "1"}
POLR = {"shape": "logistic", "scale": "1"}
SHAPES = ["normal", "logistic", "gumbel", "t"]


def read(name):
    return pd.read_csv(Path(__file__).parents[1] / "data" / f"{name}.csv")


def fit(formula, data, **keywords):
    return cdewlr.cde(formula, data, **keywords).fit(progress=False)


@pytest.fixture(scope="module")
def housing():
    data = read("housing")
    return data.assign(Sat=pd.Categorical(data.Sat, ["Low", "Medium", "High"], ordered=True))


@pytest.fixture(scope="module")
def data():
    """y + log(y) is linear in x and g, with errors whose scale grows with x."""
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=400), rng.choice(["a", "b"], 400)
    t = 2 + x + (g == "b") + np.exp(0.2 * x) * rng.standard_t(6, 400)
    y, w = special.lambertw(np.exp(t)).real, rng.integers(1, 4, 400)
    kind = rng.integers(4, size=400)
    low, high = np.choose(kind, [y, 0, y / 2, y / 2]), np.choose(kind, [y, 2 * y, np.inf, y + 1])
    return pd.DataFrame({"x": x, "g": g, "y": y, "w": w, "low": low, "high": high, "top": y + 5})


@pytest.mark.parametrize(
    "name, formula",
    [
        ("gbsg", "rfstime ~ hormon + nodes"),
        ("colon", "time ~ rx + node4"),
        ("lung", "time ~ age + sex"),
        ("myeloma", "futime ~ year"),
    ],
)
def test_proportional_hazards_are_coxph(name, formula):
    table, theirs = read(name), from_r("transformation.csv", name)
    roles = {"event": "death", "truncated": ("entry", None)} if name == "myeloma" else None
    results = fit(formula, table, **COX, **roles or {"event": table.status == table.status.max()})
    count = len(theirs["params"])
    assert np.all(np.abs(results.params[:count] + theirs["params"]) < 0.1 * theirs["bse"])
    assert_allclose(results.bse[:count], theirs["bse"], rtol=0.03)
    ratios = results.ratios()
    assert ratios.columns.name == "hazard ratio"
    assert_allclose(ratios, np.exp(-np.c_[results.params, results.conf_int()[[1, 0]]][:count]))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_heavily_smoothed_spline_is_the_log(shape):
    keywords = {"event": "status", "shape": shape, "scale": "1"}
    model = cdewlr.cde("rfstime ~ hormon + nodes", read("gbsg"), transform="spline", **keywords)
    line = fit(model.formula, read("gbsg"), transform="log", **keywords)
    results, new = model.fit(smoothing=1e11), {"hormon": [0, 1], "nodes": [9, 30]}
    assert_allclose([results.llf, results.df_model], [line.llf, line.df_model], rtol=1e-6)
    for question in ({"which": "sf", "y": [300, 2000]}, {"which": "std", "clip": (0, 2000)}):
        ours, theirs = (r.get_prediction(new, **question).summary_frame() for r in (results, line))
        assert_allclose(ours, theirs, rtol=1e-4)
    if shape in ("gumbel", "logistic"):
        assert_allclose(
            results.ratios(), line.ratios(results.ratios().columns.name[:-6]), rtol=1e-5
        )


def test_polr(housing):
    results = fit("Sat ~ Infl + Type + Cont", housing, freq_weights="Freq", **POLR)
    theirs = from_r("transformation.csv", "polr")
    assert list(results.params.index[-2:]) == ["threshold[Low|Medium]", "threshold[Medium|High]"]
    assert_allclose([results.llf, *results.params], [*theirs["llf"], *theirs["params"]], rtol=1e-5)
    assert_allclose(results.bse, theirs["bse"], rtol=1e-5)
    counts = housing.groupby("Sat", observed=True).Freq.sum()
    assert_allclose(results.llnull, counts @ np.log(counts / counts.sum()))
    assert_allclose(results.ratios().ratio, np.exp(theirs["params"][:6]), rtol=1e-5)


@pytest.mark.parametrize(
    "name, shape, scale", [("cloglog", "gumbel", "1"), ("scaled", "normal", "Cont")]
)
def test_clm(housing, name, shape, scale):
    results = fit(
        "Sat ~ Infl + Type + Cont", housing, freq_weights="Freq", shape=shape, scale=scale
    )
    theirs = from_r("transformation.csv", name)
    assert_allclose(np.roll(results.params, 2), theirs["params"], rtol=1e-5)
    assert_allclose(np.roll(results.bse, 2), theirs["bse"], rtol=1e-5)


@pytest.mark.parametrize("shape, link", [("normal", "probit"), ("logistic", "logit")])
@pytest.mark.parametrize("labels", [[1, 2, 5, 7], [7, 5, 2, 1]])
def test_ordered_model(data, shape, link, labels):
    data = data.assign(y=pd.qcut(data.y, 4, labels=labels))
    results = fit("y ~ x + g", data, shape=shape, scale="1")
    model = OrderedModel.from_formula("y ~ x + g", data, distr=link)
    theirs = model.fit(method="newton", disp=0)
    cuts = model.transform_threshold_params(theirs.params)[1:-1]
    assert_allclose(
        [results.llf, *results.params], [theirs.llf, *theirs.params[:2], *cuts], rtol=1e-5
    )
    assert_allclose(results.predict(data, "pmf", y=labels), theirs.predict(data), rtol=1e-5)
    assert_allclose(results.predict(data), theirs.predict(data) @ np.array(labels), rtol=1e-5)


def test_a_level_that_nobody_chose_has_no_threshold(data):
    data = data.assign(y=np.array([1, 2, 4, 5])[pd.qcut(data.y, 4, labels=False)])
    all_, seen = (
        fit("y ~ x", data, support=cdewlr.Discrete(v), **POLR) for v in (range(7), data.y)
    )
    assert_allclose(all_.params, seen.params)
    assert not all_.predict({"x": 0}, "pmf", y=[0, 3, 6]).to_numpy().any()


def test_counts_get_a_spline():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    data = pd.DataFrame({"x": x, "y": np.floor(rng.exponential(8, 2000) * np.exp(0.5 * x))})
    results = fit("y ~ x", data, support="counts", shape="gumbel", scale="1")
    assert abs(results.params.x - 0.5) < 2 * results.bse.x
    assert_allclose(results.predict({"x": 0}), 1 / np.expm1(1 / 8), rtol=0.05)
    assert_allclose(results.predict(data, "logpmf").sum(), results.llf)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_likelihood_is_the_distributions_under_every_window(data, shape):
    windows = {"censored": ("low", "high"), "truncated": (0.01, "top"), "freq_weights": "w"}
    rows = data.query("y > 0.02")
    model = cdewlr.cde("y ~ x + g", rows, transform="spline", shape=shape, scale="x", **windows)
    results = model.fit()
    assert_allclose(-results.evaluate()["log_score"] * results.nobs, results.llf)
    theta = results.params.to_numpy() * 0.98
    assert_allclose(
        model.score(theta), approx_fprime(theta, model.loglike, centered=True), atol=1e-4
    )
    slopes = approx_fprime(theta, model.score, centered=True)
    assert_allclose(model.hessian(theta), slopes, rtol=1e-4, atol=1e-3)


def moved(results, theta):
    return type(results)(results.model, dataclasses.replace(results._fit, params=theta))


@pytest.mark.parametrize("shape", ["gumbel", "t", "auto"])
@pytest.mark.parametrize(
    "question",
    [
        {"which": "mean", "clip": (0.5, 4)},
        {"which": "std", "given": (1, 5)},
        {"which": "quantile", "q": 0.8},
        {"which": "hazard", "y": 2},
    ],
)
def test_standard_errors_take_in_the_transform(data, shape, question):
    results, new = fit("y ~ x", data, transform="spline", shape=shape, scale="x"), {"x": [-1, 1]}
    slopes = approx_fprime(
        results.params.to_numpy(),
        lambda t: moved(results, t).predict(new, **question),
        centered=True,
    )
    expected = np.sqrt(np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T))
    assert_allclose(results.get_prediction(new, **question).se, expected, rtol=1e-4)


@pytest.mark.parametrize("support", ["auto", (-np.inf, np.inf), (-1, 30), (-np.inf, 30), "range"])
def test_the_density_is_proper_and_has_its_moments(data, support):
    results = fit("y ~ x", data, transform="spline", shape="normal", scale="1", support=support)
    law = results.get_distribution({"x": 0.5})
    y = np.ravel(law.ppf(special.expit(np.linspace(-22, 22, 40_001))[:, None]))
    pdf = np.ravel(law.pdf(y[:, None]))
    mass, mean, entropy = integrate.simpson([pdf, y * pdf, -pdf * np.log(pdf)], x=y)
    assert_allclose([1, *law.mean(), *law.entropy()], [mass, mean, entropy], rtol=1e-5)
    cdf = np.ravel(law.cdf(y[:, None]))
    crps = integrate.trapezoid((cdf - (y >= 2)) ** 2, y)
    assert_allclose(results.evaluate({"x": [0.5], "y": [2]})["crps"], crps, rtol=1e-3)


@given(st.lists(st.floats(-3, 3), min_size=7, max_size=7), st.sampled_from([0, 0.5]))
def test_the_spline_increases_everywhere_and_has_an_inverse(theta, bend):
    spline = IncreasingSpline(np.array([-1, -0.9, 0, 0.5, 3]), (bend, bend))
    c, u = spline.coefficients(np.array(theta)), np.sinh(np.linspace(-5, 5, 500))
    assert (np.diff(t := spline.values(c, u)) > 0).all()
    assert_allclose(spline.inverse(c, t), u, atol=1e-7)


def test_a_named_shape_says_when_its_mean_is_infinite():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.exp(2 * rng.logistic(size=500))})
    with pytest.warns(IntegrationWarning, match="tails are so") as seen:
        assert np.isinf(fit("y ~ 1", data, transform="spline", **POLR).predict(data[:1])[0])
    assert any("infinite" in str(each.message) for each in seen)


def test_units_and_coding_do_not_matter(data):
    keywords = {"transform": "spline", "shape": "logistic", "scale": "g"}
    first = fit("y ~ x + g", data, **keywords)
    second = fit("y ~ 0 + g + x", data.assign(y=1000 * data.y, x=data.x + 2000), **keywords)
    assert_allclose(second.params.x, first.params.x, rtol=1e-3)
    assert_allclose(second.llf + 400 * np.log(1000), first.llf, atol=0.05)


def test_smooths_and_a_new_groups_mixture():
    rng = np.random.default_rng(0)
    x, g = rng.uniform(size=900), rng.integers(60, size=900)
    t = np.sin(6 * x) + rng.normal(size=60)[g] + rng.normal(size=900)
    data = pd.DataFrame({"x": x, "g": [f"g{k}" for k in g], "y": np.sinh(t) + t})
    results = fit("y ~ s(x) + s(g)", data, transform="spline", shape="normal", scale="1")
    assert_allclose(sd := results.random_effects_sd.iloc[0], 1, atol=0.2)
    assert results.edf["s(x)"] > 3
    effects, levels = results.random_effects.effect.droplevel(0), [0.1, 0.5, 0.9]
    y = results.predict({"x": 0.3, "g": "new"}, "quantile", q=levels).to_numpy()[0]
    z = stats.norm.ppf(results.predict({"x": 0.3, "g": "g0"}, "cdf", y=y)) + effects["g0"]
    assert_allclose(stats.norm.cdf(z[0] / np.hypot(1, sd)), levels, atol=0.003)
    assert results.get_prediction({"x": 0.3, "g": "new"}).se.iloc[0] > 0


def test_atoms_dask_saving_and_covariances(data):
    zeros = data.assign(y=data.y.where(data.w > 1, 0))
    results, body = fit("y ~ x", zeros, atoms=[0], **COX), fit("y ~ x", zeros[zeros.y > 0], **COX)
    assert_allclose(results.params[body.params.index], body.params, atol=0.01)
    assert_allclose(results.ratios(), body.ratios(), rtol=0.01)
    lazy = fit("y ~ x", dd.from_pandas(zeros, 3), atoms=[0], **COX)
    assert_allclose(lazy.params, results.params, atol=1e-4)
    results.save(file := io.BytesIO())
    assert cdewlr.load(io.BytesIO(file.getvalue())).predict(data).equals(results.predict(data))
    for other in body.get_robustcov_results(), body.bootstrap(40, rng=0):
        assert 0.7 < other.bse.x / body.bse.x < 2


def test_the_default_keeps_the_colon_trials_benefit():
    data = read("colon")
    results = fit("time ~ rx + node4", data, event="status")
    assert results.support == (0, np.inf) and results.ratios().ci_lower["rx[T.Lev+5FU]"] > 1
    figure = results.plot_survival(by="rx")
    lines = figure.axes[0].lines
    for (_, own), fitted, steps in zip(data.groupby("rx"), lines[::2], lines[1::2], strict=True):
        curve = SurvfuncRight(own.time, own.status)
        assert_allclose(steps.get_ydata()[2:-1], curve.surv_prob)
        assert_allclose(np.interp(curve.surv_times, *fitted.get_data()), curve.surv_prob, atol=0.05)


def test_kaplan_meier_with_late_entry_and_refusals(data):
    results = fit("futime ~ 1", read("myeloma"), event="death", truncated=("entry", None), **COX)
    fitted, steps = results.plot_survival(alpha=None).axes[0].lines
    assert_allclose(np.interp(steps.get_xdata(), *fitted.get_data()), steps.get_ydata(), atol=0.03)
    with pytest.raises(UnsupportedError, match="right censoring"):
        fit("y ~ x", data, censored=("low", "high"), **COX).plot_survival()


def test_times_of_zero():
    data = read("gbsg").eval("time = rfstime // 100")
    results = fit("time ~ nodes", data, event="status", **COX)
    grouped = fit("time ~ nodes", data, event="status", support="counts", shape="gumbel", scale="1")
    assert abs(results.params.nodes - grouped.params.nodes) < 0.1 * grouped.bse.nodes
    assert "0 stands for any from there to 0.5" in results.summary().as_text()
    assert_allclose(-results.evaluate()["log_score"] * 686, results.llf)
    default = fit("time ~ nodes", data, event="status")
    assert default.support == (0, np.inf) and np.isfinite(default.llf)


def test_the_dot_takes_a_learned_transform(data):
    table = data[["x", "g", "y"]].assign(idle=np.random.default_rng(0).random(400))
    rated = table.assign(y=pd.qcut(table.y, 5))
    for results in fit("y ~ .", table, transform="spline"), fit("y ~ .", rated, shape="logistic"):
        assert list(results.importance.index) == ["x", "g", "idle"]


@pytest.fixture
def shares():
    rng = np.random.default_rng(0)
    mean = special.expit(1.2 * (x := rng.normal(size=200)))
    return pd.DataFrame({"x": x, "y": rng.beta(6 * mean, 6 * (1 - mean))})


def test_the_logit(shares):
    results = fit("y ~ x", shares, transform="logit", shape="normal", scale="1")
    ols = smf.ols("special.logit(y) ~ x", shares).fit()
    assert_allclose(results.params[:2], ols.params)
    assert_allclose(results.llf, ols.llf - np.log(shares.y * (1 - shares.y)).sum())
    assert_allclose(results.predict(shares, "median"), special.expit(ols.fittedvalues))
    assert_allclose(results.ratios().ratio, np.exp(ols.params.x))
    kernel = fit("y ~ y + I(y**2) + x:y", shares, transform="logit")
    assert_allclose(kernel.llf, results.llf)
    assert_allclose(kernel.predict(shares), results.predict(shares), rtol=1e-6)
    with pytest.raises(SupportError, match=r"atoms=\[0, 1\]"):
        fit("y ~ x", shares.round(1), transform="logit")


def test_proportions_stay_inside_or_say_so(shares):
    assert fit("y ~ x", shares).support == (0, 1)
    with pytest.warns(ExtrapolationWarning, match=r"outside \[0, 1\]"):
        fit("y ~ x", shares.round(2)).predict({"x": 2.5})


def test_ratios_of_other_models(data):
    logged = fit("y ~ x + g", data, transform="log", shape="normal", scale="g")
    medians = logged.predict({"x": [0, 1], "g": "a"}, "median")
    assert_allclose(logged.ratios().ratio["x"], medians[1] / medians[0])
    assert "Median ratios" in logged.summary().as_text()
    assert list(fit("y ~ 0 + g + x", data, transform="log").ratios().index) == ["x"]
    binary = data.assign(y=(data.y > 2) * 1)
    results, theirs = (
        fit("y ~ x", binary, support=cdewlr.Discrete([0, 1])),
        smf.logit("y ~ x", binary),
    )
    assert_allclose(results.ratios().ratio, np.exp(theirs.fit(disp=0).params.x), rtol=1e-6)


def test_ratios_side_by_side(data):
    rows = data.assign(g="<" + data.g)
    hazards, odds = fit("y ~ g", rows, **COX), fit("y ~ g", rows, **COX | POLR)
    table = cdewlr.side_by_side([hazards, odds], ratios=True)
    assert table.tables[0].data[1][1:] == ["hazard ratio", "odds ratio"]
    assert f"{odds.ratios().ci_upper.iloc[0]:.2f})" in table.as_text()
    assert "<b]" not in table.as_html()


@pytest.mark.parametrize(
    "keywords", [COX | {"scale": "x"}, COX | {"shape": "normal"}, {"transform": "identity"}]
)
def test_no_constant_ratio(data, keywords):
    with pytest.raises(UnsupportedError, match="two predictions"):
        fit("y ~ x", data, **keywords).ratios()


def test_refusals(data):
    rated = data.assign(y=pd.qcut(data.y, 3))
    for formula, keywords in ("y ~ y + x:y", {}), ("y ~ x", {"shape": "s(y)"}):
        with pytest.raises(UnsupportedError, match="regression formula"):
            fit(formula, data, transform="spline", **keywords)
    with pytest.raises(UnsupportedError, match="thresholds"):
        fit("y ~ x", rated, transform="log", **POLR)
    with pytest.raises(NoMaximumError):
        fit("y ~ x", rated.assign(x=data.y), **POLR)


@pytest.mark.parametrize("shape, peer", [("logistic", smf.logit), ("normal", smf.probit)])
def test_two_values(data, shape, peer):
    data = data.assign(y=(data.y > 2) * 1)
    results = fit("y ~ x", data, support=cdewlr.Discrete([0, 1]), shape=shape, scale="1")
    theirs = peer("y ~ x", data).fit(disp=0)
    assert_allclose(results.params, theirs.params[::-1] * [1, -1], rtol=1e-5)
    with pytest.raises(UnsupportedError, match="two values"):
        fit("y ~ x", data, **COX)


@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.SupportWarning")
@pytest.mark.parametrize("limits", [(1, None), (None, 3), (1, 3)])
@pytest.mark.parametrize("step", [1, 0.05])
def test_floors_ceilings_and_coarse_values_keep_the_ordered_logit(data, limits, step):
    data = data.assign(y=(data.y / step).round().mul(step).clip(*limits).round(2))
    results = fit("y ~ x + g", data, transform="spline", **POLR)
    theirs = fit("y ~ x + g", data, support=cdewlr.Discrete(data.y), **POLR)
    assert (np.abs(results.params[:2] - theirs.params[:2]) < 0.2 * theirs.bse[:2]).all()
    assert_allclose(results.predict().mean(), data.y.mean(), atol=0.1 * step + 0.02)


def test_coarse_times_follow_kaplan_meier():
    data = read("colon").eval("time = time // 365 + 1")
    results, curve = (
        fit("time ~ 1", data, event="status", **COX),
        SurvfuncRight(data.time, data.status),
    )
    fitted = results.predict(data[:1], "sf", y=curve.surv_times + 0.5).to_numpy()[0]
    assert (np.abs(fitted - curve.surv_prob) < curve.surv_prob_se).all()


def test_a_year_in_the_scale_is_centred(data):
    rated = data.assign(y=pd.qcut(data.y, 4), year=data.x + 2000, centred=data.x - data.x.mean())
    year, centred = (fit("y ~ x", rated, shape="logistic", scale=s) for s in ("year", "centred"))
    assert_allclose(year.tvalues, centred.tvalues, rtol=1e-5)
    assert f"year is centred at {rated.year.mean():.6g}" in year.summary().as_text()


def test_a_quantile_far_past_the_responses_warns(data):
    results = fit("y ~ x", data, transform="spline", shape="logistic", scale="x")
    with pytest.warns(ExtrapolationWarning, match="far beyond every response"):
        results.predict({"x": 4.5}, "quantile", q=0.998)
