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
        squares = squared_distances(points, points)
        distance = np.sqrt(squares)
        decay = signal * np.exp(-distance)
        shared = (1 + distance + squares / 3) * decay
        root = linalg.cholesky(shared + noise * np.eye(len(target)), check_finite=False)
        inverse = linalg.lapack.dpotri(root)[0]
        inverse += np.triu(inverse, 1).T
        a = inverse @ target
        change = (np.outer(a, a) - inverse) / 2
        # Stretching input j changes K by -(1 + r) exp(-r) / 3 times its squared differences.
        pull = change * (1 + distance) * decay / -3
        by_input = 2 * (points**2 @ pull.sum(axis=1) - np.einsum("dn,dn->d", points @ pull, points))
        slope = np.append(
            np.bincount(variable, by_input, count),
            [np.vdot(change, shared), noise * np.trace(change)],
        )
        off = np.append((logs[:count] - np.log(guess)) / _PRIOR_SD**2, [0, 0])
        value = target @ a / 2 + np.log(np.diag(root)).sum() + off @ off * _PRIOR_SD**2 / 2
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
