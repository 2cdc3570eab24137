"""The named families. Each is a density with the mean ``centre``, to be tilted to other means.

A family has at most one parameter, θ, which is the logarithm of a dispersion or a precision.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from cdewlr._families.tilted.tilts import Tilts
from cdewlr._response.supports import Support
from cdewlr._typing import Array

_STIRLING_FROM = 1e3  # a larger size's log-gamma would cancel to too few digits
Three = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Named(ABC):
    """If the information about the mean is a power of exp(θ), that is the ``precision``."""

    centre: float
    support: Support

    parameter = ""
    precision = 0.0

    @abstractmethod
    def log_density(self, theta: float, y: Array) -> Three:
        """The log density, and its first two derivatives in θ."""

    @abstractmethod
    def start(self, y: Array, mean: Array, weight: Array) -> float:
        """θ by the method of moments, given each row's mean."""

    def tilts(self, theta: float, mean: Array) -> Tilts | None:
        """The closed form, if there is one."""
        return None

    def _scaled(self, theta: float, divergence: Array, *slopes: Array) -> Tilts:
        """From the divergence and its three derivatives in μ, where θ is 0."""
        power = self.precision
        found = [np.exp(power * theta) * each for each in (divergence, *slopes)]
        first = [power * each[None] for each in found[:3]]
        return Tilts.closed(found, first, power * first[0][0], power * first[1][0])


class Poisson(Named):
    """θ is Conway and Maxwell's log ν, and the closed form is for θ = 0."""

    parameter = "log(nu)"

    def log_density(self, theta: float, y: Array) -> Three:
        logs = y * np.log(self.centre) - self.centre - special.gammaln(y + 1)
        return (value := np.exp(theta) * logs), value, value

    def start(self, y: Array, mean: Array, weight: Array) -> float:
        return 0.0

    def tilts(self, theta: float, mean: Array) -> Tilts:
        nu, tau = np.exp(theta), np.log(mean / self.centre)
        found = mean * tau - mean + self.centre, tau, 1 / mean, -1 / mean**2
        none = np.empty((0, len(mean)))
        return Tilts.closed([nu * each for each in found], [none] * 3, 0 * tau, 0 * tau)


class NegativeBinomial(Named):
    """The variance is μ + α μ², as in statsmodels. r is 1 / α."""

    parameter = "log(alpha)"

    def log_density(self, theta: float, y: Array) -> Three:
        r, c = np.exp(-theta), self.centre
        rising, first, second = _log_rising(y, r)
        shrink, share = np.log1p(c / r), c / (r + c)
        value = rising - special.gammaln(y + 1) + y * np.log(c) - (y + r) * shrink
        first = first + r * shrink - (y + r) * share
        return value, first, second - r * shrink + 2 * r * share - (y + r) * share * (1 - share)

    def start(self, y: Array, mean: Array, weight: Array) -> float:
        excess = weight @ ((y - mean) ** 2 / mean - 1) / (weight @ mean)
        return float(np.log(np.clip(excess, 0.05 / self.centre, 10 + 1 / self.centre)))

    def tilts(self, theta: float, mean: Array) -> Tilts:
        r, c = np.exp(-theta), self.centre
        share = (mean - c) / (r + c)
        near = np.abs(share) < 0.5
        shift = np.where(near, np.log1p(share), np.log((r + mean) / (r + c)))
        tau, small = np.log(mean / c) - shift, 1 / (r + mean)
        found = mean * tau - r * shift, tau, r * small / mean, small**2 - 1 / mean**2
        first = r * (shift - share), -r * share * small, -r * small**2
        second = r * (share * (r * small + c / (r + c)) - shift)
        bend = r * (c / (r + c) ** 2 - mean * small**2)
        return Tilts.closed(found, [each[None] for each in first], second, bend)


def _log_rising(y: Array, r: float) -> Three:
    """log Γ(y + r) - log Γ(r) - y log r, and its two derivatives in -log r."""
    z = y + r
    if r < _STIRLING_FROM:
        value = special.gammaln(z) - special.gammaln(r) - y * np.log(r)
        slope = r * (special.digamma(z) - special.digamma(r))
        return value, y - slope, slope + r * r * (special.zeta(2, z) - special.zeta(2, r))
    log = np.log1p(y / r)
    value = (z - 0.5) * log - y + (1 / z - 1 / r) / 12
    slope = r * log + y / (2 * z) + r * (r**-2 - z**-2) / 12
    bend = -r * y / z + ((r / z) ** 2 - 1) / 2 + r * r * (z**-3 - r**-3) / 6
    return value, y - slope, slope + bend


