"""What ``shape="auto"`` leaves to the data: the transform, and whether the shape changes with x.

Each candidate is fitted to the pilot's rows, and judged by its log-likelihood less its effective
degrees of freedom, which approximates its leave-one-out score.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdewlr._data.sample import Sample, are_times
from cdewlr._data.subsample import in_memory
from cdewlr._fitting.groups import with_effects
from cdewlr._fitting.pilot import Problem, standard_mesh, with_named_shape
from cdewlr._fitting.regression_structure import RegressionStructure
from cdewlr._fitting.structure import Census
from cdewlr._likelihood.kernels import Covariates
from cdewlr._regression import pinning
from cdewlr._regression.design import in_block
from cdewlr._regression.learned_shape import Drift, LearnedShape, PilotShape
from cdewlr._regression.likelihood import FISHER_ROWS
from cdewlr._regression.pins import MEAN, MEDIAN
from cdewlr._regression.predictors import RegressionCovariates
from cdewlr._regression.rules import is_sharp
from cdewlr._regression.start import Start, weighted_quantiles
from cdewlr._response.transforms import Asinh, Log, Transform, forward
from cdewlr._smooths.standard import StandardSpline
from cdewlr._solvers import newton
from cdewlr._solvers.base import SolverOptions
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, NoMaximumError

# Nats by which the logarithm must beat the identity, or for survival times the reverse. However
# alike the two are, the wrong one then wins less than one time in forty.
_MARGIN = 2.0
# Any other transform costs the user readable coefficients, so it must gain this, and this a row.
_OTHER_NATS, _OTHER_MARGIN = 8.0, 0.02
_DRIFT_MARGIN = 0.01  # a changing shape costs an integral for every row, so it must gain this a row
_MOST_DRIFTS = 6
_LABOURED = 20  # a pilot that takes this many steps is chasing a spike, and gets no more freedom
_WILD = 5  # a response is wild if it lies this many of the others' ranges beyond them
_SPLINE_LEEWAY = 0.02  # a row: about the most by which the spline changes a transform's lead
_REACH = 2.5, 4.0  # the spline's knots end between asinh(6) and asinh(27)
_OFF_CENTRE = 1.0  # in standard errors
_ROUGH, _ROUGH_A_ROW = 0.15, 5e-4  # in nats: a pilot need be no nearer to its maximum


@dataclass(frozen=True)
class Trial:
    """A structure that starts at its pilot's estimate, and how well that pilot did."""

    structure: RegressionStructure
    start: Start
    score: float
    freedom: Array
    converged: bool = False
    steps: int = 0

    @property
    def shape(self) -> LearnedShape:
        assert isinstance(self.structure.design.shape, LearnedShape)
        return self.structure.design.shape

    @property
    def theta(self) -> Array:
        """The shape's."""
        return self.structure.first[self.structure.design.blocks[2]]

    def residuals(self, problem: Problem, y: Array | None = None) -> Array:
        """Each pilot row's z, at its own response unless others are given."""
        covariates, y = problem.observations.covariates, problem.observations.y if y is None else y
        assert isinstance(covariates, RegressionCovariates)
        m, log_sigma = covariates.place(self.structure.first)
        return (forward(self.structure.design.transform, y) - m) * np.exp(-log_sigma)


def _skew_ts(
    problem: Problem, choose_transform: bool
) -> tuple[list[Trial], Callable[[Trial], float]]:
    """A pilot with no spline on each plausible scale, and the merit by which to compare them."""
    transform = problem.design.transform
    if choose_transform and (tame := _without_wild_rows(problem)) is not None:
        transform, choose_transform = learn(tame, True).structure.design.transform, False
    starts, handicaps = {transform: problem.first_fit(transform, True, True)}, {transform: 0.0}
    if choose_transform:
        starts, handicaps = _plausible_transforms(problem, starts[None])
    trials = [_try(problem, _structure(problem, t, s, PilotShape()), s) for t, s in starts.items()]
    return trials, lambda trial: trial.score - handicaps[trial.structure.design.transform]


def best_skew_t(problem: Problem, choose_transform: bool) -> Trial:
    trials, merit = _skew_ts(problem, choose_transform)
    return max(trials, key=merit)


