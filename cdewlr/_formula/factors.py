"""Factors: what each piece of a term learns from the training rows, and its value on any rows."""

from __future__ import annotations

import dataclasses
import datetime
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.util import SortAnythingKey

from cdewlr._checks import listing, warn
from cdewlr._data import gaps, intake, text
from cdewlr._data.labels import Level, Levels, plain_label, spelling
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._formula.expression import Expression
from cdewlr._formula.parser import Draft, Step
from cdewlr._formula.stateful import LEARNERS, TensorProduct
from cdewlr._smooths.basis import SmoothBasis
from cdewlr._smooths.random_effect import RandomEffect
from cdewlr._typing import Array
from cdewlr.exceptions import (
    CDEError,
    DataError,
    FormulaError,
    FormulaWarning,
    SizeError,
    SupportError,
    UnsupportedError,
)

MAX_COLUMNS = 2_000  # a Newton step factors a square matrix of this size in about a second
MANY_LEVELS = 50

Response = Callable[[Rows], Array | None]  # the value that stands for the response in a formula
_levels = functools.lru_cache(maxsize=64)(Levels)


@dataclass(frozen=True)
class Factor:
    """Categorical if it has ``levels``; else ``width`` numeric columns.

    A joint smooth is a function of the factors ``inputs``, and not of its own expression.
    """

    expression: Expression
    width: int = 1
    levels: tuple[Level, ...] | None = None
    smooth: SmoothBasis | None = None
    inputs: tuple[Factor, ...] = ()

    @property
    def name(self) -> str:
        return self.expression.name

    def __call__(self, frame: pd.DataFrame | None, y: Array | None = None) -> Array:
        """Level numbers (n,), or values (width, n)."""
        if self.levels is not None:
            return self.codes(self.levels, self.expression(frame, y))
        if self.smooth is not None and self.inputs:
            return self.smooth(np.vstack([factor(frame) for factor in self.inputs]))
        if self.smooth is not None and self.random:
            return self.smooth(self.groups(frame))
        values = self.expression.numbers(frame, y)
        if y is None and not np.isfinite(values).all():
            raise DataError(
                f"{self.name} is not finite for some values of {listing(self.expression.columns)}. "
                "Correct those rows, or change the term."
            )
        if self.smooth is not None:
            return self.smooth(values)
        return values.reshape(len(values), self.width).T

    @property
    def random(self) -> bool:
        return isinstance(self.smooth, RandomEffect)

    @property
    def many_levels(self) -> bool:
        """Whether it is a random effect so large that its indicators are worth holding sparsely."""
        return self.random and self.width > MANY_LEVELS

    @property
    def column_names(self) -> list[str]:
        if isinstance(self.smooth, RandomEffect):
            return [f"{self.name}[{level}]" for level in self.smooth.levels]
        return [self.name] if self.width == 1 else [f"{self.name}[{k}]" for k in range(self.width)]

    @property
    def labelled(self) -> list[Expression]:
        """The expressions whose values it takes as labels."""
        own = [self.expression] if self.levels is not None or self.random else []
        return own + [expression for factor in self.inputs for expression in factor.labelled]

    def groups(self, frame: pd.DataFrame | None) -> Array:
        """A random effect's level numbers, with -1 for a level that the fit did not see."""
        assert isinstance(self.smooth, RandomEffect) and frame is not None
        if not self.expression.columns:  # all its levels were forgotten
            return np.full(len(frame), -1)
        return self.codes(self.smooth.levels, self.expression(frame), allow_new=True)

    def codes(self, levels: tuple[Level, ...], values: object, allow_new: bool = False) -> Array:
        codes, found = pd.factorize(pd.Series(values))
        known = _levels(levels)
        numbers = np.array(known.find(found), dtype=int)
        unseen = found[numbers < 0]
        doubt = known.doubt(unseen) if len(unseen) else ""
        if (len(unseen) and not allow_new) or (codes < 0).any():
            raise DataError(
                f"{self.name} has the level {listing(list(unseen) or [np.nan])}, which the fit did "
                f"not see. Its levels are {listing(levels, 12)}. {doubt}".strip()
            )
        if doubt and self.random:
            warn(
                f"In {self.name}, {doubt} It counts as a new group. If it is a known one, spell it "
                "as the fit's data did.",
                FormulaWarning,
            )
        return numbers[codes]


def read_options(options: Expression, sample: Sample, response: Response) -> Any:
    """The (args, kwargs) of a call, other than its data."""
    if not (options.columns or options.uses_response):
        return options(None)
    rows = sample.whole(f"An argument computed from the data, as in {options.name},")
    return options(rows.frame, response(rows))


