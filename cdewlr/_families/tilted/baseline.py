"""The baseline f0: a named family, perhaps times a spline, and perhaps with atoms."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from cdewlr._families.tilted.links import Bounds, bounded, unbounded
from cdewlr._families.tilted.named import NAMED, Named, Three
from cdewlr._formula.design import Column
from cdewlr._response.supports import Support
from cdewlr._smooths.standard import StandardSpline
from cdewlr._typing import Array

SPLINE = "s(y)"


def spline_bounds(support: Support) -> Bounds:
    """A discrete response can be at an end, so its logarithm is taken from half a step beyond."""
    lower, upper = support.bounds
    if not support.discrete:
        return lower, upper
    step = np.diff(getattr(support, "values", (0, 1))).min()
    return lower - step / 2, upper + step / 2


@dataclass(frozen=True)
class Baseline:
    """θ is the ``named`` family's parameter, if it is ``dispersed``; a weight for each of the
    ``atoms``; and the ``spline``'s coefficients.

    The spline is in (t - ``origin``) / ``unit``, where t is y's logit or logarithm if it has
    bounds. It levels off, so the tails are the named family's, which can be tilted to any mean.
    """

    named: str
    support: Support
    centre: float
    origin: float
    unit: float
    dispersed: bool = True
    atoms: tuple[float, ...] = ()
    spline: StandardSpline | None = None

    @functools.cached_property
    def family(self) -> Named:
        return NAMED[self.named](self.centre, self.support)

    @functools.cached_property
    def columns(self) -> tuple[Column, ...]:
        name = self.family.parameter
        power = name * (self.named in ("poisson", "binomial"))  # shrunk towards the named family
        found = [Column(name, name, 0, 0, 0, penalty=power)] * self.dispersed
        found += [Column(name := f"atom {value:g}", name, 0, 0, 0) for value in self.atoms]
        width = 0 if self.spline is None else self.spline.width
        wiggly = (Column(f"{SPLINE}[{k}]", SPLINE, 0, 0, 0, True, SPLINE) for k in range(width))
        return (*found, *wiggly)

    @property
    def closed(self) -> bool:
        """Whether its tilts are the named family's closed form."""
        ends = {"poisson": 1, "negative_binomial": 1, "gamma": 1, "normal": 0}.get(self.named)
        whole = ends == np.isfinite(self.support.bounds).sum()
        return bool(whole) and not self.atoms and self.spline is None

    @property
    def breaks(self) -> Array:
        """The spline's knots, as responses."""
        if self.spline is None:
            return np.empty(0)
        t = self.origin + self.unit * self.spline.breaks
        return bounded(t, spline_bounds(self.support)).value

    def dispersion(self, theta: Array) -> float:
        return float(theta[0]) if self.dispersed else 0.0

    def standardized(self, y: Array) -> Array:
        return (unbounded(y, spline_bounds(self.support)) - self.origin) / self.unit

    def value(self, theta: Array, y: Array) -> Array:
        """log f0, up to a constant."""
        found = self.family.log_density(self.dispersion(theta), y)[0]
        if self.spline is not None:
            z = np.clip(self.standardized(y), *self.spline.breaks[[0, -1]])
            found = found + self.spline.curve(theta[-self.spline.width :], z)
        for atom, weight in zip(self.atoms, theta[int(self.dispersed) :], strict=False):
            found = np.where(y == atom, weight + found if self.support.discrete else weight, found)
        return found

    def __call__(self, theta: Array, y: Array) -> Three:
        """log f0, its gradient (d, ...), and its second derivative in the named parameter."""
        if self.support.discrete and y.ndim == 1 and 0 <= y.min() <= y.max() < len(y) / 4:
            counts = y.astype(np.intp)
            if (counts == y).all():  # each count is worked out once
                value, gradient, bend = self._at(theta, np.arange(y.max() + 1))
                return value[counts], gradient.take(counts, axis=1), bend[counts]
        return self._at(theta, y)

    def _at(self, theta: Array, y: Array) -> Three:
        value, slope, bend = self.family.log_density(self.dispersion(theta), y)
        gradient, first = np.zeros((len(theta), *y.shape)), int(self.dispersed)
        gradient[:first] = slope
        if self.spline is not None:
            z = np.clip(self.standardized(y), *self.spline.breaks[[0, -1]])
            gradient[-self.spline.width :] = columns = self.spline.columns(z)
            value = value + np.tensordot(theta[-self.spline.width :], columns, 1)
        for k, atom in enumerate(self.atoms, first):
            on = y == atom
            if not self.support.discrete:
                value, bend = np.where(on, 0, value), np.where(on, 0, bend)
                gradient = np.where(on, 0, gradient)
            value, gradient[k] = value + on * theta[k], on
        return value, gradient, bend * first
