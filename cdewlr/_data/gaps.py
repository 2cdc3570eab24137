"""Keep rows that have gaps: a number is filled and flagged, and a label gets a level of its own.

A flag is a boolean column beside the user's, so nothing after this door meets a missing value.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import listing, warn
from cdewlr._data import intake
from cdewlr._typing import Array
from cdewlr.exceptions import ExtrapolationWarning

LEVEL = "(missing)"
FOLD = "<fold>"  # the column that tells training rows apart from new ones, where there are trees


@dataclass(init=False, eq=False, repr=False)
class Filled(str):
    """The kind of a column whose gaps take this ``value``. ``seen`` says that the fit had some.

    It equals the plain kind, and so travels wherever that does.
    """

    kind: str
    value: Any
    seen: bool

    def __new__(cls, kind: str, value: Any, seen: bool) -> Filled:
        self = super().__new__(cls, kind)
        self.kind, self.value, self.seen = kind, value, seen
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Filled, (self.kind, self.value, self.seen)


def flag(name: str) -> str:
    return f"missing({name})"


def is_flag(name: object, columns: Collection[Any]) -> bool:
    """Whether this is the flag of one of the ``columns``."""
    return isinstance(name, str) and name == flag(name[8:-1]) and name[8:-1] in columns


def flags(names: Collection[str], kinds: Mapping[str, str]) -> list[str]:
    """The flags of those of these columns that have one."""
    return [flag(name) for name in names if flag(name) in kinds]


def _gaps(data: pd.DataFrame, name: str) -> tuple[pd.Series, Array]:
    """Rows that were filled before still count as gaps."""
    column = intake.select(data, [name])[name]
    before = data[flag(name)].to_numpy(dtype=bool) if flag(name) in data.columns else False
    return column, intake.is_missing(column) | before


def _put(column: pd.Series, gap: Array, value: Any) -> Any:
    labelled = isinstance(value, str)
    if isinstance(column.dtype, pd.CategoricalDtype) and labelled:
        known = LEVEL in column.cat.categories
        return (column if known else column.cat.add_categories(LEVEL)).fillna(LEVEL).array
    floats = column.dtype == float and not labelled and np.isreal(value)
    values = column.to_numpy(dtype=float if floats else object, copy=True)
    values[gap] = value
    return values


def marked(data: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Training rows with a flag for each of these columns. A number's gaps hold a stand-in."""
    out = data.copy(deep=False)
    for name in names:
        column, gap = _gaps(data, name)
        out[flag(name)] = gap
        if gap.any():
            known = intake.clean({name: column[~gap]}, int(np.sum(~gap)), [name])[0][name]
            labels = intake.kind_of(known) in ("labels", "booleans")
            out[name] = _put(column, gap, LEVEL if labels else known.min() if len(known) else 0.0)
    return out


def filled(data: pd.DataFrame, kinds: Mapping[str, str]) -> pd.DataFrame:
    """New rows with their gaps filled and flagged, as the fit's were."""
    out, unseen = data.copy(deep=False), []
    for name, kind in kinds.items():
        if isinstance(kind, Filled):
            column, gap = _gaps(data, name)
            if flag(name) in kinds:
                out[flag(name)] = gap
            if gap.any():
                out[name] = _put(column, gap, kind.value)
                unseen += [name] * (not kind.seen and not isinstance(kind.value, str))
    if unseen:
        warn(
            f"Some rows have a gap in {listing(unseen)}, where the fit saw none. They are taken to "
            "have the training rows' median, so their predictions are guesses.",
            ExtrapolationWarning,
        )
    return out
