"""From a regression's columns and a family to a specification that is ready to fit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._building import groups, whitening
from cdewlr._building.reading import check_rows
from cdewlr._building.regression_data import RegressionData
from cdewlr._building.whitening import Whitening
from cdewlr._data.sample import Sample
from cdewlr._formula.design import Design
from cdewlr._likelihood.axis import build_axis
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.nodes import Nodes, first_mesh
from cdewlr._likelihood.ties import Ties
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import penalty_groups
from cdewlr._regression.automatic_scale import automatic_scale, without_terms
from cdewlr._regression.design import RegressionDesign, predictor
from cdewlr._regression.family import Family
from cdewlr._regression.parametric import ParametricFamily
from cdewlr._regression.predictors import Predictor
from cdewlr._response.supports import Support
from cdewlr._typing import Array

PANEL_TOLERANCE = 2e-10  # as for a kernel
_FIRST_EFFECT = 0.2  # the standard deviation, in a predictor, at which a smoothing search begins


@dataclass(frozen=True)
class Predictors:
    """A family's additive predictors, less their ``aliased`` columns, and a ``pilot`` sample."""

    data: RegressionData
    designs: tuple[Design, ...]
    white: tuple[Whitening, ...]
    pilot: Sample
    aliased: tuple[tuple[str, ...], ...]

    @classmethod
    def of(
        cls, data: RegressionData, location: Design, minor: Collection[str] = (), count: int = 2
    ) -> Predictors:
        """The location, and perhaps the scale. ``minor`` terms stay out of an automatic scale."""
        sample, designs = data.training.sample, [location]
        if count > 1 and data.scale_terms is None:
            alone = {term.factors[0] for term in location.groups if term.cells is None}
            nested = {name for term in location.groups for name in term.factors} - alone
            designs.append(automatic_scale(location, sample, {*minor, *nested}))
        elif count > 1 and data.scale_terms is not None:
            designs.append(data.predictor(data.options.scale, data.scale_terms))
        columns = [column for design in designs for column in design.columns]
        check_rows(columns, sample, dispersion=data.options.shape != "poisson")
        return cls(data, *whitening.whiten(designs, sample, data.pilot))

    @functools.cached_property
    def for_pilot(self) -> Predictors:
        """The same with columns for some of a random effect's levels, if it has none or
        very many.
        """
        if any(design.groups for design in self.designs):
            found = groups.with_columns(self.designs, self.data.training.sample)
            return Predictors(self.data, *whitening.whiten(*found, found[1]))
        if some := groups.on_some_levels(self.designs, self.data.training.sample):
            smaller = Predictors(self.data, *whitening.whiten(*some, some[1]))
            return self if any(smaller.aliased) else smaller
        return self

    @functools.cached_property
    def columns(self) -> list[Predictor]:
        """Each predictor's, on the pilot's rows."""
        known: dict[int, Array] = {}
        return [predictor(design, self.pilot.whole("").frame, known) for design in self.designs]

    def without_scale_terms(self, terms: Collection[str]) -> Predictors:
        (location, scale), white = self.designs, self.white[1]
        white = white.keeping(np.array([column.term not in terms for column in scale.columns]))
        designs = location, without_terms(scale, terms)
        return dataclasses.replace(self, designs=designs, white=(self.white[0], white))

    def without_intercepts(self, location: Array) -> tuple[Predictors, Array, float]:
        """Predictors that span no constant, however it was coded.

        Also the ``location``'s coefficients on those, and the constant that they have lost.
        """
        designs, white, aliased, level = [*self.designs], [*self.white], [*self.aliased], 0.0
        for k, (x, constant) in enumerate(
            zip(self.columns, (w.constant for w in self.white), strict=True)
        ):
            if not np.allclose(x(constant) - x(0 * constant), 1):
                continue
            shares = np.abs(constant) * np.sqrt(x.squared().total(np.ones(len(x))))
            keep = np.arange(x.width) != (first := np.argmax(shares > 1e-6 * shares.max()))
            if not k:
                level = location[first] / constant[first]
                location = (location - level * constant)[keep]
            aliased[k] += tuple({designs[k].names[first]} - {"Intercept"})
            designs[k], white[k] = designs[k].keeping(keep), white[k].keeping(keep)
        own = Predictors(self.data, tuple(designs), tuple(white), self.pilot, tuple(aliased))
        return own, location, level

    def constant(self, k: int, level: float, unit: float = 1.0) -> Coordinates:
        """A predictor's coordinates, in this ``unit``. They are flat where it is near ``level``."""
        white, offset = self.white[k], self.columns[k].offset
        if offset is not None:
            level -= np.average(offset, weights=self.pilot.whole("").weight)
        return Coordinates(white.scale * unit, white.constant * level, white.varying / unit)

    def specification(
        self,
        family: Family,
        blocks: Sequence[Coordinates],
        support: Support,
        nodes: Nodes,
        ties: Ties | None = None,
    ) -> RegressionSpecification:
        """``blocks`` are the coordinates of each predictor, and then of the family's parameters."""
        data, coordinates = self.data, functools.reduce(Coordinates.beside, blocks)
        design = RegressionDesign(
            self.designs[0].formula, data.training.response, self.designs, family
        )
        middle = data.spread.quantiles[len(data.spread.quantiles) // 2]
        return RegressionSpecification(
            design=design,
            support=support,
            center=float(support.nearest(np.array([middle]))[0]),
            nodes=nodes,
            fixed=None,
            quadrature="auto",
            coordinates=coordinates,
            aliased=tuple(family.label(k, n) for k, own in enumerate(self.aliased) for n in own),
            sample_summary=data.training.sample_summary,
            ties=ties,
            first=coordinates.flat,
            first_smoothing=first_smoothing(design, coordinates),
            extent=data.extent,
        )


def first_smoothing(design: RegressionDesign, coordinates: Coordinates) -> Mapping[str, float]:
    precision = (np.diag(coordinates.scale) * _FIRST_EFFECT) ** -2
    found = np.bincount(penalty_groups(design.columns) + 1, precision)[1:].tolist()
    names = dict.fromkeys(c.penalty for c in design.columns if c.penalty)
    effects = (design.variance_names(own) for own in design.layout.terms)
    return dict(zip(names, found, strict=True)) | {n: np.nan for each in effects for n in each}


def parametric(predictors: Predictors, family: ParametricFamily) -> RegressionSpecification:
    rows, count = predictors.pilot.whole(""), len(family.predictors)
    levels, theta = np.split(family.start(rows.y, rows.weight), [count])
    own = Coordinates(np.eye(len(theta)), theta, np.empty((0, len(theta))))
    blocks = [*map(predictors.constant, range(count), levels), own]
    nodes: Nodes | None = family.support.points(rows.y.max())
    if nodes is None:
        quantiles = predictors.data.spread.quantiles[::5]
        axis = build_axis(family.support.bounds, quantiles, (True, True), lambda ladder: ladder)
        nodes = first_mesh(axis, np.empty(0), PANEL_TOLERANCE)
    return predictors.specification(family, blocks, family.support, nodes)
