"""``missing="indicate"``, against statsmodels on tables that were filled and flagged by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import DataError, ExtrapolationWarning, FormulaWarning, UnsupportedError

OLS = {"shape": "normal", "scale": "1", "missing": "indicate"}


def table(seed=0, share=0.25, n=200):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n) + 1, "z": rng.normal(size=n)})
    data["g"], lost = rng.choice(["a", "b"], n), rng.random((2, n)) < share
    data["y"] = 2 * data.x + data.z + (data.g == "a") + lost[0] - lost[1] + rng.normal(size=n)
    data["k"] = rng.poisson(np.exp(data.y / 4))
    return data.assign(x=data.x.mask(lost[0]), g=data.g.mask(lost[1]))


def by_hand(rows, training):
    middle = training.x.quantile(0.5, interpolation="lower")
    return rows.assign(x=rows.x.fillna(middle), flag=rows.x.isna(), g=rows.g.fillna("none"))


@settings(max_examples=5)
@given(st.integers(0, 100), st.floats(0.1, 0.7), st.sampled_from(["x + g", "np.log(x) * g"]))
def test_a_fit_and_its_predictions_are_those_of_the_filled_table(seed, share, terms):
    data, new = table(seed, share), table(seed + 1)
    before = data.copy()
    ours = cdewlr.cde(f"y ~ {terms}", data, **OLS).fit()
    theirs = smf.ols(f"y ~ {terms} + flag", by_hand(data, data)).fit()
    assert ours.nobs == len(data) and ours.llf == pytest.approx(theirs.llf)
    assert ours.params["missing(x)[T.True]"] == pytest.approx(theirs.params["flag[T.True]"])
    assert ours.params["g[T.(missing)]"] == pytest.approx(theirs.params["g[T.none]"], abs=1e-6)
    for results in (ours, pickle.loads(pickle.dumps(ours))):
        assert_allclose(results.predict(new), theirs.predict(by_hand(new, data)), rtol=1e-6)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "dtypes", [{"x": "Float64", "g": "string"}, {"x": object, "g": "category"}]
)
def test_any_dtype_and_a_row_of_nothing(dtypes):
    data = table()
    ours = cdewlr.cde("y ~ x + g", data.astype(dtypes), **OLS).fit()
    theirs = smf.ols("y ~ x + g + flag", by_hand(data, data)).fit()
    expected = theirs.fittedvalues[data.x.isna() & data.g.isna()].iloc[0]
    assert ours.predict({"x": None, "g": None}).item() == pytest.approx(expected)
    assert_allclose(ours.predict(data.astype(dtypes)), theirs.fittedvalues, rtol=1e-6)


def test_links_and_discrete_supports():
    data = table().assign(high=lambda d: (d.y > 3.5) * 1)
    counts = cdewlr.cde("k ~ x + g", data, shape="poisson", missing="indicate").fit()
    assert counts.llf == pytest.approx(
        smf.poisson("k ~ x + g + flag", by_hand(data, data)).fit(disp=0).llf
    )
    two = cdewlr.cde("high ~ x + g", data, support=cdewlr.Discrete([0, 1]), missing="indicate")
    logit = smf.logit("high ~ x + g + flag", by_hand(data, data)).fit(disp=0)
    assert_allclose(two.fit().predict(data), logit.predict(), rtol=1e-4)


def test_the_scale_is_flagged_too():
    data = table()
    ours = cdewlr.cde("y ~ z", data, **OLS | {"scale": "x"}).fit()
    same = cdewlr.cde("y ~ z", by_hand(data, data), shape="normal", scale="x + flag").fit()
    assert_allclose(ours.params, same.params)


def test_the_dot_keeps_a_mostly_missing_column_and_a_ticked_box():
    data = table(share=0.6).drop(columns="k")
    data["ticked"] = np.where(np.arange(200) % 2, 1, np.nan)
    data["y"] += 3 * data.ticked.isna()
    results = cdewlr.cde("y ~ .", data, **OLS).fit()
    assert results.nobs == 200 and set(results.importance.index) >= {"x", "ticked"}
    assert (data.y - results.predict(data)).std() < 1.2
    with pytest.warns(FormulaWarning, match='missing="indicate"'):
        cdewlr.cde("y ~ .", table(share=0.4), shape="normal", scale="1")


def test_scores_effects_and_plots_use_every_row():
    data = table()
    results = cdewlr.cde("y ~ x + g", data, **OLS).fit()
    assert_allclose(results.evaluate(data), results.evaluate())
    assert results.get_margeff().margeff["x"] == pytest.approx(results.params["x"])
    assert results.predict(data, marginal=True).item() == pytest.approx(data.y.mean())
    ours = cdewlr.cross_validate("y ~ x + g", data, **OLS).log_score.item()
    keywords = {"shape": "normal", "scale": "1"}
    same = cdewlr.cross_validate("y ~ x + g + flag", by_hand(data, data), **keywords)
    assert ours == pytest.approx(same.log_score.item())
    mostly = cdewlr.cde("y ~ x", table(share=0.7), **OLS).fit()
    assert np.ptp(mostly.plot_terms("x").axes[0].lines[0].get_ydata()) > 0.5


def test_a_gap_that_the_fit_never_saw():
    data = table()
    results = cdewlr.cde("y ~ z + C(k > 2)", data, **OLS).fit()
    with pytest.warns(ExtrapolationWarning, match="gap in 'z'"):
        guess = results.predict({"z": np.nan, "k": 1})
    middle = data.z.quantile(0.5, interpolation="lower")
    assert guess.item() == results.predict({"z": middle, "k": 1}).item()
    with pytest.raises(DataError, match=r"\(missing\)"):
        cdewlr.cde("y ~ g", data.dropna(), **OLS).fit().predict({"g": None})


def test_responses_offsets_and_weights_are_never_filled():
    data = table()
    assert cdewlr.cde("x ~ z", data, **OLS).nobs == data.x.count()
    assert cdewlr.cde("y ~ z + offset(x)", data, **OLS).nobs == data.x.count()
    assert cdewlr.cde("y ~ x", data, sampling_weights="x", **OLS).nobs == data.x.count()
    with pytest.raises(UnsupportedError, match="regression formula"):
        cdewlr.cde("y ~ y + x:y", data, missing="indicate")
    with pytest.raises(DataError, match="always missing"):
        cdewlr.cde("y ~ x", data.assign(x=np.nan), **OLS)


def test_dask_with_a_partition_of_gaps():
    dd = pytest.importorskip("dask.dataframe")
    data = table().sort_values("x", ignore_index=True)
    lazy = dd.from_pandas(data, npartitions=6)
    ours, theirs = (cdewlr.cde("y ~ x + g", each, **OLS).fit() for each in (lazy, data))
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.predict(lazy).compute(), theirs.fittedvalues, rtol=1e-6)


def test_beside_a_bar():
    data = table().assign(id=np.arange(200) % 20)
    data["y"] += np.random.default_rng(1).normal(size=20)[data.id]
    ours = cdewlr.cde("y ~ x + g + (1 | id)", data, **OLS).fit()
    theirs = smf.mixedlm("y ~ x + g + flag", by_hand(data, data), groups="id").fit(method="powell")
    assert ours.params["missing(x)[T.True]"] == pytest.approx(theirs.params["flag[T.True]"], 1e-3)
    assert_allclose(ours.predict(data), theirs.fittedvalues, atol=1e-3)
    assert cdewlr.cde("y ~ z + (1 | id)", data.assign(id=data.id.mask(data.z > 1)), **OLS).nobs == (
        np.sum(data.z <= 1)
    )
