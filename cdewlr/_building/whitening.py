"""A regression's aliased columns, and its working coordinates."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._formula.design import Design
from cdewlr._likelihood.coordinates import r_factor, whiten_columns
from cdewlr._regression.design import RegressionDesign, dense_width, in_block, predictor
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array


@dataclass(frozen=True)
class Whitening:
    """For one predictor, θ = ``scale`` φ gives columns of unit mean square.

    ``constant`` is the θ that comes nearest to a predictor of 1 in every row, and ``varying`` θ is
    zero if the predictor is constant.
    """

    scale: Array
    constant: Array
    varying: Array


def _factor(design: Design, nobs: float, rows: Rows) -> tuple[Array, Array]:
    """The triangular factor of a column of ones and the unpenalised columns; and mean squares."""
    free = np.flatnonzero([not column.penalty for column in design.columns])
    found, squares = [], np.zeros(len(design.columns))
    for block in blocks(len(rows), dense_width(design), 2**21):
        some = rows[block]
        x, share = predictor(design, some.frame), some.weight / nobs
        found.append(
            r_factor([(np.vstack([np.ones(len(some)), x.columns[free]]) * np.sqrt(share)).T])
        )
        squares += x.squared().total(share)
    return r_factor(found), squares


def _whiten(design: Design, sample: Sample) -> tuple[Array, Whitening]:
    """Which columns to keep, and their coordinates. Penalised ones are only scaled."""
    found = sample.split(dense_width(design) + 1).collect(
        functools.partial(_factor, design, sample.nobs)
    )
    factor, sizes = r_factor([f for f, _ in found]), np.sqrt(np.sum([s for _, s in found], axis=0))
    keep = np.array([bool(column.penalty) for column in design.columns], dtype=bool)
    free, priority = np.flatnonzero(~keep), np.array([c.priority for c in design.columns])
    none = np.zeros(len(free), dtype=bool)
    kept, white, ones = whiten_columns(
        factor[:, 1:], -factor[:, 0], sizes[free], none, priority[free]
    )
    sizes, free = np.where(sizes > 0, sizes, 1), free[kept]
    scale, constant, varying = np.diag(1 / sizes), np.zeros(len(keep)), np.diag(sizes)[keep]
    keep[free], scale[np.ix_(free, free)], constant[free] = True, white, ones
    own = np.zeros((len(factor) - 1, len(keep)))
    own[:, free] = factor[1:, 1:][:, kept]
    return keep, Whitening(
        scale[np.ix_(keep, keep)], constant[keep], np.vstack([own, varying])[:, keep]
    )


def _leverage(design: Design, scale: Array, rows: Rows) -> Array:
    return (
        1 + predictor(design, rows.frame).whitened(scale).sizes() / max(dense_width(design), 1)
    ) / 2


def whiten(
    design: RegressionDesign, sample: Sample, few: Sample
) -> tuple[RegressionDesign, tuple[str, ...], Sample, tuple[Whitening, Whitening]]:
    """The design without its aliased columns, their names, the pilot's rows, and coordinates.

    Columns that are independent in the subsample are independent in all the rows. Only if some
    are not is there a full pass, and then a new subsample that keeps the rare rows.
    """
    predictors = design.location, design.scale
    found = [_whiten(each, few) for each in predictors]
    if few.n_rows < sample.n_rows and not all(keep.all() for keep, _ in found):
        found = [_whiten(each, sample) for each in predictors]
        kept = design.location.keeping(found[0][0])
        few = subsample(sample, functools.partial(_leverage, kept, found[0][1].scale))
    location, scale = (d.keeping(keep) for d, (keep, _) in zip(predictors, found, strict=True))
    dropped = [
        [n for n in d.names if n not in e]
        for d, e in zip(predictors, (set(location.names), set(scale.names)), strict=True)
    ]
    aliased = (*dropped[0], *(in_block("scale", name) for name in dropped[1]))
    design = dataclasses.replace(design, location=location, scale=scale)
    return design, aliased, few, (found[0][1], found[1][1])
