"""One weighted logistic regression with an intercept for every group."""

import numpy as np

from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._solvers.base import (
    ROUNDING_DISTANCE,
    History,
    Solution,
    SolverOptions,
    safe_curvature,
    stopped_short,
)
from cdewlr._solvers.penalty import Penalty
from cdewlr._solvers.stacked import cells, check_size, fit_glm, stack
from cdewlr._solvers.wlr import record
from cdewlr._typing import Array


def check(likelihood: Likelihood, options: SolverOptions) -> int:
    """The number of groups, if a dense design with that many intercepts can be held."""
    count = 1 if options.one_group else likelihood.n_rows
    check_size(cells(likelihood, options.one_group, count), "The joint GLM's design")
    return count


def solve(likelihood: Likelihood, phi: Array, options: SolverOptions) -> Solution:
    """IRLS has no step control, so ``phi`` should be near: the limiting estimate serves."""
    count = check(likelihood, options)
    at, history = likelihood.evaluate(phi), History()
    distance = record(history, likelihood, phi, at)
    table = stack(likelihood, phi, options.W, True, options.one_group)
    root = safe_curvature(at, Penalty())[1]
    scale, size = likelihood.coordinates.scale @ root, len(phi)
    design = np.zeros((len(table.z), size + count))
    design[:, :size] = table.design @ scale
    design[np.arange(len(table.z)), size + table.group] = 1
    fit = fit_glm(table, design, min(options.tol, 1e-6), options.maxiter or 50)
    if fit is None:
        breakdown = 'The joint GLM broke down. Raise W, or use method="newton".'
        return Solution("joint", likelihood, phi, at, history, breakdown)
    phi = phi + root @ fit.params[:size]
    at = likelihood.evaluate(phi)
    distance = record(history, likelihood, phi, at)
    extras = {"glm_cov_params": scale @ fit.cov_params()[:size, :size] @ scale.T}
    failure = None
    if distance > max(options.tol, ROUNDING_DISTANCE):
        failure = stopped_short(f"W={options.W:g} leaves the estimate", distance, "Raise W.")
    return Solution("joint", likelihood, phi, at, history, failure, extras=extras)
