"""What a regression formula learns from its data before θ, and the record of its fit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._data.sample import Sample
from cdewlr._distribution.density import Density
from cdewlr._distribution.law import FittedLaw, Notes
from cdewlr._distribution.tabulated import TabulatedLaw
from cdewlr._likelihood.coordinates import Coordinates, rescaled
from cdewlr._likelihood.kernels import Covariates
from cdewlr._models import arrays
from cdewlr._models.fit import Fit
from cdewlr._models.specification import Specification, penalty_groups
from cdewlr._regression.constraints import Constraints
from cdewlr._regression.design import RegressionDesign, new_level_variance
from cdewlr._regression.law import PlacedTabulator, ResponseKernel
from cdewlr._regression.likelihood import RegressionLikelihood
from cdewlr._regression.placement import Taper
from cdewlr._regression.predictors import RegressionCovariates
from cdewlr._regression.responses import Prepared, limits
from cdewlr._regression.rules import rules_for
from cdewlr._regression.smoothing import RegressionSmoothing
from cdewlr._regression.start import ROUNDING, exact_fit, least_strength
from cdewlr._runtime.partitions import Local
from cdewlr._solvers.base import Solution
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array

# The taper starts no nearer than this many scales, which leaves a normal shape's moments alone.
# This bend is the gentlest that keeps a Cauchy tail's variance near the data's own.
_TAPER_FROM, _TAPER_BEND = 5.0, 0.1


@dataclass(frozen=True, kw_only=True)
class RegressionSpecification(Specification):
    """``nodes`` are in z, and the coordinates' ``flat`` is a θ with no covariate effects.

    ``reference`` holds a few rows of the shape's covariates. ``first`` and ``strengths`` are a
    pilot fit's θ and smoothing parameters, and ``extent`` is the range of the responses.
    """

    design: RegressionDesign
    constraints: Constraints | None
    reference: Covariates
    first: Array
    strengths: Mapping[str, float]
    extent: tuple[float, float]

    @property
    def start(self) -> Array:
        return self.first

    @property
    def learned(self) -> bool:
        return self.design.shape.learned

    @property
    def constrained(self) -> Array:
        return (
            super().constrained
            if self.constraints is None
            else self.design.blocks[2].start + self.constraints.entries
        )

    @property
    def data_range(self) -> tuple[float, float]:
        return self.extent

    def smoothing(self, fixed: Array) -> RegressionSmoothing:
        design, nobs, names = self.design, self.sample_summary.nobs, self.components
        rules = rules_for(design, nobs)
        fixed = np.where(np.isnan(fixed), [rule.fixed for rule in rules], fixed)
        strength = np.where(np.isnan(fixed), [self.strengths[name] for name in names], fixed)
        return RegressionSmoothing(
            penalty_groups(design.columns),
            np.diag(self.coordinates.scale) ** 2,
            fixed,
            strength,
            edf_multiplier=self.edf_multipliers * [rule.edf_multiplier for rule in rules],
            rules=rules,
            tolerance=float(np.clip(5e-5 * nobs * self.learned, 0.01, 0.2)),
            least=least_strength(nobs, design.blocks[0].stop),
            leverage=self.learned or any(column.penalty for column in design.location.columns),
        )

    def as_recorded(self) -> RegressionSpecification:
        return dataclasses.replace(self, ties=None, constraints=None)

    def likelihood(
        self, sample: Sample, coordinates: Coordinates | None = None, steps: Array | None = None
    ) -> RegressionLikelihood:
        white, design, roles = self.coordinates, self.design, sample.roles
        other = coordinates is not None and not np.array_equal(coordinates.scale, white.scale)
        empty = RegressionLikelihood(
            coordinates=coordinates or white,
            nodes=self.nodes,
            observations=Local.of([]),
            n_rows=0,
            nobs=0,
            ties=self.ties,
            kernel=design.shape,
            contributions=Local.of([]),
            design=design,
            support=self.support,
            white=white,
            constraints=self.constraints,
            reference=self.reference,
            windowed=roles.truncated is not None
            or limits(self.support, design.transform) is not None,
            censored=roles.censoring,
            mix=white.from_theta(coordinates.scale) if coordinates and other else None,
        )
        return empty.over(arrays.each_row(design, sample), sample.n_rows, sample.nobs)


@dataclass(frozen=True, kw_only=True)
class RegressionFit(Fit):
    """``params`` is θ, and ``jacobian`` is dθ/dφ there: pinned entries are not linear in φ.

    A prediction adds the location's own variance, xᵀ ``widening`` ``widening``ᵀ x, to σ².
    """

    spec: RegressionSpecification
    params: Array
    jacobian: Array
    tilt: Array | None
    taper: Taper | None
    widening: Array | None

    @property
    def theta(self) -> Array:
        return self.params

    @functools.cached_property
    def root(self) -> Array:
        return rescaled(self.jacobian, self.covariance.root)

    @property
    def penalty(self) -> Penalty:
        return Penalty(self.ridge, self.lasso, self.tilt)

    def _widened(
        self, covariates: RegressionCovariates, frame: pd.DataFrame
    ) -> RegressionCovariates:
        """Covariates whose scale takes in what is unknown of the location, and of the scale.

        That is the random effects of new levels, and with ``widening`` the location's own error.
        The density keeps its shape, and gains the variance that it would by a convolution.
        """
        design, (location, scale, shape) = self.spec.design, self.spec.design.blocks
        of_m = new_level_variance(design.location, self.prior_variances[location], frame)
        of_log_sigma = new_level_variance(design.scale, self.prior_variances[scale], frame)
        if self.widening is not None:
            of_m += covariates.location.variance(self.widening)
        if not (of_m.any() or of_log_sigma.any()):
            return covariates
        sigma, (centre, variance) = (
            np.exp(covariates.place(self.theta)[1]),
            design.shape.body(self.theta[shape]),
        )
        growth = np.sqrt(np.exp(2 * of_log_sigma) + of_m / variance / sigma**2)
        moved = covariates.location.shifted(centre * sigma * (1 - growth))
        return dataclasses.replace(
            covariates, location=moved, scale=covariates.scale.shifted(np.log(growth))
        )

    def law(self, frame: pd.DataFrame, notes: Notes | None = None) -> FittedLaw:
        spec, design = self.spec, self.spec.design
        covariates = self._widened(design.covariates(frame), frame)
        kernel = ResponseKernel(design.shape, design.transform, self.taper, len(self.theta))
        assert self.nodes.mesh is not None
        tabulator = PlacedTabulator(kernel, self.nodes.mesh, spec.support, spec.center)
        density = Density(kernel, self.theta, covariates, np.arange(len(frame)))
        return TabulatedLaw(density, tabulator, spec.support, notes or Notes())


def residual_extent(solution: Solution) -> Array:
    """The extremes of T(y) - m, windows' ends included. Raises if some σ is only rounding."""
    likelihood = solution.likelihood
    assert isinstance(likelihood, RegressionLikelihood)
    point = likelihood.pass_at(solution.phi).point
    found = np.array(likelihood.contributions.collect(functools.partial(_extremes, point)))
    if found[:, 2].any():
        raise exact_fit()
    return np.array([found[:, 0].min(), found[:, 1].max()])


