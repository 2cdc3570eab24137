"""Build accurate tables for any rows, wherever their densities lie.

Rows first try panels that they all share, which keeps the product form's speed. Those that fail
the error test get adaptive panels of their own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from cdewlr._distribution.density import (
    ASKED,
    INTEGRATED,
    TAIL,
    TOLERANCE,
    Accuracy,
    Density,
    ImproperRows,
    leverage,
    unexplained,
)
from cdewlr._distribution.own_panels import own_table
from cdewlr._distribution.tables import ORDER, POINTS, SUMMARY, PanelTable, PointTable
from cdewlr._likelihood.nodes import Mesh, Points
from cdewlr._likelihood.refinement import improper, not_finite, still_rising
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array

_FLOOR = -700.0  # exp is many times slower where it underflows
_SHARED_PANELS = 600  # with more, it is cheaper to give each row panels of its own
_TABLE_CELLS = 2**20  # numbers in one table, which bounds the memory of a prediction


def _shared(
    density: Density, mesh: Mesh, accuracy: Accuracy
) -> tuple[PanelTable, Array, list[Array]]:
    """A table on shared panels, and which (panel, row) and (probe, row) pairs it fails."""
    axis, n = mesh.axis, len(density)
    a, b = mesh.edges[:-1, None], mesh.edges[1:, None]
    y, slope = axis.place(a, b, POINTS)
    exponents = density.kernel.on_nodes(
        density.theta, density.covariates, y.ravel(), np.log(slope).ravel()
    )
    values, top = np.empty((y.size, n)), np.empty(n)
    for block in blocks(n, y.size):
        logs = exponents(block)
        logs -= logs.max(axis=0, out=top[block])
        np.exp(logs.clip(_FLOOR, 0, out=logs), out=values[:, block])
    values = values.reshape(*y.shape, n)
    outer = slice(None, None, ORDER + 1)

    def test(values: Array, floor: float) -> tuple[Array, Array, Array]:
        summary, ends = SUMMARY @ values, values[:, outer]
        mass, miss = summary[:, 0], np.abs(summary[:, 1]) + np.abs(summary[:, 2])
        allowed = np.maximum(floor * mass.sum(axis=0), ends.min(axis=1))
        allowed *= max(TOLERANCE, 10 * mesh.tolerance)
        excess = unexplained(miss, ends, y[:, outer, None], slope[:, outer, None])
        return mass, miss, ~(excess <= allowed)

    mass, miss, failed = test(values, accuracy.floor)
    if accuracy.power:
        weights = np.exp(leverage(axis, y, accuracy.power))
        failed |= test(values * weights[:, :, None], 1.0)[2]
    total = mass.sum(axis=0)
    log_norm, error, heavy = top + np.log(total), INTEGRATED * miss.sum(axis=0) / total, []
    for side in (0, 1):
        points, log_length = mesh.probes(side)
        log_weight = log_length + leverage(axis, points, accuracy.power)
        far = density.far_mass(points, log_weight) - log_norm
        limit = np.log(TAIL * accuracy.floor)
        if len(points) == 1 and np.isfinite(axis.tails[side].pole):
            limit = np.log(1e-7)  # floats come no nearer to the bound
        heavy.append(far > limit)
    table = PanelTable(density.index, axis, a, b, values[:, 1:-1], mass, total, log_norm, error)
    return table, failed, heavy


def shared_mesh(density: Density, mesh: Mesh, accuracy: Accuracy) -> Mesh | None:
    """Panels that serve nearly all of these rows, judged on a sample; None if there are none."""
    if len(density) <= 24:
        return None
    sample = density[np.unique(np.linspace(0, len(density) - 1, 256).astype(int))]
    rare = len(sample) // 100 if len(density) < 20_000 else 0
    for _ in range(16):
        if mesh.panels > _SHARED_PANELS:
            return None
        _, failed, heavy = _shared(sample, mesh, accuracy)
        finer = mesh.refined(failed.sum(axis=1) > rare)
        for side, over in enumerate(heavy):
            wanted = np.flatnonzero(over.sum(axis=1) > rare)
            if wanted.size and wanted[0] == 0:
                finer = finer.with_edges(mesh.beyond(side)[: wanted[-1] + 2])
        if finer.panels == mesh.panels:
            break
        mesh = finer
    return mesh


def panel_tables(
    density: Density, mesh: Mesh, shared: Mesh | None, accuracy: Accuracy
) -> Iterator[PanelTable]:
    """Tables that between them hold each row once."""
    left = [np.arange(len(density))]
    if shared is not None:
        left = []
        for block in blocks(len(density), shared.panels * len(POINTS), _TABLE_CELLS):
            table, failed, heavy = _shared(density[block], shared, accuracy)
            bad = failed.any(axis=0) | heavy[0].any(axis=0) | heavy[1].any(axis=0)
            left.append(block.start + np.flatnonzero(bad))
            if bad.any():
                fields = ("index", "values", "mass", "total", "log_norm", "error")
                good = {name: getattr(table, name).compress(~bad, axis=-1) for name in fields}
                table = dataclasses.replace(table, **good)
            if not bad.all():
                yield table
    rest = density[np.concatenate(left)]
    for block in blocks(len(rest), 1, 512):
        yield own_table(rest[block], mesh, accuracy)


def point_tables(
    density: Density, points: Points, accuracy: Accuracy, window: Array | None = None
) -> Iterator[PointTable]:
    """Tables on a discrete support. Counts are extended for the rows that need it."""
    if window is not None:
        points = points.reaching(1.25 * window[np.isfinite(window)].max(initial=0) + 2)
    waiting = np.arange(len(density))
    while waiting.size:
        left, (far, log_length) = [], points.probes(1)
        for block in blocks(len(waiting), len(points.y), _TABLE_CELLS):
            which = waiting[block]
            part = density[which]
            logs = part.exponent(points.y)
            if not (logs < np.inf).all():
                raise not_finite(points.y[np.argmin((logs < np.inf).all(axis=1))])
            beyond = part.far_mass(far, log_length * (1 + accuracy.power))
            if window is not None:
                points.window(*window[:, which]).mask(logs, slice(None))
                beyond[far[:, None] >= window[1, which]] = -np.inf
            top = np.maximum(logs.max(axis=0), -1e300)
            p = np.exp(logs - top)
            total = p.sum(axis=0)
            rising = still_rising(beyond - top - accuracy.power * log_length[:, None])
            if rising.any():
                raise ImproperRows(improper(np.inf, ASKED), part.index[rising])
            done = ~(beyond - top > np.log(TAIL * accuracy.floor / 100)).any(axis=0)
            left.append(which[~done])
            if done.any():
                log_norm, p = (top + np.log(total))[done], (p / total)[:, done]
                yield PointTable(part.index[done], points.y, p, log_norm, np.zeros(done.sum()))
        waiting = np.concatenate(left)
        points = points.reaching(2 * points.y[-1]) if waiting.size else points
