"""What every shape offers, and the named ones. A shape is a kernel in z."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from cdewlr._families.location_scale.skew_t import SkewT
from cdewlr._formula.design import Column, Design
from cdewlr._likelihood.kernels import DENSE_CELLS, Covariates, Kernel
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.sums import Integrals, Summer
from cdewlr._regression.family import Ratio
from cdewlr._regression.predictors import Predictor
from cdewlr._runtime.jobs import blocks
from cdewlr._solvers.smoothing import Rule
from cdewlr._typing import Array

NAMED = ("normal", "logistic", "gumbel", "t")
RATIOS = {  # what a shift in z multiplies
    "gumbel": Ratio("hazard", "the hazards, which are proportional", -1),
    "logistic": Ratio("odds", "the odds that the response exceeds a value, whichever that is"),
}


@dataclass(frozen=True)
class Along:
    """A shape at one z a row: e, ∂e/∂z and ∂²e/∂z² (n,), then h = ∂e/∂θ and ∂h/∂z (d, n).

    ``curvature`` takes weights (n,) and gives Σ weight · ∂²e/∂θ² (d, d).
    """

    value: Array
    slope: Array
    bend: Array
    features: Array
    feature_slopes: Array
    curvature: Callable[[Array], Array]


class Shape(Kernel):
    """``flexible`` says that it could chase tied responses. ``robust`` that its tails are heavy."""

    flexible = False
    robust = False
    learned = False
    centre = ""  # what z = 0 is, in words, where no constraint decides

    @property
    def columns(self) -> tuple[Column, ...]:
        """A column's ``a`` is not 0 if it involves a covariate."""
        return ()

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.columns)

    @property
    def varies(self) -> bool:
        """Whether rows differ in shape, so that each needs its own normaliser."""
        return any(column.a for column in self.columns)

    @property
    def designs(self) -> tuple[Design, ...]:
        """The formulas that it evaluates on the data, beside the location's."""
        return ()

    @property
    def breaks(self) -> Array:
        return np.empty(0)

    @property
    def start(self) -> Array:
        """The θ of a shape close to the standard normal."""
        return np.zeros(self.size)

    @abstractmethod
    def describe(self, theta: Array) -> str:
        """The shape in a few words, for a summary."""

    def body(self, theta: Array) -> tuple[float, float]:
        """The mean and variance of z; for a heavy tail, those of the normal most like its body."""
        return 0.0, 1.0

    def covariates(self, frame: pd.DataFrame, location: Predictor) -> Covariates:
        return Covariates(np.ones((1, len(frame))))

    @abstractmethod
    def along(self, theta: Array, covariates: Covariates, z: Array) -> Along:
        """The exponent and its derivatives, at one z (n,) a row."""

    @abstractmethod
    def slope(self, theta: Array, covariates: Covariates, z: Array) -> Array:
        """∂e/∂z, with arguments and value as for :meth:`exponent`."""

    def curvature(self, theta: Array, z: Array, weight: Array) -> Array:
        """Σ weight · ∂²e/∂θ² over points z (k,). Only the part free of covariates may bend."""
        return np.zeros((self.size, self.size))

    def totals(self, theta: Array, covariates: Covariates, z: Array, weights: Array) -> Array:
        """Σ weights · h over shared points and rows, for ``weights`` (j, k, n): (j, d)."""
        return np.array([self.average(theta, covariates, z, w).sum(axis=1) for w in weights])

    def constraint_guess(self, theta: Array) -> Array:
        """``theta`` with values for its pinned entries from which to solve for them."""
        return theta

    def log_prior(self, theta: Array) -> tuple[float, Array, Array] | None:
        """A barrier that keeps θ finite, with its gradient and minus its Hessian."""
        return None

    def rules(self, nobs: float) -> dict[str, Rule]:
        return {}

    @abstractmethod
    def integrate(
        self, theta: Array, nodes: Nodes, integrals: Integrals
    ) -> tuple[Array, Array, Array, Array]:
        """Each row's log Z (n,) and its gradient E(h) (d, n); then two weighted sums over rows.

        Those are of log Z's Hessian, Cov(h) + E(∂²e/∂θ²), and of Cov(h) alone.
        """


