"""The tilts of any baseline, as polynomials in the mean on the cells of a lattice.

With e = y - μ, V = E e², and b the gradient of log f0 in θ, the derivatives of D are moments.
In θ, D has the gradient -E b, and τ has -E(b e) / V. What is left of b after its regression on y
is the score r, and the rest follow from E(r e²), E(r rᵀ) and E(r rᵀ e).
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import chebyshev

from cdewlr._families.tilted.baseline import Baseline
from cdewlr._families.tilted.links import Means, bounded, unbounded
from cdewlr._families.tilted.tilts import Tilts
from cdewlr._likelihood.nodes import Nodes
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array

_ORDER = 10
_POINTS = chebyshev.chebpts1(_ORDER)
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_TO_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(_POINTS, _ORDER - 1))[-2:]
_TOLERANCE = 1e-6  # for those terms, in a log density; the polynomial's own error is far less
_HALVINGS = 6  # of a cell, at most
_MOST_STEPS = 80  # of the search for τ, which usually takes about six
_FLOOR = -700.0  # exp is many times slower where it underflows


@dataclass(frozen=True)
class Cells:
    """Some means' cells, and each mean's place in its own, from -1 to 1.

    ``values`` (cells · order, functions) is the table, and ``error`` the worst cell's.
    """

    values: Array
    cell: Array
    place: Array
    error: float


@dataclass
class Table:
    """A mean's cell depends on that mean alone, and not on the rows beside it."""

    baseline: Baseline
    theta: Array
    nodes: Nodes
    _known: dict[tuple[int, bytes], tuple[Array, Array, Array]] = field(default_factory=dict)

    @functools.cached_property
    def _on_nodes(self) -> tuple[Array, Array, Array]:
        value, gradient, bend = self.baseline(self.theta, self.nodes.y)
        return value + self.nodes.log_weight, gradient, bend

    @property
    def width(self) -> float:
        """Of a whole cell: the responses' own spread, but at most a factor of e near a bound."""
        unit, free = self.baseline.unit, np.isinf(self.baseline.support.bounds).all()
        return 2 * unit if free else min(2 * unit, 1.0)

    def cells(self, means: Means) -> Cells | None:
        """None if the nodes cannot give some mean."""
        if not means.inside((self.nodes.y.min(), self.nodes.y.max())).all():
            return None
        u = unbounded(means.gap, self.baseline.support.bounds, means.origin)
        u = (u - self.baseline.origin) / self.width
        which, finest = _distinct(np.floor(u * 2**_HALVINGS).astype(np.int64))
        cell, depth = np.full((2, len(finest)), -1)
        found: list[Array] = []
        worst = 0.0
        for halvings in range(_HALVINGS + 1):
            if not (waiting := np.flatnonzero(cell < 0)).size:
                break
            numbers, own = np.unique(finest[waiting] >> _HALVINGS - halvings, return_inverse=True)
            values, error, coarse = self._level(halvings, numbers)
            done = (error < _TOLERANCE) | coarse | (halvings == _HALVINGS)
            cell[waiting] = np.where(done, np.cumsum(done) - 1 + len(found), -1)[own]
            depth[waiting], worst = halvings, error[done].max(initial=worst)
            found += list(values[done])
        u *= (2.0**depth)[which]
        return Cells(
            np.concatenate(found),
            cell.astype(np.min_scalar_type(len(found)))[which],
            2 * (u - np.floor(u)) - 1,
            worst,
        )

    def tilts(self, means: Means) -> Tilts | None:
        if (cells := self.cells(means)) is None:
            return None
        d, values = len(self.theta), cells.values
        table = _TO_POWERS @ values.reshape(-1, _ORDER, values.shape[1])
        # In the order of their cells, the rows need one matrix product for each cell.
        order = np.argsort(cells.cell, kind="stable")
        ends = np.cumsum(np.bincount(cells.cell, minlength=len(table))).tolist()
        spans = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        powers, place = np.empty((_ORDER, len(order))), cells.place[order]
        powers[0] = 1
        for k in range(1, _ORDER):
            np.multiply(powers[k - 1], place, out=powers[k])
        found, back = np.empty((5 + 3 * d, len(order))), np.empty_like(order)
        for own, span in zip(table, spans, strict=True):
            np.matmul(own[:, 1 : 5 + 3 * d].T, powers[:, span], out=found[1:, span])
        back[order] = np.arange(len(order))
        for k in range(4 + 3 * d):  # each moves up a line, into the rows' own order
            found[k + 1].take(back, out=found[k], mode="wrap")
        squares = np.split(table[..., 5 + 3 * d :], 3, axis=2)

        def total(k: int, weight: Array) -> Array:
            weight = weight[order]
            sums = np.array([powers[:, span] @ weight[span] for span in spans])
            return np.einsum("ck,ckf->f", sums, squares[k]).reshape(d, d)

        return Tilts(
            list(found[:4]),
            np.split(found[4:-1], 3),
            lambda u, v: total(0, u) + total(1, v),
            functools.partial(total, 2),
        )

    def _level(self, halvings: int, numbers: Array) -> tuple[Array, Array, Array]:
        """The functions (cells, order, functions) on these cells, and each cell's error.

        Last is whether the nodes are too coarse for it, which no halving of the cell would mend.
        """
        if (known := self._known.get(key := (halvings, numbers.tobytes()))) is not None:
            return known
        u = (numbers[:, None] + (_POINTS + 1) / 2).ravel() * self.width / 2**halvings
        u, bounds = u + self.baseline.origin, self.baseline.support.bounds
        each = blocks(len(u), len(self.nodes.y) * (len(self.theta) + 4), 2**19)
        values = np.vstack([self._moments(bounded(u[block], bounds)) for block in each])
        values = values.reshape(len(numbers), _ORDER, -1)
        values, coarse = values[..., :-1], values[..., -1].max(axis=1) > 0.5
        # τ matters as far out as a response usually is, and by how much it would move the mean.
        variance, slope = 1 / values[..., 3], bounded(u, bounds).slope.reshape(-1, _ORDER)
        lever = np.maximum(np.sqrt(variance), variance / slope / self.width).min(axis=1)
        miss = np.abs(_TO_LAST_TERMS @ values[..., 1:4]).sum(axis=1)
        miss -= 1e-13 * np.abs(values[..., 1:4]).max(axis=1)
        error = miss[:, 0] + miss[:, 1] * lever + 1e-2 * miss[:, 2] * variance.min(axis=1)
        known = self._known[key] = values, np.where(np.isnan(error), np.inf, error), coarse
        return known

    def _moments(self, means: Means) -> Array:
        """For each mean: itself; the fields of ``Tilts``, with the matrices flattened; and the
        largest probability on a node that stands for other responses too.
        """
        (logs, b, bend), e = self._on_nodes, means.residual(self.nodes.y[:, None]).T
        guess = self.baseline.family.tilts(self.baseline.dispersion(self.theta), means.value)
        tau = _solve(logs, e, np.zeros(len(e)) if guess is None else guess.in_mean[1])
        logs = logs + tau[:, None] * e
        top = logs.max(axis=1)
        p = np.exp(logs - top[:, None])
        total = p.sum(axis=1)
        p /= total[:, None]
        inverse = 1 / (p * e * e).sum(axis=1)
        lean = p * e * inverse[:, None]
        level, slope, curve = p @ b.T, lean @ b.T, lean * e * inverse[:, None]
        r = b - level[..., None] - slope[..., None] * e[:, None]
        expected, skewed = ((r * w[:, None]) @ r.swapaxes(1, 2) for w in (p, lean))
        of_d, of_tau = -expected, -skewed
        of_d[:, :1, :1] -= (p @ bend)[:, None, None]
        of_tau[:, :1, :1] -= (lean @ bend)[:, None, None]
        in_mean = -top - np.log(total), tau, inverse, -(curve * e).sum(axis=1) * inverse
        in_theta = -level, -slope, -(r @ curve[..., None])[..., 0]
        squares = (each.reshape(len(e), -1) for each in (of_d, of_tau, expected))
        weight = self.nodes.log_weight
        most = p.max(
            axis=1, where=weight > 0 if self.baseline.support.discrete else weight != 0, initial=0
        )
        return np.column_stack([means.value, *in_mean, *in_theta, *squares, most])


