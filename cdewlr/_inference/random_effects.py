"""The predicted random effects of a fit, and their standard deviations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cdewlr._formula.factors import Factor
from cdewlr._models.fit import Fit
from cdewlr._smooths.random_effect import RandomEffect
from cdewlr._typing import Array


def _effects(fit: Fit) -> Iterator[tuple[Factor, Array]]:
    """Each set of coefficients that has one a level: its factor, and their numbers in θ."""
    for design, first in fit.spec.design.placed:
        for term in design.random_terms:
            factor = design.factors[term.factor]
            yield from ((factor, first + k) for k in term.columns.reshape(-1, factor.width))


def predicted(fit: Fit) -> pd.DataFrame:
    columns, keys, numbers = fit.spec.design.columns, [], []
    for factor, own in _effects(fit):
        assert isinstance(factor.smooth, RandomEffect)
        name = columns[own[0]].name.replace(factor.column_names[0], factor.name)
        keys += [(name, level) for level in factor.smooth.levels]
        numbers += own.tolist()
    index = pd.MultiIndex.from_tuples(keys, names=["term", "level"])
    se = np.linalg.norm(fit.root[numbers], axis=1)
    return pd.DataFrame({"effect": fit.theta[numbers], "se": se}, index)


def standard_deviations(fit: Fit) -> pd.DataFrame:
    """One row for each smoothing parameter of a random effect: its ``sd`` and ``levels``."""
    columns, found = fit.spec.design.columns, {}
    for factor, own in _effects(fit):
        name = columns[own[0]].penalty.replace("[random]", "")
        found[name] = np.sqrt(fit.prior_variances[own[0]]), factor.width
    return pd.DataFrame.from_dict(found, orient="index", columns=["sd", "levels"])
