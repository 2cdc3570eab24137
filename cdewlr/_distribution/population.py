"""The law of a response drawn from any of many rows: their weighted mixture, as a single row."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cdewlr._distribution.law import Expectation, Law, just_below
from cdewlr._typing import Array

Visit = Callable[[Law, Array], Any]  # a function of some rows' law and their shares of the whole
_SMALL = 1e-3  # a smaller probability needs each row's tail to its own relative accuracy
_AT_ONCE = 32  # values at which a discrete cdf is read, in each round of a quantile's search


@dataclass
class Population(Law):
    """``collect(visit, width)`` gives the visit's value on each block of rows, where a row's
    working values take ``width`` numbers. ``example`` is the law of any of those rows, and
    ``rough`` a smaller population like this one, from which to start a search.
    """

    collect: Callable[[Visit, int], list[Any]]
    example: Law
    rough: Population | None = None

    def __post_init__(self) -> None:
        self.support, self.notes = self.example.support, self.example.notes
        self.size = self.example.size

    def __len__(self) -> int:
        return 1

    @property
    def atoms(self) -> Array:
        return self.example.atoms

    def tied_range(self, y: Array) -> Array:
        return self.example.tied_range(y)

    def _mean(self, each: Callable[[Law], Array], width: int) -> Array:
        found = self.collect(lambda law, share: each(law) @ share, width)
        return np.sum(found, axis=0)[..., None]

    def log_density(self, y: Array, quiet: bool = False) -> Array:
        def visit(law: Law, share: Array) -> Array:
            return special.logsumexp(law.log_density(law.everywhere(*y[:, 0]), quiet), 1, share)

        return np.logaddexp.reduce(self.collect(visit, len(y)))[:, None]

    def score(self, y: Array) -> Array:
        whole = self.log_density(y, quiet=True)

        def each(law: Law) -> Array:
            at = law.everywhere(*y[:, 0])
            return law.score(at) * np.nan_to_num(np.exp(law.log_density(at, True) - whole))[:, None]

        return self._mean(each, len(y) * self.size)

    def tail(self, y: Array, side: int) -> Array:
        if np.isnan(y).all():
            return y
        found = self._mean(lambda law: law.rough_tail(law.everywhere(*y[:, 0]), side), len(y))
        if (small := found < _SMALL).any():
            exact = self._mean(lambda law: law.tail(law.everywhere(*y[small]), side), len(y))
            found[small] = exact[:, 0]
        return np.where(found > 1 - 1e-14, 1.0, found)  # the shares add to 1 only roughly

    def tail_gradient(self, y: Array, tail: Array, side: int) -> Array:
        asked = np.where((tail > 0) & (tail < 1), y, np.nan)[:, 0]
        if np.isnan(asked).all():
            return np.zeros((len(y), self.size, 1))

        def each(law: Law) -> Array:
            at = law.everywhere(*asked)
            # A row's own tail need be no more accurate than the mixture's.
            return law.tail_gradient(at, np.where(np.isnan(at), 0, np.minimum(tail, 0.5)), side)

        return self._mean(each, len(y) * self.size)

    def quantile(self, q: Array, side: int = 0, relative: bool = True) -> Array:
        out = np.where(q == 0, self.bounds[side], np.where(q == 1, self.bounds[1 - side], np.nan))
        for near, asked in ((side, (q > 0) & (q <= 0.5)), (1 - side, (q > 0.5) & (q < 1))):
            if asked.any():
                level = np.minimum(q, 1 - q)[asked][:, None]
                search = self._among_values if self.discrete else self._between_atoms
                out[asked] = search(level, near)[:, 0]
        return out

    def draws(self, uniform: Array) -> Array:
        """Each draw picks a block, and a row in it. That is much cheaper than a quantile."""
        seed = np.ascontiguousarray(uniform[:4, 0]).view(np.uint64)
        for_block, for_row = np.random.default_rng(seed).random((2, len(uniform)))

        def visit(law: Law, share: Array) -> tuple[Array, float]:
            row = np.searchsorted(share.cumsum()[:-1], for_row * share.sum())
            turn = pd.Series(row).groupby(row).cumcount().to_numpy()
            levels = np.full((turn.max() + 1, len(law)), np.nan)
            levels[turn, row] = uniform[:, 0]
            return law.draws(levels)[turn, row], share.sum()

        found, shares = zip(*self.collect(visit, 16), strict=True)
        block = np.searchsorted(np.cumsum(shares)[:-1], for_block)
        return np.array(found)[block, np.arange(len(uniform)), None]

    def _bracket(self, q: Array, side: int) -> tuple[Array, Array, Array]:
        """The rows' least and greatest quantiles, which enclose the mixture's; and their mean."""

        def visit(law: Law, share: Array) -> tuple[Array, Array, Array]:
            own = law.quantile(law.everywhere(*q[:, 0]), side)
            return own.min(axis=1), own.max(axis=1), own @ share

        found = np.array(self.collect(visit, len(q)))[..., None]
        return found[:, 0].min(axis=0), found[:, 1].max(axis=0), found[:, 2].sum(axis=0)

    def _between_atoms(self, q: Array, side: int) -> Array:
        low, high, start = self._bracket(q, side)
        if self.rough is not None:
            start = self.rough.quantile(q, side)
        sign = 1 - 2 * side
        for atom in self.atoms:
            before, after = sign * self.tail(self.everywhere(just_below(atom), atom), side)
            low = np.where(sign * q > before, np.maximum(low, atom), low)
            high = np.where(sign * q <= after, np.minimum(high, atom), high)
        start = np.clip(start, low + (high - low) / 1e6, high - (high - low) / 1e6)
        return np.where(low < high, self.solve_quantile(q, side, low, high, start), low)

    def _among_values(self, q: Array, side: int) -> Array:
        low, high = (end[:, 0] for end in self._bracket(q, side)[:2])
        while (low < high).any():
            grids = [self.values_between(a, b, _AT_ONCE) for a, b in zip(low, high, strict=True)]
            y = functools.reduce(np.union1d, grids)
            reached = (1 - 2 * side) * (self.tail(y[:, None], side).T - q) >= -1e-11 * q
            for k, grid in enumerate(grids):
                own = np.append(reached[k, np.searchsorted(y, grid)][:-1], True)
                first = int(own.argmax())
                start = np.nextafter(grid[first - 1], np.inf) if first else grid[0]
                low[k], high[k] = self.values_between(start, grid[first], 2)[[0, -1]]
        return low[:, None]

    @staticmethod
    def _for_any_row(of: Expectation) -> Expectation:
        return dataclasses.replace(of, function=lambda y, rows: of.function(y, 0 * rows))

    def expectation(self, of: Expectation) -> Array:
        return self._mean(lambda law: law.expectation(self._for_any_row(of)), 1)

    def expectation_gradient(self, of: Expectation) -> Array:
        return self._mean(lambda law: law.expectation_gradient(self._for_any_row(of)), self.size)

    def mean(self) -> Array:
        def visit(law: Law, share: Array) -> Array:
            return np.where(share > 0, law.mean(), 0) @ share

        return np.sum(self.collect(visit, 1), keepdims=True)

    def mean_gradient(self, mean: Array) -> Array:
        each = self.collect(
            lambda law, share: law.total_mean_gradient(law.mean(), share), self.size
        )
        return np.where(np.isfinite(mean), np.sum(each, axis=0)[:, None], 0)

    def diverges(self, power: int) -> Array:
        return self._mean(lambda law: law.diverges(power), 2) > 0
