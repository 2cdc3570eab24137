"""The tilted densities as a kernel in y, for integrals over windows and for predictions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdewlr._families.tilted.baseline import Baseline
from cdewlr._likelihood.kernels import Covariates, Kernel
from cdewlr._regression.predictors import RegressionCovariates
from cdewlr._typing import Array


@dataclass
class TiltedKernel(Kernel):
    """θ ends with the baseline's parameters.

    The covariates' ``a`` has μ, D and τ. For gradients it then has ∂τ/∂η, and the gradients of D
    and of τ in those parameters.
    """

    baseline: Baseline
    size: int

    linear = False

    def _own(self, theta: Array) -> Array:
        return theta[len(theta) - len(self.baseline.columns) :]

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        (mean, divergence, tau), y = covariates.a[:3], y if y.ndim == 2 else y[:, None]
        return divergence + tau * (y - mean) + self.baseline.value(self._own(theta), y)

    def average(self, theta: Array, covariates: Covariates, y: Array, weights: Array) -> Array:
        assert isinstance(covariates, RegressionCovariates)
        a, (of_d, of_tau) = covariates.a, np.split(covariates.a[4:], 2)
        moment = (weights * ((y if y.ndim == 2 else y[:, None]) - a[0])).sum(axis=0)
        b = np.nan_to_num(self.baseline(self._own(theta), y)[1], posinf=0, neginf=0)
        own = b @ weights if y.ndim == 1 else np.einsum("dkn,kn->dn", b, weights)
        own += of_d * weights.sum(axis=0) + of_tau * moment
        return np.vstack([covariates.predictors[0].dense() * a[3] * moment, own])

    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        ones = np.ones((1, len(covariates)))
        points = (y if y.ndim == 2 else y[:, None])[:, None] * ones
        return np.stack([self.average(theta, covariates, point, ones) for point in points], axis=1)
