"""``y ~ .``."""

import io
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cdewlr
from cdewlr.exceptions import FormulaWarning


def fit(data, formula="y ~ .", **keywords):
    return cdewlr.cde(formula, data, **keywords).fit(progress=False)


def table(n=400, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["a", "b", "idle"])
    data["g"] = rng.choice(["u", "v", "w"], n)
    return data.assign(y=centre(data) + 0.2 * rng.normal(size=n))


def centre(data):
    return 2 * data.a + np.sin(3 * data.a * data.b) + 0.4 * (data.g == "v")


def regret(results, new):
    """Nats a row lost to the true density."""
    return np.mean(stats.norm.logpdf(new.y, centre(new), 0.2) - results.predict(new, "logpdf"))


@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.MisfitWarning")  # the additive rival
def test_it_finds_an_interaction_and_ranks_the_covariates():
    results, new = fit(table()), table(2000, 1)
    assert regret(results, new) < min(0.12, regret(fit(table(), "y ~ s(a) + s(b) + g"), new) / 6)
    assert list(results.importance.index) == ["a", "b", "g", "idle"]
    assert abs(results.importance["idle"]) < 0.03
    text = results.summary().as_text()
    assert "s(a) + s(b) + s(idle) + s(g) + s(.)" in text and "by importance" in text
    assert results.model.formula == "y ~ ."
    assert_allclose(results.get_margeff().margeff[["a", "idle"]], [2, 0], atol=0.15)
    file = io.BytesIO()
    results.save(file)
    loaded = cdewlr.CDEResults.load(io.BytesIO(file.getvalue()))
    assert loaded.summary().as_text() == text
    assert_allclose(loaded.predict(new[:9]), results.predict(new[:9]), rtol=1e-12)


def test_partitions_give_the_same_model():
    data = table()
    in_parts = fit(dd.from_pandas(data, npartitions=3))
    assert_allclose(in_parts.predict(data), fit(data).predict(data), atol=0.01)


def test_it_finds_a_change_of_shape():
    data = pd.read_csv(Path(__file__).parents[1] / "data" / "faithful.csv")
    results = fit(data[["eruptions", "waiting"]], "eruptions ~ .")
    low, middle, high = (
        results.predict({"waiting": [60, 75]}, "quantile", q=[0.05, 0.5, 0.95]).to_numpy().T
    )
    assert list(high - middle > middle - low) == [True, False]
    assert "the density changes in shape" in results.summary().as_text()


def test_awkward_columns_cost_little():
    def awkward(data):
        n = len(data)
        return data.rename(columns={"idle": "an odd % name"}).assign(
            constant=3.0,
            copy=1000 * data.a,
            skewed=np.exp(8 * data.idle),
            flag=data.b > 0.5,
            few=np.arange(n) % 3,
            once=np.arange(n) == 7,
            rare=["r"] + ["s", "t"] * (n // 2 - 1) + ["q"],
            **{"class": pd.Categorical(np.arange(n) % 2, categories=[0, 1, 2]), "s": data.idle**2},
        )

    data = awkward(table())
    before, results = data.copy(), fit(data)
    pd.testing.assert_frame_equal(data, before)
    assert regret(results, awkward(table(2000, 1)).assign(rare="unseen")) < 0.2
    text = results.summary().as_text()
    assert "constant, which is constant" in text and "copy, which repeats a" in text


def test_a_hundred_columns():
    def wide(data, seed):
        idle = pd.DataFrame(np.random.default_rng(seed).normal(size=(len(data), 100)))
        return data.join(idle).assign(flag=idle[0] > 0, label=np.where(idle[1] > 0, "p", "q"))

    results = fit(wide(table(), 2))
    assert regret(results, wide(table(1000, 1), 3)) < 0.35
    assert list(results.importance.index[:3]) == ["a", "b", "g"]


def test_many_small_effects_are_found_whatever_their_units():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(1500, 40))).add_prefix("x")
    data = (x * 10 ** rng.uniform(-6, 6, 40)).assign(y=x.sum(axis=1) + rng.normal(size=1500))
    assert -fit(data[:500]).predict(data[500:], "logpdf").mean() < stats.norm.entropy() + 0.15


