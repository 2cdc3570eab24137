"""What every distribution of some rows offers, on plain arrays. Arguments are (k, rows).

``side`` 0 means at or below a point, and 1 above it. A gradient is in θ, and is (k, d, rows).
A few primitives define a law, and the rest follows here, so that laws can be built on one another.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from cdewlr._checks import Say, warn
from cdewlr._distribution.chebyshev import Series
from cdewlr._response.supports import Support
from cdewlr._typing import Array
from cdewlr.exceptions import IntegrationWarning, SupportWarning

_MOMENTS = {1: "mean", 2: "variance"}
_MOST_STEPS = 100  # of a quantile's search; Newton's method needs about five, and halving fifty


@dataclass
class Notes:
    """Warnings gathered from blocks and threads, so that each is given once, by the caller.

    The blocks of one question also leave here the ``series`` that others can use again.
    """

    found: dict[str, type[Warning]] = field(default_factory=dict)
    series: dict[Hashable, Series | None] = field(default_factory=dict)

    def add(self, message: str, category: type[Warning]) -> None:
        self.found[message] = category

    def flush(self, say: Say = warn) -> None:
        found, self.found = self.found, {}
        for message, category in found.items():
            say(message, category)


@dataclass(frozen=True)
class Expectation:
    """E g(Y) 1(``lower`` < Y ≤ ``upper``), for a smooth g that grows like ``power``.

    ``function`` takes responses (k, m) or (k, 1), and the numbers (m,) of their rows. The window
    may hold as little probability as ``smallest``. Each end is one number, or one for each row.
    """

    function: Callable[[Array, Array], Array]
    power: int
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    smallest: float = 1.0

    @classmethod
    def of_power(cls, power: int, centre: Array) -> Expectation:
        return cls(lambda y, rows: (y - centre[rows]) ** power, power)

    def within(self, lower: Array | float, upper: Array | float) -> Expectation:
        lower, upper = np.maximum(self.lower, lower), np.minimum(self.upper, upper)
        return dataclasses.replace(self, lower=lower, upper=upper)

    def window(self, n: int) -> Array:
        """(2, n): the ends for each of n rows, which are equal where the window is empty."""
        ends = np.broadcast_arrays(self.lower, np.maximum(self.lower, self.upper))
        return np.broadcast_to(np.reshape(ends, (2, -1)), (2, n))

    def at(self, y: Array | float, n: int) -> Array:
        """The value in each of n rows, if Y is surely y; 0 where that is NaN."""
        if not np.any(inside := (self.lower < y) & (y <= self.upper)):
            return np.zeros(n)
        values = self.function(np.reshape(y, (1, -1)), np.arange(n))
        return np.where(inside, np.broadcast_to(values, (1, n))[0], 0)


def just_below(y: Array | float) -> Array:
    return np.nextafter(y, -np.inf)


class Law(ABC):
    """``size`` is the length of θ."""

    support: Support
    notes: Notes
    size: int

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def log_density(self, y: Array, quiet: bool = False) -> Array:
        """At a value that has probability, the log of that probability."""

    @abstractmethod
    def score(self, y: Array) -> Array:
        """The gradient of :meth:`log_density`; zero where there is no density."""

    @abstractmethod
    def tail(self, y: Array, side: int) -> Array:
        """P(Y ≤ y) on side 0 and P(Y > y) on side 1, accurate relative to its own size."""

    @abstractmethod
    def tail_gradient(self, y: Array, tail: Array, side: int) -> Array:
        """The gradient of the probability ``tail``; zero where that is given as 0 or 1."""

    @abstractmethod
    def quantile(self, q: Array, side: int = 0, relative: bool = True) -> Array:
        """The inverse of :meth:`tail`. Unless ``relative``, tiny levels need not be resolved."""

    @abstractmethod
    def expectation(self, of: Expectation) -> Array:
        """(rows,). If it diverges, the value is only as large as floating point lets it get."""

    @abstractmethod
    def expectation_gradient(self, of: Expectation) -> Array:
        """(d, rows)."""

    @abstractmethod
    def diverges(self, power: int) -> Array:
        """(2, rows): whether E|Y|^power is infinite in each tail."""

    def note_divergence(self, infinite: Array, power: int) -> Array:
        if infinite.any():
            self.notes.found[
                f"The fitted tails are so heavy that the {_MOMENTS.get(power, 'moment')} "
                "is infinite or undefined for some rows. Report quantiles instead."
            ] = IntegrationWarning
        return infinite

    def note_outside(self, y: Array, inside: Array) -> None:
        if (~inside & np.isfinite(y)).any():
            self.notes.found[
                f"Some responses lie outside the support {self.support}, so their density is 0. "
                "To allow them, build the model with a wider support=."
            ] = SupportWarning

    @property
    def discrete(self) -> bool:
        return self.support.discrete

    @property
    def bounds(self) -> tuple[float, float]:
        return self.support.bounds

    @property
    def row_bounds(self) -> Array:
        """(2, rows), or (2, 1) if all rows have the same. :attr:`bounds` encloses them."""
        return np.array(self.bounds, dtype=float)[:, None]

    @property
    def atoms(self) -> Array:
        """The values that have probability in some row, although the support is continuous."""
        return np.empty(0)

    @property
    def row_atoms(self) -> Array:
        """Each row's own: (k, rows) or (k, 1), with NaN where a row has fewer."""
        return self.atoms[:, None]

    def has_probability(self, y: Array) -> Array:
        return self.discrete | np.isin(y, self.atoms)

    def values_between(self, lower: float, upper: float, most: int) -> Array:
        """A discrete law's values in a closed range, or ``most`` of them, ends included."""
        return self.support.between(lower, upper, most)

    def everywhere(self, *y: Array | float) -> Array:
        """The same points for every row."""
        return np.broadcast_to(np.array(y, dtype=float)[:, None], (len(y), len(self)))

    def log_tail(self, y: Array, side: int) -> Array:
        return self._log_of_tail(self.tail(y, side), y, side)

    def _log_of_tail(self, tail: Array, y: Array, side: int) -> Array:
        """Close to 1, the logarithm comes from the other tail."""
        if not (near := tail > 0.999).any():
            return np.log(tail)
        other = self.tail(np.where(near, y, np.nan), 1 - side)
        return np.where(near, np.log1p(-other), np.log(tail))

    def rough_tail(self, y: Array, side: int) -> Array:
        """:meth:`tail`, for when a small probability need not keep its relative accuracy."""
        return self.tail(y, side)

    def draws(self, uniform: Array) -> Array:
        """One random response for each uniform number."""
        return self.quantile(uniform, relative=False)

    def alive_from(self, y: Array) -> Array:
        """The points above which the probability is P(Y ≥ y)."""
        return np.where(self.has_probability(y), just_below(y), y)

    def tied_range(self, y: Array) -> Array:
        """(2, k, rows): the range (lower, upper] that a response recorded as y stands for."""
        return np.array([self.alive_from(y), y])

    def log_hazard(self, y: Array) -> Array:
        """At a value that has probability, the log of P(Y = y | Y ≥ y)."""
        density = self.log_density(y)
        return np.where(density == -np.inf, -np.inf, density - self.log_tail(self.alive_from(y), 1))

    def moment(self, power: int, centre: Array) -> Array:
        """E (Y - centre)^power, which is infinite or NaN if the tails are too heavy."""
        left, right = self.diverges(power)
        centre = np.nan_to_num(centre, posinf=0, neginf=0)
        finite = self.expectation(Expectation.of_power(power, centre))
        return finite + np.where(left, (-np.inf) ** power, 0) + np.where(right, np.inf, 0)

    def central_moment(self, power: int) -> Array:
        mean = self.mean()
        return np.where(np.isfinite(mean), self.moment(power, mean), np.nan)

    def mean(self) -> Array:
        return self.moment(1, np.zeros(len(self)))

    def mean_gradient(self, mean: Array) -> Array:
        """(d, rows), given the ``mean``; zero where that is not finite."""
        centre = np.nan_to_num(mean, posinf=0, neginf=0)
        slope = self.expectation_gradient(Expectation.of_power(1, centre))
        return np.where(np.isfinite(mean), slope, 0)

    def total_mean_gradient(self, mean: Array, weight: Array) -> Array:
        """(d,): the weighted sum of :meth:`mean_gradient`, to which there may be a shorter way."""
        return self.mean_gradient(mean) @ weight

    def var(self) -> Array:
        return self.moment(2, self.mean())

    def solve_quantile(self, q: Array, side: int, low: Array, high: Array, y: Array) -> Array:
        """The continuous quantiles between ``low`` and ``high``, by Newton's method from ``y``."""
        sign, width = 1 - 2 * side, high - low
        for _ in range(_MOST_STEPS):
            tail = self.tail(y, side)
            miss = sign * (np.log(tail) - np.log(q))
            low, high = np.where(miss < 0, y, low), np.where(miss >= 0, y, high)
            step = miss * tail * np.exp(-self.log_density(y, quiet=True))
            inside = (y - step >= low) & (y - step <= high)
            middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
            # Rounding must not reopen a bracket that has closed.
            y = np.where(inside, y - step, np.clip(middle, low, high))
            # Newton's step squares the miss, so the last one needs no check.
            found = (inside & (np.abs(miss) < 1e-6)) | ~(high - low > 1e-15 * width)
            if found.all():
                break
        return y


class FittedLaw(Law):
    """The distributions that a fit gives to some rows, by which observed rows can be scored."""

    @abstractmethod
    def log_mass(self, lower: Array, upper: Array, row: Array) -> Array:
        """The log probability of a closed window for each entry of ``row``, however small."""

    @abstractmethod
    def crps(self, y: Array) -> Array:
        """E|Y - y| - E|Y - Y'| / 2, for one y a row."""

    @abstractmethod
    def entropy(self) -> Array:
        """-E log f(Y)."""

    def log_tail(self, y: Array, side: int) -> Array:
        tail = self.tail(y, side)
        out = self._log_of_tail(tail, y, side)
        k, row = np.nonzero((tail == 0) & np.isfinite(y))
        far, point = np.full(len(k), np.inf), y[k, row]
        window = (np.nextafter(point, np.inf), far) if side else (-far, point)
        if len(k):
            out[k, row] = self.log_mass(window[0], window[1], row)
        return out
