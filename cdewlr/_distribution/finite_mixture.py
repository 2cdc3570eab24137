"""Laws in which each row is a weighted mixture of some rows of another law."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from cdewlr._distribution.integration import LawByQuantiles
from cdewlr._distribution.law import Expectation, FittedLaw, just_below
from cdewlr._likelihood.axis import gauss
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array

_POOLED, _MOST_VALUES = 11, 100_000


@dataclass
class FiniteMixture(LawByQuantiles):
    """``owner`` gives, in increasing order, the row to which each of ``inner``'s belongs.

    ``chain`` takes those rows' weighted gradients to the mixtures', which have ``size`` entries.
    """

    inner: FittedLaw
    owner: Array
    weight: Array
    chain: Callable[[Array], Array]
    size: int

    def __post_init__(self) -> None:
        self.support, self.notes = self.inner.support, self.inner.notes
        self.starts = np.flatnonzero(np.diff(self.owner, prepend=-1))
        if len(self) == len(self.inner):  # nothing is mixed
            names = "log_density tail log_tail rough_tail quantile draws mean var crps entropy"
            vars(self).update({name: getattr(self.inner, name) for name in names.split()})

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def atoms(self) -> Array:
        return self.inner.atoms

    def tied_range(self, y: Array) -> Array:
        return self.inner.tied_range(y)

    def _each(self, values: Array) -> Array:
        shared = values.strides[1] == 0 and values.size
        return self.inner.everywhere(*values[:, 0]) if shared else values[:, self.owner]

    def _mean(self, values: Array) -> Array:
        return np.add.reduceat(values * self.weight, self.starts, axis=-1)

    def log_density(self, y: Array, quiet: bool = False) -> Array:
        logs = self.inner.log_density(self._each(y), quiet) + np.log(self.weight)
        return np.logaddexp.reduceat(logs, self.starts, axis=-1)

    def score(self, y: Array) -> Array:
        own, whole = self._each(y), self._each(self.log_density(y, quiet=True))
        share = np.nan_to_num(np.exp(self.inner.log_density(own, quiet=True) - whole)) * self.weight
        return self.chain(np.where(share[:, None] > 0, self.inner.score(own) * share[:, None], 0))

    def tail(self, y: Array, side: int) -> Array:
        found = self._mean(self.inner.rough_tail(self._each(y), side))
        if (small := found < 1e-4).any():
            exact = self._mean(self.inner.tail(self._each(np.where(small, y, np.nan)), side))
            found = np.where(small, exact, found)
        return np.where(found > 1 - 1e-14, 1.0, found)  # the weights add to 1 only roughly

    def tail_gradient(self, y: Array, tail: Array, side: int) -> Array:
        # A member's own tail need be no more accurate than the mixture's.
        asked = np.where((tail > 0) & (tail < 1), np.minimum(tail, 0.5), 0)
        asked = tail if len(self) == len(self.inner) else self._each(asked)
        return self.chain(self.inner.tail_gradient(self._each(y), asked, side) * self.weight)

    def log_mass(self, lower: Array, upper: Array, row: Array) -> Array:
        counts = np.diff(self.starts, append=len(self.owner))[row]
        entry, firsts = np.repeat(np.arange(len(row)), counts), counts.cumsum() - counts
        member = np.arange(len(entry)) + (self.starts[row] - firsts)[entry]
        logs = self.inner.log_mass(lower[entry], upper[entry], member) + np.log(self.weight[member])
        return np.logaddexp.reduceat(logs, firsts)

    def quantile(self, q: Array, side: int = 0, relative: bool = True) -> Array:
        out = np.where(q == 0, self.bounds[side], np.where(q == 1, self.bounds[1 - side], np.nan))
        for near, asked in ((side, (q > 0) & (q <= 0.5)), (1 - side, (q > 0.5) & (q < 1))):
            if (some := asked.any(axis=1)).any():
                level = np.where(asked, np.minimum(q, 1 - q), 0.5)[some]
                out[asked] = self._nearer_quantile(level, near)[asked[some]]
        return out

    def _nearer_quantile(self, q: Array, side: int) -> Array:
        """The members' least and greatest quantiles enclose it."""
        each, sign = self.inner.quantile(self._each(q), side), 1 - 2 * side
        low, high = (end.reduceat(each, self.starts, axis=-1) for end in (np.minimum, np.maximum))
        if self.discrete:
            return self._among_values(q, side, low, high)
        for atom in self.atoms:
            before, after = sign * self.tail(self.everywhere(just_below(atom), atom), side)
            low = np.where(sign * q > before, np.maximum(low, atom), low)
            high = np.where(sign * q <= after, np.minimum(high, atom), high)
        start = np.clip(self._mean(each), low + (high - low) / 1e9, high - (high - low) / 1e9)
        return np.where(low < high, self.solve_quantile(q, side, low, high, start), low)

    def _rough_quantiles(self, levels: Array) -> Array:
        """(k, rows), from a few points of each member, pooled."""
        scores, shares = special.roots_hermitenorm(_POOLED)
        y = self.inner.quantile(self.inner.everywhere(*special.ndtr(scores)), relative=False)
        order = np.lexsort((y.ravel(), np.tile(self.owner, _POOLED)))
        total = np.outer(shares / shares.sum(), self.weight).ravel()[order].cumsum()
        place = np.searchsorted(total, levels[:, None] + np.arange(len(self)))
        ends = _POOLED * np.append(self.starts, len(self.owner))
        return y.ravel()[order[np.clip(place, ends[:-1], ends[1:] - 1)]]

    def _integral(self, function: Callable[[Array], Array], *breaks: Array) -> Array:
        """Over the response, in panels between rough quantiles. The adaptive rule would be slow."""
        edges = self._rough_quantiles(special.ndtr(np.arange(-6, 6.5, 0.75)))
        edges = np.sort(np.vstack([edges, self.everywhere(*self.atoms), *breaks]), axis=0)
        (u, weights), total = gauss(5), np.zeros(len(self))
        for low, high in itertools.pairwise(edges):
            total += np.where(
                high > low, weights @ function(low + u[:, None] * (high - low)) * (high - low), 0
            )
        return total

    def crps(self, y: Array) -> Array:
        def loss(x: Array) -> Array:
            return (self._mean(self.inner.rough_tail(self._each(x), 0)) - (x >= y)) ** 2

        if not self.discrete:
            return np.where(self.diverges(1).any(axis=0), np.inf, self._integral(loss, y))
        ends = np.append(self._rough_quantiles(np.array([0, 1 - 1e-5])), y)
        values = self.values_between(np.nanmin(ends), np.nanmax(ends), _MOST_VALUES)
        each = blocks(len(values) - 1, len(self.owner), 2**21)
        return sum((np.diff(values)[b] @ loss(self.everywhere(*values[b])) for b in each), 0 * y)

    def entropy(self) -> Array:
        if self.discrete or self.atoms.size:
            return super().entropy()
        return self._integral(lambda y: special.entr(np.exp(self.log_density(y, quiet=True))))

    def _among_values(self, q: Array, side: int, low: Array, high: Array) -> Array:
        """By halving the places of a finite support's values, or else the counts themselves."""
        values = np.array(getattr(self.support, "values", ()))
        if values.size:
            low, high = np.searchsorted(values, [low, high])

        def value(place: Array) -> Array:
            return values[place] if values.size else place

        while (low < high).any():
            middle = (low + high) // 2
            reached = (1 - 2 * side) * (self.tail(value(middle), side) - q) >= -1e-11 * q
            low, high = np.where(reached, (low, middle), (np.minimum(middle + 1, high), high))
        return value(low)

    def _for_members(self, of: Expectation) -> Expectation:
        lower, upper = (
            end[self.owner] if np.size(end) > 1 else end
            for end in map(np.asarray, (of.lower, of.upper))
        )
        return dataclasses.replace(
            of, function=lambda y, rows: of.function(y, self.owner[rows]), lower=lower, upper=upper
        )

    def expectation(self, of: Expectation) -> Array:
        return self._mean(self.inner.expectation(self._for_members(of)))

    def expectation_gradient(self, of: Expectation) -> Array:
        return self.chain(
            self.inner.expectation_gradient(self._for_members(of))[None] * self.weight
        )[0]

    def mean(self) -> Array:
        return self._mean(self.inner.mean())

    def diverges(self, power: int) -> Array:
        return self._mean(self.inner.diverges(power)) > 0
