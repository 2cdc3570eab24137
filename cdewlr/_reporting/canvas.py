"""Axes, labels, legends and limits. matplotlib is imported only when a figure is drawn."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from cdewlr._data import intake
from cdewlr._response.supports import Support
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any  # for the annotations of every plot

MOST_CURVES = 12
MOST_POINTS = 5_000
TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # the user's names stay text
_LETTER, _LINE = 5.6, 14.0  # the width of a small letter and the height of a line, in points


def figure_of(ax: Axes) -> Figure:
    return cast("Figure", ax.figure)


def panels(
    ax: Any, count: int = 1, size: tuple[float, float] = (6.4, 4.0), across: int = 3
) -> list[Axes]:
    """The Axes that were given; or one of them divided; or new ones, each of this size."""
    columns = 2 if count == 4 else min(count, across)
    rows = -(-count // columns)
    if isinstance(ax, Sequence | np.ndarray):
        if len(given := list(np.ravel(ax))) < count:
            raise CDEError(f"This plot has {count} panels, but ax has {len(given)}.")
        return given[:count]
    if ax is not None and count == 1:
        return [ax]
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                'Plots need matplotlib: pip install ".[plot]" in the checkout.'
            ) from error
        figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        grid = figure.add_gridspec(rows, columns)
    elif ax.get_subplotspec() is None:
        raise CDEError(f"Pass {count} Axes, or one that belongs to a grid of subplots.")
    else:
        ax.set_axis_off()
        figure, grid = ax.figure, ax.get_subplotspec().subgridspec(rows, columns)
    return [figure.add_subplot(grid[k]) for k in range(count)]


def show(value: object) -> str:
    return intake.shown(value, 5)


def places(values: Any) -> Array:
    """Where values go on an axis: dates by their own clock, and durations in days."""
    values = pd.Series(values)
    if values.dtype.kind == "M":
        return values.dt.tz_localize(None).to_numpy(dtype="datetime64[us]")
    return intake.numbers_or_days(values)


def settings(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {show(value)}" for name, value in values.items())


def _size(ax: Axes) -> Array:
    """Width and height, in points."""
    return np.array([ax.bbox.width, ax.bbox.height]) * 72 / figure_of(ax).dpi


def label(ax: Axes, x: str, y: str) -> None:
    """Name the axes, and leave the x axis no more ticks than it has room for."""
    width, height = np.maximum(_size(ax) / _LETTER, 24).astype(int)
    ax.set_xlabel(x if len(x) < width else textwrap.fill(x, width), **TEXT)
    ax.set_ylabel(y if len(y) < height else textwrap.fill(y, height), **TEXT)
    from matplotlib import dates

    if isinstance(ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_locator(
            ticks := dates.AutoDateLocator(minticks=2, maxticks=max(width // 7, 6))
        )
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
    elif hasattr(locator := ax.xaxis.get_major_locator(), "default_params"):
        longest = max(len(f"{tick:.6g}") for tick in ax.get_xticks())
        locator.set_params(nbins=int(np.clip(width / (1.3 * longest + 4), 3, 8)))  # type: ignore[call-arg]


def name_ticks(ax: Axes, places: Any, names: Sequence[Any]) -> None:
    """Names along the x axis, slanted if they are crowded."""
    texts, room = [show(name) for name in names], _size(ax)[0] / max(len(names), 1)
    crowded = 1.3 * _LETTER * max(map(len, texts)) > room
    step = int(np.ceil(1.2 * _LINE / room)) if crowded else 1
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(list(places)[::step], texts[::step], **(slant if crowded else {}), **TEXT)


def name_levels(ax: Axes, support: Support) -> None:
    """A categorical response's labels, along the y axis."""
    if support.named:
        ax.set_yticks(support.scores(support.named), list(map(str, support.named)), **TEXT)


def heading(
    ax: Axes, title: str, handles: Sequence[Artist] = (), labels: Sequence[str] = ()
) -> None:
    """A title and a legend, both above the Axes, where they cover nothing."""
    width, rows = _size(ax)[0], 0
    if handles:
        across = int(np.clip(width / (_LETTER * max(map(len, labels)) + 42), 1, len(labels)))
        rows = -(-len(labels) // across)
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
        # The texts are set afterwards, because matplotlib hides one that starts with an underscore.
        legend = ax.legend(
            handles, ["-"] * len(handles), frameon=False, fontsize="small", ncols=across, **place
        )
        for text, own in zip(legend.get_texts(), labels, strict=True):
            text.set(text=own, **TEXT)
    if title:
        title = textwrap.fill(title, max(int(width / _LETTER), 24))
        ax.set_title(title, loc="left", fontsize="small", pad=6 + _LINE * rows, **TEXT)


def usual_range(values: Array, *include: float) -> tuple[float, float]:
    """The range of the values, less a few that lie so far out that they would flatten the rest."""
    ordered = np.sort(values[np.isfinite(values)])
    if not len(ordered):
        return min(include), max(include)
    spare = 1 + len(ordered) // 200 if len(ordered) > 10 else 0
    low, high = min([ordered[spare], *include]), max([ordered[-1 - spare], *include])
    room = 0.6 * (high - low) or np.inf
    near = ordered[(ordered >= low - room) & (ordered <= high + room)]
    return min(near[0], low), max(near[-1], high)


def set_height(ax: Axes, low: float, high: float) -> None:
    """Axes that share their y axis get room for all that is drawn in them."""
    if high > low:
        ends = [low - 0.04 * (high - low), high + 0.04 * (high - low)]
        for other in ax.get_shared_y_axes().get_siblings(ax):
            ends += list(other.get_ylim()) * (other is not ax and other.has_data())
        ax.set_ylim(min(ends), max(ends))


def row_text(ax: Axes, x: float, y: float, text: str, **style: Any) -> None:
    """Small text at the height ``y``, where ``x`` is a share of the width."""
    ax.text(x, y, text, transform=ax.get_yaxis_transform(), va="center", fontsize="small", **style)


def label_ends(ax: Axes, heights: Array, labels: Sequence[str]) -> None:
    """Name some lines in the right margin, moving apart names that would touch."""
    low, high = ax.get_ylim()
    gap = 0.8 * _LINE / _size(ax)[1]
    steps = gap * np.arange(len(labels))
    wanted = np.clip((heights - low) / (high - low), 0, 1) - steps
    up, down = np.maximum.accumulate(wanted), np.minimum.accumulate(wanted[::-1])[::-1]
    places = low + (np.clip((up + down) / 2, 0, 1 - steps[-1]) + steps) * (high - low)
    for height, text in zip(places, labels, strict=True):
        row_text(ax, 1.01, height, text, **TEXT)


def curve(
    ax: Axes, x: Array, y: Array, ends: Array | None, joined: bool = True, **style: Any
) -> Artist:
    """A line with its band, or points with their intervals. An open interval is left out."""
    (line,) = ax.plot(x, y, "-" if joined else "o", markersize=4, **style)
    if ends is not None:
        ends = np.where(np.isfinite(ends).all(axis=0), ends, np.nan)
        if joined:
            ax.fill_between(x, *ends, color=line.get_color(), alpha=0.2, linewidth=0)
        else:
            ax.vlines(x, *ends, color=line.get_color(), linewidth=1.2)
    return line
