"""Tests that a smooth term is absent.

A Wald test of a smooth rejects too often, because its smoothing parameters were chosen to fit the
same data. These tests do not use them. On the fit's quadratic approximation, let u be the term's
score at zero, given the other terms, and V its variance. No one statistic in u has power against
both a line and a wiggle, so several are joined by Cauchy's combination (Liu and Xie, 2020):
p = 1/2 - arctan(Σ w_j tan(π (1/2 - p_j))) / π, which holds its size however they are correlated.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize, special, stats

from cdewlr._formula.design import Column
from cdewlr._models.fit import Fit
from cdewlr._smooths.basis import QUADRATIC, WIGGLY
from cdewlr._solvers.base import inverse_root
from cdewlr._typing import Array

# The weights of the lines alone; with 1 and with 4 of the mean's smoothest curves; with the
# spread's lines; and of every column.
_LINES, _BENDS, _SPREAD, _ALL = 0.5, {1: 0.22, 4: 0.18}, 0.05, 0.05


def smooth_test(fit: Fit, chosen: Array, effects: Array | None = None) -> tuple[float, float]:
    """The χ² that has the test's p-value, and its df: the term's effective df, if that is more
    than it has lines.

    If ``effects`` is given, only those combinations of the unpenalised columns are tested.
    """
    chosen, every = chosen.copy(), fit.spec.design.columns
    free = np.array([not column.penalty for column in every])
    chosen[fit.spec.constrained] = free[fit.spec.constrained] = False
    tested = fit.coordinates.scale[np.ix_(chosen & free, free)].T
    if effects is not None:  # as in 0 + g, the columns may also hold a constant, which stays
        spanned = linalg.orth((effects @ fit.coordinates.scale)[:, free].T, 1e-7)
        if extra := tested.shape[1] - spanned.shape[1]:
            chosen[np.flatnonzero(chosen & free)[:extra]], tested = False, spanned
    columns = [c for c, own in zip(every, chosen, strict=True) if own]
    score, variance = _score(fit, chosen, free, tested)
    # Saved fits that have no training range were tested in this way alone, and keep their numbers.
    if fit.spec.training_range is None or not any(column.a or column.m for column in columns):
        return _every_column(columns, score, variance)
    lines = np.array([column.line for column in columns])
    nobs = fit.spec.sample_summary.nobs
    variance *= nobs / max(nobs - fit.edf.sum(), 1)  # a fitted density flatters its own rows
    weights, logs = np.transpose(_members(columns, lines, score, variance))
    df = float(max(fit.edf[chosen].sum(), lines.sum(), 1))
    return _inverse_log_sf(_combine(weights / weights.sum(), logs), df), df


def _score(fit: Fit, chosen: Array, free: Array, tested: Array) -> tuple[Array, Array]:
    """u and V. Penalised columns are in the units of their penalty.

    The ``free`` columns are mixed in φ, so the directions ``tested`` are first set apart. Those are
    whitened, so that their coding does not matter.
    """
    assert fit.ridge is not None
    basis, rotation = np.eye(len(fit.phi)), np.linalg.qr(tested, mode="complete")[0]
    slots = np.append(np.flatnonzero(free & chosen), np.flatnonzero(free & ~chosen))
    basis[np.ix_(free, slots)] = rotation
    information, ridge = basis.T @ fit.information @ basis, basis.T @ fit.ridge @ basis
    meat = information if fit.covariance.meat is None else basis.T @ fit.covariance.meat @ basis
    others = ~chosen
    root = inverse_root((information + ridge)[np.ix_(others, others)])
    adjust = np.eye(len(chosen))[chosen]
    adjust[:, others] = -information[np.ix_(chosen, others)] @ root @ root.T
    adjust /= np.where(free, 1, np.diag(fit.coordinates.scale))[chosen, None]
    score = adjust @ (information + ridge) @ basis.T @ fit.phi
    variance = adjust @ (meat + ridge * np.outer(others, others)) @ adjust.T
    whiten, own = np.eye(len(score)), np.ix_(free[chosen], free[chosen])
    if fit.version > 2:
        values, vectors = np.linalg.eigh(variance[own])
        whiten[own] = vectors.T / np.sqrt(np.maximum(values, 1e-12 * values[-1:]))[:, None]
    return whiten @ score, whiten @ variance @ whiten.T


def _members(
    columns: list[Column], lines: Array, score: Array, variance: Array
) -> list[tuple[float, float]]:
    """Each test's weight and log p-value."""
    labels, identity = np.array([column.penalty for column in columns]), np.eye(len(columns))
    rest = variance
    found = [(_ALL, _log_sf(*_every_column(columns, score, variance)))]
    if lines.any():
        found.append((_LINES, _along(identity[lines], score, variance)))
        own = variance[np.ix_(lines, lines)]
        rest = variance - variance[:, lines] @ np.linalg.pinv(own, hermitian=True) @ variance[lines]

    def with_smoothest(groups: list[str], count: int) -> float:
        directions = [identity[lines]]
        for inside in (labels == group for group in groups):
            vectors = np.linalg.eigh(rest[np.ix_(inside, inside)])[1]
            directions.append(vectors[:, -count:].T @ identity[inside])
        return _along(np.vstack(directions), score, variance)

    # A curve that multiplies the same function of the response as a line does moves the mean.
    tilts = {c.b for c, line in zip(columns, lines, strict=True) if line} or {columns[0].b}
    fixed = np.array([not column.random for column in columns])
    groups = list(dict.fromkeys(labels[fixed & ~lines].tolist()))
    curves = [g for g in groups if {columns[k].b for k in np.flatnonzero(labels == g)} <= tilts]
    kinds = {column.penalty: set(column.components) for column in columns}
    spreads = [g for g in groups if {QUADRATIC, WIGGLY} & kinds[g] == {QUADRATIC}]
    if curves:
        more = 0 if lines.any() else 1  # a cyclic smooth's curves come in pairs
        found += [(w, with_smoothest(curves, count + more * count)) for count, w in _BENDS.items()]
    if spreads:
        found.append((_SPREAD, with_smoothest(spreads, len(columns))))
    return found


