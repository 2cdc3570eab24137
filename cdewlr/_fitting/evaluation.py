"""A model's likelihood and its stacked table, at parameters that the user chooses."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cdewlr._data.sample import Sample
from cdewlr._fitting.estimation import obstacle, warn_if_inaccurate
from cdewlr._fitting.maximum import Vector, read_vector
from cdewlr._likelihood.likelihood import Likelihood, RowScores
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.refinement import adapt
from cdewlr._models.specification import Specification
from cdewlr._solvers import newton, stacked
from cdewlr._solvers.base import SolverOptions
from cdewlr._typing import Array
from cdewlr.exceptions import UnsupportedError


def _at(spec: Specification, sample: Sample, params: Vector) -> tuple[Likelihood, Array]:
    """The likelihood on nodes that suit ``params``, and those as φ."""
    if any(design.groups for design in spec.design.designs):
        raise UnsupportedError(
            "The likelihood depends on the random effects' variances, which are not among params. "
            "See the results' llf_marginal."
        )
    phi = spec.coordinates.from_theta(read_vector("params", params, spec.design.names))
    likelihood, error = adapt(spec.as_recorded().likelihood(sample), phi)
    warn_if_inaccurate(error, sample.nobs)
    return likelihood, phi


def derivative(spec: Specification, sample: Sample, params: Vector, order: int) -> Any:
    likelihood, phi = _at(spec, sample, params)
    at, inverse = likelihood.evaluate(phi), spec.coordinates.inverse()
    if not order:
        return likelihood.as_recorded(phi, at) + spec.point_mass_llf(sample)
    if order == 1:
        return at.score @ inverse
    return -inverse.T @ likelihood.with_curvature(phi, at).information @ inverse


def _rows(scorer: Callable[[Observations], RowScores], observations: Observations) -> Array:
    blocks = [np.vstack([value, score]) for _, value, score in scorer(observations)]
    return (np.hstack(blocks) * observations.weight).T


def by_row(spec: Specification, sample: Sample, params: Vector) -> Array:
    """Each row's log-likelihood, then its score."""
    heights = spec.point_mass_heights(sample.whole("A value for each row"))
    likelihood, phi = _at(spec, sample, params)
    task = functools.partial(_rows, likelihood.scorer(phi, in_theta=True))
    found = np.vstack(likelihood.observations.collect(task))
    found[:, 0] += heights
    return found


def stacked_table(
    spec: Specification, sample: Sample, params: Vector | None, W: float, centered: bool
) -> stacked.StackedTable:
    if reason := obstacle(spec, sample):
        raise UnsupportedError(f"There is no stacked GLM for {reason}.")
    likelihood = spec.likelihood(sample)
    stacked.check_size(stacked.cells(likelihood), "The stacked table")
    phi = spec.coordinates.from_theta(spec.coordinates.flat)
    if params is not None:
        likelihood, phi = _at(spec, sample, params)
    elif spec.fixed is None:
        likelihood = newton.solve(likelihood, phi, SolverOptions(spec.design.names)).likelihood
    table = stacked.stack(likelihood, phi, W, centered, least=0)
    table = dataclasses.replace(table, offset=table.offset - table.design @ likelihood.theta(phi))
    order = np.argsort(table.group, kind="stable")
    return stacked.StackedTable(*(column[order] for column in vars(table).values()))
