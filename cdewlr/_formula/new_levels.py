"""A kernel's covariates for levels that its random effects did not see."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from cdewlr._formula.design import Design
from cdewlr._likelihood.kernels import Covariates
from cdewlr._typing import Array

_DRAWS = 64  # their mixture is smooth while the effects are under about six times the noise


def has_new_levels(design: Design, frame: pd.DataFrame) -> bool:
    return any((f.groups(frame) < 0).any() for f in design.factors.values() if f.random)


def normal_points(dimensions: int) -> Array:
    """Evenly spread points (draws, dimensions) with a standard normal's mean and variance."""
    cells = stats.qmc.Sobol(dimensions, scramble=False).random(_DRAWS // 2) + 1 / _DRAWS
    points = stats.norm.ppf(cells - 0.5 / _DRAWS)
    points = np.vstack([points, -points])
    return points / points.std(axis=0)


def draw_new_levels(
    design: Design, theta: Array, variances: Array, frame: pd.DataFrame
) -> Iterator[Covariates]:
    """The rows' covariates under each of some equally likely effects for their new levels.

    A new level gets weights on the seen ones in place of an indicator, so that its coefficients
    are that combination of theirs. The weights give those coefficients their prior's variances, in
    as many directions as the seen levels span.
    """
    maps = {}
    for name, factor in design.factors.items():
        own = [t.columns.reshape(-1, factor.width) for t in design.random_terms if t.factor == name]
        if own:
            standardized = theta[np.vstack(own)] / np.sqrt(variances[np.vstack(own)])
            _, values, vectors = np.linalg.svd(standardized, full_matrices=False)
            # A direction that is shrunk to nothing would need huge weights, and adds nothing.
            kept = values > 0.1
            maps[name] = vectors[kept].T / values[kept]
    counts = [each.shape[1] for each in maps.values()]
    known: dict[int, Array] = {}
    design.covariates(frame, known)
    seen = {name: known[id(design.factors[name])] for name in maps}
    for point in normal_points(max(sum(counts), 1)):
        for name, draw in zip(maps, np.split(point, np.cumsum(counts)), strict=False):
            weights = (maps[name] @ draw)[:, None]
            known[id(design.factors[name])] = seen[name] + weights * (seen[name].sum(axis=0) == 0)
        yield design.covariates(frame, known)
