"""Predictions for a table of new rows, with missing rows kept in place as NaN."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cdewlr._checks import check_choice, check_memory, listing, warn
from cdewlr._data import gaps, intake
from cdewlr._data.alignment import Selection, refuse_lazy
from cdewlr._data.roles import was_array
from cdewlr._data.rows import check_exposure
from cdewlr._data.sample import Remote, Sample
from cdewlr._distribution import quantities
from cdewlr._distribution.density import ImproperRows
from cdewlr._distribution.frozen import check_levels
from cdewlr._distribution.law import Law, Notes
from cdewlr._distribution.quantities import AT_LEVEL, AT_RESPONSE
from cdewlr._inference.groups import lazy_columns
from cdewlr._inference.views import BLOCK_CELLS, View, Weighted, population, row_width
from cdewlr._models.fit import Fit
from cdewlr._models.specification import Specification
from cdewlr._response.supports import Interval, Support
from cdewlr._runtime.jobs import blocks, job
from cdewlr._runtime.partitions import Partitions
from cdewlr._typing import Array
from cdewlr.exceptions import (
    CDEError,
    DataError,
    ExtrapolationWarning,
    NormalizationError,
    UnsupportedError,
)

_LINE = Interval(-np.inf, np.inf)
_PLAIN = View()
_RELATIONS = {"pmf": "is", "cdf": "is at most", "sf": "exceeds"}
WORDS = {
    "std": "standard deviation",
    "var": "variance",
    "pdf": "density",
    "pmf": "probability",
    "sf": "survival probability",
    "cdf": "cumulative probability",
    "gini": "Gini coefficient",
    "lorenz": "Lorenz curve",
    "zscore": "z-score",
}
_LINEAR = ("mean", "var", "std", "cdf", "sf")  # these need not know where a law's atoms are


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
    def read(cls, which: str, q: ArrayLike | None, y: Any, support: Support = _LINE) -> Quantity:
        check_choice("which", which, quantities.ALL)
        if (q is None) == (which in AT_LEVEL):
            named = which if q is None else "quantile"
            also = "" if q is None else ' So do which="lorenz" and q=.'
            raise CDEError(f'which="{named}" and q= go together, as in q=[0.1, 0.9].{also}')
        if y is not None and which not in AT_RESPONSE:
            raise CDEError(f'y= has no meaning for which="{which}".')
        if which in quantities.OF_ROW:
            return cls(which, np.array(0.5))
        refuse_lazy(y, "y")
        if y is None and q is None:
            return cls(which)
        try:
            points = support.scores(y) if q is None else _LINE.scores(q)
        except DataError:
            raise
        except (TypeError, ValueError) as error:
            raise CDEError(f"{'y' if q is None else 'q'} must hold numbers: {error}.") from error
        if points.ndim > 1 or not points.size:
            raise CDEError("q and y take a number or a flat, non-empty list of numbers.")
        own = pd.Series(points, y.index) if isinstance(y, pd.Series) else None
        return cls(which, points if q is None else check_levels(points), own)

    @property
    def is_response(self) -> bool:
        """Whether its values are values that the response can take."""
        return self.which in ("median", "quantile", "mode")

    def columns(self, support: Support) -> pd.Index | None:
        """The labels of the points, if there is a list of them."""
        if self.points is None or self.own is not None or not self.points.ndim:
            return None
        if self.which in AT_LEVEL:
            return pd.Index(self.points, name="q")
        return pd.Index(support.shown(self.points), name="y")

    def describe(self, spec: Specification, view: View = _PLAIN) -> str:
        """As in "0.9 quantile of wage"."""
        response = view.describe(spec.design.response.name, spec.support)
        single = self.points is not None and not self.points.ndim
        if self.which == "quantile":
            return (
                f"{self.points:g} quantile of {response}" if single else f"quantiles of {response}"
            )
        point = spec.support.text(self.points) if single and self.which in AT_RESPONSE else ""
        point = f"{self.points:g}" if single and self.which == "lorenz" else point
        if point and self.which in _RELATIONS:
            return f"probability that {response} {_RELATIONS[self.which]} {point}"
        return f"{WORDS.get(self.which, self.which)} of {response}" + f" at {point}" * bool(point)

    def notes(self, spec: Specification) -> list[str]:
        """What a table of these values must say of their scale."""
        return [] if self.which in AT_RESPONSE else spec.support.notes(spec.design.response.name)


@dataclass(frozen=True)
class PredictionRows:
    """Rows to predict for. ``frame`` holds the ``complete`` ones, and ``y`` their responses.

    ``selection`` places them in their table, if that has an index of its own. With ``mixtures``
    of rows, each one's population is a row to predict for, and ``frame`` tells those apart.
    """

    frame: pd.DataFrame
    complete: Array
    index: pd.Index
    y: Array | None = None
    selection: Selection | None = None
    view: View = _PLAIN
    mixtures: Sequence[Partitions[Weighted]] = ()

    @classmethod
    def of_training(cls, sample: Sample, with_response: bool = False) -> PredictionRows:
        rows = sample.whole("This")
        if with_response and sample.roles.censored is not None:
            problem = "The response is known only to lie between two bounds"
            rows.refuse(~rows.exact, problem, "Pass y=, or data that has the response's column.")
        complete = np.ones(len(rows), dtype=bool)
        return cls(rows.frame, complete, rows.index, rows.y, sample.selection())

    @classmethod
    def of_new(
        cls, fit: Fit, table: object, with_response: bool = False, view: View = _PLAIN
    ) -> PredictionRows:
        design = fit.spec.design
        kinds = dict(design.kinds)
        labelled = isinstance(table, pd.DataFrame | pd.Series)
        data = intake.as_frame(table, [*kinds, *design.response.columns])
        if with_response:
            absent = [name for name in design.response.columns if name not in data.columns]
            if absent:
                raise DataError(f"Pass y=, or data that has the response column {absent[0]!r}.")
            kinds = design.response.kinds | kinds
        grouping = {c for f in fit.spec.factors if f.random for c in f.expression.columns}
        if absent := sorted(grouping - set(data.columns)):
            hint = ' For rows of no known group, pass groups="new" or groups="zero".'
            error = intake.missing_column(absent[0], list(data.columns))
            raise DataError(f"{error}{hint * (fit.components is not None)}")
        exposure = fit.spec.sample_summary.roles.exposure
        if exposure is not None and exposure not in data.columns:
            column = "" if was_array(exposure) else f"data that has the column {exposure!r}, or "
            raise DataError(
                f"The mean is proportional to an exposure, which these rows lack. Pass {column}"
                "exposure= to predict; exposure=1 gives a rate."
            )
        frame, complete = intake.new_rows(gaps.filled(data, kinds), kinds, design.categorical)
        if exposure is not None:
            check_exposure(frame, exposure, data.index[complete])
        if message := fit.training_range.far_covariates(frame):
            warn(message, ExtrapolationWarning)
        y = design.response.numbers(frame) if with_response and len(frame) else None
        selection = Selection(data, np.flatnonzero(complete))
        frame = view.attached(frame, selection, fit.spec.support)
        return cls(frame, complete, data.index, y, selection if labelled else None, view)

    @classmethod
    def of_population(cls, parts: Partitions[Weighted]) -> PredictionRows:
        one = pd.DataFrame(index=[0]), np.ones(1, dtype=bool), pd.Index(["marginal"])
        return cls(*one, mixtures=[parts])

    @classmethod
    def of_groups(cls, index: pd.Index, each: Sequence[Partitions[Weighted]]) -> PredictionRows:
        return cls(index.to_frame(index=False), np.ones(len(index), bool), index, mixtures=each)

    def check_answerable(self, which: str) -> None:
        if self.mixtures and self.view.clips_by_row and which not in _LINEAR:
            raise UnsupportedError(
                "With a clip= of each row's own, a marginal distribution has an atom at every "
                f"limit. It can be asked only for which= {listing(_LINEAR)}."
            )

    def points(self, quantity: Quantity) -> Array:
        """The levels or responses: (k, complete rows)."""
        self.check_answerable(quantity.which)
        if self.mixtures and (quantity.points is None or quantity.own is not None):
            raise CDEError("A marginal distribution has no rows, so give y= as a number or a list.")
        if quantity.points is None:
            return np.zeros((1, 0)) if self.y is None else self.y[None]
        if quantity.own is not None:
            return self._matched(quantity.own)[None]
        points = quantity.points.reshape(-1, 1)
        check_memory(len(points) * len(self.index), "The prediction")
        return np.broadcast_to(points, (len(points), len(self.frame)))

    def _matched(self, own: pd.Series) -> Array:
        if self.selection is None and len(own) != len(self.index):
            raise DataError(
                f"y is a Series of {len(own)} values, but there are {len(self.index)} rows and "
                "they have no index to match it on. For a grid in every row, pass a list or array."
            )
        unlabelled = Selection(pd.DataFrame(index=self.index), np.flatnonzero(self.complete))
        return (self.selection or unlabelled).values(own, "y").to_numpy()

    def law(self, fit: Fit, notes: Notes, block: slice = slice(None)) -> Law:
        if self.mixtures:
            (parts,) = self.mixtures[block]
            return population(fit, parts, self.view, notes)
        frame = self.frame.iloc[block]
        return self.view.of(fit.law(frame, notes), frame)

    def laws(self, fit: Fit, width: int, notes: Notes) -> Iterator[tuple[slice, Law]]:
        """The rows' distributions, in blocks that keep memory bounded."""
        width = BLOCK_CELLS if self.mixtures else width + row_width(fit, self.frame)
        for block in blocks(len(self.frame), width, BLOCK_CELLS):
            yield block, self.law(fit, notes, block)


