"""Build the terms that lme4's bars stand for. Their levels have no columns."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from patsy.util import SortAnythingKey
from scipy import linalg

from cdewlr._data.labels import plain_label
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._formula import factors
from cdewlr._formula.design import Design, GroupTerm
from cdewlr._formula.factors import MANY_LEVELS, MAX_COLUMNS, Factor
from cdewlr._formula.parser import Bar, Draft, Parsed
from cdewlr._likelihood.coordinates import r_factor
from cdewlr._smooths.random_effect import RandomEffect
from cdewlr.exceptions import DataError, FormulaError, SizeError

_MOST_EFFECTS = 12  # for one level, in one term: their covariance has 78 parameters


def _all_levels(draft: Draft, sample: Sample) -> Factor:
    try:
        found = factors.build(draft, sample, lambda rows: None)[0]
        expression, levels = found.expression, found.levels or ()
    except SizeError:
        expression = factors.learn(draft, sample, lambda rows: None)
        each = sample.partitions.collect(lambda rows: pd.Series(expression(rows.frame)).unique())
        seen = {plain_label(value) for values in each for value in values.tolist()}
        levels = tuple(
            sorted(seen, key=None if len(set(map(type, seen))) == 1 else SortAnythingKey)
        )
    return Factor(expression, len(levels), smooth=RandomEffect(levels))


def with_long_smooths_as_bars(parsed: Parsed, sample: Sample) -> Parsed:
    """``s(g)`` gives each level a column. Where there are too many for that, it is ``(1 | g)``; and
    beside such a term, so is any of many levels.
    """
    if sample.n_rows <= MAX_COLUMNS and not parsed.bars:
        return parsed
    smooths = {
        n: d.inputs[0] for n, d in parsed.factors.items() if d.wrapper == "s" and len(d.inputs) == 1
    }
    counts = {name: _count(draft, sample) for name, draft in smooths.items()}
    if not (parsed.bars or max(counts.values(), default=0) > MAX_COLUMNS):
        return parsed
    for name in (name for name, count in counts.items() if count > MANY_LEVELS):
        users = [tuple(n for n in term if n != name) for term in parsed.terms if name in term]
        if any(n in smooths for others in users for n in others):
            continue
        own, bars = {name: dataclasses.replace(smooths[name], wrapper="C")}, list(parsed.bars)
        for others in users:
            left = Parsed(None, [others], {n: parsed.factors[n] for n in others}, {})
            bars.append(Bar(":".join([*others, name]), left, own, True))
        terms = dict.fromkeys(tuple(n for n in term if n != name) for term in parsed.terms)
        rest = {n: each for n, each in parsed.factors.items() if n != name}
        parsed = dataclasses.replace(parsed, terms=list(terms), factors=rest, bars=tuple(bars))
    return parsed


def _count(draft: Draft, sample: Sample) -> int:
    """The number of levels, or one past the limit on columns. A number has none."""
    expression, wrapped = draft.expression, draft.wrapper == "C"
    if draft.steps or not (wrapped or any(sample.kinds[c] == "labels" for c in expression.columns)):
        return 0

    def some(rows: Rows) -> list[object]:
        values = pd.Series(expression(rows.frame)).infer_objects()
        return list(values.unique()[: MAX_COLUMNS + 1]) * (
            wrapped or values.dtype.kind not in "fiu"
        )

    return len(set(sample.partitions.total(some)))


def with_bars(
    design: Design, bars: tuple[Bar, ...], sample: Sample, build: Callable[[Parsed], Design]
) -> Design:
    """``build`` gives the design of some ordinary terms."""
    for bar in bars:
        left = build(bar.left)
        if left.offsets or any(factor.smooth for factor in left.factors.values()):
            raise FormulaError(
                f"{bar.name} takes no s() or offset(). For a curve in each group, write s(x):s(g)."
            )
        if not 0 < len(left.columns) <= _MOST_EFFECTS:
            raise FormulaError(
                f"{bar.name} gives each group {len(left.columns)} effects, and must give from 1 to "
                f"{_MOST_EFFECTS}. For a factor f within groups g, write (1 | g/f)."
            )
        known = {**left.factors, **design.factors}
        known |= {n: _all_levels(d, sample) for n, d in bar.groups.items() if n not in known}
        kinds = {c: sample.kinds[c] for f in known.values() for c in f.expression.columns}
        design = dataclasses.replace(design, factors=known, kinds=kinds)
        names = tuple(bar.groups)
        by = bar.name.rpartition("| ")[2].removesuffix(")") if "|" in bar.name else names[0]
        whole = GroupTerm(
            bar.name, by, names, left.a_parts, left.columns, np.eye(len(left.columns))
        )
        if len(names) > 1:
            cells = sample.partitions.collect(functools.partial(_cells, whole, design))
            whole = dataclasses.replace(whole, cells=np.unique(np.concatenate(cells)))
        if whole.count(design) < 2:
            raise DataError(f"{bar.name} needs at least two groups, and the data have one.")
        each = [left.columns] if bar.correlated else [(column,) for column in left.columns]
        for columns in each:
            term = dataclasses.replace(whole, columns=columns, scale=np.eye(len(columns)))
            design = dataclasses.replace(
                design, groups=(*design.groups, whitened(term, design, sample))
            )
    labels = [label for term in design.groups for label in term.labels]
    if twice := next((label for label in labels if labels.count(label) > 1), None):
        raise FormulaError(f"The formula has the random effect {twice} twice.")
    return design


def _cells(term: GroupTerm, design: Design, rows: Rows) -> np.ndarray:
    return np.unique(term.cell_numbers(design, rows.frame))


def whitened(term: GroupTerm, design: Design, sample: Sample) -> GroupTerm:
    """The term with its columns made orthonormal over the rows."""

    def factor(rows: Rows) -> np.ndarray:
        return r_factor([(term.values(design, rows.frame) * np.sqrt(rows.weight / sample.nobs)).T])

    r = r_factor(sample.split().collect(factor))
    if len(r) < len(r.T) or (np.abs(np.diag(r)) <= 1e-10 * np.linalg.norm(r, axis=0)).any():
        raise FormulaError(f"In {term.name}, a column is zero, or the others already span it.")
    scale = linalg.solve_triangular(r * np.sign(np.diag(r))[:, None], np.eye(len(r))).T
    return dataclasses.replace(term, scale=scale)
