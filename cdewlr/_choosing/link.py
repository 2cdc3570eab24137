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
from cdewlr._response.supports import Counts, Support

# If the means span more panels than this, each of two standard deviations, a spline is all but
# straight across any one row's density. It would change nothing, and its tables would be slow.
_MOST_PANELS = 150


def _suitable(support: Support) -> list[str]:
    if support.discrete:
        return ["poisson", "negative_binomial"] if isinstance(support, Counts) else ["binomial"]
    return [("normal", "gamma", "beta")[np.isfinite(support.bounds).sum()]]


def build(design: Design, data: RegressionData) -> RegressionSpecification:
    """``design`` has the formula's columns and offsets."""
    options = data.options
    if options.kernel_names:
        design = link.with_kernel_names(design, design.formula)
    predictors = Predictors.of(data, design, count=1)
    learned = options.shape == "auto"
    names = _suitable(options.support) if learned else [options.shape]  # type: ignore[arg-type]
    baseline, start, edges = tilted.named_baseline(data, names[0]), None, np.empty(0)
    # Rough fits choose between families. They also give a start, where that costs no tables.
    if len(names) > 1 or (learned and baseline.closed):
        pilot, best = predictors.for_pilot, -np.inf
        for name in names:
            own = tilted.named_baseline(data, name)
            fit = candidates.fit(tilted.specification(pilot, own, start), pilot.pilot)
            if fit.score > best:
                baseline, start, best = own, fit.spec, fit.score
        if start is not None and baseline.closed:
            edges = tilted.panel_edges(start, pilot.pilot.whole(""))
        if start is not None and not _is_safe(predictors, start):
            start = None
    if len(edges) > _MOST_PANELS:
        edges = np.empty(0)
    elif learned:
        baseline = tilted.with_spline(baseline, data)
    spec = tilted.specification(predictors, baseline, start, edges)
    nodes = spec.nodes
    while nodes.panels and len(nodes.y) < (options.n_points or 0) and not spec.support.discrete:
        nodes = nodes.refined(np.ones(nodes.panels, dtype=bool))
    return dataclasses.replace(spec, nodes=nodes)


def _is_safe(predictors: Predictors, start: RegressionSpecification) -> bool:
    """Whether the pilot's coefficients surely give the other rows possible means."""
    data, (lower, upper) = predictors.data, start.support.bounds
    natural = data.options.link == "logit" or np.isinf([lower, upper]).all()
    natural = natural or (data.options.link == "log" and lower <= 0 and upper == np.inf)
    return bool(natural) or predictors.for_pilot.pilot.n_rows == data.whole.sample.n_rows