def values(fit: Fit, target: PredictionRows, quantity: Quantity, check: bool = True) -> Array:
    """The predictions (rows, k). ``check`` asks for a warning about extrapolation."""
    at, rows, notes = target.points(quantity), np.flatnonzero(target.complete), Notes()
    out = np.full((len(at), len(target.index)), np.nan)
    with job():
        for block, law in target.laws(fit, len(at) + quantities.width(quantity.which), notes):
            try:
                out[:, rows[block]] = found = quantities.value(law, quantity.which, at[:, block])
            except ImproperRows as error:
                if target.mixtures:
                    raise
                named = listing(target.index[rows[block][error.rows]])
                raise NormalizationError(f"At index {named}: {error}") from None
            if check:
                fit.training_range.check(law, quantity.which, at[:, block], found)
    notes.flush()
    return out.T


def predict(fit: Fit, target: PredictionRows, quantity: Quantity) -> pd.Series | pd.DataFrame:
    support, found = fit.spec.support, values(fit, target, quantity)
    labels = quantity.columns(support)
    # A quantile of ratings is a level, unless clip= ends between two.
    as_levels = (
        support.named and quantity.is_response and (support.contains(found) | np.isnan(found)).all()
    )
    if as_levels:
        found = support.shown(found)
    if labels is None:
        out = pd.Series(found[:, 0], target.index, name=quantity.which)
    else:
        out = pd.DataFrame(found, target.index, labels, copy=False)
    return out.astype(pd.CategoricalDtype(support.named, ordered=True)) if as_levels else out


def predict_new(fit: Fit, quantity: Quantity, view: View, data: object) -> pd.Series | pd.DataFrame:
    return predict(fit, PredictionRows.of_new(fit, data, quantity.points is None, view), quantity)


def predict_lazily(fit: Fit, table: Remote, quantity: Quantity, view: View) -> Any:
    """A Dask collection of the predictions for each partition."""
    if quantity.own is not None:
        raise UnsupportedError(
            "A Series cannot be matched to a Dask DataFrame, whose index may start again in each "
            "partition. Assign it to the response's column, or pass a list for a grid."
        )
    design = fit.spec.design
    names = [*design.kinds, *(design.response.columns if quantity.points is None else ())]
    names = list(dict.fromkeys([*names, *lazy_columns(view.beside.values())]))
    return table.lazily(functools.partial(predict_new, fit, quantity, view), names)
