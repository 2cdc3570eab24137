"""Choose a transformation model's shape, and whether its scale is constant."""

from __future__ import annotations

import dataclasses

import numpy as np

from cdewlr._building.location_scale import Scaled
from cdewlr._building.regression import Predictors
from cdewlr._building.transformation import TransformationBuilder
from cdewlr._choosing import candidates
from cdewlr._choosing.candidates import Candidate
from cdewlr._choosing.transform import MARGIN
from cdewlr._models.regression import RegressionSpecification

# The shapes to try, with the nats that each must gain: the first two give a ratio to report.
_SHAPES = {"gumbel": 0.0, "logistic": 0.0, "normal": MARGIN}
# These models have no REML, and their predictions are not widened. With more edf than this for each
# row they are overconfident, so they then correct no fit, and get no automatic scale from us.
MANY_EDF = 0.15
_ROUGH = 0.02  # in nats: these fits are cheap, and differ by little


def _builder(predictors: Predictors, scaled: Scaled) -> TransformationBuilder:
    support = predictors.data.options.discrete or scaled.support
    return TransformationBuilder(predictors, support, scaled.transform)


def best(scaled: Scaled) -> Candidate[RegressionSpecification]:
    """The best of the shapes. An automatic scale must be plainly better than a constant one."""
    predictors, builder = scaled.predictors, _builder(scaled.predictors, scaled)
    scale, tried = predictors.designs[1], []
    optional = scale.formula == "auto" and len(scale.columns) > 1
    for shape, nats in _SHAPES.items():
        plain = candidates.fit(builder.specification(shape, optional), predictors.pilot, _ROUGH)
        tried.append((plain.score - nats, plain))
        spare = plain.edf[plain.spec.counted].sum() < MANY_EDF * predictors.pilot.nobs
        if optional and spare and np.isfinite(plain.score):
            spec = _continued(builder.specification(shape), plain.spec)
            varying = candidates.fit(spec, predictors.pilot, _ROUGH)
            tried += [(varying.score - nats - MARGIN, varying)] * varying.converged
    return max(tried, key=lambda pair: pair[0])[1]


def _continued(
    spec: RegressionSpecification, earlier: RegressionSpecification
) -> RegressionSpecification:
    known = dict(zip(earlier.design.names, earlier.first, strict=True))
    return spec.starting_from(known, earlier.first_smoothing)


def named(predictors: Predictors, scaled: Scaled, shape: str) -> RegressionSpecification:
    return _builder(predictors, scaled).specification(shape)


def on_all_rows(
    predictors: Predictors, scaled: Scaled, small: RegressionSpecification
) -> RegressionSpecification:
    """A candidate's model, with all the levels of its random effects."""
    if predictors.for_pilot is predictors:
        return small
    builder = _builder(predictors, scaled)
    builder.family = dataclasses.replace(small.design.family)  # type: ignore[type-var, assignment]
    constant = not small.design.predictors[1].columns and predictors.designs[1].formula == "auto"
    return _continued(builder.specification(builder.family.shape, constant), small)