def learn(draft: Draft, sample: Sample, response: Response) -> Expression:
    """Let each stateful transform see the observed rows, the innermost first."""
    states: tuple[Any, ...] = ()
    for step in draft.steps:
        try:
            states += (_learn_step(step, states, sample, response),)
        except (TypeError, ValueError) as error:
            if isinstance(error, DataError | SupportError):
                raise
            kind = type(error) if isinstance(error, UnsupportedError) else FormulaError
            raise kind(f"In {draft.expression.name}: {str(error).rstrip('.')}.") from error
    return dataclasses.replace(draft.expression, states=states)


def _learn_step(step: Step, states: tuple[Any, ...], sample: Sample, response: Response) -> Any:
    data = dataclasses.replace(step.data, states=states)
    if not isinstance(step.learner, str):
        rows = sample.whole("A stateful transform of your own")
        args, kwargs = data(rows.frame, response(rows))
        transform = step.learner()
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        return transform.transform
    together = step.learner == "te"

    def values(rows: Rows) -> Array:
        args = data(rows.frame, response(rows))[0]
        if together:
            return TensorProduct(None)(*args)
        if np.ndim(args[0]) == 1:
            found = intake.numbers(pd.DataFrame({data.name: intake.in_days(args[0])}), data.name)
        else:
            found = np.asarray(args[0], dtype=float)
        _refuse_non_finite(data, found, rows, everywhere=True)
        return found

    args, kwargs = read_options(dataclasses.replace(step.options, states=states), sample, response)
    return LEARNERS[step.learner](sample.variable(values), *args, **kwargs)


def _refuse_non_finite(expression: Expression, values: Array, rows: Rows, everywhere: bool) -> None:
    if np.isfinite(values).all():
        return
    bad = ~np.isfinite(values).reshape(len(rows), -1).all(axis=1)
    if expression.uses_response and not everywhere:
        bad &= rows.exact  # a censored row's y is only a stand-in
    cure = "Correct those rows, or change the term."
    if expression.uses_response and not expression.columns:
        cure += " If such a value has a probability of its own, list it in atoms=."
    rows.refuse(bad, f"{expression.name} is not finite", cure)


def check_row_wise(expression: Expression, rows: Rows, y: Array | None, whole: Any) -> None:
    """A row's value must not depend on which other rows are evaluated with it."""
    n = len(rows)
    if expression.simple and np.shape(whole)[:1] == (n,):
        return
    picks = np.unique(np.linspace(0, n - 1, 48).astype(int))
    own = rows.frame[list(expression.columns)]
    try:
        whole = np.asarray(whole)
        agrees = len(whole) == n
        for chosen in (picks[::-2], picks[-2::-2], picks[:1], picks[-1:]):
            if agrees and len(chosen):
                frame = own.iloc[chosen].reset_index(drop=True)
                again = np.asarray(expression(frame, None if y is None else y[chosen]))
                agrees = again.size == whole[chosen].size and _same(again, whole[chosen])
    except (CDEError, TypeError):
        agrees = False
    if not agrees:
        raise FormulaError(
            f"{expression.name} is not computed row by row, so it would change between the data, "
            "the integration nodes and new rows. Use a stateful transform (center, standardize, "
            "bs, cr, C), or compute it as a column beforehand."
        )


def _same(a: Array, b: Array) -> bool:
    a = a.reshape(b.shape)
    if b.dtype.kind != "f":
        return bool(((a == b) | pd.isna(b)).all())
    size = np.abs(b[np.isfinite(b)]).max(initial=0)
    return np.allclose(a, b, rtol=1e-10, atol=1e-13 * size, equal_nan=True)


@dataclass(frozen=True)
class _Survey:
    """One partition's view of a factor. ``order`` is a categorical dtype's own order."""

    width: int = 1
    levels: list[Any] | None = None
    order: list[Level] | None = None


def _survey(expression: Expression, as_labels: bool, response: Response, rows: Rows) -> _Survey:
    y = response(rows) if expression.uses_response else None
    values = expression(rows.frame, y)
    check_row_wise(expression, rows, y, values)
    floats = isinstance(values, np.ndarray) and values.dtype == float
    if np.ndim(values) == 1 and (as_labels or not floats):
        column = pd.Series(values).infer_objects()
        kind = intake.kind_of(column)
        if kind == "dates" and not as_labels:
            values, kind = intake.in_days(column), "numbers"
        if as_labels or kind != "numbers":
            rows.refuse(column.isna().to_numpy(), f"{expression.name} is missing", "Recode them.")
            levels = list(column.unique()[: MAX_COLUMNS + 1])
            if isinstance(column.dtype, pd.CategoricalDtype):
                return _Survey(1, levels, [plain_label(value) for value in column.cat.categories])
            if kind == "labels" and not as_labels:
                refuse_misread(expression, rows)
            return _Survey(1, [False, True] if kind == "booleans" else levels)
    values = np.asarray(values, dtype=float)
    if values.ndim > 2:
        raise FormulaError(f"{expression.name} must be a vector or a matrix.")
    _refuse_non_finite(expression, values, rows, everywhere=False)
    return _Survey(1 if values.ndim == 1 else values.shape[1])


