"""Labels are matched however they are spelt, and survive saving whatever their type."""

import datetime
import io
import json
import pickle
import uuid
import zipfile
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import cdewlr
from cdewlr._data import intake
from cdewlr.exceptions import DataError, FormulaWarning, StorageError

QUICK = {"shape": "normal", "scale": "1"}
RATINGS = ["low", "mid", "high"]
DAYS = pd.date_range("2020-01-13", periods=4)


def table(labels, n=120):
    rng, group = np.random.default_rng(0), np.arange(n) % len(labels)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": pd.Series(list(labels))[group].array})
    return data.assign(y=data.x + 3 * group + rng.normal(size=n))


def fit(formula, labels):
    return cdewlr.cde(formula, table(labels), **QUICK).fit()


@pytest.mark.parametrize("formula", ["y ~ C(g)", "y ~ s(C(g))", "y ~ s(x, C(g))"])
@pytest.mark.parametrize(
    "known, respelt",
    [
        (["101", "102", "103"], [101, 102, 103]),
        (["101", "102", "103"], [101.0, 102.0, 103.0]),
        (["001", "002", "010"], [1, 2, 10]),
        (["1", "2", "x"], [1, "2.0", "X"]),
        (["g01", "g02", "café au lait"], ["G01 ", "\u00a0g02", "Cafe\u0301  au lait"]),
        (["a", "b"], ["<b>a</b>", "\x1b[31mb\x1b[0m"]),
        (["0", "1"], [False, True]),
        ([False, True], ["FALSE", "true"]),
        (DAYS, ["2020-01-13", "14 Jan 2020", "15/01/2020", "January 16, 2020"]),
        (DAYS.strftime("%Y-%m-%d"), DAYS.date),
        ([datetime.time(8), datetime.time(9, 30)], ["08:00", "9:30:00"]),
        (pd.period_range("2020-01", periods=2, freq="M"), ["2020-01", "Feb 2020"]),
    ],
)
def test_what_plainly_matches_is_matched(formula, known, respelt):
    results = fit(formula, known)
    assert_allclose(results.predict(table(respelt)), results.fittedvalues)


def test_long_ids_keep_their_digits():
    ids = [10**17 + k for k in range(3)]
    data = table(list(map(str, ids))).astype({"g": "category"})
    results = cdewlr.cde("y ~ s(g)", data, **QUICK).fit()
    assert_allclose(results.predict(table(ids)), results.fittedvalues)


def test_a_kernel_matches_labels_too():
    results = cdewlr.cde("y ~ I(y**2) + y + y:s(g)", table(["a", "b", "c"])).fit()
    assert_allclose(results.predict({"g": ["B "]}), results.predict({"g": ["b"]}))


def test_text_stands_for_numbers_that_are_labels():
    new = pd.DataFrame({"id": ["101", "003"]})
    assert intake.new_rows(new, {"id": "numbers"}, {"id"})[0].id.tolist() == [101, 3]
    with pytest.raises(DataError, match=r"Convert it with pd.to_numeric.$"):
        intake.new_rows(new, {"id": "numbers"})


@pytest.mark.filterwarnings("ignore:.*levels that differ only")
@pytest.mark.parametrize(
    "known, label, cause",
    [
        (["g01", "g02", "g03"], "g-3", "another spelling of 'g03'"),
        (["Zürich", "Bern"], "Zurich", "another spelling of 'Zürich'"),
        (["01", "1", "2"], 1, "another spelling of '01'"),
        (["a", "A", "b"], "B", "another spelling of 'b'"),
        (pd.to_datetime(["2020-01-02", "2020-03-04"]), "02/01/2020", "spelling of '2020-01-02"),
        (DAYS.tz_localize("UTC"), DAYS[1], "another spelling of '2020-01-14"),
        (DAYS, "14/01/20", "not the sort of label that '2020-01-13"),
        (["g01", "g02", "g03"], 3, "not the sort of label that 'g01' is"),
    ],
)
def test_a_doubtful_match_is_named_and_not_made(known, label, cause):
    results = fit("y ~ s(C(g))", known)
    with pytest.warns(FormulaWarning, match=f"{cause}.*counts as a new group"):
        found = results.predict({"g": [label]})
    assert_allclose(found, results.predict({"g": ["new"]}))
    with pytest.raises(DataError, match=f"did not see.*{cause}"):
        fit("y ~ C(g)", known).predict({"g": [label]})


