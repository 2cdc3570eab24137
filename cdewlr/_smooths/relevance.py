"""How far to stretch each variable in an automatic joint smooth."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from cdewlr._smooths.joint import matern, squared_distances
from cdewlr._typing import Array

_PRIOR_SD = 1.0  # the prior standard deviation of each log stretch, about its guess
_STEPS = 30  # the stretches need be right only to within tens of percent


def learn_stretch(x: Array, variable: Array, target: Array, guess: Array) -> tuple[Array, float]:
    """Each variable's stretch, by the marginal likelihood of a Matérn process plus noise.

    ``x`` (inputs, n) holds standardised inputs, of which input j belongs to ``variable[j]``. With
    K the covariance of the ``target`` and a = K⁻¹ target, the slope in any parameter is the sum of
    (aaᵀ - K⁻¹) / 2 times the change in K.

    The second value is the process's effective degrees of freedom on these rows.
    """
    target, count = (target - target.mean()) / target.std(), len(guess)

    def loss(logs: Array) -> tuple[float, Array]:
        stretch, (signal, noise) = np.exp(logs[:count]), np.exp(logs[count:])
        points = x * stretch[variable, None]
        # The matrices are large, so each is overwritten by the next where it can be.
        covariance = squared_distances(points, points)
        pull = np.sqrt(covariance)
        decay = np.exp(np.log(signal) - pull)
        pull += 1
        pull *= decay
        decay /= 3
        covariance *= decay
        covariance += pull
        np.fill_diagonal(covariance, signal + noise)
        root = linalg.cholesky(covariance.T, overwrite_a=True, check_finite=False)
        volume, a = np.log(np.diag(root)).sum(), linalg.lapack.dpotrs(root, target)[0]
        # One triangle of K⁻¹ - aaᵀ, with zeros in the other.
        change = linalg.lapack.dpotri(root, overwrite_c=True)[0]
        change = linalg.blas.dsyr(-1.0, a, a=change, overwrite_a=True).T
        # Stretching input j changes K by -(1 + r) exp(-r) / 3 times its squared differences.
        pull *= change
        margins = pull.sum(axis=0) + pull.sum(axis=1)
        by_input = (points**2 @ margins - 2 * np.einsum("dn,dn->d", points @ pull, points)) / 3
        by_noise, by_both = -noise * np.trace(change) / 2, (target @ a - len(target)) / 2
        slope = np.append(np.bincount(variable, by_input, count), [by_both - by_noise, by_noise])
        off = np.append((logs[:count] - np.log(guess)) / _PRIOR_SD**2, [0, 0])
        value = target @ a / 2 + volume + off @ off * _PRIOR_SD**2 / 2
        return value / len(target), (off - slope) / len(target)

    start = np.log(np.append(guess, [0.5, 0.6]))
    bounds = [(-6.0, 2.5)] * count + [(-5.0, 8.0), (-12.0, 1.0)]
    options = {"maxiter": _STEPS, "maxfun": _STEPS + 5, "ftol": 1e-4}
    best = optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    stretch, (signal, noise) = np.split(np.exp(best.x.round(2)), [count])
    points = x * stretch[variable, None]
    values = signal * np.linalg.eigvalsh(matern(points, points)).clip(0)
    return stretch, float(np.sum(values / (values + noise)))
