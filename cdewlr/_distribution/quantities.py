"""The quantities that can be predicted, and their derivatives in θ."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from cdewlr._distribution import inequality, regions
from cdewlr._distribution.law import Expectation, Law
from cdewlr._typing import Array
from cdewlr.exceptions import UnsupportedError

OF_ROW = ("mean", "median", "mode", "var", "std", "gini")
AT_LEVEL = ("quantile", "lorenz")
CURVES = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "sf", "hazard")
AT_RESPONSE = (*CURVES, "zscore")
ALL = (*OF_ROW, *AT_LEVEL, *AT_RESPONSE)
INEQUALITY = ("gini", "lorenz")
QUANTILES = ("quantile", "median")


def log_probability(law: Law, y: Array) -> Array:
    if law.discrete:
        return law.log_density(y)
    if not law.atoms.size:
        raise UnsupportedError("A continuous response has no pmf. Use pdf, or fit with atoms=.")
    return np.where(law.has_probability(y) | np.isnan(y), law.log_density(y, quiet=True), -np.inf)


def width(which: str) -> int:
    """About how many numbers a row needs for the work, beyond its answers and their gradients."""
    return inequality.WIDTH if which == "gini" else 0


def _tied_range(law: Law, y: Array) -> Array:
    """Its two ends; or only one, if no response is tied."""
    ends = law.tied_range(y)
    return ends[:1] if np.array_equal(ends[0], ends[1], equal_nan=True) else ends


def _zscore(law: Law, y: Array) -> Array:
    """The normal score of the middle of the probabilities that y spans, from its nearer tail."""
    ends = _tied_range(law, y)
    below, above = (
        np.logaddexp.reduce([law.log_tail(end, side) for end in ends]) - np.log(len(ends))
        for side in (0, 1)
    )
    return np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))


def _zscore_gradient(law: Law, y: Array, z: Array) -> Array:
    slopes = [
        (1 - 2 * side) * law.tail_gradient(end, law.tail(end, side) * ((z > 0) == side), side)
        for end in _tied_range(law, y)
        for side in (0, 1)
    ]
    return 2 * np.mean(slopes, axis=0) / stats.norm.pdf(z)[:, None]


def value(law: Law, which: str, at: Array) -> Array:
    """``at`` (k, rows) holds the levels or responses, and is ignored by quantities of a row."""
    if which in QUANTILES:
        return law.quantile(at)
    if which in ("cdf", "sf"):
        return law.tail(at, which == "sf")
    if which == "zscore":
        return _zscore(law, at)
    if which in INEQUALITY:
        return inequality.gini(law)[None] if which == "gini" else inequality.lorenz(law, at)
    if which in AT_RESPONSE:
        if which.endswith("pmf"):
            logs = log_probability(law, at)
        else:
            logs = law.log_hazard(at) if which == "hazard" else law.log_density(at)
        return logs if which.startswith("log") else np.exp(logs)
    if which == "mode":
        return regions.mode(law)[None]
    found = law.mean() if which == "mean" else law.var()
    return (np.sqrt(found) if which == "std" else found)[None]


def level_gradient(law: Law, q: Array, y: Array) -> Array:
    """The gradient of the cdf at the quantiles ``y``, each from its nearer tail."""
    below = law.tail_gradient(y, np.where(q <= 0.5, q, 0), 0)
    return below - law.tail_gradient(y, np.where(q > 0.5, 1 - q, 0), 1)


def gradient(law: Law, which: str, at: Array, found: Array) -> Array:
    """The derivative of ``found = value(law, which, at)``: (k, d, rows)."""
    if which == "mode":
        raise UnsupportedError("The mode has no standard error, because it can jump between peaks.")
    if which == "mean":
        return law.mean_gradient(found[0])[None]
    if which == "gini":
        return inequality.gini_gradient(law, found[0])[None]
    if which == "lorenz":
        return inequality.lorenz_gradient(law, at, found)
    if which == "zscore":
        return _zscore_gradient(law, at, found)
    if which in ("var", "std"):
        centre = np.nan_to_num(law.mean(), posinf=0, neginf=0)
        slope = law.expectation_gradient(Expectation.of_power(2, centre))
        slope = np.where(np.isfinite(found), slope, 0)[None]
        return np.nan_to_num(slope / (2 * found[:, None])) if which == "std" else slope
    if which in QUANTILES:  # a quantile that sits on a step of the cdf does not move
        density = np.where(law.has_probability(found), np.inf, np.exp(law.log_density(found, True)))
        return np.nan_to_num(-level_gradient(law, at, found) / density[:, None])
    if which in ("cdf", "sf"):
        return law.tail_gradient(at, found, which == "sf")
    slope = law.score(at)
    if which == "hazard":
        edge = law.alive_from(at)
        alive = law.tail(edge, 1)
        slope -= law.tail_gradient(edge, alive, 1) / alive[:, None]
    if which.startswith("log"):
        return slope
    return np.where(found[:, None] == 0, 0, slope * found[:, None])


def total_gradient(law: Law, which: str, at: Array, found: Array, weight: Array) -> Array:
    """The weighted sum of :func:`gradient` over the rows: (k, d)."""
    if which == "mean":
        return law.total_mean_gradient(found[0], weight)[None]
    return gradient(law, which, at, found) @ weight