class Gamma(Named):
    """The variance is μ² / k, where y and μ are distances from the support's one finite end."""

    parameter, precision = "log(k)", 1.0

    def _ratio(self, y: Array) -> tuple[Array, float]:
        end = self.support.bounds[int(np.isinf(self.support.bounds[0]))]
        return (y - end) / (self.centre - end), self.centre - end

    def log_density(self, theta: float, y: Array) -> Three:
        k, (ratio, unit) = np.exp(theta), self._ratio(y)
        log = np.log(ratio)
        value = (k - 1) * log + k * (theta - ratio) - special.gammaln(k) - np.log(abs(unit))
        first = k * (log - ratio + theta + 1 - special.digamma(k))
        return value, first, first + k - k * k * special.zeta(2, k)

    def start(self, y: Array, mean: Array, weight: Array) -> float:
        ratio = self._ratio(y)[0] / self._ratio(mean)[0]
        half = np.log(np.average(ratio, weights=weight)) - np.average(np.log(ratio), weights=weight)
        return float(np.log((3 - half + np.sqrt((half - 3) ** 2 + 24 * half)) / (12 * half)))

    def tilts(self, theta: float, mean: Array) -> Tilts:
        ratio, unit = self._ratio(mean)
        small = 1 / (ratio * unit)
        square = small * small
        divergence = ratio - 1 - np.log(ratio)
        return self._scaled(theta, divergence, 1 / unit - small, square, -2 * square * small)


class Normal(Named):
    parameter, precision = "log(sigma)", -2.0

    def log_density(self, theta: float, y: Array) -> Three:
        square = ((y - self.centre) * np.exp(-theta)) ** 2
        return -square / 2 - theta - np.log(2 * np.pi) / 2, square - 1, -2 * square

    def start(self, y: Array, mean: Array, weight: Array) -> float:
        return float(np.log(np.average((y - mean) ** 2, weights=weight)) / 2)

    def tilts(self, theta: float, mean: Array) -> Tilts:
        gap = mean - self.centre
        return self._scaled(theta, gap * gap / 2, gap, np.ones(gap.shape), np.zeros(gap.shape))


class Beta(Named):
    """Both shapes are k. Tilted towards either end, it is like a gamma of that shape."""

    parameter = "log(k)"

    def _share(self, y: Array) -> tuple[Array, Array]:
        lower, upper = self.support.bounds
        return (y - lower) / (upper - lower), (upper - y) / (upper - lower)

    def log_density(self, theta: float, y: Array) -> Three:
        k, (p, q), (c, d) = np.exp(theta), self._share(y), self._share(np.array(self.centre))
        log = np.log(p * q / (c * d))
        first = k * (log - (1 / c - 1 / d) * (p - c))  # the tilt puts the mode near the centre
        return first - log - np.log(np.ptp(self.support.bounds) * c * d), first, first

    def start(self, y: Array, mean: Array, weight: Array) -> float:
        (p, _), (m, n) = self._share(y), self._share(mean)
        pearson = np.average((p - m) ** 2 * (m**-2 + n**-2), weights=weight)
        return float(np.log(max(1 / pearson - 0.5, 0.5)))


class Binomial(Named):
    """On a finite set: the binomial coefficient of a value's rank, to the power ν."""

    parameter = "log(nu)"

    def log_density(self, theta: float, y: Array) -> Three:
        values = np.array(self.support.values)  # type: ignore[attr-defined]
        rank = np.searchsorted(values, y)
        value = -np.exp(theta) * (special.gammaln(rank + 1) + special.gammaln(len(values) - rank))
        return value, value, value

    def start(self, y: Array, mean: Array, weight: Array) -> float:
        return 0.0


NAMED: dict[str, type[Named]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "normal": Normal,
    "beta": Beta,
    "binomial": Binomial,
}
