"""From a formula or a function, and data, to a ``Structure``."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._data.sample import Remote, Sample
from cdewlr._fitting import automatic, kernel, regression
from cdewlr._fitting.reading import ModelOptions, Reader, needed_columns, read_sample
from cdewlr._fitting.structure import Structure
from cdewlr._formula import coding, dot, parser
from cdewlr._formula.design import Column
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._response.transforms import Transform
from cdewlr.exceptions import FormulaError


def from_formula(
    formula: str, source: pd.DataFrame | Remote, scope: Mapping[str, Any], options: ModelOptions
) -> tuple[Structure, Sample]:
    columns = list(source.columns)
    left = formula.partition("~")[0].strip() if isinstance(formula, str) else ""
    # Censoring bounds can stand for a response that has no column of its own.
    notional = options.roles.censored is not None and left.isidentifier() and left not in columns
    n_rows = len(source) if isinstance(source, pd.DataFrame) else None
    read = Reader(columns + [left] * notional, scope, n_rows)
    if dot.has_dot(formula):
        return automatic.build(formula, source, read, options)
    parsed = read(formula)
    if parsed.response is None:
        raise FormulaError("The formula needs a response on its left, as in y ~ y + x:y.")
    if not parsed.is_kernel:
        prepared = regression.prepare(parsed, source, read, options)
        return regression.build(formula, parsed, prepared), prepared.training.sample
    coding.check_terms(parsed, parsed.response.expression.name)
    training = read_sample(source, needed_columns(parsed), parsed.outside, parsed.response, options)
    return kernel.build(formula, parsed, training, options), training.sample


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

    training = read_sample(source, names, {}, parser.column_draft(response), options)
    kinds = {name: training.sample.kinds[name] for name in names}

    def design(transform: Transform | None, jacobian: bool) -> FunctionDesign:
        y = training.response
        return FunctionDesign(function, jac, y, transform, jacobian, kinds, columns, steps)

    return kernel.assemble(training, design, options, theta), training.sample
