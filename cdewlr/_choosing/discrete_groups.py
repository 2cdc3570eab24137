"""A regression formula with random effects on a discrete support. It starts from its baseline."""

from __future__ import annotations

import dataclasses

import numpy as np

from cdewlr._building import discrete
from cdewlr._building.reading import ModelOptions, Reader, Training
from cdewlr._building.regression import Predictors
from cdewlr._building.regression_data import RegressionData
from cdewlr._data.subsample import subsample
from cdewlr._families.adjacent import AdjacentCategories
from cdewlr._fitting.folding import plain_terms
from cdewlr._fitting.posterior import Posterior
from cdewlr._formula import coding
from cdewlr._formula.design import Design
from cdewlr._formula.parser import Parsed
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._models.specification import Specification
from cdewlr._response.transforms import forward
from cdewlr._smooths.basis import Spread
from cdewlr._solvers import newton
from cdewlr._solvers.base import SolverOptions


def build(
    formula: str,
    parsed: Parsed,
    training: Training,
    read: Reader,
    options: ModelOptions,
    dot: bool = False,
) -> Specification:
    """A kernel, unless there are effects to integrate out. A ``dot``'s factors are only shrunk."""
    if parsed.bars or any(draft.wrapper == "s" for draft in parsed.factors.values()):
        location = coding.build_predictor(formula, parsed, training.sample)
        if location.groups or (plain_terms(location) and not dot and options.quadrature == "auto"):
            return _regression(location, parsed, training, read, options)
    return discrete.build(formula, parsed, training, read, options)


def _regression(
    location: Design, parsed: Parsed, training: Training, read: Reader, options: ModelOptions
) -> Specification:
    # 1. Fit the baseline alone.
    sample, formula = training.sample, location.formula
    kernel = discrete.build(formula, parsed, training, read, options, baseline_only=True)
    assert isinstance(baseline := kernel.design, Design)
    search, white = kernel.search(), kernel.coordinates
    rough = SolverOptions(baseline.names, 0.1)
    alone = newton.solve(kernel.likelihood(sample), white.from_theta(kernel.start), rough, search)
    theta = alone.likelihood.theta(alone.phi)
    own = Coordinates(white.scale, theta, np.empty((0, len(theta))))

    # 2. Tilt it. It holds the intercept, unless a logit was asked to have none.
    data = RegressionData(
        training,
        training,
        subsample(sample),
        Spread.of(sample.response),
        options,
        None,
        None,
        False,
    )
    whole = Predictors.of(data, location, count=1)
    predictors = whole.without_intercepts(np.zeros(len(whole.designs[0].columns)))[0]
    if len(predictors.designs[0].columns) == len(whole.designs[0].columns):
        baseline, own = baseline.keeping(np.zeros(len(theta), dtype=bool)), own[:0]
    (terms,), unit = (
        predictors.white,
        1 / sample.variable(lambda r: forward(baseline.transform, r.y)).std(),
    )
    blocks = Coordinates(terms.scale * unit, 0 * terms.constant, terms.varying / unit), own
    family = AdjacentCategories(baseline, discrete.response_term(formula), baseline.transform)
    spec = predictors.specification(family, blocks, kernel.support, alone.likelihood.nodes)
    return dataclasses.replace(
        spec.starting_from({}, Posterior(kernel, alone, search).smoothing), center=kernel.center
    )
