"""From a link's rows and columns to its baseline, its nodes and its start."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cdewlr._building.regression import Predictors
from cdewlr._building.regression_data import RegressionData
from cdewlr._data.rows import Rows
from cdewlr._families.tilted import Tilted
from cdewlr._families.tilted.baseline import Baseline, spline_bounds
from cdewlr._families.tilted.law import with_room
from cdewlr._families.tilted.links import apply_link, bounded, inverse_link, unbounded
from cdewlr._formula.design import Design
from cdewlr._likelihood.axis import build_axis
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.count_mesh import CountMesh
from cdewlr._likelihood.mixed_nodes import MixedNodes
from cdewlr._likelihood.nodes import MAX_NODES, Nodes, first_mesh
from cdewlr._models.regression import RegressionSpecification
from cdewlr._regression.design import dense_width, predictor
from cdewlr._regression.start import exact_fit
from cdewlr._response.supports import Counts, FiniteSet, Support
from cdewlr._runtime.variables import Variable
from cdewlr._smooths.standard import StandardSpline
from cdewlr._typing import Array

_PANEL_TOLERANCE = 1e-9  # as for a smooth kernel
_REACH = 1.2  # the spline's knots are even in asinh up to here: a little closer in the middle


def _described(data: RegressionData) -> Variable:
    """The responses that the named family must describe."""
    return (data.whole if data.support.discrete else data.whole.continuous).sample.response


def _spline_range(data: RegressionData) -> Array:
    """The ends of the spline, on its own scale. It stops at the responses: were it to fall away
    beyond them, a large mean could hide far out, where no row would contradict it.
    """
    support, y = data.support, _described(data)
    ends, bounds = np.array([y.min, y.max]), spline_bounds(support)
    if isinstance(support, FiniteSet):
        ends = np.array(support.bounds)
    elif support.discrete:  # so that the least count is not where the spline is level
        ends[0] -= 0.25
    # A censored row may be on an end of the support.
    middle = unbounded(np.array(y.mean()), bounds)
    return np.where(np.isfinite(t := unbounded(ends, bounds)), t, middle + [-3, 3])


def named_baseline(data: RegressionData, named: str) -> Baseline:
    """The named family, with any atoms."""
    support, atoms = data.support, data.whole.atoms.values if data.whole.atoms else ()
    dispersed, ends = named != "poisson", _spline_range(data)
    if isinstance(support, FiniteSet):  # the mean and the total leave this many to choose
        free = len(support.values) - 2
        atoms, dispersed = atoms[:free], len(atoms) < free
    scale = _described(data).mean(), ends.mean(), np.ptp(ends) / 2 / np.sinh(_REACH)
    return Baseline(named, support, *map(float, scale), dispersed, atoms)  # type: ignore[call-arg, arg-type]


def with_spline(baseline: Baseline, data: RegressionData) -> Baseline:
    """The learned baseline. Its spline's resolution grows slowly with the rows."""
    if isinstance(baseline.support, FiniteSet) and not baseline.dispersed:
        return baseline
    spans = 2 * round(np.clip(np.log10(_described(data).count) + 1, 3, 5))
    spline = StandardSpline.with_spans(spans, _REACH)
    return dataclasses.replace(baseline, dispersed=True, spline=spline)


def _predictor_range(design: Design, coefficients: Array, rows: Rows) -> tuple[float, float]:
    eta = predictor(design, rows.frame)(coefficients)
    return eta.min(), eta.max()


def _over_all_rows(design: Design, coefficients: Array, data: RegressionData) -> Array:
    """The least and the greatest value of the predictor."""
    task = functools.partial(_predictor_range, design, coefficients)
    each = np.array(data.whole.sample.split(dense_width(design) + 1).collect(task))
    return np.array([each.min(), each.max()])


def mean_range(spec: RegressionSpecification, data: RegressionData) -> Array:
    """The least and the greatest mean, at the start."""
    eta = _over_all_rows(spec.design.predictors[0], spec.first[spec.design.blocks[0]], data)
    return inverse_link(str(data.options.link), eta, spec.support.bounds).value


def panel_edges(named: RegressionSpecification, ends: Array) -> Array:
    """Responses that are two standard deviations apart, between two means of a closed form."""
    design, bounds = named.design, named.support.bounds
    member: Any = design.family.member(named.first[design.own], named.nodes)
    t = np.maximum(unbounded(ends, bounds), -100 if np.isfinite(bounds[0]) else -np.inf)
    margin = member.table.width
    means = bounded(np.linspace(t.min() - margin, t.max() + margin, 200), bounds)
    steps = np.sqrt(member.tilts(means).in_mean[2][1:]) * np.diff(means.value) / 2
    distance = np.append(0, np.cumsum(steps))
    count = int(min(np.nan_to_num(distance[-1]), MAX_NODES))
    return np.interp(np.arange(count), distance, means.value)


