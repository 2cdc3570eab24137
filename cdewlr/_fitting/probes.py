"""Covariate values within their observed ranges, at which no row need lie."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from cdewlr._data.rows import Rows
from cdewlr._regression.start import weighted_quantiles
from cdewlr._typing import Array

_ALONG, _ALONG_TYPICAL, _COMBINED = 120, 40, 300  # probes of each kind, the first two a covariate
_MOST = 1_600  # with many covariates, each gets fewer
_ENDS = 0.05  # this share of the probes lies at each end of a range


def probe_rows(
    rows: Rows, names: Sequence[str], labelled: Collection[str], spare: int = 0
) -> pd.DataFrame:
    """A typical row and real rows, each with one covariate moved; then free combinations,
    with ``spare`` more of them at the end.

    They depend on neither the rows' order, the covariates' units nor the levels' names.
    """
    if not names:
        return rows.frame.iloc[:1]
    numbers = [rows.frame[name].to_numpy(dtype=float) for name in names if name not in labelled]
    order = np.lexsort([*numbers, rows.y])
    share = np.cumsum(rows.weight[order]) / rows.weight.sum()
    along = min(_ALONG, _MOST // len(names))
    own = len(names) * (along + _ALONG_TYPICAL)
    u = stats.qmc.Halton(len(names) + 1, scramble=False).random(own + _COMBINED + spare + 1)[1:].T
    moved = np.append(
        np.repeat(np.arange(len(names)), own // len(names)), np.full(_COMBINED + spare, -1)
    )
    place = np.arange(len(moved)) % (along + _ALONG_TYPICAL)
    typical = (moved >= 0) & (place < _ALONG_TYPICAL)
    even = np.where(typical, place / (_ALONG_TYPICAL - 1), (place - _ALONG_TYPICAL) / (along - 1))
    real, columns = order[np.searchsorted(share, u[0] * (1 - 1e-9) + 1e-10)], {}
    for k, name in enumerate(names):
        values, at = rows.frame[name], np.where(moved < 0, u[k + 1], even)
        free = (moved == k) | (moved < 0)
        if name in labelled:
            examples = _examples(values, rows)
            drawn = examples[np.minimum(at * len(examples), len(examples) - 1).astype(int)]
            columns[name] = values.array[
                np.where(free, drawn, np.where(typical, examples[0], real))
            ]
        else:
            x = values.to_numpy(dtype=float)
            at = np.clip((at - _ENDS) / (1 - 2 * _ENDS), 0, 1)
            levels = np.linspace(0, 1, 21)
            quantiles = weighted_quantiles(x, rows.weight, list(levels * (1 - 1e-9)))
            # Half way between even in the range and even in the rows, so that neither is thin.
            drawn = np.interp(
                at, (levels + (quantiles - x.min()) / (np.ptp(x) or 1)) / 2, quantiles
            )
            columns[name] = np.where(free, drawn, np.where(typical, quantiles[10], x[real]))
    return pd.DataFrame(columns)


def _examples(values: pd.Series, rows: Rows) -> Array:
    """One row of each level, the commonest first."""
    codes = pd.factorize(values)[0]
    order = np.lexsort([np.bincount(codes, w) for w in (rows.weight * rows.y, -rows.weight)])
    return np.unique(codes, return_index=True)[1][order]
