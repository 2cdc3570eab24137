"""A transformation model's likelihood at one θ.

With z = (T(u) - m) / σ, an exact row contributes log f(z) + log T′(u) - log σ, and a window the
log of F(z_upper) - F(z_lower). T is linear in its coefficients c, so derivatives are taken in those
first.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from dataclasses import dataclass

import numpy as np

from cdewlr._families.transformation.curves import Curve, IncreasingSpline
from cdewlr._families.transformation.errors import Errors
from cdewlr._regression.family import Member, RowTerms
from cdewlr._regression.responses import Responses
from cdewlr._typing import Array

DF_STEP = 1e-3  # in log(df), whose effect on Student's cdf has no closed form


def _from_z(z: Array, p: Array, basis: Array, slope: Array, bend: Array, weight: Array) -> RowTerms:
    """The derivatives of a function of z, from its ``slope`` and ``bend``. ``p`` is 1/σ."""
    cross, rates = z * bend + slope, basis * p
    first = np.array([-p * slope, -z * slope])
    second = np.array([[bend * p * p, cross * p], [cross * p, cross * z]])
    mixed, summed = (
        np.array([-p * bend, -cross])[:, None] * rates,
        rates * (bend * weight) @ rates.T,
    )
    return RowTerms(np.zeros(len(z)), first, second, rates * slope, mixed, summed, 0 * summed)


@dataclass
class TransformationMember(Member):
    """With Student's errors, θ ends in log(df)."""

    curve: Curve
    errors: Errors
    c: Array
    theta: Array

    def standardize(self, eta: Array, u: Array) -> Array:
        return (self.curve.values(self.c, u) - eta[0]) * np.exp(-eta[1])

    def with_df_moved(self, step: float) -> TransformationMember:
        return dataclasses.replace(self, errors=Errors("t", self.errors.df * np.exp(step)))

    def _at_points(self, eta: Array, u: Array, weight: Array) -> RowTerms:
        assert isinstance(self.curve, IncreasingSpline)
        basis, slopes, p = self.curve.basis(u), self.curve.basis(u, 1), np.exp(-eta[1])
        z, steepness = (self.c @ basis - eta[0]) * p, self.c @ slopes
        value, slope, bend = self.errors.density(z)
        out = _from_z(z, p, basis, slope, bend, weight)
        slopes /= steepness
        out.value = value + np.log(steepness) - eta[1]
        out.first[1] -= 1
        out.theta += slopes
        out.theta_second -= slopes * weight @ slopes.T
        return out

    def _over_windows(self, eta: Array, ends: Array, weight: Array) -> RowTerms:
        """At an end b of a window of probability N, ∂N/∂b = ±f(b), positive at the upper one."""
        z, p = self.standardize(eta, ends), np.exp(-eta[1])
        sides: list[RowTerms] = []
        value = self.errors.log_mass(*z)
        for sign, u, end in zip((-1, 1), ends, z, strict=True):
            if (finite := np.isfinite(u)).any() or (sign > 0 and not sides):
                u, end = np.where(finite, u, 0), np.where(finite, end, 0)
                height, slope, _ = self.errors.density(end)
                r = np.where(finite, sign * np.exp(height - value), 0)
                sides.append(_from_z(end, p, self.curve.basis(u), r, r * slope, weight))
        out = functools.reduce(operator.add, sides)
        out.value = value
        out.second -= out.first * out.first[:, None]
        out.mixed -= out.first[:, None] * out.theta
        out.theta_second -= out.theta * weight @ out.theta.T
        return out

    def _terms(self, eta: Array, rows: Responses) -> RowTerms:
        exact, weight, parts = rows.exact, rows.weight, []
        groups = [own for own in (np.flatnonzero(exact), np.flatnonzero(~exact)) if own.size]
        for own in groups:
            if exact[own[0]]:
                parts.append(self._at_points(eta[:, own], rows.t[0, own], weight[own]))
            else:
                assert rows.censored is not None
                parts.append(self._over_windows(eta[:, own], rows.censored[:, own], weight[own]))
        out = RowTerms.joined(parts, groups)
        out.value += rows.log_slope
        if rows.truncated is not None:
            out += self._over_windows(eta, rows.truncated, weight) * -1
        jacobian, bend = self.curve.chain(self.c, out.theta @ weight)
        out.theta, out.mixed = jacobian.T @ out.theta, jacobian.T @ out.mixed
        out.theta_second = jacobian.T @ out.theta_second @ jacobian + bend
        return out

    def terms(self, eta: Array, rows: Responses) -> RowTerms:
        out = self._terms(eta, rows)
        if self.errors.name != "t":
            return out
        up, down = (self.with_df_moved(step)._terms(eta, rows) for step in (DF_STEP, -DF_STEP))
        change = (up + down * -1) * (0.5 / DF_STEP)
        bend = (up.value + down.value - 2 * out.value) @ rows.weight / DF_STEP**2
        border = change.theta @ rows.weight
        out.theta = np.vstack([out.theta, change.value])
        out.mixed = np.concatenate([out.mixed, change.first[:, None]], axis=1)
        out.theta_second = np.block([[out.theta_second, border[:, None]], [border, bend]])
        return out
