"""The rows' log-likelihoods under one baseline, and their derivatives.

Given a row's mean, these are linear in y - μ and in log f0's derivatives. A window replaces those
by their means within it, and adds the score's covariance there to the Hessian.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdewlr._families.tilted.baseline import Baseline
from cdewlr._families.tilted.kernel import TiltedKernel
from cdewlr._families.tilted.links import Means, inverse_link
from cdewlr._families.tilted.table import Table
from cdewlr._families.tilted.tilts import Tilts
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.sums import Integrals, Summer
from cdewlr._regression.family import Member, RowTerms
from cdewlr._regression.responses import Responses
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array


@dataclass
class TiltedMember(Member):
    link: str
    baseline: Baseline
    theta: Array
    nodes: Nodes

    orthogonal = True

    def __post_init__(self) -> None:
        self.table = Table(self.baseline, self.theta, self.nodes)

    def means(self, eta: Array) -> Means:
        return inverse_link(self.link, eta, self.baseline.support.bounds)

    def tilts(self, means: Means) -> Tilts | None:
        """None if some mean is out of reach."""
        baseline = self.baseline
        if not means.inside(baseline.support.bounds).all():
            return None
        if baseline.closed:
            return baseline.family.tilts(baseline.dispersion(self.theta), means.value)
        return self.table.tilts(means)

    def terms(self, eta: Array, rows: Responses) -> RowTerms:
        means, w, size = self.means(eta[0]), rows.weight, len(self.theta)
        if (tilts := self.tilts(means)) is None:
            out = RowTerms.zeros(1, size, len(rows))
            out.value -= np.inf
            return out
        (divergence, tau, inverse, bend), (of_d, of_tau, of_inverse) = tilts.in_mean, tilts.in_theta

        # 1. Each row's statistics: 1, y - μ, and log f0's derivatives.
        value, b, named = self.baseline(self.theta, rows.y)
        e, count = means.residual(rows.y), np.ones(len(rows))
        value = value + divergence + tau * e
        spread = None
        if windows := rows.windows(_covariates(means, tilts)):
            value, e, b, named = (np.where(rows.exact, each, 0) for each in (value, e, b, named))
            count, spread = 1.0 * rows.exact, np.zeros((len(rows), 1 + size, 1 + size))
        for sign, own, each in windows:
            count[own] += sign
            for block in blocks(len(own), len(self.nodes.y) * (size + 4), 2**20):
                *found, covariance = self._over(each[block], of_tau[:, own[block]])
                for total, part in zip((value, e, b, named), found, strict=True):
                    total[..., own[block]] += sign * part
                spread[own[block]] += sign * covariance  # type: ignore[index]

        # 2. The derivatives, by the chain rule through μ. The large arrays are used again.
        pull = inverse * means.slope
        second = (bend * means.slope**2 + inverse * means.bend) * e - count * pull * means.slope
        theta = np.multiply(of_tau, e, out=of_tau)
        theta += b
        theta += of_d if spread is None else of_d * count
        mixed = np.multiply(of_inverse, means.slope * e, out=of_inverse)
        curvature = tilts.curvature(w * count, w * e)
        curvature[:1, :1] += w @ named
        if spread is not None:
            second += pull**2 * spread[:, 0, 0]
            mixed += pull * spread[:, 0, 1:].T
            curvature += np.tensordot(w, spread[:, 1:, 1:], 1)
        expected = theta * w @ theta.T if tilts.expected is None else tilts.expected(w)
        first = (pull * e)[None]
        return RowTerms(value, first, second[None, None], theta, mixed[None], curvature, expected)

    def _over(self, windows: Integrals, of_tau: Array) -> tuple[Array, ...]:
        """A window's log probability, its statistics, and the covariance of y and θ's score."""
        kernel = TiltedKernel(self.baseline, len(self.theta))
        log_mass, y, mass = Summer(kernel, None, self.nodes, self.theta).probabilities(windows)
        y = y if y.ndim == 2 else y[:, None]
        _, b, named = self.baseline(self.theta, y)
        e, b, named = (np.where(mass > 0, v, 0) for v in (y - windows.covariates.a[0], b, named))
        scores = np.concatenate([e[None], b + of_tau[:, None] * e])
        scores = (scores - (scores * mass).sum(axis=1, keepdims=True)).transpose(2, 0, 1)
        covariance = (scores * mass.T[:, None]) @ scores.swapaxes(1, 2)
        return log_mass, *((each * mass).sum(axis=-2) for each in (e, b, named)), covariance

    def information(self, eta: Array, rows: Responses) -> Array:
        tilts = self.tilts(means := self.means(eta[0]))
        return np.nan * eta if tilts is None else (tilts.in_mean[2] * means.slope**2)[None]

    def information_slopes(self) -> tuple[Array, Array, Array] | None:
        if not (self.baseline.closed and (power := self.baseline.family.precision)):
            return None
        return np.zeros(1), np.array([power]), np.zeros((1, 1))

    def normalizers(self, means: Means, weight: float) -> Integrals | None:
        """The integrals behind the table for these means; None if the nodes cannot give them."""
        if (cells := self.table.cells(means)) is None:
            return None
        count = len(cells.values)
        return Integrals(Covariates(cells.values[:, :3].T), np.full(count, weight / count))

    def integrals(self, eta: Array, rows: Responses) -> list[Integrals]:
        """A closed form needs none, but one row's density lays the nodes for predictions."""
        means, closed = self.means(eta[0]), self.baseline.closed
        whole = None if closed else self.normalizers(means, rows.weight.sum())
        if whole is not None and rows.censored is None and rows.truncated is None:
            return [whole]
        if (tilts := self.tilts(means)) is None:  # the likelihood is not finite, and will say so
            return [Integrals(Covariates(np.zeros((3, 1))), rows.weight[:1])]
        covariates = _covariates(means, tilts)
        whole = whole or Integrals(covariates, rows.weight)[:1]
        return [whole, *(each for _, _, each in rows.windows(covariates))]


def _covariates(means: Means, tilts: Tilts) -> Covariates:
    return Covariates(np.array([means.value, *tilts.in_mean[:2]]))
