"""Nodes and weights: the points that a normalising sum runs over."""

from __future__ import annotations

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cdewlr._likelihood.axis import Axis, gauss, lobatto, splittable
from cdewlr._typing import Array
from cdewlr.exceptions import SizeError

MAX_NODES = 32_768  # enough for a density 10,000 times narrower than the data's range
MAX_COUNT = 2_000_000  # one row's probabilities then take 16 MB
COUNT_PROBES = np.array([1, 1.25, 1.5, 2, 3, 5, 10, 1e2, 1e4, 1e8, 1e12])  # times the last count
# How far a rising tail is followed before the density is called improper: this many counts, or
# this many quarters of the data's range. A proper density that far out is of no use either.
PATIENCE = 2e4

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


class Nodes(ABC):
    """Points ``y`` (k,) and log weights (k,), so that ∫ g ≈ Σ exp(log_weight) · g(y).

    ``side`` is 0 for the lower tail and 1 for the upper. The defaults suit a finite set of
    points, whose sum is exact: there is nothing to refine, and no tail.
    """

    if TYPE_CHECKING:  # a field in some variants, and computed in others

        @property
        def y(self) -> Array: ...

        @property
        def log_weight(self) -> Array: ...

        @property
        def tolerance(self) -> float:
            """The error allowed to each panel, as a share of the normaliser."""

    @property
    def panels(self) -> int:
        """How many pieces have an error that :meth:`refined` can reduce."""
        return 0

    @property
    def mesh(self) -> Mesh | None:
        """The panels behind these nodes, if they stand for an integral rather than a sum."""
        return None

    @property
    def composite(self) -> Composite | None:
        """The panels whose error can be measured: those of an integral, or of a long sum."""
        return self.mesh

    @property
    def tail_tolerance(self) -> float:
        """The share of the mass that may lie beyond the last node."""
        return 1e-13

    @abstractmethod
    def window(self, lower: Array, upper: Array) -> Window:
        """The nodes for each row's own closed window; both arguments are (n,)."""

    def probes(self, side: int) -> tuple[Array, Array]:
        """Points from the last node outwards, and the log of the length that each stands for."""
        return np.empty(0), np.empty(0)

    def bound(self, side: int) -> float:
        """Where the tail ends."""
        return np.inf if side else -np.inf

    def closed(self, side: int) -> bool:
        """Whether the tail ends at a bound that nodes can reach, so its mass is surely finite."""
        return False

    def far_out(self, side: int) -> bool:
        """Whether the nodes reach so far that a tail still rising there will never fall."""
        return True

    def extended(self, side: int, steps: int) -> Nodes:
        """Nodes that reach ``steps`` probes further."""
        return self

    def refined(self, which: Array) -> Nodes:
        """Nodes with the chosen panels halved."""
        return self

    def with_tolerance(self, tolerance: float) -> Nodes:
        return self

    def across_data(self, knots: Array, least: int) -> Array:
        """Nodes among the responses and the ``knots``; at least ``least``, if there can be."""
        return self.y


class Composite(Nodes):
    """Panels with two rules each, whose difference measures the error."""

    @property
    @abstractmethod
    def both_rules(self) -> tuple[Array, Array]:
        """The nodes and log weights, followed by those of the second rule."""

    @abstractmethod
    def window(self, lower: Array, upper: Array, second: bool = False) -> Window:
        """The nodes of either rule for each row's own closed window."""

    @property
    def tail_tolerance(self) -> float:
        return 10 * self.tolerance


@dataclass(frozen=True)
class Points(Nodes):
    """Fixed nodes: a finite support, a grid, a random sample or background points."""

    y: Array
    log_weight: Array

    tolerance = 0.0

    def window(self, lower: Array, upper: Array) -> Window:
        none = np.empty((0, len(lower)))
        first, last = np.searchsorted(self.y, lower), np.searchsorted(self.y, upper, "right")
        return Window(first, last, none, none, none.astype(int))

    def reaching(self, value: float) -> Points:
        """These nodes, continued as far as ``value`` if the support goes on."""
        return self


@dataclass(frozen=True)
class CountNodes(Points):
    """The counts 0, 1, 2, ..., as far as they have any mass."""

    @classmethod
    def up_to(cls, top: float) -> CountNodes:
        if top > MAX_COUNT:
            raise SizeError(
                f"The distribution reaches counts above the limit of {MAX_COUNT:,}. Treat so "
                "large a response as continuous, with support=(0, np.inf), or cut a polynomial "
                "tail short with support=cdewlr.Discrete(range(...))."
            )
        y = np.arange(np.ceil(top) + 1)
        return cls(y, np.zeros(len(y)))

    def probes(self, side: int) -> tuple[Array, Array]:
        y = np.floor(self.y[-1] * COUNT_PROBES) if side else np.empty(0)
        return y, np.log(y)

    def far_out(self, side: int) -> bool:
        return len(self.y) > PATIENCE

    def extended(self, side: int, steps: int) -> CountNodes:
        # At least half as far again, and at most ten times: the later probes only look.
        return self.up_to(self.probes(side)[0][min(max(steps, 2), 6)])

    def reaching(self, value: float) -> CountNodes:
        return self.up_to(max(self.y[-1], value))


@dataclass(frozen=True)
class Mesh(Composite):
    """A composite Gauss rule, and the error that each of its panels may have."""

    axis: Axis
    edges: Array
    order: int
    tolerance: float

    @property
    def mesh(self) -> Mesh:
        return self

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

    def window(self, lower: Array, upper: Array, second: bool = False) -> Window:
        edges = self.edges
        u, weights = (lobatto if second else gauss)(self.order)
        lower, upper = np.clip(lower, edges[0], edges[-1]), np.clip(upper, edges[0], edges[-1])
        first, last = np.searchsorted(edges, lower), np.searchsorted(edges, upper, "right") - 1
        first = np.minimum(first, self.panels)  # a wild trial step can make a bound NaN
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

    def probes(self, side: int) -> tuple[Array, Array]:
        y = self.beyond(side)
        return y, self.axis.log_reach(side, y)

    def bound(self, side: int) -> float:
        return self.axis.tails[side].bound

    def closed(self, side: int) -> bool:
        return self.axis.tails[side].closed

    def far_out(self, side: int) -> bool:
        low, high = self.axis.data_range
        tail, end = self.axis.tails[side], self.edges[-side]
        near_pole = abs(end - tail.pole) < 1e-12 * abs(tail.ladder[0] - tail.pole)
        return near_pole or abs(end - tail.ladder[0]) > PATIENCE * (high - low) / 4

    def extended(self, side: int, steps: int) -> Mesh:
        return self.with_edges(self.beyond(side)[: steps + 1])

    def with_tolerance(self, tolerance: float) -> Mesh:
        return dataclasses.replace(self, tolerance=tolerance)

    def across_data(self, knots: Array, least: int) -> Array:
        span = np.append(self.axis.data_range, knots)
        span = np.clip([span.min(), span.max()], self.edges[0], self.edges[-1])
        mesh = self.with_edges(span)
        while (inside := (mesh.y > span[0]) & (mesh.y < span[1])).sum() < least:
            mesh = mesh.refined(np.ones(mesh.panels, dtype=bool))
        return mesh.y[inside]

    def refined(self, which: Array) -> Mesh:
        a, b = self.edges[:-1], self.edges[1:]
        which = which & splittable(a, b)
        return self.with_edges(self.axis.place(a[which], b[which], 0.5)[0])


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
