"""First steps for a kernel that is not linear in θ, whose start may be far from the data.

On nodes that only span the data, such a start sees a truncated density, and the likelihood of
that can rise along a ridge to infinity. So here every trial point gets nodes of its own.
"""

from __future__ import annotations

import functools

from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._likelihood.refinement import adapt
from cdewlr._solvers.base import NEAR_PER_ROW, History, newton_step
from cdewlr._solvers.penalty import Penalty
from cdewlr._solvers.steps import search
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError

_LENGTHS = [0.25**k for k in range(16)]  # few and far apart, since each trial needs new nodes


def _exactly(likelihood: Likelihood, phi: Array) -> Evaluation | None:
    try:
        fitted, error = adapt(likelihood, phi)
    except CDEError:
        return None
    at = fitted.evaluate(phi)
    return at if at.finite and error < 1e-3 else None


def approach(
    likelihood: Likelihood, phi: Array, penalty: Penalty, history: History, most: int
) -> Array:
    """Score until the densities cover the data. A start that is improper is left as it is."""
    at = _exactly(likelihood, phi)
    while at is not None and len(history.llf) < most:
        step, distance = newton_step(phi, at, penalty)
        if distance**2 < NEAR_PER_ROW * likelihood.nobs:
            break
        found = search(functools.partial(_exactly, likelihood), phi, at, step, penalty, _LENGTHS)
        if found is None:
            break
        history.add(likelihood.theta(phi), at.llf, distance)
        phi, at = found
    return phi
