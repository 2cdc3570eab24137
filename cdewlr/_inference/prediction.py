"""Predictions for a table of new rows, with missing rows kept in place as NaN."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_choice, listing
from cdewlr._formula import intake
from cdewlr._formula.sample import Part
from cdewlr._inference import functionals
from cdewlr._inference.distribution import check_levels
from cdewlr._inference.fit import Fit
from cdewlr._inference.law import Law, Notes
from cdewlr._numerics.runtime import blocks, job
from cdewlr._numerics.tabulate import ImproperRows
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError, NormalizationError

_CELLS = 2**21


@dataclass(frozen=True)
class Request:
    """What to predict. ``points`` are the levels or responses that every row shares.

    ``own`` instead gives one response a row. With neither, a quantity that needs a response
    takes it from the data.
    """

    which: str
    points: Array | None = None
    own: pd.Series | None = None

    @classmethod
    def read(cls, which: str, q: Any, y: Any) -> Request:
        check_choice("which", which, functionals.ALL)
        if (q is None) == (which == "quantile"):
            raise CDEError('which="quantile" and q= go together, as in q=[0.1, 0.9].')
        if y is not None and which not in functionals.AT_RESPONSE:
            raise CDEError(f'y= has no meaning for which="{which}".')
        if which in functionals.OF_ROW:
            return cls(which, np.array(0.5))
        if y is None and q is None:
            return cls(which)
        try:
            given = y if q is None else q
            if isinstance(given, pd.Series):
                points = given.to_numpy(dtype=float, na_value=np.nan)
            else:
                points = np.asarray(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise CDEError(f"{'y' if q is None else 'q'} must hold numbers: {error}.") from error
        if points.ndim > 1 or not points.size:
            raise CDEError("q and y take a number or a flat, non-empty list of numbers.")
        return cls(
            which,
            points if q is None else check_levels(points),
            y if isinstance(y, pd.Series) else None,
        )

    @property
    def label(self) -> str:
        return "q" if self.which == "quantile" else "y"


@dataclass(frozen=True)
class Target:
    """Rows to predict for. ``frame`` holds the ``complete`` ones, and ``y`` their responses."""

    frame: pd.DataFrame
    complete: Array
    index: pd.Index
    y: Array | None = None

    @classmethod
    def of_training(cls, part: Part) -> Target:
        return cls(part.frame, np.ones(len(part), dtype=bool), part.index, part.y)

    @classmethod
    def of_new(cls, fit: Fit, data: Any, with_response: bool = False) -> Target:
        design = fit.structure.design
        kinds = dict(design.kinds)
        data = intake.as_frame(data, [*kinds, *design.response.columns])
        if with_response:
            absent = [name for name in design.response.columns if name not in data.columns]
            if absent:
                raise DataError(f"Pass y=, or data that has the response column {absent[0]!r}.")
            kinds = dict.fromkeys(design.response.columns, "numbers") | kinds
        frame, complete = intake.new_rows(data, kinds)
        y = design.response.numbers(frame) if with_response and len(frame) else None
        return cls(frame, complete, data.index, y)

    def layout(self, request: Request) -> tuple[Array, Array | None]:
        """The points (k, complete rows), and the column labels if the result is a table."""
        n = len(self.frame)
        if request.points is None:
            return np.zeros((1, 0)) if self.y is None else self.y[None], None
        if request.own is not None and request.own.index.equals(self.index):
            return request.points[None, self.complete], None
        points = request.points.reshape(-1, 1)
        return np.broadcast_to(
            points, (len(points), n)
        ), request.points if request.points.ndim else None

    def laws(self, fit: Fit, width: int, notes: Notes) -> Iterator[tuple[slice, Law]]:
        """The rows' distributions, in blocks that keep memory bounded."""
        tensor = fit.structure.coordinates.tensor
        width += len(fit.phi) if tensor is None else len(tensor.white_a)
        for block in blocks(len(self.frame), width, _CELLS):
            yield block, fit.law(self.frame.iloc[block], notes)


def predict(fit: Fit, target: Target, request: Request) -> pd.Series | pd.DataFrame:
    at, labels = target.layout(request)
    out, rows, notes = (
        np.full((len(at), len(target.index)), np.nan),
        np.flatnonzero(target.complete),
        Notes(),
    )
    with job():
        for block, law in target.laws(fit, len(at), notes):
            try:
                out[:, rows[block]] = functionals.value(law, request.which, at[:, block])
            except ImproperRows as error:
                named = listing(target.index[rows[block][error.rows]])
                raise NormalizationError(f"At index {named}: {error}") from None
    notes.flush()
    if labels is None:
        return pd.Series(out[0], target.index, name=request.which)
    return pd.DataFrame(out.T, target.index, pd.Index(labels, name=request.label), copy=False)


def predict_new(fit: Fit, request: Request, data: Any) -> pd.Series | pd.DataFrame:
    return predict(fit, Target.of_new(fit, data, request.points is None), request)
