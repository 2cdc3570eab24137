"""What the solvers share: their options, their record, Newton's direction and step control."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from cdewlr._numerics.likelihood import Evaluation, Likelihood
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array

ROUNDING_DISTANCE = 1e-3  # closer than this, in standard errors, llf no longer shows progress
NEAR_ENOUGH = 0.05  # the distance allowed to a method that has a stopping rule of its own


@dataclass(frozen=True)
class Options:
    """``one_group`` says that all rows share one normaliser, as in a Poisson process."""

    names: Sequence[str]
    tol: float = 1e-6
    maxiter: int | None = None
    published: bool = False
    W: float = 1e8
    controls: int = 10
    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    one_group: bool = False


@dataclass
class Trace:
    """The path of a fit. ``distance`` is the Newton decrement: standard errors still to go."""

    params: list[Array] = field(default_factory=list)
    llf: list[float] = field(default_factory=list)
    distance: list[float] = field(default_factory=list)

    def add(self, theta: Array, llf: float, distance: float) -> None:
        self.params.append(theta)
        self.llf.append(llf)
        self.distance.append(distance)

    @property
    def rounds(self) -> int:
        return len(self.llf) - 1


@dataclass(frozen=True)
class Solution:
    """``failure`` says why the fit has not converged. ``noise`` is subsampling covariance."""

    method: str
    likelihood: Likelihood
    phi: Array
    at: Evaluation
    trace: Trace
    failure: str | None = None
    penalty: Penalty = field(default_factory=Penalty)
    integration_error: float = 0.0
    noise: Array | None = None
    extras: dict[str, Any] = field(default_factory=dict)


def inverse_root(matrix: Array) -> Array:
    """L with L Lᵀ the inverse of a positive definite matrix; else ``LinAlgError``."""
    diagonal = np.diag(matrix)
    if not ((diagonal > 0).all() and np.isfinite(matrix).all()):
        raise linalg.LinAlgError("not positive definite")
    if not len(matrix):
        return matrix
    scale = diagonal**-0.5
    root = linalg.cholesky(matrix * scale * scale[:, None], check_finite=False)
    return scale[:, None] * linalg.lapack.dtrtri(root)[0]


def safe_curvature(at: Evaluation, penalty: Penalty) -> tuple[Array, Array]:
    """A positive definite stand-in for the penalised information, and its inverse root.

    Censoring can make the observed information indefinite. It is then blended with the
    complete-data information, and as a last resort its diagonal is raised.
    """
    observed, complete = penalty.curvature(at.information), penalty.curvature(at.complete)
    blends = (0.0,) if at.information is at.complete else (0.0, 0.1, 0.5, 1.0)
    size = np.abs(np.diag(complete))
    size = size + 1e-6 * size.max() + 1e-100
    for blend, lift in [(b, 0.0) for b in blends] + [(1.0, 10.0**k) for k in range(-14, 7, 2)]:
        matrix = observed + blend * (complete - observed) + np.diag(lift * size)
        try:
            return matrix, inverse_root(matrix)
        except linalg.LinAlgError:
            continue
    return np.eye(len(size)), np.eye(len(size))


def newton_step(phi: Array, at: Evaluation, penalty: Penalty) -> tuple[Array, float]:
    """The step to the maximum of the local quadratic, and its length in standard errors."""
    matrix, root = safe_curvature(at, penalty)
    gradient = penalty.gradient(phi, at.score)
    if penalty.lasso is not None:
        step = penalty.lasso_step(phi, gradient, matrix)
        return step, float(np.sqrt(max(step @ matrix @ step, 0)))
    white = root.T @ gradient
    return root @ white, float(np.linalg.norm(white))


def line_search(
    likelihood: Likelihood, phi: Array, at: Evaluation, step: Array, penalty: Penalty
) -> tuple[Array, Evaluation] | None:
    """Shorten a step until it raises the objective. None if no length does."""
    base = at.llf - penalty.value(phi)
    slope = penalty.gradient(phi, at.score) @ step
    rounding = 1e-11 * (likelihood.nobs + abs(at.llf))
    if abs(slope) < ROUNDING_DISTANCE**2 * 100:
        rounding = max(rounding, 1e-3)
    length = 1.0
    for attempt in range(80):
        trial = phi + length * step
        there = likelihood.evaluate(trial)
        if there.finite and there.llf - penalty.value(trial) >= base - rounding:
            # Where censoring bends the objective upwards, the safeguarded step is too timid.
            timid = not attempt and step @ penalty.curvature(at.information) @ step < 0.3 * slope
            return _lengthen(likelihood, phi, step, there, penalty) if timid else (trial, there)
        length *= 0.5 if attempt < 3 else 0.1 if attempt < 20 else 1e-3
        if np.array_equal(phi + length * step, phi):
            break
    return None


def _lengthen(
    likelihood: Likelihood, phi: Array, step: Array, there: Evaluation, penalty: Penalty
) -> tuple[Array, Evaluation]:
    for _ in range(6):
        further = likelihood.evaluate(phi + 2 * step)
        gain = further.llf - there.llf - penalty.value(phi + 2 * step) + penalty.value(phi + step)
        if not (further.finite and gain > 0):
            break
        step, there = 2 * step, further
    return phi + step, there


def stopped_short(reason: str, distance: float, cure: str) -> str:
    return f"{reason}, about {distance:.3g} standard errors from the maximum. {cure}"
