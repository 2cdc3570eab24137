"""``trees()``: read the term, and replace it by cross-fitted forecasts of the response."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cdewlr._building import domain, dot_columns, link
from cdewlr._building.boosting import FOLDS, Grower
from cdewlr._building.reading import ModelOptions, Reader
from cdewlr._building.regression_data import RegressionData, is_tilted
from cdewlr._data import gaps
from cdewlr._data.labels import Level, plain_label
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Remote, Sample
from cdewlr._data.subsample import subsample
from cdewlr._formula import dot, factors
from cdewlr._formula.design import Design, width
from cdewlr._formula.expression import Expression
from cdewlr._formula.forest import GroupFolds, Inputs, lightgbm, raw_forecast
from cdewlr._formula.parser import Draft, Parsed
from cdewlr._regression.design import predictor
from cdewlr._regression.start import weighted_quantiles
from cdewlr._response.supports import read_support
from cdewlr._response.transforms import forward
from cdewlr._runtime.seeds import own_stream
from cdewlr._typing import Array
from cdewlr.exceptions import DataError, FormulaError, UnsupportedError

_FEWEST_ROWS = 100  # a leaf has 20, so with fewer a fold's tree could hardly split
_SKEWED = 1.0  # a positive response with more skewness than this is logged
# A location or a mean is worth finer leaves than LightGBM's own. Other forecasts can be rougher.
_FINE: dict[str, Any] = {"min_data_in_leaf": 10, "min_data_per_group": 30}
_SMALL: dict[str, Any] = {"num_leaves": 15, "learning_rate": 0.1}
_SPARE_ROWS, _SPARE_SHARE = 500, 0.05  # at most so many rows are kept from a second booster


def written_out(
    formula: str, source: pd.DataFrame | Remote, read: Reader, options: ModelOptions
) -> tuple[str, list[str]]:
    """The formula with columns for the dot in ``trees(.)``, and notes on those left out."""
    if not isinstance(source, pd.DataFrame):
        raise UnsupportedError(
            "trees() needs all rows in one place, so it does not work on a Dask DataFrame. Fit a "
            "sample of the rows in pandas; predict then takes Dask."
        )
    if options.roles.windows:
        raise UnsupportedError("trees() does not work with censoring or truncation. Use y ~ .")
    lightgbm()
    notes: list[str] = []
    if inner := dot.of_trees(formula):
        names, notes = dot_columns.covariates(inner, source, read, options, in_trees=True)
        groups = (
            d for bar in dot_columns.without_dot(inner, read).bars for d in bar.groups.values()
        )
        grouping = {name for draft in groups for name in draft.expression.columns}
        if not (names := [name for name in names if name not in grouping]):
            raise FormulaError(f'In {formula}, no column is left for "." to stand for.')
        formula = dot.with_trees_of(formula, names)
    parsed = dot_columns.without_dot(formula, read) if dot.has_dot(formula) else read(formula)
    own = [term for term in parsed.terms if set(term) & parsed.trees.keys()]
    if parsed.is_kernel or [len(term) for term in own] != [1]:
        raise FormulaError(
            "A regression formula can have one trees(), as a term of its own, and a kernel none. "
            "Trees find their own interactions."
        )
    assert parsed.response is not None
    options = link.with_link(parsed, options.for_response(parsed.response, source))
    if options.link is None and is_tilted(options):
        raise UnsupportedError(
            'On a discrete support trees() needs a family: link="log" for counts, link="logit" for '
            'two values, or shape="logistic" for ratings.'
        )
    return formula, notes


def grown(parsed: Parsed, data: RegressionData, notes: list[str]) -> RegressionData:
    """The data with each row's fold, and with the terms that stand for ``trees()``, if any."""
    if not parsed.trees:
        return data
    (term,), sample = parsed.trees.values(), data.whole.sample
    rows, names = sample.whole(""), term.expression.columns
    if data.training.sample.n_rows < _FEWEST_ROWS:
        raise DataError(
            f"There are too few rows: trees() needs {_FEWEST_ROWS}, and has "
            f"{data.training.sample.n_rows}. Use y ~ . instead."
        )
    others = link.predictor("", parsed.replacing(parsed.trees, {}), data)
    rng = own_stream(0 if data.options.rng is None else data.options.rng)
    groupings = _groupings(others, sample, data.options)
    unit = groupings[0].number if groupings else np.arange(len(rows))
    notes += [f"The rows of each {g.name} are in one of the trees' folds." for g in groupings[:1]]
    order = rng.permutation(unit.max() + 1)[unit]
    inputs = Inputs({each.expression.columns[0]: _levels(each, sample) for each in term.inputs})
    grower = Grower(inputs, inputs(rows.frame), rows.weight / rows.weight.mean(), order % FOLDS)

    # 1. The response's own forecasts: a mean through its link, or else a location and a spread.
    x = predictor(others, rows.frame)
    shifts: dict[str, float] = {}
    offset = x(np.zeros(x.width))
    if data.options.link is not None:
        _grow_mean(grower, rows, offset, data)
    else:
        data = _with_transform(data, others)
        shifts = _grow_location(grower, rows, offset, order, data)

    # 2. What the trees' covariates tell of each other column. With that held fixed, the column's
    #    coefficient is Robinson's partially linear estimate, as in double machine learning.
    own, apart = len(grower.names), ~uses(others, set(names))
    for k, column in enumerate(others.columns):
        if apart[k] and not column.penalty and np.ptp(values := x.columns[k]):
            grower.grow(f"E({column.name})", (values - values.mean()) / values.std(), **_SMALL)

    forest = grower.forest(shifts, _group_folds(groupings, rows.frame, grower.fold))
    columns = (*names, *gaps.flags(names, sample.kinds))
    drafts, plain = {}, Expression("", "_arguments()")
    for k, (name, values) in enumerate(zip(grower.names, grower.forecasts, strict=True)):
        curved = name == "spread" and len(np.unique(values)) > 2 * FOLDS
        code = f"s(trees[{name}])" if curved else f"trees[{name}]"
        draft = Draft(forest.expression(code, k, columns), (), "", plain)
        drafts[code] = dataclasses.replace(draft, wrapper="s", inputs=(draft,)) if curved else draft
    whole = dataclasses.replace(
        data.whole, sample=sample.map(functools.partial(_with_folds, grower.fold))
    )
    training = whole if data.training is data.whole else whole.continuous
    data = dataclasses.replace(
        data, whole=whole, training=training, pilot=subsample(training.sample)
    )
    return dataclasses.replace(data, forecasts=drafts, nuisance=tuple(drafts)[own:])


