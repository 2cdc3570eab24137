"""A pilot fit for random effects that have no columns, or very many levels.

A few thousand rows taken at random would leave each level two or three, from which neither the
effects' spread nor the shape can be learned. So the pilot takes some levels, with many rows each.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import linalg

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import PILOT_ROWS, subsample
from cdewlr._formula.design import CodedFactor, Column, Design, GroupTerm, width
from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import Factor
from cdewlr._models.regression import RegressionSpecification
from cdewlr._regression.design import RegressionDesign, dense_width, predictor
from cdewlr._regression.groups import GroupLayout
from cdewlr._response.transforms import forward
from cdewlr._smooths.basis import RANDOM
from cdewlr._smooths.random_effect import RandomEffect
from cdewlr._typing import Array

_FEWEST_LEVELS = 80  # these give the effects' standard deviation to about a tenth
PILOT_GROUPS = 300  # each candidate's steps cost the cube of this
_ENOUGH_EACH = 10  # if all levels can have so many rows, other terms gain by seeing them all
_DF = 4.0  # of the Student errors that the first effects assume, so that wild rows count for little


@dataclasses.dataclass(frozen=True, kw_only=True)
class _SomeGroups(Factor):
    """The groups of a term in a design that have a ``place``."""

    term: GroupTerm
    design: Design
    place: Array

    def groups(self, frame: pd.DataFrame | None) -> Array:
        assert frame is not None
        return self.place[self.term.groups(self.design, frame)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Slope(Factor):
    """What a term's effect ``k`` multiplies, less what the earlier ones explain of that."""

    term: GroupTerm
    design: Design
    k: int

    def __call__(self, frame: pd.DataFrame | None, y: Array | None = None) -> Array:
        assert frame is not None
        return self.term.values(self.design, frame)[[self.k]] / self.term.scale[self.k, self.k]


