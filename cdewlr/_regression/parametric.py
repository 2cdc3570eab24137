"""A family that is given by its log density alone. Quadrature supplies the rest.

The probability of a window is N = ∫ f. If g is the gradient of log f and H its Hessian, then log N
has the gradient E(g) and the Hessian E(H) + Cov(g), taken within the window.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cdewlr._distribution.density import Density
from cdewlr._distribution.tabulated import TabulatedLaw
from cdewlr._distribution.tabulators import Tabulator
from cdewlr._likelihood.kernels import Covariates, Kernel
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.sums import Integrals, Summer
from cdewlr._regression.family import Family, Member, NewRows, RowTerms
from cdewlr._regression.predictors import RegressionCovariates
from cdewlr._regression.responses import Responses
from cdewlr._response.supports import Support
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array


class ParametricFamily(Family):
    """A subclass gives its ``predictors``, any ``columns``, its ``support`` and two methods."""

    support: ClassVar[Support]

    @abstractmethod
    def log_density(self, eta: Array, theta: Array, y: Array) -> tuple[Array, Array, Array]:
        """The normalised log density (n,) at predictors (K, n) and responses (n,), then its
        gradient (K + d, n) and its Hessian (K + d, K + d, n) in η and θ.
        """

    @abstractmethod
    def start(self, y: Array, weight: Array) -> Array:
        """A rough value of each predictor, and then of θ, that suits these responses."""

    @property
    def kernel(self) -> AtPredictors:  # type: ignore[override]
        return AtPredictors(self)

    def member(self, theta: Array, nodes: Nodes) -> Member:
        return _ByQuadrature(self, theta, nodes)

    def describe(self, theta: Array, response: str, support: Support) -> list[str]:
        return [f"Model:   a regression of {response}, in the family {type(self).__name__}"]

    def law(self, rows: NewRows) -> TabulatedLaw:
        return tabulated_law(self.kernel, rows)


def tabulated_law(inner: AtPredictors, rows: NewRows) -> TabulatedLaw:
    kernel = _InCoefficients(inner, len(rows.theta))
    density = Density(kernel, rows.theta, rows.covariates, np.arange(len(rows.covariates)))
    return TabulatedLaw(density, Tabulator.on(rows.nodes), rows.support, rows.notes)


@dataclass
class AtPredictors(Kernel):
    """The family as a kernel in y, whose covariates are the predictors."""

    family: Any  # with a ``log_density``

    def derivatives(self, theta: Array, eta: Array, y: Array) -> list[Array]:
        """Those of the log density, with the last axes (k, n)."""
        y = np.broadcast_to(y if y.ndim == 2 else y[:, None], (len(y), eta.shape[1]))
        found = self.family.log_density(np.tile(eta, len(y)), theta, y.ravel())
        return [each.reshape(*each.shape[:-1], *y.shape) for each in found]

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        return self.derivatives(theta, covariates.a, y)[0]

    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        return self.derivatives(theta, covariates.a, y)[1]


@dataclass
class _InCoefficients(Kernel):
    """The same in all the coefficients."""

    inner: AtPredictors
    size: int

    linear = False

    def _derivatives(self, theta: Array, covariates: Covariates, y: Array) -> list[Array]:
        assert isinstance(covariates, RegressionCovariates)
        return self.inner.derivatives(covariates.split(theta)[-1], covariates.eta(theta), y)

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        return self._derivatives(theta, covariates, y)[0]

    def features(self, theta: Array, covariates: RegressionCovariates, y: Array) -> Array:  # type: ignore[override]
        gradient = self._derivatives(theta, covariates, y)[1]
        columns = [x.dense()[:, None] * gradient[k] for k, x in enumerate(covariates.predictors)]
        return np.concatenate([*columns, gradient[len(columns) :]])


@dataclass
class _ByQuadrature(Member):
    family: ParametricFamily
    theta: Array
    nodes: Nodes

    def integrals(self, eta: Array, rows: Responses) -> list[Integrals]:
        """One row's whole density, which lays nodes for predictions; then the windows."""
        whole = Integrals(Covariates(eta[:, :1]), rows.weight[:1])
        return [whole, *(window for _, _, window in rows.windows(Covariates(eta)))]

    def _over(self, windows: Integrals) -> tuple[Array, Array, Array]:
        kernel = self.family.kernel
        log_mass, y, mass = Summer(kernel, None, self.nodes, self.theta).probabilities(windows)
        found = kernel.derivatives(self.theta, windows.covariates.a, y)[1:]
        gradient, hessian = (np.where(mass > 0, each, 0) for each in found)
        mean = (gradient * mass).sum(axis=1)
        gradient -= mean[:, None]
        return log_mass, mean, ((hessian + gradient * gradient[:, None]) * mass).sum(axis=2)

    def terms(self, eta: Array, rows: Responses) -> RowTerms:
        at_points = self.family.log_density(eta, self.theta, rows.y)
        value, gradient, hessian = found = [np.where(rows.exact, each, 0) for each in at_points]
        for sign, own, windows in rows.windows(Covariates(eta)):
            for block in blocks(len(own), len(self.nodes.y) * len(gradient) ** 2):
                for total, each in zip(found, self._over(windows[block]), strict=True):
                    total[..., own[block]] += sign * each
        k, weight = len(eta), rows.weight
        summed = hessian[k:, k:] @ weight, gradient[k:] * weight @ gradient[k:].T
        return RowTerms(
            value, gradient[:k], hessian[:k, :k], gradient[k:], hessian[:k, k:], *summed
        )

    def information(self, eta: Array, rows: Responses) -> Array:
        """The observed information stands for the expected, kept above zero."""
        hessian = self.family.log_density(eta, self.theta, rows.y)[2]
        return np.fmax(-np.einsum("kkn->kn", hessian)[: len(eta)], 1e-12)
