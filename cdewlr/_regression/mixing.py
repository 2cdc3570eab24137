"""The one rule for rows with unknown effects: a family's laws, mixed over normal predictors."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from cdewlr._distribution.finite_mixture import FiniteMixture
from cdewlr._distribution.law import FittedLaw, Notes
from cdewlr._regression.design import RegressionDesign
from cdewlr._regression.family import Family, NewRows
from cdewlr._regression.predictors import Predictor, RegressionCovariates
from cdewlr._typing import Array
from cdewlr.exceptions import IntegrationWarning

_REACH = 5.5  # in standard deviations of the effects
_SPACING = 0.8  # in the same, and at most one of the noise's: with normal errors, exact to 1e-8
_MOST_MEMBERS = 4_000  # for one row
_LEVELS = 0.1, 0.5, 0.9


def _rule(ratio: float) -> tuple[Array, Array]:
    """Points and weights for a standard normal effect, of ``ratio`` times the noise's size."""
    if ratio < 0.5:
        points, weights = special.roots_hermitenorm(int(3 + 24 * ratio) if ratio > 1e-3 else 1)
    else:
        count = int(np.ceil(_REACH * max(ratio, 1 / _SPACING)))
        points = np.linspace(-_REACH, _REACH, 2 * count + 1)
        weights = np.exp(-(points**2) / 2)
    return points, weights / weights.sum()


@dataclass(frozen=True)
class Mixing:
    """The rows' predictors are normal, with the means ``eta`` and the standard deviations ``sd``.

    Both are (K, n). ``slopes`` gives their gradients (size, n) for one predictor, the second
    perhaps as None. The first entries of those are θ's.
    """

    design: RegressionDesign
    family: Family
    rows: NewRows
    eta: Array
    sd: Array
    slopes: Callable[[int], tuple[Array, Array | None]]
    size: int

    @property
    def _places(self) -> Array:
        """In a member's law each predictor has one coefficient, which adds to it. These
        are those.
        """
        places = np.arange(len(self.eta))
        return places + (places >= self.family.theta_follows) * len(self.family.columns)

    def _members(self, owner: Array, draws: Array, notes: Notes) -> FittedLaw:
        rows, ones = self.rows, np.ones((1, len(owner)))
        eta, own = self.eta[:, owner] + self.sd[:, owner] * draws, rows.covariates.own[owner]
        each = tuple(Predictor(ones, offset) for offset in eta)
        covariates = RegressionCovariates(own.a, own.extra, predictors=each)
        theta = np.insert(
            np.zeros(len(eta)), self.family.theta_follows, rows.theta[self.design.own]
        )
        changes = {
            "theta": theta,
            "covariates": covariates,
            "error": rows.error[owner],
            "notes": notes,
        }
        return self.family.law(dataclasses.replace(rows, **changes))  # type: ignore[arg-type]

    def _ratios(self, unknown: Array) -> Array:
        """For each predictor, the most that one standard deviation moves a row's normal score."""
        some = unknown[np.linspace(0, len(unknown) - 1, min(len(unknown), 32)).astype(int)]
        some = np.unique(
            [
                *some,
                *unknown[self.sd[:, unknown].argmax(axis=1)],
                *unknown[self.eta[:, unknown].argmax(axis=1)],
                *unknown[self.eta[:, unknown].argmin(axis=1)],
            ]
        )
        draws = np.repeat([[0, 2, -2], *[[0, -2, -2]] * (len(self.eta) - 1)], len(some), axis=1)
        law = self._members(owner := np.tile(some, 3), draws, Notes())
        y = law.quantile(law.everywhere(*_LEVELS))
        y = np.vstack([y, law.everywhere(*law.atoms, *law.bounds[:1] * law.discrete)])
        cdf = law.tail(y, 0)
        slopes = np.abs(law.tail_gradient(y, cdf, 0)[:, self._places]) * self.sd[:, owner]
        return np.nan_to_num(slopes / stats.norm.pdf(special.ndtri(cdf))[:, None], posinf=0).max(
            axis=(0, 2)
        )

    def _grid(self, unknown: Array) -> tuple[Array, Array]:
        """Standard normal points (K, m), and their weights."""
        ratios = self._ratios(unknown)
        excess = np.prod([len(_rule(min(ratio, 1e4))[0]) for ratio in ratios]) / _MOST_MEMBERS
        ratios[ratios.argmax()] = min(ratios.max(), 1e4) / max(excess, 1)
        if excess > 3:
            self.rows.notes.add(
                "The groups differ by so much more than their rows do that a new group's density "
                "is computed with ripples. Its moments are right, and its quantiles nearly.",
                IntegrationWarning,
            )
        points, weights = (np.meshgrid(*each) for each in zip(*map(_rule, ratios), strict=True))
        weight = np.prod(weights, axis=0)
        kept = weight > 1e-7 * weight.max()
        return np.array(points)[:, kept], weight[kept] / weight[kept].sum()

    def law(self) -> FiniteMixture:
        unknown, points, weights = self.sd.any(axis=0), np.zeros((len(self.eta), 1)), np.ones(1)
        if unknown.any():
            points, weights = self._grid(np.flatnonzero(unknown))
        counts = np.where(unknown, len(weights), 1)
        owner, starts = np.repeat(np.arange(len(counts)), counts), counts.cumsum() - counts
        place = np.arange(len(owner)) - starts[owner]
        inner, slopes = (
            self._members(owner, points[:, place], self.rows.notes),
            functools.cache(self.slopes),
        )

        def chain(gradient: Array) -> Array:
            out = np.zeros((len(gradient), self.size, len(counts)))
            own = np.delete(gradient, self._places, axis=1)
            out[:, self.design.own] = np.add.reduceat(own, starts, axis=-1)
            for k, each in enumerate(gradient[:, self._places].swapaxes(0, 1)):
                for slope, factor in zip(slopes(k), (1, points[k, place]), strict=True):
                    if slope is not None:
                        out += np.add.reduceat(each * factor, starts, axis=-1)[:, None] * slope
            return out

        return FiniteMixture(
            inner, owner, np.where(counts[owner] > 1, weights[place], 1), chain, self.size
        )
