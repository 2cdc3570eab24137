"""Each row's log-likelihood, with its derivatives in m, in s = log σ and in the shape's θ.

Everything follows from z = (t - m) / σ, for which ∂z/∂m = -1/σ and ∂z/∂s = -z. The derivatives in
m are kept multiplied by σ, once for each time that m appears.
"""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.sums import Integrals
from cdewlr._regression.shapes import Shape
from cdewlr._typing import Array


@dataclass
class RowTerms:
    """Rows run along the last axis of all but ``theta_theta``, which is a weighted sum (d, d).

    ``plain`` (6, n) holds the value and its derivatives in m, s, mm, ms and ss. The next three are
    (d, n).
    """

    plain: Array
    theta: Array
    theta_m: Array
    theta_s: Array
    theta_theta: Array

    @classmethod
    def zeros(cls, size: int, n: int) -> RowTerms:
        theta, theta_m, theta_s = np.zeros((3, size, n))
        return cls(np.zeros((6, n)), theta, theta_m, theta_s, np.zeros((size, size)))

    def __add__(self, other: RowTerms) -> RowTerms:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return RowTerms(*(ours + theirs for ours, theirs in pairs))

    def __mul__(self, factor: float) -> RowTerms:
        return self if factor == 1 else RowTerms(*(factor * v for v in vars(self).values()))

    def put(self, which: Array, other: RowTerms) -> None:
        """Fill in the rows ``which``."""
        for name in ("plain", "theta", "theta_m", "theta_s"):
            getattr(self, name)[:, which] = getattr(other, name)
        self.theta_theta += other.theta_theta


def at_points(
    shape: Shape, theta: Array, covariates: Covariates, z: Array, shares: Array, weight: Array
) -> RowTerms:
    """The exponent, averaged with ``shares`` (k,) over each row's points z (k, n)."""

    def one(z: Array) -> RowTerms:
        at = shape.along(theta, covariates, z)
        mixed = z * at.bend + at.slope
        plain = np.array([at.value, -at.slope, -z * at.slope, at.bend, mixed, z * mixed])
        theta_m = np.negative(at.feature_slopes, out=at.feature_slopes)
        return RowTerms(plain, at.features, theta_m, theta_m * z, at.curvature(weight))

    return functools.reduce(operator.add, (one(p) * s for p, s in zip(z, shares, strict=True)))


def over_windows(shape: Shape, theta: Array, nodes: Nodes, integrals: Integrals) -> RowTerms:
    """log N, where N integrates exp(e) over each row's window in z, or over the whole line.

    m and s move only the window's ends. At an end b, let r = ±exp(e(b)) / N, positive at the upper
    one. Then ∂log N/∂b = r, ∂²N/∂b² / N = r e′(b), and ∂r/∂θ = r (h(b) - E h).
    """
    out = RowTerms.zeros(shape.size, len(integrals))
    out.plain[0], out.theta, out.theta_theta, _ = shape.integrate(theta, nodes, integrals)
    for sign, end in ((-1, integrals.lower), (1, integrals.upper)):
        if end is None or not (rows := np.flatnonzero(np.isfinite(end))).size:
            continue
        z = end[rows]
        at = shape.along(theta, integrals.covariates[rows], z)
        r = sign * np.exp(at.value - out.plain[0, rows])
        bend = np.where(r == 0, 0, r * at.slope)
        mixed = z * bend + r
        out.plain[1:, rows] += np.array([-r, -r * z, bend, mixed, z * mixed])
        theta_m = -r * (at.features - out.theta[:, rows])
        out.theta_m[:, rows] += theta_m
        out.theta_s[:, rows] += theta_m * z
    m, s = out.plain[1:3]
    out.plain[3:] -= np.array([m * m, m * s, s * s])
    return out