def test_losing_most_rows_to_gaps_gets_a_warning():
    data = table(200)
    data.loc[:60, "a"] = data.loc[140:, "b"] = np.nan
    with pytest.warns(FormulaWarning, match="121 rows are dropped"):
        fit(data)


@pytest.mark.parametrize(
    "name, values, message",
    [
        ("row", np.arange(1, 101), "like an ID"),
        ("customer_id", np.arange(100) * 37 + 1000, "like an ID"),
        ("code", [f"P{k}" for k in range(100)], "like an ID"),
        ("when", pd.date_range("2020-01-01", periods=100), "dates"),
        ("when", pd.date_range("2020-01-01", periods=100).strftime("%Y-%m-%d"), "dates"),
        (
            "note",
            [f"A remark that runs on for rather a long time, no. {k % 30}" for k in range(100)],
            "free text",
        ),
        ("gappy", [1.0, 2.0] + [np.nan] * 98, "mostly missing"),
    ],
)
def test_a_column_that_is_no_covariate_is_named_and_left_out(name, values, message):
    data = table(100)[["a", "y"]].assign(**{name: values})
    with pytest.warns(FormulaWarning, match=f"{name}.*{message}"):
        results = fit(data)
    assert f"Left out: {name}" in results.summary().as_text()
    assert_allclose(results.params, fit(data, f"y ~ . - {name}").params)


@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.MisfitWarning")  # made-up roles
def test_columns_with_a_role_are_left_out():
    data = table(150).assign(w=np.arange(150) % 3 + 1, seen=np.arange(150) % 9 > 0)
    results = fit(data, "y ~ a + .", freq_weights="w", event="seen")
    assert set(results.importance.index) == {"a", "b", "idle", "g"}
    assert "s(a)" not in results.model.exog_names and 1.5 < results.params["a"] < 2.5


@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.ExtrapolationWarning")
def test_thirty_rows_of_noise_give_no_false_confidence():
    rng, losses = np.random.default_rng(0), []
    for _ in range(8):
        data = pd.DataFrame(rng.normal(size=(1030, 6)), columns=[*"abcde", "y"])
        losses.append(-fit(data[:30]).predict(data[30:], "logpdf").mean())
    assert np.mean(losses) < stats.norm.entropy() + 0.2


def test_an_almost_noiseless_simulator():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((900, 3)), columns=list("abc"))
    data["y"] = np.sin(3 * data.a * data.b) + data.c**2 + 1e-6 * rng.normal(size=900)
    results, new = fit(data[:400]), data[400:]
    assert np.std(results.predict(new, "median") - new.y) < 0.002
    lower, upper = results.predict(new, "quantile", q=[0.05, 0.95]).to_numpy().T
    assert 0.8 < np.mean((lower < new.y) & (new.y < upper)) < 0.98


def test_counts_get_a_kernel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.random(400), "g": rng.choice(["u", "v"], 400)})
    results = fit(data.assign(y=rng.poisson(np.exp(1 + data.a))), support="counts")
    assert_allclose(results.predict({"a": [0.2, 0.8], "g": "u"}), np.exp([1.2, 1.8]), rtol=0.15)


def test_a_total_beside_its_parts_is_named():
    with pytest.raises(cdewlr.exceptions.NoMaximumError, match="linear function of 'a', 'b', so"):
        fit(table().assign(y=lambda data: data.a + 3 * data.b))


def test_the_callers_own_s_is_no_obstacle():
    data = table(100)[["a", "y"]].rename(columns={"a": "a b"})
    assert_allclose(fit(data, eval_env={"s": np.sin, "Q": np.cos}).params, fit(data).params)


@pytest.mark.parametrize("formula", ["y ~ s(y) * .", "y ~ g * (. - g)"])
def test_the_dot_can_be_multiplied(formula):
    data = table(200)[["a", "g", "y"]]
    assert_allclose(fit(data, formula).get_margeff().margeff["a"], 2, atol=0.4)


def test_a_binary_response_is_pointed_to_a_discrete_support():
    with pytest.warns(cdewlr.exceptions.SupportWarning, match="only two values"):
        cdewlr.cde("y ~ a", table(100).assign(y=lambda data: 1 * (data.b > 0)))
