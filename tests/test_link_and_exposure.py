"""``link=`` and ``exposure=`` as a user meets them."""

import io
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
from test_link_agreement import DATA, NEW, fit

import cdewlr
from cdewlr import exceptions as e

SHIPS = pd.read_csv(Path(__file__).parents[1] / "data" / "ships.csv").query("service > 0")


@pytest.fixture(scope="module")
def paid():
    return fit("paid ~ x + g", atoms=[0], exposure="t")


def test_an_offset_on_counts_is_an_exposure_and_keeps_its_names():
    terms = "incidents ~ C(period) + type"
    offset = fit(f"{terms} + offset(np.log(service))", SHIPS, support="counts")
    given = fit(terms, SHIPS, exposure="service")
    new = pd.DataFrame({"period": 75, "type": "B", "service": [100, 40_000]})
    assert_allclose(offset.predict(new) / new.service, given.predict(new, exposure=1), rtol=1e-9)
    assert offset.params["type[T.B]:incidents"] == pytest.approx(given.params["type[T.B]"])
    assert offset.t_test("C(period)[T.75]:incidents = 0").pvalue == pytest.approx(
        given.pvalues["C(period)[T.75]"]
    )
    assert "type:incidents" in offset.wald_test_terms().table.index
    assert "Rate ratios" in offset.summary().as_text()


def test_smooths_beside_an_offset_keep_their_names_too():
    model = cdewlr.cde("counts ~ s(x) + s(g) + offset(np.log(t))", DATA, support="counts")
    results = model.fit(smoothing={"s(x):counts": 5.0})
    assert {"s(x):counts", "s(g):counts"} <= set(results.smooth_terms().index)
    assert len(results.random_effects) == 3 and results.plot_terms(["x", "g"]).axes


def test_ten_rows_give_the_poisson_regression():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": list("AB") * 5, "site": np.repeat(list("abcde"), 2)})
    data["N"] = [20000, 21000, 1200, 1300, 40000, 37000, 5000, 5600, 9000, 8000]
    data["y"] = rng.poisson(0.06 * data.N * np.where(data.arm == "B", 1.1, 1))
    theirs = smf.poisson("y ~ arm + site", data, exposure=data.N).fit(disp=0)
    ours = fit("y ~ arm + site", data, support="counts", exposure="N")
    assert_allclose(ours.params[theirs.params.index], theirs.params, atol=1e-4)
    assert ours.llf == pytest.approx(theirs.llf, abs=0.05)


def test_a_learned_family_with_an_atom_finds_the_tweedie():
    """With power 4/3, the number of claims grows as the mean to the power 2/3."""
    rng = np.random.default_rng(0)
    t = rng.uniform(0.05, 3, 4000)
    claims = rng.poisson(t ** (2 / 3))
    data = pd.DataFrame({"t": t, "y": rng.gamma(2 * claims, 150 * t ** (1 / 3))})
    results, new = fit("y ~ 1", data, atoms=[0], exposure="t"), pd.DataFrame({"t": [0.1, 1, 3]})
    assert_allclose(results.predict(new, "pmf", y=0), np.exp(-(new.t ** (2 / 3))), atol=0.03)
    assert_allclose(results.predict(new) / new.t, 300, rtol=0.06)


@settings(max_examples=8)
@given(power=st.floats(-6, 6))
def test_the_distributions_mean_is_proportional_to_any_exposure(paid, power):
    """Clipping beyond every quantile makes the mean an integral of the fitted density."""
    found = paid.predict(NEW, exposure=10**power, clip=(0, 1e30))
    assert_allclose(found, 10**power * paid.predict(NEW, exposure=1), rtol=1e-5)


@settings(max_examples=3)
@given(power=st.floats(-8, 8))
def test_units_change_only_the_intercept(paid, power):
    data = DATA.assign(paid=DATA.paid * 10**power, t=DATA.t * 365)
    other = fit("paid ~ x + g", data, atoms=[0], exposure="t")
    shift = [power * np.log(10) - np.log(365), 0, 0, 0]
    assert_allclose(other.params[:4] - shift, paid.params[:4], atol=1e-4)
    assert_allclose(other.bse[:4], paid.bse[:4], rtol=1e-3)


