"""Smoothing parameters by Fellner-Schall updates of the Laplace marginal likelihood."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cdewlr._numerics.likelihood import Evaluation
from cdewlr._solvers.base import safe_curvature
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array

_INNER_UPDATES = 3
_MAX_UPDATES = 100
# Limits on a strength, relative to its columns' information. A sharp edge in the data asks for
# ever less penalty; below _LEAST the covariance would lose more than half of its digits.
_LEAST, _MOST = 1e-8, 1e3


@dataclass
class Smoothing:
    """The search's state. Coefficient k has penalty ``strength[group[k]] · θ_k² / 2``.

    ``group`` is -1 for an unpenalised coefficient, and ``unit`` is (θ_k / φ_k)².
    ``fixed`` is NaN for a strength that is to be estimated.
    """

    group: Array
    unit: Array
    fixed: Array
    strength: Array = field(default_factory=lambda: np.empty(0))
    llf: list[float] = field(default_factory=list)
    last_move: Array | float = 0.0
    pace: Array | float = 1.0

    def _sum(self, values: Array) -> Array:
        return np.bincount(self.group + 1, values, len(self.fixed) + 1)[1:]

    def _in_theta(self, information: Array) -> Array:
        """Each group's total of a diagonal information, converted from φ to θ."""
        return self._sum(information / np.where(self.group < 0, 1, self.unit))

    def _diagonal(self) -> Array:
        return np.append(self.strength, 0)[self.group] * self.unit

    def penalty(self) -> Penalty:
        return Penalty(np.diag(self._diagonal()))

    def begin(self) -> None:
        """Start each penalty at about one row's information, unless a pilot fit came first."""
        self.llf, self.last_move, self.pace = [], 0.0, 1.0
        if not self.strength.size:
            guess = self._in_theta(np.ones(len(self.group)))
            self.strength = np.where(np.isnan(self.fixed), guess, self.fixed)

    @property
    def exhausted(self) -> bool:
        return len(self.llf) >= _MAX_UPDATES

    def update(self, phi: Array, at: Evaluation, distance: float) -> bool:
        """Improve the strengths on the local quadratic. True once they have settled."""
        free, start = np.isnan(self.fixed), self.strength
        # On a flat ridge the strengths can wander for ever while the fit stays put.
        still = len(self.llf) >= 20 and np.ptp(self.llf[-8:]) < 1
        if still or self.exhausted or not free.any():
            return True
        self.llf.append(at.llf)
        size = self._in_theta(np.diag(at.complete))
        least, most = np.minimum(_LEAST * size, start), np.maximum(_MOST * size, start)
        for inner in range(_INNER_UPDATES):
            diagonal = self._diagonal()
            root = safe_curvature(at, self.penalty())[1]
            best = phi + root @ (root.T @ (at.score - diagonal * phi))
            freedom = np.maximum(self._sum(1 - diagonal * (root**2).sum(axis=1)), 1e-12)
            spent = self._sum(diagonal * best**2) + 1e-300
            ratio = np.clip(freedom / spent, 1e-2, 1e2)
            # freedom - spent is twice the marginal likelihood's slope in log strength.
            settled = (np.abs(freedom - spent) < 0.02 + 0.005 * freedom) & (ratio > 0.8)
            settled |= (ratio < 1) & (start < 2 * _LEAST * size)
            if inner == 0 and settled[free].all():
                return distance < 0.3
            proposal = np.clip(self.strength * ratio, start / 20, start * 20)
            self.strength = np.where(free, np.clip(proposal, least, most), self.fixed)
        # The information moves with the fit, which can set up a cycle, so slow what turns back.
        # Rounding the move keeps the search from magnifying differences in the last digits,
        # such as those between two ways of partitioning the same rows.
        move = np.round(np.log(self.strength / start), 3)
        turned = move * self.last_move < 0
        self.pace = np.where(turned, self.pace / 2, np.minimum(1.25 * self.pace, 1))
        self.strength, self.last_move = start * np.exp(self.pace * move), move
        return False
