"""The sets on which a response can live."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cdewlr._typing import Array
from cdewlr.exceptions import SupportError


@dataclass(frozen=True)
class Interval:
    lower: float
    upper: float

    def __str__(self) -> str:
        left, right = "[("[int(np.isinf(self.lower))], "])"[int(np.isinf(self.upper))]
        return f"{left}{self.lower:.6g}, {self.upper:.6g}{right}"

    def _argument(self) -> tuple[float, float]:
        return self.lower, self.upper


@dataclass(frozen=True)
class Counts:
    def __str__(self) -> str:
        return "counts"

    def _argument(self) -> str:
        return "counts"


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
        shown = [f"{value:g}" for value in self.values]
        return "{" + ", ".join(shown if len(shown) < 7 else [*shown[:3], "...", shown[-1]]) + "}"

    def _argument(self) -> "Discrete":
        return self


Support = Interval | Counts | Discrete


def bounds(support: Support) -> tuple[float, float]:
    if isinstance(support, Interval):
        return support.lower, support.upper
    return (0.0, np.inf) if isinstance(support, Counts) else (support.values[0], support.values[-1])


def contains(support: Support, y: Array) -> Array:
    if isinstance(support, Discrete):
        return np.isin(y, support.values)
    lower, upper = bounds(support)
    inside = (y >= lower) & (y <= upper) & np.isfinite(y)
    return inside & (y == np.floor(y)) if isinstance(support, Counts) else inside


def overlaps(support: Support, lower: Array, upper: Array) -> Array:
    """Whether each closed window has positive measure in the support."""
    if isinstance(support, Discrete):
        values = np.array(support.values)
        return np.searchsorted(values, upper, "right") > np.searchsorted(values, lower)
    if isinstance(support, Counts):
        return np.floor(upper) >= np.maximum(np.ceil(lower), 0)
    return np.minimum(upper, support.upper) > np.maximum(lower, support.lower)
