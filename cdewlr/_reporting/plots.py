"""Figures. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from cdewlr._checks import check_between
from cdewlr._data import intake
from cdewlr._data.sample import Sample
from cdewlr._fitting.fit import Fit
from cdewlr._inference import covariates
from cdewlr._inference.bands import PredictionResults
from cdewlr._inference.prediction import PredictionRows, Quantity, predict
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError, UnsupportedError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 12
_MOST_POINTS = 5_000


def _subplots(count: int, size: tuple[float, float]) -> list[Axes]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib: pip install ".[plot]" in the checkout.'
        ) from error
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def _axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> tuple[Figure, Axes]:
    ax = _subplots(1, size)[0] if ax is None else ax
    return cast("Figure", ax.figure), ax


def _pair_of_axes(ax: Axes | Sequence[Axes] | None) -> Sequence[Axes]:
    if ax is None:
        return _subplots(2, (9.0, 3.6))
    if isinstance(ax, Sequence | np.ndarray):
        return list(ax)
    cell = ax.get_subplotspec()  # divide the one Axes that was given
    if cell is None:
        raise CDEError("Pass a pair of Axes, or one that belongs to a grid of subplots.")
    ax.set_axis_off()
    halves = cell.subgridspec(1, 2)
    return [ax.figure.add_subplot(halves[k]) for k in range(2)]


def _label(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, parse_math=False, usetex=False)
    ax.set_ylabel(y, parse_math=False, usetex=False)


def _legend(ax: Axes, handles: Sequence[Artist], labels: list[str]) -> None:
    # Set afterwards, because matplotlib hides a label that starts with an underscore.
    legend = ax.legend(handles, ["-"] * len(handles), frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def _completed(fit: Fit, sample: Sample | None, frame: pd.DataFrame) -> PredictionRows:
    """Hold the covariates that were not given at their medians or commonest levels."""
    frame = frame.copy()
    for name in fit.structure.design.kinds:
        if name not in frame.columns:
            if sample is None:
                raise DataError(f"The training rows were removed, so give a value for {name!r}.")
            frame[name] = covariates.typical(fit.structure, sample, name)
    target = PredictionRows.of_new(fit, frame)
    if not target.complete.all():
        raise DataError("The covariate values to plot at must not be missing.")
    return target


def _response_grid(
    fit: Fit, target: PredictionRows, tail: float, include: Sequence[float] = ()
) -> Array:
    ends = predict(fit, target, Quantity.read("quantile", [tail, 1 - tail], None)).to_numpy()
    low, high = np.min([ends.min(), *include]), np.max([ends.max(), *include])
    seen = fit.structure.data_range
    if fit.structure.census.censored and seen is not None:  # show little of what is unseen
        first, last = seen
        room = (last - first) / 4
        if low < last and high > first:
            low, high = max(low, first - room), min(high, last + room)
    return fit.structure.support.grid(low, high)


def _show(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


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
    design = fit.structure.design
    frame = pd.DataFrame(index=[0]) if exog is None else intake.as_frame(exog, design.kinds)
    given = [name for name in design.kinds if name in frame.columns]
    if design.kinds and len(frame.columns) and not given:
        raise intake.missing_column(frame.columns[0], list(design.kinds))
    if not 0 < len(frame) <= _MOST_CURVES:
        raise CDEError(f"plot_density draws one curve a row: pass 1 to {_MOST_CURVES} rows.")
    target = _completed(fit, sample, frame)
    grid = _response_grid(fit, target, 0.002) if y is None else np.asarray(y, dtype=float)
    discrete = fit.structure.support.discrete
    varying = [name for name in given if frame[name].nunique() > 1] or given
    figure, ax = _axes(ax)
    handles, labels = [], []
    for i in range(len(frame)):
        row = PredictionRows(target.frame.iloc[[i]], np.ones(1, dtype=bool), pd.RangeIndex(1))
        band = PredictionResults(fit, row, Quantity.read(which, None, grid))
        ends = None if alpha is None else band.conf_int(alpha, simultaneous).T
        if discrete:
            x = grid + np.diff(grid).min(initial=1) * 0.5 * (i - (len(frame) - 1) / 2) / len(frame)
            (line,) = ax.plot(x, band.predicted, "o", markersize=4)
            ax.vlines(x, 0, band.predicted, color=line.get_color(), linewidth=0.7, alpha=0.5)
            if ends is not None:
                ax.vlines(x, *ends, color=line.get_color(), linewidth=4, alpha=0.3)
        else:
            (line,) = ax.plot(grid, band.predicted)
            if ends is not None:
                if which in ("pdf", "hazard"):  # past the data, the log scale's band explodes
                    ends[:, (band.se > band.predicted).to_numpy()] = np.nan
                ax.fill_between(grid, *ends, color=line.get_color(), alpha=0.2, linewidth=0)
        handles.append(line)
        labels.append(", ".join(f"{name} = {_show(frame[name].iloc[i])}" for name in varying))
    if discrete and len(grid) <= 16:
        ax.set_xticks(grid)
    if varying:
        _legend(ax, handles, labels)
    if not which.startswith("log"):
        ax.set_ylim(bottom=0)
    _label(
        ax,
        design.response.name,
        {"pdf": "probability" if discrete else "density"}.get(which, which),
    )
    return figure


def _along(
    fit: Fit, sample: Sample | None, x: str | None, at: Mapping[str, object] | None
) -> tuple[str, Array, PredictionRows]:
    """A grid of one numeric covariate, with the others held."""
    design, held = fit.structure.design, dict(at or {})
    numeric = [name for name in design.kinds if name not in design.categorical]
    for name in [*held, *([] if x is None else [x])]:
        if name not in design.kinds:
            raise intake.missing_column(name, list(design.kinds))
    x = numeric[0] if x is None and numeric else x
    if x is None or x not in numeric:
        raise UnsupportedError("This plot needs a numeric covariate. For levels, use plot_density.")
    if x in held:
        span = np.asarray(held.pop(x), dtype=float)
    elif sample is None:
        raise DataError(f"The training rows were removed, so pass at={{{x!r}: (low, high)}}.")
    else:
        variable = covariates.numeric(sample, x)
        span = np.array([variable.min, variable.max])
    grid = np.linspace(span.min(), span.max(), 150)
    return x, grid, _completed(fit, sample, pd.DataFrame({x: grid, **held}))


def _data(sample: Sample | None, x: str) -> tuple[Array, Array, Array]:
    """Up to a few thousand training points, and which are exact. Dask's rows are left alone."""
    if sample is None or not sample.local:
        return np.empty(0), np.empty(0), np.empty(0, dtype=bool)
    rows = sample.whole("")
    chosen = np.random.default_rng(0).permutation(len(rows))[:_MOST_POINTS]
    return rows.frame[x].to_numpy()[chosen], rows.y[chosen], rows.exact[chosen]


