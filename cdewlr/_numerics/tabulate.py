"""Build accurate tables for any rows, wherever their densities lie.

Rows first try panels that they all share, which keeps the product form's speed. Those that fail
the error test get adaptive panels of their own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cdewlr._numerics.axis import Axis, splittable
from cdewlr._numerics.kernels import Kernel, Rows
from cdewlr._numerics.nodes import Mesh, Points
from cdewlr._numerics.refinement import improper, not_finite, probes, still_rising
from cdewlr._numerics.runtime import blocks
from cdewlr._numerics.tables import ORDER, POINTS, SUMMARY, PanelTable, PointTable
from cdewlr._typing import Array
from cdewlr.exceptions import NormalizationError

_TOLERANCE = 2e-9  # for the interpolant's miss at a panel's ends; its integral is far better
_INTEGRATED = 0.05
_TAIL = 1e-13
_FLOOR = -700.0
_SHARED_PANELS = 600
_OWN_PANELS = 1_500
_TABLE_CELLS = 2**20
_ASKED = "some of the rows asked for"


class ImproperRows(NormalizationError):
    """``rows`` numbers some of the rows concerned, so that a caller can name them."""

    def __init__(self, message: str, rows: Array | None = None) -> None:
        super().__init__(message)
        self.rows = rows


@dataclass(frozen=True)
class Need:
    """Probabilities keep their relative accuracy down to ``smallest``; moments to ``power``."""

    smallest: float = 1e-3
    power: int = 0

    @property
    def floor(self) -> float:
        return min(1.0, 1e3 * self.smallest)


@dataclass(frozen=True)
class Density:
    """A kernel at fixed θ, for some rows. ``index`` numbers them among all that were asked for."""

    kernel: Kernel
    theta: Array
    rows: Rows
    index: Array

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: slice | Array) -> Density:
        return Density(self.kernel, self.theta, self.rows[which], self.index[which])

    def exponent(self, y: Array) -> Array:
        return self.kernel.exponent(self.theta, self.rows, y)

    def far_mass(self, y: Array, log_length: Array) -> Array:
        """Log mass about far probes. Overflow there counts as none."""
        if not len(y):
            return np.empty((0, len(self)))
        mass = self.kernel.on_nodes(self.theta, self.rows, y, log_length)(slice(None))
        return np.fmax(mass, -np.inf)


def leverage(axis: Axis, y: Array, power: int) -> Array:
    """The log weight that a moment puts on each point."""
    return power * np.log1p(np.abs(y - axis.center) / axis.scale)


def _unexplained(miss: Array, ends: Array, y: Array, slope: Array) -> Array:
    """The miss, less what rounding the abscissae accounts for. Ends are on axis -2."""
    rounding = 200 * np.finfo(float).eps * np.nan_to_num(np.abs(y) / slope)
    return miss - (ends * rounding).sum(axis=-2)


def _shared(density: Density, mesh: Mesh, need: Need) -> tuple[PanelTable, Array, list[Array]]:
    """A table on shared panels, and which (panel, row) and (probe, row) pairs it fails."""
    axis, n = mesh.axis, len(density)
    a, b = mesh.edges[:-1, None], mesh.edges[1:, None]
    y, slope = axis.place(a, b, POINTS)
    exponents = density.kernel.on_nodes(
        density.theta, density.rows, y.ravel(), np.log(slope).ravel()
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
        allowed *= max(_TOLERANCE, 10 * mesh.tolerance)
        return (
            mass,
            miss,
            ~(_unexplained(miss, ends, y[:, outer, None], slope[:, outer, None]) <= allowed),
        )

    mass, miss, failed = test(values, need.floor)
    if need.power:
        weights = np.exp(leverage(axis, y, need.power))
        failed |= test(values * weights[:, :, None], 1.0)[2]
    total = mass.sum(axis=0)
    log_norm, error, heavy = top + np.log(total), _INTEGRATED * miss.sum(axis=0) / total, []
    for side in (0, 1):
        points, log_length = probes(mesh, side)
        far = density.far_mass(points, log_length + leverage(axis, points, need.power)) - log_norm
        limit = np.log(_TAIL * need.floor)
        if len(points) == 1 and np.isfinite(axis.tails[side].pole):
            limit = np.log(1e-7)  # floats come no nearer to the bound
        heavy.append(far > limit)
    table = PanelTable(density.index, axis, a, b, values[:, 1:-1], mass, total, log_norm, error)
    return table, failed, heavy


def shared_mesh(density: Density, mesh: Mesh, need: Need) -> Mesh | None:
    """Panels that serve nearly all of these rows, judged on a sample; None if there are none."""
    if len(density) <= 24:
        return None
    sample = density[np.unique(np.linspace(0, len(density) - 1, 256).astype(int))]
    rare = len(sample) // 100 if len(density) < 20_000 else 0
    for _ in range(16):
        if mesh.panels > _SHARED_PANELS:
            return None
        _, failed, heavy = _shared(sample, mesh, need)
        finer = mesh.split(failed.sum(axis=1) > rare)
        for side, over in enumerate(heavy):
            wanted = np.flatnonzero(over.sum(axis=1) > rare)
            if wanted.size and wanted[0] == 0:
                finer = finer.with_edges(mesh.beyond(side)[: wanted[-1] + 2])
        if finer.panels == mesh.panels:
            break
        mesh = finer
    return mesh


def panel_tables(
    density: Density, mesh: Mesh, shared: Mesh | None, need: Need
) -> Iterator[PanelTable]:
    """Tables that between them hold each row once."""
    left = [np.arange(len(density))]
    if shared is not None:
        left = []
        for block in blocks(len(density), shared.panels * len(POINTS), _TABLE_CELLS):
            table, failed, heavy = _shared(density[block], shared, need)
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
        yield own_table(rest[block], mesh, need)


def _first_panels(mesh: Mesh, n: int, window: Array | None) -> tuple[Array, Array, Array]:
    edges = mesh.edges
    if mesh.panels > 100:  # cheaper to find one row's narrow peak again than to scan them all
        edges = edges[np.linspace(0, mesh.panels, 50).astype(int)]
    edges = np.unique(np.concatenate([edges, *(tail.ladder for tail in mesh.axis.tails)]))
    lower, upper = np.tile([[-np.inf], [np.inf]], n) if window is None else window
    cut = np.clip(edges, lower[:, None], upper[:, None])
    row, panel = np.nonzero(cut[:, 1:] > cut[:, :-1])
    return row, cut[row, panel], cut[row, panel + 1]


def _measure(
    density: Density, mesh: Mesh, need: Need, row: Array, a: Array, b: Array
) -> dict[str, Array]:
    """Evaluate panels, each of its own row. Quantities are relative to the panel's ``peak``."""
    y, slope = mesh.axis.place(a, b, POINTS[:, None])
    logs = density[row].exponent(y) + np.log(slope)
    broken = ~(logs < np.inf)
    if broken.any():
        near = broken & (y >= mesh.edges[0]) & (y <= mesh.edges[-1])
        if near.any():
            raise not_finite(y[near][0])
        logs[broken] = -np.inf
    found = {"row": row, "a": a, "b": b}
    for key, values in (("", logs), ("moment_", logs + leverage(mesh.axis, y, need.power))):
        peak = np.maximum(values.max(axis=0), -1e300)
        scaled = np.exp(values - peak)
        mass, *misses = SUMMARY @ scaled
        miss, ends = np.abs(misses).sum(axis=0), scaled[[0, -1]]
        excess = _unexplained(miss, ends, y[[0, -1]], slope[[0, -1]])
        found |= {key + "peak": peak, key + "mass": mass, key + "excess": excess}
        found[key + "least"] = ends.min(axis=0)
        if not key:
            found |= {"values": scaled[1:-1], "miss": miss}
    # A narrow second mode can hide between nodes; the curvature there bounds its height.
    at, panel = logs.argmax(axis=0), np.arange(len(row))
    bend = found["peak"] - (logs[at - 1, panel] + logs[(at + 1) % len(POINTS), panel]) / 2
    found["hidden"] = np.where(
        (at % (ORDER + 1) > 0) & (bend > 2) & np.isfinite(bend), bend, -np.inf
    )
    found["stuck"] = np.zeros(len(row), dtype=int)
    return found