@pytest.mark.parametrize(
    "known, label",
    [
        (["g01", "g02"], "g10"),
        (["101", "102"], 103),
        (["13-1-10", "2-1-10"], "1-13-10"),
        (["1-12", "2-1"], "11-2"),
        (DAYS, "2021-05-05"),
    ],
)
def test_a_new_group_needs_no_warning(known, label):
    results = fit("y ~ s(C(g))", known)
    assert_allclose(results.predict({"g": [label]}), results.params["Intercept"])


LABELS = {
    "date": lambda k: datetime.date(2020, 1, 1) + datetime.timedelta(k),
    "datetime": lambda k: datetime.datetime(2020, 1, 1, k // 60, k % 60),
    "zoned": lambda k: pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.Timedelta(days=k),
    "time": lambda k: datetime.time(k // 60, k % 60),
    "month": lambda k: pd.Period("2020-01") + k,
    "week": lambda k: pd.Period("2020-01-01", "W") + k,
    "timedelta": lambda k: datetime.timedelta(k, 30),
    "decimal": lambda k: Decimal(k) / 10,
    "uuid": lambda k: uuid.UUID(int=k * 7**40),
    "interval": lambda k: pd.Interval(k, k + 1),
}


@pytest.mark.parametrize("dtype", [None, object, "category"])
@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_type_survive_saving(kind, dtype):
    data = table([LABELS[kind](k) for k in range(4)])
    data = data.astype({"g": dtype}) if dtype else data
    data.index = pd.Index(list(map(LABELS[kind], range(120))), dtype=dtype)
    results = cdewlr.cde("y ~ x + s(C(g))", data, **QUICK).fit()
    loaded = pickle.loads(pickle.dumps(results))
    assert list(loaded.fittedvalues.index) == list(data.index)
    assert_allclose(loaded.fittedvalues, results.fittedvalues)
    assert_allclose(loaded.predict(data), results.fittedvalues)
    assert_allclose(loaded.predict(which="cdf", y=data.y), results.predict(data, "cdf"))


@pytest.mark.parametrize(
    "edit",
    [
        lambda tree: tree.update(kind="newer"),
        lambda tree: tree.update(content=None),
        lambda tree: tree["content"]["dict"].append(["newer", 1]),
        lambda tree: tree["content"]["dict"].pop(0),
        lambda tree: tree["content"]["dict"].append(["fit", 1]),
    ],
)
def test_an_edited_file_is_a_storage_error(edit):
    file, edited = io.BytesIO(), io.BytesIO()
    fit("y ~ x", "ab").save(file)
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(edited, "w") as new:
        edit(tree := json.loads(old.read("results.json")))
        for name in old.namelist():
            new.writestr(name, json.dumps(tree) if name == "results.json" else old.read(name))
    with pytest.raises(StorageError):
        cdewlr.load(io.BytesIO(edited.getvalue()))


def backed(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize(
    "convert",
    [
        backed,
        pa.Table.from_pandas,
        lambda data: dict(backed(data).items()),
        lambda data: dd.from_pandas(backed(data), npartitions=2),
        lambda data: pl.from_pandas(data).cast({"y": pl.String}).cast({"y": pl.Enum(RATINGS)}),
    ],
)
def test_an_ordered_arrow_column_is_ordinal(convert):
    data = table("ab")[["x", "y"]].assign(y=lambda d: pd.qcut(d.y, 3, labels=RATINGS))
    other = convert(data)
    results, expected = cdewlr.cde("y ~ x", other).fit(), cdewlr.cde("y ~ x", data).fit()
    pd.testing.assert_series_equal(results.params, expected.params, rtol=1e-5)
    if isinstance(other, pd.DataFrame):
        assert isinstance(other.y.dtype, pd.ArrowDtype)


def test_age_bands_with_open_ends_are_labels():
    ages = ["<25", "25-29", "30-35", ">35"]
    data = pd.DataFrame({"age": ages * 10, "y": np.arange(40.0) % 7})
    results = cdewlr.cde("y ~ age", data, shape="normal", scale="1").fit()
    assert results.predict({"age": ages}).tolist() == pytest.approx(
        data.y.groupby(data.age).mean()[ages].tolist()
    )
