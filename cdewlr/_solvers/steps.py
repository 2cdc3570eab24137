"""The one search for a step's length, which every solver uses."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._solvers.base import ROUNDING_DISTANCE
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array

# Halve at first. A step that still fails is wildly long, so it is then cut ever faster.
SHORTER = np.cumprod([1.0, *[0.5] * 3, *[0.1] * 17, *[1e-3] * 59])
_DOUBLINGS = 2.0 ** np.arange(1, 7)
_TIMID = 0.3  # a step is timid if the true curvature along it is under this share of the assumed


def search(
    evaluate: Callable[[Array], Evaluation | None],
    phi: Array,
    at: Evaluation,
    step: Array,
    penalty: Penalty,
    shorter: Iterable[float] = SHORTER,
    longer: Iterable[float] = (),
    slack: float = 0.0,
) -> tuple[Array, Evaluation] | None:
    """A point φ + t · step at which llf less the penalty is higher; None if there is none.

    The first t in ``shorter`` that gains, or loses less than ``slack``, is taken. If that is the
    whole step, each t in ``longer`` replaces it for as long as the objective goes on rising.
    """

    def attempt(length: float, least: float) -> tuple[Array, Evaluation] | None:
        point = phi + length * step
        there = evaluate(point)
        if there is not None and there.finite and penalty.objective(point, there) > least:
            return point, there
        return None

    least = penalty.objective(phi, at) - slack
    for length in shorter:
        if length < 1 and np.array_equal(phi + length * step, phi):
            return None
        if found := attempt(length, least):
            break
    else:
        return None
    for more in longer if length == 1 else ():
        if not (further := attempt(more, penalty.objective(*found))):
            break
        found = further
    return found


def line_search(
    likelihood: Likelihood, phi: Array, at: Evaluation, step: Array, penalty: Penalty
) -> tuple[Array, Evaluation] | None:
    """:func:`search` along a Newton step, forgiving a loss that is only rounding."""
    slope = penalty.gradient(phi, at.score) @ step
    slack = 1e-11 * (likelihood.nobs + abs(at.llf))
    if abs(slope) < 100 * ROUNDING_DISTANCE**2:  # so short a step is safe, whatever llf shows
        slack = max(slack, 1e-3)
    # Where censoring bends the objective upwards, the safeguarded step is too short.
    timid = penalty.curvature_along(at.information, step) < _TIMID * slope
    longer = _DOUBLINGS if timid else ()
    return search(likelihood.evaluate, phi, at, step, penalty, longer=longer, slack=slack)
