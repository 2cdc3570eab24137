"""The named distributions of z, in closed form. ``side`` 0 is below a point, and 1 above it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from cdewlr._families.location_scale.shapes import EXPONENTS
from cdewlr._typing import Array


@dataclass(frozen=True)
class Errors:
    """``df`` is for Student's t alone."""

    name: str
    df: float = np.inf

    def density(self, z: Array) -> tuple[Array, Array, Array]:
        """The log density, and its first two derivatives."""
        if self.name != "t":
            value, slope, bend = EXPONENTS[self.name](z)
            return value - np.log(2 * np.pi) / 2 * (self.name == "normal"), slope, bend
        df, sum_ = self.df, self.df + z * z
        value = -(df + 1) / 2 * np.log1p(z * z / df) - special.betaln(0.5, df / 2) - np.log(df) / 2
        return value, -(df + 1) * z / sum_, (df + 1) * (z * z - df) / sum_**2

    def log_tail(self, z: Array, side: int) -> Array:
        if self.name == "gumbel":
            hazard = np.exp(z)
            return -hazard if side else np.where(z < -40, z, np.log(-np.expm1(-hazard)))
        z = -z if side else z
        if self.name == "t":
            return np.log(special.stdtr(self.df, z))
        return special.log_ndtr(z) if self.name == "normal" else special.log_expit(z)

    def log_mass(self, lower: Array, upper: Array) -> Array:
        """The log probability between two points, taken in the tail that they lie in."""
        out, above = np.empty(lower.shape), (lower > 0) | (upper == np.inf)
        for side, (own, near, far) in enumerate(((~above, upper, lower), (above, lower, upper))):
            whole, rest = self.log_tail(near[own], side), self.log_tail(far[own], side)
            share = np.log(-np.expm1(np.minimum(rest - whole, 0)))
            out[own] = np.where(whole == -np.inf, whole, whole + share)
        return out

    def quantile(self, q: Array, side: int) -> Array:
        """The point with the probability ``q`` on that side."""
        if self.name == "gumbel":
            return np.log(-np.log(q) if side else -np.log1p(-q))
        if self.name == "t":
            z = np.where(q == 0, -np.inf, np.where(q == 1, np.inf, special.stdtrit(self.df, q)))
        else:
            z = special.ndtri(q) if self.name == "normal" else special.logit(q)
        return -z if side else z

    def rate(self, side: int) -> float:
        """The rate at which a tail falls exponentially."""
        if self.name == "normal" or (self.name == "gumbel" and side):
            return np.inf
        return 0.0 if self.name == "t" else 1.0