def _distinct(numbers: Array) -> tuple[Array, Array]:
    """Each number's place among the distinct ones, and those. Counting is faster than sorting."""
    if np.ptp(numbers) > 4 * len(numbers):
        return np.unique(numbers, return_inverse=True)[::-1]
    seen = np.bincount(shifted := numbers - numbers.min()) > 0
    return (np.cumsum(seen) - 1)[shifted], np.flatnonzero(seen) + numbers.min()


def _solve(logs: Array, e: Array, start: Array) -> Array:
    """For each row of ``e``, the τ at which it has mean 0 under weights exp(logs + τ e).

    This is Newton's method on log E e⁺ - log E e⁻, which rises with τ and ends as a line on both
    sides, so that a step into a far tail is undone by the next. Halving catches the rest.
    """
    tau, live = np.nan_to_num(start), np.arange(len(e))
    low, high = np.full(len(e), -np.inf), np.full(len(e), np.inf)
    logs, above = logs + np.log(np.abs(e)), e > 0
    for _ in range(_MOST_STEPS):
        now = tau[live]
        values = logs + now[:, None] * e
        tops = [values.max(axis=1, where=side, initial=-np.inf) for side in (above, ~above)]
        values -= np.where(above, tops[0][:, None], tops[1][:, None])
        both = np.exp(np.maximum(values, _FLOOR, out=values), out=values)
        right = both * above
        sides = right, both - right
        mass = [side.sum(axis=1) for side in sides]
        reach = [np.einsum("gk,gk->g", side, e) for side in sides]
        miss = tops[0] - tops[1] + np.log(mass[0] / mass[1])
        low, high = np.where(miss < 0, now, low), np.where(miss > 0, now, high)
        then = now - miss / (reach[0] / mass[0] - reach[1] / mass[1])
        # Newton's step squares the miss, so the last one needs no check.
        going = np.abs(miss) > 1e-7
        tau[live] = np.where(going & ((then <= low) | (then >= high)), (low + high) / 2, then)
        if not going.any():
            return tau
        if not going.all():
            live, low, high, logs, e, above = (v[going] for v in (live, low, high, logs, e, above))
    tau[live] = np.nan
    return tau
