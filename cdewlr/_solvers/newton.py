"""Newton's method on the limiting likelihood, refining the quadrature as the density sharpens."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from cdewlr._checks import listing
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._likelihood.refinement import extend, refine
from cdewlr._solvers.approach import approach
from cdewlr._solvers.base import (
    NEAR_PER_ROW,
    ROUNDING_DISTANCE,
    History,
    Solution,
    SolverOptions,
    newton_step,
    stopped_short,
)
from cdewlr._solvers.penalty import Penalty, Prior
from cdewlr._solvers.steps import line_search
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, NoMaximumError

_MAXITER = 500  # a smooth with little noise can take hundreds of steps
_MOST_FUTILE = 20  # steps that gain almost none of what they promise, before a fit gives up
_NEARLY = 0.3  # in standard errors: a penalty that moves with φ may be held still from here on
_ROUGH = 1e-5  # the panel error that is tolerated on the way to the maximum
_HOPELESS = 1e-3  # an error that refinement leaves only if a density has collapsed to a spike
_UNCHECKED_STEPS = 6  # the nodes are checked at least this often while the fit is still moving


class _Collapse(NoMaximumError):
    """A density has become too narrow for the nodes. More rows would not cure that."""


def no_maximum(options: SolverOptions, likelihood: Likelihood, direction: Array) -> NoMaximumError:
    scale = likelihood.coordinates.scale
    size = np.abs(scale @ direction) / np.linalg.norm(scale, axis=1)
    names = [options.names[k] for k in np.argsort(-size) if size[k] >= 0.1 * size.max()]
    return NoMaximumError(
        f"The likelihood has no finite maximum: it keeps rising along {listing(names)}. The "
        "covariates predict the response exactly; or some group's responses are all equal, all "
        "censored or all at one end of the support; or a term is redundant, or covers no data. "
        "Drop or merge those terms."
    )


def _collapse(options: SolverOptions, likelihood: Likelihood, phi: Array) -> _Collapse:
    return _Collapse(
        f"{no_maximum(options, likelihood, phi)} If instead the noise is real but thousands of "
        "times smaller than the response's range or level, subtract the trend or level first."
    )


def solve(
    likelihood: Likelihood,
    start: Array,
    options: SolverOptions,
    prior: Prior | None = None,
    warm: bool = False,
) -> Solution:
    """Maximise the likelihood. Unless ``start`` is ``warm``, many rows begin from a subsample."""
    prior = prior or Penalty()
    size = likelihood.pilot_rows(len(start))
    # A smoothing search takes the same path however the rows are held, merged or not.
    n_rows = likelihood.n_rows if prior.tunable else likelihood.distinct_rows()
    if not warm and n_rows > 4 * size:
        pilot = _pilot(likelihood, size, start, options, prior)
        if pilot is not None:
            likelihood, start, warm = likelihood.on(pilot.likelihood.nodes), pilot.phi, True
    return _Climb(likelihood, start, options, prior, warm).run()


def _pilot(
    likelihood: Likelihood, size: int, start: Array, options: SolverOptions, prior: Prior
) -> Solution | None:
    """A rough fit to about ``size`` rows; None if it fails, which all the rows may not."""
    thin, tolerance = likelihood.thinned(size), likelihood.nodes.tolerance
    # A margin, so that the pilot's nodes usually serve all the rows.
    thin = thin.on(thin.nodes.with_tolerance(tolerance / 4))
    rough = dataclasses.replace(options, tol=0.01, maxiter=None)
    try:
        pilot = _Climb(thin, start, rough, prior.for_share(thin.nobs / likelihood.nobs)).run()
    except _Collapse:
        raise
    except CDEError:
        return None  # the rows left out may be the ones that bound the likelihood
    found = pilot.likelihood.nodes
    found = found.with_tolerance(max(found.tolerance, tolerance))
    return None if pilot.failure else dataclasses.replace(pilot, likelihood=thin.on(found))


class _Climb:
    """Newton's method from one start, while the nodes and the smoothing adapt to the fit.

    With score g and information H, both penalised, the step is H⁻¹g and the distance √(gᵀH⁻¹g).
    ``at`` is always the evaluation at ``phi`` on the present nodes.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        phi: Array,
        options: SolverOptions,
        prior: Prior,
        warm: bool = False,
    ) -> None:
        self.likelihood, self.phi, self.options, self.prior = likelihood, phi, options, prior
        self.analytic = likelihood.analytic
        self.maxiter = options.maxiter or (_MAXITER if self.analytic else _MAXITER // 5)
        self.history, self.integration_error, self.futile = History(), 0.0, 0
        self.held = False  # whether a penalty that moves with φ is now held still
        prior.begin()
        self.penalty = prior.penalty()
        if not warm:
            if not self.analytic:
                self.phi = approach(likelihood, phi, self.penalty, self.history, self.maxiter)
            self._improve_nodes(final=False)
        self._start_afresh()

    def run(self) -> Solution:
        stalled = False
        while True:
            # 1. Find the step, under smoothing parameters that suit the present fit.
            step, distance = self._direction()
            close = distance < self.options.tol or self.watch.at_rounding_floor(distance)
            arrived = close and self.tuned
            ending = arrived or stalled or len(self.history.llf) >= self.maxiter
            # 2. Before stopping, and after a long move, check the integrals. New nodes make a
            #    slightly different likelihood, so the step must then be found again.
            if ending or self.watch.due:
                self.watch.checked()
                if self._improve_nodes(final=arrived or stalled or self.held):
                    self._start_afresh()
                    stalled = False
                    continue
            self.history.add(self.likelihood.theta(self.phi), self.at.llf, distance)
            if ending:
                return self._solution(step, distance, arrived, stalled)
            # 3. Move as far along the step as helps.
            futile, moved = self.futile, self._move(step, distance)
            stalled, self.watch.misled = not moved, self.futile > futile
            # 4. Such a penalty's slope is approximate, which can block the last short steps.
            if (stalled or self.watch.misled) and self.tuned and distance < _NEARLY:
                stalled, self.held = stalled and self.held, True

    def _start_afresh(self) -> None:
        """Evaluate on new nodes, and forget what was learned on the old."""
        self.at = self.likelihood.evaluate(self.phi)
        self.watch, self.tuned, self.held = _Watch(), not self.prior.tunable, False
        if not self.at.finite:
            raise CDEError(
                "The log-likelihood or its derivatives are not finite at the parameters "
                f"{self.likelihood.theta(self.phi)}. Check start_params, and that the kernel is "
                "defined on the whole support."
            )

    def _direction(self) -> tuple[Array, float]:
        """The Newton step, and its length in standard errors."""
        settled = self.watch.distances[-1] if self.tuned and self.watch.distances else np.inf
        self._renew_penalty(0.0 if self.held else settled)
        step, distance = newton_step(self.phi, self.at, self.penalty)
        if not self.analytic and (distance < self.options.tol or self.watch.crawling(distance)):
            self.at = self.likelihood.with_curvature(self.phi, self.at)
            step, distance = newton_step(self.phi, self.at, self.penalty)
        if not self.tuned and distance**2 < NEAR_PER_ROW * self.likelihood.nobs + 1:
            self.tuned = self.prior.update(self.phi, self.at, self.penalty, distance)
            if not self.tuned:
                self._renew_penalty(np.inf)
                step, distance = newton_step(self.phi, self.at, self.penalty)
        return step, distance

    def _renew_penalty(self, settled: float) -> None:
        where = self.likelihood, self.phi, self.at
        self.penalty = self.prior.penalty_at(*where, self.penalty, settled)

    def _improve_nodes(self, final: bool) -> bool:
        """Refine the nodes for this φ; True if they changed. Tails are followed only at the end."""
        likelihood, before = self.likelihood, self.likelihood.nodes
        if not (before.panels or (final and before.probes(1)[0].size)):
            return False
        nodes, errors = refine(likelihood, self.phi, 0.0 if final else _ROUGH)
        if final:
            nodes = extend(nodes, errors, fitting=True)
        elif errors.panel_errors(likelihood.nobs).sum() > _HOPELESS:
            raise _collapse(self.options, likelihood, self.phi)
        self.likelihood = likelihood.on(nodes)
        self.integration_error = errors.error(likelihood.nobs)
        return len(nodes.y) != len(before.y)

    def _move(self, step: Array, distance: float) -> bool:
        """Take the step; False if no length of it helps. Raises if there is no maximum."""
        found = line_search(self.likelihood, self.phi, self.at, step, self.penalty)
        if found is None:
            # Where an evaluation rests on an inner search, the last may have been too high to beat.
            again = self.likelihood.evaluate(self.phi)
            value = functools.partial(self.penalty.objective, self.phi)
            if not (again.finite and value(again) < value(self.at) - 1e-3 * distance**2):
                return False
            self.at = again
            found = line_search(self.likelihood, self.phi, again, step, self.penalty)
        if found is None:
            return False
        gain = self.penalty.objective(*found) - self.penalty.objective(self.phi, self.at)
        if distance > 0.01 and gain < 1e-4 * min(distance**2, 1):
            self.futile += 1
            if self.futile > _MOST_FUTILE:
                return False
        taken, ends = found[0] - self.phi, (self.at, found[1])
        curvatures = [self.penalty.curvature_along(end.information, taken) for end in ends]
        if self.watch.record(distance, curvatures, self.likelihood.nobs):
            raise no_maximum(self.options, self.likelihood, taken)
        self.phi, self.at = found
        if self.likelihood.too_sharp(self.phi):
            raise _collapse(self.options, self.likelihood, self.phi)
        return True

    def _solution(self, step: Array, distance: float, arrived: bool, stalled: bool) -> Solution:
        phi, at, failure = self.phi, self.at, self.prior.failure
        if arrived:  # the last step is too small to change the information, so it is free
            phi, at = phi + step, dataclasses.replace(at, llf=at.llf + at.score @ step / 2)
        elif stalled:
            cure = "Try other start_params, centred variables or a simpler formula."
            failure = stopped_short("No step raises the likelihood", distance, cure)
        else:
            reason = f"Stopped after {self.maxiter} steps"
            failure = stopped_short(reason, distance, "Raise maxiter.")
        outcome = (self.history, failure, self.penalty, self.integration_error)
        return Solution("newton", self.likelihood, phi, at, *outcome)


@dataclasses.dataclass
class _Watch:
    """What the recent steps say about the climb."""

    distances: list[float] = dataclasses.field(default_factory=list)
    moved: float = 0.0
    steps: int = 0
    flattening: int = 0
    misled: bool = False  # whether the last step gained almost none of what it promised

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

    def checked(self) -> None:
        self.moved, self.steps, self.misled = 0.0, 0, False

    @property
    def due(self) -> bool:
        """Whether the densities may have outgrown the nodes."""
        long = self.steps >= _UNCHECKED_STEPS and self.distances[-1] > 0.1
        return self.moved > 0.9 or long or self.misled

    def crawling(self, distance: float) -> bool:
        """Whether a near fit is converging only linearly, for want of exact curvature."""
        return bool(self.distances) and 0.2 * self.distances[-1] < distance < 3

    def at_rounding_floor(self, distance: float) -> bool:
        """Whether the distance is tiny, and has stopped falling."""
        recent = self.distances[-3:]
        return len(recent) == 3 and 0.8 * min(recent) < distance and max(recent) < ROUNDING_DISTANCE
