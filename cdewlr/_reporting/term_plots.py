"""Figures of a fit's terms: each one's effect, and the coefficients."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial

from cdewlr._building.link import exposures
from cdewlr._data.intake import numbers_or_days
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._formula.design import Design
from cdewlr._inference import covariates, trees
from cdewlr._inference.bands import LINE, Band
from cdewlr._inference.intervals import predict_band
from cdewlr._inference.prediction import PredictionRows, Quantity
from cdewlr._models.fit import Fit
from cdewlr._models.regression import RegressionFit
from cdewlr._reporting import canvas, slices
from cdewlr._reporting.canvas import Axes, Figure
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError

Effect = Callable[[pd.DataFrame], Band]  # of some covariates' values, with the others usual
_NEAR = 0.12  # a surface is drawn this near to the rows, as a share of its sides


def forest(
    names: Sequence[str], values: Array, texts: Mapping[str, str], label: str, ax: Axes | None
) -> Figure:
    """Estimates and their intervals' ends (3, rows). A row that has a text shows that instead."""
    (ax,) = canvas.panels(ax, size=(6.4, min(1.2 + 0.3 * len(names), 40)))
    rows = np.arange(len(names))
    if np.isfinite(values).any():
        ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(rows, values[1], values[2])
    ax.plot(values[0], rows, "o")
    for row, name in enumerate(names):
        if name in texts:
            box = {"facecolor": "white", "linewidth": 0, "pad": 1}
            canvas.row_text(ax, 0.02, row, texts[name], color="0.3", bbox=box)
    ax.set_yticks(rows, list(names), **canvas.TEXT)
    ax.set_ylim(len(names) - 0.5, -0.5)
    canvas.label(ax, label, "")
    return canvas.figure_of(ax)


def _predictor(fit: Fit, name: str) -> tuple[Design, slice]:
    design, first = fit.spec.design.placed[fit.spec.design.predictor_names.index(name)]
    return design, slice(first, first + len(design.columns))


def _effect(fit: Fit, sample: Sample, which: str, q: Any, y: Any) -> tuple[Effect, str]:
    design, name = fit.spec.design, fit.spec.design.response.name
    groups = covariates.new_levels(fit.spec, sample)

    def completed(frame: pd.DataFrame) -> PredictionRows:
        absent = {name: level for name, level in groups.items() if name not in frame.columns}
        return slices.completed(fit, sample, frame.assign(**absent))

    if which not in design.predictor_names:
        if which in ("location", "scale"):
            raise CDEError(f'This model has no {which}. Use which="mean", "std" or "quantile".')
        quantity = Quantity.read(which, q, y, fit.spec.support)
        if quantity.points is None or quantity.points.size > 1:
            raise CDEError("plot_terms needs q= or y= as one number.")

        def predicted(frame: pd.DataFrame) -> Band:
            return predict_band(fit, completed(frame), quantity, check=False)

        scored = bool(quantity.notes(fit.spec))
        return predicted, quantity.describe(fit.spec) + ", in scores" * scored
    assert isinstance(fit, RegressionFit)
    k = design.predictor_names.index(which)

    def linear(frame: pd.DataFrame) -> Band:
        own = fit.predictors(completed(frame).frame)
        value, slopes = own.eta[k][:, None], fit.in_errors(own.gradient(k).T)[:, None]
        return Band(value, slopes, LINE, np.zeros(value.shape, dtype=bool), fit.df)

    name = design.family.transformed(name)  # type: ignore[union-attr]
    words = {"location": name, "scale": f"log scale of {name}"}
    return linear, words.get(which, f"{which} of {name}")


def _subjects(fit: Fit, which: str, variables: Sequence[str] | None) -> list[tuple[str, ...]]:
    """The covariates of each panel: one; or two that share a term, the first a number."""
    design = fit.spec.design
    designs = [_predictor(fit, which)[0]] if which in design.predictor_names else design.designs
    known = [n for n in design.kinds if not designs or any(n in each.kinds for each in designs)]
    aside = exposures(fit.spec) | trees.covariates(fit.spec)
    usual = [name for name in known if name not in aside]
    names = usual if variables is None else covariates.named(variables, known)
    trees.refuse(fit.spec, "A plot of an effect", names or None)
    labelled, pairs = covariates.labelled(fit.spec), {}
    for each in designs:
        for own in _term_covariates(each):
            pair = tuple(sorted(own, key=lambda name: name in labelled))
            usable = len(pair) == 2 and pair[0] not in labelled
            if usable and set(pair) <= set(names) and pair[1] not in covariates.groupings(fit.spec):
                pairs[frozenset(pair)] = pair
    by_level = {pair[0] for pair in pairs.values() if pair[1] in labelled}
    alone = {f.expression.columns for each in designs for f in each.factors.values()}
    by_level |= {name for pair in pairs.values() for name in pair if (name,) not in alone}
    return [(name,) for name in names if name not in by_level] + list(pairs.values())


