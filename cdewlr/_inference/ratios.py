"""Coefficients as ratios: of hazards, odds, times, medians or means."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cdewlr._checks import listing
from cdewlr._inference import trees
from cdewlr._inference.coefficients import z_table
from cdewlr._models.fit import Fit
from cdewlr._regression.family import Ratio
from cdewlr._typing import Array
from cdewlr.exceptions import UnsupportedError


def columns(fit: Fit) -> Array:
    """A mask of the coefficients that give ratios."""
    return fit.ratio_columns & ~trees.columns(fit.spec)


def chosen(fit: Fit, kind: str | None) -> Ratio:
    offered = fit.ratios()
    if offered and not columns(fit).any():
        trees.refuse(fit.spec, "A ratio")
        raise UnsupportedError(
            "No term has a single coefficient to give as a ratio. For a smooth or a random effect, "
            "divide two predictions."
        )
    for ratio in offered:
        if kind in (None, ratio.kind):
            return ratio
    has = f" It has {listing([ratio.kind for ratio in offered])} ratios." * bool(offered)
    raise UnsupportedError(
        f"This model has no {f'{kind} ' if kind else ''}ratio that is the same for every row and "
        f"response.{has} Compare two predictions instead, as in get_prediction(a) - "
        'get_prediction(b), or divide them. For a constant ratio, fit with scale="1" and '
        'transform="spline": shape="gumbel" gives hazard ratios, and "logistic" odds ratios.'
    )


def table(fit: Fit, ratio: Ratio, alpha: float) -> pd.DataFrame:
    """The ratios, their intervals and their p-values. The columns' name says what they are."""
    own, names = columns(fit), np.array(fit.spec.design.names)
    value, root = fit.theta[own], fit.root[own]
    if ratio.per_scale:
        k = fit.spec.design.names.index("scale[Intercept]")
        root = (root - value[:, None] * fit.root[k]) * np.exp(-fit.theta[k])
        value = value * np.exp(-fit.theta[k])
    se = np.linalg.norm(root, axis=1)
    logs = pd.Series(ratio.sign * value, names[own].tolist(), dtype=float)
    logs = z_table(
        logs, np.where(se > 0, se, np.nan), alpha, "ratio", fit.df_of(np.eye(len(own))[own])
    )
    with np.errstate(over="ignore"):
        found = np.exp(logs[["ratio", "ci_lower", "ci_upper"]]).assign(pvalue=logs["pvalue"])
    return found.rename_axis(columns=f"{ratio.kind} ratio")


def note(ratio: Ratio) -> str:
    return f"Each {ratio.kind} ratio compares {ratio.meaning}."
