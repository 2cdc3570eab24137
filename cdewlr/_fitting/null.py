"""The fit in which no covariate has any effect."""

from __future__ import annotations

import numpy as np

from cdewlr._data.sample import Sample
from cdewlr._likelihood.refinement import adapt
from cdewlr._models.fit import Fit
from cdewlr._solvers import newton
from cdewlr._solvers.base import SolverOptions
from cdewlr._solvers.penalty import Penalty
from cdewlr.exceptions import CDEError


def null_llf(fit: Fit, sample: Sample) -> float:
    """The maximum with no covariate effects, under the same penalty; NaN if there is none."""
    spec = fit.spec
    if (found := spec.null_model(sample)) is None:
        return np.nan
    (likelihood, free), masses = found, spec.point_mass_llf(sample)
    start = free.T @ spec.coordinates.from_theta(spec.coordinates.flat)
    penalty = Penalty(free.T @ fit.ridge @ free if spec.smooth else None)
    try:
        if not len(start):
            return adapt(likelihood, start)[0].evaluate(start).llf + masses
        solution = newton.solve(likelihood, start, SolverOptions(spec.design.names), penalty)
    except CDEError:
        return np.nan
    llf = solution.likelihood.as_recorded(solution.phi, solution.at)
    return np.nan if solution.failure else llf + masses
