"""Algorithm 1: closed-form offsets alternating with a weighted logistic regression."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._solvers.base import (
    NEAR_ENOUGH,
    ROUNDING_DISTANCE,
    History,
    Solution,
    SolverOptions,
    newton_step,
    safe_curvature,
    stopped_short,
)
from cdewlr._solvers.penalty import Penalty
from cdewlr._solvers.stacked import StackedTable, fit_glm, stack
from cdewlr._solvers.steps import line_search, search
from cdewlr._typing import Array


def solve(likelihood: Likelihood, phi: Array, options: SolverOptions) -> Solution:
    if options.published:

        def table_at(phi: Array) -> StackedTable:
            return stack(likelihood, phi, options.W, False, options.one_group)

        return iterate_as_published("wlr", likelihood, phi, options, table_at)

    at, history, failure = likelihood.evaluate(phi), History(), None
    maxiter = 100 if options.maxiter is None else options.maxiter
    while True:
        distance = record(history, likelihood, phi, at)
        # A finite W moves the fixed point by O(1/W), so the rounds can settle short of tol.
        settled = (
            history.rounds > 2 and 0.9 * history.distance[-2] < distance < ROUNDING_DISTANCE / 10
        )
        if distance < options.tol or settled:
            break
        if history.rounds >= maxiter:
            failure = stopped_short(f"Stopped after {maxiter} rounds", distance, "Raise maxiter.")
            break
        # (a) Each group's offset, in closed form, with its rows centred on their mean.
        table = stack(likelihood, phi, options.W, True, options.one_group)
        # (b) The slopes, from the weighted logistic regression with those offsets.
        found = controlled_step(likelihood, phi, at, table, distance)
        if found is None or (
            history.rounds > 2 and abs(distance / history.distance[-2] - 1) < 1e-3
        ):
            cure = 'Raise W, or use method="newton".'
            failure = stopped_short("The rounds have stopped making progress", distance, cure)
            break
        phi, at = found
    return Solution("wlr", likelihood, phi, at, history, failure)


def record(history: History, likelihood: Likelihood, phi: Array, at: Evaluation) -> float:
    distance = newton_step(phi, at, Penalty())[1]
    history.add(likelihood.theta(phi), at.llf, distance)
    return distance


def glm_step(
    likelihood: Likelihood, at: Evaluation, table: StackedTable, tol: float, maxiter: int
) -> Array | None:
    """The GLM's change in φ. It is fitted in units of standard errors, as is ``tol``."""
    root = safe_curvature(at, Penalty())[1]
    fit = fit_glm(table, table.design @ (likelihood.coordinates.scale @ root), tol, maxiter)
    return None if fit is None else root @ fit.params


def controlled_step(
    likelihood: Likelihood, phi: Array, at: Evaluation, table: StackedTable, distance: float
) -> tuple[Array, Evaluation] | None:
    """The GLM's step, shortened or lengthened to suit the limiting likelihood."""
    step = glm_step(likelihood, at, table, 0.1 * distance, 5)
    # Fixed offsets make the GLM's objective a lower bound, so far out its step is timid.
    longer = 1.5 ** np.arange(1, 100) if distance > 1 else ()
    if step is not None and (
        found := search(likelihood.evaluate, phi, at, step, Penalty(), [1.0], longer)
    ):
        return found
    # statsmodels' IRLS has no step control, but its first iteration always points uphill.
    step = glm_step(likelihood, at, table, 0.0, 1)
    return None if step is None else line_search(likelihood, phi, at, step, Penalty())


def iterate_as_published(
    method: str,
    likelihood: Likelihood,
    phi: Array,
    options: SolverOptions,
    table_at: Callable[[Array], StackedTable],
) -> Solution:
    """Uncentred rounds with no step control, until ‖Δθ‖² < δ."""
    scale = likelihood.coordinates.scale
    at, history = likelihood.evaluate(phi), History()
    distance = record(history, likelihood, phi, at)
    maxiter = options.maxiter or (500 if method == "wlr" else 50)
    reason = f"The published iteration was still moving after {maxiter} rounds"
    for _ in range(maxiter):
        table = table_at(phi)
        has_both = 0 < table.z.sum() < len(table.z)
        fit = fit_glm(table, table.design @ scale, 1e-7, 25) if has_both else None
        there = None if fit is None else likelihood.evaluate(phi + fit.params)
        if (
            fit is None
            or there is None
            or not there.finite
            or there.llf < at.llf - 100 * likelihood.nobs
        ):
            reason = f"The published iteration's GLM broke down in round {history.rounds + 1}"
            break
        phi, at = phi + fit.params, there
        distance = record(history, likelihood, phi, at)
        if np.sum((scale @ fit.params) ** 2) < options.tol:
            reason = f"The published stopping rule ended the fit in round {history.rounds}"
            break
    failure = None
    if distance > NEAR_ENOUGH:
        failure = stopped_short(reason, distance, 'Use variant="centered".')
    return Solution(method, likelihood, phi, at, history, failure)
