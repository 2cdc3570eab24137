"""A regression formula's three blocks of columns: location, scale and shape."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from cdewlr._formula.design import Column, Design, Product
from cdewlr._formula.expression import Expression
from cdewlr._regression.predictors import Predictor, RegressionCovariates
from cdewlr._regression.shapes import Shape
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
    parts = [part for part in design.a_parts if not _is_sparse(design, part)]
    a, used = design.products(parts, frame, known), [column.a for column in design.columns[:count]]
    skipped = len(design.columns) - count
    fixed = [column.a - skipped for column in design.offsets]  # they follow the sparse columns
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


def new_level_variance(design: Design, variances: Array, frame: pd.DataFrame) -> Array:
    """The variance that levels not seen in the fit add to a predictor, given each column's."""
    out = np.zeros(len(frame))
    for term in design.random_terms:
        if (new := design.factors[term.factor].groups(frame) < 0).any():
            out += new * (
                variances[term.columns[:, 0, 0]] @ design.products([term.others], frame) ** 2
            )
    return out


def in_block(block: str, name: str) -> str:
    return f"{block}[{name}]" if name else ""


@dataclass(frozen=True)
class RegressionDesign:
    """Offers what ``Design`` offers. θ is the location's coefficients, the scale's, the shape's."""

    formula: str
    response: Expression
    transform: Transform | None
    location: Design
    scale: Design
    shape: Shape

    @property
    def designs(self) -> tuple[Design, ...]:
        return (self.location, self.scale, *self.shape.designs)

    @functools.cached_property
    def kinds(self) -> Mapping[str, str]:
        return {name: kind for design in self.designs for name, kind in design.kinds.items()}

    @property
    def categorical(self) -> set[str]:
        return {name for design in self.designs for name in design.categorical}

    @functools.cached_property
    def columns(self) -> tuple[Column, ...]:
        found = list(self.location.columns)
        for block, columns in (("scale", self.scale.columns), ("shape", self.shape.columns)):
            for c in columns:
                name, term, penalty = (
                    in_block(block, text) for text in (c.name, c.term, c.penalty)
                )
                found.append(dataclasses.replace(c, name=name, term=term, penalty=penalty))
        return (*found, *self._more_columns())

    def _more_columns(self) -> tuple[Column, ...]:
        return ()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def blocks(self) -> tuple[slice, slice, slice]:
        first = len(self.location.columns)
        second = first + len(self.scale.columns)
        return slice(0, first), slice(first, second), slice(second, second + self.shape.size)

    @property
    def row_width(self) -> int:
        """About how many numbers one row's columns take."""
        return dense_width(self.location) + dense_width(self.scale) + self.shape.size

    def covariates(self, frame: pd.DataFrame) -> RegressionCovariates:
        known: dict[int, Array] = {}  # the scale often has the location's own factors
        location, scale = (predictor(d, frame, known) for d in (self.location, self.scale))
        own = self.shape.covariates(frame, location)
        return RegressionCovariates(own.a, own.extra, location=location, scale=scale)
