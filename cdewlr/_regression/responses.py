"""Observed responses on a family's scale, ready for many passes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cdewlr._likelihood.kernels import Covariates
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.sums import Integrals
from cdewlr._likelihood.ties import Ties
from cdewlr._response.supports import Support
from cdewlr._response.transforms import Transform, forward, log_slope
from cdewlr._typing import Array


@dataclass(frozen=True)
class Responses:
    """``t`` (k, n) holds T at the points that stand for each ``y``: one, or a tie's cell.

    ``log_slope`` is the mean of log T′ over those. ``censored`` and ``truncated`` are windows
    (2, n) on the scale T. ``covariates`` are the family's own.
    """

    covariates: Covariates
    y: Array
    t: Array
    log_slope: Array
    weight: Array
    censored: Array | None
    truncated: Array | None

    @classmethod
    def of(
        cls, support: Support, transform: Transform | None, ties: Ties | None, rows: Observations
    ) -> Responses:
        points, shares = (rows.y[None], np.ones(1)) if ties is None else ties.points(rows.y)
        censored, truncated = (
            window if window is None else forward(transform, np.clip(window, *support.bounds))
            for window in (rows.censored, rows.truncated)
        )
        own = Covariates(rows.covariates.a, rows.covariates.extra)
        t, slope = forward(transform, points), shares @ log_slope(transform, points)
        return cls(own, rows.y, t, slope, rows.weight, censored, truncated)

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, which: slice | Array) -> Responses:
        own: list[Any] = [v if v is None else v[..., which] for v in list(vars(self).values())[1:]]
        return Responses(self.covariates[which], *own)

    @property
    def exact(self) -> Array:
        if self.censored is None:
            return np.ones(len(self), dtype=bool)
        return self.censored[0] == self.censored[1]

    def windows(self, covariates: Covariates) -> list[tuple[int, Array, Integrals]]:
        """The sign with which each kind of window counts, the rows that have one, and those."""
        kinds = (1, ~self.exact, self.censored), (-1, np.ones(len(self), bool), self.truncated)
        return [
            (sign, np.flatnonzero(own), Integrals(covariates, self.weight, *ends)[own])
            for sign, own, ends in kinds
            if ends is not None and own.any()
        ]


def limits(support: Support, transform: Transform | None) -> Array | None:
    """The support's ends on the scale T, or None if they are both infinite."""
    with np.errstate(divide="ignore"):
        ends = forward(transform, np.array(support.bounds))
    return None if np.isinf(ends).all() else ends
