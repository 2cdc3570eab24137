"""Average marginal effects of the original covariates."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._building.link import exposures
from cdewlr._checks import Say, check_choice, listing, warn
from cdewlr._data.intake import check_columns
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import PILOT_ROWS, subsample
from cdewlr._distribution import quantities
from cdewlr._distribution.law import Law, Notes
from cdewlr._distribution.training_range import FLAGS
from cdewlr._inference import covariates, slopes, trees
from cdewlr._inference.bands import LINE, Band
from cdewlr._inference.groups import NO_GROUPS, Grouping, with_columns
from cdewlr._inference.prediction import PredictionRows, Quantity
from cdewlr._inference.views import BLOCK_CELLS, View, Weighted, merged, row_width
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
    """Estimates as a band of one column: for each of the ``names``, each group and each point."""

    title: str
    names: pd.Index
    groups: pd.Index | None
    points: pd.Index | None
    band: Band
    notes: list[str]

    @property
    def index(self) -> pd.Index:
        frame, names = self.names.to_frame(index=False), [*self.names.names]
        for index in (index for index in (self.groups, self.points) if index is not None):
            own = index.to_frame(index=False)
            frame = frame.merge(own.set_axis(len(names) + np.arange(own.shape[1]), axis=1), "cross")
            names += index.names
        return pd.MultiIndex.from_frame(frame, names=names) if len(names) > 1 else self.names


@dataclass(frozen=True)
class _Question:
    """A quantity of rows whose covariates are set to those ``held``. It can be sent to a worker.

    Unless it is ``flagged``, no row counts as extrapolated.
    """

    fit: Fit
    quantity: Quantity
    view: View
    held: Mapping[str, Any]
    notes: Notes
    flagged: bool = True

    @property
    def _points(self) -> Array:
        return np.reshape(self.quantity.points, (-1, 1))  # type: ignore[arg-type]

    def _blocks(self, frame: pd.DataFrame) -> Iterator[slice]:
        width = len(self._points) * (_VALUE + 1 + self.fit.law_size)
        return blocks(
            len(frame),
            width + row_width(self.fit, frame) + quantities.width(self.quantity.which),
            BLOCK_CELLS,
        )

    def _sums(self, law: Law, weight: Array) -> Array:
        """Σ weight · (each flag of extrapolation, the quantity, its gradient), for each point."""
        which, at = self.quantity.which, law.everywhere(*self._points[:, 0])
        value, out = quantities.value(law, which, at), np.zeros((len(at), _VALUE + 1 + law.size))
        if self.flagged:
            flags = self.fit.training_range.extrapolations(law, which, at, value)
            out[:, :_VALUE] = np.stack([flags & flag > 0 for flag in FLAGS], 1) @ weight
        out[:, _VALUE] = value @ weight
        out[:, _VALUE + 1 :] = quantities.total_gradient(law, which, at, value, weight)
        return out

    def _totals(self, frame: pd.DataFrame, settings: Sequence[tuple[str, Any, Array]]) -> Array:
        """Those sums for each setting: a covariate, its value or values, and the rows' weights."""
        found = np.zeros((len(settings), len(self._points), _VALUE + 1 + self.fit.law_size))
        factors = self.fit.spec.factors
        reads = {id(f): {n for g in (f, *f.inputs) for n in g.expression.columns} for f in factors}
        for block in self._blocks(frame):
            kept: dict[int, Array] = {}  # the factors' values at the rows' own covariates
            for total, (name, values, weight) in zip(found, settings, strict=True):
                some = frame.iloc[block].copy(deep=False)
                some[name] = values[block] if isinstance(values, np.ndarray) else values
                known = {key: value for key, value in kept.items() if name not in reads[key]}
                law = self.fit.law(some, self.notes, known)
                kept |= {k: value for k, value in known.items() if name not in reads.get(k, [name])}
                total += self._sums(self.view.of(law, some), weight[block])
        return found

    def on_atoms(self, rows: Rows) -> Array:
        """The number of rows whose quantile is on an atom, and the number off: (2, k)."""
        found, frame = np.zeros((2, len(self._points))), self._rows(rows)[0]
        for some in (frame.iloc[block] for block in self._blocks(frame)):
            law = self.view.of(self.fit.law(some), some)
            on = law.has_probability(law.quantile(law.everywhere(*self._points[:, 0])))
            found += on.sum(axis=1), (~on).sum(axis=1)
        return found

    def _rows(self, rows: Rows, but: str | None = None) -> Weighted:
        frame = rows.frame.copy(deep=False)
        for name, value in self.held.items():
            frame[name] = value
        names = [*self.fit.spec.design.kinds, *self.view.beside]
        return merged(frame, rows.weight, [name for name in names if name != but])

    def contrasts(self, rows: Rows, name: str, levels: list[Hashable]) -> Array:
        frame, weight = self._rows(rows, but=name)
        first, *rest = self._totals(frame, [(name, level, weight) for level in levels])
        found = np.array(rest) - first
        found[..., :_VALUE] = np.maximum(rest, first)[..., :_VALUE]
        return found

    def slopes(self, rows: Rows, spans: Mapping[str, Array], size: float) -> Array:
        """Central differences within the observed ranges, where every term is defined."""
        (frame, weight), settings = self._rows(rows), []
        for name, span in spans.items():
            below, above = slopes.around(frame[name].to_numpy(dtype=float), span, size)
            share = weight / (above - below)
            settings += [(name, below, share), (name, above, share)]
        totals = self._totals(frame, settings)
        totals[..., :_VALUE] *= [[[weight.sum() / share.sum()]] for _, _, share in settings]
        totals[::2, :, :_VALUE] = 0
        return totals[1::2] - totals[::2]


