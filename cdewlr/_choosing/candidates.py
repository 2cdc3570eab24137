"""A candidate model's rough fit to the pilot sample, and the score by which candidates compare."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from cdewlr._data.sample import Sample
from cdewlr._fitting.posterior import Posterior
from cdewlr._models.specification import Specification
from cdewlr._solvers import newton
from cdewlr._solvers.base import SolverOptions
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError

S = TypeVar("S", bound=Specification)

_ROUGH, _ROUGH_A_ROW = 0.15, 5e-4  # in nats: a candidate need be no nearer to its maximum
_MOST_STEPS = 50


@dataclass(frozen=True)
class Candidate(Generic[S]):
    """``spec`` starts at the estimate. ``score`` is minus half of the corrected AIC.

    A fit that fails scores minus infinity, and leaves it to the full fit to say why.
    """

    spec: S
    score: float
    edf: Array
    converged: bool = False


def fit(spec: S, pilot: Sample, rough: float = _ROUGH) -> Candidate[S]:
    search, n = spec.search(), pilot.nobs
    search.tolerance = max(1, _ROUGH_A_ROW * n / _ROUGH) * rough
    options = SolverOptions(spec.design.names, np.sqrt(search.tolerance), _MOST_STEPS)
    try:
        start = spec.coordinates.from_theta(spec.start)
        solution = newton.solve(
            spec.likelihood(pilot), start, options, search, warm=not spec.linear
        )
        theta = solution.likelihood.theta(solution.phi)
    except (CDEError, np.linalg.LinAlgError):
        return Candidate(spec, -np.inf, np.ones(len(spec.start)))
    posterior = Posterior(spec, solution, search)
    edf = posterior.edf.sum() * spec.sample_summary.design_effect
    spec = spec.starting_from(dict(zip(spec.design.names, theta, strict=True)), posterior.smoothing)
    spec = dataclasses.replace(spec, nodes=solution.likelihood.nodes)
    score = solution.at.llf - edf * n / max(n - edf - 1, 1)
    return Candidate(spec, score, posterior.edf, not solution.failure)
