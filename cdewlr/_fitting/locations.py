"""Presence and background points, as the one group of a likelihood."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from cdewlr._checks import check_between
from cdewlr._data import intake
from cdewlr._data import sample as samples
from cdewlr._data.alignment import Beside
from cdewlr._data.roles import Roles, read_roles
from cdewlr._data.rows import complete_rows
from cdewlr._data.sample import is_boolean
from cdewlr._fitting.maximum import Vector, convergence, information_root, maximize, with_noise
from cdewlr._formula import coding, parser
from cdewlr._formula.design import Design
from cdewlr._formula.expression import Expression
from cdewlr._likelihood.coordinates import Coordinates, product_coordinates
from cdewlr._likelihood.kernels import Covariates, ProductKernel
from cdewlr._likelihood.likelihood import KernelLikelihood, Likelihood
from cdewlr._likelihood.nodes import Points
from cdewlr._likelihood.observations import Observations
from cdewlr._models.fit import Convergence
from cdewlr._runtime.partitions import Local
from cdewlr._solvers.base import SolverOptions
from cdewlr._typing import Array
from cdewlr.exceptions import DataError, FormulaError, NoMaximumError, UnsupportedError


def _look_up(h: Array, location: Array) -> Array:
    return h[:, location.astype(int)]


@dataclass(frozen=True)
class Locations:
    """``h`` has a column a point, background first, and the offset as its last row."""

    h: Array
    log_area: Array
    index: pd.Index
    coordinates: Coordinates
    aliased: tuple[str, ...]
    dropped: int

    def with_intercept(self, theta: Array, root: Array, llf: float) -> tuple[Array, Array, float]:
        """(α, θ), a root of its covariance, and the process's llf, from those of θ alone.

        α = log n - log Σ area · exp(θ·h), and the count n is independent of the locations.
        """
        background, n = self.h[:, : len(self.log_area)], self.presences
        logs = theta @ background[:-1] + background[-1] + self.log_area
        alpha, mean = np.log(n) - special.logsumexp(logs), background[:-1] @ special.softmax(logs)
        root = np.block([[n**-0.5, -mean @ root], [np.zeros((len(theta), 1)), root]])
        return np.append(alpha, theta), root, float(llf + n * np.log(n) - n)

    @property
    def presences(self) -> int:
        return self.h.shape[1] - len(self.log_area)

    def likelihood(self) -> Likelihood:
        count, (width, total) = len(self.log_area), self.h.shape
        lookup, center = functools.partial(_look_up, self.h), self.h[:, :count].mean(axis=1)
        kernel = ProductKernel(
            lookup, np.zeros(width, dtype=int), np.arange(width), width - 1, center
        )
        n = total - count
        presences = Observations(
            Covariates(np.ones((1, n))), np.arange(count, total, dtype=float), np.ones(n)
        )
        nodes = Points(np.arange(count, dtype=float), self.log_area)
        return KernelLikelihood.build(
            kernel, self.coordinates, nodes, Local.of([presences]), n, float(n)
        )


@dataclass(frozen=True)
class ProcessFit:
    """A fitted process. ``params`` is (α, θ), and ``root`` a square root of its covariance."""

    params: Array
    root: Array
    convergence: Convergence
    llf: float
    nobs: float
    area: float
    dropped: int
    aliased: tuple[str, ...]


def fit_process(
    places: Locations, method: str, start_params: Vector | None, options: SolverOptions
) -> ProcessFit:
    options = dataclasses.replace(options, one_group=True)
    start = places.coordinates.flat if start_params is None else start_params
    solution = maximize(places.likelihood(), method, start, options)
    root = information_root(solution, options)
    theta, root = solution.likelihood.theta(solution.phi), with_noise(root, solution.noise)
    params, root, llf = places.with_intercept(
        theta, places.coordinates.scale @ root, solution.at.llf
    )
    counts = float(places.presences), float(np.exp(places.log_area).sum()), places.dropped
    record = convergence(solution, options, 0.0)
    return ProcessFit(params, root, record, llf, *counts, places.aliased)


def _coordinates(h: Array) -> tuple[Array, Coordinates]:
    width, free = len(h), np.zeros(len(h) - 1, dtype=bool)
    return product_coordinates(
        np.ones((1, 1)), h, np.zeros(width, dtype=int), np.arange(width), free, free
    )


def read_locations(
    formula: str,
    presence: pd.DataFrame,
    background: pd.DataFrame,
    area: float | Beside,
    missing: str,
    scope: Mapping[str, object],
) -> tuple[Design, Locations]:
    parsed = parser.parse(
        formula, list(background.columns), scope, None, lambda name: is_boolean(background, name)
    )
    if parsed.response is not None:
        raise FormulaError(
            'A point process has no response. Write the formula as "~ elev + slope".'
        )
    if parsed.bars or any(draft.wrapper == "s" for draft in parsed.factors.values()):
        raise UnsupportedError(
            "IPPModel has no penalised smooths or random effects. Use bs() or cr() in place of s()."
        )
    if not parsed.factors or () not in parsed.terms:
        raise FormulaError("The formula needs a covariate, and keeps its intercept α.")
    names = list(dict.fromkeys(c for d in parsed.factors.values() for c in d.expression.columns))
    if not isinstance(area, str | list) and np.ndim(area) == 0:
        check_between("area", area, 0, np.inf)
        area = np.full(len(background), area / max(len(background), 1))
    roles, arrays = read_roles(sampling_weights=area)
    ground = complete_rows(background, names + roles.columns, roles, arrays, missing=missing)
    seen = complete_rows(presence, names, Roles(), missing=missing)
    if not len(ground) or not len(seen):
        raise DataError("There are too few rows: presence and background both need complete ones.")
    seen_frame = intake.new_rows(
        seen.frame, {name: intake.kind_of(ground.frame[name]) for name in names}
    )[0]
    both = pd.concat([ground.frame[names], seen_frame]).set_axis(ground.index.append(seen.index))
    sample = samples.read(both, names, Roles(), missing=missing)
    design = coding.build_design(formula, parsed, sample, Expression("", "None"), None, False)
    h = design.covariate_columns(sample.whole("").frame)
    keep, coordinates = _coordinates(h[:, : len(ground)])
    if unseen := [
        n for n, a, b in zip(design.names, keep, _coordinates(h)[0], strict=True) if b and not a
    ]:
        raise NoMaximumError(
            f"{unseen[0]} varies among the presence points in a way that the background never "
            "does, so the likelihood has no maximum. The background must cover the whole region."
        )
    if not keep.any():
        raise FormulaError("No term varies over the background, so none can be fitted.")
    aliased = tuple(np.array(design.names)[~keep].tolist())
    h = h[np.append(keep, True)]
    dropped = ground.dropped + seen.dropped
    return design.keeping(keep), Locations(
        h, np.log(ground.weight), ground.index, coordinates, aliased, dropped
    )