def _weigh(panels: dict[str, Array], key: str, n: int) -> tuple[Array, Array]:
    """Each row's log integral, and each panel's peak as a share of it."""
    row, top = panels["row"], np.full(n, -1e300)
    np.maximum.at(top, row, panels[key + "peak"])
    share = np.exp(panels[key + "peak"] - top[row])
    total = np.bincount(row, share * panels[key + "mass"], n) + 1e-300
    return top + np.log(total), share / total[row]


def own_table(density: Density, mesh: Mesh, need: Need, window: Array | None = None) -> PanelTable:
    """Bisect each row's panels, out to the ends of the axis or of its ``window`` (2, n)."""
    n, axis = len(density), mesh.axis
    panels = _measure(density, mesh, need, *_first_panels(mesh, n, window))
    far = [] if window is not None else far_masses(density, axis, 0)
    for side, mass in enumerate(far):
        rising = still_rising(mass - _weigh(panels, "", n)[0])
        if rising.any():
            raise ImproperRows(improper(axis.tails[side].bound, _ASKED), density.index[rising])
    while True:
        row = panels["row"]
        log_norm, share = _weigh(panels, "", n)
        bad = panels["excess"] * share > _TOLERANCE * np.maximum(
            need.floor, panels["least"] * share
        )
        bad |= panels["peak"] + panels["hidden"] > log_norm[row] + np.log(_TAIL * need.floor)
        moment_share = _weigh(panels, "moment_", n)[1] if need.power else share
        bad |= panels["moment_excess"] * moment_share > _TOLERANCE
        bad &= splittable(panels["a"], panels["b"]) & (panels["stuck"] < 2)
        bad &= np.bincount(row, minlength=n)[row] < _OWN_PANELS
        if not bad.any():
            break
        a, b = panels["a"][bad], panels["b"][bad]
        middle = axis.place(a, b, 0.5)[0]
        halves = _measure(
            density, mesh, need, np.tile(row[bad], 2), np.append(a, middle), np.append(middle, b)
        )
        # Rounding noise spoils both halves about as much as the whole; a kink spoils one.
        miss = halves["miss"].reshape(2, -1)
        noisy = (miss.min(axis=0) > panels["miss"][bad] / 30) & (miss.max(axis=0) < 1e-2)
        halves["stuck"] = np.tile(panels["stuck"][bad] + noisy, 2)
        panels = {k: np.concatenate([v[..., ~bad], halves[k]], axis=-1) for k, v in panels.items()}
    error = _INTEGRATED * np.bincount(row, panels["miss"] * share, n)
    for mass in far:
        error += np.exp(mass[-1] - log_norm) if len(mass) else 0
    keep = np.flatnonzero((share > 1e-5 * _TAIL * need.floor) | (moment_share > 1e-5 * _TAIL))
    keep = keep[np.lexsort((panels["a"][keep], row[keep]))]
    row, counts = row[keep], np.bincount(row[keep], minlength=n)
    place = np.arange(len(keep)) - (np.cumsum(counts) - counts)[row]
    # Rows with fewer panels are padded with empty ones at their upper end.
    last = np.full(n, axis.center)
    last[row] = panels["b"][keep]
    a, b = np.tile(last, (2, max(counts.max(), 1), 1))
    values = np.zeros((len(a), ORDER, n))
    a[place, row], b[place, row] = panels["a"][keep], panels["b"][keep]
    values[place, :, row] = (panels["values"][:, keep] * share[keep]).T
    mass = SUMMARY[0, 1:-1] @ values
    return PanelTable(density.index, axis, a, b, values, mass, mass.sum(axis=0), log_norm, error)


