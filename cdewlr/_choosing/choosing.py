"""What ``shape="auto"`` leaves to the data: the transform, and whether the shape changes with x.

Each candidate is fitted to the pilot's rows, and judged by its log-likelihood less its effective
degrees of freedom, which approximates its leave-one-out score.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdewlr._choosing.groups import with_effects
from cdewlr._choosing.pilot import Problem, standard_mesh, with_named_shape
from cdewlr._data.sample import Sample, are_times
from cdewlr._data.subsample import in_memory
from cdewlr._likelihood.kernels import Covariates
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import SampleSummary
from cdewlr._regression import identifiability
from cdewlr._regression.constraints import MEAN, MEDIAN
from cdewlr._regression.design import in_block
from cdewlr._regression.learned_shape import Drift, LearnedShape, PilotShape
from cdewlr._regression.likelihood import FISHER_ROWS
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

    spec: RegressionSpecification
    start: Start
    score: float
    edf: Array
    converged: bool = False
    steps: int = 0

    @property
    def shape(self) -> LearnedShape:
        assert isinstance(self.spec.design.shape, LearnedShape)
        return self.spec.design.shape

    @property
    def theta(self) -> Array:
        """The shape's."""
        return self.spec.first[self.spec.design.blocks[2]]

    def residuals(self, problem: Problem, y: Array | None = None) -> Array:
        """Each pilot row's z, at its own response unless others are given."""
        covariates, y = problem.observations.covariates, problem.observations.y if y is None else y
        assert isinstance(covariates, RegressionCovariates)
        m, log_sigma = covariates.place(self.spec.first)
        return (forward(self.spec.design.transform, y) - m) * np.exp(-log_sigma)


def _skew_ts(
    problem: Problem, choose_transform: bool
) -> tuple[list[Trial], Callable[[Trial], float]]:
    """A pilot with no spline on each plausible scale, and the merit by which to compare them."""
    transform = problem.design.transform
    if choose_transform and (tame := _without_wild_rows(problem)) is not None:
        transform, choose_transform = learn(tame, True).spec.design.transform, False
    starts, handicaps = {transform: problem.first_fit(transform, True, True)}, {transform: 0.0}
    if choose_transform:
        starts, handicaps = _plausible_transforms(problem, starts[None])
    trials = [_try(problem, _spec(problem, t, s, PilotShape()), s) for t, s in starts.items()]
    return trials, lambda trial: trial.score - handicaps[trial.spec.design.transform]


def best_skew_t(problem: Problem, choose_transform: bool) -> Trial:
    trials, merit = _skew_ts(problem, choose_transform)
    return max(trials, key=merit)


def learn(problem: Problem, choose_transform: bool) -> Trial:
    # 1. Fit a skew t on each plausible scale, and then add the spline on those still in doubt.
    (trials, merit), n = _skew_ts(problem, choose_transform), problem.few.nobs
    least = max(map(merit, trials)) - _SPLINE_LEEWAY * n - _MARGIN
    best = max((_with_spline(problem, t) for t in trials if merit(t) >= least), key=merit)
    # 2. A median between two modes is ill determined, so then start again and pin the mean.
    constraints = best.spec.constraints
    if (
        constraints
        and MEDIAN in constraints.conditions
        and identifiability.has_two_modes(best.shape, best.theta)
    ):
        start = dataclasses.replace(best.start, two_modes=True)
        pilot = _spec(problem, best.spec.design.transform, start, PilotShape())
        again = _with_spline(problem, _try(problem, pilot, start))
        best = again if again.score > -np.inf else best
    best = _recentred(problem, best)
    # 3. Let the shape change with the covariates, if that is plainly better.
    if best.steps < _LABOURED and (drifts := _drifts(problem, best)):
        shape = dataclasses.replace(best.shape, drifts=drifts)
        changing = _try(problem, _carried(problem, shape, best), best.start)
        if changing.score > best.score + _MARGIN + _DRIFT_MARGIN * n:
            best = changing
    if problem.sample_summary.n_rows > FISHER_ROWS and problem.design.scale.formula == "auto":
        smaller = _carried(_without_idle_curves(problem, best), best.shape, best)
        return dataclasses.replace(best, spec=smaller)
    return best


def try_named(problem: Problem) -> Trial:
    return _try(problem, *with_named_shape(problem))


def on_all_levels(problem: Problem, trial: Trial, sample: Sample) -> RegressionSpecification:
    """The whole problem's structure, from a pilot on some of a random effect's levels."""
    small = trial.spec
    start = dataclasses.replace(trial.start, location=np.zeros(problem.design.blocks[0].stop))
    assert small.nodes.mesh is not None
    shape = small.design.shape, small.nodes.mesh, small.constraints, small.reference
    spec = problem.spec(small.design.transform, start, *shape)
    known = dict(zip(small.design.names, small.first, strict=True))
    strengths = {**spec.strengths, **small.strengths}
    first = np.array([known.get(name, 0.0) for name in spec.design.names])
    strength = np.array([strengths.get(c.penalty, 0.0) for c in spec.design.columns])
    first = with_effects(spec.design, first, strength, sample)
    return dataclasses.replace(spec, first=first, strengths=strengths)


