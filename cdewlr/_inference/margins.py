"""Average marginal effects of the original covariates."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._building.link import exposures
from cdewlr._checks import Say, check_choice, listing, warn
from cdewlr._data.intake import check_columns
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._distribution import quantities
from cdewlr._distribution.law import Law, Notes
from cdewlr._distribution.training_range import FLAGS
from cdewlr._inference import covariates, slopes, trees
from cdewlr._inference.bands import LINE, Band
from cdewlr._inference.prediction import PredictionRows, Quantity
from cdewlr._inference.views import BLOCK_CELLS, View, Weighted, merged
from cdewlr._models.fit import Fit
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
_WIDE_STEP = 0.2  # for a quantile that leaves an atom, and may jump as it does
_VALUE = len(FLAGS)  # the place of the quantity among the sums
_EXTRAPOLATED = 0.25  # an average is extrapolated if this share of its rows are: they move the most


@dataclass(frozen=True)
class Effects:
    """Estimates as a band of one column, and their labels."""

    title: str
    index: pd.Index
    band: Band
    notes: list[str]


@dataclass(frozen=True)
class _Question:
    """A quantity of rows whose covariates are set to those ``held``. It can be sent to a worker."""

    fit: Fit
    quantity: Quantity
    view: View
    held: Mapping[str, Any]
    notes: Notes

    @property
    def _points(self) -> Array:
        return np.reshape(self.quantity.points, (-1, 1))  # type: ignore[arg-type]

    def _laws(self, frame: pd.DataFrame, notes: Notes) -> Iterator[tuple[slice, Law, Array]]:
        """Each block of rows, with its law and the points for each row."""
        points = self._points
        width = len(points) * (_VALUE + 1 + len(self.fit.phi))
        for block in blocks(len(frame), width, BLOCK_CELLS):
            law = self.view.of(self.fit.law(frame.iloc[block], notes))
            yield block, law, np.broadcast_to(points, (len(points), len(law)))

    def total(self, frame: pd.DataFrame, weight: Array) -> Array:
        """Σ weight · (each flag of extrapolation, the quantity, its gradient), for each point."""
        fit, which = self.fit, self.quantity.which
        total = np.zeros((len(self._points), _VALUE + 1 + len(fit.phi)))
        for block, law, at in self._laws(frame, self.notes):
            value = quantities.value(law, which, at)
            flags = fit.training_range.extrapolations(law, which, at, value)
            each = np.stack([*(flags & flag > 0 for flag in FLAGS), value], 1)
            total[:, : _VALUE + 1] += each @ weight[block]
            total[:, _VALUE + 1 :] += quantities.gradient(law, which, at, value) @ weight[block]
        return total

    def on_atoms(self, rows: Rows) -> Array:
        """The number of rows whose quantile is on an atom, and the number off: (2, k)."""
        found = np.zeros((2, len(self._points)))
        for _, law, at in self._laws(self._rows(rows)[0], Notes()):
            on = law.has_probability(law.quantile(at))
            found += on.sum(axis=1), (~on).sum(axis=1)
        return found

    def _rows(self, rows: Rows, but: str | None = None) -> Weighted:
        frame = rows.frame.copy(deep=False)
        for name, value in self.held.items():
            frame[name] = value
        return merged(frame, rows.weight, [n for n in self.fit.spec.design.kinds if n != but])

    def _with(self, frame: pd.DataFrame, name: str, values: Any, weight: Array) -> Array:
        frame = frame.copy(deep=False)
        frame[name] = values
        return self.total(frame, weight)

    def contrasts(self, name: str, levels: list[Hashable], rows: Rows) -> Array:
        frame, weight = self._rows(rows, but=name)
        first, *rest = (self._with(frame, name, level, weight) for level in levels)
        found = np.array(rest) - first
        found[..., :_VALUE] = np.maximum(rest, first)[..., :_VALUE]
        return found

    def slope(self, name: str, span: Array, size: float, rows: Rows) -> Array:
        """A central difference within the observed range, where every term is defined."""
        frame, weight = self._rows(rows)
        below, above = slopes.around(frame[name].to_numpy(dtype=float), span, size)
        share = weight / (above - below)
        first, second = (self._with(frame, name, values, share) for values in (below, above))
        found = second - first
        found[:, :_VALUE] = second[:, :_VALUE] * weight.sum() / share.sum()
        return found[None]


def _held(fit: Fit, sample: Sample, at: str | Mapping[str, Any]) -> dict[str, Any]:
    design = fit.spec.design
    if isinstance(at, str):
        check_choice("at", at, ("overall", "mean", "median", "zero"))
        if at == "overall":
            return {}
        names = [name for name in design.kinds if name not in design.categorical]
        names = [n for n in names if at != "zero" or n != fit.spec.sample_summary.roles.exposure]
        each = {name: covariates.numeric(sample, name) for name in names}
        if at == "median":
            return {name: float(x.quantiles([0.5])[0]) for name, x in each.items()}
        return {name: float(x.mean()) if at == "mean" else 0.0 for name, x in each.items()}
    if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
        raise CDEError('at must be "overall", "mean", "median" or a dict of one value a covariate.')
    check_columns(at, design.kinds)
    example = sample.partitions.first(lambda rows: rows.frame.iloc[:1]).assign(**at)
    frame = PredictionRows.of_new(fit, example).frame
    if not len(frame):
        raise DataError("The values in at= must not be missing.")
    return {name: frame[name].iloc[0] for name in at}


def _step(question: _Question, sample: Sample, say: Say) -> float:
    """The step for slopes. Warns if a quantile is on an atom for some rows, and not for others."""
    atoms = question.fit.spec.atoms
    possible = question.view.clip is not None or (atoms is not None and atoms.declared)
    if not (possible and question.quantity.is_response):
        return _STEP
    if not sample.split().total(question.on_atoms).all(axis=0).any():
        return _STEP
    say(
        "For some rows this quantile is on an atom, which it leaves by a kink or a jump. Slopes "
        f"are therefore over ±{_WIDE_STEP} standard deviations, and standard errors may be too "
        "small. Effects on a mean or a probability are more reliable, as are differences of "
        "get_prediction(marginal=True).",
        InferenceWarning,
    )
    return _WIDE_STEP


def average_effects(
    fit: Fit,
    sample: Sample,
    quantity: Quantity,
    view: View,
    at: str | Mapping[str, Any],
    variables: Sequence[str] | None,
    dummy: bool,
    say: Say = warn,
) -> Effects:
    spec, design = fit.spec, fit.spec.design
    if quantity.points is None or quantity.own is not None:
        raise CDEError(f"An effect on the {quantity.which} needs y= as a number or a list.")
    if quantity.is_response and spec.support.discrete:
        raise UnsupportedError(
            'A discrete quantile moves in steps, so it has no slope. Use which="mean" or "cdf", '
            "or compare get_prediction at two covariate values."
        )
    question = _Question(fit, quantity, view, _held(fit, sample, at), Notes())
    if variables is None:
        aside = covariates.groupings(spec) | exposures(spec) | trees.covariates(spec)
        variables = [name for name in design.kinds if name not in aside]
    names = covariates.named(variables, design.kinds)
    trees.refuse(spec, "A marginal effect", names or None)
    skipped, labels, totals = covariates.stepped(spec) & set(names), [], []
    step = _step(question, sample, say)
    for name in (name for name in names if name not in skipped):
        if name in design.categorical:
            levels = covariates.levels_of(spec, sample, name)
        else:
            x = covariates.numeric(sample, name)
            span = np.array([x.min, x.max, x.std()])
            binary = dummy and np.array_equal(x.distinct(2), [0, 1])  # type: ignore[arg-type]
            levels = [0, 1] if binary else [x.min] if x.min == x.max else []
        if len(levels) > 1:
            task = functools.partial(question.contrasts, name, levels)
        elif not levels and slopes.exist(spec, sample, question.held, name, span):
            task = functools.partial(question.slope, name, span, step)
        else:
            skipped.add(name)
            continue
        labels += [f"{name}[T.{level}]" for level in levels[1:]] or [name]
        totals.append(sample.split().total(task) / sample.nobs)
    question.notes.flush(say)
    if skipped:
        say(
            f"No effect is given for {listing(sorted(skipped))}: a constant, a date, or a number "
            "in a term that moves in steps or is infinitely steep at some rows, has no slope to "
            "average. Compare get_prediction(marginal=True) at two values instead.",
            InferenceWarning,
        )
    if not totals:
        raise CDEError("The model has no covariate whose effect can be given.")
    found = np.concatenate(totals).reshape(-1, 1, _VALUE + 1 + len(fit.phi))
    extrapolated: Array = found[..., :_VALUE] > _EXTRAPOLATED
    for k in np.flatnonzero(extrapolated.any(axis=(0, 1))):
        say(fit.training_range.message(quantity.which, FLAGS[k]), ExtrapolationWarning)
    index, points = pd.Index(labels), quantity.columns(spec.support)
    if points is not None:
        index = pd.MultiIndex.from_product([labels, points], names=[None, points.name])
    title = f"marginal effects on the {quantity.describe(spec, view)}"
    gradient = found[..., _VALUE + 1 :] @ fit.root
    band = Band(found[..., _VALUE], gradient, LINE, np.asarray(extrapolated.any(axis=-1)), fit.df)
    return Effects(_titled(title, at), index, band, quantity.notes(spec))


def _titled(title: str, at: str | Mapping[str, Any]) -> str:
    if isinstance(at, str) and at != "overall":
        return f"M{title[1:]}, at {'zero' if at == 'zero' else f'the {at}s'}"
    held = "" if isinstance(at, str) else ", ".join(f"{name} = {v}" for name, v in at.items())
    return f"Average {title}" + (f", at {held}" if held else "")
