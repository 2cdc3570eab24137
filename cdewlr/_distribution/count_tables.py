"""Tables of very many counts, whose probabilities are a polynomial on each long panel.

By Euler and Maclaurin's formula, the sum of a polynomial p over some counts is the integral of
(D/2) / sinh(D/2) p from half below the first to half above the last, where D differentiates.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from cdewlr._distribution.density import ASKED, TAIL, TOLERANCE, Accuracy, Density, ImproperRows
from cdewlr._distribution.tables import (
    ORDER,
    POINTS,
    TO_LEGENDRE,
    WEIGHTS,
    DensityTable,
    partial_weights,
    search,
)
from cdewlr._likelihood.count_mesh import CountMesh, halved, reaching
from cdewlr._likelihood.nodes import COUNT_PROBES
from cdewlr._likelihood.refinement import improper, not_finite, still_rising
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array

_MOST_PANELS = 3_000  # rows that need more are reported as inaccurate
_U, _J = POINTS[1:-1], np.arange(ORDER)
_EVEN = np.arange(0, ORDER, 2)
# The series' terms, as matrices on a panel's values, with D taken over half of the panel's width.
_SERIES = np.array(
    [
        (2.0 ** (1 - k) - 1)
        * special.bernoulli(ORDER)[k]
        / special.factorial(k)
        * legendre.legval(2 * _U - 1, legendre.legder(TO_LEGENDRE, k)).T
        for k in _EVEN
    ]
)


@dataclass(frozen=True)
class _Panels:
    """A short panel lists its counts; any other has Gauss's nodes."""

    edges: Array

    @functools.cached_property
    def size(self) -> Array:
        return np.diff(self.edges)

    @functools.cached_property
    def short(self) -> Array:
        return self.size <= ORDER

    @functools.cached_property
    def offsets(self) -> Array:
        """(panels, ORDER): each node's distance from its panel's first count."""
        size = self.size[:, None]
        return np.where(self.short[:, None], np.minimum(_J, size - 1), size * _U - 0.5)

    @functools.cached_property
    def _operators(self) -> Array:
        size = self.size[:, None]
        return np.tensordot((2 / size) ** _EVEN, _SERIES, 1) * size[..., None]

    @functools.cached_property
    def weights(self) -> Array:
        return np.where(self.short[:, None], self.size[:, None] > _J, WEIGHTS @ self._operators)

    def leading(self, panel: Array, count: Array, side: int) -> Array:
        """Weights (pairs, ORDER) that sum the first ``count`` values of a panel, from one side."""
        size, count = self.size[panel, None], count[:, None]
        listed = (size - count <= _J) & (size > _J) if side else count > _J
        partial = partial_weights((count / size)[:, 0])
        long = np.einsum("kj,kji->ki", partial, self._operators[panel])
        return np.where(self.short[panel, None], listed, long[:, ::-1] if side else long)


@dataclass(frozen=True)
class CountTable(DensityTable):
    """``values`` (panels, ORDER, rows) is the probability function at the nodes."""

    index: Array
    panels: _Panels
    values: Array
    log_norm: Array
    error: Array

    @functools.cached_property
    def y(self) -> Array:
        return (self.panels.edges[:-1, None] + self.panels.offsets).ravel()

    @functools.cached_property
    def p(self) -> Array:
        return (self.values * self.panels.weights[..., None]).reshape(-1, len(self.index))

    def _cumulative(self, side: int) -> Array:
        mass = self.p.reshape(self.values.shape).sum(axis=1)
        return np.cumsum(np.pad(mass[::-1] if side else mass, ((1, 0), (0, 0))), axis=0)

    def _cut(self, y: Array, side: int) -> tuple[Array, Array]:
        """The panel that each y falls in, and the weights of its counts on one side of y."""
        edges, after = self.panels.edges, np.clip(np.floor(y) + 1, *self.panels.edges[[0, -1]])
        panel = np.clip(np.searchsorted(edges, after, "right") - 1, 0, len(edges) - 2)
        count = edges[panel + 1] - after if side else after - edges[panel]
        return panel, self.panels.leading(panel, count, side)

    def tail(self, column: Array, y: Array, side: int) -> Array:
        panel, weights = self._cut(y, side)
        before = self._cumulative(side)[len(self.values) - 1 - panel if side else panel, column]
        return np.clip(before + (weights * self.values[panel, :, column]).sum(axis=1), 0, 1)

    def quantile(self, column: Array, q: Array, side: int) -> Array:
        cumulative, q = self._cumulative(side), q * (1 + 1e-11 if side else 1 - 1e-11)
        step = search(cumulative[1:], column, q)
        panel = len(self.values) - 1 - step if side else step
        values, rest = self.values[panel, :, column], q - cumulative[step, column]
        low, high = np.zeros(len(q)), self.panels.size[panel]  # too few counts, and enough
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            enough = (self.panels.leading(panel, middle, side) * values).sum(axis=1) >= rest
            enough |= middle == high
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        edges = self.panels.edges
        return edges[panel + 1] - high if side else edges[panel] + high - 1

    def part(self, y: Array, side: int) -> Array:
        (panel, weights), column = self._cut(y, side), np.arange(len(y))
        number = np.arange(len(self.values))[:, None, None]
        out = self.p.reshape(self.values.shape) * (number > panel if side else number < panel)
        out[panel, :, column] = weights * self.values[panel, :, column]
        return out.reshape(self.p.shape)

    def middle_cdf(self) -> Array:
        panel = np.repeat(np.arange(len(self.values)), ORDER)
        weights = self.panels.leading(panel, self.panels.offsets.ravel(), 0)
        within = weights.reshape(-1, ORDER, ORDER) @ self.values + self.values / 2
        return (self._cumulative(0)[:-1, None] + within).reshape(self.p.shape)


