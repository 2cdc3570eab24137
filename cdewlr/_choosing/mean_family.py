"""With a link: choose the named family that suits the support and the rows, and start from it."""

from __future__ import annotations

import dataclasses

import numpy as np

from cdewlr._building import link, tilted
from cdewlr._building.regression import Predictors
from cdewlr._building.regression_data import RegressionData
from cdewlr._choosing import candidates
from cdewlr._formula.design import Design
from cdewlr._models.regression import RegressionSpecification
from cdewlr._response.supports import Counts, FiniteSet, Support

# If the means span more panels than this, each of two standard deviations, a spline is all but
# straight across any one row's density. It would change nothing, and its tables would be slow.
_MOST_PANELS = 150
# A mean this many times beyond every response shows that the formula is wrong there. A spline would
# learn to excuse it, by putting that mean into a sliver of probability far out.
_OVERSHOOT = 10.0
# The nats that AIC asks of a negative binomial's α, forgiven: too light a tail costs far more.
_FREE_DISPERSION = 1.0


def _suitable(support: Support) -> list[str]:
    if support.discrete:
        return ["poisson", "negative_binomial"] if isinstance(support, Counts) else ["binomial"]
    return [("normal", "gamma", "beta")[np.isfinite(support.bounds).sum()]]


def build(design: Design, data: RegressionData) -> RegressionSpecification:
    """``design`` has the formula's columns and offsets."""
    options = data.options
    if options.kernel_names:
        design = link.with_kernel_names(design)
    predictors = Predictors.of(data, design, count=1)
    tilted.refuse_exact(predictors)
    if options.shape == "auto":
        spec = _learned(predictors)
    else:
        spec = tilted.specification(predictors, tilted.named_baseline(data, options.shape))
    nodes = spec.nodes
    while nodes.mesh is not None and len(nodes.y) < (options.n_points or 0):
        nodes = nodes.refined(np.ones(nodes.panels, dtype=bool))
    return dataclasses.replace(spec, nodes=nodes)


def _learned(predictors: Predictors) -> RegressionSpecification:
    """The named family that fits the pilot best, times a spline."""
    data, pilot = predictors.data, predictors.for_pilot
    first, *others = (tilted.named_baseline(data, name) for name in _suitable(data.support))
    if isinstance(data.support, FiniteSet):
        return tilted.specification(predictors, tilted.with_spline(first, data))
    baseline, best = first, candidates.fit(tilted.specification(pilot, first), pilot.pilot)
    for other in others:
        fit = candidates.fit(tilted.specification(pilot, other, best.spec), pilot.pilot)
        if fit.score + _FREE_DISPERSION > best.score:
            baseline, best = other, fit
    named = tilted.specification(predictors, baseline, best.spec)
    ends, (low, high) = tilted.mean_range(named, data), data.extent
    edges = tilted.panel_edges(named, ends) if baseline.closed else ends
    failed = best.score == -np.inf and pilot.pilot.nobs == data.whole.sample.nobs
    overshoots = ends[1] - low > _OVERSHOOT * (high - low)
    if not (failed or overshoots or len(edges) > _MOST_PANELS):
        baseline = tilted.with_spline(baseline, data)
    elif baseline.closed:
        return named
    return tilted.specification(predictors, baseline, best.spec, edges)
