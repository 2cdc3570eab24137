"""Smoothing parameters by Fellner-Schall updates of the Laplace marginal likelihood.

With information H, penalty S = Σ λ_g I_g and V = (H + S)⁻¹, the coefficients θ_g of group g have
effective degrees of freedom edf_g = Σ_k (1 - λ_g V_kk). The marginal likelihood's slope in
log λ_g is (edf_g - λ_g ‖θ_g‖²) / 2, and the update λ_g ← edf_g / ‖θ_g‖² moves uphill.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._solvers.base import safe_curvature
from cdewlr._solvers.guard import Guard
from cdewlr._solvers.penalty import Penalty, Prior
from cdewlr._typing import Array

_INNER_UPDATES = 3  # for each pass over the data; more would outrun the quadratic approximation
_LONGEST_MOVE = 20  # for the same reason, the factor by which one pass may change a strength
_MAX_UPDATES = 100  # ordinary searches take ten to thirty
_SETTLED_DISTANCE = 0.3  # in standard errors: from further off, the fit may yet unsettle them
# Limits on a strength, relative to its columns' information. A sharp edge in the data asks for
# ever less penalty; below _LEAST the covariance would lose more than half of its digits.
_LEAST, _MOST = 1e-8, 1e3


class SmoothingUncertainty(NamedTuple):
    """``unseen`` is the variance of an effect that stays credible, in squared standard errors.
    ``precision`` is that of a prior on log λ. See ``_covariance/smoothing_error.py``.
    """

    unseen: float = 1.0
    precision: float = 0.0


@dataclass(frozen=True)
class Rule:
    """A smoothing parameter is ``fixed``, or else estimated between ``floor`` and ``ceiling``.

    With an ``edf_multiplier`` above 1, an idle term vanishes sooner. A covariance allows for the
    parameter's ``uncertainty``.
    """

    fixed: float = np.nan
    edf_multiplier: float = 1.0
    floor: float = 0.0
    ceiling: float = np.inf
    uncertainty: SmoothingUncertainty = SmoothingUncertainty()


def effective_df(root: Array, ridge: Array) -> Array:
    """Each coefficient's edf, the diagonal of I - V S, from a root of V and S or its diagonal."""
    pulled = ridge @ root if ridge.ndim == 2 else ridge[:, None] * root
    return root.any(axis=1) - np.einsum("pk,pk->p", pulled, root)