def test_exposure_in_prediction(paid):
    usual, bare, before = paid.predict(NEW), NEW.drop(columns="t"), NEW.copy()
    for given_as in (NEW.t, NEW.t[::-1], NEW.t.to_numpy(), list(NEW.t)):
        assert paid.predict(bare, exposure=given_as).equals(usual)
    assert paid.predict(NEW.rename(columns={"t": "years"}), exposure="years").equals(usual)
    assert_allclose(paid.get_prediction(NEW, exposure=2).predicted * NEW.t / 2, usual)
    assert_allclose(paid.get_distribution(bare, exposure=2).mean() * NEW.t / 2, usual)
    assert_allclose(paid.predict(exposure=1) * DATA.t, paid.fittedvalues)
    rate = paid.predict(exposure=1, marginal=True).item()
    assert rate == pytest.approx(paid.predict(exposure=1).mean(), rel=1e-6)
    assert paid.predict(NEW, exposure=[1, np.nan]).isna().tolist() == [False, True]
    assert NEW.equals(before)
    with pytest.raises(e.DataError, match="column 't', or exposure="):
        paid.predict(bare)
    with pytest.raises(e.DataError, match="zero or negative in 1 row"):
        paid.predict(NEW, exposure=[1, 0])
    with pytest.raises(e.CDEError, match="built without exposure="):
        fit("amount ~ x", shape="gamma").predict(NEW, exposure=1)
    with pytest.raises(e.CDEError, match="uses the exposure 't' too"):
        fit("amount ~ np.log(t)", shape="gamma", exposure="t").predict(NEW, exposure=1)


def test_an_exposure_that_was_an_array_is_never_guessed(paid):
    results = fit("paid ~ x + g", atoms=[0], exposure=DATA.t.to_numpy())
    assert_allclose(results.predict(NEW, exposure=NEW.t), paid.predict(NEW))
    with pytest.raises(e.DataError, match="Pass exposure= to predict"):
        results.predict(NEW)


def test_bad_and_missing_exposures():
    for bad in (0, -1):
        with pytest.raises(e.DataError, match="exposure 't' is zero or negative.*index 3"):
            fit("counts ~ x", DATA.assign(t=DATA.t.mask(DATA.index == 3, bad)), exposure="t")
    gaps, keywords = DATA.assign(t=DATA.t.mask(DATA.index < 5)), {"shape": "poisson"}
    dropped, rest = (fit("counts ~ x", d, exposure="t", **keywords) for d in (gaps, DATA[5:]))
    assert dropped.nobs == 295 and dropped.params.equals(rest.params)
    with pytest.raises(e.DataError, match="missing.*'t': 5"):
        fit("counts ~ x", gaps, exposure="t", missing="raise")


@pytest.mark.parametrize(
    "formula, keywords, error, text",
    [
        ("amount ~ x", {"link": "sqrt"}, e.CDEError, "link must be one of"),
        ("amount ~ amount + x:amount", {"link": "log"}, e.UnsupportedError, "regression formula"),
        ("share ~ x", {"link": "logit", "exposure": "t"}, e.UnsupportedError, 'needs link="log"'),
        ("amount ~ x", {"link": "log", "shape": "t"}, e.CDEError, "With a link, shape"),
        ("amount ~ x", {"link": "log", "scale": "x"}, e.UnsupportedError, "no scale="),
        ("amount ~ x", {"link": "log", "transform": "log"}, e.UnsupportedError, "no transform="),
        ("amount ~ x", {"link": "log", "support": "range"}, e.SupportError, "range"),
        ("amount ~ x", {"link": "logit"}, e.SupportError, "outside the support"),
        ("counts ~ x", {"link": "logit", "support": "counts"}, e.SupportError, "two ends"),
        ("amount ~ x", {"shape": "poisson"}, e.SupportError, "outside the support counts"),
        ("counts ~ x", {"shape": "gamma", "support": "counts"}, e.SupportError, "does not suit"),
        ("paid ~ x", {"link": "log"}, e.SupportError, r"atoms=\[0\]"),
        ("ends ~ x", {"link": "logit", "atoms": [0]}, e.SupportError, r"atoms=\[0, 1\]"),
        ("I(-real) ~ x", {"link": "log"}, e.SupportError, "mean of .* to be positive"),
        ("none ~ g", {"link": "log"}, e.NoMaximumError, "no finite maximum"),
        ("split ~ x", {"link": "logit"}, e.NoMaximumError, "no finite maximum"),
        ("exact ~ x", {"link": "log"}, e.NoMaximumError, "no finite maximum"),
        ("rating ~ x", {"link": "log"}, e.UnsupportedError, "categorical"),
    ],
)
def test_what_cannot_work_says_so(formula, keywords, error, text):
    data = DATA.assign(none=DATA.counts * (DATA.g != "a"), split=DATA.x > 0.5, exact=np.exp(DATA.x))
    data["rating"] = pd.Categorical(DATA.score**2, ordered=True)
    with pytest.raises(error, match=text):
        fit(formula, data, **keywords)


