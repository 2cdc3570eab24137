"""The training rows: complete cases with their response, weights and windows."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from cdewlr._checks import check_choice, listing
from cdewlr._formula import intake
from cdewlr._numerics.partitions import Local, Partitions, split
from cdewlr._numerics.summaries import Variable
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError, UnsupportedError

R = TypeVar("R")


class Remote(Protocol):
    """A table whose partitions stay where they are."""

    columns: Sequence[Any]

    def frames(self, names: Sequence[str]) -> Partitions[pd.DataFrame]: ...


@dataclass(frozen=True)
class Roles:
    """Columns that say how the response was observed. A bound may also be a number."""

    freq_weights: Any = None
    sampling_weights: Any = None
    event: Any = None
    censored: Any = None
    truncated: Any = None

    def check(self) -> None:
        if self.freq_weights is not None and self.sampling_weights is not None:
            raise UnsupportedError("Pass freq_weights or sampling_weights, not both.")
        if self.event is not None and self.censored is not None:
            raise UnsupportedError("Pass event or censored, not both: censored covers either.")
        for role in ("censored", "truncated"):
            pair = getattr(self, role)
            if pair is not None and not (isinstance(pair, tuple | list) and len(pair) == 2):
                raise CDEError(f"{role} must be a pair (lower, upper).")

    def named(self) -> tuple[Roles, dict[str, Any]]:
        """The same with each array replaced by a column name, and those arrays."""
        arrays: dict[str, Any] = {}

        def name(label: str, value: Any) -> Any:
            if value is None or isinstance(value, str):
                return value
            arrays[label] = value
            return label

        def pair(role: str) -> Any:
            if (given := getattr(self, role)) is None:
                return None
            given = [
                end if v is None else v for v, end in zip(given, (-np.inf, np.inf), strict=True)
            ]
            return tuple(
                float(v) if isinstance(v, int | float | np.number) else name(f"{role}=[{i}]", v)
                for i, v in enumerate(given)
            )

        single = [
            name(f"{r}=", getattr(self, r)) for r in ("freq_weights", "sampling_weights", "event")
        ]
        return Roles(single[0], single[1], single[2], pair("censored"), pair("truncated")), arrays

    @property
    def weights(self) -> Any:
        return self.sampling_weights if self.freq_weights is None else self.freq_weights

    @property
    def bounds(self) -> list[str]:
        return [c for c in (*(self.censored or ()), *(self.truncated or ())) if isinstance(c, str)]

    @property
    def columns(self) -> list[str]:
        return [c for c in (self.weights, self.event) if c is not None] + self.bounds

    @property
    def censoring(self) -> bool:
        return self.event is not None or self.censored is not None

    @property
    def windows(self) -> bool:
        return self.censoring or self.truncated is not None


@dataclass(frozen=True)
class Part:
    """Complete rows. ``position`` is each one's place in the table that it came from.

    For a censored row, ``y`` is a value in its window, used only to place knots and nodes.
    """

    frame: pd.DataFrame
    index: pd.Index
    position: Array
    weight: Array
    y: Array = field(default_factory=lambda: np.empty(0))
    censored: Array | None = None
    truncated: Array | None = None
    start: int = 0
    dropped: int = 0

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, which: slice) -> Part:
        windows = [None if w is None else w[:, which] for w in (self.censored, self.truncated)]
        return Part(
            self.frame.iloc[which], self.index[which], self.position[which], self.weight[which],
            self.y[which], windows[0], windows[1], self.start + which.start,
        )  # fmt: skip

    @property
    def exact(self) -> Array:
        if self.censored is None:
            return np.ones(len(self), dtype=bool)
        return self.censored[0] == self.censored[1]

    def refuse(self, bad: Any, problem: str, cure: str, error: type[CDEError] = DataError) -> None:
        if bad.any():
            raise error(
                f"{problem} in {bad.sum()} row(s), at index {listing(self.index[bad])}. {cure}"
            )


@dataclass(frozen=True)
class Sample:
    """``parts`` is one part in memory, or Dask's partitions that have rows.

    ``steps`` lead from a piece of the ``source`` table to its part.
    """

    parts: Partitions[Part]
    roles: Roles
    kinds: Mapping[str, str]
    rows: int
    nobs: float
    dropped: int
    source: Any = None
    steps: tuple[Callable[[Any], Part], ...] = ()

    @property
    def local(self) -> bool:
        return isinstance(self.parts, Local)

    def whole(self, purpose: str) -> Part:
        if not self.local:
            raise UnsupportedError(
                f"{purpose} needs all rows in one place, so it does not work on a Dask DataFrame. "
                "Use a sample of the rows in pandas."
            )
        return self.parts.first(lambda part: part)

    def pieces(self, width: int = 8) -> Partitions[Part]:
        """The rows in pieces of a size that suits threads, if a row has ``width`` columns."""
        if not self.local:
            return self.parts
        whole = self.whole("")
        return Local.of([whole[rows] for rows in split(len(whole), width)])

    def variable(self, values: Callable[[Part], Array]) -> Variable:
        repeated = self.roles.freq_weights is not None
        pairs = self.parts.map(lambda part: (values(part), part.weight if repeated else None))
        return Variable(pairs.keep(8 * self.rows))

    @functools.cached_property
    def response(self) -> Variable:
        return self.variable(_response)

    def map(self, function: Callable[[Part], Part]) -> Sample:
        parts = self.parts.map(function)
        parts = parts.keep() if self.local else parts
        return dataclasses.replace(self, parts=parts, steps=(*self.steps, function))

    def collect_with(
        self, names: Sequence[str], function: Callable[[Part, pd.DataFrame], R]
    ) -> list[R]:
        """A function of each remote part and of further columns of the table that it came from.

        Dask may partition another choice of columns differently, so all are read afresh.
        """
        first, *rest = self.steps

        def task(frame: pd.DataFrame) -> list[R]:
            if not len(part := first(frame)):
                return []
            for step in rest:
                part = step(part)
            return [function(part, frame[list(names)])]

        return self.source.frames(list(dict.fromkeys([*self.kinds, *names]))).total(task)


def _response(part: Part) -> Array:
    return part.y


def complete_rows(
    data: pd.DataFrame,
    names: Sequence[str],
    roles: Roles,
    arrays: Mapping[str, Any] = {},
    subset: Any = None,
    missing: str = "drop",
) -> Part:
    """Rows with no missing value and a weight above zero."""
    columns = intake.select(data, [name for name in names if name not in arrays])
    columns |= {name: intake.align(values, data, name) for name, values in arrays.items()}
    position, index = np.arange(len(data)), data.index
    if subset is not None:
        try:
            position = pd.Series(position, index=index).loc[subset].to_numpy()
        except Exception as error:
            raise DataError(f"subset must be a row mask or index labels: {error}") from error
        columns, index = {k: c.iloc[position] for k, c in columns.items()}, index[position]
    frame, complete = intake.clean(columns, len(position), roles.bounds)
    if len(frame) < len(position):
        if missing != "drop":
            gaps = {k: int(n) for k, c in columns.items() if (n := intake.is_missing(c).sum())}
            raise DataError(f'Values are missing, by column: {gaps}. Pass missing="drop".')
        position, index = position[complete], index[complete]
    weight = np.ones(len(frame)) if roles.weights is None else intake.numbers(frame, roles.weights)
    part = Part(frame, index, position, weight, dropped=len(complete) - len(frame))
    if roles.weights is None:
        return part
    part.refuse(weight < 0, f"The weight {roles.weights!r} is negative", "Correct it.")
    if roles.freq_weights is not None:
        problem = f"The frequency weight {roles.weights!r} is not a whole number"
        part.refuse(weight % 1 != 0, problem, "For relative weights, use sampling_weights.")
    used = weight > 0
    frame = frame[used].reset_index(drop=True)
    return Part(frame, index[used], position[used], weight[used], dropped=part.dropped)


def read(
    source: pd.DataFrame | Remote,
    names: Sequence[str],
    roles: Roles,
    outside: Mapping[str, Any] = {},
    subset: Any = None,
    missing: str = "drop",
) -> Sample:
    """Clean the columns that a model needs, and count the rows."""
    check_choice("missing", missing, ("drop", "raise", "none"))
    roles.check()
    roles, arrays = roles.named()
    arrays |= outside
    names = list(dict.fromkeys([*names, *roles.columns]))
    parts: Partitions[Part]
    cleaner = functools.partial(complete_rows, names=names, roles=roles, missing=missing)
    if isinstance(source, pd.DataFrame):
        parts = Local.of([complete_rows(source, names, roles, arrays, subset, missing)])
    elif arrays or subset is not None:
        raise UnsupportedError(
            "With a Dask DataFrame, weights and bounds must be column names, and rows must be "
            "filtered beforehand rather than with subset."
        )
    else:
        parts = source.frames(names).map(cleaner)
    sizes, weights, dropped, kinds = zip(*parts.collect(_count), strict=True)
    occupied = [i for i, size in enumerate(sizes) if size]
    if not occupied:
        empty = [name for name in names if _all_missing(source, name)]
        cause = f"{listing(empty)} is always missing" if empty else "each is incomplete or excluded"
        raise DataError(f"There are too few rows: none is usable, because {cause}.")
    for name in names:
        if len(found := {kinds[i][name] for i in occupied}) > 1:
            raise DataError(f"Column {name!r} holds {' and '.join(found)} in different partitions.")
    rows, total = sum(sizes), float(sum(weights))
    nobs = total if roles.freq_weights is not None else float(rows)
    starts = np.cumsum([0, *sizes])[occupied].tolist()
    parts = parts.select(occupied).map(lambda part, at: dataclasses.replace(part, start=at), starts)
    sample = Sample(parts, roles, kinds[occupied[0]], rows, nobs, sum(dropped), source, (cleaner,))
    return sample.map(functools.partial(_rescale, nobs / total))


def _all_missing(source: Any, name: str) -> bool:
    local = isinstance(source, pd.DataFrame) and len(source) > 0 and name in source
    return local and bool(source[name].isna().all())


def _count(part: Part) -> tuple[int, float, int, dict[str, str]]:
    kinds = {name: intake.kind_of(column) for name, column in part.frame.items()}
    return len(part), part.weight.sum(), part.dropped, kinds


def _rescale(factor: float, part: Part) -> Part:
    weight = part.weight if factor == 1 else part.weight * factor
    return dataclasses.replace(part, weight=weight)


def observe(
    response: Callable[[pd.DataFrame], Array] | None, name: str, roles: Roles, part: Part
) -> Part:
    """Fill in the response and its windows. With ``censored``, the bounds alone may give it."""

    def window(role: str) -> Array | None:
        if (pair := getattr(roles, role)) is None:
            return None
        ends = [intake.numbers(part.frame, e) if isinstance(e, str) else e for e in pair]
        ends = [np.broadcast_to(end, len(part)) for end in ends]
        backward = ~(ends[0] <= ends[1]) | (ends[0] == np.inf) | (ends[1] == -np.inf)
        problem = f"In {role}={pair} the lower bound is above the upper, or both are infinite"
        part.refuse(backward, problem, "The order is (lower, upper).")
        return np.array(ends)

    censored, truncated = window("censored"), window("truncated")
    if censored is not None:
        finite = np.isfinite(censored)
        problem = "Both censoring bounds are infinite"
        part.refuse(~finite.any(axis=0), problem, "Such a row says nothing: remove it.")
        y = np.where(finite, censored, censored[::-1]).mean(axis=0)
    else:
        assert response is not None
        y = response(part.frame)
        if y.shape != (len(part),):
            raise DataError(f"The response {name} must be one number a row, not shape {y.shape}.")
        part.refuse(~np.isfinite(y), f"The response {name} is not finite", "Correct or drop them.")
    if roles.event is not None:
        event = intake.numbers(part.frame, roles.event)
        problem = f"The event column {roles.event!r} is not 0 or 1"
        part.refuse((event != 0) & (event != 1), problem, "Code 1 for observed, 0 for censored.")
        # Beyond y, not at it: the difference matters on a discrete support.
        censored = np.where(event == 1, y, [np.nextafter(y, np.inf), np.full(len(y), np.inf)])
    if truncated is not None:
        if censored is not None:
            censored = np.array(
                [np.maximum(censored[0], truncated[0]), np.minimum(censored[1], truncated[1])]
            )
        outside = (
            (y < truncated[0]) | (y > truncated[1])
            if censored is None
            else censored[0] > censored[1]
        )
        problem = f"The response {name} is outside its truncation bounds"
        part.refuse(outside, problem, "Such a row could not have been observed.")
    return dataclasses.replace(part, y=y, censored=censored, truncated=truncated)
