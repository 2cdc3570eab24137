"""Choose the scale on which each smooth is built.

Heavy smoothing leaves a normal regression of the warped response on the warped covariates, so
the warps are chosen to make that regression's likelihood large. Every candidate moves with the
variable's origin and units.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._runtime.jobs import blocks
from cdewlr._runtime.variables import Variable, Weighted
from cdewlr._smooths.basis import LEVELS, Spread, Warp
from cdewlr._typing import Array

Values = Callable[[Rows], Array]
_DEGREE = 4  # of the polynomial trend by which a covariate's scales are compared
# An outlier is among this share of the values at one end, and so many of the rest's ranges away.
_FEW, _FAR = 0.001, 0.25


def _candidates(spread: Spread, two_sided: bool) -> list[Warp]:
    """No warp, shifted logarithms from either end, and warps that pull in both tails."""
    q = spread.quantiles
    low, middle, high = q[0], q[len(q) // 2], q[-1]
    found = [Warp()]
    for end, other in ((low, high), (high, low)):
        reach = (middle if middle != end else other / 10 + 0.9 * end) - end
        # A logarithm that magnifies ties at one end would seem to fit ever better.
        least = spread.atom_width if end in spread.atoms else spread.step
        shifts = [f * reach for f in (0.03, 0.1, 0.3, 1, 3) if abs(f * reach) >= least]
        found += [Warp(end - shift, abs(shift) / 2) for shift in shifts]
    width = q[3 * len(q) // 4] - q[len(q) // 4]
    if two_sided and width > 0:
        found += [Warp(middle, f * width) for f in (0.25, 0.5, 1) if f * width >= spread.step]
    return found


def _scaled(warp: Warp, spread: Spread, v: Array) -> Array:
    known = warp(spread.quantiles)
    return (warp(v) - known.mean()) / known.std()


def _cross_products(sample: Sample, columns: Values) -> Array:
    def add(rows: Rows) -> Array:
        pieces = (rows[block] for block in blocks(len(rows), 1, 16_384))
        return np.sum([((z := columns(piece)) * piece.weight) @ z.T for piece in pieces], axis=0)

    return sample.split().total(add)


def _residual(cross: Array, x: Array, y: Array | int) -> Array:
    """Residual sums of squares of columns ``y`` on columns ``x``."""
    size = np.sqrt(np.diag(cross)[x]) + 1e-300
    gram = cross[np.ix_(x, x)] / size / size[:, None] + 1e-9 * np.eye(len(x))
    right = cross[y][..., x] / size
    explained = (right * np.linalg.solve(gram, right.T).T).sum(axis=-1)
    return np.maximum(cross[y, y] - explained, 1e-12 * cross[y, y])


def response_warp(sample: Sample, spread: Spread, response: Values, covariates: Values) -> Warp:
    """The Box-Cox idea: the best profile likelihood, with BIC's penalty for warping at all."""
    warps = _candidates(spread, two_sided=True)
    count = len(warps)

    def columns(rows: Rows) -> Array:
        y = response(rows)
        warped = [_scaled(warp, spread, y) for warp in warps]
        return np.vstack(
            [*warped, *(w.log_slope(y) for w in warps), np.ones(len(y)), covariates(rows)]
        )

    cross = _cross_products(sample, columns)
    n = sample.nobs
    squares = _residual(cross, np.arange(2 * count, len(cross)), np.arange(count))
    units = np.array([warp(spread.quantiles).std() for warp in warps])
    fit = cross[count : 2 * count, 2 * count] - n * np.log(units * np.sqrt(squares))
    fit[1:] -= np.log(n)
    return warps[int(np.argmax(fit))]


def even_warp(spread: Spread) -> Warp:
    """The shifted logarithm that best evens out a skewed variable; no warp for any other."""

    def skew(warp: Warp) -> float:
        return abs(np.mean(_scaled(warp, spread, spread.quantiles) ** 3))

    return Warp() if skew(Warp()) < 0.5 else min(_candidates(spread, two_sided=False), key=skew)


def without_outliers(variable: Variable) -> Spread:
    """The spread, less any few values that lie far from the rest, even with their skew evened out.

    A curve that reached them would be decided there by one row, or by none.
    """
    found = variable.quantiles(np.concatenate([LEVELS, [_FEW, 1 - _FEW]]))
    spread, inner = Spread.of(variable, found[:-2]), found[-2:]
    if spread.count <= 2 or inner[0] == inner[1]:
        return spread

    def ending_at(ends: Array) -> Spread:
        return dataclasses.replace(spread, quantiles=np.clip(spread.quantiles, *ends))

    warp, sides = even_warp(ending_at(inner)), np.array([-_FAR, _FAR])
    fences = [w.inverse(w(inner) + sides * np.ptp(w(inner))) for w in (Warp(), warp)]
    low, high = np.min(fences), np.max(fences)
    if low <= spread.quantiles[0] and spread.quantiles[-1] <= high:
        return spread

    def within(part: Weighted) -> tuple[float, float]:
        kept = part[0][(low <= part[0]) & (part[0] <= high)]
        return kept.min(initial=np.inf), kept.max(initial=-np.inf)

    lows, highs = zip(*variable.partitions.collect(within), strict=True)
    return ending_at(np.array([min(lows), max(highs)])) if min(lows) < max(highs) else spread


def covariate_warp(sample: Sample, spread: Spread, covariate: Values, target: Values) -> Warp:
    """Keep a covariate as it is, or even out its skew, whichever gives the simpler trend."""
    warps = [Warp(), even_warp(spread)]
    if warps[1] == warps[0]:
        return warps[0]

    def columns(rows: Rows) -> Array:
        x = covariate(rows)
        powers = [_scaled(w, spread, x) ** (k + 1) for w in warps for k in range(_DEGREE)]
        return np.vstack([target(rows), np.ones(len(x)), *powers])

    cross, n = _cross_products(sample, columns), sample.nobs

    def bic(first: int, degree: int) -> float:
        x = np.append(1, first + np.arange(degree))
        return float(n * np.log(_residual(cross, x, 0)) + degree * np.log(n))

    plain, warped = (min(bic(2 + i * _DEGREE, k + 1) for k in range(_DEGREE)) for i in (0, 1))
    return warps[int(warped < plain + 1)]


def scaled_response(warp: Warp, spread: Spread, response: Values) -> Values:
    return lambda rows: _scaled(warp, spread, response(rows))
