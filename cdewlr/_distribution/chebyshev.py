"""Smooth functions of two numbers on a box, as Chebyshev series that are checked as they grow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from cdewlr._runtime.jobs import blocks
from cdewlr._runtime.partitions import GOLDEN
from cdewlr._typing import Array

_FIRST_DEGREE, _MOST_NODES = 8, 2_500
_CACHED_CELLS = 2**16  # polynomials × points that are worked on at once
# Points of the square that lie on no grid, at which a series is held against its function.
_TRIALS = np.cos(np.pi * (np.outer([GOLDEN, np.sqrt(2)], np.arange(1, 13)) % 1))


def box_around(points: Array) -> Array:
    """(2, 2): round limits for each coordinate, so that like sets of points get the same box."""
    low, high = points.min(axis=1), points.max(axis=1)
    unit = 2.0 ** (np.frexp(high - low)[1] - 3)
    rounded = np.floor(low / unit) * unit, np.ceil(high / unit) * unit
    return np.where(low < high, rounded, low).T


@dataclass(frozen=True)
class Series:
    """``coefficients`` is (functions, terms in the first number, terms in the second)."""

    box: Array
    coefficients: Array

    @classmethod
    def of(
        cls, function: Callable[[Array], tuple[Array, Array] | None], box: Array
    ) -> Series | None:
        """None if the function gives None, or no series of a reasonable length is accurate.

        For points (2, m) it gives values (functions, m), and the error allowed in each function.
        """
        middle, half = box.mean(axis=1, keepdims=True), np.diff(box) / 2
        degrees = np.where(half[:, 0] > 0, _FIRST_DEGREE, 0)
        while np.prod(degrees + 1) <= _MOST_NODES:
            axes = [np.cos(np.linspace(0, np.pi, degree + 1)) for degree in degrees]
            grid = np.reshape(np.meshgrid(*axes, indexing="ij"), (2, -1))
            if (found := function(middle + half * np.hstack([_TRIALS, grid]))) is None:
                return None
            (wanted, values), allowed = np.hsplit(found[0], [_TRIALS.shape[1]]), found[1]
            terms = _coefficients(values.reshape(-1, *degrees + 1))
            sizes = (np.abs(terms) / allowed[:, None, None]).max(axis=0)
            # A term is dropped if it and all later ones come to half of the error allowed.
            rests = [np.cumsum(sizes.sum(axis=k)[::-1])[::-1] for k in (1, 0)]
            first, second = (max(int(np.sum(rest > 0.5)), 1) for rest in rests)
            short = (degrees > 0) & (np.array([first, second]) >= degrees)
            if not short.any():
                series = cls(box, terms[:, :first, :second])
                miss = np.abs(series(middle + half * _TRIALS) - wanted)
                return series if (miss <= allowed[:, None]).all() else None
            degrees = degrees * (1 + short)
        return None

    def _bases(self, points: Array) -> Iterator[tuple[slice, Array, Array]]:
        counts = self.coefficients.shape[1:]
        for block in blocks(points.shape[1], sum(counts), _CACHED_CELLS):
            first, second = map(_polynomials, points[:, block], self.box, counts)
            yield block, first, second

    def __call__(self, points: Array, which: slice = slice(None)) -> Array:
        """Some of the functions at points (2, n) of the box."""
        terms = self.coefficients[which]
        out = np.empty((len(terms), points.shape[1]))
        for block, first, second in self._bases(points):
            if len(first) < len(second):
                out[:, block] = np.einsum("fin,in->fn", terms @ second, first)
            else:
                out[:, block] = np.einsum("fjn,jn->fn", terms.swapaxes(1, 2) @ first, second)
        return out

    def total(self, points: Array, weight: Array) -> Array:
        """Each function's weighted sum over the points, at the cost of one function."""
        moments = sum(a * weight[block] @ b.T for block, a, b in self._bases(points))
        return np.tensordot(self.coefficients, moments, 2)


def _coefficients(values: Array) -> Array:
    for axis in (1, 2):
        if (degree := values.shape[axis] - 1) > 0:
            values = fft.dct(values, 1, axis=axis) / degree
            values.swapaxes(0, axis)[[0, -1]] /= 2
    return values


def _polynomials(x: Array, limits: Array, count: int) -> Array:
    """NumPy's ``chebvander``, without its temporary arrays."""
    out = np.empty((count, len(x)))
    out[0] = 1
    if count > 1:
        twice = (x - (limits[0] + limits[1]) / 2) * (4 / (limits[1] - limits[0]))
        np.multiply(twice, 0.5, out=out[1])
        for k in range(2, count):
            np.multiply(twice, out[k - 1], out=out[k])
            out[k] -= out[k - 2]
    return out
