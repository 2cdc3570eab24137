"""A one-sided penalty that keeps a smooth kernel's density falling where there are no responses.

The likelihood sees a density only at the rows' own covariates, and is indifferent between a small
mass and a tiny one. So it leaves the exponent free to rise again far from the data. Each condition
here says that, for one probe row, the exponent falls between two responses. Its excess v costs
weight · max(v, 0)² / 2, which is convex in θ and is zero for a fit that needs no help.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from cdewlr._likelihood.kernels import Covariates, Kernel
from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._solvers.base import safe_curvature
from cdewlr._solvers.penalty import Penalty, Prior, WorkingPenalty
from cdewlr._typing import Array

_MOST_ROUNDS = 12  # of the search for the conditions that a step will break
_MOST_AUDITS = 4  # that add conditions; one or two are usually enough


@dataclass(frozen=True)
class Conditions:
    """Condition k is Σ_j ``mix[line[k], j]`` · exponent(``grid[j]``, ``probes[probe[k]]``) +
    ``offset[k]`` ≤ 0, with ``weight[k]``.
    """

    probes: Covariates
    grid: Array
    mix: Array
    line: Array
    probe: Array
    offset: Array
    weight: Array

    def excess(self, kernel: Kernel, theta: Array) -> Array:
        exponents = kernel.exponent(theta, self.probes, self.grid)
        return (self.mix @ exponents)[self.line, self.probe] + self.offset

    def slopes(self, kernel: Kernel, chosen: Array) -> Array:
        """The derivatives in θ of the conditions that a mask picks: (d, their number)."""
        probes, mix = self.probes[self.probe[chosen]], self.mix[self.line[chosen]].T
        return kernel.average(np.zeros(kernel.size), probes, self.grid, mix)


@dataclass(frozen=True)
class Guard:
    """``scale`` takes φ to θ. ``audit`` looks at a fitted θ, and may ask for further conditions."""

    kernel: Kernel
    scale: Array
    sets: tuple[Conditions, ...]
    audit: Callable[[Array], Conditions | None] | None = None

    @functools.cached_property
    def weight(self) -> Array:
        return np.concatenate([each.weight for each in self.sets])

    def tightened(self, phi: Array) -> Guard | None:
        """A guard that also forbids the stray mass found at φ; None if there is none to find."""
        if self.audit is None or len(self.sets) > _MOST_AUDITS:
            return None
        more = self.audit(self.scale @ phi)
        return None if more is None else replace(self, sets=(*self.sets, more))

    def excess(self, phi: Array) -> Array:
        theta = self.scale @ phi
        return np.concatenate([each.excess(self.kernel, theta) for each in self.sets])

    def cost(self, excess: Array) -> float:
        return float(self.weight @ np.maximum(excess, 0) ** 2 / 2)

    def _slopes(self, chosen: Array) -> Array:
        masks = np.split(chosen, np.cumsum([len(each.weight) for each in self.sets[:-1]]))
        pairs = zip(self.sets, masks, strict=True)
        return np.hstack([each.slopes(self.kernel, mask) for each, mask in pairs if mask.any()])

    def _quadratic(self, phi: Array, excess: Array, ridge: Array) -> GuardedPenalty:
        """The penalty in which the conditions that are broken at φ count on both sides."""
        broken = excess > 0
        if not broken.any():
            return GuardedPenalty(ridge, None, 0 * phi, guard=self, prior=ridge)
        slopes = self._slopes(broken) * np.sqrt(self.weight[broken])
        curvature = self.scale.T @ (slopes @ slopes.T) @ self.scale
        tilt = curvature @ phi - (slopes @ (excess * np.sqrt(self.weight))[broken]) @ self.scale
        return GuardedPenalty(ridge + curvature, None, tilt, guard=self, prior=ridge)

    def _best_length(self, slope: float, bend: float, excess: Array, change: Array) -> float:
        """The share of a step at which a parabola less the cost is highest.

        It is found exactly, so that a condition far stiffer than the data is broken, but barely.
        """
        near = np.maximum(excess, excess + change) > 0
        excess, change, pull = excess[near], change[near], (self.weight * change)[near]

        def rise(length: float) -> float:
            return float(slope - length * bend - pull @ np.maximum(excess + length * change, 0))

        if rise(0) > 0 > rise(1):
            return float(optimize.brentq(rise, 0, 1, xtol=1e-15, disp=False))
        return float(rise(0) > 0)

    def penalty(self, phi: Array, at: Evaluation, ridge: Array) -> GuardedPenalty:
        """A quadratic penalty whose Newton step from φ allows for the conditions that it breaks.

        The likelihood's local quadratic less the guard's cost is maximised by Newton's method,
        which needs no pass over the data.
        """
        matrix = safe_curvature(at, Penalty(ridge))[0]
        local = Evaluation(0.0, at.score, matrix - ridge, matrix - ridge)
        pull, point, excess = at.score - ridge @ phi, phi, self.excess(phi)
        for _ in range(_MOST_ROUNDS):
            penalty = self._quadratic(point, excess, ridge)
            root = safe_curvature(local, penalty)[1]
            step = phi + root @ (root.T @ penalty.gradient(phi, at.score)) - point
            change = self.excess(point + step) - excess
            if self.cost(
                np.where((excess > 0) == (excess + change > 0), 0, np.abs(excess + change))
            ) < 1e-4 * (step @ matrix @ step):
                break
            slope, bend = (pull - matrix @ (point - phi)) @ step, step @ matrix @ step
            taken = self._best_length(slope, bend, excess, change)
            point, excess = point + taken * step, excess + taken * change
        return penalty


@dataclass(frozen=True, kw_only=True)
class GuardedPenalty(WorkingPenalty):
    """A step is judged on the prior and the guard's own cost."""

    guard: Guard

    def value(self, phi: Array) -> float:
        return float(phi @ self.prior @ phi / 2) + self.guard.cost(self.guard.excess(phi))


@dataclass(frozen=True)
class GuardedPrior(Prior):
    """A guard beside a ridge that is already settled."""

    guard: Guard
    ridge: Array

    def penalty(self) -> Penalty:
        return Penalty(self.ridge)

    def for_share(self, share: float) -> GuardedPrior:
        return self

    def penalty_at(
        self, likelihood: Likelihood, phi: Array, at: Evaluation, before: Penalty, settled: float
    ) -> Penalty:
        return self.guard.penalty(phi, at, self.ridge)
