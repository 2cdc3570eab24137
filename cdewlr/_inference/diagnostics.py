"""Residuals and scores: how well the fitted distributions describe observed responses."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from cdewlr._checks import Say, check_between, check_choice, warn
from cdewlr._data import gaps, intake
from cdewlr._data.rows import Rows, complete_rows, observe
from cdewlr._data.sample import Sample
from cdewlr._distribution.law import FittedLaw, Notes, just_below
from cdewlr._models.fit import Fit
from cdewlr._runtime.jobs import job
from cdewlr._runtime.partitions import Partitions
from cdewlr._runtime.seeds import own_stream
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import DataError, ExtrapolationWarning


def observed(fit: Fit, data: object, say: Say = warn) -> Rows:
    """New rows with their responses, censoring and truncation, read as in the fit.

    Weights are used if the new data has their column.
    """
    design, roles = fit.spec.design, fit.spec.sample_summary.roles
    frame = intake.as_frame(data)
    if roles.weights not in frame.columns:
        roles = dataclasses.replace(roles, freq_weights=None, sampling_weights=None)
    if arrays := [name for name in roles.columns if "=" in name and name not in frame.columns]:
        raise DataError(
            f"{arrays[0]} was an array, which new data cannot supply. Fit with a column."
        )
    kinds = ({} if roles.censored else design.response.kinds) | dict(design.kinds)
    rows = complete_rows(gaps.filled(frame, kinds), [*kinds, *roles.columns], roles)
    if not len(rows):
        raise DataError("The new data has no complete row.")
    rows.frame[list(kinds)] = intake.new_rows(rows.frame, kinds, design.categorical)[0]
    if message := fit.training_range.far_covariates(rows.frame):
        say(message, ExtrapolationWarning)
    return observe(design.response, roles, fit.spec.support.ratings, rows)


def rows_to_judge(fit: Fit, training: Callable[[], Sample], data: object) -> Rows:
    """New rows, or else the ``training`` rows."""
    return training().whole("A residual for each row") if data is None else observed(fit, data)


def log_likelihoods(law: FittedLaw, rows: Rows) -> Array:
    exact, numbers = rows.exact, np.arange(len(rows))
    out = law.log_density(np.where(exact, rows.y, np.nan)[None])[0]
    if rows.censored is not None:
        lower, upper = rows.censored[:, ~exact]
        out[~exact] = law.log_mass(lower, upper, numbers[~exact])
    if rows.truncated is not None:
        out -= law.log_mass(rows.truncated[0], rows.truncated[1], numbers)
    return out


def residuals(fit: Fit, rows: Rows, kind: str, rng: Seed) -> Array:
    """PIT values or their normal scores, drawn uniformly over whatever y stands for."""
    check_choice("kind", kind, ("quantile", "pit"))
    with job():
        law = fit.law(rows.frame)
        found = _residuals(law, rows, cells(fit, law, rows), kind, rng)
    law.notes.flush()
    return found


def _rounding_step(y: Array) -> float:
    """The spacing of the lattice that tied responses lie on; 0 if there is none."""
    values = np.unique(y)
    if not 2 < len(values) < 0.7 * len(y):
        return 0.0
    steps = np.diff(values) / (step := np.quantile(np.diff(values), 0.25, method="lower"))
    return float(step) if np.mean(np.abs(steps - steps.round()) < 0.02) > 0.9 else 0.0


def cells(fit: Fit, law: FittedLaw, rows: Rows) -> Array:
    """(2, n): the range (lower, upper] that each row's response is known to lie in."""
    spec, exact = fit.spec, rows.exact
    lower, upper = (rows.y, rows.y) if rows.censored is None else rows.censored
    found = np.array([law.alive_from(lower), upper])
    if not law.discrete:
        step = _rounding_step(rows.y[exact]) if spec.ties is None else spec.ties.widths(rows.y)
        rounded = exact & ~law.has_probability(rows.y)
        around = rows.y + np.array([[-0.5], [0.5]]) * step
        for atom in law.atoms:  # a cell stops short of any atom
            above, below = np.maximum(around, atom), np.minimum(around, just_below(atom))
            around = np.where(rows.y > atom, above, below)
        found = np.where(rounded, around, found)
        if (masses := spec.atoms) is not None and not masses.declared:
            for value, (low, high) in zip(masses.values, masses.cells.T, strict=True):
                found[:, exact & (rows.y == value)] = [[low], [high]]
    if rows.truncated is not None:
        found = np.clip(found, law.alive_from(rows.truncated[0]), rows.truncated[1])
    return found


def _residuals(law: FittedLaw, rows: Rows, edges: Array, kind: str, rng: Seed) -> Array:
    share = own_stream(rng).random(len(rows))
    if np.array_equal(edges[0], edges[1]):
        edges, mix = edges[:1], np.ones((1, 1))
    else:
        mix = np.array([1 - share, share])
    below, above = ((mix * law.tail(edges, side)).sum(axis=0) for side in (0, 1))
    if rows.truncated is not None:
        limits = np.array([np.nextafter(rows.truncated[0], -np.inf), rows.truncated[1]])
        under, over = law.tail(limits, 0), law.tail(limits, 1)
        high = under[0] > 0.5  # differences are taken in the tail that the window lies in
        below, above = np.where(
            high, [over[0] - above, above - over[1]], [below - under[0], under[1] - below]
        )
        below, above = np.clip([below, above] / (below + above), 0, 1)
    if kind == "pit":
        return np.where(below < above, below, 1 - above)
    high, logs = below >= above, np.log(np.minimum(below, above))
    if np.isinf(logs).any():
        # The extreme rows of a fit on the observed range sit on its very ends, and a gross
        # outlier's tail probability underflows.
        tails = np.where(high, law.log_tail(edges[:1], 1), law.log_tail(edges[-1:], 0))[0]
        ends = np.isin(rows.y, law.support.bounds)
        if rows.truncated is not None:
            ends |= (rows.y == rows.truncated).any(axis=0)
        ends &= ~law.has_probability(rows.y)  # there an end has a probability of its own
        logs = np.where(np.isinf(logs), np.where(ends, np.log(0.5 / (len(rows) + 1)), tails), logs)
    return np.where(high, -1, 1) * special.ndtri_exp(logs)


def mean_scores(fit: Fit, parts: Partitions[Rows], confidence: float) -> pd.Series:
    check_between("confidence", confidence, 0, 1)
    notes = Notes()
    sums = parts.total(functools.partial(_score_sums, fit, confidence, notes))
    notes.flush()
    return sums.drop("weight") / sums["weight"]


def _score_sums(fit: Fit, confidence: float, notes: Notes, rows: Rows) -> pd.Series:
    law = fit.law(rows.frame, notes)
    found = {"log_score": -log_likelihoods(law, rows)}
    if rows.censored is None and rows.truncated is None:
        levels = np.array([[1 - confidence], [1 + confidence]]) / 2
        lower, upper = law.quantile(np.broadcast_to(levels, (2, len(rows))))
        found["crps"] = law.crps(rows.y)
        found |= {"coverage": (lower <= rows.y) & (rows.y <= upper), "width": upper - lower}
    sums = {name: values @ rows.weight for name, values in found.items()}
    return pd.Series(sums | {"weight": rows.weight.sum()})
