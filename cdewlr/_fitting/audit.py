"""Search a fitted smooth kernel for stray mass that its guard has let through.

The guard's first conditions are many and gentle, since most of them concern places that have no
mass. An audit looks at far more probes, finds the few that do have stray mass, and sets firmer
conditions for those alone. A fit that has none is left as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.kernels import IMPOSSIBLE, Covariates, Kernel
from cdewlr._solvers.guard import Conditions
from cdewlr._typing import Array

OVERHANG = 0.04  # past the responses by this share of their range, no density may go on rising
_NOTICED = 0.005  # the least mass that counts as stray
_DIP = 0.05  # the least fall in the log density that parts two modes
_MOST_PROBES = 30  # that get new conditions in one audit, for each side and each fault
_FIRM = 3.0  # a condition's weight, times the length of its step
_FALL = 3.0  # where a stray mode was, the log density must fall at this rate, in ranges
# A single mode past the responses may be a real trend, so pulling it in may cost only this much
# log-likelihood. If the data insist it stays, and predictions there get a warning.
_BUDGET = 2.0


@dataclass(frozen=True)
class Audit:
    """``u`` is ``grid`` on the spline's scale, where the responses span [0, 1].

    ``log_stretch`` is log du/dy. In u, ``edges`` (2, probes) are the probes' bands, and ``ends``
    enclose all but the lone responses. ``sides`` lists the tails to look at: 0 for the lower.
    """

    kernel: Kernel
    probes: Covariates
    grid: Array
    u: Array
    log_stretch: Array
    edges: Array
    ends: Array
    sides: Sequence[int]

    def __call__(self, theta: Array) -> Conditions | None:
        logs = self.kernel.exponent(theta, self.probes, self.grid)
        mass = logs + (np.log(np.gradient(self.u)) - self.log_stretch)[:, None]
        mass = np.exp(np.maximum(mass - mass.max(axis=0), -50))
        mass /= mass.sum(axis=0)
        steps, found = np.diff(np.eye(len(self.grid)), axis=0), []
        for side in self.sides:
            sign = 2 * side - 1
            beyond = np.cumsum(mass[::-sign], axis=0)[::-1]
            tail = _Tail(sign * self.u[::sign] - side, logs[::sign], beyond)
            if tail.u[-2] <= 2 * OVERHANG:  # the support ends here, and a density may rise to it
                continue
            lines = side * len(steps) + np.arange(len(steps))[::sign]
            edges, end = sign * self.edges[side] - side, sign * self.ends[side] - side
            for step, *rest in tail.modes(edges, end), tail.overruns(self.log_stretch[::sign]):
                found.append((lines[step], *rest))
        if not any(len(line) for line, *_ in found):
            return None
        line, probe, offset, weight = map(np.concatenate, zip(*found, strict=True))
        used, probe = np.unique(probe, return_inverse=True)
        mix = np.vstack([-steps, steps])
        return Conditions(self.probes[used], self.grid, mix, line, probe, offset, weight)


@dataclass(frozen=True)
class _Tail:
    """Log densities (points, probes), with the points in order towards one tail.

    ``u`` is the distance past the last response, and ``beyond`` the mass from a point outwards.
    Conditions are returned as their steps, probes, offsets and weights.
    """

    u: Array
    logs: Array
    beyond: Array

    def modes(self, edges: Array, end: float) -> tuple[Array, ...]:
        """Conditions against a second mode that lies past ``end``."""
        logs, index = self.logs, np.arange(len(self.u))[:, None]
        change, first = np.diff(logs, axis=0), np.searchsorted(self.u, end, side="right") - 1
        # 1. Only a density that rises out there can have such a mode.
        probes = np.flatnonzero((change[first:] > 0).any(axis=0))
        logs, change = logs[:, probes], change[:, probes]
        # 2. Find the last point that climbs out of a dip, the mode after it and the trough before.
        inner, outer = np.maximum.accumulate(logs), np.maximum.accumulate(logs[::-1])[::-1]
        climbs = ((np.minimum(inner, outer) - logs)[:-1] > _DIP) & (change > 0)
        last = np.where(climbs, index[:-1], 0).max(axis=0)
        mode = np.where(index >= last, logs, -np.inf).argmax(axis=0)
        trough = np.where((change < 0) & (index[1:] <= last), index[1:], 0).max(axis=0)
        stray = self.beyond[trough, probes] * (climbs.any(axis=0) & (self.u[mode] > end))
        stray[stray > 0.999] = 0  # it is the only mode that matters
        # 3. A real mode at the edge is inside its band, so it stays, and only has to peak by `end`.
        start = np.minimum(np.maximum(self.u[trough], edges[probes]), self.u[first])
        step, probe, width = self._steps(probes, stray, start)
        return step, probe, _FALL * width, _FIRM / width

    def overruns(self, log_stretch: Array) -> tuple[Array, ...]:
        """Conditions against a density that still rises, on the spline's scale, well outside."""
        first, probes = np.argmax(self.u > 2 * OVERHANG), np.arange(self.logs.shape[1])
        rising = np.diff(self.logs[first:] - log_stretch[first:, None], axis=0) > 0
        stray = np.max(rising * self.beyond[first:-1], axis=0)
        step, probe, width = self._steps(probes, stray, np.full(len(probes), OVERHANG))
        offset, weight = -np.diff(log_stretch)[step], _FIRM / width
        excess = self.logs[step + 1, probe] - self.logs[step, probe] + offset
        cost = weight @ np.maximum(excess, 0) ** 2 / 2
        return step, probe, offset, weight * _BUDGET / max(cost, _BUDGET)

    def _steps(self, probes: Array, stray: Array, start: Array) -> tuple[Array, Array, Array]:
        """Each step past ``start``, its probe and its length, for a spread of the offenders."""
        worst = np.argsort(-stray, kind="stable")[: np.count_nonzero(stray > _NOTICED)]
        worst = worst[:: max(-(-len(worst) // _MOST_PROBES), 1)]
        possible = self.logs[:, probes[worst]] > IMPOSSIBLE / 10
        step, which = np.nonzero((self.u[:-1, None] >= start[worst]) & possible[1:] & possible[:-1])
        return step, probes[worst[which]], np.diff(self.u)[step]
