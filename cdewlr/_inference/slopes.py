"""Whether a covariate has a slope to average: its terms may jump, bend or be infinitely steep."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import warn
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._formula.expression import Expression
from cdewlr._models.specification import Specification
from cdewlr._response.transforms import forward
from cdewlr._typing import Array
from cdewlr.exceptions import InferenceWarning

_MANY = 0.05  # with a smaller share of the rows on a kink, which side they take hardly matters


def around(x: Array, span: Array, size: float) -> Array:
    """Points below and above x, within the ``span``: its least and greatest value, and spread."""
    low, high, spread = min(span[0], x.min()), max(span[1], x.max()), span[2]
    step = np.maximum(size * (np.minimum(spread, x) if low > 0 else spread), np.abs(x) * 1e-13)
    return np.clip([x - step, x + step], low, high)


def exist(
    spec: Specification, sample: Sample, held: Mapping[str, Any], name: str, span: Array
) -> bool:
    """Whether no term jumps, or is infinitely steep at a row. Warns of a kink at many rows."""
    y = forward(spec.design.transform, np.array([spec.center]))
    pieces = (each.expression for factor in spec.factors for each in factor.inputs or [factor])
    for piece in {p.name: p for p in pieces if name in p.columns}.values():
        if piece.source == f"_col({name!r})":
            continue
        # A term that mixes in the response is tried at its median and beside it.
        term = functools.partial(_values, piece, name, np.append(y, y + 1))
        steep, bent = sample.split().total(functools.partial(_at_rows, term, held, name, span))
        if steep or _jumps(term, subsample(sample).whole("").frame, name, span):
            return False
        if bent > _MANY * sample.nobs:
            warn(
                f"{piece.name} has a kink at {bent / sample.nobs:.0%} of the rows, where {name} "
                "has no one slope. Its effect takes the mean of the slopes on the two sides. For "
                "one side, compare get_prediction(marginal=True) at two values.",
                InferenceWarning,
            )
    return True


def _values(piece: Expression, name: str, y: Array, frame: pd.DataFrame, x: Array) -> Array:
    """(rows, columns)."""
    frame = frame[list(piece.columns)].assign(**{name: x})
    responses = y if piece.uses_response else y[:1]
    return np.column_stack([piece.numbers(frame, np.full(len(x), own)) for own in responses])


def _at_rows(term: Any, held: Mapping[str, Any], name: str, span: Array, rows: Rows) -> Array:
    """The weight of the rows whose slope grows as the step shrinks, and of those on a kink."""
    frame = rows.frame.assign(**held)
    x = frame[name].to_numpy(dtype=float)
    value = term(frame, x)
    coarse, fine = (
        np.array([(term(frame, end) - value) / (end - x)[:, None] for end in around(x, span, size)])
        for size in (1e-7, 1e-10)
    )
    wide = np.array([value, *(term(frame, end) for end in around(x, span, 0.5))])
    noise = 1e-3 * np.ptp(wide, axis=(0, 1)) + 1e-5 * np.abs(value)  # from curvature and rounding
    noise /= np.minimum(span[2], np.abs(x[:, None]) if span[0] > 0 else np.inf)
    steep = (np.abs(fine) > 1.5 * np.abs(coarse) + noise).any(axis=0)
    bent = np.abs(coarse[1] - coarse[0]) > 0.01 * np.abs(coarse).sum(axis=0) + noise
    return np.any([steep, bent], axis=2) @ rows.weight


def _jumps(term: Any, frame: pd.DataFrame, name: str, span: Array) -> bool:
    """Close in on the greatest change between each two values, and see whether it vanishes."""
    x = np.union1d(frame[name].to_numpy(dtype=float), span[:2])
    frame, ends = frame.iloc[np.arange(len(x) - 1) % len(frame)], np.array([x[:-1], x[1:]])
    values = np.array([term(frame, end) for end in ends])
    rows, size, changes = np.arange(len(frame)), np.ptp(values, axis=(0, 1)) + 1e-300, []
    for _ in range(30):
        value = term(frame, middle := ends.mean(axis=0))
        halves = (np.abs(values - value) / size).max(axis=2)
        flatter = halves.argmin(axis=0)
        ends[flatter, rows], values[flatter, rows] = middle, value
        changes.append(halves.max(axis=0))
    return bool((changes[-1] > 0.9 * changes[-11] + 1e-6).any())
