"""Modes and highest-density regions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cdewlr._checks import MAX_NUMBERS, check_memory
from cdewlr._distribution.density import Accuracy
from cdewlr._distribution.law import Law
from cdewlr._distribution.tables import ContinuousTable, DensityTable, PointTable
from cdewlr._distribution.tabulated import TabulatedLaw
from cdewlr._typing import Array
from cdewlr.exceptions import InferenceWarning

Region = list[tuple[float, float]]
_CELLS = 2_000  # a region found from quantiles holds its probability to one part in this many
_ABOVE_DENSITY = 2_000.0  # more than any log density, or any log probability's size


def _climb(function: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """The highest point of each range, and the value there."""
    pair = np.arange(len(low))
    for _ in range(12):
        points = np.linspace(low, high, 9)
        values = function(points)
        best = values.argmax(axis=0)
        low, high = points[np.maximum(best - 1, 0), pair], points[np.minimum(best + 1, 8), pair]
    return points[best, pair], values[best, pair]


def _peaks(law: TabulatedLaw, table: ContinuousTable) -> tuple[Array, Array]:
    """Each row's grid and exponents there, with every high local maximum moved to its top."""
    y = table.grid().copy()
    logs = law.exponent(y, table.index)
    padded = np.pad(logs, ((1, 1), (0, 0)), constant_values=-np.inf)
    local_maximum = (logs > padded[:-2]) & (logs >= padded[2:])
    k, row = np.nonzero(local_maximum & (logs > logs.max(axis=0) - 10))
    # Two neighbours each way, because a panel's end nearly coincides with the next one's start.
    low, high = y[np.maximum(k - 2, 0), row], y[np.minimum(k + 2, len(y) - 1), row]
    y[k, row], logs[k, row] = _climb(lambda y: law.exponent(y, table.index[row]), low, high)
    order = np.argsort(y, axis=0, kind="stable")
    return np.take_along_axis(y, order, 0), np.take_along_axis(logs, order, 0)


def _snap(law: TabulatedLaw, table: ContinuousTable, y: Array) -> Array:
    """A point that floats cannot tell from a bound of the support is that bound."""
    for bound in law.support.bounds:
        y = np.where(np.abs(y - bound) < 1e-12 * table.spread, bound, y)
    return y


def _each_table(law: Law, visit: Callable[[DensityTable], None], tail: float = 1e-4) -> None:
    """Tables in which a discrete law has all its values, but perhaps for an upper ``tail``."""
    if isinstance(law, TabulatedLaw) and not law.tabulator.skips_values:
        law.each(Accuracy(), visit)
        return
    low, high = law.quantile(law.everywhere(1e-9)), law.quantile(law.everywhere(tail), 1)
    y = law.values_between(np.nanmin(low), np.nanmax(high), MAX_NUMBERS // len(law) + 1)
    check_memory(len(y) * len(law), "A table of every value")
    p, zero = np.exp(law.log_density(law.everywhere(*y), quiet=True)), np.zeros(len(law))
    visit(PointTable(np.arange(len(law)), y, p, zero, zero))


def _by_level(law: Law) -> tuple[Array, Array, Array]:
    """For a law with no tables: the edges of cells of equal mass, their middles, and their heights.

    An atom is higher than any density, and the likeliest atom is highest.
    """
    check_memory(2 * _CELLS * len(law), "A search of every row's density")
    y = law.quantile(law.everywhere(*np.linspace(0, 1, 2 * _CELLS + 1)))
    logs = law.log_density(y[1::2], quiet=True)
    return y[::2], y[1::2], np.where(law.has_probability(y[1::2]), logs + _ABOVE_DENSITY, logs)


def _mode_by_level(law: Law) -> Array:
    edges, middles, logs = _by_level(law)
    best, row = logs.argmax(axis=0), np.arange(len(law))
    low = np.where(np.isfinite(edges[0]), edges[0], middles[0])
    high = np.where(np.isfinite(edges[-1]), edges[-1], middles[-1])
    around = np.vstack([low, middles, high])
    low, high = around[best, row], around[best + 2, row]
    peak = _climb(lambda y: law.log_density(y, quiet=True), low, high)[0]
    if not law.atoms.size:
        return peak
    atoms = np.broadcast_to(law.row_atoms, (len(law.row_atoms), len(law)))
    chances = np.where(np.isnan(atoms), -np.inf, law.log_density(atoms))
    return np.where(chances.max(axis=0) > -np.inf, atoms[chances.argmax(axis=0), row], peak)


def mode(law: Law) -> Array:
    if not (law.discrete or isinstance(law, TabulatedLaw)):
        return _mode_by_level(law)
    out = np.empty(len(law))

    def visit(table: DensityTable) -> None:
        if not isinstance(table, ContinuousTable):
            out[table.index] = table.y[table.p.argmax(axis=0)]
            return
        assert isinstance(law, TabulatedLaw)
        y, logs = _peaks(law, table)
        out[table.index] = _snap(law, table, y[logs.argmax(axis=0), np.arange(len(table.index))])

    _each_table(law, visit)
    return out


def highest_density(law: Law, confidence: float) -> list[Region]:
    out: list[Region] = [[] for _ in range(len(law))]

    def record(row: Array, lower: Array, upper: Array) -> None:
        for i, a, b in zip(row, lower.tolist(), upper.tolist(), strict=True):
            out[i].append((a, b))

    def visit(table: DensityTable) -> None:
        if isinstance(table, ContinuousTable) and isinstance(law, TabulatedLaw):
            row, lower, upper = _continuous(law, table, confidence)
        else:
            row, lower, upper = _discrete(table, confidence)
        record(table.index[row], lower, upper)

    if law.discrete or isinstance(law, TabulatedLaw):
        _each_table(law, visit, min((1 - confidence) / 100, 1e-4))
    else:
        edges, middles, logs = _by_level(law)
        row, first, last = _runs(logs >= np.sort(logs, axis=0)[-int(np.ceil(confidence * _CELLS))])
        # A run that ends in an atom ends there, whatever else shares the atom's last cell.
        on_atom, ends = law.has_probability(middles), ((first, first), (last, last + 1))
        record(row, *(np.where(on_atom[k, row], middles[k, row], edges[j, row]) for k, j in ends))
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


def _continuous(
    law: TabulatedLaw, table: ContinuousTable, confidence: float
) -> tuple[Array, Array, Array]:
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
