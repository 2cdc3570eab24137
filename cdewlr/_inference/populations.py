"""The rows that ``marginal=`` averages over, and their weights."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import warn
from cdewlr._data import intake
from cdewlr._data.alignment import Selection
from cdewlr._data.sample import Sample, read_table
from cdewlr._inference.prediction import PredictionRows
from cdewlr._inference.views import Weighted
from cdewlr._models.fit import Fit
from cdewlr._runtime.partitions import Local, Partitions
from cdewlr._typing import Array
from cdewlr.exceptions import DataError, InferenceWarning, UnsupportedError


def weighted_rows(fit: Fit, sample: Sample | None, exog: Any, weights: Any) -> Partitions[Weighted]:
    """``weights`` is a column, a Series or an array; or None for the fit's own, if it had any."""
    if exog is None:
        assert sample is not None
        if weights is None:
            return sample.partitions.map(lambda rows: (rows.frame, rows.weight))
        given = _checked(sample.selection().values(weights, "marginal"))
        return Local.of([(sample.whole("").frame, given)])
    design, name = fit.spec.design, fit.spec.sample_summary.roles.weights
    if not intake.is_dask(exog):
        data = intake.as_frame(exog, design.kinds)
        if weights is None and name is not None:
            weights = name if name in data.columns else _training_weights(fit, sample, data)
        return Local.of([_clean(fit, weights, data)])
    if not isinstance(weights, str | None):
        raise UnsupportedError("With a Dask DataFrame, marginal= is True or a column's name.")
    weights = name if weights is None and name in exog.columns else weights
    names = [*design.kinds, *([] if weights is None else [weights])] or list(exog.columns[:1])
    return read_table(exog).frames(names).map(functools.partial(_clean, fit, weights))


def _training_weights(fit: Fit, sample: Sample | None, data: pd.DataFrame) -> Array | None:
    """The fit's weights, which these rows have no column for, if they are the training rows."""
    if sample is None or not isinstance(sample.source, pd.DataFrame):
        return None
    source, rows = sample.source, sample.whole("")
    place = _training_places(fit, source, data)
    if place is not None:
        return np.bincount(rows.position, rows.weight, len(source))[place]
    if len(data) == len(source):
        warn(
            "These rows do not match the training rows, so they get equal weights and not the "
            "fit's. To choose their weights, pass marginal= an array or a column's name.",
            InferenceWarning,
        )
    return None


def _training_places(fit: Fit, source: pd.DataFrame, data: pd.DataFrame) -> Array | None:
    """Where the rows are in the training table. A label alone does not show that: any table may
    be numbered from 0. The response must agree; or if it is absent, half of the columns that vary.
    """
    whole = data.index.equals(source.index)
    if not (whole or source.index.is_unique):
        return None
    place = np.arange(len(data)) if whole else source.index.get_indexer(data.index)
    if place.min(initial=0) < 0:
        return None
    design = fit.spec.design
    shared = [n for n in (*design.response.columns, *design.kinds) if n in source and n in data]
    agree = {
        name: source[name].iloc[place].astype(object).equals(data[name].astype(object))
        for name in shared
        if data[name].nunique() > 1
    }
    if response := [agree[name] for name in design.response.columns if name in agree]:
        return place if all(response) else None
    return place if whole and 2 * sum(agree.values()) >= len(agree) else None


def _clean(fit: Fit, weights: Any, data: pd.DataFrame) -> Weighted:
    target = PredictionRows.of_new(fit, data)
    if weights is None:
        return target.frame, np.ones(len(target.frame))
    selection = Selection(data, np.flatnonzero(target.complete))
    weight = _checked(selection.values(weights, "marginal"))
    return target.frame[weight > 0], weight[weight > 0]


def _checked(weights: pd.Series) -> Array:
    """A row with no weight is left out, as in a fit."""
    frame, known = intake.clean({"marginal": weights}, len(weights))
    out = np.zeros(len(weights))
    out[known] = intake.numbers(frame, "marginal")
    if (out < 0).any():
        raise DataError("The weights of a marginal distribution must not be negative.")
    return out
