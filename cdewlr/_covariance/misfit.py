"""What a learned shape's covariance must allow for, beyond the likelihood's curvature."""

from __future__ import annotations

import functools

import numpy as np
from scipy import stats

from cdewlr._likelihood.likelihood import Evaluation
from cdewlr._models.regression import RegressionSpecification
from cdewlr._regression.constraints import MEDIAN
from cdewlr._regression.likelihood import RegressionLikelihood
from cdewlr._regression.responses import Prepared
from cdewlr._solvers.base import Solution, safe_curvature
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array

_USUAL = 0.5  # about the largest squared imbalance that a shape which fits well leaves


def widened_root(
    root: Array, spec: RegressionSpecification, solution: Solution, parameters: float, sharp: bool
) -> Array:
    """A shape learned from the residuals flatters them, as a fitted variance does.

    And where it misfits, as at a sharp edge, its median is not theirs. The intercept's variance
    then grows by the square of that difference. A ``sharp`` shape's is at least a sample median's.
    """
    likelihood, names = solution.likelihood, spec.design.names
    assert isinstance(likelihood, RegressionLikelihood) and spec.constraints is not None
    root = root * np.sqrt(likelihood.nobs / max(likelihood.nobs - parameters, 1))
    seen_whole = not (likelihood.windowed or likelihood.censored)
    if not (seen_whole and MEDIAN in spec.constraints.conditions and "Intercept" in names):
        return root
    work = likelihood.pass_at(solution.phi)
    above, information = likelihood.contributions.total(functools.partial(_balance, work.point))
    excess = max(above**2 / likelihood.nobs - _USUAL, 0)
    if not (excess or sharp):
        return root
    level = likelihood.coordinates.from_theta(1.0 * (np.array(names) == "Intercept"))
    location = spec.design.blocks[0]
    own = Evaluation(0.0, level[location], *[root[location] @ root[location].T] * 2)
    variance = 1 / np.sum((level[location] @ safe_curvature(own, Penalty())[1]) ** 2)
    near = stats.norm.pdf(likelihood.nodes.y, 0, 0.3) @ work.mass.sum(axis=1) / work.mass.sum()
    least = max(variance, sharp / (4 * near**2 * information))
    more = least - variance + variance * excess
    return np.column_stack([root, np.sqrt(more) * level]) if more else root


def _balance(point: Array, rows: Prepared) -> Array:
    """The excess of responses above their location over those below, and Σ 1/σ²."""
    m, log_sigma = rows.covariates.place(point)
    middle, cell = (rows.t - m).mean(axis=0), np.ptp(rows.t, axis=0)
    sides = middle / np.maximum(np.maximum(np.abs(middle), cell / 2), 1e-300)  # ties fill cells
    return np.array([sides @ rows.weight, np.exp(-2 * log_sigma) @ rows.weight])
