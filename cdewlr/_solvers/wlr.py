"""Algorithm 1: closed-form offsets alternating with a weighted logistic regression."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cdewlr._numerics.likelihood import Evaluation, Likelihood
from cdewlr._solvers.base import (
    NEAR_ENOUGH,
    ROUNDING_DISTANCE,
    Options,
    Solution,
    Trace,
    line_search,
    newton_step,
    safe_curvature,
    stopped_short,
)
from cdewlr._solvers.penalty import Penalty
from cdewlr._solvers.stacked import Table, fit_glm, stack
from cdewlr._typing import Array


def solve(likelihood: Likelihood, phi: Array, options: Options) -> Solution:
    if options.published:

        def table_at(phi: Array) -> Table:
            return stack(likelihood, phi, options.W, False, options.one_group)

        return iterate_as_published("wlr", likelihood, phi, options, table_at)

    at, trace, failure = likelihood.evaluate(phi), Trace(), None
    maxiter = 100 if options.maxiter is None else options.maxiter
    while True:
        distance = record(trace, likelihood, phi, at)
        # A finite W moves the fixed point by O(1/W), so the rounds can settle short of tol.
        settled = trace.rounds > 2 and 0.9 * trace.distance[-2] < distance < ROUNDING_DISTANCE / 10
        if distance < options.tol or settled:
            break
        if trace.rounds >= maxiter:
            failure = stopped_short(f"Stopped after {maxiter} rounds", distance, "Raise maxiter.")
            break
        # (a) Each group's offset, in closed form, with its rows centred on their mean.
        table = stack(likelihood, phi, options.W, True, options.one_group)
        # (b) The slopes, from the weighted logistic regression with those offsets.
        found = controlled_step(likelihood, phi, at, table, distance)
        if found is None or (trace.rounds > 2 and abs(distance / trace.distance[-2] - 1) < 1e-3):
            cure = 'Raise W, or use method="newton".'
            failure = stopped_short("The rounds have stopped making progress", distance, cure)
            break
        phi, at = found
    return Solution("wlr", likelihood, phi, at, trace, failure)


def record(trace: Trace, likelihood: Likelihood, phi: Array, at: Evaluation) -> float:
    distance = newton_step(phi, at, Penalty())[1]
    trace.add(likelihood.theta(phi), at.llf, distance)
    return distance


def glm_step(
    likelihood: Likelihood, at: Evaluation, table: Table, tol: float, maxiter: int
) -> Array | None:
    """The GLM's change in φ. It is fitted in units of standard errors, as is ``tol``."""
    root = safe_curvature(at, Penalty())[1]
    fit = fit_glm(table, table.design @ (likelihood.coordinates.scale @ root), tol, maxiter)
    return None if fit is None else root @ fit.params


def controlled_step(
    likelihood: Likelihood, phi: Array, at: Evaluation, table: Table, distance: float
) -> tuple[Array, Evaluation] | None:
    """The GLM's step, shortened or lengthened to suit the limiting likelihood."""
    step = glm_step(likelihood, at, table, 0.1 * distance, 5)
    if step is not None and (there := likelihood.evaluate(phi + step)).llf > at.llf:
        # Fixed offsets make the GLM's objective a lower bound, so far out its step is timid.
        while distance > 1 and (further := likelihood.evaluate(phi + 1.5 * step)).llf > there.llf:
            step, there = 1.5 * step, further
        return phi + step, there
    # statsmodels' IRLS has no step control, but its first iteration always points uphill.
    step = glm_step(likelihood, at, table, 0.0, 1)
    return None if step is None else line_search(likelihood, phi, at, step, Penalty())


def iterate_as_published(
    method: str,
    likelihood: Likelihood,
    phi: Array,
    options: Options,
    table_at: Callable[[Array], Table],
) -> Solution:
    """Uncentred rounds with no step control, until ‖Δθ‖² < δ."""
    scale = likelihood.coordinates.scale
    at, trace = likelihood.evaluate(phi), Trace()
    distance = record(trace, likelihood, phi, at)
    maxiter = options.maxiter or (500 if method == "wlr" else 50)
    reason = f"The published iteration was still moving after {maxiter} rounds"
    for _ in range(maxiter):
        table = table_at(phi)
        fit = (
            fit_glm(table, table.design @ scale, 1e-7, 25)
            if 0 < table.z.sum() < len(table.z)
            else None
        )
        there = None if fit is None else likelihood.evaluate(phi + fit.params)
        if (
            fit is None
            or there is None
            or not there.finite
            or there.llf < at.llf - 100 * likelihood.nobs
        ):
            reason = f"The published iteration's GLM broke down in round {trace.rounds + 1}"
            break
        phi, at = phi + fit.params, there
        distance = record(trace, likelihood, phi, at)
        if np.sum((scale @ fit.params) ** 2) < options.tol:
            reason = f"The published stopping rule ended the fit in round {trace.rounds}"
            break
    failure = None
    if distance > NEAR_ENOUGH:
        failure = stopped_short(reason, distance, 'Use variant="centered".')
    return Solution(method, likelihood, phi, at, trace, failure)
