"""A law given that the response lies in a window, and the law of a clipped response."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from cdewlr._distribution.law import Expectation, Law
from cdewlr._typing import Array
from cdewlr.exceptions import SupportError, SupportWarning


class _Restricted(Law):
    """Each limit is one number, or one for each row."""

    def __init__(self, inner: Law, lower: Array | float, upper: Array | float) -> None:
        self.inner, self.support, self.notes = inner, inner.support, inner.notes
        self.size = inner.size
        self.lower, self.upper = np.reshape(np.broadcast_arrays(lower, upper), (2, -1)) * 1.0

    def __len__(self) -> int:
        return len(self.inner)

    def _each_row(self, y: Array) -> Array:
        return np.broadcast_to(y, (1, len(self)))

    @property
    def row_bounds(self) -> Array:
        return np.clip(self.inner.row_bounds, self.lower, self.upper)

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = self.row_bounds
        return float(low.min(initial=np.inf)), float(high.max(initial=-np.inf))

    @functools.cached_property
    def row_atoms(self) -> Array:
        own = self.inner.row_atoms
        return np.where(self._outside(own), np.nan, own)

    @property
    def atoms(self) -> Array:
        return np.unique(self.row_atoms[~np.isnan(self.row_atoms)])

    def has_probability(self, y: Array) -> Array:
        on_atoms = (y == atom for atom in self.row_atoms)
        return functools.reduce(np.logical_or, on_atoms, np.full(np.shape(y), self.discrete))

    def tied_range(self, y: Array) -> Array:
        return np.where(self.has_probability(y), super().tied_range(y), self.inner.tied_range(y))

    def _outside(self, y: Array) -> Array:
        return (y < self.lower) | (y > self.upper)

    def diverges(self, power: int) -> Array:
        unbounded = np.isinf([self.lower, self.upper])
        if not unbounded.any():
            return np.zeros((2, len(self)), dtype=bool)
        before = dict(self.notes.found)
        if not (found := self.inner.diverges(power) & unbounded).any():
            self.notes.found = before  # the heavy tail is the one that is cut off
        return found


class Given(_Restricted):
    """The law of Y given that ``lower`` ≤ Y ≤ ``upper``."""

    def __init__(self, inner: Law, lower: Array | float, upper: Array | float) -> None:
        super().__init__(inner, lower, upper)
        if self.discrete:  # the window's ends move in to values of the support
            windows, which = np.unique([self.lower, self.upper], axis=1, return_inverse=True)
            for window in windows.T:
                if (own := inner.values_between(window[0], min(window[1], 1e300), 2)).size:
                    window[:] = own[0], own[-1] if window[1] < 1e300 else np.inf
            self.lower, self.upper = windows[:, which.ravel()]
        self._start = inner.alive_from(self.lower)
        self._ends = self._each_row(self._start), self._each_row(self.upper)
        self._mass = self._between(*self._ends)
        if not (self._mass > 0).any() and len(self):
            raise SupportError(
                f"given=({self.lower[0]:g}, {self.upper[0]:g}) has no probability. It must overlap "
                f"the support {self.support}; if the response is continuous, by more than a point."
            )
        if not (self._mass > 0).all():
            message = "given= has no probability in some rows, which get NaN."
            self.notes.found[message] = SupportWarning
            self._mass[self._mass <= 0] = np.nan

    @property
    def mass(self) -> Array:
        """The window's probability in each row; NaN if it has none."""
        return self._mass[0]

    def _tails(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """Whether (a, b] is high; and the tails at a and b on that side, which keep digits."""
        above = self.inner.tail(a, 1)
        high = above < 0.5
        below_a, below_b, above_b = (
            self.inner.tail(np.where(high == side, y, np.nan), side)
            for y, side in ((a, 0), (b, 0), (b, 1))
        )
        return high, np.where(high, above, below_a), np.where(high, above_b, below_b)

    def _between(self, a: Array, b: Array) -> Array:
        high, first, second = self._tails(a, b)
        return np.maximum(np.where(high, first - second, second - first), 0)

    def _between_gradient(self, a: Array, b: Array) -> Array:
        high, first, second = self._tails(a, b)
        return sum(
            sign
            * (1 - 2 * side)
            * self.inner.tail_gradient(y, np.where(high == side, tail, 0), side)
            for y, tail, sign in ((a, first, -1), (b, second, 1))
            for side in (0, 1)
        )  # type: ignore[return-value]

    @functools.cached_property
    def _log_mass_gradient(self) -> Array:
        return self._between_gradient(*self._ends) / self._mass[:, None]

    def _window(self, y: Array, side: int) -> tuple[Array, Array]:
        y = np.clip(y, self._start, self.upper)
        return (y, np.full(y.shape, self.upper)) if side else (np.full(y.shape, self._start), y)

    def values_between(self, lower: float, upper: float, most: int) -> Array:
        lower, upper = max(lower, self.lower.min()), min(upper, self.upper.max())
        return self.inner.values_between(lower, upper, most)

    def log_density(self, y: Array, quiet: bool = False) -> Array:
        logs = self.inner.log_density(y, quiet)
        return np.where(self._outside(y), -np.inf, logs) - np.log(self._mass)

    def score(self, y: Array) -> Array:
        return np.where(self._outside(y)[:, None], 0, self.inner.score(y) - self._log_mass_gradient)

    def tail(self, y: Array, side: int) -> Array:
        found = np.minimum(self._between(*self._window(y, side)) / self._mass, 1)
        return np.where(np.isnan(y), np.nan, found)

    def tail_gradient(self, y: Array, tail: Array, side: int) -> Array:
        window = self._window(y, side)
        slope = self._between_gradient(*window) / self._mass[:, None]
        slope -= (self._between(*window) / self._mass)[:, None] * self._log_mass_gradient
        return np.where(((tail > 0) & (tail < 1))[:, None], slope, 0)

    def quantile(self, q: Array, side: int = 0, relative: bool = True) -> Array:
        below, above = (1 - q, q) if side else (q, 1 - q)
        low = self.inner.tail(self._ends[0], 0) + below * self._mass
        high = self.inner.tail(self._ends[1], 1) + above * self._mass
        found = np.fmin(
            self.inner.quantile(np.where(low <= high, low, np.nan), 0),
            self.inner.quantile(np.where(low > high, high, np.nan), 1),
        )
        return np.clip(found, *self.row_bounds)

    def _narrowed(self, of: Expectation) -> Expectation:
        of = of.within(self._start, self.upper)
        return dataclasses.replace(of, smallest=of.smallest * np.nanmin(self._mass, initial=1))

    def expectation(self, of: Expectation) -> Array:
        return self.inner.expectation(self._narrowed(of)) / self._mass[0]

    def expectation_gradient(self, of: Expectation) -> Array:
        slope = self.inner.expectation_gradient(self._narrowed(of)) / self._mass
        return slope - self.expectation(of) * self._log_mass_gradient[0]


class Clipped(_Restricted):
    """The law of min(max(Y, ``lower``), ``upper``), which has an atom at each finite end."""

    @functools.cached_property
    def _kept(self) -> Array:
        """The window (a, b] of the values that no end takes; infinite on an uncut side."""
        (low, high), point = self.inner.row_bounds, self.lower == self.upper
        start = np.where((self.lower > low) | point, self.lower, -np.inf)
        stop = np.where(self.upper < high, self.inner.alive_from(self.upper), np.inf)
        return np.array(np.broadcast_arrays(start, np.where(point, start, stop)))

    @functools.cached_property
    def _point_masses(self) -> list[tuple[Array, Array, Array, int]]:
        """Each end (NaN if it cuts nothing), and the point, probability and side of its tail."""
        found, point = [], self.lower == self.upper
        for side, (end, y) in enumerate(zip((self.lower, self.upper), self._kept, strict=True)):
            y = self._each_row(np.where(point, np.inf, y))
            if (cuts := np.isfinite(self._kept[side]) & ~(point & bool(side))).any():
                found.append((np.where(cuts, end, np.nan), y, self.inner.tail(y, side), side))
        return found

    @functools.cached_property
    def row_atoms(self) -> Array:
        (low, high), own = self.inner.row_bounds, self.inner.row_atoms
        ends, (first, last) = np.array([self.lower, self.upper]), self.row_bounds
        is_atom = ((low < ends) & (ends < high)) | ((ends == first) & (first == last))
        inner, ends = np.where(self._outside(own), np.nan, own), np.where(is_atom, ends, np.nan)
        return np.vstack([np.broadcast_to(inner, (len(own), ends.shape[1])), ends])

    def values_between(self, lower: float, upper: float, most: int) -> Array:
        own = np.append(self.inner.values_between(lower, upper, most), self.atoms)
        lower, upper = max(lower, self.lower.min()), min(upper, self.upper.max())
        return np.unique(own[(own >= lower) & (own <= upper)])

    def log_density(self, y: Array, quiet: bool = False) -> Array:
        out = np.where(self._outside(y), -np.inf, self.inner.log_density(y, quiet=True))
        for end, _, mass, _ in self._point_masses:
            out = np.where(y == end, np.log(mass), out)
        return out

    def score(self, y: Array) -> Array:
        out = np.where(((y >= self.lower) & (y <= self.upper))[:, None], self.inner.score(y), 0)
        for end, point, mass, side in self._point_masses:
            own = np.nan_to_num(self.inner.tail_gradient(point, mass, side) / mass[:, None])
            out = np.where((y == end)[:, None], own, out)
        return out

    def _unclipped(self, y: Array) -> Array:
        return np.where(y < self.lower, -np.inf, np.where(y >= self.upper, np.inf, y))

    def tail(self, y: Array, side: int) -> Array:
        return self.inner.tail(self._unclipped(y), side)

    def tail_gradient(self, y: Array, tail: Array, side: int) -> Array:
        # At the upper end, this is the slope of the step's foot: what moves a quantile off it.
        return self.inner.tail_gradient(np.clip(y, self.lower, self.upper), tail, side)

    def quantile(self, q: Array, side: int = 0, relative: bool = True) -> Array:
        return np.clip(self.inner.quantile(q, side, relative), self.lower, self.upper)

    def draws(self, uniform: Array) -> Array:
        return np.clip(self.inner.draws(uniform), self.lower, self.upper)

    def _between_ends(self, of: Expectation) -> Expectation:
        power = of.power if np.isinf(self.bounds).any() else 0
        return dataclasses.replace(of.within(*self._kept), power=power)

    def expectation(self, of: Expectation) -> Array:
        ends = sum(of.at(end, len(self)) * mass[0] for end, _, mass, _ in self._point_masses)
        return self.inner.expectation(self._between_ends(of)) + ends

    def expectation_gradient(self, of: Expectation) -> Array:
        ends = sum(
            of.at(end, len(self)) * self.inner.tail_gradient(point, mass, side)[0]
            for end, point, mass, side in self._point_masses
        )
        return self.inner.expectation_gradient(self._between_ends(of)) + ends
