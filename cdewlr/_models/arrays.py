"""From the sample's rows to the arrays that the likelihood takes."""

from __future__ import annotations

import functools
import math

import numpy as np

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._formula.design import Design
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._likelihood.observations import GroupedObservations, Observations
from cdewlr._regression.design import RegressionDesign
from cdewlr._runtime.partitions import Partitions

AnyDesign = Design | FunctionDesign | RegressionDesign


def as_observations(design: AnyDesign, rows: Rows) -> Observations:
    covariates = design.covariates(rows.frame)
    return Observations(covariates, rows.y, rows.weight, rows.censored, rows.truncated, rows.start)


def each_row(design: AnyDesign, sample: Sample) -> Partitions[Observations]:
    return sample.split(design.row_width).map(functools.partial(as_observations, design))


def _group(design: Design, rows: Rows) -> GroupedObservations:
    group = np.zeros(len(rows), dtype=int)
    if design.kinds:
        group = (
            rows.frame.groupby(list(design.kinds), observed=True, sort=False).ngroup().to_numpy()
        )
    example = np.empty(group.max() + 1, dtype=int)
    example[group] = np.arange(len(rows))
    return GroupedObservations(
        design.covariates(rows.frame.iloc[example]), group, rows.y, rows.weight
    )


def grouped(design: AnyDesign, sample: Sample) -> Partitions[GroupedObservations] | None:
    """If all covariates are labels, their columns are built for the distinct rows alone."""
    if not (isinstance(design, Design) and design.factored) or sample.roles.windows:
        return None
    combinations = math.prod(len(f.levels) for f in design.factors.values() if f.levels)
    few = min(combinations, sample.n_rows) * len(design.columns) < 2**24
    if not (few and design.categorical == set(design.kinds)):
        return None
    return sample.partitions.map(functools.partial(_group, design))