def far_masses(density: Density, axis: Axis, power: int) -> list[Array]:
    """For each side, the log mass (or moment) about the axis's last two points; none if closed."""
    found = []
    for side, tail in enumerate(axis.tails):
        y = tail.ladder[:0] if tail.closed else tail.ladder[-2:]
        found.append(density.far_mass(y, axis.log_reach(side, y) + leverage(axis, y, power)))
    return found


def point_tables(
    density: Density, points: Points, need: Need, window: Array | None = None
) -> Iterator[PointTable]:
    """Tables on a discrete support. Counts are extended for the rows that need it."""
    if window is not None and points.endless:
        points = Points.counts(
            max(points.y[-1], 1.25 * window[np.isfinite(window)].max(initial=0) + 2)
        )
    waiting = np.arange(len(density))
    while waiting.size:
        left, (far, log_length) = [], probes(points, 1)
        for block in blocks(len(waiting), len(points.y), _TABLE_CELLS):
            which = waiting[block]
            part = density[which]
            logs = part.exponent(points.y)
            if not (logs < np.inf).all():
                raise not_finite(points.y[np.argmin((logs < np.inf).all(axis=1))])
            beyond = part.far_mass(far, log_length * (1 + need.power))
            if window is not None:
                points.window(*window[:, which]).mask(logs, slice(None))
                beyond[far[:, None] >= window[1, which]] = -np.inf
            top = np.maximum(logs.max(axis=0), -1e300)
            p = np.exp(logs - top)
            total = p.sum(axis=0)
            rising = still_rising(beyond - top - need.power * log_length[:, None])
            if rising.any():
                raise ImproperRows(improper(np.inf, _ASKED), part.index[rising])
            done = ~(beyond - top > np.log(_TAIL * need.floor / 100)).any(axis=0)
            left.append(which[~done])
            if done.any():
                log_norm, p = (top + np.log(total))[done], (p / total)[:, done]
                yield PointTable(part.index[done], points.y, p, log_norm, np.zeros(done.sum()))
        waiting = np.concatenate(left)
        points = Points.counts(2 * points.y[-1]) if waiting.size else points
