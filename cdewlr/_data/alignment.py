"""The one door for values that travel beside the rows: weights, bounds, groups, folds and ``y=``.

A string names a column. A Series or DataFrame is matched on its index. Anything else is an array,
in the order of the table's rows. What could be read in two ways is refused.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cdewlr._checks import listing
from cdewlr._data import intake
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError, UnsupportedError

Beside: TypeAlias = str | pd.Series | Array | list[Any]
Labels: TypeAlias = Beside | pd.DataFrame | tuple[Beside, ...]


def refuse_lazy(values: object, what: str) -> None:
    if hasattr(values, "__dask_graph__"):
        raise UnsupportedError(
            f"{what} is a Dask collection, which cannot be matched to the rows. Assign it to a "
            "column of the data, and use that."
        )


def label_columns(labels: Labels, what: str) -> list[Beside]:
    """The one or two columns that ``labels`` holds, each still a name, a Series or an array."""
    refuse_lazy(labels, what)
    columns: list[Any] = [labels]
    if isinstance(labels, pd.DataFrame):
        columns = [labels.iloc[:, k] for k in range(labels.shape[1])]
    elif isinstance(labels, list | tuple) and len(labels) <= 2:
        # Two values are not one label a row: no fit has so few rows.
        columns = list(labels)
    elif isinstance(labels, tuple) and any(np.ndim(item) for item in labels):
        columns = list(labels)
    elif isinstance(labels, list) and any(isinstance(item, pd.Series) for item in labels):
        columns = labels
    elif not isinstance(labels, str) and np.ndim(labels) == 2:
        columns = list(np.asarray(labels).T)
    if not 1 <= len(columns) <= 2:
        raise CDEError(f"{what} can have one or two columns.")
    return columns


@dataclass(frozen=True)
class Selection:
    """The rows in use: those at ``position`` in ``table``. Values come back in their order.

    Another ``dropped`` rows were chosen, but are incomplete.
    """

    table: pd.DataFrame
    position: Array
    dropped: int = 0

    @classmethod
    def all_of(cls, table: pd.DataFrame) -> Selection:
        return cls(table, np.arange(len(table)))

    @property
    def index(self) -> pd.Index:
        return self.table.index[self.position]

    def values(self, given: Beside, what: str) -> pd.Series:
        """One value for each row in use. ``what`` names the argument in messages."""
        refuse_lazy(given, what)
        if isinstance(given, str):
            return intake.select(self.table, [given])[given].iloc[self.position]
        if isinstance(given, pd.Series):
            return self._by_index(given, what)
        if np.ndim(given) != 1 or len(given) not in (len(self.table), len(self.position)):
            raise DataError(
                f"{what} has shape {np.shape(given)}, but the data has {len(self.table)} rows. It "
                "needs one value for each row of the data."
            )
        column = pd.Series(given if isinstance(given, list) else np.asarray(given))
        # As in statsmodels, an array may instead go with the rows that remain.
        if len(column) != len(self.table):
            return column.set_axis(self.index)
        as_many = len(self.position) + self.dropped == len(column)
        if as_many and (np.diff(self.position) <= 0).any() and column.nunique() > 1:
            raise DataError(
                f"subset puts the rows in another order, so {what} could be in the data's order or "
                "in the subset's. Pass a column's name, or a Series with the data's index."
            )
        return column.iloc[self.position].set_axis(self.index)

    def _by_index(self, given: pd.Series, what: str) -> pd.Series:
        whole, index = self.table.index, self.index
        if given.index.equals(whole):
            return given.iloc[self.position]
        if given.index.equals(index):
            return given
        if not given.index.is_unique:
            problem = "its labels repeat"
        elif not whole.is_unique and len(given) in (len(whole), len(index)):
            problem = "the data's labels repeat, so it could be meant by label or by position"
        elif (place := _places(given.index, index)).min(initial=0) < 0:
            problem = f"it has no value for {listing(index[place < 0])}"
        else:
            return given.iloc[place].set_axis(index)
        raise DataError(
            f"The index of {what} does not match the data's: {problem}. A Series is matched on its "
            "index. To go by position instead, pass a plain array, as from .to_numpy()."
        )

    def labels(self, given: Labels, what: str) -> pd.DataFrame:
        """Columns 0 and perhaps 1, of labels such as clusters, with none missing."""
        found = [self.values(column, what) for column in label_columns(given, what)]
        labels = pd.DataFrame({k: column.array for k, column in enumerate(found)})
        if (absent := labels.isna().any(axis=1).to_numpy()).any():
            raise DataError(
                f"A {what.removesuffix('s')} is missing in {absent.sum()} row(s), at index "
                f"{listing(self.index[absent])}. Drop those rows first."
            )
        return labels


def _places(labels: pd.Index, wanted: pd.Index) -> Array:
    """Where each wanted label is; -1 if it is absent."""
    if labels.nlevels != wanted.nlevels:
        return np.full(len(wanted), -1)
    if labels.nlevels > 1 and None not in wanted.names and set(labels.names) == set(wanted.names):
        labels = labels.reorder_levels(wanted.names)
    # As objects, since an index of intervals would otherwise match any number inside one.
    labels = labels.astype(object) if isinstance(labels, pd.IntervalIndex) else labels
    return labels.get_indexer(wanted)
