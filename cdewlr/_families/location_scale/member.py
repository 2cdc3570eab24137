"""The location-scale family's likelihood at one shape.

As for a kernel, row i contributes log N_i - log Z_i. Here the integrals are over z, and an exact
row's N_i is T′(y_i) / σ_i · exp(e(z_i)). If all rows have the same shape and none is truncated, Z
is one integral, and a pass costs no rows × nodes.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from cdewlr._families.location_scale import row_terms
from cdewlr._families.location_scale.constraints import MEDIAN, Constraints
from cdewlr._families.location_scale.shapes import Shape
from cdewlr._likelihood.axis import gauss
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.sums import Integrals
from cdewlr._regression.family import Member, OverRows, RowTerms
from cdewlr._regression.responses import Responses
from cdewlr._typing import Array

_USUAL_IMBALANCE = 0.5  # about the largest squared imbalance that a shape which fits well leaves


@dataclass
class LocationScaleMember(Member):
    """The ``reference`` rows stand for the shape's covariates, where an average will do."""

    shape: Shape
    constraints: Constraints | None
    reference: Covariates
    theta: Array
    nodes: Nodes

    def __post_init__(self) -> None:
        shape, theta, z, rows = self.shape, self.theta, self.nodes.y, self.reference
        average = Integrals(rows, np.full(len(rows), 1 / len(rows)))
        self.normalizer = None if shape.varies else average
        self.log_norm, self.mean, self.hessian, self.covariance = shape.integrate(
            theta, self.nodes, average
        )
        logs = shape.exponent(theta, rows, z) + self.nodes.log_weight[:, None]
        self.mass = mass = np.exp(logs - self.log_norm) * average.weight
        slope = np.where(mass > 0, shape.slope(theta, rows, z), 0)
        self.location_information = np.sum(mass * slope**2)  # times σ²
        self.scale_information = np.sum(mass * (z[:, None] * slope + 1) ** 2)
        self.orthogonal = not shape.learned and abs(np.sum(mass * slope**2 * z[:, None])) < 1e-8

    def integrals(self, eta: Array, rows: Responses) -> list[Integrals]:
        """The normalisers, then the censored rows' numerators."""

        def over(window: Array | None) -> Integrals:
            ends = () if window is None else (window - eta[0]) / np.exp(eta[1])
            return Integrals(rows.covariates, rows.weight, *ends)

        shared = Integrals(self.reference, rows.weight.sum(keepdims=True))
        found = [shared if self._shares_normalizer(rows) else over(rows.truncated)]
        return found if rows.exact.all() else [*found, over(rows.censored)[~rows.exact]]

    def _shares_normalizer(self, rows: Responses) -> bool:
        return self.normalizer is not None and rows.truncated is None

    def terms(self, eta: Array, rows: Responses) -> RowTerms:
        shape, theta, exact, weight = self.shape, self.theta, rows.exact, rows.weight
        precision = np.exp(-eta[1])
        shares = gauss(len(rows.t))[1]
        integrals = self.integrals(eta, rows)
        z = (rows.t - eta[0]) * precision
        at_points = functools.partial(row_terms.at_points, shape, theta, shares)
        over_windows = functools.partial(row_terms.over_windows, shape, theta, self.nodes)
        if exact.all():
            found = at_points(rows.covariates, z, precision, weight)
        else:
            found = RowTerms.zeros(2, shape.size, len(rows))
            found.put(~exact, over_windows(integrals[1], precision[~exact]))
            if exact.any():
                own = rows.covariates[exact], z[:, exact], precision[exact], weight[exact]
                found.put(exact, at_points(*own))
        found.value += np.where(exact, rows.log_slope - eta[1], 0)
        found.first[1] -= exact
        if self._shares_normalizer(rows):
            found.value -= self.log_norm
            found.theta -= self.mean
            found.theta_second -= weight.sum() * self.hessian
        else:
            found += over_windows(integrals[0], precision) * -1
        return dataclasses.replace(found, theta_expected=weight.sum() * self.covariance)

    def information(self, eta: Array, rows: Responses) -> Array:
        location = self.location_information * np.exp(-2 * eta[1])
        return np.array([location, np.full(len(rows), self.scale_information)])

    def information_slopes(self) -> tuple[Array, Array, Array]:
        """With g = 2h′ + e′(h - E h), the gradient of I = E(e′²) is E(e′g), and E(ggᵀ) / 2 is its
        Gauss-Newton Hessian.
        """
        z, mass = self.nodes.y, self.mass
        node, row = np.nonzero(mass > 1e-30)
        on = self.shape.along(self.theta, self.reference[row], z[node])
        g = 2 * on.feature_slopes + on.slope * (on.features - self.mean[:, row])
        weighted = g * mass[node, row] / self.location_information
        return np.array([0, -2]), weighted @ on.slope, weighted @ g.T / 2

    @functools.cached_property
    def information_in_theta(self) -> list[Array]:
        """The scale's information is E(s²), where s = ze′ + 1."""
        node, row = np.nonzero(self.mass > 1e-30)
        on = self.shape.along(self.theta, self.reference[row], z := self.nodes.y[node])
        s = z * on.slope + 1
        g = 2 * z * on.feature_slopes + s * (on.features - self.mean[:, row])
        return [
            self.information_slopes()[1],
            g @ (s * self.mass[node, row]) / self.scale_information,
        ]

    def chain(self, score: Array) -> tuple[Array, Array]:
        if self.constraints is None:
            return super().chain(score)
        return self.constraints.derivatives(self.shape, self.theta, self.nodes, score)

    def misfit(self, over_rows: OverRows) -> float:
        """At a sharp edge the shape's median is not the residuals' own, as their signs show."""
        if self.constraints is None or MEDIAN not in self.constraints.conditions:
            return 0.0
        above, nobs, windows = over_rows(_balance)
        return 0.0 if windows else max(above**2 / nobs - _USUAL_IMBALANCE, 0)


def _balance(eta: Array, rows: Responses) -> Array:
    """The excess of responses above their location; their number; and whether any has a window."""
    middle, cell = (rows.t - eta[0]).mean(axis=0), np.ptp(rows.t, axis=0)
    sides = middle / np.maximum(np.maximum(np.abs(middle), cell / 2), 1e-300)  # ties fill cells
    windows = rows.censored is not None or rows.truncated is not None
    return np.array([sides @ rows.weight, rows.weight.sum(), windows])
