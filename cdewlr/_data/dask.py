"""Dask DataFrames. Partitions stay on the workers, and a pass gathers one small value from each.

Everything is a task graph, so Dask recomputes whatever a lost worker held.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import dask
import pandas as pd
from dask.delayed import Delayed, delayed

from cdewlr._data.gaps import is_flag
from cdewlr._data.intake import as_frame, check_columns, is_ordered_arrow
from cdewlr._runtime.jobs import job, tick
from cdewlr._runtime.partitions import Partitions

T = TypeVar("T")
R = TypeVar("R")

_AFFORDABLE = 2**25  # bytes kept on the workers unasked; the user can persist() more


class _Task:
    """A function in a job of its own. Dask would take a partial or dataclass apart."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.token, self.__name__ = function, uuid.uuid4().hex, "cdewlr"

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, *args: Any) -> Any:
        with job(n_jobs=1):
            return self.function(*args)


class DaskPartitions(Partitions[T]):
    def __init__(self, pieces: Sequence[Delayed]) -> None:
        self._pieces = list(pieces)

    def collect(self, function: Callable[[T], R]) -> list[R]:
        found = dask.compute(*self.map(function)._pieces)
        tick(len(found))
        return list(found)

    def map(self, function: Callable[..., R], *each: Sequence[Any]) -> DaskPartitions[R]:
        task = delayed(_Task(function), pure=False)
        return DaskPartitions([task(*given) for given in zip(self._pieces, *each, strict=True)])

    def select(self, which: Sequence[int]) -> DaskPartitions[T]:
        return DaskPartitions([self._pieces[i] for i in which])

    def keep(self, nbytes: float = 0) -> DaskPartitions[T]:
        return self if nbytes > _AFFORDABLE else DaskPartitions(dask.persist(*self._pieces))


class DaskTable:
    """Reads only the columns that are asked for."""

    def __init__(self, frame: Any) -> None:
        # A copy is a new handle on the same graph, which assignments to the original do not move.
        self.frame, self.columns = frame.copy(), list(frame.columns)

    def _select(self, names: Sequence[str]) -> Any:
        check_columns([name for name in names if not is_flag(name, names)], self.columns)
        # Dask's optimiser fails if the columns of a categorised frame are reordered.
        return self.frame[[name for name in self.columns if name in names]]

    def frames(self, names: Sequence[str]) -> DaskPartitions[pd.DataFrame]:
        return DaskPartitions(self._select(names).to_delayed()).map(as_frame)

    def dtype(self, name: str) -> Any:
        """Dask may not know a categorical column's levels until it has read some of it."""
        dtype = self.frame.dtypes[name]
        if isinstance(dtype, pd.CategoricalDtype) or is_ordered_arrow(dtype):
            return self.frames([name]).first(lambda frame: frame[name].dtype)
        return dtype

    def lazily(self, function: Callable[[pd.DataFrame], Any], names: Sequence[str]) -> Any:
        """A lazy collection of the function's value on each partition."""
        frame = self._select(names or self.columns[:1])
        return frame.map_partitions(_Task(function), meta=function(frame._meta))