@pytest.mark.parametrize("labels", [[0, 1], ["no", "yes"]])
def test_two_ordered_labels_are_a_logistic_regression(labels):
    data = DATA.assign(yes=pd.Categorical.from_codes(DATA.yes, labels, ordered=True))
    ours, theirs = fit("yes ~ x", data, link="logit"), smf.logit("yes ~ x", DATA).fit(disp=0)
    assert_allclose(ours.predict(NEW), theirs.predict(NEW), rtol=1e-6)
    assert ours.evaluate(data)["log_score"] == pytest.approx(-theirs.llf / len(data))


def test_a_misfit_is_not_sent_to_a_transform_that_a_link_would_refuse():
    data = DATA.assign(y=DATA.share * (1 + 30 * (DATA.g == "a")) + 16 * (DATA.g != "a"))
    with pytest.warns(e.MisfitWarning) as seen:
        fit("y ~ g", data, link="log")
    assert not any("transform=" in str(each.message) for each in seen)


def test_a_mean_that_the_support_does_not_allow_is_refused():
    with pytest.raises(e.SupportError, match=r"support \{0, 1\} does not allow"):
        fit("yes ~ x", link="log").predict({"x": 30})


@pytest.mark.parametrize(
    "formula, keywords, text",
    [
        ("amount ~ x + offset(np.log(t))", {}, "added to amount itself"),
        ("amount ~ x + offset(log_t)", {"shape": "normal"}, "added to amount itself"),
        ("paid ~ offset(np.log(t))", {"atoms": [0], "transform": "log"}, "probability of an atom"),
        ("counts ~ offset(np.log(t))", {"support": "counts", "shape": "logistic"}, "multiply"),
    ],
)
def test_an_offset_that_is_no_exposure_gets_a_warning(formula, keywords, text):
    with pytest.warns(e.FormulaWarning, match=f"{text}.*pass exposure="):
        cdewlr.cde(formula, DATA.assign(log_t=np.log(DATA.t)), **keywords)


@pytest.mark.parametrize(
    "left, keywords", [("np.log(amount)", {}), ("amount", {"transform": "log"})]
)
def test_a_log_offset_on_a_logged_amount_gets_none(left, keywords):
    results = fit(f"{left} ~ x + offset(np.log(t))", shape="normal", scale="1", **keywords)
    assert results.params["x"] == pytest.approx(0.8, abs=0.3)


@pytest.mark.parametrize(
    "y, keywords, kind",
    [
        ("counts", {"link": "log"}, "rate"),
        ("amount", {"exposure": "t"}, "rate"),
        ("amount", {"link": "log"}, "mean"),
        ("share", {"link": "logit"}, "odds"),
    ],
)
def test_ratios_are_those_of_the_predicted_means(y, keywords, kind):
    results = fit(f"{y} ~ x + g", **keywords)
    means = results.predict({"x": [0, 1], "g": "a", "t": 2}).to_numpy()
    means = means / (1 - means) if kind == "odds" else means
    assert results.ratios().columns.name == f"{kind} ratio"
    assert results.ratios().ratio["x"] == pytest.approx(means[1] / means[0])


