"""Sums over very many counts, by Gauss's rule for the integers of each panel.

Its nodes are the zeros of the discrete Chebyshev polynomials, whose recurrence on N integers has
β_k = k² (N² - k²) / (4 (4k² - 1)). With m nodes it sums any polynomial of degree under 2m exactly.
The nodes are not integers, so the kernel must be smooth between the counts of a panel.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.nodes import COUNT_PROBES, MAX_COUNT, PATIENCE, Composite, Window
from cdewlr._typing import Array
from cdewlr.exceptions import SizeError

ORDER = 8
LARGEST = 1e11  # past this, log-gamma terms keep too few digits
_MOST_PANELS = 300  # a kernel that needs more for its own columns is not smooth


def count_rule(start: Array, size: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights (order, ...) for the ``size`` counts from each ``start``."""
    sizes, which = np.unique(np.ravel(size), return_inverse=True)
    n, k, j = sizes[:, None], np.arange(1, order), np.arange(order)
    jacobi = np.zeros((len(sizes), order, order))
    jacobi[:, k, k - 1] = k * np.sqrt(np.maximum(n * n - k * k, 0) / (16 * k * k - 4))
    values, vectors = np.linalg.eigh(jacobi)
    # A short panel lists its counts, some of them more than once.
    listed = np.floor(j * n / order)
    shares = (n > 0) / (listed[:, :, None] == listed[:, None]).sum(axis=2)
    y = np.where(n > order, values + (n - 1) / 2, listed)
    weights = np.where(n > order, n * vectors[:, 0] ** 2, shares)
    shape = (order, *np.shape(size))
    return start + y[which].T.reshape(shape), weights[which].T.reshape(shape)


def halved(edges: Array, which: Array, shortest: int) -> Array:
    """Halve the chosen panels, unless they list every count already."""
    a, b = edges[:-1], edges[1:]
    middle = np.where(b > 4 * (a + shortest), np.sqrt((a + shortest) * b), (a + b) / 2)
    return np.union1d(edges, np.floor(middle[which & (b - a > shortest)]))


def reaching(edges: Array, value: float) -> Array:
    """The edges, continued by doubling."""
    if value > LARGEST:
        raise SizeError(
            f"The distribution reaches counts above the limit of {LARGEST:.0e}. Fit such large "
            "counts as amounts, with support=(0, np.inf). Cut a polynomial "
            "tail short with support=cdewlr.Discrete(range(...))."
        )
    doublings = int(np.ceil(np.log2(max(value / edges[-1], 1))))
    return np.append(edges, edges[-1] * 2.0 ** np.arange(1, doublings + 1))


@dataclass(frozen=True)
class CountMesh(Composite):
    """Panel k has the counts from ``edges[k]`` up to ``edges[k + 1]``. ``top`` is the data's.

    If it is ``finite``, there are no counts beyond the panels.
    """

    edges: Array
    tolerance: float
    top: float
    finite: bool = False

    @classmethod
    def up_to(cls, top: float, breaks: Array, tolerance: float) -> CountMesh:
        last = np.ceil(1.25 * top + 10)
        edges = np.concatenate([[0], reaching(np.array([ORDER]), last), np.ceil(breaks), [last]])
        return cls(np.unique(edges[(edges >= 0) & (edges <= last)]), tolerance, top)

    @classmethod
    def over(cls, first: float, last: float, breaks: Array, tolerance: float) -> CountMesh:
        """Panels that grow inwards from both ends."""
        steps = np.append(0, reaching(np.array([ORDER]), (last - first) / 4))
        edges = np.concatenate([first + steps, last + 1 - steps, np.ceil(breaks)])
        return cls(np.unique(np.clip(edges, first, last + 1)), tolerance, last, True)

    def around_jumps(self, basis: Callable[[Array], Array]) -> CountMesh | None:
        """Panels that list the counts wherever a column jumps, as its exact sums show.

        None if there are many jumps, or any beyond the data, since more may follow.
        """
        edges = self.edges if self.finite else reaching(self.edges, 4 * self.edges[-1])
        if edges[-1] > MAX_COUNT:
            return None
        exact = basis(np.arange(edges[0], edges[-1]))
        size = np.abs(exact).max(axis=1, keepdims=True) + 1e-300
        while len(edges) < _MOST_PANELS:
            y, weights = count_rule(edges[:-1], np.diff(edges), ORDER)
            found = (basis(y.ravel()).reshape(-1, *y.shape) * weights).sum(axis=1)
            sums = np.add.reduceat(exact, (edges[:-1] - edges[0]).astype(int), axis=1)
            rough = ~(np.abs(found - sums) < size * (1e-3 + 1e-11 * np.diff(edges))).all(axis=0)
            if rough[edges[:-1] >= self.edges[-1]].any():
                return None
            finer = halved(edges, rough, ORDER)
            if len(finer) == len(edges):
                return dataclasses.replace(self, edges=edges[edges <= self.edges[-1]])
            edges = finer
        return None

    @property
    def composite(self) -> CountMesh:
        return self

    @property
    def panels(self) -> int:
        return len(self.edges) - 1

    def _rule(self, order: int) -> tuple[Array, Array]:
        y, weights = count_rule(self.edges[:-1], np.diff(self.edges), order)
        return y.T.ravel(), np.log(weights.T.ravel())

    @functools.cached_property
    def both_rules(self) -> tuple[Array, Array]:
        y, log_weight = map(
            np.concatenate, zip(self._rule(ORDER), self._rule(ORDER + 1), strict=True)
        )
        return y, log_weight

    @property
    def y(self) -> Array:
        return self.both_rules[0][: ORDER * self.panels]

    @property
    def log_weight(self) -> Array:
        return self.both_rules[1][: ORDER * self.panels]

    def window(self, lower: Array, upper: Array, second: bool = False) -> Window:
        edges, order = self.edges, ORDER + second
        lower, upper = np.clip([np.ceil(lower), np.floor(upper) + 1], edges[0], edges[-1])
        first, last = np.searchsorted(edges, lower), np.searchsorted(edges, upper, "right") - 1
        a = np.array([lower, np.where(first > last, upper, edges[last])])
        b = np.array([np.minimum(edges[first], upper), upper])
        used = (b > a).any(axis=1)
        y, weights = (
            each.swapaxes(0, 1).reshape(-1, len(lower))
            for each in count_rule(a[used], np.maximum(b - a, 0)[used], order)
        )
        panels = np.clip([first - 1, last], 0, self.panels - 1)[used]
        return Window(first * order, last * order, y, np.log(weights), panels)

    def probes(self, side: int) -> tuple[Array, Array]:
        y = np.floor(self.edges[-1] * COUNT_PROBES) if side and not self.finite else np.empty(0)
        return y, np.log(y)

    def far_out(self, side: int) -> bool:
        return self.edges[-1] > PATIENCE * self.top / 4

    def extended(self, side: int, steps: int) -> CountMesh:
        value = self.probes(side)[0][min(steps + 1, 6)]
        return dataclasses.replace(self, edges=reaching(self.edges, value))

    def refined(self, which: Array) -> CountMesh:
        return dataclasses.replace(self, edges=halved(self.edges, which, ORDER))

    def with_tolerance(self, tolerance: float) -> CountMesh:
        return dataclasses.replace(self, tolerance=tolerance)

    def across_data(self, knots: Array, least: int) -> Array:
        low, high = np.clip(
            knots[[0, -1]] if len(knots) else [0, np.inf], self.edges[0], self.edges[-1] - 1
        )
        inside = self.y[(self.y >= low) & (self.y <= high)]
        return np.unique(np.round(np.append(inside, np.linspace(low, high, least))))