def with_columns(designs: Sequence[Design], sample: Sample) -> tuple[list[Design], Sample]:
    """The designs with independent effects, as columns, for the groups in a few thousand rows."""
    largest = GroupLayout(designs).terms[0]
    total = len(largest.index)
    count = min(total, np.clip(total * PILOT_ROWS // sample.nobs, _FEWEST_LEVELS, PILOT_GROUPS))
    kept = np.isin(np.arange(total), ((np.arange(count) + 0.5) * total / count).astype(int))
    if count < total:
        sample = sample.where(lambda rows: kept[largest.term.groups(largest.design, rows.frame)])
    pilot = subsample(sample)
    return [_with_columns(design, pilot.whole("").frame) for design in designs], pilot


def _with_columns(design: Design, frame: pd.DataFrame) -> Design:
    """A grouping with too many levels in these rows is left to the errors."""
    factors, parts, columns = dict(design.factors), [*design.a_parts], [*design.columns]
    sparse_terms = {
        design.columns[term.columns.flat[0]].term
        for term in design.random_terms
        if factors[term.factor].many_levels
    }
    for term in design.groups:
        seen, place = np.unique(term.groups(design, frame)), np.full(term.count(design), -1)
        place[seen], name = np.arange(len(seen)), f"| {term.by}"
        if len(seen) > PILOT_GROUPS:
            continue
        basis = RandomEffect(tuple(seen.tolist()))
        own = {"smooth": basis, "term": term, "design": design, "place": place}
        factors[name] = _SomeGroups(Expression(name, "None"), len(seen), **own)  # type: ignore[arg-type]
        for k, label in enumerate(term.labels):
            factors[label + " slope"] = _Slope(
                Expression(label, "None"), term=term, design=design, k=k
            )
            start = sum(map(width, parts))
            parts.append((CodedFactor(label + " slope", 1), CodedFactor(name, len(seen))))
            each = (Column(f"{label}[{j}]", label, start + j, 0, 0, True) for j in range(len(seen)))
            columns += [column.penalized(RANDOM) for column in each]
        sparse_terms |= set(term.labels) if factors[name].many_levels else set()
    columns.sort(key=lambda column: column.term in sparse_terms)
    return dataclasses.replace(
        design, factors=factors, a_parts=tuple(parts), columns=tuple(columns), groups=()
    )


def on_some_levels(designs: Sequence[Design], sample: Sample) -> tuple[list[Design], Sample] | None:
    """The designs and a few thousand rows, for some levels; None if all levels would be needed."""
    many = [factor for factor in designs[0].factors.values() if factor.many_levels]
    if not many:
        return None
    factor = max(many, key=lambda factor: factor.width)
    count = max(_FEWEST_LEVELS, factor.width * PILOT_ROWS // int(sample.nobs))
    if count > factor.width / 2 or factor.width * _ENOUGH_EACH <= PILOT_ROWS:
        return None
    kept = np.zeros(factor.width, dtype=bool)
    kept[((np.arange(count) + 0.5) * factor.width / count).astype(int)] = True
    pilot = subsample(sample.where(lambda rows: kept[factor.groups(rows.frame)]))
    if pilot.n_rows < PILOT_ROWS / 3:  # the groups differ greatly in size
        return None
    return [_with_levels(each, factor, kept) for each in designs], pilot


def _with_levels(design: Design, factor: Factor, kept: Array) -> Design:
    if factor.name not in design.factors:
        return design
    assert isinstance(factor.smooth, RandomEffect)
    levels = tuple(level for level, keep in zip(factor.smooth.levels, kept, strict=True) if keep)
    fewer = dataclasses.replace(factor, width=len(levels), smooth=RandomEffect(levels))
    parts, used = [], []
    for part in design.a_parts:
        own = [coded.factor == factor.name for coded in part]
        mask = np.ones(width(part), dtype=bool)
        if any(own):
            digits = np.unravel_index(np.arange(len(mask)), [c.width for c in part], order="F")
            mask = kept[digits[own.index(True)]]
        used.append(mask)
        parts.append(
            tuple(
                dataclasses.replace(coded, width=len(levels)) if is_own else coded
                for coded, is_own in zip(part, own, strict=True)
            )
        )
    mask = np.concatenate(used)
    place = (np.cumsum(mask) - 1).tolist()
    columns, offsets = (
        tuple(dataclasses.replace(column, a=place[column.a]) for column in each if mask[column.a])
        for each in (design.columns, design.offsets)
    )
    return dataclasses.replace(
        design,
        factors={**design.factors, factor.name: fewer},
        a_parts=tuple(parts),
        columns=columns,
        offsets=offsets,
    )


def with_effects(spec: RegressionSpecification, sample: Sample) -> RegressionSpecification:
    """The model with a first value for every level's effect, by reweighted ridge regression."""
    design, theta = spec.design, spec.first.copy()
    if design.layout.terms:
        return spec
    ridge = np.array([spec.first_smoothing.get(c.penalty, 0.0) for c in design.columns])
    own = slice(dense_width(design.predictors[0]), design.blocks[0].stop)
    rows = sample.split(design.row_width).map(functools.partial(_residuals, design, theta.copy()))
    rows, change = rows.keep(48.0 * sample.n_rows), np.zeros(own.stop - own.start)
    for robust in (False, True, True):
        grams, totals = zip(*rows.collect(functools.partial(_sums, change, robust)), strict=True)
        matrix = sparse.csc_matrix(sum(grams) + sparse.diags(ridge[own]))
        change = linalg.spsolve(matrix, sum(totals) - ridge[own] * theta[own])
    theta[own] += change
    return dataclasses.replace(spec, first=theta)


_Residuals = tuple[sparse.csr_matrix, Array, Array]


def _residuals(design: RegressionDesign, theta: Array, rows: Rows) -> _Residuals:
    """The effects' columns and the residuals, both in units of σ, and the weights."""
    location, scale = (predictor(each, rows.frame) for each in design.designs[:2])
    precision = np.exp(-scale(theta[design.blocks[1]]))
    z = (forward(design.transform, rows.y) - location(theta[design.blocks[0]])) * precision
    return sparse.diags(precision) @ location.groups, np.nan_to_num(z, neginf=0), rows.weight


def _sums(change: Array, robust: bool, rows: _Residuals) -> tuple[sparse.csr_matrix, Array]:
    columns, z, weight = rows
    if robust:
        weight = weight * (_DF + 1) / (_DF + (z - columns @ change) ** 2)
    return columns.T @ sparse.diags(weight) @ columns, columns.T @ (weight * z)
