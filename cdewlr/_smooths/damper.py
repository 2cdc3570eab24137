"""A factor that is 1, except in rows that break a near-collinearity of the covariates.

If length and width nearly always agree, their effects can be large and opposite. Those cancel in
the data, but not in a row with a mistyped width, though each value may be within its range. Terms
that are multiplied by this factor level off there, as each does alone beyond its own range.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._smooths.basis import LINEAR, SmoothBasis, Warp
from cdewlr._typing import Array

_THIN = 0.05  # a principal component of the correlations with less variance is a collinearity
_THINNEST = 1e-4  # and an exact one counts as having this much
# Rows are usual up to so many times the distance that this share of them are within.
_LEEWAY, _USUAL = 1.5, 0.99
_ROWS_EACH = 20  # with fewer for each covariate, a collinearity may be chance


@dataclass(frozen=True)
class Damper(SmoothBasis):
    """1 / max(1, d), where d is the length of ``axes`` times the warped inputs less ``mean``."""

    warps: tuple[Warp, ...]
    mean: Array
    axes: Array

    components = np.array([LINEAR])

    @classmethod
    def learn(cls, v: Array, weight: Array, warps: Sequence[Warp]) -> Damper | None:
        """From some rows' inputs (inputs, n). None if they have no collinearity."""
        if weight.sum() < _ROWS_EACH * len(v):
            return None
        x, usual = np.array([warp(row) for warp, row in zip(warps, v, strict=True)]), weight
        for _ in range(3):  # odd rows would hide the collinearity, so they are set aside in turn
            mean, cov = np.average(x, axis=1, weights=usual), np.cov(x, aweights=usual, ddof=0)
            unit = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), np.inf))
            correlation = cov / unit / unit[:, None]
            np.fill_diagonal(correlation, 1)
            values, vectors = np.linalg.eigh(correlation)
            axes = (vectors / np.sqrt(np.maximum(values, _THINNEST))).T / unit
            white = axes @ (x - mean[:, None])
            distance = np.linalg.norm(white, axis=0)
            usual = weight * (distance <= _limit(distance, weight))
        if not (thin := values < _THIN).any():
            return None
        limit = max(_limit(np.linalg.norm(white[thin], axis=0), weight), _LEEWAY)
        return cls(tuple(warps), mean, axes[thin] / limit)

    def __call__(self, v: Array) -> Array:
        x = np.array([warp(row) for warp, row in zip(self.warps, v, strict=True)])
        distance = np.linalg.norm(self.axes @ (x - self.mean[:, None]), axis=0, keepdims=True)
        return 1 / np.maximum(distance, 1)


def _limit(distance: Array, weight: Array) -> float:
    order = np.argsort(distance)
    return _LEEWAY * distance[order][np.searchsorted(weight[order].cumsum(), _USUAL * weight.sum())]
