"""A first location and a constant scale, by reweighted penalised least squares."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from cdewlr._likelihood.axis import gauss
from cdewlr._regression.predictors import Predictor
from cdewlr._regression.responses import Responses
from cdewlr._solvers.base import inverse_root
from cdewlr._solvers.smoothing import effective_df
from cdewlr._typing import Array
from cdewlr.exceptions import NoMaximumError

ROUNDING = 1e-12  # residuals this small beside the response are floating point's, not the data's
_DF = 4.0  # of the Student errors that a robust start assumes: wild rows count for little
_WILD = 10  # the first round pulls in responses this many central ranges from the median
_MOST_ROUNDS = 60
_FAR = 1e4  # a window's ends are held within this many scales


def exact_fit() -> NoMaximumError:
    return NoMaximumError(
        "The likelihood has no finite maximum, because the scale can fall to zero: the covariates "
        "predict the response exactly, for most rows or for a group with a scale of its own. "
        "Drop or merge those terms. If the noise is real, but under a trillionth of the "
        "response, subtract its level first."
    )


@dataclass(frozen=True)
class Start:
    """Whitened coefficients, and each penalty's strength on those.

    ``score`` is the log-likelihood less the effective degrees of freedom.
    """

    location: Array
    sigma: float
    smoothing: Array
    residuals: Array
    score: float
    edf: float


def least_smoothing(nobs: float, width: int) -> float:
    """The floor on a strength, relative to its columns' information.

    It lets a location's coefficients be a million times the noise. With few rows for each column,
    the penalty is all that identifies them, and must stay well above rounding.
    """
    return 1e-13 if nobs > 3 * width else 1e-9


def weighted_quantiles(values: Array, weight: Array, levels: list[float]) -> Array:
    order = np.argsort(values)
    total = np.cumsum(weight[order])
    return values[order][np.searchsorted(total, np.multiply(levels, total[-1]))]


def first_fit(x: Predictor, rows: Responses, group: Array, unit: Array, robust: bool) -> Start:
    """The EM algorithm for Student or normal errors, with a Fellner-Schall update in each round.

    Coefficient k has the penalty strength[group[k]] · unit[k] · φ_k² / 2, or none if its group is
    -1.
    """
    weight, shares = rows.weight, gauss(len(rows.t))[1]
    t, phi, n = shares @ rows.t, np.zeros(x.width), weight.sum()
    cell = shares @ (rows.t - t) ** 2  # the variance within a tie's cell
    target = t - x(phi)
    low, middle, high = weighted_quantiles(target, weight, [0.1, 0.5, 0.9])
    if robust and high > low:
        target = np.clip(target, middle - _WILD * (high - low), middle + _WILD * (high - low))
    sigma, trust = np.sqrt(np.average((target - middle) ** 2, weights=weight)), np.ones(len(t))

    def by_group(values: Array) -> Array:
        return np.bincount(group + 1, values, group.max(initial=-1) + 2)[1:]

    size = by_group(1 / unit)  # each group's information from one row, times σ²
    hidden, log_mass = ~rows.exact, np.empty(0)
    smoothing, residuals, edf = 0.1 * size / sigma**2, target, 0.0
    for _ in range(_MOST_ROUNDS):
        if not sigma > ROUNDING * np.abs(t[trust > 0.1]).max():
            raise exact_fit()
        diagonal = np.append(smoothing, 0)[group] * unit
        # The trace of ridge holds still a column that these rows happen not to inform.
        gram = x.cross(x, weight * trust) / sigma**2
        root = inverse_root(gram + np.diag(diagonal + 1e-12 * n / sigma**2))
        score = x.total(residuals * weight * trust) / sigma**2 - diagonal * phi
        phi = phi + root @ (root.T @ score)
        residuals, each_edf = t - x(phi), effective_df(root, diagonal)
        squares, before = residuals**2 + cell, (sigma, edf)
        trust = (_DF + 1) / (_DF + squares / sigma**2) if robust else trust
        if hidden.any():
            ends = (rows.censored - (t - residuals))[:, hidden] / sigma
            log_mass, trust[hidden], mean, square = _within(ends, robust)
            residuals[hidden], squares[hidden] = sigma * mean, sigma**2 * square
        edf = each_edf.sum()
        sigma = np.sqrt((weight * trust) @ squares / max((weight @ trust) * (1 - edf / n), 1))
        ratio = by_group(each_edf) / (by_group(diagonal * phi**2) + 1e-300)
        smoothing *= np.clip(ratio, 0.01, 100)
        smoothing = np.clip(
            smoothing, least_smoothing(n, x.width) * n * size / sigma**2, 1e3 * n * size / sigma**2
        )
        if abs(np.log(sigma / before[0])) < 0.01 and abs(edf - before[1]) < 0.1 + 0.01 * edf:
            break
    if not sigma > ROUNDING * np.abs(t[trust > 0.1]).max():
        raise exact_fit()
    logs = (_DF + 1) / 2 * np.log1p(squares / sigma**2 / _DF) if robust else squares / sigma**2 / 2
    logs = rows.log_slope + _errors(robust).logpdf(0) - logs - np.log(sigma)
    logs[hidden] = log_mass
    return Start(phi, float(sigma), smoothing, residuals, float(weight @ logs - edf), float(edf))


@functools.cache
def _errors(robust: bool) -> Any:
    return stats.t(_DF) if robust else stats.norm()


def _within(ends: Array, robust: bool) -> tuple[Array, Array, Array, Array]:
    """The E step for censored errors: a window's log probability, the mean within it of the
    weight -f′/(zf), and the weighted means of z and z².
    """
    errors, flip = _errors(robust), ends[0] > 0
    low, high = np.clip(np.where(flip, -ends[::-1], ends), -_FAR, _FAR)
    below = errors.logcdf([low, high])
    log_mass = below[1] + np.log(-np.expm1(np.minimum(below[0] - below[1], -1e-12)))
    at_low, at_high = np.exp(errors.logpdf([low, high]) - log_mass)
    square = np.maximum(1 + low * at_low - high * at_high, 0)
    trust = np.maximum((_DF + 1 - square) / _DF, _FAR**-2) if robust else np.ones(len(low))
    return log_mass, trust, np.where(flip, -1, 1) * (at_low - at_high) / trust, square / trust