def learn(problem: Problem, choose_transform: bool) -> Trial:
    # 1. Fit a skew t on each plausible scale, and then add the spline on those still in doubt.
    (trials, merit), n = _skew_ts(problem, choose_transform), problem.few.nobs
    least = max(map(merit, trials)) - _SPLINE_LEEWAY * n - _MARGIN
    best = max((_with_spline(problem, t) for t in trials if merit(t) >= least), key=merit)
    # 2. A median between two modes is ill determined, so then start again and pin the mean.
    pins = best.structure.pins
    if pins and MEDIAN in pins.conditions and pinning.has_two_modes(best.shape, best.theta):
        start = dataclasses.replace(best.start, two_modes=True)
        pilot = _structure(problem, best.structure.design.transform, start, PilotShape())
        again = _with_spline(problem, _try(problem, pilot, start))
        best = again if again.score > -np.inf else best
    best = _recentred(problem, best)
    # 3. Let the shape change with the covariates, if that is plainly better.
    if best.steps < _LABOURED and (drifts := _drifts(problem, best)):
        shape = dataclasses.replace(best.shape, drifts=drifts)
        changing = _try(problem, _carried(problem, shape, best), best.start)
        if changing.score > best.score + _MARGIN + _DRIFT_MARGIN * n:
            best = changing
    if problem.census.n_rows > FISHER_ROWS and problem.design.scale.formula == "auto":
        smaller = _carried(_without_idle_curves(problem, best), best.shape, best)
        return dataclasses.replace(best, structure=smaller)
    return best


def try_named(problem: Problem) -> Trial:
    return _try(problem, *with_named_shape(problem))


def on_all_levels(problem: Problem, trial: Trial, sample: Sample) -> RegressionStructure:
    """The whole problem's structure, from a pilot on some of a random effect's levels."""
    small = trial.structure
    start = dataclasses.replace(trial.start, location=np.zeros(problem.design.blocks[0].stop))
    assert small.nodes.mesh is not None
    shape = small.design.shape, small.nodes.mesh, small.pins, small.reference
    structure = problem.structure(small.design.transform, start, *shape)
    known = dict(zip(small.design.names, small.first, strict=True))
    strengths = {**structure.strengths, **small.strengths}
    first = np.array([known.get(name, 0.0) for name in structure.design.names])
    strength = np.array([strengths.get(c.penalty, 0.0) for c in structure.design.columns])
    first = with_effects(structure.design, first, strength, sample)
    return dataclasses.replace(structure, first=first, strengths=strengths)


def _with_spline(problem: Problem, trial: Trial) -> Trial:
    """The spline's resolution grows slowly with the rows, and its reach with the tails."""
    structure, rows = trial.structure, problem.observations
    far = weighted_quantiles(np.abs(trial.residuals(problem)), rows.weight, [0.99])[0]
    reach = float(np.clip(np.arcsinh(far).round(1), *_REACH))
    half = 2.5 * np.log10(problem.census.nobs) + 2
    if structure.ties is not None:  # knots within one tie's cell could peak where it is sampled
        ends = trial.residuals(problem, structure.ties.points(rows.y)[0][[0, -1]])
        cells = weighted_quantiles(ends[1] - ends[0], rows.weight, [0.97])[0]
        half = min(half, reach / max(0.7 * cells, 1e-9))
    spline = StandardSpline.with_spans(2 * int(np.clip(half, 3, 13)), reach)
    assert structure.pins is not None
    shape = PilotShape().with_spline(trial.theta, structure.pins, structure.nodes, spline)
    return _try(problem, _carried(problem, shape, trial), trial.start)


def _off_centre(problem: Problem, trial: Trial) -> tuple[float, float]:
    """The residuals' own median or mean, and how many standard errors that is from zero."""
    assert trial.structure.pins is not None
    z, weight = trial.residuals(problem), problem.observations.weight
    if MEDIAN in trial.structure.pins.conditions:
        centre, z = weighted_quantiles(z, weight, [0.5])[0], np.sign(z)
    else:
        centre = np.average(z, weights=weight)
    return centre, abs(z @ weight) / np.sqrt(z**2 @ weight)


def _recentred(problem: Problem, trial: Trial) -> Trial:
    """Move the knots if the residuals' centre is not where the shape is pinned.

    A density's sharp edges lock on to knots. They then hold the intercept wherever the skew t left
    it, against the evidence of the rows.
    """
    sharp = is_sharp(trial.structure.strengths)
    if problem.census.roles.windows or trial.score == -np.inf or not sharp:
        return trial
    for _ in range(2):
        centre, off = _off_centre(problem, trial)
        if off < _OFF_CENTRE:
            break
        again = _try(problem, _carried(problem, trial.shape.moved(-centre), trial), trial.start)
        if again.score < trial.score - _MARGIN or _off_centre(problem, again)[1] > 0.8 * off:
            break
        trial = again
    return trial


