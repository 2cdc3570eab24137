"""From a regression's columns to a structure that is ready to fit, through a fit to a subsample."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cdewlr._building import domain
from cdewlr._building.aliasing import find_coordinates
from cdewlr._building.kernel import is_flexible
from cdewlr._building.whitening import Whitening
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._formula import coding
from cdewlr._formula.design import Design
from cdewlr._formula.parser import Parsed
from cdewlr._likelihood.axis import build_axis
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Mesh
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.ties import Ties
from cdewlr._models.arrays import as_observations
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import SampleSummary, penalty_groups
from cdewlr._regression import identifiability
from cdewlr._regression.automatic_scale import without_terms
from cdewlr._regression.constraints import Constraints
from cdewlr._regression.design import RegressionDesign, predictor
from cdewlr._regression.kernel_shape import KernelShape
from cdewlr._regression.learned_shape import LearnedShape
from cdewlr._regression.responses import prepare
from cdewlr._regression.shapes import Shape
from cdewlr._regression.start import Start, first_fit, weighted_quantiles
from cdewlr._response.supports import Interval, Support
from cdewlr._response.transforms import Transform, forward
from cdewlr._smooths.basis import Spread
from cdewlr._typing import Array
from cdewlr.exceptions import UnsupportedError

_PANEL_TOLERANCE = 2e-10  # as for a kernel
_FAR_RUNGS = 9  # the first mesh reaches z = ±10⁷, so that no censoring point is beyond it
# Where a search begins, in standard deviations of its effect: on log σ, and on the log density.
_SCALE_EFFECT, _SHAPE_EFFECT = 0.2, 0.3
_FIRST_ROUGHNESS = 0.25  # the same for a learned shape's second differences


@dataclass(frozen=True)
class Problem:
    """A regression's columns and the ``few`` rows on which to try them, before its shape is known.

    ``spread`` describes the response, ``extent`` is its range, and ``asked`` is ``support=``.
    ``smaller`` is the same problem on some of a random effect's levels, if it has very many.
    """

    design: RegressionDesign
    few: Sample
    white: tuple[Whitening, Whitening]
    spread: Spread
    asked: Support | str
    sample_summary: SampleSummary
    extent: tuple[float, float]
    aliased: tuple[str, ...]
    smaller: Problem | None = None

    @property
    def for_pilot(self) -> Problem:
        return self.smaller or self

    @functools.cached_property
    def observations(self) -> Observations:
        return as_observations(self.design, self.few.whole(""))

    def support(self, transform: Transform | None) -> Interval:
        least = -np.inf if transform is None else transform._least
        if isinstance(self.asked, str):
            lower, upper = self.extent if self.asked == "range" else (least, np.inf)
        else:
            lower, upper = self.asked.bounds
        return Interval(float(max(lower, least)), float(upper))

    def ties(self, transform: Transform | None, flexible: bool) -> Ties | None:
        return domain.find_ties(self.spread, self.support(transform)) if flexible else None

    @functools.cached_property
    def _first_fits(self) -> dict[tuple[Transform | None, bool, bool], Start]:
        return {}

    def first_fit(self, transform: Transform | None, flexible: bool, robust: bool) -> Start:
        if (key := (transform, flexible, robust)) not in self._first_fits:
            scales = self.white[0].scale, self.white[1].scale
            ties = self.ties(transform, flexible)
            rows = prepare(self.support(transform), transform, ties, scales, self.observations)
            group = penalty_groups(self.design.location.columns)
            self._first_fits[key] = first_fit(rows, group, np.diag(scales[0]) ** 2, robust)
        return self._first_fits[key]

    def without_scale_terms(self, terms: Collection[str]) -> Problem:
        scale, white = self.design.scale, self.white[1]
        keep = np.array([column.term not in terms for column in scale.columns])
        white = Whitening(
            white.scale[np.ix_(keep, keep)], white.constant[keep], white.varying[:, keep]
        )
        design = dataclasses.replace(self.design, scale=without_terms(scale, terms))
        return dataclasses.replace(self, design=design, white=(self.white[0], white))

    def spec(
        self,
        transform: Transform | None,
        start: Start,
        shape: Shape,
        mesh: Mesh,
        constraints: Constraints | None = None,
        reference: Covariates | None = None,
    ) -> RegressionSpecification:
        design = dataclasses.replace(self.design, transform=transform, shape=shape)
        location, scale = self.white
        sizes = np.ones(shape.size)
        if isinstance(shape, KernelShape):
            sizes = np.linalg.norm(shape.coordinates.inverse(), axis=0)
            sizes[[] if constraints is None else constraints.entries] = 1
        white = linalg.block_diag(location.scale * start.sigma, scale.scale, np.diag(1 / sizes))
        own = np.eye(shape.size)[[bool(column.a) for column in shape.columns]] * sizes
        own[:, [] if constraints is None else constraints.entries] = 0
        varying = linalg.block_diag(location.varying / start.sigma, scale.varying, own)
        offset = self._offset(self.design.scale)
        first = (
            location.scale @ start.location,
            scale.constant * (np.log(start.sigma) - offset.mean()),
        )
        t = forward(transform, self.observations.y) - self._offset(self.design.location)
        low, middle, high = weighted_quantiles(t, self.observations.weight, [0.16, 0.5, 0.84])
        spread = (high - low) / 2 if shape.robust and high > low else t.std()
        flat = location.constant * middle, scale.constant * (np.log(spread) - offset.mean())
        spec = RegressionSpecification(
            design=design,
            support=self.support(transform),
            center=float(self.spread.quantiles[len(self.spread.quantiles) // 2]),
            nodes=mesh,
            fixed=None,
            quadrature="auto",
            coordinates=Coordinates(white, np.concatenate([*flat, shape.start]), varying),
            aliased=(),
            sample_summary=self.sample_summary,
            ties=self.ties(transform, shape.flexible),
            constraints=constraints,
            reference=reference or Covariates(np.ones((1, 1))),
            first=np.concatenate([*first, shape.start]),
            strengths={},
            extent=self.extent,
        )
        group, effect = penalty_groups(design.columns), np.ones(len(white))
        effect[design.blocks[1]], effect[design.blocks[2]] = _SCALE_EFFECT, _SHAPE_EFFECT
        strength = np.bincount(group + 1, (np.diag(white) * effect) ** -2)[1:]
        strength[: len(start.strength)] = start.strength
        strengths = dict(zip(spec.components, strength.tolist(), strict=True))
        strengths |= {
            name: _FIRST_ROUGHNESS**-2
            for name in strengths
            if name.startswith("shape[s(z)") and isinstance(shape, LearnedShape)
        }
        return dataclasses.replace(spec, strengths=strengths)

    def _offset(self, design: Design) -> Array:
        frame = self.few.whole("").frame
        return (
            predictor(design, frame)(np.zeros(len(design.columns)))
            if design.offsets
            else np.zeros(1)
        )


def standard_mesh(breaks: Array) -> Mesh:
    """Panels for a density in z, with edges at 0, where the median is pinned, and at ``breaks``."""
    order, edges = (8, breaks) if len(breaks) else (12, np.arange(-4.0, 5))
    five = np.array([edges[0], -0.67, 0, 0.67, edges[-1]])
    axis = build_axis((-np.inf, np.inf), five, (False, False), lambda ladder: ladder)
    far = [tail.ladder[:_FAR_RUNGS] for tail in axis.tails]
    edges = np.unique(np.concatenate([edges[np.abs(edges) > 1e-9], [0], *far]))
    return Mesh(axis, edges, order, _PANEL_TOLERANCE)


def with_named_shape(problem: Problem) -> tuple[RegressionSpecification, Start]:
    transform, shape = problem.design.transform, problem.design.shape
    start = problem.first_fit(transform, flexible=False, robust=shape.robust)
    return problem.spec(transform, start, shape, standard_mesh(np.empty(0))), start


def _standardized(design: RegressionDesign, theta: Array, sigma: float, rows: Rows) -> Rows:
    """The rows with a first fit's z as their response."""
    m = predictor(design.location, rows.frame)(theta)
    least = -np.inf if design.transform is None else design.transform._least

    def z(y: Array) -> Array:
        return (forward(design.transform, np.maximum(y, least)) - m) / sigma

    censored, truncated = (w if w is None else z(w) for w in (rows.censored, rows.truncated))
    return dataclasses.replace(rows, y=z(rows.y), censored=censored, truncated=truncated)


