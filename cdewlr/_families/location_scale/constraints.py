"""Pin a free shape, so that it cannot do the location's job or the scale's.

A shape that could slide or stretch would leave m and σ undefined. So a few of its coefficients are
not estimated, but solved for: those that make z's median (or mean) 0, and its spread a standard
normal's. Spread is measured by E z² / (1 + z²), which exists however heavy the tails. Where the
shape changes with a covariate that the location also has, the same holds in the regression on that
covariate, over some reference rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdewlr._families.location_scale.shapes import Shape
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Nodes
from cdewlr._typing import Array

_NORMAL_SPREAD = 0.3443204575812015  # E z² / (1 + z²) for a standard normal
MEDIAN, MEAN, SPREAD = 0, 1, 2
_SOLVED = 1e-13  # near the rounding of a sum over the nodes
_MOST_STEPS = 40
_LONGEST_STEP = 3.0  # a miss levels off like a logistic curve, so Newton's step can overshoot


def conditions(z: Array) -> Array:
    """Functions whose expectation is to be zero, in the order MEDIAN, MEAN, SPREAD."""
    return np.array([np.sign(z), z, z * z / (1 + z * z) - _NORMAL_SPREAD])


@dataclass(frozen=True)
class Constraints:
    """Pin j says Σ_r weights[j, r] · E_r(condition j) = 0, and is met through θ[entries[j]].

    r runs over the ``reference`` rows: one, if all rows have the same shape.
    """

    entries: Array
    conditions: Array
    weights: Array
    reference: Covariates

    def _miss(self, shape: Shape, theta: Array, nodes: Nodes) -> tuple[Array, Array, Array]:
        """Each pin's miss; its derivative in each exponent (pins, nodes, rows); and the mass."""
        logs = shape.exponent(theta, self.reference, nodes.y) + nodes.log_weight[:, None]
        mass = np.exp(logs - logs.max(axis=0))
        mass /= mass.sum(axis=0)
        values = conditions(nodes.y)[self.conditions]
        means = values @ mass
        pull = (values[:, :, None] - means[:, None]) * mass * self.weights[:, None]
        return (means * self.weights).sum(axis=1), pull, mass

    def pull(self, shape: Shape, theta: Array, nodes: Nodes) -> Array:
        """Each miss's derivative in the exponent at each node: (pins, nodes, rows)."""
        return self._miss(shape, theta, nodes)[1]

    def _newton(self, shape: Shape, theta: Array, nodes: Nodes) -> Array | None:
        miss, pull, _ = self._miss(shape, theta, nodes)
        for _ in range(_MOST_STEPS):
            if (size := np.linalg.norm(miss)) < _SOLVED:
                return theta
            slopes = shape.totals(theta, self.reference, nodes.y, pull)[:, self.entries]
            if not np.isfinite(slopes).all():
                return None
            step = np.linalg.lstsq(slopes, -miss, rcond=None)[0]
            step /= max(1, np.abs(step).max() / _LONGEST_STEP)
            for length in 0.3 ** np.arange(6):
                trial = theta.copy()
                trial[self.entries] += length * step
                miss, pull, _ = self._miss(shape, trial, nodes)
                if np.linalg.norm(miss) < size:
                    break
            else:
                return theta if size < 1e3 * _SOLVED else None
            theta = trial
        return None

    def solve(self, shape: Shape, theta: Array, nodes: Nodes) -> Array | None:
        """``theta`` with its pinned entries solved for; None if they cannot be."""
        found = self._newton(shape, theta, nodes)
        return self._newton(shape, shape.constraint_guess(theta), nodes) if found is None else found

    def derivatives(
        self, shape: Shape, theta: Array, nodes: Nodes, score: Array
    ) -> tuple[Array, Array]:
        """How θ moves with its other entries (d, d), and what the pins add to the information.

        With misses C(θ), the pinned entries move by -C_pinned⁻¹ C_other. That surface is curved,
        so the log-likelihood on it has the Lagrangian's Hessian: less Σ μ_j ∂²C_j/∂θ², where
        C_pinnedᵀ μ is the ``score`` in the pinned entries.
        """
        _, pull, mass = self._miss(shape, theta, nodes)
        slopes = shape.totals(theta, self.reference, nodes.y, pull)
        inverse = np.linalg.pinv(slopes[:, self.entries])
        jacobian = np.eye(shape.size)
        jacobian[self.entries] = -inverse @ slopes
        jacobian[:, self.entries] = 0
        if not score.any():
            return jacobian, np.zeros_like(jacobian)
        weight = np.tensordot(score[self.entries] @ inverse, pull, 1)
        h = shape.features(theta, self.reference, nodes.y)
        h[:, mass == 0] = 0
        h = (h - np.einsum("dkr,kr->dr", h, mass)[:, None]).reshape(shape.size, -1)
        bend = (h * weight.ravel()) @ h.T + shape.curvature(theta, nodes.y, weight.sum(axis=1))
        return jacobian, bend
