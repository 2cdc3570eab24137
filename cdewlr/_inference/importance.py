"""How much each covariate matters to a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cdewlr._building.link import exposures
from cdewlr._data import gaps
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._inference.diagnostics import log_likelihoods
from cdewlr._models.fit import Fit

_ROWS = 1_000  # enough to rank all but near ties
_LARGE_LOSS = 10.0  # in nats; a row's loss counts only logarithmically past this, so no few decide


def importance(fit: Fit, sample: Sample) -> pd.Series:
    """The mean fall in a row's log-likelihood when one covariate is taken from another row."""
    rows = subsample(sample).whole("")
    rng = np.random.default_rng(0)
    rows = rows.take(rng.choice(np.argsort(rows.y, kind="stable"), _ROWS, len(rows) < _ROWS))
    own, other, found = log_likelihoods(fit.law(rows.frame), rows), rng.permutation(_ROWS), {}
    kinds = fit.spec.design.kinds
    aside = exposures(fit.spec) | set(gaps.flags(kinds, kinds))
    for name in (name for name in kinds if name not in aside):
        frame = rows.frame.copy(deep=False)
        for column in (name, *gaps.flags([name], kinds)):
            frame[column] = rows.frame[column].array[other]
        loss = np.nan_to_num(own - log_likelihoods(fit.law(frame), rows), posinf=np.inf)
        damped = _LARGE_LOSS * np.arcsinh(np.minimum(loss, 1e300) / _LARGE_LOSS)
        found[name] = np.average(damped, weights=rows.weight)
    losses = pd.Series(found, dtype=float, name="importance")
    return losses.sort_values(ascending=False, kind="stable")
