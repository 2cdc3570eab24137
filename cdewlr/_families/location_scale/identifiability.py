"""Decide which pins a shape needs, and on which reference rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, optimize

from cdewlr._families.location_scale.constraints import (
    MEAN,
    MEDIAN,
    SPREAD,
    Constraints,
    conditions,
)
from cdewlr._families.location_scale.kernel_shape import KernelShape
from cdewlr._likelihood.kernels import Covariates
from cdewlr._regression.start import weighted_quantiles
from cdewlr._typing import Array

_REFERENCE_ROWS = 32  # enough for a regression on a few covariates, and cheap at every node
# The middle fifth of a normal spans 0.2 of its middle four fifths, and of a uniform 0.25. If it
# spans more than this, the median lies in a trough between two modes and is ill determined.
_TROUGH = 0.33
_DIP = 0.7  # a shallower dip than this share of the lower peak may be noise
_GRID = np.linspace(-3, 3, 61)
_ROOT_MASS = np.exp(-(_GRID**2) / 4)


def centre_for(residuals: Array, weight: Array) -> int:
    """The median, which heavy tails and transforms respect, unless it lies between two modes."""
    q = weighted_quantiles(residuals, weight, [0.1, 0.4, 0.6, 0.9])
    return MEAN if q[2] - q[1] > _TROUGH * (q[3] - q[0]) else MEDIAN


def standardizing(residuals: Array, weight: Array, centre: int) -> tuple[float, float]:
    """The shift and the scale under which the residuals themselves meet the constraints."""
    shift = weighted_quantiles(residuals, weight, [0.5])[0]
    shift = np.average(residuals, weights=weight) if centre == MEAN else shift

    def miss(log_scale: float) -> float:
        return weight @ conditions((residuals - shift) / np.exp(log_scale))[SPREAD]

    widest = np.log(np.ptp(residuals)) + 1
    if miss(widest - 40) < 0:  # most residuals are equal
        return float(shift), float(residuals.std())
    return float(shift), float(np.exp(optimize.brentq(miss, widest - 40, widest)))


def has_two_modes(y: Array, weight: Array) -> bool:
    """Whether a kernel density estimate, with Silverman's bandwidth, dips between two peaks that
    each have a tenth of the mass or more.
    """
    low, first, third, high = weighted_quantiles(y, weight, [0.01, 0.25, 0.75, 0.99])
    if not (
        bandwidth := 0.9 * min((third - first) / 1.34, (high - low) / 3) * weight.sum() ** -0.2
    ):
        return False
    density = np.exp(-(((np.linspace(low, high, 100)[:, None] - y) / bandwidth) ** 2) / 2) @ weight
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    below = np.cumsum(density) / density.sum()
    return bool(np.any((density < _DIP * peaks) & (below > 0.1) & (below < 0.9)))


def reference_rows(covariates: Covariates) -> Covariates:
    """A few rows that span the rest, whatever order the data came in."""
    a = covariates.a
    if covariates.extra is not None:
        return covariates[np.unique(np.linspace(0, a.shape[1] - 1, _REFERENCE_ROWS).astype(int))]
    distinct = np.unique(a, axis=1, return_index=True)[1]
    if len(distinct) > _REFERENCE_ROWS:
        even = ((np.arange(_REFERENCE_ROWS) + 0.5) * len(distinct) / _REFERENCE_ROWS).astype(int)
        if np.linalg.matrix_rank(a[:, distinct[even]]) < len(a):
            even = np.union1d(even, linalg.qr(a[:, distinct], mode="r", pivoting=True)[1][: len(a)])
        distinct = distinct[even]
    return covariates[distinct]


def _explained(target: Array, columns: Array) -> float:
    """The share of the target's (n,) sum of squares that the columns (p, n) explain."""
    if not len(columns):
        return 0.0
    columns = columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300)
    fitted = np.linalg.lstsq(columns.T, target, rcond=None)[0] @ columns
    return float(fitted @ fitted / (target @ target + 1e-300))


def _centred(values: Array) -> Array:
    """Values on the grid, along the last axis, with the inner product of a normal's covariance."""
    mass = _ROOT_MASS**2 / np.sum(_ROOT_MASS**2)
    return (values - (values @ mass)[..., None]) * _ROOT_MASS


def nearest_normal(shape: KernelShape, reference: Covariates) -> Array:
    """The θ, with no penalised part, whose exponent is nearest to -z² / 2.

    A smooth of z is instead made normal between its knots, on its own scale, which may be warped.
    """
    theta = np.zeros(shape.size)
    free = np.array([not column.penalty for column in shape.columns])
    line = [k for k, column in enumerate(shape.columns) if not (column.priority or column.a)][:1]
    knots = shape.breaks
    z = np.linspace(knots[0], knots[-1], len(_GRID)) if line and knots.size else _GRID
    h = shape.features(theta, reference, z).transpose(0, 2, 1)
    target = (
        -(z**2) / 2 - shape.exponent(theta, reference, z).T
        if z is _GRID
        else -(h[line[0]] ** 2) / 2
    )
    columns = _centred(h[free]).reshape(free.sum(), -1).T
    theta[free] = np.linalg.lstsq(columns, _centred(target).ravel(), rcond=None)[0]
    return theta


def for_kernel(
    shape: KernelShape,
    covariates: Covariates,
    reference: Covariates,
    spans: Sequence[Array],
    centre: int,
) -> Constraints | None:
    """Pin each unpenalised column that could do what the location or the scale does.

    Sliding adds a(x) e′(z) to the exponent, and stretching a(x) z e′(z). If the kernel's columns
    with that a can do so, and a is among the predictor's columns (``spans``), they are confounded.
    """
    design = shape.design
    b = _centred(design.basis(_GRID))
    slope = shape.slope(shape.start, reference, _GRID).mean(axis=1)
    found: list[tuple[int, int, int]] = []
    for order, (condition, score) in enumerate([(centre, slope), (SPREAD, _GRID * slope)]):
        for j, a in enumerate(covariates.a):
            own = {k: c for k, c in enumerate(design.columns) if c.a == j and not c.m}
            free = [k for k, column in own.items() if not column.penalty]
            # A smooth of z can do anything. Its line moves z, and its parabola stretches z. But
            # the edges of a U-shaped density hold the location, and would hold the mean with it.
            able = [k for k in free if not own[k].priority][order : order + 1]
            if not able or condition == MEAN:
                free = [k for k in free if k not in [entry for entry, *_ in found]]
                share = {k: _explained(_centred(score), b[[own[k].b]]) for k in free}
                mimics = _explained(_centred(score), b[[c.b for c in own.values()]]) > 0.95
                able = sorted((k for k in free if mimics and share[k] > 0.3), key=share.__getitem__)
            if able and _explained(a, spans[order]) > 0.999:
                found.append((able[-1], condition, j))
    if not found:
        return None
    entries, kinds, which = np.array(found).T
    weights = reference.a[which] / np.abs(reference.a[which]).sum(axis=1, keepdims=True)
    return Constraints(entries, kinds, weights, reference)
