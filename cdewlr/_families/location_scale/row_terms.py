"""Each row's log-likelihood, with its derivatives in m, in s = log σ and in the shape's θ.

All follows from z = (t - m) / σ, for which ∂z/∂m = -1/σ and ∂z/∂s = -z. ``precision`` is 1/σ.
"""

from __future__ import annotations

import functools
import operator

import numpy as np

from cdewlr._families.location_scale.shapes import Shape
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.sums import Integrals
from cdewlr._regression.family import RowTerms
from cdewlr._typing import Array


def _from_z(z: Array, precision: Array, slope: Array, bend: Array, mixed: Array) -> list[Array]:
    """The first, second and mixed derivatives in (m, s) of a function, from those in z."""
    rates, cross = -np.array([precision, z]), z * bend + slope
    second = np.array([[bend * precision**2, cross * precision], [cross * precision, cross * z]])
    return [rates * slope, second, rates[:, None] * mixed]


def at_points(
    shape: Shape,
    theta: Array,
    shares: Array,
    covariates: Covariates,
    z: Array,
    precision: Array,
    weight: Array,
) -> RowTerms:
    """The exponent, averaged with ``shares`` (k,) over each row's points z (k, n)."""

    def one(z: Array) -> RowTerms:
        at = shape.along(theta, covariates, z)
        first, second, mixed = _from_z(z, precision, at.slope, at.bend, at.feature_slopes)
        curvature = at.curvature(weight)
        return RowTerms(at.value, first, second, at.features, mixed, curvature, 0 * curvature)

    return functools.reduce(operator.add, (one(p) * s for p, s in zip(z, shares, strict=True)))


def over_windows(
    shape: Shape, theta: Array, nodes: Nodes, integrals: Integrals, precision: Array
) -> RowTerms:
    """log N, where N integrates exp(e) over each row's window in z, or over the whole line.

    m and s move only the window's ends. At an end b, let r = ±exp(e(b)) / N, positive at the upper
    one. Then ∂log N/∂b = r, ∂²N/∂b² / N = r e′(b), and ∂r/∂θ = r (h(b) - E h).
    """
    out = RowTerms.zeros(2, shape.size, len(integrals))
    out.value, out.theta, out.theta_second, _ = shape.integrate(theta, nodes, integrals)
    for sign, end in ((-1, integrals.lower), (1, integrals.upper)):
        if end is None or not (rows := np.flatnonzero(np.isfinite(end))).size:
            continue
        at = shape.along(theta, integrals.covariates[rows], end[rows])
        r = sign * np.exp(at.value - out.value[rows])
        in_z = r, np.where(r == 0, 0, r * at.slope), r * (at.features - out.theta[:, rows])
        found = _from_z(end[rows], precision[rows], *in_z)
        for total, each in zip((out.first, out.second, out.mixed), found, strict=True):
            total[..., rows] += each
    out.second -= out.first * out.first[:, None]
    return out
