"""``given=``, ``clip=`` and ``marginal=``: other distributions that follow from a fit's."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import listing
from cdewlr._data.alignment import Selection, refuse_lazy
from cdewlr._data.gaps import FOLD
from cdewlr._distribution.finite_mixture import FiniteMixture
from cdewlr._distribution.law import Law, Notes
from cdewlr._distribution.population import Population, Visit
from cdewlr._distribution.restricted import Clipped, Given
from cdewlr._models.fit import Fit
from cdewlr._response.supports import Support
from cdewlr._runtime.jobs import blocks
from cdewlr._runtime.partitions import Local, Partitions
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError, UnsupportedError

Weighted = tuple[pd.DataFrame, Array]  # clean covariates, and each row's weight
Window = tuple[float | str, float | str]
BLOCK_CELLS = 2**21  # numbers held for a block of rows: 16 MB
_PROBES = 32  # rows from which the size of the others' laws is judged
_ROUGH_ROWS = 256  # a population's quantile is first sought among so many of its rows


@dataclass(frozen=True)
class View:
    """The response given that it lies in one window, and then clipped to another.

    An end that differs by row is the name under which it travels in the rows' frame. ``beside``
    has the column, Series or array that the user gave for each such name.
    """

    given: Window | None = None
    clip: Window | None = None
    beside: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, support: Support, given: Any, clip: Any) -> View:
        beside: dict[str, Any] = {}
        windows = _window("given", given, support, beside), _window("clip", clip, support, beside)
        return cls(*windows, beside)

    @property
    def clips_by_row(self) -> bool:
        return any(isinstance(end, str) for end in self.clip or ())

    def attached(self, frame: pd.DataFrame, selection: Selection, support: Support) -> pd.DataFrame:
        """The frame of the selected rows, with the limits that differ by row."""
        for name, given in self.beside.items():
            values = selection.values(given, name)
            if (absent := values.isna().to_numpy()).any():
                raise DataError(
                    f"{name} is missing at index {listing(values.index[absent])}. Write an "
                    "infinity for an open end, or drop those rows."
                )
            try:
                frame = frame.assign(**{name: support.scores(values)})
            except (TypeError, ValueError) as error:
                raise DataError(f"{name} must hold values of the response: {error}") from error
        for name, window in (("given", self.given), ("clip", self.clip)):
            if window and np.any(wrong := ~_in_order(*_ends(window, frame))):
                raise DataError(
                    f"{name}= has a lower limit above its upper one, or at infinity, at index "
                    f"{listing(selection.index[wrong])}."
                )
        return frame

    def of(self, law: Law, frame: pd.DataFrame | None = None) -> Law:
        """``frame`` holds the law's rows, and is needed if some limit differs by row."""
        law = law if self.given is None else Given(law, *_ends(self.given, frame))
        return law if self.clip is None else Clipped(law, *_ends(self.clip, frame))

    def describe(self, name: str, support: Support) -> str:
        """The response, in words."""

        def text(end: float | str) -> str:
            if not isinstance(end, str):
                return support.text(end)
            return given if isinstance(given := self.beside[end], str) else "each row's limit"

        for words, window in (("clipped to", self.clip), ("given", self.given)):
            name += f" {words} [{', '.join(map(text, window))}]" if window else ""
        return name


def _ends(window: Window, frame: Any) -> list[Array]:
    return [np.asarray(frame[end] if isinstance(end, str) else end) for end in window]


