"""A block of rows' fitted distributions, tabulated finely enough to read anything from.

In every kind of table, ``y`` holds the nodes (shared, or one column a row) and ``p`` (nodes,
rows) their probabilities. ``side`` 0 means at or below a point, and 1 above it. Queries come as
flat pairs of a column number and a value.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import legendre

from cdewlr._distribution.density import Density
from cdewlr._likelihood.axis import NUDGE, Axis, gauss
from cdewlr._typing import Array

ORDER = 16  # nodes a panel: higher than the fit's, since the density itself must be followed
_U, WEIGHTS = gauss(ORDER)
POINTS = np.concatenate([[NUDGE], _U, [1 - NUDGE]])  # the two ends only check the interpolant
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _U - 1, ORDER - 1))
_INTEGRAL = legendre.legint(TO_LEGENDRE, lbnd=-1) / 2
_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(np.eye(k + 1)[k]), (0, ORDER - k)) for k in range(ORDER + 1)]
).T
_MEAN = np.array([2 * legendre.legdiv(column, [1, 1])[0] for column in _INTEGRAL.T]).T
_CELLS = 16  # a quantile is bracketed within this many parts of a panel, before Newton's method
_SLIVER = 1e-8  # so near a panel's end, its map is linear and must be taken from that end


def _mean_weights(u: Array) -> Array:
    return legendre.legvander(2 * u - 1, ORDER - 1) @ _MEAN


def partial_weights(u: Array) -> Array:
    """Weights on a panel's nodes for the integral from its start to each ``u``, however small."""
    return u[:, None] * _mean_weights(u)


_AT_CELLS = partial_weights(np.linspace(0, 1, _CELLS + 1))
_ENDS = legendre.legvander(2 * POINTS[[0, -1]] - 1, ORDER - 1) @ TO_LEGENDRE
# From a panel's values at POINTS: its mass, and how far the interpolant misses each end.
SUMMARY = np.block([[0, WEIGHTS, 0], [-np.eye(2)[:, :1], _ENDS, -np.eye(2)[:, 1:]]])


def search(ordered: Array, column: Array, values: Array) -> Array:
    """For each pair, how many of its column's entries are below the value, at most all but one."""
    if ordered.shape[1] == 1:
        return np.minimum(np.searchsorted(ordered[:, 0], values), len(ordered) - 1)
    flat, width, last = np.ascontiguousarray(ordered).ravel(), ordered.shape[1], len(ordered) - 1
    found = np.zeros(len(values), dtype=np.intp)
    for power in range(last.bit_length() - 1, -1, -1):
        trial = np.minimum(found + (1 << power), last)
        found = np.where(flat[(trial - 1) * width + column] < values, trial, found)
    return found


def _horner(coefficients: Array, s: Array) -> tuple[Array, Array]:
    value, slope = coefficients[-1].copy(), np.zeros(len(s))
    for coefficient in coefficients[-2::-1]:
        slope *= s
        slope += value
        value *= s
        value += coefficient
    return value, slope


def _invert(values: Array, target: Array) -> Array:
    """Where in each panel the integral of the interpolant through ``values`` meets ``target``."""
    cumulative, pair = _AT_CELLS @ values, np.arange(len(target))
    cell = (cumulative[1:-1] < target).sum(axis=0, dtype=np.int8).astype(np.intp)
    below, above = cumulative[cell, pair], cumulative[cell + 1, pair]
    low = cell * (2 / _CELLS) - 1
    high = low + 2 / _CELLS
    s = low + np.clip(np.nan_to_num((target - below) / (above - below)), 0, 1) * (2 / _CELLS)
    coefficients = _TO_POWERS @ (_INTEGRAL @ values)
    coefficients[0] -= target
    root = s.copy()
    for _ in range(50):
        miss, slope = _horner(coefficients, s)
        low, high = np.where(miss < 0, s, low), np.where(miss > 0, s, high)
        step = miss / slope
        s = s - step
        lost = ~((s >= low) & (s <= high))
        s[lost] = (low[lost] + high[lost]) / 2
        root[pair] = s
        going = np.flatnonzero((lost | (np.abs(step) > 1e-7)) & (high - low > 1e-15))
        if not going.size:
            break
        if 2 * len(going) < len(s):
            pair, s, low, high = pair[going], s[going], low[going], high[going]
            coefficients = coefficients[:, going]
    u = (root + 1) / 2
    if (near := np.flatnonzero(u < 1e-5)).size:  # regain the relative accuracy that s = 2u - 1 lost
        mean = (_mean_weights(u[near]).T * values[:, near]).sum(axis=0)
        u[near] = np.clip(np.nan_to_num(target[near] / mean), 0, 2e-5)
    return u


class DensityTable(ABC):
    """``index`` numbers the rows, among all that were asked for. The arrays are (rows,)."""

    index: Array
    log_norm: Array
    error: Array

    if TYPE_CHECKING:  # a field in some variants, and computed in others

        @property
        def y(self) -> Array: ...

        @property
        def p(self) -> Array: ...

    @abstractmethod
    def tail(self, column: Array, y: Array, side: int) -> Array:
        """The probability on one side of each y."""

    @abstractmethod
    def quantile(self, column: Array, q: Array, side: int) -> Array:
        """The inverse of :meth:`tail`."""

    @abstractmethod
    def part(self, y: Array, side: int) -> Array:
        """Weights like ``p`` that integrate over one side of each row's own ``y``."""

    @abstractmethod
    def middle_cdf(self) -> Array:
        """The cdf at the nodes, counting half of any mass on the node itself."""

    def average(self, density: Density, weights: Array) -> Array:
        """Σ weights · h over the nodes: (d, rows). ``density`` holds this table's rows."""
        return density.kernel.average(density.theta, density.covariates, self.y, weights)


