"""From a model to a ``Fit``: run a solver, vouch for its answer, and attach a covariance."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cdewlr._checks import listing, warn
from cdewlr._covariance import covariance, uncertainty
from cdewlr._covariance.bootstrap import REPLICATES, bootstrap
from cdewlr._data.sample import Sample
from cdewlr._fitting.guarding import build_guard
from cdewlr._fitting.maximum import (
    Vector,
    convergence,
    information_root,
    maximize,
    read_vector,
    with_noise,
    without_guard,
)
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.refinement import adapt, negligible
from cdewlr._models import hurdle
from cdewlr._models.fit import Fit
from cdewlr._models.hurdle import HurdleSpecification
from cdewlr._models.regression import (
    RegressionSpecification,
    as_regression_fit,
    residual_extent,
)
from cdewlr._models.specification import Part, Specification
from cdewlr._regression.design import RegressionDesign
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
    """``fit``'s keywords. ``shrinkage`` is the ridge and lasso weight on each θ."""

    method: str
    solver: SolverOptions
    start_params: Vector | None = None
    cov_type: str = "nonrobust"
    cov_kwds: Mapping[str, Any] | None = None
    smoothing: SmoothingParameters | None = None
    shrinkage: tuple[Array, Array] | None = None
    use_t: bool = False


def smoothing_search(
    spec: Specification, given: SmoothingParameters | None = None
) -> Smoothing | None:
    """``given`` fixes strengths: all of them, or some by the name of a component or a term."""
    names, columns = spec.components, spec.design.columns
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
    return spec.smoothing(fixed)


