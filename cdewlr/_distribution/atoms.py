"""A density beside some values that have probability."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdewlr._distribution.law import Expectation, FittedLaw, just_below
from cdewlr._likelihood.axis import gauss
from cdewlr._response.atoms import Atoms
from cdewlr._typing import Array


@dataclass
class LawWithAtoms(FittedLaw):
    """``log_odds`` (atoms, rows) are against the continuous part, ``inner``.

    ``odds_gradient`` gives their gradient (atoms, size, rows). ``inner``'s θ is the first part of
    this one's. Anything linear in the law is F = p F_inner + Σ p_j F_j, and has the gradient
    p ∂F_inner + Σ p_j (F_j - F) ∂log odds_j.
    """

    inner: FittedLaw
    masses: Atoms
    log_odds: Array
    odds_gradient: Callable[[], Array]
    size: int

    def __post_init__(self) -> None:
        self.support, self.notes = self.inner.support, self.inner.notes

    @functools.cached_property
    def _logs(self) -> Array:
        """The log probabilities of the continuous part, and then of each atom."""
        logs = np.vstack([np.zeros(len(self)), self.log_odds])
        logs -= logs.max(axis=0)
        return logs - np.log(np.exp(logs).sum(axis=0))

    @functools.cached_property
    def _rest(self) -> Array:
        return np.exp(self._logs[0])

    @functools.cached_property
    def _each(self) -> Array:
        return np.exp(self._logs[1:])

    def __len__(self) -> int:
        return len(self.inner)

    @property
    def atoms(self) -> Array:
        return np.array(self.masses.values if self.masses.declared else ())

    @functools.cached_property
    def _slopes(self) -> Array:
        return self.odds_gradient()

    def _mix(self, inner: Array, own: Array) -> Array:
        """``inner`` is (k, rows), and ``own`` (atoms, k, rows)."""
        return self._rest * inner + (self._each[:, None] * own).sum(axis=0)

    def _gradient(self, inner: Array, pull: Array) -> Array:
        """``inner`` (k, d, rows) plus the odds' gradients with the weights ``pull``."""
        out = np.einsum("jkn,jdn->kdn", pull, self._slopes)
        out[:, : inner.shape[1]] += inner
        return out

    def _log_shares(self, y: Array, quiet: bool) -> Array:
        """The log density at y from the continuous part and each atom: (1 + atoms, k, rows)."""
        (low, high), values = self.masses.cells[:, :, None, None], np.array(self.masses.values)
        on_atom = np.isin(y, values)
        inner = self.inner.log_density(np.where(on_atom, np.nan, y), quiet) + self._logs[0]
        height = self._logs[1:, None] - np.log(np.where(high > low, high - low, 1))
        own = np.where((y >= low) & (y <= high), height, -np.inf)
        return np.concatenate([np.where(on_atom, -np.inf, inner)[None], own])

    def log_density(self, y: Array, quiet: bool = False) -> Array:
        return np.logaddexp.reduce(self._log_shares(y, quiet), axis=0)

    def score(self, y: Array) -> Array:
        logs = self._log_shares(y, quiet=True)
        shares = np.nan_to_num(np.exp(logs - np.logaddexp.reduce(logs, axis=0)))
        inner = self.inner.score(np.where(shares[0] > 0, y, np.nan)) * shares[0][:, None]
        return self._gradient(inner, shares[1:] - shares.sum(axis=0) * self._each[:, None])

    def tied_range(self, y: Array) -> Array:
        found = self.inner.tied_range(y)
        for value, (low, high) in zip(self.masses.values, self.masses.cells.T, strict=True):
            found = np.where(y == value, np.reshape([just_below(low), high], (2, 1, 1)), found)
        return found

    def _own_tails(self, y: Array, side: int) -> Array:
        low, high = self.masses.cells[:, :, None, None]
        below = np.where(y >= high, 1.0, np.clip(np.nan_to_num((y - low) / (high - low)), 0, 1))
        return 1 - below if side else below

    def tail(self, y: Array, side: int) -> Array:
        return self._tail(self.inner.tail(y, side), self._own_tails(y, side))

    def rough_tail(self, y: Array, side: int) -> Array:
        return self._tail(self.inner.rough_tail(y, side), self._own_tails(y, side))

    def _tail(self, inner: Array, own: Array) -> Array:
        whole = (inner == 1) & (own == 1).all(axis=0)
        return np.where(whole, 1.0, np.minimum(self._mix(inner, own), 1))

    def tail_gradient(self, y: Array, tail: Array, side: int) -> Array:
        asked = (tail > 0) & (tail < 1)
        inner, own = self.inner.tail(np.where(asked, y, np.nan), side), self._own_tails(y, side)
        slope = self.inner.tail_gradient(y, inner, side) * self._rest
        pull = self._each[:, None] * (own - self._mix(inner, own))
        return self._gradient(slope, np.where(asked, pull, 0))

    def quantile(self, q: Array, side: int = 0, relative: bool = True) -> Array:
        low, high = self.masses.cells
        before = self.tail(self.everywhere(*just_below(low)), side)[:, None]
        after = self.tail(self.everywhere(*high), side)[:, None]
        within = (q < before) & (q >= after) if side else (q > before) & (q <= after)
        passed = q >= before if side else q > after
        level = np.clip((q - (passed * self._each[:, None]).sum(axis=0)) / self._rest, 0, 1)
        on_atom, which = within.any(axis=0), within.argmax(axis=0)
        level = np.where(q == 1, 1, np.where(on_atom, np.nan, level))
        found = np.where(on_atom, low[which], self.inner.quantile(level, side, relative))
        if self.masses.declared or not on_atom.any():
            return found
        ends = (np.where(on_atom, end[which], np.nan) for end in (low, high, (low + high) / 2))
        return np.where(on_atom, self.solve_quantile(q, side, *ends), found)

    def _own_expectations(self, of: Expectation) -> Array:
        """(atoms, 1, rows). A cell's share of the window is integrated by Gauss's rule."""
        (u, weights), out = gauss(3), np.zeros((len(self._each), 1, len(self)))
        for own, (low, high) in zip(out, self.masses.cells.T, strict=True):
            start, end = np.clip(of.window(len(self)), low, high)
            if low == high:
                own += of.at(low, len(self))
            elif (start < end).any():
                values = of.function(start + (end - start) * u[:, None], np.arange(len(self)))
                own += weights @ values * (end - start) / (high - low)
        return out

    def expectation(self, of: Expectation) -> Array:
        return self._mix(self.inner.expectation(of)[None], self._own_expectations(of))[0]

    def expectation_gradient(self, of: Expectation) -> Array:
        pull = self._each[:, None] * (self._own_expectations(of) - self.expectation(of))
        return self._gradient(self._rest * self.inner.expectation_gradient(of)[None], pull)[0]

    @functools.cached_property
    def _inner_mean(self) -> Array:
        return self.inner.mean()

    def mean(self) -> Array:
        return self._rest * self._inner_mean + self.masses.cells.mean(axis=0) @ self._each

    def total_mean_gradient(self, mean: Array, weight: Array) -> Array:
        gaps = np.where(np.isfinite(mean), self.masses.cells.mean(axis=0)[:, None] - mean, 0)
        out = (self._slopes @ (self._each * gaps * weight)[..., None]).sum(axis=0)[:, 0]
        inner = self.inner.total_mean_gradient(self._inner_mean, self._rest * weight)
        out[: len(inner)] += inner
        return out

    def diverges(self, power: int) -> Array:
        return self.inner.diverges(power)

    def log_mass(self, lower: Array, upper: Array, row: Array) -> Array:
        share = self._own_tails(upper[None], 0) - self._own_tails(just_below(lower)[None], 0)
        inner = self.inner.log_mass(lower, upper, row) + self._logs[0, row]
        return np.logaddexp.reduce([inner, *(np.log(share[:, 0]) + self._logs[1:, row])])

    def crps(self, y: Array) -> Array:
        """The parts' own scores, less ∫ (F_j - F_k)² for each pair. A cell counts as its middle."""
        values, p = self.masses.cells.mean(axis=0)[:, None], self._each
        against = np.array([self.inner.crps(np.full(len(self), value)) for value in values[:, 0]])
        pairs = (self._rest * against + np.abs(values - values.T) @ p / 2) * p
        own = self._rest * self.inner.crps(y) + (p * np.abs(values - y)).sum(axis=0)
        return np.where(np.isinf(own), np.inf, own - pairs.sum(axis=0))

    def entropy(self) -> Array:
        heights = self.log_density(self.everywhere(*self.masses.values))
        return self._rest * (self.inner.entropy() - self._logs[0]) - (self._each * heights).sum(0)
