"""The cubic spline bases behind ``s()``.

A variable is warped (often not at all) and scaled so that its data span [0, 1]. The basis is a
straight line, for the response also a parabola, and then wiggly columns scaled so that the
spline's roughness is the sum of their squared coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from cdewlr._smooths.basis import LEVELS, WIGGLY, SmoothBasis, Spread, Warp
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError

# These are read when a basis is learned, and never when it is evaluated.
_RESPONSE_SIZE, _COVARIATE_SIZE = 16, 10  # room for two modes; and mgcv's default
_MARGIN = 0.15  # the response's knots reach this far past its data, in units of their range
_COVARIATE_FADE = 0.2  # a covariate's smooth levels off within about this share of its range
_TAIL_WEIGHT = 2.0  # one margin past the knots, the density has fallen about fivefold
# Knots lie between even spacing (0) and quantiles (1). The response's tails need their share.
_RESPONSE_MIX, _COVARIATE_MIX = 0.5, 0.8


def continued(spline: BSpline, inside: Array, excess: Array) -> Array:
    """A spline's value at ``inside``, plus ``excess`` times its slope there."""
    # Repeated boundary knots leave the very end in an empty span, so stay just within it.
    inside = np.minimum(inside, np.nextafter(spline.t[-spline.k - 1], -np.inf))
    values = spline(inside)
    beyond = np.flatnonzero(excess)
    if beyond.size and spline.k:
        values[beyond] += excess[beyond, None] * spline(inside[beyond], nu=1)
    return values


@dataclass(frozen=True)
class CubicBasis(SmoothBasis):
    """Cubic splines in u = (warp(v) - origin) / unit. Variants differ beyond the knots.

    ``coefficients`` (B-splines, width) writes each column in the B-splines on ``knots``.
    """

    warp: Warp
    origin: float
    unit: float
    knots: Array
    coefficients: Array
    components: Array

    @property
    def breaks(self) -> Array:
        return self.warp.inverse(self.origin + self.unit * self.knots)

    @property
    def spline(self) -> BSpline:
        return BSpline(np.pad(self.knots, 3, mode="edge"), self.coefficients.copy(), 3)

    def _locate(self, v: Array) -> tuple[Array, Array]:
        """The nearest u within the knots, and the signed distance past them."""
        u = (self.warp(v.ravel()) - self.origin) / self.unit
        inside = np.clip(u, self.knots[0], self.knots[-1])
        return inside, u - inside

    def _lengths_beyond(self, v: Array, length: float) -> Array:
        """How far v is past the knots, in lengths of ``length`` in u, without the warp's bend."""
        ends = self.breaks[[0, -1]]
        lengths = length * self.unit / np.exp(self.warp.log_slope(ends))
        return np.maximum(np.maximum((ends[0] - v) / lengths[0], (v - ends[1]) / lengths[1]), 0)


@dataclass(frozen=True)
class LevellingSpline(CubicBasis):
    """Beyond its knots it levels off over a length ``fade``, so extrapolation repeats the edge."""

    fade: float

    def __call__(self, v: Array) -> Array:
        inside, excess = self._locate(v)
        return continued(self.spline, inside, self.fade * np.tanh(excess / self.fade)).T


@dataclass(frozen=True)
class ResponseSpline(LevellingSpline):
    """A bounded basis over a fixed tail, which it cannot undo: every row's density is proper.

    At d lengths past the knots, the log density falls by ``tail_weight`` · asinh(d)². That is like
    a log-normal's tail, so all moments exist. If v is a logarithm already, it falls as d².
    """

    tail_length: float
    tail_weight: float

    def log_base(self, v: Array, logged: bool) -> Array:
        beyond = self._lengths_beyond(v, self.tail_length)
        tail = self.tail_weight * (beyond if logged else np.arcsinh(beyond)) ** 2
        return self.warp.log_slope(v) - tail


