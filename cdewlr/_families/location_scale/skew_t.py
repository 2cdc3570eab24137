"""A family of skewed, heavy-tailed densities, with its derivatives.

With v = (z - δ) exp(κ), u = asinh(v) and M = log cosh(ρu) / ρ, the exponent is

    e = (a - b) u - (a + b) M - log(1 + v²) / 2.

The density falls as |z|^-(2a + 1) on the left and z^-(2b + 1) on the right, and ρ says how soon it
turns into those tails. At ρ = 1 it is the skew t of Jones and Faddy, and with a = b Student's t on
2a degrees of freedom. As ρ falls it nears Johnson's SU, which includes the shifted log-normals.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from cdewlr._typing import Array


class SkewT:
    """The exponent at points z of any shape. ``params`` is (δ, κ, log a, log b); ``turn`` is ρ."""

    def __init__(self, params: Array, z: Array, turn: float) -> None:
        self.width, self.a, self.b = np.exp(params[1:])
        self.v, self.turn = (z - params[0]) * self.width, turn
        self.u, self._cosh_squared = np.arcsinh(self.v), 1 + self.v * self.v

    @functools.cached_property
    def _m(self) -> Array:
        return np.log(np.cosh(self.turn * self.u)) / self.turn

    @functools.cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """du/dv and dM/du."""
        return 1 / np.sqrt(self._cosh_squared), np.tanh(self.turn * self.u)

    @functools.cached_property
    def _in_v(self) -> tuple[Array, Array]:
        """∂e/∂v and ∂²e/∂v², by way of the derivatives in u."""
        (du, dm), total = self._slopes, self.a + self.b
        tanh = self.v * du
        first = self.a - self.b - total * dm - tanh
        second = -total * self.turn * (1 - dm * dm) - du * du
        return first * du, (second - first * tanh) / self._cosh_squared

    def value(self) -> Array:
        tails = (self.a - self.b) * self.u - (self.a + self.b) * self._m
        return tails - np.log(self._cosh_squared) / 2

    def slope(self) -> Array:
        return self.width * self._in_v[0]

    def bend(self) -> Array:
        return self.width**2 * self._in_v[1]

    def features(self) -> Array:
        """∂e/∂params: (4, *z.shape)."""
        first, tails = self._in_v[0], (self.a * (self.u - self._m), -self.b * (self.u + self._m))
        return np.array([-self.width * first, self.v * first, *tails])

    @functools.cached_property
    def _features_in_v(self) -> Array:
        (du, dm), (first, second) = self._slopes, self._in_v
        tails = self.a * (1 - dm) * du, -self.b * (1 + dm) * du
        return np.array([-self.width * second, first + self.v * second, *tails])

    def feature_slopes(self) -> Array:
        """∂²e/∂params∂z: (4, *z.shape)."""
        return self.width * self._features_in_v

    def curvature(self, weight: Array) -> Array:
        """Σ weight · ∂²e/∂params², for flat z: (4, 4)."""
        u, m = np.dot(self.u, weight), np.dot(self._m, weight)
        out = np.diag([0, 0, self.a * (u - m), -self.b * (u + m)])
        out[0] = out[:, 0] = -self.width * np.dot(self._features_in_v, weight)
        out[1, 1:] = out[1:, 1] = np.dot(self._features_in_v[1:], weight * self.v)
        return out


def standardizing(log_tails: Array, turn: float) -> tuple[float, float]:
    """About the δ and κ that give z median 0 and unit spread. 2ρu is the logit of a beta."""
    shapes = np.exp(log_tails) / turn
    middle = (special.digamma(shapes[0]) - special.digamma(shapes[1])) / (2 * turn)
    width = np.cosh(middle) * np.sqrt(special.polygamma(1, shapes).sum()) / (2 * turn)
    return float(-np.sinh(middle) / width), float(np.log(width))
