"""The geometry of integration: how a panel's nodes are placed, and how far tails reach."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from cdewlr._typing import Array

NUDGE = 1e-11  # end nodes sit just inside their panel, so a jump on an edge costs nothing
_LOG_RATIO = 4.0  # a polynomial follows a power law well until the distance varies this much
# A tail's panels end at these log distances, outwards or in towards a singular bound. They are
# close where densities usually die out, and then stride to the limits of floating point.
_RUNGS = np.array([0.5, 1, 1.75, 3, 4.5, 7, 10, 15, 22, 33, 50, 75, 110, 160, 230])
_RUNGS_INWARD = np.array([1.5, 4, 8, 14, 22, 34, 50, 80, 130, 200, 300, 450, 650])


@functools.cache
def gauss(order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = special.roots_legendre(order)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def lobatto(order: int) -> tuple[Array, Array]:
    """The Gauss-Lobatto rule of the same degree. Its error has the opposite sign."""
    nodes = np.concatenate([[-1], special.roots_jacobi(order - 1, 1, 1)[0], [1]])
    weights = 1 / (order * (order + 1) * special.eval_legendre(order, nodes) ** 2)
    return np.clip((nodes + 1) / 2, NUDGE, 1 - NUDGE), weights


@dataclass(frozen=True)
class Tail:
    """One side of the support, beyond the data.

    ``ladder`` runs outwards from the most extreme response. It ends at the bound if the tail
    is ``closed``; otherwise as near to infinity, or to a singular bound, as floats allow.
    """

    bound: float
    ladder: Array
    closed: bool

    @property
    def pole(self) -> float:
        """The bound if the kernel is singular there, else NaN."""
        return self.bound if np.isfinite(self.bound) and not self.closed else np.nan


@dataclass(frozen=True)
class Axis:
    """A panel is linear, or logarithmic in its distance from an anchor if that varies much.

    Logarithmic panels turn polynomial tails and end-point singularities into exponentials.
    """

    center: float
    scale: float
    tails: tuple[Tail, Tail]

    @property
    def data_range(self) -> tuple[float, float]:
        """The least and greatest responses, from which the tails start."""
        return self.tails[0].ladder[0], self.tails[1].ladder[0]

    def _map(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Each panel's signed distance from anchor to ``a``, and its log ratio (0 if linear)."""
        outward = np.where(b <= self.center, self.center + self.scale, np.nan)
        outward = np.where(a >= self.center, self.center - self.scale, outward)
        lever, span = np.ones(np.shape(a)), np.zeros(np.shape(a))
        for anchor in (outward, *(tail.pole for tail in self.tails if np.isfinite(tail.pole))):
            ratio = np.log((b - anchor) / (a - anchor))
            better = np.abs(ratio) > np.maximum(np.abs(span), np.log(_LOG_RATIO))
            lever, span = np.where(better, a - anchor, lever), np.where(better, ratio, span)
        return lever, span

    def place(self, a: Array, b: Array, u: Array | float) -> tuple[Array, Array]:
        """The point a fraction ``u`` through each panel [a, b], and dy/du there."""
        lever, span = self._map(a, b)
        y = a + (b - a) * u
        if not span.any():
            return y, np.broadcast_to(b - a, y.shape)
        # Measuring from the end nearer the anchor keeps that end's relative precision.
        inward = span < 0
        near = np.where(inward, lever * np.exp(span), lever)
        growth = np.expm1(span * (u - inward))
        curved = np.where(inward, b, a) + near * growth
        return np.where(span == 0, y, curved), np.where(
            span == 0, b - a, near * (growth + 1) * span
        )

    def locate(self, a: Array, b: Array, y: Array) -> Array:
        """The inverse of :meth:`place`."""
        lever, span = self._map(a, b)
        inward = span < 0
        near = np.where(inward, lever * np.exp(span), lever)
        curved = inward + np.log1p((y - np.where(inward, b, a)) / near) / span
        return np.clip(np.where(span == 0, (y - a) / (b - a), curved), 0, 1)

    def log_reach(self, side: int, y: Array) -> Array:
        """The log of the length that turns a density at ``y`` into the mass about there."""
        return np.log(np.fmin(np.abs(y - self.center) + self.scale, abs(y - self.tails[side].pole)))


def splittable(a: Array, b: Array) -> Array:
    return b - a > 256 * np.spacing(np.maximum(np.abs(a), np.abs(b)))


def build_axis(
    bounds: tuple[float, float],
    quantiles: Array,
    singular: tuple[bool, bool],
    usable: Callable[[Array], Array],
) -> Axis:
    """Lay out an axis from the response's five-number summary.

    ``usable`` cuts a ladder short where the kernel overflows.
    """
    low, lower_quartile, median, upper_quartile, high = quantiles
    tails = []
    for start, bound, sign, pole in (
        (low, bounds[0], -1, singular[0]),
        (high, bounds[1], 1, singular[1]),
    ):
        gap = abs(bound - start)
        steps = (high - low) / 2 * np.expm1(_RUNGS)
        ladder = start + sign * np.append(0, steps[steps < min(0.6 * gap, 1e120)])
        closed = bool(np.isfinite(bound) and not (pole and gap > 0))
        if closed and gap > 0:
            ladder = np.append(ladder, bound)
        elif np.isfinite(bound) and not closed:
            left = abs(bound - ladder[-1])
            nearest = min(max(np.spacing(abs(bound)), 1e-300), left)
            distances = left * np.exp(-_RUNGS_INWARD)
            distances = np.append(distances[distances > 8 * nearest], nearest)
            ladder = np.append(ladder, bound - sign * distances[distances < left])
        ladder = usable(ladder)
        tails.append(Tail(float(bound), ladder, closed and bool(ladder[-1] == bound)))
    scale = upper_quartile - lower_quartile or (high - low) / 4
    return Axis(float(median), float(scale), (tails[0], tails[1]))