def _in_order(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _window(name: str, pair: Any, support: Support, beside: dict[str, Any]) -> Window | None:
    """A string is a column, unless it is one of the response's levels."""
    if pair is None:
        return None

    def read(value: Any, side: str, infinity: float) -> float | str:
        refuse_lazy(value, f"A limit in {name}=")
        if np.ndim(value) or (isinstance(value, str) and value not in support.named):
            beside[label := f"The {side} limit of {name}="] = value
            return label
        return infinity if value is None or value == infinity else float(support.scores(value))

    try:
        first, second = () if isinstance(pair, str) or getattr(pair, "ndim", 1) > 1 else pair  # type: ignore[misc]
        window = read(first, "lower", -np.inf), read(second, "upper", np.inf)
        if any(isinstance(end, str) for end in window) or _in_order(*window):
            return window
    except UnsupportedError:
        raise
    except (TypeError, ValueError):
        pass
    raise CDEError(
        f"{name} must be a pair (lower, upper) of values of the response, in that order, with "
        f"None or an infinity for an open end; not {pair!r}. Each may also be a column's name, or "
        "one value for each row."
    )


def row_width(fit: Fit, frame: pd.DataFrame) -> int:
    """About how many numbers a law holds for each of these rows. A new group's mixes many laws."""
    products = fit.coordinates.products
    width = len(fit.phi) if products is None else len(products.white_a)
    if len(frame) > _ROUGH_ROWS and any(factor.random for factor in fit.spec.factors):
        law = fit.law(frame.iloc[:: len(frame) // _PROBES], Notes())
        width += 2 * (len(law.inner) // len(law) - 1) if isinstance(law, FiniteMixture) else 0
    return width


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


def population(fit: Fit, parts: Partitions[Weighted], view: View, notes: Notes) -> Law:
    """The mixture of all these rows' laws. Limits that differ by row apply before the mixing."""
    if view.beside:
        return _mixture(fit, parts, view, notes)
    return view.of(_mixture(fit, parts, View(), notes))


def _mixture(fit: Fit, parts: Partitions[Weighted], view: View, notes: Notes) -> Population:
    """No more than a block of the rows' laws is held at once."""
    names = [*fit.spec.design.kinds, *view.beside]
    parts = parts.map(lambda part: merged(part[0], part[1], names))
    parts = parts.keep() if isinstance(parts, Local) else parts
    counts, totals = np.transpose(parts.collect(lambda part: (len(part[1]), part[1].sum())))
    if not totals.sum() > 0:
        raise DataError("marginal= needs at least one complete row with a weight above zero.")
    parts = parts.select(np.flatnonzero(totals > 0).tolist())
    pilot = parts.collect(functools.partial(_thinned, min(1.0, _ROUGH_ROWS / counts.sum())))
    frame = pd.concat([frame for frame, _ in pilot], ignore_index=True)
    law = view.of(fit.law(frame, notes if counts.sum() <= _ROUGH_ROWS else Notes()), frame)
    example = fit.law(frame.iloc[:1], notes)
    share = np.concatenate([weight for _, weight in pilot])
    rough = Population(lambda visit, width: [visit(law, share / share.sum())], example)
    if counts.sum() <= _ROUGH_ROWS:
        return rough

    def collect(visit: Visit, width: int) -> list[Any]:
        found = parts.collect(functools.partial(_visit, fit, view, totals.sum(), visit, width))
        for _, own in found:
            notes.found |= own.found
        return [value for values, _ in found for value in values]

    return Population(collect, example, rough)


def _thinned(rate: float, part: Weighted) -> Weighted:
    frame, weight = part
    if rate == 1:
        return part
    count = int(np.ceil(rate * len(weight)))
    chosen = np.searchsorted(weight.cumsum(), (np.arange(count) + 0.5) / count * weight.sum())
    return frame.iloc[chosen], np.full(count, weight.sum() / count)


def _visit(
    fit: Fit, view: View, total: float, visit: Visit, width: int, part: Weighted
) -> tuple[list[Any], Notes]:
    (frame, weight), notes = part, Notes()
    each = blocks(len(frame), width + row_width(fit, frame), BLOCK_CELLS)
    laws = ((view.of(fit.law(frame.iloc[b], notes), frame.iloc[b]), weight[b]) for b in each)
    return [visit(law, own / total) for law, own in laws], notes
