"""A regression formula's three blocks of columns: location, scale and shape."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._formula.design import Column, Design
from cdewlr._formula.expression import Expression
from cdewlr._regression.predictors import Predictor, RegressionCovariates
from cdewlr._regression.shapes import Shape
from cdewlr._response.transforms import Transform
from cdewlr._typing import Array


def predictor(
    design: Design, frame: pd.DataFrame, known: dict[int, Array] | None = None
) -> Predictor:
    """The columns and offset of a design that has no response."""
    a, used = design.covariates(frame, known).a, [column.a for column in design.columns]
    offset = a[[column.a for column in design.offsets]].sum(axis=0) if design.offsets else None
    return Predictor(a if used == list(range(len(a))) else a[used], offset)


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
        return tuple(found)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def blocks(self) -> tuple[slice, slice, slice]:
        first = len(self.location.columns)
        second = first + len(self.scale.columns)
        return slice(0, first), slice(first, second), slice(second, second + self.shape.size)

    @property
    def penalized(self) -> Array:
        return np.array([bool(column.penalty) for column in self.columns])

    def covariates(self, frame: pd.DataFrame) -> RegressionCovariates:
        known: dict[int, Array] = {}  # the scale often has the location's own factors
        location, scale = (predictor(d, frame, known) for d in (self.location, self.scale))
        own = self.shape.covariates(frame, location)
        return RegressionCovariates(own.a, own.extra, location=location, scale=scale)
