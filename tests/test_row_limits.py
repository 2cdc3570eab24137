"""given= and clip= with a limit for each row."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers_reports import KINDS, NEW, fitted, numerical_se, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import CDEError, DataError, UnsupportedError

ROWS = NEW.assign(a=[1, -np.inf, 2.5], b=[4, 3, np.inf])
QUESTIONS = {"mean": {}, "std": {}, "quantile": {"q": [0.1, 0.9]}, "sf": {"y": 2.7}, "gini": {}}


@given(st.lists(st.floats(0, 20), min_size=3, max_size=3))
def test_an_exponential_has_no_memory(ages):
    results = fitted("kernel")
    mean = results.predict(NEW)
    assert_allclose(results.predict(NEW, given=(ages, None)) - ages, mean, rtol=1e-6)
    restricted = -mean * np.expm1(-np.array(ages) / mean)
    assert_allclose(results.predict(NEW, clip=(None, ages)), restricted, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keyword", ["given", "clip"])
def test_each_row_gets_what_its_own_numbers_would_give(kind, keyword):
    results = fitted(kind)
    for which, at in QUESTIONS.items():
        found = results.get_prediction(ROWS, which, **at, **{keyword: ("a", "b")})
        each = [
            results.get_prediction(ROWS.loc[[k]], which, **at, **{keyword: (row.a, row.b)})
            for k, row in ROWS.iterrows()
        ]
        expected = pd.concat([own.summary_frame() for own in each])
        assert_allclose(found.summary_frame(), expected, rtol=1e-5, atol=1e-9)


def test_like_rows_that_share_their_panels():
    results, ages = fitted("learned transform"), np.array([0.01, 1, 1.01, 2, 9])
    rows = NEW.iloc[[0] * 5].reset_index(drop=True)
    found = results.get_prediction(rows, given=(ages, ages + 1.5)).summary_frame()
    each = [results.get_prediction(rows[:1], given=(a, a + 1.5)).summary_frame() for a in ages]
    assert_allclose(found, pd.concat(each), rtol=1e-7)


def test_the_distribution_has_each_rows_own_atoms():
    results = fitted("log-normal")
    law = results.get_distribution(ROWS, clip=(None, "b"))
    assert_allclose(law.pmf(3.0), [0, results.predict(ROWS, "sf", y=3)[3], 0])
    assert_allclose(law.mode(), [4, 3, results.predict(ROWS, "mode")[5]], rtol=1e-5)
    assert [region[-1][1] for region in law.hdr()[:2]] == [4, 3]


def test_a_series_goes_by_its_index_and_an_incomplete_row_keeps_its_place():
    results, rows = fitted("link"), ROWS.assign(x=[np.nan, 0.5, 0.9])
    expected = results.predict(ROWS, given=("a", None)).mask(rows.x.isna())
    for limit in (rows.a.iloc[::-1], rows.a.to_numpy(), "a"):
        assert_allclose(results.predict(rows, given=(limit, None)), expected)
    assert list(rows) == ["x", "g", "a", "b"]


def test_a_population_mixes_the_rows_after_their_limits():
    results, options = fitted("kernel"), {"given": ("t", None), "marginal": True}
    found = results.get_prediction(**options)
    assert_allclose(found.predicted, (results.predict() + table().t).mean())
    assert_allclose(found.se, numerical_se(results, lambda r: r.predict(**options)), rtol=1e-4)
    median = results.predict(which="median", **options).item()
    assert_allclose(results.predict(which="cdf", y=median, given=("t", None)).mean(), 0.5)
    clipped = results.predict(clip=(0, "t"), marginal=True)
    assert_allclose(clipped, results.predict(clip=(0, "t")).mean())
    with pytest.raises(UnsupportedError, match="atom at every limit"):
        results.predict(which="median", clip=(0, "t"), marginal=True)


@pytest.mark.parametrize("column", ["t", "x"])
def test_an_effect_holds_the_limit_fixed(column):
    results = fitted("kernel")
    found, expected = results.get_margeff(given=(column, None)), results.get_margeff()
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-4)


def test_dask():
    results, lazy = fitted("link"), dd.from_pandas(table(), npartitions=2)
    expected = results.predict(given=("t", None))
    assert_allclose(results.predict(lazy, given=("t", None)).compute(), expected)
    assert_allclose(results.predict(lazy, given=("t", None), marginal=True), expected.mean())
    with pytest.raises(UnsupportedError, match="columns' names"):
        results.predict(lazy, given=(table().t, None))


def test_a_level_is_not_taken_for_a_column():
    levels = pd.cut(table().y, [0, 1.5, 3, 99], labels=["low", "mid", "top"])
    results = cdewlr.cde("y ~ x", table().assign(y=levels)).fit()
    rows = NEW.assign(mid="low", least=["mid", "low", "top"])
    assert not results.predict(rows, "pmf", y="low", given=("mid", None)).any()
    found = results.predict(rows, "pmf", y="low", given=("least", None))
    assert_allclose(found, results.predict(rows, "pmf", y="low") * [0, 1, 0])


@pytest.mark.parametrize(
    ("window", "message"),
    [
        (([1, np.nan, 1], None), "missing at index 3"),
        (("b", 3.5), "above its upper one, or at infinity, at index 7, 5"),
        (([1, 2], None), "one value for each row"),
        (("g", None), "values of the response"),
        (("age", None), "age"),
    ],
)
def test_bad_limits(window, message):
    with pytest.raises(DataError, match=message):
        fitted("link").predict(ROWS, given=window)


def test_a_table_is_not_a_pair():
    with pytest.raises(CDEError, match="must be a pair"):
        fitted("link").predict(ROWS, given=ROWS[["a", "b"]] + 1)
