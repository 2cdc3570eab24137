"""Local case-control subsampling: each round's GLM sees a few controls for each case."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from scipy import special

from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._likelihood.observations import Observations
from cdewlr._solvers.base import (
    NEAR_ENOUGH,
    History,
    Solution,
    SolverOptions,
    inverse_root,
    newton_step,
    safe_curvature,
    stopped_short,
)
from cdewlr._solvers.penalty import Penalty
from cdewlr._solvers.stacked import CasesAndControls, StackedTable, cells, check_size, groups
from cdewlr._solvers.wlr import controlled_step, glm_step, iterate_as_published, record
from cdewlr._typing import Array

_AVERAGED = 3  # subsamples in the estimate; their noise is then small beside a standard error


def solve(likelihood: Likelihood, phi: Array, options: SolverOptions) -> Solution:
    if options.published:
        return _solve_as_published(likelihood, phi, options)
    rows = likelihood.n_rows * (1 + min(options.controls, len(likelihood.nodes.y)))
    check_size(rows * (likelihood.kernel.size + 4), "The subsample")
    at, history = likelihood.evaluate(phi), History()
    distance = record(history, likelihood, phi, at)
    estimates: list[Array] = []
    noises: list[Array] = []
    maxiter = 100 if options.maxiter is None else options.maxiter
    while len(estimates) < _AVERAGED and history.rounds < maxiter:
        table = _subsample(likelihood, phi, options)
        root = safe_curvature(at, Penalty())[1]
        errors = _control_errors(table, options.controls) @ likelihood.coordinates.scale @ root
        noise = errors.T @ errors  # in squared standard errors
        # The pilot's own error matters only to second order, so a near one is as good as any.
        if estimates or distance**2 < 0.02 * np.sqrt(likelihood.nobs) + 9 * np.trace(noise):
            step = glm_step(likelihood, at, table, 0.1 * distance + 1e-3, 5)
            if step is None:
                break
            phi = phi + step  # the additive correction
            at = likelihood.evaluate(phi)
            estimates.append(phi)
            noises.append(root @ noise @ root.T)
        elif (found := controlled_step(likelihood, phi, at, table, distance)) is not None:
            phi, at = found
        distance = record(history, likelihood, phi, at)
    cure = 'Raise maxiter or controls, or use method="newton".'
    if len(estimates) < _AVERAGED:
        failure = stopped_short(f"Stopped after {history.rounds} rounds", distance, cure)
        return _with_gap_as_noise(Solution("lcc", likelihood, phi, at, history, failure))
    phi, noise = np.mean(estimates, axis=0), np.mean(noises, axis=0) / _AVERAGED
    at = likelihood.evaluate(phi)
    history.params[-1], history.llf[-1] = likelihood.theta(phi), at.llf
    history.distance[-1] = distance = newton_step(phi, at, Penalty())[1]
    solution = Solution("lcc", likelihood, phi, at, history, noise=noise)
    if distance > 5 * np.sqrt(np.trace(noise @ at.information)) + NEAR_ENOUGH:
        reason = "The subsamples' average is further off than their noise explains"
        return dataclasses.replace(solution, failure=stopped_short(reason, distance, cure))
    return solution


def _control_errors(table: StackedTable, controls: int) -> Array:
    """Each group's sampling error in the score. Its centred controls would sum to zero."""
    weights = table.weights * (1 - table.z) / controls
    return np.column_stack([np.bincount(table.group, weights * h) for h in table.design.T])


def _subsample(likelihood: Likelihood, phi: Array, options: SolverOptions) -> StackedTable:
    summer, seed = likelihood.summer(phi), int(options.rng.integers(2**63))
    draw = _draw_as_published if options.published else _draw

    def from_batch(observations: Observations) -> list[StackedTable]:
        rng = np.random.default_rng([seed, observations.start])
        found = groups(summer, not options.published, options.one_group, observations)
        return [table for block in found for table in draw(block, options, rng)]

    return StackedTable.join(likelihood.observations.total(from_batch))


def _draw(
    block: CasesAndControls, options: SolverOptions, rng: np.random.Generator
) -> list[StackedTable]:
    """Keep every case, and each control in proportion to the pilot's normalised density.

    Drawing systematically along the response, rather than independently, keeps the same
    expected counts with far less noise.
    """
    cases = len(block.cases) // len(block.normalizers)
    marks = np.cumsum(block.mass, axis=0) * (options.controls * cases)
    marks = np.floor(marks + rng.random(marks.shape[1]))
    counts = np.diff(marks, axis=0, prepend=0)
    node, group = np.nonzero(counts)
    odds = -np.log(options.controls)
    return [
        block.case_rows(odds),
        block.control_rows(node, group, counts[node, group] / cases, odds),
    ]


def _draw_as_published(
    block: CasesAndControls, options: SolverOptions, rng: np.random.Generator
) -> list[StackedTable]:
    """Accept a row with probability |z - expit(θ·h)|, and keep the offsets η."""
    summer, covariates = block.summer, block.normalizers.covariates
    kernel, theta, y = summer.kernel, summer.theta, summer.nodes.y
    slopes = kernel.exponent(theta, covariates, y) - kernel.exponent(0 * theta, covariates, y)
    slopes += theta @ kernel.origin(covariates)
    node, group = np.nonzero((rng.random(slopes.shape) < special.expit(slopes)) & (block.mass > 0))
    offset = np.log(block.mass[node, group] / options.W) - slopes[node, group]
    own = block.case_rows(0.0).design @ theta
    keep = rng.random(len(own)) < special.expit(-own)
    cases = block.case_rows(block.case_log_mass - np.log(options.W) - own, keep)
    return [cases, block.control_rows(node, group, options.W, offset)]


def _solve_as_published(likelihood: Likelihood, phi: Array, options: SolverOptions) -> Solution:
    check_size(cells(likelihood, options.one_group), "The published pilot's subsample")
    draw = functools.partial(_subsample, likelihood, options=options)
    return _with_gap_as_noise(iterate_as_published("lcc", likelihood, phi, options, draw))


def _with_gap_as_noise(solution: Solution) -> Solution:
    """For rounds that never settled, the gap to the maximum is the one measure of their noise."""
    try:
        root = inverse_root(solution.at.information)
    except np.linalg.LinAlgError:
        return solution
    gap = root @ (root.T @ solution.at.score)
    return dataclasses.replace(solution, noise=np.outer(gap, gap))
