"""Modes and highest-density regions."""

from __future__ import annotations

import numpy as np

from cdewlr._distribution.density import Accuracy
from cdewlr._distribution.law import Law
from cdewlr._distribution.tables import ContinuousTable, DensityTable
from cdewlr._typing import Array
from cdewlr.exceptions import InferenceWarning

Region = list[tuple[float, float]]


def _peaks(law: Law, table: ContinuousTable) -> tuple[Array, Array]:
    """Each row's grid and exponents there, with every high local maximum moved to its top."""
    y = table.grid().copy()
    logs = law.exponent(y, table.index)
    padded = np.pad(logs, ((1, 1), (0, 0)), constant_values=-np.inf)
    k, row = np.nonzero(
        (logs > padded[:-2]) & (logs >= padded[2:]) & (logs > logs.max(axis=0) - 10)
    )
    # Two neighbours each way, because a panel's end nearly coincides with the next one's start.
    low, high = y[np.maximum(k - 2, 0), row], y[np.minimum(k + 2, len(y) - 1), row]
    pair = np.arange(len(k))
    for _ in range(12):
        points = np.linspace(low, high, 9)
        values = law.exponent(points, table.index[row])
        best = values.argmax(axis=0)
        low, high = points[np.maximum(best - 1, 0), pair], points[np.minimum(best + 1, 8), pair]
    y[k, row], logs[k, row] = points[best, pair], values[best, pair]
    order = np.argsort(y, axis=0, kind="stable")
    return np.take_along_axis(y, order, 0), np.take_along_axis(logs, order, 0)


def _snap(law: Law, table: ContinuousTable, y: Array) -> Array:
    """A point that floats cannot tell from a bound of the support is that bound."""
    for bound in law.support.bounds:
        y = np.where(np.abs(y - bound) < 1e-12 * table.spread, bound, y)
    return y


def mode(law: Law) -> Array:
    def find(table: DensityTable) -> Array:
        if not isinstance(table, ContinuousTable):
            return table.y[table.p.argmax(axis=0)]
        y, logs = _peaks(law, table)
        return _snap(law, table, y[logs.argmax(axis=0), np.arange(len(table.index))])

    return law.expect(0, find)


def highest_density(law: Law, confidence: float) -> list[Region]:
    out: list[Region] = [[] for _ in range(len(law))]

    def visit(table: DensityTable) -> None:
        if not isinstance(table, ContinuousTable):
            row, lower, upper = _discrete(table, confidence)
        else:
            row, lower, upper = _continuous(law, table, confidence)
        for i, a, b in zip(table.index[row], lower.tolist(), upper.tolist(), strict=True):
            out[i].append((a, b))

    law.each(Accuracy(), visit)
    return out


def _runs(chosen: Array) -> tuple[Array, Array, Array]:
    """The row, first index and last index of each run of True down a column."""
    change = np.diff(np.pad(chosen, ((1, 1), (0, 0))).astype(np.int8), axis=0).T
    row, first = np.nonzero(change == 1)
    return row, first, np.nonzero(change == -1)[1] - 1


def _discrete(table: DensityTable, confidence: float) -> tuple[Array, Array, Array]:
    order = np.argsort(-table.p, axis=0, kind="stable")
    p = np.take_along_axis(table.p, order, 0)
    chosen = np.empty(p.shape, dtype=bool)
    np.put_along_axis(chosen, order, np.cumsum(p, axis=0) - p < confidence, 0)
    row, first, last = _runs(chosen)
    return row, table.y[first], table.y[last]


def _continuous(law: Law, table: ContinuousTable, confidence: float) -> tuple[Array, Array, Array]:
    """Bisect on the density level, until the set above it has the right probability."""
    y, logs = _peaks(law, table)
    n = len(table.index)
    high = np.minimum(logs.max(axis=0), table.log_norm + 700)
    low = np.maximum(logs.min(axis=0), table.log_norm - 700) - 1e-9
    for _ in range(45):
        level = (low + high) / 2
        row, first, last = _runs(logs >= level)
        inner, both = np.append(first, last), np.tile(row, 2)
        outer = np.clip(np.append(first - 1, last + 1), 0, len(y) - 1)
        a, b = y[inner, both], y[outer, both]
        over, under = logs[inner, both] - level[both], logs[outer, both] - level[both]
        for _ in range(7):  # false position, from a bracket that is already narrow
            edge = a + (b - a) * np.clip(np.nan_to_num(over / (over - under), nan=0.5), 0, 1)
            value = law.exponent(edge[None], table.index[both])[0] - level[both]
            a, over = np.where(value >= 0, (edge, value), (a, over))
            b, under = np.where(value < 0, (edge, value), (b, under))
        below, above = np.split(table.tail(both, edge, 0), 2)
        mass = np.bincount(row, above - below, n)
        enough = mass >= confidence
        low, high = np.where(enough, level, low), np.where(enough, high, level)
    if np.abs(mass - confidence).max() > 1e-5:
        law.notes.found[
            "A density is flat at the edge of its highest-density region, which is therefore not "
            "unique and may not hold the stated probability. Use interval() instead."
        ] = InferenceWarning
    lower, upper = np.split(_snap(law, table, edge), 2)
    return row, lower, upper
