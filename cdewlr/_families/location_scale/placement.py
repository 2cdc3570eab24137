"""The map between a row's response y and its standardised z."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdewlr._response.transforms import Logistic, Transform, domain_of, forward, inverse, log_slope
from cdewlr._typing import Array

_LARGEST = 1e150  # responses are held below this, so that their squares stay finite


@dataclass(frozen=True)
class Taper:
    """Shortens a learned shape's tails, beyond every residual that the fit saw.

    A tail like a t's leaves y with no mean if T is a logarithm, though no data speak for it that
    far out. So past ``residuals`` (the extremes of T(y) - m), and past ``least`` scales, an excess
    of d units in z is put at u units, where log(1 + d) = u + ``bend`` · u². Here u is the log of
    y's own distance. The tail becomes like a log-normal's, and has every moment. No probability
    within those limits changes, so neither does the likelihood.
    """

    residuals: Array
    least: float
    bend: float


@dataclass(frozen=True)
class Placement:
    """Rows' m and σ (n,), which broadcast against the last axis of y and z."""

    m: Array
    sigma: Array
    transform: Transform | None
    taper: Taper | None

    def __getitem__(self, which: Array) -> Placement:
        return Placement(self.m[which], self.sigma[which], self.transform, self.taper)

    def _beyond(self, values: Array) -> list[tuple[Array, Array, Array, Array, bool]]:
        """For each side: the mask of values past the limit, and for those the limit, the unit of
        the excess and the excess. Last, whether y grows exponentially with the residual."""
        found = []
        for side, sign in enumerate((-1, 1) if self.taper else ()):
            assert self.taper is not None
            limit = sign * np.maximum(
                sign * self.taper.residuals[side] / self.sigma, self.taper.least
            )
            past = values > limit if side else values < limit
            if past.any():
                exponential = bool(self.transform and self.transform._exponential[side])
                unit = sign / self.sigma if exponential else limit
                limit, unit = (np.broadcast_to(v, past.shape)[past] for v in (limit, unit))
                found.append((past, limit, unit, (values[past] - limit) / unit, exponential))
        return found

    def standardize(self, y: Array) -> tuple[Array, Array]:
        """z, and log dz/dy."""
        y = np.clip(y, *domain_of(self.transform))
        z = (forward(self.transform, y) - self.m) / self.sigma
        slope = log_slope(self.transform, y) - np.log(self.sigma)
        for past, limit, unit, excess, exponential in self._beyond(z):
            assert self.taper is not None
            u, bend = excess if exponential else np.log1p(excess), self.taper.bend
            z[past] = limit + unit * np.expm1(u + bend * u * u)
            slope[past] += np.log1p(2 * bend * u) + bend * u * u + (u if exponential else 0)
        return z, slope

    def response(self, z: Array) -> Array:
        """The inverse of :meth:`standardize`."""
        z = np.array(np.broadcast_to(z, np.broadcast_shapes(z.shape, self.m.shape)))
        for past, limit, unit, excess, exponential in self._beyond(z):
            assert self.taper is not None
            logs = np.log1p(excess)
            u = 2 * logs / (1 + np.sqrt(1 + 4 * self.taper.bend * logs))
            z[past] = limit + unit * (u if exponential else np.expm1(u))
        z *= self.sigma
        z += self.m
        if isinstance(self.transform, Logistic):  # rounding can carry an end just outside
            np.clip(z, 0, 1, out=z)
        return np.clip(inverse(self.transform, z), -_LARGEST, _LARGEST)
