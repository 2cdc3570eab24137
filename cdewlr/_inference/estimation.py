"""From a model to a ``Fit``: run a solver, vouch for its answer, and attach a covariance."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import listing, warn
from cdewlr._formula.function import FunctionDesign
from cdewlr._formula.sample import Sample
from cdewlr._formula.structure import Structure
from cdewlr._inference import covariance
from cdewlr._inference.bootstrap import REPLICATES, bootstrap
from cdewlr._inference.fit import Course, Fit
from cdewlr._numerics.coordinates import r_factor
from cdewlr._numerics.nodes import Nodes
from cdewlr._numerics.refinement import adapt, negligible
from cdewlr._solvers import dispatch, newton
from cdewlr._solvers.base import Options, Solution, inverse_root, newton_step
from cdewlr._solvers.penalty import Penalty
from cdewlr._solvers.smoothing import Smoothing
from cdewlr._typing import Array
from cdewlr.exceptions import (
    CDEError,
    ConvergenceWarning,
    IntegrationWarning,
    NoMaximumError,
    UnsupportedError,
)


@dataclass(frozen=True)
class Plan:
    """``fit``'s keywords. ``shrinkage`` is the ridge and lasso weight on each θ."""

    method: str
    options: Options
    start_params: Any = None
    cov_type: str = "nonrobust"
    cov_kwds: Mapping[str, Any] | None = None
    smoothing: Any = None
    shrinkage: tuple[Array, Array] | None = None


def read_vector(what: str, values: Any, names: list[str], default: float | None = None) -> Array:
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


def _components(structure: Structure) -> list[str]:
    return list(dict.fromkeys(c.penalty for c in structure.design.columns if c.penalty))


def smoothing_search(structure: Structure, given: Any = None) -> Smoothing | None:
    """``given`` fixes strengths: all of them, or some by the name of a component or a term."""
    names, columns = _components(structure), structure.design.columns
    if not names:
        if given is not None:
            raise CDEError("smoothing= applies only to a formula with s().")
        return None
    fixed = np.full(len(names), np.nan)
    if given is not None:
        terms = {column.penalty: column.term for column in columns}
        pairs = dict(given).items() if isinstance(given, Mapping | pd.Series) else [(None, given)]
        for key, value in pairs:
            chosen = [key in (None, name, terms[name]) for name in names]
            if not any(chosen):
                raise CDEError(
                    f"smoothing names {key!r}, but the components are {listing(names, 20)}."
                )
            if not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
                raise CDEError(f"A smoothing parameter must be a positive number, not {value!r}.")
            fixed[chosen] = value
    group = np.array([names.index(c.penalty) if c.penalty else -1 for c in columns])
    return Smoothing(group, np.diag(structure.coordinates.scale) ** 2, fixed)


