"""A transformation model's continuous distributions. All but expectations are in closed form."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from cdewlr._distribution.integration import LawByQuantiles
from cdewlr._distribution.law import Expectation, Notes
from cdewlr._families.interpolated import InterpolatedMeans
from cdewlr._families.transformation.curves import IncreasingSpline
from cdewlr._families.transformation.member import DF_STEP, TransformationMember
from cdewlr._likelihood.axis import gauss
from cdewlr._regression.predictors import RegressionCovariates
from cdewlr._response.supports import Support
from cdewlr._response.transforms import Transform, forward, inverse, log_slope
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array
from cdewlr.exceptions import IntegrationWarning

# An expectation's panels end at the knots, and where z has these tail probabilities.
_LEVELS = 10.0 ** -np.r_[0.3, 0.6, 1, 1.5, 2:8, 8:20:2, 20:40:4, 40:101:10]
_ORDER, _TOLERANCE = 10, 1e-5
_LARGEST = 1e150  # responses are held below this, so that their squares stay finite


def moved_inside(y: Array, support: Support, inside: tuple[float, float]) -> Array:
    """The responses, with any that is on a bound at the other end of its cell."""
    lower, upper = support.bounds
    return np.where(y == lower, inside[0], np.where(y == upper, inside[1], y))


class _Integrand(NamedTuple):
    """Some rows, their nodes in u and in z, and g times each node's mass."""

    rows: Array
    u: Array
    z: Array
    values: Array


