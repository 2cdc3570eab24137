"""A regression formula on a discrete support: a free baseline in the response, tilted by the terms.

For ordered levels that is the adjacent-categories logit, and for two of them logistic regression.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import optimize, stats

from cdewlr._building import kernel
from cdewlr._building.reading import ModelOptions, Reader, Training
from cdewlr._data.subsample import subsample
from cdewlr._formula import coding
from cdewlr._formula.parser import Parsed
from cdewlr._models.specification import Specification
from cdewlr._regression.design import predictor
from cdewlr._response.transforms import ShiftedLog

_FEW_VALUES = 12  # up to this many each get a coefficient, if all were seen
_SIZES = 0.05, 1e6  # the range in which a negative binomial's size is sought
_OVERDISPERSED = 2.0  # nats by which that must beat the Poisson


def build(
    formula: str, parsed: Parsed, training: Training, read: Reader, options: ModelOptions
) -> Specification:
    support, offsets = options.discrete, coding.check_offsets(parsed)
    assert support is not None
    y = formula.partition("~")[0].strip()
    y = y if y.isidentifier() or y.endswith(")") else f"I({y})"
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
    for term in filter(None, parsed.terms):
        inside = term[0].partition("(")[2]
        terms.append(f"offset(({inside} * {y})" if term[0] in offsets else ":".join([*term, y]))
    text = f"{y} ~ {' + '.join(terms)}"
    read = read.with_our_functions(formula)
    spec = kernel.build(text, read(text), training, read, options)
    return dataclasses.replace(spec, aliased=tuple(name for name in spec.aliased if name != y))


def _scale_for_counts(formula: str, parsed: Parsed, training: Training) -> ShiftedLog | None:
    """The transform that suits a rough negative binomial fit; None if a Poisson would do."""
    rows = subsample(training.sample).whole("")
    design = coding.build_predictor(formula, parsed, training.sample)
    own, y, weight = predictor(design, rows.frame), np.maximum(np.round(rows.y), 0), rows.weight
    x, offset = own.dense(), own(np.zeros(own.width))
    x = x - (x @ weight / weight.sum())[:, None]
    x = np.vstack([np.ones(len(y)), x / (np.abs(x).max(axis=1, keepdims=True, initial=0) + 1e-300)])
    ridge = np.diag([0.0, *(10.0 if column.penalty else 0.01 for column in design.columns)])
    log_mean, size = np.log((y + y.mean()) / 2), 1.0

    def loss(log_size: float) -> float:
        size = np.exp(log_size)
        return -weight @ stats.nbinom.logpmf(y, size, size / (size + np.exp(log_mean)))

    for step in range(8):  # Fisher scoring, and from time to time the best size for those means
        mean = np.exp(log_mean)
        weighted = x * (weight * mean / (1 + mean / size))
        slopes = np.linalg.solve(
            weighted @ x.T + ridge, weighted @ (log_mean - offset + y / mean - 1)
        )
        log_mean = np.clip(slopes @ x + offset, -20, np.log(y.max() + 1) + 2)
        if step % 2:
            found = optimize.minimize_scalar(
                loss, bounds=np.log(_SIZES), method="bounded", options={"xatol": 0.01}
            )
            size = np.exp(found.x)
    return (
        ShiftedLog(float(f"{size:.2g}"))
        if found.fun < loss(np.log(_SIZES[1])) - _OVERDISPERSED
        else None
    )
