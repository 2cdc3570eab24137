"""What ``y ~ .`` can tell about its columns before any model is fitted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from cdewlr._checks import listing
from cdewlr._data.sample import Sample
from cdewlr._formula import dot
from cdewlr._typing import Array
from cdewlr.exceptions import NoMaximumError


def refuse_an_identity(response: str, names: Sequence[str], pilot: Sample) -> None:
    """Tables often hold a total beside its parts, and shrinkage would hide that."""
    rows = pilot.whole("")
    names = [name for name in names if pilot.kinds[name] == "numbers"]
    values = np.column_stack([rows.frame[names].to_numpy(dtype=float), rows.y])
    if len(np.unique(values, axis=0)) < len(names) + 10 or not names:
        return
    values = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    slopes = np.linalg.lstsq(values[:, :-1], values[:, -1], rcond=None)[0]
    if np.abs(values[:, :-1] @ slopes - values[:, -1]).max() < 1e-11:
        parts = [name for name, slope in zip(names, slopes, strict=True) if abs(slope) > 1e-8]
        raise NoMaximumError(
            f"{response} is exactly a linear function of {listing(parts)}, "
            f"so it has no density given them. Leave one out, as in . - {dot.code_for(parts[0])}."
        )


def evidence(names: Sequence[str], pilot: Sample) -> pd.Series:
    """A first look at which columns matter, as a line, as a curve, or for the spread.

    The values are in falling order. For an idle column, each is about χ² on 6 degrees of freedom.
    """
    if not names:
        return pd.Series(dtype=float)
    rows = pilot.whole("")
    y = special.ndtri(stats.rankdata(rows.y) / (len(rows) + 1))

    def scores(name: str) -> Array:
        column = rows.frame[name]
        if pilot.kinds[name] == "labels":  # each level by its mean, less the row's own share in it
            groups = pd.Series(y).groupby(column.to_numpy())
            column = (groups.transform("sum") - y) / groups.transform("size")
        ranks = stats.rankdata(column)
        return (ranks - ranks.mean()) / (ranks.std() or 1)

    x = np.array([scores(name) for name in names])
    slopes = np.linalg.solve(x @ x.T + (len(x) + len(y) / 20) * np.eye(len(x)), x @ y)
    rest = y - slopes @ x
    size = np.abs(rest) - np.abs(rest).mean()

    def statistic(values: Array, slope: float) -> float:
        basis = linalg.orth(np.vander(values, 4), 1e-8)
        return (
            np.sum(((rest + slope * values) @ basis) ** 2) / rest.var()
            + np.sum((size @ basis) ** 2) / size.var()
        )

    found = np.array([statistic(*pair) for pair in zip(x, slopes, strict=True)])
    order = np.argsort(-found, kind="stable")
    return pd.Series(found[order], pd.Index(names, dtype=object)[order])
