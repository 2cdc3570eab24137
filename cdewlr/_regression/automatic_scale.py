"""``scale="auto"``: each of the location's covariates, shrunk so that an idle one costs nothing."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping

import numpy as np
from scipy import linalg

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._formula.coding import INTERCEPT, design_of
from cdewlr._formula.design import CodedFactor, Column, Design, Product
from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import Factor
from cdewlr._formula.smooths import spline_factor, values_of
from cdewlr._smooths.choice import even_warp, without_outliers
from cdewlr._smooths.damper import Damper
from cdewlr._smooths.random_effect import RandomEffect
from cdewlr._smooths.splines import LevellingSpline
from cdewlr._typing import Array

MANY_VALUES = 10  # a covariate with this many can show a curve
_USUAL = "<usual>"  # the name of the factor that damps odd rows
_CURVE_SIZE = 6  # the basis for a covariate that the location takes as linear
# Past the data a curve levels off within this share of their range. A few odd rows can make its end
# steep, and the scale is its exponential.
_FADE = 0.01
_JOINT_SIZE = 16  # a spread shows far less detail than a mean, so a joint smooth is cut to this


def automatic_scale(location: Design, sample: Sample, minor: Collection[str] = ()) -> Design:
    """Main effects of the location's factors, each with a smoothing parameter of its own.

    A number enters as a line, centred, and level beyond its range less any outliers. Since spread
    seldom grows exactly exponentially, one with many values gets a curve too. The ``minor`` factors
    are left out, and so are random effects of many levels.
    """
    factors = {n: f for n, f in location.factors.items() if not (f.many_levels or n in minor)}
    plain = {n: f for n, f in factors.items() if f.levels is None and f.smooth is None}
    extents = _extents(plain, sample)
    terms: list[tuple[CodedFactor, list[Column]]] = []
    for name, factor in list(factors.items()):
        if isinstance(factor.smooth, LevellingSpline):
            spread = without_outliers(sample.variable(values_of(factor.expression)))
            if np.ptp(factor.smooth.breaks) > np.ptp(spread.quantiles) * (1 + 1e-6):
                size = max(factor.width + 1, 4)
                factors[name] = spline_factor(factor.expression, spread, size, even_warp(spread))
            terms.append(_curve(name, factors[name]))
        elif factor.smooth is not None:
            terms.append(_curve(name, factor))
        elif factor.levels is not None:
            terms.append(_contrasts(name, factor))
        elif factor.width > 1:
            terms.append(_line(name, extents[name]))
        else:
            spread = without_outliers(sample.variable(values_of(factor.expression)))
            extents[name][:2, 0] = spread.quantiles[[0, -1]]
            terms.append(_line(name, extents[name]))
            if spread.count >= MANY_VALUES and f"s({name})" not in factors:
                curve = spline_factor(factor.expression, spread, _CURVE_SIZE, even_warp(spread))
                factors[f"s({name})"] = curve
                coded, columns = _curve(f"s({name})", curve)
                terms.append((coded, columns[1:]))  # its line is there already
    factors = {name: _soon_level(factor) for name, factor in factors.items()}
    parts: list[Product] = [()]
    found, start = [INTERCEPT], 1
    damper = _damper(factors, sample)
    for coded, columns in terms:
        found += [dataclasses.replace(column, a=start + column.a) for column in columns]
        own = factors[coded.factor]
        damped = (
            damper is not None
            and not own.random
            and bool(set(own.expression.columns) & set(damper.expression.columns))
        )
        parts, start = [*parts, (coded, *[CodedFactor(_USUAL, 1)] * damped)], start + coded.width
    factors |= {_USUAL: damper} if damper else {}
    return design_of("auto", factors, sample, (parts, [], [()]), found)


def _soon_level(factor: Factor) -> Factor:
    if not isinstance(factor.smooth, LevellingSpline):
        return factor
    return dataclasses.replace(factor, smooth=dataclasses.replace(factor.smooth, fade=_FADE))


def _damper(factors: Mapping[str, Factor], sample: Sample) -> Factor | None:
    """For the covariates that have curves, each taken once and on its curve's own scale."""
    curves = {
        f.expression.columns: (Factor(f.expression), f.smooth.warp)
        for f in factors.values()
        if isinstance(f.smooth, LevellingSpline)
    }
    if len(curves) < 2:
        return None
    (inputs, warps), rows = zip(*curves.values(), strict=True), subsample(sample).whole("")
    basis = Damper.learn(np.vstack([factor(rows.frame) for factor in inputs]), rows.weight, warps)
    columns = tuple(dict.fromkeys(name for own in curves for name in own))
    own = Expression(_USUAL, "None", columns)
    return None if basis is None else Factor(own, 1, None, basis, inputs)


