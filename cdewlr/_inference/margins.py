"""Average marginal effects of the original covariates."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_choice, listing, warn
from cdewlr._data.intake import missing_column
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._distribution import quantities
from cdewlr._distribution.law import Notes
from cdewlr._distribution.reach import ABOVE, BELOW
from cdewlr._fitting.fit import Fit
from cdewlr._inference import covariates
from cdewlr._inference.bands import LINE, Band
from cdewlr._inference.prediction import PredictionRows, Quantity
from cdewlr._inference.views import BLOCK_CELLS, View, Weighted, merged
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array
from cdewlr.exceptions import (
    CDEError,
    DataError,
    ExtrapolationWarning,
    InferenceWarning,
    UnsupportedError,
)

_STEP = 1e-4  # in standard deviations: balances a difference's bias against the integrals' error
_GUESSED = 0.25  # an average is a guess if this share of its rows are, since they move the most


@dataclass(frozen=True)
class Effects:
    """Estimates as a band of one column, and their labels."""

    title: str
    index: pd.Index
    band: Band


@dataclass(frozen=True)
class _Question:
    """A quantity of rows whose covariates are set to those ``held``. It can be sent to a worker."""

    fit: Fit
    quantity: Quantity
    view: View
    held: Mapping[str, Any]
    notes: Notes

    def total(self, frame: pd.DataFrame, weight: Array) -> Array:
        """Σ weight · (guessed below, guessed above, quantity, its gradient): (k, 3 + d)."""
        fit, which = self.fit, self.quantity.which
        points = np.reshape(self.quantity.points, (-1, 1))  # type: ignore[arg-type]
        total = np.zeros((len(points), 3 + len(fit.phi)))
        for block in blocks(len(frame), total.size, BLOCK_CELLS):
            law = self.view.of(fit.law(frame.iloc[block], self.notes))
            at = np.broadcast_to(points, (len(points), len(law)))
            value = quantities.value(law, which, at)
            flags = fit.reach.guesses(law, which, at, value)
            total[:, :3] += (
                np.stack([flags & BELOW > 0, flags & ABOVE > 0, value], 1) @ weight[block]
            )
            total[:, 3:] += quantities.gradient(law, which, at, value) @ weight[block]
        return total

    def _rows(self, rows: Rows, but: str | None = None) -> Weighted:
        frame = rows.frame.copy(deep=False)
        for name, value in self.held.items():
            frame[name] = value
        return merged(frame, rows.weight, [n for n in self.fit.structure.design.kinds if n != but])

    def _with(self, frame: pd.DataFrame, name: str, values: Any, weight: Array) -> Array:
        frame = frame.copy(deep=False)
        frame[name] = values
        return self.total(frame, weight)

    def contrasts(self, name: str, levels: list[Hashable], rows: Rows) -> Array:
        frame, weight = self._rows(rows, but=name)
        first, *rest = (self._with(frame, name, level, weight) for level in levels)
        found = np.array(rest) - first
        found[..., :2] = np.maximum(rest, first)[..., :2]
        return found

    def slope(self, name: str, span: Array, rows: Rows) -> Array:
        """A central difference within the observed range, where every term is defined."""
        frame, weight = self._rows(rows)
        x = frame[name].to_numpy(dtype=float)
        low, high, spread = min(span[0], x.min()), max(span[1], x.max()), span[2]
        step = _STEP * (np.minimum(spread, x) if low > 0 else spread)
        below, above = np.maximum(x - step, low), np.minimum(x + step, high)
        share = weight / (above - below)
        first, second = (self._with(frame, name, values, share) for values in (below, above))
        found = second - first
        found[:, :2] = second[:, :2] * weight.sum() / share.sum()
        return found[None]


def _held(fit: Fit, sample: Sample, at: str | Mapping[str, Any]) -> dict[str, Any]:
    design = fit.structure.design
    if isinstance(at, str):
        check_choice("at", at, ("overall", "mean", "median", "zero"))
        names = [
            name for name in design.kinds if name not in design.categorical and at != "overall"
        ]
        each = {name: covariates.numeric(sample, name) for name in names}
        if at == "median":
            return {name: float(x.quantiles([0.5])[0]) for name, x in each.items()}
        return {name: float(x.mean()) if at == "mean" else 0.0 for name, x in each.items()}
    if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
        raise CDEError('at must be "overall", "mean", "median" or a dict of one value a covariate.')
    for name in at:
        if name not in design.kinds:
            raise missing_column(name, list(design.kinds))
    example = sample.partitions.first(lambda rows: rows.frame.iloc[:1]).assign(**at)
    frame = PredictionRows.of_new(fit, example).frame
    if not len(frame):
        raise DataError("The values in at= must not be missing.")
    return {name: frame[name].iloc[0] for name in at}


def _names(fit: Fit, variables: Sequence[str] | None) -> list[str]:
    kinds = fit.structure.design.kinds
    if variables is None:
        return [name for name in kinds if name not in covariates.groupings(fit.structure)]
    names = [variables] if isinstance(variables, str) else list(variables)
    for name in names:
        if name not in kinds:
            raise missing_column(name, list(kinds))
    return names


def average_effects(
    fit: Fit,
    sample: Sample,
    quantity: Quantity,
    view: View,
    at: str | Mapping[str, Any],
    variables: Sequence[str] | None,
    dummy: bool,
) -> Effects:
    structure, design = fit.structure, fit.structure.design
    if quantity.points is None or quantity.own is not None:
        raise CDEError(f"An effect on the {quantity.which} needs y= as a number or a list.")
    if quantity.is_response and structure.support.discrete:
        raise UnsupportedError(
            'A discrete quantile moves in steps, so it has no slope. Use which="mean" or "cdf", '
            "or compare get_prediction at two covariate values."
        )
    question, names = (
        _Question(fit, quantity, view, _held(fit, sample, at), Notes()),
        _names(fit, variables),
    )
    skipped, labels, totals = covariates.stepped(structure) & set(names), [], []
    for name in (name for name in names if name not in skipped):
        if name in design.categorical:
            levels = covariates.labels(structure, sample, name).levels
        else:
            x = covariates.numeric(sample, name)
            binary = dummy and np.array_equal(x.distinct(2), [0, 1])  # type: ignore[arg-type]
            levels = [0, 1] if binary else [x.min] if x.min == x.max else []
        if len(levels) == 1:
            skipped.add(name)
            continue
        if levels:
            task = functools.partial(question.contrasts, name, levels)
        else:
            task = functools.partial(question.slope, name, np.array([x.min, x.max, x.std()]))
        labels += [f"{name}[T.{level}]" for level in levels[1:]] or [name]
        totals.append(sample.split().total(task) / sample.nobs)
    question.notes.flush()
    if skipped:
        warn(
            f"No effect is given for {listing(sorted(skipped))}: a constant, a date or a number "
            "cut into classes has no slope. Compare get_prediction at two values instead.",
            InferenceWarning,
        )
    if not totals:
        raise CDEError("The model has no covariate whose effect can be given.")
    found = np.concatenate(totals).reshape(-1, 1, 3 + len(fit.phi))
    guessed: Array = found[..., :2] > _GUESSED
    for side in np.flatnonzero(guessed.any(axis=(0, 1))).tolist():
        warn(fit.reach.message(quantity.which, side), ExtrapolationWarning)
    index, points = pd.Index(labels), quantity.columns(structure.support)
    if points is not None:
        index = pd.MultiIndex.from_product([labels, points], names=[None, points.name])
    title = f"marginal effects on the {quantity.describe(view.describe(design.response.name))}"
    band = Band(
        found[..., 2], found[..., 3:] @ fit.root, LINE, guessed[..., 0] | guessed[..., 1], fit.df
    )
    return Effects(_titled(title, at), index, band)


def _titled(title: str, at: str | Mapping[str, Any]) -> str:
    if isinstance(at, str) and at != "overall":
        return f"M{title[1:]}, at {'zero' if at == 'zero' else f'the {at}s'}"
    held = "" if isinstance(at, str) else ", ".join(f"{name} = {v}" for name, v in at.items())
    return f"Average {title}" + (f", at {held}" if held else "")
