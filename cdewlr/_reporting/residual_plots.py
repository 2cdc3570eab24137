"""Figures of residuals, each with the band that a correct model would keep to."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cdewlr._checks import check_between, check_count
from cdewlr._data.intake import span_text
from cdewlr._reporting import canvas
from cdewlr._reporting.canvas import Axes, Figure
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError


def _histogram(ax: Axes, residuals: Array, weights: Array, z: float) -> None:
    bins = int(np.clip(np.sqrt(weights.sum()) / 2, 5, 20))
    pit = stats.norm.cdf(residuals)
    ax.hist(pit, bins, range=(0, 1), density=True, weights=weights, edgecolor="white")
    half = z * np.sqrt((bins - 1) / weights.sum())
    ax.axhspan(max(1 - half, 0), 1 + half, color="0.4", alpha=0.2, linewidth=0)
    ax.axhline(1, color="0.2", linewidth=0.8)
    canvas.label(ax, "probability integral transform", "density")


def _worm(ax: Axes, residuals: Array, weights: Array, z: float) -> None:
    order, n = np.argsort(residuals), weights.sum()
    p = (np.cumsum(weights[order]) - weights[order] / 2) / n
    shown = np.unique(np.linspace(0, len(p) - 1, canvas.MOST_POINTS).astype(int))
    p, expected = p[shown], stats.norm.ppf(p[shown])
    half = z * np.sqrt(p * (1 - p) / n) / stats.norm.pdf(expected)
    deviation = residuals[order][shown] - expected
    ax.fill_between(expected, -half, half, color="0.4", alpha=0.2, linewidth=0)
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.plot(expected, deviation, ".", markersize=4)
    canvas.set_height(ax, *canvas.usual_range(deviation, -half.max(), half.max()))
    low, high = ax.get_ylim()
    for beyond, edge, marker in ((deviation < low, low, "v"), (deviation > high, high, "^")):
        if beyond.any():
            x = expected[beyond]
            ax.plot(x, np.full(len(x), edge), marker, color="C0", clip_on=False)
    canvas.label(ax, "normal quantile", "deviation of the residual")


def diagnostics(residuals: Array, weights: Array, alpha: float, ax: Any) -> Figure:
    """A PIT histogram and a worm plot."""
    check_between("alpha", alpha, 0, 1)
    axes = canvas.panels(ax, 2, (4.5, 3.6))
    for draw, own in zip((_histogram, _worm), axes, strict=True):
        draw(own, residuals, weights, stats.norm.isf(alpha / 2))
    return canvas.figure_of(axes[0])


def grouped(by: pd.Series, bins: Any) -> dict[str, Array]:
    """The rows of each level, or range of about equally many rows, or between edges; by title."""
    groups = by
    if np.ndim(bins):
        groups = pd.cut(by, bins, include_lowest=True)
    elif by.dtype.kind in "fimM" and by.nunique() > bins:
        check_count("bins", bins)
        groups = pd.qcut(by, bins, duplicates="drop")
    found = by.reset_index(drop=True).groupby(groups.reset_index(drop=True), observed=True).indices
    if not 0 < len(found) <= canvas.MOST_CURVES:
        raise CDEError(
            f"{by.name} makes {len(found)} panels; there can be 1 to {canvas.MOST_CURVES}."
        )

    def title(key: Any, values: pd.Series) -> str:
        if groups is by:
            return canvas.settings({str(by.name): key})
        return span_text(by.name, values)

    titles = [title(key, by.iloc[rows]) for key, rows in found.items()]
    return {
        t + " " * titles[:k].count(t): rows
        for k, (t, rows) in enumerate(zip(titles, found.values(), strict=True))
    }


def worms(
    residuals: Array, weights: Array, by: pd.Series, bins: Any, alpha: float, ax: Any
) -> Figure:
    """A worm plot for each group."""
    check_between("alpha", alpha, 0, 1)
    groups = grouped(by, bins)
    axes = canvas.panels(ax, len(groups), (3.4, 2.8))
    for own, (title, rows) in zip(axes, groups.items(), strict=True):
        _worm(own, residuals[rows], weights[rows], stats.norm.isf(alpha / 2))
        canvas.heading(own, title)
    return canvas.figure_of(axes[0])
