"""The fit in which no covariate has any effect."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import linalg

from cdewlr._data.sample import Sample
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._likelihood.refinement import adapt
from cdewlr._models.fit import Fit
from cdewlr._models.regression import RegressionSpecification
from cdewlr._solvers import newton
from cdewlr._solvers.base import SolverOptions
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError


def null_llf(fit: Fit, sample: Sample) -> float:
    """The maximum with no covariate effects, under the same penalty; NaN if there is none."""
    each = (_null_llf(own, part.sample) for own, part in fit.parts(sample))
    return sum(each) + fit.spec.point_mass_llf(sample)


def _null_llf(fit: Fit, sample: Sample) -> float:
    spec, coordinates = fit.spec, fit.coordinates
    likelihood: Likelihood
    if isinstance(spec, RegressionSpecification):
        coordinates, free = spec.coordinates, _constant_directions(spec)
        restricted = dataclasses.replace(coordinates, scale=coordinates.scale @ free)
        likelihood = dataclasses.replace(spec.likelihood(sample), mix=free, coordinates=restricted)
    elif spec.linear:
        free = coordinates.split_varying()[1]
        restricted = dataclasses.replace(coordinates, scale=coordinates.scale @ free)
        likelihood = spec.likelihood(sample, restricted)
    else:
        return np.nan
    start = free.T @ coordinates.from_theta(coordinates.flat)
    penalty = Penalty(free.T @ fit.ridge @ free if spec.smooth and fit.ridge is not None else None)
    try:
        if not len(start):
            return adapt(likelihood, start)[0].evaluate(start).llf
        solution = newton.solve(likelihood, start, SolverOptions(spec.design.names), penalty)
    except CDEError:
        return np.nan
    return (
        np.nan if solution.failure else solution.likelihood.as_recorded(solution.phi, solution.at)
    )


def _constant_directions(spec: RegressionSpecification) -> Array:
    """The directions in φ that leave a constant location and scale, and one shape.

    They are found block by block, since pinned entries must not be mixed.
    """
    white, (location, scale, shape) = spec.coordinates, spec.design.blocks
    constants = [
        Coordinates(white.scale[b, b], white.flat[b], white.varying[:, b]).split_varying()[1]
        for b in (location, scale)
    ]
    kept = np.abs(white.varying[:, shape]).sum(axis=0) == 0
    return linalg.block_diag(*constants, np.eye(len(kept))[:, kept])
