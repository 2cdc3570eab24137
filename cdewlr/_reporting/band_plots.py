"""The figure of a prediction."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cdewlr._data.intake import check_columns
from cdewlr._inference.bands import Band
from cdewlr._inference.prediction import WORDS
from cdewlr._reporting import canvas
from cdewlr._reporting.canvas import Axes, Figure
from cdewlr._reporting.captions import Caption
from cdewlr._response.supports import Support
from cdewlr.exceptions import CDEError


def _layout(caption: Caption, x: str | None) -> tuple[pd.Series, str, pd.DataFrame]:
    """Each number's place on the x axis, that axis's name, and what tells the curves apart."""
    frame, points = caption.covariates, caption.points
    count = 1 if points is None else len(points)
    check_columns([] if x is None else [x], frame.columns)
    sizes = frame.nunique()
    varying = frame.loc[:, (sizes > 1) | (sizes.index == x)]
    keys = varying.iloc[np.repeat(np.arange(len(frame)), count)].reset_index(drop=True)
    rows = pd.Series(caption.rows.repeat(count).to_numpy(), dtype=object)
    if x is None and len(varying.columns) and count < max(len(frame), 2):
        x = max(varying.columns, key=lambda name: (varying[name].dtype.kind in "fimM", sizes[name]))
    if points is not None:
        along = pd.Series(np.tile(points, len(frame))).infer_objects()
        if x is None:
            level = (
                "share of the population" if WORDS["lorenz"] in caption.text else "quantile level"
            )
            name = level if points.name == "q" else caption.response
            told_apart = len(keys.columns) or len(frame) == 1
            return along, name, keys if told_apart else rows.to_frame("row")
        keys[points.name] = along
    return (rows, "", keys) if x is None else (keys[x], x, keys.drop(columns=x))


def prediction(
    band: Band,
    caption: Caption,
    support: Support,
    x: str | None,
    alpha: float | None,
    simultaneous: bool,
    ax: Axes | None,
) -> Figure:
    along, name, keys = _layout(caption, x)
    curves = {"": np.arange(len(along))}
    if len(keys.columns):
        curves = keys.groupby(list(keys.columns), sort=False).indices
    if len(curves) > canvas.MOST_CURVES:
        raise CDEError(
            f"The plot would have {len(curves)} curves. Predict along one covariate with the "
            "others held fixed, or use marginal=True."
        )
    value, numeric = band.value.ravel(), along.dtype.kind in "fimM"
    ends = None if alpha is None else band.ends(alpha, simultaneous).reshape(2, -1)
    codes, levels = pd.factorize(along)
    (ax,), handles = canvas.panels(ax), []
    for i, own in enumerate(curves.values()):
        dodge = 0.4 * (i - (len(curves) - 1) / 2) / len(curves)
        places = canvas.places(along) if numeric else codes + dodge
        own = own[np.argsort(places[own], kind="stable")]
        joined, own_ends = numeric and len(own) > 2, None if ends is None else ends[:, own]
        handles.append(canvas.curve(ax, places[own], value[own], own_ends, joined))
    if not numeric:
        ax.set_xlim(-0.5, len(levels) - 0.5)
        canvas.name_ticks(ax, range(len(levels)), list(levels))
    if caption.null is not None:
        ax.axhline(caption.null, color="0.5", linewidth=0.8)
    if caption.is_response:
        canvas.name_levels(ax, support)
    scored = bool(caption.scale_notes) and not caption.is_response
    canvas.label(ax, name, caption.text + ", in scores" * scored)
    labels = [canvas.settings({n: keys[n].iloc[own[0]] for n in keys}) for own in curves.values()]
    canvas.heading(ax, "", handles * (len(curves) > 1), labels)
    return canvas.figure_of(ax)