def _extremes(point: Array, rows: Prepared) -> tuple[float, float, bool]:
    m, log_sigma = rows.covariates.place(point)
    windows = [w for w in (rows.censored, rows.truncated) if w is not None]
    residuals = np.vstack([rows.t, *windows]) - m
    residuals = residuals[np.isfinite(residuals)]
    collapsed = np.exp(log_sigma) < ROUNDING / 10 * (np.abs(m) + np.abs(m).mean())
    return residuals.min(initial=0), residuals.max(initial=0), bool(collapsed.any())


def as_regression_fit(fit: Fit, solution: Solution, root: Array, extent: Array) -> RegressionFit:
    """Add what a regression's record has beyond a kernel's. ``root`` is the model's own."""
    spec, likelihood = fit.spec, solution.likelihood
    assert isinstance(spec, RegressionSpecification)
    jacobian, taper, widening = likelihood.jacobian(fit.phi), None, None
    if spec.learned:
        taper = Taper(extent, _TAPER_FROM, _TAPER_BEND)
        widening = rescaled(jacobian, root)[spec.design.blocks[0]]
    return RegressionFit(
        **{field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)},
        params=likelihood.theta(fit.phi),
        jacobian=jacobian,
        tilt=solution.penalty.tilt,
        taper=taper,
        widening=widening,
    )