def with_kernel(
    problem: Problem, text: str, parsed: Parsed, sample: Sample
) -> RegressionSpecification:
    """The user's kernel learns its knots and its scale from the first fit's residuals."""
    assert parsed.response is not None
    transform = problem.design.transform
    flexible = is_flexible(parsed)
    start = problem.first_fit(transform, flexible, robust=False)
    theta = problem.white[0].scale @ start.location
    residuals = sample.map(functools.partial(_standardized, problem.design, theta, start.sigma))
    design = coding.build_design(text, parsed, residuals, parsed.response.expression, None, False)
    if design.random_terms:
        raise UnsupportedError(
            "shape= takes no random effect. Put it in the location or the scale."
        )
    where = domain.Domain(design, residuals)
    mesh = where.nodes(Interval(-np.inf, np.inf), None).mesh
    assert mesh is not None
    where.check_finite(mesh.y)
    keep, coordinates = find_coordinates(design, residuals, where.across_data(mesh))
    aliased, design = tuple(np.array(design.names)[~keep].tolist()), design.keeping(keep)
    mesh = mesh.with_edges(np.concatenate([[0], *(t.ladder[:5] for t in mesh.axis.tails)]))
    covariates = design.covariates(problem.few.whole("").frame)
    reference = identifiability.reference_rows(covariates)
    flat = identifiability.nearest_normal(KernelShape(design, coordinates), reference)
    shape = KernelShape(design, dataclasses.replace(coordinates, flat=flat))
    whole = problem.design.covariates(problem.few.whole("").frame)
    spans = [
        each.dense()[[not column.penalty for column in own.columns]]
        for each, own in (
            (whole.location, problem.design.location),
            (whole.scale, problem.design.scale),
        )
    ]
    centre = identifiability.centre_for(start.residuals, problem.observations.weight)
    constraints = identifiability.for_kernel(shape, covariates, reference, spans, centre)
    spec = problem.spec(transform, start, shape, mesh, constraints, reference)
    return dataclasses.replace(spec, aliased=aliased)