@dataclass
class TransformationLaw(InterpolatedMeans, LawByQuantiles):
    """The spline is in u, which is the ``base`` transform of y."""

    member: TransformationMember
    base: Transform | None
    inside: tuple[float, float]
    theta: Array
    covariates: RegressionCovariates
    support: Support
    notes: Notes

    def __post_init__(self) -> None:
        assert isinstance(self.member.curve, IncreasingSpline)
        self.size, self.spline, self.errors = len(self.theta), self.member.curve, self.member.errors

    def of_rows(self, theta: Array, covariates: RegressionCovariates) -> TransformationLaw:
        return dataclasses.replace(self, theta=theta, covariates=covariates, notes=Notes())

    def __len__(self) -> int:
        return len(self.covariates)

    def _u(self, y: Array) -> Array:
        return forward(self.base, np.clip(y, *self.bounds))

    def _z(self, y: Array, row: Array | slice = slice(None)) -> Array:
        return self.member.standardize(self.eta[:, row], self._u(y))

    def _y(self, u: Array) -> Array:
        y = inverse(self.base, u)
        return np.where(np.isinf(u), y, np.clip(y, -_LARGEST, _LARGEST))

    def _on_bounds(self, y: Array) -> list[tuple[int, Array]]:
        """Each side whose bound some of these responses are on, and those."""
        masks = ((y == bound) & np.isfinite(y) for bound in self.bounds)
        return [(side, own) for side, own in enumerate(masks) if own.any()]

    def tied_range(self, y: Array) -> Array:
        return np.sort([y, moved_inside(y, self.support, self.inside)], axis=0)

    def log_density(self, y: Array, quiet: bool = False) -> Array:
        inside = self.support.contains(y)
        if not quiet:
            self.note_outside(y, inside)
        safe = moved_inside(y, self.support, self.inside)
        steepness = np.log(self.spline.values(self.member.c, self._u(safe), 1)) - self.eta[1]
        found = self.errors.density(self._z(safe))[0] + steepness + log_slope(self.base, safe)
        for side, own in self._on_bounds(y):
            found = np.where(own, self.log_tail(safe, side) - np.log(np.abs(safe - y)), found)
        return np.where(inside & ~np.isnan(found), found, np.where(np.isnan(y), np.nan, -np.inf))

    def tail(self, y: Array, side: int) -> Array:
        return np.exp(self.log_tail(y, side))

    def log_tail(self, y: Array, side: int) -> Array:
        return self.errors.log_tail(self._z(y), side)

    def log_mass(self, lower: Array, upper: Array, row: Array) -> Array:
        return self.errors.log_mass(self._z(lower, row), self._z(upper, row))

    def quantile(self, q: Array, side: int = 0, relative: bool = True) -> Array:
        t = self.eta[0] + np.exp(self.eta[1]) * self.errors.quantile(q, side)
        return self._y(self.spline.inverse(self.member.c, t))

    def _gradient(self, m: Array, log_sigma: Array, c: Array, df: Array) -> Array:
        """(d, rows), from the derivatives in the predictors, in T's coefficients and in log(df)."""
        (location, scale), own = self.covariates.predictors, self.member.c
        parts = (
            location.dense() * m,
            scale.dense() * log_sigma,
            self.spline.chain(own, own)[0].T @ c,
        )
        return np.vstack([*parts, df])[: self.size]

    def _in_df(self, method: str, *arguments: object) -> Array:
        """The slope in log(df) of one of the errors' methods."""
        up, down = (self.member.with_df_moved(step).errors for step in (DF_STEP, -DF_STEP))
        return np.subtract(*(getattr(e, method)(*arguments) for e in (up, down))) / (2 * DF_STEP)

    def _pulls(self, z: Array, precision: Array, weight: Array) -> list[Array]:
        """``weight`` times the log density's slopes in T, in log σ and in log(df)."""
        slope = self.errors.density(z)[1]
        in_df = self._in_df("density", z)[0] if self.errors.name == "t" else 0
        each = slope * precision, -z * slope - 1, in_df
        return [np.where(weight == 0, 0, weight * own) for own in each]

    def score(self, y: Array) -> Array:
        def one(y: Array) -> Array:
            known = self.support.contains(y)
            u = np.where(known, self._u(moved_inside(y, self.support, self.inside)), 0)
            z, slopes = self.member.standardize(self.eta, u), self.spline.basis(u, 1)
            t, log_sigma, df = self._pulls(z, np.exp(-self.eta[1]), known)
            c = self.spline.basis(u) * t + known * slopes / (self.member.c @ slopes)
            return self._gradient(-t, log_sigma, c, df)

        found, safe = np.array([one(row) for row in y]), moved_inside(y, self.support, self.inside)
        for side, own in self._on_bounds(y):
            slope = self.tail_gradient(safe, tail := self.tail(safe, side), side) / tail[:, None]
            found = np.where(own[:, None], slope, found)
        return found

    def tail_gradient(self, y: Array, tail: Array, side: int) -> Array:
        def one(y: Array, asked: Array) -> Array:
            u = np.where(asked, self._u(y), 0)
            z = self.member.standardize(self.eta, u)
            height = (1 - 2 * side) * np.exp(self.errors.density(z)[0])
            t, df = height * np.exp(-self.eta[1]), 0 * z
            if self.errors.name == "t":
                df = np.exp(self.errors.log_tail(z, side)) * self._in_df("log_tail", z, side)
            found = self._gradient(-t, -height * z, self.spline.basis(u) * t, df)
            return np.where(asked, found, 0)

        return np.array([one(*pair) for pair in zip(y, (tail > 0) & (tail < 1), strict=True)])

    @functools.cached_property
    def _alike(self) -> list[Array]:
        """Groups of rows whose densities are so alike that they can share their panels."""
        width = np.round(4 * self.eta[1])
        cell = np.unique([width, np.round(self.eta[0] * np.exp(-width / 4))], False, True, axis=1)[
            1
        ]
        order = np.argsort(cell.ravel(), kind="stable")
        return np.split(order, np.cumsum(np.bincount(cell.ravel()))[:-1]) if len(self) else []

    def _integrand(self, of: Expectation, rows: Array, a: Array, b: Array) -> _Integrand:
        """On panels from a to b, which are (panels, rows), or (panels, 1) if shared."""
        places, weights = gauss(_ORDER)
        u = (a[:, None] + (b - a)[:, None] * places[:, None]).reshape(-1, a.shape[1])
        share = ((b - a)[:, None] * weights[:, None]).reshape(u.shape)
        share *= self.spline.values(self.member.c, u, 1)
        z = self.member.standardize(self.eta[:, rows], u)
        mass = np.exp(self.errors.density(z)[0] - self.eta[1, rows]) * share
        return _Integrand(rows, u, z, np.where(mass > 0, mass * of.function(self._y(u), rows), 0))

    def _integrands(self, of: Expectation) -> Iterator[_Integrand]:
        """Like rows share their panels, but for those that a row's own window cuts."""
        ladder = np.concatenate([self.errors.quantile(_LEVELS, side) for side in (0, 1)])
        windows = self._u(of.window(len(self)))
        for group in self._alike:
            m, log_sigma = self.eta[:, group].mean(axis=1)
            widest = np.array([windows[0, group].min(), windows[1, group].max()])
            edges = self.spline.inverse(self.member.c, m + np.exp(log_sigma) * ladder)
            edges = np.unique(np.clip(np.append(edges, self.spline.knots), *widest))
            edges = np.resize(edges, max(len(edges), 2))
            a, b = edges[:-1, None], edges[1:, None]
            for rows in (group[block] for block in blocks(len(group), len(a) * _ORDER, 2**17)):
                parts = [self._integrand(of, rows, a, b)]
                if (windows[:, rows] != widest[:, None]).any():
                    low, high = np.clip(windows[:, rows], edges[0], edges[-1])
                    parts[0].values[np.repeat((a < low) | (b > high), _ORDER, axis=0)] = 0
                    first = np.minimum(edges[np.searchsorted(edges, low)], high)
                    last = np.maximum(edges[np.searchsorted(edges, high, "right") - 1], first)
                    cut = np.array([[low, last], [first, high]])
                    parts.append(self._integrand(of, rows, cut[0], cut[1]))
                self._check(parts, np.isinf(widest))
                yield from parts

    def _check(self, parts: list[_Integrand], is_open: Array) -> None:
        """A panel's error shows in the last coefficient of the polynomial through its nodes."""
        last = special.eval_legendre(_ORDER - 1, 2 * gauss(_ORDER)[0] - 1) * np.sqrt(2 * _ORDER - 1)
        panels = [part.values.reshape(-1, _ORDER, len(part.rows)) for part in parts]
        sizes = np.vstack([np.abs(each).sum(axis=1) for each in panels])
        error = (np.vstack([last @ each for each in panels]) ** 2 / (sizes + 1e-300)).sum(axis=0)
        error += sizes[[0, len(panels[0]) - 1]][is_open].sum(axis=0)
        if (error > _TOLERANCE * sizes.sum(axis=0)).any():
            self.notes.found[
                "The fitted tails are so long that a mean or a variance is inaccurate for "
                "some rows. Report quantiles, or a restricted mean (clip=)."
            ] = IntegrationWarning

    def expectation(self, of: Expectation) -> Array:
        out = np.zeros(len(self))
        for part in self._integrands(of):
            out[part.rows] += part.values.sum(axis=0)
        return out

    def expectation_gradient(self, of: Expectation) -> Array:
        sums, c = np.zeros((3, len(self))), np.zeros((len(self.member.c), len(self)))
        for rows, u, z, found in self._integrands(of):
            pulls = self._pulls(z, np.exp(-self.eta[1, rows]), found)
            sums[:, rows] += np.sum(pulls, axis=1)
            basis, slopes = (self.spline.basis(u.ravel(), order) for order in (0, 1))
            for each, weight in ((basis, pulls[0]), (slopes / (self.member.c @ slopes), found)):
                if u.shape[1] == 1:
                    c[:, rows] += each @ weight
                else:
                    c[:, rows] += np.einsum("ckn,kn->cn", each.reshape(-1, *u.shape), weight)
        return self._gradient(-sums[0], sums[1], c, sums[2])

    def diverges(self, power: int) -> Array:
        out = np.zeros((2, len(self)), dtype=bool)
        slopes = self.spline.values(self.member.c, self.spline.knots[[0, -1]], 1)
        for side in np.flatnonzero(np.isinf(self.bounds)).tolist():
            if self.base is not None and self.base._exponential[side]:
                slopes[side] = np.inf if self.spline.bend[side] else slopes[side]
                out[side] = power * np.exp(self.eta[1]) / slopes[side] >= self.errors.rate(side)
            else:
                out[side] = power >= self.errors.df
        return self.note_divergence(out, power)
