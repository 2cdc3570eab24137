"""A regression's aliased columns, and its working coordinates."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._formula.design import Design
from cdewlr._likelihood.coordinates import r_factor, whiten_columns
from cdewlr._regression.design import dense_width, predictor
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

    def keeping(self, keep: Array) -> Whitening:
        return Whitening(self.scale[np.ix_(keep, keep)], self.constant[keep], self.varying[:, keep])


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
    return keep, Whitening(scale, constant, np.vstack([own, varying])).keeping(keep)


def _leverage(design: Design, scale: Array, rows: Rows) -> Array:
    return (
        1 + predictor(design, rows.frame).whitened(scale).sizes() / max(dense_width(design), 1)
    ) / 2


def whiten(
    designs: Sequence[Design], sample: Sample, pilot: Sample
) -> tuple[tuple[Design, ...], tuple[Whitening, ...], Sample, tuple[tuple[str, ...], ...]]:
    """The designs less their aliased columns, their coordinates, the pilot, and those columns.

    Columns that are independent in the pilot are independent in all the rows. Only if some are not
    is there a full pass, and then a new pilot that keeps the rare rows.
    """
    keeps, white = zip(*(_whiten(each, pilot) for each in designs), strict=True)
    if pilot.nobs < sample.nobs and not all(keep.all() for keep in keeps):
        keeps, white = zip(*(_whiten(each, sample) for each in designs), strict=True)
        favour = functools.partial(_leverage, designs[0].keeping(keeps[0]), white[0].scale)
        pilot = subsample(sample, favour)
    aliased = (tuple(d.keeping(~keep).names) for d, keep in zip(designs, keeps, strict=True))
    return tuple(map(Design.keeping, designs, keeps)), white, pilot, tuple(aliased)
