"""From a model to a ``Fit``: run a solver, vouch for its answer, and attach a covariance."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg

from cdewlr._checks import listing, warn
from cdewlr._data.sample import Sample
from cdewlr._fitting import covariance, misfit
from cdewlr._fitting.bootstrap import REPLICATES, bootstrap
from cdewlr._fitting.fit import Fit
from cdewlr._fitting.guarding import build_guard
from cdewlr._fitting.maximum import (
    Vector,
    convergence,
    information_root,
    maximize,
    with_noise,
    without_guard,
)
from cdewlr._fitting.regression_structure import (
    RegressionStructure,
    as_regression_fit,
    residual_extent,
)
from cdewlr._fitting.structure import Structure
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.refinement import adapt, negligible
from cdewlr._regression.rules import is_sharp
from cdewlr._regression.smoothing import RegressionSmoothing
from cdewlr._solvers import newton
from cdewlr._solvers.base import Solution, SolverOptions, inverse_root, newton_step
from cdewlr._solvers.penalty import Penalty, Prior
from cdewlr._solvers.smoothing import Smoothing
from cdewlr._typing import Array
from cdewlr.exceptions import (
    CDEError,
    IntegrationWarning,
    NoMaximumError,
    UnsupportedError,
)

Strengths: TypeAlias = float | Mapping[str, float] | pd.Series


@dataclass(frozen=True)
class FitOptions:
    """``fit``'s keywords. ``shrinkage`` is the ridge and lasso weight on each θ."""

    method: str
    solver: SolverOptions
    start_params: Vector | None = None
    cov_type: str = "nonrobust"
    cov_kwds: Mapping[str, Any] | None = None
    smoothing: Strengths | None = None
    shrinkage: tuple[Array, Array] | None = None


def smoothing_search(structure: Structure, given: Strengths | None = None) -> Smoothing | None:
    """``given`` fixes strengths: all of them, or some by the name of a component or a term."""
    names, columns = structure.components, structure.design.columns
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
    return structure.smoothing(fixed)