def without_terms(scale: Design, idle: Collection[str]) -> Design:
    """An automatic scale that neither has these terms nor evaluates their factors."""
    parts: list[Product] = [()]
    columns, removed = [INTERCEPT], 0
    for coded, *damper in scale.a_parts[1:]:
        if coded.factor in idle:
            removed += coded.width
            continue
        own = (column for column in scale.columns if column.term == coded.factor)
        parts.append((coded, *damper))
        columns += [dataclasses.replace(column, a=column.a - removed) for column in own]
    factors = {name: factor for name, factor in scale.factors.items() if name not in idle}
    return dataclasses.replace(scale, factors=factors, a_parts=tuple(parts), columns=tuple(columns))


def _extents(factors: Mapping[str, Factor], sample: Sample) -> dict[str, Array]:
    """The least, greatest and mean value (3, width) of each factor's columns."""
    found = sample.split().collect(functools.partial(_partial_extents, factors))
    stacked = {name: np.array([each[name] for each in found]) for name in factors}
    return {
        name: np.array(
            [v[:, 0].min(axis=0), v[:, 1].max(axis=0), v[:, 2].sum(axis=0) / sample.nobs]
        )
        for name, v in stacked.items()
    }


def _partial_extents(factors: Mapping[str, Factor], rows: Rows) -> dict[str, Array]:
    values = {name: factor(rows.frame) for name, factor in factors.items()}
    return {n: np.array([v.min(axis=1), v.max(axis=1), v @ rows.weight]) for n, v in values.items()}


def _line(name: str, extent: Array) -> tuple[CodedFactor, list[Column]]:
    width = extent.shape[1]
    coded = CodedFactor(name, width, None, float(extent[2].mean()), extent[:2])
    names = [name] if width == 1 else [f"{name}[{k}]" for k in range(width)]
    varies = np.flatnonzero(extent[0] < extent[1]).tolist()
    return coded, [Column(names[k], name, k, 0, 0, width > 1, name) for k in varies]


def _contrasts(name: str, factor: Factor) -> tuple[CodedFactor, list[Column]]:
    """Orthonormal contrasts, so that shrinking them treats every level alike."""
    levels = factor.levels or ()
    if len(levels) == 2:
        column = Column(f"{name}[T.{levels[1]}]", name, 0, 0, 0, False, name)
        return CodedFactor(name, 1, np.array([[-0.5], [0.5]])), [column]
    columns = [
        Column(f"{name}[H.{level}]", name, k, 0, 0, True, name)
        for k, level in enumerate(levels[1:])
    ]
    return CodedFactor(name, len(columns), -linalg.helmert(len(levels)).T), columns


def _curve(name: str, factor: Factor) -> tuple[CodedFactor, list[Column]]:
    assert factor.smooth is not None
    labels = (
        factor.smooth.levels if isinstance(factor.smooth, RandomEffect) else range(factor.width)
    )
    columns = [
        Column(f"{name}[{label}]", name, k, 0, 0, True).penalized(component)
        for k, (label, component) in enumerate(zip(labels, factor.smooth.components, strict=True))
        if k < _JOINT_SIZE or not factor.inputs
    ]
    return CodedFactor(name, factor.width), columns
