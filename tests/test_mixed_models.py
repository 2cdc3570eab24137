"""lme4's bars with every family and kind of table, and what they refuse."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import cdewlr
from cdewlr import exceptions as e

NORMAL = {"shape": "normal", "scale": "1"}


def table(groups=30, rows=8, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    x = rng.normal(size=len(g))
    eta = 0.5 * x + rng.normal(size=groups)[g]
    return pd.DataFrame({"g": g, "x": x, "eta": eta, "y": eta + rng.normal(size=len(g))})


def fit(formula, data, **keywords):
    return cdewlr.cde(formula, data, **keywords).fit(progress=False)


@pytest.fixture(scope="module")
def plain():
    return fit("y ~ x + (1 | g)", table(), **NORMAL)


@pytest.mark.parametrize(
    "label",
    [
        lambda g: g / 2,
        lambda g: "school " + g.astype(str),
        lambda g: g.astype("category"),
        lambda g: pd.Timestamp("2020-01-01") + pd.to_timedelta(g, "D"),
    ],
)
def test_labels_of_any_type(plain, label):
    data = table().assign(g=lambda d: label(d.g))
    results = fit("y ~ x + (1 | g)", data, **NORMAL)
    assert_allclose(results.bse, plain.bse, rtol=1e-5)
    assert_allclose(results.predict(data), plain.predict(), atol=1e-5)


def test_s_is_the_same_model(plain):
    results = fit("y ~ x + s(C(g))", table(), **NORMAL)
    assert results.llf_marginal == pytest.approx(plain.llf_marginal)
    assert_allclose(results.bse[plain.params.index], plain.bse, rtol=1e-4)
    assert_allclose(results.random_effects["effect"], plain.random_effects["effect"], atol=1e-4)


def test_pythons_bar_is_kept():
    data = table().assign(a=lambda d: d.x > 1, b=lambda d: d.g > 20)
    for term in ("(a | b)", "I((x > 1) | (g > 20))"):
        expected = smf.ols("y ~ I(a | b)", data).fit().params
        assert_allclose(fit(f"y ~ {term}", data, **NORMAL).params[:2], expected, atol=1e-6)


def test_a_variance_at_zero_is_said_and_leaves_least_squares():
    data = table()
    data["y"] -= data.groupby("g").y.transform("mean")
    results = fit("y ~ 1 + (1 | g)", data, **NORMAL)
    assert results.variance_components()["boundary"].all()
    assert "at zero" in results.summary().as_text()
    assert results.bse["Intercept"] == pytest.approx(data.y.sem(), rel=1e-3)


def test_skewed_errors_are_convolved_with_a_new_groups_effect():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), 15)
    data = pd.DataFrame({"g": g, "y": 3 * rng.normal(size=40)[g] + rng.gumbel(size=600) * -1})
    results = fit("y ~ 1 + (1 | g)", data, shape="gumbel", scale="1")
    (location, log_scale), (sd,) = results.params, results.random_effects_sd
    effects, y = np.linspace(-8, 8, 4001), np.array([-8.0, 0.0, 6.0])
    each = stats.gumbel_l.cdf(y[:, None], location + sd * effects, np.exp(log_scale))
    expected = np.average(each, axis=1, weights=stats.norm.pdf(effects))
    assert_allclose(results.predict({"g": [-1]}, "cdf", y=y).iloc[0], expected, rtol=1e-4)


def test_a_random_scale_gives_a_new_group_a_mixture_of_spreads():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), 15)
    data = pd.DataFrame({"g": g, "y": rng.normal(0, np.exp(0.6 * rng.normal(size=40))[g])})
    results = fit("y ~ 1", data, shape="normal", scale="(1 | g)")
    (location, log_scale), (sd,) = results.params, results.random_effects_sd
    z, w = special.roots_hermitenorm(80)
    expected = stats.norm.pdf([[0], [5]], location, np.exp(log_scale + sd * z)) @ w / w.sum()
    assert sd == pytest.approx(np.log(data.groupby("g").y.std()).std(), rel=0.1)
    assert_allclose(results.predict({"g": [-1]}, "pdf", y=[0, 5]).iloc[0], expected, rtol=1e-3)


def rating(data):
    return pd.Categorical.from_codes(np.digitize(data.y, [-1, 0, 1]), list("abcd"), ordered=True)


@pytest.mark.parametrize(
    "response, keywords",
    [
        (lambda d: d.y, {}),
        (lambda d: d.y, {"shape": "t"}),
        (lambda d: np.exp(d.y), {"link": "log"}),
        (lambda d: special.expit(d.y), {"link": "logit"}),
        (lambda d: np.exp(d.y), {"transform": "spline", "shape": "gumbel", "scale": "1"}),
        (lambda d: np.exp(d.y) * (d.index % 4 > 0), {"atoms": [0]}),
        (lambda d: np.floor(np.exp(d.y / 2 + 1)), {"link": "log"}),
        (lambda d: np.floor(np.exp(d.y / 2 + 1)), {"support": "counts"}),
        (lambda d: rating(d).codes, {"support": cdewlr.Discrete(range(4))}),
        (lambda d: rating(d).codes, {"support": cdewlr.Discrete(range(4)), "shape": "logistic"}),
    ],
)
def test_in_every_family_a_new_group_has_the_datas_shares(response, keywords, tmp_path):
    data = table(40, 6).assign(y=response)
    results = fit("y ~ x + (1 | g)", data, **keywords)
    assert results.converged
    results.save(tmp_path / "saved.cde")
    results, cuts = cdewlr.load(tmp_path / "saved.cde"), data.y.quantile([0.3, 0.8], "lower")
    found = results.get_prediction(data[["x"]], "cdf", y=list(cuts), groups="new", marginal=True)
    assert_allclose(np.ravel(found.predicted), [(data.y <= c).mean() for c in cuts], atol=0.04)


def test_censored_rows():
    data = table(40, 6)
    whole = fit("y ~ x + (1 | g)", data, **NORMAL)
    cut = fit(
        "y ~ x + (1 | g)", data.assign(y=data.y.clip(upper=1.5)), event=data.y < 1.5, **NORMAL
    )
    assert_allclose((cut.params - whole.params) / whole.bse, 0, atol=1)


def test_frequency_weights_are_repeated_rows():
    data = table().assign(w=lambda d: 1 + d.index % 3)
    weighted = fit("y ~ x + (x | g)", data, freq_weights="w", **NORMAL)
    repeated = fit("y ~ x + (x | g)", data.loc[data.index.repeat(data.w)], **NORMAL)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-4)
    assert weighted.llf_marginal == pytest.approx(repeated.llf_marginal)


def test_dask(plain):
    lazy = dd.from_pandas(table().sample(frac=1, random_state=0), npartitions=3, sort=False)
    results = fit("y ~ x + (1 | g)", lazy, **NORMAL)
    assert_allclose(results.bse, plain.bse, rtol=1e-4)
    found = results.predict(lazy[["x"]], "std", groups="new").compute()
    assert_allclose(found, plain.predict({"x": [0]}, "std", groups="new")[0], rtol=1e-4)


def test_plots_need_no_group(plain):
    for groups in ("new", "zero"):
        line = plain.plot_quantiles("x", q=[0.9], groups=groups).axes[0].lines[0]
        expected = plain.predict({"x": line.get_xdata()}, "quantile", q=0.9, groups=groups)
        assert_allclose(line.get_ydata(), expected, rtol=1e-6)


def test_the_pilot_takes_a_long_factor_before_a_short_one_and_an_offset():
    data = table(80, 6).assign(h=lambda d: d.index % 5, known=lambda d: 50 * np.cos(d.index))
    formula = "y ~ x + (1 | g) + (1 | h)"
    shifted = fit(f"{formula} + offset(known)", data.assign(y=data.y + data.known), shape="t")
    assert_allclose(shifted.params["x"], fit(formula, data, shape="t").params["x"], rtol=1e-3)


def test_more_levels_than_could_have_columns():
    """In a balanced layout, REML is the analysis of variance."""
    data = table(5000, 3).assign(g=lambda d: d.g.astype(str))
    within = data.groupby("g").y.var().mean()
    between = np.sqrt(data.groupby("g").y.mean().var() - within / 3)
    for formula in ("y ~ 1 + (1 | g)", "y ~ s(g)", "y ~ . - x - eta"):
        results = fit(formula, data, **NORMAL)
        assert_allclose(results.random_effects_sd, between, rtol=1e-3)
        assert len(results.random_effects) == 5000


@pytest.mark.parametrize(
    "formula, error, text",
    [
        ("y ~ y + I(y**2) + (1 | g)", e.FormulaError, "added to a regression formula"),
        ("y ~ x:(1 | g)", e.FormulaError, "multiplies nothing"),
        ("y ~ x + 1 | g", e.FormulaError, "parenthes"),
        ("y ~ (s(x) | g)", e.FormulaError, "takes no s"),
        ("y ~ (1 | g) + (x | g)", e.FormulaError, "twice"),
        ("y ~ (1 | one)", e.DataError, "at least two groups"),
        ("y ~ (1 | row)", e.DataError, "more rows than effects"),
        ("y ~ (1 | school)", e.CDEError, "school"),
    ],
)
def test_what_is_refused(formula, error, text):
    with pytest.raises(error, match=text):
        fit(formula, table().assign(one=1, row=lambda d: d.index), **NORMAL)


def test_a_wrong_choice_of_groups(plain):
    with pytest.raises(e.CDEError, match="groups must be one of"):
        plain.predict({"x": [0]}, groups="none")
    with pytest.raises(e.CDEError, match='groups="new"'):
        plain.predict({"x": [0]})


def test_two_rows_a_group_leave_a_learned_shape_its_prior():
    """lmer gives the mean a standard error of 0.677."""
    pastes = pd.read_csv(Path(__file__).parents[1] / "data" / "pastes.csv")
    results = fit("strength ~ 1 + (1 | batch/cask)", pastes)
    mean = results.get_prediction(pastes[:1], groups="new").summary_frame()
    assert mean.se.item() == pytest.approx(0.677, rel=0.15)
    assert results.bse["scale[Intercept]"] < 0.5


def test_a_transform_is_not_anchored_at_the_lowest_group():
    """Taller children vary more, so a logarithm that starts at the shortest one fits the rows."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(25), 12)
    own = 150 + 8 * stats.norm.ppf((g + 0.5) / 25)
    data = pd.DataFrame({"g": g, "y": rng.normal(own, 0.02 * (own - own.min() + 2))})
    results = fit("y ~ 1 + (1 | g)", data, scale="1")
    top = results.predict(data[:1], "quantile", q=0.975, groups="new").item()
    assert top == pytest.approx(150 + 1.96 * 8, abs=2)


@pytest.mark.parametrize("seed", [17, 72])
def test_modes_that_were_found_roughly_do_not_block_the_next_step(seed):
    data = table(60, 10, seed)
    spread = np.exp(np.random.default_rng(100).normal(0, 0.5, 60))[data.g]
    data["y"] = data.eta / 2 + spread * (data.y - data.eta)
    assert fit("y ~ x + (1 | g)", data, scale="(1 | g)").converged
