"""The covariate values at which a plot is drawn, and the training rows that belong in it."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._data import intake
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._distribution.law import Notes
from cdewlr._inference import covariates
from cdewlr._inference.prediction import PredictionRows
from cdewlr._models.fit import Fit
from cdewlr._reporting import canvas
from cdewlr._runtime.jobs import job
from cdewlr._typing import Array
from cdewlr.exceptions import DataError, UnsupportedError

_STEPS = 150
_STEPS_OF_DATES = 4  # times as many, since a season comes round again each year
_MOST_NAMED = 6  # with more covariates at their usual values, a title does not list them


def completed(fit: Fit, sample: Sample | None, frame: pd.DataFrame) -> PredictionRows:
    """Hold the covariates that were not given at their medians or commonest levels."""
    frame = frame.copy()
    for name in fit.spec.design.kinds:
        if name not in frame.columns:
            if sample is None:
                raise DataError(f"The training rows were removed, so give a value for {name!r}.")
            frame[name] = covariates.typical(fit.spec, sample, name)
    target = PredictionRows.of_new(fit, frame)
    if not target.complete.all():
        raise DataError("The covariate values to plot at must not be missing.")
    return target


def held_text(target: PredictionRows, chosen: list[str], others: list[str]) -> str:
    """Names the values that every row shares."""
    named = chosen + others * (len(others) <= _MOST_NAMED)
    text = canvas.settings({name: target.frame[name].iloc[0] for name in named})
    if len(others) > _MOST_NAMED:
        text += f"{', and ' if text else ''}the other covariates' usual values"
    return f"At {text}" if text else ""


def usual_grid(sample: Sample, name: str, steps: int = _STEPS) -> pd.Index:
    """Of dates, some that were seen: a term such as C(date.dt.month) may know no others."""
    values = subsample(sample).whole("").frame[name]
    if intake.are_dates(values):
        seen, count = pd.Index(values.unique()).sort_values(), _STEPS_OF_DATES * steps
        return seen[np.unique(np.linspace(0, len(seen) - 1, count).round().astype(int))]
    return pd.Index(np.linspace(*canvas.usual_range(values.to_numpy(dtype=float)), steps))


def _grid_between(ends: Any, name: str, kind: str) -> pd.Index:
    span = intake.new_rows(pd.DataFrame({name: np.atleast_1d(ends)}), {name: kind})[0][name]
    if kind != "dates":
        return pd.Index(np.linspace(span.min(), span.max(), _STEPS))
    if not intake.are_dates(span):
        raise DataError(f"Give the range of {name!r} as dates, such as '2020-05-03'.")
    between = pd.date_range if span.dtype.kind == "M" else pd.timedelta_range
    return between(span.min(), span.max(), periods=_STEPS_OF_DATES * _STEPS)


@dataclass(frozen=True)
class Points:
    """Training rows to draw. ``adjusted`` says that they were moved to the held covariates."""

    x: Array
    y: Array
    exact: Array
    adjusted: bool = False


@dataclass(frozen=True)
class Slice:
    """A ``grid`` of the covariate ``x``. The others are ``chosen`` by the user, or are usual.

    ``drawn`` holds the training rows, if they are to be shown.
    """

    fit: Fit
    drawn: Sample | None
    x: str
    grid: Array
    target: PredictionRows
    chosen: list[str]
    others: list[str]

    @classmethod
    def along(
        cls,
        fit: Fit,
        sample: Sample | None,
        x: str | None,
        at: Mapping[str, Any] | None,
        draw: bool,
    ) -> Slice:
        design, held = fit.spec.design, dict(at or {})
        numeric = [name for name in design.kinds if name not in design.categorical]
        numeric += sorted(design.categorical - covariates.labelled(fit.spec))  # the dates
        intake.check_columns([*held, *([] if x is None else [x])], design.kinds)
        free = [name for name in numeric if name not in held or np.ndim(held[name])]
        x = (free or numeric)[0] if x is None and numeric else x
        if x is None or x not in numeric:
            raise UnsupportedError(
                "This plot needs a numeric covariate or a date. For levels, use plot_density."
            )
        if x in held:
            grid = _grid_between(held.pop(x), x, design.kinds[x])
        elif sample is None:
            raise DataError(f"The training rows were removed, so pass at={{{x!r}: (low, high)}}.")
        else:
            grid = usual_grid(sample, x)
        target = completed(fit, sample, pd.DataFrame({x: grid, **held}))
        others = [name for name in design.kinds if name not in (x, *held)]
        return cls(
            fit, sample if draw else None, x, canvas.places(grid), target, list(held), others
        )

    @property
    def title(self) -> str:
        text = held_text(self.target, self.chosen, self.others)
        text = ", ".join(filter(None, [text, self.fit.groups_text]))
        text = text[:1].upper() + text[1:]
        return f"{text}; points are adjusted to these values" if self.points.adjusted else text

    @functools.cached_property
    def points(self) -> Points:
        """Up to a few thousand rows, of the chosen levels alone. Dask's rows are left alone.

        Where a row differs in other covariates, its response moves to the same quantile of the
        distribution at the held values.
        """
        fit, sample = self.fit, self.drawn
        if sample is None or not sample.local:
            return Points(np.empty(0), np.empty(0), np.empty(0, dtype=bool))
        rows, held = sample.whole(""), self.target.frame.iloc[0]
        along = canvas.places(rows.frame[self.x])
        keep = (along >= self.grid[0]) & (along <= self.grid[-1])
        for name in self.chosen:
            same = (rows.frame[name] == held[name]).to_numpy()
            few = rows.frame[name].nunique() <= canvas.MOST_CURVES and same.any()
            keep &= same | (name not in covariates.labelled(fit.spec) and not few)
        shuffled = np.random.default_rng(0).permutation(np.flatnonzero(keep))
        rows = rows.take(shuffled[: canvas.MOST_POINTS])
        moved = {n: held[n] for n in self.chosen + self.others if (rows.frame[n] != held[n]).any()}
        y = rows.y
        if moved:
            with job():
                own, there = (fit.law(f, Notes()) for f in (rows.frame, rows.frame.assign(**moved)))
                level = own.tail(np.array([own.alive_from(y), y]), 0).mean(axis=0)
                y = there.quantile(np.clip(level, 1e-9, 1 - 1e-9)[None])[0]
        return Points(canvas.places(rows.frame[self.x]), y, rows.exact, bool(moved))