@dataclass(frozen=True)
class ContinuedSpline(CubicBasis):
    """A basis in a response that other terms use too.

    It must be able to cancel those terms exactly, so its line and parabola continue as theirs do.
    At d lengths past the knots the log density falls by d⁴, which outruns them.
    """

    tail_length: float

    def __call__(self, v: Array) -> Array:
        inside, excess = self._locate(v)
        values = continued(self.spline, inside, excess)
        values[:, 1] += excess**2 * self.spline(0.5, nu=2)[1] / 2
        return values.T

    def log_base(self, v: Array, logged: bool) -> Array:
        return self.warp.log_slope(v) - self._lengths_beyond(v, self.tail_length) ** 4


def _place_knots(
    u: Array, spans: int, mix: float, value: Callable[[float], float], apart: float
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


def _unit_scale(spread: Spread, warp: Warp) -> tuple[float, float, Array, Callable[[float], float]]:
    """Put the warped data on [0, 1]: the origin, the unit, the quantiles, and the way back."""
    origin, top = warp(spread.quantiles[[0, -1]])

    def value(knot: float) -> float:
        return float(warp.inverse(origin + knot * (top - origin)))

    u = (warp(spread.quantiles) - origin) / (top - origin)
    return float(origin), float(top - origin), u, value


def _columns(knots: Array, u: Array, order: int) -> tuple[Array, Array]:
    """The columns' B-spline coefficients and components, for a penalty on that derivative."""
    coefficients = _basis(knots, np.interp((np.arange(200) + 0.5) / 200, LEVELS, u), order)
    components = np.full(coefficients.shape[1], WIGGLY)
    components[: order - 1] = np.arange(order - 1)
    return coefficients, components


def covariate_spline(name: str, spread: Spread, k: int | None, warp: Warp) -> SmoothBasis:
    if spread.count <= 2:
        raise FormulaError(f"{name} has only {spread.count} distinct values. Enter it as a factor.")
    origin, unit, u, value = _unit_scale(spread, warp)
    knots = _place_knots(u, (k or _COVARIATE_SIZE) - 3, _COVARIATE_MIX, value, spread.step)
    return LevellingSpline(warp, origin, unit, knots, *_columns(knots, u, 2), _COVARIATE_FADE)


def response_spline(
    name: str, spread: Spread, k: int | None, warp: Warp, margins: Array, shared: bool
) -> CubicBasis:
    """``shared`` says that other terms use the response too.

    ``margins`` says how far the knots reach past the data on each side, or is NaN for as usual.
    """
    if spread.count <= 3:
        raise FormulaError(
            f"{name} has only {spread.count} distinct values. Use support=cdewlr.Discrete(...)."
        )
    origin, unit, u, value = _unit_scale(spread, warp)
    apart = max(2 * spread.step, spread.atom_width if spread.atoms.size else 0)
    # On a logarithmic scale, the margin reaches at most about twice as far as the data.
    margin = _MARGIN if np.isinf(warp.scale) else min(_MARGIN, 0.7 / unit)
    knots = _place_knots(u, max((k or _RESPONSE_SIZE) - 5, 1), _RESPONSE_MIX, value, apart)
    below, above = np.where(np.isnan(margins), margin, margins)
    knots = np.unique(np.concatenate([[-below], knots, [1 + above]]))
    common = (warp, origin, unit, knots, *_columns(knots, u, 3))
    if shared:
        return ContinuedSpline(*common, 2 * _MARGIN)
    return ResponseSpline(*common, margin, margin, _TAIL_WEIGHT)


def few_values_spline(spread: Spread, shared: bool) -> CubicBasis:
    """For a discrete response of two or three values. With two, only its line is left unpenalised,
    since a parabola could take all mass from any other value.
    """
    ends = spread.quantiles[[0, -1]]
    even = Spread(np.linspace(ends[0], ends[1], len(LEVELS)), np.inf, np.ptp(ends) / 2)
    basis = response_spline("", even, None, Warp(), np.full(2, 0.5), shared)
    return (
        basis
        if spread.count > 2
        else replace(basis, components=np.where(basis.components, WIGGLY, 0))
    )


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
    # A rotation leaves the penalty as it is, and orders the columns from smoothest to roughest.
    wiggly = wiggly @ np.linalg.svd(at_data @ wiggly)[2].T
    wiggly *= np.sign(wiggly[0]) / np.linalg.norm(at_data @ wiggly)
    return np.hstack([smooth[:, 1:], wiggly])
