"""The Lorenz curve and the Gini coefficient of any law, with their gradients in θ."""

from __future__ import annotations

import itertools

import numpy as np
from numpy.polynomial import chebyshev

from cdewlr._checks import MAX_NUMBERS, check_memory
from cdewlr._distribution.law import Expectation, Law, just_below
from cdewlr._distribution.tables import search
from cdewlr._typing import Array
from cdewlr.exceptions import InferenceWarning, IntegrationWarning

WIDTH = 512  # about how many numbers the Gini coefficient holds for each row
_NEGATIVE = 0.01  # with more probability below zero, a share of the total means little
# The first panels end at these tail probabilities. What lies beyond is at most that share of μ.
_BELOW, _ABOVE = (1e-9, 1e-3, 0.1, 0.5), (0.1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9)
_PLACES = chebyshev.chebpts2(13)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_PLACES, len(_PLACES) - 1))
_TOLERANCE, _MOST_ROUNDS, _AT_ONCE = 1e-7, 40, 3


def _mean(law: Law) -> Array:
    """NaN unless it is positive and finite, since there are then no shares of it."""
    mean = law.mean()
    negative = law.bounds[0] < 0 and law.rough_tail(law.everywhere(-1e-300), 0) > _NEGATIVE
    if np.any(negative) or (mean <= 0).any():
        law.notes.found[
            "Inequality is measured for a response that is never negative, but some rows have over "
            f"{_NEGATIVE:.0%} of their probability below zero, or a mean that is not positive "
            '(these get NaN). Fit with transform="log" or support=(0, np.inf), or pass '
            "clip=(0, None)."
        ] = InferenceWarning
    return np.where((mean > 0) & (mean < np.inf), mean, np.nan)


def _shortfall(law: Law, q: Array) -> tuple[Array, Expectation]:
    """The quantile y, and (Y - y) 1(Y ≤ y). Its mean plus q y is the total of the lowest share q.

    That holds on an atom too, and a small move in y does not change it.
    """
    q = np.where((q > 0) & (q < 1), q, 0.5)
    y = np.nan_to_num(law.quantile(q[None])[0])
    return y, Expectation(lambda x, rows: x - y[rows], 1, upper=y, smallest=float(q.min()))


def lorenz(law: Law, levels: Array) -> Array:
    """(k, rows): the share of the mean that comes from the lowest ``levels`` of the responses."""
    mean, out = _mean(law), np.empty(levels.shape)
    for own, q in zip(out, levels, strict=True):
        y, shortfall = _shortfall(law, q)
        own[:] = np.where((q > 0) & (q < 1), q * y + law.expectation(shortfall), q * mean) / mean
    return out


def lorenz_gradient(law: Law, levels: Array, found: Array) -> Array:
    mean = law.mean()
    totals = np.array([law.expectation_gradient(_shortfall(law, q)[1]) for q in levels])
    slopes = (totals - found[:, None] * law.mean_gradient(mean)) / mean
    return np.where(((levels > 0) & (levels < 1))[:, None], slopes, 0)


