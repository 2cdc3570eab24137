"""From the sample's rows to the arrays that the likelihood takes."""

from __future__ import annotations

import functools
import math

import numpy as np

from cdewlr._formula.design import Design
from cdewlr._formula.function import FunctionDesign
from cdewlr._formula.sample import Part, Sample
from cdewlr._numerics.partitions import Partitions
from cdewlr._numerics.shards import Batch, Grouped


def batch(design: Design | FunctionDesign, part: Part) -> Batch:
    rows = design.rows(part.frame)
    return Batch(rows, part.y, part.weight, part.censored, part.truncated, part.start)


def each_row(design: Design | FunctionDesign, sample: Sample) -> Partitions[Batch]:
    return sample.pieces(len(design.columns)).map(functools.partial(batch, design))


def _group(design: Design, part: Part) -> Grouped:
    group = np.zeros(len(part), dtype=int)
    if design.kinds:
        group = (
            part.frame.groupby(list(design.kinds), observed=True, sort=False).ngroup().to_numpy()
        )
    example = np.empty(group.max() + 1, dtype=int)
    example[group] = np.arange(len(part))
    return Grouped(design.rows(part.frame.iloc[example]), group, part.y, part.weight)


def grouped(design: Design | FunctionDesign, sample: Sample) -> Partitions[Grouped] | None:
    """If all covariates are labels, their columns are built for the distinct rows alone."""
    if not (isinstance(design, Design) and design.factored) or sample.roles.windows:
        return None
    combinations = math.prod(len(f.levels) for f in design.factors.values() if f.levels)
    few = min(combinations, sample.rows) * len(design.columns) < 2**24
    if not (few and design.categorical == set(design.kinds)):
        return None
    return sample.parts.map(functools.partial(_group, design))