def refuse_misread(expression: Expression, rows: Rows) -> None:
    for name in expression.columns if expression.simple else ():
        if problem := text.misread(name, rows.frame[name].unique()[:MAX_COLUMNS]):
            code = name if str(name).isidentifier() else f"Q({name!r})"
            raise DataError(f"{problem} If its values are labels, write C({code}).")


def _merge_levels(name: str, surveys: list[_Survey]) -> list[Level]:
    seen = {plain_label(value): value for survey in surveys for value in survey.levels or ()}
    if len(seen) > MAX_COLUMNS:
        raise SizeError(
            f"{name} has more than {MAX_COLUMNS:,} levels, the limit on a kernel's columns. If it "
            "identifies rows or clusters, leave it out and use it as cluster groups instead."
        )
    spellings: dict[str, list[str]] = {}
    for level in sorted(level for level in seen if isinstance(level, str)):
        spellings.setdefault(spelling(level), []).append(level)
    if twins := next((found for found in spellings.values() if len(found) > 1), None):
        warn(
            f"{name} has levels that differ only by spaces, case or encoding: {listing(twins)}. "
            "They are fitted as separate levels. If they are one, recode the column.",
            FormulaWarning,
        )
    order = surveys[0].order
    if order is not None and all(survey.order == order for survey in surveys):
        return [level for level in order if level in seen]
    originals = {k: k if isinstance(value, np.generic) else value for k, value in seen.items()}
    return sorted(seen, key=lambda k: (k == gaps.LEVEL, SortAnythingKey(originals[k])))


def _level_for(value: Any, levels: list[Level]) -> Level:
    """The label for a value that the formula names. A column of dates is read as timestamps."""
    dated = isinstance(value, datetime.date | np.datetime64) and plain_label(value) not in levels
    return plain_label(pd.Timestamp(value) if dated else value)


def _c_options(contrast: Any = None, levels: Any = None) -> tuple[Any, Any]:
    return contrast, levels


def build(
    draft: Draft, sample: Sample, response: Response
) -> tuple[Factor, Any, list[Level] | None]:
    """The factor; the contrast that ``C`` asks for; and the levels that it is taken over, if some
    of those are unused. A smooth's basis is added later.
    """
    if draft.wrapper == "trees":
        raise FormulaError("trees() can be a term only of a regression formula's right side.")
    if draft.wrapper == "s":
        inputs = tuple(build(each, sample, response)[0] for each in draft.inputs)
        if any(each.width > 1 for each in inputs):
            raise FormulaError(f"In {draft.expression.name}, each variable must be one column.")
        factor = inputs[0] if len(inputs) == 1 else Factor(draft.expression, inputs=inputs)
        return factor, None, None
    expression = learn(draft, sample, response)
    name, contrast, given = expression.name, None, None
    as_labels = draft.wrapper == "C"
    surveys = sample.partitions.collect(functools.partial(_survey, expression, as_labels, response))
    if draft.wrapper == "offset" and (surveys[0].levels or surveys[0].width > 1):
        if surveys[0].levels != [False, True]:
            raise FormulaError(f"{name} needs one numeric variable. Enter a factor as it is.")
        return Factor(expression), None, None
    if surveys[0].levels is None:
        return Factor(expression, surveys[0].width), None, None
    if as_labels:
        args, kwargs = read_options(draft.options, sample, response)
        try:
            contrast, given = _c_options(*args, **kwargs)
        except TypeError as error:
            raise FormulaError(f"In {name}: C takes a contrast and levels= only.") from error
    levels = _merge_levels(name, surveys)
    if given is not None:
        given = [_level_for(level, levels) for level in given]
        if len(set(given)) < len(given):
            raise FormulaError(f"In {name}, levels= names a level twice.")
        if unlisted := [level for level in levels if level not in given]:
            raise DataError(
                f"{name} leaves out the level {listing(unlisted)}, which is in the data."
            )
        levels = [level for level in given if level in levels]
    elif all(survey.order == surveys[0].order for survey in surveys):
        given = surveys[0].order
    if isinstance(contrast, patsy.Treatment) and contrast.reference is not None:
        contrast = patsy.Treatment(_level_for(contrast.reference, levels))
    elif isinstance(contrast, patsy.Sum) and contrast.omit is not None:
        contrast = patsy.Sum(_level_for(contrast.omit, levels))
    # Treatment coding, which has no use for an empty level, leaves it out unless told of a level.
    default = contrast is None or contrast is patsy.Treatment
    if isinstance(contrast, patsy.Treatment):
        default = contrast.reference in (None, *(k for k in levels if isinstance(k, str)))
    return Factor(expression, levels=tuple(levels)), contrast, None if default else given
