"""Build the model of a kernel: its columns, its support and nodes, and its coordinates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cdewlr._fitting import domain
from cdewlr._fitting.aliasing import find_coordinates
from cdewlr._fitting.reading import ModelOptions, Training, check_rows
from cdewlr._fitting.structure import Structure
from cdewlr._formula import coding, parser
from cdewlr._formula.design import Design
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._response.supports import read_support
from cdewlr._response.transforms import Transform
from cdewlr._typing import Array
from cdewlr.exceptions import UnsupportedError


def build(
    formula: str, parsed: parser.Parsed, training: Training, options: ModelOptions
) -> Structure:
    def design(transform: Transform | None, jacobian: bool) -> Design:
        return coding.build_design(
            formula, parsed, training.sample, training.response, transform, jacobian
        )

    return assemble(training, design, options)


def assemble(
    training: Training,
    make_design: Callable[[Transform | None, bool], Design | FunctionDesign],
    options: ModelOptions,
    start: Array | None = None,
) -> Structure:
    """``make_design`` takes the transform, and whether the density needs its Jacobian."""
    if (options.scale, options.shape) != ("auto", "auto"):
        raise UnsupportedError(
            "scale= and shape= belong to a regression formula, whose right side does not use the "
            "response. A kernel's own terms already give the scale and the shape."
        )
    sample, response, census = training.sample, training.response, training.census
    asked, fixed = read_support(options.support), options.quadrature != "auto"
    transform = domain.read_transform(options.transform, sample)
    design = make_design(transform, isinstance(asked, str) or not asked.discrete)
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
    return Structure(design, support, center, *fields)
