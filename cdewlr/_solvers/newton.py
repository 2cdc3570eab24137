"""Newton's method on the limiting likelihood, refining the quadrature as the density sharpens."""

from __future__ import annotations

import dataclasses

import numpy as np

from cdewlr._checks import listing
from cdewlr._numerics.likelihood import Evaluation, Likelihood
from cdewlr._numerics.nodes import Mesh
from cdewlr._numerics.refinement import extend, refine
from cdewlr._solvers.approach import approach
from cdewlr._solvers.base import (
    ROUNDING_DISTANCE,
    Options,
    Solution,
    Trace,
    line_search,
    newton_step,
    stopped_short,
)
from cdewlr._solvers.penalty import Penalty
from cdewlr._solvers.smoothing import Smoothing
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, NoMaximumError

_MAXITER = 500
_PILOT_ROWS = 4_000
_ROUGH = 1e-5  # the panel error that is tolerated on the way to the maximum
_UNCHECKED_STEPS = 6
_SHARPEST = 5e7  # for a normal density, about 20,000 standard deviations across the data


class _Collapse(NoMaximumError):
    """A density has become too narrow for the nodes. More rows would not cure that."""


def no_maximum(options: Options, likelihood: Likelihood, direction: Array) -> NoMaximumError:
    scale = likelihood.coordinates.scale
    size = np.abs(scale @ direction) / np.linalg.norm(scale, axis=1)
    names = [options.names[k] for k in np.argsort(-size) if size[k] >= 0.1 * size.max()]
    return NoMaximumError(
        f"The likelihood has no finite maximum: it keeps rising along {listing(names)}. The "
        "covariates predict the response exactly; or some group's responses are all equal, all "
        "censored or all at one end of the support; or a term is redundant, or covers no data. "
        "Drop or merge those terms."
    )


def _collapse(options: Options, likelihood: Likelihood, phi: Array) -> _Collapse:
    return _Collapse(
        f"{no_maximum(options, likelihood, phi)} If instead the noise is real but thousands of "
        "times smaller than the response's range or level, subtract the trend or level first."
    )


def solve(
    likelihood: Likelihood,
    start: Array,
    options: Options,
    penalty: Penalty | Smoothing | None = None,
    warm: bool = False,
) -> Solution:
    """Maximise the likelihood. Unless ``start`` is ``warm``, many rows begin from a subsample."""
    penalty = penalty or Penalty()
    size = max(_PILOT_ROWS, 30 * len(start))
    # A smoothing search takes the same path however the rows are held, merged or not.
    rows = likelihood.rows if isinstance(penalty, Smoothing) else likelihood.distinct_rows()
    if not warm and rows > 4 * size:
        pilot = _pilot(likelihood, size, start, options, penalty)
        if pilot is not None:
            return _climb(likelihood.on(pilot.likelihood.nodes), pilot.phi, options, penalty, True)
    return _climb(likelihood, start, options, penalty, warm)


def _pilot(
    likelihood: Likelihood, size: int, start: Array, options: Options, penalty: Penalty | Smoothing
) -> Solution | None:
    thin = likelihood.thinned(size)
    share = thin.nobs / likelihood.nobs
    if isinstance(penalty, Penalty):
        parts = (None if p is None else share * p for p in (penalty.ridge, penalty.lasso))
        penalty = Penalty(*parts)
    nodes = likelihood.nodes
    if isinstance(nodes, Mesh):  # a margin, so that these nodes usually serve all the rows
        thin = thin.on(dataclasses.replace(nodes, tolerance=nodes.tolerance / 4))
    try:
        pilot = _climb(thin, start, dataclasses.replace(options, tol=0.01, maxiter=None), penalty)
    except _Collapse:
        raise
    except CDEError:
        return None  # the rows left out may be the ones that bound the likelihood
    found = pilot.likelihood.nodes
    if isinstance(nodes, Mesh) and isinstance(found, Mesh):
        found = dataclasses.replace(found, tolerance=max(found.tolerance, nodes.tolerance))
    return None if pilot.failure else dataclasses.replace(pilot, likelihood=thin.on(found))


def _check_nodes(
    likelihood: Likelihood, phi: Array, options: Options, final: bool
) -> tuple[Likelihood, float]:
    """Refine the nodes for this φ. Tails are followed only from a maximum."""
    nodes = likelihood.nodes
    if not isinstance(nodes, Mesh) and not (nodes.endless and final):
        return likelihood, 0.0
    nodes, report = refine(likelihood, phi, 0.0 if final else _ROUGH)
    if report.panel_errors(likelihood.nobs).sum() > 1e-3 and not final:
        raise _collapse(options, likelihood, phi)
    if final:
        nodes = extend(nodes, report, fitting=True)
    return likelihood.on(nodes), report.error(likelihood.nobs)


