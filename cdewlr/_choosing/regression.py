"""From a regression's formula and rows to its specification, by fits to the pilot sample."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection

import numpy as np

from cdewlr._building import domain, groups, location_scale
from cdewlr._building.location_scale import Scaled
from cdewlr._building.regression import Predictors, parametric
from cdewlr._building.regression_data import RegressionData
from cdewlr._choosing import candidates, hurdle, learned_shape, transform, transformation
from cdewlr._choosing.candidates import Candidate
from cdewlr._data.rows import Rows
from cdewlr._formula.design import Design
from cdewlr._formula.expression import Expression
from cdewlr._formula.parser import Parsed
from cdewlr._models.regression import RegressionSpecification
from cdewlr._regression.likelihood import is_asymptotic
from cdewlr._regression.parametric import ParametricFamily
from cdewlr._response.transforms import Log, Transform, forward
from cdewlr._typing import Array

_LITTLE_NOISE = 0.01  # of the response's standard deviation
_MANY_EDF = 0.15  # for each row
_BINS = 8  # along a covariate, in which a curve in the spread is sought


def build(formula: str, parsed: Parsed, data: RegressionData) -> RegressionSpecification:
    location = data.predictor(formula, parsed)
    predictors = pose(data, location)
    return hurdle.with_atoms(choose(predictors, scales(predictors))[0], location, data)


def pose(data: RegressionData, location: Design, minor: Collection[str] = ()) -> Predictors:
    family = data.options.shape
    count = 2 if isinstance(family, str) else len(family.predictors)
    return Predictors.of(data, location, {*minor, *data.nuisance}, count)


def scales(predictors: Predictors) -> list[tuple[Scaled, float]]:
    """The scales on which to try the pilot's rows, each with the nats that it must gain."""
    data, pilot = predictors.data, predictors.for_pilot
    plausible = functools.partial(transform.plausible, grouped=bool(predictors.designs[0].groups))
    if data.learns_transform:
        if data.options.discrete:
            return [(Scaled(pilot, None, robust=False), 0.0)]
        return [max(plausible(pilot), key=lambda pair: pair[0].start.score - pair[1])]
    if data.transform_is_free(predictors.designs[0]):
        if (tame := transform.without_wild_rows(pilot)) is pilot:
            return plausible(pilot)
        return [(Scaled(pilot, learned_shape.best_scale(plausible(tame)).transform), 0.0)]
    given = domain.read_transform(data.options.transform, data.training.sample)
    shape = data.options.shape
    return [(Scaled(pilot, given, shape == "auto", shape in ("auto", "t")), 0.0)]


def choose(
    predictors: Predictors, tried: list[tuple[Scaled, float]]
) -> tuple[RegressionSpecification, Candidate | None]:
    """The specification; and with a learned shape, the candidate from which it starts."""
    if predictors.designs[-1].formula == "auto" and _interpolates(tried[0][0]):
        predictors = predictors.without_scale_terms(list(predictors.designs[1].factors))
        tried = [
            (dataclasses.replace(s, predictors=predictors.for_pilot), nats) for s, nats in tried
        ]
    data, pilot, given, best = predictors.data, predictors.for_pilot, tried[0][0].transform, None
    shape: str | ParametricFamily = data.options.shape
    if isinstance(shape, ParametricFamily):
        spec = parametric(predictors, shape)
    elif data.kernel_terms is not None:
        spec = location_scale.with_kernel(predictors, given, shape, data.kernel_terms)
    elif data.learns_transform and shape != "auto":
        spec = transformation.named(predictors, tried[0][0], shape)
    elif shape == "auto":
        spec, best = _by_the_evidence(predictors, tried)
    else:
        spec = location_scale.named(tried[0][0], shape)
        if pilot is not predictors:
            spec = _on_all_rows(predictors, candidates.fit(spec, pilot.pilot))
    if spec.sample_summary.censored:
        domain.check_response(spec.design.response.name, data.training.sample, spec.support)
    nodes = spec.nodes
    while nodes.panels and len(nodes.y) < (data.options.n_points or 0):
        nodes = nodes.refined(np.ones(nodes.panels, dtype=bool))
    return dataclasses.replace(spec, nodes=nodes), best


def _by_the_evidence(
    predictors: Predictors, tried: list[tuple[Scaled, float]]
) -> tuple[RegressionSpecification, Candidate]:
    """A learned shape, or for survival times a learned transform unless that is plainly worse."""
    data, scaled = predictors.data, tried[0][0]
    times = data.options.roles.event is not None and scaled.support.bounds[0] >= 0
    either = times and data.transform_is_free(predictors.designs[0])
    if either:  # a shape that must be cut at time 0 is slow, and is tried only if it looks best
        best = max(tried, key=lambda pair: pair[0].start.score - pair[1])
        tried = [
            p
            for p in tried
            if isinstance(p[0].transform, Log) or (p is best and data.extent[0] > 0)
        ]
    shape = learned_shape.learn(tried) if tried and not data.learns_transform else None
    if shape is None or either:
        other = transformation.best(scaled)
        if shape is None or other.score + transform.MARGIN > shape.score:
            return transformation.on_all_rows(predictors, scaled, other.spec), other
    spec = _on_all_rows(predictors, shape)
    # A learned transform would be chosen on the pilot, which must have rows to spare for that.
    spare = (
        shape.edf[shape.spec.counted].sum() < transformation.MANY_EDF * scaled.predictors.pilot.nobs
    )
    thinned = scaled.predictors.pilot.nobs < data.training.sample.nobs
    if data.transform_is_free(predictors.designs[0]) and (spare or not thinned):
        fallback = functools.partial(_with_learned_transform, predictors, spec.design.transform)
        spec = dataclasses.replace(spec, fallback=fallback)
    return spec, shape