def _carried(problem: Problem, shape: LearnedShape, trial: Trial) -> RegressionStructure:
    """A structure with this shape, which starts from whatever it shares with an earlier trial."""
    earlier = trial.structure
    structure = _structure(problem, earlier.design.transform, trial.start, shape)
    known = dict(zip(earlier.design.names, earlier.first, strict=True))
    first = np.array([known.get(name, 0.0) for name in structure.design.names])
    if isinstance(earlier.design.shape, PilotShape):
        first[structure.design.blocks[2]] = shape.start
    strengths = {name: earlier.strengths.get(name, v) for name, v in structure.strengths.items()}
    return dataclasses.replace(structure, first=first, strengths=strengths)


def _structure(
    problem: Problem, transform: Transform | None, start: Start, shape: PilotShape | LearnedShape
) -> RegressionStructure:
    design = dataclasses.replace(problem.design, shape=shape)
    reference = Covariates(np.ones((1, 1)))
    if shape.varies:
        reference = pinning.reference_rows(design.covariates(problem.few.whole("").frame).shape)
    centre = (
        MEAN
        if start.two_modes
        else pinning.centre_for(start.residuals, problem.observations.weight)
    )
    pins = pinning.for_learned(shape, reference, centre)
    return problem.structure(transform, start, shape, standard_mesh(shape.breaks), pins, reference)


def pilot_score(llf: float, edf: float, nobs: float, census: Census) -> float:
    """Minus half of the corrected AIC."""
    edf *= census.design_effect
    return llf - edf * nobs / max(nobs - edf - 1, 1)


def _try(problem: Problem, structure: RegressionStructure, start: Start) -> Trial:
    """A pilot that fails scores minus infinity, and leaves it to the full fit to say why."""
    search = structure.smoothing(np.full(len(structure.components), np.nan))
    search.tolerance = max(_ROUGH, _ROUGH_A_ROW * problem.few.nobs)
    options = SolverOptions(structure.design.names, tol=np.sqrt(search.tolerance), maxiter=50)
    failed = Trial(structure, start, -np.inf, np.ones(len(structure.first)))
    try:
        likelihood = structure.likelihood(problem.few)
        phi = structure.coordinates.from_theta(structure.first)
        solution = newton.solve(likelihood, phi, options, search, warm=True)
        theta = solution.likelihood.theta(solution.phi)
    except (CDEError, np.linalg.LinAlgError):
        return failed
    freedom = search.freedom(solution.at)
    score = pilot_score(solution.at.llf, freedom.sum(), problem.few.nobs, structure.census)
    strengths = dict(zip(structure.components, search.strength.tolist(), strict=True))
    learned = {"first": theta, "strengths": strengths, "nodes": solution.likelihood.nodes}
    structure = dataclasses.replace(structure, **learned)  # type: ignore[arg-type]
    return Trial(structure, start, score, freedom, not solution.failure, solution.history.rounds)


def _without_wild_rows(problem: Problem) -> Problem | None:
    """The pilot less a few responses far from all others, which must not decide the transform."""
    rows = problem.few.whole("")
    ordered, most = np.sort(rows.y), 1 + len(rows) // 200
    low, high = ordered[most], ordered[-1 - most]
    tame = np.abs(rows.y - np.clip(rows.y, low, high)) <= _WILD * (high - low)
    if tame.all() or low == high:
        return None
    return dataclasses.replace(problem, few=in_memory(problem.few, rows.take(np.flatnonzero(tame))))


def _other_transforms(problem: Problem) -> list[Transform]:
    """Logarithms that start near zero or at either end of the data, and are defined everywhere."""
    q = problem.spread.quantiles
    low, middle, high = q[0], np.median(np.unique(q)), q[-1]
    size = np.median(np.abs(np.unique(q)))
    reaches = [(0.0, size / 10), (0.0, size)]
    reaches += [(end, abs(middle - end) / 3) for end in (low, high)]
    least = max(problem.spread.step, 1e-300)
    rounded = ((centre, float(f"{scale:.2g}")) for centre, scale in reaches if scale >= least)
    return [Asinh(float(centre), scale) for centre, scale in dict.fromkeys(rounded)]


