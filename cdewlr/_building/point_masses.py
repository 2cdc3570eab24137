"""Read ``atoms=``; or, without it, find the values that far too many rows share."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import listing, warn
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._response.atoms import Atoms
from cdewlr._response.supports import Support
from cdewlr._runtime.partitions import systematic
from cdewlr.exceptions import DataError, SupportError, SupportWarning, UnsupportedError

_LOOKED_AT = 20_000  # rows: enough to tell a share of 5% from one of 4.5%
# A point mass holds this share of the rows, and this many times as many as any ordinary value.
_LEAST_SHARE, _RATIO, _MOST_MASSES = 0.05, 3.0, 3
_FEWEST_OTHERS = 8  # with fewer other values the response is discrete, and has no point masses
_CELL = 0.06  # a cell's width, in mean distances from it: it moves the mean by at most 3% of one


def declared(given: Any, name: str, sample: Sample, support: Support | str) -> Atoms | None:
    try:
        values = np.unique(np.array(given, dtype=float)) + 0.0
    except (TypeError, ValueError) as error:
        raise SupportError(f"atoms must be a list of numbers, such as [0]: {error}.") from error
    if not values.size:
        return None
    if not np.isfinite(values).all():
        raise SupportError(f"atoms must be finite, not {listing(values)}.")
    if not isinstance(support, str) and support.discrete:
        raise UnsupportedError(
            "On a discrete support every value has probability, so there is no atoms=. For extra "
            f"zeros, add I({name} == 0) to a kernel."
        )
    counts = sample.partitions.total(
        lambda rows: (values[:, None] == rows.y[rows.exact]).sum(axis=1)
    )
    if not counts.all():
        raise DataError(
            f"No row has {name} exactly equal to {listing(values[counts == 0])}, so that atom's "
            "probability would be 0. Leave it out of atoms=, or round the response."
        )
    return Atoms(tuple(values.tolist()), tuple(values.tolist()))


def _commonest(rate: float, repeated: bool, rows: Rows) -> tuple[pd.Series, float, int]:
    """Among some exact rows: the counts of the commonest values, of all, and of distinct ones."""
    chosen = systematic(rows.start, np.full(len(rows), rate)) if rate < 1 else np.arange(len(rows))
    chosen = chosen[rows.exact[chosen]]
    values, which = np.unique(rows.y[chosen], return_inverse=True)
    counts = np.bincount(which, rows.weight[chosen] if repeated else None)
    top = np.argsort(-counts, kind="stable")[:50]
    return pd.Series(counts[top], values[top], dtype=float), counts.sum(), len(values)


def _least_gap(rows: Rows) -> float:
    return float(np.diff(np.unique(rows.y)).min(initial=np.inf))


def undeclared(name: str, sample: Sample, flexible: bool) -> Atoms | None:
    """Warn of any point masses. A ``flexible`` density would be torn apart by them, so it gets
    them as cells of their own.
    """
    look = functools.partial(
        _commonest, _LOOKED_AT / sample.n_rows, sample.roles.freq_weights is not None
    )
    tallies, totals, distinct = zip(*sample.partitions.collect(look), strict=True)
    tally = pd.concat(tallies).groupby(level=0).sum().sort_values(ascending=False, kind="stable")
    others, total = max(len(tally), *distinct) - _FEWEST_OTHERS, sum(totals)
    counts = tally.to_numpy()[: np.clip(others, 0, _MOST_MASSES) + 1]
    towering = counts[:-1] > _RATIO * counts[1:] + 4 * np.sqrt(counts[1:])
    found = np.flatnonzero(towering & (counts[:-1] >= _LEAST_SHARE * total))
    if not found.size:
        return None
    masses = tally.iloc[: found[-1] + 1].sort_index()
    values, modelled = masses.index.to_numpy(), flexible and not sample.roles.windows
    texts = [f"{value:.15g}" for value in values]
    done = "The fit spreads them over a narrow cell. " if modelled else ""
    warn(
        f"{masses.sum() / total:.0%} of the rows have {name} equal to {' or '.join(texts)}, which "
        f"rounding does not explain. {done}To give them probability, pass "
        f"atoms=[{', '.join(texts)}]; if they are censored there, pass censored=.",
        SupportWarning,
    )
    if not modelled:
        return None
    widths = (
        _CELL * sample.response.total(lambda y: np.abs(y[:, None] - values)) / sample.response.count
    )
    widths = np.minimum(widths, np.diff(values).min(initial=np.inf) / 3)
    step = min(sample.partitions.collect(_least_gap))
    if step > widths.max() / 100 and np.allclose(np.sin(np.pi * tally.index / step), 0):
        widths = np.minimum(widths, step / 2)  # the responses are rounded, so stay within that
    ends = values + np.where(values + widths > sample.response.max, -widths, widths)
    return Atoms(tuple(values.tolist()), tuple(ends.tolist()))
