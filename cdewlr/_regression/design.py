"""A regression's columns: those of each additive predictor, and the family's own."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from cdewlr._formula.design import Column, Design, Product, width
from cdewlr._formula.expression import Expression
from cdewlr._regression.family import Family
from cdewlr._regression.groups import GroupLayout, PlacedTerm
from cdewlr._regression.predictors import Predictor, RegressionCovariates
from cdewlr._response.transforms import Transform
from cdewlr._typing import Array


def _is_sparse(design: Design, part: Product) -> bool:
    return any(design.factors[coded.factor].many_levels for coded in part)


def dense_width(design: Design) -> int:
    """How many of a predictor's columns come before its sparse ones."""
    many = (term for term in design.random_terms if design.factors[term.factor].many_levels)
    return len(design.columns) - sum(term.columns.size for term in many)


def predictor(
    design: Design, frame: pd.DataFrame, known: dict[int, Array] | None = None
) -> Predictor:
    """The columns and offset of a design that has no response."""
    known, count = {} if known is None else known, dense_width(design)
    dense = [not _is_sparse(design, part) for part in design.a_parts]
    a = design.products(list(itertools.compress(design.a_parts, dense)), frame, known)
    place = (np.repeat(dense, list(map(width, design.a_parts))).cumsum() - 1).tolist()
    used, fixed = ([place[c.a] for c in each] for each in (design.columns[:count], design.offsets))
    skipped = len(design.columns) - count
    offset = a[fixed].sum(axis=0) if fixed else None
    columns = a if used == list(range(len(a))) else a[used]
    return Predictor(columns, offset, _groups(design, frame, known, count) if skipped else None)


def _groups(
    design: Design, frame: pd.DataFrame, known: dict[int, Array], first: int
) -> sparse.csr_matrix:
    out = sparse.csr_matrix((len(frame), len(design.columns) - first))
    for term in design.random_terms:
        if design.factors[term.factor].many_levels:
            level = design.factors[term.factor].groups(frame)
            rows = np.flatnonzero(level >= 0)
            values = design.products([term.others], frame, known)[:, rows]
            places = np.tile(rows, len(values)), term.columns[:, 0, level[rows]].ravel() - first
            out += sparse.csr_matrix((values.ravel(), places), out.shape)
    return out


def new_level_variance(design: Design, variances: Array, seen: Array, frame: pd.DataFrame) -> Array:
    """The variance that new levels add to a predictor, through the effects that have columns.

    Each column has its prior's variance. A combination of known levels may not have been ``seen``.
    """
    out = np.zeros(len(frame))
    for term in design.random_terms:
        level = design.factors[term.factor].groups(frame)
        inner = [c for c in term.others if design.factors[c.factor].random]
        if (level >= 0).all() and not inner:
            continue
        own, squares = term.columns[:, 0], design.products([term.others], frame) ** 2
        out += variances[own[:, 0]] @ (squares * ((level < 0) | ~seen[own[:, level]]))
        if inner:  # a new level of another factor in the term has no column at all
            new = np.any([design.factors[c.factor].groups(frame) < 0 for c in inner], axis=0)
            rest = tuple(coded for coded in term.others if coded not in inner)
            out += new * variances[own].mean() * (design.products([rest], frame) ** 2).sum(axis=0)
    return out


@dataclass(frozen=True)
class RegressionDesign:
    """Offers what ``Design`` offers. ``predictors`` has the columns of each of the family's."""

    formula: str
    response: Expression
    predictors: tuple[Design, ...]
    family: Family

    @property
    def transform(self) -> Transform | None:
        return self.family.transform

    @property
    def designs(self) -> tuple[Design, ...]:
        return (*self.predictors, *self.family.designs)

    @functools.cached_property
    def kinds(self) -> Mapping[str, str]:
        return {name: kind for design in self.designs for name, kind in design.kinds.items()}

    @property
    def categorical(self) -> set[str]:
        return {name for design in self.designs for name in design.categorical}

    @functools.cached_property
    def columns(self) -> tuple[Column, ...]:
        found = [
            [c.renamed(functools.partial(self.family.label, k)) for c in design.columns]
            for k, design in enumerate(self.predictors)
        ]
        found.insert(
            self.family.theta_follows,
            [c.renamed(self.family.own_label) for c in self.family.columns],
        )
        return tuple(column for block in found for column in block)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @functools.cached_property
    def own(self) -> slice:
        """Where the family's own parameters are in θ."""
        start = sum(len(each.columns) for each in self.predictors[: self.family.theta_follows])
        return slice(start, start + len(self.family.columns))

    @functools.cached_property
    def blocks(self) -> tuple[slice, ...]:
        """Where each predictor's coefficients are."""
        found, start = [], 0
        for k, design in enumerate(self.predictors):
            start = self.own.stop if k == self.family.theta_follows else start
            found.append(slice(start, start := start + len(design.columns)))
        return tuple(found)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        """Those of the predictors that take a formula."""
        return self.family.predictors[: self.family.theta_follows]

    @property
    def placed(self) -> list[tuple[Design, int]]:
        return [(d, block.start) for d, block in zip(self.predictors, self.blocks, strict=True)]

    @functools.cached_property
    def layout(self) -> GroupLayout:
        """That of the random effects which are integrated out."""
        return GroupLayout(self.predictors)

    def variance_names(self, own: PlacedTerm) -> list[str]:
        """Those that the smoothing parameters of a term's effects would have, had they columns."""
        pairs = zip(own.term.columns, own.term.labels, strict=True)
        return [self.family.label(own.predictor, c.penalty or f"{n}[random]") for c, n in pairs]

    @property
    def row_width(self) -> int:
        """About how many numbers one row's columns take."""
        return max(sum(map(dense_width, self.predictors)) + len(self.family.columns), 1)

    def without_levels(self) -> RegressionDesign:
        return replace(self, predictors=tuple(own.without_levels() for own in self.predictors))

    def covariates(
        self, frame: pd.DataFrame, known: dict[int, Array] | None = None
    ) -> RegressionCovariates:
        known = {} if known is None else known  # predictors often have the same factors
        predictors = tuple(predictor(design, frame, known) for design in self.predictors)
        own = self.family.covariates(frame, predictors[0])
        effects = self.layout.loadings(frame) if self.layout.terms else None
        return RegressionCovariates(own.a, own.extra, predictors=predictors, effects=effects)
