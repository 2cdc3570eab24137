"""First steps for a kernel that is not linear in θ, whose start may be far from the data.

On nodes that only span the data, such a start sees a truncated density, and the likelihood of
that can rise along a ridge to infinity. So here every trial point gets nodes of its own.
"""

from __future__ import annotations

from cdewlr._numerics.likelihood import Evaluation, Likelihood
from cdewlr._numerics.refinement import adapt
from cdewlr._solvers.base import Trace, newton_step
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError


def _exactly(likelihood: Likelihood, phi: Array) -> Evaluation | None:
    try:
        fitted, error = adapt(likelihood, phi)
    except CDEError:
        return None
    at = fitted.evaluate(phi)
    return at if at.finite and error < 1e-3 else None


def approach(
    likelihood: Likelihood, phi: Array, penalty: Penalty, trace: Trace, most: int
) -> Array:
    """Score until the densities cover the data. A start that is improper is left as it is."""
    at = _exactly(likelihood, phi)
    while at is not None and len(trace.llf) < most:
        step, distance = newton_step(phi, at, penalty)
        if distance**2 < 0.05 * likelihood.nobs:
            break
        for length in (0.25**k for k in range(16)):
            trial = phi + length * step
            there = _exactly(likelihood, trial)
            if there is not None and there.llf - penalty.value(trial) > at.llf - penalty.value(phi):
                break
        else:
            break
        trace.add(likelihood.theta(phi), at.llf, distance)
        phi, at = trial, there
    return phi
