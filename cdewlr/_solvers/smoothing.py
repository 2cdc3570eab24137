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
    updates: int = 0
    last_move: Array | float = 0.0
    pace: Array | float = 1.0

    def _sum(self, values: Array) -> Array:
        return np.bincount(self.group + 1, values, len(self.fixed) + 1)[1:]

    def _diagonal(self) -> Array:
        return np.append(self.strength, 0)[self.group] * self.unit

    def penalty(self) -> Penalty:
        return Penalty(np.diag(self._diagonal()))

    def begin(self) -> None:
        """Start each penalty at about one row's information, unless a pilot fit came first."""
        self.updates, self.last_move, self.pace = 0, 0.0, 1.0
        if not self.strength.size:
            guess = self._sum(1 / np.where(self.group < 0, 1, self.unit))
            self.strength = np.where(np.isnan(self.fixed), guess, self.fixed)

    def update(self, phi: Array, at: Evaluation) -> bool:
        """Improve the strengths on the local quadratic. True once they have settled."""
        free = np.isnan(self.fixed)
        if self.updates >= _MAX_UPDATES or not free.any():
            return True
        self.updates += 1
        start = self.strength
        # On a flat ridge the strengths can wander while the fit stays put, so a long search
        # accepts a larger slope, though never one that matters statistically.
        tolerance = min(0.02 * 1.2 ** max(self.updates - 15, 0), 0.5)
        size = self._sum(np.diag(at.complete) / np.where(self.group < 0, 1, self.unit))
        for inner in range(_INNER_UPDATES):
            diagonal = self._diagonal()
            root = safe_curvature(at, self.penalty())[1]
            best = phi + root @ (root.T @ (at.score - diagonal * phi))
            freedom = np.maximum(self._sum(1 - diagonal * (root**2).sum(axis=1)), 1e-12)
            spent = self._sum(diagonal * best**2) + 1e-300
            ratio = np.clip(freedom / spent, 1e-2, 1e2)
            # freedom - spent is twice the marginal likelihood's slope in log strength.
            settled = np.abs(freedom - spent) < tolerance + 0.005 * freedom
            settled &= (ratio > 0.8) | (tolerance > 0.1)
            if inner == 0 and settled[free].all():
                return True
            proposal = np.clip(self.strength * ratio, start / 20, start * 20)
            proposal = np.minimum(proposal, np.maximum(1e3 * size, start))
            self.strength = np.where(free, proposal, self.fixed)
        # The information moves with the fit, which can set up a cycle. Slow what turns back.
        move = np.log(self.strength / start)
        turned = move * self.last_move < 0
        self.pace = np.where(turned, self.pace / 2, np.minimum(1.25 * self.pace, 1))
        self.strength, self.last_move = start * np.exp(self.pace * move), move
        return False

    @property
    def exhausted(self) -> bool:
        return self.updates >= _MAX_UPDATES
