"""All the training rows, in memory or in Dask's partitions."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from cdewlr._checks import check_choice, listing, warn
from cdewlr._data import gaps, intake
from cdewlr._data.alignment import Beside, Labels, Selection, label_columns
from cdewlr._data.roles import Roles
from cdewlr._data.rows import Rows, complete_rows
from cdewlr._runtime.partitions import Local, Partitions, split
from cdewlr._runtime.variables import Variable
from cdewlr._typing import Array
from cdewlr.exceptions import DataError, SupportWarning, UnsupportedError

R = TypeVar("R")


class Remote(Protocol):
    """A table whose partitions stay where they are."""

    columns: Sequence[str]

    def frames(self, names: Sequence[str]) -> Partitions[pd.DataFrame]: ...

    def lazily(self, function: Callable[[pd.DataFrame], Any], names: Sequence[str]) -> Any: ...

    def dtype(self, name: str) -> Any: ...


@dataclass(frozen=True)
class Sample:
    """``partitions`` holds all the rows at once in memory, or Dask's partitions that have any.

    ``steps`` lead from a piece of the ``source`` table to its rows.
    """

    partitions: Partitions[Rows]
    roles: Roles
    kinds: Mapping[str, str]
    n_rows: int
    nobs: float
    dropped: int
    source: pd.DataFrame | Remote | None = None
    steps: tuple[Callable[[Any], Rows], ...] = ()

    @property
    def local(self) -> bool:
        return isinstance(self.partitions, Local)

    def whole(self, purpose: str) -> Rows:
        if not self.local:
            raise UnsupportedError(
                f"{purpose} needs all rows in one place, so it does not work on a Dask DataFrame. "
                "Use a sample of the rows in pandas."
            )
        return self.partitions.first(lambda rows: rows)

    def split(self, width: int = 8) -> Partitions[Rows]:
        """The rows in pieces of a size that suits threads, if a row has ``width`` columns."""
        if not self.local:
            return self.partitions
        whole = self.whole("")
        return Local.of([whole[block] for block in split(len(whole), width)])

    def variable(self, values: Callable[[Rows], Array]) -> Variable:
        repeated = self.roles.freq_weights is not None
        pairs = self.partitions.map(lambda rows: (values(rows), rows.weight if repeated else None))
        return Variable(pairs.keep(8 * self.n_rows))

    @functools.cached_property
    def response(self) -> Variable:
        return self.variable(lambda rows: rows.y)

    def map(self, function: Callable[[Rows], Rows]) -> Sample:
        partitions = self.partitions.map(function)
        partitions = partitions.keep() if self.local else partitions
        return dataclasses.replace(self, partitions=partitions, steps=(*self.steps, function))

    def where(self, keep: Callable[[Rows], Array]) -> Sample:
        """Some of the rows, with their weights as they are."""
        some = self.map(lambda rows: rows.take(np.flatnonzero(keep(rows))))
        counts = some.partitions.collect(lambda rows: (len(rows), rows.weight.sum()))
        sizes, weights = zip(*counts, strict=True)
        partitions, n_rows = _occupied(some.partitions, sizes), sum(sizes)
        partitions = partitions.keep() if self.local and n_rows else partitions
        nobs = float(np.sum(weights))
        return dataclasses.replace(some, partitions=partitions, n_rows=n_rows, nobs=nobs)

    def selection(self) -> Selection:
        """Where the rows in memory are in their table. Loaded results have only the rows used."""
        rows = self.whole("An array beside the rows")
        if isinstance(self.source, pd.DataFrame):
            return Selection(self.source, rows.position, self.dropped)
        table = rows.frame.set_axis(rows.index)
        order = np.argsort(rows.position)
        if np.array_equal(rows.position[order], np.arange(len(rows))):  # all, perhaps reordered
            return Selection(table.iloc[order], rows.position)
        return Selection.all_of(table)

    def collect_labelled(
        self, given: Labels, what: str, function: Callable[[Rows, pd.DataFrame], R], width: int
    ) -> list[R]:
        """A function of some rows and their labels, for each partition. See :meth:`split`."""
        columns = label_columns(given, what)
        names = [name for name in columns if isinstance(name, str)]
        if self.local or len(names) < len(columns):
            labels = self.selection().labels(given, what)
            return self.split(width).collect(
                lambda rows: function(rows, labels.iloc[rows.start : rows.start + len(rows)])
            )
        first, *rest = self.steps

        def task(frame: pd.DataFrame) -> list[R]:
            if not len(rows := first(frame)):
                return []
            for step in rest:
                rows = step(rows)
            return [function(rows, Selection(frame, rows.position).labels(names, what))]

        # Dask may partition another choice of columns differently, so all are read afresh.
        assert self.source is not None
        return self.source.frames(list(dict.fromkeys([*self.kinds, *names]))).total(task)

    def rows_with(self, names: Sequence[str]) -> Rows:
        """The rows in memory, with further columns of the table that they came from."""
        rows = self.whole("This")
        absent = [name for name in names if name not in rows.frame.columns]
        more = {name: self.selection().labels(name, "groups")[0] for name in absent}
        return dataclasses.replace(rows, frame=rows.frame.assign(**more))


def read_table(data: object) -> pd.DataFrame | Remote:
    """The table as it is now: later changes to ``data`` do not reach it."""
    if not intake.is_dask(data):
        return intake.snapshot(intake.as_frame(data))
    from cdewlr._data.dask import DaskTable  # Dask is optional

    return DaskTable(data)


def is_boolean(source: pd.DataFrame | Remote, name: str) -> bool:
    if not isinstance(source, pd.DataFrame):
        return name in source.columns and pd.api.types.is_bool_dtype(source.dtype(name))
    one = list(source.columns).count(name) == 1
    return one and intake.kind_of(source[name].dropna().infer_objects()) == "booleans"


def _occupied(partitions: Partitions[Rows], sizes: Sequence[int]) -> Partitions[Rows]:
    """The partitions that have rows, each told how many come before it."""
    which = np.flatnonzero(sizes).tolist()
    starts = np.cumsum([0, *sizes])[which].tolist()
    return partitions.select(which).map(lambda rows, n: dataclasses.replace(rows, start=n), starts)


def read(
    source: pd.DataFrame | Remote,
    names: Sequence[str],
    roles: Roles,
    arrays: Mapping[str, Beside] = {},
    subset: Beside | None = None,
    missing: str = "drop",
    may_lack: Sequence[str] = (),
) -> Sample:
    """Clean the columns that a model needs, and count the rows. Gaps in ``may_lack`` are filled."""
    check_choice("missing", missing, ("drop", "raise", "none"))
    names = list(dict.fromkeys([*names, *roles.columns]))
    partitions: Partitions[Rows]
    cleaner = functools.partial(_cleaned, names, may_lack, roles, missing)
    if isinstance(source, pd.DataFrame):
        rows = cleaner(source, arrays, subset)
        for name, given in arrays.items() if subset is not None else ():
            if np.shape(given) == (len(source),):  # refuse one that could be in either order
                Selection(source, rows.position, rows.dropped).values(given, name)
        partitions = Local.of([rows])
    elif arrays or subset is not None:
        raise UnsupportedError(
            "With a Dask DataFrame, weights and bounds must be column names, and rows must be "
            "filtered beforehand rather than with subset."
        )
    else:
        partitions = source.frames(names).map(cleaner)
    sizes, weights, dropped, halves, each_kinds = zip(*partitions.collect(_count), strict=True)
    if sum(halves):
        warn(
            f"{sum(halves)} row(s) have one bound missing, and are dropped, which selects on the "
            "outcome. If a missing bound means an open end, as in R, write inf for an upper bound "
            "and -inf for a lower one: data[upper].fillna(np.inf).",
            SupportWarning,
        )
    kinds = [own for own, size in zip(each_kinds, sizes, strict=True) if size]
    if not kinds:
        table = source if isinstance(source, pd.DataFrame) and len(source) else pd.DataFrame()
        empty = [name for name in names if name in table and table[name].isna().all()]
        cause = f"{listing(empty)} is always missing" if empty else "each is incomplete or excluded"
        cause += ", or has a weight of zero" * (roles.weights is not None and not empty)
        raise DataError(f"There are too few rows: none is usable, because {cause}.")
    for name in names:
        if len(found := {own[name] for own in kinds}) > 1:
            raise DataError(f"Column {name!r} holds {' and '.join(found)} in different partitions.")
    n_rows, total = sum(sizes), float(sum(weights))
    nobs = total if roles.freq_weights is not None else float(n_rows)
    partitions = _occupied(partitions, sizes)
    sample = Sample(partitions, roles, kinds[0], n_rows, nobs, sum(dropped), source, (cleaner,))
    sample = sample.map(functools.partial(_rescale, nobs / total))
    return _with_medians(sample, may_lack) if may_lack else sample


def _cleaned(
    names: Sequence[str],
    may_lack: Sequence[str],
    roles: Roles,
    missing: str,
    table: pd.DataFrame,
    arrays: Mapping[str, Beside] = {},
    subset: Beside | None = None,
) -> Rows:
    names = [*names, *map(gaps.flag, may_lack)]
    return complete_rows(gaps.marked(table, may_lack), names, roles, arrays, subset, missing)


def _with_medians(sample: Sample, names: Sequence[str]) -> Sample:
    """The sample with a median in each gap of a number. Only numbers with gaps keep their flags."""
    kinds, every = dict(sample.kinds), list(map(gaps.flag, names))
    counts = sample.partitions.total(lambda rows: rows.frame[every].to_numpy().sum(axis=0))
    for name, count in zip(names, counts.tolist(), strict=True):
        if count == sample.n_rows:
            raise DataError(f"Column {name!r} is always missing. Leave it out.")
        labels = kinds[name] in ("labels", "booleans")
        value = gaps.LEVEL if labels else _median(sample, name)
        kinds[name] = gaps.Filled(kinds[name], value, count > 0)
        if labels or not count:
            del kinds[gaps.flag(name)]
    return dataclasses.replace(sample.map(functools.partial(_fill, kinds)), kinds=kinds)


def _median(sample: Sample, name: str) -> Any:
    """The lower one, which some row has: a code or a count stays one."""

    def counted(rows: Rows) -> tuple[Array, Any]:
        known = 1.0 - rows.frame[gaps.flag(name)].to_numpy()
        repeats = rows.weight if sample.roles.freq_weights is not None else 1
        return intake.numbers_or_days(rows.frame[name]), known * repeats

    def below(rows: Rows) -> Any:
        values, count = counted(rows)
        return rows.frame[name][(values <= middle) & (count > 0)].max()

    middle = Variable(sample.partitions.map(counted).keep(8 * sample.n_rows)).quantiles([0.5])[0]
    return max(value for value in sample.partitions.collect(below) if not pd.isna(value))


def _fill(kinds: Mapping[str, str], rows: Rows) -> Rows:
    frame = rows.frame[list(kinds)].copy(deep=False)
    for name, kind in kinds.items():
        if isinstance(kind, gaps.Filled) and gaps.flag(name) in kinds:
            frame[name] = frame[name].mask(frame[gaps.flag(name)], kind.value)
    return dataclasses.replace(rows, frame=frame)


def _count(rows: Rows) -> tuple[int, float, int, int, dict[str, str]]:
    kinds = {name: intake.kind_of(column) for name, column in rows.frame.items()}
    return len(rows), rows.weight.sum(), rows.dropped, rows.half_bounded, kinds


def _rescale(factor: float, rows: Rows) -> Rows:
    weight = rows.weight if factor == 1 else rows.weight * factor
    return dataclasses.replace(rows, weight=weight)


def unseen_sides(sample: Sample) -> Array:
    """Whether any row is censored openly, or truncated, below and above."""

    def count(rows: Rows) -> Array:
        censored = 0 if rows.censored is None else np.isinf(rows.censored).sum(axis=1)
        truncated = 0 if rows.truncated is None else np.isfinite(rows.truncated).sum(axis=1)
        return np.zeros(2) + censored + truncated

    return sample.partitions.total(count) > 0 if sample.roles.windows else np.zeros(2, dtype=bool)


def are_times(sample: Sample) -> bool:
    """Whether the response is censored, and neither it nor any bound is negative."""

    def negatives(rows: Rows) -> int:
        return 1 if rows.censored is None else int(np.sum(rows.censored < 0))

    return sample.roles.censoring and not sample.partitions.total(negatives)
