"""What the solvers share: their options, their record and Newton's direction."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from cdewlr._likelihood.likelihood import Evaluation, Likelihood
from cdewlr._solvers import arrow
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array

_LARGE = 300  # from this size, it is worth looking for a sparse block before factoring
ROUNDING_DISTANCE = 1e-3  # closer than this, in standard errors, llf no longer shows progress
NEAR_ENOUGH = 0.05  # the distance allowed to a method that has a stopping rule of its own
# Once the squared distance is under this much a row, the fitted densities overlap the best ones,
# and the local quadratic can be trusted.
NEAR_PER_ROW = 0.05


@dataclass(frozen=True)
class SolverOptions:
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
class History:
    """The path of a fit. ``distance`` is the Newton decrement: standard errors still to go."""

    params: list[Array] = field(default_factory=list)
    llf: list[float] = field(default_factory=list)
    distance: list[float] = field(default_factory=list)

    def add(self, theta: Array, llf: float, distance: float) -> None:
        self.params.append(theta)
        self.llf.append(llf)
        self.distance.append(distance)

    def then(self, later: History) -> History:
        """This path, continued by one that starts at its last point."""
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return History(*(first[:-1] + second for first, second in pairs))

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
    history: History
    failure: str | None = None
    penalty: Penalty = field(default_factory=Penalty)
    integration_error: float = 0.0
    noise: Array | None = None
    extras: dict[str, Array] = field(default_factory=dict)


def inverse_root(matrix: Array) -> Array:
    """L with L Lᵀ the inverse of a positive definite matrix; else ``LinAlgError``.

    L is triangular in some order of its rows and columns, so its diagonal gives its determinant.
    """
    diagonal = np.diag(matrix)
    if not ((diagonal > 0).all() and np.isfinite(matrix).all()):
        raise linalg.LinAlgError("not positive definite")
    if not len(matrix):
        return matrix
    scale = diagonal**-0.5
    if len(matrix) > _LARGE and (root := arrow.inverse_root(matrix, inverse_root)) is not None:
        return root
    root = linalg.cholesky(matrix * scale * scale[:, None], check_finite=False)
    return scale[:, None] * linalg.lapack.dtrtri(root)[0]


def safe_curvature(at: Evaluation, penalty: Penalty) -> tuple[Array, Array]:
    """A positive definite stand-in for the penalised information, and its inverse root.

    Censoring can make the observed information indefinite. It is then blended with the
    complete-data information, and as a last resort its diagonal is raised.
    """
    observed = penalty.curvature(at.information)
    with contextlib.suppress(linalg.LinAlgError):
        return observed, inverse_root(observed)
    complete = penalty.curvature(at.expected)
    blends = () if at.information is at.expected else (0.1, 0.5, 1.0)
    size = np.abs(np.diag(complete))
    size = size + 1e-6 * size.max() + 1e-100
    for blend, lift in [(b, 0.0) for b in blends] + [(1.0, 10.0**k) for k in range(-14, 7, 2)]:
        matrix = observed + blend * (complete - observed)
        matrix = matrix + np.diag(lift * size) if lift else matrix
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


def stopped_short(reason: str, distance: float, cure: str) -> str:
    return f"{reason}, about {distance:.3g} standard errors from the maximum. {cure}"


def symmetric_root(matrix: Array) -> Array:
    """A square root of a positive semi-definite matrix, whatever its scaling."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    safe = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(matrix / safe / safe[:, None])
    return size[:, None] * vectors * np.sqrt(np.maximum(values, 0))
