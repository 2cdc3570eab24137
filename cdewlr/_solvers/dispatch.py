"""Choose a method, settle the nodes, and run it."""

from __future__ import annotations

import dataclasses

import numpy as np

from cdewlr._checks import check_between, check_choice, check_count
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._solvers import joint, lcc, newton, stacked, wlr
from cdewlr._solvers.base import Solution, SolverOptions
from cdewlr._solvers.penalty import Prior
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import UnsupportedError

AUTO_CELLS = 1_000_000  # statsmodels fits a table of this size in about a second


def read_options(
    names: list[str],
    method: str,
    variant: str,
    W: float,
    controls: int,
    tol: float,
    maxiter: int | None,
    rng: Seed,
) -> SolverOptions:
    check_choice("method", method, ("auto", "newton", "wlr", "lcc", "joint"))
    check_choice("variant", variant, ("centered", "published"))
    check_between("W", W, 0, 1.0000001e12)
    check_between("tol", tol, 0, np.inf)
    check_count("controls", controls)
    if maxiter is not None:
        check_count("maxiter", maxiter)
    published = variant == "published"
    if published and method in ("newton", "joint"):
        raise UnsupportedError('variant="published" applies to method="wlr" and "lcc" only.')
    return SolverOptions(names, tol, maxiter, published, W, controls, np.random.default_rng(rng))


def solve(
    method: str,
    likelihood: Likelihood,
    start: Array,
    options: SolverOptions,
    prior: Prior | None = None,
    obstacle: str | None = None,
) -> Solution:
    """``obstacle`` names the model's feature, if any, that has no stacked GLM."""
    if options.published and method == "auto":
        method = "wlr"
    if obstacle and method not in ("auto", "newton"):
        raise UnsupportedError(f'method="{method}" cannot fit {obstacle}. Use method="newton".')

    def small(likelihood: Likelihood) -> bool:
        return stacked.cells(likelihood, options.one_group) <= AUTO_CELLS

    if method == "newton" or (method == "auto" and (obstacle or not small(likelihood))):
        return newton.solve(likelihood, start, options, prior)
    if method == "wlr":
        stacked.check_size(stacked.cells(likelihood, options.one_group), "The stacked table")
    elif method == "joint":
        joint.check(likelihood, options)

    # The GLM methods need nodes that suit the answer, and a maximum that exists. A Newton fit
    # settles both; wlr and lcc then start afresh, and use nothing else of it.
    pilot = newton.solve(likelihood, start, dataclasses.replace(options, tol=1e-6, maxiter=None))
    likelihood = pilot.likelihood
    if method == "auto" and not small(likelihood):
        return newton.solve(likelihood, start, options) if options.maxiter else pilot
    if method == "joint":
        solution = joint.solve(likelihood, pilot.phi, options)
    else:
        solution = (lcc if method == "lcc" else wlr).solve(likelihood, start, options)
    failure = solution.failure or pilot.failure  # if the pilot failed, the nodes are unproven
    if method == "auto" and failure and options.maxiter is None:
        return pilot
    return dataclasses.replace(solution, failure=failure, integration_error=pilot.integration_error)
