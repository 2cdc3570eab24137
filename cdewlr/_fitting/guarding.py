"""Decide where a smooth kernel's density must fall. ``_solvers/guard.py`` then holds it to that.

A rough regression gives each probe row a band that would hold all but the two or three most extreme
responses. Outside its band, a density may not rise. A real second mode is inside the band, and an
outlier not. Inside its band too, a density with two modes may not rise past all but those few.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import linalg

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample, unseen_sides
from cdewlr._data.subsample import subsample
from cdewlr._fitting.probes import probe_rows
from cdewlr._formula.design import Design
from cdewlr._likelihood.kernels import IMPOSSIBLE, Covariates
from cdewlr._models.kernel import KernelSpecification
from cdewlr._models.specification import Specification
from cdewlr._regression.predictors import Predictor
from cdewlr._regression.responses import Responses
from cdewlr._regression.start import first_fit, weighted_quantiles
from cdewlr._response.atoms import off_atoms
from cdewlr._response.transforms import forward, inverse, log_slope
from cdewlr._smooths.splines import CubicBasis
from cdewlr._smooths.tailed import TailedSpline
from cdewlr._solvers.guard import Conditions, Guard
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError

_LONE, _LONE_SHARE = 2.5, 0.002  # so many rows, and this share of all, may lie outside each end
_OVERHANG = 0.04  # no band passes the responses by more than this share of their range
_WATCHED, _PROBES = 500, 3500  # the probes that have a weight from the start, and all of them
_GENTLE = 1.0  # the first weight of the watched probes together, for each row of the data
_POINTS = 28  # responses at which the density is compared, between the ends of the knots
_MARGINS = np.array([0.1, 0.2])  # and these, in ranges past the knots
_STEP = np.array([-0.015, 0.005])  # and these, in ranges past all but the lone responses
_FEWEST_VALUES = 12  # a smaller discrete support has no tails to speak of
_STIFF = 1e3  # the weight on a hidden tail's curvature, relative to the least that it may have


def build_guard(spec: Specification, sample: Sample) -> Guard | None:
    """None unless the kernel has ``s()`` of the response itself."""
    design = spec.design
    if not (isinstance(spec, KernelSpecification) and isinstance(design, Design)):
        return None
    bases = [f.smooth for f in design.factors.values() if f.smooth and f.expression.source == "_y"]
    if not bases or design.only or spec.training_range is None:
        return None
    tailed = isinstance(bases[0], TailedSpline)
    if design.discrete and not (tailed or _has_free_tails(spec, design)):
        return None
    spline = bases[0].inner if isinstance(bases[0], TailedSpline) else bases[0]
    assert isinstance(spline, CubicBasis)

    def scaled(y: Array) -> Array:
        return (spline.warp(forward(design.transform, y)) - spline.origin) / spline.unit

    def log_stretch(y: Array) -> Array:
        own = spline.warp.log_slope(forward(design.transform, y))
        return own + log_slope(design.transform, y)

    rows = subsample(sample).whole("")
    probes = _probes(design, rows)
    if design.atoms:
        rows = subsample(sample.where(functools.partial(off_atoms, design.atoms))).whole("")
    seen = np.clip(scaled(rows.y), 0, 1)
    low, high = _central_range(seen, rows.weight)
    grid = np.setdiff1d(_grid(spec, spline, low, high), design.atoms)
    edges = _bands(design, design.covariates(rows.frame), seen, rows.weight, probes)
    edges = np.clip(edges, -_OVERHANG, 1 + _OVERHANG)

    # 1. Between neighbouring points outside a band, the density on the spline's scale falls.
    #    The lines are the steps downwards, and then the steps upwards.
    u, steps = scaled(grid), np.diff(np.eye(len(grid)), axis=0)
    mix, side = np.vstack([-steps, steps]), np.repeat([0, 1], len(steps))
    outside = np.vstack([u[1:, None] < edges[0], u[:-1, None] > edges[1]])
    possible = np.abs(mix) @ (spec.kernel.exponent(spec.start, probes, grid) < IMPOSSIBLE / 10) == 0
    # Among the responses the rough regression may be what is wrong, so no mass there is stray.
    past, below = np.append(u[:-1] < low, u[1:] > high)[:, None], np.tri(*steps.shape)
    beyond = past * np.vstack([below, 1 - below])
    unseen = unseen_sides(sample)  # where a tail is unseen, so is the number of modes
    line, probe = np.nonzero((outside | past & ~unseen.any()) & possible & ~unseen[side, None])
    always, offset = outside[line, probe], -(mix @ log_stretch(grid))[line]
    watched = always & (probe < _WATCHED)
    weight = watched * _GENTLE * max(sample.nobs, 200) / min(len(probes), _WATCHED)
    found: list[tuple[Array, ...]] = [(line, probe, offset, weight, always)]
    log_length = np.log(np.gradient(u)) - log_stretch(grid)

    # 2. A hidden tail bends down, by a second difference that is the same in every row.
    for end in (0, 1) if tailed else ():
        assert isinstance(bases[0], TailedSpline)
        y = inverse(design.transform, bases[0].past(end, np.array([0.0, 0.25, 0.5])))
        if bases[0].hidden[end] and np.isfinite(log_stretch(y)).all():
            least, bend = (0.25 / bases[0].widest) ** 2, np.array([1.0, -2, 1])
            offset = least - bend @ (
                log_stretch(y)
                if design.jacobian
                else spline.warp.log_slope(forward(design.transform, y))
            )
            found.append(tuple(map(np.atleast_1d, (len(mix), 0, offset, _STIFF / least**2, False))))
            grid, mix = np.append(grid, y), linalg.block_diag(mix, bend)
            beyond = np.vstack([beyond, np.zeros(len(u))])
    *columns, always = map(np.concatenate, zip(*found, strict=True))
    conditions = Conditions(probes, grid, mix, *columns)
    if not conditions.weight.any():
        return None
    return Guard(spec.kernel, spec.coordinates.scale, conditions, log_length, beyond, always)


def _has_free_tails(spec: Specification, design: Design) -> bool:
    """Whether a discrete support is long, and covariates can reshape the response's smooth."""
    smooths = [
        name for name, f in design.factors.items() if f.smooth and f.expression.uses_response
    ]
    products = any(c.a and name in c.term for c in design.columns for name in smooths)
    return products and len(spec.nodes.y) >= _FEWEST_VALUES


