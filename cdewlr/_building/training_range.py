"""Measure how far the training rows reach, so that predictions can say when they go beyond."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from cdewlr._building import domain, link
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample, unseen_sides
from cdewlr._distribution.training_range import TrainingRange
from cdewlr._formula.design import Design
from cdewlr._models.specification import Specification
from cdewlr._regression.design import RegressionDesign
from cdewlr._smooths.cyclic import CyclicBasis
from cdewlr._smooths.splines import LevellingSpline

_LEVELLING = 0.1  # this share of its range past the data, a smooth has begun to level off
Ends = tuple[float, float]


def measure(spec: Specification, sample: Sample, chosen_support: bool) -> TrainingRange:
    design, factors = spec.design, spec.factors
    cyclic = {c for f in factors if isinstance(f.smooth, CyclicBasis) for c in f.expression.columns}
    aside = design.categorical | cyclic | link.exposures(spec)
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
        smooths=dict(_levelling(design.designs[0], covariates)),
        nobs=sample.nobs if free_tails else np.inf,
        learned_transform=isinstance(design, RegressionDesign)
        and design.family.transform_name == "spline",
    )


def _levelling(design: Design, covariates: dict[str, Ends]) -> Iterator[tuple[str, Ends]]:
    """Each smooth's covariates and their limits, on the smooth's own scale where that is known."""
    held = {c.factor for part in design.a_parts for c in part if c.limits is not None}
    levelled = (f for name, f in design.factors.items() if f.smooth is not None or name in held)
    for factor in sorted(levelled, key=lambda f: isinstance(f.smooth, LevellingSpline)):
        basis, beyond = factor.smooth, np.array([-_LEVELLING, _LEVELLING])
        for name in covariates.keys() & set(factor.expression.columns):
            ends = covariates[name] + beyond * np.ptp(covariates[name])
            if isinstance(basis, LevellingSpline) and factor.expression.source == f"_col({name!r})":
                ends = basis.warp.inverse(
                    basis.origin + basis.unit * (basis.knots[[0, -1]] + beyond)
                )
            yield name, (float(ends[0]), float(ends[1]))


def _window(rows: Rows) -> Ends:
    assert rows.truncated is not None
    return rows.truncated[0].min(), rows.truncated[1].max()


def _ranges(names: Sequence[str], rows: Rows) -> list[list[float]]:
    return [[float(end(rows.frame[name].to_numpy())) for name in names] for end in (np.min, np.max)]
