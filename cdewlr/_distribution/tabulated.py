"""A kernel's distributions for some rows, read from tables.

Every gradient is a covariance with h: d E g(Y) / dθ = Cov(g(Y), h(x, Y)).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from cdewlr._distribution.density import DEPTHS, Accuracy, Density
from cdewlr._distribution.law import Expectation, FittedLaw, Notes
from cdewlr._distribution.tables import DensityTable
from cdewlr._distribution.tabulators import Tabulator
from cdewlr._likelihood.kernels import DENSE_CELLS, IMPOSSIBLE
from cdewlr._likelihood.refinement import still_rising
from cdewlr._response.supports import Support
from cdewlr._runtime.jobs import blocks, run
from cdewlr._runtime.partitions import split
from cdewlr._typing import Array
from cdewlr.exceptions import IntegrationWarning

_CACHED_ROWS = 256  # tables for so few rows are kept, for the next question about them
_ROUNDING = 1.2e-16  # of a probability that is close to 1
_PAIRS = 2**14  # (row, point) pairs read at once, which keeps their polynomials in cache


def as_column(y: Array) -> Array:
    return y[:, None] if y.ndim == 1 else y


@dataclass
class TabulatedLaw(FittedLaw):
    density: Density
    tabulator: Tabulator
    support: Support
    notes: Notes = field(default_factory=Notes)
    _tables: dict[Accuracy, list[DensityTable]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.density)

    def __post_init__(self) -> None:
        self.size = self.density.kernel.size

    def each(
        self, accuracy: Accuracy, visit: Callable[[DensityTable], None], which: Array | None = None
    ) -> None:
        """Show ``visit`` a table for each of the rows ``which``, and perhaps for others."""
        small = len(self) <= _CACHED_ROWS and accuracy.smallest == DEPTHS[0]
        density = self.density if which is None or small else self.density[which]
        tables = self.tabulator.prepare(density, accuracy)

        def work(block: slice) -> None:
            if small and accuracy not in self._tables:
                self._tables[accuracy] = list(tables(density[block]))
            for table in self._tables[accuracy] if small else tables(density[block]):
                if not table.error.max() < 1e-6:
                    self.notes.found[
                        "Some rows' integrals have a relative error above 1e-6: the density is too "
                        "narrow, singular or heavy-tailed, or too far from zero, for floating "
                        "point. Centre the response, or bound it with support=."
                    ] = IntegrationWarning
                visit(table)

        if len(density):
            run(work, split(len(density)))

    def _by_table(self, accuracy: Accuracy, function: Callable[[DensityTable], Array]) -> Array:
        """One number for each row, read from its table."""
        out = np.empty(len(self))
        self.each(accuracy, lambda table: out.put(table.index, function(table)))
        return out

    @functools.cached_property
    def log_norm(self) -> Array:
        return self._by_table(Accuracy(), lambda table: table.log_norm)

    def exponent(self, y: Array, which: Array | slice = slice(None)) -> Array:
        """The exponent at points of the support. At a singular bound it is the limit."""
        density, out = self.density[which], np.empty(y.shape)
        if y.strides[1] == 0 and y.shape[1] > 1:
            for block in blocks(len(density), len(y), DENSE_CELLS):
                out[:, block] = density[block].exponent(np.ascontiguousarray(y[:, 0]))
        else:
            for block in blocks(len(density), len(y), 2**16):
                for points in blocks(len(y), 1, 2**16):
                    out[points, block] = density[block].exponent(y[points, block])
        k, row = np.nonzero(np.isnan(out))
        if k.size:
            nearest = self.tabulator.within_reach(y[k, row])
            limit = density[row].exponent(nearest[None])[0]
            out[k, row] = np.where(np.isnan(limit), -np.inf, limit)
        return out

    def inside(self, y: Array) -> tuple[Array, Array]:
        """Which points are in the support, and ``y`` with a harmless value for the others."""
        base = y[:, :1] if y.strides[1] == 0 else y
        inside = self.support.contains(base)
        safe = np.where(inside, base, self.tabulator.typical)
        return np.broadcast_to(inside, y.shape), np.broadcast_to(safe, y.shape)

    def log_density(self, y: Array, quiet: bool = False) -> Array:
        inside, safe = self.inside(y)
        if not quiet:
            self.note_outside(y, inside)
        values = self.exponent(safe) - self.log_norm
        values[values < IMPOSSIBLE / 10] = -np.inf
        return np.where(inside, values, np.where(np.isnan(y), np.nan, -np.inf))

    def _fill(
        self, depth: float, asked: Array, out: Array, read: Callable[..., Array], at: Array
    ) -> None:
        """Set ``out`` where ``asked``, by ``read(table, column, value)``."""

        def visit(table: DensityTable) -> None:
            k, column = np.nonzero(asked[:, table.index])
            for block in blocks(len(k), 1, _PAIRS):
                pair = k[block], table.index[column[block]]
                out[pair] = read(table, column[block], at[pair])

        wanted = asked.any(axis=0)
        if wanted.any():
            self.each(Accuracy(depth), visit, None if wanted.all() else np.flatnonzero(wanted))

    def tail(self, y: Array, side: int) -> Array:
        out = self._summed_tail(y, side)
        # Quantiles are found from the nearer end, and must undo this exactly.
        if self.discrete and (out > 0.5).any():
            other = self._summed_tail(np.where(out > 0.5, y, np.nan), 1 - side)
            out = np.where(out > 0.5, 1 - other, out)
        return out

    def rough_tail(self, y: Array, side: int) -> Array:
        return self._summed_tail(y, side, rough=True)

    def _summed_tail(self, y: Array, side: int, rough: bool = False) -> Array:
        lower, upper = self.support.bounds
        under, over = (y < lower) if self.discrete else (y <= lower), y >= upper
        out = np.where(under, float(side), np.where(over, 1.0 - side, np.nan))
        asked = ~(under | over | np.isnan(y))
        for depth in DEPTHS:
            self._fill(depth, asked, out, lambda table, c, v: table.tail(c, v, side), y)
            asked = asked & (out < (0 if rough else depth))
        out[asked] = 0.0
        return out

    def log_mass(self, lower: Array, upper: Array, row: Array) -> Array:
        out = np.full(len(row), -np.inf)
        live = np.flatnonzero(self.support.overlaps(lower, upper))
        for block in blocks(len(live), 1, 512):
            pairs = live[block]
            density = replace(self.density[row[pairs]], index=pairs)
            window = np.array([lower[pairs], upper[pairs]])
            for table in self.tabulator.windows(density, window):
                out[table.index] = table.log_norm - self.log_norm[row[table.index]]
        return np.where(out < -1e299, -np.inf, np.minimum(out, 0))

    def quantile(self, q: Array, side: int = 0, relative: bool = True) -> Array:
        """The inverse of :meth:`tail`. Each point is found from the nearer end."""
        ends = self.support.bounds
        out = np.where(q == 0, ends[side], np.where(q == 1, ends[1 - side], np.nan))
        for level, near in ((0, side), (1, 1 - side)) if self.discrete else ():
            if (q == level).any():  # a row for which the support's end is impossible has its own
                end = self.everywhere(min(ends[near], 1e9))
                own = (q == level) & (self.exponent(end) < IMPOSSIBLE / 10)
                found = self.quantile(np.where(own, 1e-280, np.nan), near)
                out = np.where(own, found, out)
        small = np.minimum(q, 1 - q)
        asked = small > 0

        def read(table: DensityTable, column: Array, level: Array) -> Array:
            found = np.empty(len(level))
            for near, chosen in ((side, level <= 0.5), (1 - side, level > 0.5)):
                if chosen.any():
                    tail = np.minimum(level, 1 - level)[chosen]
                    if self.discrete and near != side:  # 1 - level has lost its last digits
                        tail = np.maximum(tail + (2 * near - 1) * _ROUNDING, tail / 4)
                    found[chosen] = table.quantile(column[chosen], tail, near)
            return found

        for depth in DEPTHS:
            now = asked & (small >= depth) if relative and depth != DEPTHS[-1] else asked
            self._fill(depth, now, out, read, q)
            asked = asked & ~now
        return out

    def diverges(self, power: int) -> Array:
        out = np.zeros((2, len(self)), dtype=bool)
        for block in blocks(len(self), 4):
            far = self.tabulator.far_moments(self.density[block], power)
            for side, mass in enumerate(far):
                if len(mass) and mass.max() > -1e6:
                    mass = mass - self.log_norm[block]
                    out[side, block] = still_rising(mass) | (mass[-1] > np.log(1e-6))
        return self.note_divergence(out, power)

    def mean(self) -> Array:
        mean = self._by_table(Accuracy(power=1), table_mean)
        left, right = self.diverges(1)
        return mean + np.where(left, -np.inf, 0) + np.where(right, np.inf, 0)

    def var(self) -> Array:
        def variance(table: DensityTable) -> Array:
            return (table.p * (as_column(table.y) - table_mean(table)) ** 2).sum(axis=0)

        infinite = self.diverges(2).any(axis=0)
        return np.where(infinite, np.inf, self._by_table(Accuracy(power=2), variance))

    def entropy(self) -> Array:
        def entropy(table: DensityTable) -> Array:
            logs = self.density[table.index].exponent(table.y) - table.log_norm
            return -np.where(table.p > 1e-300, table.p * logs, 0).sum(axis=0)

        return self._by_table(Accuracy(), entropy)

    def crps(self, y: Array) -> Array:
        def score(table: DensityTable) -> Array:
            own = y[table.index]
            weights = 2 * (table.p * (1 - table.middle_cdf()) - table.part(own, 0))
            return (weights * (as_column(table.y) - own)).sum(axis=0)

        infinite = self.diverges(1).any(axis=0)
        return np.where(infinite, np.inf, self._by_table(Accuracy(power=1), score))

    def _weights(self, of: Expectation, table: DensityTable) -> Array:
        """g times each node's probability within the window."""

        def above(y: Array) -> Array:
            """The weights above each row's y, which may be infinite."""
            if (finite := np.isfinite(y)).all():
                return table.part(y, 1)
            whole = table.p * (y < 0)
            if not finite.any():
                return whole
            return np.where(finite, table.part(np.where(finite, y, y[finite][0]), 1), whole)

        lower, upper = of.window(len(self))[:, table.index]
        share = table.p if (lower == -np.inf).all() else above(lower)
        share = share if (upper == np.inf).all() else share - above(upper)
        return np.where(share == 0, 0, share * of.function(as_column(table.y), table.index))

    def _accuracy(self, of: Expectation) -> Accuracy:
        depth = next((depth for depth in DEPTHS if depth <= of.smallest), DEPTHS[-1])
        return Accuracy(depth, of.power)

    def expectation(self, of: Expectation) -> Array:
        return self._by_table(self._accuracy(of), lambda table: self._weights(of, table).sum(0))

    def expectation_gradient(self, of: Expectation) -> Array:
        accuracy, every = self._accuracy(of), np.ones((1, len(self)), dtype=bool)
        return self._covariances(accuracy, lambda table, _: self._weights(of, table), every)[0]

    def _covariances(
        self,
        accuracy: Accuracy,
        weights: Callable[[DensityTable, int], Array],
        asked: Array,
        centred: bool = True,
    ) -> Array:
        """Σ weights · (h - E h) over each row's nodes: (k, d, rows), zero where not ``asked``."""
        out = np.zeros((len(asked), self.size, len(self)))

        def visit(table: DensityTable) -> None:
            density = self.density[table.index]
            for k in np.flatnonzero(asked[:, table.index].any(axis=1)).tolist():
                own = weights(table, k)
                found = table.average(density, own - centred * own.sum(axis=0) * table.p)
                out[k][:, table.index] = np.where(asked[k, table.index], found, 0)

        if asked.any():
            self.each(accuracy, visit, np.flatnonzero(asked.any(axis=0)))
        return out

    def tail_gradient(self, y: Array, tail: Array, side: int) -> Array:
        def weights(table: DensityTable, k: int) -> Array:
            return table.part(np.nan_to_num(y[k, table.index], posinf=0, neginf=0), side)

        out, left = np.zeros((len(y), self.size, len(self))), (tail > 0) & (tail < 1)
        for depth in DEPTHS:
            now = left & (tail >= depth)
            out += self._covariances(Accuracy(depth), weights, now)
            left &= ~now
        return out

    def score(self, y: Array) -> Array:
        (inside, safe), density = self.inside(y), self.density
        h = density.kernel.features(density.theta, density.covariates, safe).swapaxes(0, 1)
        every = np.ones((1, len(self)), dtype=bool)
        mean = self._covariances(Accuracy(), lambda table, _: table.p, every, centred=False)
        return np.where(inside[:, None] & np.isfinite(h), h - mean, 0)


def table_mean(table: DensityTable) -> Array:
    return table.y @ table.p if table.y.ndim == 1 else (table.p * table.y).sum(axis=0)
