"""Fitted distributions for complete rows, on plain arrays. Arguments are (k, rows)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cdewlr._checks import warn
from cdewlr._distribution.density import Accuracy, Density
from cdewlr._distribution.tables import DensityTable
from cdewlr._distribution.tabulators import Tabulator
from cdewlr._likelihood.kernels import DENSE_CELLS
from cdewlr._likelihood.refinement import still_rising
from cdewlr._response.supports import Support
from cdewlr._runtime.jobs import blocks, run
from cdewlr._runtime.partitions import split
from cdewlr._typing import Array
from cdewlr.exceptions import IntegrationWarning, SupportWarning

DEPTHS = (1e-3, 1e-9, 1e-30, 1e-290)  # tail probabilities for which ever finer tables are built
_CACHED_ROWS = 256  # tables for so few rows are kept, for the next question about them
_PAIRS = 2**14  # (row, point) pairs read at once, which keeps their polynomials in cache


@dataclass
class Notes:
    """Warnings gathered from blocks and threads, so that each is given once, by the caller."""

    found: dict[str, type[Warning]] = field(default_factory=dict)

    def flush(self) -> None:
        found, self.found = self.found, {}
        for message, category in found.items():
            warn(message, category)


def as_column(y: Array) -> Array:
    return y[:, None] if y.ndim == 1 else y


@dataclass
class Law:
    density: Density
    tabulator: Tabulator
    support: Support
    notes: Notes = field(default_factory=Notes)
    _tables: dict[Accuracy, list[DensityTable]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.density)

    @property
    def discrete(self) -> bool:
        return self.support.discrete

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

    @functools.cached_property
    def log_norm(self) -> Array:
        out = np.empty(len(self))

        def visit(table: DensityTable) -> None:
            out[table.index] = table.log_norm

        self.each(Accuracy(), visit)
        return out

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
        if not quiet and (~inside & np.isfinite(y)).any():
            self.notes.found[
                f"Some responses lie outside the support {self.support}, so their density is 0. "
                "To allow them, build the model with a wider support=."
            ] = SupportWarning
        values = self.exponent(safe) - self.log_norm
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

    def tail(self, y: Array, side: int, relative: bool = True) -> Array:
        """P(Y ≤ y) on side 0 and P(Y > y) on side 1."""
        lower, upper = self.support.bounds
        under, over = (y < lower) if self.discrete else (y <= lower), y >= upper
        out = np.where(under, float(side), np.where(over, 1.0 - side, np.nan))
        asked = ~(under | over | np.isnan(y))
        for depth in DEPTHS if relative else DEPTHS[:1]:
            self._fill(depth, asked, out, lambda table, c, v: table.tail(c, v, side), y)
            asked = asked & (out < depth)
        if relative and asked.any():
            out[asked] = 0.0
        return out

    def log_mass(self, lower: Array, upper: Array, row: Array) -> Array:
        """The log probability of a closed window for each entry of ``row``, however small."""
        out = np.full(len(row), -np.inf)
        live = np.flatnonzero(self.support.overlaps(lower, upper))
        for block in blocks(len(live), 1, 512):
            pairs = live[block]
            covariates, window = (
                self.density.covariates[row[pairs]],
                np.array([lower[pairs], upper[pairs]]),
            )
            density = Density(self.density.kernel, self.density.theta, covariates, pairs)
            for table in self.tabulator.windows(density, window):
                out[table.index] = table.log_norm - self.log_norm[row[table.index]]
        return np.where(out < -1e299, -np.inf, np.minimum(out, 0))

    def log_tail(self, y: Array, side: int) -> Array:
        tail = self.tail(y, side)
        out = np.log(tail)
        k, row = np.nonzero(tail == 0)
        far, point = np.full(len(k), np.inf), y[k, row]
        window = (np.nextafter(point, np.inf), far) if side else (-far, point)
        out[k, row] = np.where(
            np.isfinite(point), self.log_mass(window[0], window[1], row), -np.inf
        )
        return out

    def log_hazard(self, y: Array) -> Array:
        """On a discrete support, the log of P(Y = y | Y ≥ y)."""
        density = self.log_density(y)
        alive = self.log_tail(np.nextafter(y, -np.inf) if self.discrete else y, 1)
        return np.where(density == -np.inf, -np.inf, density - alive)

    def quantile(self, q: Array, side: int = 0, relative: bool = True) -> Array:
        """The inverse of :meth:`tail`. Each point is found from the nearer end."""
        ends = self.support.bounds
        out = np.where(q == 0, ends[side], np.where(q == 1, ends[1 - side], np.nan))
        small = np.minimum(q, 1 - q)
        asked = small > 0

        def read(table: DensityTable, column: Array, level: Array) -> Array:
            found = np.empty(len(level))
            for near, chosen in ((side, level <= 0.5), (1 - side, level > 0.5)):
                if chosen.any():
                    tail = np.minimum(level, 1 - level)[chosen]
                    found[chosen] = table.quantile(column[chosen], tail, near)
            return found

        for depth in DEPTHS:
            now = asked & (small >= depth) if relative and depth != DEPTHS[-1] else asked
            self._fill(depth, now, out, read, q)
            asked = asked & ~now
        return out

    def expect(self, power: int, function: Callable[[DensityTable], Array]) -> Array:
        out = np.empty(len(self))

        def visit(table: DensityTable) -> None:
            out[table.index] = function(table)

        self.each(Accuracy(power=power), visit)
        return out

    def diverges(self, power: int) -> Array:
        """(2, rows): whether E|Y|^power is infinite in each tail."""
        out = np.zeros((2, len(self)), dtype=bool)
        for block in blocks(len(self), 4):
            far = self.tabulator.far_moments(self.density[block], power)
            for side, mass in enumerate(far):
                if len(mass) and mass.max() > -1e6:
                    mass = mass - self.log_norm[block]
                    out[side, block] = still_rising(mass) | (mass[-1] > np.log(1e-6))
        if out.any():
            self.notes.found[
                f"The fitted tails are so heavy that the {'mean' if power == 1 else 'variance'} "
                "is infinite or undefined for some rows. Report quantiles instead."
            ] = IntegrationWarning
        return out

    def mean(self) -> Array:
        mean = self.expect(1, table_mean)
        left, right = self.diverges(1)
        return mean + np.where(left, -np.inf, 0) + np.where(right, np.inf, 0)

    def var(self) -> Array:
        def variance(table: DensityTable) -> Array:
            return (table.p * (as_column(table.y) - table_mean(table)) ** 2).sum(axis=0)

        return np.where(self.diverges(2).any(axis=0), np.inf, self.expect(2, variance))

    def entropy(self) -> Array:
        def entropy(table: DensityTable) -> Array:
            logs = self.density[table.index].exponent(table.y) - table.log_norm
            return -np.where(table.p > 1e-300, table.p * logs, 0).sum(axis=0)

        return self.expect(0, entropy)

    def crps(self, y: Array) -> Array:
        """E|Y - y| - E|Y - Y'| / 2, for one y a row."""

        def score(table: DensityTable) -> Array:
            own = y[table.index]
            weights = 2 * (table.p * (1 - table.middle_cdf()) - table.part(own, 0))
            return (weights * (as_column(table.y) - own)).sum(axis=0)

        return np.where(self.diverges(1).any(axis=0), np.inf, self.expect(1, score))


def table_mean(table: DensityTable) -> Array:
    return table.y @ table.p if table.y.ndim == 1 else (table.p * table.y).sum(axis=0)
