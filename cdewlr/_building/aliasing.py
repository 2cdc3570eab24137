"""One pass over the rows to find aliased columns and well-conditioned coordinates."""

from __future__ import annotations

import functools

import numpy as np

from cdewlr._checks import listing, warn
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._formula.design import Design
from cdewlr._likelihood.coordinates import (
    Coordinates,
    dense_coordinates,
    product_coordinates,
    r_factor,
)
from cdewlr._likelihood.kernels import DENSE_CELLS, IMPOSSIBLE
from cdewlr._likelihood.observations import GroupedObservations, Observations, merge_equal
from cdewlr._likelihood.sums import Integrals
from cdewlr._models import arrays
from cdewlr._runtime.jobs import blocks
from cdewlr._runtime.partitions import Partitions
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError, FormulaWarning


def _covariate_factor(nobs: float, observations: Observations | GroupedObservations) -> Array:
    merged = (
        observations.normalizers()
        if isinstance(observations, GroupedObservations)
        else Integrals(observations.covariates, observations.weight)
    )
    merged = merge_equal(merged)
    a = merged.covariates.a * np.sqrt(merged.weight / nobs)
    return r_factor([r_factor([a[:, block].T]) for block in blocks(len(merged), 1, 8192)])


def _dense_factor(design: Design, y: Array, nobs: float, rows: Rows) -> tuple[Array, Array]:
    size = len(design.columns) + 1
    factor, squares = np.zeros((0, size)), np.zeros(size)
    for block in blocks(len(rows), len(y) * size, DENSE_CELLS):
        piece = rows[block]
        h = design.dense(
            design.covariates(piece.frame), np.broadcast_to(y[:, None], (len(y), len(piece)))
        )
        problem = "The kernel is not finite at every node"
        piece.refuse(~np.isfinite(h).all(axis=(0, 1)), problem, "Change the term or support=.")
        possible = h[-1] > IMPOSSIBLE / 10
        h *= possible * np.sqrt(piece.weight / nobs / len(y))
        squares += (h**2).sum(axis=(1, 2))
        centred = (h - h.sum(axis=1, keepdims=True) / possible.sum(axis=0)) * possible
        factor = r_factor([factor, centred.reshape(size, -1).T])
    return factor, squares


def find_coordinates(design: Design, sample: Sample, y: Array) -> tuple[Array, Coordinates]:
    """Which columns are not aliased within groups, and working coordinates for those."""
    penalized = np.array([bool(column.penalty) for column in design.columns])
    priority = np.array([column.priority for column in design.columns])
    ia, ib, im = design.indices()
    if design.factored:
        pieces: Partitions[Observations] | Partitions[GroupedObservations] = arrays.grouped(
            design, sample
        ) or arrays.each_row(design, sample)
        found = pieces.collect(functools.partial(_covariate_factor, sample.nobs))
        factor, b = r_factor(found), design.basis(y)
        keep, coordinates = product_coordinates(factor, b, ia, ib, penalized, priority)
        spread_a = np.linalg.norm(factor[1:], axis=0) / np.linalg.norm(factor, axis=0)
        spread_b = b.std(axis=1) / np.abs(b).max(axis=1)
        spreads = np.array([spread_a[ia], spread_b[ib]])[:, : len(keep)]
        rounded = ~keep & ((spreads > 1e-13) & (spreads < 1e-4)).any(axis=0)
        if rounded.any():
            warn(
                f"{listing(np.array(design.names)[rounded])} cannot be told from other columns in "
                "floating point and is dropped, because its variable is so far from zero. Write "
                "center(v) for v, or subtract a round number first.",
                FormulaWarning,
            )
    else:
        pairs = sample.split().collect(functools.partial(_dense_factor, design, y, sample.nobs))
        factor = r_factor([pair[0] for pair in pairs])
        sizes = np.sqrt(np.sum([pair[1] for pair in pairs], axis=0))[:-1]
        varying = (ia + im > 0)[: len(sizes)]
        keep, coordinates = dense_coordinates(factor, sizes, varying, penalized, priority)
    if not keep.any():
        raise FormulaError(
            "No term varies with the response on this support, so none can be fitted."
        )
    return keep, coordinates