class ContinuousTable(DensityTable):
    @property
    @abstractmethod
    def spread(self) -> float:
        """A length typical of these densities."""

    @abstractmethod
    def grid(self) -> Array:
        """Increasing points (k, rows) that resolve each density, panel ends included."""


@dataclass(frozen=True)
class PanelTable(ContinuousTable):
    """A continuous density as a polynomial on each panel [a, b].

    ``values`` (panels, ORDER, rows) is density times dy/du, up to each row's ``total``. The
    cdf and its inverse use the same polynomials, so they agree to rounding.
    """

    index: Array
    axis: Axis
    a: Array
    b: Array
    values: Array
    mass: Array
    total: Array
    log_norm: Array
    error: Array

    @functools.cached_property
    def y(self) -> Array:
        y = self.axis.place(self.a[:, None], self.b[:, None], _U[:, None])[0]
        return y.ravel() if y.shape[-1] == 1 else y.reshape(-1, len(self.index))

    @functools.cached_property
    def p(self) -> Array:
        return (self.values * WEIGHTS[:, None] / self.total).reshape(-1, len(self.index))

    def _cumulative(self, side: int) -> Array:
        """The mass before each panel and after the last, counting from one side."""
        out = np.zeros((len(self.mass) + 1, len(self.index)))
        for k, mass in enumerate(self.mass[::-1] if side else self.mass):
            np.add(out[k], mass, out=out[k + 1])
        return out

    def _panel(self, panel: Array, column: Array, side: int) -> tuple[Array, Array, Array]:
        place = column if self.a.shape[1] > 1 else 0
        values = self.values[panel, :, column].T
        return self.a[panel, place], self.b[panel, place], values[::-1] if side else values

    def _cut(self, column: Array, y: Array, side: int) -> tuple[Array, Array, Array]:
        panel = search(self.b, column, y)
        a, b, values = self._panel(panel, column, side)
        y = np.clip(y, a, b)
        u = np.abs(side - self.axis.locate(a, b, y))
        sliver = (b - y if side else y - a) / self.axis.place(a, b, float(side))[1]
        u = np.nan_to_num(np.where(sliver < _SLIVER, sliver, u))
        return panel, values, partial_weights(u).T

    def tail(self, column: Array, y: Array, side: int) -> Array:
        panel, values, weights = self._cut(column, y, side)
        before = self._cumulative(side)[len(self.mass) - 1 - panel if side else panel, column]
        return np.clip((before + (weights * values).sum(axis=0)) / self.total[column], 0, 1)

    def quantile(self, column: Array, q: Array, side: int) -> Array:
        cumulative, target = self._cumulative(side), q * self.total[column]
        step = search(cumulative[1:], column, target)
        a, b, values = self._panel(len(self.mass) - 1 - step if side else step, column, side)
        u = _invert(np.ascontiguousarray(values), target - cumulative[step, column])
        y, slope = self.axis.place(a, b, 1 - u if side else u)
        return np.where(u < _SLIVER, b - u * slope if side else a + u * slope, y)

    def part(self, y: Array, side: int) -> Array:
        column = np.arange(len(y))
        panel, values, weights = self._cut(column, y, side)
        number = np.arange(len(self.mass))[:, None, None]
        out = self.p.reshape(self.values.shape) * (number > panel if side else number < panel)
        cut = (weights * values / self.total).T
        out[panel, :, column] = cut[:, ::-1] if side else cut
        return out.reshape(self.p.shape)

    def middle_cdf(self) -> Array:
        within = partial_weights(_U) @ self.values
        return ((self._cumulative(0)[:-1, None] + within) / self.total).reshape(self.p.shape)

    @property
    def spread(self) -> float:
        return self.axis.scale

    def grid(self) -> Array:
        y = self.axis.place(self.a[:, None], self.b[:, None], POINTS[:, None])[0]
        y[0, 0], y[-1, -1] = self.a[0], self.b[-1]
        y = y.reshape(-1, y.shape[-1])
        return np.broadcast_to(y, (len(y), len(self.index)))


@dataclass(frozen=True)
class PointTable(DensityTable):
    """A discrete distribution."""

    index: Array
    y: Array
    p: Array
    log_norm: Array
    error: Array

    def _cumulative(self, side: int) -> Array:
        return np.cumsum(np.pad(self.p[::-1] if side else self.p, ((1, 0), (0, 0))), axis=0)

    def tail(self, column: Array, y: Array, side: int) -> Array:
        count = np.searchsorted(self.y, y, "right")
        return np.minimum(self._cumulative(side)[len(self.y) - count if side else count, column], 1)

    def quantile(self, column: Array, q: Array, side: int) -> Array:
        # The slack returns k for ppf(cdf(k)), although sums are taken in different orders.
        slack = 1e-11 * q + (2e-16 if side else 0) * (q > 1e-15)
        step = search(self._cumulative(side)[1:], column, q + slack if side else q - slack)
        return self.y[len(self.y) - 1 - step if side else step]

    def part(self, y: Array, side: int) -> Array:
        return self.p * ((self.y[:, None] > y) == side)

    def middle_cdf(self) -> Array:
        return self._cumulative(0)[1:] - self.p / 2
