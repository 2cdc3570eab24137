"""The path that every kind of model takes from a likelihood to its maximum."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cdewlr._checks import Say, listing, warn
from cdewlr._likelihood.coordinates import r_factor
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._models.fit import Convergence
from cdewlr._solvers import dispatch, newton
from cdewlr._solvers.base import (
    Solution,
    SolverOptions,
    inverse_root,
    symmetric_root,
)
from cdewlr._solvers.penalty import Penalty, Prior, WorkingPenalty
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, ConvergenceWarning

Vector: TypeAlias = Sequence[float] | Mapping[str, float] | Array | pd.Series


def maximize(
    likelihood: Likelihood,
    method: str,
    start: Vector,
    options: SolverOptions,
    prior: Prior | None = None,
    obstacle: str | None = None,
) -> Solution:
    """The solution, with its exact information unless it failed and the rough one will do."""
    phi = likelihood.coordinates.from_theta(read_vector("start_params", start, options.names))
    solution = dispatch.solve(method, likelihood, phi, options, prior, obstacle)
    solution = _with_suitable_differences(solution, options)
    if likelihood.analytic and not (solution.failure and _invertible(solution.penalty, solution)):
        exact = solution.likelihood.with_curvature(solution.phi, solution.at)
        solution = dataclasses.replace(solution, at=exact)
    solution = _with_the_prior_alone(solution)
    if solution.failure and not _invertible(solution.penalty, solution):
        # Short of the maximum, the observed information may be indefinite.
        expected = dataclasses.replace(solution.at, information=solution.at.expected)
        solution = dataclasses.replace(solution, at=expected)
    return solution


def _invertible(penalty: Penalty, solution: Solution) -> bool:
    try:
        inverse_root(penalty.curvature(solution.at.information))
    except np.linalg.LinAlgError:
        return False
    return True


def _with_suitable_differences(solution: Solution, options: SolverOptions) -> Solution:
    """Redo a numerical Jacobian with steps that suit each parameter's effect on the density."""
    likelihood = solution.likelihood
    before = likelihood.kernel.difference_steps
    if before is None or solution.failure:
        return solution
    steps = 1e-5 * np.sqrt(likelihood.nobs / np.diag(solution.at.expected))
    if not np.isfinite(steps).all() or (np.abs(np.log10(steps / before)) < 1.5).all():
        return solution
    likelihood = dataclasses.replace(likelihood, kernel=likelihood.kernel.with_steps(steps))
    again = newton.solve(likelihood, solution.phi, options, solution.penalty, warm=True)
    return dataclasses.replace(again, history=solution.history.then(again.history))


def _with_the_prior_alone(solution: Solution) -> Solution:
    """A working quadratic says nothing about θ's error. If the maximum cannot do without it, it
    counts as information.
    """
    working, at = solution.penalty, solution.at
    if not isinstance(working, WorkingPenalty):
        return solution
    more = working.curvature(-working.prior)
    prior = Penalty(working.prior, None, working.tilt - more @ solution.phi)
    if not _invertible(prior, solution):
        at = dataclasses.replace(at, information=at.information + more)
    return dataclasses.replace(solution, penalty=prior, at=at)


def read_vector(
    what: str, values: Any, names: Sequence[str], default: float | None = None
) -> Array:
    """One finite number for each name, from a sequence or from a mapping by name."""
    if isinstance(values, pd.Series) and values.index.dtype.kind != "i":
        values = values.to_dict()
    if isinstance(values, Mapping):
        if odd := [key for key in values if key not in names]:
            raise CDEError(f"{what} names {listing(odd)}, but the names are {listing(names, 20)}.")
        values = [values.get(name, default) for name in names]
    vector = np.array(values, dtype=float)
    if vector.shape != (len(names),) or not np.isfinite(vector).all():
        raise CDEError(f"{what} needs a finite number for each of {listing(names, 20)}.")
    return vector


def convergence(
    solution: Solution, options: SolverOptions, integration_error: float, say: Say = warn
) -> Convergence:
    """The solver's record. Gives the warning if it did not converge."""
    if solution.failure is not None:
        say(f"The fit has not converged. {solution.failure}", ConvergenceWarning)
    history = solution.history
    path: dict[str, Any] = {name: np.array(values) for name, values in vars(history).items()}
    path |= {"iteration": history.rounds, **solution.extras}
    variant = "published" if options.published else "centered"
    count = len(solution.likelihood.nodes.y)
    return Convergence(solution.method, variant, solution.failure, path, count, integration_error)


def with_noise(root: Array, noise: Array | None) -> Array:
    """Add the subsampling's covariance, if there was any."""
    if noise is None:
        return root
    both = np.hstack([root, symmetric_root(noise)])
    return r_factor([both.T]).T


def information_root(solution: Solution, options: SolverOptions) -> Array:
    """A root of the inverse penalised information. The lasso's zeros get no variance."""
    phi, lasso = solution.phi, solution.penalty.lasso
    active = np.flatnonzero(np.ones(len(phi)) if lasso is None else (phi != 0) | (lasso == 0))
    root = np.zeros((len(phi), len(active)))
    curvature = solution.penalty.curvature(solution.at.information)[np.ix_(active, active)]
    with contextlib.suppress(np.linalg.LinAlgError):
        root[active] = inverse_root(curvature)
        if ((root[active] ** 2).sum(axis=1) * np.diag(curvature) < 1e14).all():
            return root
    direction = np.zeros(len(phi))
    size = np.sqrt(np.abs(np.diag(curvature))) + 1e-300
    direction[active] = np.linalg.eigh(curvature / size / size[:, None])[1][:, 0] / size
    raise newton.no_maximum(options, solution.likelihood, direction)
