"""What a learned shape's covariance must allow for, beyond the likelihood's curvature."""

from __future__ import annotations

import functools

import numpy as np

from cdewlr._fitting.covariance import symmetric_root
from cdewlr._fitting.regression_structure import RegressionStructure
from cdewlr._regression.likelihood import RegressionLikelihood
from cdewlr._regression.pins import MEDIAN
from cdewlr._regression.responses import Prepared
from cdewlr._solvers.base import Solution
from cdewlr._typing import Array

_USUAL = 0.5  # about the largest squared imbalance that a shape which fits well leaves


def widened_root(
    root: Array, structure: RegressionStructure, solution: Solution, parameters: float
) -> Array:
    """A shape learned from the residuals flatters them, as a fitted variance does.

    And where it misfits, as at a sharp edge, its median is not theirs. The intercept's variance
    then grows by the square of that difference.
    """
    likelihood, names = solution.likelihood, structure.design.names
    assert isinstance(likelihood, RegressionLikelihood) and structure.pins is not None
    root = root * np.sqrt(likelihood.nobs / max(likelihood.nobs - parameters, 1))
    seen_whole = not (likelihood.windowed or likelihood.censored)
    if not (seen_whole and MEDIAN in structure.pins.conditions and "Intercept" in names):
        return root
    point = likelihood.pass_at(solution.phi).point
    excess = likelihood.contributions.total(functools.partial(_above, point)) ** 2 / likelihood.nobs
    if excess <= _USUAL:
        return root
    level = likelihood.coordinates.from_theta(1.0 * (np.array(names) == "Intercept"))
    location = structure.design.blocks[0]
    precision = np.sum(np.linalg.lstsq(root[location], level[location], rcond=None)[0] ** 2)
    return symmetric_root(root @ root.T + np.outer(level, level) * (excess - _USUAL) / precision)


def _above(point: Array, rows: Prepared) -> Array:
    """The excess of responses above their location over those below. Ties fill their cells."""
    residuals = rows.t - rows.covariates.place(point)[0]
    middle, width = residuals.mean(axis=0), np.ptp(residuals, axis=0)
    return middle / np.maximum(np.maximum(np.abs(middle), width / 2), 1e-300) @ rows.weight
