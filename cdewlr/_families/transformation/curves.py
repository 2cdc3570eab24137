"""Increasing functions T(u) = c(θ) · B(u). The first column of B, or their sum, is a constant."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from cdewlr._formula.design import Column
from cdewlr._typing import Array

_CELLS = 16  # in each span: the inverse is interpolated between so many, and then polished


class Curve(ABC):
    @property
    @abstractmethod
    def columns(self) -> tuple[Column, ...]: ...

    @abstractmethod
    def basis(self, u: Array) -> Array:
        """B at finite points: (len(c), n)."""

    @abstractmethod
    def coefficients(self, theta: Array) -> Array | None:
        """c, or None if this θ gives no increasing function."""

    @abstractmethod
    def values(self, c: Array, u: Array) -> Array:
        """T at any points, infinite ones included."""

    def chain(self, c: Array, score: Array) -> tuple[Array, Array]:
        """dc/dθ, and what its change adds to a Hessian whose gradient in c is ``score``."""
        return np.eye(len(c)), np.zeros((len(c),) * 2)


@dataclass(frozen=True)
class Thresholds(Curve):
    """θ is T at u = 1, 2 and so on: the cuts between neighbouring ``levels``."""

    levels: tuple[str, ...]

    @property
    def columns(self) -> tuple[Column, ...]:
        pairs = zip(self.levels, self.levels[1:], strict=False)
        return tuple(Column(f"threshold[{a}|{b}]", "threshold", 0, 0, 0) for a, b in pairs)

    def basis(self, u: Array) -> Array:
        return (np.arange(1, len(self.levels))[:, None] == u).astype(float)

    def coefficients(self, theta: Array) -> Array | None:
        return theta if (np.diff(theta) > 0).all() else None

    def values(self, c: Array, u: Array) -> Array:
        return np.where(np.isinf(u), u, np.interp(u, np.arange(len(c)) + 1, c))


@dataclass(frozen=True)
class IncreasingSpline(Curve):
    """A cubic spline whose slope is a positive sum of B-splines, and a line past its ``knots``.

    θ is T at the middle knot, then the mean of the B-splines' log coefficients, and then the
    differences between neighbouring ones. Penalising those pulls T towards a line.

    Past each end, the slope grows by that side's ``bend`` times itself for each unit of u.
    """

    knots: Array
    bend: tuple[float, float] = (0.0, 0.0)

    @property
    def columns(self) -> tuple[Column, ...]:
        free = [Column(f"transform[{n}]", "transform", 0, 0, 0, True) for n in ("level", "slope")]
        wiggly = (f"transform[{k}]" for k in range(len(self.knots)))
        return (*free, *(Column(n, "transform", 0, 0, 0, True, "transform") for n in wiggly))

    @property
    def origin(self) -> float:
        return float(self.knots[len(self.knots) // 2])

    @functools.cached_property
    def _logs(self) -> Array:
        """From θ, less the level, to the log coefficients."""
        count = len(self.knots) + 1
        return np.column_stack([np.ones(count), np.linalg.pinv(np.diff(np.eye(count), axis=0))])

    @functools.cached_property
    def _pieces(self) -> interpolate.PPoly:
        """B, as polynomials between the knots, and one beyond each end."""
        knots, count = self.knots, len(self.knots) + 1
        rising = interpolate.BSpline(np.pad(knots, 2, "edge"), np.eye(count), 2).antiderivative()
        taylor = np.array([rising(knots, k) / f for k, f in ((3, 6), (2, 2), (1, 1), (0, 1))])
        taylor[3] -= rising(self.origin)
        room, taylor = np.ptp(knots), np.concatenate([taylor[:, :1], taylor], axis=1)
        taylor[:2, [0, -1]] = 0
        taylor[1, [0, -1]] = taylor[2, [0, -1]] * np.array([[-self.bend[0]], [self.bend[1]]]) / 2
        taylor[3, 0] += room * (room * taylor[1, 0] - taylor[2, 0])
        taylor[2, 0] -= 2 * room * taylor[1, 0]
        taylor = np.pad(taylor, ((0, 0), (0, 0), (1, 0)))
        taylor[3, :, 0] = 1
        return interpolate.PPoly(taylor, np.r_[knots[0] - room, knots, knots[-1] + room])

    def basis(self, u: Array, order: int = 0) -> Array:
        """With ``order`` 1, the columns' slopes."""
        return np.ascontiguousarray(self._pieces(u, order).T)

    def coefficients(self, theta: Array) -> Array | None:
        slopes = np.exp(self._logs @ theta[1:])
        return np.append(theta[0], slopes) if ((slopes > 0) & (slopes < np.inf)).all() else None

    def chain(self, c: Array, score: Array) -> tuple[Array, Array]:
        jacobian, bend = super().chain(c, score)
        jacobian[1:, 1:] = c[1:, None] * self._logs
        bend[1:, 1:] = (self._logs.T * score[1:]) @ jacobian[1:, 1:]
        return jacobian, bend

    def values(self, c: Array, u: Array, order: int = 0) -> Array:
        curve = interpolate.PPoly.construct_fast(self._pieces.c @ c, self._pieces.x)
        found = curve(np.clip(u, -1e100, 1e100), order)
        return found if order else np.where(np.isinf(u), u, found)

    def inverse(self, c: Array, t: Array) -> Array:
        """By Newton's method, within the cell that holds each answer."""
        edges = self._pieces.x
        grid = np.interp(
            np.arange(_CELLS * (len(edges) - 1) + 1) / _CELLS, range(len(edges)), edges
        )
        heights = self.values(c, grid)
        cell, u = np.searchsorted(heights[1:-1], t), np.interp(t, heights, grid)
        grid[[0, -1]] = -np.inf, np.inf
        low, high = grid[cell], grid[cell + 1]
        for _ in range(50):
            step = np.nan_to_num((self.values(c, u) - t) / self.values(c, u, 1), posinf=0, neginf=0)
            u = np.clip(u - step, low, high)
            if not (np.abs(step) > 1e-8 * (np.ptp(self.knots) + np.abs(u - self.origin))).any():
                break
        return np.where(np.isinf(t), t, u)
