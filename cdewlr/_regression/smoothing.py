"""A regression formula's smoothing parameters, by the Laplace marginal likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._regression.leverage import with_leverage
from cdewlr._regression.likelihood import FISHER_ROWS, RegressionLikelihood
from cdewlr._regression.rules import Rule
from cdewlr._solvers.base import safe_curvature
from cdewlr._solvers.penalty import Penalty
from cdewlr._solvers.smoothing import Smoothing, SmoothingUncertainty
from cdewlr._typing import Array

_MOST = 1e3  # the limit on a strength, relative to its columns' information: idle, to all purposes
_LONGEST_MOVE = 3.0  # in log strength, for one update
_FROZEN = 0.01  # within this many standard errors, the allowance for leverage is left as it is


@dataclass
class RegressionSmoothing(Smoothing):
    """``rules`` has one entry a group. No strength goes below ``least`` times its information.

    ``tolerance`` is the gain in marginal likelihood that is not worth another pass. ``leverage``
    asks for the allowance of that name.
    """

    rules: Sequence[Rule] = ()
    least: float = 0.0
    leverage: bool = False
    tolerance: float = 0.01

    def _ruled(self, name: str) -> Array:
        return np.array([getattr(rule, name) for rule in self.rules])

    @property
    def uncertainties(self) -> list[SmoothingUncertainty | None]:
        pairs = zip(self.rules, self.fixed, strict=True)
        return [rule.uncertainty if np.isnan(value) else None for rule, value in pairs]

    def penalty_at(
        self, likelihood: Likelihood, phi: Array, at: Evaluation, before: Penalty, settled: float
    ) -> Penalty:
        assert isinstance(likelihood, RegressionLikelihood)
        if not self.leverage or likelihood.n_rows > FISHER_ROWS:  # it is negligible there
            return self.penalty()
        if settled < _FROZEN:
            return Penalty(before.ridge, None, before.tilt)
        return with_leverage(likelihood, phi, at, self.diagonal())

    def edf(self, at: Evaluation) -> Array:
        """Each coefficient's effective degrees of freedom."""
        return 1 - self.diagonal() * (self._root(at) ** 2).sum(axis=1)

    def relaxation(self, at: Evaluation) -> Array:
        """How much of each coefficient's ridge a covariance should leave out.

        A shape that is shrunk to its base is not thereby known to be that. So each prior variance
        grows by ``relaxation`` times the variance that the data alone would leave.
        """
        size = self._in_theta(np.abs(np.diag(at.expected))) + 1e-300
        more = self._ruled("relaxation") * self.strength / size
        return (
            np.append(np.where(np.isnan(self.fixed), more / (1 + more), 0), 0)[self.group]
            * self.diagonal()
        )

    def _root(self, at: Evaluation) -> Array:
        """The expected information is used, since the observed can be far from definite."""
        matrix = at.expected.copy()
        np.fill_diagonal(matrix, matrix.diagonal() + self.diagonal())
        return safe_curvature(Evaluation(at.llf, at.score, matrix, matrix), Penalty())[1]

    def update(self, phi: Array, at: Evaluation, penalty: Penalty, distance: float) -> bool:
        if self._on_a_flat_ridge() or self.failure:
            return True
        self.llf.append(at.llf)
        start = self.strength
        # 1. Find how far each strength should move, and stop if that would gain little.
        pull = penalty.gradient(phi, at.score) + self.diagonal() * phi
        move, gain = self._moves(phi, at, pull)
        if gain < self.tolerance:
            return distance < 3 * np.sqrt(self.tolerance)
        # 2. Move. Passes over many rows are dear, so there the local quadratic is used again.
        self.strength = start * np.exp(move)
        for _ in range(6 if at.expected is at.information else 0):
            self.strength = self.strength * np.exp(0.7 * self._moves(phi, at, pull)[0])
        self._damp(start)
        return False

    def _moves(self, phi: Array, at: Evaluation, pull: Array) -> tuple[Array, float]:
        """Each log strength's move, and the gain to be expected from them all.

        ``pull`` is the objective's gradient without the smooths' ridge. Fellner and Schall move by
        F = log(edf / spent), which crawls where a term is nearly idle. This is Newton's step on
        F = 0, one group at a time. With A = λ V_gg and u = √λ θ_g, each unit of log λ changes edf
        by tr A² - tr A, and spent by uᵀu - 2 uᵀAu.
        """
        diagonal, root = self.diagonal(), self._root(at)
        best = phi + root @ (root.T @ (pull - diagonal * phi))
        edf, penalty_value, rate = np.empty((3, len(self.strength)))
        for g in range(len(self.strength)):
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
        charged = self.edf_multiplier * edf
        move = np.log(charged / penalty_value) / np.clip(rate, 0.15, None)
        size = self._in_theta(np.abs(np.diag(at.expected))) + 1e-300
        room = np.log(
            np.array(
                [
                    np.maximum(self.least * size, self._ruled("floor")),
                    np.minimum(_MOST * size, self._ruled("ceiling")),
                ]
            )
            / self.strength
        )
        move = np.maximum(np.minimum(move, room[1]), room[0])
        move = np.where(np.isnan(self.fixed), np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE), 0)
        gain = np.abs((charged - penalty_value) * np.expm1(-move)) / 4
        # A huge strength on its way down gains little at first, and much later.
        return move, float(gain.sum() + self.tolerance * np.any(move < -1))
