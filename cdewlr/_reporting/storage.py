"""The saved format: a zip of one JSON tree and NumPy arrays. See docs/saving.rst.

The records in ``_RECORDS`` and their fields *are* the format. To change one, raise ``VERSION``,
add a function to ``_MIGRATIONS`` that upgrades the older tree, and keep a file of each version
in tests/saved.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib
import io
import json
import os
import shutil
import sys
import uuid
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from cdewlr._formula import (
    design,
    expression,
    factors,
    function,
    sample,
    smooth,
    stateful,
    structure,
)
from cdewlr._inference import fit
from cdewlr._numerics import axis, coordinates, nodes, supports, ties, transforms
from cdewlr.exceptions import StorageError

VERSION = 1
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {}  # version -> the upgrade to the next
_RECORDS: dict[str, type] = {
    record.__name__: record
    for record in (
        axis.Axis, axis.Tail, coordinates.Coordinates, coordinates.Tensor,
        design.Column, design.Design, design.Piece, expression.Expression, expression.Module,
        factors.Factor, fit.Course, fit.Covariance, fit.Fit, function.FunctionDesign,
        nodes.Mesh, nodes.Points, sample.Part, sample.Roles, smooth.Smooth, smooth.Warp,
        stateful.Cubic, stateful.Shift, stateful.Spline, stateful.TensorProduct,
        structure.Census, structure.Structure, supports.Counts, supports.Discrete,
        supports.Interval, ties.Ties, transforms.Log, transforms.Logistic,
    )
}  # fmt: skip
_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}

Target = str | os.PathLike[str] | IO[bytes]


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


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[Any] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            return self(value.item())
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        kind = type(value).__name__
        if dataclasses.is_dataclass(value) and _RECORDS.get(kind) is type(value):
            fields = {
                field.name: self(getattr(value, field.name)) for field in dataclasses.fields(value)
            }
            return {"record": [kind, fields]}
        if _CONTAINERS.get(kind) is type(value):
            return {kind: [self(item) for item in value]}
        if isinstance(value, Mapping):
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        return self._pandas(value) or {"import": _address(value)}

    def _pandas(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return {
                "frame": self([{name: column.array for name, column in value.items()}, value.index])
            }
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
        if hasattr(value, "isoformat"):
            return {
                "timedelta" if isinstance(value, pd.Timedelta) else "timestamp": value.isoformat()
            }
        return None

    def _column(self, values: Any) -> Any:
        if getattr(values, "tz", None) is not None:
            return {"zoned": self([values.tz_convert(None), str(values.tz)])}
        plain = np.asarray(values)
        if plain.dtype != object:
            return self(plain)
        codes, labels = pd.factorize(plain)
        period = str(values.dtype) if isinstance(values.dtype, pd.PeriodDtype) else None
        return {"labels": self([codes, [str(v) if period else v for v in labels], period])}


def _labels(codes: Any, labels: list[Any], period: str | None) -> Any:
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
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "labels": _labels,
}
_LEAVES: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "import": lambda address: _import(*address),
}


def _decode(archive: zipfile.ZipFile, node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    [(tag, content)] = node.items()
    decode = functools.partial(_decode, archive)
    if tag == "array":
        return np.load(io.BytesIO(archive.read(f"{content}.npy")), allow_pickle=False)
    if tag == "record":
        record = _RECORDS[content[0]](**{name: decode(field) for name, field in content[1].items()})
        if isinstance(record, expression.Module):
            _import(record.name, "__name__")
        return record
    if tag == "dict":
        return {decode(key): decode(item) for key, item in content}
    if tag in _CONTAINERS:
        return _CONTAINERS[tag](map(decode, content))
    return _LEAVES[tag](content) if tag in _LEAVES else _BUILDERS[tag](*decode(content))


def dumps(kind: str, content: Mapping[str, Any]) -> bytes:
    encoder, buffer = _Encoder(), io.BytesIO()
    tree = {"format": "cdewlr", "version": VERSION, "kind": kind, "content": encoder(content)}
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("results.json", json.dumps(tree, allow_nan=False))
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def loads(data: bytes) -> tuple[str, dict[str, Any]]:
    """The kind of results, and their content."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            tree = json.loads(archive.read("results.json"))
            if tree["format"] != "cdewlr":
                raise KeyError("format")
            if tree["version"] > VERSION:
                raise StorageError(
                    f"The file has format version {tree['version']}, newer than this cdewlr reads "
                    f"({VERSION}). Upgrade cdewlr."
                )
            for version in range(tree["version"], VERSION):
                tree = _MIGRATIONS[version](tree)
            return tree["kind"], _decode(archive, tree["content"])
    except (StorageError, MemoryError):
        raise
    except Exception as error:  # zip, zlib, JSON and NumPy each fail in their own way
        raise StorageError(
            f"The file is damaged, or was not saved by cdewlr ({error!r})."
        ) from error


def write(data: bytes, target: Target) -> None:
    """A path ends up with the old file or the new one, never a part of either."""
    if not isinstance(target, str | os.PathLike):
        target.write(data)
        return
    path = Path(target).expanduser().resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read(source: Target) -> bytes:
    return (
        Path(source).expanduser().read_bytes()
        if isinstance(source, str | os.PathLike)
        else source.read()
    )
