"""Transformation models' specifications. Each starts from a least-squares fit, with T a line."""

from __future__ import annotations

import dataclasses

import numpy as np

from cdewlr._building import domain, whitening
from cdewlr._building.regression import Predictors
from cdewlr._data.rows import Rows
from cdewlr._families.location_scale.shapes import FixedShape, StudentShape
from cdewlr._families.transformation.curves import IncreasingSpline, Thresholds
from cdewlr._families.transformation.family import Cumulative, Transformation
from cdewlr._formula.smooths import values_of
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Nodes, Points
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.ties import Ties
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import penalty_groups
from cdewlr._regression.responses import Responses
from cdewlr._regression.start import first_fit, weighted_quantiles
from cdewlr._response.supports import Support
from cdewlr._response.transforms import Log, Logit, Transform, forward
from cdewlr._typing import Array

_MOST_THRESHOLDS = 101  # as on a scale from 0 to 100
_SPANS_A_DECADE = 4  # for each tenfold of the events
# A logistic tail in log y may leave y with no mean, though no data speak for it. So where we chose
# the shape, T bends beyond the data, and the tail becomes like a log-normal's.
_BEND = 0.5
_FAR = 3  # a covariate is far from 0 if this many of its ranges lie between
_APART = 1.5  # cells between knots, at least; with fewer, T would follow the values' grid
_FIRST_ROUGHNESS = 0.3  # the standard deviation of a step in T's log slope, at first


class TransformationBuilder:
    """What the models with different shapes share. ``base`` is used if the support is the line."""

    def __init__(self, predictors: Predictors, support: Support, base: Transform | None) -> None:
        self.predictors, self.support, self.rows = predictors, support, predictors.pilot.whole("")
        self.ties: Ties | None = None
        self.nodes: Nodes = support.points(predictors.data.extent[1]) or Points(*np.empty((2, 0)))
        self.family = self._discrete() if support.discrete else self._continuous(base)
        scale, columns = predictors.white[0].scale, predictors.designs[0].columns
        x, group = predictors.columns[0].whitened(scale), penalty_groups(columns)
        rows = self._responses(self.family)
        if support.discrete:  # least squares on windows might separate them
            rows = dataclasses.replace(rows, t=rows.t + [[-0.4], [0], [0.4]], censored=None)
        self.start = first_fit(x, rows, group, np.diag(scale) ** 2, robust=False)

    def _responses(self, family: Transformation | Cumulative) -> Responses:
        rows, ones = self.rows, Covariates(np.ones((1, len(self.rows))))
        own = Observations(ones, rows.y, rows.weight, rows.censored)
        return family.responses(self.support, self.ties, own)

    def _spline(self, u: Array, cells: Array, ends: Array) -> IncreasingSpline:
        """Knots at quantiles of the events, closer in the tails, and at the ends of the data.

        ``cells`` are the widths that tied rows stand for.
        """
        rows, sample = self.rows, self.predictors.data.training.sample
        events = (
            np.ones(len(rows), bool) if rows.censored is None else np.isfinite(rows.censored[1])
        )
        events = events if len(np.unique(u[events])) > 1 else np.ones(len(rows), bool)
        count = sample.nobs * np.average(events, weights=rows.weight)
        spans = max(int(_SPANS_A_DECADE * np.log10(count)), 2)
        levels = (1 - np.cos(np.pi * np.arange(1, spans) / spans)) / 2
        inner = weighted_quantiles(u[events], rows.weight[events], levels.tolist())
        knots = [min([*ends, u.min()]), max([*ends, u.max()])]
        rooms = _APART * np.interp(inner, np.sort(u[events]), cells[events][np.argsort(u[events])])
        for knot, room in zip(inner, rooms, strict=True):
            if np.abs(np.subtract(knots, knot)).min() > room:
                knots.append(knot)
        return IncreasingSpline(np.sort(knots))

    def _continuous(self, base: Transform | None) -> Transformation:
        data, (lower, upper) = self.predictors.data, self.support.bounds
        if np.isfinite([lower, upper]).any():
            base = Log() if (lower, upper) == (0, np.inf) else Logit(lower, upper)
        self.ties = domain.find_ties(data.spread, data.pilot, self.support)
        within = self.rows.y[(self.rows.y > lower) & (self.rows.y < upper)]
        within = within if within.size else np.array([(lower + upper) / 2])
        inside = float(lower + within.min()) / 2, float(upper + within.max()) / 2
        moved = zip(self.support.bounds, inside, data.extent, strict=True)
        notes = [
            f"A response of {b:g} stands for any from there to {v:.4g}."
            for b, v, seen in moved
            if seen == b
        ]
        family = Transformation(
            "normal", IncreasingSpline(np.arange(2.0)), base, inside, notes=(*notes,)
        )
        ends = forward(base, np.clip(data.extent, lower, upper))
        own = self._responses(family)
        cells = np.nan_to_num(np.ptp(own.censored, axis=0), posinf=0) * self.rows.exact  # type: ignore[arg-type]
        curve = self._spline(own.t[0], cells, ends[np.isfinite(ends)])
        if base is not None and data.options.shape == "auto":
            below, above = base._exponential
            curve = IncreasingSpline(curve.knots, (_BEND * below, _BEND * above))
        return dataclasses.replace(family, curve=curve)

    def _discrete(self) -> Cumulative:
        """Free thresholds between the values seen, if those are few; and otherwise a spline."""
        data, support = self.predictors.data, self.support
        sample, values = data.training.sample, getattr(support, "values", ())
        seen = sample.variable(_exact_responses).distinct(_MOST_THRESHOLDS) if values else None
        usable = seen is not None and (len(seen) == len(values) or not sample.roles.windows)
        if seen is not None and usable and (data.options.transform != "spline" or len(values) < 4):
            levels = tuple(support.text(value) for value in seen)
            return Cumulative("normal", Thresholds(levels), None, tuple(seen.tolist()))
        family = Cumulative("normal", IncreasingSpline(np.arange(2.0)), None, values)
        u = self._responses(family).t[0]
        return dataclasses.replace(family, curve=self._spline(u, 0 * u, np.empty(0)))

    def specification(self, shape: str, constant_scale: bool = False) -> RegressionSpecification:
        predictors, family = self.predictors, dataclasses.replace(self.family, shape=shape)
        if constant_scale:
            predictors = predictors.without_scale_terms(list(predictors.designs[1].factors))
        named = StudentShape() if shape == "t" else FixedShape(shape)
        centre, variance = named.body(named.start)
        sigma = self.start.sigma / np.sqrt(variance)
        location = predictors.white[0].scale @ self.start.location / sigma
        predictors, centred = _with_centred_scale(predictors)
        family = dataclasses.replace(family, notes=(*family.notes, *centred))
        predictors, location, level = predictors.without_intercepts(location)

        # T starts as the first fit's line. Without covariates, it has the responses' own spread.
        u, weight, curve = self._responses(family).t.mean(axis=0), self.rows.weight, family.curve
        mean = np.average(u, weights=weight)
        spread = max(np.sqrt(np.average((u - mean) ** 2, weights=weight) / variance), sigma)

        def line(intercept: float, slope: float) -> Array:
            if not isinstance(curve, IncreasingSpline):
                return np.r_[intercept + slope * np.arange(1, len(curve.columns) + 1), named.start]
            level = intercept + slope * curve.origin
            return np.r_[level, np.log(slope), 0 * curve.knots, named.start]

        flat, first = line(centre - mean / spread, 1 / spread), line(centre - level, 1 / sigma)
        own = Coordinates(np.eye(len(flat)), flat, np.empty((0, len(flat))))
        blocks = [Coordinates(w.scale, 0 * w.constant, w.varying) for w in predictors.white]
        spec = predictors.specification(family, [*blocks, own], self.support, self.nodes, self.ties)
        smoothing = dict(zip(spec.components, self.start.smoothing * sigma**2, strict=False))
        spec = spec.starting_from({}, smoothing | {"transform": _FIRST_ROUGHNESS**-2})
        return dataclasses.replace(spec, first=np.concatenate([location, blocks[1].flat, first]))


