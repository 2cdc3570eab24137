"""Laplace's log-determinant as part of the penalty, with a quasi-Newton guide to its curvature."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._regression.marginal import TIGHT, MarginalEvaluation, MarginalLikelihood
from cdewlr._regression.reml import RemlPenalty, location_root
from cdewlr._regression.smoothing import RegressionSmoothing
from cdewlr._solvers.base import NEAR_ENOUGH, safe_curvature
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array

_REMEMBERED = 6  # steps from which the curvature is corrected
_INNER_SHARE = 0.03  # of a step's length and of its gain: the error allowed in the modes
_LINGERING = 12  # steps near the maximum, where two or three are usual


@dataclass(frozen=True, kw_only=True)
class LaplacePenalty(RemlPenalty):
    def objective(self, phi: Array, at: Evaluation) -> float:
        assert isinstance(at, MarginalEvaluation)
        return super().objective(phi, at) - at.mode.laplace.log_determinant / 2


def marginal_score(
    likelihood: MarginalLikelihood, at: MarginalEvaluation, ridge: Array
) -> tuple[Array, list[Array]]:
    """The marginal likelihood's gradient in φ, and in each Ω. ``ridge`` is on the coefficients
    that REML integrates out.
    """
    slope, in_omega = likelihood.determinant_slopes(at, location_root(at, ridge))
    scores = (at.mode.sums.score[term.index] for term in likelihood.design.layout.terms)
    whole = [own.T @ own / 2 - each for own, each in zip(scores, in_omega, strict=True)]
    return np.append(at.score[: len(slope)] - slope, at.variances.chain(whole)), whole


@dataclass
class MixedSmoothing(RegressionSmoothing):
    """REML integrates out the first ``width`` coefficients too.

    ``last`` is the latest point and its gradient, and ``steps`` pair moves with their changes.
    """

    width: int = 0
    lingering: int = 0
    last: tuple[Array, Array] | None = None
    steps: list[tuple[Array, Array]] = field(default_factory=list)

    @classmethod
    def of(cls, plain: RegressionSmoothing, variances: int, width: int) -> MixedSmoothing:
        own = {f.name: getattr(plain, f.name) for f in dataclasses.fields(plain)}
        own["group"] = np.append(plain.group, np.full(variances, -1))
        own["unit"] = np.append(plain.unit, np.ones(variances))
        return cls(**own, width=width)

    def penalty_at(
        self, likelihood: Likelihood, phi: Array, at: Evaluation, before: Penalty, settled: float
    ) -> Penalty:
        assert isinstance(likelihood, MarginalLikelihood) and isinstance(at, MarginalEvaluation)
        ridge, size = self.diagonal(), likelihood.size
        score, in_omega = marginal_score(likelihood, at, ridge[: self.width])
        if self.last is not None and not np.array_equal(phi, self.last[0]):
            self.steps = [
                *self.steps[1 - _REMEMBERED :],
                (phi - self.last[0], self.last[1] - score),
            ]
        self.last, known = (phi, score), np.diag(ridge)
        known[size:, size:] = at.variances.bend(in_omega)
        # With the modes eliminated, a rough shape's observed information can be nearly singular.
        observed = likelihood.design.family.by_observed_information
        guide = at if observed else dataclasses.replace(at, information=at.expected)
        ridged = known + np.diag(1e-9 * (np.arange(len(phi)) >= size))
        matrix, root = safe_curvature(guide, Penalty(ridged))
        for step, change in self.steps:  # Broyden, Fletcher, Goldfarb and Shanno's update
            change, assumed = change + ridge * step, matrix @ step
            if 1e-3 < (change @ step) / (assumed @ step) < 1e3:
                matrix = matrix + np.outer(change, change) / (change @ step)
                matrix -= np.outer(assumed, assumed) / (assumed @ step)
        gradient, more = score - ridge * phi, matrix - at.information
        distance = float(np.linalg.norm(gradient @ root))
        tolerance = float(np.clip(_INNER_SHARE * min(distance, distance**2), TIGHT, 1))
        likelihood.anchor[:] = [dataclasses.replace(at.anchor, tolerance=tolerance)]
        # The last short steps can be blocked, by a kink in W or by rounding in a family.
        near = distance < NEAR_ENOUGH
        self.lingering = self.lingering + 1 if near else 0
        if near and (settled == 0 or self.lingering > _LINGERING):
            gradient = 0 * gradient
        tilt = gradient - at.score + more @ phi
        return LaplacePenalty(more, None, tilt, prior=np.diag(ridge), width=self.width)