class ProductShape(Shape):
    """A shape whose h is a(x)[ia] · b(z)[ib], where b may depend on θ."""

    @property
    def pairs(self) -> tuple[Array, Array]:
        """``ia`` and ``ib``."""
        return np.zeros(self.size, dtype=int), np.arange(self.size)

    @abstractmethod
    def b(self, theta: Array, z: Array) -> Array:
        """(B, *z.shape)."""

    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        ia, ib = self.pairs
        return self.b(theta, y if y.ndim == 2 else y[:, None])[ib] * covariates.a[ia, None]

    def average(self, theta: Array, covariates: Covariates, y: Array, weights: Array) -> Array:
        ia, ib = self.pairs
        b = self.b(theta, y)
        mean = b @ weights if y.ndim == 1 else np.einsum("qkn,kn->qn", b, weights)
        return mean[ib] * covariates.a[ia]

    def totals(self, theta: Array, covariates: Covariates, z: Array, weights: Array) -> Array:
        ia, ib = self.pairs
        return (self.b(theta, z) @ (weights @ covariates.a.T))[:, ib, ia]

    def integrate(
        self, theta: Array, nodes: Nodes, integrals: Integrals
    ) -> tuple[Array, Array, Array, Array]:
        """Rows are summed first, for each node and pair of covariates, and nodes afterwards."""
        (ia, ib), summer, shared = self.pairs, Summer(self, None, nodes, theta), len(nodes.y)
        b, count = self.b(theta, nodes.y), len(integrals.covariates.a)
        log_norm, mean = np.empty(len(integrals)), np.empty((self.size, len(integrals)))
        on_nodes = np.zeros((shared, count * count))
        squares, bend = np.zeros((2, self.size, self.size))
        for block in blocks(len(integrals), shared, DENSE_CELLS // 4):
            piece = integrals[block]
            a, weight = piece.covariates.a, piece.weight
            log_norm[block], z, mass = summer.probabilities(piece)
            mean[:, block] = (b @ mass[:shared])[ib] * a[ia]
            on_nodes += mass[:shared] @ (a[:, None] * a * weight).reshape(count * count, -1).T
            if z.ndim == 2 and self.size:  # the nodes of each row's own cut panels
                h, own = self.features(theta, piece.covariates, z[shared:]), mass[shared:]
                mean[:, block] += np.einsum("dkn,kn->dn", h, own)
                h, own = h.reshape(self.size, -1), (own * weight).ravel()
                squares += (h * own) @ h.T
                bend += self.curvature(theta, z[shared:].ravel(), own)
        by_pair = (b * on_nodes.T[:, None]) @ b.T
        squares += by_pair[ia[:, None] * count + ia, ib[:, None], ib]
        covariance = squares - (mean * integrals.weight) @ mean.T
        bend += self.curvature(theta, nodes.y, on_nodes[:, 0])
        return log_norm, mean, covariance + bend, covariance


def for_each_row(values: Array, covariates: Covariates) -> Array:
    """Values at shared points (k,) as a new array (k, n); values (k, n) as they are."""
    return values if values.ndim == 2 else np.repeat(values[:, None], len(covariates), axis=1)


def _normal(z: Array) -> tuple[Array, Array, Array]:
    return -z * z / 2, -z, np.full(z.shape, -1.0)


def _logistic(z: Array) -> tuple[Array, Array, Array]:
    p = special.expit(z)
    return -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))), 1 - 2 * p, -2 * p * (1 - p)


def _gumbel(z: Array) -> tuple[Array, Array, Array]:
    growth = np.exp(np.minimum(z, 600))  # finite, so that it can be multiplied by a zero mass
    return z - growth, 1 - growth, -growth


EXPONENTS = {"normal": _normal, "logistic": _logistic, "gumbel": _gumbel}


