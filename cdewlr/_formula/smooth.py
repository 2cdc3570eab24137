"""The penalised spline basis behind ``s()``.

A variable is warped (often not at all) and scaled so that its data span [0, 1]. The basis is a
straight line, for the response also a parabola, and then wiggly columns scaled so that the
spline's roughness is the sum of their squared coefficients.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from cdewlr._formula.stateful import continued
from cdewlr._numerics.summaries import Variable
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError

P = dict(
    margin=0.2, fade_y=0.15, fade_x=0.3, ky=16, kx=10, mixy=0.5, mixx=0.5, py=3.0, px=2.0, tail=2.0
)

LINEAR, QUADRATIC, WIGGLY = 0, 1, 2
LEVELS = np.linspace(0, 1, 21)


@dataclass(frozen=True)
class Warp:
    """asinh((v - center) / scale): like a logarithm far from ``center``, linear near it."""

    center: float = 0.0
    scale: float = np.inf

    def __call__(self, v: Array) -> Array:
        return v if np.isinf(self.scale) else np.arcsinh((v - self.center) / self.scale)

    def inverse(self, w: Array) -> Array:
        return w if np.isinf(self.scale) else self.center + self.scale * np.sinh(w)

    def log_slope(self, v: Array) -> Array:
        if np.isinf(self.scale):
            return np.zeros(np.shape(v))
        return -np.log(np.hypot(v - self.center, self.scale))


@dataclass(frozen=True)
class Smooth:
    """Beyond its knots the basis levels off over a length ``fade``.

    A bounded basis cannot undo the response's fixed :meth:`log_base`, so every row's density is
    proper, whatever its covariates. If other terms also use the response, the basis must cancel
    them exactly, so it continues as they do (``fade`` is infinite) under a much steeper base.
    """

    warp: Warp
    origin: float
    unit: float
    knots: Array
    coefficients: Array
    kinds: Array
    fade: float

    @functools.cached_property
    def _spline(self) -> BSpline:
        return BSpline(np.pad(self.knots, 3, mode="edge"), self.coefficients, 3)

    def __call__(self, v: Array) -> Array:
        u = (self.warp(v.ravel()) - self.origin) / self.unit
        inside = np.clip(u, self.knots[0], self.knots[-1])
        excess = u - inside
        if np.isfinite(self.fade):
            return continued(self._spline, inside, self.fade * np.tanh(excess / self.fade)).T
        values = continued(self._spline, inside, excess)
        values[:, 1] += excess**2 * self._spline(0.5, nu=2)[1] / 2
        return values.T

    @property
    def breaks(self) -> Array:
        """The knots on the variable's own scale."""
        return self.warp.inverse(self.origin + self.unit * self.knots)

    def log_base(self, v: Array) -> Array:
        """The warp's Jacobian, and beyond the knots a tail that falls for ever."""
        ends = self.breaks[[0, -1]]
        lengths = P["fade_y"] * self.unit / np.exp(self.warp.log_slope(ends))
        beyond = np.maximum(np.maximum((ends[0] - v) / lengths[0], (v - ends[1]) / lengths[1]), 0)
        tail = P["tail"] * np.arcsinh(beyond) ** 2 if np.isfinite(self.fade) else (beyond / 2) ** 4
        return self.warp.log_slope(v) - tail


@dataclass(frozen=True)
class Spread:
    """Where a variable's values lie: quantiles at ``LEVELS``, and the values if they are few."""

    quantiles: Array
    distinct: Array | None

    @classmethod
    def of(cls, variable: Variable) -> Spread:
        return cls(variable.quantiles(LEVELS), variable.distinct(500))


def _place_knots(u: Array, spans: int, distinct: Array | None, gap: int, mix: float) -> Array:
    """Knots midway between even spacing and quantiles, at least ``gap`` distinct values apart.

    With fewer values than that to a span, a spline could rise at each tie and fall between.
    """
    knots = np.interp(np.linspace(0, 1, spans + 1), (1 - mix) * u + mix * LEVELS, u)
    step = 0.0 if distinct is None else gap * np.median(np.diff(distinct))
    kept = [0.0]
    for knot in knots[1:-1]:
        if min(knot - kept[-1], 1 - knot) > max(step * (1 - 1e-6), 0.02 / spans):
            kept.append(knot)
    return np.array([*kept, 1.0])


def learn_smooth(name: str, spread: Spread, k: int | None, warp: Warp, role: str) -> Smooth:
    """``role`` is "covariate", "response", or "shared" if other terms use the response too."""
    order = 2 if role == "covariate" else 3
    if spread.distinct is not None and len(spread.distinct) <= order:
        cure = "Enter it as a factor." if order == 2 else "Use support=cdewlr.Discrete(...)."
        raise FormulaError(f"{name} has only {len(spread.distinct)} distinct values. {cure}")
    origin, top = warp(spread.quantiles[[0, -1]])
    u = (warp(spread.quantiles) - origin) / (top - origin)
    distinct = (
        None if spread.distinct is None else (warp(spread.distinct) - origin) / (top - origin)
    )
    if role == "covariate":
        knots = _place_knots(u, (k or P["kx"]) - 3, distinct, 1, P["mixx"])
        fade, power = P["fade_x"], P["px"]
    else:
        knots = _place_knots(u, max((k or P["ky"]) - 5, 1), distinct, 2, P["mixy"])
        knots = np.concatenate([[-P["margin"]], knots, [1 + P["margin"]]])
        fade, power = (P["fade_y"] if role == "response" else np.inf), P["py"]
    coefficients = _basis(knots, np.interp((np.arange(200) + 0.5) / 200, LEVELS, u), order, power)
    kinds = np.full(coefficients.shape[1], WIGGLY)
    kinds[: order - 1] = np.arange(order - 1)
    return Smooth(warp, float(origin), float(top - origin), knots, coefficients, kinds, fade)


def _basis(knots: Array, typical: Array, order: int, power: float) -> Array:
    """B-spline coefficients of the columns, centred and made orthogonal over ``typical``."""
    padded = np.pad(knots, 3, mode="edge")
    splines = BSpline(padded, np.eye(len(knots) + 2), 3)
    widths = np.diff(knots)
    points = (knots[:-1] + widths * (0.5 + np.array([[-1], [1]]) / np.sqrt(12))).ravel()
    # Roughness costs less where knots are close, which is where the data are.
    rough = splines(points, nu=order) * np.sqrt(np.tile(widths ** (1 + power), 2))[:, None]
    _, values, vectors = np.linalg.svd(rough)
    rank = len(knots) + 2 - order
    wiggly = (vectors[:rank].T / values[:rank])[:, ::-1]
    t1, t2, t3 = padded[1:-3], padded[2:-2], padded[3:-1]
    polynomials = np.array(
        [np.ones(len(t1)), (t1 + t2 + t3) / 3, (t1 * t2 + t1 * t3 + t2 * t3) / 3]
    )
    at_data = splines(typical) / np.sqrt(len(typical))
    smooth = polynomials[:order].T
    triangle = np.linalg.qr(at_data @ smooth, mode="r")
    smooth = smooth @ np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    wiggly = wiggly - smooth @ ((at_data @ smooth).T @ (at_data @ wiggly))
    wiggly *= np.sign(wiggly[0]) / np.linalg.norm(at_data @ wiggly)
    return np.hstack([smooth[:, 1:], wiggly])
