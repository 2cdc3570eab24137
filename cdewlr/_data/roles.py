"""The columns that say how each response was observed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._data import intake
from cdewlr._data.alignment import Beside, Selection
from cdewlr.exceptions import CDEError, DataError, UnsupportedError

Bounds = tuple[str | float, str | float]


@dataclass(frozen=True)
class Roles:
    """Column names. A bound may also be a number."""

    freq_weights: str | None = None
    sampling_weights: str | None = None
    event: str | None = None
    censored: Bounds | None = None
    truncated: Bounds | None = None
    exposure: str | None = None

    @property
    def weights(self) -> str | None:
        return self.sampling_weights if self.freq_weights is None else self.freq_weights

    @property
    def bounds(self) -> list[str]:
        return [c for c in (*(self.censored or ()), *(self.truncated or ())) if isinstance(c, str)]

    @property
    def columns(self) -> list[str]:
        return [c for c in (self.weights, self.event, self.exposure) if c is not None] + self.bounds

    @property
    def censoring(self) -> bool:
        return self.event is not None or self.censored is not None

    @property
    def windows(self) -> bool:
        return self.censoring or self.truncated is not None


def read_roles(**given: Any) -> tuple[Roles, dict[str, Beside]]:
    """The roles among a model's keywords. An array gets a column name, and is returned under it."""
    given = {role: value for role, value in given.items() if value is not None}
    if {"freq_weights", "sampling_weights"} <= given.keys():
        raise UnsupportedError("Pass freq_weights or sampling_weights, not both.")
    if {"event", "censored"} <= given.keys():
        raise UnsupportedError("Pass event or censored, not both: censored covers either.")
    arrays: dict[str, Beside] = {}

    def name(label: str, value: Beside) -> str:
        if isinstance(value, str):
            return value
        arrays[label] = value
        return label

    def bound(label: str, value: Beside | float | None, open_end: float) -> str | float:
        if value is None:
            return open_end
        return float(value) if isinstance(value, int | float | np.number) else name(label, value)

    for role, value in given.items():
        if role not in ("censored", "truncated"):
            given[role] = name(f"{role}=", value)
        elif isinstance(value, tuple | list) and len(value) == 2:
            lower = bound(f"{role}=[0]", value[0], -np.inf)
            given[role] = lower, bound(f"{role}=[1]", value[1], np.inf)
        else:
            raise CDEError(f"{role} must be a pair (lower, upper).")
    return Roles(**given), arrays


def was_array(column: str) -> bool:
    """Whether this is the name that ``read_roles`` gives to an array."""
    return str(column).endswith(("=", "=[0]", "=[1]"))


def columns_given(
    table: object, names: Sequence[str], arrays: Mapping[str, Beside]
) -> dict[str, str]:
    """Which of these columns were passed for a role by value, and for which role."""
    found: dict[str, str] = {}
    if not isinstance(table, pd.DataFrame) or not arrays:
        return found
    columns = intake.select(table, names)
    for role, given in arrays.items():
        if isinstance(given, pd.Series) and given.index.is_unique and table.index.is_unique:
            position = np.flatnonzero(table.index.isin(given.index))
        else:
            position = np.arange(len(table))
        try:
            values = Selection(table, position).values(given, role)
        except DataError:  # it may be for the complete rows alone; if not, reading them says so
            continue
        for name, column in columns.items():
            if _gives(role, values, name, column.iloc[position]):
                found[name] = role.partition("=")[0]
    return found


def _gives(role: str, values: pd.Series, name: str, column: pd.Series) -> bool:
    """Whether the values are the column's own. Any that tell of the outcome may be recoded."""
    if role.startswith(("event", "censored")) and values.name == name:
        return True
    both = ~(intake.is_missing(values) | intake.is_missing(column))
    given, own = (np.asarray(each[both]) for each in (values, column))
    if role == "event=" and len(set(given)) == 2:  # as in status == "dead"
        codes = pd.factorize(own.astype(str) if own.dtype == object else own)[0]
        return codes.max() < 3 and len(set(zip(codes, given, strict=True))) == codes.max() + 1
    return bool(both.any()) and np.array_equal(given, own)
