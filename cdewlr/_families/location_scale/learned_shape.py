"""``shape="auto"``: a heavy-tailed base times a penalised spline, which may change with x.

A pilot fits the skew t alone, and that becomes the base. Among the spline's columns are the
base's derivatives in its tails and its skew, so the fit can still move those, and its covariance
allows for them. The exponent is then linear in θ: the likelihood is concave in the shape, which it
is not if a free skew t and a spline compete to do the same job.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._families.location_scale import skew_t
from cdewlr._families.location_scale.constraints import Constraints
from cdewlr._families.location_scale.shapes import Along, ProductShape, SkewTShape, for_each_row
from cdewlr._formula.design import Column
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Nodes
from cdewlr._regression.predictors import Predictor
from cdewlr._smooths.standard import StandardSpline
from cdewlr._solvers.smoothing import Rule
from cdewlr._typing import Array

# The base's tails are taken to be like a t's with this many degrees of freedom until the data show
# otherwise. Thirty rows cannot, and a tail assumed too light costs far more than one too heavy.
_USUAL_DF = 8.0
# Between the skew t proper (1), which needs a very heavy tail in order to be skewed, and Johnson's
# SU (0), which fits Cauchy's badly. Here a log-normal and a Cauchy are within 0.01 nats.
_TURN = 0.25
# With a tail index much below Cauchy's, a density can be all spike and tail. With a very high one,
# a skew gives it a cliff, and a row whose window lies beyond that cannot be integrated.
_DF_RANGE = 0.8, 200.0
_WALL = 1e3  # of the cubic barrier at each end
# The prior on the base's tails and skew: standard deviations of the log tail index, and of the log
# ratio of the two. With few rows, a free skew would put an edge against the data.
_TAILS_SD, _SKEW_SD, _SKEW_SD_AT_30 = 1.3, 1.0, 0.25
# The standard deviation of the spline's second differences lies between these. A spike would ask
# for ever more. With less, an edge is blurred and the location loses precision; but few rows can
# afford only their share.
_SMOOTHEST, _ROUGHEST, _MANY_ROWS = 0.25, 1.5, 50_000
_CENTRE, _WIDTH = (Column(name, name, 0, 0, 0) for name in ("centre", "width"))
_TAILS = tuple(Column(name, name, 0, 0, 0, penalty=name) for name in ("tails", "skew"))
_BASE = 3  # the learned shape's columns before the wiggly ones


def _base_rules(nobs: float) -> dict[str, Rule]:
    skew = np.clip(_SKEW_SD_AT_30 * np.sqrt(nobs / 30), _SKEW_SD_AT_30, _SKEW_SD)
    return {"tails": Rule(_TAILS_SD**-2), "skew": Rule(skew**-2)}


class PilotShape(SkewTShape):
    """The skew t in terms of its centre, log width, tails and skew. The first two are pinned."""

    flexible = learned = True
    turn = _TURN
    directions = np.array([[1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 1, 0.5], [0, 0, 1, -0.5]])
    constrained = np.array([[0, 1]])

    @property
    def at_zero(self) -> Array:  # type: ignore[override]
        return np.log([1, 1, *[_USUAL_DF / 2 / self.turn] * 2])

    @property
    def columns(self) -> tuple[Column, ...]:
        return (_CENTRE, _WIDTH, *_TAILS)

    @property
    def start(self) -> Array:
        return self.constraint_guess(np.zeros(4))

    def describe(self, theta: Array) -> str:
        return "skew t"

    def rules(self, nobs: float) -> dict[str, Rule]:
        return _base_rules(nobs)

    def log_prior(self, theta: Array) -> tuple[float, Array, Array]:
        logs, tails = self.params(theta)[2:] + np.log(2), self.directions[2:]
        excess = logs - np.clip(logs, *np.log(_DF_RANGE))
        slope, bend = -3 * _WALL * excess * np.abs(excess), 6 * _WALL * np.abs(excess)
        return float(-_WALL * np.sum(np.abs(excess) ** 3)), slope @ tails, (tails.T * bend) @ tails

    def constraint_guess(self, theta: Array) -> Array:
        centre, narrowness = skew_t.standardizing(self.params(theta)[2:], self.turn)
        return np.array([centre, -narrowness, *theta[2:]])

    def with_spline(
        self, theta: Array, constraints: Constraints, nodes: Nodes, spline: StandardSpline
    ) -> LearnedShape:
        """The learned shape whose base is this one at ``theta``."""
        jacobian = constraints.derivatives(self, theta, nodes, 0 * theta)[0]

        def first_columns(z: Array) -> Array:
            tilts = z / np.hypot(1, z), z * z / (1 + z * z)
            base = (jacobian.T @ self.b(theta, z))[2:]
            return np.vstack([*tilts, base])

        both = np.hstack([spline.interpolating(first_columns), spline.coefficients])
        # The first two tilts take out of the others whatever would, to first order, only move or
        # stretch the base. The first then stays, to be pinned: since it rises, it always can be.
        columns = StandardSpline(spline.reach, both).columns(nodes.y)
        effect = constraints.pull(self, theta, nodes)[:, :, 0] @ columns.T
        others = both[:, 2:] - both[:, :2] @ np.linalg.solve(effect[:, :2], effect[:, 2:])
        spline = StandardSpline(spline.reach, np.hstack([both[:, :1], others]))
        return LearnedShape(self.params(theta), self.turn, np.append(0, theta[2:]), spline)


@dataclass(frozen=True)
class Drift:
    """A covariate with which the shape changes: a location column, standardised and clipped."""

    name: str
    term: str
    column: int
    mean: float
    unit: float
    lower: float
    upper: float


@dataclass(frozen=True)
class LearnedShape(ProductShape):
    """θ is the spline's coefficients, and then ``drift_width`` more for each drift.

    ``base`` holds the skew t's (δ, κ, log a, log b). The first three columns count from ``anchor``,
    the pilot's values. A drift multiplies the centre's column, which is pinned, and the
    smoothest of the wiggly ones.
    """

    base: Array
    turn: float
    anchor: Array
    spline: StandardSpline
    drifts: tuple[Drift, ...] = ()
    drift_width: int = 7

    flexible = robust = learned = True

    @functools.cached_property
    def _drifting(self) -> Array:
        return np.append(0, _BASE + np.arange(self.drift_width - 1))

    @functools.cached_property
    def columns(self) -> tuple[Column, ...]:
        wiggly = range(self.spline.width - _BASE)
        found = [
            _CENTRE,
            *_TAILS,
            *(Column(f"s(z)[{k}]", "s(z)", 0, 0, 0, True, "s(z)") for k in wiggly),
        ]
        for number, drift in enumerate(self.drifts, 1):
            term = f"s(z):{drift.term}"
            found += [
                Column(f"{found[k].name}:{drift.name}", term, number, 0, 0, True, term * (k > 0))
                for k in self._drifting.tolist()
            ]
        return tuple(found)

    @functools.cached_property
    def pairs(self) -> tuple[Array, Array]:
        own = np.tile(self._drifting, len(self.drifts))
        return np.array([c.a for c in self.columns]), np.append(np.arange(self.spline.width), own)

    @property
    def constrained(self) -> Array:
        """(covariates, 1): the entry of θ that pins the centre, for each a."""
        first = self.spline.width + self.drift_width * np.arange(len(self.drifts))
        return np.append(0, first)[:, None]

    @property
    def breaks(self) -> Array:
        return self.spline.breaks

    @property
    def start(self) -> Array:
        return np.pad(self.anchor, (0, self.size - _BASE))

    def describe(self, theta: Array) -> str:
        text = "learned: a skewed, heavy-tailed base times a spline"
        terms = ", ".join(dict.fromkeys(drift.term for drift in self.drifts))
        return f"{text} that changes with {terms}" if terms else text

    def rules(self, nobs: float) -> dict[str, Rule]:
        spline = Rule(floor=_ROUGHEST**-2)
        smoothest = _SMOOTHEST * min(nobs / _MANY_ROWS, 1)
        found = {column.penalty: spline for column in self.columns} | _base_rules(nobs)
        return found | {"s(z)": Rule(floor=spline.floor, ceiling=smoothest**-2)}

    def covariates(self, frame: pd.DataFrame, location: Predictor) -> Covariates:
        a = np.ones((1 + len(self.drifts), len(frame)))
        for row, drift in zip(a[1:], self.drifts, strict=True):
            values = np.clip(location.columns[drift.column], drift.lower, drift.upper)
            row[:] = (values - drift.mean) / drift.unit
        return Covariates(a)

    def constraint_guess(self, theta: Array) -> Array:
        guess = theta.copy()
        guess[self.constrained] = self.start[self.constrained]
        return guess

    def _coefficients(self, theta: Array, covariates: Covariates) -> Array:
        """The spline's coefficients: (width, n), or (width, 1) if all rows share them."""
        shared = theta[: self.spline.width, None].copy()
        shared[:_BASE, 0] -= self.anchor
        if not self.drifts:
            return shared
        own = theta[self.spline.width :].reshape(len(self.drifts), -1)
        found = np.repeat(shared, len(covariates), axis=1)
        found[self._drifting] += own.T @ covariates.a[1:]
        return found

    @functools.cached_property
    def _tables(self) -> dict[tuple[bytes, int], tuple[Array, Array]]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_tables"}

    def _on_nodes(self, z: Array, order: int) -> tuple[Array, Array]:
        """The base and the columns, or their slopes, at shared points. Passes repeat those."""
        key = z.tobytes(), order
        if (found := self._tables.get(key)) is None:
            if len(self._tables) > 8:
                self._tables.clear()
            found = self._tables[key] = self._base_at(z, order), self.spline.columns(z, order)
        return found

    def _base_at(self, z: Array, order: int) -> Array:
        at = skew_t.SkewT(self.base, z, self.turn)
        return at.slope() if order else at.value()

    def _derivative(self, order: int, theta: Array, covariates: Covariates, z: Array) -> Array:
        coefficients = self._coefficients(theta, covariates)
        if z.ndim == 1:
            base, columns = self._on_nodes(z, order)
            found = base[:, None] + columns.T @ coefficients
            return found if self.drifts else for_each_row(found[:, 0], covariates)
        if not self.drifts:
            return self._base_at(z, order) + self.spline.curve(coefficients[:, 0], z, order)
        curves = np.einsum("qkn,qn->kn", self.spline.columns(z, order), coefficients)
        return self._base_at(z, order) + curves

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        return self._derivative(0, theta, covariates, y)

    def slope(self, theta: Array, covariates: Covariates, z: Array) -> Array:
        return self._derivative(1, theta, covariates, z)

    def b(self, theta: Array, z: Array) -> Array:
        return self._on_nodes(z, 0)[1] if z.ndim == 1 else self.spline.columns(z)

    def along(self, theta: Array, covariates: Covariates, z: Array) -> Along:
        at, flat = skew_t.SkewT(self.base, z, self.turn), np.zeros((self.size, self.size))
        value, slope, bend, b, slopes = self.spline.along(self._coefficients(theta, covariates), z)
        if self.drifts:
            ia, ib = self.pairs
            b, slopes = b[ib] * covariates.a[ia], slopes[ib] * covariates.a[ia]
        exponent = at.value() + value, at.slope() + slope, at.bend() + bend
        return Along(*exponent, b, slopes, lambda weight: flat)
