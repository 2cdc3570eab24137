"""T(y) = location + scale · z as a ``Family``, where T takes the place of both intercepts."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdewlr._distribution.law import FittedLaw
from cdewlr._families.location_scale.shapes import RATIOS, FixedShape, Shape, StudentShape
from cdewlr._families.transformation.curves import Curve, Thresholds
from cdewlr._families.transformation.errors import Errors
from cdewlr._families.transformation.law import TransformationLaw, moved_inside
from cdewlr._families.transformation.member import TransformationMember
from cdewlr._likelihood.kernels import IMPOSSIBLE, Covariates
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.ties import Ties
from cdewlr._regression.family import Family, NewRows, Ratio
from cdewlr._regression.parametric import AtPredictors, tabulated_law
from cdewlr._regression.responses import Responses
from cdewlr._response.supports import Support
from cdewlr._response.transforms import Transform, forward
from cdewlr._solvers.smoothing import Rule, SmoothingUncertainty
from cdewlr._typing import Array

# T could rise ever more steeply at a few rows. So the steps in its log slope have a standard
# deviation of at most the number of rows over this.
_ROWS_FOR_A_STEP = 100
_LINKS = {"gumbel": "complementary log-log", "logistic": "logit", "normal": "probit", "t": "t"}


@dataclass(frozen=True)
class _Transformation(Family):
    """``shape`` names z's distribution, and ``transform`` takes y to the ``curve``'s argument."""

    shape: str
    curve: Curve
    transform: Transform | None = None
    notes: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)

    predictors = ("location", "scale")
    headings = ["Location", "Log scale"]
    title = "Regression Results: A Transformation Model"
    own_heading = "Transform"
    free_tails = by_observed_information = True

    def __post_init__(self) -> None:
        vars(self).update(
            columns=self.curve.columns + self._named.columns, kernel=AtPredictors(self)
        )

    @property
    def _named(self) -> Shape:
        return StudentShape() if self.shape == "t" else FixedShape(self.shape)

    def own_label(self, name: str) -> str:
        return super().own_label(name) if name == "log(df)" else name

    def member(self, theta: Array, nodes: Any = None) -> TransformationMember | None:
        count = len(self.curve.columns)
        errors = Errors(self.shape, *np.exp(theta[count:]))
        c = self.curve.coefficients(theta[:count])
        return None if c is None else TransformationMember(self.curve, errors, c, theta)

    def log_prior(self, theta: Array) -> tuple[float, Array, Array]:
        value, slope, curvature = super().log_prior(theta)
        if barrier := self._named.log_prior(theta[-1:]):
            value, slope[-1:], curvature[-1:, -1:] = barrier
        return value, slope, curvature

    def rules(self, nobs: float) -> Mapping[str, Rule]:
        floor = (_ROWS_FOR_A_STEP / nobs) ** 2
        return {"transform": Rule(floor=floor, uncertainty=SmoothingUncertainty(0.15, 0.005))}

    def ratios(self, support: Support, constant_scale: bool, censored: bool) -> list[Ratio]:
        return [RATIOS[self.shape]] if constant_scale and self.shape in RATIOS else []

    def transformed(self, response: str) -> str:
        return f"T({response})"

    @property
    def transform_name(self) -> str:
        return "thresholds" if isinstance(self.curve, Thresholds) else "spline"


@dataclass(frozen=True)
class Transformation(_Transformation):
    """For a continuous response.

    T is infinite at the support's bounds, so a response on one stands for the cell from there to
    ``inside``. A tied response stands for its own cell. Each has its cell's mean density.
    """

    inside: tuple[float, float] = (-np.inf, np.inf)

    tag = "transformation"

    def responses(self, support: Support, ties: Ties | None, rows: Observations) -> Responses:
        y, (lower, upper) = rows.y, support.bounds
        cells = y + np.array([[-0.5], [0.5]]) * (0 if ties is None else ties.widths(y))
        cells = np.where(y == lower, [[lower], [self.inside[0]]], cells)
        cells = np.where(y == upper, [[self.inside[1]], [upper]], cells)
        cells = np.clip(cells, lower, upper)
        cells = cells if rows.truncated is None else np.clip(cells, *rows.truncated)
        width, own = (
            cells[1] - cells[0],
            rows.censored if ties is None else ties.past_their_cells(rows.censored),
        )
        if own is not None:
            width, cells = width * (own[0] == own[1]), np.where(own[0] == own[1], cells, own)
        within = dataclasses.replace(rows, y=moved_inside(y, support, self.inside), censored=cells)
        found = super().responses(support, None, within)
        height = np.where(width > 0, -np.log(width), found.log_slope * found.exact)
        return dataclasses.replace(found, y=y, log_slope=height)

    def law(self, rows: NewRows) -> FittedLaw:
        member = self.member(rows.covariates.split(rows.theta)[-1])
        assert member is not None
        where = rows.theta, rows.covariates, rows.support, rows.notes
        return TransformationLaw(member, self.transform, self.inside, *where)

    def describe(self, theta: Array, response: str, support: Support) -> list[str]:
        argument = response if self.transform is None else self.transform._of(response)
        return [
            f"Model:   a regression, T({response}) = location + scale * z",
            f"         T is an increasing spline in {argument}, and holds the intercepts.",
            f"Shape:   {self._named.describe(theta[-1:])}",
        ]


@dataclass(frozen=True)
class Cumulative(_Transformation):
    """For a discrete response: P(Y ≤ y) = F((T(y) - location) / scale).

    Only the ``values`` have probability, or every count if there are none.
    """

    values: tuple[float, ...] = ()

    tag = "cumulative"

    def cuts(self, y: Array, above: bool) -> Array:
        """The curve's argument just below y, or just ``above`` it.

        That is the number of values to the left. For counts it is the square root of that, which
        spreads the knots' span evenly and leaves the tail light enough to sum.
        """
        if not self.values:
            count = np.floor(y) + 1 if above else np.ceil(y)
            return np.where(count > 0, np.sqrt(np.abs(count)), -np.inf)
        count = np.searchsorted(self.values, y, "right" if above else "left")
        return np.where(count == 0, -np.inf, np.where(count == len(self.values), np.inf, count))

    def _window(self, ends: Any) -> Array:
        return np.array([self.cuts(ends[0], False), self.cuts(ends[1], True)])

    def responses(self, support: Support, ties: Ties | None, rows: Observations) -> Responses:
        """Every row is a window."""
        own = self._window((rows.y, rows.y) if rows.censored is None else rows.censored)
        limits = None if rows.truncated is None else self._window(rows.truncated)
        middle = np.where(np.isinf(own), own[::-1] + [[-1], [1]], own).mean(axis=0, keepdims=True)
        where = Covariates(rows.covariates.a), rows.y, np.where(np.isfinite(middle), middle, 1.0)
        return Responses(*where, 0 * rows.y, rows.weight, own, limits)

    def log_density(self, eta: Array, theta: Array, y: Array) -> tuple[Array, Array]:
        """Each log probability, and its gradient in η and θ."""
        member, y, none = self.member(theta), forward(self.transform, y), np.zeros(len(y))
        assert member is not None
        ends = self._window((y, y))
        possible = ends[0] < ends[1]
        ends = np.where(possible, ends, [[-np.inf], [np.inf]])
        terms = member.terms(eta, Responses(Covariates(eta), y, y[None], none, none, ends, None))
        value = np.where(possible, np.maximum(terms.value, IMPOSSIBLE), IMPOSSIBLE)
        return value, np.nan_to_num(np.vstack([terms.first, terms.theta]), posinf=0, neginf=0)

    def law(self, rows: NewRows) -> FittedLaw:
        return tabulated_law(self.kernel, rows)  # type: ignore[arg-type]

    def describe(self, theta: Array, response: str, support: Support) -> list[str]:
        curve = "has free thresholds" if self.transform_name == "thresholds" else "is a spline"
        return [
            f"Model:   a cumulative {_LINKS[self.shape]} regression,",
            f"         P({response} <= y) = F((T(y) - location) / scale). T {curve}.",
            f"Shape:   {self._named.describe(theta[-1:])}",
        ]
