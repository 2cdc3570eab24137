"""Average marginal effects of the original covariates."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cdewlr._checks import check_choice, listing, warn
from cdewlr._data.intake import missing_column
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._distribution import quantities
from cdewlr._distribution.law import Notes
from cdewlr._fitting.fit import Fit
from cdewlr._inference import covariates
from cdewlr._inference.prediction import Quantity
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, InferenceWarning, UnsupportedError

_STEP = 1e-4  # in standard deviations: balances a difference's bias against the integrals' error


@dataclass(frozen=True)
class Effects:
    """Estimates, and a root of their covariance."""

    title: str
    estimate: pd.Series
    root: Array


def _total(fit: Fit, quantity: Quantity, frame: pd.DataFrame, weight: Array, notes: Notes) -> Array:
    """Σ weight · (quantity, its gradient): (k, 1 + d)."""
    points = np.reshape(quantity.points, (-1, 1))  # type: ignore[arg-type]
    total = np.zeros((len(points), 1 + len(fit.phi)))
    for block in blocks(len(frame), total.size, 2**21):
        law = fit.law(frame.iloc[block], notes)
        at = np.broadcast_to(points, (len(points), len(law)))
        value = quantities.value(law, quantity.which, at)
        total[:, 0] += value @ weight[block]
        total[:, 1:] += quantities.gradient(law, quantity.which, at, value) @ weight[block]
    return total


def _at_levels(
    fit: Fit, quantity: Quantity, name: str, levels: list[Hashable], notes: Notes, rows: Rows
) -> Array:
    frames = (rows.frame.copy(deep=False) for _ in levels)
    totals = []
    for frame, level in zip(frames, levels, strict=True):
        frame[name] = level
        totals.append(_total(fit, quantity, frame, rows.weight, notes))
    return np.array(totals[1:]) - totals[0]


def _slope(fit: Fit, quantity: Quantity, name: str, span: Array, notes: Notes, rows: Rows) -> Array:
    """A central difference that keeps within the observed range, where every term is defined."""
    low, high, spread = span
    x = rows.frame[name].to_numpy(dtype=float)
    step = _STEP * (np.minimum(spread, x) if low > 0 else spread)
    below, above = np.maximum(x - step, low), np.minimum(x + step, high)
    totals = []
    for values in (below, above):
        frame = rows.frame.copy(deep=False)
        frame[name] = values
        totals.append(_total(fit, quantity, frame, rows.weight / (above - below), notes))
    return (totals[1] - totals[0])[None]


def average_effects(
    fit: Fit,
    sample: Sample,
    which: str,
    q: ArrayLike | None,
    variables: Sequence[str] | None,
    dummy: bool,
) -> Effects:
    check_choice("which", which, ("mean", "std", "var", "median", "quantile"))
    quantity, structure = Quantity.read(which, q, None), fit.structure
    design = structure.design
    if which in ("median", "quantile") and structure.support.discrete:
        raise UnsupportedError(
            'A discrete quantile moves in steps, so it has no slope. Use which="mean" or "std", '
            "or compare get_prediction at two covariate values."
        )
    names = list(
        (name for name in design.kinds if name not in covariates.groupings(structure))
        if variables is None
        else [variables]
        if isinstance(variables, str)
        else variables
    )
    for name in names:
        if name not in design.kinds:
            raise missing_column(name, list(design.kinds))
    skipped = covariates.stepped(structure) & set(names)
    labels, totals, notes = [], [], Notes()
    for name in (name for name in names if name not in skipped):
        if name in design.categorical:
            levels = covariates.labels(structure, sample, name).levels
        else:
            x = covariates.numeric(sample, name)
            binary = dummy and np.array_equal(x.distinct(2), [0, 1])  # type: ignore[arg-type]
            levels = [0, 1] if binary else [x.min] if x.min == x.max else []
        if len(levels) == 1:
            skipped.add(name)
            continue
        if levels:
            task = functools.partial(_at_levels, fit, quantity, name, levels, notes)
        else:
            task = functools.partial(
                _slope, fit, quantity, name, np.array([x.min, x.max, x.std()]), notes
            )
        labels += [f"{name}[T.{level}]" for level in levels[1:]] or [name]
        totals.append(sample.split().total(task) / sample.nobs)
    notes.flush()
    if skipped:
        warn(
            f"No effect is given for {listing(sorted(skipped))}: a constant, a date or a number "
            "cut into classes has no slope. Compare get_prediction at two values instead.",
            InferenceWarning,
        )
    if not totals:
        raise CDEError("The model has no covariate whose effect can be given.")
    found = np.concatenate(totals).reshape(-1, 1 + len(fit.phi))
    index = pd.Index(labels)
    if np.ndim(np.asarray(q)):
        index = pd.MultiIndex.from_product([labels, quantity.points], names=[None, "q"])
    target = which if q is None or np.ndim(np.asarray(q)) else f"{q:g} quantile"
    title = f"Average marginal effects on the {target} of {design.response.name}"
    return Effects(title, pd.Series(found[:, 0], index), found[:, 1:] @ fit.root)
