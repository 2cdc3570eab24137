"""Quadratic and lasso penalties, in working coordinates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._typing import Array


class Prior(ABC):
    """The source of a fit's penalty. A ``tunable`` one adapts it as the fit proceeds."""

    tunable = False

    @abstractmethod
    def penalty(self) -> Penalty:
        """The penalty as it now stands."""

    @abstractmethod
    def for_share(self, share: float) -> Prior:
        """The prior for a pilot fit to this share of the rows."""

    def begin(self) -> None:  # noqa: B027 (most priors have nothing to reset)
        """Prepare for a climb."""

    def penalty_at(
        self, likelihood: Likelihood, phi: Array, at: Evaluation, before: Penalty, settled: float
    ) -> Penalty:
        """The penalty for a step from φ, where the last step had the penalty ``before``.

        ``settled`` is that step's distance if the tuning is over, and otherwise infinite.
        """
        return self.penalty()

    def update(self, phi: Array, at: Evaluation, penalty: Penalty, distance: float) -> bool:
        """Adapt the penalty to the fit at φ, ``distance`` from its maximum. True once settled."""
        return True

    @property
    def failure(self) -> str | None:
        """Why the penalty cannot be trusted, if it cannot."""
        return None


@dataclass(frozen=True)
class Penalty(Prior):
    """½ φᵀ ``ridge`` φ + Σ ``lasso`` |φ| - ``tilt`` · φ. Any part may be absent."""

    ridge: Array | None = None
    lasso: Array | None = None
    tilt: Array | None = None

    def penalty(self) -> Penalty:
        return self

    def for_share(self, share: float) -> Penalty:
        ridge, lasso = (None if p is None else share * p for p in (self.ridge, self.lasso))
        return Penalty(ridge, lasso, self.tilt)

    def value(self, phi: Array) -> float:
        quadratic = 0.0 if self.ridge is None else phi @ self.ridge @ phi / 2
        quadratic -= 0.0 if self.tilt is None else self.tilt @ phi
        return float(quadratic + (0.0 if self.lasso is None else self.lasso @ np.abs(phi)))

    def objective(self, phi: Array, at: Evaluation) -> float:
        """What a fit maximises."""
        return at.llf - self.value(phi)

    def gradient(self, phi: Array, score: Array) -> Array:
        """The gradient of the objective's differentiable part."""
        score = score if self.tilt is None else score + self.tilt
        return score if self.ridge is None else score - self.ridge @ phi

    def curvature(self, information: Array) -> Array:
        return information if self.ridge is None else information + self.ridge

    def curvature_along(self, information: Array, step: Array) -> float:
        own = 0.0 if self.ridge is None else step @ self.ridge @ step
        return float(step @ information @ step + own)

    def lasso_step(self, phi: Array, gradient: Array, curvature: Array) -> Array:
        """Maximise the local quadratic less the lasso penalty, by an active-set method.

        Kernel columns such as y and y² are so collinear that coordinate descent crawls.
        """
        weights = np.zeros(len(phi)) if self.lasso is None else self.lasso
        point, signs = phi.copy(), np.sign(phi)
        for _ in range(50 * len(phi)):
            active = np.flatnonzero((signs != 0) | (weights == 0))
            slope = gradient - curvature @ (point - phi) - weights * signs
            move = np.linalg.solve(curvature[np.ix_(active, active)], slope[active])
            crossing = (weights[active] > 0) & (signs[active] * (point[active] + move) < 0)
            if crossing.any():
                lengths = np.where(crossing, -point[active] / move, np.inf)
                point[active] += lengths.min() * move
                point[active[lengths.argmin()]] = signs[active[lengths.argmin()]] = 0
                if lengths.min() == 0:
                    break
                continue
            point[active] += move
            slope = gradient - curvature @ (point - phi)
            excess = (np.abs(slope) - weights) / np.sqrt(np.diag(curvature))
            excess[active] = 0
            if excess.max() < 1e-9:
                break
            signs[excess.argmax()] = np.sign(slope[excess.argmax()])
        return point - phi


@dataclass(frozen=True, kw_only=True)
class WorkingPenalty(Penalty):
    """``ridge`` and ``tilt`` guide one step. Only ``prior`` is the model's."""

    prior: Array
