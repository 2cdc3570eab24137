"""Exact summaries of one variable whose rows may be spread over partitions."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cdewlr._runtime.partitions import Local, Partitions
from cdewlr._typing import Array

Weighted = tuple[Array, Array | None]
_BINS = 256  # each pass narrows a quantile this many times, for 6 kB from each partition


@dataclass(frozen=True)
class Variable:
    """Values with optional frequency weights. Every summary is that of the repeated rows."""

    partitions: Partitions[Weighted]

    @property
    def local(self) -> bool:
        return isinstance(self.partitions, Local)

    def total(self, function: Callable[[Array], Array]) -> Any:
        """The weighted sum, over rows, of a function that has one row a value."""

        def add(part: Weighted) -> Array:
            values = function(part[0])
            return values.sum(axis=0) if part[1] is None else part[1] @ values

        return self.partitions.total(add)

    @functools.cached_property
    def _extent(self) -> tuple[float, float, float]:
        def scan(part: Weighted) -> tuple[float, float, float]:
            values, weights = part
            return len(values) if weights is None else weights.sum(), values.min(), values.max()

        counts, lows, highs = zip(*self.partitions.collect(scan), strict=True)
        return float(sum(counts)), float(min(lows)), float(max(highs))

    @property
    def count(self) -> float:
        return self._extent[0]

    @property
    def min(self) -> float:
        return self._extent[1]

    @property
    def max(self) -> float:
        return self._extent[2]

    def mean(self) -> Any:
        return self.total(lambda values: values) / self.count

    def std(self, ddof: float = 0) -> Any:
        mean = self.mean()
        return np.sqrt(self.total(lambda values: (values - mean) ** 2) / (self.count - ddof))

    def distinct(self, most: float) -> Array | None:
        """The sorted distinct values, or None if there are more than ``most``."""

        def of_part(part: Weighted) -> Array | None:
            if len(np.unique(part[0][: int(min(2 * most, len(part[0])))])) > most:
                return None
            values = np.unique(part[0])
            return values if len(values) <= most else None

        found: list[Any] = self.partitions.collect(of_part)
        if any(values is None for values in found):
            return None
        values = np.unique(np.concatenate(found))
        return values if len(values) <= most else None

    def quantiles(self, q: ArrayLike) -> Array:
        """What ``np.quantile`` gives on the repeated rows."""
        position = np.asarray(q, dtype=float) * (self.count - 1)
        ranks = np.concatenate([np.floor(position), np.ceil(position)])
        select = self._sort if self.local else self._narrow
        below, above = np.split(select(ranks), 2)
        return below + (position % 1) * (above - below)

    def _sort(self, ranks: Array) -> Array:
        pieces = self.partitions.collect(lambda part: part)
        values = np.concatenate([part[0] for part in pieces])
        weights = [part[1] for part in pieces if part[1] is not None]
        if not weights:
            values.sort()
            return values[ranks.astype(int)]
        order = np.argsort(values)
        return values[order][np.searchsorted(np.concatenate(weights)[order].cumsum(), ranks + 0.5)]

    def _narrow(self, ranks: Array) -> Array:
        """Order statistics from repeated histograms, so that no rows are gathered."""
        brackets = np.tile([self.min, self.max], (len(ranks), 1))
        ranks = ranks.copy()
        while (open_ := np.flatnonzero(brackets[:, 0] < brackets[:, 1])).size:
            spans, which = np.unique(brackets[open_], axis=0, return_inverse=True)
            found = np.array(self.partitions.collect(functools.partial(_histograms, spans)))
            counts, lows, highs = found[:, 0].sum(0), found[:, 1].min(0), found[:, 2].max(0)
            for i, span in zip(open_, which.ravel(), strict=True):
                cell = np.searchsorted(counts[span].cumsum(), ranks[i] + 0.5)
                ranks[i] -= counts[span, :cell].sum()
                brackets[i] = lows[span, cell], highs[span, cell]
        return brackets[:, 0]


def _histograms(spans: Array, part: Weighted) -> Array:
    """The weight, least value and greatest value in each bin of each span."""
    values, weights = part
    out = np.zeros((3, len(spans), _BINS))
    out[1], out[2] = np.inf, -np.inf
    for i, (low, high) in enumerate(spans):
        inside = (values >= low) & (values <= high)
        chosen = values[inside]
        cell = np.minimum(((chosen - low) / (high - low) * _BINS).astype(int), _BINS - 1)
        out[0, i] = np.bincount(cell, None if weights is None else weights[inside], _BINS)
        np.minimum.at(out[1, i], cell, chosen)
        np.maximum.at(out[2, i], cell, chosen)
    return out
