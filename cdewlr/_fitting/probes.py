"""Covariate values within their observed ranges, at which no row need lie."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from cdewlr._data.rows import Rows
from cdewlr._regression.start import weighted_quantiles
from cdewlr._typing import Array

_ENDS = 0.05  # this share of the probes lies at each end of a range


def probe_rows(
    rows: Rows, names: Sequence[str], labelled: Collection[str], count: int
) -> pd.DataFrame:
    """Free combinations of values, of which any leading few are evenly spread too.

    They depend on neither the rows' order, the covariates' units nor the levels' names.
    """
    if not names:
        return rows.frame.iloc[:1]
    places, columns = stats.qmc.Halton(len(names), scramble=False).random(count + 1)[1:].T, {}
    for name, at in zip(names, places, strict=True):
        values = rows.frame[name]
        if name in labelled:
            examples = _examples(values, rows)
            columns[name] = values.array[examples[(at * len(examples)).astype(int)]]
        else:
            x, levels = values.to_numpy(dtype=float), np.linspace(0, 1, 21)
            quantiles = weighted_quantiles(x, rows.weight, list(levels * (1 - 1e-9)))
            # Half way between even in the range and even in the rows, so that neither is thin.
            even = (levels + (quantiles - x.min()) / (np.ptp(x) or 1)) / 2
            columns[name] = np.interp((at - _ENDS) / (1 - 2 * _ENDS), even, quantiles)
    return pd.DataFrame(columns)


def _examples(values: pd.Series, rows: Rows) -> Array:
    """One row of each level, the commonest first."""
    codes = pd.factorize(values)[0]
    order = np.lexsort([np.bincount(codes, w) for w in (rows.weight * rows.y, -rows.weight)])
    return np.unique(codes, return_index=True)[1][order]
