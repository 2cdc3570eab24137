"""Measure the quadrature's error at a given θ, and improve the nodes until it is negligible."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.kernels import Kernel
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._likelihood.nodes import MAX_NODES, Composite, Nodes
from cdewlr._likelihood.sums import Integrals, scaled_exp
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array
from cdewlr.exceptions import NormalizationError, SupportError

_ONE_ROW = 1e-3  # a single row may be this many times less accurate than the average
_MANY_PANELS = 48  # from here on, halving must pay its way; smooth kernels need fewer


@dataclass(frozen=True)
class QuadratureErrors:
    """Each panel's error as a share of Z (weighted sum and worst row), and the tails.

    For each side, ``tails`` holds the largest log share of mass at the probes beyond the nodes,
    and ``rising`` says whether some row's mass is still growing at the last probe.
    """

    total: Array
    worst: Array
    tails: tuple[Array, Array]
    rising: Array

    def __add__(self, other: QuadratureErrors) -> QuadratureErrors:
        left, right = (np.maximum(a, b) for a, b in zip(self.tails, other.tails, strict=True))
        worst = np.maximum(self.worst, other.worst)
        return QuadratureErrors(
            self.total + other.total, worst, (left, right), self.rising | other.rising
        )

    def panel_errors(self, nobs: float) -> Array:
        return np.maximum(self.total / nobs, self.worst * _ONE_ROW)

    def error(self, nobs: float) -> float:
        """The typical relative error of a normaliser, mass beyond the nodes included."""
        beyond = sum(np.exp(min(tail.max(initial=-np.inf), 0)) for tail in self.tails)
        return float(self.panel_errors(nobs).sum() + beyond)


def negligible(nobs: float) -> float:
    """The error in a normaliser that moves θ by about a thousandth of a standard error."""
    return min(1e-5, 1e-3 / np.sqrt(nobs))


def still_rising(log_mass: Array) -> Array:
    """Whether mass at the last two probes (probes, n) fails to die away."""
    if len(log_mass) < 2:
        return np.zeros(log_mass.shape[1], dtype=bool)
    return (log_mass[-1] > -25) & (log_mass[-1] >= log_mass[-2] - 1e-3)


def not_finite(y: float) -> SupportError:
    return SupportError(
        f"The kernel is not finite where the response is {y:.6g}, which is inside the support. "
        "Pass support=(lower, upper) to keep to where every term is defined."
    )


def improper(bound: float, which: str) -> str:
    return (
        f"The density cannot be normalised for {which}: it does not fall off fast enough towards "
        f"{bound:g}. Bound that side with support=(lower, upper), or use a kernel that keeps "
        "the tail falling, such as s(y), or I(y**2) with no covariate in it."
    )


def _panel_masses(
    kernel: Kernel, theta: Array, mesh: Composite, integrals: Integrals
) -> tuple[Array, Array]:
    """log Z, and each panel's difference between its two rules, as a share of Z."""
    y, log_weight = mesh.both_rules
    exponents = kernel.on_nodes(theta, integrals.covariates, y, log_weight)
    windows = []
    if integrals.lower is not None and integrals.upper is not None:
        windows = [
            mesh.window(integrals.lower, integrals.upper, second) for second in (False, True)
        ]
    own = [
        kernel.exponent(theta, integrals.covariates, w.y) + w.log_weight
        for w in windows
        if len(w.y)
    ]
    top = np.vstack([np.full(len(integrals), -np.inf), *own]).max(axis=0)
    masses = np.empty((2, mesh.panels, len(integrals)))
    for block in blocks(len(integrals), len(y)):
        values = exponents(block)
        halves = values[: len(mesh.y)], values[len(mesh.y) :]
        for window, half in zip(windows, halves, strict=False):
            window.mask(half, block)
        scaled_exp(values, top[block])
        if not np.isfinite(top[block]).all():
            raise not_finite(y[np.argmin((exponents(block) < np.inf).all(axis=1))])
        for mass, half in zip(masses, halves, strict=True):
            half.reshape(mesh.panels, -1, half.shape[1]).sum(axis=1, out=mass[:, block])
    for mass, window, values in zip(masses, windows, own, strict=False):
        pieces = np.exp(values - top).reshape(len(window.panels), -1, len(integrals)).sum(axis=1)
        for panel, piece in zip(window.panels, pieces, strict=True):
            mass[panel, np.arange(len(integrals))] += piece
    total = masses.sum(axis=1).max(axis=0)
    return top + np.log(total), np.abs(masses[0] - masses[1]) / total


