"""The training range, and which answers are extrapolated because they lie beyond it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cdewlr._data.intake import numbers_or_days
from cdewlr._distribution.law import Expectation, Law
from cdewlr._distribution.quantities import INEQUALITY, QUANTILES
from cdewlr._typing import Array
from cdewlr.exceptions import ExtrapolationWarning

# Flags for what an answer rests on: either tail, or the mass that truncation has cut away.
BELOW, ABOVE, CUT = FLAGS = 1, 2, 4
_MOST_CUT = 0.05  # with more mass than this cut away, every probability is extrapolated
_FAR = 0.5  # a covariate is far if it is this share of its range past either end
_MARGIN = 0.05  # a kernel's centre may pass the responses by this share of their range
_NEGLIGIBLE = 0.02  # with less than this beyond the data, a probability there is known well enough
_FEWEST_ROWS = 0.5  # a tail in which fewer rows were expected has not been seen
_TAILS_SHARE = 0.1  # such a tail decides a mean if it gives this share of it, from the other side
_NEGATIVE = (
    "For some rows the {} is negative, though no response was. If the response cannot be, "
    'fit with transform="log" or support=(0, np.inf).'
)
_OUTSIDE = (
    "For some rows over 5% of the distribution lies outside [0, 1], though no response did. For a "
    'proportion, fit with transform="logit", and atoms= for any exact 0 or 1. Otherwise state '
    "support=."
)


@dataclass(frozen=True)
class TrainingRange:
    """The ranges of the numeric ``covariates``, and of the responses and censoring points.

    ``hidden`` says on which sides censoring or truncation hides the response. A ``confined`` model
    cannot follow a trend past the responses, even where nothing is hidden. A parametric model
    extrapolates as its author told it to, so it has no covariates here and neither flag. No row
    could have been seen outside the truncation ``window``. The responses look like
    ``proportions`` if they lie from 0 to 1, though a support that we chose does not. Past the
    limits in ``smooths`` a term has begun to level off. Learned tails came from ``nobs`` rows.
    """

    covariates: Mapping[str, tuple[float, float]]
    responses: tuple[float, float]
    hidden: tuple[bool, bool]
    confined: bool
    window: tuple[float, float] = (-np.inf, np.inf)
    proportions: bool = False
    smooths: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    nobs: float = np.inf
    learned_transform: bool = False

    def far_covariates(self, frame: pd.DataFrame) -> str | None:
        """A warning's text, if some of these rows are far from the training rows."""
        found = []
        for name, (low, high) in self.covariates.items():
            x = numbers_or_days(frame[name])
            distance = np.maximum(low - x, x - high)
            first, last = self.smooths.get(name, (-np.inf, np.inf))
            if (far := (distance > _FAR * (high - low)) | (x < first) | (x > last)).any():
                furthest = x[far][distance[far].argmax()]
                dated = frame[name].dtype.kind == "M"
                shown = [
                    np.datetime64(int(v // 1), "D") if dated else f"{v:g}"
                    for v in (furthest, low, high)
                ]
                found.append("{} = {} (seen: {} to {})".format(name, *shown))
        if not found:
            return None
        return (
            f"Some rows are far outside the training range: {'; '.join(found)}. There a smooth "
            "levels off and a line runs on, so the prediction and its interval are guesses."
        )

    def extrapolations(
        self, law: Law, which: str, at: Array, found: Array, rare: bool = True
    ) -> Array:
        """For each answer (k, rows), the flags of the unseen tails that it mostly rests on.

        ``rare`` counts the tails that there were too few rows to show.
        """
        flags = np.zeros(found.shape, dtype=np.int8)
        if which in INEQUALITY:  # these are shares of the mean
            mean = law.mean()[None]
            flags |= self.extrapolations(law, "mean", np.full(mean.shape, 0.5), mean, rare)
            return flags * ((at > 0) & (at < 1))
        for side, flag in enumerate((BELOW, ABOVE)):
            if self.hidden[side]:
                flags[self._on_hidden_tail(law, which, at, found, side)] |= flag
            elif self.confined:
                flags[self._centre_beyond(which, at, found, side)] |= flag
            elif self.learned_transform and which in ("median", "quantile"):
                past = (2 * side - 1) * (found - self.responses[side]) > _FAR * np.ptp(
                    self.responses
                )
                flags[past & (np.minimum(at, 1 - at) >= _FEWEST_ROWS / self.nobs)] |= flag
            if rare and not (self.hidden[side] or law.discrete or np.isinf(self.nobs)):
                flags[self._too_rare(law, which, at, found, side)] |= flag
        if which != "mode" and np.isfinite(self.window).any():
            flags[self._on_cut_mass(law, which, at)] = CUT
        return flags

    def _centre_beyond(self, which: str, at: Array, found: Array, side: int) -> Array:
        """Which answers put half of a row's mass, or its mean, well past every response."""
        if which not in ("mean", "median", "quantile"):
            return np.zeros(found.shape, dtype=bool)
        sign, room = 2 * side - 1, _MARGIN * np.ptp(self.responses)
        return (sign * (at - 0.5) <= 0) & (sign * (found - self.responses[side]) > room)

    def _too_rare(self, law: Law, which: str, at: Array, found: Array, side: int) -> Array:
        """Which answers rest on a tail that is unlikely to have had any row in it."""
        rare, none = _FEWEST_ROWS / self.nobs, np.zeros(found.shape, dtype=bool)
        if np.isfinite(law.bounds[side]):
            return none
        if which == "quantile":
            return (np.abs(side - at) < rare) & (at != side) | none
        if which != "mean":
            return none
        # The mean excess over a quantile is about the distance to one that is a quarter as likely.
        edge, beyond, other = law.quantile(law.everywhere(rare, rare / 4, 0.9), side, False)
        return rare * np.abs(beyond - edge) > _TAILS_SHARE * np.abs(found - other)

    def _is_negative(self, which: str, at: Array, found: Array) -> bool:
        """A regression may follow a trend past the responses, but seldom rightly past zero."""
        if self.confined or self.hidden[0] or self.responses[0] < 0:
            return False
        return bool((self._centre_beyond(which, at, found, 0) & (found < 0)).any())

    def _on_cut_mass(self, law: Law, which: str, at: Array) -> Array:
        """The data tell only the distribution given the window. A hazard looks forward alone."""
        lower, upper = self.window
        below, above = (
            law.rough_tail(law.everywhere(end), side) if np.isfinite(end) else np.zeros(len(law))
            for side, end in enumerate((np.nextafter(lower, -np.inf), upper))
        )
        known = (which == "hazard") & (at >= lower)
        return np.where(known, 0, below) + above > _MOST_CUT

    def _on_hidden_tail(self, law: Law, which: str, at: Array, found: Array, side: int) -> Array:
        edge, sign, (low, high) = self.responses[side], 2 * side - 1, law.row_bounds
        if which in ("median", "quantile", "mode"):
            return (sign * (found - edge) > 0) & (at > 0) & (at < 1)
        if which in ("cdf", "sf", "hazard", "zscore"):
            past = (sign * (at - edge) > 0) & (at > low) & (at < high)
            least = 0 if which == "hazard" and side else _NEGLIGIBLE
            if past.any():
                past &= law.rough_tail(law.everywhere(edge), side) > least
            return past
        short = sign * ((high if side else low) - edge) <= _MARGIN * np.ptp(self.responses)
        if short.all() or which not in ("mean", "var", "std"):
            return np.zeros(found.shape, dtype=bool)
        if which == "mean":  # counted from the other end of the data
            power, centre = 1, np.full(len(law), self.responses[1 - side])
            whole = found - centre
        else:
            power, centre = 2, np.nan_to_num(law.mean(), posinf=0, neginf=0)
            whole = found if which == "var" else found**2
        window = (edge, np.inf) if side else (-np.inf, edge)
        part = law.expectation(Expectation.of_power(power, centre).within(*window))
        return ~short & ((part / whole > 0.5) | (law.rough_tail(law.everywhere(edge), side) > 0.5))

    def message(self, which: str, flag: int) -> str:
        if flag == CUT:
            window = ", ".join(f"{end:.10g}" if np.isfinite(end) else "None" for end in self.window)
            return (
                f"For some rows the {which} depends on how much mass truncation has cut away, "
                "which the data cannot tell. It is a guess, and its interval is open. They do tell "
                f"the distribution within the truncation limits: pass given=({window})."
            )
        side = int(flag == ABOVE)
        edge = self.responses[side]
        if not (self.hidden[side] or self.confined):
            far = self.learned_transform and which in QUANTILES
            beyond = f"lies far beyond every response ({edge:g}), or " * far
            return (
                f"For some rows the {which} {beyond}rests on a tail that is rarer than "
                f"{self.nobs:.0f} rows can show. It is a guess, and its interval is open. Report a "
                "less extreme quantile or a restricted mean (clip=), or name a model whose tail "
                "you trust."
            )
        if not self.hidden[side]:
            return (
                f"For some rows the {which} lies beyond every response seen ({edge:g}), or rests "
                "on a tail that is too rare to have been seen. There a smooth density is only a "
                "guess. For a continuous response, a regression formula "
                "follows a trend further."
            )
        clip = f"(-np.inf, {edge:g})" if side else f"({edge:g}, np.inf)"
        return (
            f"For some rows the {which} rests mostly on the tail {'above' if side else 'below'} "
            f"{edge:g}, where {'follow-up ends' if side else 'nothing was observed'}. It is a "
            "guess, and its interval is open. The data do tell probabilities up to there "
            f'(which="sf"), and the restricted mean (clip={clip}).'
        )

    def check(self, law: Law, which: str, at: Array, found: Array, rare: bool = False) -> Array:
        """:meth:`extrapolations`, with their warning."""
        flags = self.extrapolations(law, which, at, found, rare)
        for flag in FLAGS:
            if (flags & flag).any():
                law.notes.found[self.message(which, flag)] = ExtrapolationWarning
        if self._is_negative(which, at, found):
            law.notes.found[_NEGATIVE.format(which)] = ExtrapolationWarning
        if self.proportions:
            outside = law.rough_tail(law.everywhere(-1e-300), 0) + law.rough_tail(
                law.everywhere(1), 1
            )
            if (outside > _MOST_CUT).any():
                law.notes.found[_OUTSIDE] = ExtrapolationWarning
        return flags


EVERYWHERE = TrainingRange({}, (-np.inf, np.inf), (False, False), False)
