"""From a specification to a ``Fit``: run a solver, and vouch for its answer."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from cdewlr._checks import Say, listing, warn
from cdewlr._data.sample import Sample
from cdewlr._distribution.law import Notes
from cdewlr._fitting import folding, mixed
from cdewlr._fitting.guarding import build_guard
from cdewlr._fitting.maximum import (
    Vector,
    convergence,
    maximize,
)
from cdewlr._fitting.posterior import Posterior
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.refinement import adapt, negligible
from cdewlr._models.fit import Covariance, Fit
from cdewlr._models.specification import Specification
from cdewlr._solvers.base import Solution, SolverOptions, newton_step
from cdewlr._solvers.penalty import Penalty, Prior
from cdewlr._solvers.smoothing import Smoothing
from cdewlr._typing import Array
from cdewlr.exceptions import (
    CDEError,
    IntegrationWarning,
    NoMaximumError,
    NormalizationError,
    UnsupportedError,
)

_ON_THE_BOUNDARY = (
    "The maximum is on the boundary of the proper densities: it would give some row a tail that "
    "never falls, such as a rate of 0, so that its density cannot be normalised. Censoring and "
    "truncation hide the tail, and allow that. Model the logarithm instead, where no covariate can "
    'stop the tail from falling: {y} ~ x with transform="log", shape="gumbel" and scale="1" is '
    'Weibull regression, which includes the exponential. Or use transform="log" in a kernel with '
    "I({y}**2)."
)
_AS_REGRESSION = (
    "A smooth kernel struggles where the noise is small beside the signal. A regression formula, "
    "such as y ~ s(x1) + s(x2) or y ~ ., does not."
)

SmoothingParameters: TypeAlias = float | Mapping[str, float] | pd.Series


@dataclass(frozen=True)
class FitOptions:
    """How to fit. ``shrinkage`` is the ridge and lasso weight on each θ."""

    method: str
    solver: SolverOptions
    start_params: Vector | None = None
    smoothing: SmoothingParameters | None = None
    shrinkage: tuple[Array, Array] | None = None


def smoothing_search(spec: Specification, given: SmoothingParameters | None) -> Smoothing | None:
    """``given`` fixes parameters: all of them, or some by the name of a component or a term."""
    names, terms = spec.components, {column.penalty: column.term for column in spec.design.columns}
    if given is None:
        return spec.search() if names else None
    if not names:
        raise CDEError("smoothing= applies only to a formula with s().")
    fixed: dict[str, float] = {}
    for key, value in (
        dict(given).items() if isinstance(given, Mapping | pd.Series) else [(None, given)]
    ):
        if not (chosen := [name for name in names if key in (None, name, terms[name])]):
            raise CDEError(f"smoothing names {key!r}, but the components are {listing(names, 20)}.")
        if not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
            raise CDEError(f"A smoothing parameter must be a positive number, not {value!r}.")
        fixed |= dict.fromkeys(chosen, float(value))
    return spec.search(fixed)


def obstacle(spec: Specification, sample: Sample, penalized: bool = False) -> str | None:
    """What keeps a model from being one stacked GLM, if anything does."""
    reasons = {
        spec.obstacle: bool(spec.obstacle),
        "a penalised or smooth model": penalized or spec.smooth,
        "censored or truncated responses": sample.roles.windows,
        "a kernel that is not linear in its parameters": not spec.linear,
        "a Dask DataFrame": not sample.local,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _shrink(spec: Specification, ridge: Array, lasso: Array) -> tuple[Coordinates, Penalty]:
    if spec.smooth or folding.has_effects(spec):
        raise UnsupportedError(
            'A model with s(), a random effect, or an "auto" scale or shape, is already penalised. '
            "Use fit(smoothing=...)."
        )
    if spec.constrained.size:
        raise UnsupportedError("fit_regularized needs a named shape, and not a kernel.")
    coordinates = spec.coordinates
    if lasso.any():  # columns are scaled but not mixed, so that a zero in φ is a zero in θ
        sizes = np.linalg.norm(coordinates.inverse(), axis=0)
        coordinates = dataclasses.replace(coordinates, scale=np.diag(1 / sizes))
    scale = coordinates.scale
    penalty = Penalty(
        (scale.T * ridge) @ scale if ridge.any() else None,
        lasso * np.diag(scale) if lasso.any() else None,
    )
    return coordinates, penalty


def estimate(
    spec: Specification, sample: Sample, options: FitOptions, notes: Notes
) -> tuple[Fit, Posterior]:
    """The fit, whose covariance is as yet the inverse penalised information. Its warnings
    go to ``notes``.
    """
    search, advice = smoothing_search(spec, options.smoothing), ""
    if search is not None:
        search.guard = build_guard(spec, sample)
        advice = "" if search.guard is None else f" {_AS_REGRESSION}"
    prior: Prior | None = search
    coordinates = spec.coordinates
    if options.shrinkage is not None:
        coordinates, prior = _shrink(spec, *options.shrinkage)
    blocked = obstacle(spec, sample, options.shrinkage is not None)
    start = spec.start if options.start_params is None else options.start_params
    try:
        if folding.has_effects(spec):
            solution, fields = mixed.maximize(
                spec, sample, options.method, start, options.solver, search
            )
        else:
            likelihood, fields = spec.likelihood(sample, coordinates), {}
            solution = maximize(likelihood, options.method, start, options.solver, prior, blocked)
        if solution.failure:
            solution = dataclasses.replace(solution, failure=solution.failure + advice)
        posterior = Posterior(spec, solution, search)
        root = posterior.root
    except NormalizationError as failure:
        if not sample.roles.windows or not spec.linear:
            raise
        raise NormalizationError(_ON_THE_BOUNDARY.format(y=spec.design.response.name)) from failure
    except NoMaximumError as failure:
        hint = "" if spec.fixed is None else ' Or try quadrature="auto", for finer nodes.'
        raise NoMaximumError(f"{failure}{hint}{advice}") from None
    likelihood, phi, at = solution.likelihood, solution.phi, solution.at
    nodes, error = _vouch_for_integrals(spec, solution, notes)
    fit = spec.record(
        solution,
        root,
        coordinates=coordinates,
        phi=phi,
        llf=likelihood.as_recorded(phi, at) + spec.point_mass_llf(sample),
        information=at.information,
        covariance=Covariance("nonrobust", root),
        nodes=nodes,
        convergence=convergence(solution, options.solver, error, notes.add),
        edf=posterior.edf,
        ridge=solution.penalty.ridge,
        lasso=solution.penalty.lasso,
        smoothing=posterior.smoothing,
        steps=likelihood.kernel.difference_steps,
        held=posterior.held,
        **fields,
    )
    return fit, posterior


def warn_if_inaccurate(error: float, nobs: float, say: Say = warn) -> None:
    if not error < negligible(nobs):
        say(
            f"The normalising integrals have a relative error near {error:.1g}, which more nodes "
            "did not remove. The kernel is very singular or heavy-tailed, or loses digits "
            "because a variable is far from zero: centre it, or narrow support=.",
            IntegrationWarning,
        )


def _vouch_for_integrals(
    spec: Specification, solution: Solution, notes: Notes
) -> tuple[Nodes, float]:
    """Nodes that are accurate at the estimate, and the error of those that the fit used."""
    likelihood = solution.likelihood
    if spec.fixed is None:
        if solution.failure is None:
            warn_if_inaccurate(solution.integration_error, likelihood.nobs, notes.add)
        return likelihood.nodes, solution.integration_error
    accurate = adapt(likelihood.on(spec.nodes), solution.phi)[0]
    at = accurate.evaluate(solution.phi)
    error = abs(at.llf - solution.at.llf) / likelihood.nobs
    gap = dataclasses.replace(at, score=at.score - solution.at.score)
    shift = newton_step(0 * solution.phi, gap, Penalty(solution.penalty.ridge))[1]
    if shift > 0.1 or error * likelihood.nobs > 0.5:
        notes.add(
            f'quadrature="{spec.quadrature}" with {len(likelihood.nodes.y)} points moves the '
            f"estimate by about {shift:.2g} standard errors, and llf by "
            f"{error * likelihood.nobs:.2g}. "
            'Use quadrature="auto", or raise n_points.',
            IntegrationWarning,
        )
    return accurate.nodes, error