def _with_centred_scale(predictors: Predictors) -> tuple[Predictors, list[str]]:
    """The scale is 1 where its covariates are 0. If that is far from the data, as for a calendar
    year, every coefficient would be in an absurd and uncertain unit. Also gives the notes.

    Shrunken levels are centred too. Otherwise they could move nearly every row's scale at once,
    and with it the unit in which the location is penalised, so that the fit would never settle.
    """
    (location, scale), sample, notes = predictors.designs, predictors.data.training.sample, []
    parts = list(scale.a_parts)
    for k, (coded, *_) in ((k, part) for k, part in enumerate(parts) if len(part) == 1):
        factor = scale.factors[coded.factor]
        shrunken = factor.random or (factor.levels is not None and scale.formula == "auto")
        if shrunken and not factor.many_levels:
            rows = predictors.pilot.whole("")
            means = np.average(scale.products([(coded,)], rows.frame), 1, rows.weight)
            parts[k] = (dataclasses.replace(coded, shift=means[:, None]),)
        elif (
            factor.levels is None
            and factor.smooth is None
            and factor.width == 1
            and not np.any(coded.shift)
        ):
            x, fixed = (
                sample.variable(values_of(factor.expression)),
                (c.term for c in scale.offsets),
            )
            if max(x.min, -x.max) > _FAR * (x.max - x.min) and coded.factor not in fixed:
                parts[k] = (dataclasses.replace(coded, shift=float(x.mean())),)
                notes.append(f"In the scale, {coded.factor} is centred at {x.mean():.6g}.")
    if all(new is old for new, old in zip(parts, scale.a_parts, strict=True)):
        return predictors, notes
    scale = dataclasses.replace(scale, a_parts=tuple(parts))
    white = predictors.white[0], whitening.whiten([scale], sample, predictors.pilot)[1][0]
    return dataclasses.replace(predictors, designs=(location, scale), white=white), notes


def _exact_responses(rows: Rows) -> Array:
    return rows.y[rows.exact]
