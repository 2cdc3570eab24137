"""A regression's subsample for pilot fits, its aliased columns, and its working coordinates."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._formula.design import Design
from cdewlr._likelihood.coordinates import r_factor, whiten_columns
from cdewlr._likelihood.observations import systematic
from cdewlr._regression.design import RegressionDesign, in_block, predictor
from cdewlr._runtime.jobs import blocks
from cdewlr._runtime.partitions import Local
from cdewlr._typing import Array

PILOT_ROWS = 3_000  # enough to tell transforms and shapes apart, to about 0.002 nats a row


def subsample(sample: Sample, favour: Callable[[Rows], Array] | None = None) -> Sample:
    """A few thousand rows in memory, weighted to resemble all; or all, if there are few.

    ``favour`` gives each row's relative chance, with mean 1.
    """
    rate = 1.0 if sample.n_rows <= 2 * PILOT_ROWS else PILOT_ROWS / sample.n_rows
    if rate == 1 and sample.local:
        return sample
    chosen = sample.split().collect(functools.partial(_choose, rate, favour))
    return in_memory(sample, Rows.join(chosen))


def in_memory(sample: Sample, rows: Rows) -> Sample:
    """A sample like this one that holds only these rows."""
    counts = {"n_rows": len(rows), "nobs": float(rows.weight.sum()), "source": None}
    return dataclasses.replace(sample, partitions=Local.of([rows]), **counts)  # type: ignore[arg-type]


def _choose(rate: float, favour: Callable[[Rows], Array] | None, rows: Rows) -> Rows:
    chance = rate * (np.ones(len(rows)) if favour is None or rate == 1 else favour(rows))
    chosen = systematic(rows.start, chance)
    kept = rows.take(chosen)
    return dataclasses.replace(kept, weight=kept.weight * rate / np.minimum(chance[chosen], 1))


@dataclass(frozen=True)
class Whitening:
    """For one predictor, θ = ``scale`` φ gives columns of unit mean square.

    ``constant`` is the θ that comes nearest to a predictor of 1 in every row, and ``varying`` θ is
    zero if the predictor is constant.
    """

    scale: Array
    constant: Array
    varying: Array


def _factor(design: Design, nobs: float, rows: Rows) -> Array:
    """The triangular factor of a column of ones, and then the design's columns."""
    found = []
    for block in blocks(len(rows), len(design.columns), 2**21):
        some = rows[block]
        columns = np.vstack([np.ones(len(some)), predictor(design, some.frame).dense()])
        found.append(r_factor([(columns * np.sqrt(some.weight / nobs)).T]))
    return r_factor(found)


def _whiten(design: Design, sample: Sample) -> tuple[Array, Whitening]:
    task = functools.partial(_factor, design, sample.nobs)
    factor = r_factor(sample.split(len(design.columns)).collect(task))
    ones, columns = factor[:, 0], factor[:, 1:]
    penalized = np.array([bool(column.penalty) for column in design.columns], dtype=bool)
    priority, sizes = (
        np.array([c.priority for c in design.columns]),
        np.linalg.norm(columns, axis=0),
    )
    keep, scale, constant = whiten_columns(columns, -ones, sizes, penalized, priority)
    return keep, Whitening(scale, constant, columns[1:, keep])


def _leverage(design: Design, scale: Array, rows: Rows) -> Array:
    return (1 + predictor(design, rows.frame).whitened(scale).sizes() / len(scale)) / 2


def whiten(
    design: RegressionDesign, sample: Sample, few: Sample
) -> tuple[RegressionDesign, tuple[str, ...], Sample, tuple[Whitening, Whitening]]:
    """The design without its aliased columns, their names, the pilot's rows, and coordinates.

    Columns that are independent in the subsample are independent in all the rows. Only if some
    are not is there a full pass, and then a new subsample that keeps the rare rows.
    """
    predictors = design.location, design.scale
    found = [_whiten(each, few) for each in predictors]
    if few.n_rows < sample.n_rows and not all(keep.all() for keep, _ in found):
        found = [_whiten(each, sample) for each in predictors]
        kept = design.location.keeping(found[0][0])
        few = subsample(sample, functools.partial(_leverage, kept, found[0][1].scale))
    location, scale = (d.keeping(keep) for d, (keep, _) in zip(predictors, found, strict=True))
    dropped = [
        [n for n in d.names if n not in e.names]
        for d, e in zip(predictors, (location, scale), strict=True)
    ]
    aliased = (*dropped[0], *(in_block("scale", name) for name in dropped[1]))
    design = dataclasses.replace(design, location=location, scale=scale)
    return design, aliased, few, (found[0][1], found[1][1])
