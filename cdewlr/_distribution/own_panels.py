"""Panels of a row's own, halved until a polynomial follows its density on each of them."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from cdewlr._distribution.density import (
    ASKED,
    INTEGRATED,
    TAIL,
    TOLERANCE,
    Accuracy,
    Density,
    ImproperRows,
    far_masses,
    leverage,
    unexplained,
)
from cdewlr._distribution.tables import ORDER, POINTS, SUMMARY, PanelTable
from cdewlr._likelihood.axis import Axis, splittable
from cdewlr._likelihood.nodes import Mesh
from cdewlr._likelihood.refinement import improper, not_finite, still_rising
from cdewlr._typing import Array

_MOST_PANELS = 1_500  # for one row; a density that needs more is reported as inaccurate
_NOISY_SPLITS = 2  # a panel is left alone once this many halvings have met only rounding noise
_NO_LOG = -1e300  # stands for log 0, so that differences of logs stay defined


def own_table(
    density: Density, mesh: Mesh, accuracy: Accuracy, window: Array | None = None
) -> PanelTable:
    """A table of each row out to the ends of the axis, or of its ``window`` (2, n)."""
    n, axis = len(density), mesh.axis
    # 1. Start from the fit's panels, and those of the tails.
    panels = _measure(density, mesh, accuracy, *_first_panels(mesh, n, window))
    # 2. Refuse rows whose mass is still growing at the ends of the axis.
    far = far_masses(density, axis, 0) if window is None else []
    for side, mass in enumerate(far):
        if (rising := still_rising(mass - panels.weigh(n)[0])).any():
            raise ImproperRows(improper(axis.tails[side].bound, ASKED), density.index[rising])
    # 3. Halve every panel that is too coarse, until none is.
    while (coarse := _too_coarse(panels, accuracy, n)).any():
        panels = panels[~coarse] + _halves(density, mesh, accuracy, panels[coarse])
    # 4. Lay out the panels that hold any mass, with what error remains.
    return _as_table(density.index, axis, panels, accuracy, far)


@dataclass(frozen=True)
class _Panels:
    """Panels [a, b], each of one ``row``, along the last axis.

    ``peak`` is the log of the integrand's largest value on the panel, and the fields after it are
    relative to that. Those with two rows are for the density, and for the density weighted as the
    wanted moment weights it. ``miss`` is the polynomial's error at the ends, ``excess`` the part
    of it that rounding does not explain, and ``least`` the smaller of the two end values.
    ``hidden`` is how far, in logs, a mode between the nodes could rise above the peak.
    """

    row: Array
    a: Array
    b: Array
    peak: Array  # (2, panels)
    mass: Array  # (2, panels)
    excess: Array  # (2, panels)
    values: Array  # (ORDER, panels)
    miss: Array
    least: Array
    hidden: Array
    noisy_splits: Array

    def __getitem__(self, which: Array) -> _Panels:
        return _Panels(*(values[..., which] for values in vars(self).values()))

    def __add__(self, other: _Panels) -> _Panels:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Panels(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def weigh(self, n: int, moment: int = 0) -> tuple[Array, Array]:
        """Each row's log integral (n,), and each panel's peak as a share of that integral."""
        top = np.full(n, _NO_LOG)
        np.maximum.at(top, self.row, self.peak[moment])
        share = np.exp(self.peak[moment] - top[self.row])
        total = np.bincount(self.row, share * self.mass[moment], n) + 1e-300
        return top + np.log(total), share / total[self.row]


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
    density: Density, mesh: Mesh, accuracy: Accuracy, row: Array, a: Array, b: Array
) -> _Panels:
    y, slope = mesh.axis.place(a, b, POINTS[:, None])
    logs = density[row].exponent(y) + np.log(slope)
    if (broken := ~(logs < np.inf)).any():  # overflow is harmless only beyond the fit's own panels
        if (near := broken & (y >= mesh.edges[0]) & (y <= mesh.edges[-1])).any():
            raise not_finite(y[near][0])
        logs[broken] = -np.inf
    both = np.array([logs, logs + leverage(mesh.axis, y, accuracy.power)])
    peak = np.maximum(both.max(axis=1), _NO_LOG)
    scaled = np.exp(both - peak[:, None])
    summary, ends = SUMMARY @ scaled, scaled[:, [0, -1]]
    miss = np.abs(summary[:, 1:]).sum(axis=1)
    excess = unexplained(miss, ends, y[[0, -1]], slope[[0, -1]])
    plain = (scaled[0, 1:-1], miss[0], ends[0].min(axis=0), _hidden_height(logs))
    return _Panels(row, a, b, peak, summary[:, 0], excess, *plain, np.zeros(len(row), dtype=int))


def _hidden_height(logs: Array) -> Array:
    """A narrow mode can hide between nodes. The bend at the highest node bounds its height."""
    at, panel = logs.argmax(axis=0), np.arange(logs.shape[1])
    bend = logs[at, panel] - (logs[at - 1, panel] + logs[(at + 1) % len(POINTS), panel]) / 2
    return np.where((at % (ORDER + 1) > 0) & (bend > 2) & np.isfinite(bend), bend, -np.inf)


def _too_coarse(panels: _Panels, accuracy: Accuracy, n: int) -> Array:
    log_norm, share = panels.weigh(n)
    allowed = TOLERANCE * np.maximum(accuracy.floor, panels.least * share)
    coarse = panels.excess[0] * share > allowed
    coarse |= panels.peak[0] + panels.hidden > log_norm[panels.row] + np.log(TAIL * accuracy.floor)
    coarse |= panels.excess[1] * (panels.weigh(n, 1)[1] if accuracy.power else share) > TOLERANCE
    coarse &= splittable(panels.a, panels.b) & (panels.noisy_splits < _NOISY_SPLITS)
    return coarse & (np.bincount(panels.row, minlength=n)[panels.row] < _MOST_PANELS)


def _halves(density: Density, mesh: Mesh, accuracy: Accuracy, whole: _Panels) -> _Panels:
    middle = mesh.axis.place(whole.a, whole.b, 0.5)[0]
    ends = np.append(whole.a, middle), np.append(middle, whole.b)
    halves = _measure(density, mesh, accuracy, np.tile(whole.row, 2), *ends)
    # Rounding noise spoils both halves about as much as the whole; a kink spoils one.
    miss = halves.miss.reshape(2, -1)
    noisy = (miss.min(axis=0) > whole.miss / 30) & (miss.max(axis=0) < 1e-2)
    return dataclasses.replace(halves, noisy_splits=np.tile(whole.noisy_splits + noisy, 2))


def _as_table(
    index: Array, axis: Axis, panels: _Panels, accuracy: Accuracy, far: list[Array]
) -> PanelTable:
    n = len(index)
    log_norm, share = panels.weigh(n)
    error = INTEGRATED * np.bincount(panels.row, panels.miss * share, n)
    for mass in far:
        error += np.exp(mass[-1] - log_norm) if len(mass) else 0
    negligible = 1e-5 * TAIL
    matters = (share > negligible * accuracy.floor) | (panels.weigh(n, 1)[1] > negligible)
    keep = np.flatnonzero(matters)
    keep = keep[np.lexsort((panels.a[keep], panels.row[keep]))]
    panels, share = panels[keep], share[keep]
    row, counts = panels.row, np.bincount(panels.row, minlength=n)
    place = np.arange(len(keep)) - (np.cumsum(counts) - counts)[row]
    # Rows with fewer panels are padded with empty ones at their upper end.
    last = np.full(n, axis.center)
    last[row] = panels.b
    a, b = np.tile(last, (2, max(counts.max(), 1), 1))
    values = np.zeros((len(a), ORDER, n))
    a[place, row], b[place, row] = panels.a, panels.b
    values[place, :, row] = (panels.values * share).T
    mass = SUMMARY[0, 1:-1] @ values
    return PanelTable(index, axis, a, b, values, mass, mass.sum(axis=0), log_norm, error)