def uses(design: Design, covariates: set[str]) -> Array:
    """Which of a predictor's columns depend on any of these covariates."""
    each = [
        any(covariates & set(design.factors[coded.factor].expression.columns) for coded in part)
        for part in design.a_parts
    ]
    found = np.repeat(each, list(map(width, design.a_parts)))
    return found[[column.a for column in design.columns]]


def _with_folds(fold: Array, rows: Rows) -> Rows:
    return dataclasses.replace(rows, frame=rows.frame.assign(**{gaps.FOLD: fold}))


def _levels(draft: Draft, sample: Sample) -> tuple[Level, ...] | None:
    rows, (name,) = sample.whole(""), draft.expression.columns
    if draft.wrapper != "C" and sample.kinds[name] in ("numbers", "dates"):
        return None
    if draft.wrapper != "C" and rows.frame[name].dtype == object:
        factors.refuse_misread(draft.expression, rows)
    return _labels(rows.frame[name])


def _labels(column: pd.Series) -> tuple[Level, ...]:
    return tuple(dict.fromkeys(map(plain_label, column.unique())))


class _Grouping(NamedTuple):
    """Each row's group, by ``number``, and the ``columns`` that tell a new row's."""

    name: str
    number: Array
    columns: tuple[str, ...] = ()


def _groupings(others: Design, sample: Sample, options: ModelOptions) -> list[_Grouping]:
    """The clusters and random effects that have a group for each fold, the coarsest first."""
    frame, found = sample.whole("").frame, []
    if options.clusters is not None:
        ways = sample.selection().labels(options.clusters, "groups")
        found.append(
            _Grouping("cluster", min((pd.factorize(ways[k])[0] for k in ways), key=np.max))
        )
    for term in others.groups:
        columns = tuple(c for name in term.factors for c in others.factors[name].expression.columns)
        found.append(_Grouping(f"level of {term.by}", term.groups(others, frame), columns))
    for factor in (factor for factor in others.factors.values() if factor.random):
        columns = factor.expression.columns
        found.append(_Grouping(f"level of {columns[0]}", factor.groups(frame), columns))
    enough = (each for each in found if each.number.max() + 1 >= FOLDS)
    return sorted(enough, key=lambda each: each.number.max())