def _with_spline(problem: Problem, trial: Trial) -> Trial:
    """The spline's resolution grows slowly with the rows, and its reach with the tails."""
    spec, rows = trial.spec, problem.observations
    far = weighted_quantiles(np.abs(trial.residuals(problem)), rows.weight, [0.99])[0]
    reach = float(np.clip(np.arcsinh(far).round(1), *_REACH))
    half = 2.5 * np.log10(problem.sample_summary.nobs) + 2
    if spec.ties is not None:  # knots within one tie's cell could peak where it is sampled
        ends = trial.residuals(problem, spec.ties.points(rows.y)[0][[0, -1]])
        cells = weighted_quantiles(ends[1] - ends[0], rows.weight, [0.97])[0]
        half = min(half, reach / max(0.7 * cells, 1e-9))
    spline = StandardSpline.with_spans(2 * int(np.clip(half, 3, 13)), reach)
    assert spec.constraints is not None
    shape = PilotShape().with_spline(trial.theta, spec.constraints, spec.nodes, spline)
    return _try(problem, _carried(problem, shape, trial), trial.start)


def _off_centre(problem: Problem, trial: Trial) -> tuple[float, float]:
    """The residuals' own median or mean, and how many standard errors that is from zero."""
    assert trial.spec.constraints is not None
    z, weight = trial.residuals(problem), problem.observations.weight
    if MEDIAN in trial.spec.constraints.conditions:
        centre, z = weighted_quantiles(z, weight, [0.5])[0], np.sign(z)
    else:
        centre = np.average(z, weights=weight)
    return centre, abs(z @ weight) / np.sqrt(z**2 @ weight)


def _recentred(problem: Problem, trial: Trial) -> Trial:
    """Move the knots if the residuals' centre is not where the shape is pinned.

    A density's sharp edges lock on to knots. They then hold the intercept wherever the skew t left
    it, against the evidence of the rows.
    """
    sharp = is_sharp(trial.spec.strengths)
    if problem.sample_summary.roles.windows or trial.score == -np.inf or not sharp:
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


def _carried(problem: Problem, shape: LearnedShape, trial: Trial) -> RegressionSpecification:
    """A structure with this shape, which starts from whatever it shares with an earlier trial."""
    earlier = trial.spec
    spec = _spec(problem, earlier.design.transform, trial.start, shape)
    known = dict(zip(earlier.design.names, earlier.first, strict=True))
    first = np.array([known.get(name, 0.0) for name in spec.design.names])
    if isinstance(earlier.design.shape, PilotShape):
        first[spec.design.blocks[2]] = shape.start
    strengths = {name: earlier.strengths.get(name, v) for name, v in spec.strengths.items()}
    return dataclasses.replace(spec, first=first, strengths=strengths)


def _spec(
    problem: Problem, transform: Transform | None, start: Start, shape: PilotShape | LearnedShape
) -> RegressionSpecification:
    design = dataclasses.replace(problem.design, shape=shape)
    reference = Covariates(np.ones((1, 1)))
    if shape.varies:
        reference = identifiability.reference_rows(
            design.covariates(problem.few.whole("").frame).shape
        )
    centre = (
        MEAN
        if start.two_modes
        else identifiability.centre_for(start.residuals, problem.observations.weight)
    )
    constraints = identifiability.for_learned(shape, reference, centre)
    return problem.spec(
        transform, start, shape, standard_mesh(shape.breaks), constraints, reference
    )


def pilot_score(llf: float, edf: float, nobs: float, sample_summary: SampleSummary) -> float:
    """Minus half of the corrected AIC."""
    edf *= sample_summary.design_effect
    return llf - edf * nobs / max(nobs - edf - 1, 1)


def _try(problem: Problem, spec: RegressionSpecification, start: Start) -> Trial:
    """A pilot that fails scores minus infinity, and leaves it to the full fit to say why."""
    search = spec.smoothing(np.full(len(spec.components), np.nan))
    search.tolerance = max(_ROUGH, _ROUGH_A_ROW * problem.few.nobs)
    options = SolverOptions(spec.design.names, tol=np.sqrt(search.tolerance), maxiter=50)
    failed = Trial(spec, start, -np.inf, np.ones(len(spec.first)))
    try:
        likelihood = spec.likelihood(problem.few)
        phi = spec.coordinates.from_theta(spec.first)
        solution = newton.solve(likelihood, phi, options, search, warm=True)
        theta = solution.likelihood.theta(solution.phi)
    except (CDEError, np.linalg.LinAlgError):
        return failed
    edf = search.edf(solution.at)
    score = pilot_score(solution.at.llf, edf.sum(), problem.few.nobs, spec.sample_summary)
    strengths = dict(zip(spec.components, search.strength.tolist(), strict=True))
    learned = {"first": theta, "strengths": strengths, "nodes": solution.likelihood.nodes}
    spec = dataclasses.replace(spec, **learned)  # type: ignore[arg-type]
    return Trial(spec, start, score, edf, not solution.failure, solution.history.rounds)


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
    spec, rows = trial.spec, problem.few.whole("")
    design, shape, n = spec.design, trial.shape, problem.few.nobs
    if trial.score == -np.inf or problem.sample_summary.roles.windows or shape.spline.width < 12:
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
    spec, scale = trial.spec, problem.design.scale
    terms = np.array([column.term for column in spec.design.columns])
    idle = [
        name
        for name, factor in scale.factors.items()
        if factor.smooth
        and name not in problem.design.location.factors
        and trial.edf[terms == in_block("scale", name)].sum() < 1
    ]
    return problem.without_scale_terms(idle)
