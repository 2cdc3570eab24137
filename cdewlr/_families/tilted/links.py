"""Links, and the scale on which every mean that a support allows is some real number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from cdewlr._typing import Array

LINKS = ("log", "logit", "identity")
_SURE = 100.0  # a larger logit counts as this, so that powers of its variance stay finite
Bounds = tuple[float, float]


@dataclass(frozen=True)
class Means:
    """μ is ``origin`` + ``gap``, which keeps its distance from a near bound exact.

    ``slope`` and ``bend`` are its first two derivatives in whatever gave it.
    """

    origin: Array | float
    gap: Array
    slope: Array
    bend: Array

    @property
    def value(self) -> Array:
        return self.origin + self.gap

    def residual(self, y: Array) -> Array:
        return (y - self.origin) - self.gap

    def inside(self, bounds: Bounds) -> Array:
        return (self.residual(np.array(bounds[0])) < 0) & (self.residual(np.array(bounds[1])) > 0)


def inverse_link(link: str, eta: Array, bounds: Bounds) -> Means:
    """The logit is that of the mean's share of the way between the bounds."""
    if link == "identity":
        return Means(0.0, eta, np.ones(eta.shape), np.zeros(eta.shape))
    if link == "log":
        return Means(0.0, mean := np.exp(eta), mean, mean)
    (lower, upper), small = bounds, special.expit(-np.minimum(np.abs(eta), _SURE))
    gap = np.where(eta > 0, -small, small) * (upper - lower)
    slope = np.abs(gap) * (1 - small)
    return Means(np.where(eta > 0, upper, lower), gap, slope, -slope * np.tanh(eta / 2))


def apply_link(link: str, mean: Array, bounds: Bounds) -> Array:
    if link == "identity":
        return mean
    return np.log(mean) if link == "log" else unbounded(mean, bounds)


def unbounded(gap: Array, bounds: Bounds, origin: Array | float = 0.0) -> Array:
    """The logit between two bounds, the log of the distance from one, or else the value itself."""
    lower, upper = bounds
    if np.isinf(bounds).all():
        return origin + gap
    above = np.log((origin - lower) + gap) if np.isfinite(lower) else 0 * gap
    return above - (np.log((upper - origin) - gap) if np.isfinite(upper) else 0)


def bounded(u: Array, bounds: Bounds) -> Means:
    """The inverse of :func:`unbounded`."""
    lower, upper = bounds
    if np.isfinite(lower) == np.isfinite(upper):
        return inverse_link("logit" if np.isfinite(lower) else "identity", u, bounds)
    origin, sign = (lower, 1) if np.isfinite(lower) else (upper, -1)
    gap = sign * np.exp(sign * u)
    return Means(origin, gap, sign * gap, gap)
