"""The tilted densities as a kernel in y, for integrals over windows and for predictions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from cdewlr._families.tilted.baseline import Baseline
from cdewlr._likelihood.kernels import Covariates, Kernel
from cdewlr._regression.predictors import RegressionCovariates
from cdewlr._typing import Array


@dataclass
class TiltedKernel(Kernel):
    """An equal mixture of ``count`` tilts. θ ends with the baseline's parameters.

    For each tilt, the covariates' ``a`` has μ, D and τ. For gradients it then has ∂τ/∂η, and the
    gradients of D and of τ in those parameters.
    """

    baseline: Baseline
    size: int
    count: int = 1

    linear = False

    def _own(self, theta: Array) -> Array:
        return theta[len(theta) - len(self.baseline.columns) :]

    def _tilts(self, covariates: Covariates, y: Array) -> tuple[Array, Array, Array]:
        """Each tilt's covariates (count, ..., n), and its y - μ and exponent (count, k, n)."""
        a = covariates.a.reshape(self.count, -1, len(covariates))
        residual = (y if y.ndim == 2 else y[:, None]) - a[:, :1]
        return a, residual, a[:, 1:2] + a[:, 2:3] * residual

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        base = self.baseline.value(self._own(theta), y if y.ndim == 2 else y[:, None])
        logs = self._tilts(covariates, y)[2]
        if self.count == 1:
            return logs[0] + base
        return special.logsumexp(logs, axis=0) + (base - np.log(self.count))

    def average(self, theta: Array, covariates: Covariates, y: Array, weights: Array) -> Array:
        assert isinstance(covariates, RegressionCovariates)
        a, residual, logs = self._tilts(covariates, y)
        shares = weights * np.nan_to_num(
            special.softmax(logs, axis=0) if self.count > 1 else [[[1]]]
        )
        mass, moment = shares.sum(axis=1)[:, None], (shares * residual).sum(axis=1)[:, None]
        of_d, of_tau = np.split(a[:, 4:], 2, axis=1)
        b = np.nan_to_num(self.baseline(self._own(theta), y)[1], posinf=0, neginf=0)
        own = b @ weights if y.ndim == 1 else np.einsum("dkn,kn->dn", b, weights)
        own += (of_d * mass + of_tau * moment).sum(axis=0)
        return np.vstack([covariates.predictors[0].dense() * (a[:, 3:4] * moment).sum(0), own])

    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        ones = np.ones((1, len(covariates)))
        points = (y if y.ndim == 2 else y[:, None])[:, None] * ones
        return np.stack([self.average(theta, covariates, point, ones) for point in points], axis=1)