def _held(fit: Fit, sample: Sample, which: str, names: tuple[str, ...]) -> list[str]:
    """The other covariates whose values a panel depends on: in a predictor, those in its terms."""
    others = list(fit.spec.design.kinds)
    if which in fit.spec.design.predictor_names:
        each = _term_covariates(_predictor(fit, which)[0])
        others = [name for term in each if set(term) & set(names) for name in term]
    unheld = {*names, *covariates.new_levels(fit.spec, sample)}
    return [name for name in dict.fromkeys(others) if name not in unheld]


def _term_covariates(design: Design) -> list[list[str]]:
    each = ([design.factors[coded.factor] for coded in part] for part in design.a_parts)
    return [list({c: None for f in factors for c in f.expression.columns}) for factors in each]


def terms(
    fit: Fit,
    sample: Sample,
    variables: Sequence[str] | None,
    which: str,
    q: Any,
    y: Any,
    alpha: float | None,
    ax: Any,
) -> Figure:
    (effect, text), subjects = _effect(fit, sample, which, q, y), _subjects(fit, which, variables)
    if not subjects:
        raise CDEError("There is no covariate whose effect could be drawn.")
    axes, rows = canvas.panels(ax, len(subjects), (3.4, 2.8)), subsample(sample).whole("")
    some = rows.frame.iloc[np.linspace(0, len(rows) - 1, min(len(rows), 300)).astype(int)]
    usual = slices.completed(fit, sample, pd.DataFrame(index=[0]))
    for ax, names in zip(axes, subjects, strict=True):
        base = effect(some[list(names)])

        def centred(frame: pd.DataFrame, base: Band = base) -> Band:
            band = effect(frame)
            value, slopes = band.value - base.value.mean(), band.slopes - base.slopes.mean(axis=0)
            return dataclasses.replace(band, value=value, slopes=slopes, limits=LINE, own_end=None)

        curves = _panel(fit, sample, ax, names, centred, alpha, some)
        title = slices.held_text(usual, [], _held(fit, sample, which, names))
        canvas.heading(ax, title, list(curves.values()), list(curves))
        surface = len(names) == 2 and names[1] not in covariates.labelled(fit.spec)
        canvas.label(ax, names[0], names[1] if surface else f"effect on {text}")
    return canvas.figure_of(axes[0])


def _panel(
    fit: Fit,
    sample: Sample,
    ax: Axes,
    names: tuple[str, ...],
    effect: Effect,
    alpha: float | None,
    some: pd.DataFrame,
) -> dict[str, Any]:
    """Draw one panel. Returns the curves that need a legend, by their labels."""
    spec, x, curves = fit.spec, names[0], {}

    def draw(places: Array, frame: pd.DataFrame, joined: bool = True) -> Any:
        band = effect(frame)
        ends = None if alpha is None else band.ends(alpha)[..., 0]
        return canvas.curve(ax, places, band.value[:, 0], ends, joined)

    if x in (labelled := covariates.labelled(spec)):
        levels = covariates.levels_of(spec, sample, x)
        draw(np.arange(len(levels)), pd.DataFrame({x: levels}), joined=False)
        ax.set_xlim(-0.5, len(levels) - 0.5)
        canvas.name_ticks(ax, range(len(levels)), levels)
    elif len(names) == 2 and names[1] not in labelled:
        across, up = (slices.usual_grid(sample, name, 30) for name in names)
        cells = pd.MultiIndex.from_product([up, across], names=names[::-1]).to_frame(index=False)
        a, b = np.meshgrid(canvas.places(across), canvas.places(up))
        value = effect(cells).value.reshape(a.shape)
        grid, seen = (
            np.column_stack([numbers_or_days(f[n]) for n in names]) for f in (cells, some)
        )
        size = np.ptp(grid, axis=0) + 1e-300
        far = spatial.KDTree(seen / size).query(grid / size)[0].reshape(a.shape) > _NEAR
        value = np.ma.masked_where(far, value)
        largest = abs(value).max()
        filled = ax.contourf(a, b, value, 12, cmap="RdBu_r", vmin=-largest, vmax=largest)
        dots = (canvas.places(some[name]) for name in names)
        ax.plot(*dots, ".", color="0.2", markersize=2, scalex=False, scaley=False)
        canvas.figure_of(ax).colorbar(filled, ax=ax, label="effect")
        return {}
    else:
        grid = slices.usual_grid(sample, x, 100)
        if len(names) == 1:
            draw(canvas.places(grid), pd.DataFrame({x: grid}))
        else:
            for level in covariates.levels_of(spec, sample, names[1])[: canvas.MOST_CURVES]:
                frame = pd.DataFrame({x: grid, names[1]: level})
                curves[canvas.settings({names[1]: level})] = draw(canvas.places(grid), frame)
        rug = canvas.places(some[x][some[x].between(grid[0], grid[-1])])
        ax.vlines(rug, 0, 0.03, transform=ax.get_xaxis_transform(), color="0.3", linewidth=0.4)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    return curves