def _assess_rows(
    kernel: Kernel, theta: Array, nodes: Nodes, integrals: Integrals
) -> QuadratureErrors:
    if (mesh := nodes.composite) is not None:
        log_norm, errors = _panel_masses(kernel, theta, mesh, integrals)
    else:
        values = kernel.exponent(theta, integrals.covariates, nodes.y)
        if (window := integrals.window(nodes)) is not None:
            window.mask(values, slice(None))
        log_norm, errors = values.max(axis=0), np.zeros((0, len(integrals)))
    tails, rising = [], np.zeros(2, dtype=bool)
    for side, (sign, limit) in enumerate(((-1, integrals.lower), (1, integrals.upper))):
        y, log_length = nodes.probes(side)
        mass = np.empty((0, len(integrals)))
        if len(y):
            mass = (
                kernel.on_nodes(theta, integrals.covariates, y, log_length)(slice(None)) - log_norm
            )
        mass[np.isnan(mass)] = -np.inf  # overflow, far beyond any mass
        if limit is not None:
            mass[sign * y[:, None] >= sign * limit] = -np.inf
        tails.append(mass.max(axis=1))
        rising[side] = not nodes.closed(side) and still_rising(mass).any()
    return QuadratureErrors(
        np.dot(errors, integrals.weight), errors.max(axis=1), (tails[0], tails[1]), rising
    )


def assess_each(
    kernel: Kernel, theta: Array, nodes: Nodes, each: list[Integrals]
) -> list[QuadratureErrors]:
    width = 2 * nodes.panels + 32 if nodes.panels else len(nodes.y)
    reports = [
        _assess_rows(kernel, theta, nodes, integrals[chunk])
        for integrals in each
        for chunk in blocks(len(integrals), width * (1 if integrals.lower is None else 8), 2**22)
    ]
    return [functools.reduce(QuadratureErrors.__add__, reports)] if reports else []


def assess(likelihood: Likelihood, phi: Array) -> QuadratureErrors:
    """One pass over the data, with a second rule beside the first."""
    theta, integrals = likelihood.integrals(phi)
    task = functools.partial(assess_each, likelihood.kernel, theta, likelihood.nodes)
    none = np.empty(0)
    exact = QuadratureErrors(none, none, (none, none), np.zeros(2, dtype=bool))  # in closed form
    return functools.reduce(QuadratureErrors.__add__, integrals.total(task) or [exact])


def refine(
    likelihood: Likelihood, phi: Array, floor: float = 0.0
) -> tuple[Nodes, QuadratureErrors]:
    """Bisect panels until each is within the mesh's tolerance, or within ``floor``."""
    mesh, nobs = likelihood.nodes, likelihood.nobs
    tried: list[tuple[Nodes, QuadratureErrors]] = []
    while True:
        report = assess(likelihood.on(mesh), phi)
        finer = mesh.refined(report.panel_errors(nobs) > max(mesh.tolerance, floor))
        if finer.panels == mesh.panels or len(finer.y) > MAX_NODES:
            return mesh, report
        coarser = [pair for pair in tried if 1.5 * pair[0].panels <= mesh.panels]
        if coarser and mesh.panels >= _MANY_PANELS:
            # Rounding noise, or a kink at a different place in every row, yields little or
            # nothing to more panels. Stop once that is harmless, or plainly hopeless.
            before, now = (r.panel_errors(nobs).sum() for r in (coarser[-1][1], report))
            noise = before / 1.3 < now < 1e-3
            if noise or before / 8 < now < negligible(nobs) / 3:
                mesh, report = coarser[-1] if noise else (mesh, report)
                reached = 4 * float(report.panel_errors(nobs).max())
                return mesh.with_tolerance(reached), report
        tried.append((mesh, report))
        mesh = finer


def extend(nodes: Nodes, report: QuadratureErrors, fitting: bool) -> Nodes:
    """Follow each tail out to where its mass is negligible.

    While ``fitting``, θ maximises the likelihood on the present nodes only. A tail with much
    mass is then followed a step at a time, so that the next fit can pull it down.
    """
    for side, mass in enumerate(report.tails):
        limit = np.log(nodes.tail_tolerance)
        heavy = np.flatnonzero(mass > limit)
        if not heavy.size:
            continue
        if report.rising[side] and (not fitting or mass[0] < limit or nodes.far_out(side)):
            raise NormalizationError(improper(nodes.bound(side), "the training rows"))
        steps = 1 if fitting and (mass.max() > 3 or report.rising[side]) else heavy[-1] + 1
        nodes = nodes.extended(side, steps)
    return nodes


def adapt(likelihood: Likelihood, phi: Array) -> tuple[Likelihood, float]:
    """The likelihood on nodes that suit this φ, and the error that remains."""
    while True:
        nodes, report = refine(likelihood, phi)
        likelihood = likelihood.on(extend(nodes, report, fitting=False))
        if len(likelihood.nodes.y) == len(nodes.y):
            return likelihood, report.error(likelihood.nobs)
