"""Presence and background points, as the one group of a likelihood."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_between
from cdewlr._formula import coding, intake, parser
from cdewlr._formula import sample as samples
from cdewlr._formula.design import Design
from cdewlr._formula.expression import Expression
from cdewlr._formula.sample import Roles
from cdewlr._numerics.coordinates import Coordinates, product_coordinates
from cdewlr._numerics.kernels import ProductKernel, Rows
from cdewlr._numerics.likelihood import Likelihood
from cdewlr._numerics.nodes import Points
from cdewlr._numerics.partitions import Local
from cdewlr._numerics.shards import Batch
from cdewlr._typing import Array
from cdewlr.exceptions import DataError, FormulaError, NoMaximumError, UnsupportedError


def _look_up(h: Array, location: Array) -> Array:
    return h[:, location.astype(int)]


@dataclass(frozen=True)
class Locations:
    """``h`` has a column a point, background first, and the offset as its last row."""

    h: Array
    log_area: Array
    index: pd.Index
    coordinates: Coordinates
    aliased: tuple[str, ...]
    dropped: int

    def likelihood(self) -> Likelihood:
        count, (width, total) = len(self.log_area), self.h.shape
        lookup, center = functools.partial(_look_up, self.h), self.h[:, :count].mean(axis=1)
        kernel = ProductKernel(
            lookup, np.zeros(width, dtype=int), np.arange(width), width - 1, center
        )
        n = total - count
        presences = Batch(Rows(np.ones((1, n))), np.arange(count, total, dtype=float), np.ones(n))
        nodes = Points(np.arange(count, dtype=float), self.log_area)
        return Likelihood.build(kernel, self.coordinates, nodes, Local.of([presences]), n, float(n))


def _coordinates(h: Array) -> tuple[Array, Coordinates]:
    width, free = len(h), np.zeros(len(h) - 1, dtype=bool)
    return product_coordinates(
        np.ones((1, 1)), h, np.zeros(width, dtype=int), np.arange(width), free, free
    )


def read_locations(
    formula: str, presence: Any, background: Any, area: Any, missing: str, scope: Mapping[str, Any]
) -> tuple[Design, Locations]:
    presence, background = intake.as_frame(presence), intake.as_frame(background)
    parsed = parser.parse(formula, list(background.columns), scope, None)
    if parsed.response is not None:
        raise FormulaError(
            'A point process has no response. Write the formula as "~ elev + slope".'
        )
    if any(draft.wrapper == "s" for draft in parsed.factors.values()):
        raise UnsupportedError(
            "IPPModel has no penalised smooths. Use bs() or cr() in place of s()."
        )
    if not parsed.factors or () not in parsed.terms:
        raise FormulaError("The formula needs a covariate, and keeps its intercept α.")
    names = list(dict.fromkeys(c for d in parsed.factors.values() for c in d.expression.columns))
    shared = np.ndim(area) == 0 and not isinstance(area, str)
    if shared:
        check_between("area", area, 0, np.inf)
    areas = Roles(
        sampling_weights=np.full(len(background), area / max(len(background), 1))
        if shared
        else area
    )
    roles, arrays = areas.named()
    ground = samples.complete_rows(
        background, names + roles.columns, roles, arrays, missing=missing
    )
    seen = samples.complete_rows(presence, names, Roles(), missing=missing)
    if not len(ground) or not len(seen):
        raise DataError("There are too few rows: presence and background both need complete ones.")
    seen_frame = intake.new_rows(
        seen.frame, {name: intake.kind_of(ground.frame[name]) for name in names}
    )[0]
    both = pd.concat([ground.frame[names], seen_frame]).set_axis(ground.index.append(seen.index))
    sample = samples.read(both, names, Roles(), missing=missing)
    design = coding.build_design(formula, parsed, sample, Expression("", "None"), None, False)
    h = design.covariate_columns(sample.whole("").frame)
    keep, coordinates = _coordinates(h[:, : len(ground)])
    if unseen := [
        n for n, a, b in zip(design.names, keep, _coordinates(h)[0], strict=True) if b and not a
    ]:
        raise NoMaximumError(
            f"{unseen[0]} varies among the presence points in a way that the background never "
            "does, so the likelihood has no maximum. The background must cover the whole region."
        )
    if not keep.any():
        raise FormulaError("No term varies over the background, so none can be fitted.")
    aliased = tuple(np.array(design.names)[~keep].tolist())
    h = h[np.append(keep, True)]
    dropped = ground.dropped + seen.dropped
    return design.keeping(keep), Locations(
        h, np.log(ground.weight), ground.index, coordinates, aliased, dropped
    )
