"""Figures of the fitted distribution: its curves, its heat map and its centiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cdewlr._data import intake
from cdewlr._data.sample import Sample
from cdewlr._inference.intervals import predict_band
from cdewlr._inference.prediction import WORDS, PredictionRows, Quantity, values
from cdewlr._models.fit import Fit
from cdewlr._reporting import canvas, slices
from cdewlr._reporting.canvas import Axes, Figure
from cdewlr._reporting.slices import Points, Slice
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError


def _quantiles(fit: Fit, target: PredictionRows, q: ArrayLike) -> Array:
    return values(fit, target, Quantity.read("quantile", q, None), check=False)


def _follow_up(fit: Fit) -> float:
    """The last time seen, if later ones are censored."""
    summary, training_range = fit.spec.sample_summary, fit.training_range
    if summary.censored and training_range.hidden[1]:
        return training_range.responses[1]
    seen = fit.spec.data_range
    return seen[1] if summary.censored and summary.roles.event and seen else np.inf


def _response_range(fit: Fit, ends: Array) -> tuple[float, float]:
    """The range of some quantiles, with little of what censoring hides."""
    low, high, seen = ends.min(), ends.max(), fit.spec.data_range
    if fit.spec.sample_summary.censored and seen is not None and low < seen[1] and high > seen[0]:
        room = (seen[1] - seen[0]) / 8
        return max(low, seen[0] - room), min(high, seen[1] + room)
    return low, high


def _mark_follow_up(fit: Fit, ax: Axes, vertical: bool) -> None:
    end, (low, high) = _follow_up(fit), ax.get_xlim() if vertical else ax.get_ylim()
    if not low < end < high:
        return
    (ax.axvline if vertical else ax.axhline)(end, color="0.4", linestyle=":", linewidth=1)
    style: dict[str, Any] = {"fontsize": "small", "color": "0.3", "textcoords": "offset points"}
    if vertical:
        style |= {"xycoords": ax.get_xaxis_transform(), "rotation": 90, "va": "top"}
        ax.annotate("end of follow-up", (end, 1), (3, -4), **style)
    else:
        style |= {"xycoords": ax.get_yaxis_transform()}
        ax.annotate("end of follow-up", (0, end), (4, 3), **style)


def density(
    fit: Fit,
    sample: Sample | None,
    exog: object,
    y: ArrayLike | None,
    which: str,
    alpha: float | None,
    simultaneous: bool,
    ax: Axes | None,
) -> Figure:
    design, support, atoms = fit.spec.design, fit.spec.support, fit.spec.atoms
    frame = pd.DataFrame(index=[0]) if exog is None else intake.as_frame(exog, design.kinds)
    given = [name for name in design.kinds if name in frame.columns]
    if design.kinds and len(frame.columns) and not given:
        raise intake.missing_column(frame.columns[0], list(design.kinds))
    if not 0 < len(frame) <= canvas.MOST_CURVES:
        raise CDEError(f"plot_density draws one curve a row: pass 1 to {canvas.MOST_CURVES} rows.")
    target = slices.completed(fit, sample, frame)
    masses = np.array(atoms.values if atoms and atoms.declared else [])
    if y is None:
        low, first, last, high = _quantiles(fit, target, [0.002, 0.1, 0.9, 0.998]).T
        room = (last - first) + np.maximum(high - low, 0) * (first == last) + 3 * support.discrete
        span = np.maximum(low, first - room), np.minimum(high, last + room), masses
        grid = support.grid(*_response_range(fit, np.concatenate(span)))
        if which in ("cdf", "sf") and not support.discrete:  # so that steps are upright
            grid = np.union1d(grid, [*masses, *np.nextafter(masses, -np.inf)])
    else:
        grid = np.atleast_1d(support.scores(y))
    if which not in ("cdf", "sf"):
        grid = grid[~np.isin(grid, masses)]
    (ax,), handles = canvas.panels(ax), []
    beside = ax.twinx() if masses.size and which in ("pdf", "pmf") else None
    for i in range(len(frame)):
        row = PredictionRows(target.frame.iloc[[i]], np.ones(1, dtype=bool), pd.RangeIndex(1))
        shift = 0.5 * (i - (len(frame) - 1) / 2) / len(frame)
        height, ends = _heights(fit, row, Quantity(which, grid), alpha, simultaneous)
        x = grid + support.discrete * shift * np.diff(grid).min(initial=1)
        joined = not support.discrete or len(grid) > 60
        handles.append(line := canvas.curve(ax, x, height, ends, joined))
        if beside is not None:
            x, style = masses + 0.04 * shift * np.ptp(grid), {"color": line.get_color()}  # type: ignore[attr-defined]
            height, ends = _heights(fit, row, Quantity("pmf", masses), alpha, simultaneous)
            canvas.curve(beside, x, height, ends, False, **style)
    if support.discrete and len(grid) <= 16:
        canvas.name_ticks(ax, grid, support.shown(grid).tolist())
    if not which.startswith("log"):
        ax.set_ylim(0, 1.02 if which in ("cdf", "sf") else None)
    if beside is not None:
        beside.set(ylim=(0, 1), ylabel="probability of an atom (points)")
    _mark_follow_up(fit, ax, vertical=True)
    quantity = "pmf" if which == "pdf" and support.discrete else which
    canvas.label(ax, design.response.name, WORDS.get(quantity, quantity))
    varying = [name for name in given if frame[name].nunique() > 1] or given
    labels = [canvas.settings({n: frame[n].iloc[i] for n in varying}) for i in range(len(frame))]
    rest = [name for name in design.kinds if name not in given]
    title = slices.held_text(target, [name for name in given if name not in varying], rest)
    canvas.heading(ax, title, handles * bool(varying), labels)
    return canvas.figure_of(ax)


def _heights(
    fit: Fit, row: PredictionRows, quantity: Quantity, alpha: float | None, simultaneous: bool
) -> tuple[Array, Array | None]:
    band = predict_band(fit, row, quantity, check=False)
    if alpha is None:
        return band.value[0], None
    ends = band.ends(alpha, simultaneous)[:, 0]
    ends[:, band.extrapolated[0]] = np.nan
    if quantity.which in ("pdf", "hazard"):  # past the data, the log scale's band explodes
        ends[:, (band.se > band.value)[0]] = np.nan
    return band.value[0], ends


def _with_points(points: Points, low: float, high: float) -> tuple[float, float]:
    """The range of the curves, widened for those points that are not much further out."""
    room = high - low or np.inf
    near = points.y[(points.y >= low - room) & (points.y <= high + room)]
    return near.min(initial=low), near.max(initial=high)


def _scatter(ax: Axes, points: Points) -> None:
    """Censored rows are crosses. Rows beyond the limits are triangles on the edge."""
    x, y, (low, high) = points.x, points.y, ax.get_ylim()
    opacity = float(np.clip(15 / np.sqrt(len(x) + 1), 0.15, 0.6))
    style: dict[str, Any] = {"color": "0.15", "alpha": opacity}
    inside, inset = (y >= low) & (y <= high), 0.012 * (high - low)
    kinds = [
        (inside & points.exact, "o", 7, 0),
        (inside & ~points.exact, "+", 14, 0.7),
        (y > high, "^", 18, 0),
        (y < low, "v", 18, 0),
    ]
    y = np.where(inside, y, np.clip(y, low + inset, high - inset))
    for own, marker, size, width in kinds:
        if own.any():
            ax.scatter(x[own], y[own], s=size, marker=marker, linewidths=width, **style)


def _finish(where: Slice, ax: Axes) -> Figure:
    _scatter(ax, where.points)
    canvas.name_levels(ax, where.fit.spec.support)
    if where.grid[0] < where.grid[-1]:
        room = 0.01 * np.ptp(where.grid)
        ax.set_xlim(where.grid[0] - room, where.grid[-1] + room)
    _mark_follow_up(where.fit, ax, vertical=False)
    canvas.label(ax, where.x, where.fit.spec.design.response.name)
    canvas.heading(ax, where.title)
    return canvas.figure_of(ax)


def heatmap(where: Slice, ax: Axes | None) -> Figure:
    fit, points, support = where.fit, where.points, where.fit.spec.support
    ends = _response_range(fit, _quantiles(fit, where.target, [0.02, 0.98]))
    y = support.grid(*_with_points(points, *ends))
    heights = values(fit, where.target, Quantity("pdf", y)).T
    (ax,) = canvas.panels(ax)
    from matplotlib.colors import PowerNorm

    norm = PowerNorm(0.6, 0, np.quantile(heights.max(axis=0), 0.9))
    mesh = ax.pcolormesh(
        where.grid, y, heights, cmap="YlOrBr", norm=norm, shading="nearest", rasterized=True
    )
    ax.set_ylim(ax.get_ylim())
    label = "probability" if support.discrete else "density"
    canvas.figure_of(ax).colorbar(mesh, ax=ax, label=label, extend="max")
    return _finish(where, ax)


def centiles(where: Slice, q: Sequence[float], alpha: float | None, ax: Axes | None) -> Figure:
    fit, points = where.fit, where.points
    levels, ends = np.unique(q), None
    if alpha is None:
        curves = _quantiles(fit, where.target, levels).T
    else:
        band = predict_band(fit, where.target, Quantity.read("quantile", levels, None), check=False)
        curves, ends = band.value.T, band.ends(alpha).T
    (ax,) = canvas.panels(ax)
    for k in np.argsort(np.abs(levels - 0.5), kind="stable").tolist():
        style = {"color": "navy", "linewidth": 1.8 if levels[k] == 0.5 else 0.9}
        canvas.curve(ax, where.grid, curves[k], None if ends is None else ends[k].T, True, **style)
    for k in range(len(levels) // 2 if alpha is None else 0):
        ax.fill_between(where.grid, curves[k], curves[-1 - k], color="C0", alpha=0.13, linewidth=0)
    canvas.set_height(ax, *_with_points(points, *_response_range(fit, curves[np.isfinite(curves)])))
    canvas.label_ends(ax, curves[:, -1], [f"{100 * level:g}%" for level in levels])
    return _finish(where, ax)
