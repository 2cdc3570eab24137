"""How each of a regression's smoothing parameters is to be chosen.

The values here were settled on the sweep and the coverage study in ``benchmarks/``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cdewlr._formula.design import Column
from cdewlr._regression.design import RegressionDesign, in_block
from cdewlr._solvers.smoothing import SmoothingUncertainty

# An automatic scale's terms are mostly idle, so their degrees of freedom count this many times,
# and more if there are many terms for each row: some of them will then seem to matter by luck.
_SCALE_CHARGE, _CROWDING, _MOST_SCALE_CHARGE = 1.4, 6.0, 3.5
# With a learned shape and few rows, so do a location's: 1 + this / rows, and at most the next.
_FEW_ROWS, _MOST_CHARGE = 80, 2.2
# The prior on a learned base's tails and skew: standard deviations of the log tail index, and of
# the log ratio of the two. With few rows, a free skew would put an edge against the data.
_TAILS_SD, _SKEW_SD, _SKEW_SD_AT_30 = 1.3, 1.0, 0.25
# The standard deviation of a learned spline's second differences lies between these. A sharp edge
# asks for ever more, and would leave the location to the few rows beside it. With less, a shape
# that the base only nearly fits would bias quantiles; but few rows can afford only their share.
_SMOOTHEST, _ROUGHEST, _MANY_ROWS = 0.25, 1.5, 1000
# Since an automatic scale is mostly idle, it is doubted less than a term that the user asked for.
# With skewed errors, full doubt would double the standard errors of the location's slopes.
_SCALE_UNCERTAINTY = SmoothingUncertainty(unseen=0.15, precision=0.005)
_SHAPE_RELAXATION = 3.0  # this brings the intervals for quantiles to their nominal coverage


@dataclass(frozen=True)
class Rule:
    """A strength is ``fixed``, or else estimated between ``floor`` and ``ceiling``.

    ``edf_multiplier`` multiplies its degrees of freedom: above 1, an idle term vanishes sooner. A
    covariance allows for its error by ``uncertainty``; a learned shape has ``relaxation`` instead.
    """

    fixed: float = np.nan
    edf_multiplier: float = 1.0
    floor: float = 0.0
    ceiling: float = np.inf
    uncertainty: SmoothingUncertainty | None = SmoothingUncertainty()
    relaxation: float = 0.0


def rules_for(design: RegressionDesign, nobs: float) -> list[Rule]:
    """One rule for each smoothing parameter, in the order of the columns."""
    learned, (location, scale, shape) = design.shape.learned, design.blocks
    random = {
        design.location.columns[k].penalty
        for t in design.location.random_terms
        for k in t.columns.flat
    }

    def for_location(column: Column) -> Rule:
        plain = not learned or column.penalty in random
        return Rule() if plain else Rule(edf_multiplier=min(1 + _FEW_ROWS / nobs, _MOST_CHARGE))

    def for_scale(column: Column) -> Rule:
        if design.scale.formula != "auto":
            return Rule()
        edf_multiplier = (
            _SCALE_CHARGE + _CROWDING * len({c.penalty for c in design.scale.columns} - {""}) / nobs
        )
        return Rule(
            edf_multiplier=min(edf_multiplier, _MOST_SCALE_CHARGE), uncertainty=_SCALE_UNCERTAINTY
        )

    def for_shape(column: Column) -> Rule:
        if not learned:
            return Rule()
        if column.name == in_block("shape", "tails"):
            return Rule(_TAILS_SD**-2)
        if column.name == in_block("shape", "skew"):
            return Rule(
                np.clip(_SKEW_SD_AT_30 * np.sqrt(nobs / 30), _SKEW_SD_AT_30, _SKEW_SD) ** -2
            )
        smoothest = _SMOOTHEST * min(nobs / _MANY_ROWS, 1)
        ceiling = np.inf if column.a else smoothest**-2
        return Rule(
            floor=_ROUGHEST**-2, ceiling=ceiling, uncertainty=None, relaxation=_SHAPE_RELAXATION
        )

    found: dict[str, Rule] = {}
    for block, rule in ((location, for_location), (scale, for_scale), (shape, for_shape)):
        for column in design.columns[block]:
            if column.penalty and column.penalty not in found:
                found[column.penalty] = rule(column)
    return list(found.values())


def is_sharp(strengths: Mapping[str, float]) -> bool:
    """Whether a learned shape is as rough as a density with an edge makes it."""
    return strengths[in_block("shape", "s(z)")] < 1
