"""Build the model of a regression formula: its columns, and then what a pilot fit chooses."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import listing
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Remote, Sample
from cdewlr._fitting import choosing, domain, pilot, whitening
from cdewlr._fitting.reading import ModelOptions, check_rows, needed_columns, read_sample
from cdewlr._fitting.regression_structure import RegressionStructure
from cdewlr._formula import coding, parser
from cdewlr._formula.parser import Parsed
from cdewlr._formula.smooths import WarpChooser
from cdewlr._regression.automatic_scale import automatic_scale
from cdewlr._regression.design import RegressionDesign, in_block
from cdewlr._regression.shapes import NAMED, FixedShape, StudentShape
from cdewlr._response.supports import Support, read_support
from cdewlr._smooths import choice
from cdewlr._smooths.basis import Spread, Warp
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError, FormulaError, UnsupportedError


def build(
    formula: str,
    parsed: Parsed,
    columns: Sequence[str],
    source: pd.DataFrame | Remote,
    scope: Mapping[str, Any],
    options: ModelOptions,
) -> tuple[RegressionStructure, Sample]:
    assert parsed.response is not None
    name, asked = parsed.response.expression.name, read_support(options.support)
    _refuse_unsupported(name, parsed, asked, options)
    # 1. Read the three formulas, and the rows that they need.
    rows = len(source) if isinstance(source, pd.DataFrame) else None
    read = functools.partial(parser.parse, scope=scope, rows=rows)
    scale_terms = _read_scale(options.scale, name, columns, read)
    kernel_terms = _read_kernel(options.shape, name, columns, read)
    formulas = [each for each in (parsed, scale_terms, kernel_terms) if each is not None]
    outside = {key: value for each in formulas for key, value in each.outside.items()}
    sample, response, census = read_sample(
        source, needed_columns(*formulas), outside, parsed.response, options
    )
    # 2. Lay out the location and the scale, and drop their aliased columns.
    spread, few = Spread.of(sample.response), whitening.subsample(sample)
    transform = domain.read_transform(options.transform, sample)
    choose = _warp_chooser(few, spread)
    location = coding.build_predictor(formula, parsed, sample, choose)
    if scale_terms is None:
        scale = automatic_scale(location, sample, choose)
    else:
        scale = coding.build_predictor(options.scale, scale_terms, sample, choose)
    shape = StudentShape() if options.shape == "t" else FixedShape("normal")
    shape = FixedShape(options.shape) if options.shape in NAMED[:3] else shape
    design = RegressionDesign(formula, response, transform, location, scale, shape)
    check_rows(design.columns, sample)
    design, aliased, few, white = whitening.whiten(design, sample, few)
    # 3. Fit the subsample, to choose what was left to the data and to find a start.
    problem = pilot.Problem(design, few, white, spread, asked, census, domain.extent(sample))
    if options.shape == "auto":
        free = (
            options.transform is None
            and not location.offsets
            and response.source.startswith("_col(")
        )
        structure = choosing.learn(problem, choose_transform=free and len(response.columns) == 1)
    elif kernel_terms is not None:
        structure = pilot.with_kernel(problem, options.shape, kernel_terms, sample)
    else:
        structure = pilot.with_named_shape(problem)
    if census.censored:
        domain.check_response(name, sample, structure.support)
    nodes = structure.nodes
    while len(nodes.y) < (options.n_points or 0):
        nodes = nodes.refined(np.ones(nodes.panels, dtype=bool))
    aliased += tuple(in_block("shape", column) for column in structure.aliased)
    return dataclasses.replace(structure, nodes=nodes, aliased=aliased), sample


def _refuse_unsupported(
    name: str, parsed: Parsed, asked: Support | str, options: ModelOptions
) -> None:
    coding.check_offsets(parsed)
    if not isinstance(asked, str) and asked.discrete:
        terms = " + ".join(":".join(term) for term in parsed.terms if term)
        tilt = f" + ({terms}):{name}" if terms else ""
        raise UnsupportedError(
            f"The right side does not use {name}, so this is a regression formula, which slides a "
            f"continuous density. On a discrete support write a kernel, such as {name} ~ s({name})"
            f"{tilt}."
        )
    if options.quadrature in ("grid", "random"):
        raise UnsupportedError(
            f"The right side does not use {name}, so this is a regression formula, which needs "
            f'quadrature="auto". For a kernel, multiply each term by {name}.'
        )
    for keyword in ("scale", "shape"):
        if not isinstance(getattr(options, keyword), str):
            raise CDEError(f'{keyword} must be text, such as "1" or "auto" for scale.')


def _read_scale(text: str, name: str, columns: Sequence[str], read: Any) -> Parsed | None:
    if text == "auto":
        return None
    parsed = read(f"{name} ~ {text.strip().removeprefix('~')}", columns)
    if any(draft.expression.uses_response for draft in parsed.factors.values()):
        raise FormulaError(f"scale= lists covariates, and cannot use the response {name}.")
    coding.check_offsets(parsed)
    return parsed


def _read_kernel(text: str, name: str, columns: Sequence[str], read: Any) -> Parsed | None:
    """In a shape, z goes by the response's name, or else by y."""
    if text in ("auto", *NAMED):
        return None
    if text.isidentifier() and text not in (name, "y"):
        raise CDEError(
            f'shape must be one of {listing(["auto", *NAMED])}, or a kernel such as "s(y)", '
            f"not {text!r}."
        )
    right = text.strip().removeprefix("~")
    try:
        parsed = read(f"{name} ~ {right}", columns)
        found = any(draft.expression.uses_response for draft in parsed.factors.values())
    except DataError:
        if "y" in columns:
            raise
        found = False
    if not found:
        name, parsed = "y", read(f"y ~ {right}", [*columns, "y"])
    coding.check_terms(parsed, name)
    return parsed


def _warp_chooser(few: Sample, spread: Spread) -> WarpChooser:
    """Skewed covariates are put on a log scale if that makes the response's trend simpler."""
    low, high = spread.quantiles[[1, -2]]

    def target(rows: Rows) -> Array:
        y = np.clip(rows.y, 2 * low - high, 4 * high - 3 * low) if high > low else rows.y
        return (y - spread.quantiles[10]) / np.ptp(spread.quantiles)

    def choose(covariate: Spread, values: choice.Values) -> Warp:
        if WARP == "skew":
            return choice.even_warp(covariate)
        return choice.covariate_warp(few, covariate, values, target)

    return choose


WARP = "skew"
