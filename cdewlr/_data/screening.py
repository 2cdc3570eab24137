"""Which of a table's columns can serve as covariates when the user names none."""

from __future__ import annotations

import functools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._data import intake
from cdewlr._data.sample import Remote
from cdewlr._runtime.partitions import Local

_MOST_LEVELS = 2_000  # past this, labels are not counted further
_ID_NAME = re.compile(r"(?i:(^|[^a-z])(id|index|rowname|rownames|key)$|^unnamed)|[a-z]Id$|ID$")
_PROSE = 40  # labels longer than this, on average, are sentences


@dataclass(frozen=True)
class Survey:
    """One column's complete values: their kind and count, and some of the distinct ones."""

    kind: str
    count: int
    rows: int
    values: frozenset[Hashable]

    def __add__(self, other: Survey) -> Survey:
        kind = self.kind if self.count else other.kind
        return Survey(
            kind, self.count + other.count, self.rows + other.rows, self.values | other.values
        )


def _survey(names: Sequence[str], frame: pd.DataFrame) -> list[Survey]:
    found = []
    for name, column in intake.select(frame, names).items():
        values = intake.clean({name: column}, len(frame), [name])[0][name]
        distinct = frozenset(values[: 50 * _MOST_LEVELS].unique()[: _MOST_LEVELS + 1].tolist())
        if len(distinct) < 3:
            distinct = frozenset(values.unique()[:3].tolist())
        found.append(Survey(intake.kind_of(values), len(values), len(frame), distinct))
    return found


def survey(source: pd.DataFrame | Remote, names: Sequence[str]) -> dict[str, Survey]:
    if not names:
        return {}
    frames = Local.of([source]) if isinstance(source, pd.DataFrame) else source.frames(names)
    each = zip(*frames.collect(functools.partial(_survey, names)), strict=True)
    return {
        name: functools.reduce(Survey.__add__, found)
        for name, found in zip(names, each, strict=True)
    }


def objection(name: Hashable, column: Survey) -> str | None:
    """Why the column is no covariate as it stands, and what to do if it should be one."""
    distinct, many = len(column.values), min(column.count, _MOST_LEVELS)
    texts = [str(value) for value in column.values] if column.kind == "labels" else []
    if column.count < column.rows / 2:
        return "is mostly missing, and would cost the fit those rows"
    if column.kind == "dates" or intake.are_dates(texts):
        return "holds dates: convert it to a number of days to use it"
    if texts and intake.misread(str(name), texts):
        return None  # numbers read as text, which the fit refuses with the cause
    if texts and np.mean([len(text) for text in texts]) > _PROSE and distinct > many / 10:
        return "holds free text"
    if (
        texts
        and distinct > max(many * 0.5, 10)
        and (distinct > _MOST_LEVELS or distinct > column.count / 2)
    ):
        return "has a different label in most rows, like an ID or free text"
    if column.kind == "numbers" and distinct > 10:
        values = np.array(list(column.values), dtype=float)
        unique = distinct >= many and (values % 1 == 0).all()
        counts_rows = values.min() <= 1 and distinct == np.ptp(values) + 1
        if (unique and counts_rows and values.min() >= 0) or (
            _ID_NAME.search(str(name)) and unique
        ):
            return "numbers the rows, like an ID: add it as a term if it is a covariate"
    return None