def _climb(
    likelihood: Likelihood,
    phi: Array,
    options: Options,
    prior: Penalty | Smoothing,
    warm: bool = False,
) -> Solution:
    smoothing = prior if isinstance(prior, Smoothing) else None
    if smoothing is not None:
        smoothing.begin()
    penalty = prior.penalty() if isinstance(prior, Smoothing) else prior
    linear = likelihood.kernel.linear
    maxiter = options.maxiter or (_MAXITER if linear else _MAXITER // 5)
    trace, watch = Trace(), _Watch()
    if not warm:
        phi = phi if linear else approach(likelihood, phi, penalty, trace, maxiter)
        likelihood = _check_nodes(likelihood, phi, options, final=False)[0]
    at = _first_evaluation(likelihood, phi)
    tuned, stalled = smoothing is None, False
    while True:
        step, distance = newton_step(phi, at, penalty)
        if not linear and (distance < options.tol or watch.crawling(distance)):
            at = likelihood.with_curvature(phi, at)
            step, distance = newton_step(phi, at, penalty)
        if smoothing is not None and not tuned and distance**2 < 0.05 * likelihood.nobs + 1:
            tuned = smoothing.update(phi, at, distance)
            penalty = smoothing.penalty()
            step, distance = newton_step(phi, at, penalty)
        arrived = tuned and (distance < options.tol or watch.at_rounding_floor(distance))
        last = len(trace.llf) >= maxiter
        if arrived or stalled or last or watch.due:
            before = len(likelihood.nodes.y)
            likelihood, error = _check_nodes(likelihood, phi, options, arrived or stalled)
            watch.moved, watch.steps = 0.0, 0
            if len(likelihood.nodes.y) != before:
                at, watch, stalled = _first_evaluation(likelihood, phi), _Watch(), False
                tuned = smoothing is None
                continue
        trace.add(likelihood.theta(phi), at.llf, distance)
        if arrived or stalled or last:
            break
        found = line_search(likelihood, phi, at, step, penalty)
        if found is None:
            stalled = True
            continue
        taken = found[0] - phi
        curvatures = [taken @ penalty.curvature(e.information) @ taken for e in (at, found[1])]
        if watch.record(distance, curvatures, likelihood.nobs):
            raise no_maximum(options, likelihood, taken)
        phi, at = found
        if linear and np.abs(phi).max() > _SHARPEST:
            raise _collapse(options, likelihood, phi)
    failure = None
    if arrived:  # the last step is too small to change the information, so it is free
        phi, at = phi + step, dataclasses.replace(at, llf=at.llf + at.score @ step / 2)
    elif stalled:
        cure = "Try other start_params, centred variables or a simpler kernel."
        failure = stopped_short("No step raises the likelihood", distance, cure)
    else:
        failure = stopped_short(f"Stopped after {maxiter} steps", distance, "Raise maxiter.")
    if smoothing is not None and smoothing.exhausted and failure is None:
        failure = "The smoothing parameters have not settled. Lower k, or fix them with smoothing=."
    return Solution("newton", likelihood, phi, at, trace, failure, penalty, error)


def _first_evaluation(likelihood: Likelihood, phi: Array) -> Evaluation:
    at = likelihood.evaluate(phi)
    if not at.finite:
        raise CDEError(
            "The log-likelihood or its derivatives are not finite at the parameters "
            f"{likelihood.theta(phi)}. Check start_params, and that the kernel is defined on the "
            "whole support."
        )
    return at


@dataclasses.dataclass
class _Watch:
    """What the recent steps say about the climb."""

    distances: list[float] = dataclasses.field(default_factory=list)
    moved: float = 0.0
    steps: int = 0
    flattening: int = 0

    def record(self, distance: float, curvatures: list[float], nobs: float) -> bool:
        """Note a step. True if the maximum is at infinity.

        Near a finite maximum the curvature stops changing. Towards one at infinity the
        decrement also vanishes, but each step loses a fixed share of the curvature.
        """
        self.distances.append(distance)
        self.moved += np.sqrt(abs(curvatures[0]) / nobs)
        self.steps += 1
        flatter = distance < 0.01 and 0 < curvatures[1] < 0.6 * curvatures[0]
        self.flattening = self.flattening + 1 if flatter else 0
        return self.flattening >= 10

    @property
    def due(self) -> bool:
        """Whether the densities may have outgrown the nodes."""
        return self.moved > 0.9 or (self.steps >= _UNCHECKED_STEPS and self.distances[-1] > 0.1)

    def crawling(self, distance: float) -> bool:
        return bool(self.distances) and 0.2 * self.distances[-1] < distance < 3

    def at_rounding_floor(self, distance: float) -> bool:
        recent = self.distances[-3:]
        return len(recent) == 3 and 0.8 * min(recent) < distance and max(recent) < ROUNDING_DISTANCE
