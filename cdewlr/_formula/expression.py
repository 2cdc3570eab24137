"""One piece of Python from a formula, with every name in it resolved once and for all."""

from __future__ import annotations

import ast
import functools
import importlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._data.intake import in_days, kind_of, label_scores, not_numeric
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, FormulaError


@dataclass(frozen=True)
class Module:
    """A module, held by name so that it can be pickled and saved."""

    name: str


@functools.lru_cache(maxsize=512)
def _compile(source: str) -> CodeType:
    return compile(source, "<formula>", "eval")


def called(node: ast.AST) -> str:
    """The name that this node calls; empty unless it is a call of a plain name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def _arguments(*args: Any, **kwargs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    return args, kwargs


@dataclass(frozen=True)
class Expression:
    """``source`` is the user's code, rewritten.

    In it ``_y`` is the response, ``_col(name)`` a column with integers as floats (their squares
    could overflow), ``_raw(name)`` a column as it is, ``_frame`` all of the columns, and
    ``_state[i]`` a learned transform. ``simple`` code is known to be row-wise, as arithmetic and
    NumPy's ufuncs are. An ordered response has ``labels``, which count as 0, 1, 2 and so on.
    """

    name: str
    source: str
    columns: tuple[str, ...] = ()
    uses_response: bool = False
    simple: bool = False
    names: Mapping[str, Any] = field(default_factory=dict)
    states: tuple[Any, ...] = ()
    labels: tuple[Any, ...] = ()

    @property
    def tests_equality(self) -> bool:
        """Whether it asks if the response is some value, as an atom's indicator does."""
        return bool(re.search(r"_y [=!]= | [=!]= _y|_y\.isin\(|isin\(_y", self.source))

    @property
    def kinds(self) -> dict[str, str]:
        """What a response's columns must hold."""
        return dict.fromkeys(self.columns, "labels" if self.labels else "numbers")

    def __call__(self, frame: pd.DataFrame | None, y: Array | None = None) -> Any:
        def raw(name: str) -> Any:
            assert frame is not None
            column = frame[name]
            if self.simple and kind_of(column) in ("numbers", "booleans"):
                return column.to_numpy()
            return column if self.simple else column.copy()

        def col(name: str) -> Any:
            column = raw(name)
            return column.astype(float) if column.dtype.kind == "i" else column

        scope = {
            name: importlib.import_module(value.name) if isinstance(value, Module) else value
            for name, value in self.names.items()
        }
        scope.update(_col=col, _raw=raw, _state=self.states, _arguments=_arguments, _y=y)
        scope.update(_frame=frame)
        if self.uses_response and not self.simple:
            scope["_y"] = pd.Series(y, index=None if frame is None else frame.index, copy=True)
        try:
            with np.errstate(all="ignore"):
                return eval(_compile(self.source), scope)
        except CDEError:
            raise
        except Exception as error:
            for name in self.columns:
                if frame is not None and kind_of(frame[name]) in ("labels", "dates"):
                    cause = not_numeric(name, frame[name])
                    raise type(cause)(f"{self.name} failed ({error}). {cause}") from error
            raise FormulaError(f"{self.name} failed: {type(error).__name__}: {error}") from error

    def numbers(self, frame: pd.DataFrame | None, y: Array | None = None) -> Array:
        """The value as floats. Dates and durations count in days."""
        if self.labels:
            assert frame is not None
            return label_scores(self.labels, frame[self.columns[0]])
        value = in_days(self(frame, y))
        if np.ndim(value) == 1 and getattr(value, "dtype", np.dtype(float)).kind not in "fiub":
            column = pd.Series(value).infer_objects()
            if kind_of(column) not in ("numbers", "booleans"):
                raise not_numeric(self.columns[0] if len(self.columns) == 1 else self.name, column)
        return np.asarray(value, dtype=float)
