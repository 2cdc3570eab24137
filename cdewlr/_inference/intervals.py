"""A prediction as a ``Band``, with the intervals that suit each kind of quantity."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from cdewlr._checks import check_memory
from cdewlr._distribution import quantities
from cdewlr._distribution.law import Law, Notes, just_below
from cdewlr._distribution.restricted import Clipped
from cdewlr._distribution.training_range import ABOVE, BELOW, CUT
from cdewlr._inference.bands import BESIDE_SLOPES, LINE, USUAL, Band, length, shifted
from cdewlr._inference.prediction import PredictionRows, Quantity
from cdewlr._models.fit import Fit
from cdewlr._runtime.jobs import job
from cdewlr._typing import Array


def predict_band(fit: Fit, target: PredictionRows, quantity: Quantity, check: bool = True) -> Band:
    """``check`` asks for a warning of extrapolation, whose intervals are open in any case."""
    notes = Notes()
    with job():
        band = _Prediction(fit, target, quantity, notes, check).band()
    notes.flush()
    return band


def _limits(which: str, law: Law, at: Array) -> ArrayLike:
    """The least and greatest value that the quantity can take: for all rows, or for each."""
    if which in ("mean", "median", "quantile"):
        return law.row_bounds
    if which == "zscore" or (which in quantities.INEQUALITY and law.bounds[0] < 0):
        return LINE
    probability = which.endswith("pmf") or bool(law.has_probability(at).all())
    shares = ("cdf", "sf", *quantities.INEQUALITY)
    if which in shares or (probability and which in ("pdf", "pmf", "hazard")):
        return 0.0, 1.0
    if which.startswith("log"):
        return -np.inf, 0.0 if probability else np.inf
    return 0.0, np.inf


class _Prediction:
    """Arrays are (all rows, k). ``level_se`` is the error of the cdf at a quantile, where that cdf
    has steps. ``known`` and ``known_se`` are for what the data do tell of an extrapolation.
    """

    def __init__(
        self, fit: Fit, target: PredictionRows, quantity: Quantity, notes: Notes, check: bool
    ) -> None:
        self.fit, self.target, self.which = fit, target, quantity.which
        self.at, self.rows = target.points(quantity), np.flatnonzero(target.complete)
        shape = len(target.index), len(self.at)
        self.df, errors = fit.df, fit.root.shape[1] + fit.law_size - len(fit.phi)
        width = errors + BESIDE_SLOPES
        check_memory(np.prod(shape, dtype=float) * width, "The predictions and their derivatives")
        self.value, self.level_se, self.known, self.known_se = np.full((4, *shape), np.nan)
        self.slopes = np.full((*shape, errors), np.nan)
        self.flags, self.on_step = np.zeros(shape, dtype=np.int8), np.zeros(shape, dtype=bool)
        self.limits = np.full((2, len(target.index), 1), np.nan)
        self.atoms: list[tuple[Array, Array]] = []  # some rows, and their atoms
        width = len(self.at) * fit.law_size + quantities.width(self.which)
        for block, law in target.laws(fit, width, notes):
            self._fill(self.rows[block], law, self.at[:, block], check)
        self.slopes[~np.isfinite(self.value)] = np.nan

    def _in_root(self, gradient: Array) -> Array:
        gradient = gradient.transpose(2, 0, 1)
        if self.fit.groups is not None:  # a known group's own rows tell most of what is predicted
            self.df = min(self.df, self.fit.least_df(gradient))
        return self.fit.in_errors(gradient)

    def _fill(self, rows: Array, law: Law, at: Array, check: bool) -> None:
        which, training_range = self.which, self.fit.training_range
        found = quantities.value(law, which, at)
        self.limits[:, rows] = np.reshape(_limits(which, law, at), (2, -1, 1))
        self.value[rows] = found.T
        has_steps = law.discrete | np.any(~np.isnan(law.row_atoms), axis=0, keepdims=True)
        if which in quantities.QUANTILES and has_steps.any():
            on_step = law.has_probability(found)
            self.atoms.append((rows, law.row_atoms[..., None]))
            slopes = -self._in_root(quantities.level_gradient(law, at, _step_edge(law, at, found)))
            density = np.where(on_step, 1, np.exp(law.log_density(found, quiet=True)))
            self.level_se[rows] = np.where(has_steps.T, length(slopes), np.nan)
            self.on_step[rows] = on_step.T
            self.slopes[rows] = np.nan_to_num(slopes / density.T[..., None])
        else:
            self.slopes[rows] = self._in_root(quantities.gradient(law, which, at, found))
        flags_of = training_range.check if check else training_range.extrapolations
        flags = flags_of(law, which, at, found, True)
        self.flags[rows] = flags.T
        if flags.any() and which not in (*quantities.QUANTILES, *quantities.INEQUALITY):
            if which in quantities.AT_RESPONSE:
                at = np.clip(at, *training_range.responses)
            else:
                law = Clipped(law, *np.where(training_range.hidden, training_range.responses, LINE))
            known = quantities.value(law, which, at)
            self.known[rows] = known.T
            self.known_se[rows] = length(self._in_root(quantities.gradient(law, which, at, known)))

    def band(self) -> Band:
        stepped = self.on_step.copy()
        if not np.isnan(self.level_se).all():
            lower, upper = self._by_level(-USUAL), self._by_level(USUAL)
            # On a step the derivative's direction is right, but not its size.
            stretch = np.nan_to_num((upper - lower) / (2 * USUAL) / self.level_se)
            self.slopes[self.on_step] *= stretch[self.on_step, None]
            for rows, atoms in self.atoms:
                stepped[rows] |= ((lower[rows] <= atoms) & (atoms <= upper[rows])).any(axis=0)
        low, high = self.limits[:, self.rows]
        limits = (float(low.min()), float(high.max())) if len(self.rows) else LINE
        extrapolated, df = self.flags > 0, self.df
        return Band(self.value, self.slopes, limits, extrapolated, df, self.end, stepped)

    def end(self, distance: float) -> Array:
        se, by_level = length(self.slopes), ~np.isnan(self.level_se)
        learned = self.which in quantities.QUANTILES and self.fit.spec.learned
        if learned and not by_level[self.rows].all():
            found = np.clip(self._follow_the_shape(distance, se), *self.limits)
        else:
            found = shifted(self.value, distance * se, *self.limits)
        if by_level.any():
            found = np.where(by_level, self._by_level(distance), found)
        return self._opened(found, distance) if self.flags.any() else found

    def _opened(self, end: Array, distance: float) -> Array:
        """An extrapolation is bounded on one side at most, by what the data tell."""
        upper, which, training_range = bool(distance > 0), self.which, self.fit.training_range
        if which in quantities.QUANTILES or (which == "mean" and not any(training_range.hidden)):
            known = np.clip(end, *training_range.responses)
        else:
            known = shifted(self.known, distance * self.known_se, *self.limits)
        # More mass far out in the upper tail raises a mean or a cdf there, and lowers a survival.
        opens = ABOVE if upper != (which == "sf") else BELOW
        if which in ("hazard", *quantities.INEQUALITY) or (upper and which in ("var", "std")):
            opens = BELOW | ABOVE
        elif which in ("var", "std"):
            opens = 0
        is_open = self.flags & (opens | CUT)
        return np.where(is_open, self.limits[int(upper)], np.where(self.flags, known, end))

    def _by_level(self, distance: float) -> Array:
        """A quantile on a step has no slope, so move its level by the cdf's error instead."""
        out = np.full(self.value.shape, np.nan)
        levels = shifted(self.at, distance * self.level_se[self.rows].T, 0, 1)
        for block, law in self.target.laws(self.fit, len(levels), Notes()):
            out[self.rows[block]] = law.quantile(levels[:, block]).T
        return out

    def _follow_the_shape(self, distance: float, se: Array) -> Array:
        """An end of the interval for a learned shape's quantile, which may lie near a trough.

        The share of the error that an empirical cdf would have moves the quantile's level, as in
        Woodruff's interval. The rest comes from the location and the scale, and moves its value.
        """
        value, moved, rest = self.value, np.full(se.shape, np.nan), se.copy()
        for block, law in self.target.laws(self.fit, len(self.at), Notes()):
            level, own = self.at[:, block], self.rows[block]
            density = np.exp(law.log_density(value[own].T, quiet=True))
            binomial = np.sqrt(level * (1 - level) / self.fit.spec.sample_summary.nobs)
            error = np.nan_to_num(np.minimum(rest[own].T * density, binomial))
            # Beyond the data a binomial error says nothing, and the tail's own form takes over.
            error = np.minimum(error, level * (1 - level) / 2)
            moved[own] = law.quantile(shifted(level, distance * error, 0, 1)).T
            moved_se = np.nan_to_num(error / density).T
            rest[own] = np.sqrt(np.maximum(rest[own] ** 2 - moved_se**2, 0))
        others = shifted(value, distance * rest, *self.limits) - value
        return value + np.sign(distance) * np.hypot(moved - value, others)


def _step_edge(law: Law, q: Array, y: Array) -> Array:
    """The points at which the cdf's error decides whether a quantile leaves its atom."""
    if law.discrete:
        return y
    foot, top = law.tail(just_below(y), 0), law.tail(y, 0)
    nearer = (foot > 0) & ((q - foot < top - q) | (top == 1))
    return np.where(law.has_probability(y) & nearer, just_below(y), y)
