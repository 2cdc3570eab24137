"""``given=``, ``clip=`` and ``marginal=``: other distributions that follow from a fit's."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._data.gaps import FOLD
from cdewlr._distribution.law import Law, Notes
from cdewlr._distribution.population import Population, Visit
from cdewlr._distribution.restricted import Clipped, Given
from cdewlr._models.fit import Fit
from cdewlr._response.supports import Support
from cdewlr._runtime.jobs import blocks
from cdewlr._runtime.partitions import Local, Partitions
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError

Weighted = tuple[pd.DataFrame, Array]  # clean covariates, and each row's weight
BLOCK_CELLS = 2**21  # numbers held for a block of rows: 16 MB
_ROUGH_ROWS = 256  # a population's quantile is first sought among so many of its rows


@dataclass(frozen=True)
class View:
    """The response given that it lies in one window, and then clipped to another."""

    given: tuple[float, float] | None = None
    clip: tuple[float, float] | None = None

    @classmethod
    def read(cls, support: Support, given: Any, clip: Any) -> View:
        return cls(_window("given", given, support), _window("clip", clip, support))

    def of(self, law: Law) -> Law:
        law = law if self.given is None else Given(law, *self.given)
        return law if self.clip is None else Clipped(law, *self.clip)

    def describe(self, name: str, support: Support) -> str:
        """The response, in words."""
        for words, window in (("clipped to", self.clip), ("given", self.given)):
            name += f" {words} [{', '.join(map(support.text, window))}]" if window else ""
        return name


def _window(name: str, pair: Any, support: Support) -> tuple[float, float] | None:
    if pair is None:
        return None
    try:
        lower, upper = (
            end if value is None or value == end else float(support.scores(value))
            for value, end in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if lower <= upper and lower < np.inf and upper > -np.inf:
            return lower, upper
    except (TypeError, ValueError):
        pass
    raise CDEError(
        f"{name} must be a pair (lower, upper) of values of the response, in that order, with "
        f"None or an infinity for an open end; not {pair!r}."
    )


def row_width(fit: Fit) -> int:
    """About how many numbers a law holds for each row."""
    products = fit.coordinates.products
    return len(fit.phi) if products is None else len(products.white_a)


def distinct_rows(frame: pd.DataFrame, names: Sequence[str]) -> tuple[pd.DataFrame, Array]:
    """One of each set of rows that are equal in the named columns, if that is worth finding out;
    and the number of each row's set.
    """
    if not names:
        return frame.iloc[:1], np.zeros(len(frame), dtype=int)
    names = [*names, FOLD] if FOLD in frame.columns else names
    if len(frame) < 2 or frame[list(names)].iloc[:2000].duplicated().mean() < 0.2:
        return frame, np.arange(len(frame))
    group = frame.groupby(list(names), observed=True, sort=False).ngroup().to_numpy()
    return frame.iloc[np.unique(group, return_index=True)[1]], group


def merged(frame: pd.DataFrame, weight: Array, names: Sequence[str]) -> Weighted:
    """Those rows, with the weights of their sets."""
    frame, group = distinct_rows(frame, names)
    return frame, np.bincount(group, weight, len(frame))


def population(fit: Fit, parts: Partitions[Weighted], notes: Notes) -> Population:
    """The mixture of all these rows' laws. No more than a block of them is held at once."""
    names = list(fit.spec.design.kinds)
    parts = parts.map(lambda part: merged(part[0], part[1], names))
    parts = parts.keep() if isinstance(parts, Local) else parts
    counts, totals = np.transpose(parts.collect(lambda part: (len(part[1]), part[1].sum())))
    if not totals.sum() > 0:
        raise DataError("marginal= needs at least one complete row with a weight above zero.")
    parts = parts.select(np.flatnonzero(totals > 0).tolist())
    pilot = parts.collect(functools.partial(_thinned, min(1.0, _ROUGH_ROWS / counts.sum())))
    frame = pd.concat([frame for frame, _ in pilot], ignore_index=True)
    law = fit.law(frame, notes if counts.sum() <= _ROUGH_ROWS else Notes())
    share = np.concatenate([weight for _, weight in pilot])
    rough = Population(lambda visit, width: [visit(law, share / share.sum())], law)
    if counts.sum() <= _ROUGH_ROWS:
        return rough

    def collect(visit: Visit, width: int) -> list[Any]:
        found = parts.collect(functools.partial(_visit, fit, totals.sum(), visit, width))
        for _, own in found:
            notes.found |= own.found
        return [value for values, _ in found for value in values]

    return Population(collect, fit.law(frame.iloc[:1], notes), rough)


def _thinned(rate: float, part: Weighted) -> Weighted:
    frame, weight = part
    if rate == 1:
        return part
    count = int(np.ceil(rate * len(weight)))
    chosen = np.searchsorted(weight.cumsum(), (np.arange(count) + 0.5) / count * weight.sum())
    return frame.iloc[chosen], np.full(count, weight.sum() / count)


def _visit(
    fit: Fit, total: float, visit: Visit, width: int, part: Weighted
) -> tuple[list[Any], Notes]:
    (frame, weight), notes = part, Notes()
    each = blocks(len(frame), width + row_width(fit), BLOCK_CELLS)
    return [visit(fit.law(frame.iloc[b], notes), weight[b] / total) for b in each], notes