def obstacle(structure: Structure, sample: Sample, penalized: bool = False) -> str | None:
    """What keeps a model from being one stacked GLM, if anything does."""
    reasons = {
        "a penalised or smooth model": penalized or structure.smooth,
        "censored or truncated responses": sample.roles.windows,
        "a kernel that is not linear in its parameters": not structure.kernel.linear,
        "a Dask DataFrame": not sample.local,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _shrink(structure: Structure, ridge: Array, lasso: Array) -> tuple[Structure, Penalty]:
    if structure.smooth:
        raise UnsupportedError("A formula with s() is already penalised. Use fit(smoothing=...).")
    coordinates = structure.coordinates
    if lasso.any():  # columns are scaled but not mixed, so that a zero in φ is a zero in θ
        sizes = np.linalg.norm(coordinates.inverse(), axis=0)
        coordinates = dataclasses.replace(coordinates, scale=np.diag(1 / sizes))
    scale = coordinates.scale
    penalty = Penalty(
        (scale.T * ridge) @ scale if ridge.any() else None,
        lasso * np.diag(scale) if lasso.any() else None,
    )
    return dataclasses.replace(structure, coordinates=coordinates), penalty


def _solve(
    structure: Structure, sample: Sample, plan: Plan, penalty: Penalty | Smoothing | None
) -> tuple[Structure, Solution, Array]:
    """The solution with its exact information, and a root of that information's inverse."""
    start, options = structure.coordinates.flat, plan.options
    if plan.start_params is not None:
        start = read_vector("start_params", plan.start_params, structure.design.names)
    phi, likelihood = structure.coordinates.from_theta(start), structure.likelihood(sample)
    blocked = obstacle(structure, sample, plan.shrinkage is not None)
    try:
        solution = dispatch.solve(plan.method, likelihood, phi, options, penalty, blocked)
        structure, solution = _rescale_differences(structure, sample, solution, options)
        if structure.kernel.linear:
            exact = solution.likelihood.with_curvature(solution.phi, solution.at)
            solution = dataclasses.replace(solution, at=exact)
        return structure, solution, information_root(solution, options)
    except NoMaximumError as error:
        hint = "" if structure.fixed is None else ' Or try quadrature="auto", for finer nodes.'
        raise NoMaximumError(f"{error}{hint}") from None


def estimate(structure: Structure, sample: Sample, plan: Plan) -> Fit:
    kind, keywords = covariance.read_request(plan.cov_type, plan.cov_kwds, sample)
    search = smoothing_search(structure, plan.smoothing)
    penalty: Penalty | Smoothing | None = search
    if plan.shrinkage is not None:
        structure, penalty = _shrink(structure, *plan.shrinkage)
    structure, solution, root = _solve(structure, sample, plan, penalty)
    likelihood, phi, at = solution.likelihood, solution.phi, solution.at
    ridge, freedom = solution.penalty.ridge, np.array(root.any(axis=1), dtype=float)
    if ridge is not None:
        freedom = ((root @ root.T) * at.information).sum(axis=1)
    summer, df = likelihood.summer(phi), freedom.sum()
    found = covariance.estimate(kind, keywords, structure, sample, summer, root, ridge, df)
    nodes, error = _vouch_for_integrals(structure, solution)
    strengths = [] if search is None else search.strength.tolist()
    fit = Fit(
        structure=structure,
        phi=phi,
        llf=likelihood.as_recorded(phi, at),
        information=at.information,
        covariance=found,
        nodes=nodes,
        course=course(solution, plan.options, error),
        freedom=freedom,
        ridge=ridge,
        lasso=solution.penalty.lasso,
        smoothing=dict(zip(_components(structure), strengths, strict=True)),
    )
    if kind == "bootstrap":
        count = keywords.get("n_boot", REPLICATES)
        found = bootstrap(fit, sample, count, keywords.get("groups"), plan.options.rng)
    found = dataclasses.replace(found, root=with_noise(found.root, solution))
    return dataclasses.replace(fit, covariance=found)


def course(solution: Solution, options: Options, integration_error: float) -> Course:
    """The solver's record. Gives the warning if it did not converge."""
    if solution.failure is not None:
        warn(f"The fit has not converged. {solution.failure}", ConvergenceWarning)
    trace = solution.trace
    history: dict[str, Any] = {name: np.array(values) for name, values in vars(trace).items()}
    history |= {"iteration": trace.rounds, **solution.extras}
    variant = "published" if options.published else "centered"
    count = len(solution.likelihood.nodes.y)
    return Course(solution.method, variant, solution.failure, history, count, integration_error)


def with_noise(root: Array, solution: Solution) -> Array:
    """Add the subsampling's covariance, if there was any."""
    if solution.noise is None:
        return root
    both = np.hstack([root, covariance.symmetric_root(solution.noise)])
    return r_factor([both.T]).T


def information_root(solution: Solution, options: Options) -> Array:
    """A root of the inverse penalised information. The lasso's zeros get no variance."""
    phi, lasso = solution.phi, solution.penalty.lasso
    active = np.flatnonzero(np.ones(len(phi)) if lasso is None else (phi != 0) | (lasso == 0))
    root = np.zeros((len(phi), len(active)))
    # Short of the maximum, the observed information of a censored fit may be indefinite.
    at = solution.at
    for matrix in (at.information, at.complete) if solution.failure else (at.information,):
        curvature = solution.penalty.curvature(matrix)[np.ix_(active, active)]
        try:
            root[active] = inverse_root(curvature)
        except np.linalg.LinAlgError:
            continue
        if ((root[active] ** 2).sum(axis=1) * np.diag(curvature) < 1e14).all():
            return root
    direction = np.zeros(len(phi))
    size = np.sqrt(np.abs(np.diag(curvature))) + 1e-300
    direction[active] = np.linalg.eigh(curvature / size / size[:, None])[1][:, 0] / size
    raise newton.no_maximum(options, solution.likelihood, direction)


def _rescale_differences(
    structure: Structure, sample: Sample, solution: Solution, options: Options
) -> tuple[Structure, Solution]:
    """Redo a numerical Jacobian with steps that suit each parameter's effect on the density."""
    design = structure.design
    if not isinstance(design, FunctionDesign) or design.jac is not None or solution.failure:
        return structure, solution
    steps = 1e-5 * np.sqrt(sample.nobs / np.diag(solution.at.complete))
    if not np.isfinite(steps).all() or (np.abs(np.log10(steps / design.steps)) < 1.5).all():
        return structure, solution
    structure = dataclasses.replace(structure, design=dataclasses.replace(design, steps=steps))
    likelihood = structure.likelihood(sample).on(solution.likelihood.nodes)
    again = newton.solve(likelihood, solution.phi, options, solution.penalty, warm=True)
    trace = {
        name: values[:-1] + vars(again.trace)[name] for name, values in vars(solution.trace).items()
    }
    return structure, dataclasses.replace(again, trace=dataclasses.replace(again.trace, **trace))


def warn_if_inaccurate(error: float, nobs: float) -> None:
    if not error < negligible(nobs):
        warn(
            f"The normalising integrals have a relative error near {error:.1g}, which more nodes "
            "did not remove. The kernel is very singular or heavy-tailed, or loses digits "
            "because a variable is far from zero: centre it, or narrow support=.",
            IntegrationWarning,
        )


def _vouch_for_integrals(structure: Structure, solution: Solution) -> tuple[Nodes, float]:
    """Nodes that are accurate at the estimate, and the error of those that the fit used."""
    likelihood = solution.likelihood
    if structure.fixed is None:
        if solution.failure is None:
            warn_if_inaccurate(solution.integration_error, likelihood.nobs)
        return likelihood.nodes, solution.integration_error
    accurate = adapt(likelihood.on(structure.nodes), solution.phi)[0]
    at = accurate.evaluate(solution.phi)
    error = abs(at.llf - solution.at.llf) / likelihood.nobs
    gap = dataclasses.replace(at, score=at.score - solution.at.score)
    shift = newton_step(0 * solution.phi, gap, Penalty(solution.penalty.ridge))[1]
    if shift > 0.1 or error * likelihood.nobs > 0.5:
        warn(
            f'quadrature="{structure.quadrature}" with {len(likelihood.nodes.y)} points moves the '
            f"estimate by about {shift:.2g} standard errors, and llf by "
            f"{error * likelihood.nobs:.2g}. "
            'Use quadrature="auto", or raise n_points.',
            IntegrationWarning,
        )
    return accurate.nodes, error


def null_llf(fit: Fit, sample: Sample) -> float:
    """The maximum with no covariate effects, under the same penalty; NaN if there is none."""
    structure = fit.structure
    if not structure.kernel.linear:
        return np.nan
    coordinates = structure.coordinates
    free = coordinates.split_varying()[1]
    restricted = dataclasses.replace(coordinates, scale=coordinates.scale @ free)
    likelihood = structure.likelihood(sample, restricted)
    start = free.T @ coordinates.from_theta(coordinates.flat)
    penalty = Penalty(
        free.T @ fit.ridge @ free if structure.smooth and fit.ridge is not None else None
    )
    try:
        if not len(start):
            return adapt(likelihood, start)[0].evaluate(start).llf
        solution = newton.solve(likelihood, start, Options(structure.design.names), penalty)
    except CDEError:
        return np.nan
    return np.nan if solution.failure else likelihood.as_recorded(solution.phi, solution.at)