def count_tables(density: Density, mesh: CountMesh, accuracy: Accuracy) -> Iterator[CountTable]:
    """Each block of rows starts from the panels that the last one needed."""
    edges = mesh.edges
    for block in blocks(len(density), ORDER * max(len(edges), 200), 2**20):
        table = _table(density[block], edges, accuracy, mesh.finite)
        edges = table.panels.edges if len(table.values) < 300 else edges
        yield table


def _table(density: Density, edges: Array, accuracy: Accuracy, finite: bool) -> CountTable:
    while True:
        # 1. A polynomial needs more counts than it has nodes.
        edges = halved(edges, np.diff(edges) < 2 * ORDER, ORDER)
        panels = _Panels(edges)
        ends = np.column_stack([0 * panels.size, panels.size - 1])
        y = edges[:-1, None] + np.hstack([panels.offsets, ends])
        logs = density.exponent(y.ravel())
        if not (logs < np.inf).all():
            raise not_finite(y.ravel()[np.argmin((logs < np.inf).all(axis=1))])
        top = logs.max(axis=0)
        found = np.exp(logs - top).reshape(*y.shape, -1)
        # 2. Test each long panel's polynomial at its first and last counts.
        at_ends = (2 * ends + 1) / panels.size[:, None] - 1
        to_ends = legendre.legvander(at_ends, ORDER - 1) @ TO_LEGENDRE
        coarse, errors = np.zeros(len(y), dtype=bool), []
        for power in dict.fromkeys((0, accuracy.power)):
            own = found * (1 + y[..., None]) ** power
            total = np.abs(np.einsum("pj,pjn->n", panels.weights, own[:, :ORDER]))
            scale = (panels.size * ~panels.short)[:, None] / total
            miss = np.abs(to_ends @ own[:, :ORDER] - own[:, ORDER:]).sum(axis=1) * scale
            least = np.maximum(1.0 if power else accuracy.floor, own[:, ORDER:].min(axis=1) * scale)
            # The exponent's own rounding, which grows with its size, is no reason to halve.
            noise = 1e-14 * np.abs(logs).reshape(own.shape).max(axis=1) * own.max(axis=1) * scale
            coarse |= (miss > TOLERANCE * least + noise).any(axis=1)
            errors.append(miss.sum(axis=0) / 20)
        finer = halved(edges, coarse & (len(edges) < _MOST_PANELS), ORDER)
        # 3. Follow the tail.
        far = np.empty(0) if finite else np.floor(edges[-1] * COUNT_PROBES)
        beyond = density.far_mass(far, np.log(far)) - top
        lever = accuracy.power * np.log(far)[:, None] - np.log(total)
        if (rising := still_rising(beyond)).any():
            raise ImproperRows(improper(np.inf, ASKED), density.index[rising])
        if (beyond + lever > np.log(TAIL * accuracy.floor)).any():
            finer = reaching(finer, 4 * edges[-1])
        if len(finer) == len(edges):
            total = np.einsum("pj,pjn->n", panels.weights, found[:, :ORDER])
            values, log_norm = found[:, :ORDER] / total, top + np.log(total)
            return CountTable(density.index, panels, values, log_norm, errors[0])
        edges = finer
