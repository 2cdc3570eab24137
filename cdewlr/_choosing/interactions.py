"""The joint smooth of ``y ~ .``, shaped by what an additive fit leaves unexplained."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from cdewlr._building.location_scale import Scaled
from cdewlr._choosing import learned_shape
from cdewlr._formula.design import CodedFactor, Column, Design, width
from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import Factor
from cdewlr._formula.smooths import as_input, standardize_inputs
from cdewlr._regression.design import dense_width
from cdewlr._smooths.joint import JointBasis
from cdewlr._smooths.relevance import learn_stretch
from cdewlr._typing import Array

NAME = "s(.)"
_SIZE_AT_1000, _LARGEST = 150, 500  # columns, which grow as the cube root of the rows
_ROWS_EACH = 2.5  # the stretches are learned on this many rows for each column, and at least
_FEWEST_ROWS = 250  # on these, since each step costs the cube of their number
_GUESS, _WILD = 1.5, 2.0
_MOST_EACH = 0.5  # columns for each row
# The columns are this many times the degrees of freedom that are expected, within these multiples
# of the usual number.
_SPARE, _LEEWAY = 1.1, (0.5, 1.7)


def joint_smooth(
    scales: list[tuple[Scaled, float]], names: Sequence[str]
) -> tuple[Factor, Scaled] | None:
    """A joint smooth of these factors, and the scale that suits it; None for one factor."""
    scaled = scales[0][0]
    predictors, location, rows = scaled.predictors, scaled.predictors.designs[0], scaled.rows
    names = [
        name
        for name in location.factors
        if name in names and not location.factors[name].many_levels
    ]
    if len(names) < 2:
        return None
    scaled = learned_shape.best_scale(scales)
    start = scaled.start
    inputs = tuple(_variable(location.factors[name]) for name in names)
    standardizer, v, variable = standardize_inputs(inputs, predictors.pilot, trimmed=True)
    # Repeats of a row leave no residual between them, and tempt the fit to pass through it.
    distinct = np.unique(np.vstack([v, rows.y]), axis=1).shape[1]
    nobs = predictors.data.training.sample.nobs * distinct / len(rows)
    usual = min(_SIZE_AT_1000 * (nobs / 1000) ** (1 / 3), _LARGEST)
    # Rows are taken evenly along the response, so their order in the data does not matter.
    count = min(len(rows), max(_FEWEST_ROWS, int(_ROWS_EACH * usual)))
    some = np.lexsort((start.residuals, rows.y))[np.linspace(0, len(rows) - 1, count).astype(int)]
    # Wild responses are clipped, but not a corner that the additive model merely fails to reach.
    limit = max(5 * start.sigma, _WILD * np.quantile(np.abs(start.residuals), 0.98))
    target = np.clip(start.residuals[some], -limit, limit)
    guess = _guess(scaled, names)
    stretch, edf = learn_stretch(standardizer(v[:, some]), variable, target, guess)
    wanted = np.clip(_SPARE * edf * (nobs / count) ** 0.25, usual * _LEEWAY[0], usual * _LEEWAY[1])
    repeats = predictors.pilot.nobs / distinct
    size = max(int(min(wanted, nobs * _MOST_EACH / repeats**2)), 3)
    basis = JointBasis.learn(
        standardizer, v, rows.weight, stretch[variable], size, np.empty(0, dtype=int)
    )
    columns = tuple(c for factor in inputs for c in factor.expression.columns)
    factor = Factor(Expression(NAME, "None", columns), len(basis.components), None, basis, inputs)
    return factor, scaled


def _variable(factor: Factor) -> Factor:
    return factor if factor.random else as_input(Factor(factor.expression, levels=factor.levels))


def _guess(scaled: Scaled, names: Sequence[str]) -> Array:
    """Stretches that favour the variables with large main effects, and neglect none."""
    x, theta = scaled.predictors.columns[0], scaled.location
    terms = np.array([column.term for column in scaled.predictors.designs[0].columns])
    effects = np.array([x(theta * (terms == name)).std() for name in names])
    return _GUESS * np.sqrt((effects / (effects.sum() + 1e-300) + 0.5 / len(names)) / 1.5)


def with_term(location: Design, factor: Factor) -> Design:
    """The joint smooth goes after the dense columns, and before any sparse ones and offsets."""
    assert factor.smooth is not None
    count, starts = dense_width(location), np.cumsum([0, *map(width, location.a_parts)]).tolist()
    later = (*location.columns[count:], *location.offsets)
    first = later[0].a if later else starts[-1]
    new = [
        Column(f"{NAME}[{k}]", NAME, first + k, 0, 0, True).penalized(component)
        for k, component in enumerate(factor.smooth.components)
    ]

    def moved(columns: Sequence[Column]) -> tuple[Column, ...]:
        return tuple(dataclasses.replace(column, a=column.a + len(new)) for column in columns)

    place = starts.index(first)
    return dataclasses.replace(
        location,
        formula=f"{location.formula} + {NAME}",
        factors={**location.factors, NAME: factor},
        a_parts=(
            *location.a_parts[:place],
            (CodedFactor(NAME, len(new)),),
            *location.a_parts[place:],
        ),
        columns=(*location.columns[:count], *new, *moved(location.columns[count:])),
        offsets=moved(location.offsets),
    )
