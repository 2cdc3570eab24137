"""What a sandwich must add, with few rows, for the coefficients of a mean.

Let a row have the standardised score r and the leverage h. The sandwich counts it for r², and that
falls short in two ways.

1. The fit absorbs a share h of the row's variance, and all of it for a level that has one row. The
   family's own variance stands for that share.
2. The sum of the r² is itself noisy, which calls for a wider interval, as Student's is. By
   Satterthwaite's rule that grows with r⁴, over the rows that inform a coefficient.
"""

from __future__ import annotations

import functools

import numpy as np

from cdewlr._fitting.posterior import Posterior
from cdewlr._regression.likelihood import AdditiveLikelihood, Pass, WhiteRows
from cdewlr._typing import Array

# A slope rests on about a third of the rows, however many other columns there are.
_COLUMNS = 3.0
_NEGLIGIBLE = 1e-3  # among very many rows, those whose unweighted leverage is less are passed over


def allowance(posterior: Posterior, repeated: bool) -> Array:
    """An addition to the meat, in φ. The weights are frequencies if the rows are ``repeated``."""
    likelihood, out = posterior.solution.likelihood, np.zeros((len(posterior.root),) * 2)
    assert isinstance(likelihood, AdditiveLikelihood)
    work = likelihood.pass_at(posterior.solution.phi)
    first, least = work.blocks[0], _NEGLIGIBLE * likelihood.nobs * likelihood.asymptotic
    share = _COLUMNS / max(posterior.edf[first].sum(), _COLUMNS)
    task = functools.partial(_of_rows, work, posterior.root[first], share, least, repeated)
    out[first, first] = likelihood.rows.total(task)
    return out


def _of_rows(
    work: Pass, root: Array, share: float, least: float, repeated: bool, rows: WhiteRows
) -> Array:
    out, kept = np.zeros((len(root),) * 2), np.flatnonzero(rows.predictors[0].sizes() >= least)
    if not kept.size:
        return out
    rows = rows[kept]
    x, weight = rows.predictors[0], rows.responses.weight
    information = work.apply(work.member.information, rows)[0]
    square = work.apply(work.member.terms, rows).first[0] ** 2 / information
    information = information * (1 if repeated else weight)
    leverage = np.minimum(information * x.variance(root), 1)
    noise = square * np.minimum(share * leverage * square, 1)
    x.add_square(out, weight * information * (leverage + noise))
    return out
