"""A regression formula on a discrete support: a free baseline in the response, tilted by the terms.

For ordered levels that is the adjacent-categories logit, and for two of them logistic regression.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import optimize, stats
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from cdewlr._building import kernel
from cdewlr._building.reading import ModelOptions, Reader, Training
from cdewlr._data.rows import Rows
from cdewlr._data.subsample import subsample
from cdewlr._formula import coding
from cdewlr._formula.parser import Parsed
from cdewlr._models.specification import Specification
from cdewlr._regression.design import predictor
from cdewlr._response.transforms import ShiftedLog
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError

_FEW_VALUES = 12  # up to this many each get a coefficient, if all were seen
_MOST_RATINGS = 101  # as on a scale from 0 to 100
_NO_ACCIDENT = 5  # where so many rows are expected, there are none under 1% of the time
_SIZES = 0.05, 1e6  # the range in which a negative binomial's size is sought
_OVERDISPERSED = 2.0  # nats by which that must beat the Poisson


def response_term(formula: str) -> str:
    """The left side, as a term on the right would have it."""
    y = formula.partition("~")[0].strip()
    return y if y.isidentifier() or y.endswith(")") else f"I({y})"


def build(
    formula: str,
    parsed: Parsed,
    training: Training,
    read: Reader,
    options: ModelOptions,
    baseline_only: bool = False,
) -> Specification:
    support, offsets = options.discrete, coding.check_offsets(parsed)
    assert support is not None
    y = response_term(formula)
    terms, seen = [f"s({y})", y], training.sample.response.distinct(_FEW_VALUES)
    if np.isinf(support.bounds[1]):
        if options.transform is None:
            options = dataclasses.replace(
                options, transform=_scale_for_counts(formula, parsed, training)
            )
        terms += [f"offset(-gammaln({y} + 1))"] * (options.transform != "log")
    elif seen is not None and np.array_equal(
        seen, support.between(*support.bounds, _FEW_VALUES + 1)
    ):
        terms = [f"C({y})", y] if len(seen) > 2 else [y]
    elif options.transform is None:
        terms += _avoided(y, support.between(*support.bounds, _MOST_RATINGS + 1), training)
    if () not in parsed.terms:
        smooth = any(draft.wrapper == "s" for draft in parsed.factors.values())
        if terms == [y] and (baseline_only or (parsed.terms and not smooth)):
            terms = terms * baseline_only
        elif not _spans_a_constant(formula, parsed, training):
            raise FormulaError(
                f"On the support {support} this model has a free baseline, so its intercept cannot "
                f"be removed. Leave out the - 1 or 0, or write a kernel such as {y} ~ x:{y}."
            )
    for term in () if baseline_only else filter(None, parsed.terms):
        inside = term[0].partition("(")[2]
        terms.append(f"offset(({inside} * {y})" if term[0] in offsets else ":".join([*term, y]))
    text = f"{y} ~ {' + '.join(terms)}"
    read = read.with_our_functions(formula)
    spec = kernel.build(text, read(text), training, read, options)
    return dataclasses.replace(spec, aliased=tuple(name for name in spec.aliased if name != y))


def _spans_a_constant(formula: str, parsed: Parsed, training: Training) -> bool:
    """As in ``0 + g``, which is the same model as ``g``."""
    design = coding.build_predictor(formula, parsed, training.sample)
    x = predictor(design, subsample(training.sample).whole("").frame).columns.T
    return np.allclose(x @ np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0], 1)


def _avoided(y: str, values: Array, training: Training) -> list[str]:
    """An offset for values that no row chose, though many chose their neighbours.

    A smooth would fill such a gap. The offset leaves it under one expected row, so that a new row
    may still have the value. A row counts for each value that its censoring or truncation hides.
    """

    def count(rows: Rows) -> Array:
        low, high = (rows.y, rows.y) if rows.censored is None else rows.censored
        first, last = (-np.inf, np.inf) if rows.truncated is None else rows.truncated
        each = (((low <= v) & (v <= high)) | (v < first) | (v > last) for v in values)
        return np.array([rows.weight @ possible for possible in each])

    if len(values) > _MOST_RATINGS:
        return []
    counts = training.sample.partitions.total(count)
    expected = np.interp(values, values[counts > 0], counts[counts > 0]) * (counts == 0)
    tests = " | ".join(f"({y} == {v:.17g})" for v in values[expected >= _NO_ACCIDENT])
    return [f"offset(-{np.log(2 * expected.max()):.1f} * ({tests}))"] if tests else []


def _scale_for_counts(formula: str, parsed: Parsed, training: Training) -> ShiftedLog | None:
    """The transform that suits a rough negative binomial fit; None if a Poisson would do."""
    rows = subsample(training.sample).whole("")
    design = coding.build_predictor(formula, parsed, training.sample)
    own, y, weight = predictor(design, rows.frame), np.maximum(np.round(rows.y), 0), rows.weight
    x, offset = own.dense(), own(np.zeros(own.width))
    x = x - (x @ weight / weight.sum())[:, None]
    x = np.vstack([np.ones(len(y)), x / (np.abs(x).max(axis=1, keepdims=True, initial=0) + 1e-300)])
    # A ridge, as one more row for each slope: its count of 1 is fitted exactly by a slope of 0.
    ridge = np.diag([0.0, *(4.5 if column.penalty else 0.15 for column in design.columns)])
    ones, family = np.ones(len(x)), families.NegativeBinomial(alpha=1.0)
    table = np.append(y, ones), np.vstack([x.T, ridge]), family, np.append(offset, 0 * ones)
    glm = GLM(*table, var_weights=np.append(weight, ones), hasconst=False)
    mean = glm.fit(maxiter=8, tol=0.1, wls_method="qr").mu[: len(y)]

    def loss(log_size: float) -> float:
        size = np.exp(log_size)
        return -weight @ stats.nbinom.logpmf(y, size, size / (size + mean))

    best = optimize.minimize_scalar(loss, bounds=np.log(_SIZES), options={"xatol": 0.01})
    if best.fun > loss(np.log(_SIZES[1])) - _OVERDISPERSED:
        return None
    return ShiftedLog(float(f"{np.exp(best.x):.2g}"))