def obstacle(structure: Structure, sample: Sample, penalized: bool = False) -> str | None:
    """What keeps a model from being one stacked GLM, if anything does."""
    reasons = {
        "a regression formula": isinstance(structure, RegressionStructure),
        "a penalised or smooth model": penalized or structure.smooth,
        "censored or truncated responses": sample.roles.windows,
        "a kernel that is not linear in its parameters": not structure.linear,
        "a Dask DataFrame": not sample.local,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _shrink(structure: Structure, ridge: Array, lasso: Array) -> tuple[Coordinates, Penalty]:
    if structure.smooth:
        raise UnsupportedError(
            'A model with s(), or with an "auto" scale or shape, is already penalised. Use '
            "fit(smoothing=...)."
        )
    if isinstance(structure, RegressionStructure) and structure.pins is not None:
        raise UnsupportedError("fit_regularized needs a named shape, and not a kernel.")
    coordinates = structure.coordinates
    if lasso.any():  # columns are scaled but not mixed, so that a zero in φ is a zero in θ
        sizes = np.linalg.norm(coordinates.inverse(), axis=0)
        coordinates = dataclasses.replace(coordinates, scale=np.diag(1 / sizes))
    scale = coordinates.scale
    penalty = Penalty(
        (scale.T * ridge) @ scale if ridge.any() else None,
        lasso * np.diag(scale) if lasso.any() else None,
    )
    return coordinates, penalty


def estimate(structure: Structure, sample: Sample, options: FitOptions) -> Fit:
    kind, keywords = covariance.read_request(options.cov_type, options.cov_kwds, sample)
    search = smoothing_search(structure, options.smoothing)
    if search is not None:
        search.guard = build_guard(structure, sample)
    prior: Prior | None = search
    coordinates = structure.coordinates
    if options.shrinkage is not None:
        coordinates, prior = _shrink(structure, *options.shrinkage)
    likelihood = structure.likelihood(sample, coordinates)
    blocked = obstacle(structure, sample, options.shrinkage is not None)
    start = structure.start if options.start_params is None else options.start_params
    try:
        solution = maximize(likelihood, options.method, start, options.solver, prior, blocked)
        solution = without_guard(solution)
        extent = residual_extent(solution) if isinstance(structure, RegressionStructure) else None
        root = information_root(solution, options.solver)
    except NoMaximumError as failure:
        hint = "" if structure.fixed is None else ' Or try quadrature="auto", for finer nodes.'
        raise NoMaximumError(f"{failure}{hint}") from None
    likelihood, phi, at = solution.likelihood, solution.phi, solution.at
    ridge, freedom = solution.penalty.ridge, np.array(root.any(axis=1), dtype=float)
    if isinstance(search, RegressionSmoothing):
        freedom = search.freedom(at)
    elif ridge is not None:
        freedom = ((root @ root.T) * at.information).sum(axis=1)
    freedom[structure.pinned] = 0
    scores = covariance.Scores(structure.design, likelihood, phi)
    bread, relieved = _allow_for_smoothing(search, solution, root)
    found = covariance.estimate(kind, keywords, scores, sample, bread, relieved, freedom.sum())
    strengths = [] if search is None else search.strength.tolist()
    smoothing = dict(zip(structure.components, strengths, strict=True))
    if isinstance(structure, RegressionStructure) and structure.learned:
        sharp = is_sharp(smoothing)
        wider = misfit.widened_root(found.root, structure, solution, freedom.sum(), sharp)
        found = dataclasses.replace(found, root=wider)
    nodes, error = _vouch_for_integrals(structure, solution)
    fit = Fit(
        structure=structure,
        coordinates=coordinates,
        phi=phi,
        llf=likelihood.as_recorded(phi, at),
        information=at.information,
        covariance=found,
        nodes=nodes,
        convergence=convergence(solution, options.solver, error),
        freedom=freedom,
        ridge=ridge,
        lasso=solution.penalty.lasso,
        smoothing=smoothing,
        steps=likelihood.kernel.difference_steps,
    )
    if extent is not None:
        fit = as_regression_fit(fit, solution, root, extent)
    if kind == "bootstrap":
        count = keywords.get("n_boot", REPLICATES)
        found = bootstrap(fit, sample, count, keywords.get("groups"), options.solver.rng)
    found = dataclasses.replace(found, root=with_noise(found.root, solution))
    return dataclasses.replace(fit, covariance=found)


def _allow_for_smoothing(
    search: Smoothing | None, solution: Solution, root: Array
) -> tuple[Array, Array | None]:
    """The root and the ridge for a covariance that doubts a regression's smoothing parameters."""
    ridge = solution.penalty.ridge
    if isinstance(search, RegressionSmoothing) and ridge is not None:
        relief = np.diag(search.relief(solution.at))
        for share in (1, 0.5):  # with less penalty, the observed information may be indefinite
            with contextlib.suppress(np.linalg.LinAlgError):
                return inverse_root(
                    solution.at.information + ridge - share * relief
                ), ridge - share * relief
    return root, ridge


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
    structure, coordinates = fit.structure, fit.coordinates
    likelihood: Likelihood
    if isinstance(structure, RegressionStructure):
        coordinates, free = structure.coordinates, _constant_directions(structure)
        restricted = dataclasses.replace(coordinates, scale=coordinates.scale @ free)
        likelihood = dataclasses.replace(
            structure.likelihood(sample), mix=free, coordinates=restricted
        )
    elif structure.linear:
        free = coordinates.split_varying()[1]
        restricted = dataclasses.replace(coordinates, scale=coordinates.scale @ free)
        likelihood = structure.likelihood(sample, restricted)
    else:
        return np.nan
    start = free.T @ coordinates.from_theta(coordinates.flat)
    penalty = Penalty(
        free.T @ fit.ridge @ free if structure.smooth and fit.ridge is not None else None
    )
    try:
        if not len(start):
            return adapt(likelihood, start)[0].evaluate(start).llf
        solution = newton.solve(likelihood, start, SolverOptions(structure.design.names), penalty)
    except CDEError:
        return np.nan
    return (
        np.nan if solution.failure else solution.likelihood.as_recorded(solution.phi, solution.at)
    )


def _constant_directions(structure: RegressionStructure) -> Array:
    """The directions in φ that leave a constant location and scale, and one shape.

    They are found block by block, since pinned entries must not be mixed.
    """
    white, (location, scale, shape) = structure.coordinates, structure.design.blocks
    constants = [
        Coordinates(white.scale[b, b], white.flat[b], white.varying[:, b]).split_varying()[1]
        for b in (location, scale)
    ]
    kept = np.abs(white.varying[:, shape]).sum(axis=0) == 0
    return linalg.block_diag(*constants, np.eye(len(kept))[:, kept])
