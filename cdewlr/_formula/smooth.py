"""The penalised spline basis behind ``s()``.

A variable is warped (often not at all) and scaled so that its data span [0, 1]. The basis is a
straight line, for the response also a parabola, and then wiggly columns scaled so that the
spline's roughness is the sum of their squared coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from cdewlr._formula.stateful import continued
from cdewlr._numerics.summaries import Variable
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError

LINEAR, QUADRATIC, WIGGLY = 0, 1, 2
LEVELS = np.linspace(0, 1, 21)
_RESPONSE_SIZE, _COVARIATE_SIZE = 16, 10
_MARGIN = 0.15  # the response's knots reach this far past its data, in units of their range
_UNSEEN_MARGIN = 4.0  # and this far where most of some row's mass may lie beyond the data
_COVARIATE_FADE = 0.2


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

    @property
    def _spline(self) -> BSpline:
        return BSpline(np.pad(self.knots, 3, mode="edge"), self.coefficients.copy(), 3)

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

    def log_base(self, v: Array, logged: bool) -> Array:
        """The warp's Jacobian, and beyond the knots a tail that falls for ever.

        The tail is like a log-normal's on the response's own scale, so all moments exist. It is
        therefore a normal's if ``v`` is already ``logged``.
        """
        ends = self.breaks[[0, -1]]
        lengths = min(self.fade, _MARGIN) * self.unit / np.exp(self.warp.log_slope(ends))
        beyond = np.maximum(np.maximum((ends[0] - v) / lengths[0], (v - ends[1]) / lengths[1]), 0)
        tail = 2 * (beyond if logged else np.arcsinh(beyond)) ** 2
        tail = tail if np.isfinite(self.fade) else (beyond / 2) ** 4
        return self.warp.log_slope(v) - tail


@dataclass(frozen=True)
class Spread:
    """Where a variable's values lie.

    ``quantiles`` are at ``LEVELS``. ``count`` is the number of distinct values, if they are
    few, and ``step`` their rounding step, if they are often tied.
    """

    quantiles: Array
    count: float
    step: float

    @classmethod
    def of(cls, variable: Variable) -> Spread:
        quantiles, values = variable.quantiles(LEVELS), variable.distinct(500)
        if values is None:
            return cls(quantiles, np.inf, 0.0)
        tied = 1 < len(values) < 0.7 * variable.count
        # Sparse data skip steps, so the rounding step is among the smaller gaps.
        return cls(quantiles, len(values), float(np.quantile(np.diff(values), 0.25)) if tied else 0)

    @property
    def atoms(self) -> Array:
        """Values that a twentieth of the rows or more share."""
        return np.unique(self.quantiles[1:][np.diff(self.quantiles) == 0])

    @property
    def atom_width(self) -> float:
        """The rounding step, or else a fraction of the gap between neighbouring quantiles."""
        return max(self.step, float(np.median(np.diff(np.unique(self.quantiles)))) / 2)


def _place_knots(
    u: Array, spans: int, mix: float, value: Callable[[float], Any], apart: float
) -> Array:
    """Knots from even spacing (``mix`` 0) to quantiles (1), whose values are well ``apart``.

    With knots as close as rounded values are, a spline could rise at each and fall between.
    """
    levels = (1 - mix) * u + mix * LEVELS
    kept = [0.0]
    for knot in np.interp(np.arange(1, spans) / spans, levels, u):
        room = min(value(knot) - value(kept[-1]), value(1.0) - value(knot))
        if room > apart * (1 - 1e-6) and min(knot - kept[-1], 1 - knot) > 0.02 / spans:
            kept.append(knot)
    return np.array([*kept, 1.0])


def learn_smooth(
    name: str, spread: Spread, k: int | None, warp: Warp, role: str, unseen: Array
) -> Smooth:
    """``role`` is "covariate", "response", or "shared" if other terms use the response too.

    ``unseen`` says, for each side, whether censoring or truncation hides responses there.
    """
    order = 2 if role == "covariate" else 3
    if spread.count <= order:
        cure = "Enter it as a factor." if order == 2 else "Use support=cdewlr.Discrete(...)."
        raise FormulaError(f"{name} has only {spread.count} distinct values. {cure}")
    origin, top = warp(spread.quantiles[[0, -1]])
    u = (warp(spread.quantiles) - origin) / (top - origin)

    def value(knot: float) -> Any:
        return warp.inverse(origin + knot * (top - origin))

    if role == "covariate":
        knots = _place_knots(u, (k or _COVARIATE_SIZE) - 3, 0.8, value, spread.step)
        fade = _COVARIATE_FADE
    else:
        apart = max(2 * spread.step, spread.atom_width if spread.atoms.size else 0)
        # On a logarithmic scale, the margin reaches at most about twice as far as the data.
        margin = _MARGIN if np.isinf(warp.scale) else min(_MARGIN, 0.7 / (top - origin))
        knots = _place_knots(u, max((k or _RESPONSE_SIZE) - 5, 1), 0.5, value, apart)
        below, above = np.where(unseen, _UNSEEN_MARGIN, margin)
        knots = np.concatenate([[-below], knots, [1 + above]])
        fade = margin if role == "response" else np.inf
    coefficients = _basis(knots, np.interp((np.arange(200) + 0.5) / 200, LEVELS, u), order)
    kinds = np.full(coefficients.shape[1], WIGGLY)
    kinds[: order - 1] = np.arange(order - 1)
    return Smooth(warp, float(origin), float(top - origin), knots, coefficients, kinds, float(fade))


def _basis(knots: Array, typical: Array, order: int) -> Array:
    """B-spline coefficients of the columns, centred and made orthogonal over ``typical``."""
    padded = np.pad(knots, 3, mode="edge")
    splines = BSpline(padded, np.eye(len(knots) + 2), 3)
    widths = np.diff(knots)
    points = (knots[:-1] + widths * (0.5 + np.array([[-1], [1]]) / np.sqrt(12))).ravel()
    # Each span counts as if it had unit width, as in a P-spline. Roughness then costs less
    # where the knots are close, which is where the data are.
    rough = splines(points, nu=order) * np.sqrt(np.tile(widths ** (2 * order), 2))[:, None]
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