def _grid(spec: Specification, spline: CubicBasis, low: float, high: float) -> Array:
    """Responses across the knots and a little past them, closer where the knots are.

    A short step lies across ``low`` and another across ``high``, to tell which side a mode is on.
    """
    knots = spline.knots
    place = np.linspace(0, 1, len(knots)) + (knots - knots[0]) / np.ptp(knots)
    u = np.interp(np.linspace(0, 2, _POINTS), place, knots)
    u = np.concatenate([u, knots[0] - _MARGINS, knots[-1] + _MARGINS, low - _STEP, high + _STEP])
    y = inverse(spec.design.transform, spline.warp.inverse(spline.origin + spline.unit * u))
    support = spec.support
    if support.discrete:
        return np.unique(support.nearest(y))
    return np.unique(y[(y > support.bounds[0]) & (y < support.bounds[1])])


def _probes(design: Design, rows: Rows) -> Covariates:
    coded = {c for f in design.factors.values() for e in f.labelled for c in e.columns}
    try:
        frame = probe_rows(rows, list(design.kinds), coded | design.categorical, _PROBES)
        return design.covariates(frame)
    except CDEError:  # a term is undefined between the rows' values, or in new combinations
        return design.covariates(rows.frame)


def _central_range(values: Array, weight: Array) -> Array:
    """The ends of all but the lone values."""
    lone = min(_LONE / weight.sum() + _LONE_SHARE, 0.1)
    return weighted_quantiles(values, weight, [lone, 1 - lone])


def _bands(
    design: Design, covariates: Covariates, u: Array, weight: Array, probes: Covariates
) -> Array:
    """The two edges (2, n) of each probe's band, for responses ``u`` in [0, 1]."""
    white, group, unit = _regressors(design, covariates.a, weight)
    x, new = (Predictor(white @ each.a) for each in (covariates, probes))
    rows = Responses(covariates, u, u[None], 0 * u, weight, None, None)
    try:
        phi = first_fit(x, rows, group, unit, robust=True).location
    except (CDEError, np.linalg.LinAlgError):  # most rows are fitted exactly
        return np.tile(_central_range(u, weight)[:, None], len(probes))
    return np.clip(new(phi), 0, 1) + _central_range(u - x(phi), weight)[:, None]


def _regressors(design: Design, a: Array, weight: Array) -> tuple[Array, Array, Array]:
    """A matrix that takes a(x) to the rough regression's columns; their groups and their units.

    Each term's unpenalised columns are made orthonormal, and all share one ridge. Otherwise two
    covariates that nearly repeat each other would send a probe's centre far from the data.
    """
    labels = {column.a: (column.penalty, column.term) for column in design.columns[::-1]}
    labels |= {column.a: ("", column.term) for column in design.columns if not column.penalty}
    labels |= {column.a: ("", column.term) for column in design.offsets if column.a not in labels}
    labels.pop(0, None)
    share, identity = weight / weight.sum(), np.eye(len(a))
    found, groups, units = [identity[:1]], [-1], [1.0]
    for number, label in enumerate(dict.fromkeys(labels.values()), 1):
        own = identity[[k for k in labels if labels[k] == label]]
        if not label[0]:
            own[:, 0] = -own @ a @ share
        size = np.sqrt((own @ a) ** 2 @ share) + 1e-300
        own /= size[:, None]
        if not label[0]:
            vectors, values, _ = np.linalg.svd(own @ a * np.sqrt(share), full_matrices=False)
            own = (vectors / values).T[values > 1e-9] @ own
        found.append(own)
        groups += [number if label[0] else 0] * len(own)
        units += list(size**-2) if label[0] else [1.0] * len(own)
    return np.vstack(found), np.unique(groups, return_inverse=True)[1] - 1, np.array(units)