def _group_folds(groupings: list[_Grouping], frame: pd.DataFrame, fold: Array) -> GroupFolds | None:
    """For the coarsest random effect whose groups are each in one fold."""
    for each in groupings:
        if each.columns and pd.Series(fold).groupby(each.number).nunique().max() == 1:
            inputs = Inputs({name: _labels(frame[name]) for name in each.columns})
            groups, first = np.unique(inputs(frame), axis=0, return_index=True)
            return GroupFolds(inputs, groups, fold[first])
    return None


def _with_transform(data: RegressionData, others: Design) -> RegressionData:
    """The trees need their scale before there is a fit that could choose one."""
    if not data.transform_is_free(others) or data.options.discrete:
        return data
    transform = "log" if _is_skewed(data) else "identity"
    return dataclasses.replace(data, options=dataclasses.replace(data.options, transform=transform))


def _is_skewed(data: RegressionData) -> bool:
    rows = data.training.sample.whole("")
    centred = rows.y - np.average(rows.y, weights=rows.weight)
    second, third = (np.average(centred**power, weights=rows.weight) for power in (2, 3))
    support = read_support(data.options.support)
    spills = not isinstance(support, str) and support.bounds[0] < 0
    return bool(rows.y.min() > 0 and third > _SKEWED * second**1.5 and not spills)


def _grow_mean(grower: Grower, rows: Rows, offset: Array, data: RegressionData) -> None:
    """Each loss is least at the mean, whatever the response's distribution."""
    y, mean = rows.y, functools.partial(np.average, weights=rows.weight)
    if data.options.link == "log":
        y = np.maximum(y, 0)
        start = offset - np.log(mean(np.exp(offset)))
        objective = "poisson" if data.support.discrete else "tweedie"
        grower.grow("mean", y / mean(y), start, objective=objective, **_FINE)
    elif data.options.link == "logit":
        y = np.interp(y, data.support.bounds, [0, 1])
        start = offset - mean(offset) + special.logit(mean(y))
        grower.grow("mean", y, start, objective="cross_entropy", **_FINE)
    else:
        grower.grow("mean", (y - offset - mean(y - offset)) / (np.std(y - offset) or 1), **_FINE)


def _grow_location(
    grower: Grower, rows: Rows, offset: Array, order: Array, data: RegressionData
) -> dict[str, float]:
    """The location, the log spread and each atom's log odds. Returns their shifts for new rows."""
    atoms, asked = data.whole.atoms, data.options.transform
    if asked == "spline":
        asked = "log" if _is_skewed(data) else None
    used = np.ones(len(rows), dtype=bool) if atoms is None else ~np.isin(rows.y, atoms.values)
    t = forward(domain.read_transform(asked, data.training.sample), rows.y) - offset
    low, middle, high = weighted_quantiles(t[used], rows.weight[used], [0.1, 0.5, 0.9])
    t = np.where(used, t - middle, 0) / ((high - low) / 2 or np.std(t[used]) or 1)
    share, shifts = min(_SPARE_SHARE, _SPARE_ROWS / len(t)), {}
    spare = np.where(used & (order < share * order.max()), (order + 1) % FOLDS, -1)
    location = grower.grow("location", t, used=used, spare=spare, objective="huber", **_FINE)
    if data.options.scale == "auto":
        size = np.abs(t - location)
        unit = np.average(size[used], weights=rows.weight[used]) or 1.0
        spread = grower.grow("spread", size / unit + 1e-6, used=used, objective="gamma", **_SMALL)
        shifts["spread"] = _gain_from_averaging(grower, t, spare, np.exp(-spread))
    for value in atoms.values if atoms else ():
        on = (rows.y == value) * 1.0
        start = special.logit(np.average(on, weights=rows.weight))
        grower.grow(f"atom {value:g}", on, start, objective="binary", **_SMALL)
    return shifts


def _gain_from_averaging(grower: Grower, t: Array, spare: Array, precision: Array) -> float:
    """The log of the ratio of the average booster's error to one booster's.

    The fit sees the latter, and a new row has the former. Averaging k boosters removes 1 - 1 / k of
    their variance, and the rows that two did not see show how much that is.
    """
    errors = np.zeros((2, len(t)))
    for number, booster in enumerate(grower.boosters[:FOLDS]):
        if (own := spare == number).any():
            errors[:, own] = t[own] - [
                grower.forecasts[0][own],
                raw_forecast(booster, grower.x[own]),
            ]
    weight = grower.weight * precision
    alone, together = np.abs(errors).mean(axis=0) @ weight, np.abs(errors.mean(axis=0)) @ weight
    removed = 2 * (1 - (together / alone) ** 2) if alone else 0.0
    return float(np.log1p(-min(removed, 1) * (1 - 1 / FOLDS)) / 2)