@dataclass
class Smoothing(Prior):
    """The search's state. Coefficient k has penalty ``parameters[group[k]] · θ_k² / 2``.

    ``group`` is -1 for an unpenalised coefficient, and ``unit`` is (θ_k / φ_k)².
    """

    group: Array
    unit: Array
    rules: Sequence[Rule]
    parameters: Array = field(default_factory=lambda: np.empty(0))
    llf: list[float] = field(default_factory=list)
    last_move: Array | float = 0.0
    pace: Array | float = 1.0
    guard: Guard | None = None
    guarding: bool = False
    tolerance: float = 0.01  # the gain in marginal likelihood that is not worth another pass

    tunable = True

    def __post_init__(self) -> None:
        self.fixed, self.edf_multiplier = self.ruled("fixed"), self.ruled("edf_multiplier")

    def ruled(self, name: str) -> Array:
        return np.array([getattr(rule, name) for rule in self.rules], dtype=float)

    def root(self, at: Evaluation) -> Array:
        """A root of the inverse penalised information, from which the edf are counted."""
        return safe_curvature(at, self.penalty())[1]

    @property
    def first_members(self) -> Array:
        """The first coefficient of each group."""
        return np.unique(np.append(self.group, -1), return_index=True)[1][1:]

    def _sum(self, values: Array) -> Array:
        return np.bincount(self.group + 1, values, len(self.fixed) + 1)[1:]

    def _in_theta(self, information: Array) -> Array:
        """Each group's total of a diagonal information, converted from φ to θ."""
        return self._sum(information / np.where(self.group < 0, 1, self.unit))

    def diagonal(self) -> Array:
        """The ridge on each φ."""
        return np.append(self.parameters, 0)[self.group] * self.unit

    def penalty(self) -> Penalty:
        return Penalty(np.diag(self.diagonal()))

    def penalty_at(
        self, likelihood: Likelihood, phi: Array, at: Evaluation, before: Penalty, settled: float
    ) -> Penalty:
        """The guard joins in once the fit is near enough for its strengths to be tuned."""
        if self.guard is None or not self.guarding:
            return self.penalty()
        return self.guard.penalty(phi, at, np.diag(self.diagonal()))

    def begin(self) -> None:
        """Start each penalty at about one row's information, unless a pilot fit came first."""
        self.llf, self.last_move, self.pace = [], 0.0, 1.0
        if not self.parameters.size:
            guess = self._in_theta(np.ones(len(self.group)))
            self.parameters = np.where(np.isnan(self.fixed), guess, self.fixed)

    def for_share(self, share: float) -> Smoothing:
        return self  # the pilot's strengths are the start for the full search

    @property
    def failure(self) -> str | None:
        if len(self.llf) < _MAX_UPDATES:
            return None
        return "The smoothing parameters have not settled. Lower k, or fix them with smoothing=."

    def update(self, phi: Array, at: Evaluation, penalty: Penalty, distance: float) -> bool:
        """Improve the strengths, and then the guard. True once both have settled."""
        if self.guard is None:
            return self._improve(phi, at, penalty, distance)
        if not self.guarding:
            self.guarding = True
            return False
        if not self._improve(phi, at, penalty, distance):
            return False
        tighter = self.guard.tightened(phi)
        self.guard = tighter or self.guard
        return tighter is None

    def _improve(self, phi: Array, at: Evaluation, penalty: Penalty, distance: float) -> bool:
        free, start = np.isnan(self.fixed), self.parameters
        rest = Penalty(penalty.curvature(-np.diag(self.diagonal())), None, penalty.tilt)
        if self._on_a_flat_ridge() or self.failure or not free.any():
            return True
        self.llf.append(at.llf)
        size = self._in_theta(np.diag(at.expected))
        # 1. Stop if the marginal likelihood is already level in every strength.
        edf, penalty_value = self._balance(phi, at, rest)
        if self._level(edf, penalty_value, start < 2 * _LEAST * size)[free].all():
            return distance < _SETTLED_DISTANCE
        # 2. Otherwise apply the update a few times, which needs no pass over the data.
        least, most = np.minimum(_LEAST * size, start), np.maximum(_MOST * size, start)
        for inner in range(_INNER_UPDATES):
            if inner:
                edf, penalty_value = self._balance(phi, at, rest)
            proposal = self.parameters * np.clip(edf / penalty_value, 1e-2, 1e2)
            proposal = np.clip(proposal, start / _LONGEST_MOVE, start * _LONGEST_MOVE)
            self.parameters = np.where(free, np.clip(proposal, least, most), self.fixed)
        # 3. Take as much of that move as has proved safe.
        self._damp(start)
        return False

    def _balance(self, phi: Array, at: Evaluation, rest: Penalty) -> tuple[Array, Array]:
        """Each group's degrees of freedom as charged, and the penalty λ‖θ‖² that it pays."""
        diagonal = self.diagonal()
        penalty = Penalty(rest.curvature(np.diag(diagonal)), None, rest.tilt)
        root = safe_curvature(at, penalty)[1]
        best = phi + root @ (root.T @ penalty.gradient(phi, at.score))
        edf = np.maximum(self._sum(effective_df(root, diagonal)), 1e-12)
        return self.edf_multiplier * edf, self._sum(diagonal * best**2) + 1e-300

    @staticmethod
    def _level(edf: Array, penalty_value: Array, at_floor: Array) -> Array:
        """Whether each strength may stay. freedom - spent is twice the slope in log λ."""
        flat = np.abs(edf - penalty_value) < 0.02 + 0.005 * edf
        # A huge strength has a flat slope too, but may be on its way down.
        return (flat & (edf > 0.8 * penalty_value)) | (at_floor & (edf < penalty_value))

    def _on_a_flat_ridge(self) -> bool:
        """There the strengths can wander for ever while the fit stays put."""
        return len(self.llf) >= 20 and np.ptp(self.llf[-8:]) < 1

    def _damp(self, start: Array) -> None:
        """The information moves with the fit, which can set up a cycle, so slow what turns back."""
        # Rounding the move keeps the search from magnifying differences in the last digits,
        # such as those between two ways of partitioning the same rows.
        move = np.round(np.log(self.parameters / start), 3)
        turned = move * self.last_move < 0
        self.pace = np.where(turned, self.pace / 2, np.minimum(1.25 * self.pace, 1))
        self.parameters, self.last_move = start * np.exp(self.pace * move), move
