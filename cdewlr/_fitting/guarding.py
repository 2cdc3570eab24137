"""Decide where a smooth kernel's density must fall. ``_solvers/guard.py`` then holds it to that.

A rough regression gives each probe row a centre and a spread, and so a band that would hold all but
the two or three most extreme responses. Outside its band, a density must fall at least as fast as
a power of the distance from the centre. A real second mode is inside the band, and an outlier not.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import linalg

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample, unseen_sides
from cdewlr._data.subsample import subsample
from cdewlr._fitting.audit import OVERHANG, Audit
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
# A band reaches at least this many standard deviations, and this share of the response's range.
_LEAST_REACH, _LEAST_SHARE = 2.5, 0.04
_PAST_THE_DATA = 2.0  # in standard deviations: a band passes the last response only for this
_POWER = 1.5  # slower than Cauchy's 2, so that no real tail is held down
_STRENGTH = 1.0  # the weight of all probes together, for each row of the data
_POINTS = 28  # responses at which the density is compared
_SPARE, _AUDIT_POINTS = 3000, 80  # an audit has this many more probes, and this many responses
_AUDIT_MARGINS = (0.02, 0.05, 0.1, 0.2)  # and these, in ranges past the knots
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

    rows, grid = subsample(sample).whole(""), _grid(spec, spline, _POINTS)
    pool, count = _probes(design, rows)
    if design.atoms:
        rows = subsample(sample.where(functools.partial(off_atoms, design.atoms))).whole("")
        grid = grid[~np.isin(grid, design.atoms)]
    covariates = design.covariates(rows.frame)
    seen = np.clip(scaled(rows.y), 0, 1)
    centre, edges = _bands(design, covariates, seen, rows.weight, pool)
    probes, sides = pool[:count], np.flatnonzero(~unseen_sides(sample)).tolist()
    fine = _grid(spec, spline, _AUDIT_POINTS, _AUDIT_MARGINS)
    fine = fine[~np.isin(fine, design.atoms)]
    lone = _lone_share(rows.weight)
    ends = weighted_quantiles(seen, rows.weight, [lone, 1 - lone])
    audit = Audit(spec.kernel, pool, fine, scaled(fine), log_stretch(fine), edges, ends, sides)

    # 1. Between neighbouring points outside a band, the density on the spline's scale falls.
    u, steps = scaled(grid), np.diff(np.eye(len(grid)), axis=0)
    mix = np.vstack([-steps, steps])
    found: list[tuple[Array, ...]] = []
    possible = np.abs(mix) @ (spec.kernel.exponent(spec.start, probes, grid) < IMPOSSIBLE / 10) == 0
    weight = _STRENGTH * max(sample.nobs, 200) / len(probes)
    for side in sides:
        inner, outer, sign = (u[:-1], u[1:], 1) if side else (u[1:], u[:-1], -1)
        outside = sign * (inner[:, None] - edges[side, :count]) > 0
        past = sign * (inner[:, None] - side) > OVERHANG
        line, probe = np.nonzero((outside | past) & possible[: len(steps)])
        ratio = (outer[line] - centre[probe]) / (inner[line] - centre[probe])
        ratio = np.where(outside[line, probe], ratio, 1)
        line += side * len(steps)
        offset = _POWER * np.log(ratio) - (mix @ log_stretch(grid))[line]
        found.append((line, probe, offset, np.full(len(line), weight)))

    # 2. A hidden tail bends down, by a second difference that is the same in every row.
    for side in (0, 1) if tailed else ():
        assert isinstance(bases[0], TailedSpline)
        y = inverse(design.transform, bases[0].past(side, np.array([0.0, 0.25, 0.5])))
        if bases[0].hidden[side] and np.isfinite(log_stretch(y)).all():
            least, bend = (0.25 / bases[0].widest) ** 2, np.array([1.0, -2, 1])
            offset = least - bend @ (
                log_stretch(y)
                if design.jacobian
                else spline.warp.log_slope(forward(design.transform, y))
            )
            found.append(tuple(np.array([v]) for v in (len(mix), 0, offset, _STIFF / least**2)))
            grid, mix = np.append(grid, y), linalg.block_diag(mix, bend)
    if not found:
        return None
    conditions = Conditions(probes, grid, mix, *map(np.concatenate, zip(*found, strict=True)))
    return Guard(spec.kernel, spec.coordinates.scale, (conditions,), audit)


def _has_free_tails(spec: Specification, design: Design) -> bool:
    """Whether a discrete support is long, and covariates can reshape the response's smooth."""
    smooths = [
        name for name, f in design.factors.items() if f.smooth and f.expression.uses_response
    ]
    products = any(c.a and name in c.term for c in design.columns for name in smooths)
    return products and len(spec.nodes.y) >= _FEWEST_VALUES


