"""The scales T that are worth a fit, by a screen with Student errors."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from cdewlr._building.location_scale import Scaled
from cdewlr._building.regression import Predictors
from cdewlr._data.sample import are_times
from cdewlr._data.subsample import in_memory
from cdewlr._regression.start import weighted_quantiles
from cdewlr._response.supports import read_support
from cdewlr._response.transforms import Asinh, Log, Logit
from cdewlr._smooths.basis import Spread
from cdewlr.exceptions import NoMaximumError

# Nats by which the logarithm must beat the identity, or for survival times the reverse. However
# alike the two are, the wrong one then wins less than one time in forty.
MARGIN = 2.0
# Any other transform costs the user readable coefficients, so it must gain this, and this a row.
_OTHER_NATS, _OTHER_MARGIN = 8.0, 0.02
_WILD = 5  # a response is wild if it lies this many of the others' ranges beyond them


def without_wild_rows(predictors: Predictors) -> Predictors:
    """The pilot less a few responses far from all others, which must not decide the transform."""
    rows, share = predictors.pilot.whole(""), 1.5 / predictors.pilot.nobs + 0.005
    low, high = weighted_quantiles(rows.y, rows.weight, [share, 1 - share])
    tame = np.abs(rows.y - np.clip(rows.y, low, high)) <= _WILD * (high - low)
    if tame.all() or low >= high:
        return predictors
    pilot = in_memory(predictors.pilot, rows.take(np.flatnonzero(tame)))
    return dataclasses.replace(predictors, pilot=pilot)


def plausible(predictors: Predictors, grouped: bool) -> list[tuple[Scaled, float]]:
    """Each scale that passes the screen, and the nats that it must gain."""
    data, n = predictors.data, predictors.pilot.nobs
    asked = read_support(data.options.support)
    positive = data.spread.quantiles[0] > 0 and (isinstance(asked, str) or asked.bounds[0] >= 0)
    times = positive and are_times(predictors.pilot)
    # Skewed errors flatter the logarithm in the screen, so the identity gets much more leeway.
    usual = [(Scaled(predictors, None), MARGIN * times, 0.3 * n + 10)]
    usual += [(Scaled(predictors, Log()), MARGIN * (not times), 0.05 * n + 10)] * bool(positive)
    if positive and data.extent[1] < 1 and (isinstance(asked, str) or asked.bounds[1] <= 1):
        usual.append((Scaled(predictors, Logit()), MARGIN, 0.05 * n + 10))
    top = max(scaled.start.score for scaled, *_ in usual)
    found = [(scaled, nats) for scaled, nats, leeway in usual if scaled.start.score > top - leeway]

    others, nats = [], _OTHER_NATS + _OTHER_MARGIN * n
    for transform in _others(data.spread, grouped):
        with contextlib.suppress(NoMaximumError):
            if (scaled := Scaled(predictors, transform)).start.score - nats > top:
                others.append((scaled, nats))
    return found + sorted(others, key=lambda pair: -pair[0].start.score)[:1]


def _others(spread: Spread, grouped: bool) -> list[Asinh]:
    """Logarithms that start near zero or at either end of the data, and are defined everywhere.

    The ends of ``grouped`` data are only those of a few groups, which a new group may well pass.
    """
    q = np.unique(spread.quantiles)
    size, ends = np.median(np.abs(q)), () if grouped else q[[0, -1]]
    pairs = [(0.0, size / 10), (0.0, size), *((end, abs(np.median(q) - end) / 3) for end in ends)]
    least = max(spread.step, 1e-300)
    return [
        Asinh(float(centre), float(scale))
        for centre, scale in dict.fromkeys(pairs)
        if scale >= least
    ]
