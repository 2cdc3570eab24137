"""A one-sided penalty that keeps a smooth kernel's density falling where there are no responses.

The likelihood sees a density only at the rows' own covariates, and is indifferent between a small
mass and a tiny one. So it leaves the exponent free to rise again far from the data. Each condition
here says that, for one probe row, the exponent falls between two responses. Its excess v costs
weight · max(v, 0)² / 2, which is convex in θ and is zero for a fit that needs no help.

Most conditions concern places that have no mass, so they start gentle or unwatched. Once a fit has
settled, the few probes that do have stray mass get firm weights, and the fit goes on.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from cdewlr._likelihood.kernels import Covariates, Kernel
from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._solvers.base import safe_curvature
from cdewlr._solvers.penalty import Penalty, Prior, WorkingPenalty
from cdewlr._typing import Array

_MOST_ROUNDS = 12  # of the search for the conditions that a step will break
_MOST_TIGHTENINGS = 4  # one or two are usually enough
_MOST_OFFENDERS = 60  # probes made firm at once, since neighbours are cured together
_STRAY = 0.005  # the least mass that counts as stray
_SLACK = 0.02  # a penalty leaves its conditions barely broken, and so much is not a rise
_FIRM = 100.0  # a weight at which a rise of 0.2 in the log density costs 2 nats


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

    def __getitem__(self, which: Array) -> Conditions:
        used, probe = np.unique(self.probe[which], return_inverse=True)
        line, offset, weight = self.line[which], self.offset[which], self.weight[which]
        return Conditions(self.probes[used], self.grid, self.mix, line, probe, offset, weight)

    def excess(self, exponents: Array) -> Array:
        return (self.mix @ exponents)[self.line, self.probe] + self.offset


@dataclass(frozen=True)
class Guard:
    """``scale`` takes φ to θ. The grid's first points stand for lengths exp(``log_length``), and
    ``beyond`` (lines, points) marks those whose mass is stray if a line's condition is broken.
    Conditions that are not marked in ``always`` become firm only for a probe with two modes.
    """

    kernel: Kernel
    scale: Array
    conditions: Conditions
    log_length: Array
    beyond: Array
    always: Array
    tightenings: int = 0

    @functools.cached_property
    def watched(self) -> Conditions:
        return self.conditions[self.conditions.weight > 0]

    def _exponents(self, phi: Array, conditions: Conditions) -> Array:
        return self.kernel.exponent(self.scale @ phi, conditions.probes, conditions.grid)

    def tightened(self, phi: Array) -> Guard | None:
        """A guard that is firm with the probes that have stray mass at φ; None if none has."""
        if self.tightenings == _MOST_TIGHTENINGS:
            return None
        every = self.conditions
        exponents = self._exponents(phi, every)
        logs = exponents[: len(self.log_length)]
        mass = special.softmax(logs + self.log_length[:, None], axis=0)
        binding = self.always | _has_two_modes(logs, mass)[every.probe]
        broken, stray = binding & (every.excess(exponents) > _SLACK), np.zeros(len(every.probes))
        line, probe = every.line[broken], every.probe[broken]
        np.maximum.at(stray, probe, (self.beyond @ mass)[line, probe])
        worst = np.argsort(-stray, kind="stable")[: np.count_nonzero(stray > _STRAY)]
        if not worst.size:
            return None
        firm = binding & np.isin(every.probe, worst[:: -(-len(worst) // _MOST_OFFENDERS)])
        every = replace(every, weight=every.weight + _FIRM * firm)
        return replace(self, conditions=every, tightenings=self.tightenings + 1)

    def excess(self, phi: Array) -> Array:
        return self.watched.excess(self._exponents(phi, self.watched))

    def cost(self, excess: Array) -> float:
        return float(self.watched.weight @ np.maximum(excess, 0) ** 2 / 2)

    def _quadratic(self, phi: Array, excess: Array, ridge: Array) -> GuardedPenalty:
        """The penalty in which the conditions that are broken at φ count on both sides."""
        broken = excess > 0
        if not broken.any():
            return GuardedPenalty(ridge, None, 0 * phi, guard=self, prior=ridge)
        own = self.watched[broken]
        probes, mix, root = own.probes[own.probe], own.mix[own.line].T, np.sqrt(own.weight)
        slopes = self.kernel.average(np.zeros(self.kernel.size), probes, own.grid, mix) * root
        curvature = self.scale.T @ (slopes @ slopes.T) @ self.scale
        tilt = curvature @ phi - (slopes @ (excess[broken] * root)) @ self.scale
        return GuardedPenalty(ridge + curvature, None, tilt, guard=self, prior=ridge)

    def _best_length(self, slope: float, bend: float, excess: Array, change: Array) -> float:
        """The share of a step at which a parabola less the cost is highest.

        It is found exactly, so that a condition far stiffer than the data is broken, but barely.
        """
        near = np.maximum(excess, excess + change) > 0
        excess, change, pull = excess[near], change[near], (self.watched.weight * change)[near]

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
            slope, bend = (pull - matrix @ (point - phi)) @ step, step @ matrix @ step
            crossed = (excess > 0) != (excess + change > 0)
            if self.cost(crossed * np.abs(excess + change)) < 1e-4 * bend:
                break
            taken = self._best_length(slope, bend, excess, change)
            point, excess = point + taken * step, excess + taken * change
        return penalty


def _has_two_modes(logs: Array, mass: Array) -> Array:
    """Whether each column of log densities has a dip with some mass on both sides."""
    peaks = np.minimum(np.maximum.accumulate(logs), np.maximum.accumulate(logs[::-1])[::-1])
    return ((peaks > logs) & (np.abs(np.cumsum(mass, axis=0) - 0.5) < 0.499)).any(axis=0)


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
