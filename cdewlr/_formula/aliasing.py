"""One pass over the rows to find aliased columns and well-conditioned coordinates."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from cdewlr._checks import listing, warn
from cdewlr._formula import batches
from cdewlr._formula.design import Design
from cdewlr._formula.sample import Part, Sample
from cdewlr._numerics.coordinates import (
    Coordinates,
    dense_coordinates,
    product_coordinates,
    r_factor,
)
from cdewlr._numerics.kernels import DENSE_CELLS
from cdewlr._numerics.partitions import Partitions
from cdewlr._numerics.runtime import blocks
from cdewlr._numerics.shards import Batch, Grouped, merge_equal
from cdewlr._numerics.sums import Integrals
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError, FormulaWarning


def _covariate_factor(nobs: float, batch: Batch | Grouped) -> Array:
    merged = (
        batch.normalizers() if isinstance(batch, Grouped) else Integrals(batch.rows, batch.weight)
    )
    merged = merge_equal(merged)
    a = merged.rows.a * np.sqrt(merged.weight / nobs)
    return r_factor([r_factor([a[:, block].T]) for block in blocks(len(merged), 1, 8192)])


def _dense_factor(design: Design, y: Array, nobs: float, part: Part) -> tuple[Array, Array]:
    size = len(design.columns) + 1
    factor, squares = np.zeros((0, size)), np.zeros(size)
    for block in blocks(len(part), len(y) * size, DENSE_CELLS):
        piece = part[block]
        h = design.dense(
            design.rows(piece.frame), np.broadcast_to(y[:, None], (len(y), len(piece)))
        )
        problem = "The kernel is not finite at every node"
        piece.refuse(~np.isfinite(h).all(axis=(0, 1)), problem, "Change the term or support=.")
        h *= np.sqrt(piece.weight / nobs / len(y))
        squares += (h**2).sum(axis=(1, 2))
        factor = r_factor([factor, (h - h.mean(axis=1, keepdims=True)).reshape(size, -1).T])
    return factor, squares


def find_coordinates(design: Design, sample: Sample, y: Array) -> tuple[Array, Coordinates]:
    """Which columns are not aliased within groups, and working coordinates for those."""
    penalized = np.array([bool(column.penalty) for column in design.columns])
    priority = np.array([column.priority for column in design.columns])
    ia, ib, im = design.indices()
    if design.factored:
        pieces: Partitions[Any] = batches.grouped(design, sample) or batches.each_row(
            design, sample
        )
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
        pairs = sample.pieces().collect(functools.partial(_dense_factor, design, y, sample.nobs))
        factor = r_factor([pair[0] for pair in pairs])
        sizes = np.sqrt(np.sum([pair[1] for pair in pairs], axis=0))[:-1]
        varying = (ia + im > 0)[: len(sizes)]
        keep, coordinates = dense_coordinates(factor, sizes, varying, penalized, priority)
    if not keep.any():
        raise FormulaError(
            "No term varies with the response on this support, so none can be fitted."
        )
    return keep, coordinates