def _average(task: Callable[..., Array], question: _Question, sample: Sample) -> Array:
    """Of many rows, the share that is extrapolated is estimated from the pilot sample."""
    many = sample.n_rows > 2 * PILOT_ROWS
    found = sample.split().total(functools.partial(task, replace(question, flagged=not many)))
    found /= sample.nobs
    if many:
        pilot = subsample(sample)
        found[..., :_VALUE] = task(question, pilot.whole(""))[..., :_VALUE] / pilot.nobs
    return found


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
    by: Grouping = NO_GROUPS,
) -> Effects:
    spec, design = fit.spec, fit.spec.design
    if quantity.points is None or quantity.own is not None:
        raise CDEError(f"An effect on the {quantity.which} needs y= as a number or a list.")
    if quantity.is_response and spec.support.discrete:
        raise UnsupportedError(
            'A discrete quantile moves in steps, so it has no slope. Use which="mean" or "cdf", '
            "or compare get_prediction at two covariate values."
        )
    sample = with_columns(sample, spec.support, view, by)
    question = _Question(fit, quantity, view, _held(fit, sample, at), Notes())
    groups, each = None, [(question, sample)]
    if by.beside:
        groups = by.index(sample.partitions.map(lambda rows: rows.frame))
        samples = [by.sample(label, sample) for label in groups]
        each = [(replace(question, held=_held(fit, own, at)), own) for own in samples]
    if variables is None:
        aside = covariates.groupings(spec) | exposures(spec) | trees.covariates(spec)
        variables = [name for name in design.kinds if name not in aside]
    names = covariates.named(variables, design.kinds)
    trees.refuse(spec, "A marginal effect", names or None)
    skipped, labels = covariates.stepped(spec) & set(names), {}
    step, spans, totals = _step(question, sample, say), {}, {}

    def averages(task: Callable[..., Array], **keywords: Any) -> Array:
        return np.stack([_average(functools.partial(task, **keywords), *own) for own in each], 1)

    for name in (name for name in names if name not in skipped):
        if name in design.categorical:
            levels = covariates.levels_of(spec, sample, name)
        else:
            x = covariates.numeric(sample, name)
            span = np.array([x.min, x.max, x.std()])
            binary = dummy and np.array_equal(x.distinct(2), [0, 1])  # type: ignore[arg-type]
            levels = [0, 1] if binary else [x.min] if x.min == x.max else []
        if len(levels) > 1:
            totals[name] = averages(_Question.contrasts, name=name, levels=levels)
        elif not levels and all(slopes.exist(spec, own, q.held, name, span) for q, own in each):
            spans[name] = span
        else:
            skipped.add(name)
            continue
        labels[name] = [f"{name}[T.{level}]" for level in levels[1:]] or [name]
    if spans:
        found = averages(_Question.slopes, spans=spans, size=step)
        totals |= dict(zip(spans, found[:, None], strict=True))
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
    found = np.concatenate([totals[name] for name in labels])
    found = found.reshape(-1, 1, _VALUE + 1 + fit.law_size)
    extrapolated: Array = found[..., :_VALUE] > _EXTRAPOLATED
    for k in np.flatnonzero(extrapolated.any(axis=(0, 1))):
        say(fit.training_range.message(quantity.which, FLAGS[k]), ExtrapolationWarning)
    title = f"marginal effects on the {quantity.describe(spec, view)}"
    seen = "" if fit.components is None else "in the groups that were seen"
    title = f"{title} {fit.groups_text or seen}".strip()
    title += "" if groups is None else f", by {' and '.join(map(str, groups.names))}"
    gradient = found[..., _VALUE + 1 :]
    band = Band(
        found[..., _VALUE],
        fit.in_errors(gradient),
        LINE,
        np.asarray(extrapolated.any(axis=-1)),
        fit.least_df(gradient),
    )
    effects = pd.Index([label for own in labels.values() for label in own])
    index = effects, groups, quantity.columns(spec.support)
    return Effects(_titled(title, at), *index, band, quantity.notes(spec))


def _titled(title: str, at: str | Mapping[str, Any]) -> str:
    if isinstance(at, str) and at != "overall":
        return f"M{title[1:]}, at {'zero' if at == 'zero' else f'the {at}s'}"
    held = "" if isinstance(at, str) else ", ".join(f"{name} = {v}" for name, v in at.items())
    return f"Average {title}" + (f", at {held}" if held else "")
