"""Stateful transforms, which learn from the observed rows and are then fixed.

These replace Patsy's own, whose state neither pickles nor can be learned from partitions.
Each ``learn_`` function takes the variable and then the transform's own arguments.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy.builtins
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from cdewlr._checks import check_count
from cdewlr._data.intake import in_days, numbers_or_days
from cdewlr._runtime.variables import Variable
from cdewlr._smooths.splines import continued
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError, UnsupportedError


@dataclass(frozen=True)
class Shift:
    mean: Array
    scale: Array

    def __call__(self, x: Any) -> Any:
        return (in_days(x) - self.mean) / self.scale


@dataclass(frozen=True)
class Spline:
    """B-splines that continue as straight lines past their boundary knots."""

    knots: Array
    degree: int
    intercept: bool

    def __call__(self, x: ArrayLike) -> Array:
        x = numbers_or_days(x).ravel()
        identity = np.eye(len(self.knots) - self.degree - 1)[:, 0 if self.intercept else 1 :]
        inside = np.clip(x, self.knots[0], self.knots[-1])
        # SciPy refuses arrays as they arrive from another process, so the knots are copied.
        return continued(BSpline(self.knots.copy(), identity, self.degree), inside, x - inside)


@dataclass(frozen=True)
class Cubic:
    """Patsy's ``cr`` or ``cc``, with everything that it would learn given to it."""

    function: str
    knots: Array
    constraints: Array | None

    def __call__(self, x: ArrayLike) -> Array:
        x, knots = numbers_or_days(x), self.knots
        function = getattr(patsy.builtins, self.function)
        return function(x, None, knots[1:-1], knots[0], knots[-1], self.constraints)


@dataclass(frozen=True)
class TensorProduct:
    constraints: Array | None

    def __call__(self, *bases: ArrayLike) -> Array:
        return patsy.builtins.te(*map(np.asarray, bases), constraints=self.constraints)


def learn_center(x: Variable) -> Shift:
    return Shift(np.asarray(x.mean()), np.asarray(1.0))


def learn_standardize(
    x: Variable, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Shift:
    scale = np.asarray(x.std(ddof) if rescale else 1.0)
    if not (scale > 0).all():
        raise FormulaError("a constant cannot be standardised")
    return Shift(np.asarray(x.mean() if center else 0.0), scale)


def _all_knots(inner: Array, lower: float, upper: float) -> Array:
    if not lower < upper or (inner < lower).any() or (inner > upper).any():
        raise FormulaError(f"the knots must lie within the bounds {lower:g} < {upper:g}")
    return np.concatenate([[lower], np.sort(inner), [upper]])


def learn_bs(
    x: Variable,
    df: int | None = None,
    knots: Sequence[float] | Array | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Spline:
    check_count("degree", degree, 0)
    if df is not None or knots is None:
        check_count("df", df, max(1, degree + include_intercept))
        assert df is not None
        count = df - degree - include_intercept
        if knots is None:
            knots = x.quantiles(np.linspace(0, 1, count + 2)[1:-1])
        elif len(knots) != count:
            raise FormulaError(f"df={df} calls for {count} knots, not {len(knots)}")
    lower = x.min if lower_bound is None else lower_bound
    upper = x.max if upper_bound is None else upper_bound
    if x.min < lower or x.max > upper:
        raise FormulaError(f"the data, from {x.min:g} to {x.max:g}, must lie within the bounds")
    points = _all_knots(np.asarray(knots, dtype=float), lower, upper)
    return Spline(np.pad(points, degree, mode="edge"), int(degree), bool(include_intercept))


def learn_cubic(
    function: str,
    x: Variable,
    df: int | None = None,
    knots: Sequence[float] | Array | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: ArrayLike | None = None,
) -> Cubic:
    lower = x.min if lower_bound is None else lower_bound
    upper = x.max if upper_bound is None else upper_bound
    centered = isinstance(constraints, str)
    if centered and constraints != "center":
        raise FormulaError(f'constraints must be "center" or an array, not {constraints!r}')
    lost = 0 if constraints is None else 1 if centered else len(np.atleast_2d(constraints))
    lost += function == "cc"
    if df is not None or knots is None:
        check_count("df", df, max(1, 2 - lost))
    if df is not None and knots is not None and len(np.unique(knots)) != df + lost - 2:
        raise FormulaError(f"df={df} calls for {df + lost - 2} knots, not {len(np.unique(knots))}")
    if knots is None:
        values = x.distinct(np.inf if x.local else 10_000)
        if values is None:
            raise UnsupportedError(
                f"{function}(df=) needs every distinct value, which Dask would have to gather. "
                "Give knots=, or use bs() or s()"
            )
        assert df is not None
        values = values[(values >= lower) & (values <= upper)]
        levels = np.linspace(0, 1, df + lost)[1:-1]
        if levels.size and len(values) < 2:
            raise FormulaError("too few values lie within the bounds to place the knots")
        knots = np.quantile(values, levels) if levels.size else levels
    points = _all_knots(np.unique(np.asarray(knots, dtype=float)), lower, upper)
    if centered:
        constraints = x.total(Cubic(function, points, None)) / x.count
    return Cubic(function, points, None if constraints is None else np.atleast_2d(constraints))


def learn_te(product: Variable, constraints: ArrayLike | None = None) -> TensorProduct:
    if isinstance(constraints, str):
        if constraints != "center":
            raise FormulaError(f'constraints must be "center" or an array, not {constraints!r}')
        constraints = product.mean()
    return TensorProduct(None if constraints is None else np.atleast_2d(constraints))


LEARNERS: dict[str, Callable[..., Any]] = {
    "center": learn_center,
    "standardize": learn_standardize,
    "scale": learn_standardize,
    "bs": learn_bs,
    "cr": functools.partial(learn_cubic, "cr"),
    "cc": functools.partial(learn_cubic, "cc"),
    "te": learn_te,
}
