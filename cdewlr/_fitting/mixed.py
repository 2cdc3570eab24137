"""Maximise a regression's marginal likelihood, in its coefficients and its effects' variances."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from cdewlr._building.groups import PILOT_GROUPS
from cdewlr._data.sample import Sample
from cdewlr._families.location_scale.family import LocationScale
from cdewlr._fitting.folding import Folding
from cdewlr._fitting.maximum import Vector, read_vector
from cdewlr._fitting.variance_components import MarginalMaximum
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._models.regression import RegressionSpecification
from cdewlr._regression.laplace import MixedSmoothing, marginal_score
from cdewlr._regression.likelihood import AdditiveLikelihood, Pass, WhiteRows
from cdewlr._regression.marginal import MarginalLikelihood
from cdewlr._regression.smoothing import RegressionSmoothing
from cdewlr._regression.variances import FLOOR, Variances
from cdewlr._solvers import newton
from cdewlr._solvers.base import Solution, SolverOptions
from cdewlr._solvers.smoothing import Smoothing
from cdewlr._typing import Array
from cdewlr.exceptions import DataError, SizeError, UnsupportedError

_MOST_SHARED = 6_000  # effects outside the largest grouping, whose information is dense: 288 MB
# A fit stops with its variances right to about this share, within these many standard errors.
_RELATIVE, _TOLERANCES = 3e-5, (1e-4, 0.01)
_LEAST_START = 0.1  # a standard deviation starts at no less than this much of one row's


def _check_sizes(spec: RegressionSpecification) -> None:
    layout, nobs = spec.design.layout, spec.sample_summary.nobs
    if (rest := layout.size - np.prod(layout.shapes[0])) > _MOST_SHARED:
        raise SizeError(
            f"Beside those of {layout.terms[0].term.by}, the groups have {rest:,} random effects, "
            f"past the limit of {_MOST_SHARED:,}. Only one grouping can be larger."
        )
    for own, (count, _) in zip(layout.groupings, layout.shapes, strict=True):
        effects = count * sum(term.index.shape[1] for term in own if not term.predictor)
        if effects >= nobs and not spec.support.discrete and "|" in own[0].term.name:
            raise DataError(
                f"{own[0].term.name} has {effects:,} effects for {nobs:g} rows, so they cannot be "
                "told from the rows' own errors. Each group needs more rows than effects."
            )


def _information(work: Pass, rows: WhiteRows) -> Array:
    return work.apply(work.member.information, rows) @ rows.responses.weight


def _likelihood(
    spec: RegressionSpecification, plain: AdditiveLikelihood, phi: Array, fixed: Mapping[str, float]
) -> MarginalLikelihood:
    """With the variances at their start, or as they were ``fixed``."""
    information = plain.rows.total(functools.partial(_information, plain.pass_at(phi)))
    units, triangles, free = np.nan_to_num((information / plain.nobs) ** -0.5, nan=1.0), [], []
    for own in spec.design.layout.terms:
        names = spec.design.variance_names(own)
        smoothing = np.array([fixed.get(n, spec.first_smoothing.get(n, np.nan)) for n in names])
        sd = np.nan_to_num(
            smoothing**-0.5 / np.diag(own.term.scale) / units[own.predictor], nan=0.7
        )
        free.append(names[0] not in fixed)
        triangles.append(
            np.diag(
                np.maximum(sd, _LEAST_START) if free[-1] else np.sqrt(np.maximum(sd**2 - FLOOR, 0))
            )
        )
    variances = Variances(
        [units[own.predictor] for own in spec.design.layout.terms], triangles, free
    )
    count = len(variances.parameters)
    more = Coordinates(np.eye(count), np.zeros(count), np.empty((0, count)))
    plain = dataclasses.replace(plain, coordinates=plain.coordinates.beside(more))
    return MarginalLikelihood.of(plain, variances=variances, units=units)


def _search(spec: RegressionSpecification, fixed: Mapping[str, float]) -> RegressionSmoothing:
    """Modes settle on any ripple in a learned shape, and Laplace's method takes that for evidence.

    The error grows with the groups as fast as the information does. So the shape's penalty grows
    with them too, beyond the number that the pilot had.
    """
    search, design = spec.search(fixed), spec.design
    times = design.layout.shapes[0][0] / PILOT_GROUPS
    if times <= 1 or not isinstance(design.family, LocationScale):
        return search
    own = {column.penalty for column in design.columns[design.own]}
    rules, parameters = list(search.rules), search.parameters.copy()
    for k, name in enumerate(spec.components):
        if name in own and np.isnan(rules[k].fixed):
            parameters[k] *= times
            rules[k] = dataclasses.replace(rules[k], floor=parameters[k], ceiling=np.inf)
    return dataclasses.replace(search, rules=rules, parameters=parameters)


def _escape(solution: Solution, ridge: Array) -> Array | None:
    """A variance of zero is level in its parameters even if it should grow. Then a new start."""
    likelihood: Any = solution.likelihood
    at: Any = solution.at
    variances, triangles = at.variances, list(at.variances.triangles)
    for t, slope in enumerate(marginal_score(likelihood, at, ridge)[1]):
        values, vectors = np.linalg.eigh((slope + slope.T) / 2 * variances.units[t] ** 2)
        size = np.sum((vectors[:, -1] @ triangles[t]) ** 2)
        if variances.free[t] and size < _LEAST_START**4 and values[-1] * _LEAST_START**2 > 0.01:
            grown = triangles[t] @ triangles[t].T + _LEAST_START**2 * np.eye(len(values))
            triangles[t] = linalg.cholesky(grown, lower=True)
    found = dataclasses.replace(variances, triangles=triangles).parameters
    return (
        None
        if np.array_equal(found, variances.parameters)
        else np.append(solution.phi[: likelihood.size], found)
    )


def _maximum(
    spec: RegressionSpecification,
    sample: Sample,
    start: Array,
    fixed: Mapping[str, float],
    options: SolverOptions,
) -> MarginalMaximum:
    _check_sizes(spec)
    plain, phi = spec.likelihood(sample), spec.coordinates.from_theta(start)
    likelihood = _likelihood(spec, plain, phi, fixed)
    variances, first = likelihood.variances, spec.design.blocks[0]
    restricted = plain.pass_at(phi).member.information_slopes() is not None
    search = MixedSmoothing.of(
        _search(spec, fixed), len(variances.parameters), first.stop * restricted
    )
    owners = [spec.design.layout.terms[t].term.name for t, _ in variances.changes()]
    names = [*spec.design.names, *(f"the variance of {name}" for name in owners)]
    tolerance = np.clip(_RELATIVE * np.sqrt(min(spec.design.layout.shapes)[0]), *_TOLERANCES)
    options = dataclasses.replace(options, names=names, tol=max(options.tol, tolerance))
    solution = newton.solve(
        likelihood, np.append(phi, variances.parameters), options, search, warm=True
    )
    if (
        not solution.failure
        and (again := _escape(solution, search.diagonal()[: search.width])) is not None
    ):
        solution = newton.solve(solution.likelihood, again, options, search, warm=True)
    return MarginalMaximum(spec, solution, search.diagonal(), search.width, search.parameters)


def maximize(
    spec: RegressionSpecification,
    sample: Sample,
    method: str,
    start: Vector,
    options: SolverOptions,
    search: Smoothing | None,
) -> tuple[Solution, dict[str, Any]]:
    """The solution in θ alone, and the fit's fields that describe the effects.

    The ``search`` is left with the smoothing parameters.
    """
    if method not in ("auto", "newton") or options.published:
        raise UnsupportedError(f'method="{method}" cannot fit random effects. Use method="newton".')
    folding = Folding(spec, sample)
    given = [] if search is None else search.fixed.tolist()
    fixed = {name: value for name, value in zip(spec.components, given, strict=True) if value > 0}
    theta = read_vector("start_params", start, spec.design.names)[folding.kept]
    found = _maximum(folding.folded, sample, theta, fixed, options)
    solution, fields = found.in_theta(), {"components": found.components(folding.kept)}
    smoothing = dict(zip(folding.folded.components, found.smoothing, strict=True))
    if folding.places:
        effects = found.by_name()
        solution = folding.unfolded(solution, effects)
        smoothing |= {name: 1 / variance for name, (_, variance) in effects.items()}
    else:
        fields["effects"] = found.effects()  # type: ignore[assignment]
    if search is not None:
        search.parameters = np.array([smoothing[name] for name in spec.components])
    return solution, fields