def _along(directions: Array, score: Array, variance: Array) -> float:
    """The log p-value of the score test in these directions."""
    own = directions @ variance @ directions.T
    size = np.sqrt(np.abs(np.diag(own))) + 1e-150
    values, vectors = np.linalg.eigh(own / size / size[:, None])
    kept = values > 1e-9
    white = (directions @ score / size) @ vectors[:, kept]
    return _log_sf(float(white**2 @ (1 / values[kept])), max(kept.sum(), 1))


def _every_column(columns: list[Column], score: Array, variance: Array) -> tuple[float, float]:
    """Q = Σ_g ‖u_g‖² / ‖V_gg‖, which weights each component g alike, as (χ², df).

    Q is a weighted sum of χ²₁ variables. Its first three cumulants are matched to those of a
    shifted and scaled χ².
    """
    labels = np.array([column.penalty or column.name for column in columns])
    weight = np.empty(len(labels))
    for label in set(labels):
        inside = labels == label
        weight[inside] = 1 / (np.linalg.norm(variance[np.ix_(inside, inside)]) + 1e-300)
    values = np.linalg.eigvalsh(variance * np.sqrt(np.outer(weight, weight)))
    c1, c2, c3 = (np.sum(values**k) for k in (1, 2, 3))
    df = c2**3 / c3**2
    return float(max(df + (weight @ score**2 - c1) * np.sqrt(df / c2), 0)), float(df)


def _log_sf(statistic: float, df: float) -> float:
    if (p := stats.chi2.sf(statistic, df)) > 1e-280:
        return float(np.log(p))
    z, k = statistic / 2, df / 2 - 1
    return float(k * np.log(z) - z - special.gammaln(k + 1) - np.log1p(-k / z))


def _inverse_log_sf(log_p: float, df: float) -> float:
    if not log_p < -600:
        return float(stats.chi2.isf(np.exp(log_p), df))
    return optimize.brentq(lambda x: _log_sf(x, df) - log_p, df, 10 * (df - log_p))


def _combine(weights: Array, logs: Array) -> float:
    if logs.min() < -25:  # there tan(π (1/2 - p)) is 1 / (π p)
        return float(-special.logsumexp(-logs, b=weights))
    p = np.minimum(np.exp(logs), 0.99)  # a p-value of 1 would outvote all the others
    return float(stats.cauchy.logsf(weights @ stats.cauchy.isf(p)))
