"""The expectation of any function, as an integral over each row's quantiles."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cdewlr._checks import check_memory
from cdewlr._distribution.law import FittedLaw, Law
from cdewlr._likelihood.axis import gauss, lobatto
from cdewlr._likelihood.nodes import MAX_COUNT
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array
from cdewlr.exceptions import IntegrationWarning

_FARTHEST = 1e-28  # the tail probability at which an integral or a sum stops
_EDGES = np.log([_FARTHEST, 1e-20, 1e-14, 1e-9, 1e-6, 1e-4, 1e-3, 0.01, 0.05, 0.2, 0.5])
_ORDER, _TOLERANCE, _MOST_ROUNDS, _AT_ONCE = 8, 1e-9, 60, 4


class LawByQuantiles(FittedLaw):
    """A law with no tables, whose scores are integrals over its quantiles."""

    def crps(self, y: Array) -> Array:
        def loss(x: Array) -> Array:
            own = self.tail(x, 1)
            if self.discrete or self.atoms.size:  # half of a value's own mass lies on each side
                own = (own + self.tail(self.alive_from(x), 1)) / 2
            return 2 * (own - (x <= y)) * (x - y)

        infinite = self.diverges(1).any(axis=0)
        return np.where(infinite, np.inf, expect(self, lambda x: np.where(infinite, 0, loss(x))))

    def entropy(self) -> Array:
        return -expect(self, lambda y: self.log_density(y, quiet=True))


def expect(law: Law, function: Callable[[Array], Array]) -> Array:
    """E function(Y), where the function takes responses (k, rows). It may jump or bend."""
    if law.discrete:
        return _sum(law, function)
    halves = [_half(law, function, side) for side in (0, 1)]
    value, error, size = np.sum(halves, axis=0)
    if (error > 1e-6 * size).any():
        law.notes.found[
            "The expectation has not converged for some rows. The function grows too fast for the "
            "fitted tails, or is too rough."
        ] = IntegrationWarning
    return value


def _sum(law: Law, function: Callable[[Array], Array]) -> Array:
    low, high = (law.quantile(law.everywhere(_FARTHEST), side) for side in (0, 1))
    y = law.values_between(np.nanmin(low), np.nanmax(high), 100 * MAX_COUNT)
    check_memory(len(y), "A sum over every value")
    total = np.zeros(len(law))
    for block in blocks(len(y), len(law), 2**21):
        at = law.everywhere(*y[block])
        p = np.exp(law.log_density(at, quiet=True))
        total += np.where(p == 0, 0, p * function(at)).sum(axis=0)
    return total


def _half(law: Law, function: Callable[[Array], Array], side: int) -> Array:
    """The integral over one half of the levels, its error, and the integral of its size.

    The variable is the log of the tail probability. Each row halves its own worst panels.
    """
    (u, weights), (v, others) = gauss(_ORDER), lobatto(_ORDER)

    def measure(a: Array, b: Array) -> Array:
        level = np.exp(a + (b - a) * np.append(u, v)[:, None, None])
        check_memory(level.size, "An expectation")
        y = law.quantile(level.reshape(-1, len(law)), side)
        values = np.reshape(function(y) * np.ones(y.shape), level.shape) * level * (b - a)
        first = np.tensordot(weights, values[:_ORDER], 1)
        return np.array([a, b, first, np.abs(first - np.tensordot(others, values[_ORDER:], 1))])

    panels = measure(law.everywhere(*_EDGES[:-1]), law.everywhere(*_EDGES[1:]))
    beyond = np.abs(panels[2, 0])  # if the farthest panel matters, so does what lies past it
    for _ in range(_MOST_ROUNDS):
        if not (panels[3].sum(axis=0) > _TOLERANCE * np.abs(panels[2]).sum(axis=0)).any():
            break
        panels = np.take_along_axis(panels, np.argsort(panels[3], axis=0)[None], 1)
        a, b = panels[:2, -_AT_ONCE:]
        halves = measure(np.vstack([a, (a + b) / 2]), np.vstack([(a + b) / 2, b]))
        panels = np.concatenate([panels[:, :-_AT_ONCE], halves], axis=1)
    _, _, values, errors = panels
    return np.array([values.sum(axis=0), errors.sum(axis=0) + beyond, np.abs(values).sum(axis=0)])
