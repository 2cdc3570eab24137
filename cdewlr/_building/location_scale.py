"""Location-scale specifications. Each starts from a least-squares fit to the pilot."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from cdewlr._building import domain
from cdewlr._building.aliasing import find_coordinates
from cdewlr._building.kernel import is_flexible
from cdewlr._building.regression import PANEL_TOLERANCE, Predictors
from cdewlr._data.rows import Rows
from cdewlr._families.location_scale import identifiability
from cdewlr._families.location_scale.constraints import SPREAD, Constraints
from cdewlr._families.location_scale.family import LocationScale
from cdewlr._families.location_scale.kernel_shape import KernelShape
from cdewlr._families.location_scale.learned_shape import LearnedShape, PilotShape
from cdewlr._families.location_scale.shapes import FixedShape, Shape, StudentShape
from cdewlr._formula import coding
from cdewlr._formula.design import Design
from cdewlr._formula.parser import Parsed
from cdewlr._likelihood.axis import build_axis
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.nodes import Mesh
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.ties import Ties
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import penalty_groups
from cdewlr._regression.design import predictor
from cdewlr._regression.responses import Responses
from cdewlr._regression.start import Start, first_fit, weighted_quantiles
from cdewlr._response.supports import Interval, read_support
from cdewlr._response.transforms import Transform, domain_of, forward
from cdewlr._typing import Array
from cdewlr.exceptions import UnsupportedError

_FAR_RUNGS = 9  # the first mesh reaches z = ±10⁷, so that no censoring point is beyond it
_FIRST_ROUGHNESS = 0.25  # the standard deviation of a learned spline's second differences, at first


@dataclass(frozen=True)
class Scaled:
    """The predictors with the response on one scale T.

    The shape to come is ``flexible`` if it could chase ties, and ``robust`` if its tails are heavy.
    """

    predictors: Predictors
    transform: Transform | None
    flexible: bool = True
    robust: bool = True

    @functools.cached_property
    def support(self) -> Interval:
        data, (least, most) = self.predictors.data, domain_of(self.transform)
        if isinstance(asked := read_support(data.options.support), str):
            lower, upper = data.extent if asked == "range" else (least, most)
        else:
            lower, upper = asked.bounds
        return Interval(float(max(lower, least)), float(min(upper, most)))

    @functools.cached_property
    def ties(self) -> Ties | None:
        data = self.predictors.data
        return domain.find_ties(data.spread, data.pilot, self.support) if self.flexible else None

    @functools.cached_property
    def rows(self) -> Rows:
        return self.predictors.pilot.whole("")

    @functools.cached_property
    def start(self) -> Start:
        rows = self.rows
        own = Observations(Covariates(np.ones((1, len(rows)))), rows.y, rows.weight, rows.censored)
        responses = Responses.of(self.support, self.transform, self.ties, own)
        scale, columns = self.predictors.white[0].scale, self.predictors.designs[0].columns
        x = self.predictors.columns[0].whitened(scale)
        return first_fit(x, responses, penalty_groups(columns), np.diag(scale) ** 2, self.robust)

    @property
    def location(self) -> Array:
        """The first fit's coefficients."""
        return self.predictors.white[0].scale @ self.start.location

    def residuals(self, spec: RegressionSpecification, y: Array) -> Array:
        """The z of these responses in the pilot's rows, at the specification's start."""
        pairs = zip(self.predictors.columns, spec.design.blocks, strict=True)
        m, log_sigma = (x(spec.first[block]) for x, block in pairs)
        return (forward(self.transform, y) - m) * np.exp(-log_sigma)

    def specification(
        self, family: LocationScale, mesh: Mesh | None = None, sizes: Array | None = None
    ) -> RegressionSpecification:
        """``sizes`` are those of the shape's columns, if they are not near 1."""
        predictors, shape, start = self.predictors, family.shape, self.start
        t, weight = forward(self.transform, self.rows.y), self.rows.weight
        offset = predictors.columns[0](0 * start.location)
        low, middle, high = weighted_quantiles(t - offset, weight, [0.16, 0.5, 0.84])
        spread = np.sqrt(np.cov(t - offset, aweights=weight, ddof=0))
        spread = (high - low) / 2 if shape.robust and high > low else spread
        sizes = np.ones(shape.size) if sizes is None else sizes
        varying = np.diag(sizes)[[bool(column.a) for column in shape.columns]]
        varying[:, family.constrained], sizes[family.constrained] = 0, 1
        blocks = (
            predictors.constant(0, float(middle + offset @ weight / weight.sum()), start.sigma),
            predictors.constant(1, float(np.log(spread))),
            Coordinates(np.diag(1 / sizes), shape.start, varying),
        )
        mesh = mesh or standard_mesh(shape.breaks)
        spec = predictors.specification(family, blocks, self.support, mesh, self.ties)
        first = self.location, predictors.constant(1, np.log(start.sigma)).flat, shape.start
        smoothing = dict(zip(spec.components, start.smoothing.tolist(), strict=False))
        smoothing |= {
            family.own_label(c.penalty): _FIRST_ROUGHNESS**-2
            for c in shape.columns
            if c.smooth and shape.learned
        }
        return dataclasses.replace(spec.starting_from({}, smoothing), first=np.concatenate(first))

    def learned(self, shape: PilotShape | LearnedShape, centre: int) -> RegressionSpecification:
        """``centre`` is the condition that holds the shape at zero."""
        own = shape.covariates(self.rows.frame, self.predictors.columns[0])
        reference = identifiability.reference_rows(own) if shape.varies else own[:1]
        weights = np.repeat(reference.a, shape.constrained.shape[1], axis=0) / len(reference)
        conditions = np.tile([centre, SPREAD][: shape.constrained.shape[1]], len(reference.a))
        constraints = Constraints(shape.constrained.ravel(), conditions, weights, reference)
        return self.specification(LocationScale(shape, self.transform, constraints, reference))