def _nodes(baseline: Baseline, data: RegressionData, breaks: ArrayLike) -> Nodes:
    breaks = np.append(baseline.breaks, breaks)
    support, atoms, high = baseline.support, np.array(baseline.atoms), data.extent[1]
    if isinstance(support, Counts):
        breaks = np.concatenate([breaks, atoms, atoms + 1])
        mesh = CountMesh.up_to(high := breaks.max(initial=high), breaks, _PANEL_TOLERANCE)
        return with_room(mesh, np.array([high]), baseline.centre)
    if (points := support.points(high)) is not None:
        return points
    quantiles = _described(data).quantiles([0, 0.25, 0.5, 0.75, 1])
    # The tails' ladders start inside the support, though a censored row may be on its end.
    inner = bounded(baseline.origin + baseline.unit * np.arange(-2, 3), support.bounds).value
    quantiles = np.where(np.isin(quantiles, support.bounds), inner, quantiles)
    singular = baseline.named != "normal"
    axis = build_axis(support.bounds, np.sort(quantiles), (singular, singular), lambda y: y)
    nodes = with_room(
        first_mesh(axis, breaks, _PANEL_TOLERANCE), np.append(quantiles, breaks), axis.center
    )
    return MixedNodes.of(nodes, atoms) if atoms.size else nodes  # type: ignore[arg-type]


def _level(predictors: Predictors, link: str, support: Support, unit: float) -> tuple[float, Array]:
    """A constant that gives about the right total and only possible means; and the offset."""
    sample, rows = predictors.data.whole.sample, predictors.pilot.whole("")
    level = float(apply_link(link, np.array(sample.response.mean()), support.bounds))
    if (offset := predictors.columns[0].offset) is None:
        return level, np.zeros(len(rows))
    if link == "log":
        level -= offset.max() + np.log(
            np.average(np.exp(offset - offset.max()), weights=rows.weight)
        )
    else:
        level -= np.average(offset, weights=rows.weight)
    if np.isfinite(limits := _limits(link, support)).any():
        offsets = _over_all_rows(
            predictors.designs[0], 0 * predictors.white[0].constant, predictors.data
        )
        lowest, highest = limits - offsets + [unit / 10, -unit / 10]
        level = np.fmin(np.fmax(level, lowest), highest)
    return float(level), offset


def specification(
    predictors: Predictors,
    baseline: Baseline,
    earlier: RegressionSpecification | None = None,
    breaks: ArrayLike = (),
) -> RegressionSpecification:
    """``earlier`` is a named family's fit to the pilot: the start. Panels meet at ``breaks``."""
    data, support, rows = predictors.data, baseline.support, predictors.pilot.whole("")
    link: str = data.options.link  # type: ignore[assignment]
    unit = float(data.whole.sample.response.std()) if link == "identity" else 1.0
    level, offset = _level(predictors, link, support, unit)
    terms = predictors.constant(0, level + np.average(offset, weights=rows.weight), unit)
    theta = _flat(baseline, rows, inverse_link(link, level + offset, support.bounds).value)
    known = {} if earlier is None else dict(zip(earlier.design.names, earlier.first, strict=True))
    learned = data.options.shape == "auto" and len(getattr(support, "values", ())) != 2
    family = Tilted(link, baseline, data.options.roles.exposure, learned)
    if baseline.spline is not None and not (first := baseline.columns[0]).penalty:
        anchor = known.get(family.own_label(first.name), theta[0])
        family = dataclasses.replace(family, anchor=float(anchor))
    own = Coordinates(np.eye(len(theta)), theta, np.empty((0, len(theta))))
    spec = predictors.specification(family, [terms, own], support, _nodes(baseline, data, breaks))
    spec = dataclasses.replace(spec, atoms=None if support.discrete else data.whole.atoms)
    # The pilot's coefficients might give some other row a mean that the support does not allow.
    unseen = predictors.for_pilot.pilot.n_rows != data.whole.sample.n_rows
    if earlier is None or (unseen and np.isfinite(_limits(link, support)).any()):
        return spec
    return spec.starting_from(known, earlier.first_smoothing)


def refuse_exact(predictors: Predictors) -> None:
    """Where the terms leave nothing of the responses, a search would end wherever rounding does."""
    data, rows, x = predictors.data, predictors.pilot.whole(""), predictors.columns[0]
    if data.support.discrete or not rows.exact.all():
        return
    free = x.columns[[not c.penalty for c in predictors.designs[0].columns[: len(x.columns)]]].T
    eta = apply_link(str(data.options.link), rows.y, data.support.bounds) - x(np.zeros(x.width))
    if np.isfinite(eta).all() and free.size and len(rows) == data.whole.sample.n_rows:
        left = eta - free @ np.linalg.lstsq(free, eta, rcond=None)[0]
        if np.abs(left).max() <= 1e-13 * np.abs(eta).max():
            raise exact_fit()


def _limits(link: str, support: Support) -> Array:
    """Those of the predictor, within which the support allows the mean."""
    return apply_link(link, np.array(support.bounds), support.bounds)


def _flat(baseline: Baseline, rows: Rows, mean: Array) -> Array:
    """The baseline's parameters for rows with these means, by the method of moments."""
    theta, first = np.zeros(len(baseline.columns)), int(baseline.dispersed)
    y, weight, (low, high) = rows.y, rows.weight, baseline.support.bounds
    if not baseline.support.discrete:
        on = y == np.array(baseline.atoms)[:, None]
        rest = ~on.any(axis=0) & (y > low) & (y < high)
        theta[1 : 1 + len(on)] = np.log((on @ weight + 0.5) / (rest @ weight + 0.5))
        y, weight = y[rest], weight[rest]
        mean = np.full(len(y), baseline.centre) if len(on) else mean[rest]
    if first and len(np.unique(y)) > 1:
        theta[0] = baseline.family.start(y, mean, weight)
    if not np.isfinite(theta).all():
        raise exact_fit()
    return theta
