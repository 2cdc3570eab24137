"""Python values to and from the JSON tree of a saved file. docs/saving.rst lists the keys."""

from __future__ import annotations

import datetime
import functools
import importlib
import sys
import uuid
import weakref
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._storage import schema
from cdewlr._storage.schema import Record
from cdewlr._typing import Array
from cdewlr.exceptions import StorageError

_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_FORESTS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_AS_TEXT = {  # a datetime is also a date, so it comes first
    "timestamp": datetime.datetime,
    "date": datetime.date,
    "time": datetime.time,
    "decimal": Decimal,
    "uuid": uuid.UUID,
}


def _address(value: Any) -> list[str]:
    """Where another process could import this function from."""
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    for module in ("numpy", "scipy.special", getattr(value, "__module__", None)):
        if module != "__main__" and module in sys.modules and name:
            found: Any = sys.modules[module]
            for part in name.split("."):
                found = getattr(found, part, None)
            if found is value:
                return [module, name]
    raise StorageError(
        f"The model uses {name or type(value).__name__!r}, which cannot be stored: only plain data "
        "and what can be imported by name can be. Move a function to a module that you import, "
        "or compute its values as a column."
    )


class Encoder:
    """Turns a value into a JSON tree, and gathers the ``arrays`` that the tree numbers."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._numbers: dict[int, int] = {}  # an array that several records share is stored once

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            return self(value.item())
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": repr(value)}
        if (record := schema.describe(value)) is not None:
            return {"record": [record.tag, {k: self(v) for k, v in record.fields.items()}]}
        if value is None or isinstance(value, str | int | float):
            return value
        kind = type(value).__name__
        if _CONTAINERS.get(kind) is type(value):
            return {kind: [self(item) for item in value]}
        if isinstance(value, Mapping):
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray) and value.dtype != object:
            if self._numbers.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                self.arrays.append(value)
            return {"array": self._numbers[id(value)]}
        return self._pandas(value) or {"import": _address(value)}

    def _pandas(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            columns = {name: column.array for name, column in value.items()}
            return {"frame": self([columns, value.index])}
        if isinstance(value, pd.Series):
            return {"series": self([value.array, value.index])}
        if isinstance(value, pd.RangeIndex):
            return {"range": self([value.start, value.stop, value.step, value.name])}
        if isinstance(value, pd.Index):
            levels = [value.get_level_values(k).array for k in range(value.nlevels)]
            return {"index": self([levels, list(value.names)])}
        if isinstance(value, pd.Categorical):
            return {"categorical": self([value.codes, value.categories, value.ordered])}
        if isinstance(value, pd.arrays.IntervalArray):
            return {"intervals": self([value.left, value.right, value.closed])}
        if isinstance(value, pd.api.extensions.ExtensionArray | np.ndarray):
            return self._column(value)
        if isinstance(value, pd.Interval):
            return {"interval": self([value.left, value.right, value.closed])}
        if isinstance(value, pd.Period):
            return {"period": self([value.ordinal, value.freqstr])}
        if isinstance(value, datetime.timedelta):
            return {"timedelta": pd.Timedelta(value).isoformat()}
        for tag, kind in _AS_TEXT.items():
            if isinstance(value, kind):
                return {tag: str(value)}
        return None

    def _column(self, values: Any) -> Any:
        if getattr(values, "tz", None) is not None:
            return {"zoned": self([values.tz_convert(None), str(values.tz)])}
        plain = np.asarray(values)
        if plain.dtype != object:
            return self(plain)
        codes, labels = pd.factorize(plain)
        period = str(values.dtype) if isinstance(values.dtype, pd.PeriodDtype) else None
        return {"labels": self([codes, list(labels), period])}


def _labels(codes: Array, labels: list[Any], period: str | None) -> Any:
    values = np.fromiter([*labels, None], dtype=object)[codes]
    return values if period is None else pd.array(values, dtype=period)


def _import(module: str, name: str) -> Any:
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        raise StorageError(
            f"The saved model needs {module}.{name}, which cannot be imported."
        ) from error


_BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": lambda columns, index: pd.DataFrame(columns, index=index),
    "series": pd.Series,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": lambda levels, names: (
        pd.MultiIndex.from_arrays(levels, names=names)
        if len(levels) > 1
        else pd.Index(levels[0], name=names[0])
    ),
    "categorical": pd.Categorical.from_codes,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "interval": pd.Interval,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "labels": _labels,
}
_LEAVES: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "decimal": Decimal,
    "uuid": uuid.UUID,
    "import": lambda address: _import(*address),
}


def decode(array: Callable[[int], Array], node: Any) -> Any:
    """The value that a tree stands for, but with each record still a plain ``Record``."""
    return _decode(functools.cache(array), node)


def _decode(array: Callable[[int], Array], node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    [(tag, content)] = node.items()
    inner = functools.partial(_decode, array)
    if tag == "array":
        return array(content)
    if tag == "record":
        return Record(content[0], {name: inner(field) for name, field in content[1].items()})
    if tag == "dict":
        return {inner(key): inner(item) for key, item in content}
    if tag in _CONTAINERS:
        return _CONTAINERS[tag](map(inner, content))
    return _LEAVES[tag](content) if tag in _LEAVES else _BUILDERS[tag](*inner(content))


def map_records(function: Callable[[Record], Any], value: Any) -> Any:
    """``value`` with each record replaced by the function of it, the innermost first."""
    inner = functools.partial(map_records, function)
    if isinstance(value, Record):
        return function(Record(value.tag, inner(value.fields)))
    if isinstance(value, dict):
        return {key: inner(item) for key, item in value.items()}
    return type(value)(map(inner, value)) if isinstance(value, list | tuple) else value


def build(record: Record) -> Any:
    if record.tag == "module":  # fail now, and not at the first prediction
        _import(record.fields["name"], "__name__")
    if record.tag == "forest":  # its terms share one, so that it is read and evaluated once
        return _FORESTS.setdefault(id(record.fields["text"]), schema.build(record))
    return schema.build(record)
