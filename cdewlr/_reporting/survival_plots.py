"""Kaplan-Meier curves, under the fitted survival curves of the same rows."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd
from statsmodels.duration.survfunc import SurvfuncRight

from cdewlr._data.rows import Rows
from cdewlr._distribution.law import Notes
from cdewlr._inference.intervals import predict_band
from cdewlr._inference.prediction import PredictionRows, Quantity
from cdewlr._inference.views import View, merged
from cdewlr._models.fit import Fit
from cdewlr._reporting import canvas
from cdewlr._reporting.canvas import Axes, Figure
from cdewlr._reporting.residual_plots import grouped
from cdewlr._runtime.jobs import job
from cdewlr._runtime.partitions import Local
from cdewlr._typing import Array
from cdewlr.exceptions import UnsupportedError


def _kaplan_meier(rows: Rows) -> tuple[Array, Array]:
    """The corners of the steps, to the end of follow-up."""
    # A row is at risk at the moment of its entry, since windows include their ends.
    entry = None if rows.truncated is None else np.nextafter(rows.truncated[0], -np.inf)
    found = SurvfuncRight(rows.y, rows.exact.astype(int), entry, freq_weights=rows.weight)
    heights = np.append(1, found.surv_prob)
    return np.r_[rows.y.min(), found.surv_times, rows.y.max()], np.append(heights, heights[-1])


def survival(
    fit: Fit, rows: Rows, by: pd.Series | None, bins: object, alpha: float | None, ax: Axes | None
) -> Figure:
    """With late entry, both curves are for those alive at their group's first entry."""
    windows = [
        w[1]
        for w in (rows.take(np.flatnonzero(~rows.exact)).censored, rows.truncated)
        if w is not None
    ]
    if any(np.isfinite(upper).any() for upper in windows):
        raise UnsupportedError(
            "Kaplan-Meier curves allow for right censoring and late entry alone. Use "
            "plot_diagnostics."
        )
    groups = {"": np.arange(len(rows))} if by is None else grouped(by, bins)
    (ax,), handles, support = canvas.panels(ax), [], fit.spec.support
    for own in map(rows.take, groups.values()):
        first = -np.inf if own.truncated is None else float(own.truncated[0].min())
        start = max(first, support.bounds[0])
        start = start if np.isfinite(start) else own.y.min()
        grid = support.grid(start, own.y.max())
        grid = grid[(grid >= start) & (grid <= own.y.max())]
        parts = Local.of([merged(own.frame, own.weight, list(fit.spec.design.kinds))])
        target = PredictionRows.of_population(parts)
        if first > support.bounds[0]:
            target = dataclasses.replace(target, view=View(given=(first, np.inf)))
        with job():
            if alpha is None:
                height, ends = target.law(fit, Notes()).tail(grid[:, None], 1)[:, 0], None
            else:
                band = predict_band(fit, target, Quantity("sf", grid), check=False)
                height, ends = band.value[0], band.ends(alpha)[:, 0]
        handles.append(line := canvas.curve(ax, grid, height, ends, not support.discrete))
        times, steps = _kaplan_meier(own)
        style = {"color": line.get_color(), "linewidth": 0.8}  # type: ignore[attr-defined]
        ax.step(np.append(start, times), np.append(1, steps), where="post", **style)
    ax.set_ylim(0, 1.02)
    canvas.label(ax, fit.spec.design.response.name, "survival probability")
    title = "The fit, and Kaplan-Meier's steps"
    canvas.heading(ax, title, handles * (by is not None), list(groups))
    return canvas.figure_of(ax)