def _scatter(ax: Axes, x: Array, y: Array, exact: Array) -> None:
    style: dict[str, Any] = {
        "color": "0.15",
        "alpha": float(np.clip(15 / np.sqrt(len(x) + 1), 0.15, 0.6)),
    }
    ax.scatter(x[exact], y[exact], s=7, linewidths=0, **style)
    if not exact.all():
        ax.scatter(x[~exact], y[~exact], s=14, marker="+", linewidths=0.7, **style)


def heatmap(
    fit: Fit, sample: Sample | None, x: str | None, at: Mapping[str, object] | None, ax: Axes | None
) -> Figure:
    x, grid, target = _along(fit, sample, x, at)
    points = _data(sample, x)
    y = _response_grid(
        fit, target, 0.02, list(np.quantile(points[1], [0, 1])) if len(points[1]) else ()
    )
    values = predict(fit, target, Quantity.read("pdf", None, y)).to_numpy().T
    figure, ax = _axes(ax)
    from matplotlib.colors import PowerNorm

    norm = PowerNorm(0.6, 0, np.quantile(values.max(axis=0), 0.9))
    mesh = ax.pcolormesh(
        grid, y, values, cmap="YlOrBr", norm=norm, shading="nearest", rasterized=True
    )
    limits = ax.get_xlim()
    _scatter(ax, *points)
    ax.set_xlim(limits)
    label = "density" if not fit.structure.support.discrete else "probability"
    figure.colorbar(mesh, ax=ax, label=label, extend="max")
    _label(ax, x, fit.structure.design.response.name)
    return figure


