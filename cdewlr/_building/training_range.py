"""Measure how far the training rows reach, so that predictions can say when they go beyond."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from cdewlr._building import domain, link
from cdewlr._data.intake import numbers_or_days
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample, unseen_sides
from cdewlr._data.subsample import subsample
from cdewlr._distribution.training_range import TrainingRange
from cdewlr._formula.design import Design
from cdewlr._models.specification import Specification
from cdewlr._regression.design import RegressionDesign
from cdewlr._smooths.cyclic import CyclicBasis

_LEVELLING = 0.1  # this share of its range past the data, a smooth has begun to level off
_EDGE_ROWS = 10  # the data thin out if their last so many span more than an even share
Ends = tuple[float, float]


def measure(spec: Specification, sample: Sample, chosen_support: bool) -> TrainingRange:
    design, factors = spec.design, spec.factors
    cyclic = {c for f in factors if isinstance(f.smooth, CyclicBasis) for c in f.expression.columns}
    others = [
        f.expression for f in factors if not (isinstance(f.smooth, CyclicBasis) or f.labelled)
    ]
    trends = {c for e in others for c in e.columns if ".dt." not in e.source and e.source != "None"}
    dates = {name for name in trends if design.kinds[name] == "dates"}
    aside = (design.categorical - dates) | (cyclic - trends) | link.exposures(spec)
    names = [name for name in design.kinds if name not in aside]
    found = np.array(sample.partitions.collect(functools.partial(_ranges, names)))
    ends = zip(found[:, 0].min(axis=0).tolist(), found[:, 1].max(axis=0).tolist(), strict=True)
    covariates = dict(zip(names, ends, strict=True))
    free_tails = spec.free_tails or (isinstance(design, Design) and design.open_tails)
    low, high = map(float, domain.extent(sample, *spec.support.bounds))
    below, above = (unseen_sides(sample) & free_tails).tolist()
    window = (-np.inf, np.inf)
    if free_tails and sample.roles.truncated:
        lower, upper = np.transpose(sample.partitions.collect(_window))
        window = float(lower.min()), float(upper.max())
    spills = spec.support.bounds[0] < 0 or spec.support.bounds[1] > 1
    ours = spec.free_tails and chosen_support and not sample.roles.windows
    return TrainingRange(
        covariates,
        responses=(low, high),
        hidden=(below, above),
        confined=free_tails and not spec.free_tails,
        window=window,
        proportions=ours and spills and low >= 0 and high <= 1,
        smooths=dict(_levelling(design.designs[0], covariates, sample)),
        nobs=sample.nobs if free_tails else np.inf,
        learned_transform=isinstance(design, RegressionDesign)
        and design.family.transform_name == "spline",
    )


def _levelling(
    design: Design, covariates: dict[str, Ends], sample: Sample
) -> Iterator[tuple[str, Ends]]:
    """The smooths' covariates, and how far past the data each is trusted.

    Where the data thin out, new rows often pass them, and the bands are wide there anyway.
    """
    smooths = [f for f in design.factors.values() if not isinstance(f.smooth, CyclicBasis | None)]
    frame, share = subsample(sample).whole("").frame, min(_EDGE_ROWS / sample.nobs, 0.5)
    for name in covariates.keys() & {name for f in smooths for name in f.expression.columns}:
        ends, x = np.array(covariates[name]), numbers_or_days(frame[name])
        thinning = np.abs(ends - np.quantile(x, [share, 1 - share])) - share * np.ptp(ends)
        low, high = ends + [-1, 1] * (_LEVELLING * np.ptp(ends) + 3 * np.maximum(thinning, 0))
        for factor in smooths:  # a smooth may end short of some outliers
            own = factor.expression.source == f"_col({name!r})"
            if own and len(knots := factor.smooth.breaks):  # type: ignore[union-attr]
                short = np.abs(knots[[0, -1]] - ends) > 1e-6 * np.ptp(ends)
                nearer = knots[[0, -1]] + _LEVELLING * np.ptp(knots) * np.array([-1, 1])
                low, high = np.where(short, nearer, [low, high])
        yield name, (float(low), float(high))


def _window(rows: Rows) -> Ends:
    assert rows.truncated is not None
    return rows.truncated[0].min(), rows.truncated[1].max()


def _ranges(names: Sequence[str], rows: Rows) -> list[list[float]]:
    return [
        [float(end(numbers_or_days(rows.frame[name]))) for name in names]
        for end in (np.min, np.max)
    ]