def _with_learned_transform(
    predictors: Predictors, base: Transform | None
) -> RegressionSpecification:
    """A sliding shape locks on to whatever is fixed in y. A learned transform takes that in."""
    scaled = Scaled(predictors.for_pilot, base)
    spec = transformation.on_all_rows(predictors, scaled, transformation.best(scaled).spec)
    return hurdle.with_atoms(spec, predictors.designs[0], predictors.data)


def _interpolates(scaled: Scaled) -> bool:
    """Whether the residuals are the location's own error of approximation, more than noise.

    A scale that changed would then give up on some region, and chase the rest to nothing.
    """
    start, rows = scaled.start, scaled.rows
    variance = np.cov(forward(scaled.transform, rows.y), aweights=rows.weight, ddof=0)
    return (
        start.sigma**2 < _LITTLE_NOISE**2 * variance and start.edf > _MANY_EDF * rows.weight.sum()
    )


def _on_all_rows(predictors: Predictors, best: Candidate) -> RegressionSpecification:
    """The candidate with all of a random effect's levels, and no needless curve in its scale."""
    small, pilot, sample = best.spec, predictors.for_pilot, predictors.data.training.sample
    if pilot is not predictors:
        return groups.with_effects(_carried(predictors, pilot, small), sample)
    location, scale = predictors.designs
    if not (scale.formula == "auto" and is_asymptotic(sample.nobs, len(small.first))):
        return small
    # Each curve would slow every pass, so one stays only if all the rows show a bend.
    smooth = {name: f for name, f in scale.factors.items() if f.smooth and not f.inputs}
    curves = {name: f.expression for name, f in smooth.items() if name not in location.factors}
    bare = _carried(predictors.without_scale_terms(curves), pilot, small)
    bends = _bends(bare, list(curves.values()), pilot)
    straight = [name for name, bent in zip(curves, bends, strict=True) if not bent]
    return _carried(predictors.without_scale_terms(straight), pilot, small)


def _carried(
    whole: Predictors, pilot: Predictors, small: RegressionSpecification
) -> RegressionSpecification:
    """The model on other columns, starting from the coefficients that it shares with them."""
    white, design = small.coordinates, small.design
    location, scale = (
        x(white.flat[b]).mean() for x, b in zip(pilot.columns, design.blocks, strict=True)
    )
    unit = white.scale[0, 0] / pilot.white[0].scale[0, 0]
    blocks = whole.constant(0, location, unit), whole.constant(1, scale), white[design.own]
    spec = whole.specification(design.family, blocks, small.support, small.nodes, small.ties)
    known = dict(zip(design.names, small.first, strict=True))
    return spec.starting_from(dict.fromkeys(spec.design.names, 0.0) | known, small.first_smoothing)


def _bends(
    spec: RegressionSpecification, covariates: list[Expression], pilot: Predictors
) -> list[bool]:
    """Whether the size of z in all the rows departs from a line along each covariate, by AIC."""
    frame, levels = pilot.pilot.whole("").frame, np.arange(1, _BINS) / _BINS
    edges = [(each, np.quantile(each.numbers(frame), levels)) for each in covariates]
    found = []
    for sums in pilot.data.training.sample.split().total(functools.partial(_binned, spec, edges)):
        count, x, size, square = sums[:, sums[0] > 0]
        line = np.polynomial.Polynomial.fit(x / count, size / count, 1, w=np.sqrt(count))
        variance = (square.sum() - size @ (size / count)) / count.sum()
        found.append(count @ (size / count - line(x / count)) ** 2 > 2 * (_BINS - 2) * variance)
    return found


def _binned(
    spec: RegressionSpecification, edges: list[tuple[Expression, Array]], rows: Rows
) -> Array:
    """For each covariate, the sums in its bins of 1, itself, a bounded |z| and that squared."""
    (m, log_sigma), w = spec.design.covariates(rows.frame).eta(spec.first), rows.weight
    size = 1 / (1 + np.abs(forward(spec.design.transform, rows.y) - m) * np.exp(-log_sigma))
    found = []
    for expression, own in edges:
        x = expression.numbers(rows.frame)
        cell = (x > own[:, None]).sum(axis=0, dtype=np.uint8).astype(np.intp)
        found.append([np.bincount(cell, v, _BINS) for v in (w, w * x, w * size, w * size**2)])
    return np.array(found)
