"""Any table becomes a pandas frame of plain dtypes. The user's data is only read."""

from __future__ import annotations

import contextlib
import difflib
import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cdewlr._checks import listing
from cdewlr._data.labels import Levels
from cdewlr._data.text import misread
from cdewlr._typing import Array
from cdewlr.exceptions import DataError, UnsupportedError

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_DATES = ("date", "datetime", "datetime64")


def is_dask(data: object) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


def as_frame(data: Any, wanted: Collection[str] = ()) -> pd.DataFrame:
    """``data`` as a DataFrame. A Series is one row, unless it is one of the ``wanted`` columns."""
    frame = _as_pandas(data, wanted)
    if ordered := [k for k, dtype in enumerate(frame.dtypes) if is_ordered_arrow(dtype)]:
        frame = frame.copy(deep=False)
    for k in ordered:
        frame.isetitem(k, frame.iloc[:, k].array.__arrow_array__().to_pandas().array)
    return frame


def is_ordered_arrow(dtype: object) -> bool:
    return getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False)


def _as_pandas(data: Any, wanted: Collection[str]) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        if data.name in wanted and not data.index.isin(list(wanted)).any():
            return data.to_frame()
        return data.astype(object).to_frame().T
    if is_dask(data):
        raise UnsupportedError(
            "This needs rows in memory, so it does not take a Dask DataFrame. Pass a pandas one, "
            "or use predict, which is lazy."
        )
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas"):
        try:
            return pd.DataFrame(data.to_pandas())
        except ImportError:  # Polars converts through pyarrow
            return pd.DataFrame(data.to_dict(as_series=False))
    raise DataError(
        f"The data must have named columns, which a {type(data).__name__} does not offer. Pass a "
        "pandas, Polars, Arrow or Dask table, or a dict of arrays."
    )


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    lengths = {name: len(values) for name, values in data.items() if np.ndim(values)}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns differ in length: {lengths}.")
    for name in lengths:
        if np.ndim(data[name]) > 1:
            raise DataError(f"Column {name!r} has more than one dimension. Split it into columns.")
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if len(indexes) < len(lengths) and any(not i.equals(indexes[0]) for i in indexes):
        raise DataError(
            "The dict holds Series whose indexes differ, beside plain arrays, so it is not clear "
            "which values share a row. Build a DataFrame first."
        )
    return pd.DataFrame(dict(data), index=None if lengths else [0])


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as it is now, whatever its owner does to it later.

    From pandas 3, a shallow copy costs nothing and is copied for real on the first write.
    """
    return frame.copy(deep=int(pd.__version__.partition(".")[0]) < 3)


def missing_column(name: object, columns: Sequence[Hashable]) -> DataError:
    texts = {str(column).strip("\ufeff \t").lower(): column for column in columns}
    near = difflib.get_close_matches(str(name).lower(), texts, n=1)
    if near:
        hint = f"Did you mean {texts[near[0]]!r}?"
        hint += "" if str(texts[near[0]]).isidentifier() else ' In a formula, write Q("...").'
    elif len(columns) == 1 and re.search(r"[;\t|,]", str(columns[0])):
        hint = f"Its only column is {columns[0]!r}: was the file read with the wrong separator?"
    else:
        hint = f"Its columns are {listing(columns, 12) or 'none'}."
    return DataError(f"The data has no column {name!r}. {hint}")


def check_columns(names: Iterable[object], columns: Collection[Hashable]) -> None:
    for name in names:
        if name not in columns:
            raise missing_column(name, list(columns))


def select(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, pd.Series]:
    for name in names:
        check_columns([name], frame.columns)
        if isinstance(frame[name], pd.DataFrame):
            raise DataError(f"The data has more than one column called {name!r}. Rename one.")
    return {name: frame[name] for name in names}


def is_missing(column: pd.Series) -> Array:
    if types.is_float_dtype(column.dtype):  # Arrow and Float64 can hold NaN as well as NA
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy()


def _plain(name: str, column: pd.Series) -> Any:
    """A copy of a complete column as floats, integers, booleans, dates or labels."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.array.copy()
    if types.is_bool_dtype(dtype):
        return column.to_numpy(dtype=bool, copy=True)
    if types.is_complex_dtype(dtype):
        raise DataError(f"Column {name!r} holds complex numbers. Use its real part or modulus.")
    if types.is_integer_dtype(dtype) and not (len(column) and column.max() >= 2**63):
        return column.to_numpy(dtype=np.int64, copy=True)
    if types.is_numeric_dtype(dtype):
        return column.to_numpy(dtype=float, copy=True)
    if dtype.kind in "mM":
        return column.array.copy()
    values = column.to_numpy(dtype=object, copy=True)
    content = types.infer_dtype(values)
    if content in _NUMBERS:
        whole = content == "integer" and np.abs(values).max() < 2**63
        return values.astype(np.int64 if whole else float)
    if content == "mixed" and not all(map(types.is_hashable, values)):
        raise DataError(f"Column {name!r} holds lists or the like. Give each row a single value.")
    if content in _DATES:
        return pd.to_datetime(values).array
    return values.astype(bool) if content == "boolean" else pd.Series(values, dtype=object)


