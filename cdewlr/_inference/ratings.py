"""Ratings whose labels are numbers are fitted on the scores 0, 1, 2, and reported in the labels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cdewlr._data.sample import Sample
from cdewlr._models.fit import Fit
from cdewlr._models.regression import RegressionFit
from cdewlr._response.supports import Ratings
from cdewlr._response.transforms import Scores


def fit_in_labels(fit: Fit) -> Fit:
    """The same distributions, with the labels as the support and the scores as a transform."""
    spec, ratings = fit.spec, fit.spec.support.ratings
    if not ratings:
        return fit

    def labels(scores: Any) -> Any:
        return tuple(np.sort(np.interp(scores, range(len(ratings)), ratings)).tolist())

    support, design = Ratings(tuple(sorted(ratings)), spec.support.named), spec.design
    changes: dict[str, Any] = {"transform": Scores(ratings, design.transform)}
    if isinstance(fit, RegressionFit):
        fit = replace(fit, family=replace(fit.family, **changes))  # type: ignore[type-var]
        changes = {}
    elif only := getattr(design, "only", ()):
        changes["only"] = labels(only)
    design = replace(design, response=replace(design.response, labels=()), **changes)
    if (seen := spec.training_range) is not None:
        hidden: Any = seen.hidden[:: 1 if ratings[0] < ratings[1] else -1]
        window = labels(seen.window) if np.isfinite(seen.window).any() else seen.window
        seen = replace(seen, responses=labels(seen.responses), hidden=hidden, window=window)
    nodes, (center,) = support.points(np.inf), labels([spec.center])
    spec = replace(
        spec, design=design, support=support, center=center, nodes=nodes, training_range=seen
    )
    return replace(fit, spec=spec, nodes=nodes)


def sample_in_labels(fit: Fit, sample: Sample) -> Sample:
    """The training rows that go with ``fit_in_labels(fit)``."""
    ratings = fit.spec.support.ratings
    return sample.map(lambda r: r.recoded(range(len(ratings)), ratings)) if ratings else sample
