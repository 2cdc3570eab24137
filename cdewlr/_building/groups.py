"""A pilot fit for a random effect of very many levels.

A few thousand rows taken at random would leave each level two or three, from which neither the
effects' spread nor the shape can be learned. So the pilot takes some levels, with many rows each.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import PILOT_ROWS, subsample
from cdewlr._formula.design import Design, width
from cdewlr._formula.factors import Factor
from cdewlr._models.regression import RegressionSpecification
from cdewlr._regression.design import RegressionDesign, dense_width, predictor
from cdewlr._response.transforms import forward
from cdewlr._smooths.random_effect import RandomEffect
from cdewlr._typing import Array

_FEWEST_LEVELS = 80  # these give the effects' standard deviation to about a tenth
_ENOUGH_EACH = 10  # if all levels can have so many rows, other terms gain by seeing them all
_DF = 4.0  # of the Student errors that the first effects assume, so that wild rows count for little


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
