"""What each row shows and what the fit expects of it, and their averages over groups of rows.

If the fit is right, u = F(y | x) is uniform for every x. A censored, tied or discrete row is an
interval of u, over which a statistic is averaged. A truncated row's u is taken within its window.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from cdewlr._data.rows import Rows
from cdewlr._distribution.law import Notes
from cdewlr._inference.diagnostics import cells
from cdewlr._inference.views import distinct_rows
from cdewlr._models.fit import Fit
from cdewlr._regression.start import weighted_quantiles
from cdewlr._typing import Array

LEVELS = np.array([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
_BORROWED = 2
CENTRAL = 2  # the statistics that a plain comparison would report come first


@dataclass(frozen=True)
class Averages:
    """Each statistic's (statistics, groups). ``se`` is that of ``observed`` less ``expected``, and
    ``spread`` one row's standard deviation. ``count`` is each group's weight.
    """

    observed: Array
    expected: Array
    se: Array
    spread: Array
    count: Array


@dataclass(frozen=True)
class Statistics:
    """``observed``, ``expected`` and ``variance`` are (statistics, rows). All but the first are
    shares. ``rank`` is the middle of u. ``repeats`` are frequency weights, and ``clusters`` are
    numbered from 0.
    """

    names: list[str]
    observed: Array
    expected: Array
    variance: Array
    rank: Array
    rank_variance: Array
    weight: Array
    repeats: Array
    clusters: Array | None

    @classmethod
    def of(cls, fit: Fit, rows: Rows, clusters: Array | None) -> Statistics:
        roles, weight = fit.spec.sample_summary.roles, rows.weight
        law, cut = fit.law(rows.frame, Notes()), _cut(rows)
        ends = cells(fit, law, rows)
        points = np.vstack([ends[:1] if np.array_equal(*ends) else ends, np.full(len(rows), cut)])
        u = law.rough_tail(points, 0)
        if rows.truncated is not None:
            limits = np.array([law.alive_from(rows.truncated[0]), rows.truncated[1]])
            first, last = law.rough_tail(limits, 0)
            u = np.clip(np.nan_to_num((u - first) / (last - first), nan=0.5), 0, 1)
        low, high, levels = u[0], u[-2], np.vstack([u[-1], np.outer(LEVELS, np.ones(len(rows)))])
        below = np.where(high > low, np.clip((levels - low) / (high - low), 0, 1), high <= levels)
        piled = np.isin(rows.y, fit.spec.atoms.values if fit.spec.atoms else ())
        below[0] = np.where(rows.exact & ~piled, rows.y <= cut, below[0])
        variance = levels * (1 - levels) - below * (1 - below)
        upper = np.append(False, LEVELS > 0.5)[:, None]
        below, levels = (np.where(upper, 1 - each, each) for each in (below, levels))

        rank, name = (low + high) / 2, "mean"
        if roles.windows:  # what they hide would decide a mean
            name, mean = "mean rank", (rank, np.full(len(rows), 0.5))
        else:
            some, group = distinct_rows(rows.frame, list(fit.spec.design.kinds))
            mean = rows.y, (law if len(some) == len(rows) else fit.law(some, Notes())).mean()[group]
        names = [name, f"share at or below {fit.spec.support.text(cut)}"]
        sides = np.where(LEVELS > 0.5, "above", "below")
        names += [f"share {s} the {q:.0%} quantile" for s, q in zip(sides, LEVELS, strict=True)]
        own = np.vstack([mean[0], below]), np.vstack([mean[1], levels])
        repeats = weight if roles.freq_weights is not None else np.ones(len(rows))
        spread = (1 - (high - low) ** 2) / 12
        variance = np.vstack([spread * roles.windows, variance])
        return cls(names, *own, variance, rank, spread, weight, repeats, clusters)

    def of_ranks(self) -> Statistics:
        """The first statistic, and then the rank."""
        own = self.rank, np.full(len(self.rank), 0.5), self.rank_variance
        pairs = zip((self.observed, self.expected, self.variance), own, strict=True)
        observed, expected, variance = (np.array([first[0], second]) for first, second in pairs)
        return replace(self, observed=observed, expected=expected, variance=variance)

    def by(self, group: Array) -> Averages:
        """``group`` numbers each row's from 0."""
        n, rows = len(group), np.arange(len(group))
        share = self.weight / (count := np.bincount(group, self.weight))[group]
        mean = sparse.csc_matrix((share, (rows, group)))
        square = sparse.csc_matrix((share**2 / self.repeats, (rows, group)))
        observed, expected = self.observed @ mean, self.expected @ mean
        residuals = self.observed - self.expected - (observed - expected)[:, group]
        effective = 1 / (np.ones(n) @ square)
        unbiased = effective / np.maximum(effective - 1, 1)
        # A share's variance is taken at the expected share, and not at the observed.
        spread = expected * (1 - expected)
        scale = np.fmin(spread / (observed * (1 - observed)), 1)
        scale[0] = 1
        variance = np.maximum(residuals**2 @ square * unbiased * scale, self.variance @ square)
        # One row's wild mean must not pass for noise, so no error exceeds the plain mean's. But a
        # group may lack the large values that others show, so it borrows a few of all the rows.
        plain = (self.observed[0] - observed[0, group]) ** 2
        spread[0], pooled = plain @ mean, np.average(plain, weights=self.weight)
        variance[0] = np.fmin(variance[0], plain @ square * unbiased)
        variance[0] *= 1 + _BORROWED * np.fmax(pooled / spread[0] - 1, 0) / effective
        variance[0] = np.where(spread[0] > 0, variance[0], _BORROWED * pooled / effective**2)
        if self.clusters is not None:
            both, cell = np.unique(self.clusters * len(count) + group, return_inverse=True)
            sums = residuals @ sparse.csc_matrix((share, (rows, cell)))
            owner = np.eye(len(count))[both % len(count)]
            effective = np.minimum(effective, owner.sum(axis=0))
            robust = sums**2 @ owner * effective / np.maximum(effective - 1, 1)
            variance = np.maximum(variance, robust * scale)
        spread = np.sqrt(spread)
        gap, se = observed - expected, np.sqrt(variance)
        z = np.abs(gap) / se
        # A small group's variance is uncertain, and a rare event's count is skewed.
        z[1:] = np.sqrt(2 * _divergence(observed[1:], expected[1:])) * spread[1:] / se[1:]
        few = slice(None if self.clusters is not None else 1)
        z[few] = np.fmin(z[few], -special.ndtri(special.stdtr(effective - 1, -z[few])))
        se = np.where(z > 1e-3, np.abs(gap) / z, se)
        return Averages(observed, expected, np.where(effective > 2, se, np.inf), spread, count)


def _divergence(p: Array, q: Array) -> Array:
    p = np.clip(p, 0, 1)
    return np.maximum(special.rel_entr(p, q) + special.rel_entr(1 - p, 1 - q), 0)


def _cut(rows: Rows) -> float:
    """Halfway from the median of the recorded responses to the next value."""
    values = np.unique(rows.y)
    k = min(
        np.searchsorted(values, weighted_quantiles(rows.y, rows.weight, [0.5])[0]), len(values) - 2
    )
    return float(values[k : k + 2].mean())
