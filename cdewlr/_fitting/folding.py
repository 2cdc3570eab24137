"""``s(g)`` gives each level a coefficient, but is fitted as ``(1 | g)`` is."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TypeGuard

import numpy as np

from cdewlr._data.sample import Sample
from cdewlr._formula import grouping
from cdewlr._formula.design import Design, GroupTerm, RandomTerm, width
from cdewlr._formula.dot import has_dot
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import Specification
from cdewlr._solvers.base import Solution
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array


def plain_terms(design: Design) -> list[RandomTerm]:
    """A random intercept or one slope. The automatic scale's are only a way to shrink a factor."""
    return [
        term
        for term in design.random_terms
        if design.formula != "auto"
        and len(term.columns) == 1
        and not any(design.factors[coded.factor].smooth for coded in term.others)
    ]


def has_effects(spec: Specification) -> TypeGuard[RegressionSpecification]:
    """Whether any are to be integrated out. A dot's factors are only shrunk."""
    if not isinstance(spec, RegressionSpecification):
        return False
    written = any(map(plain_terms, spec.design.predictors)) and not has_dot(spec.formula)
    return written or bool(spec.design.layout.terms)


def _folded(design: Design, sample: Sample) -> Design:
    terms = plain_terms(design)
    gone = {design.columns[k].a for term in terms for k in term.columns.ravel()}
    sizes = [width(part) for part in design.a_parts]
    kept = [start not in gone for start in np.cumsum([0, *sizes[:-1]])]
    place = (np.repeat(kept, sizes).cumsum() - 1).tolist()
    columns, offsets = (
        tuple(dataclasses.replace(c, a=place[c.a]) for c in each if c.a not in gone)
        for each in (design.columns, design.offsets)
    )
    groups = list(design.groups)
    for term in terms:
        name = (first := design.columns[term.columns.flat[0]]).term
        column = dataclasses.replace(first, name=name, a=0)
        own = (term.factor,), (term.others,), (column,), np.eye(1)
        groups.append(grouping.whitened(GroupTerm(name, term.factor, *own), design, sample))
    parts = tuple(part for part, keep in zip(design.a_parts, kept, strict=True) if keep)
    return dataclasses.replace(
        design, a_parts=parts, columns=columns, offsets=offsets, groups=tuple(groups)
    )


class Folding:
    """``folded`` is the model without those columns, which has the others, ``kept``, in order.

    ``places`` has, by the names of the smoothing parameters, the columns that went.
    """

    def __init__(self, spec: RegressionSpecification, sample: Sample) -> None:
        self.spec, self.sample, self.folded = spec, sample, spec
        self.places: dict[str, Array] = {
            spec.design.columns[start + term.columns.flat[0]].penalty: start + term.columns.ravel()
            for design, start in spec.design.placed
            for term in plain_terms(design)
            if not spec.design.layout.terms
        }
        self.kept = np.setdiff1d(
            np.arange(len(spec.first)), np.concatenate([[], *self.places.values()])
        )
        if self.places:
            white, kept = spec.coordinates, self.kept
            designs = tuple(_folded(design, sample) for design in spec.design.predictors)
            self.folded = dataclasses.replace(
                spec,
                design=dataclasses.replace(spec.design, predictors=designs),
                coordinates=Coordinates(
                    white.scale[np.ix_(kept, kept)], white.flat[kept], white.varying[:, kept]
                ),
                first=spec.first[kept],
            )

    def unfolded(self, solution: Solution, effects: Mapping[str, tuple[Array, float]]) -> Solution:
        """The same solution with a coefficient for each level. ``effects`` has those, and their
        variance. The other coefficients keep the marginal likelihood's covariance.
        """
        spec, kept, gone = self.spec, self.kept, np.concatenate(list(self.places.values()))
        phi, ridge, unit = (
            np.zeros(len(spec.first)),
            np.zeros(len(spec.first)),
            np.diag(spec.coordinates.scale),
        )
        phi[kept], ridge[kept] = (
            solution.phi,
            np.diag(solution.penalty.curvature(0 * solution.at.information)),
        )
        for name, own in self.places.items():
            phi[own], ridge[own] = effects[name][0] / unit[own], unit[own] ** 2 / effects[name][1]
        likelihood = spec.likelihood(self.sample).on(solution.likelihood.nodes)
        at = likelihood.evaluate(phi)
        information, border = at.information.copy(), at.information[np.ix_(gone, kept)]
        own = information[np.ix_(gone, gone)] + np.diag(ridge[gone])
        information[np.ix_(kept, kept)] = solution.at.information + border.T @ np.linalg.solve(
            own, border
        )
        history = dataclasses.replace(
            solution.history, params=[likelihood.theta(phi) for _ in solution.history.params]
        )
        for row, earlier in zip(history.params, solution.history.params, strict=True):
            row[kept] = earlier
        return dataclasses.replace(
            solution,
            likelihood=likelihood,
            phi=phi,
            at=dataclasses.replace(at, information=information),
            history=history,
            penalty=Penalty(np.diag(ridge), None, ridge * phi - at.score),
        )
