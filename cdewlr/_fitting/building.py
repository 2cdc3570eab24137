"""From a formula or a function, and data, to a ``Structure``."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._data.alignment import Beside
from cdewlr._data.sample import Remote, Sample
from cdewlr._fitting import domain, regression
from cdewlr._fitting.aliasing import find_coordinates
from cdewlr._fitting.reading import ModelOptions, check_rows, needed_columns, read_sample
from cdewlr._fitting.structure import Structure
from cdewlr._formula import coding, parser
from cdewlr._formula.design import Column, Design
from cdewlr._formula.expression import Expression
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._response.supports import read_support
from cdewlr._response.transforms import Transform
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError, UnsupportedError


def from_formula(
    formula: str, source: pd.DataFrame | Remote, scope: Mapping[str, Any], options: ModelOptions
) -> tuple[Structure, Sample]:
    columns = list(source.columns)
    left = formula.partition("~")[0].strip() if isinstance(formula, str) else ""
    # Censoring bounds can stand for a response that has no column of its own.
    notional = options.roles.censored is not None and left.isidentifier() and left not in columns
    rows = len(source) if isinstance(source, pd.DataFrame) else None
    parsed = parser.parse(formula, columns + [left] * notional, scope, rows)
    if parsed.response is None:
        raise FormulaError("The formula needs a response on its left, as in y ~ y + x:y.")
    if not any(draft.expression.uses_response for draft in parsed.factors.values()):
        return regression.build(
            formula, parsed, columns + [left] * notional, source, scope, options
        )
    coding.check_terms(parsed, parsed.response.expression.name)

    def design(
        sample: Sample, response: Expression, transform: Transform | None, jacobian: bool
    ) -> Design:
        return coding.build_design(formula, parsed, sample, response, transform, jacobian)

    return _assemble(
        source, needed_columns(parsed), parsed.outside, parsed.response, design, options
    )


def from_function(
    function: Callable[..., Any],
    jac: Callable[..., Any] | None,
    source: pd.DataFrame | Remote,
    response: str,
    covariates: Sequence[str] | None,
    start: pd.Series,
    options: ModelOptions,
) -> tuple[Structure, Sample]:
    if covariates is None:
        taken = [response, *options.roles.columns]
        covariates = [name for name in source.columns if name not in taken]
    names = list(covariates)
    columns = tuple(Column(name, name, 0, 0, 0) for name in start.index)
    theta = start.to_numpy()
    steps = 6e-6 * np.where(theta == 0, 1, np.abs(theta))

    def design(
        sample: Sample, y: Expression, transform: Transform | None, jacobian: bool
    ) -> FunctionDesign:
        kinds = {name: sample.kinds[name] for name in names}
        return FunctionDesign(function, jac, y, transform, jacobian, kinds, columns, steps)

    return _assemble(source, names, {}, parser.column_draft(response), design, options, theta)


def _assemble(
    source: pd.DataFrame | Remote,
    covariates: list[str],
    outside: Mapping[str, Beside],
    draft: parser.Draft,
    make_design: Callable[..., Design | FunctionDesign],
    options: ModelOptions,
    start: Array | None = None,
) -> tuple[Structure, Sample]:
    if (options.scale, options.shape) != ("auto", "auto"):
        raise UnsupportedError(
            "scale= and shape= belong to a regression formula, whose right side does not use the "
            "response. A kernel's own terms already give the scale and the shape."
        )
    sample, response, census = read_sample(source, covariates, outside, draft, options)
    asked, fixed = read_support(options.support), options.quadrature != "auto"
    transform = domain.read_transform(options.transform, sample)
    design = make_design(sample, response, transform, isinstance(asked, str) or not asked.discrete)
    check_rows(design.columns, sample)

    where = domain.Domain(design, sample, start)
    support = where.support(asked, fixed)
    if isinstance(asked, str) and census.censored:
        domain.check_response(response.name, sample, support)
    nodes, points = where.nodes(support, None if fixed else options.n_points), None
    if fixed:
        count = options.n_points or 100
        points = domain.fixed_nodes(options.quadrature, count, options.rng, support, transform)
    where.check_finite((points or nodes).y)

    aliased: tuple[str, ...] = ()
    if isinstance(design, Design):
        keep, coordinates = find_coordinates(design, sample, where.across_data(points or nodes))
        aliased = tuple(np.array(design.names)[~keep].tolist())
        design = design.keeping(keep)
    else:
        size = len(design.columns)
        coordinates = Coordinates(np.eye(size), np.array(start), np.empty((0, size)))
    center = float(where.quantiles[2])
    fields = (nodes, points, options.quadrature, coordinates, aliased, census, where.ties(support))
    return Structure(design, support, center, *fields), sample
