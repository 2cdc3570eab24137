"""From a formula or a function, and data, to a ``Specification``."""

from __future__ import annotations

import copy
import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._building import kernel, link, regression_data, training_range, trees
from cdewlr._building.reading import (
    ModelOptions,
    Reader,
    fillable,
    flagged,
    needed_columns,
    read_sample,
    refuse_to_indicate,
)
from cdewlr._choosing import automatic, discrete_groups, mean_family, regression
from cdewlr._data.alignment import Labels
from cdewlr._data.roles import columns_given
from cdewlr._data.sample import Remote, Sample, is_boolean
from cdewlr._formula import coding, dot, parser
from cdewlr._formula.design import Column, Design
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._models.specification import Expansion, Specification
from cdewlr._response.transforms import Transform
from cdewlr.exceptions import FormulaError

Deferred = Callable[[Labels | None], tuple[Specification, Sample]]


def deferred(
    formula: str, source: pd.DataFrame | Remote, scope: Mapping[str, Any], options: ModelOptions
) -> Deferred | None:
    """For a formula with ``trees()``, what builds its model once any clusters are known.

    It holds copies, since the caller's variables may change before then.
    """
    if not isinstance(formula, str) or not parser.calls_trees(formula, scope):
        return None
    text, notes = trees.written_out(
        formula, source, _reader(formula, source, scope, options), options
    )
    words = re.findall(r"\w+", f"{text} {options.scale} {options.shape}")
    scope = {word: parser.snapshot(scope[word]) for word in words if word in scope}
    return functools.partial(
        _with_trees, formula, text, notes, source, scope, copy.deepcopy(options)
    )


def _with_trees(
    formula: str,
    text: str,
    notes: list[str],
    source: pd.DataFrame | Remote,
    scope: Mapping[str, Any],
    options: ModelOptions,
    clusters: Labels | None,
) -> tuple[Specification, Sample]:
    options = dataclasses.replace(options, rng=copy.deepcopy(options.rng), clusters=clusters)
    spec, sample = from_formula(text, source, scope, options)
    more = spec.expansion.notes if spec.expansion else ()
    expansion = Expansion(formula, tuple(dict.fromkeys([*notes, *more])))
    return dataclasses.replace(spec, expansion=expansion), sample


def from_formula(
    formula: str, source: pd.DataFrame | Remote, scope: Mapping[str, Any], options: ModelOptions
) -> tuple[Specification, Sample]:
    spec, sample = _build(formula, source, scope, options)
    if (spec.design.predictor_names or spec.expansion) and not link.are_events(
        spec.support, sample
    ):
        scales = (each.formula == "auto" for each in spec.design.designs)
        spec = dataclasses.replace(spec, automatic=options.shape == "auto" or any(scales))
    if spec.smooth or spec.free_tails:
        seen = training_range.measure(spec, sample, options.support == "auto")
        spec = dataclasses.replace(spec, training_range=seen)
    return spec, sample


def _reader(
    formula: str, source: pd.DataFrame | Remote, scope: Mapping[str, Any], options: ModelOptions
) -> Reader:
    columns = list(source.columns)
    left = formula.partition("~")[0].strip() if isinstance(formula, str) else ""
    # Censoring bounds can stand for a response that has no column of its own.
    notional = options.roles.censored is not None and left.isidentifier() and left not in columns
    n_rows = len(source) if isinstance(source, pd.DataFrame) else None
    return Reader(columns + [left] * notional, scope, n_rows, functools.partial(is_boolean, source))


def _build(
    formula: str, source: pd.DataFrame | Remote, scope: Mapping[str, Any], options: ModelOptions
) -> tuple[Specification, Sample]:
    read = _reader(formula, source, scope, options)
    if dot.has_dot(formula):
        return automatic.build(formula, source, read, options)
    parsed = read(formula)
    if parsed.response is None:
        raise FormulaError("The formula needs a response on its left, as in y ~ y + x:y.")
    options = link.with_link(parsed, options.for_response(parsed.response, source))
    if options.link is not None or not (parsed.is_kernel or regression_data.is_tilted(options)):
        return _regression(formula, parsed, source, read, options)
    if parsed.is_kernel:
        coding.check_terms(parsed, parsed.response.expression.name)
    needed = needed_columns(parsed), parsed.outside, parsed.response
    flexible = kernel.is_flexible(parsed)
    training = read_sample(source, *needed, options, flexible, fillable(options, parsed))
    if parsed.is_kernel:
        return kernel.build(formula, parsed, training, read, options), training.sample
    link.warn_of_log_offsets(parsed, options, training)
    text, read = flagged(formula, parsed, training.sample), read.with_flags(training.sample)
    parsed = parsed if text == formula else read(text)
    spec = discrete_groups.build(formula, parsed, training, read, options)
    if isinstance(spec.design, Design):
        spec = dataclasses.replace(spec, expansion=Expansion(formula, ()))
    return spec, training.sample


def _regression(
    formula: str,
    parsed: parser.Parsed,
    source: pd.DataFrame | Remote,
    read: Reader,
    options: ModelOptions,
) -> tuple[Specification, Sample]:
    if options.link is None:
        data = regression_data.prepare(parsed, source, read, options)
    else:
        data = link.prepare(parsed, source, options)
    if (text := flagged(formula, parsed, data.whole.sample)) != formula:
        parsed = read.with_flags(data.whole.sample)(text)
    notes: list[str] = []
    data = trees.grown(parsed, data, notes)
    link.warn_of_log_offsets(parsed, options, data.whole)
    if options.link is None:
        spec = regression.build(text, parsed, data)
    else:
        spec = mean_family.build(link.predictor(text, parsed, data), data)
    if notes or text != formula:
        spec = dataclasses.replace(spec, expansion=Expansion(formula, tuple(notes)))
    return spec, data.whole.sample


def from_function(
    function: Callable[..., Any],
    jac: Callable[..., Any] | None,
    source: pd.DataFrame | Remote,
    response: str,
    covariates: Sequence[str] | None,
    start: pd.Series,
    options: ModelOptions,
) -> tuple[Specification, Sample]:
    if options.missing == "indicate":
        refuse_to_indicate()
    if covariates is None:
        taken = [response, *options.roles.columns]
        free = [name for name in source.columns if name not in taken]
        given = columns_given(source, free, options.arrays)
        covariates = [name for name in free if name not in given]
    names = list(covariates)
    columns = tuple(Column(name, name, 0, 0, 0) for name in start.index)
    theta = start.to_numpy()
    steps = 6e-6 * np.where(theta == 0, 1, np.abs(theta))

    draft = parser.column_draft(response)
    options = options.for_response(draft, source)
    training = read_sample(source, names, {}, draft, options)
    kinds = {name: training.sample.kinds[name] for name in names}

    def design(transform: Transform | None, jacobian: bool) -> FunctionDesign:
        y = training.response
        return FunctionDesign(function, jac, y, transform, jacobian, kinds, columns, steps)

    return kernel.assemble(training, design, options, theta), training.sample
