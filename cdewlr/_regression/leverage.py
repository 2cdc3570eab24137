"""What the scale and the shape must allow for the location's having been fitted.

Left to the penalised likelihood, σ would shrink to nothing wherever the location follows single
rows, and the shape would sharpen round them. Integrating the location's coefficients out, by
Laplace's method, subtracts log|H| / 2, where H = I Σ w xxᵀ/σ² + ridge is their information and
I = E(e′²) is the shape's information for location. For a normal shape this is REML.

With leverages h = w I xᵀH⁻¹x / σ², the slope of log|H| / 2 is -h in each row's log σ, and Σ h / 2
in log I.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.likelihood import Evaluation
from cdewlr._regression.likelihood import RegressionLikelihood
from cdewlr._regression.responses import Prepared
from cdewlr._solvers.base import inverse_root
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array

_FEW_ROWS = 400  # up to here the curvature in log σ matters, and the hat matrix is cheap


@dataclass(frozen=True, kw_only=True)
class PenaltyWithLeverage(Penalty):
    """``ridge`` and ``tilt`` hold the allowance as a quadratic about one φ, to guide a step.

    The step is judged on the allowance itself. ``diagonal`` is the smooths' own ridge, whose first
    ``width`` entries are the location's.
    """

    diagonal: Array
    width: int

    def objective(self, phi: Array, at: Evaluation) -> float:
        try:
            root = _location_root(at, self.diagonal[: self.width])
        except np.linalg.LinAlgError:
            return -np.inf
        return at.llf - self.diagonal @ phi**2 / 2 + np.log(np.diag(root)).sum()


def _location_root(at: Evaluation, ridge: Array) -> Array:
    """A step asks for this several times, so the evaluation remembers the last."""
    if (last := at.__dict__.get("_location_root")) is None or not np.array_equal(last[0], ridge):
        matrix = at.expected[: len(ridge), : len(ridge)].copy()
        # A trace on the diagonal, for columns that a subsample does not inform or tell apart.
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + 1e-14) + ridge + 1e-12)
        last = at.__dict__["_location_root"] = ridge, inverse_root(matrix)
    return last[1]


def with_leverage(
    likelihood: RegressionLikelihood, phi: Array, at: Evaluation, diagonal: Array
) -> PenaltyWithLeverage:
    (location, scale, shape), work = likelihood.design.blocks, likelihood.pass_at(phi)
    slope, curvature = np.zeros(len(phi)), np.zeros((len(phi), len(phi)))
    root = _location_root(at, diagonal[location]) * np.sqrt(work.location_information)
    total, *slope[scale] = likelihood.contributions.total(
        functools.partial(_leverages, work.point, root)
    )
    if likelihood.n_rows <= _FEW_ROWS:
        found = likelihood.contributions.collect(functools.partial(_whitened, work.point, root))
        u, v = map(np.hstack, zip(*found, strict=True))
        hat = u.T @ u
        curvature[scale, scale] = 2 * v @ (np.diag(np.diag(hat)) - hat**2) @ v.T
    if likelihood.kernel.size:
        first, second = _sharpness_derivatives(likelihood, phi)
        slope[shape], curvature[shape, shape] = total / 2 * first, total / 2 * second
    tilt = curvature @ phi - slope
    np.fill_diagonal(curvature, curvature.diagonal() + diagonal)
    return PenaltyWithLeverage(curvature, None, tilt, diagonal=diagonal, width=location.stop)


def _precision(point: Array, rows: Prepared) -> Array:
    return rows.weight * np.exp(-2 * rows.covariates.place(point)[1])


def _leverages(point: Array, root: Array, rows: Prepared) -> Array:
    """Σ h, and then the slope -Σ h v in the scale's coefficients."""
    h = _precision(point, rows) * rows.covariates.location.variance(root)
    return np.append(h.sum(), -rows.covariates.scale.total(h))


def _whitened(point: Array, root: Array, rows: Prepared) -> tuple[Array, Array]:
    """u, whose inner products are the hat matrix, and the scale's columns."""
    u = root.T @ rows.covariates.location.dense() * np.sqrt(_precision(point, rows))
    return u, rows.covariates.scale.dense()


def _sharpness_derivatives(likelihood: RegressionLikelihood, phi: Array) -> tuple[Array, Array]:
    """The gradient of log I in the shape's coordinates, and a stand-in for its Hessian.

    With g = 2h′ + e′(h - E h), I's gradient is E(e′g). E(ggᵀ) / 2 is the Gauss-Newton Hessian.
    """
    work, shape, reference = likelihood.pass_at(phi), likelihood.kernel, likelihood.reference
    z, mass = likelihood.nodes.y, work.mass
    node, row = np.nonzero(mass > 1e-30)
    on = shape.along(work.theta, reference[row], z[node])
    mean = shape.average(work.theta, reference, z, mass / mass.sum(axis=0))
    g = 2 * on.feature_slopes + on.slope * (on.features - mean[:, row])
    g = likelihood.shape_jacobian(work).T @ g
    weighted = g * mass[node, row] / work.location_information
    return weighted @ on.slope, weighted @ g.T / 2