def quantile_fan(
    fit: Fit,
    sample: Sample | None,
    x: str | None,
    q: Sequence[float],
    at: Mapping[str, object] | None,
    ax: Axes | None,
) -> Figure:
    x, grid, target = _along(fit, sample, x, at)
    levels = np.unique(q)
    curves = predict(fit, target, Quantity.read("quantile", levels, None)).to_numpy().T
    figure, ax = _axes(ax)
    handles: list[Artist] = []
    labels, pairs = [], len(levels) // 2
    for k in range(pairs):
        shade = 0.18 + 0.25 * k / max(pairs - 1, 1)
        handles.append(
            ax.fill_between(grid, curves[k], curves[-1 - k], color="C0", alpha=shade, linewidth=0)
        )
        labels.append(f"{100 * levels[k]:g}% to {100 * levels[-1 - k]:g}%")
    if len(levels) % 2:
        handles += ax.plot(grid, curves[pairs], color="navy")
        labels.append(f"{100 * levels[pairs]:g}%")
    _scatter(ax, *_data(sample, x))
    _legend(ax, handles, labels)
    _label(ax, x, fit.structure.design.response.name)
    return figure


def coefficients(table: pd.DataFrame, standardize: bool, ax: Axes | None) -> Figure:
    values = table[["coef", "ci_lower", "ci_upper"]].to_numpy().T
    values = values / table["se"].to_numpy() if standardize else values
    figure, ax = _axes(ax, size=(6.4, min(1.2 + 0.3 * len(table), 40)))
    rows = np.arange(len(table))
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(rows, values[1], values[2])
    ax.plot(values[0], rows, "o")
    ax.set_yticks(rows, list(table.index), parse_math=False, usetex=False)
    ax.set_ylim(len(table) - 0.5, -0.5)
    _label(ax, "coefficient / standard error" if standardize else "coefficient", "")
    return figure


def diagnostics(
    residuals: Array, weights: Array, alpha: float, ax: Axes | Sequence[Axes] | None
) -> Figure:
    """A PIT histogram and a worm plot, each with the band that a correct model would keep to."""
    check_between("alpha", alpha, 0, 1)
    left, right = _pair_of_axes(ax)
    n, z = weights.sum(), stats.norm.isf(alpha / 2)
    bins = int(np.clip(np.sqrt(n) / 2, 5, 20))
    left.hist(
        stats.norm.cdf(residuals),
        bins,
        range=(0, 1),
        density=True,
        weights=weights,
        edgecolor="white",
    )
    half = z * np.sqrt((bins - 1) / n)
    left.axhspan(max(1 - half, 0), 1 + half, color="0.4", alpha=0.2, linewidth=0)
    left.axhline(1, color="0.2", linewidth=0.8)
    _label(left, "probability integral transform", "density")
    order = np.argsort(residuals)
    p = (np.cumsum(weights[order]) - weights[order] / 2) / n
    shown = np.unique(np.linspace(0, len(p) - 1, _MOST_POINTS).astype(int))
    p, expected = p[shown], stats.norm.ppf(p[shown])
    half = z * np.sqrt(p * (1 - p) / n) / stats.norm.pdf(expected)
    right.fill_between(expected, -half, half, color="0.4", alpha=0.2, linewidth=0)
    right.axhline(0, color="0.2", linewidth=0.8)
    right.plot(expected, residuals[order][shown] - expected, ".", markersize=4)
    _label(right, "normal quantile", "deviation of the quantile residual")
    return _axes(left)[0]
