"""The basis behind ``s(a, b, ...)``: the leading components of a Matérn process.

Each input is evened out if it is skewed, and then standardised, so neither its units nor its place
in the list matters. The columns are the process's principal components over the data, found through
a few hundred centres. Their ridge is the process's own prior. The coarse and the fine ones have
smoothing parameters of their own, which lets the data say how rough the surface is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._runtime.jobs import blocks
from cdewlr._smooths.basis import FINE, LINEAR, WIGGLY, SmoothBasis, Warp
from cdewlr._typing import Array

_OVERHANG = 0.1  # an input levels off this share of its range past the data
_CENTRES_EACH = 1.5  # centres for each column; the last components are only as good as these
_COARSE = 0.25  # the share of the columns that count as coarse


def squared_distances(left: Array, right: Array) -> Array:
    """Between the columns of (d, m) and those of (d, n): (m, n)."""
    squares = left.T @ right
    squares *= -2
    squares += np.einsum("dm,dm->m", left, left)[:, None]
    squares += np.einsum("dn,dn->n", right, right)
    return np.maximum(squares, 0, out=squares)


def matern(left: Array, right: Array) -> Array:
    """(1 + r + r² / 3) exp(-r), for the distance r. Its surfaces have two derivatives."""
    squares = squared_distances(left, right)
    distance = np.sqrt(squares)
    squares /= 3
    squares += distance + 1
    squares *= np.exp(np.negative(distance, out=distance), out=distance)
    return squares


@dataclass(frozen=True)
class Standardizer:
    """Input j becomes (clip(warps[j](v), lower[j], upper[j]) - mean[j]) / unit[j]."""

    warps: tuple[Warp, ...]
    lower: Array
    upper: Array
    mean: Array
    unit: Array

    @classmethod
    def learn(cls, v: Array, weight: Array, warps: Sequence[Warp], numeric: Array) -> Standardizer:
        """Indicators, which are not ``numeric``, put two levels one unit apart."""
        warped = np.array([warp(row) for warp, row in zip(warps, v, strict=True)])
        mean = np.average(warped, axis=1, weights=weight)
        unit = np.sqrt(np.average((warped - mean[:, None]) ** 2, axis=1, weights=weight))
        room = _OVERHANG * np.ptp(warped, axis=1)
        ends = warped.min(axis=1) - room, warped.max(axis=1) + room
        return cls(tuple(warps), *ends, mean, np.where(numeric & (unit > 0), unit, np.sqrt(0.5)))

    def __call__(self, v: Array) -> Array:
        warped = np.array([warp(row) for warp, row in zip(self.warps, v, strict=True)])
        inside = np.clip(warped, self.lower[:, None], self.upper[:, None])
        return (inside - self.mean[:, None]) / self.unit[:, None]


@dataclass(frozen=True)
class JointBasis(SmoothBasis):
    """The standardised inputs ``lines``, then ``coefficients`` (width, centres) times the Matérn
    function of the distance to each centre, less ``mean``. Distances are in inputs × ``stretch``.
    """

    standardizer: Standardizer
    lines: Array
    stretch: Array
    centres: Array
    coefficients: Array
    mean: Array
    components: Array

    @classmethod
    def learn(
        cls,
        standardizer: Standardizer,
        v: Array,
        weight: Array,
        stretch: Array,
        size: int,
        lines: Array,
    ) -> JointBasis:
        """From a few thousand rows' inputs ``v`` (inputs, n). There are at most ``size`` curves."""
        x = standardizer(v) * stretch[:, None]
        centres = _centres(x, weight, int(_CENTRES_EACH * size))
        values, vectors = np.linalg.eigh(matern(centres, centres))
        kept = values > 1e-11 * values[-1]
        white = (vectors[:, kept] / np.sqrt(values[kept])).T
        features = white @ matern(centres, x)
        mean = np.average(features, axis=1, weights=weight)
        features -= mean[:, None]
        values, vectors = np.linalg.eigh((features * weight) @ features.T / weight.sum())
        count = min(size, int(np.sum(values > 1e-11 * values[-1])))
        rotation = vectors[:, ::-1][:, :count].T / np.sqrt(values.sum())
        coarse = np.arange(count) < max(_COARSE * count, 6)
        components = np.append(np.full(len(lines), LINEAR), np.where(coarse, WIGGLY, FINE))
        return cls(
            standardizer, lines, stretch, centres, rotation @ white, rotation @ mean, components
        )

    def __call__(self, v: Array) -> Array:
        x, count = self.standardizer(v), len(self.lines)
        out = np.empty((len(self.components), x.shape[1]))
        out[:count] = x[self.lines]
        for block in blocks(x.shape[1], self.centres.shape[1]):
            near = matern(self.centres, x[:, block] * self.stretch[:, None])
            out[count:, block] = self.coefficients @ near - self.mean[:, None]
        return out


def _centres(x: Array, weight: Array, count: int) -> Array:
    """Up to ``count`` points that cover the columns of x, found from distances alone.

    Each new one is the point farthest from those so far. Two rounds of k-means then draw them
    towards the data. Distances are rounded, so that the order of the inputs cannot break a tie.
    """
    middle = np.average(x, axis=1, weights=weight)[:, None]
    chosen, nearest = [int(squared_distances(middle, x)[0].round(9).argmin())], np.inf
    while len(chosen) < count:
        nearest = np.minimum(nearest, squared_distances(x[:, chosen[-1:]], x)[0].round(9))
        if not np.any(nearest):
            break
        chosen.append(int(np.argmax(nearest)))
    centres = x[:, chosen]
    for _ in range(2):
        owner = squared_distances(centres, x).round(9).argmin(axis=0)
        mass = np.bincount(owner, weight, len(chosen))
        sums = np.array([np.bincount(owner, row * weight, len(chosen)) for row in x])
        centres = np.where(mass > 0, sums / np.maximum(mass, 1e-300), centres)
    return centres
