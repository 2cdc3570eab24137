"""From a formula or a function, and data, to a ``Specification``."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._building import discrete, domain, kernel, link, regression_data
from cdewlr._building.reading import ModelOptions, Reader, needed_columns, read_sample
from cdewlr._choosing import automatic, mean_family, regression
from cdewlr._data.roles import columns_given
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Remote, Sample, unseen_sides
from cdewlr._distribution.training_range import TrainingRange
from cdewlr._formula import coding, dot, parser
from cdewlr._formula.design import Column, Design
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._models.specification import Expansion, Specification
from cdewlr._response.transforms import Transform
from cdewlr._smooths.cyclic import CyclicBasis
from cdewlr._smooths.splines import LevellingSpline
from cdewlr.exceptions import FormulaError


def from_formula(
    formula: str, source: pd.DataFrame | Remote, scope: Mapping[str, Any], options: ModelOptions
) -> tuple[Specification, Sample]:
    spec, sample = _build(formula, source, scope, options)
    if spec.design.predictor_names or spec.expansion:
        scales = (each.formula == "auto" for each in spec.design.designs)
        spec = dataclasses.replace(spec, automatic=options.shape == "auto" or any(scales))
    if spec.smooth or spec.free_tails:
        seen, (lower, upper) = _training_range(spec, sample), spec.support.bounds
        chosen = spec.free_tails and options.support == "auto" and (lower < 0 or upper > 1)
        if (
            chosen
            and seen.responses[0] >= 0
            and seen.responses[1] <= 1
            and not sample.roles.windows
        ):
            seen = dataclasses.replace(seen, proportions=True)
        learned = spec.free_tails or seen.confined or any(seen.hidden)
        more = {"smooths": _levelling(spec), "nobs": sample.nobs if learned else np.inf}
        spec = dataclasses.replace(spec, training_range=dataclasses.replace(seen, **more))  # type: ignore[arg-type]
    return spec, sample


def _training_range(spec: Specification, sample: Sample) -> TrainingRange:
    design, factors = spec.design, spec.factors
    cyclic = {c for f in factors if isinstance(f.smooth, CyclicBasis) for c in f.expression.columns}
    aside = design.categorical | cyclic | link.exposures(spec)
    names = [name for name in design.kinds if name not in aside]
    found = np.array(sample.partitions.collect(functools.partial(_ranges, names)))
    ends = zip(found[:, 0].min(axis=0).tolist(), found[:, 1].max(axis=0).tolist(), strict=True)
    free_tails = spec.free_tails or (isinstance(design, Design) and design.open_tails)
    low, high = map(float, domain.extent(sample, *spec.support.bounds))
    below, above = (unseen_sides(sample) & free_tails).tolist()
    confined = free_tails and not spec.free_tails
    training_range = TrainingRange(
        dict(zip(names, ends, strict=True)), (low, high), (below, above), confined
    )
    if not (free_tails and sample.roles.truncated):
        return training_range
    lower, upper = np.transpose(sample.partitions.collect(_window))
    return dataclasses.replace(training_range, window=(float(lower.min()), float(upper.max())))


def _levelling(spec: Specification) -> dict[str, tuple[float, float]]:
    """For each covariate, the values past which the formula's terms have begun to level off."""
    found: dict[str, tuple[float, float]] = {}
    for factor in spec.design.designs[0].factors.values() if spec.design.designs else ():
        basis, name = factor.smooth, factor.expression.columns[0]
        if isinstance(basis, LevellingSpline) and not factor.expression.uses_response:
            past = basis.knots[[0, -1]] + np.array([-0.5, 0.5]) * basis.fade
            low, high = basis.warp.inverse(basis.origin + basis.unit * past).tolist()
            found |= {name: (low, high)} if factor.expression.source == f"_col({name!r})" else {}
    return found


def _window(rows: Rows) -> tuple[float, float]:
    assert rows.truncated is not None
    return rows.truncated[0].min(), rows.truncated[1].max()


def _ranges(names: Sequence[str], rows: Rows) -> list[list[float]]:
    return [[float(end(rows.frame[name].to_numpy())) for name in names] for end in (np.min, np.max)]


def _build(
    formula: str, source: pd.DataFrame | Remote, scope: Mapping[str, Any], options: ModelOptions
) -> tuple[Specification, Sample]:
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
    options = link.with_link(parsed, options.for_response(parsed.response, source))
    if options.link is not None:
        prepared = link.prepare(parsed, source, options)
        design = link.predictor(formula, parsed, prepared)
        return mean_family.build(design, prepared), prepared.whole.sample
    if not (parsed.is_kernel or regression_data.is_tilted(options)):
        prepared = regression_data.prepare(parsed, source, read, options)
        link.warn_of_log_offsets(parsed, options, prepared.whole)
        return regression.build(formula, parsed, prepared), prepared.whole.sample
    if parsed.is_kernel:
        coding.check_terms(parsed, parsed.response.expression.name)
    needed = needed_columns(parsed), parsed.outside, parsed.response
    training = read_sample(source, *needed, options, kernel.is_flexible(parsed))
    if parsed.is_kernel:
        return kernel.build(formula, parsed, training, read, options), training.sample
    link.warn_of_log_offsets(parsed, options, training)
    spec = discrete.build(formula, parsed, training, read, options)
    return dataclasses.replace(spec, expansion=Expansion(formula, ())), training.sample


def from_function(
    function: Callable[..., Any],
    jac: Callable[..., Any] | None,
    source: pd.DataFrame | Remote,
    response: str,
    covariates: Sequence[str] | None,
    start: pd.Series,
    options: ModelOptions,
) -> tuple[Specification, Sample]:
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
