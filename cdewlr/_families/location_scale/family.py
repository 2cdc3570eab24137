"""T(y) = location + scale · z, as a ``Family``."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._distribution.density import Density
from cdewlr._families.location_scale.constraints import MEAN, MEDIAN, SPREAD, Constraints
from cdewlr._families.location_scale.law import PlacedLaw, PlacedTabulator, ResponseKernel
from cdewlr._families.location_scale.member import LocationScaleMember
from cdewlr._families.location_scale.placement import Taper
from cdewlr._families.location_scale.shapes import RATIOS, FixedShape, Shape
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.ties import Ties
from cdewlr._regression.family import Family, Member, NewRows, OverRows, Ratio
from cdewlr._regression.predictors import Predictor, RegressionCovariates
from cdewlr._regression.responses import Responses, limits
from cdewlr._regression.start import ROUNDING, exact_fit
from cdewlr._response.supports import Support
from cdewlr._response.transforms import Log, Logit, Transform
from cdewlr._solvers.smoothing import Rule
from cdewlr._typing import Array

# The taper starts no nearer than this many scales, which leaves a normal shape's moments alone.
# This bend is the gentlest that keeps a Cauchy tail's variance near the data's own.
_TAPER_FROM, _TAPER_BEND = 5.0, 0.1


@dataclass(frozen=True)
class LocationScale(Family):
    """``reference`` holds a few rows of the shape's covariates.

    Once a learned shape is fitted it has a ``taper``, and a prediction adds the location's own
    variance, xᵀ ``widening`` ``widening``ᵀ x, to σ².
    """

    shape: Shape
    transform: Transform | None = None
    constraints: Constraints | None = None
    reference: Covariates = Covariates(np.ones((1, 1)))
    taper: Taper | None = None
    widening: Array | None = None

    tag = "location and scale"
    predictors = ("location", "scale")
    headings = ["Location", "Log scale"]
    title = "Regression Results: Location, Scale and Shape"

    def __post_init__(self) -> None:
        shape, constraints = self.shape, self.constraints
        vars(self).update(kernel=shape, columns=shape.columns, designs=shape.designs)
        vars(self).update({"constrained": constraints.entries} if constraints else {})
        standard = ["z has about the spread of a standard normal."]
        vars(self).update(
            learned=shape.learned, notes=standard * (shape.learned or self.holds(SPREAD))
        )

    def holds(self, condition: int) -> bool:
        return self.constraints is not None and condition in self.constraints.conditions

    def unconstrained(self) -> LocationScale:
        return dataclasses.replace(self, constraints=None)

    def covariates(self, frame: pd.DataFrame, first: Predictor) -> Covariates:
        return self.shape.covariates(frame, first)

    def log_prior(self, theta: Array) -> tuple[float, Array, Array]:
        return self.shape.log_prior(theta) or super().log_prior(theta)

    def rules(self, nobs: float) -> Mapping[str, Rule]:
        return self.shape.rules(nobs)

    def responses(self, support: Support, ties: Ties | None, rows: Observations) -> Responses:
        """A bounded support counts as truncation."""
        found, ends = super().responses(support, ties, rows), limits(support, self.transform)
        if found.truncated is not None or ends is None:
            return found
        return dataclasses.replace(found, truncated=np.broadcast_to(ends[:, None], (2, len(rows))))

    def member(self, theta: Array, nodes: Nodes) -> Member | None:
        shape, constraints = self.shape, self.constraints
        solved = theta if constraints is None else constraints.solve(shape, theta, nodes)
        if solved is None:
            return None
        return LocationScaleMember(shape, constraints, self.reference, solved, nodes)

    def fitted(self, over_rows: OverRows, first_root: Array) -> LocationScale:
        """Raises if some σ is only rounding."""
        lows, highs, collapsed = np.transpose(over_rows(_extremes))
        if collapsed.any():
            raise exact_fit()
        if not self.learned:
            return self
        taper = Taper(np.array([lows.min(), highs.max()]), _TAPER_FROM, _TAPER_BEND)
        return dataclasses.replace(self, taper=taper, widening=first_root)

    def _widened(self, rows: NewRows) -> RegressionCovariates:
        """Covariates whose scale takes in the location's own error.

        The density keeps its shape, and gains the variance that it would by a convolution.
        """
        if not rows.error.any():
            return rows.covariates
        (location, scale), (_, log_sigma, theta) = (
            rows.covariates.predictors,
            rows.covariates.split(rows.theta),
        )
        sigma, (centre, variance) = np.exp(scale(log_sigma)), self.shape.body(theta)
        growth = np.sqrt(1 + rows.error / variance / sigma**2)
        moved = location.shifted(centre * sigma * (1 - growth)), scale.shifted(np.log(growth))
        return dataclasses.replace(rows.covariates, predictors=moved)

    def law(self, rows: NewRows) -> PlacedLaw:
        kernel = ResponseKernel(self.shape, self.transform, self.taper, len(rows.theta))
        assert rows.nodes.mesh is not None
        tabulator = PlacedTabulator(kernel, rows.nodes.mesh, rows.support, rows.center)
        density = Density(kernel, rows.theta, self._widened(rows), np.arange(len(rows.covariates)))
        return PlacedLaw(density, tabulator, rows.support, rows.notes)

    def ratios(self, support: Support, constant_scale: bool, censored: bool) -> list[Ratio]:
        """The location moves every quantile of T(y) alike if nothing else changes; and otherwise
        it moves the median, if that is where z = 0.
        """
        shape, rigid = self.shape, constant_scale and not self.shape.varies
        median = (self.holds(MEDIAN) or "median" in shape.centre) and not shape.varies
        if limits(support, self.transform) is not None or not (rigid or median):
            return []
        if isinstance(self.transform, Logit):
            return [Ratio("odds", "p / (1 - p), where p is the median")]
        if not isinstance(self.transform, Log):
            return []
        found = [Ratio("median", "the medians" + ", and every other quantile" * rigid)]
        if rigid and censored:
            found.insert(0, Ratio("time", "the times by which any given share has had the event"))
        if rigid and isinstance(shape, FixedShape) and shape.name in RATIOS:
            found.append(RATIOS[shape.name]._replace(per_scale=True))
        return found

    def describe(self, theta: Array, response: str, support: Support) -> list[str]:
        name = response if self.transform is None else self.transform._of(response)
        centre = (
            "median" if self.holds(MEDIAN) else "mean" if self.holds(MEAN) else self.shape.centre
        )
        meaning = f"the {centre} of {name}" if centre else f"the value of {name} at which z = 0"
        if centre and self.shape.varies:
            meaning += ", on average over the shape's covariates"
        if limits(support, self.transform) is not None:
            meaning += ", but for the support's bounds"
        return [
            f"Model:   a regression, {name} = location + scale * z",
            f"         The location is {meaning}.",
            f"Shape:   {self.shape.describe(theta)}",
        ]


def _extremes(eta: Array, rows: Responses) -> list[tuple[float, float, bool]]:
    """The least and greatest T(y) - m, windows' ends included, and whether some σ is rounding."""
    windows = [w for w in (rows.censored, rows.truncated) if w is not None]
    residuals, size = np.vstack([rows.t, *windows]) - eta[0], np.abs(eta[0])
    residuals = residuals[np.isfinite(residuals)]
    collapsed = np.exp(eta[1]) < ROUNDING / 10 * (size + size.sum() / max(len(size), 1))
    return [(residuals.min(initial=0), residuals.max(initial=0), bool(collapsed.any()))]
