"""Fits, marginal effects and predictions, side by side in one table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_count
from cdewlr._inference import ratios as _ratios
from cdewlr._models.fit import Fit
from cdewlr._reporting.effects import MarginalEffects
from cdewlr._reporting.predictions import PredictionResults
from cdewlr._reporting.rendering import Summary, TextTable, number
from cdewlr._reporting.summary import (
    format_of,
    ratio_format,
    row_labels,
    shown_columns,
    smooth_cell,
)
from cdewlr.exceptions import CDEError

_FACTS = (("Observations", "nobs", ".0f"), ("Log-Likelihood", "llf", ".2f"), ("AIC", "aic", ".2f"))


def _estimates(result: Any) -> pd.DataFrame:
    """Columns of estimates, their errors and their p-values."""
    if isinstance(result, MarginalEffects):
        columns = result.margeff.set_axis(result._shown_index), result.margeff_se
    elif isinstance(result, PredictionResults):
        columns = pd.Series(result._band.value.ravel(), result._caption.shown_index), result.se
    elif hasattr(result, "params") and hasattr(result, "bse"):
        columns = pd.Series(result.params), pd.Series(result.bse)
    else:
        raise CDEError(
            "side_by_side takes fits, and the results of get_margeff and get_prediction; not a "
            f"{type(result).__name__}."
        )
    values = np.column_stack([*columns, result.pvalues])
    if isinstance(result, PredictionResults) and result._caption.null is None:
        values[:, 2] = np.nan  # only a difference or a ratio has something to test
    return pd.DataFrame(values, row_labels(columns[0].index))


def _fit_of(result: Any) -> Fit | None:
    fit = getattr(result, "_fit", None)
    return fit if isinstance(fit, Fit) and not isinstance(result, PredictionResults) else None


Cells = dict[tuple[str, int], tuple[str, str]]


def _marks(stars: bool, p: float) -> str:
    return "*" * sum(stars and p < level for level in (0.1, 0.05, 0.01))


def _ratio_cells(result: Any, kind: str | None, stars: bool, digits: int) -> Cells:
    if (fit := _fit_of(result)) is None:
        raise CDEError(f"ratios= needs cdewlr's fits, not a {type(result).__name__}.")
    frame = _ratios.table(fit, _ratios.chosen(fit, kind), 0.05)
    form, found = ratio_format(frame, max(digits - 1, 1)), {("", 0): (frame.columns.name, "")}
    for name, ratio, lower, upper, p in frame.itertuples():
        ends = f"({number(lower, form)}, {number(upper, form)})"
        found[name, 0] = number(ratio, form) + _marks(stars, p), ends
    return found


def _cells(result: Any, stars: bool, digits: int) -> Cells:
    """The two lines of each row. A repeated name is numbered, and a smooth term has one line."""
    frame, fit = _estimates(result), _fit_of(result)
    plain = np.ones(len(frame), dtype=bool) if fit is None else shown_columns(fit)
    form = format_of(frame[0].to_numpy()[plain], frame[1].to_numpy()[plain], digits)
    smooths = pd.DataFrame() if fit is None else result.smooth_terms()
    repeats, found = frame.groupby(level=0).cumcount().tolist(), {}
    for k, (name, value, se, p) in enumerate(frame.itertuples()):
        if plain[k]:
            error = "" if np.isnan(se) else f"({number(se, form)})"
            found[name, repeats[k]] = number(value, form) + _marks(stars, p), error
        elif fit and (term := fit.spec.design.columns[k].term) in smooths.index:
            edf, p = smooths.loc[term, ["edf", "pvalue"]]
            found[term, 0] = smooth_cell(edf, p) + _marks(stars, p), ""
    return found


def _notes(result: Any, stars: bool, ratios: bool | str) -> list[str]:
    if isinstance(result, MarginalEffects):
        return [f"{result._title}.", *result._notes]
    if isinstance(result, PredictionResults):
        caption = result._caption
        tested = ["Ratios are tested against 1."] * (stars and caption.null == 1)
        return [f"The {caption.text}.", *caption.notes, *tested]
    notes = [] if (fit := _fit_of(result)) is None else fit.wording("").scale
    if fit is not None and ratios:
        notes = [_ratios.note(_ratios.chosen(fit, None if ratios is True else ratios))]
    notes = notes + ["This fit was corrected: see its summary."] * bool(fit and fit.corrected)
    return notes + ["This fit has not converged."] * (not getattr(result, "converged", True))


def side_by_side(
    results: Sequence[Any],
    names: Sequence[str] | None = None,
    stars: bool = False,
    *,
    digits: int = 4,
    ratios: bool | str = False,
) -> Summary:
    """Several results in one table, with names escaped for HTML, LaTeX and CSV.

    Parameters
    ----------
    results : sequence
        cdewlr's or statsmodels' fits, :class:`MarginalEffects` or :class:`PredictionResults`. A
        smooth term gets one row, with its effective degrees of freedom and its test.
    names : sequence of str, optional
        Column headings; by default (1), (2) and so on.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01. Of predictions, only differences and ratios.
    digits : int
        The significant digits of each column's smallest estimate. The rest get as many decimals.
    ratios : bool or str
        Show each fit's :meth:`~CDEResults.ratios` with their 95% intervals, and not its
        coefficients. A string is the kind of ratio.
    """
    check_count("digits", digits)
    numbered = [f"({i + 1})" for i in range(len(results))]
    headings = numbered if names is None else list(map(str, names))
    if len(headings) != len(results) or not results:
        raise CDEError("side_by_side needs at least one fit, and one name for each.")
    kind, rows = ratios if isinstance(ratios, str) else None, []
    columns = [
        _ratio_cells(r, kind, stars, digits) if ratios else _cells(r, stars, digits)
        for r in results
    ]
    for key in dict.fromkeys(key for column in columns for key in column):
        estimates, errors = zip(*(column.get(key, ("", "")) for column in columns), strict=True)
        rows += [[key[0], *estimates]] + [["", *errors]] * any(errors)
    for label, name, form in _FACTS:
        if any(facts := [number(getattr(result, name, np.nan), form) for result in results]):
            rows.append([label, *facts])
    notes = [f"{'95% intervals' if ratios else 'Standard errors'} in parentheses."]
    notes += ["* p<0.1, ** p<0.05, *** p<0.01"] * stars
    owners: dict[str, list[str]] = {}
    for heading, result in zip(headings, results, strict=True):
        for note in _notes(result, stars, ratios):
            owners.setdefault(note, []).append(heading)
    separator = "; " if any("," in heading for heading in headings) else ", "
    notes += [f"{separator.join(own)}: {note}" for note, own in owners.items()]
    title = "Model Comparison" if all(hasattr(r, "params") for r in results) else "Estimates"
    return Summary(title, [TextTable(rows, "l" + "r" * len(results), ["", *headings])], notes=notes)
