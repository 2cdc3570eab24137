"""Which of a table's columns can serve as covariates when the user names none.

The answer is the same for any order or partition of the rows, and for frequency weights as for
repeated rows.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cdewlr._data import intake, text
from cdewlr._data.alignment import Beside
from cdewlr._data.roles import Roles
from cdewlr._data.rows import complete_rows
from cdewlr._data.sample import Remote
from cdewlr._runtime.partitions import Local
from cdewlr._typing import Array
from cdewlr.exceptions import DataError

_MOST_LEVELS = 2_000  # past this, labels are counted but not kept
_ID_NAME = re.compile(r"(?i:(^|[^a-z])(id|index|rowname|rownames|key)$|^unnamed)|[a-z]Id$|ID$")
_PROSE = 40  # labels longer than this, on average, are sentences


@dataclass(frozen=True)
class Survey:
    """One column's complete values: their kind, and their ``count`` among all the ``rows``.

    ``values`` maps some of the distinct ones, of numbers the least, to the hash of their row; or to
    None, if they are in rows that differ. ``categorical`` labels were declared to be labels.
    ``labels`` has the hash of every distinct label.
    """

    kind: str
    categorical: bool
    count: float
    rows: float
    values: Mapping[Hashable, int | None]
    labels: Array

    def __add__(self, other: Survey) -> Survey:
        clashes = [v for v, row in other.values.items() if self.values.get(v, row) != row]
        values = {**self.values, **other.values, **dict.fromkeys(clashes)}
        count, rows = self.count + other.count, self.rows + other.rows
        labels, own = np.union1d(self.labels, other.labels), self if self.count else other
        return replace(own, count=count, rows=rows, values=values, labels=labels)

    @property
    def long(self) -> bool:
        """Whether the levels are too many for a column each."""
        return len(self.labels) > _MOST_LEVELS


def _survey_column(name: str, column: pd.Series, weight: Array, hashes: Array) -> Survey:
    frame, complete = intake.clean({name: column}, len(column), [name])
    values, hashes, kind = frame[name], hashes[complete], intake.kind_of(frame[name])
    if kind == "numbers" and (broken := values.to_numpy() != values.to_numpy().round()).any():
        some = [values.argmin(), values.argmax(), broken.argmax()]  # it varies, and is no ID
        values, hashes = values.iloc[some], hashes[some]
    codes, found = pd.factorize(values, sort=kind == "numbers")
    row = np.empty(len(found), dtype=hashes.dtype)
    row[codes] = hashes
    shared = np.bincount(codes, row[codes] != hashes) > 0
    values = found[: _MOST_LEVELS + 1].tolist()
    seen = {value: None if shared[k] else int(row[k]) for k, value in enumerate(values)}
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    labels = pd.util.hash_array(np.asarray(found if kind == "labels" else [], dtype=object))
    return Survey(kind, categorical, weight[complete].sum(), weight.sum(), seen, labels)


def survey(
    source: pd.DataFrame | Remote,
    names: Sequence[str],
    others: Sequence[str],
    roles: Roles,
    arrays: Mapping[str, Beside],
    subset: Beside | None,
) -> dict[str, Survey]:
    """Survey ``names`` in the subset's rows that have weight. ``others`` help tell rows apart."""
    weights = [] if roles.weights is None else [roles.weights]
    weighted = Roles(roles.freq_weights, roles.sampling_weights)
    beside = {name: arrays[name] for name in weights if name in arrays}

    def of_partition(frame: pd.DataFrame) -> list[Survey]:
        rows = complete_rows(frame, [], Roles(), {}, subset)
        with contextlib.suppress(DataError):  # weights may be for the complete rows alone
            rows = complete_rows(frame, weights, weighted, beside, subset)
        weight = np.ones(len(rows)) if roles.freq_weights is None else rows.weight
        frame = frame[[*names, *others]]
        frame = frame if len(rows) == len(frame) and subset is None else frame.iloc[rows.position]
        columns = intake.select(frame, names)
        try:
            hashes = pd.util.hash_pandas_object(frame, index=False).to_numpy()
        except TypeError:  # a column of lists, which cleaning refuses by name
            hashes = rows.position
        return [_survey_column(name, column, weight, hashes) for name, column in columns.items()]

    if not names:
        return {}
    needed = [*names, *others, *(name for name in weights if name not in arrays)]
    frames = Local.of([source]) if isinstance(source, pd.DataFrame) else source.frames(needed)
    each = zip(*frames.collect(of_partition), strict=True)
    return {name: sum(rest, first) for name, (first, *rest) in zip(names, each, strict=True)}


def objection(name: Hashable, column: Survey, fills: bool, takes_long: bool) -> str | None:
    """Why the column is no covariate as it stands, and what to do if it should be one.

    The fit may be one that ``fills`` gaps, and one that ``takes_long`` factors.
    """
    labels, distinct = list(column.values) if column.kind == "labels" else [], len(column.values)
    if not column.count:
        return "is always missing"
    if column.count < column.rows / 2 and not fills:
        return 'is mostly missing, and would cost the fit those rows: missing="indicate" keeps them'
    if column.kind == "dates":
        return "holds dates: to use it, name it in a term such as s() or trees()"
    if not column.categorical and text.are_dates(labels):
        return "holds dates: to use it, convert it with pd.to_datetime and name it in a term"
    if not column.categorical and text.misread(str(name), labels):
        return None  # numbers read as text, which the fit refuses with the cause
    many = min(column.count, _MOST_LEVELS)
    if labels and np.mean([len(str(label)) for label in labels]) > _PROSE and distinct > many / 10:
        return "holds free text"
    alone = None not in column.values.values() and not column.long
    if len(labels) > 10 and (len(column.labels) > column.count / 2 or alone):
        return "has a different label in most rows, like an ID or free text"
    if column.long and not takes_long:
        return (
            f"has more than {_MOST_LEVELS:,} labels, too many levels for a kernel or for a second "
            "factor: merge some, or use trees(.)"
        )
    if column.kind == "numbers" and distinct > 10:
        every = np.array(list(column.values), dtype=float)
        least = np.argsort(every)[: _MOST_LEVELS + 1]
        values, rows = every[least], np.array(list(column.values.values()), dtype=object)[least]
        whole, unique = (every == every.round()).all(), None not in rows
        counts_rows = unique and 0 <= values[0] <= 1 and len(values) == np.ptp(values) + 1
        named = _ID_NAME.search(str(name)) and (unique or distinct > _MOST_LEVELS)
        if whole and (counts_rows or named):
            return "numbers the rows, like an ID: add it as a term if it is a covariate"
    return None
