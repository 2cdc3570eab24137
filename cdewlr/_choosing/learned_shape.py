"""``shape="auto"``: choose the transform, the shape's centre, and whether it changes with x."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from cdewlr._building.location_scale import Scaled
from cdewlr._choosing import candidates
from cdewlr._choosing.candidates import Candidate
from cdewlr._choosing.transform import MARGIN
from cdewlr._families.location_scale import identifiability
from cdewlr._families.location_scale.learned_shape import Drift, LearnedShape, PilotShape
from cdewlr._models.regression import RegressionSpecification
from cdewlr._regression.start import weighted_quantiles
from cdewlr._smooths.standard import StandardSpline

_DRIFT_MARGIN = 0.01  # a changing shape costs an integral for every row, so it must gain this a row
_MOST_DRIFTS = 6
_SPLINE_LEEWAY = 0.02  # a row: about the most by which the spline changes a transform's lead
_SPAN = 2.5, 4.0  # the spline's knots end between asinh(6) and asinh(27)


@dataclass(frozen=True)
class Entry:
    """A candidate on one scale, whose ``merit`` is its score less the nats that it must gain."""

    scaled: Scaled
    handicap: float
    centre: int
    candidate: Candidate[RegressionSpecification]

    @property
    def merit(self) -> float:
        return self.candidate.score - self.handicap

    def then(self, shape: LearnedShape, handicap: float = 0.0) -> Entry:
        """The entry with another shape, fitted from whatever it shares with this one."""
        earlier = self.candidate.spec
        count = len(earlier.first) if shape.drifts else earlier.design.own.start
        known = dict(zip(earlier.design.names, earlier.first[:count], strict=False))
        spec = self.scaled.learned(shape, self.centre).starting_from(known, earlier.first_smoothing)
        fitted = candidates.fit(spec, self.scaled.predictors.pilot)
        return dataclasses.replace(self, candidate=fitted, handicap=self.handicap + handicap)


def skew_t(scaled: Scaled, handicap: float) -> Entry:
    centre = identifiability.centre_for(scaled.start.residuals, scaled.rows.weight)
    spec = scaled.learned(PilotShape(), centre)
    return Entry(scaled, handicap, centre, candidates.fit(spec, scaled.predictors.pilot))


def best_scale(scales: list[tuple[Scaled, float]]) -> Scaled:
    """The one on which a skew t does best."""
    if len(scales) == 1:
        return scales[0][0]
    return max((skew_t(*each) for each in scales), key=lambda entry: entry.merit).scaled


def learn(scales: list[tuple[Scaled, float]]) -> Candidate[RegressionSpecification]:
    # 1. Fit a skew t on each scale, and then add the spline on those still in doubt.
    entries, n = [skew_t(*each) for each in scales], scales[0][0].predictors.pilot.nobs
    least = max(entry.merit for entry in entries) - _SPLINE_LEEWAY * n - MARGIN
    entries = [entry.then(_with_spline(entry)) for entry in entries if entry.merit >= least]

    # 2. Let the best one's shape change with the covariates, if that is plainly better.
    best = max(entries, key=lambda entry: entry.merit)
    if drifts := _drifts(best):
        shape = dataclasses.replace(best.candidate.spec.design.family.kernel, drifts=drifts)  # type: ignore[type-var]
        entries.append(best.then(shape, MARGIN + _DRIFT_MARGIN * n))  # type: ignore[arg-type]
    return max(entries, key=lambda entry: entry.merit).candidate


def _with_spline(entry: Entry) -> LearnedShape:
    """The spline's resolution grows slowly with the rows, and its span with the tails."""
    spec, scaled, rows = entry.candidate.spec, entry.scaled, entry.scaled.rows
    far = weighted_quantiles(np.abs(scaled.residuals(spec, rows.y)), rows.weight, [0.99])[0]
    span = float(np.clip(np.arcsinh(far).round(1), *_SPAN))
    half = 2.5 * np.log10(spec.sample_summary.nobs) + 2
    if spec.ties is not None:  # with knots as close as the values are, it would follow their grid
        ends = scaled.residuals(spec, spec.ties.points(rows.y)[0][[0, -1]])
        cells = weighted_quantiles(ends[1] - ends[0], rows.weight, [0.97])[0]
        half = min(half, span / max(2 * cells, 1e-9))
    spline = StandardSpline.with_spans(2 * int(np.clip(half, 3, 13)), span)
    theta, constraints = spec.first[spec.design.own], spec.design.family.constraints  # type: ignore[attr-defined]
    return PilotShape().with_spline(theta, constraints, spec.nodes, spline)


def _drifts(entry: Entry) -> tuple[Drift, ...]:
    """The location's terms along which the residuals' skew or tails plainly change.

    The test regresses smooth functions of z, less what location and scale explain, on each term.
    """
    spec, rows, n = entry.candidate.spec, entry.scaled.rows, entry.scaled.predictors.pilot.nobs
    shape, location = spec.design.family.kernel, entry.scaled.predictors.columns[0]
    assert isinstance(shape, LearnedShape)
    if (
        not entry.candidate.converged
        or spec.sample_summary.roles.windows
        or shape.spline.width < 12
    ):
        return ()
    z, root = entry.scaled.residuals(spec, rows.y), np.sqrt(rows.weight)
    slope = shape.slope(
        spec.first[spec.design.own], shape.covariates(rows.frame, location), z[None]
    )[0]
    functions = np.vstack([np.ones(len(z)), slope, z * slope, shape.spline.columns(z)[5:8]])
    unexplained = np.linalg.qr((functions * root).T)[0][:, 3:] * np.sqrt(n)
    terms: dict[str, list[Drift]] = {}
    for k, column in enumerate(spec.design.predictors[0].columns):
        values = location.columns[k] if column.line else np.zeros(1)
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
        x = np.array([location.columns[d.column] - d.mean for d in drifts]) * root
        statistic = np.sum((np.linalg.qr(x.T)[0].T @ unexplained) ** 2)
        gains[term] = (statistic - 3 * len(drifts) * np.log(n)) / 2 - _DRIFT_MARGIN * n
    chosen: list[Drift] = []
    for term in sorted(gains, key=gains.__getitem__, reverse=True)[:2]:
        if gains[term] > 0 and len(chosen) + len(terms[term]) <= _MOST_DRIFTS:
            chosen += terms[term]
    return tuple(chosen)
