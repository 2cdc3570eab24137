"""Complete rows of a table, with their response, weights and windows."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import listing
from cdewlr._data import intake
from cdewlr._data.alignment import Beside, Selection
from cdewlr._data.roles import Roles
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError


@dataclass(frozen=True)
class Rows:
    """Complete rows. ``position`` is each one's place in the table that it came from.

    For a censored row, ``y`` is a value in its window, used only to place knots and nodes.
    ``half_bounded`` counts the ``dropped`` rows that lacked only one end of a window.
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
    half_bounded: int = 0

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, which: slice) -> Rows:
        windows = [None if w is None else w[:, which] for w in (self.censored, self.truncated)]
        return Rows(
            self.frame.iloc[which], self.index[which], self.position[which], self.weight[which],
            self.y[which], windows[0], windows[1], self.start + which.start,
        )  # fmt: skip

    def take(self, which: Array) -> Rows:
        """Some of the rows, numbered afresh."""
        windows = [None if w is None else w[:, which] for w in (self.censored, self.truncated)]
        own = self.index[which], self.position[which], self.weight[which], self.y[which]
        return Rows(self.frame.iloc[which].reset_index(drop=True), *own, windows[0], windows[1])

    @classmethod
    def join(cls, pieces: Sequence[Rows]) -> Rows:
        """Rows from several partitions, numbered afresh."""
        pieces = [piece for piece in pieces if len(piece)]
        frame = pd.concat([piece.frame for piece in pieces], ignore_index=True)

        def joined(name: str) -> Any:
            each = [getattr(piece, name) for piece in pieces]
            return None if each[0] is None else np.concatenate(each, axis=-1)

        own = map(joined, ("weight", "y", "censored", "truncated"))
        return cls(frame, frame.index, np.arange(len(frame)), *own)

    @property
    def exact(self) -> Array:
        if self.censored is None:
            return np.ones(len(self), dtype=bool)
        return self.censored[0] == self.censored[1]

    def recoded(self, old: Sequence[float], new: Sequence[float]) -> Rows:
        """The rows with each ``old`` value of a finite response as the ``new`` one.

        Either list may rise or fall. A window keeps the same values, and its open ends.
        """
        before, after = np.sort(old), np.array(new, dtype=float)[np.argsort(old)]

        def window(ends: Array | None) -> Any:
            if ends is None:
                return None
            first = np.searchsorted(before, ends[0])
            stop = np.searchsorted(before, ends[1], "right")
            problem = f"The bounds include none of the response's levels {listing(old, 12)}"
            self.refuse(first >= stop, problem, "Give them in those labels.")
            open_ends = ends * np.sign(after[1] - after[0])
            return np.sort(np.where(np.isinf(ends), open_ends, after[[first, stop - 1]]), axis=0)

        y, censored = np.interp(self.y, before, after), window(self.censored)
        y = y if censored is None else np.where(censored[0] == censored[1], censored[0], y)
        return dataclasses.replace(self, y=y, censored=censored, truncated=window(self.truncated))

    def refuse(
        self, bad: Array | np.bool_, problem: str, cure: str, error: type[CDEError] = DataError
    ) -> None:
        if bad.any():
            raise error(
                f"{problem} in {bad.sum()} row(s), at index {listing(self.index[bad])}. {cure}"
            )


def _gather(
    data: pd.DataFrame, names: Sequence[str], arrays: Mapping[str, Beside], position: Array | None
) -> tuple[dict[str, pd.Series], Array]:
    """The named columns and the arrays at ``position``, or at all rows, and those positions."""
    columns = intake.select(data, [name for name in names if name not in arrays])
    if position is None:
        position = np.arange(len(data))
    else:
        columns = {name: column.iloc[position] for name, column in columns.items()}
    selection = Selection(data, position)
    return columns | {name: selection.values(v, name) for name, v in arrays.items()}, position


def _half_bounded(columns: Mapping[str, pd.Series], roles: Roles, n: int) -> int:
    found = np.zeros(n, dtype=bool)
    for pair in (roles.censored, roles.truncated):
        gaps = [intake.is_missing(columns[end]) for end in pair or () if isinstance(end, str)]
        found |= np.sum(gaps, axis=0) == 1
    others = {name: column for name, column in columns.items() if name not in roles.bounds}
    return int(np.sum(found & intake.complete_mask(others, n)))


