"""``by=``: groups of rows, whose labels travel in the rows' frame as limits of their own do."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._data.alignment import Selection, label_columns
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._inference.views import View
from cdewlr._response.supports import Support
from cdewlr._runtime.partitions import Local, Partitions
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError, UnsupportedError


@dataclass(frozen=True)
class Grouping:
    """``beside`` has the user's columns, Series or arrays, by the names under which they travel."""

    beside: Mapping[str, Any]

    @classmethod
    def read(cls, by: Any) -> Grouping:
        columns = [] if by is None else label_columns(by, "by")
        found = cls({f"by={k}": column for k, column in enumerate(columns)})
        if len(set(found.names)) < len(columns):
            raise CDEError("The two columns of by= must have different names.")
        return found

    @property
    def names(self) -> list[str]:
        own = (g if isinstance(g, str) else getattr(g, "name", None) for g in self.beside.values())
        pairs = zip(own, ("group", "subgroup"), strict=False)
        return [otherwise if name is None else str(name) for name, otherwise in pairs]

    def attached(self, frame: pd.DataFrame, selection: Selection) -> pd.DataFrame:
        """The frame of the selected rows, with their labels."""
        for name, given in self.beside.items():
            frame = frame.assign(**{name: selection.labels(given, "label for by")[0].array})
        return frame

    def index(self, frames: Partitions[pd.DataFrame]) -> pd.Index:
        """The groups that have rows, in order."""
        names = list(self.beside)
        seen = pd.concat(frames.collect(lambda frame: frame[names].drop_duplicates()))
        if not len(seen):
            raise DataError("by= needs at least one complete row with a weight above zero.")
        return seen.groupby(names, observed=True).size().index.set_names(self.names)

    def members(self, label: Any, frame: pd.DataFrame) -> Array:
        pairs = zip(self.beside, label if len(self.beside) > 1 else [label], strict=True)
        return np.all([(frame[name] == own).to_numpy(dtype=bool) for name, own in pairs], axis=0)

    def sample(self, label: Any, sample: Sample) -> Sample:
        return sample.where(lambda rows: self.members(label, rows.frame))


NO_GROUPS = Grouping({})


def lazy_columns(given: Iterable[Any]) -> list[str]:
    names = list(given)
    if not all(isinstance(each, str) for each in names):
        raise UnsupportedError(
            "With a Dask DataFrame, by= and the limits that differ by row must be columns' names."
        )
    return names


def with_columns(sample: Sample, support: Support, view: View, by: Grouping = NO_GROUPS) -> Sample:
    """The training rows, with their labels and their own limits."""
    if not (given := [*view.beside.values(), *by.beside.values()]):
        return sample

    def attached(rows: Rows, selection: Selection | None = None) -> Rows:
        selection = selection or Selection.all_of(rows.frame.set_axis(rows.index))
        frame = by.attached(view.attached(rows.frame, selection, support), selection)
        return dataclasses.replace(rows, frame=frame)

    if sample.local:
        rows = attached(sample.whole(""), sample.selection())
        return dataclasses.replace(sample, partitions=Local.of([rows]))
    if unread := [name for name in lazy_columns(given) if name not in sample.kinds]:
        raise UnsupportedError(
            f"The model did not read the column {unread[0]!r} of its Dask DataFrame. Pass that "
            "table to predict or get_prediction, or use a column that is in the formula."
        )
    return sample.map(attached)
