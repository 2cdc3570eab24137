"""The sets on which a response can live: one class a kind of set."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cdewlr._data.intake import label_scores
from cdewlr._likelihood.nodes import CountNodes, Points
from cdewlr._typing import Array
from cdewlr.exceptions import SupportError


@dataclass(frozen=True, init=False)
class Discrete:
    """A finite support, for ``support=``.

    Parameters
    ----------
    values : iterable of float
        The values that the response can take, in any order.

    Examples
    --------
    >>> print(cdewlr.Discrete(range(1, 6)))
    {1, 2, 3, 4, 5}
    """

    values: tuple[float, ...]

    def __init__(self, values: Iterable[float]) -> None:
        try:
            points = np.unique(np.array(list(values), dtype=float))
        except (TypeError, ValueError) as error:
            raise SupportError(f"Discrete needs a list of numbers: {error}.") from error
        if len(points) < 2 or not np.isfinite(points).all():
            raise SupportError("Discrete needs at least two distinct values, all finite.")
        object.__setattr__(self, "values", tuple(points.tolist()))

    def __str__(self) -> str:
        return "{" + ", ".join(_shortened([f"{value:g}" for value in self.values])) + "}"


def _shortened(texts: list[str]) -> list[str]:
    return texts if len(texts) < 7 else [*texts[:3], "...", texts[-1]]


SupportArgument = str | tuple[float, float] | Discrete


class Support(ABC):
    """On a ``discrete`` support the density is a probability, and its integral a sum."""

    discrete: ClassVar[bool]

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The least and greatest values, which may be infinite."""

    @abstractmethod
    def contains(self, y: Array) -> Array:
        """Whether each value is in the set."""

    @abstractmethod
    def overlaps(self, lower: Array, upper: Array) -> Array:
        """Whether each closed window has positive measure in the set."""

    @abstractmethod
    def argument(self) -> SupportArgument:
        """The same set in a form that ``support=`` accepts."""

    @property
    def named(self) -> tuple[Any, ...]:
        """The labels of a categorical response, in their own order."""
        return ()

    @property
    def ratings(self) -> tuple[float, ...]:
        """The numbers that the values 0, 1, 2... stand for, if the labels are numbers in order."""
        return ()

    def notes(self, name: str) -> list[str]:
        """What a table must say of numbers that are on the response's scale."""
        return []

    def scores(self, y: Any) -> Array:
        """The numbers for responses as the user gives them."""
        if isinstance(y, pd.Series):
            return y.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return np.array(y, dtype=float)

    def shown(self, y: Array) -> Array:
        """The inverse of :meth:`scores`."""
        return y

    def text(self, y: Any) -> str:
        """One value, for a title."""
        return str(self.shown(np.array([y]))[0]) if self.named and np.isfinite(y) else f"{y:g}"

    def nearest(self, y: Array) -> Array:
        """Values of the set that are close to these."""
        return np.clip(y, *self.bounds)

    def between(self, lower: float, upper: float, most: int) -> Array:
        """A discrete set's values in a closed range, or ``most`` of them, ends included."""
        raise NotImplementedError

    def points(self, largest: float) -> Points | None:
        """The values to sum over, given the largest response; None if the set is continuous."""
        return None

    @abstractmethod
    def grid(self, low: float, high: float) -> Array:
        """Values at which to draw a density whose mass lies between ``low`` and ``high``."""


@dataclass(frozen=True)
class Interval(Support):
    lower: float
    upper: float

    discrete = False

    def __str__(self) -> str:
        left, right = "[("[int(np.isinf(self.lower))], "])"[int(np.isinf(self.upper))]
        return f"{left}{self.lower:.6g}, {self.upper:.6g}{right}"

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower, self.upper

    def contains(self, y: Array) -> Array:
        return (y >= self.lower) & (y <= self.upper) & np.isfinite(y)

    def overlaps(self, lower: Array, upper: Array) -> Array:
        return np.minimum(upper, self.upper) > np.maximum(lower, self.lower)

    def argument(self) -> SupportArgument:
        return self.bounds

    def grid(self, low: float, high: float) -> Array:
        margin = 0.03 * (high - low)
        edges = np.linspace(max(low - margin, self.lower), min(high + margin, self.upper), 241)
        return (edges[1:] + edges[:-1]) / 2  # midpoints, since a density may be infinite at a bound


