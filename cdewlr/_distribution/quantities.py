"""The quantities that can be predicted, and their derivatives in θ.

Every derivative is a covariance with h: d E g(Y) / dθ = Cov(g(Y), h(x, Y)).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cdewlr._distribution import regions
from cdewlr._distribution.density import Accuracy
from cdewlr._distribution.law import DEPTHS, Law, as_column, table_mean
from cdewlr._distribution.tables import DensityTable
from cdewlr._typing import Array
from cdewlr.exceptions import UnsupportedError

OF_ROW = ("mean", "median", "mode", "var", "std")
AT_RESPONSE = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "sf", "hazard")
ALL = (*OF_ROW, "quantile", *AT_RESPONSE)


def value(law: Law, which: str, at: Array) -> Array:
    """``at`` (k, rows) holds the levels or responses, and is ignored by quantities of a row."""
    if which in ("pmf", "logpmf") and not law.discrete:
        raise UnsupportedError('A continuous response has no pmf. Use which="pdf".')
    if which in ("quantile", "median"):
        return law.quantile(at)
    if which in ("cdf", "sf"):
        return law.tail(at, which == "sf")
    if which in AT_RESPONSE:
        logs = law.log_hazard(at) if which == "hazard" else law.log_density(at)
        return logs if which.startswith("log") else np.exp(logs)
    if which == "mode":
        return regions.mode(law)[None]
    found = law.mean() if which == "mean" else law.var()
    return (np.sqrt(found) if which == "std" else found)[None]


def _averages(
    law: Law, accuracy: Accuracy, weights: Callable[[DensityTable, int], Array], asked: Array
) -> Array:
    """Σ weights · h over each row's nodes: (k, d, rows), zero where not ``asked``."""
    out = np.zeros((len(asked), law.density.kernel.size, len(law)))

    def visit(table: DensityTable) -> None:
        density = law.density[table.index]
        for k in np.flatnonzero(asked[:, table.index].any(axis=1)).tolist():
            found = table.average(density, weights(table, k))
            out[k][:, table.index] = np.where(asked[k, table.index], found, 0)

    if asked.any():
        law.each(accuracy, visit, np.flatnonzero(asked.any(axis=0)))
    return out


def _tail_gradient(law: Law, y: Array, tail: Array, side: int) -> Array:
    """The derivative of the probability ``tail`` on one ``side`` of y."""

    def weights(table: DensityTable, k: int) -> Array:
        part = table.part(np.nan_to_num(y[k, table.index]), side)
        return part - part.sum(axis=0) * table.p

    out, left = np.zeros((len(y), law.density.kernel.size, len(law))), (tail > 0) & (tail < 1)
    for depth in DEPTHS:
        now = left & (tail >= depth)
        out += _averages(law, Accuracy(depth), weights, now)
        left &= ~now
    return out


def _score(law: Law, y: Array) -> Array:
    inside, safe = law.inside(y)
    h = law.density.kernel.features(law.density.theta, law.density.covariates, safe).swapaxes(0, 1)
    mean = _averages(law, Accuracy(), lambda table, _: table.p, np.ones((1, len(law)), dtype=bool))
    return np.where(inside[:, None] & np.isfinite(h), h - mean, 0)


def gradient(law: Law, which: str, at: Array, found: Array) -> Array:
    """The derivative of ``found = value(law, which, at)``: (k, d, rows)."""
    if which == "mode":
        raise UnsupportedError("The mode has no standard error, because it can jump between peaks.")
    if which in ("mean", "var", "std"):

        def weights(table: DensityTable, _: int) -> Array:
            spread = as_column(table.y) - table_mean(table)
            if which != "mean":
                spread = spread**2 - (table.p * spread**2).sum(axis=0)
            return table.p * spread

        slope = _averages(
            law, Accuracy(power=1 if which == "mean" else 2), weights, np.isfinite(found)
        )
        return slope / (2 * found[:, None]) if which == "std" else slope
    if which in ("quantile", "median"):
        below = _tail_gradient(law, found, np.where(at <= 0.5, at, 0), 0)
        above = _tail_gradient(law, found, np.where(at > 0.5, 1 - at, 0), 1)
        if law.discrete:  # a step function: what can be differentiated is the cdf there
            return below - above
        return np.nan_to_num((above - below) / np.exp(law.log_density(found, quiet=True))[:, None])
    if which in ("cdf", "sf"):
        return _tail_gradient(law, at, found, which == "sf")
    slope = _score(law, at)
    if which == "hazard":
        edge = np.nextafter(at, -np.inf) if law.discrete else at
        alive = law.tail(edge, 1)
        slope -= _tail_gradient(law, edge, alive, 1) / alive[:, None]
    return (
        slope
        if which.startswith("log")
        else np.where(found[:, None] == 0, 0, slope * found[:, None])
    )
