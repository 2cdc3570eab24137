"""Nodes and weights: the points that a normalising sum runs over."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdewlr._numerics.axis import Axis, gauss, lobatto, splittable
from cdewlr._typing import Array
from cdewlr.exceptions import SizeError

MAX_NODES = 32_768
MAX_COUNT = 2_000_000

Rule = Callable[[int], tuple[Array, Array]]


@dataclass(frozen=True)
class Window:
    """Each row's share of the nodes.

    Row i keeps the shared nodes ``first[i]:last[i]``. A panel that its bound cuts is replaced
    by nodes of the row's own; ``panels`` (pieces, n) says which panels those were.
    """

    first: Array
    last: Array
    y: Array
    log_weight: Array
    panels: Array

    def mask(self, exponents: Array, block: slice) -> None:
        node = np.arange(len(exponents))[:, None]
        exponents[(node < self.first[block]) | (node >= self.last[block])] = -np.inf


@dataclass(frozen=True)
class Points:
    """Fixed nodes: a discrete support, a grid, a random sample or background points.

    ``endless`` marks the counts 0, 1, 2, ..., which can be extended.
    """

    y: Array
    log_weight: Array
    endless: bool = False

    @classmethod
    def counts(cls, top: float) -> Points:
        if top > MAX_COUNT:
            raise SizeError(
                f"The distribution reaches counts above the limit of {MAX_COUNT:,}. Treat so "
                "large a response as continuous, with support=(0, np.inf), or cut a polynomial "
                "tail short with support=cdewlr.Discrete(range(...))."
            )
        y = np.arange(np.ceil(top) + 1)
        return cls(y, np.zeros(len(y)), endless=True)

    def beyond(self) -> Array:
        """Counts from the last node outwards, at which to probe the tail."""
        return np.floor(self.y[-1] * np.array([1, 1.25, 1.5, 2, 3, 5, 10, 1e2, 1e4, 1e8, 1e12]))

    def window(self, lower: Array, upper: Array) -> Window:
        none = np.empty((0, len(lower)))
        first, last = np.searchsorted(self.y, lower), np.searchsorted(self.y, upper, "right")
        return Window(first, last, none, none, none.astype(int))


@dataclass(frozen=True)
class Mesh:
    """A composite Gauss rule, and the error that each of its panels may have."""

    axis: Axis
    edges: Array
    order: int
    tolerance: float

    @property
    def panels(self) -> int:
        return len(self.edges) - 1

    def rule(self, rule: Rule) -> tuple[Array, Array]:
        """Nodes and log weights, panel by panel."""
        u, weights = rule(self.order)
        y, slope = self.axis.place(self.edges[:-1, None], self.edges[1:, None], u)
        return y.ravel(), np.log(slope * weights).ravel()

    @functools.cached_property
    def _gauss(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self.rule(gauss)

    @functools.cached_property
    def both_rules(self) -> tuple[Array, Array]:
        """The Gauss nodes and log weights, followed by the Lobatto ones."""
        y, log_weight = map(np.concatenate, zip(self._gauss, self.rule(lobatto), strict=True))
        return y, log_weight

    @property
    def y(self) -> Array:
        return self._gauss[0]

    @property
    def log_weight(self) -> Array:
        return self._gauss[1]

    def window(self, lower: Array, upper: Array, rule: Rule = gauss) -> Window:
        edges = self.edges
        u, weights = rule(self.order)
        lower, upper = np.clip(lower, edges[0], edges[-1]), np.clip(upper, edges[0], edges[-1])
        first, last = np.searchsorted(edges, lower), np.searchsorted(edges, upper, "right") - 1
        a = np.array([lower, np.where(first > last, upper, edges[last])])
        b = np.array([np.minimum(edges[first], upper), upper])
        used = (b > a).any(axis=1)
        y, slope = self.axis.place(a[used, None], b[used, None], u[:, None])
        shape = (used.sum() * len(u), len(lower))
        log_weight = np.log(slope * weights[:, None]).reshape(shape)
        panels = np.clip([first - 1, last], 0, self.panels - 1)[used]
        return Window(first * len(u), last * len(u), y.reshape(shape), log_weight, panels)

    def beyond(self, side: int) -> Array:
        """The ladder from this mesh's end outwards; empty if it ends at a closed bound."""
        tail = self.axis.tails[side]
        rest = tail.ladder[tail.ladder >= self.edges[-1] if side else tail.ladder <= self.edges[0]]
        return rest[:0] if tail.closed and len(rest) == 1 else rest

    def with_edges(self, more: Array) -> Mesh:
        return dataclasses.replace(self, edges=np.union1d(self.edges, more))

    def split(self, which: Array) -> Mesh:
        a, b = self.edges[:-1], self.edges[1:]
        which = which & splittable(a, b)
        return self.with_edges(self.axis.place(a[which], b[which], 0.5)[0])


Nodes = Points | Mesh


def first_mesh(axis: Axis, breaks: Array, tolerance: float) -> Mesh:
    """A coarse mesh over the data and a little beyond, with edges at the kernel's knots."""
    ends = []
    for tail, sign in zip(axis.tails, (-1, 1), strict=True):
        rungs = np.sum(sign * tail.ladder < np.max(sign * breaks, initial=-np.inf))
        ends.append(tail.ladder[: max(3, rungs + 1)])
    inner = breaks[(breaks > ends[0][-1]) & (breaks < ends[1][-1])]
    if len(inner) < 4:
        inner = np.append(inner, axis.center)
    edges = np.unique(np.concatenate([*ends, inner]))
    # A knot that differs from another edge by rounding alone would make an empty panel.
    crowded = np.flatnonzero(~splittable(edges[:-1], edges[1:]))
    pairs = edges[np.concatenate([crowded, crowded + 1])]
    edges = np.setdiff1d(edges, np.setdiff1d(pairs, np.concatenate(ends)))
    return Mesh(axis, edges, 12 if len(inner) < 8 else 8, tolerance)
