"""REML: what a scale and a shape must allow for the location's being fitted.

Left to the penalised likelihood, σ would shrink to nothing wherever the location follows single
rows, and the shape would sharpen round them. Integrating the location's coefficients out, by
Laplace's method, subtracts log|H| / 2, where H = Σ w I xxᵀ + S is their information and I is one
row's. With leverages h = w I xᵀH⁻¹x, the slope of log|H| / 2 is Σ h ∂log I / 2.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.likelihood import Evaluation
from cdewlr._regression.design import dense_width
from cdewlr._regression.likelihood import AdditiveLikelihood, Pass, WhiteRows
from cdewlr._runtime.jobs import blocks
from cdewlr._solvers.base import inverse_root
from cdewlr._solvers.penalty import Penalty, WorkingPenalty
from cdewlr._typing import Array

_HIGH_LEVERAGE = 0.1  # with a lower mean, steps do well without the curvature of log|H| in η
_HAT_ROWS = 400  # in one block of the hat matrix
# With more dense columns, leverages are found in single precision, at twice the speed. Only their
# sums count, and those then move the estimate by far less than the tolerance.
_WIDE = 256


@dataclass(frozen=True, kw_only=True)
class RemlPenalty(WorkingPenalty):
    """A step is judged on the restricted likelihood itself. The location has ``width`` columns."""

    width: int

    def objective(self, phi: Array, at: Evaluation) -> float:
        try:
            root = location_root(at, self.prior.diagonal()[: self.width])
        except np.linalg.LinAlgError:
            return -np.inf
        return at.llf - self.prior.diagonal() @ phi**2 / 2 + np.log(np.diag(root)).sum()


def location_root(at: Evaluation, ridge: Array) -> Array:
    """A step asks for this several times, so the evaluation remembers the last."""
    if (last := at.__dict__.get("_location_root")) is None or not np.array_equal(last[0], ridge):
        matrix = at.expected[: len(ridge), : len(ridge)].copy()
        # A trace on the diagonal, for columns that a subsample does not inform or tell apart.
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + 1e-14) + ridge + 1e-12)
        last = at.__dict__["_location_root"] = ridge, inverse_root(matrix)
    return last[1]


def restricted(likelihood: AdditiveLikelihood, phi: Array, at: Evaluation, ridge: Array) -> Penalty:
    """The diagonal ``ridge``, and log|H| / 2 as a quadratic about φ if the family has REML."""
    work, prior = likelihood.pass_at(phi), np.diag(ridge)
    if (slopes := work.member.information_slopes()) is None:
        return Penalty(prior)
    (in_eta, in_theta, second), own, first = slopes, work.own, work.blocks[0]
    root, chain = location_root(at, ridge[first]), likelihood.own_jacobian(phi)
    if len(root) > _WIDE and dense_width(likelihood.design.predictors[0]) == len(root):
        root = root.astype(np.float32)
    sums = likelihood.rows.total(functools.partial(_leverages, work, in_eta, root))
    total, slope, curvature = sums[0], sums[1:], np.zeros(prior.shape)
    if 2 * total > _HIGH_LEVERAGE * likelihood.nobs:
        curvature = likelihood.rows.total(functools.partial(_curvature, work, in_eta, root))
    slope[own], curvature[own, own] = total * in_theta @ chain, total * chain.T @ second @ chain
    tilt = curvature @ phi - slope
    np.fill_diagonal(curvature, curvature.diagonal() + ridge)
    return RemlPenalty(curvature, None, tilt, prior=prior, width=first.stop)


def _leverages(work: Pass, in_eta: Array, root: Array, rows: WhiteRows) -> Array:
    """Σ h / 2, and then the slope in the predictors' coefficients."""
    information = work.apply(work.member.information, rows)[0] * rows.responses.weight
    half, slope = information * rows.predictors[0].variance(root) / 2, np.zeros(len(work.point))
    for k in np.flatnonzero(in_eta):
        slope[work.blocks[k]] = in_eta[k] * rows.predictors[k].total(half)
    return np.append(half.sum(), slope)


def _curvature(work: Pass, in_eta: Array, root: Array, rows: WhiteRows) -> Array:
    """With the hat matrix P, that in log I is (diag P - P∘P) / 2. It only guides a step, so P is
    taken as block diagonal, and in single precision if the location is wide, even with groups.
    """
    out = np.zeros((len(work.point),) * 2)
    root = root.astype(np.float32, copy=False) if len(root) > _WIDE else root
    for some in (rows[block] for block in blocks(len(rows), 1, _HAT_ROWS)):
        information = work.apply(work.member.information, some)[0] * some.responses.weight
        u = root.T @ (some.predictors[0].dense() * np.sqrt(information)).astype(root.dtype)
        hat = u.T @ u
        for k in np.flatnonzero(in_eta):
            v, block = in_eta[k] * some.predictors[k].dense(), work.blocks[k]
            out[block, block] += v @ (np.diag(np.diag(hat)) - hat**2) @ v.T / 2
    return out
