"""What a prediction's numbers are: its rows, its points, and a few words."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._inference import covariates
from cdewlr._inference.prediction import PredictionRows, Quantity
from cdewlr._models.fit import Fit
from cdewlr._reporting.canvas import settings, show
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError

_MOST_NAMED = {True: 3, False: 6}  # covariates that a table names: in each row, and in a note


@dataclass(frozen=True)
class Caption:
    """``covariates`` has the ``rows`` as its index. ``null`` is the value that means no difference.

    ``is_response`` says that the numbers are values that the response can take. ``differing``
    names the covariates in which the predictions that were combined here differ.
    """

    text: str
    response: str
    rows: pd.Index
    points: pd.Index | None
    covariates: pd.DataFrame
    is_response: bool = False
    null: float | None = None
    differing: frozenset[str] = frozenset()
    scale_notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, fit: Fit, target: PredictionRows, quantity: Quantity) -> Caption:
        design, points = fit.spec.design, quantity.columns(fit.spec.support)
        frame = target.frame
        if not target.mixtures:
            frame = frame[[name for name in design.kinds if name in frame.columns]]
        labelled = covariates.labelled(fit.spec) | {*frame.select_dtypes("category").columns}
        frame = frame.astype({name: object for name in frame.columns if name in labelled})
        if not target.complete.all():
            frame = frame.set_axis(np.flatnonzero(target.complete))
            frame = frame.reindex(range(len(target.index)))
        text = quantity.describe(fit.spec, target.view)
        text = f"marginal {text}" if target.mixtures else text
        text = f"{text} {fit.groups_text}".strip()
        own = target.index, points, frame.set_axis(target.index), quantity.is_response
        return cls(text, design.response.name, *own, scale_notes=tuple(quantity.notes(fit.spec)))

    @property
    def index(self) -> pd.Index:
        """One label for each number."""
        if self.points is None:
            return self.rows
        frame = self.rows.repeat(len(self.points)).to_frame(index=False)
        arrays = [frame.iloc[:, k] for k in range(frame.shape[1])]
        names = [*self.rows.names, self.points.name]
        return pd.MultiIndex.from_arrays(
            [*arrays, np.tile(self.points, len(self.rows))], names=names
        )

    def _settings(self, varying: bool) -> list[str]:
        """Each row's values of the covariates that vary, or of the others; if those are few."""
        frame = self.covariates.drop(columns=list(self.differing), errors="ignore")
        frame = frame.loc[:, (frame.nunique() > 1) == varying]
        if not 0 < len(frame.columns) <= _MOST_NAMED[varying]:
            return []
        rows = frame if varying else frame.dropna().iloc[:1]
        return [settings(row) for row in rows.to_dict("records")]

    @property
    def shown_index(self) -> pd.Index:
        """For a table: rows that are merely numbered go by their covariates, as groups do."""
        if list(self.rows.names) == list(self.covariates.columns):
            return dataclasses.replace(self, rows=pd.Index(spelled_out(self.rows))).index
        numbered = self.rows.equals(pd.RangeIndex(len(self.rows)))
        names = self._settings(varying=True) if numbered else []
        return dataclasses.replace(self, rows=pd.Index(names)).index if names else self.index

    @property
    def notes(self) -> list[str]:
        return [f"At {text}." for text in self._settings(varying=False)] + [*self.scale_notes]

    def with_number(self, operator: str, number: Any, reverse: bool) -> Caption:
        parts = [f"({self.text})", operator, f"{number:g}"]
        text, null = " ".join(parts[::-1] if reverse else parts), self.null
        keeps_null = operator in "*/" if null == 0 else operator == "/" and reverse and number == 1
        null = null if keeps_null else 0.0 if operator == "-" and null == number else None
        return dataclasses.replace(self, text=text, is_response=False, null=null)

    def paired(self, other: Caption, result: str) -> tuple[Array, Caption]:
        """Which of the other's rows go with ours, and the caption of their ``result``."""
        order, sizes = np.arange(len(other.rows)), (len(self.rows), len(other.rows))
        counts = [1 if each.points is None else len(each.points) for each in (self, other)]
        for what, pair in (("rows", sizes), ("points", counts)):
            if pair[0] != pair[1] and 1 not in pair:
                raise CDEError(
                    f"Predictions at {pair[0]} and at {pair[1]} {what} cannot be paired."
                )
        if min(sizes) > 1 and not self.rows.equals(other.rows):
            shared = self.rows.isin(other.rows)
            if shared.all() and self.rows.is_unique and other.rows.is_unique:
                order = other.rows.get_indexer(self.rows)
            elif shared.any():
                raise CDEError(
                    "The predictions' rows share only some labels, so it is not clear how to pair "
                    "them. To pair them in order, reset the index of both tables."
                )
        larger = other if sizes[1] > sizes[0] else self
        points = other.points if self.points is None or counts[1] > counts[0] else self.points
        if counts[0] == counts[1] and self.points is not None and other.points is not None:
            points = _paired_points(self.points, other.points)
        text = self.text.removeprefix("difference in ")
        text = f"{result} {'in' if result == 'difference' else 'of'} {text}"
        if self.text != other.text and self.null is None:
            text = f"{result} of {self.text} and {other.text}"
        null = {"difference": 0.0, "ratio": 1.0}.get(result)
        differing = self.differing | other.differing | _differing(self, other, order)
        rows = larger.rows, points, larger.covariates
        notes = self.scale_notes or other.scale_notes
        return order, Caption(text, self.response, *rows, False, null, differing, notes)


def spelled_out(groups: pd.Index) -> list[str]:
    """As in "sex = girl, year = 2"."""
    return [settings(row) for row in groups.to_frame(index=False).to_dict("records")]


def _paired_points(ours: pd.Index, theirs: pd.Index) -> pd.Index:
    if ours.equals(theirs):
        return ours
    pairs = zip(ours, theirs, strict=True)
    return pd.Index([f"{show(a)} and {show(b)}" for a, b in pairs], name=ours.name)


def _differing(first: Caption, second: Caption, order: Array) -> set[str]:
    """A covariate that varies against one fixed row still tells the rows apart."""
    ours, theirs = first.covariates, second.covariates.iloc[order]
    found = set(ours.columns) ^ set(theirs.columns)
    for name in set(ours.columns) - found:
        a, b = (frame[name].dropna().to_numpy(dtype=object) for frame in (ours, theirs))
        against_one = 1 in (len(a), len(b)) and len(set(a)) + len(set(b)) > 2
        if not (against_one or np.array_equal(a, b) or len({*a, *b}) == 1):
            found.add(name)
    return found
