"""Predictions for a table of new rows, with missing rows kept in place as NaN."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cdewlr._checks import check_choice, listing
from cdewlr._data import intake
from cdewlr._data.alignment import Selection, refuse_lazy
from cdewlr._data.sample import Remote, Sample
from cdewlr._distribution import quantities
from cdewlr._distribution.density import ImproperRows
from cdewlr._distribution.frozen import check_levels
from cdewlr._distribution.law import Law, Notes
from cdewlr._fitting.fit import Fit
from cdewlr._runtime.jobs import blocks, job
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError, NormalizationError, UnsupportedError

_CELLS = 2**21  # numbers held for a block of rows: 16 MB


@dataclass(frozen=True)
class Quantity:
    """What to predict. ``points`` are the levels or responses that every row shares.

    ``own`` instead gives one response a row. With neither, a quantity that needs a response
    takes it from the data.
    """

    which: str
    points: Array | None = None
    own: pd.Series | None = None

    @classmethod
    def read(cls, which: str, q: ArrayLike | None, y: ArrayLike | None) -> Quantity:
        check_choice("which", which, quantities.ALL)
        if (q is None) == (which == "quantile"):
            raise CDEError('which="quantile" and q= go together, as in q=[0.1, 0.9].')
        if y is not None and which not in quantities.AT_RESPONSE:
            raise CDEError(f'y= has no meaning for which="{which}".')
        if which in quantities.OF_ROW:
            return cls(which, np.array(0.5))
        refuse_lazy(y, "y")
        if y is None and q is None:
            return cls(which)
        try:
            given = y if q is None else q
            if isinstance(given, pd.Series):
                points = given.to_numpy(dtype=float, na_value=np.nan, copy=True)
            else:
                points = np.array(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise CDEError(f"{'y' if q is None else 'q'} must hold numbers: {error}.") from error
        if points.ndim > 1 or not points.size:
            raise CDEError("q and y take a number or a flat, non-empty list of numbers.")
        return cls(
            which,
            points if q is None else check_levels(points),
            pd.Series(points, y.index) if isinstance(y, pd.Series) else None,
        )

    @property
    def label(self) -> str:
        return "q" if self.which == "quantile" else "y"


@dataclass(frozen=True)
class PredictionRows:
    """Rows to predict for. ``frame`` holds the ``complete`` ones, and ``y`` their responses.

    ``selection`` places them in their table, if that has an index of its own.
    """

    frame: pd.DataFrame
    complete: Array
    index: pd.Index
    y: Array | None = None
    selection: Selection | None = None

    @classmethod
    def of_training(cls, sample: Sample, with_response: bool = False) -> PredictionRows:
        rows = sample.whole("This")
        if with_response and sample.roles.censored is not None:
            problem = "The response is known only to lie between two bounds"
            rows.refuse(~rows.exact, problem, "Pass y=, or data that has the response's column.")
        return cls(
            rows.frame, np.ones(len(rows), dtype=bool), rows.index, rows.y, sample.selection()
        )

    @classmethod
    def of_new(cls, fit: Fit, table: object, with_response: bool = False) -> PredictionRows:
        design = fit.structure.design
        kinds = dict(design.kinds)
        labelled = isinstance(table, pd.DataFrame | pd.Series)
        data = intake.as_frame(table, [*kinds, *design.response.columns])
        if with_response:
            absent = [name for name in design.response.columns if name not in data.columns]
            if absent:
                raise DataError(f"Pass y=, or data that has the response column {absent[0]!r}.")
            kinds = dict.fromkeys(design.response.columns, "numbers") | kinds
        frame, complete = intake.new_rows(data, kinds)
        y = design.response.numbers(frame) if with_response and len(frame) else None
        selection = Selection(data, np.flatnonzero(complete)) if labelled else None
        return cls(frame, complete, data.index, y, selection)

    def layout(self, quantity: Quantity) -> tuple[Array, Array | None]:
        """The points (k, complete rows), and the column labels if the result is a table."""
        if quantity.points is None:
            return np.zeros((1, 0)) if self.y is None else self.y[None], None
        if quantity.own is not None:
            return self._matched(quantity.own)[None], None
        points = quantity.points.reshape(-1, 1)
        labels = quantity.points if quantity.points.ndim else None
        return np.broadcast_to(points, (len(points), len(self.frame))), labels

    def _matched(self, own: pd.Series) -> Array:
        if self.selection is None and len(own) != len(self.index):
            raise DataError(
                f"y is a Series of {len(own)} values, but there are {len(self.index)} rows and "
                "they have no index to match it on. For a grid in every row, pass a list or array."
            )
        unlabelled = Selection(pd.DataFrame(index=self.index), np.flatnonzero(self.complete))
        return (self.selection or unlabelled).values(own, "y").to_numpy()

    def laws(self, fit: Fit, width: int, notes: Notes) -> Iterator[tuple[slice, Law]]:
        """The rows' distributions, in blocks that keep memory bounded."""
        products = fit.coordinates.products
        width += len(fit.phi) if products is None else len(products.white_a)
        for block in blocks(len(self.frame), width, _CELLS):
            yield block, fit.law(self.frame.iloc[block], notes)


def predict(fit: Fit, target: PredictionRows, quantity: Quantity) -> pd.Series | pd.DataFrame:
    at, labels = target.layout(quantity)
    out, rows, notes = (
        np.full((len(at), len(target.index)), np.nan),
        np.flatnonzero(target.complete),
        Notes(),
    )
    with job():
        for block, law in target.laws(fit, len(at), notes):
            try:
                out[:, rows[block]] = quantities.value(law, quantity.which, at[:, block])
            except ImproperRows as error:
                named = listing(target.index[rows[block][error.rows]])
                raise NormalizationError(f"At index {named}: {error}") from None
    notes.flush()
    if labels is None:
        return pd.Series(out[0], target.index, name=quantity.which)
    return pd.DataFrame(out.T, target.index, pd.Index(labels, name=quantity.label), copy=False)


def predict_new(fit: Fit, quantity: Quantity, data: object) -> pd.Series | pd.DataFrame:
    return predict(fit, PredictionRows.of_new(fit, data, quantity.points is None), quantity)


def predict_lazily(fit: Fit, table: Remote, quantity: Quantity) -> Any:
    """A Dask collection of the predictions for each partition."""
    if quantity.own is not None:
        raise UnsupportedError(
            "A Series cannot be matched to a Dask DataFrame, whose index may start again in each "
            "partition. Assign it to the response's column, or pass a list for a grid."
        )
    design = fit.structure.design
    names = [*design.kinds, *(design.response.columns if quantity.points is None else ())]
    return table.lazily(functools.partial(predict_new, fit, quantity), list(dict.fromkeys(names)))