def _grid(
    spec: Specification, spline: CubicBasis, count: int, margins: tuple[float, ...] = ()
) -> Array:
    """Responses from one end of the knots to the other, closer where the knots are."""
    knots = spline.knots
    place = np.linspace(0, 1, len(knots)) + (knots - knots[0]) / np.ptp(knots)
    u = np.interp(np.linspace(0, 2, count), place, knots)
    u = np.concatenate([u, knots[0] - np.array(margins), knots[-1] + np.array(margins)])
    y = inverse(spec.design.transform, spline.warp.inverse(spline.origin + spline.unit * u))
    support = spec.support
    if support.discrete:
        return np.unique(support.nearest(y))
    return np.unique(y[(y > support.bounds[0]) & (y < support.bounds[1])])


def _probes(design: Design, rows: Rows) -> tuple[Covariates, int]:
    """All probes, and how many of the first are watched from the start.

    A term may be undefined between the rows' values, or in new combinations of them.
    """
    names = list(design.kinds)
    coded = {c for f in design.factors.values() for e in f.labelled for c in e.columns}
    try:
        pool = design.covariates(probe_rows(rows, names, coded | design.categorical, _SPARE))
    except CDEError:
        return design.covariates(rows.frame), len(rows)
    return pool, max(len(pool) - _SPARE, 1)


def _lone_share(weight: Array) -> float:
    return float(min(_LONE / weight.sum() + _LONE_SHARE, 0.1))


def _bands(
    design: Design, covariates: Covariates, u: Array, weight: Array, probes: Covariates
) -> tuple[Array, Array]:
    """Each probe's centre (n,) and its band's two edges (2, n), for responses ``u`` in [0, 1]."""
    white, group, unit = _regressors(design, covariates.a, weight)
    x, new = (Predictor(white @ each.a) for each in (covariates, probes))

    def regress(target: Array) -> tuple[Array, Array]:
        rows = Responses(covariates, target, target[None], 0 * target, weight, None, None)
        try:
            phi = first_fit(x, rows, group, unit, robust=True).location
        except (CDEError, np.linalg.LinAlgError):  # most rows are fitted exactly
            return np.full(len(x), np.median(target)), np.full(len(new), np.median(target))
        return x(phi), new(phi)

    fitted, centre = regress(u)
    centre = np.clip(centre, 0, 1)
    distance = np.abs(u - fitted)
    log_spread, at_probes = regress(np.log(distance + np.average(distance, weights=weight) / 10))
    z = (u - fitted) / np.exp(log_spread)
    lone = _lone_share(weight)
    low, first, third, high = weighted_quantiles(z, weight, [lone, 0.25, 0.75, 1 - lone])
    spread = np.exp(np.clip(at_probes, log_spread.min(), log_spread.max()))
    deviation = (third - first) / 1.35
    reach = np.maximum([-low, high], _LEAST_REACH * deviation)[:, None] * spread
    reach = np.minimum(reach, np.maximum([centre, 1 - centre], _PAST_THE_DATA * deviation * spread))
    return centre, centre + np.array([[-1], [1]]) * np.maximum(reach, _LEAST_SHARE)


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