def complete_rows(
    data: pd.DataFrame,
    names: Sequence[str],
    roles: Roles,
    arrays: Mapping[str, Beside] = {},
    subset: Beside | None = None,
    missing: str = "drop",
) -> Rows:
    """Rows with no missing value and a weight above zero."""
    chosen, dropped = None, 0
    if subset is not None:
        try:
            chosen = pd.Series(np.arange(len(data)), index=data.index).loc[subset].to_numpy()
        except Exception as error:
            raise DataError(f"subset must be a row mask or index labels: {error}") from error
    if arrays and missing == "drop":  # an array needs no value for a row that is dropped anyway
        columns, position = _gather(data, [n for n in names if n not in arrays], {}, chosen)
        chosen = position[intake.complete_mask(columns, len(position))]
        dropped = len(position) - len(chosen)
    columns, position = _gather(data, names, arrays, chosen)
    frame, complete = intake.clean(columns, len(position), roles.bounds)
    halves = 0
    if len(frame) < len(position):
        halves = _half_bounded(columns, roles, len(position))
        if missing != "drop":
            gaps = {k: int(n) for k, c in columns.items() if (n := intake.is_missing(c).sum())}
            raise DataError(f'Values are missing, by column: {gaps}. Pass missing="drop".')
        position, dropped = position[complete], dropped + len(position) - len(frame)
    whole = subset is None and len(position) == len(data)
    weight = np.ones(len(frame)) if roles.weights is None else intake.numbers(frame, roles.weights)
    index = data.index.copy() if whole else data.index[position]
    rows = Rows(frame, index, position, weight, dropped=dropped, half_bounded=halves)
    if roles.weights is None:
        return rows
    rows.refuse(weight < 0, f"The weight {roles.weights!r} is negative", "Correct it.")
    if roles.freq_weights is not None:
        problem = f"The frequency weight {roles.weights!r} is not a whole number"
        rows.refuse(weight % 1 != 0, problem, "For relative weights, use sampling_weights.")
    used = weight > 0
    frame, index = frame[used].reset_index(drop=True), index[used]
    return Rows(frame, index, position[used], weight[used], dropped=dropped, half_bounded=halves)


def check_exposure(frame: pd.DataFrame, name: str, index: pd.Index) -> None:
    """``index`` labels the frame's rows, which are complete."""
    if (bad := intake.numbers(frame, name) <= 0).any():
        raise DataError(
            f"The exposure {name!r} is zero or negative in {bad.sum()} row(s), at index "
            f"{listing(index[bad])}. The mean is proportional to it, so it must be positive. "
            "Correct those rows, or drop them."
        )


def observe(response: Any, roles: Roles, ratings: Sequence[float], rows: Rows) -> Rows:
    """Fill in the response and its windows. With ``censored``, the bounds alone may give it.

    ``response`` is the formula's left side. ``ratings`` are its labels, if they are numbers: bounds
    are then given in those.
    """
    name = response.name

    def in_labels(scores: Array) -> Array:
        return np.take(ratings, scores.astype(int)) if ratings else scores

    def bound(column: str) -> Array:
        if response.labels and intake.kind_of(rows.frame[column]) == "labels":
            return in_labels(intake.label_scores(response.labels, rows.frame[column]))
        return intake.numbers(rows.frame, column)

    def window(role: str) -> Array | None:
        if (pair := getattr(roles, role)) is None:
            return None
        ends = [bound(end) if isinstance(end, str) else end for end in pair]
        ends = [np.broadcast_to(end, len(rows)) for end in ends]
        backward = ~(ends[0] <= ends[1]) | (ends[0] == np.inf) | (ends[1] == -np.inf)
        problem = f"In {role}={pair} the lower bound is above the upper, or both are infinite"
        rows.refuse(backward, problem, "The order is (lower, upper).")
        return np.array(ends)

    if roles.exposure is not None:
        check_exposure(rows.frame, roles.exposure, rows.index)
    censored, truncated = window("censored"), window("truncated")
    if censored is not None:
        finite = np.isfinite(censored)
        problem = "Both censoring bounds are infinite"
        rows.refuse(~finite.any(axis=0), problem, "Such a row says nothing: remove it.")
        y = np.where(finite, censored, censored[::-1]).mean(axis=0)
    else:
        y = in_labels(response.numbers(rows.frame))
        if y.shape != (len(rows),):
            raise DataError(f"The response {name} must be one number a row, not shape {y.shape}.")
        rows.refuse(~np.isfinite(y), f"The response {name} is not finite", "Correct or drop them.")
    if roles.event is not None:
        event = intake.numbers(rows.frame, roles.event)
        problem = f"The event column {roles.event!r} is not 0 or 1"
        rows.refuse((event != 0) & (event != 1), problem, "Code 1 for observed, 0 for censored.")
        # Beyond y, not at it: the difference matters on a discrete support.
        censored = np.where(event == 1, y, [np.nextafter(y, np.inf), np.full(len(y), np.inf)])
    if truncated is not None:
        outside = (y < truncated[0]) | (y > truncated[1])
        if censored is not None:
            lower = np.maximum(censored[0], truncated[0])
            upper = np.minimum(censored[1], truncated[1])
            censored, outside = np.array([lower, upper]), lower > upper
        problem = f"The response {name} is outside its truncation bounds"
        rows.refuse(outside, problem, "Such a row could not have been observed.")
    rows = dataclasses.replace(rows, y=y, censored=censored, truncated=truncated)
    return rows.recoded(ratings, range(len(ratings))) if ratings else rows
