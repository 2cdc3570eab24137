"""A regression's additive predictors on some rows, with their random effects known or not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._models.effects import GroupEffects
from cdewlr._regression.design import RegressionDesign, new_level_variance
from cdewlr._typing import Array


@dataclass
class FittedPredictors:
    """Gradients have ``size`` entries: θ's, and then those of the ``effects``' other errors."""

    design: RegressionDesign
    theta: Array
    effects: GroupEffects | None
    frame: pd.DataFrame
    size: int
    known: dict[int, Array] | None = None

    def __post_init__(self) -> None:
        self.covariates, self.z = self.design.covariates(self.frame, self.known), []
        if (own := self.covariates.effects) is not None and self.effects is not None:
            self.z = [self.effects.matrix(own, k) for k in range(len(self.design.predictors))]

    @property
    def eta(self) -> Array:
        pairs = zip(self.covariates.predictors, self.design.blocks, strict=True)
        found = np.array([x(self.theta[block]) for x, block in pairs])
        return found if self.effects is None else found + [z @ self.effects.modes for z in self.z]

    def unknown(self, variances: Array, seen: Array) -> Array:
        """The variance (K, n) of the effects of new groups. ``variances`` and ``seen`` are for
        those that have columns.
        """
        design, rows = self.design, self.covariates.effects
        pairs = zip(design.predictors, design.blocks, strict=True)
        found = np.array(
            [new_level_variance(d, variances[b], seen[b], self.frame) for d, b in pairs]
        )
        if rows is not None and self.effects is not None:
            found += [self.effects.unknown(design.layout, rows, k) for k in range(len(found))]
        return found

    def error(self, root: Array) -> Array:
        """The variance of the first predictor's estimate, given a root of its coefficients'."""
        x = self.covariates.predictors[0]
        if self.effects is None:
            return x.variance(root)
        whole = x.dense().T + self.z[0] @ self.effects.slopes[:, self.design.blocks[0]]
        return np.sum((whole @ root) ** 2, axis=1) + self.effects.variance(self.z[0])

    def gradient(self, k: int) -> Array:
        """(size, n)."""
        out = np.zeros((self.size, len(self.frame)))
        out[self.design.blocks[k]] = self.covariates.predictors[k].dense()
        if self.effects is not None and self.z[k].nnz:
            out[: len(self.theta)] += (self.z[k] @ self.effects.slopes).T
            out[len(self.effects.errors[0]) :] = self.effects.directions(self.z[k])
        return out

    def sd_gradient(self, k: int, sd: Array) -> Array | None:
        """That of the unknown effects' standard deviation; None if it is taken as known."""
        if self.effects is None or self.covariates.effects is None or not sd.any():
            return None
        found = self.effects.unknown(self.design.layout, self.covariates.effects, k, slopes=True)
        return np.pad(found / np.where(sd > 0, 2 * sd, 1), ((0, self.size - len(found)), (0, 0)))
