"""Standard errors, intervals and simultaneous bands for predictions, by the delta method."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special, stats

from cdewlr._checks import check_between
from cdewlr._distribution import quantities
from cdewlr._distribution.law import Notes
from cdewlr._fitting.fit import Fit
from cdewlr._inference.prediction import PredictionRows, Quantity
from cdewlr._runtime.jobs import blocks, job
from cdewlr._typing import Array, Seed

_DRAWS = 10_000  # gives a simultaneous band's coverage to about 0.2%


def _range(which: str, fit: Fit) -> tuple[float, float]:
    support = fit.structure.support
    if which in ("mean", "median", "quantile"):
        return support.bounds
    discrete = support.discrete
    if which in ("cdf", "sf") or (discrete and which in ("pdf", "pmf", "hazard")):
        return 0.0, 1.0
    if which.startswith("log"):
        return -np.inf, 0.0 if discrete else np.inf
    return 0.0, np.inf


def _shifted(value: Array, change: Array, lower: float, upper: float) -> Array:
    """Move by about ``change``, on the log or logit scale that keeps to (lower, upper)."""
    below, above = value - lower, upper - value
    if np.isinf(lower) and np.isinf(upper):
        return value + change
    if np.isinf(upper):
        moved = lower + below * np.exp(change / below)
    elif np.isinf(lower):
        moved = upper - above * np.exp(-change / above)
    else:
        logit = np.log(below) - np.log(above) + change / below + change / above
        moved = lower + (upper - lower) * special.expit(logit)
    # On a bound, or within rounding of one, those scales break down.
    return np.where(
        (below > 0) & (above > 1e-13 * np.abs(value)), moved, np.clip(value + change, lower, upper)
    )


class PredictionResults:
    """Predictions with their uncertainty, made by :meth:`CDEResults.get_prediction`.

    With several levels or responses, rows are indexed by (row, point).

    Attributes
    ----------
    predicted, se : Series
    """

    def __init__(self, fit: Fit, target: PredictionRows, quantity: Quantity) -> None:
        self._fit, self._target, self._which = fit, target, quantity.which
        self._at, labels = target.layout(quantity)
        count, n, notes = len(self._at), len(target.index), Notes()
        value = np.full((n, count), np.nan)
        slopes = np.full((n, count, fit.root.shape[1]), np.nan)
        rows = np.flatnonzero(target.complete)
        with job():
            for block, law in target.laws(fit, count * len(fit.phi), notes):
                at = self._at[:, block]
                found = quantities.value(law, quantity.which, at)
                value[rows[block]] = found.T
                slope = quantities.gradient(law, quantity.which, at, found)
                slopes[rows[block]] = slope.transpose(2, 0, 1) @ fit.root
        notes.flush()
        slopes[~np.isfinite(value)] = np.nan
        index = target.index
        if labels is not None:
            frame = index.repeat(count).to_frame(index=False)
            arrays = [*(frame.iloc[:, k] for k in range(frame.shape[1])), np.tile(labels, n)]
            index = pd.MultiIndex.from_arrays(arrays, names=[*index.names, quantity.label])
        self._slopes = slopes.reshape(n * count, fit.root.shape[1])
        size = np.abs(self._slopes).max(axis=1, keepdims=True, initial=1e-300)
        self._se = size[:, 0] * np.linalg.norm(self._slopes / size, axis=1)
        self.predicted = pd.Series(value.ravel(), index, name="predicted")
        self.se = pd.Series(self._se, index, name="se", copy=True)
        self._steps = quantity.which in ("quantile", "median") and fit.structure.support.discrete
        if self._steps:
            lower, upper = self._ends(stats.norm.isf(0.025))
            self.se = pd.Series((upper - lower) / (2 * stats.norm.isf(0.025)), index, name="se")

    def _critical(self, alpha: float, simultaneous: bool, rng: Seed) -> float:
        check_between("alpha", alpha, 0, 1)
        pointwise = float(stats.norm.isf(alpha / 2))
        known = self._se > 0
        if not simultaneous or known.sum() < 2:
            return pointwise
        unit = self._slopes[known] / self._se[known, None]
        draws = np.random.default_rng(rng).standard_normal((unit.shape[1], _DRAWS))
        largest = np.zeros(_DRAWS)
        for block in blocks(len(unit), _DRAWS, 2**21):
            largest = np.maximum(largest, np.abs(unit[block] @ draws).max(axis=0))
        return max(pointwise, float(np.quantile(largest, 1 - alpha)))

    def _ends(self, critical: float) -> list[Array]:
        with job():
            if self._steps:
                return [self._invert_cdf(sign * critical) for sign in (-1, 1)]
            value, limits = self.predicted.to_numpy(), _range(self._which, self._fit)
            if self._which in ("quantile", "median") and self._fit.structure.learned:
                ends = [self._follow_the_shape(sign * critical, limits) for sign in (-1, 1)]
                return [np.clip(end, *limits) for end in ends]
            return [_shifted(value, sign * critical * self._se, *limits) for sign in (-1, 1)]

    def _follow_the_shape(self, distance: float, limits: tuple[float, float]) -> Array:
        """An end of the interval for a learned shape's quantile, which may lie near a trough.

        The share of the error that an empirical cdf would have moves the quantile's level, as in
        Woodruff's interval. The rest comes from the location and the scale, and moves its value.
        """
        value, target = self.predicted.to_numpy(), self._target
        shape, rows = (len(target.index), len(self._at)), np.flatnonzero(target.complete)
        moved, rest = np.full(shape, np.nan), self._se.reshape(shape).copy()
        for block, law in target.laws(self._fit, len(self._at), Notes()):
            level, own = self._at[:, block], rows[block]
            density = np.exp(law.log_density(value.reshape(shape)[own].T, quiet=True))
            binomial = np.sqrt(level * (1 - level) / self._fit.structure.census.nobs)
            error = np.nan_to_num(np.minimum(rest[own].T * density, binomial))
            # Beyond the data a binomial error says nothing, and the tail's own form takes over.
            error = np.minimum(error, level * (1 - level) / 2)
            moved[own] = law.quantile(_shifted(level, distance * error, 0, 1)).T
            rest[own] = np.sqrt(
                np.maximum(rest[own] ** 2 - np.nan_to_num(error / density).T ** 2, 0)
            )
        others = _shifted(value, distance * rest.ravel(), *limits) - value
        return value + np.sign(distance) * np.hypot(moved.ravel() - value, others)

    def _invert_cdf(self, distance: float) -> Array:
        """An integer quantile has no slope, so move its level by the cdf's error instead."""
        target = self._target
        out = np.full((len(target.index), len(self._at)), np.nan)
        levels = _shifted(self._at, distance * self._se.reshape(out.shape)[target.complete].T, 0, 1)
        rows = np.flatnonzero(target.complete)
        for block, law in target.laws(self._fit, len(levels), Notes()):
            out[rows[block]] = law.quantile(levels[:, block]).T
        return out.ravel()

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False, rng: Seed = 0) -> Array:
        """The interval's ends as two columns. See :meth:`summary_frame`."""
        return np.column_stack(self._ends(self._critical(alpha, simultaneous, rng)))

    def summary_frame(
        self, alpha: float = 0.05, simultaneous: bool = False, rng: Seed = 0
    ) -> pd.DataFrame:
        """Columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.

        Intervals are built on a log or logit scale where the quantity is bounded.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            Widen the intervals so that they cover all the predictions at once.
        rng : int or Generator
            Seeds the normal draws that give the simultaneous critical value.
        """
        lower, upper = self.conf_int(alpha, simultaneous, rng).T
        columns = {"predicted": self.predicted.to_numpy(), "se": self.se.to_numpy()}
        return pd.DataFrame(columns | {"ci_lower": lower, "ci_upper": upper}, self.predicted.index)
