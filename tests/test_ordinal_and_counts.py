"""Ordered levels, regression formulas on discrete supports, trials, and long counts."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import cdewlr
from cdewlr.exceptions import DataError, FormulaError, NormalizationError, SupportWarning

HERE = Path(__file__).parent
POISSON = "y ~ y + x:y + offset(-gammaln(y + 1))"
LABELS = ["very unhappy", "unhappy", "average", "happy", "very happy"]


def marriages():
    data = pd.read_csv(HERE.parent / "data" / "affairs.csv")
    return data.assign(rating=pd.Categorical.from_codes(data.rating - 1, LABELS, ordered=True))


@pytest.mark.parametrize("right", ["C(rating) + (age + yearsmarried):rating", "age + yearsmarried"])
def test_ordered_levels_agree_with_vgam(right):
    theirs = json.loads((HERE / "reference" / "acat.json").read_text())
    results = cdewlr.cde(f"rating ~ {right}", marriages()).fit()
    slopes = ["age:rating", "yearsmarried:rating"]
    assert_allclose(results.params[slopes], theirs["coef"][4:], rtol=1e-5)
    assert_allclose(results.bse[slopes], theirs["se"][4:], rtol=1e-4)
    steps = results.params[[f"C(rating)[T.{label}]" for label in LABELS[1:]]]
    assert_allclose(np.diff([0, *steps]), theirs["coef"][:4], rtol=1e-5)
    assert_allclose(results.llf, theirs["llf"])


def test_quantiles_modes_and_draws_are_labels():
    results, new = cdewlr.cde("rating ~ yearsmarried", marriages()).fit(), {"yearsmarried": [1, 15]}
    chances, law = results.predict(new, "pmf", y=LABELS), results.get_distribution(new)
    assert list(chances) == LABELS and results.predict(new, "mode").tolist() == list(
        chances.idxmax(axis=1)
    )
    median = (chances.cumsum(axis=1) >= 0.5).idxmax(axis=1).tolist()
    assert results.predict(new, "median").tolist() == list(law.median()) == median
    assert set(law.rvs((50, 2), 0).ravel()) <= set(LABELS)
    assert results.get_prediction(new, "median").summary_frame().ci_lower.isin(LABELS).all()
    assert_allclose(law.cdf("average"), chances.iloc[:, :3].sum(axis=1))
    assert_allclose(results.get_margeff("pmf", y=LABELS).margeff.sum(), 0, atol=1e-9)
    assert_allclose(
        -results.evaluate(marriages().astype({"rating": str}))["log_score"] * 601, results.llf
    )
    with pytest.raises(DataError, match="no level 'glad'"):
        results.predict(new, "cdf", y="glad")


@pytest.mark.parametrize("seen", [(0, 1), (1, 3), (0, 1, 2), (0, 2, 3, 4)])
@pytest.mark.parametrize("support", [cdewlr.Discrete(range(5)), "counts"], ids=str)
@pytest.mark.parametrize("right", ["C(y) + x:y", "s(y) * x", "x"])
def test_few_values_seen_or_not(seen, support, right):
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=200), "y": rng.choice(seen, 200)}
    results = cdewlr.cde(f"y ~ {right}", data, support=support).fit()
    shares = results.predict(which="pmf", y=range(5)).mean()
    exact = right.startswith("C")
    assert_allclose(results.predict().mean(), data["y"].mean(), rtol=0.01)
    assert_allclose(shares, np.bincount(data["y"], minlength=5) / 200, atol=1e-6 if exact else 0.05)


def test_levels_of_a_continuous_response_name_the_cure(normal):
    with pytest.raises(FormulaError, match="Discrete"):
        cdewlr.cde("y ~ C(y) + x:y", normal)


def test_two_values_give_logistic_regression(normal):
    data = normal.assign(y=1 * (normal.y > 1))
    ours = cdewlr.cde("y ~ g + x", data, support=cdewlr.Discrete([0, 1])).fit()
    theirs = smf.logit("y ~ g + x", data).fit(disp=0)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-5)


@pytest.mark.parametrize("size, cost", [(1e9, 0.0), (2.0, 0.015)])  # a Poisson is in the family
def test_a_count_regression_with_exposure_is_close_to_the_true_family(size, cost):
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=2000), rng.uniform(0.5, 4, 2000)
    mean = t * np.exp(0.5 + 0.4 * x)
    truth = stats.nbinom(size, size / (size + mean))
    data = pd.DataFrame({"x": x, "t": t, "y": truth.rvs(random_state=rng)})
    results = cdewlr.cde("y ~ x + offset(np.log(t))", data, support="counts").fit()
    assert results.llf > truth.logpmf(data.y).sum() - cost * 2000
    rate = np.exp(smf.negativebinomial("y ~ x", data, exposure=t).fit(disp=0).params["Intercept"])
    assert_allclose(results.predict({"x": 0, "t": [1, 2, 3]}), rate * np.arange(1, 4), rtol=0.05)
    assert "log(mean of y)" in results.summary().as_text()


@pytest.mark.parametrize("support", [cdewlr.Discrete(range(30)), "counts"], ids=str)
@pytest.mark.parametrize("method", ["newton", "wlr"])
def test_trials_that_differ_by_row_are_a_binomial_glm(support, method):
    rng = np.random.default_rng(0)
    x, n = rng.uniform(size=200), rng.integers(3, 30, 200)
    y = rng.binomial(n, special.expit(2 * x - 1))
    formula = "y ~ y + x:y + offset(-gammaln(y + 1) - gammaln(n - y + 1))"
    results = cdewlr.cde(formula, {"x": x, "n": n, "y": y}, support=support).fit(method)
    glm = sm.GLM(np.c_[y, n - y], sm.add_constant(x), sm.families.Binomial()).fit(tol=1e-12)
    assert_allclose([results.params, results.bse], [glm.params, glm.bse], rtol=1e-5)
    assert_allclose(results.llf, glm.llf)
    law, q = results.get_distribution(), np.array([[0.01], [0.5], [0.999], [1]])
    assert_array_equal(law.ppf(q), stats.binom(n, glm.predict()).ppf(q))
    assert not law.pmf(np.minimum(n + 1, 29))[n < 29].any() and (law.cdf(n) == 1).all()


@given(level=st.floats(6, 13), seed=st.integers(0, 99))
def test_long_counts_are_poisson_to_the_promised_accuracy(level, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=40)
    data = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(level + 0.3 * x))})
    results = cdewlr.cde(POISSON, data, support="counts").fit("newton")
    glm = smf.glm("y ~ x", data, family=sm.families.Poisson()).fit(tol=1e-13)
    assert results.n_nodes < 2000
    assert_allclose((results.params - glm.params.to_numpy()) / results.bse, 0, atol=1e-4)
    law, theirs = (
        results.get_distribution(data[:3]),
        stats.poisson(np.exp(results.params.iloc[0] + results.params.iloc[1] * x[:3])),
    )
    q = np.array([[1e-12], [0.02], [0.5], [0.97]])
    assert_array_equal(
        [law.ppf(q), law.isf(q)],
        [
            k := theirs.ppf(q),
            theirs.isf(q) + (theirs.sf(theirs.isf(q)) > q) - (theirs.sf(theirs.isf(q) - 1) <= q),
        ],
    )
    assert_allclose(
        [law.cdf(k), law.sf(k), law.pmf(k)], [theirs.cdf(k), theirs.sf(k), theirs.pmf(k)], rtol=1e-6
    )
    assert_allclose([law.mean(), law.var()], theirs.stats(), rtol=1e-6)


@pytest.mark.parametrize("support", [cdewlr.Discrete(range(5001)), "counts"], ids=str)
def test_a_binomial_of_many_trials_stops_at_its_last(support):
    y = np.random.default_rng(0).binomial(5000, 0.999, 50)
    formula = "y ~ y + offset(-gammaln(y + 1) - gammaln(5001 - y))"
    results = cdewlr.cde(formula, {"y": y}, support=support).fit("newton")
    law, theirs = results.get_distribution({}), stats.binom(5000, y.mean() / 5000)
    k, q = np.arange(4970, 5001), [1e-9, 0.5, 1]
    assert_allclose([law.cdf(k), law.pmf(k)], [theirs.cdf(k), theirs.pmf(k)], rtol=1e-6)
    assert_array_equal(law.ppf(q), theirs.ppf(q))
    assert support == "counts" or results.n_nodes < 500


def test_a_long_smooth_with_censoring_agrees_with_its_own_sum():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=300)
    y = rng.poisson(np.exp(3 + 3 * x + rng.normal(size=300)))
    data = pd.DataFrame({"x": x, "y": np.minimum(y, 1500), "seen": y <= 1500})
    results = cdewlr.cde("y ~ s(y) * x + I(y == 20)", data, support="counts", event="seen").fit()
    law, k = results.get_distribution({"x": 0.6}), np.arange(1501)
    assert results.n_nodes < 1000
    assert_allclose(law.cdf(k), np.cumsum(law.pmf(k)), rtol=1e-7)
    assert_allclose(-results.evaluate()["log_score"] * 300, results.llf, rtol=1e-7)
    assert law.mode() == law.pmf(k).argmax()


def test_long_counts_have_the_crps_of_their_sum_and_a_rough_kernel_is_summed():
    data = pd.DataFrame({"y": np.random.default_rng(0).geometric(0.004, 200) - 1})
    results, k = cdewlr.cde("y ~ y", data, support="counts").fit(), np.arange(20_000)
    cdf = stats.geom(1 / (1 + data.y.mean()), -1).cdf(k)
    assert_allclose(
        results.evaluate({"y": 300})["crps"], np.sum((cdf - (k >= 300)) ** 2), rtol=1e-6
    )
    odd = cdewlr.cde("y ~ y + I(y % 2)", data, support="counts").fit("newton")
    assert_allclose(odd.get_distribution({}).pmf(k[1::2]).sum(), np.mean(data.y % 2), rtol=1e-6)


def test_one_missing_bound_is_not_dropped_in_silence(exponential):
    low = np.floor(10 * exponential.y) / 10
    data = exponential.assign(low=low.clip(upper=1), high=(low + 0.1).mask(low >= 1))
    with pytest.warns(SupportWarning, match=f"{data.high.isna().sum()} row.*write inf"):
        cdewlr.cde("t ~ t", data, censored=("low", "high"))
    assert cdewlr.cde("t ~ s(t)", data.fillna(np.inf), censored=("low", "high")).support == (
        0,
        np.inf,
    )


def test_a_maximum_on_the_boundary_is_explained():
    rng = np.random.default_rng(1)
    x = np.append(rng.uniform(size=300), 3)
    t = np.append(rng.exponential(1 / (1.1 - x[:-1])), 2)
    with pytest.raises(NormalizationError, match='boundary.*transform="log"'):
        cdewlr.cde("t ~ t + x:t", {"x": x, "t": np.minimum(t, 2), "e": t < 2}, event="e").fit()