def standard_mesh(breaks: Array) -> Mesh:
    """Panels for a density in z, with edges at 0, where the median is held, and at ``breaks``."""
    order, edges = (8, breaks) if len(breaks) else (12, np.arange(-4.0, 5))
    five = np.array([edges[0], -0.67, 0, 0.67, edges[-1]])
    axis = build_axis((-np.inf, np.inf), five, (False, False), lambda ladder: ladder)
    far = [tail.ladder[:_FAR_RUNGS] for tail in axis.tails]
    edges = np.unique(np.concatenate([edges[np.abs(edges) > 1e-9], [0], *far]))
    return Mesh(axis, edges, order, PANEL_TOLERANCE)


def named(scaled: Scaled, name: str) -> RegressionSpecification:
    shape: Shape = StudentShape() if name == "t" else FixedShape(name)
    return scaled.specification(LocationScale(shape, scaled.transform))


def _standardized(
    location: Design, theta: Array, sigma: float, transform: Transform | None, rows: Rows
) -> Rows:
    """The rows with a first fit's z as their response."""
    m = predictor(location, rows.frame)(theta)

    def z(y: Array) -> Array:
        return (forward(transform, np.clip(y, *domain_of(transform))) - m) / sigma

    censored, truncated = (w if w is None else z(w) for w in (rows.censored, rows.truncated))
    return dataclasses.replace(rows, y=z(rows.y), censored=censored, truncated=truncated)


def with_kernel(
    predictors: Predictors, transform: Transform | None, text: str, parsed: Parsed
) -> RegressionSpecification:
    """The user's kernel learns its knots and its scale from the first fit's residuals."""
    assert parsed.response is not None
    flexible = is_flexible(parsed)
    scaled = Scaled(predictors, transform, flexible, flexible)
    centre = identifiability.centre_for(scaled.start.residuals, scaled.rows.weight)
    theta, sigma = scaled.location, scaled.start.sigma
    if flexible:  # its knots are fixed in z, so they must be laid where the constraints will put z
        shift, sigma = identifiability.standardizing(
            scaled.start.residuals, scaled.rows.weight, centre
        )
        theta = theta + shift * predictors.white[0].constant
    first = predictors.designs[0], theta, sigma, transform
    residuals = predictors.data.training.sample.map(functools.partial(_standardized, *first))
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
    aliased, design = np.array(design.names)[~keep].tolist(), design.keeping(keep)
    mesh = mesh.with_edges(np.concatenate([[0], *(t.ladder[:5] for t in mesh.axis.tails)]))

    covariates = design.covariates(scaled.rows.frame)
    reference = identifiability.reference_rows(covariates)
    flat = identifiability.nearest_normal(KernelShape(design, coordinates), reference)
    shape = KernelShape(design, dataclasses.replace(coordinates, flat=flat))
    pairs = zip(predictors.columns, predictors.designs, strict=True)
    spans = [x.dense()[[not column.penalty for column in own.columns]] for x, own in pairs]
    constraints = identifiability.for_kernel(shape, covariates, reference, spans, centre)
    family = LocationScale(shape, transform, constraints, reference)
    spec = scaled.specification(family, mesh, np.linalg.norm(coordinates.inverse(), axis=0))
    start = np.concatenate([theta, predictors.constant(1, np.log(sigma)).flat, flat])
    return dataclasses.replace(
        spec, first=start, aliased=(*spec.aliased, *map(family.own_label, aliased))
    )
