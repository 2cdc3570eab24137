"""The rows that ``marginal=`` averages over, and their weights."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import warn
from cdewlr._data import gaps, intake
from cdewlr._data.alignment import Selection
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample, read_table
from cdewlr._inference.groups import Grouping, lazy_columns, with_columns
from cdewlr._inference.prediction import PredictionRows
from cdewlr._inference.views import View, Weighted
from cdewlr._models.fit import Fit
from cdewlr._runtime.partitions import Local, Partitions
from cdewlr._typing import Array
from cdewlr.exceptions import DataError, InferenceWarning, UnsupportedError


def populations(
    fit: Fit, sample: Sample | None, exog: Any, weights: Any, view: View, by: Grouping
) -> PredictionRows:
    """One row to predict for, or one for each group."""
    parts = _weighted_rows(fit, sample, exog, weights, view, by)
    if not by.beside:
        return PredictionRows.of_population(parts)
    index = by.index(parts.map(lambda part: part[0][part[1] > 0]))
    return PredictionRows.of_groups(
        index, [parts.map(functools.partial(_of_group, by, label)) for label in index]
    )


def _of_group(by: Grouping, label: Any, part: Weighted) -> Weighted:
    own = by.members(label, part[0])
    return part[0][own], part[1][own]


def _weighted_rows(
    fit: Fit, sample: Sample | None, exog: Any, weights: Any, view: View, by: Grouping
) -> Partitions[Weighted]:
    """``weights`` is a column, a Series or an array; or None for the fit's own, if it had any."""
    if exog is None:
        assert sample is not None
        sample = with_columns(sample, fit.spec.support, view, by)
        if weights is None:
            return sample.partitions.map(lambda rows: (rows.frame, rows.weight))
        given = checked_weights(sample.selection().values(weights, "marginal"), "marginal")
        return Local.of([(sample.whole("").frame, given)])
    design, own = fit.spec.design, fit.spec.sample_summary.roles.weights
    lazy, dropped = intake.is_dask(exog), fit.spec.sample_summary.dropped
    if lazy and not isinstance(weights, str | None):
        raise UnsupportedError("With a Dask DataFrame, marginal= is True or a column's name.")
    data = exog if lazy else intake.as_frame(exog, design.kinds)
    weights = own if weights is None and own in data.columns else weights
    names = [*design.kinds, *(name for name in design.response.columns if name in data.columns)]
    if lazy:
        more = lazy_columns([*view.beside.values(), *by.beside.values()])
        needed = dict.fromkeys([*names, *more, *([weights] if weights else [])] or data.columns[:1])
        frames = read_table(exog).frames(list(needed))
    else:
        frames = Local.of([data])
    if weights is None and own is not None and design.kinds:
        rows = sample.whole("") if sample and sample.local else None
        # A table that is longer than the one that was fitted has other rows too.
        if rows and frames.total(len) <= max(rows.position.max() + 1, len(rows) + dropped):
            frames = Local.of([data := pd.concat(frames.collect(lambda frame: frame))])
            table = pd.DataFrame(intake.select(gaps.filled(data, design.kinds), names))
            weights = _training_weights(rows, table, design.response.columns)
        if weights is None:
            warn(
                "These rows have no column of the fit's weights, and cannot be matched to its "
                "training rows, so they get equal weights. To choose their weights, pass "
                "marginal= a column's name or an array.",
                InferenceWarning,
            )
    cleaned = frames.map(functools.partial(_clean, fit, weights, view, by))
    return cleaned if lazy else cleaned.keep()


def _training_weights(rows: Rows, table: pd.DataFrame, response: Collection[str]) -> Array | None:
    """The weight of the training row that each row equals, in the columns that were not changed.

    The table must hold all the training rows, or else only training rows and their responses. The
    index may tell equal rows apart, but shows nothing by itself: any table may count from 0.
    """
    n, varying = len(rows), [name for name in table if table[name].nunique() > 1]
    if set(varying) <= set(response):
        return np.ones(len(table))  # every row has the same distribution
    keys = {}
    for name in (name for name in varying if name in rows.frame):
        codes = pd.factorize(pd.concat([rows.frame[name], table[name]]))[0]
        if np.isin(codes[:n], codes[n:]).all() or np.isin(codes[n:], codes[:n]).all():
            keys[name] = codes
    responses = [name for name in varying if name in response]
    if not keys.keys() >= set(responses):
        return None
    labels = pd.factorize(np.append(rows.index.to_numpy(object), table.index.to_numpy(object)))[0]
    for names, index in itertools.product(filter(None, (list(keys), responses)), ([labels], [])):
        columns = [keys[name] for name in names] + index
        group = pd.Series(labels).groupby(columns).ngroup().to_numpy()
        old, new = (np.bincount(part, minlength=group.max() + 1) for part in np.split(group, [n]))
        seen = (old > 0) & (new > 0)
        # Equal rows share their weight, which is right only if all are here, and are still equal.
        sure = (new == old)[seen].all() and (names == varying or (old[seen] == 1).all())
        if sure and (seen[old > 0].all() or (responses and seen[new > 0].all())):
            return (np.bincount(group[:n], rows.weight, len(old)) / np.maximum(old, 1))[group[n:]]
    return None


def _clean(fit: Fit, weights: Any, view: View, by: Grouping, data: pd.DataFrame) -> Weighted:
    target = PredictionRows.of_new(fit, data, view=view)
    selection = Selection(data, np.flatnonzero(target.complete))
    frame = by.attached(target.frame, selection)
    if weights is None:
        return frame, np.ones(len(frame))
    weight = checked_weights(selection.values(weights, "marginal"), "marginal")
    return frame[weight > 0], weight[weight > 0]


def checked_weights(weights: pd.Series, name: str) -> Array:
    """A row with no weight is left out, as in a fit."""
    frame, known = intake.clean({name: weights}, len(weights))
    out = np.zeros(len(weights))
    out[known] = intake.numbers(frame, name)
    if (out < 0).any():
        raise DataError(f"The weights in {name}= must not be negative.")
    return out