@dataclass(frozen=True)
class Counts(Support):
    """0, 1, 2 and so on."""

    discrete = True

    def __str__(self) -> str:
        return "counts"

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def contains(self, y: Array) -> Array:
        return (y >= 0) & np.isfinite(y) & (y == np.floor(y))

    def overlaps(self, lower: Array, upper: Array) -> Array:
        return np.floor(upper) >= np.maximum(np.ceil(lower), 0)

    def argument(self) -> SupportArgument:
        return "counts"

    def nearest(self, y: Array) -> Array:
        return np.maximum(np.round(y), 0)

    def between(self, lower: float, upper: float, most: int) -> Array:
        first, last = np.ceil(max(lower, 0)), np.floor(upper)
        return np.round(np.linspace(first, last, int(np.clip(last - first + 1, 0, most))))

    def points(self, largest: float) -> Points:
        return CountNodes.up_to(1.25 * largest + 10)  # a first guess, which the fit extends

    def grid(self, low: float, high: float) -> Array:
        return np.unique(np.round(np.linspace(low, high, 400)))


@dataclass(frozen=True)
class FiniteSet(Support):
    """A :class:`Discrete` set, in increasing order; or the scores 0, 1, 2... of some ``labels``."""

    values: tuple[float, ...]
    labels: tuple[Any, ...] = ()

    discrete = True

    def __str__(self) -> str:
        shown = [str(label) for label in self.labels]
        return " < ".join(_shortened(shown)) if shown else str(self.argument())

    @property
    def named(self) -> tuple[Any, ...]:
        return self.labels

    @property
    def ratings(self) -> tuple[float, ...]:
        if not all(type(label) in (int, float) and np.isfinite(label) for label in self.labels):
            return ()
        return tuple(map(float, self.labels)) if len(set(np.diff(self.labels) > 0)) == 1 else ()

    def notes(self, name: str) -> list[str]:
        scores = ", ".join(_shortened([f"{label} = {k}" for k, label in enumerate(self.labels)]))
        return [f"Here {name} is on the scores of its levels: {scores}."] if scores else []

    def scores(self, y: Any) -> Array:
        return label_scores(self.labels, y) if self.labels else super().scores(y)

    def shown(self, y: Array) -> Array:
        if not self.labels:
            return y
        return np.fromiter([*self.labels, np.nan], dtype=object)[np.searchsorted(self.values, y)]

    @property
    def bounds(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def contains(self, y: Array) -> Array:
        return np.isin(y, self.values)

    def overlaps(self, lower: Array, upper: Array) -> Array:
        values = np.array(self.values)
        return np.searchsorted(values, upper, "right") > np.searchsorted(values, lower)

    def argument(self) -> SupportArgument:
        return Discrete(self.ratings or self.values)

    def nearest(self, y: Array) -> Array:
        values = np.array(self.values)
        return values[np.searchsorted((values[1:] + values[:-1]) / 2, y)]

    def between(self, lower: float, upper: float, most: int) -> Array:
        own = np.array([value for value in self.values if lower <= value <= upper])
        return own[np.round(np.linspace(0, len(own) - 1, min(most, len(own)))).astype(int)]

    def points(self, largest: float) -> Points:
        return Points(np.array(self.values), np.zeros(len(self.values)))

    def grid(self, low: float, high: float) -> Array:
        return np.array(self.values)


@dataclass(frozen=True)
class Ratings(FiniteSet):
    """The ``values`` are the numeric ``labels`` themselves, so there are no scores to explain."""

    ratings = ()
    scores, notes = Support.scores, Support.notes

    def shown(self, y: Array) -> Array:
        return y.astype(np.array(self.labels).dtype) if self.contains(y).all() else y


def read_support(support: SupportArgument | Support) -> Support | str:
    """The support that ``support=`` names, or the name of a rule for choosing one."""
    if isinstance(support, Support):
        return support
    if isinstance(support, Discrete):
        return FiniteSet(support.values)
    if isinstance(support, str):
        if support in ("auto", "range", "open", "counts"):
            return Counts() if support == "counts" else support
    else:
        with contextlib.suppress(TypeError, ValueError):
            lower, upper = (float(end) for end in support)
            if lower < upper:
                return Interval(lower, upper)
    raise SupportError(
        'support must be "auto", "range", "open", "counts", cdewlr.Discrete(values) or a pair '
        f"(lower, upper) with lower < upper, not {support!r}."
    )
