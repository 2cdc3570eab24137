"""Observed rows made ready for many passes: whitened columns, and responses on the scale T."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.ties import Ties
from cdewlr._regression.predictors import RegressionCovariates
from cdewlr._response.supports import Support
from cdewlr._response.transforms import Transform, forward, log_slope
from cdewlr._typing import Array


@dataclass(frozen=True)
class Prepared:
    """``t`` (k, n) holds T at the points that stand for each response: one, or a tie's cell.

    ``log_slope`` is the mean of log T′ over those. ``censored`` and ``truncated`` are windows
    (2, n) on the scale T; a bounded support counts as truncation.
    """

    covariates: RegressionCovariates
    t: Array
    log_slope: Array
    weight: Array
    censored: Array | None
    truncated: Array | None
    start: int

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, which: slice | Array) -> Prepared:
        censored, truncated = (
            w if w is None else w[:, which] for w in (self.censored, self.truncated)
        )
        own = self.t[:, which], self.log_slope[which], self.weight[which]
        return Prepared(self.covariates[which], *own, censored, truncated, 0)

    @property
    def exact(self) -> Array:
        if self.censored is None:
            return np.ones(len(self), dtype=bool)
        return self.censored[0] == self.censored[1]


def limits(support: Support, transform: Transform | None) -> Array | None:
    """The support's ends on the scale T, or None if they are both infinite."""
    with np.errstate(divide="ignore"):
        ends = forward(transform, np.array(support.bounds))
    return None if np.isinf(ends).all() else ends


def prepare(
    support: Support,
    transform: Transform | None,
    ties: Ties | None,
    whitening: Sequence[Array],
    observations: Observations,
) -> Prepared:
    """``whitening`` takes φ to θ, for the location and for the scale."""
    covariates, y = observations.covariates, observations.y
    assert isinstance(covariates, RegressionCovariates)
    white = dataclasses.replace(
        covariates,
        location=covariates.location.whitened(whitening[0]),
        scale=covariates.scale.whitened(whitening[1]),
    )
    points, shares = (y[None], np.ones(1)) if ties is None else ties.points(y)

    def on_scale(window: Array | None) -> Array | None:
        return None if window is None else forward(transform, np.clip(window, *support.bounds))

    censored, truncated = on_scale(observations.censored), on_scale(observations.truncated)
    if truncated is None and (ends := limits(support, transform)) is not None:
        truncated = np.broadcast_to(ends[:, None], (2, len(y)))
    own = forward(transform, points), shares @ log_slope(transform, points), observations.weight
    return Prepared(white, *own, censored, truncated, observations.start)
