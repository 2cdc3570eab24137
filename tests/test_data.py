"""Data as people have it: each form gives the clean frame's result, or names the column."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LINE, fit_normal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import DataError, FormulaWarning

FORMULA = "y ~ I(y**2) + y * (x + I(k**2) + g + b)"


def clean_frame():
    rng = np.random.default_rng(0)
    x, k = rng.integers(-64, 64, 120) / 32, rng.integers(0, 120, 120)
    columns = {"x": x, "k": k * 1.0, "g": rng.choice(list("abc"), 120), "b": rng.random(120) < 0.5}
    return pd.DataFrame(columns | {"y": x + rng.integers(-99, 99, 120) / 64})


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(x=d.x.map(decimal.Decimal)),
    "narrow": lambda d: d.astype({"x": "float32", "y": "float32", "k": "int8"}),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d.g, ["_", "a", "b", "c", "z"])),
    "polars": lambda d: pl.from_pandas(d),
    "polars categorical": lambda d: pl.from_pandas(d).cast({"g": pl.Enum(["a", "b", "c"])}),
    "table": lambda d: pa.Table.from_pandas(d),
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "lists": lambda d: d.to_dict("list"),
    "duplicate index": lambda d: d.set_axis(np.arange(120)[::-1] // 2),
    "multi index": lambda d: d.set_index(["g", "k"], drop=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    clean = clean_frame()
    expected, data = fit_normal(clean, FORMULA), FORMS[form](clean_frame())
    results = fit_normal(data, FORMULA)
    pd.testing.assert_series_equal(results.params, expected.params, rtol=1e-10)
    assert_allclose(expected.predict(data, "logpdf"), expected.predict(which="logpdf"))
    assert_allclose(results.get_margeff().margeff, expected.get_margeff().margeff, rtol=1e-6)
    assert len(results.get_prediction(data, "quantile", q=[0.1, 0.9]).summary_frame()) == 240
    if isinstance(data, pd.DataFrame):
        pd.testing.assert_frame_equal(data, FORMS[form](clean_frame()))
        assert results.fittedvalues.index.equals(data.index)


@pytest.mark.parametrize("form", ["nullable", "arrow", "objects"])
@given(st.lists(st.tuples(st.integers(0, 119), st.integers(0, 4)), min_size=1, max_size=8))
def test_missing_values(form, holes):
    clean, data = clean_frame(), FORMS[form](clean_frame())
    for row, column in holes:
        data.iloc[row, column] = pd.NA
    gone = sorted({row for row, _ in holes})
    results, expected = fit_normal(data, FORMULA), fit_normal(clean.drop(gone), FORMULA)
    pd.testing.assert_series_equal(results.params, expected.params, rtol=1e-10)
    assert f"Dropped (missing):,{len(gone)}\n" in results.summary().as_csv()
    predicted = results.predict(data, "cdf")
    assert list(predicted.index[predicted.isna()]) == gone
    assert_allclose(predicted.dropna(), expected.predict(which="cdf"), atol=1e-9)


def test_missing_raise_and_all_missing():
    data = clean_frame().assign(x=np.nan)
    with pytest.raises(DataError, match="'x': 120"):
        cdewlr.cde(FORMULA, data, missing="raise")
    with pytest.raises(DataError, match="'x' is always missing"):
        cdewlr.cde(FORMULA, data)
    results = fit_normal(clean_frame(), FORMULA)
    assert results.predict(data).isna().all() and results.predict(data.assign(x=None)).isna().all()
    assert results.get_prediction(data).summary_frame().isna().all(axis=None)
    assert np.isnan(results.get_distribution(data).mean()).all()


def test_one_row():
    data = clean_frame()
    results = fit_normal(data, FORMULA)
    for row in (data.iloc[5], data.iloc[5].to_dict(), [data.iloc[5].to_dict()]):
        assert_allclose(results.predict(row), results.fittedvalues[5])


def test_integers_whose_square_overflows():
    data = clean_frame()
    huge = data.assign(k=data.k.astype("int64") * 10**12)
    assert_allclose(fit_normal(huge, FORMULA).predict(huge), fit_normal(data, FORMULA).fittedvalues)


def with_stray(column):
    return column.astype(object).mask(column.index == 3, "n/a")


@pytest.mark.parametrize("name", ["x", "k", "y"])
@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda c: c.astype(str), "numbers as text"),
        (with_stray, "'n/a'"),
        (lambda c: c.astype(str).str.replace(".", ","), "decimal commas"),
        (lambda c: "$" + c.abs().astype(str), "marks"),
        (lambda c: pd.to_datetime(c * 1e2, unit="D"), "dates"),
        (lambda c: pd.to_datetime(c * 1e2, unit="D").dt.strftime("%Y-%m-%d"), "dates"),
        (lambda c: c.mask(c.index == 3, np.inf), "infinite at index 3"),
    ],
)
def test_misread_columns(name, spoil, message):
    clean = clean_frame()
    data = clean.assign(**{name: spoil(clean[name])})
    if not (name == "x" and data.x.dtype.kind == "M"):  # a covariate's dates count in days
        with pytest.raises(DataError, match=f"'{name}'.*{message}"):
            cdewlr.cde(FORMULA, data)
    with pytest.raises(DataError, match=f"'{name}'.*{message}"):
        fit_normal(clean, FORMULA).predict(data, "pdf")


def test_numbers_as_labels_need_c():
    data = clean_frame().assign(code=lambda d: d.g.map({"a": "01", "b": "02", "c": "03"}))
    assert len(fit_normal(data, "y ~ I(y**2) + y * C(code)").params) == 4
    data["code"] = data.code.astype("Int64")
    results = fit_normal(data, "y ~ I(y**2) + y * C(code)")
    assert "y:C(code)[T.2]" in results.params
    assert_allclose(results.predict({"code": 2.0}), data.y[data.code == 2].mean())
    assert list(results.get_margeff().margeff.index) == ["code[T.2]", "code[T.3]"]


def test_unseen_level_and_absent_column():
    data = clean_frame()
    results = fit_normal(data, FORMULA)
    with pytest.raises(DataError, match="g has the level 'z'"):
        results.predict(data.assign(g="z"))
    with pytest.raises(DataError, match="no column 'x'. Did you mean 'X '"):
        results.predict(data.rename(columns={"x": "X "}))
    with pytest.raises(DataError, match="'g' holds lists"):
        cdewlr.cde(FORMULA, data.assign(g=[[1]] * 120))
    with pytest.raises(DataError, match="more than one column called 'x'"):
        cdewlr.cde(FORMULA, pd.concat([data, data.x], axis=1))
    for twin in ("a ", "A", "a.", "\uff41"):
        with pytest.warns(FormulaWarning, match="differ only by spaces, case"):
            cdewlr.cde(FORMULA, data.assign(g=data.g.mask(data.index < 9, twin)))


def test_later_changes_to_the_data_do_not_reach_the_model():
    data = clean_frame()
    model = cdewlr.cde(FORMULA, data, support=LINE)
    before = model.fit("newton").params
    data.loc[:, "y"] = 0.0
    assert model.fit("newton").params.equals(before)