def obstacle(spec: Specification, sample: Sample, penalized: bool = False) -> str | None:
    """What keeps a model from being one stacked GLM, if anything does."""
    reasons = {
        "a regression formula": isinstance(spec.design, RegressionDesign),
        "a penalised or smooth model": penalized or spec.smooth,
        "censored or truncated responses": sample.roles.windows,
        "a kernel that is not linear in its parameters": not spec.linear,
        "a Dask DataFrame": not sample.local,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _shrink(spec: Specification, ridge: Array, lasso: Array) -> tuple[Coordinates, Penalty]:
    if spec.smooth:
        raise UnsupportedError(
            'A model with s(), or with an "auto" scale or shape, is already penalised. Use '
            "fit(smoothing=...)."
        )
    if isinstance(spec, RegressionSpecification) and spec.constraints is not None:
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


def estimate(spec: Specification, sample: Sample, options: FitOptions) -> Fit:
    kind, keywords = covariance.read_request(options.cov_type, options.cov_kwds, sample)
    noise = None
    if isinstance(spec, HurdleSpecification):
        fits = [
            _estimate(p.spec, p.sample, _for_part(options, spec, p))[0] for p in spec.parts(sample)
        ]
        both = hurdle.joined(spec, *fits)
        found = uncertainty.of_hurdle(kind, keywords, both, sample)
        fit: Fit = dataclasses.replace(both, covariance=found)
    else:
        fit, noise = _estimate(spec, sample, options, kind, keywords)
        found = fit.covariance
    if kind == "bootstrap":
        count = keywords.get("n_boot", REPLICATES)
        found = bootstrap(fit, sample, count, keywords.get("groups"), options.solver.rng)
    found = dataclasses.replace(found, root=with_noise(found.root, noise), use_t=options.use_t)
    return dataclasses.replace(fit, covariance=found, llf=fit.llf + spec.point_mass_llf(sample))


def _for_part(options: FitOptions, whole: Specification, part: Part) -> FitOptions:
    start, shrinkage, smoothing = options.start_params, options.shrinkage, None
    if start is not None:
        start = read_vector("start_params", start, whole.design.names)[part.block]
    if shrinkage is not None:
        shrinkage = shrinkage[0][part.block], shrinkage[1][part.block]
    if (search := smoothing_search(whole, options.smoothing)) is not None:
        fixed = zip(whole.components, search.fixed.tolist(), strict=True)
        smoothing = {n: v for n, v in fixed if n in part.spec.components and v > 0} or None
    solver = dataclasses.replace(options.solver, names=part.spec.design.names)
    method = "newton" if options.method == "auto" else options.method
    return FitOptions(method, solver, start, smoothing=smoothing, shrinkage=shrinkage)


def _estimate(
    spec: Specification,
    sample: Sample,
    options: FitOptions,
    kind: str = "nonrobust",
    keywords: Mapping[str, Any] = {},
) -> tuple[Fit, Array | None]:
    """The fit of one likelihood, and the covariance that subsampling adds to it, if any."""
    search, advice = smoothing_search(spec, options.smoothing), ""
    if search is not None:
        search.guard = build_guard(spec, sample)
        advice = "" if search.guard is None else f" {_AS_REGRESSION}"
    prior: Prior | None = search
    coordinates = spec.coordinates
    if options.shrinkage is not None:
        coordinates, prior = _shrink(spec, *options.shrinkage)
    likelihood = spec.likelihood(sample, coordinates)
    blocked = obstacle(spec, sample, options.shrinkage is not None)
    start = spec.start if options.start_params is None else options.start_params
    try:
        solution = maximize(likelihood, options.method, start, options.solver, prior, blocked)
        solution = without_guard(solution)
        if solution.failure:
            solution = dataclasses.replace(solution, failure=solution.failure + advice)
        extent = residual_extent(solution) if isinstance(spec, RegressionSpecification) else None
        root = information_root(solution, options.solver)
    except NormalizationError as failure:
        if not sample.roles.windows or not spec.linear:
            raise
        raise NormalizationError(_ON_THE_BOUNDARY.format(y=spec.design.response.name)) from failure
    except NoMaximumError as failure:
        hint = "" if spec.fixed is None else ' Or try quadrature="auto", for finer nodes.'
        raise NoMaximumError(f"{failure}{hint}{advice}") from None
    likelihood, phi, at = solution.likelihood, solution.phi, solution.at
    solved = uncertainty.Solved(spec, solution, search, root)
    edf = solved.edf
    found = uncertainty.of_solved(kind, keywords, solved, sample, edf.sum())
    nodes, error = _vouch_for_integrals(spec, solution)
    fit = Fit(
        spec=spec,
        coordinates=coordinates,
        phi=phi,
        llf=likelihood.as_recorded(phi, at),
        information=at.information,
        covariance=found,
        nodes=nodes,
        convergence=convergence(solution, options.solver, error),
        edf=edf,
        ridge=solution.penalty.ridge,
        lasso=solution.penalty.lasso,
        smoothing=solved.strengths,
        steps=likelihood.kernel.difference_steps,
        held=solved.held,
    )
    if extent is not None:
        fit = as_regression_fit(fit, solution, root, extent)
    return fit, solution.noise


def warn_if_inaccurate(error: float, nobs: float) -> None:
    if not error < negligible(nobs):
        warn(
            f"The normalising integrals have a relative error near {error:.1g}, which more nodes "
            "did not remove. The kernel is very singular or heavy-tailed, or loses digits "
            "because a variable is far from zero: centre it, or narrow support=.",
            IntegrationWarning,
        )


def _vouch_for_integrals(spec: Specification, solution: Solution) -> tuple[Nodes, float]:
    """Nodes that are accurate at the estimate, and the error of those that the fit used."""
    likelihood = solution.likelihood
    if spec.fixed is None:
        if solution.failure is None:
            warn_if_inaccurate(solution.integration_error, likelihood.nobs)
        return likelihood.nodes, solution.integration_error
    accurate = adapt(likelihood.on(spec.nodes), solution.phi)[0]
    at = accurate.evaluate(solution.phi)
    error = abs(at.llf - solution.at.llf) / likelihood.nobs
    gap = dataclasses.replace(at, score=at.score - solution.at.score)
    shift = newton_step(0 * solution.phi, gap, Penalty(solution.penalty.ridge))[1]
    if shift > 0.1 or error * likelihood.nobs > 0.5:
        warn(
            f'quadrature="{spec.quadrature}" with {len(likelihood.nodes.y)} points moves the '
            f"estimate by about {shift:.2g} standard errors, and llf by "
            f"{error * likelihood.nobs:.2g}. "
            'Use quadrature="auto", or raise n_points.',
            IntegrationWarning,
        )
    return accurate.nodes, error
