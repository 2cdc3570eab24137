"""Estimates with their derivatives, and from those intervals and bands by the delta method."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from cdewlr._checks import check_between, check_memory
from cdewlr._inference.views import BLOCK_CELLS
from cdewlr._runtime.jobs import blocks, job
from cdewlr._typing import Array, Seed

_DRAWS = 10_000  # gives a simultaneous band's coverage to about 0.2%
BESIDE_SLOPES = 16  # numbers for each estimate in its band, its interval and its table
Limits = tuple[float, float]
LINE = (-np.inf, np.inf)
USUAL = stats.norm.isf(0.025)  # a stepped quantile's se is read off its interval at this distance
_OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


def shifted(value: Array, change: Array, lower: Array | float, upper: Array | float) -> Array:
    """Move by about ``change``, on the log or logit scale that keeps to (lower, upper)."""
    below, above, no_floor, no_ceiling = (
        value - lower,
        upper - value,
        *map(np.isinf, (lower, upper)),
    )
    if np.all(no_floor & no_ceiling):
        return value + change
    logit = np.log(below) - np.log(above) + change / below + change / above
    moved = np.select(
        [no_floor & no_ceiling, no_ceiling, no_floor],
        [
            value + change,
            lower + below * np.exp(change / below),
            upper - above * np.exp(-change / above),
        ],
        lower + (upper - lower) * special.expit(logit),
    )
    # On a bound, or within rounding of one, those scales break down.
    inside = (below > 0) & (above > 1e-13 * np.abs(value))
    return np.where(inside, moved, np.clip(value + change, lower, upper))


def length(slopes: Array) -> Array:
    """The norm along the last axis, even where its square would underflow."""
    out = np.empty(slopes.shape[:-1])
    for block in blocks(len(slopes), max(slopes[:1].size, 1), BLOCK_CELLS):
        size = np.abs(slopes[block]).max(axis=-1, keepdims=True, initial=1e-300)
        with np.errstate(invalid="ignore"):
            out[block] = size[..., 0] * np.linalg.norm(slopes[block] / size, axis=-1)
    return out


@dataclass(frozen=True)
class Band:
    """Estimates (rows, k) within ``limits``. Their covariance is that of ``slopes`` (rows, k, r)
    times independent standard normals.

    ``extrapolated`` marks those that rest on a tail that the data did not reach. ``own_end`` gives
    the interval's end at a signed number of standard errors, where the usual way would not do.
    ``stepped`` marks those that move in jumps, so that their errors are far from normal.
    """

    value: Array
    slopes: Array
    limits: Limits
    extrapolated: Array
    df: float = np.inf
    own_end: Callable[[float], Array] | None = None
    stepped: Array | np.bool_ = np.False_

    @functools.cached_property
    def delta_se(self) -> Array:
        return length(self.slopes)

    @property
    def se(self) -> Array:
        return np.where(self.extrapolated, np.inf, self.delta_se)

    @property
    def is_number(self) -> bool:
        return self.value.size == 1 and not (self.slopes.any() or np.any(self.stepped))

    def cov(self) -> Array:
        flat = self.slopes.reshape(self.value.size, -1)
        flat = np.where(self.extrapolated.reshape(-1, 1), np.nan, flat)
        found = flat @ flat.T
        np.fill_diagonal(found, self.se.ravel() ** 2)
        return found

    def critical(self, alpha: float, simultaneous: bool, rng: Seed) -> float:
        check_between("alpha", alpha, 0, 1)
        tail, student = alpha / 2, self.df < np.inf
        pointwise = float(stats.t.isf(tail, self.df) if student else stats.norm.isf(tail))
        known = (self.delta_se > 0) & ~self.extrapolated
        if not simultaneous or known.sum() < 2:
            return pointwise
        slopes, generator = self.slopes.reshape(known.size, -1), np.random.default_rng(rng)
        draws, largest = generator.standard_normal((slopes.shape[1], _DRAWS)), np.zeros(_DRAWS)
        chosen, se = np.flatnonzero(known), self.delta_se.reshape(-1, 1)
        for own in (chosen[block] for block in blocks(len(chosen), _DRAWS, BLOCK_CELLS)):
            largest = np.maximum(largest, np.abs(slopes[own] / se[own] @ draws).max(axis=0))
        if student:
            largest /= np.sqrt(generator.chisquare(self.df, _DRAWS) / self.df)
        return max(pointwise, float(np.quantile(largest, 1 - alpha)))

    def end(self, distance: float) -> Array:
        with job():
            if self.own_end is not None:
                return self.own_end(distance)
            found = shifted(self.value, distance * self.delta_se, *self.limits)
        return np.where(self.extrapolated, self.limits[int(distance > 0)], found)

    def ends(self, alpha: float, simultaneous: bool = False, rng: Seed = 0) -> Array:
        """(2, rows, k)."""
        critical = self.critical(alpha, simultaneous, rng)
        return np.array([self.end(-critical), self.end(critical)])

    def __getitem__(self, rows: Array) -> Band:
        stepped = np.broadcast_to(self.stepped, self.value.shape)[rows]
        parts = self.value[rows], self.slopes[rows], self.limits, self.extrapolated[rows], self.df
        return Band(*parts, lambda distance: self.end(distance)[rows], stepped)

    def constant(self, value: float) -> Band:
        values = np.full((1, 1), float(value))
        return Band(values, np.zeros((1, 1, 1)), (value, value), np.zeros((1, 1), bool), self.df)

    def combined(self, operator: str, other: Band) -> Band:
        """One of + - * /. A product or ratio of positive quantities keeps to the log scale."""
        a, b, positive = self.value, other.value, min(self.limits[0], other.limits[0]) >= 0
        count = np.broadcast(a, b).size * (4 * self.slopes.shape[-1] + BESIDE_SLOPES)
        check_memory(count, "Combining the predictions")
        with np.errstate(all="ignore"):
            value, one = _OPERATIONS[operator](a, b), np.ones((1, 1))
            partials = {"+": (one, one), "-": (one, -one), "*": (b, a), "/": (1 / b, -a / b**2)}
            left, right = partials[operator]
            slopes = self.slopes * left[..., None] + other.slopes * right[..., None]
        limits = (0.0, np.inf) if positive and operator != "-" else LINE
        extrapolated = np.broadcast_to(self.extrapolated | other.extrapolated, value.shape)
        stepped = np.broadcast_to(self.stepped | other.stepped, value.shape)
        plain = Band(value, slopes, limits, extrapolated, self.df, None, stepped)
        extreme = functools.partial(_extreme, operator, self, other)
        numbers = [band for band in (self, other) if band.is_number]
        if numbers and not (operator == "/" and numbers[0] is self and other.limits[0] < 0):
            return replace(plain, own_end=extreme)
        wanted = stepped & ~extrapolated
        if not wanted.any():
            return plain
        with np.errstate(all="ignore"):
            stretch = (extreme(USUAL) - extreme(-USUAL)) / (2 * USUAL) / plain.delta_se
        slopes = slopes * np.where(wanted & np.isfinite(stretch), stretch, 1)[..., None]
        return replace(
            plain, slopes=slopes, own_end=lambda d: np.where(wanted, extreme(d), plain.end(d))
        )


def _extreme(operator: str, left: Band, right: Band, distance: float) -> Array:
    """The furthest that the result goes while each operand stays in its own interval.

    That is exact if one is a number. Otherwise it is conservative, but needs no normal errors.
    """
    ours, theirs = ([band.end(d) for d in (-distance, distance)] for band in (left, right))
    with np.errstate(all="ignore"):
        corners = [_OPERATIONS[operator](a, b) for a in ours for b in theirs]
        through_zero = (operator == "/") & (theirs[0] * theirs[1] < 0)
    found = (np.fmax if distance > 0 else np.fmin).reduce(corners)
    return np.where(through_zero, np.sign(distance) * np.inf, found)