def test_the_exposure_is_no_covariate():
    results = fit("paid ~ .", DATA[["paid", "x", "g", "t"]], atoms=[0], exposure="t")
    assert set(results.importance.index) == {"x", "g"} and len(results.plot_terms().axes) == 2
    assert "t" not in results.get_margeff().margeff.index
    assert_allclose(results.predict(NEW, exposure=1e3) / 1e3, results.predict(NEW, exposure=1))


def test_a_smooth_and_a_random_effect():
    rng, g = np.random.default_rng(1), np.arange(1200) % 60
    effect, x = 0.5 * rng.normal(size=60), rng.random(1200)
    mean = np.exp(np.sin(6 * x) + effect[g])
    rows = pd.DataFrame({"x": x, "g": g, "y": mean * rng.lognormal(-0.08, 0.4, 1200)})
    results = fit("y ~ s(x) + s(C(g))", rows, link="log")
    assert np.log(results.fittedvalues / mean).std() < 0.12
    assert results.random_effects_sd.item() == pytest.approx(effect.std(), rel=0.1)


def test_effects_residuals_and_figures(paid):
    slope = paid.params["x"] * paid.fittedvalues.mean()
    assert paid.get_margeff().margeff["x"] == pytest.approx(slope, rel=1e-5)
    assert stats.kstest(paid.resid_pit, "uniform").pvalue > 0.05
    assert paid.llnull < paid.llf and paid.plot_quantiles("x").axes[0].lines
    text = paid.summary().as_text()
    assert "log(mean of paid / t)" in text and "a gamma times a spline" in text


def test_a_learned_family_has_a_sandwich_by_default(paid):
    assert paid.cov_type == "HC0" and "Covariance: a sandwich" in paid.summary().as_text()
    assert_allclose(paid.get_robustcov_results("HC0").bse, paid.bse, rtol=1e-6)
    assert paid.model.fit(cov_type="nonrobust").cov_type == "nonrobust"
    assert fit("counts ~ x", shape="poisson").cov_type == "nonrobust"
    assert_allclose(paid.bootstrap(60, rng=0, progress=False).bse[:4], paid.bse[:4], rtol=0.3)


def test_frequency_weights_are_repeated_rows():
    data = DATA[:100].assign(w=1 + np.arange(100) % 3)
    weighted = fit("counts ~ x", data, exposure="t", freq_weights="w")
    repeated = fit("counts ~ x", data.loc[data.index.repeat(data.w)], exposure="t")
    assert_allclose([weighted.params, weighted.bse], [repeated.params, repeated.bse], atol=1e-6)


def test_sampling_weights_give_weighted_means():
    results = fit("amount ~ g", link="log", sampling_weights="t")
    sums = DATA.assign(both=DATA.amount * DATA.t).groupby("g")[["both", "t"]].transform("sum")
    assert_allclose(results.predict(), sums.both / sums.t, rtol=1e-6)


def test_saving_dask_and_cross_validation(paid):
    paid.save(file := io.BytesIO())
    loaded = cdewlr.load(io.BytesIO(file.getvalue()))
    assert loaded.predict(NEW, "sf", y=50, exposure=2).equals(
        paid.predict(NEW, "sf", y=50, exposure=2)
    )
    table = dd.from_pandas(DATA, npartitions=3)
    lazy = fit("paid ~ x + g", table, atoms=[0], exposure="t")
    assert_allclose([lazy.params, lazy.bse], [paid.params, paid.bse], atol=1e-6)
    assert_allclose(paid.predict(table, exposure=1).compute(), paid.predict(exposure=1))
    formulas = [("counts ~ x", {"exposure": DATA.t}), "counts ~ x"]
    scores = cdewlr.cross_validate(formulas, DATA, 3, shape="poisson", progress=False)
    assert scores.difference.iloc[1] > 3 * scores.difference_se.iloc[1]