@dataclass(frozen=True)
class FixedShape(ProductShape):
    """A standard density with no parameter: normal, logistic, or Gumbel's for minima."""

    name: str

    @property
    def centre(self) -> str:  # type: ignore[override]
        return "63.2% point, and mode," if self.name == "gumbel" else "mean, and median,"

    def describe(self, theta: Array) -> str:
        return "Gumbel (of minima)" if self.name == "gumbel" else self.name

    def body(self, theta: Array) -> tuple[float, float]:
        moments = {"logistic": (0.0, np.pi**2 / 3), "gumbel": (-np.euler_gamma, np.pi**2 / 6)}
        return moments.get(self.name, (0.0, 1.0))

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        return for_each_row(EXPONENTS[self.name](y)[0], covariates)

    def slope(self, theta: Array, covariates: Covariates, z: Array) -> Array:
        return for_each_row(EXPONENTS[self.name](z)[1], covariates)

    def b(self, theta: Array, z: Array) -> Array:
        return np.empty((0, *z.shape))

    def along(self, theta: Array, covariates: Covariates, z: Array) -> Along:
        none = self.b(theta, z)
        return Along(*EXPONENTS[self.name](z), none, none, lambda weight: np.empty((0, 0)))


class SkewTShape(ProductShape):
    """A skew t whose (δ, κ, log a, log b) is ``at_zero + directions @ θ``."""

    at_zero: ClassVar[Array]
    directions: ClassVar[Array]
    turn: ClassVar[float] = 1.0

    robust = True

    def params(self, theta: Array) -> Array:
        return self.at_zero + self.directions @ theta

    def _at(self, theta: Array, z: Array) -> SkewT:
        return SkewT(self.params(theta), z, self.turn)

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        return for_each_row(self._at(theta, y).value(), covariates)

    def slope(self, theta: Array, covariates: Covariates, z: Array) -> Array:
        return for_each_row(self._at(theta, z).slope(), covariates)

    def b(self, theta: Array, z: Array) -> Array:
        features = self._at(theta, z.ravel()).features()
        return (self.directions.T @ features).reshape(-1, *z.shape)

    def _curvature(self, at: SkewT, weight: Array) -> Array:
        return self.directions.T @ at.curvature(weight) @ self.directions

    def curvature(self, theta: Array, z: Array, weight: Array) -> Array:
        return self._curvature(self._at(theta, z), weight)

    def along(self, theta: Array, covariates: Covariates, z: Array) -> Along:
        at = self._at(theta, z)
        features = self.directions.T @ at.features(), self.directions.T @ at.feature_slopes()
        return Along(at.value(), at.slope(), at.bend(), *features, lambda w: self._curvature(at, w))


@dataclass(frozen=True)
class StudentShape(SkewTShape):
    """Student's t, whose one parameter is log ν.

    On light-tailed data the likelihood rises for ever with ν, so a barrier stops it at
    ``most_df``. There the density is the normal's to about one part in that many.
    """

    most_df: float = 1e4

    centre = "median"
    at_zero = np.log([1, 1, 0.5, 0.5])
    directions = np.array([[0], [-0.5], [1], [1]])

    @property
    def columns(self) -> tuple[Column, ...]:
        return (Column("log(df)", "log(df)", 0, 0, 0),)

    @property
    def start(self) -> Array:
        return np.log([6.0])

    def describe(self, theta: Array) -> str:
        if np.exp(theta[0]) >= self.most_df:
            return "Student's t at its normal limit, so log(df) has no meaningful standard error"
        return f"Student's t with {np.exp(theta[0]):.3g} degrees of freedom"

    def body(self, theta: Array) -> tuple[float, float]:
        return 0.0, float(1 + 2 * np.exp(-theta[0]))

    def log_prior(self, theta: Array) -> tuple[float, Array, Array]:
        excess = np.maximum(theta - np.log(self.most_df), 0)
        return float(-excess @ excess / 2), -excess, np.diag(np.sign(excess))
