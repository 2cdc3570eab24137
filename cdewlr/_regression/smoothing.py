"""A regression formula's smoothing parameters, by the Laplace marginal likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._regression.design import RegressionDesign
from cdewlr._regression.likelihood import AdditiveLikelihood
from cdewlr._regression.reml import restricted
from cdewlr._solvers.base import safe_curvature
from cdewlr._solvers.penalty import Penalty, WorkingPenalty
from cdewlr._solvers.smoothing import Rule, Smoothing, SmoothingUncertainty
from cdewlr._typing import Array

_MOST = 1e3  # the limit on a strength, relative to its columns' information: idle, to all purposes
_LONGEST_MOVE = 3.0  # in log strength, for one update
_FROZEN = 0.01  # within this many standard errors, the REML term is left as it is
# An automatic scale's terms are mostly idle, so their degrees of freedom count this many times,
# and more if there are many terms for each row: some of them will then seem to matter by luck.
_SCALE_MULTIPLIER, _CROWDING, _MOST_SCALE_MULTIPLIER = 1.4, 6.0, 3.5
# With no REML, a scale can also shrink round a few rows. So a term's standard deviation in the log
# scale is at most the number of rows over this. A censored row counts for half.
_ROWS_FOR_A_SCALE = 300
# In a learned family with few rows, so do a location's: 1 + this / rows, and at most the next.
_FEW_ROWS, _MOST_MULTIPLIER = 80, 2.2
# An automatic scale and a learned shape are mostly idle, and so less uncertain than a term that the
# user asked for. The full amount would inflate the location's standard errors by half.
_UNASKED = SmoothingUncertainty(unseen=0.15, precision=0.005)


def rules_for(design: RegressionDesign, nobs: float, unit: Array, events: float) -> dict[str, Rule]:
    """The smoothing parameters that are not chosen in the usual way. ``unit`` is (θ / φ)²."""
    found = {
        design.family.own_label(name): rule for name, rule in design.family.rules(nobs).items()
    }
    if design.family.learned:
        found = {name: replace(rule, uncertainty=_UNASKED) for name, rule in found.items()}
        rule = Rule(edf_multiplier=min(1 + _FEW_ROWS / nobs, _MOST_MULTIPLIER))
        found |= {c.penalty: rule for c in design.predictors[0].columns if not c.random}
    for each, block in zip(design.predictors, design.blocks, strict=True):
        if each.formula == "auto":
            names = {column.penalty for column in design.columns[block]} - {""}
            most = min(_SCALE_MULTIPLIER + _CROWDING * len(names) / nobs, _MOST_SCALE_MULTIPLIER)
            variance = (
                (events / _ROWS_FOR_A_SCALE) ** 2
                if design.family.by_observed_information
                else np.inf
            )
            for name in names:
                own = np.array([column.penalty == name for column in design.columns])
                floor = float(np.sum(1 / unit[own]) / variance)
                found[name] = Rule(edf_multiplier=most, floor=floor, uncertainty=_UNASKED)
    return found


@dataclass
class RegressionSmoothing(Smoothing):
    """No parameter goes below ``least`` times its columns' information."""

    least: float = 0.0
    reml: bool = False

    def penalty_at(
        self, likelihood: Likelihood, phi: Array, at: Evaluation, before: Penalty, settled: float
    ) -> Penalty:
        assert isinstance(likelihood, AdditiveLikelihood)
        if not self.reml or likelihood.asymptotic:
            return self.penalty()
        if settled < _FROZEN and isinstance(before, WorkingPenalty):
            return WorkingPenalty(before.ridge, None, before.tilt, prior=before.prior)
        return restricted(likelihood, phi, at, self.diagonal())

    def root(self, at: Evaluation) -> Array:
        """The expected information is used, since the observed can be far from definite."""
        matrix = at.expected.copy()
        np.fill_diagonal(matrix, matrix.diagonal() + self.diagonal())
        return safe_curvature(Evaluation(at.llf, at.score, matrix, matrix), Penalty())[1]

    def update(self, phi: Array, at: Evaluation, penalty: Penalty, distance: float) -> bool:
        if self._on_a_flat_ridge() or self.failure:
            return True
        self.llf.append(at.llf)
        start = self.parameters
        # 1. Find how far each strength should move, and stop if that would gain little.
        pull = penalty.gradient(phi, at.score) + self.diagonal() * phi
        move, gain = self._moves(phi, at, pull)
        if gain < self.tolerance:
            return distance < 3 * np.sqrt(self.tolerance)
        # 2. Move. Passes over many rows are dear, so there the local quadratic is used again.
        self.parameters = start * np.exp(move)
        for _ in range(6 if at.expected is at.information else 0):
            self.parameters = self.parameters * np.exp(0.7 * self._moves(phi, at, pull)[0])
        self._damp(start)
        return False

    def _moves(self, phi: Array, at: Evaluation, pull: Array) -> tuple[Array, float]:
        """Each log strength's move, and the gain to be expected from them all.

        ``pull`` is the objective's gradient without the smooths' ridge. Fellner and Schall move by
        F = log(edf / spent), which crawls where a term is nearly idle. This is Newton's step on
        F = 0, one group at a time. With A = λ V_gg and u = √λ θ_g, each unit of log λ changes edf
        by tr A² - tr A, and spent by uᵀu - 2 uᵀAu.
        """
        diagonal, root = self.diagonal(), self.root(at)
        best = phi + root @ (root.T @ (pull - diagonal * phi))
        edf, penalty_value, rate = np.empty((3, len(self.parameters)))
        for g in range(len(self.parameters)):
            own = self.group == g
            scaled, u = root[own] * np.sqrt(diagonal[own, None]), best[own] * np.sqrt(diagonal[own])
            shrunk = np.einsum("gk,gk->g", scaled, scaled)
            # A group of very many is a random effect, whose A is close to diagonal.
            squared = np.sum((scaled @ scaled.T if len(u) < 600 else shrunk) ** 2)
            edf[g], penalty_value[g] = max(len(u) - shrunk.sum(), 1e-12), u @ u + 1e-300
            rate[g] = (
                1
                + (shrunk.sum() - squared) / edf[g]
                - 2 * np.sum((u @ scaled) ** 2) / penalty_value[g]
            )
        counted = self.edf_multiplier * edf
        move = np.log(counted / penalty_value) / np.clip(rate, 0.15, None)
        size = self._in_theta(np.abs(np.diag(at.expected))) + 1e-300
        least = np.maximum(self.least * size, self.ruled("floor"))
        room = np.log([least, np.minimum(_MOST * size, self.ruled("ceiling"))] / self.parameters)
        move = np.maximum(np.minimum(move, room[1]), room[0])
        move = np.where(np.isnan(self.fixed), np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE), 0)
        gain = np.abs((counted - penalty_value) * np.expm1(-move)) / 4
        # A huge strength on its way down gains little at first, and much later.
        return move, float(gain.sum() + self.tolerance * np.any(move < -1))