def kind_of(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "labels"
    kinds = {"f": "numbers", "i": "numbers", "b": "booleans", "M": "dates", "m": "dates"}
    return kinds.get(column.dtype.kind, "labels")


def complete_mask(columns: Mapping[str, pd.Series], n: int) -> Array:
    complete = np.ones(n, dtype=bool)
    for column in columns.values():
        complete &= ~is_missing(column)
    return complete


def clean(
    columns: Mapping[str, pd.Series], n: int, may_be_infinite: Collection[str] = ()
) -> tuple[pd.DataFrame, Array]:
    """The complete rows with plain dtypes, and a mask of which rows they are."""
    complete = complete_mask(columns, n)
    count, plain = int(complete.sum()), {}
    for name, column in columns.items():
        plain[name] = values = _plain(name, column if count == n else column[complete])
        if values.dtype == float and name not in may_be_infinite and np.isinf(values).any():
            rows = column.index[complete][np.isinf(values)]
            raise DataError(
                f"Column {name!r} is infinite at index {listing(rows)}. Correct those values, or "
                "replace them with NaN to have the rows treated as missing."
            )
    return pd.DataFrame(plain, index=pd.RangeIndex(count), copy=False), complete


def not_numeric(name: str, column: pd.Series) -> DataError:
    """The error for a column of labels or dates where numbers are needed."""
    if kind_of(column) == "dates":
        return DataError(
            f"Column {name!r} holds dates or durations, where numbers are needed. "
            "Convert it to a number, such as (dates - dates.min()).dt.days."
        )
    values = list(column.unique()[:2000])
    if isinstance(column.dtype, pd.CategoricalDtype):
        return DataError(
            f"Column {name!r} is categorical, but numbers are needed. Use astype; or for a "
            "response with ordered levels, .cat.as_ordered()."
        )
    example = values[0] if values else "yes"  # a partition may have no rows
    text = (
        f"Column {name!r} holds text, such as {listing(values, 3)}, where numbers are needed. "
        f"For an event, compare it with a label, as in data[{name!r}] == {example!r}. For a "
        "rating, use pd.Categorical(column, levels, ordered=True)."
    )
    return DataError(misread(name, values) or text)


def numbers(frame: pd.DataFrame, name: str) -> Array:
    if len(frame) and kind_of(frame[name]) not in ("numbers", "booleans"):
        raise not_numeric(name, frame[name])
    return frame[name].to_numpy(dtype=float)


def are_dates(values: Any) -> bool:
    """Durations count too."""
    return getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m")


def in_days(values: Any) -> Any:
    """Durations in days, and dates in days since 1970 on their own clock. Others are kept."""
    if not are_dates(values):
        return values
    values = pd.Series(values)
    if values.dtype.kind == "M":
        values = values.dt.tz_localize(None) - pd.Timestamp(0).as_unit("s")
    return (values / pd.Timedelta(days=1).as_unit("s")).to_numpy(dtype=float)


def numbers_or_days(values: Any) -> Array:
    if isinstance(values, pd.Series) and len(values) and isinstance(values.iloc[0], str):
        raise not_numeric(values.name, values)
    return np.asarray(in_days(values), dtype=float)


def shown(value: object, digits: int) -> str:
    """A float to so many digits, and a date without the time if that is midnight."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def span_text(name: object, values: pd.Series) -> str:
    """As in "x from 1 to 2.5"."""
    ends = (end if are_dates(values) else float(end) for end in (values.min(), values.max()))
    low, high = (shown(end, 4) for end in ends)
    return f"{name} = {low}" if values.min() == values.max() else f"{name} from {low} to {high}"


def _as_dates(name: str, column: pd.Series) -> pd.Series:
    """Only text in the order year, month, day is read here. Other text may yet be a label."""
    if kind_of(column) != "labels":
        raise DataError(f"Column {name!r} held dates or durations in the fit, and not numbers.")
    if all(re.match(r"\d{4}-\d\d-\d\d", str(value)) for value in column.unique()):
        with contextlib.suppress(ValueError, TypeError):
            return pd.to_datetime(column.astype(object), format="ISO8601")
    return column


def label_scores(labels: Sequence[Any], values: Any) -> Array:
    """Each value's place among an ordered response's labels; NaN if it is missing."""
    codes, found = pd.factorize(np.asarray(values, dtype=object).ravel())
    places = np.array(Levels(tuple(labels)).find(found), dtype=int)
    if len(unknown := found[places < 0]):
        raise DataError(
            f"The response has no level {listing(unknown)}. Its levels are {listing(labels, 12)}."
        )
    scores = np.append(places, np.nan)
    return scores[codes].reshape(np.shape(values))


def new_rows(
    data: pd.DataFrame, kinds: Mapping[str, str], labelled: Collection[str] = ()
) -> tuple[pd.DataFrame, Array]:
    """Clean new data, holding each column to the kind that it had in the fit.

    The fit took the ``labelled`` columns as labels, so there "101" can stand for 101.
    """
    frame, complete = clean(select(data, list(kinds)), len(data))
    for name, kind in kinds.items():
        column = frame[name]
        if kind == "numbers" and isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column = pd.Series(_plain(name, column.astype(object)))
        if kind == "numbers" and kind_of(column) == "labels" and name in labelled:
            with contextlib.suppress(ValueError, TypeError):
                frame[name] = column = pd.to_numeric(column)
        if kind == "numbers" and kind_of(column) != kind:
            frame[name] = numbers(frame, name)
        if kind == "dates" and kind_of(column) != kind and len(frame):
            frame[name] = _as_dates(name, column)
        if kind == "labels" and column.dtype.kind == "i" and column.abs().max() > 2**53:
            frame[name] = column.astype(object)  # a formula would round these IDs to floats
    return frame, complete
