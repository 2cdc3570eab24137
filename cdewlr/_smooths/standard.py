"""A spline for a standardised residual z, whose knots owe nothing to the data.

The knots are evenly spaced in u = asinh(z): close in the body of a density, and wide in its tails.
Past the last knot every column is constant, so the spline changes a tail's weight but not its form.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from cdewlr._typing import Array

# Row j holds the powers of t in the j-th of the four B-splines that cover a span.
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


@dataclass(frozen=True)
class StandardSpline:
    """``coefficients`` (spans + 3, width) writes each column in B-splines on [-reach, reach].

    The knots are in asinh(z - ``centre``).
    """

    reach: float
    coefficients: Array
    centre: float = 0.0

    @classmethod
    def with_spans(cls, spans: int, reach: float) -> StandardSpline:
        """Columns from smoothest to roughest, whose roughness is the sum of squared coefficients.

        Roughness is the sum of squared second differences of the B-splines' coefficients.
        """
        count = spans + 3
        free = _level_at_both_ends(count)
        _, values, vectors = np.linalg.svd(np.diff(free, 2, axis=0))
        columns = free @ (vectors[: count - 5].T / values[: count - 5])[:, ::-1]
        columns -= columns[count // 2]
        return cls(reach, columns * np.sign(columns[-1]))

    def interpolating(self, function: Callable[[Array], Array]) -> Array:
        """B-spline coefficients for columns that follow ``function``'s (k, n) and level off."""
        free = StandardSpline(self.reach, _level_at_both_ends(self._spans + 3))
        z = np.sinh(np.linspace(-self.reach, self.reach, 4 * self._spans + 1))
        weight = 1 / (1 + z * z)  # levelling off is to cost accuracy in the tails alone
        fitted = np.linalg.lstsq((free.columns(z) * weight).T, (function(z) * weight).T, rcond=None)
        return free.coefficients @ fitted[0]

    @property
    def width(self) -> int:
        return self.coefficients.shape[1]

    @property
    def _spans(self) -> int:
        return len(self.coefficients) - 3

    @property
    def breaks(self) -> Array:
        return self.centre + np.sinh(np.linspace(-self.reach, self.reach, self._spans + 1))

    @functools.cached_property
    def _transposed(self) -> Array:
        return np.ascontiguousarray(self.coefficients.T)

    def _locate(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """Each point's span, its place t in (0, 1) there, dt/dz, and d²t/dz²."""
        rate, z = self._spans / (2 * self.reach), z - self.centre
        t = np.clip((np.arcsinh(z) + self.reach) * rate, 0, self._spans)
        span = np.clip(t.astype(np.intp), 0, self._spans - 1)  # a NaN becomes some integer
        inverse = 1 / (1 + z * z)
        first = rate * np.sqrt(inverse)
        return span, t - span, first, -first * z * inverse

    def _spread(self, span: Array, weights: Array) -> Array:
        """The columns (width, n), from the ``weights`` (4, n) of each point's B-splines."""
        n = len(span)
        splines, place = np.zeros(len(self.coefficients) * n), span * n + np.arange(n)
        for j, weight in enumerate(weights):
            splines[j * n :][place] = weight
        return np.dot(self._transposed, splines.reshape(-1, n))

    def columns(self, z: Array, order: int = 0) -> Array:
        """The columns, or with ``order`` 1 their slopes: (width, *z.shape)."""
        span, t, first, _ = self._locate(z.ravel())
        weights = _weights(t, order) * (first if order else 1)
        return self._spread(span, weights).reshape(self.width, *z.shape)

    def curve(self, coefficients: Array, z: Array, order: int = 0) -> Array:
        """``coefficients`` (width,) times :meth:`columns`, without building those."""
        span, t, first, _ = self._locate(z.ravel())
        near = (self.coefficients @ coefficients)[span + np.arange(4)[:, None]]
        found = np.einsum("jn,jn->n", near, _weights(t, order))
        return (found * first if order else found).reshape(z.shape)

    def along(self, coefficients: Array, z: Array) -> tuple[Array, Array, Array, Array, Array]:
        """At z (n,), a curve and two derivatives; then the columns and their slopes (width, n).

        The curve's ``coefficients`` are (width, n), or (width, 1) for all rows.
        """
        span, t, first, second = self._locate(z)
        weights = [_weights(t, order) for order in range(3)]
        columns, slopes = self._spread(span, weights[0]), self._spread(span, weights[1] * first)
        row = np.arange(len(z)) if coefficients.shape[1] > 1 else 0
        near = (self.coefficients @ coefficients)[span + np.arange(4)[:, None], row]
        value, slope, bend = (np.einsum("jn,jn->n", near, each) for each in weights)
        return value, slope * first, bend * first * first + slope * second, columns, slopes


def _level_at_both_ends(count: int) -> Array:
    """B-spline coefficients (count, count - 4) in which the first three are equal, and the last."""
    return np.eye(count - 4)[np.clip(np.arange(count) - 2, 0, count - 5)]


@functools.cache
def _derivative(order: int) -> Array:
    return polynomial.polyder(_PIECES, order, axis=1)


def _weights(t: Array, order: int) -> Array:
    """The four B-splines on a span, or their derivatives in t: (4, n)."""
    powers = np.ones((4 - order, len(t)))
    for k in range(1, len(powers)):
        np.multiply(powers[k - 1], t, out=powers[k])
    return np.dot(_derivative(order), powers)