class _Survival:
    """P(Y > y) on panels from ``a`` to ``b`` (panels, rows), as ``values`` at Chebyshev's points.

    It is 1 before the first panel and 0 after the last. A discrete law has one value a panel.
    """

    to_series: Array

    def __init__(self, law: Law, mean: Array) -> None:
        if law.discrete:
            low, high = (law.quantile(law.everywhere(_BELOW[0]), side) for side in (0, 1))
            y = law.values_between(np.nanmin(low), np.nanmax(high), MAX_NUMBERS // len(law) + 1)
            check_memory(len(y) * len(law), "A sum over every value")
            self.a, self.b = law.everywhere(*y), law.everywhere(*y[1:], y[-1] + 1)
            self.values, self.to_series = law.rough_tail(self.a, 1)[None], np.ones((1, 1))
            return
        edges = np.vstack(
            [law.quantile(law.everywhere(*q), side) for side, q in enumerate((_BELOW, _ABOVE))]
        )
        atoms = np.fmin(np.fmax(law.row_atoms, edges[0]), edges[-1])
        edges = np.sort(np.vstack([edges, atoms]), axis=0)
        panels = self._refined(law, self._measured(law, edges[:-1], edges[1:]), mean)
        panels = np.take_along_axis(panels, np.lexsort(panels[1::-1], axis=0)[None], 1)
        self.a, self.b, self.values, self.to_series = panels[0], panels[1], panels[2:], _TO_SERIES

    @staticmethod
    def _measured(law: Law, a: Array, b: Array) -> Array:
        """The ends, and then the values. The last of those stops short of any atom at b."""
        y = np.minimum(a + (b - a) * (1 + _PLACES[:, None, None]) / 2, just_below(b))
        return np.concatenate([[a, b], law.rough_tail(y.reshape(-1, len(law)), 1).reshape(y.shape)])

    def _refined(self, law: Law, panels: Array, mean: Array) -> Array:
        """Each row halves its worst panels, until the series' last terms are small."""
        for _ in range(_MOST_ROUNDS):
            last = np.abs(np.tensordot(_TO_SERIES[-2:], panels[2:], 1)).sum(axis=0)
            errors = last * (panels[1] - panels[0]) * panels[2]
            if not (errors.sum(axis=0) > _TOLERANCE * mean).any():
                return panels
            panels = np.take_along_axis(panels, np.argsort(errors, axis=0)[None], 1)
            a, b = panels[:2, -_AT_ONCE:]
            halves = self._measured(law, np.vstack([a, (a + b) / 2]), np.vstack([(a + b) / 2, b]))
            panels = np.concatenate([panels[:, :-_AT_ONCE], halves], axis=1)
        law.notes.found[
            "The Gini coefficient may be inaccurate for some rows, whose distribution is too rough."
        ] = IntegrationWarning
        return panels

    def _integrals(self, power: int) -> Array:
        """On each panel, the series of the integral of that power from the panel's start."""
        series = np.tensordot(self.to_series, self.values**power, 1)
        return chebyshev.chebint(series, lbnd=-1) * (self.b - self.a) / 2

    def mean_of_least(self) -> Array:
        """E min(Y, Y′), for two independent responses."""
        return self.a[0] + self._integrals(2).sum(axis=(0, 1))

    def capped_mean(self) -> Expectation:
        """g(y) = E min(y, Y′), less a constant. E min(Y, Y′) has twice the gradient of E g(Y)."""
        series = self._integrals(1)
        whole = series.sum(axis=0)
        series[0] += whole.cumsum(axis=0) - whole
        ends = np.ascontiguousarray(self.b)

        def function(y: Array, rows: Array) -> Array:
            y, rows = np.broadcast_arrays(y, rows)
            panel = search(ends, rows.ravel(), y.ravel()).reshape(y.shape)
            a, b = self.a[panel, rows], self.b[panel, rows]
            place = np.clip(np.nan_to_num(2 * (y - a) / (b - a) - 1), -1, 1)
            within = chebyshev.chebval(place, series[:, panel, rows], tensor=False)
            return within + np.minimum(y - a, 0)

        return Expectation(function, 1)


def gini(law: Law) -> Array:
    """E|Y - Y′| / 2μ, which is 1 - E min(Y, Y′) / μ."""
    mean = _mean(law)
    return 1 - _Survival(law, mean).mean_of_least() / mean


def gini_gradient(law: Law, found: Array) -> Array:
    mean = _mean(law)
    capped = _Survival(law, mean).capped_mean()
    # The function has a kink at each atom, so it is integrated between them.
    low, high = law.row_bounds
    kinks = np.where((law.row_atoms > low) & (law.row_atoms < high), law.row_atoms, -np.inf)
    edges = [-np.inf, *np.sort(kinks[np.isfinite(kinks).any(axis=1)], axis=0), np.inf]
    least = sum(law.expectation_gradient(capped.within(*w)) for w in itertools.pairwise(edges))
    return ((1 - found) * law.mean_gradient(mean) - 2 * least) / mean