def _plausible_transforms(
    problem: Problem, plain: Start
) -> tuple[dict[Transform | None, Start], dict[Transform | None, float]]:
    """The first fits that pass a screen with Student errors, and the nats that each must gain."""
    n, positive = problem.few.nobs, problem.spread.quantiles[0] > 0
    may_be_negative = not isinstance(problem.asked, str) and problem.asked.bounds[0] < 0
    times = positive and not may_be_negative and are_times(problem.few)
    handicaps: dict[Transform | None, float] = {None: _MARGIN * times}
    starts: dict[Transform | None, Start] = {None: plain}
    if positive and not may_be_negative:
        handicaps[Log()], starts[Log()] = (
            _MARGIN * (not times),
            problem.first_fit(Log(), True, True),
        )
    top = max(start.score for start in starts.values())
    # Skewed errors flatter the logarithm in the screen, so the identity gets much more leeway.
    leeway = {None: 0.3 * n + 10, Log(): 0.05 * n + 10}
    starts = {t: start for t, start in starts.items() if start.score > top - leeway[t]}  # type: ignore[index]
    others = {}
    for other in _other_transforms(problem):
        try:
            others[other] = problem.first_fit(other, True, True)
        except NoMaximumError:
            continue
    if others:
        other = max(others, key=lambda transform: others[transform].score)
        handicaps[other] = _OTHER_NATS + _OTHER_MARGIN * n
        if others[other].score - handicaps[other] > top:
            starts[other] = others[other]
    return starts, handicaps


def _drifts(problem: Problem, trial: Trial) -> tuple[Drift, ...]:
    """The location's terms along which the residuals' skew or tails plainly change.

    The test regresses smooth functions of z, less what location and scale explain, on each term.
    """
    structure, rows = trial.structure, problem.few.whole("")
    design, shape, n = structure.design, trial.shape, problem.few.nobs
    if trial.score == -np.inf or problem.census.roles.windows or shape.spline.width < 12:
        return ()
    covariates, root = design.covariates(rows.frame), np.sqrt(rows.weight)
    z = trial.residuals(problem)
    slope = shape.slope(trial.theta, covariates.shape, z[None])[0]
    functions = np.vstack([np.ones(len(z)), slope, z * slope, shape.spline.columns(z)[5:8]])
    unexplained = np.linalg.qr((functions * root).T)[0][:, 3:] * np.sqrt(n)
    terms: dict[str, list[Drift]] = {}
    for k, column in enumerate(design.location.columns):
        values = (
            covariates.location.columns[k]
            if not column.penalty or column.penalty.endswith("[linear]")
            else np.zeros(1)
        )
        if np.ptp(values) > 0:
            mean = np.average(values, weights=rows.weight)
            unit = np.sqrt(np.average((values - mean) ** 2, weights=rows.weight))
            # A shape is not extrapolated to the sparse ends of a covariate.
            low, high = weighted_quantiles(values, rows.weight, [0.01, 0.99])
            ends = (low, high) if high > low else (values.min(), values.max())
            own = map(float, (mean, unit, *ends))
            terms.setdefault(column.term, []).append(Drift(column.name, column.term, k, *own))
    gains = {}
    for term, drifts in terms.items():
        x = np.array([covariates.location.columns[d.column] - d.mean for d in drifts]) * root
        statistic = np.sum((np.linalg.qr(x.T)[0].T @ unexplained) ** 2)
        gains[term] = (statistic - 3 * len(drifts) * np.log(n)) / 2 - _DRIFT_MARGIN * n
    chosen: list[Drift] = []
    for term in sorted(gains, key=gains.__getitem__, reverse=True)[:2]:
        if gains[term] > 0 and len(chosen) + len(terms[term]) <= _MOST_DRIFTS:
            chosen += terms[term]
    return tuple(chosen)


def _without_idle_curves(problem: Problem, trial: Trial) -> Problem:
    """On very many rows, spare every pass the scale's curves that the pilot had no use for."""
    structure, scale = trial.structure, problem.design.scale
    terms = np.array([column.term for column in structure.design.columns])
    idle = [
        name
        for name, factor in scale.factors.items()
        if factor.smooth
        and name not in problem.design.location.factors
        and trial.freedom[terms == in_block("scale", name)].sum() < 1
    ]
    return problem.without_scale_terms(idle)
